"""The boxes on which Gauss points integrate some data over the cells of a slab."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import variation, worked_out
from ..forms.instants import later
from ..forms.samples import Samples, snapshots_in
from ..meshes.leaf_mesh import Cells
from ..parallel import anywhere
from .composite_rule import CompositeRule
from .formulas import Formula, in_order, values
from .measured import Measured, is_affine_in, measured_parts
from .reader import Numbers, Reader, data_parts
from .roughness import feature_of
from .subdivision import Subdivision, Touching
from .timeline import Timeline

LEAST_ORDER = 1e-3
"""A power with a lower one is taken for not integrable, and so for one whose base keeps away from zero."""


class Data:
    """The formulas in some integrands, and the searches for their features.

    Args:
        roots: The largest formulas that are not affine.
        measured: The parts that hold a table.
        snapshots: The fields that are given at several times.
        affine_in_tables: Whether the integrands are affine in both.
    """

    always = 1e300
    """A time beyond any run's, for data that does not move."""
    max_rows_in_time = {1: 200_000, 2: 50_000, 3: 10_000}
    """The most cells times intervals, by dimension. It bounds the kernels' work on one slab."""
    kept_boxes = 400_000
    """Searches are remembered, since the dual sweep and the next loop meet the same slabs."""
    kept_edges = 4096
    """The intervals in time of so many slabs are kept."""
    min_jump = 1e-6
    """Relative to the data's size: far more than continuous data changes between the two sides of an instant."""

    def __init__(
        self, roots: list[Formula], measured: list[Measured], snapshots: list[Samples], affine_in_tables: bool
    ) -> None:
        self.roots = roots
        self.measured = measured
        self.snapshots = snapshots
        self.affine_in_tables = affine_in_tables
        within_measured = in_order(part.formula for part in measured)
        self.timeline = Timeline(roots, frozenset(part for part in within_measured if Timeline([part]).readings))
        """What quadrature must resolve. A part that holds a table is projected instead."""
        self.whole_timeline = Timeline(roots)
        """With the switches and pulses of those parts too."""
        parts = in_order(roots)
        self._sources = [part for part in parts if part.in_space and feature_of(part)]
        self.in_space = bool(self._sources)
        self.moving = any(source.in_time for source in self._sources)
        divisors = (part for part in parts if part.operation and part.operation.exponent < 0)
        self.order_of_poles = _least_order(in_order(divisors))
        """The least α for which their integral may grow like r^α from a point; at most one."""
        self.order_of_zeros = _least_order(parts)
        """The least α for which the integral of their inverse may grow like r^α."""
        self._kept: dict[tuple, tuple[CompositeRule | None, int]] = {}
        self._kept_size = 0
        self._resolved = lru_cache(self.kept_edges)(lambda *ends: self.timeline.resolved(np.array(ends)))

    def jump_times(self, span: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where within a span of time the data really jumps, at one of the `points[point, axis]`."""
        times = self.whole_timeline.possible_jumps(span)
        if not len(times):
            return times
        parts = in_order(self.roots)
        instants = later(times, -1), later(times, 1), np.linspace(span[0], span[-1], 33)
        before, after, anywhen = (values(parts, points[:, None], when[None]) for when in instants)
        jumps = np.zeros(len(times), dtype=bool)
        for root in (root for root in self.roots if root.in_time):
            size = np.fmax.reduce(abs(anywhen[root]), None)
            jumps |= (abs(after[root] - before[root]) > self.min_jump * size).any(0)
        return times[jumps]

    def edges(self, start: float, step: float, cells: int, points: int, dim: int) -> np.ndarray:
        """From 0 to 1: the intervals of a slab on which the parts in t alone are resolved."""
        edges = np.array([start, start + step])
        most = 2 + self.max_rows_in_time[dim] // max(cells, 1)
        if step and self.timeline:
            edges = self._resolved(start, start + step)
            if len(edges) > most:
                edges = edges[np.linspace(0, len(edges) - 1, most).round().astype(int)]
        if step and not self.affine_in_tables:
            for part in self.measured:
                edges = part.resolved(edges, points, most)
        if len(edges) > 2:
            return np.concatenate([[0], (edges[1:-1] - start) / step, [1]])
        return np.array([0.0, 1.0])

    def edges_with_readings(self, start: float, step: float, points: int) -> np.ndarray:
        """`edges` for a single point, and those of all tables, since a path may bend at each reading."""
        readings = self.whole_timeline.readings_within(start, start + step)
        return np.union1d(self.edges(start, step, 1, points, 1), (readings - start) / (step or 1))

    def boxes(
        self,
        cells: Cells,
        chosen: np.ndarray,
        *,
        domain: object,
        start: float,
        step: float,
        points: int,
        effort: int,
        touching: Touching,
    ) -> CompositeRule | None:
        """For those of the `chosen` cells that one rule cannot integrate; None if there are none on any rank.

        `domain` tells one choice of cells from another. `points` is the rule's in time. Collective.
        """
        in_time = bool(step and (self.timeline or not self.affine_in_tables))
        if not (self.in_space or in_time):
            return None
        comm = cells.forest.comm
        edges = np.array([0.0, 1.0])
        if in_time:
            edges = self.edges(start, step, comm.allreduce(len(chosen)), points, cells.forest.cell.dim)
        if not self.in_space and len(edges) == 2:
            return None
        mesh = tuple(comm.allgather(hash(cells.keys.tobytes())))
        # A search that no budget cut short is the same for any effort, and is kept under the effort 0.
        place = mesh, domain, edges.tobytes(), (start, step) if self.moving else None
        for key in (*place, 0), (*place, effort):
            if not anywhere(comm, key not in self._kept):
                return self._kept[key][0]
        whole = CompositeRule.over(cells, np.unique(chosen), edges)
        found: CompositeRule | None = whole
        if self.in_space:
            span = (start, step) if self.moving else (-self.always, 2 * self.always)
            search = Subdivision(self.roots, self._sources, comm, effort, touching)
            found = search.run(whole, *span, self.moving)
            if not (search.was_cut_short or effort > 1):
                key = (*place, 0)
        self._keep(key, found, 20 + len(cells) + len(found or ()))
        return found

    def _keep(self, key: tuple, found: CompositeRule | None, size: int) -> None:
        """Remembers a search, and forgets the oldest ones that no longer fit."""
        self._kept_size += size - self._kept.pop(key, (None, 0))[1]
        self._kept[key] = found, size
        while len(self._kept) > 4 and self._kept_size > self.kept_boxes:
            self._kept_size -= self._kept.pop(next(iter(self._kept)))[1]


def _least_order(parts: list[Formula]) -> float:
    """The least α that the powers r^(−β) among some parts allow, in any dimension, and with r or r² as their base."""
    exponents = [abs(part.operation.exponent) for part in parts if part.operation]
    orders = np.arange(1, 4)[:, None] - np.outer([1, 2], exponents).ravel()
    return float(orders[orders > LEAST_ORDER].min(initial=1))


class DataCache:
    """One `Data` for all forms that hold the same formulas, so that they share their searches."""

    def __init__(self, numbers: Numbers | None = None) -> None:
        self._numbers = numbers
        self._reader = Reader(numbers)
        self._data: dict[tuple, Data] = {}
        self._by_identity: dict[tuple[int, ...], tuple[list[Expr], Data]] = {}
        self._worked_out = lru_cache(None)(worked_out)
        self._measured: dict[Formula, Measured] = {}

    def measured(self, part: Expr) -> Measured:
        """A scalar part that holds a table."""
        (formula,) = self._reader.entries(part)
        if formula not in self._measured:
            self._measured[formula] = Measured(formula)
        return self._measured[formula]

    def values(self, scalars: Sequence[Expr], times: np.ndarray) -> np.ndarray:
        """[time, scalar], for expressions in t and parameters."""
        formulas = [formula for scalar in scalars for formula in self._reader.entries(self._worked_out(scalar))]
        known = values(in_order(formulas), None, times)
        return np.stack([np.broadcast_to(known[formula], times.shape) for formula in formulas], 1)

    def of(self, integrands: list[Expr]) -> Data:
        """The data in some integrands."""
        return self._remembered(integrands, lambda: integrands)

    def multiplying(self, integrands: list[Expr], unknowns: list[Expr]) -> Data:
        """Only the data that multiplies the unknowns."""
        pairs = [(u, ufl.Coefficient(u.ufl_function_space())) for u in unknowns]
        return self._remembered(
            [*integrands, *unknowns], lambda: [variation(e, *pair) for e in integrands for pair in pairs]
        )

    def _remembered(self, expressions: list[Expr], integrands: Callable[[], list[Expr]]) -> Data:
        key = tuple(map(id, expressions))
        if key not in self._by_identity:
            self._by_identity[key] = expressions, self._read(integrands())
        return self._by_identity[key][1]

    def _read(self, integrands: list[Expr]) -> Data:
        integrands = [worked_out(integrand) for integrand in integrands]
        data = [part for integrand in integrands for part in data_parts(integrand, numbers=self._numbers)]
        entries = [entry for part in data for entry in self._reader.entries(part)]
        roots = [entry for entry in dict.fromkeys(entries) if not entry.affine]
        parts = list(dict.fromkeys(part for integrand in integrands for part in measured_parts(integrand)))
        moving = snapshots_in(integrands)
        tables = [*parts, *moving]
        affine = not tables or all(is_affine_in(integrand, tables) for integrand in integrands)
        key = frozenset(roots), affine, *moving
        if key not in self._data:
            self._data[key] = Data(roots, [self.measured(part) for part in parts], list(moving.values()), affine)
        return self._data[key]
