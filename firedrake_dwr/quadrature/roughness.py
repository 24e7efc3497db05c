"""Which parts of some formulas Gauss points may miss on given boxes, by interval arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..meshes.lagrange import Basis
from .formulas import Formula, in_order, ranges, values
from .operations import ADD, CHOICE, MAXIMUM, MULTIPLY, Feature, Range

TIGHT = {Feature.STEEP: 0.25, Feature.SINGULAR: 0.6}
"""A box that had to be split is split on to this excess, since refining its cell would not make it more accurate."""


def feature_of(formula: Formula) -> Feature | None:
    return formula.operation.feature if formula.operation else None


def is_sharp(formula: Formula) -> bool:
    """Whether it jumps or bends, so that no box across it is ever smooth."""
    return feature_of(formula) in (Feature.JUMP, Feature.KINK)


class Roughness:
    """One search for the `sources`, which are parts of the `roots` that have a feature.

    `largest` takes this rank's numbers to their maxima over all ranks.
    """

    negligible = 1e-9
    """A term that varies less than this, relative to its own peak, is flat."""
    fair_spread = 0.23
    """A box is not halved along an axis on which the data varies less than this share of the most."""

    def __init__(self, roots: list[Formula], sources: list[Formula], largest: Callable = np.asarray) -> None:
        self.sources = sources
        self._roots = roots
        self._largest = largest
        self._operands = in_order(source.operands[0] for source in sources)
        self._all = in_order(roots)
        self._terms = _linear_parts(roots)
        self._peaks = np.zeros(len(self._terms))

    def excess(self, hulls: np.ndarray | None, times: Range, split: np.ndarray) -> np.ndarray:
        """[source, box]: above one where the box should be split. `split` tells the boxes that already have been."""
        known = ranges(self._operands, hulls, times)
        excess = np.zeros((len(self.sources), len(split)))
        with np.errstate(all="ignore"):
            for row, source in zip(excess, self.sources, strict=True):
                assert source.operation and source.operation.excess and source.operation.feature
                limit = np.where(split, TIGHT.get(source.operation.feature, 1.0), 1.0)
                row[:] = source.operation.excess(known[source.operands[0]]) / limit
            excess[np.isnan(excess)] = 0
            if not self._largest([excess.max(initial=0)])[0] > 1:
                return excess
            matters = self._matters(ranges(self._all, hulls, times, known))
        return np.where([matters[source] for source in self.sources], excess, 0.0)

    def _matters(self, known: dict[Formula, Range]) -> dict[Formula, np.ndarray]:
        """Where each part has a say in a root: not behind a factor of zero, in a branch not taken, or in a tail."""
        least = np.array([known[term].least_size for term in self._terms])
        self._peaks = np.maximum(self._peaks, self._largest(np.where(np.isfinite(least), least, 0).max(1, initial=0)))
        floors = dict(zip(self._terms, self.negligible * self._peaks, strict=True))
        count = len(known[self._all[0]].low)
        matters = {formula: np.full(count, formula in self._roots) for formula in self._all}
        for formula in reversed(self._all):
            matters[formula] &= ~(known[formula].width <= floors.get(formula, 0.0))
            needed: list[Any] = [np.True_] * len(formula.operands)
            if formula.operation is CHOICE:
                condition = known[formula.operands[0]]
                needed[1:] = condition.high > 0, condition.low < 1
            elif formula.operation is MAXIMUM:
                gap = known[formula.operands[0]]
                needed[:] = np.False_, gap.high > 0, gap.low < 0
            for operand, where in zip(formula.operands, needed, strict=True):
                matters[operand] |= matters[formula] & where
        return matters

    def operand_widths(self, hulls: np.ndarray | None, times: Range) -> np.ndarray:
        """[source, box]: the width of the enclosure of its first operand."""
        known = ranges(self._operands, hulls, times)
        with np.errstate(all="ignore"):
            return np.array([known[source.operands[0]].width for source in self.sources])

    def spreads(self, basis: Basis, hulls: np.ndarray, times: Range) -> np.ndarray:
        """[source, box, direction]: how much the operand varies in each, at most one. `basis` is the geometry's."""
        counts = list(map(len, basis.factors))
        dim = len(counts)
        lattice = hulls.reshape(*counts, *hulls.shape[1:])
        sections = [lattice.mean(tuple(set(range(dim)) - {axis})) for axis in range(dim)]
        lines = np.concatenate([section[np.arange(max(counts)) % len(section)] for section in sections], 1)
        middles = np.tile((times.low + times.high) / 2, dim)
        widths = (
            self.operand_widths(lines, Range(middles, middles))
            .reshape(len(self.sources), dim, hulls.shape[1])
            .swapaxes(1, 2)
        )
        with np.errstate(all="ignore"):
            return np.nan_to_num(widths / widths.max(2, keepdims=True), nan=1.0)

    def directions(self, rough: np.ndarray, basis: Basis, hulls: np.ndarray, times: Range) -> np.ndarray:
        """[box, direction]: in which to halve boxes for the sources that are `rough[source, box]`."""
        chosen = np.zeros((hulls.shape[1], len(basis.factors)), dtype=bool)
        rows = np.flatnonzero(rough.any(0))
        spreads = self.spreads(basis, hulls[:, rows], Range(times.low[rows], times.high[rows]))
        chosen[rows] = (rough[:, rows, None] & (spreads > self.fair_spread)).any(0)
        return chosen

    def seen_at_corners(self, hulls: np.ndarray | None, times: Range) -> np.ndarray:
        """[source, box]: whether the operand takes both signs at the box's corners."""
        known = values(self._operands, None if hulls is None else hulls[:, None], np.array(times)[None])
        positive = [known[source.operands[0]] > 0 for source in self.sources]
        return np.array([signs.any((0, 1)) & ~signs.all((0, 1)) for signs in positive])


def _linear_parts(roots: list[Formula]) -> list[Formula]:
    """The parts in which the roots are linear wherever they stand. Only of these does a small change stay small."""
    ordered = in_order(roots)
    inner: set[Formula] = set()
    for formula in reversed(ordered):
        if formula in inner or formula.operation not in (ADD, MULTIPLY, CHOICE):
            inner.update(formula.operands)
    return [formula for formula in ordered if formula not in inner]
