"""What the adaptive loop asks of a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..forms.controls import Controls
from ..meshes.grid import Grids
from ..sweeps.discretisation import Discretisation
from ..sweeps.guesses import Guess
from ..sweeps.record import Past, Record


class LoopPasses(Protocol):
    """The passes of one loop, as `solve` or `minimise` makes them. All methods are collective."""

    @property
    def discretisation(self) -> Discretisation:
        """In any degrees, and at any controls."""

    @property
    def controls(self) -> Controls | None: ...

    @property
    def notify(self) -> Callable[[str], None]:
        """Tells the user of a failure that the run gets over."""

    def resume(self, record: Record) -> bool:
        """Takes up a stored record. If that cannot be checked as it is, its grid must be solved on again."""

    def record_on(self, grids: Grids, past: Past, guess: Guess | None) -> Record:
        """Solves and estimates. `guess` is tried before the problem's own. The record is not yet checked."""

    def check_sources(self, record: Record) -> Record:
        """With the errors that are too dear to measure in every loop, unless it has been checked already."""

    def check_from_below(self, record: Record, suffices: Callable[[Record], bool]) -> Record | None:
        """With the outcome of a solve in lower degrees, if there are any and it `suffices`; otherwise None."""

    def check_saturation(self, record: Record) -> Record:
        """With the outcome of the `SaturationCheck`, unless it has that already."""

    def ended_at(self, record: Record) -> Discretisation:
        """The discretisation of the record which the run returns, in any degrees."""

    def differentiated(self, record: Record) -> Record:
        """The last one, with its gradient if the run has controls."""
