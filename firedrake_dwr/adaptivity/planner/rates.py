"""How fast the error will fall with halving and with degree.

The decay of a solution's highest modes tells how smooth it is (C. Mavriplis, Comput. Methods Appl. Mech. Engrg. 116,
1994), and the last step tells how far such a forecast came true.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import log2

import numpy as np

from ...estimates.drift import size_of_parts
from ...estimates.localisation import quotient
from ...estimates.sources.heterogeneity import Heterogeneity
from ...estimates.sources.tables import Tables
from ...spaces.cell_solution import CellSolution
from ...sweeps.local_errors import absolute_sum
from ...sweeps.record import Part, Record, Row
from ...sweeps.solution import Solution
from .grid_errors import GridErrors
from .options import PlannerOptions
from .smoothness import decay_in_space, decay_in_time

SMOOTH = 0.2
ROUGH = 0.65
"""Decays. Below the first a solution converges at nearly its full order; above the second it is singular."""


@dataclass(frozen=True)
class Convergence:
    """The order of the goal's error in space, or in time.

    Attributes:
        degree: The present one.
        decay: The ratio of the solution's highest mode to the one below, where the error is.
        factors: 2 if the error is a product of the primal's and the dual's, 1 for a norm of the primal's.
        superconvergence: Further orders, as dG has in time.
        first_order: The share of the error that no degree lessens, and that halving only halves.
    """

    degree: int
    decay: float
    factors: int
    superconvergence: int = 0
    first_order: float = 0.0
    of_full_order = 0.85
    """What even a smooth solution gains of its asymptotic order, on grids that only just resolve it."""
    slowing = 1.25
    """The next mode decays this many times more slowly than the last, as a precaution."""
    min_gain = 0.85
    """What a further degree leaves of the error at most, even at a singularity."""

    def best_rate(self, raised: int = 0) -> float:
        """The order for a smooth solution, in so many more degrees: 2p for a product, and p + 1 for a norm."""
        return max(1, self.factors * (self.degree + raised) + 2 - self.factors + self.superconvergence)

    def rate(self, raised: int = 0) -> float:
        """Halving divides the error by 2 to this power."""
        best = self.best_rate(raised)
        if_smooth = self.of_full_order * best
        # A singularity allows about the first order, and the cells around it a part of their own.
        if_rough = min(if_smooth, 1 + best / 5)
        rate = float(np.interp(self.decay, [SMOOTH, ROUGH], [if_smooth, if_rough]))
        share = self.first_order / self.gain(raised)
        return -log2(share / 2 + (1 - share) * 0.5**rate) if share else rate

    def gain(self, raised: int) -> float:
        """What so many more degrees leave of the error."""
        gain = min(self.min_gain, (self.slowing * self.decay) ** self.factors) ** raised
        return self.first_order + (1 - self.first_order) * gain


@dataclass(frozen=True)
class ProblemRates:
    """`upstream` has the convergence in space of each subproblem there; None for a flow, which keeps its degrees."""

    space: Convergence
    time: Convergence
    upstream: Sequence[Convergence | None] = ()


def estimate_rates(record: Record, errors: Sequence[GridErrors]) -> ProblemRates:
    """From the modes of the record's solutions, weighted by each part's errors. Collective."""
    factors = 1 if any(record.goal_is_error) else 2

    def in_space(solution: Solution | CellSolution, part: Part, own: GridErrors) -> Convergence | None:
        if not isinstance(solution, Solution):
            return None
        decay = decay_in_space(solution, own)
        return Convergence(solution.element.degree, decay, factors, first_order=_share_of_heterogeneity(part))

    solutions = [record.primal, *(own.solution for own in record.upstream)]
    space, *upstream = map(in_space, solutions, record.parts, errors)
    assert space is not None
    in_time = decay_in_time(record.primal, errors[0].time)
    time = Convergence(
        record.grids.degrees[1], in_time, factors, superconvergence=factors - 1, first_order=_share_of_tables(record)
    )
    return ProblemRates(space, time, upstream)


def _share_of_heterogeneity(part: Part) -> float:
    """Its largest share of a goal's error in space."""
    errors = (part.source_errors or {}).get(Heterogeneity.name)
    if errors is None or part.indicators is None:
        return 0.0
    own = errors.in_space()
    return float(quotient(own, own + abs(part.indicators.in_space())).max())


def _share_of_tables(record: Record) -> float:
    """Their largest share of a goal's error in time, over all parts."""
    found = [errors for part in record.parts if (errors := (part.source_errors or {}).get(Tables.name))]
    if not found:
        return 0.0
    own = absolute_sum(found)
    return float(quotient(own, own + sum(abs(errors.steps).sum(1) for errors in record.indicators)).max())


def credit_for_rates(history: Sequence[Row], reduction: float, options: PlannerOptions) -> float:
    """The share of the rates to believe. After a step that fell short, it is the share of the way that it made."""
    if len(history) < 2:
        return 1.0
    earlier, last = history[-2:]
    if last.dofs > options.free_growth * earlier.dofs or last.degree != earlier.degree:
        return 1.0
    before = size_of_parts(earlier).sum()
    now = size_of_parts(last).sum()
    if not now > 0 or earlier.uncertainty.sum() > options.unseen * before:
        return 1.0
    made = np.log(max(before / now, 1))
    share = np.clip(made / (made + np.log(reduction)), options.least_credit, 1)
    # In eighths, so that the number of ranks does not show in it.
    return float(np.round(8 * share) / 8)
