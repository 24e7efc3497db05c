"""The halving of boxes in space and time, until Gauss points integrate some data on each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import largest_over_ranks, summed_over_ranks
from .composite_rule import CompositeRule, hulls_of
from .formulas import Formula
from .hidden import hides_something
from .operations import Feature, Range
from .roughness import Roughness, feature_of, is_sharp

DEEPEST = 24
"""Halvings of a box. Below that, the margin by which `hulls_of` draws it in is rounding error."""
Touching = Callable[[CompositeRule], Any] | None
"""For an integral over facets: which boxes have a part of those."""


class Subdivision:
    """Halves boxes level by level. All ranks take the same decisions, from counts over all of them."""

    edge_boxes = 128
    """A jump is followed until so many boxes lie on it; a kink or a singularity, a quarter of that."""
    edge_boxes_per_cell = 8
    """Or, if that is more, so many for each cell that it crosses."""
    max_rough_boxes = 4096
    """Where the search ends for what is smooth, or has not been found yet."""
    max_hiding_boxes = 200_000
    """A feature that so many boxes still hide is refused: finding it would take longer than any run."""

    def __init__(
        self, roots: list[Formula], sources: list[Formula], comm: MPI.Comm, effort: int, touching: Touching
    ) -> None:
        self._roots = roots
        self._comm = comm
        self._effort = effort
        self._touching = touching
        self._roughness = Roughness(roots, sources, partial(largest_over_ranks, comm))
        self._sharp = np.array([is_sharp(source) for source in sources])
        self._jumps = np.array([feature_of(source) is Feature.JUMP for source in sources])
        self._singular = np.array([feature_of(source) is Feature.SINGULAR for source in sources])
        self._followed = np.ones(len(sources), dtype=bool)
        self._first_counts: np.ndarray | None = None
        self.was_cut_short = False

    def run(self, boxes: CompositeRule, start: float, step: float, moving: bool) -> CompositeRule | None:
        """The boxes, halved until no source is rough; None if no cell needs more than one rule."""
        done = []
        forest = boxes.cells.forest
        for depth in range(DEEPEST):
            hulls = hulls_of(boxes.pieces)
            # A little inside, so that a jump which the mesh follows is no feature.
            if moving:
                first = boxes.start
                last = boxes.end
            else:
                first = np.zeros(len(boxes))
                last = np.ones(len(boxes))
            margin = 1e-7 * (last - first)
            times = Range(start + step * (first + margin), start + step * (last - margin))
            rough = self._rough(boxes, hulls, times, np.full(len(boxes), depth > 0))
            if rough is None:
                break
            in_time = np.zeros(len(boxes), dtype=bool)
            if moving and step:
                rough, in_time = self._in_space_or_time(rough, hulls, times)
            if forest.directions > 1:
                in_space = self._roughness.directions(rough, forest.roots.basis, hulls, times)
            else:
                in_space = rough.max(0)[:, None]
            in_space &= forest.axis_levels(boxes.pieces.keys) < forest.deepest
            active = in_space.any(1) | in_time
            done.append(boxes.taken(~active if depth else ~active & boxes.split_in_time))
            in_space = in_space[active]
            in_time = in_time[active]
            boxes = (
                boxes.taken(active).halved_in_time(in_time).halved_in_space(np.vstack([in_space, in_space[in_time]]))
            )
            if self._touching:
                boxes = boxes.taken(np.flatnonzero(self._touching(boxes)))
        if not done and not self._comm.allreduce(int(boxes.split_in_time.sum())):
            return None
        return CompositeRule.joined([*done, boxes])

    def _rough(self, boxes: CompositeRule, hulls: np.ndarray, times: Range, split: np.ndarray) -> np.ndarray | None:
        """[source, box]: where a source that is still followed asks for smaller boxes. None once none does."""
        excess = self._roughness.excess(hulls, times, split)
        rough = (excess > 1) & self._followed[:, None]
        counts = summed_over_ranks(self._comm, rough.sum(1))
        before = self._followed.copy()
        if self._first_counts is None:
            self._first_counts = counts
        enough = self._effort * np.maximum(self.edge_boxes, self.edge_boxes_per_cell * self._first_counts)
        enough_here = np.where(self._jumps, enough, enough // 4)
        if (self._sharp & (counts > enough_here)).any():
            seen = self._comm.allreduce((rough & self._roughness.seen_at_corners(hulls, times)).sum(1))
            self._followed &= ~(self._sharp & (counts > enough_here) & (seen > 0.3 * counts))
        self._followed &= ~(
            self._singular & (summed_over_ranks(self._comm, (rough & np.isinf(excess)).sum(1)) > enough_here)
        )
        enough_smooth = np.where(self._sharp, 2 * enough, self._effort * self._first_counts)
        self._followed &= counts <= np.maximum(self.max_rough_boxes * min(self._effort, 4), enough_smooth)
        if (left := before & ~self._followed).any():
            self.was_cut_short = True
            rows = np.flatnonzero(rough[left].any(0))
            span = Range(times.low[rows], times.high[rows])
            sources = self._roughness.sources
            if hides_something(
                self._roots, sources, boxes.taken(rows), span, self._comm, bool(self._jumps[left].all())
            ):
                if counts[left].max() > self.max_hiding_boxes:
                    raise SolveError(
                        "the data has a strip or a sheet too thin to integrate: give a mesh that follows it"
                    )
                # Once it is found, a higher effort must still go deeper.
                self._first_counts = np.where(left & self._sharp, counts // 4, self._first_counts)
                self._followed = before
        return rough & self._followed[:, None] if counts[self._followed].any() else None

    def _in_space_or_time(self, rough: np.ndarray, hulls: np.ndarray, times: Range) -> tuple[np.ndarray, np.ndarray]:
        """Where space, [source, box], and time, [box], cause a fair share of the variation, and so are halved."""
        middle = (times.low + times.high) / 2
        whole = self._roughness.operand_widths(hulls, times)
        at_rest = self._roughness.operand_widths(hulls, Range(middle, middle))
        unknown = ~np.isfinite(whole)
        in_space = unknown | (at_rest >= 0.25 * whole)
        in_time = unknown | (at_rest <= 0.75 * whole)
        return rough & in_space, (rough & in_time).any(0)
