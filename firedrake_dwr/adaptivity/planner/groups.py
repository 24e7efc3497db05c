"""Runs of neighbouring slabs that might share a mesh: each slab alone, pairs, pairs of pairs, and so on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meshes.forest import Forest
from ...meshes.reference import ReferenceCell

MOST_MERGES = 6
"""On a common refinement. It bounds the classes of a histogram."""
ALIKE = 4.1
"""Directions whose errors differ by less than this factor count as equal: stretched cells make more hanging nodes.
It is just above 4, which is the exact ratio for a quadratic on a cell of aspect 2."""
MOST_LAG = 7
"""A direction whose error is 4 to this power below the leading one's is never cut, so all such are one class."""
OCTAVES = 80
"""Errors are classed from 2⁻⁸⁰ to 2⁸⁰, where the target is one."""
CLASS_OFFSET = 0.37
"""Arbitrary, so that no class has its border at a power of two, where the errors of a symmetric problem may lie."""


@dataclass(frozen=True)
class Demand:
    """The errors that a mesh would leave on some slabs, and how often each leaf may merge: [leaf, direction or 1].

    It has the leaves of one rank's roots.
    """

    leaves: np.ndarray
    errors: np.ndarray
    merges: np.ndarray

    def joined(self, other: Demand, forest: Forest, rate: float) -> Demand:
        """For the slabs of both, on the common refinement. Halving divides an error by 2 to the `rate`."""
        if np.array_equal(self.leaves, other.leaves):
            return Demand(self.leaves, self.errors + other.errors, np.maximum(self.merges, other.merges))
        leaves, in_own, in_other = forest.common_refinement(self.leaves, other.leaves)
        first = self._refined(forest, leaves, in_own, rate)
        second = other._refined(forest, leaves, in_other, rate)
        merges = np.maximum(first.merges, second.merges).clip(max=MOST_MERGES)
        return Demand(leaves, first.errors + second.errors, merges)

    def _refined(self, forest: Forest, leaves: np.ndarray, holder: np.ndarray, rate: float) -> Demand:
        """On finer leaves, each of which lies in `self.leaves[holder]`."""
        halvings = forest.axis_levels(leaves) - forest.axis_levels(self.leaves)[holder]
        volumes = 0.5 ** (halvings @ forest.cell.factor_dims)[:, None]
        if self.errors.shape[1] == 1:
            halvings = halvings.min(1, keepdims=True)
        return Demand(leaves, self.errors[holder] * volumes * 0.5 ** (rate * halvings), self.merges[holder] + halvings)

    def by_axis(self, cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
        """The errors and the merges, [leaf, axis or 1]. The errors along a cell's leading axes are set to their mean.

        A prism's triangle is two axes, which share its error, and so are always cut together.
        """
        if self.errors.shape[1] == 1:
            return self.errors, self.merges
        errors = (self.errors / cell.factor_dims)[:, cell.axis_directions]
        leading = ALIKE * errors >= errors.max(1, keepdims=True)
        evened = np.where(leading, errors.mean(1, keepdims=True, where=leading), errors)
        return evened, self.merges[:, cell.axis_directions]


@dataclass(frozen=True)
class Histogram:
    """The cells of some demands, in classes of about the same errors. A plan then costs the same on any mesh.

    Attributes:
        demand: [class], the number of its demand.
        count: [class], its cells.
        errors: [class, direction], the mean of its cells.
        merges: [class, direction].
    """

    demand: np.ndarray
    count: np.ndarray
    errors: np.ndarray
    merges: np.ndarray

    @classmethod
    def of(cls, demands: list[Demand], forest: Forest) -> Histogram:
        """Sort the cells of all ranks' demands into classes. Collective."""
        comm = forest.comm
        local = []
        for demand in demands:
            errors, merges = demand.by_axis(forest.cell)
            # Which direction leads makes no difference to the cost.
            order = np.argsort(-errors, axis=1, kind="stable")
            errors = np.take_along_axis(errors, order, 1)
            merges = np.take_along_axis(merges, order, 1)
            local.append(_by_class(_classes(errors, merges), np.ones(len(errors)), errors, merges))
        if comm.size > 1:
            of_ranks = zip(*comm.allgather(local), strict=True)
            local = [_by_class(*map(np.concatenate, zip(*parts, strict=True))) for parts in of_ranks]
        _, counts, sums, merges = map(np.concatenate, zip(*local, strict=True))
        numbers = np.arange(len(local)).repeat([len(classes) for classes, *_ in local])
        return cls(numbers, counts, sums / counts[:, None], merges)


def _by_class(
    classes: np.ndarray, counts: np.ndarray, errors: np.ndarray, merges: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Join the rows of equal classes: return each class, its summed counts and errors, and its merges."""
    distinct, first, member = np.unique(classes, return_index=True, return_inverse=True)
    sums = np.transpose([np.bincount(member, column) for column in errors.T])
    return distinct, np.bincount(member, counts), sums, merges[first]


def _classes(errors: np.ndarray, merges: np.ndarray) -> np.ndarray:
    """[cell]: a number made of the leading error's half octave, and of each direction's lag behind it and merges."""
    octaves = np.log2(errors.clip(2.0**-OCTAVES, 2.0**OCTAVES))
    lags = ((octaves[:, :1] - octaves) / 2).astype(int).clip(max=MOST_LAG)
    classes = (2 * (octaves[:, 0] + OCTAVES) + CLASS_OFFSET).astype(int)
    for digit in (lags * (MOST_MERGES + 1) + merges).T:
        classes = classes * (MOST_LAG + 1) * (MOST_MERGES + 1) + digit
    return classes


class Groups:
    """A binary tree over the slabs, from the demand of each.

    Attributes:
        demands: The demand of each group.
        first: [group], its first slab.
        last: [group], the slab after its last.
        tiers: The groups of each size, from single slabs to all of them.
        cells: The histogram of the demands.
        group: With `slab`, a row for each slab of each group.
        slab: See `group`.
        starts: [group], its first such row.
    """

    def __init__(self, forest: Forest, slabs: list[Demand], rate: float) -> None:
        self.demands = list(slabs)
        self.tiers = [np.arange(len(slabs))]
        first = list(range(len(slabs)))
        last = list(range(1, len(slabs) + 1))
        while len(below := self.tiers[-1]) > 1:
            self.tiers.append(len(first) + np.arange((len(below) + 1) // 2))
            for pair in np.split(below, range(2, len(below), 2)):
                demand = self.demands[pair[0]]
                if len(pair) == 2:
                    demand = demand.joined(self.demands[pair[1]], forest, rate)
                self.demands.append(demand)
                first.append(first[pair[0]])
                last.append(last[pair[-1]])
        self.first = np.array(first)
        self.last = np.array(last)
        self.cells = Histogram.of(self.demands, forest)
        self.group = np.arange(len(first)).repeat(self.last - self.first)
        self.slab = np.tile(np.arange(len(slabs)), len(self.tiers))
        self.starts = np.flatnonzero(np.diff(self.group, prepend=-1))

    def cheapest(self, costs: np.ndarray) -> np.ndarray:
        """The groups that cover all slabs at the least sum of `costs[group]`, in order; by dynamic programming."""
        best = costs[self.tiers[0]]
        beats_its_halves = [np.full(len(best), True)]
        for tier in self.tiers[1:]:
            of_halves = np.add.reduceat(best, np.arange(0, len(best), 2))
            beats_its_halves.append(costs[tier] <= of_halves * (1 + 1e-6))
            best = np.where(beats_its_halves[-1], costs[tier], of_halves)
        chosen = []
        is_uncovered = np.array([True])
        for tier, is_better in zip(self.tiers[::-1], beats_its_halves[::-1], strict=True):
            is_uncovered = is_uncovered[: len(tier)]
            chosen.append(tier[is_uncovered & is_better])
            is_uncovered = (is_uncovered & ~is_better).repeat(2)
        groups = np.concatenate(chosen)
        return groups[np.argsort(self.first[groups])]
