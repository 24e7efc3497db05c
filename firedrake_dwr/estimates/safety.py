"""The constants of the uncertainty. They were chosen on the calibration problems of `make trust`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..sweeps.record import Row
from .drift import looks_back


@dataclass(frozen=True)
class SafetyFactors:
    """The factors in U = γ (c₁P + c₂(S − P) + c₃D) + c₄E + c₅|J| + c₆(1 + min(C/P, 1)) C of docs/method.md.

    Attributes:
        parts: c₁, on P = |η_time| + |η_space| + |η_flow|. It covers a u⁺ that removes four fifths of the error.
        cancellation: c₂, on what Σ|η| has over P. A sum may be small by chance.
        drift: c₃, on how far value + estimate has moved in recent loops.
        sources: c₄, on the errors that DWR cannot see. Each is measured by one comparison, which falls short.
        rounding: c₅, on the goal's magnitude: about fifty units in the last place.
        saturation: c₆, on the check's defect C. It covers further degrees that each leave three quarters of the last.
        last_gain: c₇, on what the last degree has gained, in a check from below. The next may gain nothing by chance.
        slowest_from_below: A check from below counts only if P is less than this share of that gain.
        recent_loops: The most loops that D looks back, so that many small steps do not hold a run up.
        relevant_drift: A loop whose P was more than so many times today's first two terms counts in proportion.
        most_amplification: The largest γ. Past it, value and estimate say nothing of each other.
        unchecked: On Σ|η|, in place of the check in a run that has no history to go by.
        slowest_rate: Where the check is impossible, errors are taken to fall like the dofs to this power.
        blindness: Indicators that sum to so many times less than C do not show where the error is.
    """

    parts: float = 1.25
    cancellation: float = 0.1
    drift: float = 0.5
    sources: float = 1.5
    rounding: float = 1e-14
    saturation: float = 4.0
    last_gain: float = 0.15
    slowest_from_below: float = 0.3
    recent_loops: int = 4
    relevant_drift: float = 3.0
    most_amplification: float = 100.0
    unchecked: float = 3.0
    slowest_rate: float = 0.25
    blindness: float = 2.0

    @classmethod
    def after(cls, history: Sequence[Row]) -> SafetyFactors:
        """c₁ and c₂ are larger until the dofs have tripled, since no drift can yet show slow convergence."""
        if looks_back(history):
            return cls()
        return cls(parts=1.5, cancellation=0.25)
