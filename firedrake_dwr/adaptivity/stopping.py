"""When a run ends: at its tolerance or at a limit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..estimates.budget import ErrorBudget
from ..estimates.diagnosis import diagnosis, remark_on_polygon
from ..estimates.drift import looks_back
from ..estimates.sources.geometry import Geometry
from ..sweeps.record import CheckStatus, Record, Upstream, Verdict

MAX_LOOPS = 50
MAX_DOFS = 5_000_000
MAX_DEPTH = 25
"""The defaults of `solve`'s limits."""


@dataclass(frozen=True)
class Limits:
    """The user's tolerances, each with an entry for each goal or None, and the most loops and dofs."""

    absolute: np.ndarray | None
    relative: np.ndarray | None
    loops: int
    dofs: float
    given: tuple[str, ...] = ()
    """The names of the options that the user has set, for the advice of a run that stops."""

    @property
    def has_tolerance(self) -> bool:
        return self.absolute is not None or self.relative is not None

    @property
    def may_be_met(self) -> bool:
        """Whether some tolerance is above zero."""
        return any(given is not None and given.any() for given in (self.absolute, self.relative))

    def tolerances(self, magnitudes: np.ndarray) -> np.ndarray:
        """[goal]: the larger of the two, as an absolute one; zero if there is none."""
        tolerances = np.zeros(len(magnitudes))
        if self.relative is not None:
            # It refers to the true goal, which may be that much smaller than the computed one.
            relative = self.relative.clip(max=1e300)
            tolerances = relative / (1 + relative) * np.abs(magnitudes)
        if self.absolute is not None:
            tolerances = np.maximum(tolerances, self.absolute)
        return tolerances

    def within_reach(self, record: Record) -> bool:
        """Whether the run converges if its checks find nothing."""
        return record.has_estimate and ToleranceCheck(record, self).within_reach

    def are_met(self, record: Record) -> bool:
        """Whether its whole uncertainty is within the tolerances."""
        return ToleranceCheck(record, self).has_converged

    def judge(self, record: Record) -> Verdict:
        """The stopping rule."""
        if not record.has_estimate:
            return Verdict(converged=False, reason="no estimate was asked for")
        status = ToleranceCheck(record, self)
        if status.has_converged:
            remarks = [finding.remark for finding in record.findings if finding.remark]
            return Verdict(converged=True, reason="; ".join([status.summary(), *remarks]) + status.on_kinks())
        if self.has_tolerance and not record.resolves_diffusion:
            return status.stopped("no estimate can be trusted")
        if looks_back(record.history) and status.only_lacks_values:
            return status.stopped("finer grids would not help")
        if len(record.history) >= self.loops:
            return status.stopped(f"reached max_loops={self.loops}")
        if record.history[-1].dofs >= self.dofs:
            return status.stopped(f"reached max_dofs={self.dofs:,.0f}")
        for own, part in zip(record.upstream, record.parts[1:], strict=True):
            if not (own.is_flow and part.steady) and _dofs(own) >= self.dofs:
                return status.stopped(f"the {own.name} reached max_dofs={self.dofs:,.0f}")
        if self.has_tolerance and status.is_down_to_rounding:
            return status.stopped("the tolerance is below rounding error")
        if self.may_be_met and status.is_down_to_the_misfit:
            return status.stopped("finer grids would not help")
        return Verdict(converged=False, reason=f"the run was cut short after loop {len(record.history)}", final=False)


