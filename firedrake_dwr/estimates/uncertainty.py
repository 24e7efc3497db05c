"""What a run stands behind. docs/method.md gives the reasons for each term.

The estimate is J(u⁺) − J(u_h), and says nothing of J(u) − J(u⁺). The evidence for that is how far value + estimate
has moved since coarser grids, and how far it moves in an extra solve of still higher degrees.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sweeps.record import Loop, Record
from .coherence import coherent

ROUNDING = 1e-14
"""of the goal"""
LOOK_BACK = 3
"""Loops count back to the last that had this many times fewer dofs."""
SLOWEST = 0.25
"""Errors are taken to fall at least like the dofs to this power."""
RECENT_LOOPS = 4
RELEVANT = 3
"""The drift since a loop whose estimate was more than so many times today's counts in proportion."""


def least_uncertainty(record: Record, with_drift: bool = True) -> np.ndarray:
    """[goal]: what it is if the extra solve finds nothing."""
    last, parts, (of_parts, of_cancelled) = record.history[-1], _parts(record), factors(record)
    estimated = of_parts * parts + of_cancelled * _cancelled(record)
    if with_drift:
        estimated += 0.5 * _drift(record, record.history[-1 - RECENT_LOOPS :], RELEVANT * estimated)
    # Where u⁺ multiplies the goal, the true solution may do so again.
    estimated *= (_ratio(best_values(last, record.errors), _numbers(last, "value")) - 1).clip(1, 100)
    estimated = np.where(record.errors, _numbers(last, "value"), estimated)
    return estimated + data_uncertainty(record) + ROUNDING * np.abs(record.magnitudes)


def factors(record: Record) -> tuple[float, float]:
    """Of the parts, and of what cancels in them."""
    return (1.25, 0.1) if looks_back(record.history) else (1.5, 0.25)


def scatter(record: Record) -> np.ndarray:
    """[goal]: how large a sum of the cells' indicators with random signs might be."""
    parts = record.contributions
    assert parts is not None
    largest = np.max([abs(cells).max(1, initial=0) for cells in parts.cells], axis=0).clip(min=1e-300)
    squares = [((cells / largest[:, None]) ** 2).sum(1) for cells in parts.cells]
    return 2 * largest * np.sqrt(np.sum(squares, axis=0))


def _cancelled(record: Record) -> np.ndarray:
    """What neighbours cancel, all over a mesh, counts only as much as random signs would leave."""
    return (np.minimum(_sizes(record), coherent(record).sizes() + scatter(record)) - _parts(record)).clip(min=0)


def data_uncertainty(record: Record) -> np.ndarray:
    return 1.5 * record.data_errors.sizes() if record.data_errors else np.zeros(len(record.goals))


def uncertainty(record: Record) -> np.ndarray:
    """[goal]"""
    remainders = np.abs(record.remainders)
    if not record.resolves_diffusion:
        return np.full(len(remainders), np.inf)
    if looks_back(record.history):
        # Indicators that wiggle never get small, and a run too large to check has only its history to go by.
        drift, growth = _drift(record, record.history), _growth(record.history)
        extrapolated = np.where(np.isinf(remainders), 2 * _parts(record) + drift / (growth**SLOWEST - 1), np.inf)
        unchecked = np.minimum(_sizes(record), extrapolated) + drift
    else:
        unchecked = np.where(np.isinf(remainders), np.inf, 3 * _sizes(record) + _drift(record, record.history))
    # The closer a remainder comes to the estimate, the more slowly the degrees converge, and the more is left.
    checked = 4 * (1 + _ratio(remainders, _parts(record)).clip(max=1)) * remainders
    return least_uncertainty(record) + np.where(np.isfinite(remainders), checked, unchecked)


def looks_back(history: Sequence[Loop]) -> bool:
    """Whether the run has grown enough for its history to count as evidence."""
    return any(LOOK_BACK * loop.dofs <= history[-1].dofs for loop in history)


def _growth(history: Sequence[Loop]) -> float:
    """Of the dofs, since the loop to which the run looks back."""
    return next(ratio for loop in reversed(history) if (ratio := history[-1].dofs / loop.dofs) >= LOOK_BACK)


def best_values(loop: Loop, errors: Sequence[bool]) -> np.ndarray:
    """[goal]: J(u⁺), or for an error its value."""
    return _numbers(loop, "value") + np.where(errors, 0.0, _numbers(loop, "estimate"))


def _parts(record: Record) -> np.ndarray:
    """|η_time| + |η_space| + |η_flow|, the last in its two parts"""
    assert record.contributions is not None
    return abs(record.contributions.totals()).sum((0, 1))


def _sizes(record: Record) -> np.ndarray:
    """Σ|η| over all slabs and cells"""
    assert record.contributions is not None
    return record.contributions.sizes()


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(numerators / denominators))


def _drift(record: Record, history: Sequence[Loop], relevant: np.ndarray | float = np.inf) -> np.ndarray:
    """The most that value + estimate has moved, scaled down for loops whose parts were larger than `relevant`."""
    *earlier, last = history
    drift, best = np.zeros(len(record.goals)), best_values(last, record.errors)
    for loop in reversed(earlier):
        parts = sum(abs(_numbers(loop, name)) for name in ("eta_time", "eta_space", "eta_flow"))
        share = np.divide(relevant, parts, out=np.ones(len(drift)), where=parts > relevant)
        drift = np.maximum(drift, share * abs(best_values(loop, record.errors) - best))
        if LOOK_BACK * loop.dofs <= last.dofs:
            break
    return np.where(record.errors, 0.0, drift)


def _numbers(loop: Loop, name: str) -> np.ndarray:
    return np.atleast_1d(getattr(loop, name))
