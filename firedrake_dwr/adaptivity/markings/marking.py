"""Markings: callables that take `Indicators` and return `Marks`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...meshes.grid import Grid
from ...meshes.leaf_mesh import Cells

TIE = 1e-6
"""Indicators this close, relatively, count as equal, so that rounding cannot choose between them."""


class Indicators:
    """The parts of the estimate, the same on every rank.

    For one goal they are signed. For several they are the sum of the absolute values over the goals that have not
    converged, each divided by its tolerance. Where the depth limit forbids refinement they are zero.
    """

    def __init__(
        self,
        grid: Grid,
        time: np.ndarray,
        space: list[np.ndarray],
        flow: np.ndarray,
        by_direction: Callable[[int], np.ndarray] | None = None,
        flow_slabs: tuple[np.ndarray, Sequence[int]] = (np.zeros(0), ()),
    ) -> None:
        self._grid, self._by_direction = grid, by_direction
        self.times, self.dim = grid.times.copy(), grid.forest.cell.dim
        self.time = time
        """[slab]"""
        self.space = space
        """for each slab, [cell]"""
        self.flow = flow
        """[cell of the flow's meshes, slab after slab]; empty if there is no flow"""
        self.flow_time, self.flow_counts = flow_slabs
        """[slab of the flow], and their numbers of cells; empty unless the flow changes in time"""

    def centres(self, slab: int) -> np.ndarray:
        """[cell, axis]"""
        return Cells(self._grid.forest, self._grid.leaves[slab]).coordinates(self._grid.forest.cell.centre[None])[:, 0]

    def by_direction(self, slab: int) -> np.ndarray:
        """[cell, direction]: `space`, shared out by what each direction causes. One column if it was not split."""
        return self._by_direction(slab) if self._by_direction else self.space[slab][:, None]

    def edges(self, slab: int) -> np.ndarray:
        """[cell, direction, axis]: the vectors from each cell's first vertex to its neighbours."""
        forest = self._grid.forest
        return forest.cell.axes(Cells(forest, self._grid.leaves[slab]).vertex_offsets).swapaxes(1, 2)

    def levels(self, slab: int) -> np.ndarray:
        """How often each cell's root has been refined, in its finest direction."""
        return self._grid.forest.levels(self._grid.leaves[slab])

    def family_sums(self, slab: int, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of the values over its siblings and itself; NaN unless those can be merged."""
        return self._grid.forest.family_sums(self._grid.leaves[slab], values)


@dataclass(frozen=True, kw_only=True)
class Marks:
    """Boolean arrays shaped like the indicators; None marks nothing. Cells merge only if all siblings are marked.

    For quadrilaterals and hexahedra an array may be `[cell, direction]`, to cut or merge in those directions alone.
    """

    bisect: np.ndarray | None = None
    refine: Sequence[np.ndarray] | None = None
    coarsen: Sequence[np.ndarray] | None = None
    refine_flow: np.ndarray | None = None
    bisect_flow: np.ndarray | None = None
    smooth: bool = False
    """Also refine cells that would have finer neighbours at most of their facets."""


@dataclass(frozen=True, kw_only=True)
class _Directions:
    space: bool = True
    time: bool = True

    def __post_init__(self) -> None:
        if not (self.space or self.time):
            raise ValueError("A marking must adapt space, time or both.")


@dataclass(frozen=True, kw_only=True)
class Greedy(_Directions):
    """Slabs and cells in one list, by |η| per new cell, until `fraction` of Σ|η| is covered.

    Families whose merging would cost less than `coarsen` times the last gain that is taken are merged. The list is
    cut earlier if the grid would grow by more than `growth` (7/3 of that in 3D) and by more than 1,000 cells: where
    many indicators are alike, one loop would otherwise overshoot the tolerance by far.
    """

    fraction: float = 0.5
    coarsen: float = 0.02
    growth: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fractions(fraction=self.fraction, coarsen=self.coarsen)
        if not self.growth > 0:
            raise ValueError(f"growth must be positive, not {self.growth}.")

    def __call__(self, indicators: Indicators) -> Marks:
        counts, added = [len(cells) for cells in indicators.space], 2**indicators.dim - 1
        slabs, counts = len(counts), [*counts, *indicators.flow_counts]
        steps, cells = (
            np.append(indicators.time, indicators.flow_time),
            np.concatenate([*indicators.space, indicators.flow]),
        )
        sizes = abs(np.concatenate([_kept_if(self.time, steps), _kept_if(self.space, cells)]))
        costs = np.concatenate([counts, np.full(len(cells), added)])
        gains = sizes / costs
        order, tier = ranking(gains)
        covering = np.searchsorted(np.cumsum(sizes[order]), self.fraction * sizes.sum() * (1 - TIE))
        allowance = max(self.growth * max(1, added / 3) * len(cells), 1000)
        last = min(covering, np.searchsorted(_new_cells(order, costs, counts, added), allowance))
        marked = np.zeros(len(sizes), dtype=bool)
        marked[order] = (tier <= tier[last]) & (gains[order] > 0)
        bisect, bisect_flow, *refine, refine_flow = np.split(
            marked, np.cumsum([slabs, len(counts) - slabs, *counts[:slabs]])
        )
        least = self.coarsen * gains[order[last]] * added * (1 - TIE) if self.space else 0.0
        coarsen = [indicators.family_sums(slab, abs(cells)) < least for slab, cells in enumerate(indicators.space)]
        return Marks(bisect=bisect, refine=refine, coarsen=coarsen, refine_flow=refine_flow, bisect_flow=bisect_flow)


def _new_cells(order: np.ndarray, costs: np.ndarray, counts: list[int], added: int) -> np.ndarray:
    """Up to each place in the list. A cell that is refined on a slab that is bisected counts twice."""
    place, slabs = np.argsort(order), len(counts)
    both = np.maximum(place[slabs : slabs + sum(counts)], place[:slabs].repeat(counts))
    return np.cumsum(costs[order] + added * np.bincount(both, minlength=len(order)))


@dataclass(frozen=True)
class Within:
    """The best gains per new cell that add at most so many cells, or the best cell alone."""

    cells: float

    def __call__(self, indicators: Indicators) -> Marks:
        counts, added = [len(cells) for cells in indicators.space], 2**indicators.dim - 1
        costs = np.concatenate([counts, np.full(sum(counts), added)])
        gains = abs(np.concatenate([indicators.time, *indicators.space])) / costs * (costs <= max(self.cells, added))
        order, _ = ranking(gains)
        marked = np.zeros(len(gains), dtype=bool)
        marked[order[: max(1, np.searchsorted(_new_cells(order, costs, counts, added), self.cells))]] = True
        bisect, *refine = np.split(marked & (gains > 0), np.cumsum([len(counts), *counts])[:-1])
        return Marks(bisect=bisect, refine=refine)


@dataclass(frozen=True, kw_only=True)
class PaperMarking(_Directions):
    """The paper's: θ_τ^top of the slabs, and on each slab θ_h^top and θ_h^bottom of the cells, with mesh smoothing.

    A top fraction that is None is balanced by (5.3): half of that part's share of the estimate, and at most ½.
    """

    time_top: float | None = None
    space_top: float | None = None
    space_bottom: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fractions(time_top=self.time_top, space_top=self.space_top, space_bottom=self.space_bottom)

    def __call__(self, indicators: Indicators) -> Marks:
        totals = [indicators.time.sum(), sum(cells.sum() for cells in indicators.space), indicators.flow.sum()]
        parts = np.where([self.time, self.space, self.space], totals, 0.0)
        time, space, flow = abs(parts) / np.maximum(abs(parts.sum()), abs(parts)).clip(min=1e-300) / 2
        if self.time and self.time_top is not None:
            time = self.time_top
        if self.space and self.space_top is not None:
            space = self.space_top
        bottom = self.space_bottom if self.space else 0.0
        return Marks(
            bisect=_share(indicators.time, time),
            refine=[_share(cells, space) for cells in indicators.space],
            coarsen=[_share(cells, bottom, top=False) for cells in indicators.space],
            refine_flow=_share(indicators.flow, flow),
            bisect_flow=_share(indicators.flow_time, time * bool(indicators.flow_time.any())),
            smooth=self.space,
        )


@dataclass(frozen=True, kw_only=True)
class Uniform(_Directions):
    """Every slab and every cell, a flow's too."""

    def __call__(self, indicators: Indicators) -> Marks:
        return Marks(
            bisect=np.full(len(indicators.time), self.time),
            refine=[np.full(len(cells), self.space) for cells in indicators.space],
            refine_flow=np.full(len(indicators.flow), self.space),
            bisect_flow=np.full(len(indicators.flow_time), self.time),
        )


def _kept_if(adapts: bool, values: np.ndarray) -> np.ndarray:
    return values if adapts else np.zeros_like(values)


def ranking(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order from large to small, equals by their index; and along it, a number that equals share."""
    order = np.argsort(-sizes)
    ordered = sizes[order]
    # Where very many values crowd together, only exact symmetry should tie them.
    closeness = min(TIE, 0.01 / len(sizes))
    tier = np.cumsum(np.append(False, -np.diff(ordered) > closeness * ordered[1:] + 1e-11 * ordered[0]))
    return order[np.lexsort((order, tier))], tier


def _share(indicators: np.ndarray, fraction: float, top: bool = True) -> np.ndarray:
    """Rounded down, but at least one from the top."""
    marked = np.zeros(len(indicators), dtype=bool)
    if fraction > TIE and len(indicators):
        order, _ = ranking(abs(indicators))
        count = int(fraction * len(order) + TIE)
        marked[order[: max(count, 1)] if top else order[::-1][:count]] = True
    return marked


def _check_fractions(**fractions: float | None) -> None:
    for name, fraction in fractions.items():
        if fraction is not None and not 0 <= fraction <= 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {fraction}.")
