"""From one loop's estimate to the next loop's grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..meshes.forest import Forest, levels
from ..meshes.grid import Grid
from ..output.record import Record
from ..parallel import everywhere
from ..timing import timed
from .marking import Indicators, Marks

Marking = Callable[[Indicators], Marks]


class Refiner:
    """`max_depth` limits how often a cell of the user's mesh, or a slab of the user's times, is halved."""

    def __init__(self, marking: Marking, patches: bool, max_depth: int, first: Grid) -> None:
        self._marking, self._patches, self._max_depth, self._first = marking, patches, max_depth, first

    @timed("meshes")
    def __call__(self, record: Record, weights: np.ndarray) -> tuple[Grid, np.ndarray | None] | None:
        """The new grid and the flow's new leaves; None if nothing changes."""
        grid, parts, velocity = record.primal.grid, record.contributions, record.velocity
        assert parts is not None

        def combined(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
            return allowed * (values[0] if len(weights) == 1 else weights @ abs(values))

        may_bisect, may_refine = self._may_bisect(grid.times), [self._may_refine(grid.forest, k) for k in grid.leaves]
        may_refine_flow = self._may_refine(velocity.mesh.forest, velocity.mesh.leaves) if velocity else np.ones(0, bool)
        space = [combined(*pair) for pair in zip(parts.space, may_refine, strict=True)]
        indicators = Indicators(grid, combined(parts.time, may_bisect), space, combined(parts.flow, may_refine_flow))
        # Rank 0's marks count, in case a user's marking draws random numbers.
        marks = grid.forest.comm.bcast(everywhere(grid.forest.comm, lambda: self._marking(indicators)))
        if not isinstance(marks, Marks):
            raise TypeError(f"A marking must return Marks, not {type(marks).__name__}.")

        leaves = []
        refines, coarsens = _for_slabs(marks.refine, grid, "refine"), _for_slabs(marks.coarsen, grid, "coarsen")
        for old, refine, coarsen, allowed in zip(grid.leaves, refines, coarsens, may_refine, strict=True):
            refine = (grid.forest.smoothed(old, refine) if marks.smooth else refine) & allowed
            # Cells at the depth limit show a zero indicator, which is no reason to merge them.
            leaves.append(self._adapted(grid.forest, old, refine, coarsen & allowed))
        new = Grid(grid.forest, grid.times, leaves).bisected(_mask(marks.bisect, len(grid), "bisect") & may_bisect)
        changed = len(new) > len(grid) or not all(map(np.array_equal, leaves, grid.leaves))
        if velocity is None:
            return (new, None) if changed else None
        refine = _mask(marks.refine_flow, len(may_refine_flow), "refine_flow") & may_refine_flow
        flow_leaves = velocity.mesh.forest.adapted(velocity.mesh.leaves, refine, np.zeros_like(refine))
        return (new, flow_leaves) if changed or refine.any() else None

    def _may_refine(self, forest: Forest, leaves: np.ndarray) -> np.ndarray:
        return levels(leaves) < min(self._max_depth, forest.deepest)

    def _may_bisect(self, times: np.ndarray) -> np.ndarray:
        steps, first = np.diff(times), self._first.times
        original = np.diff(first)[np.searchsorted(first, times[:-1], side="right") - 1]
        return (steps > 1.5 * original * 0.5**self._max_depth) & (steps > 1e-11 * abs(times).max())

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
