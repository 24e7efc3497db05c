"""When a run ends: at its tolerance, at a limit, or on a signal."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..output.record import Record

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
        tolerances, bounds = self._tolerances(record), self._bounds(record)[1]
        scales = tolerances if tolerances.all() else bounds
        return np.divide(1, scales, out=np.zeros(len(scales)), where=bounds > tolerances)

    def judge(self, record: Record) -> tuple[bool, str | None]:
        """Whether the run has converged, and why it should stop, if it should."""
        if record.contributions is None:
            return False, "no estimate was asked for"
        (parts, bounds), tolerances = self._bounds(record), self._tolerances(record)
        floor, worst = ROUNDING * np.abs(record.magnitudes), int(np.argmax(self.weights(record) * bounds))
        state = f"the parts of the estimate sum to {parts[worst]:.3g}"
        state += f" for '{record.goals[worst]}'" * (len(bounds) > 1)
        state += f", and the tolerance is {tolerances[worst]:.3g}" if self.has_tolerance else "; no tolerance was set"
        if parts[worst] <= tolerances[worst] < bounds[worst] and bounds[worst] > floor[worst]:
            state += ", but the grid does not resolve the data well enough to trust that"
        if self.has_tolerance and (np.maximum(bounds, floor) <= tolerances).all():
            return True, state
        if len(record.history) >= self.loops:
            return False, f"reached max_loops={self.loops}; {state}"
        if record.history[-1].dofs >= self.dofs:
            return False, f"reached max_dofs={self.dofs:,.0f}; {state}"
        if self.has_tolerance and (bounds <= np.maximum(floor, tolerances)).all():
            return False, f"the tolerance is below rounding error; {state}"
        return False, None


class Terminated(SystemExit):
    """SIGTERM, once the run has stopped in order."""


@contextmanager
def deferring_signals(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Yields a check that raises on all ranks once any has had Ctrl-C or SIGTERM. A second signal acts at once."""
    received = [0]
    # Only the main thread may set handlers, and a program's own handlers stay.
    usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    is_main = threading.current_thread() is threading.main_thread()
    usual = {number: handler for number, handler in usual.items() if is_main and signal.getsignal(number) == handler}

    def note(number: int, frame: object) -> None:
        received[0] = number
        signal.signal(number, usual[number])

    def check() -> None:
        if number := comm.allreduce(received[0], MPI.MAX):
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated(128 + number)

    for number in usual:
        signal.signal(number, note)
    try:
        yield check
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
