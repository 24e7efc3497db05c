"""Solving with a slab's Jacobian, or its transpose, under the constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import SolveError
from ..meshes.space import multiply
from ..parallel import anywhere
from ..timing import timed
from . import options
from .constraints import Constraints
from .operators import Operator
from .options import Settings

SOLVES_THAT_SHOW_REUSE = 6


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def require_finite(comm: Any, values: np.ndarray, what: str) -> np.ndarray:
    if anywhere(comm, not np.isfinite(values).all()):
        raise SolveError(f"{what} is NaN or infinite")
    return values


def choose_parameters(
    constraints: Constraints, copies: int, settings: Settings, reused: bool = False
) -> tuple[dict, bool]:
    """The PETSc options, and whether their fieldsplit runs over the nodes in time."""
    space, parameters = constraints.space, settings.parameters(constraints.space.size)
    limit = options.DIRECT_LIMIT[space.element.cell.dim]
    if space.element.cell.dim == 2 and space.element.degree == 1 and not reused:
        limit = min(limit, options.LINEAR_2D_LIMIT)
    # Multigrid cannot be trusted with the saddle points that mixed problems may be.
    suits_multigrid = space.size * copies > limit and len(space.element.blocks) == 1 and not settings.multigrid_failed
    if suits_multigrid and not options.chooses_solver(parameters):
        return options.NEWTON | options.time_blocks(copies) | parameters, True
    tuning = options.mumps_tuning(space.element.cell.dim, space.size * copies, copies, len(space.element.blocks) > 1)
    return options.with_defaults(parameters, tuning), False


def set_splits(
    ksp: PETSc.KSP, constraints: Constraints, copies: int, parameters: Mapping, in_time: bool, backward: bool = False
) -> None:
    space, pc = constraints.space, ksp.getPC()
    if pc.getType() != "fieldsplit":
        return
    block = space.element.block_of_dof[space.node_of_dof]
    if in_time:
        splits = list(constraints.rows(block >= 0, copies).reshape(-1, copies).T)[:: -1 if backward else 1]
        sizes = [space.element.blocks[0].components] * copies
    else:
        count = len(space.element.blocks)
        named = [parameters.get(f"pc_fieldsplit_{n}_fields") for n in range(count)]
        groups = [[int(b) for b in str(n).split(",")] for n in named if n is not None] or [[b] for b in range(count)]
        splits = [constraints.rows(np.isin(block, group), copies) for group in groups]
        sizes = [space.element.blocks[group[0]].components * copies if len(group) == 1 else 1 for group in groups]
    for number, (rows, size) in enumerate(zip(splits, sizes, strict=True)):
        index_set = PETSc.IS().createGeneral(rows.copy(), comm=space.comm)
        index_set.setBlockSize(size)
        pc.setFieldSplitIS((str(number), index_set))


class Krylov:
    """One PETSc KSP. A factorisation serves the transpose too.

    Unless the user has chosen, a quick method is tried where the size suits one, and MUMPS takes over if it fails.
    """

    def __init__(
        self,
        operator: Operator,
        constraints: Constraints,
        settings: Settings,
        preconditioner: PETSc.Mat | None = None,
    ) -> None:
        self._operator, self._constraints, self._settings, self._extra = operator, constraints, settings, preconditioner
        space = constraints.space
        self._copies = operator.matrix.size[0] // space.size
        self._may_skip_pivoting = space.comm.size == len(space.element.blocks) == 1 and not options.chooses_solver(
            settings.parameters(space.size)
        )
        self._use(*choose_parameters(constraints, self._copies, settings))
        self._skip_pivoting_below(options.UNPIVOTED_LIMIT)
        self.iterations = 0

    def _use(self, parameters: dict[str, Any], in_time: bool = False) -> None:
        self._parameters, self._in_time, self._solves = parameters, in_time, 0
        self._solvers: dict[bool, PETSc.KSP] = {}

    def _skip_pivoting_below(self, limits: Mapping[int, float]) -> None:
        small = self._operator.matrix.size[0] < limits[self._constraints.space.element.cell.dim]
        if self._may_skip_pivoting and small and not self._in_time:
            self._use(options.UNPIVOTED)
            self._may_skip_pivoting = False

    def _create(self, transposed: bool) -> PETSc.KSP:
        constraints, ksp = self._constraints, PETSc.KSP().create(self._operator.matrix.comm)
        matrix = constraints.constrained(self._operator.matrix)
        if self._extra is None:
            approximation = constraints.pinned(matrix)
        else:
            approximation = constraints.constrained(self._operator.matrix + self._extra)
        if transposed:
            same = approximation is matrix
            matrix = matrix.transpose(PETSc.Mat())
            approximation = matrix if same else approximation.transpose(PETSc.Mat())
        ksp.setOptionsPrefix(self._settings.prefix)
        ksp.setOperators(constraints.singular(matrix), approximation)
        ksp.setFromOptions()
        set_splits(ksp, constraints, self._copies, self._parameters, self._in_time, transposed)
        return ksp

    def _symmetric(self, shape: tuple[int, ...]) -> bool:
        probe, comm = np.random.default_rng(0).standard_normal(shape), self._constraints.space.comm
        forward, backward = self._operator.apply(probe), self._operator.apply(probe, transpose=True)
        return comm.allreduce(np.sum((forward - backward) ** 2)) < 1e-26 * comm.allreduce(np.sum(forward**2))

    @timed("solves")
    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self._solves == SOLVES_THAT_SHOW_REUSE:
            parameters, in_time = choose_parameters(self._constraints, self._copies, self._settings, reused=True)
            if self._in_time and not in_time:
                self._use(parameters)
            self._skip_pivoting_below(options.REUSED_LIMIT)
        direct = all(self._parameters[name] == options.DIRECT[name] for name in ("ksp_type", "pc_type"))
        assembled_transposed = transpose and not direct and not self._symmetric(load.shape)
        with options.inserted(self._settings.prefix, self._parameters):
            if assembled_transposed not in self._solvers:
                self._solvers[assembled_transposed] = self._create(assembled_transposed)
            ksp = self._solvers[assembled_transposed]
            solution, right = ksp.getOperators()[0].createVecs()
            right.array_w[:] = self._constraints.admissible_load(load).ravel()
            (ksp.solveTranspose if transpose and direct else ksp.solve)(right, solution)
        self.iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        unpivoted = self._parameters is options.UNPIVOTED
        if (self._in_time and reason < 0) or (
            unpivoted and not self._solves and not _is_accurate(ksp, solution, right, transpose)
        ):
            self._settings.multigrid_failed |= self._in_time
            self._use(*choose_parameters(self._constraints, self._copies, self._settings))
            return self.solve(load, transpose)
        if reason < 0:
            raise SolveError(f"the linear solve failed with {reason_name(PETSc.KSP.ConvergedReason, reason)}")
        self._solves += bool(right.norm())
        return self._constraints.normalised(solution.array_r.reshape(load.shape).copy())


def _is_accurate(ksp: PETSc.KSP, solution: PETSc.Vec, right: PETSc.Vec, transpose: bool) -> bool:
    if ksp.getConvergedReason() < 0:
        return False
    residual = multiply(ksp.getOperators()[0], solution.array_r, transpose) - right.array_r
    return bool(np.linalg.norm(residual) <= 1e-12 * right.norm())
