"""The search for the Lagrange multiplier at which a plan meets a condition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .model import Model, Plan

LOWEST_RUNG = -20
HIGHEST_RUNG = 140
"""Multipliers from 1e-3 to 1e21: from less than any slab's work to more than any run's."""


@dataclass(frozen=True)
class JointPlan:
    """A plan for each subproblem, all with the multiplier of one rung."""

    rung: int
    parts: list[Plan]

    @property
    def work(self) -> float:
        return sum(plan.work for plan in self.parts)

    @property
    def error(self) -> float:
        return sum(plan.error for plan in self.parts)

    @property
    def cells(self) -> float:
        """The problem's, on all its slabs."""
        return self.parts[0].cells


class Ladder:
    """The plans of a model for each subproblem. From rung to rung their work rises and their error falls."""

    rung_offset = 1.0371
    """Multipliers lie on fixed half octaves, so that rounding cannot move a threshold across a cell. This arbitrary
    factor keeps them off the powers of two, on which the errors of a symmetric problem may lie."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.models = models
        self._plans: dict[int, JointPlan] = {}

    def plan(self, rung: int) -> JointPlan:
        if rung not in self._plans:
            multiplier = self.rung_offset * 2 ** (rung / 2)
            self._plans[rung] = JointPlan(rung, [model.plan(multiplier) for model in self.models])
        return self._plans[rung]

    def first(self, test: Callable[[JointPlan], bool], near: int, high: int = HIGHEST_RUNG) -> int:
        """The lowest rung that passes; `high` if no lower one does. It gallops from `near`, and then bisects."""
        low = LOWEST_RUNG
        probe = min(near, high - 1)
        stride = 1
        while low < high:
            if test(self.plan(probe)):
                high = probe
                probe -= stride
            else:
                low = probe + 1
                probe += stride
            if not low <= probe < high:
                probe = (low + high) // 2
            stride *= 2
        return low
