"""Weights on the cells of many slabs, summed before they are taken to another mesh, as most cells recur."""

from __future__ import annotations

import numpy as np

from ..meshes.leaf_mesh import Cells, LeafMesh


class CellSums:
    """For each cell, the sum of its weights over the slabs that have been added."""

    max_pending_cells = 500_000
    """Bounds the memory of the weights that wait."""

    def __init__(self) -> None:
        self._pending: list[tuple[Cells, np.ndarray]] = []
        self._count = 0
        self._last_leaves = np.empty(0)

    def add(self, mesh: LeafMesh, weights: np.ndarray) -> None:
        """`weights` has a row for each local cell. It is kept, and may be added to."""
        if self._pending and np.array_equal(mesh.leaves, self._last_leaves):
            _, sums = self._pending[-1]
            sums += weights
        else:
            self._pending.append((Cells(mesh.forest, mesh.local.keys), weights))
            self._count += len(mesh.leaves)
            self._last_leaves = mesh.leaves

    @property
    def is_full(self) -> bool:
        """Whether the sums should be taken now. All ranks agree."""
        return self._count > self.max_pending_cells

    def taken(self) -> tuple[Cells, np.ndarray]:
        """The cells that have had weights on this rank, and the sum for each. It then starts afresh."""
        keys = np.unique(np.concatenate([cells.keys for cells, _ in self._pending]))
        sums = np.zeros((len(keys), *self._pending[0][1].shape[1:]))
        for cells, weights in self._pending:
            sums[np.searchsorted(keys, cells.keys)] += weights
        self._pending = []
        self._count = 0
        return Cells(cells.forest, keys), sums
