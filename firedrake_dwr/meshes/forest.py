"""A forest of regularly refined roots. A mesh is a sorted array of integer keys: its leaves.

A key packs, from the high bits down, the root, the path of children (padded with zeros) and the level. So keys sort
along a space-filling curve, and a cell sorts just before its descendants.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .names import child_vertex_names, contact_names, positions, scramble
from .roots import Roots

LEVEL_BITS = 5


def levels(keys: np.ndarray) -> np.ndarray:
    return keys & (2**LEVEL_BITS - 1)


class Forest:
    """The arithmetic of keys. It holds no leaves: methods take them and return new ones."""

    def __init__(self, roots: Roots) -> None:
        self.roots, self.cell, self.comm = roots, roots.cell, roots.comm
        self.family_size = 2**self.cell.dim
        self.deepest = min(2**LEVEL_BITS - 1, (63 - LEVEL_BITS - len(roots).bit_length()) // self.cell.dim)
        self._root_shift = self._shift(0)
        self.root_keys = np.arange(len(roots), dtype=np.int64) << self._root_shift
        self._root_names = scramble(roots.vertices)

    def _shift(self, level: np.ndarray | int) -> np.ndarray | int:
        return LEVEL_BITS + self.cell.dim * (self.deepest - level)

    def root_of(self, keys: np.ndarray) -> np.ndarray:
        return keys >> self._root_shift

    def child_number(self, keys: np.ndarray, level: np.ndarray | int | None = None) -> np.ndarray:
        """Which child of its parent each cell is, or its ancestor at the given level."""
        return (keys >> self._shift(levels(keys) if level is None else level)) & (self.family_size - 1)

    def parents(self, keys: np.ndarray) -> np.ndarray:
        return keys - (self.child_number(keys) << self._shift(levels(keys))) - 1

    def child(self, keys: np.ndarray, number: np.ndarray) -> np.ndarray:
        return keys + (number << self._shift(levels(keys) + 1)) + 1

    def children(self, keys: np.ndarray) -> np.ndarray:
        return self.child(keys[:, None], np.arange(self.family_size)).ravel()

    def inherit(
        self, keys: np.ndarray, of_roots: Callable[[np.ndarray], np.ndarray], of_children: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Hand a property down the trees: `of_children(parents' property, child numbers)` at each generation."""
        values = of_roots(self.root_of(keys))
        deep = levels(keys) > 0
        if deep.any():
            parents, parent_of = np.unique(self.parents(keys[deep]), return_inverse=True)
            inherited = self.inherit(parents, of_roots, of_children)[parent_of]
            values[deep] = of_children(inherited, self.child_number(keys[deep]))
        return values

    def vertex_names(self, keys: np.ndarray) -> np.ndarray:
        return self.inherit(
            keys, lambda root: self._root_names[root], lambda names, child: child_vertex_names(self.cell, names, child)
        )

    def corners(self, keys: np.ndarray) -> np.ndarray:
        """[cell, vertex, axis] in the reference coordinates of the root"""
        return self.inherit(
            keys,
            lambda root: np.tile(self.cell.vertices, (len(root), 1, 1)),
            lambda corners, child: self.cell.child_weights[child] @ corners,
        )

    def root_facets(self, keys: np.ndarray) -> np.ndarray:
        """[cell, facet]: the facet of the roots that holds it, as `root * facets + facet`, or -1."""
        count = len(self.cell.facets)

        def of_children(facets: np.ndarray, child: np.ndarray) -> np.ndarray:
            parent_facet = self.cell.parent_facet[child]
            return np.where(parent_facet < 0, -1, np.take_along_axis(facets, parent_facet, 1))

        return self.inherit(keys, lambda root: root[:, None] * count + np.arange(count), of_children)

    def refined(self, leaves: np.ndarray, marked: np.ndarray) -> np.ndarray:
        return np.sort(np.concatenate([leaves[~marked], self.children(leaves[marked])]))

    def family_sums(self, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each leaf, the sum of the values over its siblings; NaN unless these are all leaves."""
        sums = np.full(len(leaves), np.nan)
        deep = levels(leaves) > 0
        _, family, size = np.unique(self.parents(leaves[deep]), return_inverse=True, return_counts=True)
        sums[deep] = np.where(size == self.family_size, np.bincount(family, values[deep]), np.nan)[family]
        return sums

    def adapted(self, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray) -> np.ndarray:
        """Refine marked leaves, merge families that are marked whole, and restore the balance."""
        merged = self.family_sums(leaves, coarsen & ~refine) == self.family_size
        if not (refine.any() or merged.any()):
            return leaves
        parts = [leaves[~refine & ~merged], self.children(leaves[refine]), self.parents(leaves[merged])]
        return self.balanced(np.unique(np.concatenate(parts)))

    def balanced(self, leaves: np.ndarray) -> np.ndarray:
        """The coarsest refinement in which neighbours across an edge or a face differ by at most one level."""
        while True:
            inner, generation = [], leaves
            while len(generation := np.unique(self.parents(generation[levels(generation) > 1]))):
                inner.append(generation)
            if not inner:
                return leaves
            # A refined cell needs neighbours of its own level, so no leaf may share what it touches of its parent.
            split = np.unique(np.concatenate(inner))
            keys = np.concatenate([leaves, self.parents(split)])
            contacts = contact_names(self.cell, self.vertex_names(keys), levels(keys))
            forbidden = contacts[len(leaves) :][self.cell.touches[self.child_number(split)]]
            too_coarse = positions(forbidden, contacts[: len(leaves)]).max(1) >= 0
            if not too_coarse.any():
                return leaves
            leaves = self.refined(leaves, too_coarse)

    def smoothed(self, leaves: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Also mark the leaves that would have finer neighbours at more than half of their facets."""
        keys = np.concatenate([leaves, self.parents(leaves[levels(leaves) > 0])])
        facets = (
            self.vertex_names(keys) @ self.cell.facets.T.astype(np.uint64) + levels(keys).astype(np.uint64)[:, None]
        )
        split = np.concatenate([facets[: len(leaves)][marked], facets[len(leaves) :]])
        return marked | ((positions(split.ravel(), facets[: len(leaves)]) >= 0).mean(1) > 0.5)

    def common_refinement(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        keys = np.union1d(first, second)
        shift = self._shift(levels(keys[:-1]))
        return keys[np.append(keys[:-1] >> shift != keys[1:] >> shift, True)]

    @staticmethod
    def holding(leaves: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The index of the leaf that is, or is an ancestor of, each key."""
        return np.searchsorted(leaves, keys, side="right") - 1
