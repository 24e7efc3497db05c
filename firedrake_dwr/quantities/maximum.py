"""The largest value of a quantity, its linearisation, and the rival peaks that might yet be higher.

With δ = q⁺ − q_h, the change of the maximum lies between δ at the top of q_h and δ at the top of q⁺. So it is exactly
the change of one mean of the quantity at those two places, and that mean loads the dual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..forms.events import Maximum, Pointwise
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..sweeps.record import Event, Finding
from .peak_candidates import CandidateRecorder, PeakCandidates
from .sampled import CAUTION, COVERED, NEAR, SampledQuantity, Spot
from .time_course import INSTANT, CourseRecorder, TimeCourse
from .valuation import BEST, NO_VALUE, PRIMAL, ErrorLocation, UnseenError, Valuation, View, largest_of


class MaximumWatcher:
    """`numbers` has the objective of each of the goal's integrals, by its id."""

    def __init__(self, goal: Maximum, numbers: dict[int, int]) -> None:
        self._recorder: CourseRecorder | CandidateRecorder
        if isinstance(goal.quantity, Pointwise):
            self._recorder = CandidateRecorder(numbers[id(goal.quantity)], goal.window)
        else:
            self._recorder = CourseRecorder(goal.quantity, numbers, goal.window)

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        self._recorder.visit(index, slab, views)

    def valuation(self) -> Valuation:
        recorder = self._recorder
        sampled: SampledQuantity
        initial = recorder.initial
        hidden = []
        if isinstance(recorder, CandidateRecorder):
            sampled = PeakCandidates(recorder)
            course = np.hstack(recorder.course)
            hidden = recorder.hidden
        else:
            sampled = TimeCourse(recorder)
            course = sampled.course()
            if recorder.has_flux:  # That of the initial value is too rough to compare.
                initial = []
        top = Peak(sampled)
        time, point = sampled.where(top.best)
        event = Event(time=time, point=point, level=top.primal.height, is_maximum=True, course=course)
        if len(recorder.places) == 1:  # The problem is steady.
            event = replace(event, time=None, course=None)
        if not np.isfinite([top.primal.height, top.best.height]).all():
            return NO_VALUE
        unseen = [
            UnseenError(found.highest - top.best.height, location=ErrorLocation.of(slab, found))
            for slab, found in hidden
        ]
        unseen_errors = top.rivals() + largest_of(unseen)
        at_start = top.initial_rival(initial)
        finding = Finding(event=event)
        if at_start and isinstance(sampled, TimeCourse) and sampled.starts_with_an_impulse(top.best):
            at_start = []
            remark = (
                f"the initial value is out of balance with a fast rate, and gives {initial[BEST]:.6g} for less than "
                f"{INSTANT:g} of the run; the value is the peak after that"
            )
            finding = Finding(event=event, remark=remark)
        return Valuation(
            value=top.primal.height,
            enriched=top.best.height,
            size=abs(top.best.height),
            shares=top.shares(),
            unseen_errors=unseen_errors + at_start,
            finding=finding,
        )


class Peak:
    """The highest spots of a landscape: `primal` for u_h, and `best` for u⁺."""

    def __init__(self, sampled: SampledQuantity) -> None:
        self._sampled = sampled
        self.primal: Spot = sampled.highest(PRIMAL)
        self.best: Spot = sampled.highest(BEST) if len(sampled.heights) > 1 else self.primal
        self.change = abs(self.best.height - self.primal.height)

    def shares(self) -> list[Share]:
        """The terms of the mean that changes just as the maximum does."""
        sampled = self._sampled
        spots = [self.best, self.primal]
        of_best = self.best.height - sampled.height_at(BEST, self.primal)
        of_primal = self.primal.height - sampled.height_at(PRIMAL, self.best)
        # How far each solution drops from its own top to the other's.
        drops = np.nan_to_num([of_best, of_primal], posinf=0).clip(min=0)
        weights = drops / drops.sum() if drops.any() else np.array([1.0, 0.0])
        return sampled.shares(
            np.array([spot.region for spot in spots]), np.array([spot.point for spot in spots]), weights
        )

    def rivals(self) -> list[UnseenError]:
        """A region's own top may be wrong by what one more degree changes in it. Its gap counts only with caution."""
        sampled = self._sampled
        gaps = self.best.height - sampled.heights[BEST].max(1)
        sizes = abs(sampled.changes()) - gaps / CAUTION - COVERED * self.change
        unseen_errors = [UnseenError(sizes.max(), sampled.shares_of_changes(sizes))] if sizes.max() > 0 else []
        of_remainders = [
            UnseenError(remainder.size - NEAR * gaps[remainder.region], location=remainder.location)
            for remainder in sampled.remainders()
        ]
        return unseen_errors + largest_of(of_remainders)

    def initial_rival(self, heights: list[float]) -> list[UnseenError]:
        """The initial value may be higher than what the first step makes of it. `heights` has it for each solution."""
        if not heights:
            return []
        size = heights[BEST] - abs(heights[BEST] - heights[PRIMAL]) - self.best.height - COVERED * self.change
        return [UnseenError(size, location=ErrorLocation(0))] if size > 0 else []
