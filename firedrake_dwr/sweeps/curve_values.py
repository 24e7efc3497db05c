"""The entries of a `Curve`, and how far one value of a goal lies from another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Entries = float | np.ndarray
"""A goal's value: a number, or for a `Curve` one at each of its times."""


@dataclass(frozen=True, eq=False)
class CurveValues:
    """A quantity at the user's `times`, in their order: `primal` for u_h, and `enriched` for u⁺ if that was there."""

    times: np.ndarray
    primal: np.ndarray
    enriched: np.ndarray


def differences(new: Sequence[Entries], old: Sequence[Entries]) -> np.ndarray:
    """[goal]: new − old; for a curve, the largest size that this has at any time."""
    with np.errstate(invalid="ignore"):  # A goal may have no value.
        changes = [np.subtract(*pair) for pair in zip(new, old, strict=True)]
    return np.array([abs(change).max() if change.ndim else change for change in changes])
