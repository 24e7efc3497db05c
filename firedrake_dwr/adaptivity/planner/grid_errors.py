"""The errors that a plan is to reduce on one subproblem's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...meshes.grid import Grid
from ...parallel import summed_over_ranks


@dataclass(frozen=True)
class GridErrors:
    """None is negative, and they are zero where the depth limit forbids refinement.

    Attributes:
        grid: The present one.
        time: [slab], what each step causes.
        space: For each slab, [local cell, direction or 1].
        bisections_left: [slab], by the depth limit.
    """

    grid: Grid
    time: np.ndarray
    space: list[np.ndarray]
    bisections_left: np.ndarray

    @cached_property
    def on_meshes(self) -> np.ndarray:
        """[slab]: the sum over its cells on all ranks. Collective."""
        return summed_over_ranks(self.grid.forest.comm, np.array([cells.sum() for cells in self.space]))

    def scaled(self, factor: float) -> GridErrors:
        return replace(self, time=factor * self.time, space=[factor * cells for cells in self.space])
