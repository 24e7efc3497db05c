"""The grid that minimises work + multiplier · error, if every error falls at its rate.

The Lagrange multiplier λ is the work that a unit of error is worth. For a given λ each cell and each slab can be
decided alone: it is halved as long as λ times the gain exceeds the cost.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .costs import Costs, differ
from .groups import Groups, Histogram


@dataclass(frozen=True)
class Rates:
    """How the error of a cell, or of a slab, changes.

    Attributes:
        dim: Halving makes 2^dim of one.
        halving: It divides the error by 2 to this power.
        merging: A merge multiplies the error by 2 to this power.
        gain: What raised degrees leave of the error before either.
    """

    dim: int
    halving: float
    merging: float = 0.0
    gain: float = 1.0

    def worth(self, errors: np.ndarray, multiplier: np.ndarray | float) -> np.ndarray:
        """log₂ of what one halving gains over what it costs, with the multiplier in cells for a unit of error."""
        gain_per_cell = multiplier * self.gain * (1 - 0.5**self.halving) / (2**self.dim - 1)
        return np.log2((gain_per_cell * errors).clip(min=1e-300))

    def halvings(
        self, errors: np.ndarray, multiplier: np.ndarray | float, merges: np.ndarray | int, most: np.ndarray | int
    ) -> np.ndarray:
        """How often each pays, from −`merges` to `most`."""
        worth = self.worth(errors, multiplier)
        lost_by_each = self.dim + np.where(worth > 0, self.halving, self.merging)
        return np.ceil(worth / lost_by_each).clip(-merges, most)

    def cuts(self, errors: np.ndarray, multiplier: np.ndarray | float, merges: np.ndarray, most: int) -> np.ndarray:
        """`halvings` for errors [cell, direction]. Each cut makes those in the other directions twice as dear."""
        directions = errors.shape[1]
        if directions == 1:
            return self.halvings(errors, multiplier, merges, most)
        worth = self.worth(directions * errors, multiplier)
        # With the n leading directions cut until their errors are equal, the cells double so many times.
        doublings = np.cumsum(-np.sort(-worth), 1) / (self.halving + np.arange(1, directions + 1))
        worth -= doublings.max(1, keepdims=True, initial=0)
        return np.ceil(worth / np.where(worth > 0, self.halving, self.dim + self.merging)).clip(-merges, most)

    def left(self, errors: np.ndarray, halvings: np.ndarray) -> np.ndarray:
        """The errors after so many halvings."""
        return self.gain * errors * np.exp2(-halvings * np.where(halvings > 0, self.halving, self.merging))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The best grid of one subproblem for one multiplier.

    Attributes:
        work: What a loop on it costs.
        error: What it leaves.
        cells: Their number on all slabs.
        groups: The runs of slabs that share a mesh, by their numbers in `Groups`.
        cell_multipliers: [group], the multiplier in that group's cells.
        slab_multipliers: [slab], the multiplier in slabs.
        bisections: [slab].
    """

    work: float
    error: float
    cells: float
    groups: np.ndarray
    cell_multipliers: np.ndarray
    slab_multipliers: np.ndarray
    bisections: np.ndarray


