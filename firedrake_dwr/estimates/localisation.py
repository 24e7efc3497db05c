"""The uncertainty, shared out among the steps and cells that cause it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..meshes.grid import Grid
from ..sweeps.local_errors import LocalErrors, absolute_sum, added
from ..sweeps.record import Part
from .coherence import coherent, scatter
from .directions import fractions
from .safety import SafetyFactors

LEAST_SHARE = 0.01
"""An indicator that its neighbours cancel keeps this share of its size, so that a wiggling cell is not merged."""


def localised(parts: Sequence[Part], factors: SafetyFactors, saturation_defects: np.ndarray) -> list[LocalErrors]:
    """For each part: the estimate's terms, the sources' errors, and a defect that the indicators were blind to."""
    indicators = [part.indicators for part in parts if part.indicators is not None]
    sizes = absolute_sum(indicators)
    wiggling = quotient(scatter(indicators), sizes).clip(LEAST_SHARE, 1)
    blind = unexplained(saturation_defects, sizes, factors)
    by_size = by_coarseness(parts) if blind.any() else []
    errors = []
    for number, part in enumerate(parts):
        terms = [_of_estimate(part, factors, wiggling)]
        if part.source_errors:
            terms.append(part.unseen.scaled(np.full(len(sizes), factors.sources)))
        if by_size:
            terms.append(by_size[number].scaled(blind))
        errors.append(added(terms))
    return errors


def unexplained(saturation_defects: np.ndarray, sizes: np.ndarray, factors: SafetyFactors) -> np.ndarray:
    """[goal]: the defects that are far larger than Σ|η|, and zero for the others."""
    return np.where(saturation_defects > factors.blindness * sizes, saturation_defects, 0.0)


def by_coarseness(parts: Sequence[Part]) -> list[LocalErrors]:
    """Where to look for an error that no indicator shows: a unit in space, and one in time, for every goal.

    Each is shared out like an error of second order, so most goes to the coarsest cells and the longest steps.
    """
    of_problem, *of_flow = parts
    return [_by_coarseness(of_problem.grid, True), *(_by_coarseness(part.grid, not part.steady) for part in of_flow)]


def _by_coarseness(grid: Grid, has_steps: bool) -> LocalErrors:
    steps = np.diff(grid.times) / np.ptp(grid.times)
    cells = []
    for step, leaves in zip(steps, grid.local_leaves, strict=True):
        levels = grid.forest.axis_levels(leaves)
        halvings_of_volume = (levels @ grid.forest.cell.factor_dims)[:, None]
        cells.append(step * 0.5 ** (halvings_of_volume + 2 * levels)[None])
    comm = grid.forest.comm
    total = comm.allreduce(sum(map(np.sum, cells)))
    in_time = steps**3 / np.sum(steps**3) if has_steps else np.zeros(1)
    return LocalErrors.from_directions(in_time[None], [errors / total for errors in cells], comm)


def _of_estimate(part: Part, factors: SafetyFactors, wiggling: np.ndarray) -> LocalErrors:
    """c₁P + c₂(S − P), by the sizes that neighbours leave of the indicators, and `wiggling[goal]` of their own."""
    signed = part.indicators
    assert signed is not None
    left = coherent(part)
    sizes = LocalErrors(
        steps=left.steps + wiggling[:, None] * abs(signed.steps),
        cells=[kept + wiggling[:, None] * abs(whole) for kept, whole in zip(left.cells, signed.cells, strict=True)],
        comm=signed.comm,
    )
    more_for_parts = factors.parts - factors.cancellation
    of_steps = quotient(more_for_parts * abs(signed.in_time()), sizes.in_time()) + factors.cancellation
    of_cells = quotient(more_for_parts * abs(signed.in_space()), sizes.in_space()) + factors.cancellation
    by_direction = []
    for cells, left_along, signed_along in zip(sizes.cells, left.directions(), signed.directions(), strict=True):
        # A direction whose errors cancel gets a cell's share only if no other has any.
        shares = fractions(left_along + LEAST_SHARE * abs(signed_along))
        by_direction.append((of_cells[:, None] * cells)[..., None] * shares)
    return LocalErrors.from_directions(of_steps[:, None] * sizes.steps, by_direction, signed.comm)


def quotient(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return np.divide(numerators, denominators, out=np.zeros_like(denominators), where=denominators > 0)
