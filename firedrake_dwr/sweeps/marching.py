"""Going through a grid's slabs in order, for the problem or for its flow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..algebra.newton import NewtonError
from ..errors import BlowUpError, SolveError
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.slab import Slab
from ..slabs.system import System
from ..spaces.field import Field, Sampler
from ..spaces.space import Space
from ..spaces.supermesh import Supermesh

MOST_BISECTIONS = 8
"""How often a slab on which Newton's method fails is halved."""

Progress = Callable[[str, int, int], None]
"""Told the phase, the slabs done and their number."""


@contextmanager
def naming(phase: str, index: int, slab: Slab, steady: bool) -> Iterator[None]:
    """Say where a solve failed."""
    try:
        yield
    except SolveError as error:
        if isinstance(error, BlowUpError):
            error.time = slab.start
        when = "" if steady else f", slab {index + 1} (t = {slab.start:.12g} to {slab.end:.12g})"
        raise error.reworded(f"{phase} problem{when}: {error}") from None


def slabs_of(grid: Grid) -> Iterator[Slab]:
    mesh, before = LeafMesh(grid.forest, grid.leaves[0]), None
    for start, end, leaves in grid:
        mesh = mesh_of(leaves, mesh)
        yield Slab(mesh, start, end, None if before is None else Supermesh(mesh, before))
        before = leaves


def march(grid: Grid, advance: Callable[[Slab], None], phase: str, steady: bool, progress: Progress) -> Grid:
    """A slab on which Newton's method fails is bisected, so `advance` must then have changed nothing."""
    index = 0
    for whole in slabs_of(grid):
        pending = [(whole, 0)]
        while pending:
            slab, depth = pending.pop()
            progress(phase, index, len(grid))
            with naming(phase, index, slab, steady):
                try:
                    advance(slab)
                    index += 1
                except NewtonError as error:
                    if steady:
                        raise
                    if depth == MOST_BISECTIONS:
                        raise error.reworded(f"{error}, even after {depth} bisections of the slab") from None
                    grid = grid.bisected(np.arange(len(grid)) == index)
                    middle, mesh = grid.times[index + 1], slab.mesh
                    pending.append((Slab(mesh, middle, slab.end, Supermesh(mesh, mesh.leaves)), depth + 1))
                    pending.append((Slab(mesh, slab.start, middle, slab.before), depth + 1))
            PETSc.garbage_cleanup(grid.forest.comm)
    return grid


def incoming_value(system: System, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
    """The previous slab's end value, or the initial value, interpolated in the system's space: [dof, 1]."""
    space, element = system.space, system.space.element
    if slab.before is None or previous is None:
        return system.initial_value(slab.start)
    mesh = mesh_of(slab.before.other_leaves, slab.mesh)
    return space.from_cells(previous) if mesh is slab.mesh else sampled(Field(mesh, element, previous[..., 0]), space)


def sampled(field: Field, space: Space) -> np.ndarray:
    """[dof, 1], from any degree on any mesh of the same forest."""
    return space.from_nodes(Sampler.at_nodes(field.mesh, space.mesh.local, space.element.nodes).on_roots(field))
