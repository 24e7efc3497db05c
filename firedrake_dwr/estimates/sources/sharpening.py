"""The height of a carried pulse, or of the layer under a wall's flux, that is far narrower than the grid.

Every degree smears it over about a cell and a step, so a point that it passes reads only a small share of its height.
That share grows by as much with each degree, and the saturation check then bounds nothing.
"""

from __future__ import annotations

import numpy as np

from ...sweeps.discretisation import Discretisation
from ...sweeps.local_errors import LocalErrors, absolute_sum, added
from ...sweeps.record import Record
from ..drift import size_of_parts
from ..localisation import quotient
from .quadrature import Quadrature
from .rounding import Rounding
from .source import ErrorSource


class Sharpening(ErrorSource):
    """What further degrees would add to a goal that two in a row have moved alike, until a later check finds less."""

    name = "sharpening"
    cause = "each degree moves the goal as far as the last, as where a point lies in a narrow pulse or layer"
    advice = "Let the run refine further, or pass adapt_degrees=True"
    slow = 0.5
    """A defect shows no convergence if it is over this share of the estimate's parts, and of any earlier defect."""
    grown = 2
    """An estimate of so many times the first loop's shows that refining has uncovered something."""
    fallen = 0.25
    """That is resolved once the estimate and the defect together are below this share of the largest estimate."""
    further_degrees = 10_000
    """The goal is then taken to move by so many more defects, as it would for a pulse of 1e-4 of a cell."""
    noise = 1e5
    """A defect within so many times the rounding term is the solvers', whose backward error is 1e-11."""

    def after_check(self, record: Record) -> list[LocalErrors] | None:
        problem = self.subproblem
        assert isinstance(problem, Discretisation)
        may_sharpen = [not own.equation.is_flow and own.may_sharpen for own in problem.subproblems]
        if not any(may_sharpen):
            return None
        is_sampled = any(may_sharpen[1:])
        moves = np.maximum(self._alike(record, is_sampled), self._emerging(record))
        if rounding := (record.parts[0].source_errors or {}).get(Rounding.name):
            moves *= moves > self.noise * rounding.absolute_sum()
        blamed = []
        for part, indicators, counts in zip(record.parts, record.indicators, may_sharpen, strict=True):
            sizes = indicators.sizes().scaled(np.full(len(moves), counts))
            of_samples = (part.source_errors or {}).get(Quadrature.name)
            blamed.append(added([sizes, of_samples]) if is_sampled and of_samples else sizes)
        factors = quotient(self.further_degrees * moves, absolute_sum(blamed))
        return [sizes.scaled(factors) for sizes in blamed]

    def _alike(self, record: Record, is_sampled: bool) -> np.ndarray:
        """[goal]: the check's defect, if it moves the goal on about as far as the estimate did; otherwise 0."""
        last = record.history[-1]
        onwards = np.sign(last.estimate) * [check.defect for check in record.checks]
        if is_sampled:  # A reader's samples of such a layer may swing either way.
            onwards = abs(onwards)
        earlier = np.abs([[check.defect for check in checks] for checks in record.earlier_checks] or [[0]]).max(0)
        return np.where(onwards > self.slow * np.maximum(size_of_parts(last), earlier), onwards, 0)

    def _emerging(self, record: Record) -> np.ndarray:
        """[goal]: how far two degrees move it, if refining has made the estimates grow, and not yet fall; otherwise 0.

        A pulse that the grid begins to hold is a little out of place, so one degree may move the goal either way.
        """
        parts = np.nan_to_num([size_of_parts(loop) for loop in record.history], posinf=0)
        moves = parts[-1] + np.abs([check.defect for check in record.checks])
        largest = parts.max(0)
        return np.where((largest > self.grown * parts[0]) & (moves > self.fallen * largest), moves, 0)
