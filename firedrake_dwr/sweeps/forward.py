"""The forward sweep: the primal problem, slab after slab, and the goals' integrals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra.newton import NewtonError
from ..errors import BlowUpError, SolveError
from ..meshes.field import Field, Sampler
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.overlay import Overlay
from ..meshes.space import Space
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..storage import Budget, Store
from ..timing import timed
from .discretisation import Discretisation

MOST_BISECTIONS = 8
"""How often a slab on which Newton's method fails is halved."""

MOST_SPARE_MEMORY = 2e9

Progress = Callable[[str, int, int], None]
"""Told the phase, the slabs done and their number."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """u_h, and u⁺ where it was asked for, as the free values of each slab."""

    grid: Grid
    primal: Store
    enriched: Store | None
    integrals: np.ndarray
    """[goal]: Q(u_h)"""
    enriched_integrals: np.ndarray
    """[goal]: Q(u⁺), for nonlinear goals"""
    dofs: int


@contextmanager
def naming(phase: str, index: int, slab: Slab, discretisation: Discretisation) -> Iterator[None]:
    """Say where a solve failed."""
    try:
        yield
    except SolveError as error:
        if isinstance(error, BlowUpError):
            error.time = slab.start
        when = "" if discretisation.problem.steady else f", slab {index + 1} (t = {slab.start:.12g} to {slab.end:.12g})"
        raise error.reworded(f"{phase} problem{when}: {error}") from None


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
        return system.initial_value(slab.start)
    mesh = mesh_of(slab.before.other_leaves, slab.mesh)
    return space.from_cells(previous) if mesh is slab.mesh else _sampled(Field(mesh, element, previous[..., 0]), space)


def _sampled(field: Field, space: Space) -> np.ndarray:
    """[dof, 1], from any degree on any mesh of the same forest."""
    return space.from_nodes(Sampler.at_nodes(field.mesh, space.mesh.local, space.element.nodes).on_roots(field))


@timed("primal")
def sweep_forward(
    discretisation: Discretisation,
    grid: Grid,
    enrich: bool,
    budget: Budget,
    progress: Progress,
    guess: Field | None = None,
) -> Sweep:
    """With `enrich`, the problem is solved in the dual's degrees too. A slab on which Newton fails is bisected.

    `guess` takes the place of a steady problem's own.
    """
    comm, march = discretisation.comm, _March(discretisation, enrich, budget, guess)
    if enrich and discretisation.problem.separable:
        # The dual has the transposes of the same matrices, and starts where this sweep ends.
        discretisation.enriched.keep_factors(comm.allreduce(min(budget.left / 2, MOST_SPARE_MEMORY), MPI.MIN))
    for whole in slabs_of(grid):
        pending = [(whole, 0)]
        while pending:
            (slab, depth), index = pending.pop(), len(march.primal)
            progress("primal", index, len(grid))
            with naming("primal", index, slab, discretisation):
                try:
                    march.advance(slab)
                except NewtonError as error:
                    if discretisation.problem.steady:
                        raise
                    if depth == MOST_BISECTIONS:
                        raise error.reworded(f"{error}, even after {depth} bisections of the slab") from None
                    grid = grid.bisected(np.arange(len(grid)) == index)
                    middle, mesh = grid.times[index + 1], slab.mesh
                    pending.append((Slab(mesh, middle, slab.end, Overlay(mesh, mesh.leaves)), depth + 1))
                    pending.append((Slab(mesh, slab.start, middle, slab.before), depth + 1))
            PETSc.garbage_cleanup(comm)
    discretisation.primal.release()
    discretisation.enriched.release()
    return Sweep(
        grid=grid,
        primal=march.primal,
        enriched=march.enriched,
        integrals=march.integrals,
        enriched_integrals=march.enriched_integrals,
        dofs=march.dofs,
    )


class _March:
    """A sweep under way. A slab that fails leaves it as it was."""

    def __init__(self, discretisation: Discretisation, enrich: bool, budget: Budget, guess: Field | None) -> None:
        self._discretisation, self._guess = discretisation, guess
        self.primal, self.enriched = Store(budget), Store(budget) if enrich else None
        self.integrals, self.enriched_integrals = np.zeros((2, len(discretisation.objectives)))
        self.dofs = 0
        self._primal_end: np.ndarray | None = None
        self._enriched_end: np.ndarray | None = None

    def advance(self, slab: Slab) -> None:
        primal, previous = self._discretisation.primal.on(slab.mesh), self._primal_end

        def guess() -> np.ndarray:
            if self._guess is not None:
                return _sampled(self._guess, primal.space)
            return incoming_value(primal, slab, previous).repeat(primal.time.size, 1)

        values = primal.solve(slab, previous, guess)
        cells, reference = primal.space.to_cells(values), None
        if self.enriched is not None:
            with timed("dual"):
                enriched = self._discretisation.enriched.on(slab.mesh)
                better = enriched.solve(slab, self._enriched_end, lambda: enriched.interpolate(primal, values))
                self.enriched.append(better)
                reference, self._enriched_end = enriched.space.to_cells(better), enriched.end_value(better)
        for number, goal in enumerate(self._discretisation.primal_goals):
            if goal.flux is not None:
                self.integrals[number] += goal.flux.integral(primal, slab, State(values, previous))
        self._integrate_goals(slab, cells, reference)
        self.primal.append(values)
        self.dofs += primal.space.size * primal.time.size
        self._primal_end = cells @ primal.time.end[:, None]

    def _integrate_goals(self, slab: Slab, cells: np.ndarray, reference: np.ndarray | None) -> None:
        discretisation = self._discretisation
        for number, objective in enumerate(discretisation.objectives):
            primal_goal, enriched_goal = discretisation.primal_goals[number], discretisation.enriched_goals[number]
            if objective.needs_reference and reference is not None:
                embedded = discretisation.primal.scheme.embed(discretisation.enriched.scheme, cells)
                self.integrals[number] += enriched_goal.integral(slab, {"u": embedded, "reference": reference})
            else:
                self.integrals[number] += primal_goal.integral(slab, {"u": cells})
            if objective.nonlinear and reference is not None:
                self.enriched_integrals[number] += enriched_goal.integral(slab, {"u": reference})
        if not np.isfinite([self.integrals, self.enriched_integrals]).all():
            raise BlowUpError("the goal is NaN or infinite")
