"""What the marking sees: the parts of the estimate, enlarged by the errors that the estimate lacks."""

from __future__ import annotations

import numpy as np

from ..meshes.cuts import Cuts
from ..meshes.forest import Forest
from ..sweeps.record import Contributions, Record
from .coherence import coherent
from .data_error import SIGNIFICANT
from .directions import fractions
from .uncertainty import factors, scatter

BLIND = 2
"""Indicators that sum to so many times less than what the extra solve finds do not show where the error is."""


def steering(record: Record, remainders: np.ndarray) -> Contributions:
    parts, data = record.contributions, record.data_errors
    assert parts is not None
    if data is not None:
        parts = _enlarged(parts, data, np.where(data.sizes() > SIGNIFICANT * parts.sizes(), 1.0, 0.0))
    blind = _blind(parts, remainders)
    return _enlarged(parts, _by_size(record), blind) if blind.any() else parts


def shares(
    record: Record, weights: np.ndarray, remainders: np.ndarray, cuts: Cuts
) -> tuple[np.ndarray, list[np.ndarray]]:
    """How much of the goals' weighted uncertainty each slab's step causes, and [leaf, direction] each of the meshes."""
    assert record.contributions is not None
    raw, parts, totals = record.contributions, coherent(record), abs(record.contributions.totals())
    of_parts, of_cancelled = factors(record)
    # The scatter is shared out by the cells' own sizes, which also keeps a wiggling cell from being merged.
    wiggles = _over(scatter(record), raw.sizes()).clip(0.01, 1)
    # A direction whose errors cancel gets a cell's share only if no other has any.
    directions = [own + 0.01 * abs(whole) for own, whole in zip(parts.directions(), raw.directions(), strict=True)]
    parts = _enlarged(parts, _absolute(raw), wiggles)
    time, space, flow = (_over((of_parts - of_cancelled) * totals, parts.totals()) + of_cancelled)[..., None]
    sizes = zip((*(space * cells for cells in parts.space), flow * parts.flow), directions, strict=True)
    estimated = Contributions.from_directions(time * parts.time, [a[..., None] * fractions(b) for a, b in sizes])
    sources = [(estimated, np.ones(len(weights)))]
    if record.data_errors is not None:
        sources.append((record.data_errors, np.full(len(weights), 1.5)))
    if (blind := _blind(raw, remainders)).any():
        sources.append((_by_size(record), blind))
    weights = _over(weights, np.sum([scales * source.sizes() for source, scales in sources], 0))
    in_time, in_cells = np.zeros(raw.time.shape[1]), [np.zeros((len(k), cuts.directions(f))) for f, k in record.meshes]
    for source, scales in sources:
        in_time += (weights * scales * source.time.T).sum(1)
        for total, cells in zip(in_cells, source.directions(), strict=False):
            split = (weights * scales * cells.T).sum(2).T
            total += split if split.shape == total.shape else split.sum(1, keepdims=True) / total.shape[1]
    return in_time, in_cells


def _blind(parts: Contributions, remainders: np.ndarray) -> np.ndarray:
    return np.where(remainders > BLIND * parts.sizes(), remainders, 0.0)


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
    grid = record.primal.grid
    steps = np.diff(grid.times) / (grid.times[-1] - grid.times[0])

    def coarseness(forest: Forest, leaves: np.ndarray) -> np.ndarray:
        levels = forest.axis_levels(leaves)
        return 0.5 ** (forest.cell.dim * levels.mean(1, keepdims=True) + 2 * levels)[None]

    cells = [coarseness(*mesh) for mesh in record.meshes]
    space = [step * sizes for step, sizes in zip(steps, cells, strict=False)]
    total, flow = sum(map(np.sum, space)), cells[-1] / cells[-1].sum() if record.velocity else np.zeros((1, 0, 1))
    return Contributions.from_directions(steps[None] ** 3 / np.sum(steps**3), [*(s / total for s in space), flow])
