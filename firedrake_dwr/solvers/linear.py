"""Solving with a slab's Jacobian, or its transpose, under the constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..errors import SolveError
from ..meshes.grid import time_basis
from ..parallel import anywhere
from ..timing import timed
from . import options
from .constraints import Constraints
from .operators import Kronecker, Operator

MOST_DECOUPLED_NODES = 6
"""Past this the eigenvectors of dG's time derivative are too ill-conditioned."""


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def require_finite(comm: Any, values: np.ndarray, what: str) -> np.ndarray:
    if anywhere(comm, not np.isfinite(values).all()):
        raise SolveError(f"{what} is NaN or infinite")
    return values


def choose_parameters(constraints: Constraints, copies: int, parameters: Mapping[str, Any]) -> tuple[dict, bool]:
    """The PETSc options, and whether their fieldsplit runs over the nodes in time."""
    space = constraints.space
    large = space.size * copies > options.DIRECT_LIMIT[space.element.cell.dim]
    # Multigrid cannot be trusted with the saddle points that mixed problems may be.
    if large and len(space.element.blocks) == 1 and not options.chooses_solver(parameters):
        return options.NEWTON | options.time_blocks(copies) | dict(parameters), True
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
    """One PETSc KSP, with any options. A factorisation serves the transpose too."""

    def __init__(
        self,
        operator: Operator,
        constraints: Constraints,
        parameters: Mapping[str, Any],
        prefix: str,
        preconditioner: PETSc.Mat | None = None,
    ) -> None:
        self._operator, self._constraints, self._prefix, self._extra = operator, constraints, prefix, preconditioner
        self._copies = operator.matrix.size[0] // constraints.space.size
        self._parameters, self._in_time = choose_parameters(constraints, self._copies, parameters)
        self._solvers: dict[bool, PETSc.KSP] = {}
        self.iterations = 0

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
        ksp.setOptionsPrefix(self._prefix)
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
        direct = all(self._parameters[name] == options.DIRECT[name] for name in ("ksp_type", "pc_type"))
        assembled_transposed = transpose and not direct and not self._symmetric(load.shape)
        with options.inserted(self._prefix, self._parameters):
            if assembled_transposed not in self._solvers:
                self._solvers[assembled_transposed] = self._create(assembled_transposed)
            ksp = self._solvers[assembled_transposed]
            solution, right = ksp.getOperators()[0].createVecs()
            right.array_w[:] = self._constraints.admissible_load(load).ravel()
            (ksp.solveTranspose if transpose and direct else ksp.solve)(right, solution)
        self.iterations = ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0 and self._in_time:
            # The user did not ask for multigrid, so its failure is not theirs.
            self._parameters, self._in_time = choose_parameters(self._constraints, self._copies, options.DIRECT)
            self._solvers = {}
            return self.solve(load, transpose)
        if reason < 0:
            raise SolveError(f"the linear solve failed with {reason_name(PETSc.KSP.ConvergedReason, reason)}")
        return self._constraints.normalised(solution.array_r.reshape(load.shape).copy())


class Decoupled:
    """A Kronecker operator in the real eigenbasis of the time derivative: systems of one or two nodes in time."""

    iterations = 1

    def __init__(self, operator: Kronecker, constraints: Constraints, prefix: str) -> None:
        step = operator.weights.sum()
        blocks, self._basis = _real_eigenbasis(operator, step)
        self._dual_basis = np.linalg.inv(operator.weights / step @ self._basis)
        self._parts, first = [], 0
        while first < len(blocks):
            nodes = slice(first, first := first + 1 + bool(blocks[first, first + 1 :].any()))
            part = Kronecker(operator.mass, operator.stiffness, blocks[nodes, nodes], step * np.eye(first - nodes.start))
            self._parts.append((nodes, Krylov(part, constraints, options.DIRECT, prefix)))

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        into, back = (self._basis, self._dual_basis) if transpose else (self._dual_basis.T, self._basis.T)
        load = load @ into
        return np.hstack([solver.solve(load[:, nodes], transpose) for nodes, solver in self._parts]) @ back


def _real_eigenbasis(operator: Kronecker, step: float) -> tuple[np.ndarray, np.ndarray]:
    return scipy.linalg.cdf2rdf(*np.linalg.eig(np.linalg.solve(operator.weights / step, operator.rate)))


class Triangular:
    """For iterating: with dG's time derivative factored as LU and U taken into the unknowns, the mass term is lower
    triangular in time. Block Gauss-Seidel is then exact for short steps, and off by a nilpotent part for long ones."""

    def __init__(self, operator: Operator, constraints: Constraints, parameters: Mapping, prefix: str, copies: int) -> None:
        rate, self._basis = time_basis(copies - 1).derivative, np.eye(copies)
        for node in range(1, copies):
            self._basis[:node, node] = -np.linalg.solve(rate[:node, :node], rate[:node, node])
        self._krylov = Krylov(operator.in_basis(self._basis), constraints, parameters, prefix)

    @property
    def iterations(self) -> int:
        return self._krylov.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._krylov.solve(load @ self._basis, True) if transpose else self._krylov.solve(load) @ self._basis.T


Solver = Krylov | Decoupled | Triangular


def linear_solver(
    operator: Operator, constraints: Constraints, copies: int, parameters: Mapping, prefix: str, extra: PETSc.Mat | None
) -> Solver:
    if copies > 1 and not options.chooses_solver(parameters):
        decouples = isinstance(operator, Kronecker) and 2 < copies <= MOST_DECOUPLED_NODES
        if choose_parameters(constraints, 2 if decouples else copies, parameters)[1]:
            return Triangular(operator, constraints, parameters, prefix, copies)
        if decouples and isinstance(operator, Kronecker):
            return Decoupled(operator, constraints, prefix)
    return Krylov(operator, constraints, parameters, prefix, extra)