class ToleranceCheck:
    """A record's error budget beside a run's tolerances. All arrays are [goal].

    A check that only a looser tolerance has asked for does not count, so a resumed run goes the way of a fresh one.
    """

    noise = 10
    """An uncertainty within so many times its rounding term cannot be made smaller."""
    futile_growth = 4
    """So many times the dofs would halve the part of the shape's error that refining can reduce."""

    def __init__(self, record: Record, limits: Limits) -> None:
        self.record = record
        self.limits = limits
        self.budget = ErrorBudget.of(record)
        self.tolerances = limits.tolerances(np.array(record.magnitudes))
        self.within_reach = limits.has_tolerance and bool((self.budget.before_check <= self.tolerances).all())
        """Whether the run converges if its checks find nothing."""

    @cached_property
    def bounds(self) -> np.ndarray:
        """What must come down to the tolerances: the uncertainty, with the check's terms once it is within reach."""
        return self.budget.total if self.within_reach else self.budget.before_check

    @property
    def has_converged(self) -> bool:
        return self.within_reach and bool((self.bounds <= self.tolerances).all())

    @property
    def only_lacks_values(self) -> bool:
        """Whether some goal has no value on any grid, and all others have met their tolerances."""
        is_final = np.array([finding.is_final for finding in self.record.findings], dtype=bool)
        return bool(is_final.any() and (is_final | (self.bounds <= self.tolerances)).all())

    @property
    def is_down_to_rounding(self) -> bool:
        """Whether each goal that misses its tolerance is mostly noise, which is too large or has stopped falling."""
        rounding = self.budget.terms["rounding"]
        is_hopeless = 2 * rounding > self.tolerances
        if len(history := self.record.history) > 1 and len(history[-2].uncertainty):
            is_hopeless |= 2 * self.budget.total > history[-2].uncertainty
        return bool(((self.bounds <= self.tolerances) | (is_hopeless & (self.bounds <= self.noise * rounding))).all())

    @property
    def is_down_to_the_misfit(self) -> bool:
        """Whether the shape alone keeps some goal from its tolerance, and many more dofs have not halved that."""
        history = self.record.history
        coarse = [loop for loop in history if self.futile_growth * loop.dofs <= history[-1].dofs]
        if not coarse or not len(coarse[-1].uncertainty):
            return False
        of_shape = self.budget.terms.get(Geometry.name, 0.0)
        has_stalled = 2 * of_shape > np.maximum(self.budget.total, coarse[-1].uncertainty)
        return bool((has_stalled & (of_shape > self.tolerances)).any())

    @property
    def saturation_defects(self) -> np.ndarray:
        """The sizes of those that count."""
        return self.record.saturation_defects * self.within_reach

    @property
    def awaits_check(self) -> bool:
        """Whether a saturation check is still to add to some goal's bound."""
        if self.within_reach:
            return bool(self.record.has_check(CheckStatus.PENDING).any())
        needs_none = self.record.has_check(CheckStatus.DONE) & (self.record.saturation_defects == 0)
        return not needs_none.all()

    @property
    def weights(self) -> np.ndarray:
        """How much each goal's indicators count in a marking: one over its tolerance, or zero once that is met."""
        scales = self.tolerances if self.tolerances.all() else self.budget.before_check
        return np.divide(1, scales, out=np.zeros(len(scales)), where=(self.bounds > self.tolerances) & (scales > 0))

    def stopped(self, cause: str) -> Verdict:
        """The verdict on a run that ends here, without having converged."""
        worst = self._worst_goal()
        explanation = diagnosis(self.record, self.budget, worst, self.within_reach, self.limits.given)
        if self.record.is_undefined[worst]:
            which = f" for '{self.record.goals[worst]}'" if len(self.record.goals) > 1 else ""
            return Verdict(converged=False, reason=f"{cause}; there is no sure value{which}. {explanation}")
        return Verdict(converged=False, reason=f"{cause}; {self.summary()}. {explanation}{self.on_kinks()}")

    def on_kinks(self) -> str:
        """Sentences to add to a verdict if a polygon's kinks could matter, from the full stop before them."""
        scales = self.tolerances if self.limits.has_tolerance else self.budget.before_check
        return remark_on_polygon(self.record, scales)

    def summary(self) -> str:
        """The uncertainty and the tolerance of the worst goal, as a clause."""
        worst = self._worst_goal()
        clause = f"the uncertainty is {self.budget.total[worst]:.3g}"
        if len(self.record.goals) > 1:
            clause += f" for '{self.record.goals[worst]}'"
        if not self.limits.has_tolerance:
            return f"{clause}; no tolerance was set"
        return f"{clause}, and the tolerance is {self.tolerances[worst]:.3g}"

    def _worst_goal(self) -> int:
        if not self.limits.has_tolerance:
            return int(np.argmax(self.budget.total))
        with np.errstate(divide="ignore", invalid="ignore"):
            return int(np.argmax(np.nan_to_num(self.budget.total / self.tolerances)))


def _dofs(upstream: Upstream) -> float:
    """About those of its u_h. A flow's velocity is stored one degree higher."""
    solution = upstream.solution
    assert solution.time is not None
    above = int(upstream.is_flow)
    in_cell = solution.element.dofs_per_cell(solution.element.degree - above)
    return solution.grid.cells * (solution.time.size - above) * in_cell
