"""What kernels read for data on its own grid: its L² projection on the cells that the grid cuts, and else its samples.

A projection gives the same integrals as the data, against all polynomials of its degree. So a cell costs the same
however many pixels it holds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property, lru_cache
from math import prod

import numpy as np

from ..meshes.labels import BOUNDARY
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import Cells
from ..spaces.element import Block, element
from ..spaces.time_basis import TimeBasis
from .batch import Batch
from .coefficients import TransferredCoefficient
from .compiled import Input, SharedRows
from .gridded import INSIDE, Gridded, When
from .moments import Moments, modes_at_nodes, modes_on


class Role(Enum):
    """How an integrand holds some data. A projection overshoots at a jump, which only a load can bear."""

    LOAD = 1
    """As a factor of at most one field."""
    COEFFICIENT = 2
    """As a factor of several."""
    ARGUMENT = 3
    """Inside a function."""


@dataclass(frozen=True)
class Projected:
    """Some data as the input of kernels. Its methods give arrays [piece, node, time, entry].

    Attributes:
        data: The data.
        basis: The basis in space in which kernels read it.
        time: Their basis in time, if it moves.
        role: How they hold it.
        is_sampled: Whether it is only sampled, as a control must be for its derivative.
        is_contrasting: Whether it is read in another way than usual, so that the difference shows the usual error: a
            control is projected, a coefficient is not damped, and a projection that lacks modes loses its last ones.
        exact: If given, it takes the samples, as for a control or a Function that is no polynomial on its cells.
    """

    data: Gridded
    basis: Basis
    time: TimeBasis | None
    role: Role
    is_sampled: bool = False
    is_contrasting: bool = False
    exact: TransferredCoefficient | None = None

    @property
    def block(self) -> Block:
        return Block(self.basis, self.data.shape)

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """For integrals over cells and faces."""
        when = self._when(batch)
        values = self._on_cells(batch.cells, when)
        if batch.table_shift and when.time is not None:
            values = values + batch.table_shift * self._samples(batch.cells, self.data.rest_in_time(when))
        if batch.data_shift or batch.flattened:
            values = self._varied(values, batch, when)
        return self._pulled(batch, values)

    def on_boundary(self, batch: Batch) -> Input:
        """For integrals over the boundary, with rows [facet, …]. Each facet has its own projection."""
        pieces = batch.pieces
        when = self._when(batch)
        columns = self.data.columns(when)
        outer = np.flatnonzero(pieces.facets(BOUNDARY).any(1))
        row_of_cell = np.zeros(len(pieces), dtype=np.int64)
        row_of_cell[outer] = np.arange(len(outer))
        if self.exact is None:
            sampled = self.data.at(pieces.taken(outer), _drawn_in(self.basis), columns)
            sampled = self._in_time(batch, sampled, outer)
        else:
            sampled = self._pulled(batch, self._samples(batch.cells, columns))[outer]
        rows = sampled[:, None].repeat(len(self.basis.cell.facets), 1)
        if self.basis.cell.dim > 1 and (self.is_contrasting or not self.is_sampled):
            for facet, chosen, moments in self.data.on_facets(pieces, when):
                nodes, trace = _facet_nodes(self.basis, facet)
                on_facet = self._in_time(batch, self._nodal(moments, trace), chosen)
                rows[row_of_cell[chosen, None], facet, nodes] = on_facet
        return SharedRows(np.concatenate([rows, np.zeros((1, *rows.shape[1:]))]), row_of_cell)

    def at_nodes(self, batch: Batch) -> np.ndarray:
        """For a rule that looks for the largest value at the nodes of the basis."""
        values = self.data.at(batch.pieces, _drawn_in(self.basis), self.data.columns(self._when(batch)))
        return self._in_time(batch, values, slice(None))

    def at_centres(self, batch: Batch) -> np.ndarray:
        """For a rule whose one point is each piece's centre. The slopes there are those of the cell's samples."""
        cell = self.basis.cell
        columns = self.data.columns(self._when(batch))
        around = self._pulled(batch, self._samples(batch.cells, columns))
        if self.exact is not None:
            return around
        pieces = batch.pieces
        inward = INSIDE * (batch.of_owner(batch.cells.corners) - pieces.corners).mean(1, keepdims=True)
        centres = self.data.at(Cells(pieces.forest, pieces.keys, pieces.corners + inward), cell.centre[None], columns)
        of_samples = np.einsum("cn,pn...->pc...", self.basis.values(cell.centre[None]), around)
        return around + self._in_time(batch, centres, slice(None)) - of_samples

    def _when(self, batch: Batch) -> When:
        return self.data.during(batch.start, batch.step, self.time, batch.dither)

    def _samples(self, cells: Cells, columns: np.ndarray) -> np.ndarray:
        """[cell, node, column]"""
        if self.exact is not None:
            own = self.exact.block.basis
            return own.values(self.basis.nodes) @ self.exact.on(cells).reshape(len(cells), len(own), columns.shape[1])
        return self.data.at_nodes(cells, self.basis, columns)

    @cached_property
    def _on_cells(self) -> Callable[[Cells, When], np.ndarray]:
        """Gives [cell, node, column], and keeps the last answers."""

        def on_cells(cells: Cells, when: When) -> np.ndarray:
            columns = self.data.columns(when)
            if self.is_sampled and not self.is_contrasting:
                return self._samples(cells, columns)
            rows, moments = self.data.projected(cells, when)
            others = np.delete(np.arange(len(cells)), rows)
            values = np.empty((len(cells), len(self.basis), columns.shape[1]))
            values[others] = self._samples(cells.taken(others), columns)
            values[rows] = self._nodal(moments, self.basis)
            return values

        return lru_cache(2)(on_cells)

    def _nodal(self, moments: Moments, basis: Basis) -> np.ndarray:
        """[row, node, column]: the projection onto a basis."""
        modes = modes_on(basis.cell)
        # Where the modes end below the rule's degree, the last of them stand for those that are missing.
        is_kept = modes.degrees < modes.degree + (not self.is_contrasting or basis.degree <= modes.degree)
        is_kept[0] = False
        swings = modes_at_nodes(basis)[:, is_kept] @ moments.coefficients[:, is_kept]
        if self.role is Role.ARGUMENT or (self.role is Role.COEFFICIENT and not self.is_contrasting):
            swings *= _damping(moments, _all_over(basis) @ swings)[:, None]
        return moments.mean[:, None] + swings

    def _varied(self, values: np.ndarray, batch: Batch, when: When) -> np.ndarray:
        """The cells' values, with the batch's `data_shift`, or `flattened`."""
        rows, moments = self.data.projected(batch.cells, when)
        values = values.copy()
        if batch.flattened is None:
            kept = int((modes_on(self.basis.cell).degrees <= self.basis.degree).sum())
            values[rows] += batch.data_shift * np.sqrt(moments.rest(kept))[:, None]
        else:
            high, low = moments.high, moments.low
            if batch.flattened.less_rest:
                rest = np.minimum(self.data.range_of_rest(batch.cells, when), high - low)
                high, low = high - rest, low + rest
            extremes = {batch.flattened.highest: high, batch.flattened.lowest: low}
            values[rows] = extremes.get(self.data, moments.mean)[:, None]
        return values

    def _pulled(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """From [cell, node, column]."""
        entries = prod(self.data.shape)
        times = values.shape[2] // entries
        by_dof = (
            values.reshape(-1, len(self.basis), times, entries)
            .swapaxes(2, 3)
            .reshape(-1, len(self.basis) * entries, times)
        )
        return batch.from_cells(element(self.block), by_dof).reshape(-1, len(self.basis), entries, times).swapaxes(2, 3)

    def _in_time(self, batch: Batch, values: np.ndarray, pieces: np.ndarray | slice) -> np.ndarray:
        """From [some piece, node, column], over the whole step."""
        entries = prod(self.data.shape)
        values = values.reshape(*values.shape[:2], values.shape[2] // entries, entries)
        restrictions = None if batch.boxes is None else batch.boxes.restrictions(values.shape[2])
        return values if restrictions is None else restrictions[pieces, None] @ values


def _damping(moments: Moments, swings: np.ndarray) -> np.ndarray:
    """[row, column]: the share of `swings[row, point, column]` around the mean that keeps the data's sign.

    That is the scaling limiter of X. Zhang and C.-W. Shu (J. Comput. Phys. 229, 2010), with half of the room to zero.
    """
    slack = np.where(moments.low * moments.high < 0, np.inf, np.minimum(abs(moments.low), abs(moments.high)) / 2)
    rooms = np.array([moments.high - moments.mean, moments.mean - moments.low]) + slack
    reaches = np.array([swings.max(1), -swings.min(1)])
    return np.divide(rooms, reaches, out=np.ones_like(rooms), where=reaches > rooms).min(0)


@cache
def _all_over(basis: Basis) -> np.ndarray:
    """[point, node]: the basis on a lattice that is finer than its own, and holds the vertices."""
    return basis.values(lagrange(basis.cell, min(basis.degree, modes_on(basis.cell).degree) + 2).nodes)


@cache
def _drawn_in(basis: Basis) -> np.ndarray:
    return basis.nodes + INSIDE * (basis.cell.centre - basis.nodes)


@cache
def _facet_nodes(basis: Basis, facet: int) -> tuple[np.ndarray, Basis]:
    """The nodes of a continuous basis on a facet, in the order of the facet's own basis; and that basis."""
    trace = lagrange(basis.cell.facet_cell(facet), basis.degree)
    return basis.values(basis.cell.on_facet(facet, trace.nodes)).argmax(1), trace
