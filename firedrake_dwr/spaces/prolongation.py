"""Polynomials on cells, restricted to descendants of those cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..meshes.forest import Forest
from .element import Element


class Prolongation:
    """Restricts from some cells, the `holders`, to keys that may repeat. Key i lies in `holders[holder[i]]`."""

    def __init__(self, forest: Forest, holders: np.ndarray, holder: np.ndarray, keys: np.ndarray) -> None:
        self._holders = self._size = len(holders)
        self._keys = holder.copy()
        """Their places in a tree that starts with the holders."""
        self._steps: list[tuple[int, slice, np.ndarray]] = []
        """Which part they are, some cells of one generation, and their parents."""
        for rows, parts in forest.way_down(holders[holder], keys):
            cells, place = np.unique(parts * self._size + self._keys[rows], return_inverse=True)
            self._keys[rows] = self._size + place
            parts, parents = np.divmod(cells, self._size)
            starts = np.flatnonzero(np.diff(parts, prepend=-1, append=-1)).tolist()
            for first, last in zip(starts, starts[1:], strict=False):
                self._steps.append(
                    (int(parts[first]), slice(self._size + first, self._size + last), parents[first:last])
                )
            self._size += len(cells)

    def down(self, element: Element, values: np.ndarray) -> np.ndarray:
        """[holder, dof, time] to [key, dof, time]"""
        tree = np.empty((self._size, *values.shape[1:]))
        tree[: self._holders] = values
        for part, cells, parents in self._steps:
            tree[cells] = element.to_part(part) @ tree[parents]
        return tree[self._keys]

    def up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        """The transpose of `down`, on each side of [key, dof, time, dof, time, …]."""
        count = len(values)
        shape = values.shape[1:]
        summing = sparse.csc_matrix((np.ones(count), self._keys, np.arange(count + 1)), shape=(self._size, count))
        tree = (summing @ values.reshape(count, int(np.prod(shape)))).reshape(self._size, *shape)
        for part, cells, parents in reversed(self._steps):
            sums = tree[cells]
            for side, element in enumerate(elements):
                last = sums.swapaxes(1 + 2 * side, -1)
                sums = (last.reshape(-1, element.size) @ element.to_part(part)).reshape(last.shape)
                sums = sums.swapaxes(1 + 2 * side, -1)
            tree[parents] += sums
        return tree[: self._holders]
