"""Single points as a rule: a small box around each, whose centre is its one quadrature point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import sparse

from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..spaces.element import Element
from ..spaces.supermesh import Supermesh
from .composite_rule import CompositeRule

LARGEST_TABLE = 2**24
"""The most entries of `_around_nodes`."""


@dataclass(frozen=True, eq=False)
class SiteBoxes(CompositeRule):
    """Box i is around the point number `site[i]`, and has the `corners[i]` in its cell's reference coordinates."""

    site: np.ndarray
    corners: np.ndarray
    weights: np.ndarray | None = None
    """[point]: what multiplies its boxes."""
    _matrices: dict[Basis, np.ndarray] = field(default_factory=dict)

    def over_intervals(self, edges: np.ndarray) -> SiteBoxes:
        """With a box for each point and each interval between the edges."""
        rows = np.arange(len(self)).repeat(len(edges) - 1)
        return replace(self.taken(rows), start=np.tile(edges[:-1], len(self)), end=np.tile(edges[1:], len(self)))

    def taken(self, rows: np.ndarray | slice) -> SiteBoxes:
        part = vars(super().taken(rows))
        return SiteBoxes(**part, site=self.site[rows], corners=self.corners[rows], weights=self.weights)

    def _is_tabulated(self, basis: Basis) -> bool:
        """Whether `_around_nodes` repays itself. An interpolation is a polynomial of the box's centre."""
        return len(self) > len(basis) and len(basis) ** 3 < LARGEST_TABLE

    def _interpolation(self, basis: Basis) -> np.ndarray:
        """[box, its node, its cell's node]"""
        if basis not in self._matrices:
            centres = self.corners.mean(1)
            if self._is_tabulated(basis):
                self._matrices[basis] = np.tensordot(basis.values(centres), _around_nodes(basis), 1)
            else:
                self._matrices[basis] = basis.values(_box_nodes(basis, centres))
        return self._matrices[basis]

    def _applied(self, element: Element, values: np.ndarray, transpose: bool) -> np.ndarray:
        """The interpolation of each field, or its transpose, on [box, dof, …]."""
        parts = []
        for block, dofs in zip(element.blocks, element.slices, strict=True):
            matrices = self._interpolation(block.basis)
            own = values[:, dofs].reshape(len(self), len(block.basis), -1)
            parts.append(((matrices.swapaxes(1, 2) if transpose else matrices) @ own).reshape(values[:, dofs].shape))
        return np.concatenate(parts, 1)

    def _down(self, element: Element, values: np.ndarray) -> np.ndarray:
        if not all(self._is_tabulated(block.basis) for block in element.blocks):
            return self._applied(element, values[self.owner], transpose=False)
        # Each cell goes onto the boxes around its nodes, and any box is a sum of those.
        holders = np.searchsorted(self.owners, self.owner)
        parts = []
        for block, dofs in zip(element.blocks, element.slices, strict=True):
            count = len(block.basis)
            around = _around_nodes(block.basis) @ values[self.owners, dofs].reshape(len(self.owners), 1, count, -1)
            columns = (count * holders[:, None] + np.arange(count)).ravel()
            weights = block.basis.values(self.corners.mean(1)).ravel(), columns, count * np.arange(len(self) + 1)
            on_boxes = sparse.csr_array(weights) @ around.reshape(len(self.owners) * count, -1)
            parts.append(on_boxes.reshape(len(self), -1, *values.shape[2:]))
        return np.concatenate(parts, 1)

    def _up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        for side, element in enumerate(elements):
            values = self._applied(element, values.swapaxes(1, 1 + 2 * side), transpose=True).swapaxes(1, 1 + 2 * side)
        holders = np.searchsorted(self.owners, self.owner)
        summing = sparse.csc_array((np.ones(len(self)), holders, np.arange(len(self) + 1)))
        return (summing @ values.reshape(len(self), -1)).reshape(len(self.owners), *values.shape[1:])


def _box_nodes(basis: Basis, centres: np.ndarray) -> np.ndarray:
    """[box, node, axis]"""
    return centres[:, None] + Sites.box_size * (basis.nodes - basis.cell.centre)


@cache
def _around_nodes(basis: Basis) -> np.ndarray:
    """[node, node, node]: the interpolation onto the box around each node."""
    return basis.values(_box_nodes(basis, basis.nodes))


class Sites:
    """Points, the same on all ranks: the root of each, and its reference coordinates there.

    As a rule they have `weights`; and if they move, `spans[start or end, point]` in the slab's own time.
    """

    box_size = 1 / 32
    """The size of a site's box, over its cell's. Far outside a cell, polynomials of a high degree lose digits."""

    def __init__(
        self,
        roots: np.ndarray,
        reference: np.ndarray,
        weights: np.ndarray | None = None,
        spans: np.ndarray | None = None,
    ) -> None:
        self.weights = weights
        self.spans = np.outer([0.0, 1.0], np.ones(len(roots))) if spans is None else spans
        self.roots = roots
        self.reference = reference
        self._last: SiteBoxes | None = None

    @classmethod
    def at(cls, points: np.ndarray, mesh: CoarseMesh) -> Sites:
        """From coordinates [point, axis] inside the mesh."""
        return cls(*mesh.locate(points))

    def __len__(self) -> int:
        return len(self.roots)

    def boxes(self, mesh: LeafMesh, supermesh: Supermesh | None = None) -> SiteBoxes:
        """The sites in the local cells, or in a supermesh's pieces of them. One on a facet counts for one side."""
        cells = mesh.local if supermesh is None else supermesh.pieces
        if self._last is None or self._last.cells is not cells:
            leaves, reference = mesh.descend(self.roots, self.reference)
            site = np.flatnonzero((leaves >= mesh.owned.start) & (leaves < mesh.owned.stop))
            owner = leaves[site] - mesh.owned.start
            reference = reference[site]
            if supermesh is not None and not supermesh.trivial and len(site):
                owner, reference = _in_pieces(supermesh, owner, self.reference[site])
            cell = mesh.forest.cell
            corners = reference[:, None] + self.box_size * (cell.vertices - cell.centre)
            pieces = Cells(mesh.forest, cells.keys[owner], cells.taken(owner).in_root(corners))
            starts, ends = self.spans[:, site]
            self._last = SiteBoxes(cells, owner, pieces, starts, ends, site, corners, self.weights)
        return self._last


def _in_pieces(supermesh: Supermesh, owner: np.ndarray, in_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points in some local cells: the piece that holds each, and its reference coordinates there."""
    cell = supermesh.mesh.forest.cell
    first, last = np.searchsorted(supermesh.owner, [owner, owner + 1])
    point = np.arange(len(owner)).repeat(last - first)
    piece = np.arange(len(point)) + (last - np.cumsum(last - first))[point]
    corners = supermesh.pieces.corners[piece]
    inside = np.linalg.solve(cell.axes(corners), (in_root[point] - corners[:, 0])[..., None])[..., 0]
    order = np.lexsort((cell.distance(inside).round(9), point))
    best = order[np.diff(point[order], prepend=-1) > 0]
    return piece[best], inside[best]
