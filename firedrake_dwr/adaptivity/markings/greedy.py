"""Bulk marking (W. Dörfler, SIAM J. Numer. Anal. 33, 1996), over slabs and cells together, by gain per new cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .common import TIE, BuiltInMarking, check_fractions, ranking
from .indicators import Indicators, Marks

FREE_CELLS = 1000
"""So many new cells cost about what a loop does on any grid, and are always allowed."""


@dataclass(frozen=True, kw_only=True)
class Greedy(BuiltInMarking):
    """Takes slabs and cells from one list, by |η| per new cell.

    Args:
        space: Whether the meshes adapt.
        time: Whether the steps adapt.
        fraction: The share of Σ|η| to cover.
        coarsen: Families are merged if that costs less than so many times the last gain that is taken.
        growth: The list is cut earlier if the grid would grow by more than this share (7/3 of it in 3D), and by more
            than 1,000 cells. Where many indicators are alike, one loop would otherwise overshoot the tolerance by far.
    """

    fraction: float = 0.5
    coarsen: float = 0.02
    growth: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fractions(fraction=self.fraction, coarsen=self.coarsen)
        if not self.growth > 0:
            raise ValueError(f"growth must be positive, not {self.growth}.")

    def __call__(self, indicators: Indicators) -> Marks:
        own_counts = [len(cells) for cells in indicators.space]
        counts = [*own_counts, *indicators.flow_counts]
        per_cell = 2**indicators.dim - 1
        of_steps = self.time * np.append(indicators.time, indicators.flow_time)
        of_cells = self.space * np.concatenate([*indicators.space, indicators.flow])
        sizes = abs(np.concatenate([of_steps, of_cells]))
        costs = np.concatenate([counts, np.full(len(of_cells), per_cell)])
        gains = sizes / costs
        order, tier = ranking(gains)

        covering = np.searchsorted(np.cumsum(sizes[order]), self.fraction * sizes.sum() * (1 - TIE))
        allowance = max(self.growth * max(1, per_cell / 3) * len(of_cells), FREE_CELLS)
        last = min(covering, np.searchsorted(_new_cells(order, costs, counts, per_cell), allowance))
        marked = np.zeros(len(sizes), dtype=bool)
        marked[order] = (tier <= tier[last]) & (gains[order] > 0)
        ends = np.cumsum([len(own_counts), len(indicators.flow_counts), *own_counts])
        bisect, bisect_flow, *refine, refine_flow = np.split(marked, ends)

        if self.space:
            least = self.coarsen * gains[order[last]] * per_cell * (1 - TIE)
        else:
            least = 0.0
        coarsen = [indicators.family_sums(slab, abs(cells)) < least for slab, cells in enumerate(indicators.space)]
        return Marks(bisect=bisect, refine=refine, coarsen=coarsen, refine_flow=refine_flow, bisect_flow=bisect_flow)


@dataclass(frozen=True)
class Within:
    """Takes the best gains per new cell that add at most so many cells, or else the best cell alone."""

    cells: float

    def __call__(self, indicators: Indicators) -> Marks:
        counts = [len(cells) for cells in indicators.space]
        per_cell = 2**indicators.dim - 1
        costs = np.concatenate([counts, np.full(sum(counts), per_cell)])
        is_affordable = costs <= max(self.cells, per_cell)
        gains = abs(np.concatenate([indicators.time, *indicators.space])) / costs * is_affordable
        order, _ = ranking(gains)
        taken = max(1, np.searchsorted(_new_cells(order, costs, counts, per_cell), self.cells))
        marked = np.zeros(len(gains), dtype=bool)
        marked[order[:taken]] = True
        bisect, *refine = np.split(marked & (gains > 0), np.cumsum([len(counts), *counts])[:-1])
        return Marks(bisect=bisect, refine=refine)


def _new_cells(order: np.ndarray, costs: np.ndarray, counts: list[int], per_cell: int) -> np.ndarray:
    """The cells that the list adds up to each place. A cell that is refined on a slab that is bisected counts twice."""
    place = np.argsort(order)
    slabs = len(counts)
    both_taken_at = np.maximum(place[slabs : slabs + sum(counts)], place[:slabs].repeat(counts))
    return np.cumsum(costs[order] + per_cell * np.bincount(both_taken_at, minlength=len(order)))
