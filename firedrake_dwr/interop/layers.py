"""Prisms that stand in columns of equal height, as an extruded mesh's do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra


class Layers(NamedTuple):
    """Each vertex has a `column` and a `level`, counted from below. `base` is [triangle, vertex], by their columns."""

    column: np.ndarray
    level: np.ndarray
    base: np.ndarray


def layers_of(vertices: np.ndarray, heights: np.ndarray) -> Layers | None:
    """For prisms with the `vertices[cell, vertex]`, numbered from zero, at some `heights`; None if they have none."""
    count = vertices.max() + 1
    ends = vertices.reshape(-1, 3, 2)
    column = connected_components(_graph(ends[..., 0], ends[..., 1], count), directed=False)[1]
    sheets, sheet = connected_components(_graph(ends, np.roll(ends, 1, 1), count), directed=False)
    stacked = _graph(sheet[ends[:, 0, 0]], sheet[ends[:, 0, 1]], sheets)
    stack = connected_components(stacked, directed=False)[1]
    # Each stack of sheets starts from the lower of its two ends.
    is_end = ((stacked + stacked.T) > 0).sum(1) == 1
    mean_heights = np.bincount(sheet[vertices].ravel(), heights.ravel()) / np.bincount(sheet[vertices].ravel())
    order = np.lexsort((mean_heights, ~is_end, stack))
    bottoms = order[np.diff(stack[order], prepend=-1) > 0]
    level = dijkstra(stacked, directed=False, indices=bottoms, unweighted=True, min_only=True).astype(int)[sheet]
    base = np.unique(np.sort(column[ends[..., 0]]), axis=0)
    layers = level.max()
    places = np.unique(column * (layers + 1) + level)
    if len(places) == count == (column.max() + 1) * (layers + 1) and len(vertices) == len(base) * layers:
        return Layers(column, level, base)
    return None


def _graph(first: np.ndarray, second: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(first.size), (first.ravel(), second.ravel())), shape=(count, count))
