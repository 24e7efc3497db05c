"""The size of each cell's indicator, less what its neighbours cancel.

Without stabilisation a dual solution wiggles from cell to cell, and so do the indicators. That is no error in the goal.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..spaces.vertices import Vertices
from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import Part

_known: WeakKeyDictionary[LocalErrors, LocalErrors] = WeakKeyDictionary()


def coherent(part: Part) -> LocalErrors:
    """|η_K| · |Σ w η| / Σ w |η|, with weights w on two rings of cells around K; and |η| of the steps.

    The directions are treated one by one, and so need not sum to the whole. Collective.
    """
    indicators = part.indicators
    assert indicators is not None
    if indicators not in _known:
        grid = part.grid
        wholes = []
        by_direction = []
        known_leaves = None
        for leaves, errors in zip(grid.leaves, indicators.directions(), strict=True):
            if known_leaves is None or not np.array_equal(leaves, known_leaves):
                known_leaves = leaves
                vertices = Vertices(indicators.comm, grid.forest.vertex_names(grid.own(leaves)))
            sizes = _coherent(vertices, errors)
            by_direction.append(sizes)
            if errors.shape[2] > 1:
                sizes = _coherent(vertices, errors.sum(2, keepdims=True))
            wholes.append(sizes[..., 0])
        _known[indicators] = replace(indicators, steps=abs(indicators.steps), cells=wholes, by_direction=by_direction)
    return _known[indicators]


def _coherent(vertices: Vertices, errors: np.ndarray) -> np.ndarray:
    """[goal, local cell, direction]"""
    goals, cells, directions = errors.shape
    columns = errors.swapaxes(0, 1).reshape(cells, goals * directions)
    sums = np.hstack([columns, abs(columns)])
    for _ in range(2):
        sums = vertices.incidence @ vertices.sums(sums)
    signed, absolute = sums.reshape(cells, 2, goals, directions).transpose(1, 2, 0, 3)
    return abs(errors) * np.divide(abs(signed), absolute, out=np.zeros_like(absolute), where=absolute > 0)


def scatter(indicators: list[LocalErrors]) -> np.ndarray:
    """[goal]: 2 (Σ η_K²)^½, which is how large a sum of the cells' indicators with random signs might be."""
    return 2 * np.hypot.reduce([errors.norm_in_space for errors in indicators])
