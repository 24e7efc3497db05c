"""Sizes of a slab's *spatial* cells, which kernels receive as constants on each cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from scipy.linalg import block_diag

from .leaf_mesh import Cells


class CellSizes(NamedTuple):
    """How large a form sees its cells.

    Attributes:
        factor: Multiplies h in integrals over cells.
        facet_factor: Multiplies h in integrals over facets, where cells then also seem not to be stretched. With None
            those see the true sizes.
        halved_axis: A direction in which cells seem half as wide.
    """

    factor: float = 1.0
    facet_factor: float | None = None
    halved_axis: int | None = None


class InverseAxes(ufl.JacobianInverse):
    """K, with which a cell's length along v is |v| / |K v|, however its vertices are numbered."""


def _inverse_axes(cells: Cells) -> np.ndarray:
    basis = cells.forest.roots.basis
    cell = cells.forest.cell
    jacobians = cells.node_offsets.swapaxes(1, 2) @ basis.gradients(cell.centre[None])[0]
    # The axes of the cell whose edges all have length one.
    regular = block_diag(*(np.linalg.cholesky((np.eye(factor.dim) + 1) / 2).T for factor in cell.factors))
    return regular @ np.linalg.inv(jacobians)


def _edge_lengths(cells: Cells) -> np.ndarray:
    first, second = np.nonzero(cells.forest.cell.edges)[1].reshape(-1, 2).T
    return np.linalg.norm(cells.vertex_offsets[:, first] - cells.vertex_offsets[:, second], axis=2)


def _volumes(cells: Cells) -> np.ndarray:
    basis = cells.forest.roots.basis
    points, weights = basis.cell.quadrature(basis.cell.dim * basis.degree)
    return abs(np.linalg.det(np.einsum("cki,qkj->cqij", cells.node_offsets, basis.gradients(points)))) @ weights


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
MEASURES = frozenset([*CELL_MEASURES, ufl.FacetArea])


def cell_sizes(kind: type, cells: Cells, factor: float) -> np.ndarray:
    """[cell]: a UFL size, as if the cells' lengths were multiplied by a factor."""
    power = {ufl.CellVolume: cells.forest.cell.dim, InverseAxes: -1}.get(kind, 1)
    if kind not in cells.sizes:
        cells.sizes[kind] = CELL_MEASURES[kind](cells)
    return factor**power * cells.sizes[kind]


def levels_across(cells: Cells, facets: np.ndarray, halved_axis: int | None) -> np.ndarray:
    """How often each cell has been halved across one of its facets."""
    across = cells.forest.cell.facet_directions[facets]
    return cells.forest.axis_levels(cells.keys)[np.arange(len(cells)), across] + (across == halved_axis)


def facet_sizes(kind: type, cells: Cells, facets: np.ndarray, levels: np.ndarray, factor: float | None) -> np.ndarray:
    """[cell]: a UFL size at one facet of each.

    With a factor it is the size that a penalty needs: that of a cell which is not stretched and has the given level,
    with its lengths multiplied.
    """
    cell = cells.forest.cell
    roots = cells.forest.roots
    if factor is not None and not cell.simplex:
        cells = cells.evened(levels)
    if kind is not ufl.FacetArea:
        return cell_sizes(kind, cells, factor or 1.0)
    if cell.dim == 1:
        return np.ones(len(cells))
    points, weights = cell.facet_quadrature(0 if roots.affine else 2 * cell.dim * roots.basis.degree)
    areas = (np.linalg.norm(cells.areas(facets, points[facets]), axis=2) * weights[facets]).sum(1)
    return (factor or 1.0) ** (cell.dim - 1) * areas
