"""From marks to the next loop's grids, within the depth limit and with balanced meshes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..meshes.forest import Forest, as_columns
from ..meshes.grid import Grid, Grids, shortest_steps
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import everywhere
from ..timing import timed
from .markings.indicators import Indicators, Marks
from .steering import indicators_for
from .stopping import ToleranceCheck

Marking = Callable[[Indicators], Marks]


class Refiner:
    """Applies a marking.

    Args:
        patches: Whether siblings must stay together.
        limits: How often a cell of the user's mesh, or a slab of the first grid, may be halved.
        first: The first loop's grids. No mesh is made coarser than theirs.
        steady: For each subproblem, whether its one slab must stay whole.
    """

    def __init__(self, patches: bool, limits: RefinementLimits, first: Grids, steady: Sequence[bool]) -> None:
        self._patches = patches
        self.limits = limits
        self.first = first
        self._steady = steady
        most = limits.max_depth if limits.holds_for_steps else np.inf
        self._most_bisections = [0 if is_steady else most for is_steady in steady]

    @timed("meshes")
    def mark(self, status: ToleranceCheck, marking: Marking) -> Marks:
        """The marking's answer to a loop's indicators. Collective."""
        grids = status.record.grids
        indicators = indicators_for(status, self.bisections_left(grids), self.limits.max_depth)
        comm = grids.grid.forest.comm
        # Rank 0's marks count, in case a user's marking draws random numbers.
        marks = comm.bcast(everywhere(comm, lambda: marking(indicators)))
        if not isinstance(marks, Marks):
            raise TypeError(f"A marking must return Marks, not {type(marks).__name__}.")
        return marks

    @timed("meshes")
    def refine(self, grids: Grids, marks: Marks) -> Grids | None:
        """The grids that the marks ask for; None if nothing changes."""
        may_bisect = [left > 0 for left in self.bisections_left(grids)]
        problem = self._refined_problem(grids.grid, marks, may_bisect[0])
        refined = grids.with_parts([problem, *self._refined_upstream(grids.upstream, marks, may_bisect[1:])])
        return None if refined.equals(grids) else refined

    def bisections_left(self, grids: Grids) -> list[np.ndarray]:
        """For each subproblem, [slab]: how often it may still be bisected."""
        left = []
        for grid, first, most in zip(grids.parts, self.first.parts, self._most_bisections, strict=True):
            original = np.diff(first.times)[np.searchsorted(first.times, grid.times[:-1], side="right") - 1]
            # Between the last two steps that are allowed, so that rounding does not count.
            too_short = np.maximum(1.5 * original * 0.5**most, 2 * shortest_steps(grid.times[:-1], grid.times[1:]))
            left.append(np.ceil(np.log2(np.diff(grid.times) / too_short)).clip(min=0).astype(int))
        return left

    def _refined_problem(self, grid: Grid, marks: Marks, may_bisect: np.ndarray) -> Grid:
        refines = _for_slabs(marks.refine, grid, "refine")
        coarsens = _for_slabs(marks.coarsen, grid, "coarsen")
        meshes = [
            self._adapted(grid.forest, leaves, refine, coarsen, marks.smooth)
            for leaves, refine, coarsen in zip(grid.leaves, refines, coarsens, strict=True)
        ]
        bisect = _mask(marks.bisect, len(grid), "bisect")[:, 0]
        return Grid(grid.forest, grid.times, meshes).bisected(bisect & may_bisect)

    def _refined_upstream(self, grids: Sequence[Grid], marks: Marks, may_bisect: list[np.ndarray]) -> Iterator[Grid]:
        """`Marks` has one array for the cells of all their slabs, and one for the slabs in time. It cannot merge."""
        if not grids:
            return
        counts = [len(leaves) for grid in grids for leaves in grid.leaves]
        directions = min(grid.forest.directions for grid in grids)
        refines = iter(np.split(_mask(marks.refine_flow, sum(counts), "refine_flow", directions), np.cumsum(counts)))
        slabs = [len(grid) * (not is_steady) for grid, is_steady in zip(grids, self._steady[1:], strict=True)]
        bisects = np.split(
            _mask(marks.bisect_flow if any(slabs) else None, sum(slabs), "bisect_flow"), np.cumsum(slabs)
        )
        for grid, bisect, may in zip(grids, bisects, may_bisect, strict=False):
            meshes = []
            for leaves, wanted in zip(grid.leaves, refines, strict=False):
                refine = wanted & self._limits_like(wanted).allowed(grid.forest, leaves)
                meshes.append(grid.forest.adapted(leaves, refine, np.zeros_like(refine)))
            refined = Grid(grid.forest, grid.times, meshes)
            yield refined.bisected(may & bisect[:, 0]) if len(bisect) else refined

    def _limits_like(self, marked: np.ndarray) -> RefinementLimits:
        """With a column for each that the marks have."""
        return RefinementLimits(self.limits.max_depth, by_direction=marked.shape[1] > 1)

    def _adapted(
        self, forest: Forest, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray, smooth: bool
    ) -> np.ndarray:
        if max(refine.shape[1], coarsen.shape[1]) > 1 and (smooth or self._patches):
            raise UnsupportedError("Marks for single directions go neither with smooth=True nor with PaperEstimator.")
        if smooth:
            refine = forest.smoothed(leaves, refine[:, 0])[:, None]
        refine = refine & self._limits_like(refine).allowed(forest, leaves)
        if coarsen.any():
            limits = self._limits_like(coarsen)
            coarsen = coarsen & (limits.above(forest, leaves, self.first.grid.leaves[0]) > 0)
            # Cells at the depth limit show a zero indicator, which is no reason to merge them.
            coarsen &= limits.allowed(forest, leaves)
        if not self._patches:
            return forest.adapted(leaves, refine, coarsen)
        size = forest.family_size
        patches = forest.parents(leaves[::size])
        refine_patch = refine.reshape(-1, size).sum(1) > 0
        coarsen_patch = coarsen.reshape(-1, size).sum(1) == size
        return forest.children(forest.adapted(patches, refine_patch, coarsen_patch))


def _mask(marked: Any, size: int, name: str, directions: int = 1) -> np.ndarray:
    """A field of `Marks`, checked: [size, 1 or direction]."""
    mask = np.zeros(size, dtype=bool) if marked is None else np.asarray(marked)
    if mask.shape not in ((size,), (size, directions)) or (size and mask.dtype != bool):
        rows = f" (or rows of {directions})" if directions > 1 else ""
        raise ValueError(f"Marks.{name} needs {size} booleans{rows}, but has {mask.dtype} of shape {mask.shape}.")
    return as_columns(mask.astype(bool))


def _for_slabs(marked: Any, grid: Grid, name: str) -> list[np.ndarray]:
    """`_mask` for each slab's cells."""
    if marked is None:
        marked = [None] * len(grid)
    if len(marked) != len(grid):
        raise ValueError(f"Marks.{name} needs an array for each of the {len(grid)} slabs, but has {len(marked)}.")
    return [_mask(marked[slab], len(leaves), name, grid.forest.directions) for slab, leaves in enumerate(grid.leaves)]
