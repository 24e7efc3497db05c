"""Checks on the arguments of `solve` and `forward`."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..arguments import in_seconds, whole_number
from ..forms.goals import Goal
from ..forms.problem import Problem


def snapshot_of(problem: Any, steady: bool) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"The first argument must be a Problem, not {type(problem).__name__}.")
    return problem.snapshot(steady)


def checked_times(times: Any) -> np.ndarray:
    """In seconds. A steady problem has one slab of length one, so that the two parts of a goal count alike."""
    if times is None:
        return np.array([0.0, 1.0])
    if not np.iterable(times):
        raise TypeError("times must be a sequence of numbers, such as [0, 0.5, 1].")
    times = in_seconds(list(times), "times")
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise ValueError("times must hold at least two finite numbers that increase: the start and the end.")
    if (steps := np.diff(times)).min() <= 0:
        index = int(np.argmax(steps <= 0))
        raise ValueError(
            f"The times must increase strictly, but {times[index]:.12g} is followed by {times[index + 1]:.12g}."
        )
    return times


def checked_goals(goal: Any) -> list[Goal]:
    """A goal, or a list of them, as a list."""
    goals = list(goal) if isinstance(goal, Sequence) else [goal]
    if not goals or not all(isinstance(entry, Goal) for entry in goals):
        raise TypeError(
            "The goal must be a functional of u, given as Goal(running=…, final=…), L2Norm(), L2Error(), "
            "PointValue(…), BoundaryFlux(…), Maximum(…), Crossing(…), Curve(…) or Misfit(…), or a list of these; "
            f"not {type(goal).__name__}."
        )
    return goals


def pair(value: Any, least: tuple[int, int], name: str, why: str) -> tuple[int, int]:
    """Whole numbers for space and time. `why` explains the least in an error."""
    if np.shape(value) != (2,):
        raise ValueError(f"{name} must be a pair, for space and time, not {value!r}.")
    return (
        whole_number(value[0], least[0], f"{name} in space ({why})"),
        whole_number(value[1], least[1], f"{name} in time ({why})"),
    )


def not_negative(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)


def tolerances(value: Any, goals: int, name: str) -> np.ndarray | None:
    """[goal], from a number for all or one for each."""
    if value is None:
        return None
    values = list(value) if np.ndim(value) else [value] * goals
    if len(values) != goals:
        raise ValueError(f"{name} has {len(values)} entries for {goals} goal(s).")
    return np.array([not_negative(entry, name) for entry in values])
