"""A continuous space on a leaf mesh.

A function has two forms, each with a last axis for the nodes in time. *Free* values `[owned dof, time]` leave out
hanging nodes. *Cell* values `[local cell, dof, time]` are what kernels read. The PETSc matrix P takes the first to
the second, so a residual r and a matrix A, computed cell by cell, become Pᵀr and PᵀAP.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..timing import timed
from .element import Element, interpolation
from .forest import levels
from .leaf_mesh import LeafMesh
from .names import contact_names, dof_names, number_by_first_use, positions


class Space:
    @timed("meshes")
    def __init__(self, mesh: LeafMesh, element: Element) -> None:
        self.mesh, self.element, self.comm = mesh, element, mesh.comm
        names = dof_names(element, mesh.vertex_names).ravel()
        numbers, first = number_by_first_use(names)
        hanging, weights = _constraints(mesh, element, numbers.reshape(-1, element.size), names[first])
        free = np.ones(len(first), dtype=bool)
        free[hanging] = False
        self.size = int(free.sum())
        renumbered = np.cumsum(free) - 1
        renumbered[hanging] = self.size + np.arange(len(hanging))
        self._numbers = renumbered[numbers].reshape(-1, element.size)
        self._hanging = sparse.csr_matrix(
            (weights.data, renumbered[weights.indices], weights.indptr), shape=(len(hanging), self.size)
        )
        # A dof belongs to the rank of the first cell that has it.
        first = first[free]
        self.owned = slice(*np.searchsorted(first, element.size * np.array([mesh.owned.start, mesh.owned.stop])))
        self.cell_of_dof, self.node_of_dof = np.divmod(first[self.owned] - element.size * mesh.owned.start, element.size)
        self.owned_size = len(self.cell_of_dof)
        self._prolongations: dict[int, PETSc.Mat] = {}

    def prolongation(self, copies: int) -> PETSc.Mat:
        """P, for functions with `copies` nodes in time."""
        if copies not in self._prolongations:
            with timed("meshes"):
                numbers = self._numbers[self.mesh.owned].ravel()
                rows = sparse.vstack([sparse.identity(self.size, format="csr"), self._hanging], format="csr")[numbers]
                rows.sort_indices()
                self._prolongations[copies] = petsc_matrix(self.comm, _repeated(rows, copies), self.owned_size * copies)
        return self._prolongations[copies]

    def to_cells(self, free: np.ndarray) -> np.ndarray:
        copies = free.shape[-1]
        return multiply(self.prolongation(copies), free).reshape(-1, self.element.size, copies)

    def assemble_vector(self, cells: np.ndarray) -> np.ndarray:
        copies = cells.shape[-1]
        return multiply(self.prolongation(copies), cells, transpose=True).reshape(-1, copies)

    @timed("assembly")
    def assemble_matrix(self, cells: np.ndarray) -> PETSc.Mat:
        """From `[cell, dof, time, dof, time]`. Zeros are kept, so the pattern depends on the space alone."""
        count, size = len(cells), self.element.size * cells.shape[-1]
        columns = np.arange(count * size, dtype=PETSc.IntType) + self.mesh.owned.start * size
        pattern = np.arange(count * size + 1) * size, np.repeat(columns.reshape(count, size), size, 0).ravel()
        csr = (*(part.astype(PETSc.IntType, copy=False) for part in pattern), cells.ravel())
        blocks = PETSc.Mat().createAIJ([(count * size, None)] * 2, csr=csr, comm=self.comm)
        product = blocks.ptap(self.prolongation(cells.shape[-1]))
        # The product would keep the blocks alive.
        matrix = product.duplicate(copy=True)
        product.destroy()
        blocks.destroy()
        return matrix

    def from_cells(self, cells: np.ndarray) -> np.ndarray:
        """The continuous function that takes the cells' values at the free nodes."""
        return cells[self.cell_of_dof, self.node_of_dof]

    def interpolate(self, source: Space, free: np.ndarray) -> np.ndarray:
        """A function of another degree on the same mesh, in this space."""
        if source is self:
            return free
        return self.from_cells(interpolation(source.element, self.element) @ source.to_cells(free))

    def share(self, nodal: np.ndarray) -> np.ndarray:
        """A number for each local cell, from numbers at the free dofs: each is shared among the cells there."""
        users = np.bincount(self._numbers.ravel())[self.owned]
        is_free = self._numbers[self.mesh.owned] < self.size
        return (self.to_cells((nodal / users)[:, None])[..., 0] * is_free).sum(1)

    def dofs_on(self, facets: np.ndarray, components: range) -> np.ndarray:
        """Which owned dofs determine the given components on the facets `[leaf, facet]`."""
        leaf, facet = np.nonzero(facets)
        touched = np.zeros(self.size + self._hanging.shape[0], dtype=bool)
        wanted = self.element.on_facet & np.isin(self.element.component_of_dof, components)
        touched[self._numbers[leaf][wanted[facet]]] = True
        if touched[self.size :].any():
            touched[self._hanging[touched[self.size :]].indices] = True
        return touched[self.owned]


def _constraints(
    mesh: LeafMesh, element: Element, numbers: np.ndarray, names: np.ndarray
) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The hanging dofs, and their values in terms of the others.

    A dof hangs if it lies on an edge or face of its cell's parent that a leaf still has whole.
    """
    forest, level = mesh.forest, levels(mesh.leaves)
    fine = np.flatnonzero(level > level.min())
    if not len(fine):
        return fine, sparse.csr_matrix((0, len(names)))
    parents = forest.vertex_names(forest.parents(mesh.leaves[fine]))
    child = forest.child_number(mesh.leaves[fine])
    coarse = level < level.max()
    contacts = contact_names(forest.cell, mesh.vertex_names[coarse], level[coarse]).ravel()
    cell, contact = np.nonzero(positions(contacts, contact_names(forest.cell, parents, level[fine] - 1)) >= 0)
    pair, dof = np.nonzero(element.may_hang[child[cell], contact])
    hanging, once = np.unique(numbers[fine[cell[pair]], dof], return_index=True)
    cell, dof = cell[pair][once], dof[once]
    values = element.to_children[child[cell], dof]
    row, master = np.nonzero(values)
    column = positions(names, dof_names(element, parents[cell])[row, master])
    weights = sparse.csr_matrix((values[row, master], (row, column)), shape=(len(hanging), len(names)))
    while np.isin(weights.indices, hanging).any():
        is_free = np.isin(np.arange(len(names)), hanging, invert=True)
        weights = (weights @ sparse.diags(is_free.astype(float)) + weights[:, hanging] @ weights).tocsr()
        weights.eliminate_zeros()
    return hanging, weights


def _repeated(rows: sparse.csr_matrix, copies: int) -> sparse.csr_matrix:
    """rows ⊗ identity"""
    if copies == 1:
        return rows
    tiled = rows[np.arange(rows.shape[0]).repeat(copies)]
    columns = tiled.indices * copies + (np.arange(tiled.shape[0]) % copies).repeat(np.diff(tiled.indptr))
    return sparse.csr_matrix((tiled.data, columns, tiled.indptr), shape=(tiled.shape[0], rows.shape[1] * copies))


def petsc_matrix(comm: object, rows: sparse.csr_matrix, owned_columns: int) -> PETSc.Mat:
    csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, rows.shape[1])), csr=csr, comm=comm)


def multiply(matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The owned entries of a matrix-vector product."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transpose else (right, left)
    source.array_w[:] = values.ravel()
    (matrix.multTranspose if transpose else matrix.mult)(source, target)
    return target.array_r.copy()
