"""Starts for Newton's method from earlier solutions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..slabs.slab import Slab
from ..slabs.system import System
from ..spaces.field import Field
from .marching import interpolated
from .solution import Solution

Guess = Callable[[Slab, System], np.ndarray]
"""Newton's start [dof, time] on a slab, for its system."""


def guess_from(field: Field | None) -> Guess | None:
    """For a steady subproblem: a solution in any degree, on any mesh of its forest."""
    if field is None:
        return None
    return lambda slab, system: interpolated(field, system.space)


def solution_as_guess(solution: Solution, slab: Slab, system: System) -> np.ndarray:
    """An old solution at the nodes of a slab. Outside its times it is held."""
    grid = solution.grid
    index = int(np.searchsorted(grid.times[1:-1], slab.start + slab.step / 2))
    start, end = grid.times[index : index + 2]
    places = ((slab.start + slab.step * system.time.nodes - start) / (end - start)).clip(0, 1)
    values = solution.values[index] @ solution.time.values(places).T
    if slab.mesh.has(grid.leaves[index]) and solution.element is system.space.element:
        return values
    space = solution.space(index)
    fields = (Field(space.mesh, space.element, cells) for cells in np.moveaxis(space.to_cells(values), 2, 0))
    return np.hstack([interpolated(field, system.space) for field in fields])
