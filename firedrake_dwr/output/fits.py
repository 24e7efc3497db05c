"""A fit's statistics as text, as a figure, and for a checkpoint."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..sweeps.fit_statistics import FitStatistics, Readings, Statistic

MOST_IN_LEGEND = 10
"""More sensors are not named."""


def noise_errors(errors: np.ndarray) -> str:
    """What follows a control's value and its discretisation's error, for the standard errors of its entries."""
    if np.isnan(errors).all():
        return ", on its bound and so with no standard error"
    texts = ["none on its bound" if np.isnan(error) else f"{error:.2g}" for error in errors.flat]
    return f" ± {texts[0]} (standard error)" if errors.size == 1 else f" ± [{', '.join(texts)}] (standard errors)"


def remarks(statistics: FitStatistics) -> list[str]:
    """Clauses on how well the readings are met."""
    found = []
    if statistics.chi_squared:
        found.append("χ² = {:.4g} for {:.6g} degrees of freedom".format(*statistics.chi_squared))
    if statistics.noise:
        found.append("noise from the residuals = {:.4g} for {:.6g} degrees of freedom".format(*statistics.noise))
    if statistics.obstacle:
        found.append(f"no standard errors, since {statistics.obstacle}")
    return found


def draw(statistics: FitStatistics, figure: Any) -> None:
    """For each `Misfit`: its readings and the fit, and below those the residuals."""
    count = len(statistics.readings)
    figure.set_size_inches(7, 5 * count)
    panels = figure.subplots(2 * count, height_ratios=[2, 1] * count)
    for readings, above, below in zip(statistics.readings, panels[::2], panels[1::2], strict=True):
        _draw_readings(readings, above, below)


def _draw_readings(readings: Readings, above: Any, below: Any) -> None:
    """Against time, with a colour for each sensor; with a single time, against the sensor's number."""
    tables = np.array([readings.given, readings.fitted, readings.residuals])
    if readings.times is not None and len(readings.times) > 1:
        order = np.argsort(readings.times)
        places, tables, axis = readings.times[order], tables[:, order], "t"
    else:
        places, tables, axis = np.arange(tables.shape[2]), tables.swapaxes(1, 2), "sensor"
    given, fitted, residuals = tables
    for axes, values, style in (
        (above, given, "o"),
        (above, fitted, "x-" if axis == "t" else "x"),
        (below, residuals, "o"),
    ):
        axes.set_prop_cycle(None)
        axes.plot(places, values, style, markersize=4 if len(places) < 100 else 1, linewidth=1)
        axes.grid(True, alpha=0.3)
    if 1 < given.shape[1] <= MOST_IN_LEGEND:
        above.legend([f"sensor {number}" for number in range(given.shape[1])], fontsize="small")
    above.set_title(readings.name, parse_math=False)
    above.set_ylabel("readings (dots) and fit (crosses)")
    below.sharex(above)
    below.axhline(0, color="0.7", linewidth=0.8)
    below.set(xlabel=axis, ylabel="reading − fit")


def as_json(statistics: FitStatistics) -> dict:
    def plain(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields.items()}

    return plain(vars(statistics)) | {"readings": [plain(vars(readings)) for readings in statistics.readings]}


def from_json(stored: dict) -> FitStatistics:
    def restored(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}

    readings = tuple(Readings(**restored(own | {"shape": tuple(own["shape"])})) for own in stored["readings"])
    statistics = {name: stored[name] and Statistic(*stored[name]) for name in ("chi_squared", "noise")}
    return FitStatistics(**restored(stored | statistics | {"readings": readings}))
