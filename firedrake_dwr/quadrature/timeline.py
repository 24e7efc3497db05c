"""The features of formulas in t alone."""

from __future__ import annotations

import numpy as np

from .formulas import Formula, in_order
from .operations import Feature, Range
from .roughness import Roughness, feature_of, is_sharp

MOST_INTERVALS = 4096
"""Data that is rough on more intervals than this swings all the time, and halving stops."""


class Timeline:
    """The switches, pulses and readings of those parts of some formulas that do not hold x, less the `ignored` ones."""

    deepest = 30
    """Halvings of a slab: a pulse of a billionth of its step is still found."""
    max_switches = 2**20
    """Bounds the search for a condition that chatters."""
    slab_excess = 4
    """A first slab may be so many times longer than one rule resolves, since a composite rule integrates it."""

    def __init__(self, roots: list[Formula], ignored: frozenset[Formula] = frozenset()) -> None:
        in_mixed = [operand for formula in in_order(roots) if formula.in_space for operand in formula.operands]
        self._roots = [part for part in dict.fromkeys([*roots, *in_mixed]) if part.in_time and not part.in_space]
        parts = in_order(self._roots)
        sources = [part for part in parts if feature_of(part) and part not in ignored]
        self._sharp = [source for source in sources if is_sharp(source)]
        self._smooth = [source for source in sources if not is_sharp(source)]
        waves = [part.operands[0] for part in in_order(roots) if part.operation and part.operation.swings]
        self.frequency = max((abs(phase.rate) for phase in waves if phase.affine), default=0.0)
        """The highest of any wave, whether or not it holds x."""
        self.readings = [part.readings for part in parts if part.readings is not None]

    def __bool__(self) -> bool:
        return bool(self._sharp or self._smooth)

    def readings_within(self, start: float, end: float) -> np.ndarray:
        """The times at which a table jumps or bends."""
        found = [np.zeros(0)]
        for times in (readings.breaks for readings in self.readings):
            found.append(times[np.searchsorted(times, start, side="right") : np.searchsorted(times, end)])
        return np.unique(np.concatenate(found))

    def switches(self, edges: np.ndarray, kinks: bool = True) -> np.ndarray:
        """The times between the edges at which a condition changes, or a maximum or an absolute value bends."""
        sources = [source for source in self._sharp if kinks or feature_of(source) is Feature.JUMP]
        if not sources:
            return np.zeros(0)
        # As their own roots, and side by side, so that a window's two ends are found apart.
        roughness = Roughness(sources, sources)
        found = []
        starts = edges[:-1]
        ends = edges[1:]
        rounding = 1e-15 * max(abs(edges[0]), abs(edges[-1]))
        starts = np.append(starts[0] + 8 * rounding, starts[1:])
        ends = np.append(ends[:-1], ends[-1] - 8 * rounding)
        while 0 < len(starts) <= self.max_switches:
            times = Range(starts, ends)
            seen = roughness.seen_at_corners(None, times).any(0)
            undecided = seen | (roughness.excess(None, times, np.zeros(len(starts), dtype=bool)) > 1).any(0)
            middles = (starts + ends) / 2
            # Without a change of sign, a condition that merely touches is not followed to the last digit.
            last = np.where(seen, (middles <= starts) | (middles >= ends), ends - starts < 1e3 * rounding)
            last |= ends - starts < 1e-3 * rounding
            found.append(_simplest(starts[seen & last], ends[seen & last]))
            starts, ends = _halves(starts[undecided & ~last], ends[undecided & ~last])
        return distinct(np.concatenate([np.zeros(0), *found]), 100 * rounding)

    def possible_jumps(self, span: np.ndarray) -> np.ndarray:
        """The times within a span at which a condition changes, or a table steps."""
        steps = [readings.breaks for readings in self.readings if readings.steps]
        times = np.concatenate([self.switches(span, kinks=False), *steps])
        return np.unique(times[(times > span[0]) & (times < span[-1])])

    def slab_cuts(self, edges: np.ndarray) -> np.ndarray:
        """Where to halve slabs until none holds more than one swing, or is far longer than a pulse or a front."""
        steep = [source for source in self._smooth if feature_of(source) is Feature.STEEP]
        limits = [1 if source.operation and source.operation.swings else self.slab_excess for source in steep]
        return self._cuts(edges, steep, np.array(limits), tighten=False)

    def resolved(self, edges: np.ndarray) -> np.ndarray:
        """The edges, and more between which Gauss points integrate the formulas."""
        edges = np.union1d(edges, self.switches(edges))
        return np.union1d(edges, self._cuts(edges, self._smooth, np.ones(len(self._smooth)), tighten=True))

    def _cuts(self, edges: np.ndarray, sources: list[Formula], limits: np.ndarray, tighten: bool) -> np.ndarray:
        """The midpoints at which intervals are halved until each source's excess is within its limit."""
        cuts = [np.zeros(0)]
        starts = edges[:-1]
        ends = edges[1:]
        roughness = Roughness(self._roots, sources)
        for depth in range(self.deepest if sources else 0):
            margin = 1e-9 * (ends - starts)
            split = np.full(len(starts), tighten and depth > 0)
            rough = (roughness.excess(None, Range(starts + margin, ends - margin), split) > limits[:, None]).any(0)
            if not 0 < rough.sum() <= max(MOST_INTERVALS, len(edges)):
                break
            cuts.append((starts + ends)[rough] / 2)
            starts, ends = _halves(starts[rough], ends[rough])
        return np.concatenate(cuts)


def _halves(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middles = (starts + ends) / 2
    return np.concatenate([starts, middles]), np.concatenate([middles, ends])


def _simplest(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whichever of two neighbouring numbers is nearer to 14 digits, so that a switch at 0.13 is found at 0.13."""
    rounded = np.char.mod("%.13e", ends).astype(float)
    return np.where(abs(rounded - starts) < abs(rounded - ends), starts, ends)


def distinct(times: np.ndarray, gap: float) -> np.ndarray:
    """The times, sorted, without those that follow another within the gap."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > gap]
