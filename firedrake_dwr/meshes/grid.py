"""The space-time grid: times, and leaves for each slab."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .forest import Forest
from .leaf_mesh import own_stretch

T = TypeVar("T")
Degrees = tuple[int, int]
"""The degrees in space and in time."""

SHORTEST_STEP = 1e-11
"""Relative to its own times. The Gauss points of a shorter step would round to each other."""
SHORTEST_AT_ZERO = 1e-45
"""At t = 0 nothing rounds, but grading must end somewhere. No physics is this fast, in any unit."""


def shortest_steps(starts: Any, ends: Any) -> Any:
    """The shortest steps to which slabs with these ends can be cut."""
    return np.maximum(SHORTEST_STEP * np.maximum(abs(starts), abs(ends)), SHORTEST_AT_ZERO)


def merged_times(times: np.ndarray, more: np.ndarray, gaps: np.ndarray | float) -> np.ndarray:
    """With those of some more times that lie inside, and further than their gaps from all the first."""
    after = np.searchsorted(times, more).clip(1, len(times) - 1)
    return np.union1d(times, more[np.minimum(times[after] - more, more - times[after - 1]) > gaps])


@dataclass(frozen=True)
class Grid:
    """Slab n is (times[n], times[n + 1]], and its mesh has the cells `leaves[n]` of the forest."""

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

    def for_each_mesh(self, function: Callable[[np.ndarray], T]) -> list[T]:
        """A function of each slab's leaves, evaluated once for slabs that share them."""
        meshes = {id(leaves): leaves for leaves in self.leaves}
        values = {key: function(leaves) for key, leaves in meshes.items()}
        return [values[id(leaves)] for leaves in self.leaves]

    @cached_property
    def local_leaves(self) -> list[np.ndarray]:
        """For each slab, the leaves that this rank computes on."""
        return self.for_each_mesh(self.own)

    def own(self, of_leaves: np.ndarray) -> np.ndarray:
        """The rows of this rank's cells, of an array with a row for each leaf of a slab."""
        return of_leaves[own_stretch(len(of_leaves), self.forest.comm)]

    def first(self, slabs: int) -> Grid:
        """The grid of its first so many slabs."""
        return Grid(self.forest, self.times[: slabs + 1], self.leaves[:slabs])

    def bisected(self, marked: np.ndarray) -> Grid:
        """With each marked slab cut into two that keep its mesh."""
        return self.with_ends((self.times[:-1] + self.times[1:])[marked] / 2)

    def with_ends(self, times: np.ndarray) -> Grid:
        """With slabs that also end at some times. Each keeps its mesh."""
        ends = np.union1d(self.times, times)
        return Grid(self.forest, ends, [self.leaves[slab] for slab in np.searchsorted(self.times, ends[1:]) - 1])

    def keeping_cells(self, slab: int, end: float) -> Grid:
        """With one mesh from a slab up to a time, which merges none of the cells of the slab before."""
        leaves = list(self.leaves)
        last = int(np.searchsorted(self.times, end))
        leaves[slab:last] = [self.forest.overlay(leaves[slab], leaves[slab - 1])] * (last - slab)
        return Grid(self.forest, self.times, leaves)

    def never_coarser(self) -> Grid:
        """With each slab's mesh as fine as all before it."""
        leaves = self.leaves[:1]
        for earlier, own in pairwise(self.leaves):
            finer = leaves[-1] if own is earlier else self.forest.overlay(leaves[-1], own)
            leaves.append(finer)
        return Grid(self.forest, self.times, leaves)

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
        """The number on all slabs together."""
        return sum(map(len, self.leaves))

    @property
    def largest(self) -> np.ndarray:
        """The leaves of the slab that has the most."""
        return max(self.leaves, key=len)

    def locate(self, time: float) -> tuple[int, float]:
        """The slab (t₀, t₁] that holds a time, and the time's place in it, from 0 to 1."""
        slack = 1e-13 * abs(self.times).max()
        if not self.times[0] - slack <= time <= self.times[-1] + slack:
            raise ValueError(f"The time {time:.12g} lies outside [{self.times[0]:.12g}, {self.times[-1]:.12g}].")
        # Where steps are graded, that slack may be longer than whole slabs.
        ends = self.times[1:-1] + np.minimum(slack, 0.01 * np.diff(self.times)[1:])
        slab = int(np.searchsorted(ends, time))
        return slab, float(np.clip((time - self.times[slab]) / (self.times[slab + 1] - self.times[slab]), 0, 1))


@dataclass(frozen=True)
class Grids:
    """All that a loop is solved on.

    Attributes:
        grid: The problem's grid.
        upstream: The grid of each subproblem that it reads. A steady one has one slab.
        degrees: The problem's, in space and in time.
        rises: For each of those subproblems, how far its degree in space is above its own. By default not at all.
    """

    grid: Grid
    upstream: Sequence[Grid]
    degrees: Degrees
    rises: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "rises", self.rises or (0,) * len(self.upstream))

    @classmethod
    def of(cls, parts: Sequence[Grid], degrees: Degrees, rises: tuple[int, ...] = ()) -> Grids:
        """From a grid for each subproblem."""
        return cls(parts[0], parts[1:], degrees, rises)

    def with_parts(self, parts: Sequence[Grid]) -> Grids:
        """Other grids, in the same degrees."""
        return Grids.of(parts, self.degrees, self.rises)

    @property
    def parts(self) -> list[Grid]:
        """The grid of each subproblem."""
        return [self.grid, *self.upstream]

    def has_degrees_of(self, other: Grids) -> bool:
        return (self.degrees, self.rises) == (other.degrees, other.rises)

    def equals(self, other: Grids) -> bool:
        return self.has_degrees_of(other) and all(map(Grid.equals, self.parts, other.parts))
