"""What the marking sees: the parts of the estimate, enlarged by the errors that the estimate lacks."""

from __future__ import annotations

import numpy as np

from ..meshes.forest import levels
from ..sweeps.record import Contributions, Record
from .coherence import coherent
from .data_error import SIGNIFICANT
from .uncertainty import factors, scatter

BLIND = 2
"""Indicators that sum to so many times less than what the extra solve finds do not show where the error is."""


def steering(record: Record, remainders: np.ndarray) -> Contributions:
    parts, data = record.contributions, record.data_errors
    assert parts is not None
    if data is not None:
        parts = _enlarged(parts, data, np.where(data.sizes() > SIGNIFICANT * parts.sizes(), 1.0, 0.0))
    blind = remainders > BLIND * parts.sizes()
    return _enlarged(parts, _by_size(record), np.where(blind, remainders, 0.0)) if blind.any() else parts


def shares(
    record: Record, weights: np.ndarray, remainders: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """How much of the goals' weighted uncertainty each slab's step, each cell and each cell of the flow causes."""
    assert record.contributions is not None
    raw, parts, totals = record.contributions, coherent(record), abs(record.contributions.totals())
    of_parts, of_cancelled = factors(record)
    # The scatter is shared out by the cells' own sizes, which also keeps a wiggling cell from being merged.
    wiggles = np.minimum(1, _over(scatter(record), raw.sizes()))
    parts = _enlarged(parts, _absolute(raw), np.maximum(wiggles, 0.01))
    scales = _over((of_parts - of_cancelled) * totals, parts.totals()) + of_cancelled
    time, space, flow = scales[..., None]
    parts = Contributions(
        time=time * parts.time, space=[space * cells for cells in parts.space], flow=flow * parts.flow
    )
    if record.data_errors is not None:
        parts = _enlarged(parts, record.data_errors, np.full(len(weights), 1.5))
    if (blind := remainders > BLIND * raw.sizes()).any():
        parts = _enlarged(parts, _by_size(record), np.where(blind, remainders, 0.0))
    weights = _over(weights, parts.sizes())
    return weights @ parts.time, [weights @ cells for cells in parts.space], weights @ parts.flow


def _over(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    return np.divide(numerators, denominators, out=np.zeros_like(denominators), where=denominators > 0)


def _absolute(parts: Contributions) -> Contributions:
    return Contributions(time=abs(parts.time), space=[abs(cells) for cells in parts.space], flow=abs(parts.flow))


def _enlarged(parts: Contributions, more: Contributions, scales: np.ndarray) -> Contributions:
    def plus(own: np.ndarray, extra: np.ndarray) -> np.ndarray:
        return own + np.copysign(scales[:, None] * extra, own)

    space = [plus(*pair) for pair in zip(parts.space, more.space, strict=True)]
    return Contributions(time=plus(parts.time, more.time), space=space, flow=plus(parts.flow, more.flow))


def _by_size(record: Record) -> Contributions:
    """Space, time and the flow each share out one, most of it to the longest steps and the coarsest cells."""
    grid, velocity = record.primal.grid, record.velocity
    steps = np.diff(grid.times) / (grid.times[-1] - grid.times[0])

    def coarseness(leaves: np.ndarray) -> np.ndarray:
        return 0.5 ** ((grid.forest.cell.dim + 2) * levels(leaves))[None]

    space = [step * coarseness(leaves) for step, leaves in zip(steps, grid.leaves, strict=True)]
    total, flow = sum(map(np.sum, space)), coarseness(velocity.mesh.leaves) if velocity else np.zeros((1, 0))
    return Contributions(
        time=steps[None] ** 3 / np.sum(steps**3), space=[cells / total for cells in space], flow=flow / flow.sum()
    )
