"""Checks on plain arguments."""

from __future__ import annotations

import datetime
from numbers import Integral
from typing import Any

import numpy as np


def flag(value: Any, name: str) -> bool:
    """The value, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(value: Any, least: int, name: str) -> int:
    """The value, if it is an integer of at least so much."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def in_seconds(data: Any, name: str) -> np.ndarray:
    """Real numbers as an array of their own, with NaN for a masked entry. Durations are read as seconds.

    Dates are refused, since a run has no calendar: NumPy and pandas would turn them into nanoseconds since 1970.
    """
    try:
        return _as_floats(data)
    except _DateError:
        raise TypeError(
            f"{name} must be real numbers or durations, not dates. Subtract the date at which the run starts, "
            "as in dates - dates[0]: durations are read as seconds."
        ) from None
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers or durations, such as [0, 0.5, 1].") from None


class _DateError(TypeError):
    pass


def _as_floats(data: Any) -> np.ndarray:
    if isinstance(data, list | tuple) and (_holds_mask(data) or np.asanyarray(data).dtype.kind == "m"):
        # NumPy would drop the entries' masks, and give a plain number the unit of the durations beside it.
        return np.array([_as_floats(entry) for entry in data])
    array = np.asanyarray(data)
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    elif array.dtype.kind == "O":
        array = np.frompyfunc(_as_float, 1, 1)(array)
    elif array.dtype.kind == "M":
        raise _DateError
    elif array.dtype.kind == "c":
        raise TypeError
    return np.ma.array(array, dtype=float, copy=True).filled(np.nan)


def _holds_mask(data: Any) -> bool:
    """Whether it is a masked array, or nested lists with one in them."""
    if isinstance(data, list | tuple):
        return any(map(_holds_mask, data))
    return np.ma.isMaskedArray(data)


def _as_float(entry: Any) -> float:
    """pandas's dates and durations are kinds of Python's."""
    if isinstance(entry, datetime.date | datetime.time | np.datetime64):
        raise _DateError
    if isinstance(entry, datetime.timedelta):
        return entry / datetime.timedelta(seconds=1)
    if isinstance(entry, np.timedelta64):
        return float(entry / np.timedelta64(1, "s"))
    return np.nan if entry is None or type(entry).__name__ == "NAType" else float(entry)  # That is pandas's NA.
