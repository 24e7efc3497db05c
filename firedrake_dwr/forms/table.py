"""Measured data as an expression in t."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl.classes import Expr

from .expressions import nodes
from .time import Clock, t

held_clock = Clock(0.0, name="t held")
"""The time too, but a constant to `Dt`."""


class Readings:
    """A function of time that is linear, or constant, between readings, and keeps its first and last values outside."""

    def __init__(self, times: np.ndarray, values: np.ndarray, steps: bool) -> None:
        self.times, self.values, self.steps = times, values, steps

    def at(self, times: np.ndarray) -> np.ndarray:
        if self.steps:
            return self.values[(np.searchsorted(self.times, times, side="right") - 1).clip(min=0)]
        return np.interp(times, self.times, self.values)

    def slopes(self) -> Readings:
        if self.steps or len(self.times) == 1:
            return Readings(self.times[:1], np.zeros(1), steps=True)
        slopes = np.diff(self.values) / np.diff(self.times)
        return Readings(np.append(-np.inf, self.times), np.concatenate([[0], slopes, [0]]), steps=True)

    @cached_property
    def breaks(self) -> np.ndarray:
        """The times at which it jumps or bends."""
        if not self.steps:
            return self.slopes().breaks
        return self.times[1:][np.diff(self.values) != 0]

    def extremes(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value over each interval."""
        low, high = np.sort([self.at(starts), self.at(ends)], axis=0)
        first, last = np.searchsorted(self.times, [starts, ends], side="right")
        inside = first < last
        if inside.any():
            spans, span_of = np.unique(first[inside] * (len(self.times) + 1) + last[inside], return_inverse=True)
            edges, values = np.stack(np.divmod(spans, len(self.times) + 1), 1).ravel(), np.append(self.values, 0)
            low[inside] = np.minimum(low[inside], np.minimum.reduceat(values, edges)[::2][span_of])
            high[inside] = np.maximum(high[inside], np.maximum.reduceat(values, edges)[::2][span_of])
        return low, high


class Reading(Constant):
    """Stands for `readings` at the time t. Where Firedrake evaluates it at once, t is zero."""

    readings: Readings


def holds_table(expression: Expr) -> bool:
    return any(isinstance(node, Reading) for node in nodes(expression))


def delayed(reading: Reading, share: float) -> Reading:
    """The same readings, each later by a share of its time."""
    old = reading.readings
    return _reading(Readings(old.times + share * abs(np.nan_to_num(old.times, neginf=0)), old.values, old.steps))


def _reading(readings: Readings) -> Reading:
    reading = Reading(float(readings.at(np.zeros(1))[0]))
    reading.readings = readings
    return reading


def Table(times: Any, values: Any, steps: bool = False) -> Expr:
    """Measured data as a UFL expression in t: linear between readings, or with `steps`, held until the next.

    Before the first reading and after the last it keeps their values. A row of values for each time gives a vector.
    """
    times, values = _numbers(times, "times"), _numbers(values, "values")
    if times.ndim != 1 or not len(times):
        raise ValueError(f"A Table's times must be a list of at least one number, not of the shape {times.shape}.")
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise ValueError(f"A Table has {len(times)} times, but values of the shape {values.shape}.")
    for name, numbers in ("times", times), ("values", values):
        if not np.isfinite(numbers).all():
            index = int(np.argwhere(~np.isfinite(numbers))[0, 0])
            raise ValueError(
                f"A Table's {name} must be finite, but {name}[{index}] is NaN, infinite or missing. "
                "Leave that reading out, or fill the gap."
            )
    if (np.diff(times) <= 0).any():
        index = int(np.argmax(np.diff(times) <= 0))
        raise ValueError(
            f"A Table's times must increase strictly, but times[{index}] = {times[index]:.15g} is followed by "
            f"{times[index + 1]:.15g}. Sort the readings, and keep one for each time."
        )

    def scalar(column: np.ndarray) -> Expr:
        # The second term is zero, and gives Dt its value.
        readings = Readings(times, np.ascontiguousarray(column), bool(steps))
        return _reading(readings) + _reading(readings.slopes()) * (t - held_clock)

    return scalar(values) if values.ndim == 1 else ufl.as_vector([scalar(column) for column in values.T])


def _numbers(data: Any, name: str) -> np.ndarray:
    try:
        if np.asarray(data).dtype.kind in "mMc":
            raise TypeError
        return np.ma.array(data, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"A Table's {name} must be real numbers. Give dates as times in the problem's unit.") from None
