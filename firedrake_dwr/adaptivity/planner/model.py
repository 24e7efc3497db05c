"""The grid that minimises work + price · error, if every error falls at its rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .costs import Costs, differ
from .groups import Groups, Histogram


@dataclass(frozen=True)
class Rates:
    """Errors are first multiplied by `gain`. A halving divides them by 2^`halving`; a merge, by 2^−`merging`."""

    dim: int
    halving: float
    merging: float = 0.0
    gain: float = 1.0

    def worth(self, errors: np.ndarray, price: np.ndarray | float) -> np.ndarray:
        """log₂ of what halving gains, over what it costs. `price` is that of a unit of error, in cells."""
        return np.log2((price * self.gain * (1 - 0.5**self.halving) / (2**self.dim - 1) * errors).clip(min=1e-300))

    def halvings(
        self, errors: np.ndarray, price: np.ndarray | float, merges: np.ndarray | int, most: np.ndarray | int
    ) -> np.ndarray:
        """Negative for merges."""
        worth = self.worth(errors, price)
        return np.ceil(worth / (self.dim + np.where(worth > 0, self.halving, self.merging))).clip(-merges, most)

    def cuts(self, errors: np.ndarray, price: np.ndarray | float, merges: np.ndarray, most: int) -> np.ndarray:
        """`halvings` for errors [cell, direction]. Each cut makes those in the other directions twice as dear."""
        if (directions := errors.shape[1]) == 1:
            return self.halvings(errors, price, merges, most)
        worth = self.worth(directions * errors, price)
        # With the n leading directions cut until their errors are equal, the cells double so many times.
        doublings = np.cumsum(-np.sort(-worth), 1) / (self.halving + np.arange(1, directions + 1))
        worth -= doublings.max(1, keepdims=True, initial=0)
        return np.ceil(worth / np.where(worth > 0, self.halving, self.dim + self.merging)).clip(-merges, most)

    def left(self, errors: np.ndarray, halvings: np.ndarray) -> np.ndarray:
        return self.gain * errors * np.exp2(-halvings * np.where(halvings > 0, self.halving, self.merging))


@dataclass(frozen=True)
class Plan:
    price: float
    work: float
    error: float
    cells: float
    """on all slabs"""
    groups: np.ndarray
    cell_prices: np.ndarray
    """[group]: of a unit of error, in that group's cells"""
    slab_prices: np.ndarray
    """[slab]: likewise, in slabs"""
    bisections: np.ndarray
    """[slab]"""
    flow: Plan | None
    """Its work and its error are included above."""


class _Priced(NamedTuple):
    """As in a plan, for each group; `bisections` for each of its slabs."""

    work: np.ndarray
    error: np.ndarray
    cells: np.ndarray
    cell_prices: np.ndarray
    slab_prices: np.ndarray
    bisections: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Model:
    groups: Groups
    steps: np.ndarray
    time_errors: np.ndarray
    most_bisections: np.ndarray
    most_halvings: int
    costs: Costs
    in_space: Rates
    in_time: Rates
    flow: Model | None = None

    def plan(self, price: float) -> Plan:
        groups = self.groups
        own, shared = (self._priced(price, one_step) for one_step in (False, True))
        shares = shared.work + price * shared.error < (own.work + price * own.error) * (1 - 1e-6)
        work, error, cells, cell_prices, slab_prices = (
            np.where(shares, getattr(shared, name), getattr(own, name)) for name in _Priced._fields[:-1]
        )
        chosen = groups.cheapest(work + price * error)
        sizes = (groups.last - groups.first)[chosen]
        rows = (groups.starts - groups.first)[chosen].repeat(sizes) + np.arange(len(self.steps))
        bisections = np.where(shares[groups.group[rows]], shared.bisections[rows], own.bisections[rows]).astype(int)
        flow = self.flow.plan(price) if self.flow else None
        return Plan(
            price=price,
            work=work[chosen].sum() + (flow.work if flow else 0),
            error=error[chosen].sum() + (flow.error if flow else 0),
            cells=cells[chosen].sum(),
            groups=chosen,
            cell_prices=cell_prices[chosen],
            slab_prices=slab_prices[chosen].repeat(sizes),
            bisections=bisections,
            flow=flow,
        )

    def _priced(self, price: float, one_step: bool) -> _Priced:
        groups, costs = self.groups, self.costs
        steps, errors = self.steps[groups.slab], self.time_errors[groups.slab]
        bisections = np.zeros(len(steps))
        # Cells and slabs each set the other's price.
        for last in False, True:
            after = steps * np.exp2(-bisections)
            is_new = np.append(True, differ(after[1:], after[:-1]))
            is_new[groups.starts] = True
            slabs, runs = (np.add.reduceat(rows, groups.starts) for rows in (np.exp2(bisections), 1.0 * is_new))
            per_cell = costs.per_cell(slabs, runs)
            cells, error = _refined(groups.cells, self.in_space, price / per_cell, self.most_halvings)
            slab_prices = price / (costs.slab[0] + costs.slab[1] * cells)
            if not last:
                bisections = (
                    self._common(steps, errors, slab_prices)
                    if one_step
                    else self.in_time.halvings(errors, slab_prices[groups.group], 0, 30)
                )
                bisections = bisections.clip(0, self.most_bisections[groups.slab])
        error += np.add.reduceat(self.in_time.left(errors, bisections), groups.starts)
        work = costs.fixed(slabs, runs) + per_cell * cells
        return _Priced(work, error, cells * slabs, price / per_cell, slab_prices, bisections)

    def _common(self, steps: np.ndarray, errors: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The bisections that take each group's slabs to one step."""
        group, starts, rate = self.groups.group, self.groups.starts, self.in_time.halving
        shares = steps / np.maximum.reduceat(steps, starts)[group]
        # Slabs far shorter than the longest will stay as they are.
        as_longest = np.add.reduceat(np.where(shares > 0.1, errors * shares.clip(min=0.1) ** -rate, 0), starts)
        halvings = self.in_time.halvings(as_longest / np.add.reduceat(shares, starts), prices, 0, 30)
        return np.ceil(np.log2(shares) + halvings[group] - 0.3)


def _refined(cells: Histogram, rates: Rates, prices: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the error of each demand."""
    halvings = rates.cuts(cells.errors, prices[cells.demand, None], cells.merges, most)
    counts, errors = np.exp2(rates.dim * halvings.mean(1)), rates.left(cells.errors, halvings).sum(1)
    return np.bincount(cells.demand, cells.count * counts), np.bincount(cells.demand, cells.count * errors)
