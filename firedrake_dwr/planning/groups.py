"""Runs of neighbouring slabs that might share a mesh: each slab alone, pairs, pairs of pairs, and so on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..meshes.forest import Forest, levels

MOST_MERGES = 6


@dataclass(frozen=True)
class Demand:
    """The error that a mesh would leave on some slabs."""

    leaves: np.ndarray
    errors: np.ndarray
    lowest: np.ndarray
    """The level below which each leaf may not be merged."""

    def joined(self, other: Demand, forest: Forest, rate: float) -> Demand:
        """For the slabs of both, on the common refinement."""
        if np.array_equal(self.leaves, other.leaves):
            return Demand(self.leaves, self.errors + other.errors, np.minimum(self.lowest, other.lowest))
        leaves, errors, lowest = forest.common_refinement(self.leaves, other.leaves), [], []
        for part in self, other:
            holder = forest.holding(part.leaves, leaves)
            errors.append(
                part.errors[holder] * 0.5 ** ((forest.cell.dim + rate) * (levels(leaves) - levels(part.leaves)[holder]))
            )
            lowest.append(part.lowest[holder])
        return Demand(leaves, errors[0] + errors[1], np.minimum(*lowest))

    @property
    def merges(self) -> np.ndarray:
        return (levels(self.leaves) - self.lowest).clip(0, MOST_MERGES)


@dataclass(frozen=True)
class Histogram:
    """The cells of some demands, in classes of about the same error."""

    demand: np.ndarray
    count: np.ndarray
    error: np.ndarray
    """of each cell"""
    merges: np.ndarray

    @classmethod
    def of(cls, demands: list[Demand]) -> Histogram:
        parts = []
        for number, demand in enumerate(demands):
            half_octaves = (2 * np.log2(demand.errors.clip(2.0**-80, 2.0**80)) + 160.37).astype(int)
            classes, merges = half_octaves * (MOST_MERGES + 1) + demand.merges, MOST_MERGES + 1
            counts, sums = np.bincount(classes), np.bincount(classes, demand.errors)
            used = np.flatnonzero(counts)
            parts.append((np.full(len(used), number), counts[used], sums[used] / counts[used], used % merges))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Groups:
    """Group i has the slabs `first[i]` to `last[i]`, exclusive. `tiers` lists the groups of each size."""

    def __init__(self, forest: Forest, slabs: list[Demand], rate: float) -> None:
        self.demands, count = list(slabs), len(slabs)
        first, last, self.tiers = list(range(count)), list(range(1, count + 1)), [np.arange(count)]
        while len(below := self.tiers[-1]) > 1:
            self.tiers.append(len(first) + np.arange((len(below) + 1) // 2))
            for pair in np.split(below, range(2, len(below), 2)):
                left, right = self.demands[pair[0]], self.demands[pair[-1]]
                self.demands.append(left.joined(right, forest, rate) if len(pair) == 2 else left)
                first.append(first[pair[0]])
                last.append(last[pair[-1]])
        self.first, self.last, self.cells = np.array(first), np.array(last), Histogram.of(self.demands)
        self.group = np.arange(len(first)).repeat(self.last - self.first)
        self.slab = np.tile(np.arange(count), len(self.tiers))
        """With `group`, a row for each slab of each group."""
        self.starts = np.flatnonzero(np.diff(self.group, prepend=-1))

    def __len__(self) -> int:
        return len(self.demands)

    def cheapest(self, prices: np.ndarray) -> np.ndarray:
        """The groups that cover all slabs at the least price, in order."""
        best, whole = prices[self.tiers[0]], [np.full(len(self.tiers[0]), True)]
        for tier in self.tiers[1:]:
            halves = np.add.reduceat(best, np.arange(0, len(best), 2))
            whole.append(prices[tier] <= halves * (1 + 1e-6))
            best = np.where(whole[-1], prices[tier], halves)
        chosen, open_ = [], np.array([True])
        for tier, is_whole in zip(self.tiers[::-1], whole[::-1], strict=True):
            open_ = open_[: len(tier)]
            chosen.append(tier[open_ & is_whole])
            open_ = (open_ & ~is_whole).repeat(2)
        groups = np.concatenate(chosen)
        return groups[np.argsort(self.first[groups])]
