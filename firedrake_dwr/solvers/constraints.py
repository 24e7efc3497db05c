"""What a space's solutions must satisfy besides the equations: Dirichlet data and zero means."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..forms.extrusion import Batch
from ..forms.lagrangian import Residual
from ..meshes.space import Space


class Constraints:
    def __init__(self, forms: Residual, space: Space) -> None:
        self.forms, self.space = forms, space
        self._boundaries = [
            space.dofs_on(np.any([space.mesh.whole.facets(label) for label in bc.labels], axis=0), bc.components)
            for bc in forms.equation.dirichlet
        ]
        self.fixed = np.any([np.zeros(space.owned_size, dtype=bool), *self._boundaries], axis=0)
        component = space.element.component_of_dof[space.node_of_dof]
        self._constants = (component[:, None] == np.array(forms.equation.floating, dtype=int)).astype(float)
        """[dof, null vector]"""
        self.floats = bool(forms.equation.floating)
        if self.floats:
            if self._sum(self._constants[self.fixed]).any():
                raise ValueError("A field that has Dirichlet data cannot be in the null space.")
            volumes = self._constants * space.assemble_vector(forms.integral.derivative(Batch(space.mesh.local), "z"))
            self._means = volumes / self._sum(volumes)

    def _sum(self, rows: np.ndarray) -> np.ndarray:
        return self.space.comm.allreduce(rows.sum(0))

    def boundary_values(self, times: np.ndarray) -> np.ndarray:
        """[dof, time]: the data at the fixed dofs, and zero elsewhere. A later condition overrides an earlier one."""
        space, values = self.space, np.zeros((self.space.owned_size, len(times)))
        for data, dofs in zip(self.forms.dirichlet, self._boundaries, strict=True):
            cells, nodes = space.cell_of_dof[dofs], space.node_of_dof[dofs]
            only = np.unique(cells)
            for index, time in enumerate(times):
                values[dofs, index] = data.derivative(Batch(space.mesh.local, time), "z", only=only)[cells, nodes, 0]
        return values

    def admissible_load(self, load: np.ndarray) -> np.ndarray:
        """Nothing at the fixed dofs, and, as a multiplier for the mean would have it, nothing on the null space."""
        load = np.where(self.fixed[:, None], 0.0, load)
        return load - self._means @ self.space.comm.allreduce(self._constants.T @ load) if self.floats else load

    def normalised(self, values: np.ndarray) -> np.ndarray:
        return values - self._constants @ self.space.comm.allreduce(self._means.T @ values) if self.floats else values

    def rows(self, dofs: np.ndarray, copies: int) -> np.ndarray:
        """The global matrix rows of some owned dofs, at every node in time."""
        first = (np.flatnonzero(dofs) + self.space.owned.start) * copies
        return (first[:, None] + np.arange(copies)).ravel().astype(PETSc.IntType)

    def constrained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy with unit rows and columns at the fixed dofs."""
        matrix = matrix.copy()
        matrix.zeroRowsColumns(self.rows(self.fixed, matrix.size[0] // self.space.size))
        return matrix

    def pinned(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A regular matrix that solves the same compatible systems: a spring holds one dof of each null vector."""
        if not self.floats:
            return matrix
        copies, comm = matrix.size[0] // self.space.size, self.space.comm
        earlier = np.sum(comm.allgather(self._constants.sum(0))[: comm.rank], axis=0)
        pins = (self._constants * (earlier + self._constants.cumsum(0)) == 1).any(1)
        springs = matrix.createVecLeft()
        springs.array_w[:] = -1.0 * pins.repeat(copies)
        matrix = matrix.copy()
        matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def singular(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix, told of its null space."""
        if not self.floats:
            return matrix
        vectors = []
        unit = self._constants / np.sqrt(self._sum(self._constants))
        for column in np.kron(unit, np.eye(matrix.size[0] // self.space.size)).T:
            vectors.append(matrix.createVecRight())
            vectors[-1].array_w[:] = column
        matrix.setNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
        return matrix
