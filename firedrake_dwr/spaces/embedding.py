"""From the dofs of cells whose element has fluxes to the values that kernels read."""

from __future__ import annotations

from math import prod

import numpy as np

from ..meshes.faces import faces_of
from ..meshes.leaf_mesh import LeafMesh
from .dofs import Dofs
from .element import Element
from .piola import inverse_piola, mapped_on_cells, piola


class Embedding:
    """T for each leaf: the signs of its facets, its basis, and the Piola map from its reference cell to its root's.

    Arrays are [row, dof, column], and `leaves` tells each row's leaf.
    """

    def __init__(self, mesh: LeafMesh, dofs: Dofs) -> None:
        self._dofs = dofs
        self._jacobians = dofs.cell.axes(mesh.whole.corners)
        self._to_root = piola(self._jacobians)
        self.signs = np.where(dofs.facet_of_dof < 0, 1.0, faces_of(mesh).signs[:, dofs.facet_of_dof])[..., None]

    def __call__(self, leaves: slice, local: np.ndarray) -> np.ndarray:
        """T x"""
        on_leaves = self._dofs.values @ (self.signs[leaves] * local)
        return mapped_on_cells(self._dofs.element, self._to_root[leaves], on_leaves)

    def transposed(self, leaves: slice | np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Tᵀr"""
        on_leaves = mapped_on_cells(self._dofs.element, self._to_root[leaves].swapaxes(1, 2), cells)
        return self.signs[leaves] * (self._dofs.values.T @ on_leaves)

    def restricted(self, leaves: slice, source: Element, cells: np.ndarray) -> np.ndarray:
        """The dofs of cell values in any degrees."""
        on_leaves = mapped_on_cells(source, inverse_piola(self._jacobians[leaves]), cells)
        return self.signs[leaves] * (self._dofs.restriction(source) @ on_leaves)

    def matrices(self, rows: slice | np.ndarray, columns: slice | np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Tᵀ A T, for [row, dof, time, dof, time]."""
        for leaves in rows, columns:
            count, size, *others = cells.shape
            local = self.transposed(leaves, cells.reshape(count, size, prod(others)))
            cells = local.reshape(count, self._dofs.size, *others).transpose(0, 3, 4, 1, 2)
        return np.ascontiguousarray(cells)
