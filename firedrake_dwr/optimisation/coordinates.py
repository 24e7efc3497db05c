"""All controls as one vector, in which a length of one is about a tolerance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

LEAST_SIZE = 100
"""In tolerances. The size of a control that is nearer to zero says nothing of its scale."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Coordinates:
    """y = q √m / tolerance, where m is one for a number, and for a Function the diagonal of its mass matrix.

    Attributes:
        owner: [entry], the number of its control.
        masses: [entry], m.
        lower: [entry], the lower bound on y.
        upper: [entry], the upper bound on y.
    """

    owner: np.ndarray
    masses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    on_bound = 1e-9
    """In tolerances: an entry that is this near to a bound lies on it."""

    @cached_property
    def counts(self) -> np.ndarray:
        """[control]: the number of its entries."""
        return np.bincount(self.owner)

    @cached_property
    def units(self) -> np.ndarray:
        """[entry]: of each control, the constant that has the length one."""
        return np.sqrt(self.masses / np.bincount(self.owner, self.masses)[self.owner])

    def lengths(self, y: np.ndarray) -> np.ndarray:
        """[control]"""
        return np.sqrt(np.bincount(self.owner, y**2))

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """[control]: the scale on which the goal is taken to be smooth."""
        return np.maximum(self.lengths(y), LEAST_SIZE)

    def share(self, step: np.ndarray, y: np.ndarray) -> float:
        """The largest share of its size by which a step from y changes a control."""
        return float((self.lengths(step) / self.sizes(y)).max())

    def clipped(self, y: np.ndarray) -> np.ndarray:
        return y.clip(self.lower, self.upper)

    def is_on_bound(self, y: np.ndarray) -> np.ndarray:
        """[entry]"""
        return np.minimum(y - self.lower, self.upper - y) <= self.on_bound

    def is_held(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """[entry]: whether it lies on a bound against which the gradient presses it."""
        return np.where(gradient > 0, y - self.lower, self.upper - y) <= self.on_bound

    def difference_step(self, y: np.ndarray, direction: np.ndarray, share: float) -> float:
        """The multiple of a direction that is a share of the sizes. It keeps within the bounds, or else leaves zero."""
        length = share / self.share(direction, y)

        def rank(step: float) -> tuple[float, float]:
            moved = y + step * direction
            return float(abs(moved - self.clipped(moved)).sum()), -float(moved @ moved)

        return min(length, -length, key=rank)
