"""When a run ends: at its tolerance or at a limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..sweeps.record import Record, Verdict

MAX_LOOPS, MAX_DOFS, MAX_DEPTH = 50, 5_000_000, 20
SLACK = 1.2
"""The estimate with the quadrature's error, or an error that is known exactly, may exceed the tolerance so far."""
ROUNDING = 1e-14
"""An estimate this small, relative to the goal, says nothing more."""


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

    def _tolerances(self, record: Record) -> np.ndarray:
        relative = (0 if self.relative is None else self.relative) * np.abs(record.magnitudes)
        return np.maximum(0 if self.absolute is None else self.absolute, relative)

    @staticmethod
    def _bounds(record: Record) -> tuple[np.ndarray, np.ndarray]:
        """|η_time| + |η_space| + |η_flow|; and that, or more if something else shows the error to be larger."""
        assert record.contributions is not None
        parts = abs(record.contributions.totals()).sum(0)
        known = np.where(record.errors, record.history[-1].value, parts) + record.contributions.quadrature
        return parts, np.maximum(parts, known / SLACK)

    def weights(self, record: Record) -> np.ndarray:
        """How much each goal's indicators count in the marking."""
        tolerances, (_, bounds) = self._tolerances(record), self._bounds(record)
        scales = tolerances if tolerances.all() else bounds
        return np.divide(1, scales, out=np.zeros(len(scales)), where=bounds > tolerances)

    def judge(self, record: Record) -> Verdict:
        if record.contributions is None:
            return Verdict(converged=False, reason="no estimate was asked for")
        (parts, bounds), tolerances = self._bounds(record), self._tolerances(record)
        floor, worst = ROUNDING * np.abs(record.magnitudes), int(np.argmax(self.weights(record) * bounds))
        state = f"the parts of the estimate sum to {parts[worst]:.3g}"
        if len(bounds) > 1:
            state += f" for '{record.goals[worst]}'"
        state += f", and the tolerance is {tolerances[worst]:.3g}" if self.has_tolerance else "; no tolerance was set"
        if parts[worst] <= tolerances[worst] < bounds[worst] and bounds[worst] > floor[worst]:
            state += ", but the grid does not resolve the data well enough to trust that"
        if self.has_tolerance and (np.maximum(bounds, floor) <= tolerances).all():
            return Verdict(converged=True, reason=state)
        if len(record.history) >= self.loops:
            return Verdict(converged=False, reason=f"reached max_loops={self.loops}; {state}")
        if record.history[-1].dofs >= self.dofs:
            return Verdict(converged=False, reason=f"reached max_dofs={self.dofs:,.0f}; {state}")
        if self.has_tolerance and (bounds <= np.maximum(floor, tolerances)).all():
            return Verdict(converged=False, reason=f"the tolerance is below rounding error; {state}")
        return Verdict(converged=False, reason=f"the run was cut short after loop {len(record.history)}", final=False)
