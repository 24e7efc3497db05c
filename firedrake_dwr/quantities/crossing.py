"""The first time at which a quantity reaches a level, its linearisation, and the near misses that might come first.

The time moves by −δq/q′. In place of that slope stands the secant between the crossings of q_h and of q⁺, with δq read
at the earlier of the two, where it cannot vanish.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..forms.events import Crossing
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..sweeps.record import Event, Finding
from .peak import Peak
from .sampled import CAUTION, COVERED, NEAR, Spot
from .time_course import CourseRecorder, TimeCourse
from .valuation import BEST, NO_VALUE, PRIMAL, ErrorLocation, UnseenError, Valuation, View, largest_of


class CrossingWatcher:
    """`numbers` has the objective of each of the goal's integrals, by its id."""

    def __init__(self, goal: Crossing, numbers: dict[int, int]) -> None:
        self._level = goal.level
        self._recorder = CourseRecorder(goal.quantity, numbers, goal.window)

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        self._recorder.visit(index, slab, views)

    def is_past(self, surely: bool) -> bool:
        """Whether u_h has reached the level on the slabs so far; with `surely`, also whatever its error."""
        if not self._recorder.slabs:
            return False
        found = self.valuation()
        return not found.finding.is_undefined if surely else bool(np.isfinite(found.value))

    def valuation(self) -> Valuation:
        recorder = self._recorder
        plain = TimeCourse(recorder)
        defined = plain.heights[BEST][np.isfinite(plain.heights[BEST])]
        first = recorder.initial[BEST] if recorder.initial else next(iter(defined), -np.inf)
        if recorder.initial and abs(first - self._level) <= 1e-13 * abs(self._level):
            time = float(plain.starts[0])
            event = Event(time=time, point=None, level=self._level, is_maximum=False, course=plain.course())
            return Valuation(value=time, enriched=time, size=abs(time), finding=Finding(event=event))
        sign = 1.0 if first < self._level else -1.0
        initial = [sign * (value - self._level) for value in recorder.initial]
        return _Approach(TimeCourse(recorder, self._level, sign), self._level, sign, initial).valuation()


