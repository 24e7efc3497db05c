"""From the dofs of cells whose element has fluxes to the values that kernels read."""

from __future__ import annotations

from math import prod

import numpy as np

from ..meshes.faces import faces_of
from ..meshes.leaf_mesh import LeafMesh
from .dofs import Dofs
from .element import Element
from .piola import inverse_piola, piola


class Embedding:
    """T for each leaf: the signs of its facets, its basis, and the Piola map from its reference cell to its root's.

    It knows the local cells and their neighbours across faces. Arrays are [row, dof, column], with a row for each local
    cell, or for each of the given `leaves`. Making one is collective.

    Attributes:
        signs: [local cell, dof, 1].
    """

    def __init__(self, mesh: LeafMesh, dofs: Dofs) -> None:
        self._dofs = dofs
        faces = faces_of(mesh)
        self._known = faces.halo_leaves
        self._local = slice(*np.searchsorted(self._known, [mesh.owned.start, mesh.owned.stop]))
        signs = faces.fetch(faces.signs)
        self._jacobians = dofs.cell.axes(faces.halo.corners)
        self._to_root = piola(self._jacobians)
        self._signs = np.where(dofs.facet_of_dof < 0, 1.0, signs[:, dofs.facet_of_dof])[..., None]
        self.signs = self._signs[self._local]

    def __call__(self, local: np.ndarray) -> np.ndarray:
        """T x"""
        on_leaves = self._dofs.values @ (self.signs * local)
        return self._dofs.element.mapped_on_cells(self._to_root[self._local], on_leaves)

    def transposed(self, cells: np.ndarray, leaves: np.ndarray | None = None) -> np.ndarray:
        """Tᵀr"""
        rows = self._local if leaves is None else np.searchsorted(self._known, leaves)
        on_leaves = self._dofs.element.mapped_on_cells(self._to_root[rows].swapaxes(1, 2), cells)
        return self._signs[rows] * (self._dofs.values.T @ on_leaves)

    def restricted(self, source: Element, cells: np.ndarray) -> np.ndarray:
        """The dofs of cell values in any degrees."""
        on_leaves = source.mapped_on_cells(inverse_piola(self._jacobians[self._local]), cells)
        return self.signs * (self._dofs.restriction(source) @ on_leaves)

    def matrices(self, cells: np.ndarray, rows: np.ndarray | None, columns: np.ndarray | None) -> np.ndarray:
        """Tᵀ A T, for [row, dof, time, dof, time], with the leaves of its rows and of its columns."""
        for leaves in rows, columns:
            count, size, *others = cells.shape
            local = self.transposed(cells.reshape(count, size, prod(others)), leaves)
            cells = local.reshape(count, self._dofs.size, *others).transpose(0, 3, 4, 1, 2)
        return np.ascontiguousarray(cells)
