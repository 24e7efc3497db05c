"""What a run stands behind. docs/method.md gives the reasons for each term.

The estimate is J(u⁺) − J(u_h), and says nothing of J(u) − J(u⁺). The evidence for that is how far value + estimate
has moved since coarser grids, and how far it moves in an extra solve of still higher degrees.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sweeps.record import Loop, Record

ROUNDING = 1e-14
"""of the goal"""
LOOK_BACK = 3
"""Loops count back to the last that had this many times fewer dofs."""
RECENT_LOOPS = 4


def least_uncertainty(record: Record) -> np.ndarray:
    """[goal]: what it is if the extra solve finds nothing."""
    last, parts, cancelled = record.history[-1], _parts(record), _sizes(record) - _parts(record)
    estimated = 1.25 * parts + 0.1 * cancelled if looks_back(record.history) else 1.5 * parts + 0.25 * cancelled
    estimated += 0.5 * _drift(record, record.history[-1 - RECENT_LOOPS :])
    # Where u⁺ multiplies the goal, the true solution may do so again.
    estimated *= (_ratio(best_values(last, record.errors), _numbers(last, "value")) - 1).clip(1, 100)
    estimated = np.where(record.errors, _numbers(last, "value"), estimated)
    return estimated + data_uncertainty(record) + ROUNDING * np.abs(record.magnitudes)


def data_uncertainty(record: Record) -> np.ndarray:
    return 1.5 * record.data_errors.sizes() if record.data_errors else np.zeros(len(record.goals))


def uncertainty(record: Record) -> np.ndarray:
    """[goal]"""
    remainders = np.abs(record.remainders)
    if not record.resolves_diffusion:
        return np.full(len(remainders), np.inf)
    if looks_back(record.history):
        unchecked = _sizes(record) + _drift(record, record.history)
    else:
        unchecked = np.where(np.isinf(remainders), np.inf, 3 * _sizes(record) + _drift(record, record.history))
    # The closer a remainder comes to the estimate, the more slowly the degrees converge, and the more is left.
    checked = 4 * (1 + _ratio(remainders, _parts(record)).clip(max=1)) * remainders
    return least_uncertainty(record) + np.where(np.isfinite(remainders), checked, unchecked)


def looks_back(history: Sequence[Loop]) -> bool:
    """Whether the run has grown enough for its history to count as evidence."""
    return any(LOOK_BACK * loop.dofs <= history[-1].dofs for loop in history)


def best_values(loop: Loop, errors: Sequence[bool]) -> np.ndarray:
    """[goal]: J(u⁺), or for an error its value."""
    return _numbers(loop, "value") + np.where(errors, 0.0, _numbers(loop, "estimate"))


def _parts(record: Record) -> np.ndarray:
    """|η_time| + |η_space| + |η_flow|"""
    assert record.contributions is not None
    return abs(record.contributions.totals()).sum(0)


def _sizes(record: Record) -> np.ndarray:
    """Σ|η| over all slabs and cells"""
    assert record.contributions is not None
    return record.contributions.sizes()


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(numerators / denominators))


def _drift(record: Record, history: Sequence[Loop]) -> np.ndarray:
    """The most that value + estimate has moved."""
    *earlier, last = history
    drift, best = np.zeros(len(record.goals)), best_values(last, record.errors)
    for loop in reversed(earlier):
        drift = np.maximum(drift, abs(best_values(loop, record.errors) - best))
        if LOOK_BACK * loop.dofs <= last.dofs:
            break
    return np.where(record.errors, 0.0, drift)


def _numbers(loop: Loop, name: str) -> np.ndarray:
    return np.atleast_1d(getattr(loop, name))
