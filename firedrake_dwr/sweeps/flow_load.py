"""∂L/∂v, gathered from the problem's slabs onto those of the flow."""

from __future__ import annotations

import numpy as np

from ..kernels.coefficients import TransferredCoefficient, TransferredVelocity
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..slabs.slab import Sensitivity

MOST_PENDING_CELLS = 500_000


class SteadyLoad:
    """Sums weights on the cells of many slabs before taking them to the flow's mesh, as most cells recur."""

    def __init__(self, velocity: TransferredCoefficient) -> None:
        self._velocity, self._total = velocity, np.zeros_like(velocity.field.values)[..., None]
        self._pending: list[tuple[Cells, np.ndarray]] = []
        self._count = 0

    def add(self, mesh: LeafMesh, parts: list[Sensitivity]) -> None:
        self._pending.append((Cells(mesh.forest, mesh.local.keys), np.sum([part.weights for part in parts], 0)))
        self._count += len(mesh.leaves)
        if self._count > MOST_PENDING_CELLS:
            self.total()

    def total(self) -> list[np.ndarray]:
        """For each of the flow's slabs."""
        if self._pending:
            keys = np.unique(np.concatenate([cells.keys for cells, _ in self._pending]))
            sums = np.zeros((len(keys), self._velocity.element.size, 1))
            for cells, weights in self._pending:
                sums[np.searchsorted(keys, cells.keys)] += weights
            self._total += self._velocity.spread(Cells(cells.forest, keys), sums)
            self._pending, self._count = [], 0
        return [self._total]


class LoadInTime:
    def __init__(self, velocity: TransferredVelocity) -> None:
        self._velocity, values = velocity, velocity.velocity.values
        self._total = [np.zeros(values[slab].shape) for slab in range(len(values))]

    def add(self, mesh: LeafMesh, parts: list[Sensitivity]) -> None:
        for part in parts:
            for slab, weights in self._velocity.spread_in_time(mesh.local, *part).items():
                self._total[slab] += weights

    def total(self) -> list[np.ndarray]:
        return self._total


def flow_load(velocity: TransferredCoefficient) -> SteadyLoad | LoadInTime:
    return LoadInTime(velocity) if isinstance(velocity, TransferredVelocity) else SteadyLoad(velocity)
