"""The operations of which formulas are made: their values, and their ranges by interval arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..forms.lookup import Broken
from ..forms.table import Readings


class Range(NamedTuple):
    """Intervals, as in R. E. Moore's Interval Analysis (1966)."""

    low: np.ndarray
    high: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return np.where(self.high == self.low, 0.0, self.high - self.low)

    @property
    def least_size(self) -> np.ndarray:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def greatest_size(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)


class Feature(Enum):
    """Why Gauss points may miss a function. Halving a box soon cures only the first."""

    STEEP = 1
    SINGULAR = 2
    KINK = 3
    JUMP = 4


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of formulas.

    Attributes:
        value: At arrays of numbers.
        range: An enclosure, from the `Range` of each operand.
        feature: Why Gauss points may miss it, if they may.
        excess: From the range of the first operand over a box. Above one, Gauss points there may miss the feature. The
            numbers in these functions are the widths that the default rule still integrates to a few digits.
        swings: Whether it oscillates.
        exponent: The exponent, if it is a power that is singular at zero.
        domain: It is NaN where its first operand lies outside these limits.
        knots: Where it has its kinks or jumps, if it is a table.
    """

    value: Callable[..., np.ndarray]
    range: Callable[..., Range]
    feature: Feature | None = None
    excess: Callable[[Range], np.ndarray] | None = None
    swings: bool = False
    exponent: float = 0.0
    domain: tuple[float, float] = (-np.inf, np.inf)
    knots: np.ndarray | None = None


def _hull(*values: np.ndarray) -> Range:
    """NaN, as from 0 · ∞, is passed over."""
    low = high = values[0]
    for other in values[1:]:
        low = np.fmin(low, other)
        high = np.fmax(high, other)
    return Range(low, high)


def _monotone(function: Callable, least: float = -np.inf, greatest: float = np.inf) -> Callable[[Range], Range]:
    """The enclosure of a function that is monotone between two limits, and not defined outside."""
    return lambda a: _hull(function(np.clip(a.low, least, greatest)), function(np.clip(a.high, least, greatest)))


def _even(function: Callable) -> Callable[[Range], Range]:
    """The enclosure of an even function that is monotone from zero."""
    return lambda a: _hull(function(a.least_size), function(a.greatest_size))


def _product(a: Range, b: Range) -> Range:
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _cosine(a: Range, shift: float = 0.0) -> Range:
    first = (a.low - shift) / (2 * np.pi)
    last = (a.high - shift) / (2 * np.pi)
    low, high = _hull(np.cos(a.low - shift), np.cos(a.high - shift))
    has_crest = np.floor(last) >= np.ceil(first)
    has_trough = np.floor(last - 0.5) >= np.ceil(first - 0.5)
    return Range(np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high))


def _angle(y: Range, x: Range) -> Range:
    low, high = _hull(*(np.arctan2(b, a) for b in y for a in x))
    on_cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    return Range(np.where(on_cut, -np.pi, low), np.where(on_cut, np.pi, high))


def _choice(condition: Range, a: Range, b: Range) -> Range:
    only_a = condition.low == 1
    only_b = condition.high == 0
    low = np.fmin(a.low, b.low)
    high = np.fmax(a.high, b.high)
    return Range(
        np.where(only_a, a.low, np.where(only_b, b.low, low)), np.where(only_a, a.high, np.where(only_b, b.high, high))
    )


def _changes_sign(a: Range) -> np.ndarray:
    return np.where((a.low < 0) & (a.high > 0), np.inf, 0.0)


def _decades(a: Range) -> np.ndarray:
    return np.log10(a.greatest_size / a.least_size)


def _exponential_excess(a: Range) -> np.ndarray:
    """A tail matters less the lower it is."""
    return np.where(a.high < -20, 0.0, a.width / (6 + 1.5 * np.maximum(-a.high, 0)))


def _front_excess(a: Range) -> np.ndarray:
    """For tanh and erf, which are flat beyond ten."""
    return np.where(a.least_size > 10, 0.0, a.width / (4 + 2 * a.least_size))


def _periods(a: Range) -> np.ndarray:
    """The periods of a wave over a range of its phase, with a little slack for a box of exactly one."""
    return a.width / (2.02 * np.pi)


def _chosen(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(condition > 0, a, b)


def _step(a: np.ndarray) -> np.ndarray:
    return np.where(a > 0, 1.0, 0.0)


ADD = Operation(np.add, lambda a, b: Range(a.low + b.low, a.high + b.high))
MULTIPLY = Operation(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), _product)
"""Zero times NaN is zero: UFL differentiates a maximum into such products, and one branch may have no value."""
POSITIVE = Operation(_step, _monotone(_step), Feature.JUMP, lambda a: np.where((a.low <= 0) & (a.high > 0), np.inf, 0))
CHOICE = Operation(_chosen, _choice)
ABS = Operation(np.abs, _even(np.abs), Feature.KINK, _changes_sign)
MAXIMUM = Operation(
    lambda gap, a, b: np.fmax(a, b),
    lambda gap, a, b: Range(np.fmax(a.low, b.low), np.fmax(a.high, b.high)),
    Feature.KINK,
    _changes_sign,
)
"""max(a, b), whose operands are a − b, a and b."""
ANGLE = Operation(np.arctan2, _angle)
FUNCTIONS = {
    "exp": Operation(np.exp, _monotone(np.exp), Feature.STEEP, _exponential_excess),
    "ln": Operation(np.log, _monotone(np.log, 0), Feature.SINGULAR, _decades, domain=(0, np.inf)),
    "cos": Operation(np.cos, _cosine, Feature.STEEP, _periods, swings=True),
    "sin": Operation(np.sin, partial(_cosine, shift=np.pi / 2), Feature.STEEP, _periods, swings=True),
    "cosh": Operation(np.cosh, _even(np.cosh), Feature.STEEP, lambda a: a.width / 6),
    "sinh": Operation(np.sinh, _monotone(np.sinh), Feature.STEEP, lambda a: a.width / 6),
    "tanh": Operation(np.tanh, _monotone(np.tanh), Feature.STEEP, _front_excess),
    "erf": Operation(special.erf, _monotone(special.erf), Feature.STEEP, _front_excess),
    "atan": Operation(np.arctan, _monotone(np.arctan), Feature.STEEP, lambda a: a.width / (4 + 4 * a.least_size)),
    "asin": Operation(np.arcsin, _monotone(np.arcsin, -1, 1), domain=(-1, 1)),
    "acos": Operation(np.arccos, _monotone(np.arccos, -1, 1), domain=(-1, 1)),
}
HIGHEST_PLAIN_POWER = 8
"""A higher power is as steep as an exponential. The default rule integrates a lower one nearly exactly."""


@cache
def power(exponent: float) -> Operation:
    """a ↦ a to a fixed exponent."""

    def value(a: np.ndarray) -> np.ndarray:
        return np.power(a, exponent)

    def with_pole(a: Range) -> Range:
        on_pole = (a.low <= 0) & (a.high >= 0)
        low, high = _monotone(value)(a)
        return Range(np.where(on_pole & (a.low < 0), -np.inf, low), np.where(on_pole & (a.high > 0), np.inf, high))

    if exponent % 1:
        enclose = _monotone(value, 0)
    elif exponent % 2 == 0:
        enclose = _even(value)
    else:
        enclose = _monotone(value) if exponent > 0 else with_pole
    domain = (0 if exponent % 1 else -np.inf, np.inf)
    if abs(exponent) > HIGHEST_PLAIN_POWER:
        return Operation(value, enclose, Feature.STEEP, lambda a: abs(exponent) * _decades(a) / 3, domain=domain)
    if exponent > 0 and exponent % 1 == 0:
        return Operation(value, enclose)
    return Operation(value, enclose, Feature.SINGULAR, _decades, exponent=exponent, domain=domain)


@cache
def bessel(kind: str, order: float) -> Operation:
    """The Bessel function J or Y of a whole order."""
    value = partial({"j": special.jv, "y": special.yv}[kind], order)

    def oscillating(a: Range) -> Range:
        # Between its ends such a function strays by no more than its slope, which is below one, allows.
        low, high = _hull(value(a.low), value(a.high))
        stray = np.minimum(a.width / 2, 2)
        return Range(low - stray, high + stray)

    return Operation(value, oscillating, Feature.STEEP, _periods, swings=True)


@lru_cache(maxsize=64)
def lookup(function: Broken) -> Operation:
    """A table that is linear between its knots, or its derivative."""
    knots = function.knots
    has_jumps = not function.slopes.any()
    readings = (
        Readings(np.append(-np.inf, knots), function.values, True)
        if has_jumps
        else Readings(knots, function(knots), False)
    )

    def enclosure(a: Range) -> Range:
        low, high = np.broadcast_arrays(a.low, a.high)
        return Range(*(ends.reshape(low.shape) for ends in readings.extremes(low.ravel(), high.ravel())))

    def holds_a_knot(a: Range) -> np.ndarray:
        return np.where(np.searchsorted(knots, a.low, side="right") < np.searchsorted(knots, a.high), np.inf, 0.0)

    return Operation(function, enclosure, Feature.JUMP if has_jumps else Feature.KINK, holds_a_knot, knots=knots)
