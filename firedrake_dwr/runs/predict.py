"""Other goals at a fit's controls, with the standard errors that their covariance gives them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..forms.goals import Goal
from ..forms.problem import Problem
from ..optimisation.vector import ControlVector
from ..output.result import Prediction, Result
from . import arguments
from .control_checks import absent_controls
from .options import Adaptation, Options
from .solve import solve

SHARE_OF_VALUE = 1e-3
"""A prediction's tolerance is this share of its value, as far as its standard error allows."""
LEAST_SHARE = 0.01
LARGEST_SHARE = 0.1
"""A prediction's tolerance stays between these two shares of its standard error."""
MOST_RUNS = 3
"""A run may find a smaller standard error than its tolerance was made for, and is then followed by another."""


class Predictor:
    """For the problem, the times and the options of a fit. `optimum` gives its coordinates, once it has ended."""

    def __init__(
        self, problem: Problem, times: Any, options: Options, vector: ControlVector, optimum: Callable[[], np.ndarray]
    ) -> None:
        self._problem = problem
        self._times = times
        self._options = replace(options, tolerance=None, relative_tolerance=None, max_loops=None, output=None)
        self._vector = vector
        self._optimum = optimum

    def __call__(self, fit: Result, goal: Any, times: Any, **changes: Any) -> list[Prediction]:
        """One for each goal. The `changes` are keyword arguments of `solve`. Collective."""
        goals = arguments.checked_goals(goal)
        times = self._times if times is None else times
        options: dict[str, Any] = vars(self._options) | {"start": fit} | changes
        with self._at_optimum():
            is_held = self._held_by(goals, times)
            controls = list(compress(self._vector.controls.given, is_held))
            entries = is_held[self._vector.coordinates.owner]
            errors_of = partial(_standard_errors, np.asarray(fit.covariance)[np.ix_(entries, entries)])
            run = partial(solve, self._problem, goals, times, controls=controls or None, **options)
            if changes.keys() & {"tolerance", "relative_tolerance"}:
                result = run()
            else:
                result = run(max_loops=1, output=None)
                for _ in range(MOST_RUNS):
                    result = run(start=result, **_tolerances(result.value, errors_of(result)))
                    errors = errors_of(result)
                    if not (result.converged and (result.uncertainty > LARGEST_SHARE * errors)[errors > 0].any()):
                        break
        return list(map(Prediction, result.value, errors_of(result).tolist()))

    @contextmanager
    def _at_optimum(self) -> Iterator[None]:
        before = self._vector.entries()
        self._vector.assign(self._optimum())
        try:
            yield
        finally:
            self._vector.assign_entries(before)

    def _held_by(self, goals: list[Goal], times: Any) -> np.ndarray:
        """[control]: whether the goals may depend on it. A sensor's gain, say, stands only in the `Misfit`."""
        snapshot = arguments.snapshot_of(self._problem, steady=times is None)
        discretisation = self._options.discretisation(snapshot, goals, arguments.checked_times(times), Adaptation())
        absent = absent_controls(self._vector.controls, discretisation)
        return ~np.isin(np.arange(len(self._vector.controls)), list(absent))


def _standard_errors(covariance: np.ndarray, result: Result) -> np.ndarray:
    """[goal]: √(gᵀCg). An entry on its bound counts as fixed. One that the readings leave open makes it infinite."""
    if result.gradient is None:
        return np.zeros(len(result.value))
    slopes = np.array([np.hstack([np.ravel(part) for part in gradient]) for gradient in result.gradient])
    variances = np.einsum("gi,ij,gj->g", slopes, np.nan_to_num(covariance, posinf=0), slopes)
    return np.where(slopes[:, np.isinf(covariance.diagonal())].any(1), np.inf, np.sqrt(abs(variances)))


def _tolerances(values: Sequence[float], errors: np.ndarray) -> dict[str, Any]:
    """As arguments of `solve`. A goal whose standard error is zero or infinite gets a relative one."""
    errors = np.nan_to_num(errors, posinf=0)
    absolute = np.clip(SHARE_OF_VALUE * np.nan_to_num(np.abs(values)), LEAST_SHARE * errors, LARGEST_SHARE * errors)
    return {"tolerance": absolute.tolist(), "relative_tolerance": (SHARE_OF_VALUE * (errors == 0)).tolist()}
