"""The largest value of a quantity, its linearisation, and the rival peaks that might yet be higher."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..forms.events import Maximum, Pointwise
from ..slabs.slab import Slab
from ..sweeps.record import Event, Finding
from .peak import Peak
from .peak_candidates import CandidateRecorder
from .sampled import SampledQuantity
from .time_course import INSTANT, CourseRecorder, TimeCourse
from .valuation import BEST, NO_VALUE, ErrorLocation, UnseenError, Valuation, View, largest_of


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
            sampled = recorder.candidates()
            course = np.hstack(recorder.course)
            hidden = recorder.hidden
        else:
            sampled = TimeCourse(recorder)
            course = sampled.course()
            if recorder.has_flux:  # That of the initial value is too rough to compare.
                initial = []
        top = Peak.of(sampled)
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
