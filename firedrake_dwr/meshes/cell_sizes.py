"""Sizes of a slab's *spatial* cells, which kernels receive as constants on each cell."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from FIAT.quadrature_schemes import create_quadrature
from FIAT.reference_element import ufc_cell

from .leaf_mesh import Cells


class InverseAxes(ufl.JacobianInverse):
    """K, with which a cell's length along v is |v| / |K v|, however its vertices are numbered."""


def _inverse_axes(cells: Cells) -> np.ndarray:
    basis, cell = cells.forest.roots.basis, cells.forest.cell
    jacobians = cells.node_offsets.swapaxes(1, 2) @ basis.gradients(cell.centre[None])[0]
    # The axes of the simplex whose edges all have length one.
    regular = np.linalg.cholesky((np.eye(cell.dim) + 1) / 2).T if cell.simplex else np.eye(cell.dim)
    return regular @ np.linalg.inv(jacobians)


def _edge_lengths(cells: Cells) -> np.ndarray:
    first, second = np.nonzero(cells.forest.cell.edges)[1].reshape(-1, 2).T
    return np.linalg.norm(cells.vertex_offsets[:, first] - cells.vertex_offsets[:, second], axis=2)


def _volumes(cells: Cells) -> np.ndarray:
    basis = cells.forest.roots.basis
    rule = create_quadrature(ufc_cell(basis.cell.name), basis.cell.dim * basis.degree)
    jacobians = np.einsum("cki,qkj->cqij", cells.node_offsets, basis.gradients(np.array(rule.get_points())))
    return abs(np.linalg.det(jacobians)) @ rule.get_weights()


def _circumradii(cells: Cells) -> np.ndarray:
    edges = cells.vertex_offsets[:, 1:] - cells.vertex_offsets[:, :1]
    return np.linalg.norm(np.linalg.solve(edges, (edges**2).sum(2, keepdims=True) / 2), axis=(1, 2))


CELL_SIZES: dict[type, Callable[[Cells], np.ndarray]] = {
    ufl.CellDiameter: lambda cells: cells.diameters,
    ufl.MinCellEdgeLength: lambda cells: _edge_lengths(cells).min(1),
    ufl.MaxCellEdgeLength: lambda cells: _edge_lengths(cells).max(1),
    ufl.CellVolume: _volumes,
    ufl.Circumradius: _circumradii,
}
CELL_MEASURES = CELL_SIZES | {InverseAxes: _inverse_axes}


def cell_sizes(kind: type, cells: Cells, factor: float) -> np.ndarray:
    """As if the cells' lengths were multiplied by a factor."""
    power = {ufl.CellVolume: cells.forest.cell.dim, InverseAxes: -1}.get(kind, 1)
    return factor**power * CELL_MEASURES[kind](cells)
