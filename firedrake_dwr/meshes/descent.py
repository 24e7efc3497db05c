"""Polynomials on cells, restricted to descendants of those cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .element import Element
from .forest import Forest, levels


class Descent:
    """From sorted cells that do not overlap, the `holders`, to `keys` that each lie in one of them and may repeat."""

    def __init__(self, forest: Forest, holders: np.ndarray, keys: np.ndarray) -> None:
        generations = [np.unique(keys)]
        while len(below := generations[-1][holders[forest.holding(holders, generations[-1])] != generations[-1]]):
            generations.append(np.unique(forest.parents(below)))
        tree = np.unique(np.concatenate([holders, *generations]))
        self._size, self._holders, self._keys = len(tree), np.searchsorted(tree, holders), np.searchsorted(tree, keys)
        inner = np.setdiff1d(np.arange(len(tree)), self._holders, assume_unique=True)
        parents = np.searchsorted(tree, forest.parents(tree[inner]))
        kinds = levels(tree[inner]) * forest.family_size + forest.child_number(tree[inner])
        self._steps = [
            (int(kind) % forest.family_size, inner[kinds == kind], parents[kinds == kind]) for kind in np.unique(kinds)
        ]
        """Which child they are, some cells of one level, and their parents."""

    def down(self, element: Element, values: np.ndarray) -> np.ndarray:
        """[holder, dof, time] to [key, dof, time]"""
        tree = np.empty((self._size, *values.shape[1:]))
        tree[self._holders] = values
        for child, cells, parents in self._steps:
            tree[cells] = element.to_children[child] @ tree[parents]
        return tree[self._keys]

    def up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        """The transpose of `down`, on each side of [key, dof, time, dof, time, …]."""
        count, shape = len(values), values.shape[1:]
        summing = sparse.csc_matrix((np.ones(count), self._keys, np.arange(count + 1)), shape=(self._size, count))
        tree = (summing @ values.reshape(count, int(np.prod(shape)))).reshape(self._size, *shape)
        for child, cells, parents in reversed(self._steps):
            part = tree[cells]
            for side, element in enumerate(elements):
                axis = 1 + 2 * side
                part = np.moveaxis(np.tensordot(part, element.to_children[child], (axis, 0)), -1, axis)
            tree[parents] += part
        return tree[self._holders]
