"""From one loop's estimate to the next loop's grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..meshes.forest import Forest, levels
from ..meshes.grid import Grid, Grids
from ..parallel import everywhere
from ..sweeps.record import Record
from ..timing import timed
from .marking import Indicators, Marks
from .steering import steering

Marking = Callable[[Indicators], Marks]


class Refiner:
    """`max_depth` limits how often a cell of the user's mesh, or a slab of the first grid, is halved."""

    def __init__(self, patches: bool, max_depth: int, first: Grid, flow_forest: Forest | None) -> None:
        self._patches, self._max_depth, self._flow_forest = patches, max_depth, flow_forest
        self._first_times, self.first_leaves = first.times, first.leaves[0]

    @timed("meshes")
    def mark(self, record: Record, marking: Marking, weights: np.ndarray, remainders: np.ndarray) -> Marks:
        """`weights` tells how much each goal's indicators count, and `remainders` what they have been seen to miss."""
        grid, parts = record.primal.grid, steering(record, remainders)

        def combined(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
            return np.where(allowed, values[0] if len(weights) == 1 else weights @ abs(values), 0.0)

        indicators = Indicators(
            grid,
            time=combined(parts.time, (self.bisections_left(grid.times) > 0)),
            space=[combined(v, self.may_refine(grid.forest, k)) for v, k in zip(parts.space, grid.leaves, strict=True)],
            flow=combined(parts.flow, self.may_refine_flow(record.grids.flow_leaves)),
        )
        # Rank 0's marks count, in case a user's marking draws random numbers.
        marks = grid.forest.comm.bcast(everywhere(grid.forest.comm, lambda: marking(indicators)))
        if not isinstance(marks, Marks):
            raise TypeError(f"A marking must return Marks, not {type(marks).__name__}.")
        return marks

    @timed("meshes")
    def refine(self, grids: Grids, marks: Marks) -> Grids | None:
        """None if nothing changes."""
        grid, flow_leaves, first, leaves = grids.grid, grids.flow_leaves, self.first_leaves, []
        refines, coarsens = _for_slabs(marks.refine, grid, "refine"), _for_slabs(marks.coarsen, grid, "coarsen")
        for old, refine, coarsen in zip(grid.leaves, refines, coarsens, strict=True):
            allowed = self.may_refine(grid.forest, old)
            refine = (grid.forest.smoothed(old, refine) if marks.smooth else refine) & allowed
            # Cells at the depth limit show a zero indicator, which is no reason to merge them.
            above_first = levels(old) > levels(first[grid.forest.holding(first, old)])
            leaves.append(self._adapted(grid.forest, old, refine, coarsen & allowed & above_first))
        bisect = _mask(marks.bisect, len(grid), "bisect") & (self.bisections_left(grid.times) > 0)
        changed = bisect.any() or not all(map(np.array_equal, leaves, grid.leaves))
        if flow_leaves is not None and self._flow_forest is not None:
            refine = _mask(marks.refine_flow, len(flow_leaves), "refine_flow") & self.may_refine_flow(flow_leaves)
            flow_leaves = self._flow_forest.adapted(flow_leaves, refine, np.zeros_like(refine))
            changed = changed or refine.any()
        grid = Grid(grid.forest, grid.times, leaves).bisected(bisect)
        return Grids(grid, flow_leaves, grids.degrees) if changed else None

    def may_refine_flow(self, leaves: np.ndarray | None) -> np.ndarray:
        if leaves is None or self._flow_forest is None:
            return np.ones(0, dtype=bool)
        return self.may_refine(self._flow_forest, leaves)

    def may_refine(self, forest: Forest, leaves: np.ndarray) -> np.ndarray:
        return levels(leaves) < self.deepest(forest)

    def deepest(self, forest: Forest) -> int:
        return min(self._max_depth, forest.deepest)

    def bisections_left(self, times: np.ndarray) -> np.ndarray:
        steps, first = np.diff(times), self._first_times
        original = np.diff(first)[np.searchsorted(first, times[:-1], side="right") - 1]
        shortest = np.maximum(1.5 * original * 0.5**self._max_depth, 1e-11 * abs(times).max())
        return np.ceil(np.log2(steps / shortest)).clip(min=0).astype(int)

    def _adapted(self, forest: Forest, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray) -> np.ndarray:
        if not self._patches:
            return forest.adapted(leaves, refine, coarsen)
        size = forest.family_size
        patches = forest.parents(leaves[::size])
        refine, coarsen = refine.reshape(-1, size).sum(1) > 0, coarsen.reshape(-1, size).sum(1) == size
        return forest.children(forest.adapted(patches, refine, coarsen))


def _mask(marked: Any, size: int, name: str) -> np.ndarray:
    mask = np.zeros(size, dtype=bool) if marked is None else np.asarray(marked)
    if mask.shape != (size,) or (size and mask.dtype != bool):
        raise ValueError(f"Marks.{name} needs {size} booleans, but has {mask.dtype} of shape {mask.shape}.")
    return mask.astype(bool)


def _for_slabs(marked: Any, grid: Grid, name: str) -> list[np.ndarray]:
    if marked is not None and len(marked) != len(grid):
        raise ValueError(f"Marks.{name} needs an array for each of the {len(grid)} slabs, but has {len(marked)}.")
    return [_mask(None if marked is None else marked[n], len(leaves), name) for n, leaves in enumerate(grid.leaves)]
