"""Single points as a rule: a small box around each, whose centre is its one quadrature point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np
from scipy import sparse
from scipy.special import factorial

from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..spaces.element import Element
from ..spaces.supermesh import Supermesh
from .composite_rule import CompositeRule


@dataclass(frozen=True, eq=False)
class SiteBoxes(CompositeRule):
    """Box i is around the point number `site[i]`, and has the `corners[i]` in its cell's reference coordinates.

    A kernel reads a box only at its centre. So a box gets its cell's Taylor polynomial there, up to some `order`.
    """

    site: np.ndarray
    corners: np.ndarray
    weights: np.ndarray | None = None
    """[point]: what multiplies its boxes."""
    order: int = 1

    def over_intervals(self, edges: np.ndarray) -> SiteBoxes:
        """With a box for each point and each interval between the edges."""
        rows = np.arange(len(self)).repeat(len(edges) - 1)
        return replace(self.taken(rows), start=np.tile(edges[:-1], len(self)), end=np.tile(edges[1:], len(self)))

    def taken(self, rows: np.ndarray | slice) -> SiteBoxes:
        part = vars(super().taken(rows))
        return SiteBoxes(
            **part, site=self.site[rows], corners=self.corners[rows], weights=self.weights, order=self.order
        )

    def _applied(self, element: Element, values: np.ndarray, transpose: bool) -> np.ndarray:
        """The map from a cell to its box, or its transpose, on [box, dof, …]."""
        parts = []
        for block, dofs in zip(element.blocks, element.slices, strict=True):
            derivatives, monomials = _taylor(block.basis, self.order)
            at_centres = np.tensordot(block.basis.values(self.corners.mean(1)), derivatives, 1)
            own = values[:, dofs].reshape(len(self), len(block.basis), -1)
            mapped = at_centres.swapaxes(1, 2) @ (monomials.T @ own) if transpose else monomials @ (at_centres @ own)
            parts.append(mapped.reshape(values[:, dofs].shape))
        return np.concatenate(parts, 1)

    def _down(self, element: Element, values: np.ndarray) -> np.ndarray:
        return self._applied(element, values[self.owner], transpose=False)

    def _up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        for side, element in enumerate(elements):
            values = self._applied(element, values.swapaxes(1, 1 + 2 * side), transpose=True).swapaxes(1, 1 + 2 * side)
        holders = np.searchsorted(self.owners, self.owner)
        summing = sparse.csc_array((np.ones(len(self)), holders, np.arange(len(self) + 1)))
        return (summing @ values.reshape(len(self), -1)).reshape(len(self.owners), *values.shape[1:])


@cache
def _taylor(basis: Basis, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For the multi-indices α up to an order: ∂ᵅφⱼ at the nodes, as [node, α, j]; and ξᵅ/α! on a box, as [node, α]."""
    dim = basis.cell.dim
    slopes = np.moveaxis(basis.gradients(basis.nodes), 2, 0)
    powers = np.array([alpha for alpha in np.ndindex((order + 1,) * dim) if sum(alpha) <= order])
    derivatives = [reduce(np.matmul, map(np.linalg.matrix_power, slopes, alpha)) for alpha in powers]
    offsets = Sites.box_size * (basis.nodes - basis.cell.centre)
    return np.stack(derivatives, 1), (offsets[:, None] ** powers / factorial(powers)).prod(2)


class Sites:
    """Points, the same on all ranks: the root of each, and its reference coordinates there.

    As a rule they have `weights`; and if they move, `spans[start or end, point]` in the slab's own time.
    """

    box_size = 1 / 32
    """The size of a site's box, over its cell's."""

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
