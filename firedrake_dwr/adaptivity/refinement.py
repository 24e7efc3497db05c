"""From one loop's estimate to the next loop's grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..estimates.directions import fractions
from ..meshes.forest import Forest, as_columns
from ..meshes.grid import Grid, Grids
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import everywhere
from ..sweeps.record import Record
from ..timing import timed
from .markings.marking import Indicators, Marks
from .steering import steering

Marking = Callable[[Indicators], Marks]


class Refiner:
    """`cuts.max_depth` limits how often a cell of the user's mesh, or a slab of the first grid, is halved."""

    def __init__(self, patches: bool, cuts: RefinementLimits, first: Grids, steady: bool, steady_flow: bool) -> None:
        self._patches, self.cuts, self.first = patches, cuts, first
        self._most_bisections = [0 if is_steady else cuts.max_depth for is_steady in (steady, steady_flow)]

    @timed("meshes")
    def mark(self, record: Record, marking: Marking, weights: np.ndarray, remainders: np.ndarray) -> Marks:
        """`weights` tells how much each goal's indicators count, and `remainders` what they have been seen to miss."""
        grid, parts, cuts = record.primal.grid, steering(record, remainders), RefinementLimits(self.cuts.max_depth)
        assert record.contributions is not None
        split = record.contributions.directions()

        def combined(values: np.ndarray, allowed: Any) -> np.ndarray:
            return np.where(allowed, values[0] if len(weights) == 1 else np.tensordot(weights, abs(values), 1), 0.0)

        slabs, moving = len(grid), record.moving_flow
        cells = [combined(own, cuts.allowed(*mesh)[:, 0]) for own, mesh in zip(parts.cells, record.meshes, strict=True)]
        steps = combined(parts.steps, self.bisections_left(record.grids) > 0)
        indicators = Indicators(
            grid,
            time=steps[:slabs],
            space=cells[:slabs],
            flow=np.concatenate([np.zeros(0), *cells[slabs:]]),
            by_direction=lambda slab: combined(
                parts.cells[:slabs][slab][..., None] * fractions(split[slab % slabs]), True
            ),
            flow_slabs=(steps[slabs:], list(map(len, moving.grid.leaves))) if moving else (steps[:0], ()),
        )
        # Rank 0's marks count, in case a user's marking draws random numbers.
        marks = grid.forest.comm.bcast(everywhere(grid.forest.comm, lambda: marking(indicators)))
        if not isinstance(marks, Marks):
            raise TypeError(f"A marking must return Marks, not {type(marks).__name__}.")
        return marks

    @timed("meshes")
    def refine(self, grids: Grids, marks: Marks) -> Grids | None:
        """None if nothing changes."""
        grid, flow, room = grids.grid, grids.flow, self.bisections_left(grids) > 0
        refines, coarsens = _for_slabs(marks.refine, grid, "refine"), _for_slabs(marks.coarsen, grid, "coarsen")
        slabs = zip(grid.leaves, refines, coarsens, strict=True)
        leaves = [self._adapted(grid.forest, *slab, smooth=marks.smooth) for slab in slabs]
        bisect = _mask(marks.bisect, len(grid), "bisect")[:, 0] & room[: len(grid)]
        finer = Grid(grid.forest, grid.times, leaves).bisected(bisect)
        finer_flow = None if flow is None else self._refined_flow(flow, marks, room[len(grid) :])
        refined = Grids(finer, finer_flow, grids.degrees)
        return None if refined.equals(grids) else refined

    def _refined_flow(self, flow: Grid, marks: Marks, room: np.ndarray) -> Grid:
        forest, leaves = flow.forest, []
        marked = _mask(marks.refine_flow, flow.cells, "refine_flow", forest.directions)
        for own, refine in zip(flow.leaves, np.split(marked, np.cumsum(list(map(len, flow.leaves)))), strict=False):
            refine = refine & self._cuts_like(refine).allowed(forest, own)
            leaves.append(forest.adapted(own, refine, np.zeros_like(refine)))
        bisect = room & _mask(marks.bisect_flow, len(flow), "bisect_flow")[:, 0] if room.any() else room
        return Grid(forest, flow.times, leaves).bisected(bisect)

    def _cuts_like(self, marked: np.ndarray) -> RefinementLimits:
        return RefinementLimits(self.cuts.max_depth, by_direction=marked.shape[1] > 1)

    def bisections_left(self, grids: Grids) -> np.ndarray:
        """For each slab, and then for each of the flow's."""
        left = []
        for grid, first, most in zip(
            (grids.grid, grids.flow), (self.first.grid, self.first.flow), self._most_bisections, strict=True
        ):
            if grid is not None and first is not None:
                original = np.diff(first.times)[np.searchsorted(first.times, grid.times[:-1], side="right") - 1]
                shortest = np.maximum(1.5 * original * 0.5**most, 1e-11 * abs(grid.times).max())
                left.append(np.ceil(np.log2(np.diff(grid.times) / shortest)).clip(min=0).astype(int))
        return np.concatenate(left)

    def _adapted(
        self, forest: Forest, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray, smooth: bool
    ) -> np.ndarray:
        if max(refine.shape[1], coarsen.shape[1]) > 1 and (smooth or self._patches):
            raise UnsupportedError("Marks for single directions go neither with smooth=True nor with PaperEstimator.")
        refine = forest.smoothed(leaves, refine[:, 0])[:, None] if smooth else refine
        refine, merges = refine & self._cuts_like(refine).allowed(forest, leaves), self._cuts_like(coarsen)
        if coarsen.any():
            # Cells at the depth limit show a zero indicator, which is no reason to merge them.
            above = merges.above(forest, leaves, self.first.grid.leaves[0])
            coarsen = coarsen & merges.allowed(forest, leaves) & (above > 0)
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
