"""How a run may cut cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .forest import Forest


@dataclass(frozen=True)
class RefinementLimits:
    """Arrays have a column for each direction in which cells may be cut alone, or else one.

    Unless `holds_for_steps`, slabs may be halved as far as rounding allows.
    """

    max_depth: int
    by_direction: bool = False
    holds_for_steps: bool = True

    def directions(self, forest: Forest) -> int:
        """The number of columns."""
        return forest.directions if self.by_direction else 1

    def deepest(self, forest: Forest) -> int:
        return min(self.max_depth, forest.deepest)

    def levels(self, forest: Forest, leaves: np.ndarray) -> np.ndarray:
        """How often each leaf's root has been halved."""
        if self.by_direction:
            return forest.axis_levels(leaves)
        return forest.levels(leaves)[:, None]

    def allowed(self, forest: Forest, leaves: np.ndarray) -> np.ndarray:
        """Whether each leaf may be cut."""
        return self.levels(forest, leaves) < self.deepest(forest)

    def above(self, forest: Forest, leaves: np.ndarray, coarsest: np.ndarray) -> np.ndarray:
        """How often they can be merged before they are coarser than some other leaves."""
        levels = (forest.axis_levels(leaves) - forest.axis_levels(coarsest)[forest.holding(coarsest, leaves)]).clip(0)
        return levels if self.by_direction else levels.min(1, keepdims=True)
