"""The tops of a quantity for u_h and for u⁺, the functional that changes as they do, and their rivals.

With δ = q⁺ − q_h, the change of the maximum lies between δ at the top of q_h and δ at the top of q⁺. So it is exactly
the change of one mean of the quantity at those two places, and that mean loads the dual.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..slabs.objective import Share
from .sampled import COVERED, NEAR, SampledQuantity, Spot
from .valuation import BEST, PRIMAL, ErrorLocation, UnseenError, largest_of


@dataclass(frozen=True)
class Peak:
    """The highest spots of a quantity: `primal` for u_h, and `best` for u⁺."""

    sampled: SampledQuantity
    primal: Spot
    best: Spot

    @classmethod
    def of(cls, sampled: SampledQuantity) -> Peak:
        (primal,) = sampled.highest_in_groups(PRIMAL)
        (best,) = sampled.highest_in_groups(BEST) if len(sampled.heights) > 1 else [primal]
        return cls(sampled, primal, best)

    @property
    def change(self) -> float:
        return abs(self.best.height - self.primal.height)

    def weights(self) -> np.ndarray:
        """The weights of `best` and of `primal` in the mean that changes just as the maximum does."""
        of_best = self.best.height - self.sampled.height_at(BEST, self.primal)
        of_primal = self.primal.height - self.sampled.height_at(PRIMAL, self.best)
        # How far each solution drops from its own top to the other's.
        drops = np.nan_to_num([of_best, of_primal], posinf=0).clip(min=0)
        return drops / drops.sum() if drops.any() else np.array([1.0, 0.0])

    def shares(self) -> list[Share]:
        """The terms of that mean."""
        return self.sampled.shares_at([self.best, self.primal], self.weights())

    def rivals(self) -> list[UnseenError]:
        """By how much another place may yet be higher."""
        sampled = self.sampled
        gaps = self.best.height - sampled.heights[BEST].max(1)
        sizes = sampled.rivalries(gaps, self.change)
        unseen_errors = [UnseenError(sizes.max(), sampled.shares_of_changes(sizes))] if sizes.max() > 0 else []
        of_remainders = [own.unseen(own.size - NEAR * gaps[own.region]) for own in sampled.remainders()]
        return unseen_errors + largest_of(of_remainders)

    def initial_rival(self, heights: list[float]) -> list[UnseenError]:
        """The initial value may be higher than what the first step makes of it. `heights` has it for each solution."""
        if not heights:
            return []
        size = heights[BEST] - abs(heights[BEST] - heights[PRIMAL]) - self.best.height - COVERED * self.change
        return [UnseenError(size, location=ErrorLocation(0))] if size > 0 else []
