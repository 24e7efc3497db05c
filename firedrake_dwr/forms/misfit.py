"""The misfit to sensors' readings, as a goal."""

from __future__ import annotations

from typing import Any

import numpy as np
from ufl.classes import Expr

from ..arguments import in_seconds
from .events import Pointwise
from .goals import Goal
from .sensors import matched


class Misfit(Goal):
    """½ Σ ((u − reading) / σ)², over all sensors and times.

    Points and sigma that have labels, as a DataFrame, a Series or a dictionary, are matched to the readings by those.

    Args:
        points: The coordinates of each sensor.
        times: When the readings were taken, in any order; None in a steady problem. Durations are read as seconds.
        readings: [time, point], as an array or a pandas DataFrame; in a steady problem [point]. NaN is a missing one.
        of: A scalar expression in the unknown, which the sensors read in its place.
        sigma: σ: a number, one for each sensor, or one for each reading. Without it σ is one in the sum, and a fit
            estimates the noise from its residuals.
        name: Labels tables and plots.
    """

    def __init__(
        self, points: Any, times: Any, readings: Any, of: Expr | None = None, sigma: Any = None, *, name: str = "misfit"
    ) -> None:
        super().__init__(name=name)
        self.sensed = Pointwise(of, "What the sensors of a Misfit read")
        self.operands = (self.sensed,)
        self.is_steady = times is None
        times = np.ones(1) if times is None else np.atleast_1d(in_seconds(times, "A Misfit's times"))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise ValueError("A Misfit's times must be a list of finite numbers, or None in a steady problem.")
        given = in_seconds(readings, "A Misfit's readings")
        table = _as_table(given, len(times))
        points, deviations = matched(points, 1 if sigma is None else sigma, readings, table.shape)
        self.points = _as_points(points, table.shape)
        self.shape = given.shape
        """The shape of the readings as they were given."""
        self.order = np.argsort(times, kind="stable")
        """For each of its times, which increase, the row in which it was given."""
        self.times = times[self.order]
        self.readings = np.nan_to_num(table)[self.order]
        self.weights = _weights(deviations, table, given.shape)[self.order]
        """[time, point]: 1/σ², and zero for a missing reading."""
        self.sigma = np.full(table.shape, np.nan)
        """[time, point], with NaN where none is known."""
        if sigma is not None:
            np.power(self.weights, -0.5, out=self.sigma, where=self.weights > 0)

    @property
    def is_linear_in_integrals(self) -> bool:
        return False

    def description(self) -> tuple:
        return "Misfit", self.points, self.times, self.readings, self.weights


def _as_table(readings: np.ndarray, times: int) -> np.ndarray:
    """[time, point]. A single time or sensor needs no axis."""
    if readings.ndim < 2 and times in (1, readings.size):
        readings = readings.reshape(times, -1)
    if readings.ndim != 2 or len(readings) != times:
        raise ValueError(
            f"A Misfit's readings need a row for each of its {times} time(s), and a column for each sensor, but have "
            f"the shape {readings.shape}."
        )
    if np.isinf(readings).any():
        raise ValueError("A Misfit has an infinite reading. Mark a missing one by NaN.")
    if np.isnan(readings).all():
        raise ValueError("All readings of a Misfit are missing.")
    return readings


def _as_points(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[point, axis]. A single sensor or coordinate needs no axis."""
    sensors = shape[1]
    if points.ndim < 2 and sensors in (1, points.size):
        points = points.reshape(sensors, -1)
    if points.ndim != 2 or len(points) != sensors:
        raise ValueError(
            f"A Misfit's readings have the shape {shape}, so it needs {sensors} point(s), but its points have the "
            f"shape {points.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("A Misfit's points must be finite.")
    return points


def _weights(sigma: np.ndarray, readings: np.ndarray, given_shape: tuple[int, ...]) -> np.ndarray:
    if sigma.shape == given_shape:
        sigma = sigma.reshape(readings.shape)
    try:
        sigma = np.broadcast_to(sigma, readings.shape)
    except ValueError:
        raise ValueError(
            f"A Misfit's sigma has the shape {sigma.shape}, but its readings {readings.shape}. Give a number, one for "
            "each sensor, or one for each reading."
        ) from None
    is_read = ~np.isnan(readings)
    if not (sigma[is_read] > 0).all():
        raise ValueError("A Misfit's sigma must be positive wherever there is a reading.")
    return np.divide(1, sigma**2, out=np.zeros(readings.shape), where=is_read)
