"""The height of a carried pulse that is far narrower than the grid.

Every degree smears it over about a cell and a step, so a point that it passes reads only a small share of its height.
That share grows by as much with each degree, and the saturation check then bounds nothing.
"""

from __future__ import annotations

import numpy as np

from ...sweeps.local_errors import LocalErrors
from ...sweeps.record import Record
from ..drift import size_of_parts
from ..localisation import quotient
from .rounding import Rounding
from .source import ErrorSource


class Sharpening(ErrorSource):
    """What further degrees would add to a goal that two in a row have moved alike, until a later check finds less."""

    name = "sharpening"
    cause = "each degree moves the goal as far as the last, as where a narrow pulse is carried past a point"
    advice = "Let the run refine further, or pass adapt_degrees=True"
    slow = 0.5
    """A defect shows no convergence if it is over this share of the estimate's parts, and of any earlier defect."""
    further_degrees = 10_000
    """The goal is then taken to move by so many more defects, as it would for a pulse of 1e-4 of a cell."""
    noise = 1e5
    """A defect within so many times the rounding term is the solvers', whose backward error is 1e-11."""

    def after_check(self, record: Record) -> LocalErrors | None:
        if not self.subproblem.may_sharpen:
            return None
        last = record.history[-1]
        onwards = np.sign(last.estimate) * [check.defect for check in record.checks]
        earlier = np.abs([[check.defect for check in checks] for checks in record.earlier_checks] or [[0]]).max(0)
        sharpens = onwards > self.slow * np.maximum(size_of_parts(last), earlier)
        if rounding := (record.parts[0].source_errors or {}).get(Rounding.name):
            sharpens &= onwards > self.noise * rounding.absolute_sum()
        indicators = record.indicators[0].sizes()
        return indicators.scaled(quotient(sharpens * self.further_degrees * onwards, indicators.absolute_sum()))
