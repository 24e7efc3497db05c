"""A quantity as a polynomial on each of some regions, for u_h and for u⁺; and its highest points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..slabs.objective import Share
from ..spaces.time_basis import TimeBasis, time_basis
from .valuation import BEST, PRIMAL, ErrorLocation, UnseenError

CAUTION = 10
"""A place is ruled out only if it falls short by so many times what one more degree changes there."""
COVERED = 1.25
"""So many times the estimate are in the uncertainty anyway."""
SLOW_MODES = 3
"""At a kink an interpolant is off by up to so many times what its two highest degrees add."""
NEAR = SLOW_MODES / CAUTION
"""A remainder is ruled out where it is less than this share of the way to the top, or to the level."""


@dataclass(frozen=True)
class Remainder:
    """How far a quantity may lie from its interpolant on a region, and what to refine against that.

    That is a `location`, or else what the dual with some `shares` points to.
    """

    region: int
    size: float
    location: ErrorLocation | None = None
    shares: Sequence[Share] = ()

    def unseen(self, size: float | None = None) -> UnseenError:
        """As an error of a goal, which it changes by so much; by default by its own size."""
        error = UnseenError(self.size, self.shares, self.location)
        return error if size is None else error.scaled(size / self.size)


def without_top_modes(time: TimeBasis) -> np.ndarray:
    """[node, node]: the projection onto the polynomials of two degrees less."""
    lower = time_basis(max(time.degree - 2, 0))
    up = lower.values(time.nodes)
    return up @ (up.T * time.weights / lower.weights[:, None])


@dataclass(frozen=True)
class Spot:
    """A point in a region, and the height of one solution's quantity there."""

    region: int
    point: np.ndarray
    height: float


class SampledQuantity(ABC):
    """A region is a slab, or a cell times a slab. The last coordinate of a point in it is the place in time.

    Attributes:
        lattice: [point, axis], the same in each region.
        heights: For each solution, [region, point].
        spacing: [axis], about that of the lattice. It is zero along the time of a steady problem.
        groups: [region], increasing from zero. Each group of regions has its own top.
    """

    lattice: np.ndarray
    heights: list[np.ndarray]
    spacing: np.ndarray
    groups: np.ndarray
    finest_width = 1e-8
    """The search ends at this share of a region. A smooth peak has no more digits of its place."""
    max_steps = 200
    """The most steps of the search, which halves its width in about every other one."""

    @abstractmethod
    def at(self, solution: int, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[region, point], at `points[region, point, axis]`."""

    @abstractmethod
    def shares(self, regions: np.ndarray, points: np.ndarray, weights: np.ndarray) -> list[Share]:
        """The terms of a weighted sum of its values, at one point in each of some regions."""

    @abstractmethod
    def where(self, spot: Spot) -> tuple[float, tuple[float, ...] | None]:
        """Its time, and its coordinates if it has any."""

    @abstractmethod
    def remainders(self) -> list[Remainder]:
        """Where the best solution's quantity is no polynomial."""

    def inside(self, points: np.ndarray) -> np.ndarray:
        """The points, moved into their region."""
        return points.clip(0, 1)

    def height_at(self, solution: int, spot: Spot) -> float:
        return float(self.at(solution, np.array([spot.region]), spot.point[None, None])[0, 0])

    def summits(self, solution: int, only_highest: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each region's highest point and height, by a compass search from the lattice's.

        With `only_highest`, a region is left as soon as it cannot win in its group.
        """
        sampled = self.heights[solution]
        points = self.lattice[sampled.argmax(1)]
        heights = sampled.max(1)
        stencil = np.array(list(product(*[[0, -width, width] if width else [0] for width in self.spacing])))
        widths = np.ones(len(points))
        active = np.flatnonzero(np.isfinite(heights))
        for _ in range(self.max_steps):
            if not len(active):
                break
            trials = self.inside(points[active, None] + widths[active, None, None] * stencil)
            values = self.at(solution, active, trials)
            best = values.argmax(1)
            rises = values.max(1) > heights[active] + 1e-15 * abs(heights[active])
            points[active[rises]] = trials[rises, best[rises]]
            heights[active[rises]] = values.max(1)[rises]
            widths[active[~rises]] /= 2
            spread = np.ptp(values, axis=1)
            goes_on = (widths[active] > self.finest_width) & (spread > 1e-15 * abs(heights[active]))
            if only_highest:
                goes_on &= rises | (heights[active] + spread >= self.tops_of(heights)[active])
            active = active[goes_on]
        return points, heights

    def tops_of(self, heights: np.ndarray) -> np.ndarray:
        """[region]: the largest of `heights[region]` in its group."""
        starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        return np.maximum.reduceat(heights, starts)[self.groups]

    def highest_in_groups(self, solution: int) -> list[Spot]:
        points, heights = self.summits(solution, only_highest=True)
        tops = np.flatnonzero(heights == self.tops_of(heights))
        firsts = tops[np.unique(self.groups[tops], return_index=True)[1]]
        return [Spot(region, points[region], float(heights[region])) for region in firsts.tolist()]

    def shares_at(self, spots: Sequence[Spot], weights: np.ndarray) -> list[Share]:
        """`shares`, at some spots."""
        return self.shares(np.array([spot.region for spot in spots]), np.array([spot.point for spot in spots]), weights)

    def rivalries(self, gaps: np.ndarray, change: np.ndarray | float) -> np.ndarray:
        """[region]: how far it may rise above a top that is `gaps[region]` higher, and has had that `change` itself.

        A region's own top may be wrong by what one more degree changes in it. Its gap counts only with caution.
        """
        return abs(self.changes()) - gaps / CAUTION - COVERED * change

    def changes(self) -> np.ndarray:
        """[region]: how far one more degree moves its highest value on the lattice."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.heights[BEST].max(1) - self.heights[PRIMAL].max(1), posinf=0, neginf=0)

    def shares_of_changes(self, sizes: np.ndarray) -> list[Share]:
        """The terms of a functional that one more degree raises by at least `sizes[region]`, where that is positive."""
        changes = self.changes()
        regions = np.flatnonzero((sizes > 0) & (changes != 0))
        higher = np.maximum(self.heights[BEST][regions], self.heights[PRIMAL][regions])
        return self.shares(regions, self.lattice[higher.argmax(1)], sizes[regions] / changes[regions])
