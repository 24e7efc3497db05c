"""What a run's earlier loops say of its error: how far J(u⁺) = value + estimate has moved as the grids grew."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sweeps.curve_values import Entries, differences
from ..sweeps.record import Row

LOOK_BACK = 3
"""Loops count back to the last that had this many times fewer dofs. Nearer ones may all share one error."""


def looks_back(history: Sequence[Row]) -> bool:
    """Whether the run has grown enough for its history to count as evidence."""
    return any(LOOK_BACK * loop.dofs <= history[-1].dofs for loop in history)


def growth(history: Sequence[Row]) -> float:
    """The factor by which the dofs have grown since the loop to which the run looks back."""
    ratios = (history[-1].dofs / loop.dofs for loop in reversed(history))
    return next(ratio for ratio in ratios if ratio >= LOOK_BACK)


def best_values(loop: Row, goal_is_error: Sequence[bool]) -> np.ndarray:
    """[goal]: J(u⁺), or for an error its value."""
    return loop.value + np.where(goal_is_error, 0.0, loop.estimate)


def best_entries(loop: Row, goal_is_error: Sequence[bool]) -> list[Entries]:
    """`best_values`, with all the entries of each curve."""
    best = best_values(loop, goal_is_error)
    return [loop.curves[goal].enriched if goal in loop.curves else value for goal, value in enumerate(best)]


def size_of_parts(loop: Row) -> np.ndarray:
    """[goal]: |η_time| + |η_space| + |η_flow|."""
    return abs(loop.eta_time) + abs(loop.eta_space) + abs(loop.eta_flow)


def drift(history: Sequence[Row], goal_is_error: Sequence[bool], relevant: np.ndarray | float = np.inf) -> np.ndarray:
    """[goal]: the largest distance of the last J(u⁺) from an earlier one; zero for a goal that is an error.

    The distance from a loop whose parts were larger than `relevant` is scaled down in proportion.
    """
    *earlier, last = history
    best = best_entries(last, goal_is_error)
    largest = np.zeros(len(best))
    for loop in reversed(earlier):
        parts = size_of_parts(loop)
        share = np.divide(relevant, parts, out=np.ones(len(best)), where=parts > relevant)
        distance = np.nan_to_num(abs(differences(best_entries(loop, goal_is_error), best)), posinf=0)
        largest = np.maximum(largest, share * distance)
        if LOOK_BACK * loop.dofs <= last.dofs:
            break
    return np.where(goal_is_error, 0.0, largest)
