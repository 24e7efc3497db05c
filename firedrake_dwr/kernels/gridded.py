"""Data on its own grid, as a run has read it: a `Raster`, snapshots, or a Function on another mesh.

Nothing here is collective, since every rank has all of it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..forms.samples import Samples
from ..meshes.labels import BOUNDARY
from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells
from ..meshes.names import positions
from ..spaces.time_basis import TimeBasis
from ..timing import timed
from .data_grids import DataGrid
from .dither import Dither
from .moments import Moments, modes_on, moments_of, range_of_rest

INSIDE = 1e-9
"""A node is sampled this share of the way to its cell's centre. On an edge it might take the neighbour's value."""


class When(NamedTuple):
    """A step, over which data is projected onto a basis; or with None, the instant at its start."""

    start: float = 0.0
    step: float = 0.0
    time: TimeBasis | None = None
    dither: Dither | None = None


class ByCell:
    """Arrays with a row for each cell, which are made only for the cells that were not among the last ones.

    Neighbouring slabs, and one loop and the next, share most cells.
    """

    def __init__(self, make: Callable[[Cells], tuple[np.ndarray, ...]]) -> None:
        self._make = make
        self._recent: list[tuple[np.ndarray, tuple[np.ndarray, ...]]] = []

    def __call__(self, cells: Cells) -> tuple[np.ndarray, ...]:
        for keys, arrays in self._recent:
            if keys is cells.keys:
                return arrays
        missing = np.arange(len(cells))
        found = []
        for keys, arrays in self._recent:
            rows = positions(keys, cells.keys[missing])
            found.append((missing[rows >= 0], [array[rows[rows >= 0]] for array in arrays]))
            missing = missing[rows < 0]
        if len(missing) or not found:
            found.append((missing, list(self._make(cells.taken(missing)))))
        order = np.argsort(np.concatenate([rows for rows, _ in found]))
        joined = tuple(np.concatenate(parts)[order] for parts in zip(*(parts for _, parts in found), strict=True))
        self._recent = [(cells.keys, joined), *self._recent[:2]]
        return joined


class Gridded:
    """Its *columns* are its entries at each node in time.

    Args:
        grid: Its cells.
        samples: Its values at their nodes.
        shape: The shape of one value.
    """

    share_of_range = 0.1
    contrast = 1.5
    """A feature counts if it spans that share of the data's range, or this ratio."""
    share_of_variance = 0.3
    """It is thin if a quadratic leaves this share of a cell's variance. A jump in its middle leaves a quarter."""

    def __init__(self, grid: DataGrid, samples: Samples, shape: tuple[int, ...]) -> None:
        self.grid = grid
        self.samples = samples
        self.shape = shape
        self.moves = samples.times is not None
        self._stencils: dict[Basis, ByCell] = {}
        self._is_rough = ByCell(lambda cells: (grid.is_rough(cells),))
        self._steady_moments = ByCell(lambda cells: tuple(vars(moments_of(grid, samples.values[0], cells)).values()))
        self.columns = lru_cache(4)(self._columns)
        self.projected = lru_cache(4)(self._projected)
        self.range_of_rest = lru_cache(4)(self._range_of_rest)
        self.on_facets = lru_cache(4)(self._on_facets)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """[entry]: its least and its largest value."""
        return self.samples.values.min((0, 1)), self.samples.values.max((0, 1))

    def during(self, start: float, step: float, time: TimeBasis | None, dither: Dither | None = None) -> When:
        """One `When` for all steps, if it does not move."""
        if not self.moves:
            return When()
        return When(start) if time is None else When(start, step, time, dither)

    def _columns(self, when: When) -> np.ndarray:
        """[node, column]"""
        if when.time is None:
            return self.samples.at(when.start)
        at_nodes = self.samples.projected(when.start, when.step, when.time.size, when.time.nodes)
        if when.dither:
            at_nodes += when.dither.offset(self.samples, when.start + when.step / 2)
        return at_nodes.swapaxes(0, 1).reshape(at_nodes.shape[1], -1)

    def at_nodes(self, cells: Cells, basis: Basis, columns: np.ndarray) -> np.ndarray:
        """[cell, node, column]: `columns[the grid's node, column]` at a basis's nodes, in cells of the forest."""
        if basis not in self._stencils:
            grid = self.grid
            self._stencils[basis] = ByCell(lambda cells: grid.stencils(cells, basis.nodes))
        nodes, weights = self._stencils[basis](cells)
        return _applied(nodes, weights, columns)

    def at(self, pieces: Cells, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`at_nodes` for any reference points in any pieces."""
        return _applied(*self.grid.stencils(pieces, points), columns)

    def rough(self, cells: Cells) -> np.ndarray:
        """The indices of the cells in which samples might miss something."""
        return np.flatnonzero(*self._is_rough(cells))

    @timed("features")
    def _projected(self, cells: Cells, when: When) -> tuple[np.ndarray, Moments]:
        """The `rough` cells, and their moments."""
        rows = self.rough(cells)
        if self.moves:
            return rows, moments_of(self.grid, self.columns(when), cells.taken(rows))
        return rows, Moments(*self._steady_moments(cells.taken(rows)))

    @timed("features")
    def _range_of_rest(self, cells: Cells, when: When) -> np.ndarray:
        """[rough cell, column]: of what is left of it beyond `projected`."""
        rows, moments = self.projected(cells, when)
        return range_of_rest(self.grid, self.columns(when), cells.taken(rows), moments)

    @timed("features")
    def _on_facets(self, pieces: Cells, when: When) -> list[tuple[int, np.ndarray, Moments]]:
        """`projected` for the boundary: each facet of the reference cell, some pieces, and the moments there."""
        on_boundary = pieces.facets(BOUNDARY)
        outer = np.flatnonzero(on_boundary.any(1))
        outer = outer[self.grid.is_rough(pieces.taken(outer))]
        by_facet = ((facet, outer[chosen]) for facet, chosen in enumerate(on_boundary[outer].T) if chosen.any())
        return [(f, rows, moments_of(self.grid, self.columns(when), pieces.taken(rows), f)) for f, rows in by_facet]

    def changes_in(self, cells: Cells, time: float) -> np.ndarray:
        """[cell, direction]: at most one, if it may pass through its whole range in that cell along that direction."""
        rows, moments = self.projected(cells, self.during(time, 0.0, None))
        cell = cells.forest.cell
        extents = cell.by_direction(abs(cell.axes(cells.vertex_offsets[rows])))
        changes = np.zeros((len(cells), cells.forest.directions))
        changes[rows] = (moments.changes_along.max(1)[..., None] * extents / extents.max(2, keepdims=True)).max(1)
        return changes

    def thin_features(self, cells: Cells, time: float) -> np.ndarray:
        """[cell, direction]: whether it has a spot, a layer or a jump across that, in a cell wider than its own."""
        rows, moments = self.projected(cells, self.during(time, 0.0, None))
        least, largest = self.extremes
        is_large = moments.high - moments.low > self.share_of_range * (largest - least)
        is_large |= (moments.low > 0) & (moments.high > self.contrast * moments.low)
        quadratic = int((modes_on(cells.forest.cell).degrees <= 2).sum())
        is_rough = moments.rest(quadratic) > self.share_of_variance * moments.rest(1)
        is_thin = np.zeros(len(cells), dtype=bool)
        is_thin[rows] = (is_large & is_rough & (moments.cells_across > 1)).any(1)
        return is_thin[:, None] & (self.changes_in(cells, time) > 0.5)

    def rest_in_time(self, when: When) -> np.ndarray:
        """[node, column]: the rms of what the projection over a step leaves."""
        assert when.time is not None
        rest = self.samples.rest(when.start, when.step, when.time.size)
        return np.tile(rest, when.time.size)


def _applied(nodes: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[cell, point, column], from stencils [cell, point, entry]."""
    cells, points, entries = nodes.shape
    rows = weights.ravel(), nodes.ravel(), entries * np.arange(cells * points + 1)
    return (sparse.csr_array(rows, shape=(cells * points, len(columns))) @ columns).reshape(
        cells, points, columns.shape[1]
    )
