"""Starts for Newton's method from earlier solutions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.field import Field
from .marching import interpolated
from .solution import Solution

Guess = Callable[[Slab, SlabSolver], np.ndarray]
"""Newton's start [dof, time] on a slab, for its solver."""


def guess_from(field: Field | None) -> Guess | None:
    """For a steady subproblem: a solution in any degree, on any mesh of its forest."""
    if field is None:
        return None
    return lambda slab, solver: interpolated(field, solver.space)


def in_other_degrees(solution: Solution, its_solvers: SolverCache, slab: Slab, solver: SlabSolver) -> np.ndarray:
    """A solution on one of its own slabs, interpolated in a solver's degrees."""
    index = int(np.searchsorted(solution.grid.times, slab.start))
    return solver.interpolate(its_solvers.on(solver.space.mesh), solution.values[index])


def solution_as_guess(solution: Solution, slab: Slab, solver: SlabSolver) -> np.ndarray:
    """An old solution at the nodes of a slab. Outside its times it is held."""
    grid = solution.grid
    index = int(np.searchsorted(grid.times[1:-1], slab.start + slab.step / 2))
    start, end = grid.times[index : index + 2]
    places = ((slab.start + slab.step * solver.time.nodes - start) / (end - start)).clip(0, 1)
    values = solution.values[index] @ solution.time.values(places).T
    if slab.mesh.has(grid.leaves[index]) and solution.element is solver.space.element:
        return values
    space = solution.space(index)
    fields = (Field(space.mesh, space.element, cells) for cells in np.moveaxis(space.to_cells(values), 2, 0))
    return np.hstack([interpolated(field, solver.space) for field in fields])
