"""The degrees, and the price of error, at which a model meets a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from .model import Model, Plan

LOWEST, HIGHEST = -20, 140
"""Prices lie on a fixed ladder of half octaves, so that rounding cannot move a threshold across a cell."""


@dataclass(frozen=True)
class Ladder:
    """A model's plans, whose work rises and whose error falls from rung to rung."""

    plan: Callable[[int], Plan]

    @classmethod
    def of(cls, model: Model) -> Ladder:
        return cls(cache(lambda rung: model.plan(1.0371 * 2 ** (rung / 2))))

    def first(self, test: Callable[[Plan], bool], near: int, high: int = HIGHEST) -> int:
        """The lowest rung that passes; `high` if no lower one does. The search widens from `near`."""
        low, probe, stride = LOWEST, min(near, high - 1), 1
        while low < high:
            if test(self.plan(probe)):
                high, probe = probe, probe - stride
            else:
                low, probe = probe + 1, probe + stride
            probe, stride = probe if low <= probe < high else (low + high) // 2, 2 * stride
        return low
