"""Cells that split into 2^d children, as simplices must.

A key is an integer that packs, from the high bits down, the root, the path of children (padded with zeros) and the
level. So keys sort along the curve, and a cell sorts just before its descendants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .coarse_mesh import CoarseMesh
from .forest import Axis, Forest, as_columns
from .names import child_vertex_names, positions, scramble


class TreeForest(Forest):
    """The forest of intervals or simplices. `Forest` describes the methods."""

    level_bits = 5
    """Enough for the levels that the other 58 bits can hold in 2D and 3D."""

    def __init__(self, roots: CoarseMesh) -> None:
        super().__init__(roots)
        self.deepest = min(2**self.level_bits - 1, (63 - self.level_bits - len(roots).bit_length()) // self.cell.dim)
        self._root_shift = self._shift(0)
        self.root_keys = np.arange(len(roots), dtype=np.int64) << self._root_shift
        self._root_names = scramble(roots.vertices)

    def _shift(self, level: np.ndarray | int) -> np.ndarray | int:
        """The place in a key of the child's number at a level."""
        return self.level_bits + self.cell.dim * (self.deepest - level)

    def _child_at(self, keys: np.ndarray, level: np.ndarray) -> np.ndarray:
        return (keys >> self._shift(level)) & (self.family_size - 1)

    def root_of(self, keys: np.ndarray) -> np.ndarray:
        return keys >> self._root_shift

    def levels(self, keys: np.ndarray) -> np.ndarray:
        return keys & (2**self.level_bits - 1)

    def axis_levels(self, keys: np.ndarray) -> np.ndarray:
        return self.levels(keys)[:, None]

    def child_number(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        return self._child_at(keys, self.levels(keys))

    def parents(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        return keys - (self.child_number(keys) << self._shift(self.levels(keys))) - 1

    def child(self, keys: np.ndarray, number: np.ndarray, axis: Axis = None) -> np.ndarray:
        return keys + (number << self._shift(self.levels(keys) + 1)) + 1

    def cut(self, keys: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, numbers = np.nonzero(as_columns(marked).repeat(self.family_size, 1))
        return rows, numbers, self.child(keys[rows], numbers)

    def order(self, leaves: np.ndarray) -> np.ndarray:
        return np.argsort(leaves)

    def _inherit(
        self, keys: np.ndarray, of_roots: Callable[[np.ndarray], np.ndarray], of_children: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Hand a property down the trees: `of_children(parents' property, child numbers)` at each generation."""
        values = of_roots(self.root_of(keys))
        deep = self.levels(keys) > 0
        if deep.any():
            parents, parent_of = np.unique(self.parents(keys[deep]), return_inverse=True)
            inherited = self._inherit(parents, of_roots, of_children)[parent_of]
            values[deep] = of_children(inherited, self.child_number(keys[deep]))
        return values

    def vertex_names(self, keys: np.ndarray) -> np.ndarray:
        return self._inherit(
            keys, lambda root: self._root_names[root], lambda names, child: child_vertex_names(self.cell, names, child)
        )

    def corners(self, keys: np.ndarray) -> np.ndarray:
        return self._inherit(
            keys,
            lambda root: np.tile(self.cell.vertices, (len(root), 1, 1)),
            lambda corners, child: self.cell.child_weights[child] @ corners,
        )

    def root_facets(self, keys: np.ndarray) -> np.ndarray:
        count = len(self.cell.facets)

        def of_children(facets: np.ndarray, child: np.ndarray) -> np.ndarray:
            parent_facet = self.cell.parent_facet[child]
            return np.where(parent_facet < 0, -1, np.take_along_axis(facets, parent_facet, 1))

        return self._inherit(keys, lambda root: root[:, None] * count + np.arange(count), of_children)

    def common_refinement(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        keys = np.union1d(first, second)
        shift = self._shift(self.levels(keys[:-1]))
        keys = keys[np.append(keys[:-1] >> shift != keys[1:] >> shift, True)]
        return keys, self.holding(first, keys), self.holding(second, keys)

    def holding(self, leaves: np.ndarray, keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(leaves, keys, side="right") - 1

    def overlapping(self, leaves: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.holding(leaves, keys), np.arange(len(keys))

    def descend(self, leaves: np.ndarray, roots: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = self.cell
        keys = self.root_keys[roots]
        reference = reference.copy()
        inverse_axes = np.linalg.inv(cell.axes(cell.children))
        active = np.arange(len(keys))
        for level in range(self.levels(leaves).max()):
            active = active[self.levels(leaves[np.searchsorted(leaves, keys[active])]) > level]
            inside = np.einsum("cij,ncj->nci", inverse_axes, reference[active, None] - cell.children[:, 0])
            child = cell.distance(inside).round(9).argmin(1)
            keys[active] = self.child(keys[active], child)
            reference[active] = inside[np.arange(len(active)), child]
        return np.searchsorted(leaves, keys), reference

    def way_down(self, holders: np.ndarray, keys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rows = np.arange(len(keys))
        level = self.levels(holders)
        while len(rows := rows[self.levels(keys[rows]) > level[rows]]):
            level[rows] += 1
            yield rows, self._child_at(keys[rows], level[rows])

    def larger_cells(self, leaves: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        levels = self.levels(leaves)
        if len(rows := np.flatnonzero(levels > levels.min())):
            yield rows, self.child_number(leaves[rows]), self.parents(leaves[rows])

    def too_coarse(self, leaves: np.ndarray) -> np.ndarray:
        inner = []
        generation = leaves
        while len(generation := np.unique(self.parents(generation[self.levels(generation) > 1]))):
            inner.append(generation)
        if not inner:
            return np.zeros((len(leaves), 1), dtype=bool)
        # A refined cell needs neighbours of its own level, so no leaf may share what it touches of its parent.
        split = np.unique(np.concatenate(inner))
        contacts = self.entity_names(np.concatenate([leaves, self.parents(split)]), self.cell.contacts)
        forbidden = contacts[len(leaves) :][self.cell.touches[self.child_number(split)]]
        return positions(forbidden, contacts[: len(leaves)]).max(1, keepdims=True) >= 0
