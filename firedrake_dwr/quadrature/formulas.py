"""Scalar formulas in x and t, evaluated by NumPy at arrays of points or enclosed over arrays of boxes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..forms.instants import later
from ..forms.table import Readings
from .operations import Operation, Range

AXES = 3
"""Gradients have three entries in any dimension."""


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation on other formulas; or a table's readings; or one operand, some `margins` later; or else
    constant + rate·t + gradient·x."""

    operation: Operation | None = None
    operands: tuple[Formula, ...] = ()
    readings: Readings | None = None
    margins: int = 0
    constant: float = 0.0
    rate: float = 0.0
    gradient: tuple[float, ...] = (0.0,) * AXES
    in_space: bool = False
    in_time: bool = False

    @property
    def affine(self) -> bool:
        return not self.operands and self.readings is None

    @property
    def fixed(self) -> bool:
        """Whether it is a number."""
        return not (self.in_space or self.in_time)


def in_order(formulas: Iterable[Formula]) -> list[Formula]:
    """The formulas and all their parts, operands first."""
    found: dict[Formula, None] = {}

    def visit(formula: Formula) -> None:
        if formula not in found:
            for operand in formula.operands:
                visit(operand)
            found[formula] = None

    for formula in formulas:
        visit(formula)
    return list(found)


def values(ordered: list[Formula], points: np.ndarray | None, times: np.ndarray) -> dict[Formula, np.ndarray]:
    """The values of formulas from `in_order`, at `points[..., axis]` and `times[...]`."""
    known: dict[Formula, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for formula in ordered:
            if formula.operation is not None:
                known[formula] = formula.operation.value(*(known[operand] for operand in formula.operands))
            elif formula.readings is not None:
                known[formula] = formula.readings.at(times)
            elif formula.margins:
                (operand,) = formula.operands
                known[formula] = values(in_order([operand]), None, later(times, formula.margins))[operand]
            else:
                known[formula] = formula.constant + formula.rate * times + _along_gradient(formula, points)
    return known


def ranges(
    ordered: list[Formula], hulls: np.ndarray | None, times: Range, known: dict[Formula, Range] | None = None
) -> dict[Formula, Range]:
    """Enclosures over boxes, each the convex hull of `hulls[point, box, axis]` for an interval of time."""
    if known is None:
        known = {}
    with np.errstate(all="ignore"):
        for formula in ordered:
            if formula in known:
                continue
            if formula.operation is not None:
                known[formula] = formula.operation.range(*(known[operand] for operand in formula.operands))
            elif formula.readings is not None:
                known[formula] = Range(*formula.readings.extremes(*times))
            elif formula.margins:
                known[formula] = known[formula.operands[0]]
            else:
                early, late = times if formula.rate >= 0 else times[::-1]
                low = formula.constant + formula.rate * early
                high = formula.constant + formula.rate * late
                if formula.in_space:
                    at_points = _along_gradient(formula, hulls)
                    low = low + at_points.min(0)
                    high = high + at_points.max(0)
                known[formula] = Range(low, high)
    return known


def _along_gradient(formula: Formula, points: np.ndarray | None) -> Any:
    if not formula.in_space:
        return 0.0
    assert points is not None
    return points @ np.array(formula.gradient[: points.shape[-1]])
