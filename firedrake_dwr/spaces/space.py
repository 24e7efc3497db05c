"""A space on a leaf mesh.

A function has three forms, each with a last axis for the nodes in time. *Free* values `[owned dof, time]` leave out
hanging nodes. A sparse matrix P takes them to *local* values `[local cell, dof, time]`, so a residual r and a matrix A,
computed cell by cell, become Pᵀr and PᵀAP. *Cell* values are what kernels read: the local ones, but for fluxes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.faces import faces_of
from ..meshes.labels import Entities
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import Exchange
from ..timing import timed
from .dofs import dofs_of
from .element import Element
from .embedding import Embedding
from .matrices import fetched_rows, in_time, owned_rows, petsc_matrix, summed, summed_by_pattern, with_whole_diagonal
from .numbering import Numbering


class Space:
    """The functions Σ xᵢφᵢ over the free dofs i, whose local values are P x.

    Each rank numbers only its own cells. Making one is collective, as are all its methods that move values.

    Attributes:
        size: The number of free dofs on all ranks.
        owned: This rank's free dofs.
        component: [owned dof].
        cell_of_dof: [owned dof], the first local cell that has it.
        node_of_dof: [owned dof], its place among that cell's dofs.
        is_free: [local cell, dof, 1], whether it is a free dof itself, and does not hang.
    """

    @timed("meshes")
    def __init__(self, mesh: LeafMesh, element: Element) -> None:
        self.mesh = mesh
        self.element = element
        self.comm = mesh.comm
        self.dofs = dofs_of(element)
        numbering = Numbering(mesh, self.dofs)
        self._starts = numbering.starts
        self._needed = numbering.needed
        self._rows = numbering.rows
        self._columns = numbering.rows.T
        self.is_free = numbering.is_free[..., None]
        self.size = int(self._starts[-1])
        self.owned = slice(*self._starts[self.comm.rank : self.comm.rank + 2])
        self.cell_of_dof, self.node_of_dof = np.divmod(numbering.first_uses, self.dofs.size)
        self.component = self.dofs.component_of_dof[self.node_of_dof]
        self.owned_size = len(self.cell_of_dof)

    @property
    def field_of_dof(self) -> np.ndarray:
        """[owned dof]"""
        return self.dofs.block_of_dof[self.node_of_dof]

    def by_node(self, fields: Sequence[int]) -> np.ndarray:
        """[node, component]: the owned dofs of some fields that share their nodes."""
        components = np.unique(self.dofs.component_of_dof[np.isin(self.dofs.block_of_dof, fields)])
        return np.stack([np.flatnonzero(self.component == component) for component in components], 1)

    def local_rows(self) -> sparse.csr_matrix:
        """The rows of P for the local cells' dofs, with a column for each free dof of any rank."""
        rows = self._rows
        if self.comm.size == 1:
            return rows
        return sparse.csr_matrix((rows.data, self._needed[rows.indices], rows.indptr), (rows.shape[0], self.size))

    def rows_of(self, leaves: np.ndarray) -> sparse.csr_matrix:
        """The rows of P for the dofs of any leaves, one leaf after another."""
        wanted = (leaves.reshape(-1, 1) * self.dofs.size + np.arange(self.dofs.size)).ravel()
        if self.comm.size == 1:
            return self._rows[wanted]
        return fetched_rows(petsc_matrix(self.comm, self.local_rows(), self.owned_size), wanted)

    @cached_property
    def _exchange(self) -> Exchange | None:
        return Exchange(self.comm, self._starts, self._needed) if self.comm.size > 1 else None

    @cached_property
    def _embedding(self) -> Embedding | None:
        return Embedding(self.mesh, self.dofs) if self.element.has_hdiv else None

    def gather(self, free: np.ndarray) -> np.ndarray:
        """P x"""
        needed = self._exchange.fetch(free) if self._exchange else free
        return (self._rows @ needed).reshape(-1, self.dofs.size, free.shape[-1])

    def scatter(self, local: np.ndarray) -> np.ndarray:
        """Pᵀr"""
        return self._summed(self._columns, local)

    def scatter_diagonal(self, local: np.ndarray) -> np.ndarray:
        """The diagonal of PᵀDP, for each column of local values as the diagonal matrix D."""
        return self._summed(self._columns if self.is_free.all() else self._columns.power(2), local)

    def _summed(self, columns: sparse.csc_matrix, local: np.ndarray) -> np.ndarray:
        sums = columns @ local.reshape(-1, local.shape[-1])
        return self._exchange.add_back(sums) if self._exchange else sums

    def to_cells(self, free: np.ndarray) -> np.ndarray:
        """From free values to cell values."""
        local = self.gather(free)
        return self._embedding(local) if self._embedding else local

    def cells_at(self, chosen: np.ndarray) -> np.ndarray:
        """[local cell]: whether it depends on one of the free dofs `chosen[dof, 1]`. Collective."""
        # Unlike a number, a NaN cannot cancel at a hanging node.
        return np.isnan(self.gather(np.where(chosen, np.nan, 0.0))).any((1, 2))

    def assemble_vector(self, cells: np.ndarray) -> np.ndarray:
        """The transpose of `to_cells`."""
        if self._embedding:
            cells = self._embedding.transposed(cells)
        return self.scatter(cells)

    def local_values(self, cells: np.ndarray, source: Element | None = None) -> np.ndarray:
        """The local values of cell values, which are in this space's degrees or in those of `source`."""
        if self._embedding:
            return self._embedding.restricted(source or self.element, cells)
        return cells if source is None else self.dofs.restriction(source) @ cells

    def local_matrices(self, cells: np.ndarray, leaves: np.ndarray | None = None) -> np.ndarray:
        """The kernels' `[cell, dof, time, dof, time]`, for local values. By default the cells are this rank's."""
        if self._embedding:
            return self._embedding.matrices(cells, leaves, leaves)
        return cells

    def local_couplings(self, across: np.ndarray) -> np.ndarray:
        """The local matrices of `[face, side, …]`, which has the rows of that side and the columns of the other."""
        if not self._embedding:
            return across
        leaves = faces_of(self.mesh).leaves
        local = self._embedding.matrices(across.reshape(-1, *across.shape[2:]), leaves.ravel(), leaves[:, ::-1].ravel())
        return local.reshape(len(leaves), 2, *local.shape[1:])

    @timed("assembly")
    def assemble_matrices(
        self, cells: Sequence[np.ndarray], across: np.ndarray | None, time_nodes: int
    ) -> list[PETSc.Mat]:
        """PᵀAP from local `[cell, i, j]` and `[face, side, i, j]`, without zeros off the diagonal.

        Two arrays of cells give two matrices with one pattern. The second is then the imaginary part of `across`.
        """
        places = np.array(np.nonzero(np.any([matrices.any(0) for matrices in cells], axis=0)))

        def entries(rows: slice) -> np.ndarray:
            first, *second = (matrices[rows, *places] for matrices in cells)
            return first + 1j * second[0] if second else first

        # Each rank multiplies its own cells: PETSc's PtAP takes ten times as long over dense blocks.
        local = summed_by_pattern(entries, places, cells[0].shape[1], in_time(self.local_rows(), time_nodes))
        if across is not None:
            leaves = faces_of(self.mesh).leaves
            rows = in_time(self.rows_of(leaves), time_nodes)
            columns = in_time(self.rows_of(leaves[:, ::-1]), time_nodes)
            local = local + summed(across.reshape(-1, *across.shape[2:]), rows, columns)
        starts = self._starts * time_nodes
        own = with_whole_diagonal(owned_rows(self.comm, local, starts), starts[self.comm.rank])
        parts = [own] if len(cells) == 1 else [own.real, own.imag]
        return [petsc_matrix(self.comm, part, own.shape[0]) for part in parts]

    def owned_block(self, local: sparse.csr_matrix) -> sparse.csr_matrix:
        """The sum of all ranks' matrices, real or complex, between this rank's dofs. All its diagonal is stored."""
        if self.comm.size > 1:
            local = owned_rows(self.comm, local, self._starts)[:, self.owned]
        return with_whole_diagonal(local)

    def from_cells(self, cells: np.ndarray, source: Element | None = None) -> np.ndarray:
        """The function in this space that has the cells' free dofs."""
        return self.local_values(cells, source)[self.cell_of_dof, self.node_of_dof]

    def on_first_cells(self, weights: np.ndarray) -> np.ndarray:
        """Cell values whose `assemble_vector` is `weights`, which must vanish at the dofs of fluxes."""
        cells = np.zeros((len(self.mesh.local), self.element.size, weights.shape[1]))
        for component, dofs in enumerate(self.element.component_of_dof == np.c_[: self.element.component_count]):
            if not self.element.block_of(component).is_hdiv:
                own = self.component == component
                nodes = np.searchsorted(np.flatnonzero(self.dofs.component_of_dof == component), self.node_of_dof[own])
                cells[self.cell_of_dof[own], np.flatnonzero(dofs)[nodes]] = weights[own]
        return cells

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
            signs = self._embedding.signs[self.cell_of_dof, self.node_of_dof, 0]
            matrix.data *= signs.repeat(lengths) * source._embedding.signs.ravel()[columns]
        shape = self.owned_size, len(self.mesh.local) * source.dofs.size
        return sparse.csr_matrix((matrix.data, columns, matrix.indptr), shape)

    def share(self, nodal: np.ndarray) -> np.ndarray:
        """A number for each local cell, from numbers at the free dofs: each is shared among the cells there."""
        return self.shared_out(nodal[:, None]).sum((1, 2))

    def shared_out(self, nodal: np.ndarray) -> np.ndarray:
        """Local values from free ones, each of which is shared evenly among the cells that have its dof."""
        return self.gather(nodal / self._users) * self.is_free

    @cached_property
    def _users(self) -> np.ndarray:
        """[owned dof, 1]: the number of cells that have it."""
        return self.scatter(self.is_free.astype(float))

    def dofs_on(self, facets: np.ndarray, components: range) -> np.ndarray:
        """Which owned dofs determine the given components on the facets `[local cell, facet]`."""
        wanted = self.dofs.on_facet & np.isin(self.dofs.component_of_dof, components)
        return self.scatter_diagonal((facets @ wanted.astype(float))[..., None])[:, 0] > 0

    def dofs_in(self, entities: Entities, components: range) -> np.ndarray:
        """Which owned dofs determine the given components on some entities of the roots."""
        inside = self.mesh.local.lie_in(entities, self.dofs.nodes)[self.cell_of_dof, self.node_of_dof]
        return inside & np.isin(self.component, components)

    def normals(self, facets: np.ndarray) -> np.ndarray:
        """[owned dof, axis]: the mean direction of the outer normals of those facets that meet at each dof."""
        cell, facet = np.nonzero(facets)
        normals = _unit(self.mesh.local.taken(cell).areas(facet, self.dofs.nodes))
        sums = np.zeros((len(facets), *normals.shape[1:]))
        np.add.at(sums, cell, normals * self.dofs.on_facet[facet, :, None])
        of_free = self.scatter(sums * self.is_free)
        of_hanging = self._summed(abs(self._columns), sums * ~self.is_free)
        return _unit(np.where(of_free.any(1, keepdims=True), of_free, of_hanging))

    def areas(self, chosen: np.ndarray) -> np.ndarray:
        """[chosen owned dof, axis]: for a flux u on a facet, the vector whose product with u is the dof."""
        assert self._embedding is not None
        cell = self.cell_of_dof[chosen]
        node = self.node_of_dof[chosen]
        outward = self.mesh.local.taken(cell).areas(self.dofs.facet_of_dof[node], self.dofs.nodes[node, None])[:, 0]
        return outward * self._embedding.signs[cell, node]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300)
