"""Runs of neighbouring slabs that might share a mesh: each slab alone, pairs, pairs of pairs, and so on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meshes.forest import Forest

MOST_MERGES = 6
ALIKE, MOST_LAG = 4.1, 7
"""Directions whose errors differ by less than this factor count as equal: stretched cells make more hanging nodes."""


@dataclass(frozen=True)
class Demand:
    """The error that a mesh would leave on some slabs. Arrays are [leaf, direction or 1]."""

    leaves: np.ndarray
    errors: np.ndarray
    merges: np.ndarray
    """How often each leaf may be merged."""

    def joined(self, other: Demand, forest: Forest, rate: float) -> Demand:
        """For the slabs of both, on the common refinement."""
        if np.array_equal(self.leaves, other.leaves):
            return Demand(self.leaves, self.errors + other.errors, np.maximum(self.merges, other.merges))
        (leaves, *holders), errors, merges = forest.common_refinement(self.leaves, other.leaves), [], []
        levels = forest.axis_levels(leaves)
        for part, holder in zip((self, other), holders, strict=True):
            halvings = levels - forest.axis_levels(part.leaves)[holder]
            volumes = 0.5 ** (forest.cell.dim * halvings.mean(1, keepdims=True))
            halvings = halvings if part.errors.shape[1] > 1 else halvings.min(1, keepdims=True)
            errors.append(part.errors[holder] * volumes * 0.5 ** (rate * halvings))
            merges.append(part.merges[holder] + halvings)
        return Demand(leaves, errors[0] + errors[1], np.maximum(*merges).clip(max=MOST_MERGES))

    def evened(self) -> np.ndarray:
        """The errors, with those of a cell's leading directions replaced by their mean."""
        if self.errors.shape[1] == 1:
            return self.errors
        leading = ALIKE * self.errors >= self.errors.max(1, keepdims=True)
        return np.where(leading, self.errors.mean(1, keepdims=True, where=leading), self.errors)


@dataclass(frozen=True)
class Histogram:
    """The cells of some demands, in classes of about the same errors."""

    demand: np.ndarray
    count: np.ndarray
    errors: np.ndarray
    """[class, direction], of each cell"""
    merges: np.ndarray

    @classmethod
    def of(cls, demands: list[Demand]) -> Histogram:
        parts = []
        for number, demand in enumerate(demands):
            errors = demand.evened()
            # Which direction leads makes no difference to the cost.
            order = np.argsort(-errors, axis=1, kind="stable")
            errors, merges = np.take_along_axis(errors, order, 1), np.take_along_axis(demand.merges, order, 1)
            octaves = np.log2(errors.clip(2.0**-80, 2.0**80))
            lags = ((octaves[:, :1] - octaves) / 2).astype(int).clip(max=MOST_LAG)
            classes = (2 * octaves[:, 0] + 160.37).astype(int)
            for digits in (lags * (MOST_MERGES + 1) + merges).T:
                classes = classes * (MOST_LAG + 1) * (MOST_MERGES + 1) + digits
            _, first, member, counts = np.unique(classes, return_index=True, return_inverse=True, return_counts=True)
            means = np.transpose([np.bincount(member, column) / counts for column in errors.T])
            parts.append((np.full(len(counts), number), counts, means, merges[first]))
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
