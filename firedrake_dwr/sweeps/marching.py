"""A grid's slabs in order, and the value that each takes over from the one before."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.slab import Slab, State
from ..slabs.solver import SlabSolver
from ..spaces.field import Field, Sampler
from ..spaces.space import Space
from ..spaces.supermesh import Supermesh

Progress = Callable[[str, int, int], None]
"""Told the phase, the slabs done and their number."""


def silently(phase: str, done: int, slabs: int) -> None:
    """A `Progress` that shows nothing."""


def as_phase(name: str, progress: Progress) -> Progress:
    """A `Progress` that shows all phases under one name."""
    return lambda phase, done, slabs: progress(name, done, slabs)


def slabs_of(grid: Grid, known: LeafMesh | None = None) -> Iterator[Slab]:
    """From the first to the last. Neighbours with the same leaves share one mesh, which may be a `known` one."""
    mesh = known or LeafMesh(grid.forest, grid.leaves[0])
    for index in range(len(grid)):
        slab = slab_of(grid, index, mesh)
        mesh = slab.mesh
        yield slab


def slab_of(grid: Grid, index: int, known: LeafMesh) -> Slab:
    """One of a grid's slabs. It shares a known mesh that has its leaves."""
    mesh = mesh_of(grid.leaves[index], known)
    before = Supermesh(mesh, grid.leaves[index - 1]) if index else None
    return Slab(mesh, grid.times[index], grid.times[index + 1], before)


def incoming_value(solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
    """The previous slab's end value, or the initial value, interpolated in the solver's space: [dof, 1]."""
    if slab.before is None or previous is None:
        return solver.initial_value(slab.start)
    space = solver.space
    earlier_mesh = mesh_of(slab.before.other_leaves, slab.mesh)
    if earlier_mesh is slab.mesh:
        return space.from_cells(previous)
    return interpolated(Field(earlier_mesh, space.element, previous[..., 0]), space)


def solved_once(solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> State:
    """The solution on a slab outside any sweep, with the incoming value held over the step as the guess."""
    guess = incoming_value(solver, slab, previous).repeat(solver.time.size, 1)
    return State(solver.solve(slab, previous, [guess.copy]).values, previous)


def interpolated(field: Field, space: Space) -> np.ndarray:
    """The free values [dof, 1] of a field of any degree on any mesh of the space's forest."""
    sampler = Sampler.at_nodes(field.mesh, space.mesh.local, space.element.nodes)
    return space.from_nodes(sampler.on_roots(field))
