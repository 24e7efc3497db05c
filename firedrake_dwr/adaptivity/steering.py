"""What the marking sees: the parts of the estimate, enlarged by the errors that the estimate lacks."""

from __future__ import annotations

import numpy as np

from ..estimates.coherence import coherent
from ..estimates.directions import fractions
from ..estimates.sources.data_error import SIGNIFICANT
from ..estimates.uncertainty import factors, scatter
from ..meshes.refinement_limits import RefinementLimits
from ..sweeps.record import Contributions, Record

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
    record: Record, weights: np.ndarray, remainders: np.ndarray, cuts: RefinementLimits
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
    scales = _over((of_parts - of_cancelled) * totals, parts.totals()) + of_cancelled
    of_steps, of_cells = scales[1 * (np.arange(len(parts.cells)) >= parts.slabs)].swapaxes(0, 1)
    sizes = zip(of_cells, parts.cells, directions, strict=True)
    split = [(scale[:, None] * cells)[..., None] * fractions(own) for scale, cells, own in sizes]
    estimated = Contributions.from_directions(parts.slabs, of_steps.T * parts.steps, split)
    sources = [(estimated, np.ones(len(weights)))]
    if record.data_errors is not None:
        sources.append((record.data_errors, np.full(len(weights), 1.5)))
    if (blind := _blind(raw, remainders)).any():
        sources.append((_by_size(record), blind))
    weights = _over(weights, np.sum([scales * source.sizes() for source, scales in sources], 0))
    in_time, in_cells = np.zeros(len(raw.cells)), [np.zeros((len(k), cuts.directions(f))) for f, k in record.meshes]
    for source, scales in sources:
        in_time += (weights * scales * source.steps.T).sum(1)
        for total, cells in zip(in_cells, source.directions(), strict=False):
            split = (weights * scales * cells.T).sum(2).T
            total += split if split.shape == total.shape else split.sum(1, keepdims=True) / total.shape[1]
    return in_time, in_cells


def _blind(parts: Contributions, remainders: np.ndarray) -> np.ndarray:
    return np.where(remainders > BLIND * parts.sizes(), remainders, 0.0)


def _over(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    return np.divide(numerators, denominators, out=np.zeros_like(denominators), where=denominators > 0)


def _absolute(parts: Contributions) -> Contributions:
    return Contributions(slabs=parts.slabs, steps=abs(parts.steps), cells=[abs(cells) for cells in parts.cells])


def _enlarged(parts: Contributions, more: Contributions, scales: np.ndarray) -> Contributions:
    def plus(own: np.ndarray, extra: np.ndarray) -> np.ndarray:
        return own + np.copysign(scales[:, None] * extra, own)

    cells = [plus(*pair) for pair in zip(parts.cells, more.cells, strict=True)]
    return Contributions(slabs=parts.slabs, steps=plus(parts.steps, more.steps), cells=cells)


def _by_size(record: Record) -> Contributions:
    """Space and time each share out one, most of it to the longest steps and the coarsest cells. So do the flow's."""
    in_time, in_space = [], []
    for grid, moves in (record.grids.grid, True), (record.grids.flow, record.moving_flow is not None):
        if grid is not None:
            steps, levels = np.diff(grid.times) / np.ptp(grid.times), map(grid.forest.axis_levels, grid.leaves)
            dim, pairs = grid.forest.cell.dim, zip(steps, levels, strict=True)
            cells = [step * 0.5 ** (dim * own.mean(1, keepdims=True) + 2 * own)[None] for step, own in pairs]
            total = sum(map(np.sum, cells))
            in_time.append(moves * steps**3 / np.sum(steps**3))
            in_space += [sizes / total for sizes in cells]
    return Contributions.from_directions(len(record.primal.grid), np.concatenate(in_time)[None], in_space)
