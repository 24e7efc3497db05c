"""A boundary flux of a finished solution, at any times."""

from __future__ import annotations

import numpy as np

from ..forms.checks import in_terms_of
from ..forms.expressions import with_present_values
from ..forms.flux import BoundaryFlux
from ..forms.links import links_in, with_links
from ..forms.problem import Problem
from ..kernels.slab_forms import Objective
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.flux import FluxForms
from ..slabs.slab import Slab, State
from ..slabs.solver import SlabSolver
from ..spaces.supermesh import Supermesh
from .discretisation import Discretisation
from .impulses import Impulses
from .record import Record
from .solution import Solution


class FluxCurves:
    """The fluxes of a record's solution. The discretisation is the run's, in any degrees."""

    def __init__(self, discretisation: Discretisation, record: Record) -> None:
        self._discretisation = discretisation
        self._record = record

    def __call__(self, goal: BoundaryFlux, times: np.ndarray) -> np.ndarray:
        """[time]: on each slab the polynomial that has the residual's moments, less a change of mesh's impulse."""
        record = self._record
        discretisation = self._discretisation = self._discretisation.in_degrees_of(record.grids)
        with discretisation.reading(discretisation.coefficients(record.upstream)):
            values = _Curve(discretisation, record.primal.as_solved, goal).at(times)
        discretisation.primal.release()
        return values


class _Curve:
    """A flux as the sum of what its form integrates and what only the residual at the Dirichlet dofs gives."""

    def __init__(self, discretisation: Discretisation, solution: Solution, goal: BoundaryFlux) -> None:
        problem = discretisation.equation
        factory = discretisation.primal.level.factory
        objective = Objective(_at_an_instant(goal, problem), problem, factory.inputs, factory.rule)
        self._solvers = discretisation.primal
        self._solution = solution
        self._impulses = Impulses(discretisation)
        self._integrated = factory.at_instant(objective.final)
        self._forms = FluxForms(objective.flux, factory, solution.grid.times[-1]) if objective.flux else None

    def at(self, times: np.ndarray) -> np.ndarray:
        grid = self._solution.grid
        slab_of_time = np.array([grid.locate(time)[0] for time in times], dtype=int)
        curve = np.zeros(len(times))
        mesh = LeafMesh(grid.forest, grid.leaves[0])
        for index in np.unique(slab_of_time).tolist():
            earlier_mesh = mesh_of(grid.leaves[max(index - 1, 0)], mesh)
            mesh = mesh_of(grid.leaves[index], earlier_mesh)
            before = Supermesh(mesh, earlier_mesh.leaves) if index else None
            slab = Slab(mesh, grid.times[index], grid.times[index + 1], before)
            on_slab = slab_of_time == index
            curve[on_slab] = [self._integrated_part(index, slab, time) for time in times[on_slab]]
            if self._forms is not None:
                for solver, reactions in self._reactions(self._forms, index, slab, earlier_mesh):
                    curve[on_slab] += [_weighted(self._forms, solver, slab, reactions, t) for t in times[on_slab]]
        return curve

    def _integrated_part(self, index: int, slab: Slab, time: float) -> float:
        solver = self._solvers.on(slab.mesh)
        basis = solver.time.values((time - slab.start) / slab.step)
        cells = solver.space.to_cells(self._solution.values[index] @ basis[:, None])
        return self._integrated.value(solver.batch(time, 0.0, {"u": cells}))

    def _reactions(
        self, forms: FluxForms, index: int, slab: Slab, earlier_mesh: LeafMesh
    ) -> list[tuple[SlabSolver, np.ndarray]]:
        """[dof, time] on the slab's mesh, and after a change of mesh also on the earlier one."""
        solver = self._solvers.on(slab.mesh)
        values = self._solution.values[index]
        previous = None
        parts = []
        if index:
            earlier_values = self._solution.values[index - 1]
            previous = self._solvers.on(earlier_mesh).end_value(earlier_values)
            impulse = self._impulses.into(slab, earlier_mesh, earlier_values)
            if impulse is not None:
                values = values + impulse.spike
                for sign, instant in (-1, impulse.on_new_mesh), (1, impulse.on_old_mesh):
                    strength = forms.reactions(instant.solver, instant.slab, instant.state).sum(1, keepdims=True)
                    parts.append((instant.solver, sign * strength * instant.solver.time.start))
        return [*parts, (solver, forms.reactions(solver, slab, State(values, previous)))]


def _weighted(forms: FluxForms, solver: SlabSolver, slab: Slab, reactions: np.ndarray, time: float) -> float:
    """At one time, the polynomial whose moments are the reactions summed with the flux's weight."""
    moments = solver.comm.allreduce((forms.weights_at(solver, time) * reactions).sum(0))
    basis = solver.time.values((time - slab.start) / slab.step)
    return moments @ (basis / (slab.step * solver.time.weights))


def _at_an_instant(goal: BoundaryFlux, problem: Problem) -> BoundaryFlux:
    """The form keeps the values that the run read, but the weight has today's, as any functional has."""
    u = problem.as_written.u
    weight = in_terms_of(goal.weight_for(u), u)
    return BoundaryFlux(
        goal.labels, with_present_values(weight, lambda node: node is u or bool(links_in([with_links(node)])))
    )
