"""From one loop's estimate to the next loop's grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..meshes.cuts import Cuts
from ..meshes.forest import Forest, as_columns
from ..meshes.grid import Grid, Grids
from ..parallel import everywhere
from ..sweeps.record import Record
from ..timing import timed
from .directions import fractions
from .marking import Indicators, Marks
from .steering import steering

Marking = Callable[[Indicators], Marks]


class Refiner:
    """`cuts.max_depth` limits how often a cell of the user's mesh, or a slab of the first grid, is halved."""

    def __init__(self, patches: bool, cuts: Cuts, first: Grid, flow_forest: Forest | None, steady: bool) -> None:
        self._most_bisections = 0 if steady else cuts.max_depth
        self._patches, self.cuts, self._flow_forest = patches, cuts, flow_forest
        self._first_times, self.first_leaves = first.times, first.leaves[0]

    @timed("meshes")
    def mark(self, record: Record, marking: Marking, weights: np.ndarray, remainders: np.ndarray) -> Marks:
        """`weights` tells how much each goal's indicators count, and `remainders` what they have been seen to miss."""
        grid, parts, cuts = record.primal.grid, steering(record, remainders), Cuts(self.cuts.max_depth)
        assert record.contributions is not None
        split = record.contributions.directions()

        def combined(values: np.ndarray, allowed: Any) -> np.ndarray:
            return np.where(allowed, values[0] if len(weights) == 1 else np.tensordot(weights, abs(values), 1), 0.0)

        allowed = [cuts.allowed(*mesh)[:, 0] for mesh in record.meshes]
        *space, flow = map(combined, (*parts.space, parts.flow), (*allowed, np.ones(0, dtype=bool)))
        indicators = Indicators(
            grid,
            time=combined(parts.time, self.bisections_left(grid.times) > 0),
            space=space,
            flow=flow,
            by_direction=lambda slab: combined(parts.space[slab][..., None] * fractions(split[slab]), True),
        )
        # Rank 0's marks count, in case a user's marking draws random numbers.
        marks = grid.forest.comm.bcast(everywhere(grid.forest.comm, lambda: marking(indicators)))
        if not isinstance(marks, Marks):
            raise TypeError(f"A marking must return Marks, not {type(marks).__name__}.")
        return marks

    @timed("meshes")
    def refine(self, grids: Grids, marks: Marks) -> Grids | None:
        """None if nothing changes."""
        grid, flow_leaves = grids.grid, grids.flow_leaves
        refines, coarsens = _for_slabs(marks.refine, grid, "refine"), _for_slabs(marks.coarsen, grid, "coarsen")
        slabs = zip(grid.leaves, refines, coarsens, strict=True)
        leaves = [self._adapted(grid.forest, *slab, smooth=marks.smooth) for slab in slabs]
        bisect = _mask(marks.bisect, len(grid), "bisect")[:, 0] & (self.bisections_left(grid.times) > 0)
        changed = bisect.any() or not all(map(np.array_equal, leaves, grid.leaves))
        if flow_leaves is not None and self._flow_forest is not None:
            refine = _mask(marks.refine_flow, len(flow_leaves), "refine_flow", self._flow_forest.directions)
            refine &= self._cuts_like(refine).allowed(self._flow_forest, flow_leaves)
            flow_leaves = self._flow_forest.adapted(flow_leaves, refine, np.zeros_like(refine))
            changed = changed or refine.any()
        grid = Grid(grid.forest, grid.times, leaves).bisected(bisect)
        return Grids(grid, flow_leaves, grids.degrees) if changed else None

    def _cuts_like(self, marked: np.ndarray) -> Cuts:
        return Cuts(self.cuts.max_depth, by_direction=marked.shape[1] > 1)

    def bisections_left(self, times: np.ndarray) -> np.ndarray:
        steps, first = np.diff(times), self._first_times
        original = np.diff(first)[np.searchsorted(first, times[:-1], side="right") - 1]
        shortest = np.maximum(1.5 * original * 0.5**self._most_bisections, 1e-11 * abs(times).max())
        return np.ceil(np.log2(steps / shortest)).clip(min=0).astype(int)

    def _adapted(
        self, forest: Forest, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray, smooth: bool
    ) -> np.ndarray:
        if max(refine.shape[1], coarsen.shape[1]) > 1 and (smooth or self._patches):
            raise UnsupportedError("Marks for single directions go neither with smooth=True nor with PaperEstimator.")
        refine = forest.smoothed(leaves, refine[:, 0])[:, None] if smooth else refine
        refine, merges = refine & self._cuts_like(refine).allowed(forest, leaves), self._cuts_like(coarsen)
        if coarsen.any():
            # Cells at the depth limit show a zero indicator, which is no reason to merge them.
            coarsen = coarsen & merges.allowed(forest, leaves) & (merges.above(forest, leaves, self.first_leaves) > 0)
        if not self._patches:
            return forest.adapted(leaves, refine, coarsen)
        size = forest.family_size
        patches = forest.parents(leaves[::size])
        refine, coarsen = refine.reshape(-1, size).sum(1) > 0, coarsen.reshape(-1, size).sum(1) == size
        return forest.children(forest.adapted(patches, refine, coarsen))


def _mask(marked: Any, size: int, name: str, directions: int = 1) -> np.ndarray:
    """[size, 1 or direction]"""
    mask = np.zeros(size, dtype=bool) if marked is None else np.asarray(marked)
    if mask.shape not in ((size,), (size, directions)) or (size and mask.dtype != bool):
        rows = f" (or rows of {directions})" if directions > 1 else ""
        raise ValueError(f"Marks.{name} needs {size} booleans{rows}, but has {mask.dtype} of shape {mask.shape}.")
    return as_columns(mask.astype(bool))


def _for_slabs(marked: Any, grid: Grid, name: str) -> list[np.ndarray]:
    if marked is not None and len(marked) != len(grid):
        raise ValueError(f"Marks.{name} needs an array for each of the {len(grid)} slabs, but has {len(marked)}.")
    return [
        _mask(None if marked is None else marked[slab], len(leaves), name, grid.forest.directions)
        for slab, leaves in enumerate(grid.leaves)
    ]
