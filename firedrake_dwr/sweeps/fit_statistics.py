"""What the noise in a fit's readings leaves unknown of its controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Statistic(NamedTuple):
    """A number that is found from residuals, and its degrees of freedom."""

    value: float
    freedom: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Readings:
    """The readings of one `Misfit`, in the user's order, and what the fit makes of them.

    Attributes:
        name: The Misfit's.
        times: [time]; None in a steady problem.
        given: [time, sensor], with NaN for a missing one.
        fitted: [time, sensor].
        shape: The shape in which the user has given them.
    """

    name: str
    times: np.ndarray | None
    given: np.ndarray
    fitted: np.ndarray
    shape: tuple[int, ...]

    @property
    def residuals(self) -> np.ndarray:
        """[time, sensor]: each reading less the fit."""
        return self.given - self.fitted


@dataclass(frozen=True, kw_only=True, eq=False)
class FitStatistics:
    """The readings of each `Misfit` in a goal, and the linearised least-squares theory for them.

    Attributes:
        readings: In the order in which the goal is written.
        covariance: [entry, entry], through all controls. An entry on its bound has NaN in its row and its column.
        obstacle: Why there is no covariance, if there is none.
        chi_squared: Σ (residual / σ)² over the readings that have a σ.
        noise: The standard deviation of the other readings, as their residuals tell it.
    """

    readings: tuple[Readings, ...] = ()
    covariance: np.ndarray | None = None
    obstacle: str = ""
    chi_squared: Statistic | None = None
    noise: Statistic | None = None

    def standard_errors(self, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        """For each control, in its shape."""
        assert self.covariance is not None
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        return list(map(np.reshape, np.split(np.sqrt(self.covariance.diagonal()), ends[:-1]), shapes))
