"""The size of each cell's indicator, less what its neighbours cancel.

Without stabilisation a dual solution wiggles from cell to cell, and so do the indicators. That is no error in the goal.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import Part

_known: WeakKeyDictionary[LocalErrors, LocalErrors] = WeakKeyDictionary()


def coherent(part: Part) -> LocalErrors:
    """|η_K| · |Σ w η| / Σ w |η|, with weights w on two rings of cells around K; and |η| of the steps.

    The directions are treated one by one, and so need not sum to the whole.
    """
    indicators = part.indicators
    assert indicators is not None
    if indicators not in _known:
        wholes = []
        by_direction = []
        known_leaves = None
        for leaves, errors in zip(part.grid.leaves, indicators.directions(), strict=True):
            if known_leaves is None or not np.array_equal(leaves, known_leaves):
                known_leaves = leaves
                vertices = incidence(part.grid.forest.vertex_names(leaves))
            sizes = _coherent(vertices, errors)
            by_direction.append(sizes)
            if errors.shape[2] > 1:
                sizes = _coherent(vertices, errors.sum(2, keepdims=True))
            wholes.append(sizes[..., 0])
        _known[indicators] = LocalErrors(steps=abs(indicators.steps), cells=wholes, by_direction=by_direction)
    return _known[indicators]


def incidence(names: np.ndarray) -> sparse.csr_matrix:
    """[leaf, vertex in the order of the names]: one where the leaf has it, from `Forest.vertex_names`."""
    vertices = np.unique(names.ravel(), return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(names.size), vertices, np.arange(len(names) + 1) * names.shape[1]))


def _coherent(vertices: sparse.csr_matrix, errors: np.ndarray) -> np.ndarray:
    """[goal, leaf, column]"""
    goals, leaves, _ = errors.shape
    columns = errors.swapaxes(0, 1).reshape(leaves, -1)
    sums = np.hstack([columns, abs(columns)])
    for _ in range(2):
        sums = vertices @ (vertices.T @ sums)
    signed, absolute = sums.reshape(leaves, 2, goals, -1).transpose(1, 2, 0, 3)
    return abs(errors) * np.divide(abs(signed), absolute, out=np.zeros_like(absolute), where=absolute > 0)


def scatter(indicators: list[LocalErrors]) -> np.ndarray:
    """[goal]: 2 (Σ η_K²)^½, which is how large a sum of the cells' indicators with random signs might be."""
    on_slabs = [cells for errors in indicators for cells in errors.cells]
    # Scaled, so that the squares cannot overflow.
    largest = np.max([abs(cells).max(1, initial=0) for cells in on_slabs], axis=0).clip(min=1e-300)
    squares = [((cells / largest[:, None]) ** 2).sum(1) for cells in on_slabs]
    return 2 * largest * np.sqrt(np.sum(squares, axis=0))