class _Approach:
    """A curve that starts below zero. It does so by the `initial` height for each solution if those are known."""

    sure = 2
    """The level is surely reached once q⁺ is past it by so many times the largest |δq| of that slab."""
    nearby = 1e-6
    """Between two crossings within this share of a step, the secant has fewer digits than the slope."""
    own_jump = 0.5
    """A jump past the level is the method's, if it is below this share of what the slope after it gains in a step."""
    approach_error = 1e-3
    """A run that never reaches the level ends once it has the closest approach to this share."""

    def __init__(self, curve: TimeCourse, level: float, sign: float, initial: list[float]) -> None:
        self._curve = curve
        self._level = level
        self._sign = sign
        self._initial = initial
        self._span = float(curve.ends[-1] - curve.starts[0])
        self._regions = np.arange(len(curve.starts))
        self._places, self._heights = self._samples(BEST)
        self._times = curve.times(self._places)
        with np.errstate(invalid="ignore"):
            self._changes = np.nan_to_num(
                self._heights - curve.at(PRIMAL, self._regions, self._places[..., None]), posinf=0, neginf=0
            )

    def _samples(self, solution: int) -> tuple[np.ndarray, np.ndarray]:
        """[slab, sample]: places and heights, with each slab's top among them, so that no mere touch is missed."""
        curve = self._curve
        tops, _ = curve.summits(solution, only_highest=False)
        places = np.sort(np.hstack([np.tile(curve.lattice.T, (len(tops), 1)), tops]), 1)
        return places, curve.at(solution, self._regions, places[..., None])

    def _first_root(self, solution: int, places: np.ndarray, heights: np.ndarray) -> Spot | None:
        if not (heights >= 0).any():
            return None
        region, sample = map(int, np.argwhere(heights >= 0)[0])

        def height(place: float) -> float:
            return self._curve.height_at(solution, Spot(region, np.array([place]), 0.0))

        low = places[region, max(sample - 1, 0)]
        high = places[region, sample]
        place = brentq(height, low, high, xtol=1e-15) if -np.inf < height(low) < 0 < height(high) else high
        return Spot(region, np.array([place]), height(place))

    def valuation(self) -> Valuation:
        curve = self._curve
        best = self._first_root(BEST, self._places, self._heights)
        primal = self._first_root(PRIMAL, *self._samples(PRIMAL)) if len(curve.heights) > 1 else best
        value, enriched = (np.inf if spot is None else curve.where(spot)[0] for spot in (primal, best))
        late = None if best is None or primal is None else self._late(best, enriched)
        if best is None or primal is None or late is None:
            return self._missed(value, enriched)
        covered = COVERED * abs(enriched - value)
        early = self._early(best, enriched) - covered
        unseen_errors = [UnseenError(late[0] - covered, late[1])] if late[0] > covered else []
        if early.max() > 0:
            unseen_errors.append(UnseenError(early.max(), self._raising(early)))
        if self._is_by_a_jump(best):
            unseen_errors += self._of_a_jump(best, enriched)
        unseen_errors += self._between_samples(best.region)
        event = Event(time=value, point=None, level=self._level, is_maximum=False, course=curve.course())
        return Valuation(
            value=value,
            enriched=enriched,
            size=abs(value),
            shares=self._shares(primal, best, enriched - value),
            unseen_errors=unseen_errors,
            finding=Finding(event=event),
        )

    @property
    def _may_start_beyond(self) -> bool:
        """Whether the quantity may start on the other side of the level."""
        if self._initial:
            return bool(CAUTION * abs(self._initial[BEST] - self._initial[PRIMAL]) > abs(self._initial[BEST]))
        return bool(CAUTION * abs(self._changes[0, 0]) > abs(self._heights[0, 0]))

    def _change_at(self, spot: Spot) -> float:
        """δq"""
        return self._curve.height_at(BEST, spot) - self._curve.height_at(PRIMAL, spot)

    def _is_by_a_jump(self, spot: Spot) -> bool:
        """Whether both solutions are past the level as a slab starts."""
        return spot.point[0] == 0 and spot.height > abs(self._change_at(spot))

    def _of_a_jump(self, spot: Spot, time: float) -> list[UnseenError]:
        """What seems to jump may take up to the whole step. If it depends on the degree, the mesh may have made it."""
        curve = self._curve
        change = self._change_at(spot)
        shares = curve.shares(np.array([spot.region]), spot.point[None], np.array([np.sign(change)]))
        by_mesh = self._span * min(CAUTION * abs(change) / spot.height, 1)
        by_step = UnseenError(curve.ends[spot.region] - time, location=ErrorLocation(int(curve.indices[spot.region])))
        return [by_step, UnseenError(by_mesh, shares)]

    def _between_samples(self, last: int) -> list[UnseenError]:
        """How far the crossing may move by what is not known of the quantity, up to the region `last`."""
        curve = self._curve
        end = curve.ends[last]
        unseen_errors = [
            UnseenError(end - curve.starts[region], location=ErrorLocation(int(curve.indices[region])))
            for region in curve.unread()
            if region <= last
        ]
        for remainder in curve.remainders():
            if remainder.region <= last and remainder.size > -NEAR * self._heights[remainder.region].max():
                times = self._times[remainder.region : last + 2]
                heights = self._heights[remainder.region : last + 2]
                shift = remainder.size / NEAR * (np.arange(len(times)) == 0)[:, None]
                size = (_first_time(times, heights - shift) - _first_time(times, heights + shift)) / 2
                unseen_errors.append(remainder.unseen(size))
        return largest_of(unseen_errors)

    def _shares(self, primal: Spot, best: Spot, delay: float) -> list[Share]:
        """The terms of −q/q′. Where both solutions cross in one jump, the time does not move."""
        curve = self._curve
        spot = min(primal, best, key=lambda spot: (spot.region, spot.point[0]))
        step = curve.ends[spot.region] - curve.starts[spot.region]
        around = best.point + np.array([[[-self.nearby], [self.nearby]]])
        rise = np.diff(curve.at(BEST, np.array([best.region]), around)).item() / (2 * self.nearby)
        # With no u⁺ the shares are for a gradient, which a jump of dG itself must not make vanish.
        is_on_slope = best.point[0] > 0 or (len(curve.heights) == 1 and best.height < self.own_jump * rise)
        if is_on_slope and abs(delay) <= self.nearby * step:
            rate = rise / step
        else:
            rate = -self._change_at(spot) / delay if delay else np.inf
        return curve.shares(np.array([spot.region]), spot.point[None], np.array([-1 / rate if rate else 0.0]))

    def _early(self, best: Spot, time: float) -> np.ndarray:
        """[slab, sample]: how much earlier the crossing may be, by what cannot be ruled out there.

        On the way up to the crossing that is at most |δq|/q′. For a bump before, it is nearly the whole time between.
        """
        is_before = (self._regions[:, None] < best.region) | (
            (self._regions[:, None] == best.region) & (self._places < best.point)
        )
        heights = np.where(is_before, self._heights, -np.inf)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(abs(heights.max(1) - (heights - self._changes).max(1)))[:, None]
            weights = np.nan_to_num((CAUTION * errors / -heights - 1) / (CAUTION - 1)).clip(0, 1)
        early = (time - self._times) * weights
        if self._may_start_beyond:
            early[0, 0] = self._span
        return early

    def _late(self, best: Spot, time: float) -> tuple[float, list[Share]] | None:
        """How much later the crossing may be, and the shares of δq there. None if the level may not be reached."""
        heights = self._heights.ravel()
        errors = abs(self._changes)
        first = int(np.argmax(heights >= 0))
        is_sure = (self._heights >= self.sure * errors.max(1, keepdims=True)).ravel()
        if not is_sure[first:].any():
            return None
        last = first + int(np.argmax(is_sure[first:]))
        margins = heights - errors.ravel()
        if (heights[first:last] < 0).any():  # It only touches the level, and falls back.
            later = self._times.flat[last]
        else:
            last = first + int(np.argmax(margins[first:] >= 0))
            earlier = (time, best.height - abs(self._change_at(best)))
            if last > first:
                earlier = self._times.flat[last - 1], margins[last - 1]
            later = np.interp(0, [min(earlier[1], 0), margins[last]], [earlier[0], self._times.flat[last]])
        between = np.zeros(heights.shape)
        between[first : last + 1] = errors.flat[first : last + 1]
        return float(later - time), self._raising(between.reshape(errors.shape) * (later - time) / (between.max() or 1))

    def _raising(self, sizes: np.ndarray) -> list[Share]:
        """The shares of a functional that one more degree raises by each slab's largest of `sizes[slab, sample]`."""
        samples = np.where(sizes > 0, abs(self._changes), 0).argmax(1)
        changes = self._changes[self._regions, samples]
        regions = np.flatnonzero((sizes.max(1) > 0) & (changes != 0))
        places = self._places[regions, samples[regions]]
        return self._curve.shares(regions, places[:, None], sizes.max(1)[regions] / changes[regions])

    def _missed(self, value: float, enriched: float) -> Valuation:
        """Where some solution may not reach the level, the run seeks the closest approach as a maximum."""
        curve = self._curve
        top = Peak.of(curve)
        time, _ = curve.where(top.best)
        closest = self._level + self._sign * top.best.height
        unknown = [unseen.scaled(self._span / unseen.size) for unseen in self._between_samples(self._regions[-1])]
        if not np.isfinite(closest):
            return replace(NO_VALUE, unseen_errors=unknown)
        rivals = top.rivals()
        error = top.change + sum(unseen.size for unseen in rivals)
        shares = [*top.shares(), *(share for unseen in rivals for share in unseen.shares)]
        falls_short = (self._heights.max(1) + CAUTION * abs(curve.changes()) < 0).all() and value == np.inf
        falls_short &= not unknown
        if self._may_start_beyond:
            falls_short = False
            shares += curve.shares(self._regions[:1], np.zeros((1, 1)), np.sign(self._changes[0, :1]))
        verb = "is never reached" if falls_short else "may never be reached"
        extreme = "the closest approach" if top.best.height < 0 else "the farthest value"
        remark = f"the level {self._level:.6g} {verb}: {extreme} is {closest:.6g} ± {error:.2g}, at t = {time:.6g}"
        scale = min(abs(closest) + 1e-3 * abs(self._level), np.ptp(self._heights[np.isfinite(self._heights)]))
        event = Event(time=time, point=None, level=closest, is_maximum=False, course=curve.course())
        is_final = bool(falls_short and error <= self.approach_error * scale)
        finding = Finding(event=event, remark=remark, is_undefined=True, is_final=is_final)
        of_remainders = [unseen.scaled(self._span / error) for unseen in rivals if unseen.location]
        unseen_errors = [UnseenError(self._span, shares), *largest_of(unknown), *of_remainders]
        return Valuation(value=value, enriched=enriched, size=0.0, unseen_errors=unseen_errors, finding=finding)


def _first_time(times: np.ndarray, heights: np.ndarray) -> float:
    """When the polygon through some samples first reaches zero; the last time if it never does."""
    times = times.ravel()
    heights = heights.ravel().clip(min=-1e300)
    if not (heights >= 0).any():
        return float(times[-1])
    past = int(np.argmax(heights >= 0))
    around = slice(max(past - 1, 0), past + 1)
    return float(np.interp(0, heights[around], times[around]))
