"""Measured data as an expression in t."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl.classes import Expr, Product, Sum, Zero

from ..arguments import in_seconds
from ..errors import UnsupportedError
from .expressions import contains, expand_derivatives, nodes, rewrite, substitute, varies_in_space
from .lookup import tabulated, with_lookups
from .snapshots import are_snapshots, snapshots
from .time import Clock, clock, t


class HeldTime(Clock):
    """The time at which a table is read, but a constant to `Dt`."""

    argument: Expr = clock


held_clock = HeldTime(0.0, name="t held")


class Readings:
    """A function of time that is linear, or constant, between readings, and keeps its first and last values outside."""

    def __init__(self, times: np.ndarray, values: np.ndarray, steps: bool) -> None:
        self.times = times
        self.values = values
        self.steps = steps

    def at(self, times: np.ndarray) -> np.ndarray:
        if self.steps:
            return self.values[(np.searchsorted(self.times, times, side="right") - 1).clip(min=0)]
        return np.interp(times, self.times, self.values)

    def slopes(self) -> Readings:
        """Its derivative between the readings."""
        if self.steps or len(self.times) == 1:
            return Readings(self.times[:1], np.zeros(1), steps=True)
        slopes = np.diff(self.values) / np.diff(self.times)
        return Slopes(np.append(-np.inf, self.times), np.concatenate([[0], slopes, [0]]), steps=True)

    def composed(self, offset: float, rate: float) -> Readings:
        """t ↦ the value at offset + rate·t"""
        if not rate:
            return Readings(np.zeros(1), self.at(np.array([offset])), steps=True)
        times = (self.times - offset) / rate
        if rate > 0:
            return type(self)(times, self.values, self.steps)
        if not self.steps:
            return Readings(times[::-1], self.values[::-1], steps=False)
        return type(self)(np.append(-np.inf, times[:0:-1]), self.values[::-1], steps=True)

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and the last reading."""
        first, last = self.times[np.isfinite(self.times)][[0, -1]]
        return first, last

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
            edges = np.stack(np.divmod(spans, len(self.times) + 1), 1).ravel()
            values = np.append(self.values, 0)
            low[inside] = np.minimum(low[inside], np.minimum.reduceat(values, edges)[::2][span_of])
            high[inside] = np.maximum(high[inside], np.maximum.reduceat(values, edges)[::2][span_of])
        return low, high


class Slopes(Readings):
    """The derivative of a linear table. At the last reading it still has the last slope, for a run that ends there."""

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.where(times == self.times[-1], self.values[-2], super().at(times))


class TimeSeries(Constant):
    """Stands for a function of t that NumPy evaluates, and not the kernels."""

    @property
    def moves(self) -> bool:
        """Whether it changes in time."""
        return True


class Reading(TimeSeries):
    """Stands for `readings` at the time `argument`. Where Firedrake evaluates it at once, that is zero."""

    readings: Readings
    argument: Expr = clock

    @property
    def moves(self) -> bool:
        return contains(self.argument, clock)


def holds_table(expression: Expr) -> bool:
    return any(isinstance(node, TimeSeries) for node in nodes(expression))


def with_table_arguments(expression: Expr) -> Expr:
    """Tell each table the time at which it is read, where `replace` has put another expression for its t.

    A table of anything else becomes a `Lookup`.
    """
    expression = with_lookups(expression)

    def rule(node: Expr) -> Expr | None:
        if (parts := _parts_of_table(node)) is None:
            return None
        value, slope, elapsed = parts
        if elapsed == t - held_clock or not contains(elapsed, held_clock):
            return node
        argument = expand_derivatives(substitute(elapsed, held_clock, Zero()))
        if varies_in_space(argument) or holds_table(argument) or not _is_affine_in_time(argument):
            raise UnsupportedError(
                "The t of a Table has been replaced by an expression that is not supported. It may be a + b*t, "
                "where a and b are numbers, Constants or Functions in R."
            )
        held = HeldTime(0.0)
        held.argument = argument
        new_slope = _reading(slope.readings, argument) * substitute(elapsed, held_clock, held)
        return _reading(value.readings, argument) + new_slope

    return rewrite(expression, rule) if holds_table(expression) else expression


