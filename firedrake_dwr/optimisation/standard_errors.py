"""The covariance of fitted controls, from the readings' derivatives in them on the last grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import SolveError
from ..forms.expressions import is_parameter
from ..forms.goals import Goal, terms_of
from ..forms.misfit import Misfit
from ..quantities.arithmetic import values_of
from ..sweeps.fit_statistics import FitStatistics, Readings, Statistic
from .reduced_goal import ReducedGoal
from .vector import ControlVector

DIFFERENCE = 1e-5
"""The share of a control's size by which it is moved. Solves have ten digits, so its quotient has five."""
DETERMINED = 1e-4
"""The readings do not tell some controls apart if a unit change of their scaled derivatives cancels to this."""


def fit_statistics(
    goal: Goal, sensed: Sequence[np.ndarray], reduced: ReducedGoal, vector: ControlVector, y: np.ndarray
) -> FitStatistics | None:
    """At the optimum y, where the sensors have `sensed` so much; None for a goal with no `Misfit`. Collective.

    It takes a solve for each free entry.
    """
    misfits = [term for term in terms_of(goal) if isinstance(term, Misfit)]
    if not misfits:
        return None
    readings = tuple(map(_readings_of, misfits, sensed))
    factors = _factors(goal, misfits)
    if factors is None:
        return FitStatistics(readings=readings, obstacle="the goal is no plain sum of Misfits")
    if not all(map(is_parameter, vector.controls.given)):
        return FitStatistics(readings=readings, obstacle="a control is a field")

    def of_readings(tables: Sequence[np.ndarray]) -> np.ndarray:
        """[reading], without the missing ones."""
        return np.concatenate([table[misfit.weights > 0] for misfit, table in zip(misfits, tables, strict=True)])

    coordinates = vector.coordinates
    is_free = ~coordinates.is_on_bound(y)
    fitted = of_readings(sensed)
    jacobian = np.zeros((len(fitted), is_free.sum()))
    for column, direction in enumerate(np.eye(len(y))[is_free]):
        step = coordinates.difference_step(y, direction, DIFFERENCE) * direction
        try:
            jacobian[:, column] = (of_readings(reduced.sensed(y + step)) - fitted) / vector.unscaled(step).sum()
        except SolveError:
            return FitStatistics(readings=readings, obstacle="the problem has no solution right beside the optimum")

    weights = of_readings([factor * misfit.weights for misfit, factor in zip(misfits, factors, strict=True)])
    sigma = of_readings([misfit.sigma for misfit in misfits])
    residuals = of_readings([misfit.readings for misfit in misfits]) - fitted
    of_free = least_squares_errors(jacobian, residuals, weights, sigma)
    covariance = np.full((len(y), len(y)), np.nan)
    covariance[np.ix_(is_free, is_free)] = of_free.covariance
    return replace(of_free, readings=readings, covariance=covariance)


def least_squares_errors(
    jacobian: np.ndarray, residuals: np.ndarray, weights: np.ndarray, sigma: np.ndarray
) -> FitStatistics:
    """The `covariance` of the q that minimises Σ w r², with `chi_squared` and `noise`.

    Args:
        jacobian: [reading, entry], J.
        residuals: [reading], r.
        weights: [reading], w.
        sigma: [reading]. Those with NaN share a variance s²/w, whose s is found from their residuals.
    """
    weighted = np.sqrt(weights)[:, None] * jacobian
    lengths = np.linalg.norm(weighted, axis=0).clip(min=1e-300)
    left, singular_values, right = np.linalg.svd(weighted / lengths, full_matrices=False)
    is_seen = singular_values > DETERMINED
    # Each reading gives up its leverage to the fit, and keeps the rest as a degree of freedom.
    freedom = 1 - (left[:, is_seen] ** 2).sum(1)
    has_sigma = np.isfinite(sigma)
    variances = weights * sigma**2
    chi_squared = noise = None
    if has_sigma.any():
        degrees = round(float(freedom[has_sigma].sum()), 6)
        chi_squared = Statistic(float(((residuals / sigma)[has_sigma] ** 2).sum()), degrees)
    if not has_sigma.all():
        degrees = round(float(freedom[~has_sigma].sum()), 6)
        variances[~has_sigma] = (weights * residuals**2)[~has_sigma].sum() / degrees if degrees else np.inf
        noise = Statistic(float(np.sqrt((variances / weights)[~has_sigma].mean())), degrees)
    if not np.isfinite(variances).all():
        return FitStatistics(covariance=np.full((len(lengths),) * 2, np.inf), chi_squared=chi_squared, noise=noise)
    gains = right[is_seen].T / singular_values[is_seen] @ left[:, is_seen].T / lengths[:, None]
    covariance = gains * variances @ gains.T
    is_open = 1 - (right[is_seen] ** 2).sum(0) > DETERMINED
    covariance[is_open] = covariance[:, is_open] = np.inf
    return FitStatistics(covariance=covariance, chi_squared=chi_squared, noise=noise)


def _factors(goal: Goal, misfits: list[Misfit]) -> np.ndarray | None:
    """[misfit]: its factor in a goal that is a sum of positive multiples of them, and perhaps a number."""
    if len(terms_of(goal)) > len(misfits) or not goal.is_linear_in_terms:
        return None
    # Its values with one Misfit at one, and with all at zero.
    units = dict(zip(map(id, misfits), np.eye(len(misfits), len(misfits) + 1), strict=True))
    *with_each, with_none = values_of(goal, lambda misfit: units[id(misfit)])
    factors = np.subtract(with_each, with_none)
    return factors if (factors > 0).all() else None


def _readings_of(misfit: Misfit, sensed: np.ndarray) -> Readings:
    given = np.argsort(misfit.order)
    return Readings(
        name=str(misfit.name),
        times=None if misfit.is_steady else misfit.times[given],
        given=np.where(misfit.weights > 0, misfit.readings, np.nan)[given],
        fitted=sensed[given],
        shape=misfit.shape,
    )
