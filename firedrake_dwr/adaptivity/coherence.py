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
    parts, grid, velocity = record.contributions, record.primal.grid, record.velocity
    assert parts is not None
    if parts not in _known:
        space, averaging = [], None
        for slab, (leaves, cells) in enumerate(zip(grid.leaves, parts.space, strict=True)):
            if averaging is None or not np.array_equal(leaves, grid.leaves[slab - 1]):
                averaging = _averaging(grid.forest, leaves)
            space.append(_coherent(averaging, cells))
        flow = _coherent(_averaging(velocity.mesh.forest, velocity.mesh.leaves), parts.flow) if velocity else parts.flow
        _known[parts] = Contributions(time=abs(parts.time), space=space, flow=flow)
    return _known[parts]


def _averaging(forest: Forest, leaves: np.ndarray) -> sparse.csr_matrix:
    """[leaf, vertex]"""
    names = forest.vertex_names(leaves)
    vertices = np.unique(names.ravel(), return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(names.size), vertices, np.arange(len(leaves) + 1) * names.shape[1]))


def _coherent(incidence: sparse.csr_matrix, cells: np.ndarray) -> np.ndarray:
    both, transposed = np.vstack([cells, abs(cells)]).T, incidence.T
    for _ in range(2):
        both = incidence @ (transposed @ both)
    signed, sizes = np.split(both.T, 2)
    return abs(cells) * np.divide(abs(signed), sizes, out=np.zeros_like(sizes), where=sizes > 0)
