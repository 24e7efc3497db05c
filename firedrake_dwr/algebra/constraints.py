"""What a solution must satisfy besides its equations: fixed dofs and zero means."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from ..spaces.space import Space
from .operators import Operator
from .scaling import Components, Scaling


class Constraints:
    """xᵢ = 0 at the `fixed` dofs, and Σ volumesᵢ xᵢ = 0 over each of the `nullspace_components`, at all times.

    `volumes` are the integrals of the basis functions, [dof, 1]; only a null space needs them.
    """

    def __init__(
        self, space: Space, fixed: np.ndarray, nullspace_components: list[int], volumes: np.ndarray | None
    ) -> None:
        self.space = space
        self.fixed = fixed
        self.has_nullspace = bool(nullspace_components)
        self.components = Components(space)
        self.nullspace_components = nullspace_components
        self._scalings: WeakKeyDictionary[Operator, Scaling] = WeakKeyDictionary()
        self._fixed_dofs = np.flatnonzero(fixed)
        self._constants = (self.components.of_dof[:, None] == np.array(nullspace_components, dtype=int)).astype(float)
        """[dof, null vector]"""
        if volumes is not None:
            if self._sum(self._constants[fixed]).any():
                raise ValueError("A field that has Dirichlet data cannot be in the null space.")
            self._means = self._constants * volumes / self._sum(self._constants * volumes)

    def scaling_of(self, operator: Operator) -> Scaling:
        """The scaling of an operator on its space, found once. Collective."""
        if operator not in self._scalings:
            self._scalings[operator] = Scaling(operator, self.components)
        return self._scalings[operator]

    def _sum(self, rows: np.ndarray) -> np.ndarray:
        return self.space.comm.allreduce(rows.sum(0))

    def totals(self, load: np.ndarray) -> np.ndarray:
        """[null vector, time]: a load's action on the null vectors."""
        return self.space.comm.allreduce(self._constants.T @ load)

    def admissible_load(self, load: np.ndarray) -> np.ndarray:
        """The load with nothing at the fixed dofs; nor on the null space, as if a multiplier had taken that."""
        load = load.copy()
        load[self._fixed_dofs] = 0
        return load - self._means @ self.totals(load) if self.has_nullspace else load

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """The values with the mean taken off each component of the null space."""
        if self.has_nullspace:
            return values - self._constants @ self.space.comm.allreduce(self._means.T @ values)
        return values

    def rows(self, dofs: np.ndarray, time_nodes: int) -> np.ndarray:
        """The global matrix rows of some owned dofs, at every node in time."""
        first = (np.flatnonzero(dofs) + self.space.owned.start) * time_nodes
        return (first[:, None] + np.arange(time_nodes)).ravel().astype(PETSc.IntType)

    def constrain(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Gives a matrix unit rows and columns at the fixed dofs, in place."""
        matrix.zeroRowsColumns(self.rows(self.fixed, matrix.size[0] // self.space.size))
        return matrix

    def pinned(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A regular matrix that solves the same compatible systems: a spring holds one dof of each null vector."""
        if not self.has_nullspace:
            return matrix
        time_nodes = matrix.size[0] // self.space.size
        comm = self.space.comm
        earlier = np.sum(comm.allgather(self._constants.sum(0))[: comm.rank], axis=0)
        pins = (self._constants * (earlier + self._constants.cumsum(0)) == 1).any(1)
        springs = matrix.createVecLeft()
        springs.array_w[:] = np.where(pins.repeat(time_nodes), -1.0, 0.0)
        matrix = matrix.copy()
        matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def singular(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix, told of its null space."""
        if not self.has_nullspace:
            return matrix
        vectors = []
        unit = self._constants / np.sqrt(self._sum(self._constants))
        for column in np.kron(unit, np.eye(matrix.size[0] // self.space.size)).T:
            vectors.append(matrix.createVecRight())
            vectors[-1].array_w[:] = column
        matrix.setNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
        return matrix
