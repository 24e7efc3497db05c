"""A slab's Jacobian on the free dofs, before Dirichlet conditions.

It starts as cell matrices. Once PETSc has been given it, those are dropped, since large slabs have no room for both.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.space import Space, multiply, petsc_matrix
from ..timing import timed


class Assembled:
    """From `cells[cell, dof, time, dof, time]`. The matrix's rows run over dofs and then over the nodes in time."""

    def __init__(self, space: Space, cells: np.ndarray) -> None:
        self.space, self.time_nodes = space, cells.shape[-1]
        self.cells: np.ndarray | None = cells
        self.row_sums = _row_sums(space, cells)
        """[dof, time, component]: about Σ|Aᵢⱼ| over the columns j of each component."""

    @property
    def has_cells(self) -> bool:
        return self.cells is not None

    @cached_property
    def matrix(self) -> PETSc.Mat:
        cells, self.cells = self.cells, None
        assert cells is not None
        return self.space.assemble_matrix(cells)

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.cells is None:
            return multiply(self.matrix, values, transpose).reshape(values.shape)
        size, local = self.space.element.size * self.time_nodes, self.space.to_cells(values)
        products = _products(self.cells.reshape(-1, size, size), local.reshape(-1, size, 1), transpose)
        return self.space.assemble_vector(products.reshape(local.shape))

    def in_basis(self, basis: np.ndarray) -> Assembled:
        """For unknowns y with x = basis·y in time."""
        (rows, _), first = self.matrix.local_size, self.matrix.owner_range[0]
        own = sparse.eye(rows // len(basis), self.matrix.size[1] // len(basis), first // len(basis))
        changed = copy(self)
        changed.matrix = self.matrix @ petsc_matrix(self.matrix.comm, sparse.kron(own, basis, format="csr"), rows)
        return changed


class Spatial:
    """A mass and a stiffness matrix, from `[cell, dof, 1, dof, 1]`."""

    def __init__(self, space: Space, mass: np.ndarray, stiffness: np.ndarray) -> None:
        self.space, self.row_sums = space, [_row_sums(space, cells) for cells in (mass, stiffness)]
        self.cells: list[np.ndarray] | None = [cells[:, :, 0, :, 0] for cells in (mass, stiffness)]

    @cached_property
    def matrices(self) -> list[PETSc.Mat]:
        """With one pattern."""
        cells, self.cells = self.cells, None
        assert cells is not None
        return self.space.assemble_pair(*(part[:, :, None, :, None] for part in cells))


class Kronecker:
    """mass ⊗ rate + stiffness ⊗ weights, for a linear operator that does not depend on t.

    `rate` and `weights` are small and dense.
    """

    def __init__(self, spatial: Spatial, rate: np.ndarray, weights: np.ndarray) -> None:
        self.space, self.spatial, self.rate, self.weights = spatial.space, spatial, rate, weights
        self.time_nodes = len(rate)

    @property
    def has_cells(self) -> bool:
        return self.spatial.cells is not None

    @cached_property
    def row_sums(self) -> np.ndarray:
        mass, stiffness = self.spatial.row_sums
        return mass * abs(self.rate).sum(1)[:, None] + stiffness * abs(self.weights).sum(1)[:, None]

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        rate, weights = (values @ (part if transpose else part.T) for part in (self.rate, self.weights))
        if self.spatial.cells is None:
            pairs = zip(self.spatial.matrices, (rate, weights), strict=True)
            return np.sum([[multiply(matrix, column, transpose) for column in x.T] for matrix, x in pairs], axis=0).T
        (mass, stiffness), space = self.spatial.cells, self.space
        products = _products(mass, space.to_cells(rate), transpose)
        return space.assemble_vector(products + _products(stiffness, space.to_cells(weights), transpose))

    def in_basis(self, basis: np.ndarray) -> Kronecker:
        return Kronecker(self.spatial, self.rate @ basis, self.weights @ basis)

    @cached_property
    @timed("assembly")
    def matrix(self) -> PETSc.Mat:
        (starts, columns, mass), (_, _, stiffness) = (matrix.getValuesCSR() for matrix in self.spatial.matrices)
        blocks = mass[:, None, None] * self.rate + stiffness[:, None, None] * self.weights
        rows, width = (len(starts) - 1) * len(self.rate), self.space.size * len(self.rate)
        return petsc_matrix(self.space.comm, sparse.bsr_matrix((blocks, columns, starts), (rows, width)).tocsr(), rows)


Operator = Assembled | Kronecker


def _products(matrices: np.ndarray, values: np.ndarray, transpose: bool) -> np.ndarray:
    """Only on the cells that have values, if those are few, as with Dirichlet data."""
    matrices = matrices.swapaxes(1, 2) if transpose else matrices
    if 8 * np.count_nonzero(values) > values.size:
        return matrices @ values
    used, products = np.flatnonzero(values.any((1, 2))), np.zeros_like(values)
    products[used] = matrices[used] @ values[used]
    return products


def _row_sums(space: Space, cells: np.ndarray) -> np.ndarray:
    time_nodes, of_dof = cells.shape[-1], space.element.component_of_dof
    count = of_dof[-1] + 1
    sums = abs(cells).reshape(-1, len(of_dof) * time_nodes) @ np.eye(count)[of_dof.repeat(time_nodes)]
    return abs(space.assemble_vector(sums.reshape(-1, len(of_dof), time_nodes * count))).reshape(-1, time_nodes, count)
