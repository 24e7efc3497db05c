"""What is refused of a run's goals before anything is solved."""

from __future__ import annotations

import numpy as np
import ufl

from ..errors import UnsupportedError
from ..forms import point_sources
from ..forms.delta import check_inside, sites_in
from ..forms.events import Crossing, Curve, Maximum, Pointwise
from ..forms.expressions import Term, contains, expanded, nodes
from ..forms.goals import Goal, terms_of
from ..forms.misfit import Misfit
from ..forms.supports import check_points
from ..forms.switches import INEQUALITIES
from ..kernels.batch import Batch
from ..kernels.slab_forms import Objective
from ..meshes.labels import Site
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import anywhere
from ..quantities.valuation import SAME_TIME, last_time_in_slab
from ..sweeps.discretisation import Discretisation

UNCUT = 1e-6
"""A condition that holds on all but this share of a cell, or on no more, is taken to follow its facets."""


def check_goals(discretisation: Discretisation) -> None:
    """Collective."""
    problem = discretisation.equation
    point_sources.check_form(problem)
    for number, goal in enumerate(discretisation.goals):
        objectives = discretisation.objectives_of(number)
        is_empty = any(not (objective.running or objective.final or objective.flux) for objective in objectives)
        if is_empty or not any(objective.holds_unknown for objective in objectives):
            raise ValueError(
                "The goal is not a functional of u: give a running or a final part that holds the unknown."
            )
        for term in (term for objective in objectives for term in objective.running + objective.final):
            if isinstance(term.label, Site) and term.label.point is not None:
                point_sources.check_term(problem, term, "The goal")
        by_id = {id(objective.goal): objective for objective in objectives}
        for part in goal.parts():
            _check_times(part, discretisation)
            if isinstance(part, Misfit):
                check_inside(part.points, problem.roots, "A Misfit")
                if region := by_id[id(part.sensed)].region:
                    check_points(part.points, region, "its field", problem.roots, "A Misfit")
                point_sources.check_values(problem, by_id[id(part.sensed)].final, part.points, "A Misfit")
        for watcher in terms_of(goal):
            for part in watcher.parts():
                if isinstance(part, Maximum) and isinstance(part.quantity, Pointwise):
                    _check_relief(watcher, by_id[id(part.quantity)], discretisation)


def _check_times(goal: Goal, discretisation: Discretisation) -> None:
    first, last = discretisation.times[[0, -1]]
    if discretisation.steady:
        if isinstance(goal, Crossing):
            raise ValueError("A Crossing is a time, but a run with no times is steady.")
        if isinstance(goal, Curve):
            raise ValueError("A Curve has times, but a run with no times is steady: give solve its times too.")
        if isinstance(goal, Misfit) and not goal.is_steady:
            raise ValueError("A run with no times is steady, so its Misfit takes None for the times.")
        if goal.window is not None:
            raise ValueError("A run with no times is steady, so its goal can hold neither t nor a window.")
    elif goal.window is not None:
        slack = 1e-10 * (last - first) if goal.operands else 0.0
        if min(goal.window[1], last) - max(goal.window[0], first) <= 2 * slack:
            raise ValueError(f"The goal's window {goal.window} lies outside the times [{first:.12g}, {last:.12g}].")
    elif isinstance(goal, Misfit) and goal.is_steady:
        raise ValueError("The run has times, so its Misfit needs the times of its readings.")
    elif isinstance(goal, Misfit | Curve):
        outside = goal.times[(goal.times < first - SAME_TIME * abs(first)) | (goal.times > last_time_in_slab(last))]
        if len(outside):
            kind, what = ("Misfit", "those readings") if isinstance(goal, Misfit) else ("Curve", "those")
            raise ValueError(
                f"A {kind} has {len(outside)} time(s) outside the run's [{first:.12g}, {last:.12g}], such as "
                f"{outside[0]:.15g}. Leave {what} out, or run longer."
            )


def _check_relief(watcher: Goal, objective: Objective, discretisation: Discretisation) -> None:
    """A maximum in space is sought on a polynomial in each cell, so its expression must not jump inside one."""
    problem = discretisation.equation
    point_sources.check_values(problem, objective.final, None, "A Maximum over space")
    watched = watcher.times if isinstance(watcher, Curve) else watcher.window or discretisation.times
    if sites_in(problem.initial) and not min(watched) > discretisation.times[0]:
        advice = "leave the start out of the Curve's times" if isinstance(watcher, Curve) else "give a window"
        raise ValueError(f"A Maximum over space has no limit, since the initial value holds a delta: {advice}.")
    conditions = [node for term in objective.final for node in nodes(term.integrand) if isinstance(node, INEQUALITIES)]
    of_data = [condition for condition in conditions if not contains(condition, problem.u)]
    if any(objective.switches) or any(_cuts_cells(condition, discretisation) for condition in of_data):
        raise UnsupportedError(
            "The expression of Maximum has a conditional that switches inside cells. To seek in a part of the domain, "
            "let the mesh follow it, or multiply by a DG0 Function that is one there."
        )


def _cuts_cells(condition: ufl.classes.Condition, discretisation: Discretisation) -> bool:
    if not any(isinstance(node, ufl.SpatialCoordinate) for node in nodes(condition)):
        return False
    factory = discretisation.primal.level.factory
    mesh = LeafMesh(discretisation.forest, discretisation.forest.root_keys)
    inside, whole = (factory.at_instant(expanded([Term(e)])) for e in (ufl.conditional(condition, 1, 0), ufl.as_ufl(1)))
    for time in np.linspace(discretisation.times[0], discretisation.times[-1], 8):
        batch = Batch(mesh.local, time, mesh=mesh)
        shares = inside.derivative(batch) / whole.derivative(batch)
        if anywhere(mesh.comm, ((shares > UNCUT) & (shares < 1 - UNCUT)).any()):
            return True
    return False