def _parts_of_table(node: Expr) -> tuple[Reading, Reading, Expr] | None:
    """The value, the slope and the elapsed time, if `Table` made the node as value + slope·elapsed."""
    if not isinstance(node, Sum):
        return None
    value, product = sorted(node.ufl_operands, key=lambda operand: not isinstance(operand, Reading))
    if not (isinstance(value, Reading) and isinstance(product, Product)):
        return None
    slope, elapsed = sorted(product.ufl_operands, key=lambda operand: not isinstance(operand, Reading))
    return (value, slope, elapsed) if isinstance(slope, Reading) else None


def _is_affine_in_time(expression: Expr) -> bool:
    switches = any(isinstance(node, ufl.classes.Condition) and contains(node, clock) for node in nodes(expression))
    return not (switches or contains(expand_derivatives(ufl.diff(ufl.variable(expression), t)), clock))


def _reading(readings: Readings, argument: Expr = clock) -> Reading:
    reading = Reading(float(readings.at(np.zeros(1))[0]))
    reading.readings = readings
    reading.argument = argument
    return reading


def Table(times: Any, values: Any, steps: bool = False, *, of: Any = None) -> Expr:
    """Measured data as a UFL expression. Before the first reading and after the last it keeps their values.

    Args:
        times: When the readings were taken, increasing. Durations, such as NumPy's `timedelta64`, are read as seconds.
            With `of`, they are the values of that expression.
        values: One for each time. A row for each time gives a vector. Functions in one space, or Rasters on one grid,
            are snapshots of a field. They are copied.
        steps: Whether a value holds until the next reading. Otherwise the data is linear between them.
        of: A scalar expression on which it depends in place of t, such as u for a measured k(u).
    """
    if of is not None and not (isinstance(of, Expr) and of.ufl_shape == () and not of.ufl_free_indices):
        raise TypeError(f"A Table's of= must be a scalar UFL expression, such as u or x[0], not {of!r}.")
    argument = "times" if of is None else "xs"
    times = in_seconds(times, f"A Table's {argument}")
    if times.ndim != 1 or not len(times):
        raise ValueError(f"A Table's {argument} must be a list of at least one number, not of the shape {times.shape}.")
    _check_finite(times, argument)
    if (np.diff(times) <= 0).any():
        index = int(np.argmax(np.diff(times) <= 0))
        raise ValueError(
            f"A Table's {argument} must increase strictly, but {argument}[{index}] = {times[index]:.15g} is followed "
            f"by {times[index + 1]:.15g}. Sort the readings, and keep one of any that repeat."
        )
    if are_snapshots(values):
        if of is not None and of is not t:
            raise UnsupportedError("A Table of Functions or Rasters depends on t alone: leave out of=.")
        return snapshots(times, list(values), bool(steps))
    values = in_seconds(values, "A Table's values")
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise ValueError(f"A Table has {len(times)} {argument}, but values of the shape {values.shape}.")
    _check_finite(values, "values")

    def scalar(column: np.ndarray) -> Expr:
        if of is not None and of is not t:
            return tabulated(times, column, bool(steps), of)
        # The second term is zero, and gives Dt its value.
        readings = Readings(times, np.ascontiguousarray(column), bool(steps))
        return _reading(readings) + _reading(readings.slopes()) * (t - held_clock)

    if values.ndim == 1:
        return scalar(values)
    return ufl.as_vector([scalar(column) for column in values.T])


def _check_finite(numbers: np.ndarray, name: str) -> None:
    if not np.isfinite(numbers).all():
        index = int(np.argwhere(~np.isfinite(numbers))[0, 0])
        raise ValueError(
            f"A Table's {name} must be finite, but {name}[{index}] is NaN, infinite or missing. "
            "Leave that reading out, or fill the gap."
        )
