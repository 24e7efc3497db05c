"""The decay of a solution's highest modes: the ratio of the highest to the one below. All functions are collective."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...meshes.lagrange import Basis, lagrange
from ...meshes.reference import reference_cell
from ...parallel import largest_over_ranks
from ...sweeps.solution import Solution
from .grid_errors import GridErrors

UNKNOWN_DECAY = 0.25
"""For degrees below two, which have too few modes: fairly smooth, so that a run tries a higher degree."""
DECAYS = 0.03, 0.9
"""The range that is believed. A mode may vanish by symmetry, or the one below it may."""
SAMPLED_SLABS = 6
"""Enough for a mean, and cheap beside a loop."""
SAMPLE_OFFSET = 0.4321
"""Near one half, but no simple fraction: a sample must not fall on the border between slabs with equal errors."""


def decay_in_space(solution: Solution, errors: GridErrors) -> float:
    """The geometric mean over the cells and slabs, weighted by their errors."""
    if solution.element.degree < 2:
        return UNKNOWN_DECAY

    def on_slab(slab: int) -> float:
        weighted = _log_decays_of_cells(solution, slab) @ errors.space[slab].sum(1)
        return solution.grid.forest.comm.allreduce(weighted) / errors.on_meshes[slab]

    return _mean(list(map(on_slab, _sampled(errors.on_meshes))))


def decay_in_time(solution: Solution, errors: np.ndarray) -> float:
    """The geometric mean over the slabs, weighted by `errors[slab]`."""
    if solution.time.degree < 2:
        return UNKNOWN_DECAY
    return _mean([_log_decay_of_step(solution, slab) for slab in _sampled(errors)])


def decays_by_direction(solution: Solution, slab: int) -> np.ndarray:
    """[local cell, direction], from the Legendre coefficients along each that is an interval."""
    space = solution.space(slab)
    cell = solution.element.cell
    cells = space.to_cells(_in_units(solution, slab))
    squares = np.zeros((2, len(cells), len(cell.factors)))
    for block, dofs in zip(space.element.blocks, space.element.slices, strict=True):
        degree = block.basis.degree
        if degree < 2:
            continue
        line = lagrange(reference_cell("interval"), degree, block.basis.continuous).nodes[:, 0]
        to_modes = np.linalg.inv(legendre.legvander(2 * line - 1, degree)) / np.sqrt(2 * np.c_[: degree + 1] + 1)
        values = cells[:, dofs].reshape(len(cells), *map(len, block.basis.factors), block.components * cells.shape[2])
        for axis in np.flatnonzero(cell.factor_dims == 1):
            top_two = np.tensordot(to_modes[[-1, -2]], values, (1, 1 + axis))
            squares[..., axis] += (top_two**2).sum(tuple(range(2, top_two.ndim)))
    return np.exp(_log_ratio(*squares))


def _sampled(sizes: np.ndarray) -> np.ndarray:
    """Slabs at even quantiles of the error."""
    if not sizes.sum() > 0:
        return np.zeros(0, dtype=int)
    return np.searchsorted(np.cumsum(sizes), sizes.sum() * (np.arange(SAMPLED_SLABS) + SAMPLE_OFFSET) / SAMPLED_SLABS)


def _mean(logarithms: list) -> float:
    if not logarithms:
        return UNKNOWN_DECAY
    # Rounded, so that the number of ranks does not show in it.
    return float(np.exp(np.round(np.mean(logarithms) * 16) / 16))


def _log_ratio(highest: np.ndarray, below: np.ndarray) -> np.ndarray:
    """From the squares of two modes. If both are rounding errors, the decay is a tenth."""
    return np.log(np.clip(np.sqrt((highest + 1e-24) / (below + 1e-22)), *DECAYS))


def _in_units(solution: Solution, slab: int) -> np.ndarray:
    """[owned dof, time], each field over its largest size."""
    space = solution.space(slab)
    values = solution.values[slab]
    component = space.component
    local_sizes = [abs(values[component == n]).max(initial=0) for n in range(space.element.component_count)]
    sizes = space.element.largest_in_fields(largest_over_ranks(space.comm, local_sizes))
    return values / sizes.clip(min=1e-300)[component, None]


def _log_decays_of_cells(solution: Solution, slab: int) -> np.ndarray:
    """[local cell]"""
    space = solution.space(slab)
    cells = space.to_cells(_in_units(solution, slab))
    squares = np.zeros((len(cells), 2))
    for block, dofs in zip(space.element.blocks, space.element.slices, strict=True):
        if block.basis.degree > 1:
            values = cells[:, dofs].reshape(len(cells), len(block.basis), block.components * cells.shape[2])
            squares += ((_surpluses(block.basis) @ values[:, None]) ** 2).sum((2, 3))
    return _log_ratio(*squares.T)


@cache
def _surpluses(basis: Basis) -> np.ndarray:
    """[2, node, node]: what the highest degree adds to the one below, and what that adds to the next."""

    def interpolation(degree: int) -> np.ndarray:
        lower = lagrange(basis.cell, degree, False)
        return lower.values(basis.nodes) @ basis.values(lower.nodes)

    one_less = interpolation(basis.degree - 1)
    return np.array([np.eye(len(basis)) - one_less, one_less - interpolation(basis.degree - 2)])


def _log_decay_of_step(solution: Solution, slab: int) -> float:
    time = solution.time
    to_modes = legendre.legvander(2 * time.nodes - 1, time.degree)[:, -2:] * time.weights[:, None]
    squares = ((_in_units(solution, slab) @ to_modes) ** 2).sum(0) * (2 * time.degree + np.array([-1, 1]))
    below, highest = solution.grid.forest.comm.allreduce(squares)
    return float(_log_ratio(highest, below))
