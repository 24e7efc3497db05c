"""Markings that take a fixed share of the slabs and cells: the paper's, and all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .common import TIE, BuiltInMarking, check_fractions, ranking
from .indicators import Indicators, Marks


@dataclass(frozen=True, kw_only=True)
class PaperMarking(BuiltInMarking):
    """The marking of Bause, Bruchhäuser and Köcher, with mesh smoothing.

    A top fraction that is None is balanced by their (5.3): half of that part's share of the estimate, and at most ½.

    Args:
        space: Whether the meshes adapt.
        time: Whether the steps adapt.
        time_top: θ_τ^top, the share of the slabs to bisect.
        space_top: θ_h^top, the share of each slab's cells to refine.
        space_bottom: θ_h^bottom, the share of each slab's cells to coarsen.
    """

    time_top: float | None = None
    space_top: float | None = None
    space_bottom: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fractions(time_top=self.time_top, space_top=self.space_top, space_bottom=self.space_bottom)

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
class Uniform(BuiltInMarking):
    """Marks every slab and every cell, a flow's too.

    Args:
        space: Whether the cells are refined.
        time: Whether the slabs are bisected.
    """

    def __call__(self, indicators: Indicators) -> Marks:
        return Marks(
            bisect=np.full(len(indicators.time), self.time),
            refine=[np.full(len(cells), self.space) for cells in indicators.space],
            refine_flow=np.full(len(indicators.flow), self.space),
            bisect_flow=np.full(len(indicators.flow_time), self.time),
        )


def _share(indicators: np.ndarray, fraction: float, top: bool = True) -> np.ndarray:
    """Marks that share of the largest indicators, rounded down but at least one; or of the smallest."""
    marked = np.zeros(len(indicators), dtype=bool)
    if fraction > TIE and len(indicators):
        order, _ = ranking(abs(indicators))
        count = int(fraction * len(order) + TIE)
        if top:
            marked[order[: max(count, 1)]] = True
        else:
            marked[order[::-1][:count]] = True
    return marked
