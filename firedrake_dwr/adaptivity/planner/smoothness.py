"""How fast the error will fall with halving and with degree, judged from the solution's own highest modes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...meshes.lagrange import Basis, lagrange
from ...meshes.reference import reference_cell
from ...parallel import concatenated, largest_over_ranks
from ...sweeps.record import Solution

UNKNOWN_DECAY = 0.25
"""for degrees below two, which have too few modes"""
SMOOTH, ROUGH = 0.2, 0.65
SAMPLED_SLABS = 6


@dataclass(frozen=True)
class Convergence:
    """In space or in time. `decay` is the ratio of the highest mode to the one below, where the error is."""

    degree: int
    decay: float
    weights: int
    """2 if the error is a product of the primal's and the dual's, 1 for a norm of the primal's."""
    superconvergence: int = 0

    def best_rate(self, raised: int = 0) -> float:
        return max(1, self.weights * (self.degree + raised) + 2 - self.weights + self.superconvergence)

    def rate(self, raised: int = 0) -> float:
        """Halving divides the error by 2 to this power."""
        best = self.best_rate(raised)
        return float(np.interp(self.decay, [SMOOTH, ROUGH], [0.85 * best, min(0.85 * best, 1 + best / 5)]))

    def gain(self, raised: int) -> float:
        """What so many more degrees leave of the error."""
        return min(0.85, (1.25 * self.decay) ** self.weights) ** raised


def decays(solution: Solution, in_space: list[np.ndarray], in_time: np.ndarray) -> tuple[float, float]:
    """Means over the cells and slabs, weighted by the sizes of their errors."""
    space = time = UNKNOWN_DECAY
    if solution.element.degree > 1:
        slabs = _sampled(np.array([cells.sum() for cells in in_space]))
        space = _mean([np.average(_in_space(solution, n), weights=in_space[n]) for n in slabs])
    if solution.time.degree > 1:
        time = _mean([_in_time(solution, n) for n in _sampled(in_time)])
    return space, time


def _sampled(sizes: np.ndarray) -> np.ndarray:
    if not sizes.sum() > 0:
        return np.zeros(0, dtype=int)
    return np.searchsorted(np.cumsum(sizes), sizes.sum() * (np.arange(SAMPLED_SLABS) + 0.4321) / SAMPLED_SLABS)


def _mean(logarithms: list) -> float:
    # Rounded, so that the number of ranks does not show in it.
    return float(np.exp(np.round(np.mean(logarithms) * 16) / 16)) if logarithms else UNKNOWN_DECAY


def _log_ratio(highest: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.log(np.clip(np.sqrt((highest + 1e-24) / (below + 1e-22)), 0.03, 0.9))


def _in_units(solution: Solution, slab: int) -> np.ndarray:
    """[owned dof, time], each component over its largest size"""
    space, values = solution.space(slab), solution.values[slab]
    of_dof, count = space.component[space.owned], space.element.component_of_dof[-1] + 1
    sizes = largest_over_ranks(space.comm, [abs(values[of_dof == n]).max(initial=0) for n in range(count)])
    for components in space.element.components:
        sizes[components] = sizes[components].max()
    return values / sizes.clip(min=1e-300)[of_dof, None]


def _in_space(solution: Solution, slab: int) -> np.ndarray:
    """[leaf]"""
    space = solution.space(slab)
    cells = space.to_cells(_in_units(solution, slab))
    squares = np.zeros((len(cells), 2))
    for block, dofs in zip(space.element.blocks, space.element.slices, strict=True):
        if block.basis.degree > 1:
            values = cells[:, dofs].reshape(len(cells), len(block.basis), block.components * cells.shape[2])
            squares += ((_surpluses(block.basis) @ values[:, None]) ** 2).sum((2, 3))
    return concatenated(space.comm, _log_ratio(*squares.T))


def decays_by_direction(solution: Solution, slab: int) -> np.ndarray:
    """[leaf, axis] of quadrilaterals or hexahedra"""
    space, dim = solution.space(slab), solution.element.cell.dim
    cells = space.to_cells(_in_units(solution, slab))
    squares = np.zeros((2, len(cells), dim))
    for block, dofs in zip(space.element.blocks, space.element.slices, strict=True):
        if (degree := block.basis.degree) > 1:
            line = lagrange(reference_cell("interval"), degree, block.basis.continuous).nodes[:, 0]
            modes = np.linalg.inv(legendre.legvander(2 * line - 1, degree)) / np.sqrt(2 * np.c_[: degree + 1] + 1)
            values = cells[:, dofs].reshape(len(cells), *(degree + 1,) * dim, block.components * cells.shape[2])
            for axis in range(dim):
                highest = np.tensordot(modes[:-3:-1], values, (1, 1 + axis))
                squares[..., axis] += (highest**2).sum(tuple(range(2, highest.ndim)))
    return concatenated(space.comm, np.exp(_log_ratio(*squares)))


@cache
def _surpluses(basis: Basis) -> np.ndarray:
    """[2, node, node]: what the highest degree adds to the one below, and what that adds to the next."""
    lower = [lagrange(basis.cell, basis.degree - less, False) for less in (1, 2)]
    first, second = (other.values(basis.nodes) @ basis.values(other.nodes) for other in lower)
    return np.array([np.eye(len(basis)) - first, first - second])


def _in_time(solution: Solution, slab: int) -> float:
    time = solution.time
    modes = legendre.legvander(2 * time.nodes - 1, time.degree)[:, -2:] * time.weights[:, None]
    squares = ((_in_units(solution, slab) @ modes) ** 2).sum(0) * (2 * time.degree + np.array([-1, 1]))
    below, highest = solution.grid.forest.comm.allreduce(squares)
    return float(_log_ratio(highest, below))
