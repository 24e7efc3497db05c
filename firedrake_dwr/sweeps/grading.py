"""Shorter steps within a slab on which a solve has failed, and what the solution did as they shrank."""

from __future__ import annotations

import numpy as np

from ..errors import GridError, SolveError, StepError
from ..meshes.grid import shortest_steps
from ..slabs.slab import Slab

RATIO = 4
"""Each graded step ends so many times as far from the start as the last one."""
SMALL_GRID = 2_000
"""On fewer cells than this a failure proves nothing, and a finer grid costs little."""


class ShorterStep(Exception):
    """A slab was solved, but has to start with a step of this length."""

    def __init__(self, step: float) -> None:
        self.step = step


def graded(slab: Slab, first_step: float) -> np.ndarray:
    """The times inside a slab at which steps end that grow geometrically from its start."""
    count = np.ceil(np.log(slab.step / first_step) / np.log(RATIO) - 1e-9)
    return slab.start + first_step * RATIO ** np.arange(count)


class Grading:
    """Follows the steps within one slab of a grid, which has so many cells. The slab has the given length."""

    plain_halvings = 3
    """After so many failures in a row at one time, each further one doubles the number of halvings."""
    max_halvings = 16
    """At once. Each two that were not needed cost a slab."""
    max_failures = 300
    """Within one slab. Steps that have to stay so short are more likely to be the mesh's fault."""
    close = 1e-2
    """Steps of less than this share of their slab are closing in on a fast event."""
    runaway = 10
    """If u_h and u⁺ differ by this factor while steps close in, such a grid is not followed further."""
    min_decades = 6
    """A growth says nothing unless the steps have shrunk by so many."""

    def __init__(self, length: float, cells: int) -> None:
        self._length = length
        self._is_small = cells < SMALL_GRID
        self.failures = 0
        self._in_a_row = 0
        self._ends: list[float] = []
        self._sizes: list[np.ndarray] = []

    @property
    def needs_earlier_cells(self) -> bool:
        """Whether the slab's start keeps failing. What comes in from a finer mesh may fit no value of the unknown."""
        return self._in_a_row == self.failures == self.plain_halvings + 1

    def is_closing_in(self, slab: Slab) -> bool:
        """Whether shorter steps have kept curing failures, as before an ignition, and can still do so."""
        has_room = slab.step > RATIO * shortest_steps(slab.start, slab.end)
        return bool(
            self._ends and self._in_a_row < self.plain_halvings and slab.step < self.close * self._length and has_room
        )

    def after_failure(self, slab: Slab, error: SolveError) -> np.ndarray:
        """The times at which to cut a step that has failed; or the error, if it cannot be cut."""
        self.failures += 1
        self._in_a_row += 1
        halvings = min(2 ** max(self._in_a_row - self.plain_halvings, 0), self.max_halvings)
        room = np.floor(np.log2(slab.step / shortest_steps(slab.start, slab.end)))
        if room >= 1 and self.failures <= self.max_failures:
            return graded(slab, slab.step / 2 ** min(halvings, room))
        if room >= 1:
            raise error.reworded(f"{error}, as on {self.max_failures} steps before it") from None
        if isinstance(error, StepError):
            error.growth = self._growth(slab.end)
        raise error.reworded(f"{error}, even with the shortest step") from None

    def after_success(self, slab: Slab, sizes: np.ndarray, enriched_sizes: np.ndarray | None) -> None:
        """`sizes[component]` are those of u_h on a step, and the others those of u⁺ if it is there."""
        if self._is_small and enriched_sizes is not None and slab.step < self.close * self._length:
            smaller, larger = sorted([sizes.max(), enriched_sizes.max()])
            if larger > self.runaway * smaller:
                raise GridError("Newton's method needs ever shorter steps, as the solution runs away in one degree")
        self._in_a_row = 0
        self._ends.append(slab.end)
        self._sizes.append(sizes if enriched_sizes is None else np.append(sizes, enriched_sizes))

    def _growth(self, time: float) -> tuple[float, float] | None:
        """A component's first and last size, if it has gained as much in the last decades before a time as earlier.

        That holds for a power of the time that is left, and for its logarithm, but for nothing that has a limit. It may
        be u_h or u⁺ that gets there first.
        """
        decades = -np.log10(time - np.array(self._ends))
        if len(decades) < 3 or np.ptp(decades) < self.min_decades:
            return None
        places = np.linspace(decades[0], decades[-1], 4)[1:]
        for sizes in np.transpose(self._sizes):
            earlier, later = np.diff(np.interp(places, decades, sizes))
            if later > earlier / 2 > 1e-3 * sizes[0]:
                return float(sizes[0]), float(sizes[-1])
        return None
