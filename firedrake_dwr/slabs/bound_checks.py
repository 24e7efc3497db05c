"""Refuses data that lies outside a problem's bounds, at the nodes of one mesh. Both functions are collective.

A Function may overshoot between the nodes of the user's space. So it counts only there, `with_functions`.
"""

from __future__ import annotations

import numpy as np
from ufl.classes import Expr

from ..forms.bounds import LOWER, Bound
from ..forms.expressions import functions_in
from ..forms.links import links_in
from ..kernels.points import Points
from ..meshes.lagrange import lagrange
from ..parallel import anywhere, largest_over_ranks
from .solver import SlabSolver

ROUNDING = 1e-10
"""Data may pass a bound by this share of their sizes."""


def check_initial_value(solver: SlabSolver, time: float, with_functions: bool = False) -> None:
    equation = solver.level.equation
    if equation.terms.has_rates and _counts(equation.initial, with_functions):
        initial = solver.initial_value(time)
        initial[~equation.has_rate[solver.space.component]] = np.nan
        _check_at_dofs(solver, initial, np.array([time]), "the initial value")


def check_given_values(solver: SlabSolver, times: np.ndarray, with_functions: bool = False) -> None:
    """The Dirichlet data, and the lower bounds themselves."""
    lower = solver.bounds.at(times)[0]
    _check_at_dofs(solver, np.where(np.isinf(lower), np.nan, lower), times, "the lower bound")
    given = np.full(lower.shape, np.nan)
    for number, bc in enumerate(solver.level.equation.dirichlet):
        is_checked = _counts(bc.value, with_functions)
        given[solver.dirichlet.dofs[number]] = solver.dirichlet.at(number, times) if is_checked else np.nan
    _check_at_dofs(solver, given, times, "the Dirichlet data")
    _check_weak_walls(solver, times, with_functions)


def _check_weak_walls(solver: SlabSolver, times: np.ndarray, with_functions: bool) -> None:
    """Dirichlet data that stands in the form. A later condition overrides an earlier one."""
    cells = solver.space.mesh.local
    lattice = lagrange(cells.forest.cell, max(solver.space.element.degree, 1))
    is_on_facet = lattice.cell.barycentric(lattice.nodes).T < 1e-12
    is_taken = np.zeros((len(cells), len(is_on_facet)), dtype=bool)
    for bc, data in reversed(solver.forms.weak_dirichlet):
        facets = np.isin(cells.root_facets, bc.facets(cells.forest.roots)) & ~is_taken
        is_taken |= facets
        if _counts(bc.value, with_functions) and not bc.holds_normal:
            owner, node = np.nonzero(facets @ is_on_facet)
            points = Points(cells, owner, lattice.nodes, node)
            given = np.hstack([data.at(points, time) for time in times])
            for bound in solver.bounds.bounds:
                limits = solver.bounds.values(bound, times, lattice)[owner, node]
                _check(solver, given, bound, limits, points, times, "the Dirichlet data")


def _counts(data: Expr, with_functions: bool) -> bool:
    """A solution upstream may pass the bounds by its own error, and so never does."""
    return not links_in([data]) and (with_functions or not functions_in([data]))


def _check_at_dofs(solver: SlabSolver, data: np.ndarray, times: np.ndarray, what: str) -> None:
    """For `data[dof, time]`, which is NaN where there is none."""
    bounds = solver.bounds
    for bound in bounds.bounds:
        own = data[solver.space.component == bound.component]
        _check(solver, own, bound, bounds.values(bound, times), bounds.points(bound.component, None), times, what)


def _size(solver: SlabSolver, bound: Bound, times: np.ndarray) -> float:
    """The size of a bound and of the data all over the mesh. Where they meet, both may be only rounding error."""
    forms = solver.forms
    lattice = lagrange(solver.space.element.cell, 3, False)
    points = solver.bounds.points(bound.component, lattice)
    limits = bound.side * solver.bounds.values(bound, times, lattice)
    sizes = [limits.max(initial=0), np.median(abs(limits)) if limits.size else 0.0]
    conditions = [*zip(forms.equation.dirichlet, forms.dirichlet, strict=True), *forms.weak_dirichlet]
    given = [
        (data, bound.component - bc.components.start)
        for bc, data in conditions
        if bound.component in bc.components and _counts(bc.value, False)
    ]
    if _counts(forms.equation.initial, True):
        given.append((forms.initial_guess, bound.component))
    for data, entry in given:
        values = np.hstack([data.at(points, time)[:, entry] for time in times[[0, -1]]])
        sizes.append(abs(values[np.isfinite(values)]).max(initial=0))
    return largest_over_ranks(solver.comm, sizes).max()


def _check(
    solver: SlabSolver, data: np.ndarray, bound: Bound, limits: np.ndarray, points: Points, times: np.ndarray, what: str
) -> None:
    """For the data and a bound's `limits`, each as [point, time]."""
    excess = np.nan_to_num(bound.side * (limits - data))
    if not anywhere(solver.comm, (excess > 0).any()):
        return
    excess *= excess > ROUNDING * np.maximum(_size(solver, bound, times), abs(limits))
    side = "below" if bound.side == LOWER else "above"
    solver.bounds.refuse(excess, points, times, f"{what} is {side} {bound.name}, by {{:.3g}}")
