"""An integrand as a formula in the values that kernels would read, so that its range on a cell can be enclosed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ufl.classes import Expr

from ..forms.expressions import contains, is_uniform
from ..forms.instants import holds_time
from ..forms.lowering import Component, Indices
from .formulas import Formula, in_order, ranges
from .operations import ABS, ADD, MULTIPLY, Operation, Range
from .reader import STRUCTURE, Numbers, Reader
from .roughness import feature_of

GIVEN = Operation(np.asarray, lambda given: given)
"""The operation of a variable, whose range is known beforehand."""


class Tops(NamedTuple):
    """What samples may miss of a function. Each is [box].

    Attributes:
        highest: The most that it can be there, or infinity.
        is_rough: Whether it has a kink, a jump or a steep part.
        spikes: About the range of what a polynomial leaves of it. On a slope, a spike need not be the highest point.
        most_beyond_trend: A limit on that range, where one is known.
    """

    highest: np.ndarray
    is_rough: np.ndarray
    spikes: np.ndarray
    most_beyond_trend: np.ndarray | float = np.inf


class Law(Reader):
    """g(v₁, v₂, …), whose variables are the entries of the unknown, of its gradient, and of all data that varies.

    Args:
        scalar: The expression, with its derivatives worked out.
        watched: Only the features of functions of these terminals count.
        numbers: The values of the parameters.
        for_peaks: Whether only its largest values matter.

    Attributes:
        variables: The expression for each.
    """

    pieces = 64
    """What interval arithmetic overstates falls by this factor."""
    degree_of_trend = 4
    """That of the polynomial from which a spike stands out."""
    pieces_in_zoom = 16
    zooms = 6
    """So many rounds of those find a peak of 1e-7 of a variable's range."""

    def __init__(self, scalar: Expr, watched: list[Expr], numbers: Numbers, for_peaks: bool = False) -> None:
        super().__init__(numbers)
        self._variables: dict[tuple[Expr, tuple[int, ...]], Formula] = {}
        (self._formula,) = self.entries(scalar)
        self._parts = in_order([self._formula])
        self.variables = [node[component] if component else node for node, component in self._variables]
        moving = {formula for (node, _), formula in self._variables.items() if contains(node, *watched)}
        parts = in_order(_below_valleys(self._formula)) if for_peaks else self._parts
        self._features = [
            part for part in parts if feature_of(part) and not moving.isdisjoint(in_order(part.operands[:1]))
        ]

    def __bool__(self) -> bool:
        """Whether it has a kink, a jump or a steep function that points could miss."""
        return bool(self._features)

    def _lowered(self, node: Expr, component: Component, indices: Indices) -> Formula:
        if isinstance(node, STRUCTURE) or (is_uniform(node) and not holds_time([node])):
            return super()._lowered(node, component, indices)
        return self._variables.setdefault((node, component), Formula(GIVEN, (Formula(),), in_space=True))

    def beyond_ends(self, samples: np.ndarray) -> tuple[Range, Range]:
        """For `samples[variable, box, point]`: the range of g on each box, and that where some variable is extreme.

        The two are the same unless a feature lies in the box. Interval arithmetic alone would overstate a smooth g.
        """
        ends = np.concatenate([samples.argmin(2), samples.argmax(2)]).T
        at_ends = np.take_along_axis(samples, ends[None], 2)
        seen = self._range_at(at_ends)
        is_rough = self._is_rough(samples)
        whole = np.array(seen)
        if is_rough.any():
            low, high = self._in_pieces(samples[:, is_rough].min(2), samples[:, is_rough].max(2), self.pieces)
            whole[:, is_rough] = low.min(2).max(0), high.max(2).min(0)
        return Range(*np.where(np.isfinite(whole).all(0), whole, seen)), seen

    @np.errstate(all="ignore")
    def tops(self, samples: np.ndarray) -> Tops:
        """For `samples[variable, box, point]`."""
        lows, highs = samples.min(2), samples.max(2)
        enclosures = self._ranges(lows, highs)
        highest = np.array(np.broadcast_to(enclosures[self._formula].high, lows.shape[1]))
        spikes = np.zeros_like(highest)
        is_rough = self._is_rough(samples)
        counts = np.broadcast_to(self._pieces_for_tables(enclosures), highest.shape)
        for count in np.unique(counts[is_rough]):
            rows = is_rough & (counts == count)
            _, in_pieces = self._in_pieces(lows[:, rows], highs[:, rows], count)
            highest[rows] = in_pieces.max(2).min(0)
            trends, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, count), self.degree_of_trend + 1))
            spikes[rows] = np.ptp(in_pieces - in_pieces @ trends @ trends.T, axis=2).max(0)
        return Tops(highest, is_rough, np.nan_to_num(spikes, posinf=0))

    @np.errstate(all="ignore")
    def peaks(self, samples: np.ndarray) -> tuple[np.ndarray, Range]:
        """For `samples[variable, …, point]`: the height of a peak or dip that few points would miss; and g's range.

        It is sought on the lines between the extremes of each variable. So g really takes the values found,
        however the variables depend on each other.
        """
        shape = samples.shape[1:-1]
        samples = samples.reshape(len(samples), -1, samples.shape[-1])
        low, high = self._range_at(samples)
        heights = np.zeros(len(low))
        rows = np.flatnonzero(self._is_rough(samples))
        for variable in np.flatnonzero(np.ptp(samples[:, rows], axis=2).any(1)):
            places = samples[variable, rows].argmin(1), samples[variable, rows].argmax(1)
            first, last = (samples[:, rows, place] for place in places)
            least, most = (self._extreme(first, last, sign) for sign in (-1, 1))
            # The points reach beyond the line, so that a peak at its very end counts. One set may hit it by chance.
            for count in 3, 4:
                seen = self._range_at(np.linspace(first - (last - first) / 4, last + (last - first) / 4, count, axis=2))
                missed = np.fmax(most - seen.high, seen.low - least)
                heights[rows] = np.fmax(heights[rows], np.where(missed > seen.width, missed, 0))
            low[rows], high[rows] = np.fmin(low[rows], least), np.fmax(high[rows], most)
        return heights.reshape(shape), Range(low, high)

    def _extreme(self, first: np.ndarray, last: np.ndarray, sign: int) -> np.ndarray:
        """[box]: the largest or least g found on some lines, by cutting up the piece whose enclosure goes furthest."""
        rows = np.arange(first.shape[1])
        found = np.full(len(rows), np.nan)
        for _ in range(self.zooms):
            cuts = np.linspace(first, last, self.pieces_in_zoom + 1, axis=2)
            at_cuts = self._range_at(cuts)
            found = np.fmax(found, at_cuts.high if sign > 0 else -at_cuts.low)
            ends = cuts[..., :-1], cuts[..., 1:]
            low, high = self._ranges(np.minimum(*ends), np.maximum(*ends))[self._formula]
            best = np.nan_to_num(high if sign > 0 else -low, nan=-np.inf).argmax(1)
            first, last = (end[:, rows, best] for end in ends)
        return sign * found

    def _range_at(self, points: np.ndarray) -> Range:
        """[box]: that of g's finite values at `points[variable, box, point]`."""
        values = self._ranges(points, points)[self._formula].low
        values = np.where(np.isfinite(values), values, np.nan)
        return Range(np.fmin.reduce(values, 1), np.fmax.reduce(values, 1))

    def _is_rough(self, samples: np.ndarray) -> np.ndarray:
        """[box]: whether a feature lies in the range of its samples."""
        enclosures = self._ranges(samples.min(2), samples.max(2))
        is_rough = np.zeros(samples.shape[1], dtype=bool)
        with np.errstate(all="ignore"):
            for part in self._features:
                assert part.operation and part.operation.excess
                is_rough |= part.operation.excess(enclosures[part.operands[0]]) > 1
        return is_rough

    def _pieces_for_tables(self, enclosures: dict[Formula, Range]) -> np.ndarray:
        """[box]: `pieces`, or a power of two that gives each reading of a table two or more of its own."""
        counts = np.array(self.pieces)
        for part in self._features:
            if part.operation and part.operation.knots is not None:
                first, last = (np.searchsorted(part.operation.knots, end) for end in enclosures[part.operands[0]])
                counts = np.maximum(counts, 2 ** np.ceil(np.log2(2 * (last - first) + 1)).astype(int))
        return counts

    def _in_pieces(self, lows: np.ndarray, highs: np.ndarray, count: int) -> Range:
        """[variable, box, piece]: the range of g. Each variable in turn is cut up, since it may occur twice in g."""
        cuts = np.linspace(lows, highs, count + 1, axis=2)
        found = []
        for is_cut in np.eye(len(lows), dtype=bool)[..., None, None]:
            of_pieces = (
                np.where(is_cut, cuts[..., :-1], lows[..., None]),
                np.where(is_cut, cuts[..., 1:], highs[..., None]),
            )
            found.append(self._ranges(*of_pieces)[self._formula])
        return Range(*np.swapaxes(found, 0, 1))

    def _ranges(self, lows: np.ndarray, highs: np.ndarray) -> dict[Formula, Range]:
        known = dict(zip(self._variables.values(), map(Range, lows, highs), strict=True))
        return ranges(self._parts, None, Range(np.zeros_like(lows[0]), np.zeros_like(lows[0])), known)


def _below_valleys(formula: Formula) -> list[Formula]:
    """The parts of a formula that are left below the roots and moduli with which it grows.

    Those are rough only where they are least, and so hide no peak. Norms and principal stresses are made of them.
    """
    operation = formula.operation
    if operation is ABS:
        return list(formula.operands)
    is_root = operation is not None and 0 < operation.exponent < 1
    is_multiple = operation is MULTIPLY and any(part.fixed and part.constant > 0 for part in formula.operands)
    if operation is ADD or is_root or is_multiple:
        return [part for operand in formula.operands for part in _below_valleys(operand)]
    return [formula]
