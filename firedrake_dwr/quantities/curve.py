"""A quantity at given times, and the one functional that stands for its errors at all of them.

δ = q⁺ − q_h is known at every time without a dual. The dual only tells which steps and cells cause it. So it is loaded
in each slab where |δ| is largest, with the sign of δ, and scaled so that the estimate is the largest |δ| of all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..forms.events import Curve
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..sweeps.curve_values import CurveValues
from ..sweeps.record import Finding
from .time_course import CourseRecorder, TimeCourse
from .valuation import BEST, PRIMAL, Valuation, View, largest_of, last_time_in_slab


class CurveWatcher:
    """`numbers` has the objective of each of the goal's integrals, by its id."""

    emphasis = 0.5
    """A slab's load grows like its |δ| to this power. With 0 small errors get refined, and with 1 only the largest."""
    surveyed = 6
    """The error sources are also weighed at so many times, of which the last is one, and at the largest entry."""
    surveyed_weight = 0.25
    """Each of those times counts so much. An error that lasts is seen at several of them."""

    def __init__(self, goal: Curve, numbers: dict[int, int]) -> None:
        self._times = goal.times
        self._increasing = np.sort(goal.times)
        self._done = 0
        """The number of times in the slabs so far."""
        self._recorder = CourseRecorder(goal.quantity, numbers, None)

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        done = int(np.searchsorted(self._increasing, last_time_in_slab(slab.end), side="right"))
        if done > self._done:
            self._recorder.visit(index, slab, views)
        self._done = done

    def valuation(self) -> Valuation:
        course = TimeCourse(self._recorder)
        times = self._times
        regions = np.searchsorted(last_time_in_slab(course.ends), times)
        places = ((times - course.starts[regions]) / (course.ends - course.starts)[regions]).clip(0, 1)
        primal, best = (course.at(solution, regions, places[:, None, None])[:, 0] for solution in (PRIMAL, BEST))
        is_initial = (course.indices[regions] == 0) & (places == 0) & self._recorder.has_exact_initial
        if is_initial.any():
            primal[is_initial] = best[is_initial] = self._recorder.initial[BEST]

        has_value = np.isfinite(primal) & np.isfinite(best)
        finding = Finding()
        if not has_value.all():
            remark = f"its quantity has no value at t = {times[~has_value].min():.6g}, as for a denominator of zero"
            finding = Finding(remark=remark, is_undefined=True)
        primal, best = np.where(has_value, [primal, best], np.nan)
        largest = abs(primal[has_value]).max(initial=0)
        changes = np.nan_to_num(best - primal)

        def shares(entries: np.ndarray, weights: np.ndarray) -> list[Share]:
            return course.shares(regions[entries], places[entries, None], weights)

        computed = np.flatnonzero(has_value & ~is_initial)
        remainders = [own.unseen() for own in course.remainders() if own.region in regions[computed]]
        return Valuation(
            value=largest,
            enriched=largest + abs(changes).max(),
            size=largest,
            shares=shares(*self._load(regions, changes)),
            unseen_errors=largest_of(remainders),
            finding=finding,
            curve=CurveValues(times, primal, best),
            survey=shares(*self._survey(computed, primal)) if len(computed) else (),
        )

    def _load(self, regions: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entry with the largest |δ| in each slab, and weights w for which Σ w δ is the largest of all."""
        by_size = np.argsort(-abs(changes), kind="stable")[: np.count_nonzero(changes)]
        entries = by_size[np.unique(regions[by_size], return_index=True)[1]]
        relative = changes[entries] / abs(changes).max(initial=1e-300)
        weights = np.sign(relative) * abs(relative) ** self.emphasis
        return entries, weights / max(weights @ relative, 1)

    def _survey(self, computed: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Entries and weights of one sign, which do not hang on δ. An error source may be large where δ is not."""
        in_order = computed[np.argsort(self._times[computed], kind="stable")]
        spread = np.unique(in_order[np.arange(1, self.surveyed + 1) * (len(in_order) - 1) // self.surveyed])
        peak = computed[abs(values[computed]).argmax()]
        return np.append(peak, spread), np.append(1.0, np.full(len(spread), self.surveyed_weight))
