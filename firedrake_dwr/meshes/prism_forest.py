"""Prisms, whose triangle is quartered and whose height is halved, each alone.

A triangle's four children take the places of a square's, so the keys and all their arithmetic are those of hexahedra.
Only the geometry differs: the child in the upper right is the middle one, turned by half a circle.
"""

from __future__ import annotations

import numpy as np

from .box_forest import DEEPEST, BoxForest, Edges, weight_factors
from .names import positions, scramble
from .overlaps import SIDE


class PrismForest(BoxForest):
    """`Forest` describes the methods. Points are held as the cell's `barycentric` coordinates, in units of 1 / SIDE."""

    def _corners(self, keys: np.ndarray) -> np.ndarray:
        """[cell, vertex, axis], in units of 1 / SIDE."""
        _, low, high = self._extents(keys)
        # A bit of `turned` tells whether an odd number of the higher bits stand for middle children.
        turned = (low[0] & low[1]) >> 1
        for shift in 1, 2, 4, 8, 16:
            turned ^= turned >> shift
        origins = np.stack([*((low[:2] & ~turned) - (low[:2] & turned)), low[2]], 1)
        sizes = (high - low).T
        sizes[:, :2] *= 1 - 2 * (turned[:, None] & 1)
        return origins[:, None] + sizes[:, None] * self.cell.vertices.astype(np.int64)

    def _vertices(self, keys: np.ndarray) -> np.ndarray:
        """[cell, vertex, coordinate]"""
        x, y, z = np.moveaxis(self._corners(keys), 2, 0)
        return np.stack([SIDE - x - y, x, y, SIDE - z, z], 2)

    def _point_names(self, keys: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[cell, point], for `points[cell, point, coordinate]` in the cells' roots. It is as for boxes."""
        factors = weight_factors(SIDE - points)
        names = self._root_names[self.root_of(keys)].reshape(-1, 3, 2)
        return scramble((factors[..., :3] @ names * factors[..., 3:]).sum(2))

    def corners(self, keys: np.ndarray) -> np.ndarray:
        return self._corners(keys) / SIDE

    def vertex_names(self, keys: np.ndarray) -> np.ndarray:
        return self._point_names(keys, self._vertices(keys))

    def root_facets(self, keys: np.ndarray) -> np.ndarray:
        # A triangle's facet lies opposite to the vertex of its number, and an interval's at it.
        off_facets = self._vertices(keys)[..., [0, 1, 2, 4, 3]] != 0
        is_outer = ~(off_facets & self.cell.facets.T).any(1)
        count = len(self.cell.facets)
        return np.where(is_outer, self.root_of(keys)[:, None] * count + np.arange(count), -1)

    def descend(self, leaves: np.ndarray, roots: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The points are drawn inside, where rounding lets the same cell win on a shared facet.
        inside = self.cell.drawn_inside(reference.clip(0, 1))
        within = (inside + 1e-12 * (self.cell.centre - inside)).T
        in_square = np.zeros((2, len(roots)), dtype=np.int64)
        horizontal = within[:2]
        for level in range(self.axis_levels(leaves)[:, 0].max()):
            sides = horizontal > 0.5
            is_middle = ~sides.any(0) & (horizontal.sum(0) > 0.5)
            horizontal = np.where(is_middle, 1 - 2 * horizontal, 2 * horizontal - sides)
            in_square += (sides | is_middle) * 2 ** (DEEPEST - level)
        found = self._at_points(leaves, roots, np.vstack([in_square, (SIDE * within[2]).astype(np.int64)]))
        corners = self.corners(leaves[found])
        return found, (reference - corners[:, 0]) / self.cell.axes(corners).diagonal(0, 1, 2)

    def too_coarse(self, leaves: np.ndarray) -> np.ndarray:
        """As for boxes. Also, no vertex may lie inside an edge of the middle child of a triangular face."""
        cuts = super().too_coarse(leaves)
        on_faces = self._vertices(leaves).reshape(len(leaves), 3, 2, -1)
        between = (on_faces + on_faces.sum(1, keepdims=True)).reshape(len(leaves), 6, -1) // 4
        is_vertex = positions(self.vertex_names(leaves).ravel(), self._point_names(leaves, between)) >= 0
        cuts[:, 0] |= is_vertex.any(1) & (self.axis_levels(leaves)[:, 0] < DEEPEST - 1)
        return cuts

    def _ends(self, keys: np.ndarray) -> np.ndarray:
        """[start or end, cell, edge, coordinate]"""
        return np.moveaxis(self._vertices(keys)[:, np.nonzero(self.cell.edges)[1].reshape(-1, 2)], 2, 0)

    def _edges(self, keys: np.ndarray) -> Edges:
        first, second = self._ends(keys)
        # One coordinate grows along an edge, and one falls. The line ends where those vanish.
        direction = np.sign(second - first)
        middles = (first + second) // 2
        from_start = (middles * (direction > 0)).sum(2)
        from_end = (middles * (direction < 0)).sum(2)
        start = self._point_names(keys, middles - from_start[..., None] * direction)
        end = self._point_names(keys, middles + from_end[..., None] * direction)
        return Edges(start, end, from_start, from_end)

    def _middle_names(self, keys: np.ndarray) -> np.ndarray:
        return self._point_names(keys, self._ends(keys).sum(0) // 2)
