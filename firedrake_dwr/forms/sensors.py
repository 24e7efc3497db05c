"""A `Misfit`'s points and sigma, put in the order of its readings by the labels of pandas objects and dictionaries."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arguments import in_seconds

Labels = Sequence[Any] | None
"""Along one axis: a `range` for the numbers that pandas gives by default, and None for a plain array."""


def matched(points: Any, sigma: Any, readings: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The points and sigma as arrays, in the order of the readings, whose `shape` is [time, sensor].

    If the readings do not label their sensors, the points do.
    """
    times: Labels = None
    sensors: Labels = None
    is_one_sensors_series = len(_labels(readings)) == 1 and shape[0] > 1
    if is_one_sensors_series:
        (times,) = _labels(readings)
    else:
        times, sensors = [None, None, *_labels(readings)][-2:]

    # A single sensor's Series has its coordinates.
    is_one_point = shape[1] == 1 and len(_labels(points)) == 1 and not isinstance(points, Mapping)
    of_points = [] if is_one_point else _labels(points)[:1]
    points = _as_array(points, "points")
    for labels in of_points:
        points = points[_places(labels, sensors, "points")]
        if sensors is None or isinstance(sensors, range):
            sensors = labels

    of_sigma = _labels(sigma)
    sigma = _as_array(sigma, "sigma")
    if len(of_sigma) == 2 or (of_sigma and is_one_sensors_series):
        rows = of_sigma.pop(0)
        if times is not None and not isinstance(times, range) and set(times) <= set(rows):  # Times may be rounded.
            sigma = sigma[_places(rows, times, "sigma")]
    for labels in of_sigma:
        sigma = sigma[..., _places(labels, sensors, "sigma")]
    return points, sigma


def _labels(data: Any) -> list[Sequence[Any]]:
    """The labels along each axis of a DataFrame, a Series or a dictionary; none for anything else."""
    if isinstance(data, Mapping):
        return [list(data)]
    return [
        range(len(axis)) if hasattr(axis, "step") and list(axis) == list(range(len(axis))) else list(axis)
        for axis in getattr(data, "axes", ())
    ]


def _as_array(data: Any, name: str) -> np.ndarray:
    return in_seconds(list(data.values()) if isinstance(data, Mapping) else data, f"A Misfit's {name}")


def _places(labels: Sequence[Any], wanted: Labels, name: str) -> list[int] | slice:
    """Where each wanted label stands among an argument's labels; or all places in turn, if the labels say nothing."""
    in_turn = slice(None)
    if wanted is None or list(labels) == list(wanted):
        return in_turn
    places = {label: place for place, label in enumerate(labels)}
    missing = [label for label in wanted if label not in places]
    both = f"A Misfit's readings have the labels {_listed(wanted)}, but its {name} {_listed(labels)}"
    if isinstance(labels, range) or isinstance(wanted, range):
        if set(labels) != set(wanted):
            return in_turn
        fault = "One of these may only count rows"
    elif len(missing) == len(wanted):
        if len(labels) > 1 and MPI.COMM_WORLD.rank == 0:
            warnings.warn(f"{both}. They share none, so they are matched by position.", stacklevel=4)
        return in_turn
    elif missing:
        fault = f"There is none for {_listed(missing)}"
    elif len(places) < len(labels):
        fault = "A label is repeated"
    else:
        return [places[label] for label in wanted]
    raise ValueError(f"{both}. {fault}. Label them alike, or pass an array to match them by position.")


def _listed(labels: Sequence[Any], most: int = 6) -> str:
    return ", ".join(map(repr, labels[:most])) + ", …" * (len(labels) > most)