class _GroupPlans(NamedTuple):
    """As in a `Plan`, but for every possible group; `bisections` for each slab of each."""

    work: np.ndarray
    error: np.ndarray
    cells: np.ndarray
    cell_multipliers: np.ndarray
    slab_multipliers: np.ndarray
    bisections: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Model:
    """One subproblem in given degrees. The arrays are [slab], and `groups` has the cells' errors."""

    groups: Groups
    steps: np.ndarray
    time_errors: np.ndarray
    most_bisections: np.ndarray
    most_halvings: int
    costs: Costs
    in_space: Rates
    in_time: Rates
    unlimited = 30
    """More halvings than any depth limit allows."""
    far_shorter = 0.1
    """A slab below this share of its group's longest stays as it is when they are brought to one step."""
    nearly_there = 0.3
    """A slab within so many octaves above that step is not bisected again."""

    def plan(self, multiplier: float) -> Plan:
        """Each group gets one step or a step for each slab, whichever is better; then the best groups are chosen."""
        groups = self.groups
        free = self._group_plans(multiplier, one_step=False)
        even = self._group_plans(multiplier, one_step=True)
        is_even = even.work + multiplier * even.error < (free.work + multiplier * free.error) * (1 - 1e-6)
        work = np.where(is_even, even.work, free.work)
        error = np.where(is_even, even.error, free.error)
        chosen = groups.cheapest(work + multiplier * error)
        slab_counts = (groups.last - groups.first)[chosen]
        rows = (groups.starts - groups.first)[chosen].repeat(slab_counts) + np.arange(len(self.steps))
        return Plan(
            work=work[chosen].sum(),
            error=error[chosen].sum(),
            cells=np.where(is_even, even.cells, free.cells)[chosen].sum(),
            groups=chosen,
            cell_multipliers=np.where(is_even, even.cell_multipliers, free.cell_multipliers)[chosen],
            slab_multipliers=np.where(is_even, even.slab_multipliers, free.slab_multipliers)[groups.group[rows]],
            bisections=np.where(is_even[groups.group], even.bisections, free.bisections)[rows].astype(int),
        )

    def _group_plans(self, multiplier: float, one_step: bool) -> _GroupPlans:
        """Cells and slabs each set the other's cost, so the meshes are chosen before and again after the steps."""
        groups = self.groups
        steps = self.steps[groups.slab]
        errors = self.time_errors[groups.slab]
        multipliers = self._with_bisections(multiplier, np.zeros(len(steps))).slab_multipliers
        if one_step:
            bisections = self._to_one_step(steps, errors, multipliers)
        else:
            bisections = self.in_time.halvings(errors, multipliers[groups.group], 0, self.unlimited)
        return self._with_bisections(multiplier, bisections.clip(0, self.most_bisections[groups.slab]))

    def _with_bisections(self, multiplier: float, bisections: np.ndarray) -> _GroupPlans:
        """The best meshes for given steps."""
        groups = self.groups
        steps = self.steps[groups.slab] * np.exp2(-bisections)
        starts_a_run = np.append(True, differ(steps[1:], steps[:-1]))
        starts_a_run[groups.starts] = True
        slabs = np.add.reduceat(np.exp2(bisections), groups.starts)
        runs = np.add.reduceat(starts_a_run.astype(float), groups.starts)
        per_cell = self.costs.per_cell(slabs, runs)
        cells, in_space = _refined(groups.cells, self.in_space, multiplier / per_cell, self.most_halvings)
        in_time = np.add.reduceat(self.in_time.left(self.time_errors[groups.slab], bisections), groups.starts)
        return _GroupPlans(
            work=self.costs.fixed(slabs, runs) + per_cell * cells,
            error=in_space + in_time,
            cells=cells * slabs,
            cell_multipliers=multiplier / per_cell,
            slab_multipliers=multiplier / self.costs.slab.of(cells),
            bisections=bisections,
        )

    def _to_one_step(self, steps: np.ndarray, errors: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The bisections that take each group's slabs to one step, which lets them share their factors."""
        group = self.groups.group
        starts = self.groups.starts
        shares = steps / np.maximum.reduceat(steps, starts)[group]
        if_longest = np.where(
            shares > self.far_shorter, errors * shares.clip(min=self.far_shorter) ** -self.in_time.halving, 0
        )
        mean_error = np.add.reduceat(if_longest, starts) / np.add.reduceat(shares, starts)
        halvings = self.in_time.halvings(mean_error, multipliers, 0, self.unlimited)
        return np.ceil(np.log2(shares) + halvings[group] - self.nearly_there)


def _refined(cells: Histogram, rates: Rates, multipliers: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """[group]: the number of cells, and their error, on the best mesh."""
    halvings = rates.cuts(cells.errors, multipliers[cells.demand, None], cells.merges, most)
    counts = cells.count * np.exp2(rates.dim * halvings.mean(1))
    errors = cells.count * rates.left(cells.errors, halvings).sum(1)
    return np.bincount(cells.demand, counts), np.bincount(cells.demand, errors)
