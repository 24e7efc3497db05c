"""The size of each cell's indicator, less what its neighbours cancel.

Without stabilisation a dual solution wiggles from cell to cell, and so do the indicators. That is no error in the goal.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..meshes.forest import Forest
from ..sweeps.record import Contributions, Record

_known: WeakKeyDictionary[Contributions, Contributions] = WeakKeyDictionary()


def coherent(record: Record) -> Contributions:
    """The directions are treated one by one, and so need not sum to the whole."""
    parts = record.contributions
    assert parts is not None
    if parts not in _known:
        sizes, before, averaging = [], None, None
        for (forest, leaves), cells in zip(record.meshes, parts.directions(), strict=False):
            if before is None or forest is not before[0] or not np.array_equal(leaves, before[1]):
                before, averaging = (forest, leaves), _averaging(forest, leaves)
            sizes.append(_coherent(averaging, np.dstack([cells.sum(2), cells]) if cells.shape[2] > 1 else cells))
        whole, split = [cells[..., 0] for cells in sizes], [c[..., 1:] if c.shape[2] > 1 else c for c in sizes]
        _known[parts] = Contributions(slabs=parts.slabs, steps=abs(parts.steps), cells=whole, by_direction=split)
    return _known[parts]


def _averaging(forest: Forest, leaves: np.ndarray) -> sparse.csr_matrix:
    """[leaf, vertex]"""
    names = forest.vertex_names(leaves)
    vertices = np.unique(names.ravel(), return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(names.size), vertices, np.arange(len(leaves) + 1) * names.shape[1]))


def _coherent(incidence: sparse.csr_matrix, cells: np.ndarray) -> np.ndarray:
    """[goal, leaf, column]"""
    columns = cells.swapaxes(0, 1).reshape(cells.shape[1], -1)
    both, transposed = np.hstack([columns, abs(columns)]), incidence.T
    for _ in range(2):
        both = incidence @ (transposed @ both)
    signed, sizes = both.reshape(len(both), 2, len(cells), -1).transpose(1, 2, 0, 3)
    return abs(cells) * np.divide(abs(signed), sizes, out=np.zeros_like(sizes), where=sizes > 0)
