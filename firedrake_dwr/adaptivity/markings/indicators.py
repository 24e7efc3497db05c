"""What a marking gets and what it returns. A marking is any callable from `Indicators` to `Marks`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...meshes.grid import Grid
from ...meshes.leaf_mesh import Cells


class Indicators:
    """The parts of the estimate, the same on every rank.

    For one goal they are signed. For several they are the sum of the absolute values over the goals that have not
    converged, each divided by its tolerance. Where the depth limit forbids refinement they are zero.

    Attributes:
        times: The ends of the slabs.
        dim: The dimension of space.
        directions: The number of those in which a cell can be cut alone: 1 for a simplex, 2 for a prism, else `dim`.
        time: [slab], η_time.
        space: For each slab, [cell]: η_space.
        flow: The indicators of the cells upstream, slab after slab, and one flow or problem after another.
        flow_time: The indicators of the slabs upstream, likewise. A steady flow or problem has none.
        flow_counts: The number of cells on each of those slabs.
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
        self._grid = grid
        self._by_direction = by_direction
        self.times = grid.times.copy()
        self.dim = grid.forest.cell.dim
        self.directions = grid.forest.directions
        self.time = time
        self.space = space
        self.flow = flow
        self.flow_time, self.flow_counts = flow_slabs

    def centres(self, slab: int) -> np.ndarray:
        """The centres of the cells, [cell, axis].

        Args:
            slab: The slab's index.
        """
        return Cells(self._grid.forest, self._grid.leaves[slab]).coordinates(self._grid.forest.cell.centre[None])[:, 0]

    def by_direction(self, slab: int) -> np.ndarray:
        """`space`, shared out by what each direction causes: [cell, direction]. One column if it was not split.

        Args:
            slab: The slab's index.
        """
        if self._by_direction is None:
            return self.space[slab][:, None]
        return self._by_direction(slab)

    def edges(self, slab: int) -> np.ndarray:
        """The vectors from each cell's first vertex to its neighbours, [cell, direction, axis].

        Args:
            slab: The slab's index.
        """
        forest = self._grid.forest
        return forest.cell.axes(Cells(forest, self._grid.leaves[slab]).vertex_offsets).swapaxes(1, 2)

    def levels(self, slab: int) -> np.ndarray:
        """How often each cell's root has been refined, in its finest direction.

        Args:
            slab: The slab's index.
        """
        return self._grid.forest.levels(self._grid.leaves[slab])

    def family_sums(self, slab: int, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of some values over its siblings and itself; NaN unless those can be merged.

        Args:
            slab: The slab's index.
            values: One for each of its cells.
        """
        return self._grid.forest.family_sums(self._grid.leaves[slab], values)


@dataclass(frozen=True, kw_only=True)
class Marks:
    """Boolean arrays shaped like the indicators; None marks nothing.

    For quadrilaterals and hexahedra an array may be `[cell, direction]`, to cut or merge in those directions alone.

    Args:
        bisect: The slabs to halve.
        refine: For each slab, the cells to refine.
        coarsen: For each slab, the cells to merge. They merge only if all their siblings are marked.
        refine_flow: The cells upstream to refine, like `Indicators.flow`.
        bisect_flow: The slabs upstream to halve, like `Indicators.flow_time`.
        smooth: Whether also to refine cells that would have finer neighbours at most of their facets.
    """

    bisect: np.ndarray | None = None
    refine: Sequence[np.ndarray] | None = None
    coarsen: Sequence[np.ndarray] | None = None
    refine_flow: np.ndarray | None = None
    bisect_flow: np.ndarray | None = None
    smooth: bool = False
