"""Quadrilaterals and hexahedra, which can be halved in each direction alone.

A key is 16 bytes: the root, and the cell's centre within it along each axis, in units of 1 / SIDE. A centre's lowest
bit that is set is half the cell's width. So a cell has one key in whatever order it was cut. Keys do not sort along the
curve, which is the Morton order of the cells' lowest corners.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .coarse_mesh import CoarseMesh
from .forest import SLIVER, Axis, Forest, as_columns
from .names import scramble
from .overlaps import SIDE, Extents, overlaps
from .reference import lies_on

KEY = np.dtype("S16")
DEEPEST = 30
"""The most halvings whose centres are whole numbers below SIDE."""


def as_numbers(keys: np.ndarray) -> np.ndarray:
    """[cell, root and three centres]"""
    return np.ascontiguousarray(keys).view(np.uint32).reshape(len(keys), 4)


def from_numbers(numbers: np.ndarray) -> np.ndarray:
    """The inverse of `as_numbers`."""
    return np.ascontiguousarray(numbers, dtype=np.uint32).view(KEY)[:, 0]


class Edges(NamedTuple):
    """The edges of some cells, each as a stretch of a line through its whole root. The arrays are [cell, edge].

    Attributes:
        start: The name of the line's one end.
        end: The name of its other end.
        from_start: How far the edge's middle is from the one.
        from_end: How far it is from the other.
    """

    start: np.ndarray
    end: np.ndarray
    from_start: np.ndarray
    from_end: np.ndarray


class BoxForest(Forest):
    """The forest of quadrilaterals or hexahedra. `Forest` describes the methods."""

    deepest = DEEPEST

    def __init__(self, roots: CoarseMesh) -> None:
        super().__init__(roots)
        dim = self.cell.dim
        self.root_keys = self._keys(np.arange(len(roots)), np.full((len(roots), dim), SIDE // 2))
        self._root_names = scramble(roots.vertices)
        self._bits = 2 ** np.arange(dim)[::-1]
        """A child's number has a bit for each axis."""
        self._first_axes = [axes.start for axes in self.cell.factor_axes]

    @staticmethod
    def _keys(root: np.ndarray, centres: np.ndarray) -> np.ndarray:
        numbers = np.zeros((len(root), 4), dtype=np.uint32)
        numbers[:, 0] = root
        numbers[:, 1 : 1 + centres.shape[1]] = centres
        return from_numbers(numbers)

    def _boxes(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[cell, axis]: the centres, and half the widths."""
        centres = as_numbers(keys).T[1 : 1 + self.cell.dim].astype(np.int64, order="C").T
        return centres, centres & -centres

    def _axes(self, axis: Axis) -> slice:
        """The axes of one direction, or all."""
        return slice(None) if axis is None else self.cell.factor_axes[axis]

    def _parts(self, is_cut: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """[cell]: which of `cell.part_weights` lies on the `sides[cell, axis]`, where `is_cut[..., axis]`."""
        parts = np.zeros(len(sides), dtype=np.int64)
        for axes, dim in zip(self.cell.factor_axes, self.cell.factor_dims, strict=True):
            parts = (1 + 2**dim) * parts + is_cut[..., axes.start] * (1 + sides[:, axes] @ self._bits[-dim:])
        return parts

    def _moved(self, keys: np.ndarray, shifts: np.ndarray, axis: Axis = None) -> np.ndarray:
        """The keys with their centres shifted by `shifts[cell, axis]`, in one direction or in all."""
        centres, _ = self._boxes(keys)
        centres[:, self._axes(axis)] += shifts[:, self._axes(axis)]
        return self._keys(self.root_of(keys), centres)

    def _extents(self, keys: np.ndarray) -> Extents:
        centres, halves = self._boxes(keys)
        return Extents(self.root_of(keys), (centres - halves).T, (centres + halves).T)

    def with_corners(self, roots: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The inverse of `root_of` and `corners`."""
        return self._keys(roots, np.rint(SIDE * corners.mean(1)))

    def root_of(self, keys: np.ndarray) -> np.ndarray:
        return as_numbers(keys)[:, 0].astype(np.int64)

    def axis_levels(self, keys: np.ndarray) -> np.ndarray:
        return DEEPEST + 1 - np.frexp(self._boxes(keys)[1][:, self._first_axes])[1].astype(np.int64)

    def _sides(self, keys: np.ndarray) -> np.ndarray:
        """[cell, axis]: 1 for an upper half."""
        centres, halves = self._boxes(keys)
        return np.sign(centres & 2 * halves)

    def child_number(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        bits = self._bits[self._axes(axis)]
        return self._sides(keys)[:, self._axes(axis)] @ (bits // bits[-1])

    def parents(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        return self._moved(keys, (1 - 2 * self._sides(keys)) * self._boxes(keys)[1], axis)

    def child(self, keys: np.ndarray, number: np.ndarray, axis: Axis = None) -> np.ndarray:
        sides = np.sign(number[:, None] * self._bits[self._axes(axis)][-1] & self._bits)
        return self._moved(keys, (2 * sides - 1) * (self._boxes(keys)[1] // 2), axis)

    def cut(self, keys: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chosen = np.broadcast_to(as_columns(marked), (len(keys), self.directions))[:, self.cell.axis_directions]
        rows = np.flatnonzero(chosen.any(1))
        parent, number = np.nonzero(np.arange(self.family_size) & ~(chosen[rows] @ self._bits)[:, None] == 0)
        rows = rows[parent]
        sides = np.sign(number[:, None] & self._bits)
        shifts = chosen[rows] * (2 * sides - 1) * (self._boxes(keys[rows])[1] // 2)
        return rows, self._parts(chosen[rows], sides), self._moved(keys[rows], shifts)

    def order(self, leaves: np.ndarray) -> np.ndarray:
        root, low, _ = self._extents(leaves)
        spread = _spread_bits(self.cell.dim)
        return np.lexsort((self._bits @ spread[low & 0xFFFF], self._bits @ spread[low >> 16], root))

    def vertex_names(self, keys: np.ndarray) -> np.ndarray:
        return self._names(self._extents(keys))

    def _names(self, boxes: Extents) -> np.ndarray:
        """Multilinear interpolation of the root's names, with a random factor in place of each linear weight.

        That depends only on the vertices of the root's edge or face on which a point lies, in whatever orientation.
        """
        names = self._root_names[boxes.root].T
        count = len(boxes.root)
        for ends in np.stack([boxes.low, boxes.high], 1):
            start, end = names.reshape(2, self.family_size // 2, 1, count)
            names = start * weight_factors(ends) + end * weight_factors(SIDE - ends)
        return np.ascontiguousarray(scramble(names).reshape(self.family_size, count).T)

    def corners(self, keys: np.ndarray) -> np.ndarray:
        centres, halves = (np.ascontiguousarray(part)[:, None] / SIDE for part in self._boxes(keys))
        return centres + halves * (2 * self.cell.vertices - 1)

    def root_facets(self, keys: np.ndarray) -> np.ndarray:
        root, low, high = self._extents(keys)
        count = len(self.cell.facets)
        outer = np.stack([low == 0, high == SIDE], 1).reshape(count, len(keys)).T
        return np.where(outer, root[:, None] * count + np.arange(count), -1)

    def common_refinement(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        in_first, in_second = self.overlapping(first, second)
        order = np.lexsort((in_second, in_first))
        in_first = in_first[order]
        in_second = in_second[order]
        centres, halves = self._boxes(first[in_first])
        other_centres, other_halves = self._boxes(second[in_second])
        return (
            self._keys(self.root_of(first)[in_first], np.where(halves < other_halves, centres, other_centres)),
            in_first,
            in_second,
        )

    def overlapping(self, leaves: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return overlaps(self._extents(leaves), self._extents(keys))

    def holding(self, leaves: np.ndarray, keys: np.ndarray) -> np.ndarray:
        root, low, _ = self._extents(keys)
        return self._at_points(leaves, root, low)

    def _at_points(self, leaves: np.ndarray, roots: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The index of the leaf that holds each `points[axis, point]`, in units of 1 / SIDE."""
        if np.array_equal(leaves, self.root_keys):
            return roots
        found = np.empty(len(roots), dtype=np.int64)
        leaf, point = overlaps(self._extents(leaves), Extents(roots, points, points + 1))
        found[point] = leaf
        return found

    def descend(self, leaves: np.ndarray, roots: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Rounding lets the lower cell win on a shared facet.
        points = np.floor(SIDE * reference.T - 1e-3).clip(0, SIDE - 1).astype(np.int64, order="C")
        found = self._at_points(leaves, roots, points)
        centres, halves = self._boxes(leaves[found])
        return found, (SIDE * reference - (centres - halves)) / (2 * halves)

    def way_down(self, holders: np.ndarray, keys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        centres, last = self._boxes(keys)
        _, halves = self._boxes(holders)
        rows = np.arange(len(keys))
        while len(going := np.flatnonzero((halves > last).any(1))):
            rows = rows[going]
            centres = centres[going]
            last = last[going]
            halves = halves[going]
            yield rows, self._parts(halves > last, np.sign(centres & halves))
            halves = halves // 2

    def larger_cells(self, leaves: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        _, halves = self._boxes(leaves)
        sides = self._sides(leaves)
        fine = halves < halves.max()
        for tangents in (
            some for count in range(1, self.cell.dim) for some in combinations(range(self.directions), count)
        ):
            merged = np.isin(self.cell.axis_directions, tangents)
            if len(rows := np.flatnonzero(fine[:, merged].all(1))):
                parents = self._moved(leaves[rows], merged * (1 - 2 * sides[rows]) * halves[rows])
                yield rows, self._parts(merged, sides[rows]), parents

    def too_coarse(self, leaves: np.ndarray) -> np.ndarray:
        """An edge may have no other cell's vertex inside it but at its middle, and no other edge may cross it there.

        Faces that overlap are then nested, and differ by at most one level in each direction. On a sliver's long sides
        nothing may hang: the finer function would have to become the coarser one within its width.
        """
        cell = self.cell
        along = cell.spans(cell.edges)
        start, end, from_start, from_end = self._edges(leaves)
        # The lines are laid end to end.
        line = np.unique(start + end, return_inverse=True)[1].reshape(start.shape)
        middle = 2 * SIDE * line + np.where(start < end, from_start, from_end)
        middles, first, edge = np.unique(middle, return_index=True, return_inverse=True)
        reach = middles & -middles
        vertices = np.sort(np.concatenate([middles - reach, middles + reach]))
        before_middles = np.searchsorted(vertices, middles)
        after_middles = np.searchsorted(vertices, middles, side="right")
        below = before_middles - np.searchsorted(vertices, middles - reach, side="right")
        above = np.searchsorted(vertices, middles + reach) - after_middles
        cuts = below + above > 0
        if cell.dim == 3 and not self.is_isotropic(leaves):
            names = self._middle_names(leaves).ravel()[first]
            _, point, edges = np.unique(names, return_inverse=True, return_counts=True)
            cuts |= edges[point] > 1
        cuts = cuts[edge].reshape(middle.shape) @ along
        if self.has_slivers(leaves):
            return self._through_slivers(leaves, cuts, edge.reshape(middle.shape), after_middles > before_middles)
        return cuts

    def _through_slivers(self, leaves: np.ndarray, cuts: np.ndarray, edge: np.ndarray, hangs: np.ndarray) -> np.ndarray:
        """The cuts, and those that run on through whole stacks of slivers.

        `edge[leaf, its edge]` numbers the distinct edges, and `hangs` tells of each whether its middle is a vertex.
        """
        cell = self.cell
        along = cell.spans(cell.edges)
        levels = self.axis_levels(leaves)
        long_sides = []
        for in_facet, thin in zip(lies_on(cell.edges, cell.facets).T, cell.facet_directions, strict=True):
            for axis in np.flatnonzero(along[in_facet].any(0)):
                rows = np.flatnonzero(levels[:, thin] - levels[:, axis] >= SLIVER)
                long_sides.append((axis, rows, edge[rows][:, in_facet & along[:, axis]]))
        is_growing = True
        while is_growing:
            is_growing = False
            for axis, rows, on_side in long_sides:
                new = rows[hangs[on_side].all(1) & ~cuts[rows, axis]]
                cuts[new, axis] = hangs[edge[new][:, along[:, axis]]] = True
                is_growing |= len(new) > 0
        return cuts

    def _edges(self, keys: np.ndarray) -> Edges:
        boxes = self._extents(keys)
        start, end = self._edge_ends(boxes, np.zeros_like(boxes.low), np.full_like(boxes.low, SIDE))
        from_start = self._boxes(keys)[0][:, self.cell.spans(self.cell.edges).argmax(1)]
        return Edges(start, end, from_start, SIDE - from_start)

    def _middle_names(self, keys: np.ndarray) -> np.ndarray:
        """[cell, edge]: the name of its middle."""
        centres, _ = self._boxes(keys)
        return self._edge_ends(self._extents(keys), centres.T, centres.T)[0]

    def _edge_ends(self, boxes: Extents, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[start or end, cell, edge]: the names of the points at these places along the edges."""
        cell = self.cell
        vertices = np.nonzero(cell.edges)[1].reshape(-1, 2)
        names = np.empty((len(boxes.root), *vertices.shape), dtype=np.uint64)
        for axis, edges in enumerate(cell.spans(cell.edges).T):
            along_it = np.arange(cell.dim)[:, None] == axis
            moved = Extents(boxes.root, np.where(along_it, starts, boxes.low), np.where(along_it, ends, boxes.high))
            names[:, edges] = self._names(moved)[:, vertices[edges]]
        return np.moveaxis(names, 2, 0)


def weight_factors(distances: np.ndarray) -> np.ndarray:
    """The weight of a root's vertex at these distances from it: 1 there, 0 at the other end, and random between."""
    random = scramble(distances) | np.uint64(1)
    return np.where(distances == 0, np.uint64(1), random * (distances < SIDE))


@cache
def _spread_bits(dim: int) -> np.ndarray:
    """The numbers of 16 bits, with dim − 1 zeros after each bit."""
    return (np.arange(2**16)[:, None] >> np.arange(16) & 1) @ (1 << dim * np.arange(16))
