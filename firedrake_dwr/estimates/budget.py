"""What a run stands behind: its uncertainty, as a sum of named terms. docs/method.md gives the reason for each.

The estimate is J(u⁺) − J(u_h), and says nothing of J(u) − J(u⁺). The evidence for that is how far value + estimate
has moved since coarser grids, and how far it moves in the saturation check, or has moved since a lower degree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..sweeps.local_errors import LocalErrors, absolute_sum
from ..sweeps.record import CheckStatus, Part, Record
from .coherence import coherent, scatter
from .drift import best_values, drift, growth, looks_back
from .localisation import localised
from .safety import SafetyFactors

UNDEFINED = "undefined"
"""The infinite term of a goal that may have no value."""
CHECK_TERMS = ("saturation", "unchecked", "thin_layers")
"""The terms that are known only once the saturation check has been asked for, or that stand in its place."""


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The uncertainty of a record's goals.

    Attributes:
        terms: [goal] for each name. None is negative.
        factors: The safety factors that they include.
        parts: The record's, in whose steps and cells the terms sit.
    """

    terms: dict[str, np.ndarray]
    factors: SafetyFactors
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, record: Record) -> ErrorBudget:
        """For a record that has an estimate."""
        factors = SafetyFactors.after(record.history)
        terms = _estimated_terms(record, factors) | _source_terms(record, factors)
        terms["rounding"] = terms.pop("rounding", 0.0) + factors.rounding * np.abs(record.magnitudes)
        terms |= _check_terms(record, factors)
        if record.is_undefined.any():
            terms[UNDEFINED] = np.where(record.is_undefined, np.inf, 0.0)
        return cls(terms, factors, record.parts)

    @property
    def total(self) -> np.ndarray:
        """[goal]: the uncertainty."""
        return self.without()

    @property
    def before_check(self) -> np.ndarray:
        """[goal]: what the uncertainty is if the saturation check finds nothing."""
        return self.without(*CHECK_TERMS)

    def without(self, *names: str) -> np.ndarray:
        """[goal]: the sum of all other terms."""
        return np.sum([term for name, term in self.terms.items() if name not in names], axis=0)

    def of_goal(self, number: int) -> dict[str, float]:
        """The terms of one goal, without those that vanish."""
        return {name: float(term[number]) for name, term in self.terms.items() if term[number] != 0}

    def dominant(self, goal: int, leaving_out: tuple[str, ...] = ()) -> str:
        """The name of a goal's largest term."""
        names = [name for name in self.terms if name not in leaving_out]
        return max(names, key=lambda name: self.terms[name][goal])

    def localised(self, saturation_defects: np.ndarray) -> list[LocalErrors]:
        """For each part: how much of the uncertainty each step and each cell causes.

        `saturation_defects[goal]` are those of the check that are to count.
        """
        return localised(self.parts, self.factors, saturation_defects)


def with_uncertainty(record: Record, seconds: float) -> Record:
    """The record with its budget's total in the last row, and the time that the loop has taken so far."""
    *earlier, last = record.history
    last = replace(last, uncertainty=ErrorBudget.of(record).total, seconds=seconds)
    return replace(record, history=(*earlier, last))


def _estimated_terms(record: Record, factors: SafetyFactors) -> dict[str, np.ndarray]:
    """The terms that come from the DWR indicators."""
    of_problem, *upstream = record.indicators
    terms = {"time": factors.parts * abs(of_problem.in_time()), "space": factors.parts * abs(of_problem.in_space())}
    for own, errors in zip(record.upstream, upstream, strict=True):
        terms[own.name] = factors.parts * _size_of_parts([errors])
    terms["cancellation"] = factors.cancellation * _cancelled(record)
    relevant = factors.relevant_drift * sum(terms.values())
    recent = record.history[-1 - factors.recent_loops :]
    terms["drift"] = factors.drift * drift(recent, record.goal_is_error, relevant)

    last = record.history[-1]
    values = last.value
    # Where u⁺ multiplies the goal, the true solution may do so again.
    amplification = (_ratio(best_values(last, record.goal_is_error), values) - 1).clip(1, factors.most_amplification)
    amplification[record.is_control] = 1  # A control's zero is no more than a point on its scale.
    terms = {name: np.where(record.goal_is_error, 0.0, amplification * term) for name, term in terms.items()}
    terms["error"] = np.where(record.goal_is_error, values, 0.0)
    return terms


def _cancelled(record: Record) -> np.ndarray:
    """S − P. What neighbours cancel, all over a mesh, counts in S only as much as random signs would leave."""
    indicators = record.indicators
    left_by_neighbours = absolute_sum(map(coherent, record.parts)) + scatter(indicators)
    return (np.minimum(absolute_sum(indicators), left_by_neighbours) - _size_of_parts(indicators)).clip(min=0)


def _source_terms(record: Record, factors: SafetyFactors) -> dict[str, np.ndarray]:
    terms: dict[str, np.ndarray] = {}
    for part in record.parts:
        for name, errors in (part.source_errors or {}).items():
            terms[name] = terms.get(name, 0.0) + factors.sources * errors.absolute_sum()
    return dict(sorted(terms.items()))


def _check_terms(record: Record, factors: SafetyFactors) -> dict[str, np.ndarray]:
    if not record.resolves_diffusion:
        return {"thin_layers": np.full(len(record.goals), np.inf)}
    parts = _size_of_parts(record.indicators)
    defects = record.saturation_defects
    # The closer a defect comes to the estimate, the more slowly the degrees converge, and the more is left.
    from_above = factors.saturation * (1 + _ratio(defects, parts).clip(max=1)) * defects
    is_from_below = record.has_check(CheckStatus.FROM_BELOW)
    is_checked = is_from_below | record.has_check(CheckStatus.DONE)
    return {
        "saturation": np.where(is_from_below, _from_below(record, factors), from_above),
        "unchecked": np.where(is_checked, 0.0, _in_place_of_check(record, factors)),
    }


def _from_below(record: Record, factors: SafetyFactors) -> np.ndarray:
    """P stands where the check from above has its defect, and so counts c₆ (1 + P/G) times, of which c₁ has a part."""
    parts = _size_of_parts(record.indicators)
    gains = np.abs([check.gain for check in record.checks])
    slowness = _ratio(parts, gains).clip(max=1)
    bound = (factors.saturation * (1 + slowness) - factors.parts) * parts + factors.last_gain * gains
    return np.where(parts <= factors.slowest_from_below * gains, bound, np.inf)


def _in_place_of_check(record: Record, factors: SafetyFactors) -> np.ndarray:
    is_impossible = record.has_check(CheckStatus.IMPOSSIBLE)
    sizes = absolute_sum(record.indicators)
    whole_drift = drift(record.history, record.goal_is_error)
    if not looks_back(record.history):
        return np.where(is_impossible, np.inf, factors.unchecked * sizes + whole_drift)
    # Indicators that wiggle never get small, and a run too large to check has only its history to go by.
    still_to_drift = whole_drift / (growth(record.history) ** factors.slowest_rate - 1)
    extrapolated = 2 * _size_of_parts(record.indicators) + still_to_drift
    return np.where(is_impossible, np.minimum(sizes, extrapolated), sizes) + whole_drift


def _size_of_parts(indicators: list[LocalErrors]) -> np.ndarray:
    """[goal]: P, the sum of |η_time| + |η_space| over the subproblems."""
    return np.sum([abs(errors.in_time()) + abs(errors.in_space()) for errors in indicators], axis=0)


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(numerators / denominators))
