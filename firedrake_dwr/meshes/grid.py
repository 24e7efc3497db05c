"""The space-time grid: times, and leaves for each slab."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .forest import Forest


@dataclass(frozen=True)
class Grid:
    forest: Forest
    times: np.ndarray
    leaves: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.leaves)

    def __iter__(self) -> Iterator[tuple[float, float, np.ndarray]]:
        return zip(self.times[:-1], self.times[1:], self.leaves, strict=True)

    def spaced(self, count: int) -> np.ndarray:
        """Equally spaced times from the first to the last."""
        return np.linspace(self.times[0], self.times[-1], count)

    def bisected(self, marked: np.ndarray) -> Grid:
        midpoints = (self.times[:-1] + self.times[1:])[marked] / 2
        leaves = [self.leaves[slab] for slab in np.arange(len(self)).repeat(np.where(marked, 2, 1))]
        return Grid(self.forest, np.sort(np.concatenate([self.times, midpoints])), leaves)

    def following(self, times: np.ndarray, most: int) -> Grid:
        """Bisected until no slab has more than so many of some other times inside it."""
        grid = self
        while True:
            inside = np.searchsorted(times, grid.times[1:]) - np.searchsorted(times, grid.times[:-1], side="right")
            if inside.max() <= most:
                return grid
            grid = grid.bisected(inside > most)

    def equals(self, other: Grid) -> bool:
        return np.array_equal(self.times, other.times) and all(map(np.array_equal, self.leaves, other.leaves))

    @property
    def cells(self) -> int:
        return sum(map(len, self.leaves))

    def locate(self, time: float) -> tuple[int, float]:
        """The slab (t₀, t₁] that holds a time, and the time's place in it, from 0 to 1."""
        slack = 1e-13 * abs(self.times).max()
        if not self.times[0] - slack <= time <= self.times[-1] + slack:
            raise ValueError(f"The time {time:.12g} lies outside [{self.times[0]:.12g}, {self.times[-1]:.12g}].")
        slab = int(np.searchsorted(self.times[1:-1], time - slack))
        return slab, float(np.clip((time - self.times[slab]) / (self.times[slab + 1] - self.times[slab]), 0, 1))


@dataclass(frozen=True)
class Grids:
    """All that a loop is solved on."""

    grid: Grid
    flow: Grid | None
    """A steady flow has one slab."""
    degrees: tuple[int, int]
    """in space and in time"""

    def equals(self, other: Grids) -> bool:
        same_flow = self.flow is None or other.flow is None or self.flow.equals(other.flow)
        return self.degrees == other.degrees and self.grid.equals(other.grid) and same_flow
