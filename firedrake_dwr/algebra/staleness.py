"""When a preconditioner that was made at another state has cost more than a new one would."""

from __future__ import annotations

import math


class Staleness:
    """Sums the iterations that solves take over the fewest that one of them took.

    Args:
        price: About as many iterations as cost a new preconditioner.
    """

    def __init__(self, price: float) -> None:
        self._price = price
        self._fewest = math.inf
        self._extra = 0.0

    def count(self, iterations: int) -> None:
        """Notes a solve."""
        self._fewest = min(self._fewest, iterations)
        self._extra += iterations - self._fewest

    @property
    def is_stale(self) -> bool:
        return self._extra > self._price
