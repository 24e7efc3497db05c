"""A space on a leaf mesh.

A function has three forms, each with a last axis for the nodes in time. *Free* values `[owned dof, time]` leave out
hanging nodes. A sparse matrix P takes them to *local* values `[local cell, dof, time]`, so a residual r and a matrix A,
computed cell by cell, become Pᵀr and PᵀAP. *Cell* values are what kernels read: the local ones, but for fluxes.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.faces import faces_of
from ..meshes.labels import Entities
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use
from ..meshes.reference import lies_on
from ..parallel import Exchange
from ..timing import timed
from .dofs import dofs_of
from .element import Element
from .embedding import Embedding
from .hanging import hanging_dofs
from .matrices import in_time, petsc_matrix, summed


class Space:
    """The functions Σ xᵢφᵢ over the free dofs i, whose local values are P x.

    Attributes:
        size: The number of free dofs on all ranks.
        numbers: [leaf, dof], for all leaves. The hanging dofs follow the free ones.
        component: That of every free dof, owned or not.
        owned: This rank's free dofs.
        cell_of_dof: [owned dof], the first local cell that has it.
        node_of_dof: [owned dof], its place among that cell's dofs.
    """

    @timed("meshes")
    def __init__(self, mesh: LeafMesh, element: Element) -> None:
        self.mesh = mesh
        self.element = element
        self.comm = mesh.comm
        self.dofs = dofs = dofs_of(element)
        names = dofs.names(mesh.vertex_names).ravel()
        numbers, first = number_by_first_use(names)
        hanging, weights = hanging_dofs(mesh, dofs, numbers.reshape(-1, dofs.size), names[first])
        free = np.ones(len(first), dtype=bool)
        free[hanging] = False
        self.size = int(free.sum())
        renumbered = np.cumsum(free) - 1
        renumbered[hanging] = self.size + np.arange(len(hanging))
        self.numbers = renumbered[numbers].reshape(-1, dofs.size)
        self._hanging = sparse.csr_matrix(
            (weights.data, renumbered[weights.indices], weights.indptr), shape=(len(hanging), self.size)
        )
        self._hanging.sort_indices()
        # A dof belongs to the rank of the first cell that has it.
        first = first[free]
        self.component = dofs.component_of_dof[first % dofs.size]
        self._starts = np.searchsorted(first, dofs.size * mesh.starts)
        self.owned = slice(*self._starts[self.comm.rank : self.comm.rank + 2])
        self.cell_of_dof, self.node_of_dof = np.divmod(first[self.owned] - dofs.size * mesh.owned.start, dofs.size)
        self.owned_size = len(self.cell_of_dof)

    def rows(self, numbers: np.ndarray) -> sparse.csr_matrix:
        """The rows of P for some entries of `numbers`."""
        if not self._hanging.shape[0]:
            entries = np.ones(numbers.size), numbers.ravel(), np.arange(numbers.size + 1)
            return sparse.csr_matrix(entries, (numbers.size, self.size))
        return self._all_rows[numbers.ravel()]

    @cached_property
    def _all_rows(self) -> sparse.csr_matrix:
        return sparse.vstack([sparse.identity(self.size, format="csr"), self._hanging], format="csr")

    @cached_property
    def _local(self) -> tuple[sparse.csr_matrix, sparse.csc_matrix, Exchange | None]:
        """This rank's rows of P on the dofs that they need, the transpose, and the way to those dofs."""
        rows = self.rows(self.numbers[self.mesh.owned])
        exchange = None
        if self.comm.size > 1:
            is_needed = np.bincount(rows.indices, minlength=self.size) > 0
            columns = (np.cumsum(is_needed) - 1)[rows.indices]
            rows = sparse.csr_matrix((rows.data, columns, rows.indptr), (rows.shape[0], int(is_needed.sum())))
            exchange = Exchange(self.comm, self._starts, np.flatnonzero(is_needed))
        return rows, rows.T, exchange

    @cached_property
    def _embedding(self) -> Embedding | None:
        return Embedding(self.mesh, self.dofs) if self.element.has_hdiv else None

    def gather(self, free: np.ndarray) -> np.ndarray:
        """P x"""
        rows, _, exchange = self._local
        return (rows @ (exchange.fetch(free) if exchange else free)).reshape(-1, self.dofs.size, free.shape[-1])

    def scatter(self, local: np.ndarray) -> np.ndarray:
        """Pᵀr"""
        _, columns, exchange = self._local
        sums = columns @ local.reshape(-1, local.shape[-1])
        return exchange.add_back(sums) if exchange else sums

    def scatter_diagonal(self, local: np.ndarray) -> np.ndarray:
        """The diagonal of PᵀDP, for each column of local values as the diagonal matrix D."""
        _, columns, exchange = self._local
        squares = columns.power(2) if self._hanging.shape[0] else columns
        sums = squares @ local.reshape(-1, local.shape[-1])
        return exchange.add_back(sums) if exchange else sums

    def to_cells(self, free: np.ndarray) -> np.ndarray:
        """From free values to cell values."""
        local = self.gather(free)
        return self._embedding(self.mesh.owned, local) if self._embedding else local

    def assemble_vector(self, cells: np.ndarray) -> np.ndarray:
        """The transpose of `to_cells`."""
        if self._embedding:
            cells = self._embedding.transposed(self.mesh.owned, cells)
        return self.scatter(cells)

    def local_values(self, cells: np.ndarray, source: Element | None = None) -> np.ndarray:
        """The local values of cell values, which are in this space's degrees or in those of `source`."""
        if self._embedding:
            return self._embedding.restricted(self.mesh.owned, source or self.element, cells)
        return cells if source is None else self.dofs.restriction(source) @ cells

    def local_matrices(self, cells: np.ndarray, leaves: np.ndarray | None = None) -> np.ndarray:
        """The kernels' `[cell, dof, time, dof, time]`, for local values. By default the cells are this rank's."""
        if self._embedding:
            rows = self.mesh.owned if leaves is None else leaves
            return self._embedding.matrices(rows, rows, cells)
        return cells

    def local_couplings(self, across: np.ndarray) -> np.ndarray:
        """Likewise for `[face, side, …]`, which has the rows of that side and the columns of the other."""
        if not self._embedding:
            return across
        leaves = faces_of(self.mesh).leaves
        local = self._embedding.matrices(leaves.ravel(), leaves[:, ::-1].ravel(), across.reshape(-1, *across.shape[2:]))
        return local.reshape(len(leaves), 2, *local.shape[1:])

    @timed("assembly")
    def assemble_matrices(self, cells: np.ndarray, across: np.ndarray | None, time_nodes: int) -> list[PETSc.Mat]:
        """PᵀAP from local `[cell, i, j]` and `[face, side, i, j]`, without zeros off the diagonal.

        Complex entries give two matrices with one pattern.
        """
        # Each rank multiplies its own cells: PETSc's PtAP takes ten times as long over dense blocks.
        local = summed(cells, in_time(self.rows(self.numbers[self.mesh.owned]), time_nodes))
        if across is not None:
            leaves = faces_of(self.mesh).leaves
            rows = in_time(self.rows(self.numbers[leaves]), time_nodes)
            columns = in_time(self.rows(self.numbers[leaves[:, ::-1]]), time_nodes)
            local = local + summed(across.reshape(-1, *across.shape[2:]), rows, columns)
        if self.comm.size == 1 and not np.iscomplexobj(cells) and local.diagonal().all():
            # With nothing to send or to add, PETSc need not sort coordinates.
            local.sort_indices()
            return [petsc_matrix(self.comm, local, local.shape[1])]
        diagonal = np.arange(self.owned.start * time_nodes, self.owned.stop * time_nodes)
        row = np.append(np.arange(local.shape[0]).repeat(np.diff(local.indptr)), diagonal).astype(PETSc.IntType)
        column = np.append(local.indices, diagonal).astype(PETSc.IntType)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(len(diagonal), local.shape[0])] * 2)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(row, column)
        matrices = []
        for values in (local.data.real, local.data.imag) if np.iscomplexobj(cells) else (local.data,):
            matrix.setValuesCOO(np.append(values, np.zeros(len(diagonal))))
            matrices.append(matrix.copy())
        return matrices

    def from_cells(self, cells: np.ndarray, source: Element | None = None) -> np.ndarray:
        """The function in this space that has the cells' free dofs."""
        return self.local_values(cells, source)[self.cell_of_dof, self.node_of_dof]

    def from_nodes(self, values: np.ndarray) -> np.ndarray:
        """[dof, 1], from all components at the node of each of the cells' values."""
        element = self.element
        values = values.reshape(-1, element.size, values.shape[-1])
        return self.from_cells(values[:, np.arange(element.size), element.component_of_dof, None])

    def interpolate(self, source: Space, free: np.ndarray) -> np.ndarray:
        """A function of another degree on the same mesh, in this space."""
        if source is self:
            return free
        return self.from_cells(source.to_cells(free), source.element)

    def injection(self, source: Space) -> sparse.csr_matrix:
        """`interpolate` from lower degrees, as a matrix from the source's local values to the free ones here."""
        weights = self.dofs.restriction(source.element) @ source.dofs.values
        matrix = sparse.csr_matrix(np.where(abs(weights) < 1e-10, 0.0, weights))[self.node_of_dof]
        lengths = np.diff(matrix.indptr)
        columns = matrix.indices + source.dofs.size * self.cell_of_dof.repeat(lengths)
        if self._embedding and source._embedding:
            signs = self._embedding.signs[self.mesh.owned][self.cell_of_dof, self.node_of_dof, 0]
            matrix.data *= signs.repeat(lengths) * source._embedding.signs[self.mesh.owned].ravel()[columns]
        shape = self.owned_size, len(self.mesh.local) * source.dofs.size
        return sparse.csr_matrix((matrix.data, columns, matrix.indptr), shape)

    def share(self, nodal: np.ndarray) -> np.ndarray:
        """A number for each local cell, from numbers at the free dofs: each is shared among the cells there."""
        return self.shared_out(nodal[:, None]).sum((1, 2))

    def shared_out(self, nodal: np.ndarray) -> np.ndarray:
        """The same, from free values to local ones."""
        users, is_free = self._sharing
        return self.gather(nodal / users) * is_free

    @cached_property
    def _sharing(self) -> tuple[np.ndarray, np.ndarray]:
        """[owned dof, 1], the number of cells that have it; and [local cell, dof, 1], whether it is free."""
        return np.bincount(self.numbers.ravel())[self.owned, None], self.numbers[self.mesh.owned, :, None] < self.size

    def dofs_on(self, facets: np.ndarray, components: range) -> np.ndarray:
        """Which owned dofs determine the given components on the facets `[leaf, facet]`."""
        leaf, facet = np.nonzero(facets)
        touched = np.zeros(self.size + self._hanging.shape[0], dtype=bool)
        wanted = self.dofs.on_facet & np.isin(self.dofs.component_of_dof, components)
        touched[self.numbers[leaf][wanted[facet]]] = True
        if touched[self.size :].any():
            touched[self._hanging[touched[self.size :]].indices] = True
        return touched[self.owned]

    def dofs_in(self, entities: Entities, components: range) -> np.ndarray:
        """The same, for entities of the roots."""
        cell = self.element.cell
        cells = self.mesh.local.taken(self.cell_of_dof)
        weights = cell.vertex_weights(cells.in_root(self.dofs.nodes[self.node_of_dof, None])[:, 0])
        inside = (lies_on(weights, cell.entities) & entities.chosen[cells.root]).any(1)
        return inside & np.isin(self.component[self.owned], components)

    def normals(self, facets: np.ndarray) -> np.ndarray:
        """[owned dof, axis]: the mean direction of the outer normals of those facets that meet at each dof."""
        leaf, facet = np.nonzero(facets)
        cell = self.element.cell
        normals = _unit(self.mesh.whole.taken(leaf).areas(facet, self.dofs.nodes))
        sums = np.zeros((self.size + self._hanging.shape[0], cell.dim))
        on_facet = self.dofs.on_facet[facet]
        np.add.at(sums, self.numbers[leaf][on_facet], normals[on_facet])
        of_free = sums[: self.size]
        of_hanging = abs(self._hanging).T @ sums[self.size :]
        return _unit(np.where(of_free.any(1, keepdims=True), of_free, of_hanging))[self.owned]

    def areas(self, chosen: np.ndarray) -> np.ndarray:
        """[chosen owned dof, axis]: for a flux u on a facet, the vector whose product with u is the dof."""
        assert self._embedding is not None
        cell = self.cell_of_dof[chosen]
        node = self.node_of_dof[chosen]
        outward = self.mesh.local.taken(cell).areas(self.dofs.facet_of_dof[node], self.dofs.nodes[node, None])[:, 0]
        return outward * self._embedding.signs[self.mesh.owned][cell, node]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300)
