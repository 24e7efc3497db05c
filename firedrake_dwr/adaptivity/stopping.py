"""When a run ends: at its tolerance or at a limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimates.uncertainty import ROUNDING, data_uncertainty, least_uncertainty, uncertainty
from ..spaces.velocity import Velocity
from ..sweeps.record import Record, Verdict

MAX_LOOPS, MAX_DOFS, MAX_DEPTH = 50, 5_000_000, 25
FAR, FARTHEST = 100, 1e8
THIN_LAYERS = (
    "a diffusion, permeability or viscosity has layers that are thinner than the cells, and refining cannot reach "
    "them all within the limits. Give a mesh that follows them"
)
UNRESOLVED = (
    "the grid does not resolve the data, an instability, a layer whose slope the goal reads, or the level at which "
    "a conditional in u jumps"
)


@dataclass(frozen=True)
class Limits:
    """The tolerances have an entry for each goal, or are None."""

    absolute: np.ndarray | None
    relative: np.ndarray | None
    loops: int
    dofs: float

    @property
    def has_tolerance(self) -> bool:
        return self.absolute is not None or self.relative is not None

    @property
    def may_be_met(self) -> bool:
        """Whether some tolerance is above zero."""
        return any(given is not None and given.any() for given in (self.absolute, self.relative))

    def _tolerances(self, record: Record) -> np.ndarray:
        # A relative tolerance refers to the true goal, which may be that much smaller than the computed one.
        relative = 0 if self.relative is None else self.relative.clip(max=1e300)
        share = relative / (1 + relative)
        return np.maximum(0 if self.absolute is None else self.absolute, share * np.abs(record.magnitudes))

    def within_reach(self, record: Record) -> bool:
        """Whether the run converges if the extra solve finds nothing."""
        if record.contributions is None or not self.has_tolerance:
            return False
        return bool((least_uncertainty(record) <= self._tolerances(record)).all())

    def _bounds(self, record: Record) -> np.ndarray:
        """Without a check that a looser tolerance asked for, so that a resumed run goes the way of a fresh one."""
        return uncertainty(record) if self.within_reach(record) else least_uncertainty(record)

    def weights(self, record: Record) -> np.ndarray:
        """How much each goal's indicators count in the marking."""
        tolerances, bounds = self._tolerances(record), self._bounds(record)
        scales = tolerances if tolerances.all() else least_uncertainty(record)
        return np.divide(1, scales, out=np.zeros(len(scales)), where=(bounds > tolerances) & (scales > 0))

    def aims(self, record: Record) -> tuple[np.ndarray, float]:
        """Each goal's uncertainty over its tolerance, and the largest of those. With no tolerance, a far aim."""
        tolerances, bounds = self._tolerances(record), self._bounds(record)
        bounds = np.where(np.isfinite(bounds), bounds, 10 * np.maximum(tolerances, least_uncertainty(record)))
        excess = np.divide(bounds, tolerances, out=np.full(len(bounds), np.inf), where=tolerances > 0)
        excess = np.minimum(excess, FARTHEST if tolerances.all() else FAR)
        return excess, float(excess.max())

    def drift_factor(self, record: Record) -> float:
        """By how much the drift since earlier loops multiplies the largest excess."""
        if self.within_reach(record):
            return 1.0
        tolerances, own = self._tolerances(record), least_uncertainty(record, with_drift=False)
        if not (tolerances.all() and own.any()):
            return 1.0
        return float((least_uncertainty(record) / tolerances).max() / (own / tolerances).max())

    def checked(self, record: Record) -> np.ndarray:
        """[goal]: what the extra solve found; NaN if this tolerance has not asked for one yet."""
        return np.where(self.within_reach(record) | (np.array(record.remainders) == 0), record.remainders, np.nan)

    def remainders(self, record: Record) -> np.ndarray:
        """[goal]: the size of what the extra solve found, if this tolerance asks for one."""
        found = np.nan_to_num(np.abs(record.remainders), posinf=0)
        return found if self.within_reach(record) else np.zeros_like(found)

    def judge(self, record: Record) -> Verdict:
        if record.contributions is None:
            return Verdict(converged=False, reason="no estimate was asked for")
        bounds, tolerances, state = self._bounds(record), self._tolerances(record), self._state(record)
        if self.within_reach(record) and (bounds <= tolerances).all():
            return Verdict(converged=True, reason=state)
        if self.has_tolerance and not record.resolves_diffusion:
            return Verdict(converged=False, reason=THIN_LAYERS)
        if len(record.history) >= self.loops:
            return Verdict(converged=False, reason=f"reached max_loops={self.loops}; {state}")
        if record.history[-1].dofs >= self.dofs:
            return Verdict(converged=False, reason=f"reached max_dofs={self.dofs:,.0f}; {state}")
        if (flow := record.moving_flow) is not None and _dofs(flow) >= self.dofs:
            return Verdict(converged=False, reason=f"the flow reached max_dofs={self.dofs:,.0f}; {state}")
        noise = 10 * ROUNDING * np.abs(record.magnitudes)
        if self.has_tolerance and (bounds <= np.maximum(noise, tolerances)).all():
            return Verdict(converged=False, reason=f"the tolerance is below rounding error; {state}")
        return Verdict(converged=False, reason=f"the run was cut short after loop {len(record.history)}", final=False)

    def _state(self, record: Record) -> str:
        bounds, tolerances = uncertainty(record), self._tolerances(record)
        with np.errstate(divide="ignore", invalid="ignore"):
            worst = int(np.argmax(np.nan_to_num(bounds / tolerances) if self.has_tolerance else bounds))
        state = f"the uncertainty is {bounds[worst]:.3g}"
        if len(bounds) > 1:
            state += f" for '{record.goals[worst]}'"
        if not self.has_tolerance:
            return f"{state}; no tolerance was set"
        state += f", and the tolerance is {tolerances[worst]:.3g}"
        if np.isinf(bounds[worst]) and record.resolves_diffusion:
            return f"{state}; the solve in higher degrees that checks the estimate failed or is too large"
        if bounds[worst] > tolerances[worst] and data_uncertainty(record)[worst] > bounds[worst] / 2:
            return f"{state}; {UNRESOLVED}"
        return state


def _dofs(velocity: Velocity) -> float:
    """About those of the primal velocity, which is stored one degree higher."""
    assert velocity.time is not None
    return velocity.grid.cells * velocity.time.degree * velocity.element.dofs_per_cell(velocity.element.degree - 1)
