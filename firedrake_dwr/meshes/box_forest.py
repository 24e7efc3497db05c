"""Quadrilaterals and hexahedra, which can be halved in each direction alone.

A key is 16 bytes: the root, and the cell's centre within it along each axis, in units of 1 / SIDE. A centre's lowest
bit that is set is half the cell's width. So a cell has one key in whatever order it was cut. Keys do not sort along the
curve, which is the Morton order of the cells' lowest corners.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations

import numpy as np

from .coarse_mesh import CoarseMesh
from .forest import SLIVER, Axis, Forest, along, as_columns
from .names import scramble
from .overlaps import SIDE, Extents, overlaps

KEY = np.dtype("S16")
DEEPEST = 30
"""The most halvings whose centres are whole numbers below SIDE."""


def as_numbers(keys: np.ndarray) -> np.ndarray:
    """[cell, root and three centres]"""
    return np.ascontiguousarray(keys).view(np.uint32).reshape(len(keys), 4)


def from_numbers(numbers: np.ndarray) -> np.ndarray:
    """The inverse of `as_numbers`."""
    return np.ascontiguousarray(numbers, dtype=np.uint32).view(KEY)[:, 0]


class BoxForest(Forest):
    """The forest of quadrilaterals or hexahedra. `Forest` describes the methods."""

    deepest = DEEPEST

    def __init__(self, roots: CoarseMesh) -> None:
        super().__init__(roots)
        self.directions = dim = self.cell.dim
        self.root_keys = self._keys(np.arange(len(roots)), np.full((len(roots), dim), SIDE // 2))
        self._root_names = scramble(roots.vertices)
        self._bits = 2 ** np.arange(dim)[::-1]
        self._digits = 3 ** np.arange(dim)[::-1]
        """A child's number has a bit for each axis, and a part's a digit: whole, lower half or upper half."""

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

    def _moved(self, keys: np.ndarray, shifts: np.ndarray, axis: Axis = None) -> np.ndarray:
        """The keys with their centres shifted."""
        centres, _ = self._boxes(keys)
        along(centres, axis)[:] += shifts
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
        return DEEPEST + 1 - np.frexp(self._boxes(keys)[1])[1].astype(np.int64)

    def _sides(self, keys: np.ndarray) -> np.ndarray:
        """[cell, axis]: 1 for an upper half."""
        centres, halves = self._boxes(keys)
        return np.sign(centres & 2 * halves)

    def child_number(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        if axis is None:
            return self._sides(keys) @ self._bits
        return self._sides(keys)[:, axis]

    def parents(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        return self._moved(keys, along((1 - 2 * self._sides(keys)) * self._boxes(keys)[1], axis), axis)

    def child(self, keys: np.ndarray, number: np.ndarray, axis: Axis = None) -> np.ndarray:
        if axis is None:
            sides = np.sign(number[:, None] & self._bits)
        else:
            sides = number[:, None]
        return self._moved(keys, (2 * sides - 1) * (along(self._boxes(keys)[1], axis) // 2), axis)

    def cut(self, keys: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chosen = np.broadcast_to(as_columns(marked), (len(keys), self.cell.dim))
        rows = np.flatnonzero(chosen.any(1))
        parent, number = np.nonzero(np.arange(self.family_size) & ~(chosen[rows] @ self._bits)[:, None] == 0)
        rows = rows[parent]
        sides = np.sign(number[:, None] & self._bits)
        shifts = chosen[rows] * (2 * sides - 1) * (self._boxes(keys[rows])[1] // 2)
        return rows, (chosen[rows] + sides) @ self._digits, self._moved(keys[rows], shifts)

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
            names = start * _factors(ends) + end * _factors(SIDE - ends)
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
            yield rows, ((halves > last) * (1 + np.sign(centres & halves))) @ self._digits
            halves = halves // 2

    def larger_cells(self, leaves: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        _, halves = self._boxes(leaves)
        sides = self._sides(leaves)
        axes = np.arange(self.cell.dim)
        fine = halves < halves.max()
        for tangents in (list(some) for count in axes[1:] for some in combinations(axes, count)):
            if len(rows := np.flatnonzero(fine[:, tangents].all(1))):
                merged = np.isin(axes, tangents)
                parents = self._moved(leaves[rows], merged * (1 - 2 * sides[rows]) * halves[rows])
                yield rows, (merged * (1 + sides[rows])) @ self._digits, parents

    def too_coarse(self, leaves: np.ndarray) -> np.ndarray:
        """An edge may have no other cell's vertex inside it but at its middle, and no other edge may cross it there.

        Faces that overlap are then nested, and differ by at most one level in each direction. On a sliver's long sides
        nothing may hang: the finer function would have to become the coarser one within its width.
        """
        boxes = self._extents(leaves)
        centres, halves = self._boxes(leaves)
        start, end = self._edge_ends(boxes, np.zeros_like(boxes.low), np.full_like(boxes.low, SIDE))
        # Each edge is an interval on a line through a whole root, and the lines are laid end to end.
        line = np.unique(start + end, return_inverse=True)[1].reshape(start.shape)
        middle = 2 * SIDE * line + np.where(start < end, centres[..., None], SIDE - centres[..., None])
        middles, first, edge = np.unique(middle, return_index=True, return_inverse=True)
        reach = np.broadcast_to(halves[..., None], middle.shape).ravel()[first]
        vertices = np.sort(np.concatenate([middles - reach, middles + reach]))
        before_middles = np.searchsorted(vertices, middles)
        after_middles = np.searchsorted(vertices, middles, side="right")
        below = before_middles - np.searchsorted(vertices, middles - reach, side="right")
        above = np.searchsorted(vertices, middles + reach) - after_middles
        cuts = below + above > 0
        if self.cell.dim == 3 and not self.is_isotropic(leaves):
            names = self._edge_ends(boxes, centres.T, centres.T)[0].ravel()[first]
            _, point, edges = np.unique(names, return_inverse=True, return_counts=True)
            cuts |= edges[point] > 1
        cuts = cuts[edge].reshape(middle.shape).any(2)
        if self.has_slivers(leaves):
            levels = self.axis_levels(leaves)
            hangs = (after_middles > before_middles)[edge].reshape(*levels.shape, *(2,) * (self.cell.dim - 1))
            for axis, thin in permutations(range(self.cell.dim), 2):
                on_sides = np.moveaxis(hangs[:, axis], 1 + thin - (thin > axis), 1).reshape(len(leaves), 2, -1)
                cuts[:, axis] |= on_sides.min(2).max(1) & (levels[:, thin] - levels[:, axis] >= SLIVER)
        return cuts

    def _edge_ends(self, boxes: Extents, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """[start or end, cell, axis, edge along it]: the names of the points at these places along the edges."""
        dim = self.cell.dim
        names = []
        for axis in range(dim):
            along_it = np.arange(dim)[:, None] == axis
            moved = Extents(boxes.root, np.where(along_it, starts, boxes.low), np.where(along_it, ends, boxes.high))
            by_axes = self._names(moved).reshape(-1, *(2,) * dim)
            names.append(np.moveaxis(by_axes, 1 + axis, 0).reshape(2, -1, self.family_size // 2))
        return np.stack(names, 2)


def _factors(distances: np.ndarray) -> np.ndarray:
    """The weight of a root's vertex at these distances from it: 1 there, 0 at the other end, and random between."""
    random = scramble(distances) | np.uint64(1)
    return np.where(distances == 0, np.uint64(1), random * (distances < SIDE))


@cache
def _spread_bits(dim: int) -> np.ndarray:
    """The numbers of 16 bits, with dim − 1 zeros after each bit."""
    return (np.arange(2**16)[:, None] >> np.arange(16) & 1) @ (1 << dim * np.arange(16))
