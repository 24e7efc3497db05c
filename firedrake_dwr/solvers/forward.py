"""The forward sweep: the primal problem, slab after slab, and the goals' integrals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import SolveError
from ..meshes.field import Field, Sampler
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.overlay import Overlay
from ..storage import Budget, Store
from ..timing import timed
from .discretisation import Discretisation
from .linear import require_finite
from .newton import NewtonError
from .slab import Slab
from .system import System

MOST_BISECTIONS = 8
"""How often a slab on which Newton's method fails is halved."""

MOST_SPARE_MEMORY = 2e9

Progress = Callable[[str, int, int], None]
"""Told the phase, the slabs done and their number."""


@dataclass
class Sweep:
    grid: Grid
    primal: Store
    enriched: Store | None
    integrals: np.ndarray
    """[goal, primal or enriched]"""
    dofs: int = 0


@contextmanager
def naming(phase: str, index: int, slab: Slab) -> Iterator[None]:
    """Say where a solve failed."""
    try:
        yield
    except SolveError as error:
        raise SolveError(f"{phase} problem, slab {index + 1} (t = {slab.start:g} to {slab.end:g}): {error}") from None


def mesh_of(leaves: np.ndarray, neighbour: LeafMesh) -> LeafMesh:
    """Equal meshes are one object, so that they share spaces, matrices and factors."""
    same = leaves is neighbour.leaves or np.array_equal(leaves, neighbour.leaves)
    return neighbour if same else LeafMesh(neighbour.forest, leaves)


def slabs_of(grid: Grid) -> Iterator[Slab]:
    mesh, before = LeafMesh(grid.forest, grid.leaves[0]), None
    for start, end, leaves in grid:
        mesh = mesh_of(leaves, mesh)
        yield Slab(mesh, start, end, None if before is None else Overlay(mesh, before))
        before = leaves


def incoming_value(system: System, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
    """The previous slab's end value, or the initial value, interpolated in the system's space: [dof, 1]."""
    space, element = system.space, system.space.element
    if slab.before is None or previous is None:
        return space.from_cells(system.forms.interpolated_initial_value(slab.mesh.local, slab.start))
    mesh = mesh_of(slab.before.other_leaves, slab.mesh)
    if mesh is not slab.mesh:
        values = Sampler.at_nodes(mesh, slab.mesh.local, element.nodes).evaluate(Field(mesh, element, previous[..., 0]))
        values = values.reshape(-1, element.size, values.shape[1])
        previous = values[:, np.arange(element.size), element.component_of_dof, None]
    return space.from_cells(previous)


@timed("primal")
def forward(run: Discretisation, grid: Grid, enrich: bool, budget: Budget, progress: Progress) -> Sweep:
    """With `enrich`, the problem is solved in the dual's degrees too. A slab on which Newton fails is bisected."""
    sweep = Sweep(grid, Store(budget), Store(budget) if enrich else None, np.zeros((len(run.objectives), 2)))
    ends: list[np.ndarray | None] = [None, None]
    if enrich and run.problem.separable:
        # The dual has the transposes of the same matrices, and starts where this sweep ends.
        run.enriched.spare_memory = run.comm.allreduce(min(budget.left / 2, MOST_SPARE_MEMORY), MPI.MIN)
    for whole in slabs_of(grid):
        pending = [(whole, 0)]
        while pending:
            (slab, depth), index = pending.pop(), len(sweep.primal)
            progress("primal", index, len(sweep.grid))
            with naming("primal", index, slab):
                try:
                    ends = _advance(run, sweep, slab, ends)
                except NewtonError as error:
                    if depth == MOST_BISECTIONS:
                        raise SolveError(f"{error}, even after {depth} bisections of the slab") from None
                    sweep.grid = sweep.grid.bisected(np.arange(len(sweep.grid)) == index)
                    middle, mesh = sweep.grid.times[index + 1], slab.mesh
                    pending.append((Slab(mesh, middle, slab.end, Overlay(mesh, mesh.leaves)), depth + 1))
                    pending.append((Slab(mesh, slab.start, middle, slab.before), depth + 1))
            PETSc.garbage_cleanup(run.comm)
    run.primal.release()
    run.enriched.release()
    return sweep


def _advance(run: Discretisation, sweep: Sweep, slab: Slab, ends: list) -> list[np.ndarray | None]:
    primal = run.primal.on(slab.mesh)
    values = primal.solve(slab, ends[0], lambda: incoming_value(primal, slab, ends[0]).repeat(primal.time.size, 1))
    cells, reference, enriched_end = primal.space.to_cells(values), None, None
    if sweep.enriched is not None:
        with timed("dual"):
            enriched = run.enriched.on(slab.mesh)
            better = enriched.solve(slab, ends[1], lambda: enriched.interpolate(primal, values))
            sweep.enriched.append(better)
            reference, enriched_end = enriched.space.to_cells(better), enriched.end_value(better)
    for number, objective in enumerate(run.objectives):
        if objective.needs_reference and reference is not None:
            both = {"u": run.primal.embed(run.enriched, cells), "reference": reference}
            sweep.integrals[number, 0] += run.enriched_goals[number].integral(slab, both)
        else:
            sweep.integrals[number, 0] += run.primal_goals[number].integral(slab, {"u": cells})
        if reference is not None and run.nonlinear_goals[number] and not objective.goal.linearise_at_primal:
            sweep.integrals[number, 1] += run.enriched_goals[number].integral(slab, {"u": reference})
    require_finite(run.comm, sweep.integrals, "the goal")
    sweep.primal.append(values)
    sweep.dofs += primal.space.size * primal.time.size
    return [cells @ primal.time.end[:, None], enriched_end]
