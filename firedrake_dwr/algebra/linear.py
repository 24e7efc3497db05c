"""One PETSc KSP on a slab's Jacobian, or its transpose, under the constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..errors import SolveError
from ..meshes.space import multiply
from ..timing import timed
from . import options
from .constraints import Constraints
from .operators import Operator


class LinearSolveError(SolveError):
    """A failure that another method may cure."""


class Solver(Protocol):
    @property
    def iterations(self) -> int:
        """Of the last solve."""

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray: ...


@dataclass(frozen=True)
class Method:
    """PETSc options, and what else it takes to apply them."""

    parameters: dict[str, Any]
    split_in_time: bool = False
    """Whether a fieldsplit runs over the nodes in time, and not over the fields."""
    unpivoted: bool = False
    """Such a factorisation may be wrong without saying so, so its first solve is checked."""


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def set_splits(ksp: PETSc.KSP, constraints: Constraints, time_nodes: int, method: Method, backward: bool) -> None:
    space, pc = constraints.space, ksp.getPC()
    if pc.getType() != "fieldsplit":
        return
    blocks, block = space.element.blocks, space.element.block_of_dof[space.node_of_dof]
    if method.split_in_time:
        splits = list(constraints.rows(block >= 0, time_nodes).reshape(-1, time_nodes).T)
        if backward:
            splits.reverse()
        sizes = [blocks[0].components] * time_nodes
    else:
        named = [method.parameters.get(f"pc_fieldsplit_{n}_fields") for n in range(len(blocks))]
        groups = [[int(b) for b in str(n).split(",")] for n in named if n is not None]
        groups = groups or [[b] for b in range(len(blocks))]
        splits = [constraints.rows(np.isin(block, group), time_nodes) for group in groups]
        sizes = [blocks[group[0]].components * time_nodes if len(group) == 1 else 1 for group in groups]
    for number, (rows, size) in enumerate(zip(splits, sizes, strict=True)):
        index_set = PETSc.IS().createGeneral(rows.copy(), comm=space.comm)
        index_set.setBlockSize(size)
        pc.setFieldSplitIS((str(number), index_set))


class Krylov:
    """Solves A x = b, or Aᵀx = b, by a given method. A factorisation serves both.

    `extra` is added to A for the matrix from which PETSc builds its preconditioner.
    """

    def __init__(
        self, operator: Operator, constraints: Constraints, method: Method, prefix: str, extra: PETSc.Mat | None
    ) -> None:
        self._operator, self._constraints, self._prefix, self._extra = operator, constraints, prefix, extra
        self.method = method
        self._solvers: dict[bool, PETSc.KSP] = {}
        self.iterations = 0
        self.solves = 0
        """with a load that is not zero"""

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
        set_splits(ksp, constraints, self._operator.time_nodes, self.method, transposed)
        return ksp

    def _symmetric(self, shape: tuple[int, ...]) -> bool:
        probe, comm = np.random.default_rng(0).standard_normal(shape), self._constraints.space.comm
        forward, backward = self._operator.apply(probe), self._operator.apply(probe, transpose=True)
        return comm.allreduce(np.sum((forward - backward) ** 2)) < 1e-26 * comm.allreduce(np.sum(forward**2))

    @timed("solves")
    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        direct = all(self.method.parameters[name] == options.DIRECT[name] for name in ("ksp_type", "pc_type"))
        assembled_transposed = transpose and not direct and not self._symmetric(load.shape)
        with options.inserted(self._prefix, self.method.parameters):
            if assembled_transposed not in self._solvers:
                self._solvers[assembled_transposed] = self._create(assembled_transposed)
            ksp = self._solvers[assembled_transposed]
            solution, right = ksp.getOperators()[0].createVecs()
            right.array_w[:] = self._constraints.admissible_load(load).ravel()
            (ksp.solveTranspose if transpose and direct else ksp.solve)(right, solution)
        self.iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if reason < 0:
            raise LinearSolveError(f"the linear solve failed with {reason_name(PETSc.KSP.ConvergedReason, reason)}")
        if self.method.unpivoted and not self.solves and not _is_accurate(ksp, solution, right, transpose):
            raise LinearSolveError("the linear solve left a large residual")
        if right.norm():
            self.solves += 1
        return self._constraints.normalised(solution.array_r.reshape(load.shape).copy())


def _is_accurate(ksp: PETSc.KSP, solution: PETSc.Vec, right: PETSc.Vec, transpose: bool) -> bool:
    residual = multiply(ksp.getOperators()[0], solution.array_r, transpose) - right.array_r
    return bool(np.linalg.norm(residual) <= 1e-12 * right.norm())
