"""What the built-in markings share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

TIE = 1e-6
"""Indicators this close, relatively, count as equal, so that rounding cannot choose between them."""


@dataclass(frozen=True, kw_only=True)
class BuiltInMarking:
    """It adapts the meshes if `space`, and the steps if `time`."""

    space: bool = True
    time: bool = True

    def __post_init__(self) -> None:
        if not (self.space or self.time):
            raise ValueError("A marking must adapt space, time or both.")


def ranking(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order from large to small, equals by their index; and along it, a number that equals share."""
    order = np.argsort(-sizes)
    ordered = sizes[order]
    # Where very many values crowd together, only exact symmetry should tie them.
    closeness = min(TIE, 0.01 / len(sizes))
    tier = np.cumsum(np.append(False, -np.diff(ordered) > closeness * ordered[1:] + 1e-11 * ordered[0]))
    return order[np.lexsort((order, tier))], tier


def check_fractions(**fractions: float | None) -> None:
    for name, fraction in fractions.items():
        if fraction is not None and not 0 <= fraction <= 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {fraction}.")
