"""A boundary flux of a finished solution, at any times."""

from __future__ import annotations

import numpy as np

from ..forms.checks import in_terms_of
from ..forms.expressions import with_present_values
from ..forms.flow import flow_of
from ..forms.flux import BoundaryFlux
from ..forms.problem import Problem
from ..kernels.lagrangian import Objective
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.flux import FluxForms
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..spaces.supermesh import Supermesh
from .discretisation import Discretisation
from .impulses import Impulses
from .record import Record, Solution


def flux_curve(discretisation: Discretisation, record: Record, goal: BoundaryFlux, times: np.ndarray) -> np.ndarray:
    """On each slab it is the polynomial that has the residual's moments, less the impulse of a change of mesh."""
    if record.grids.degrees != discretisation.primal.scheme.degrees:
        discretisation = discretisation.in_degrees(record.grids.degrees)
    if record.velocity is not None:
        discretisation.follow(record.velocity)
    solution, factory = record.primal, discretisation.primal.scheme.factory
    objective = Objective(
        _as_it_stands(goal, discretisation.problem), discretisation.problem, factory.inputs, factory.rule
    )
    numerical, impulses = factory.at_instant(objective.final), Impulses(discretisation.primal)
    forms = FluxForms(objective.flux, factory, solution.grid.times[-1]) if objective.flux else None
    slabs, curve = np.array([solution.grid.locate(time)[0] for time in times], dtype=int), np.zeros(len(times))
    mesh = LeafMesh(solution.grid.forest, solution.grid.leaves[0])
    for index in np.unique(slabs).tolist():
        earlier = mesh_of(solution.grid.leaves[max(index - 1, 0)], mesh)
        mesh, (start, end) = mesh_of(solution.grid.leaves[index], earlier), solution.grid.times[index : index + 2]
        slab = Slab(mesh, start, end, Supermesh(mesh, earlier.leaves) if index else None)
        system, rows = discretisation.primal.on(mesh), np.flatnonzero(slabs == index)
        parts = _reactions(discretisation, impulses, forms, solution, index, slab, earlier) if forms else []
        for row in rows:
            basis = system.time.values((times[row] - start) / slab.step)
            cells = system.space.to_cells(solution.values[index] @ basis[:, None])
            curve[row] = numerical.value(system.batch(times[row], 0.0, {"u": cells}))
            for own, reactions in parts:
                assert forms is not None
                moments = system.comm.allreduce((forms.weights_at(own, times[row]) * reactions).sum(0))
                curve[row] += moments @ (basis / (slab.step * system.time.weights))
    discretisation.primal.release()
    return curve


def _as_it_stands(goal: BoundaryFlux, problem: Problem) -> BoundaryFlux:
    """At an instant. The form keeps the values that the run read, but the weight has today's, as any functional has."""
    u = problem.as_written.u
    weight = in_terms_of(goal.weight_for(u), u)
    return BoundaryFlux(goal.labels, with_present_values(weight, lambda node: node is u or bool(flow_of(node))))


def _reactions(
    discretisation: Discretisation,
    impulses: Impulses,
    forms: FluxForms,
    solution: Solution,
    index: int,
    slab: Slab,
    earlier: LeafMesh,
) -> list[tuple[System, np.ndarray]]:
    """[dof, time] on the slab's mesh, and after a change also on the earlier one."""
    system, values, previous, parts = discretisation.primal.on(slab.mesh), solution.values[index], None, []
    if index:
        previous = discretisation.primal.on(earlier).end_value(solution.values[index - 1])
        if (impulse := impulses.into(slab, earlier, solution.values[index - 1])) is not None:
            values = values + impulse.spike
            for sign, own, instant, state in impulse.steps:
                parts.append((own, -sign * forms.reactions(own, instant, state).sum(1, keepdims=True) * own.time.start))
    return [*parts, (system, forms.reactions(system, slab, State(values, previous)))]
