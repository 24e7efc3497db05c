"""Matrices that are singular or nearly so, and what rounding then costs."""

import pytest
from firedrake import *
from support import unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.case import scalar


def strip(thickness, degree, quadrilateral=False):
    """A cantilever whose tip sinks by 1 + 0.6 thickness², by Timoshenko's theory."""
    V = VectorFunctionSpace(RectangleMesh(3, 1, 1, thickness, quadrilateral=quadrilateral), "CG", degree)
    u, v, thickness = Function(V), TestFunction(V), Constant(thickness)
    F = inner(sym(grad(u)), sym(grad(v))) * dx - thickness**2 / 4 * v[1] * ds(2)
    return dwr.Problem(F, u, DirichletBC(V, 0, 1)), dwr.Goal(u[1] / thickness * ds(2))


def test_a_degree_that_locks_is_raised_unless_that_is_forbidden():
    result = dwr.solve(*strip(1 / 600, 1), relative_tolerance=1e-2)
    assert result.converged and result.value == pytest.approx(1, rel=1e-2) and result.history[-1].degree == 2
    kept = dwr.solve(*strip(1 / 600, 1), relative_tolerance=1e-2, adapt_degrees=False, max_loops=3)
    assert not kept.converged and kept.history[-1].degree == 1


def test_an_ill_conditioned_solve_keeps_more_digits_than_its_matrix():
    """Plain factors leave four."""
    assert dwr.forward(*strip(1 / 1000, 3, True)).value == pytest.approx(1 + 0.6e-6, abs=2e-7)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
def test_the_uncertainty_of_a_slender_beam_holds(tolerance):
    result = dwr.solve(*strip(1 / 2000, 3, True), relative_tolerance=tolerance, max_loops=3)
    assert abs(result.value - 1 - 0.15e-6) <= result.uncertainty + 3e-8
    assert result.converged or tolerance < 1e-5


def test_what_a_goal_loses_by_cancellation_counts():
    V, u, v, _ = scalar(unit_mesh("interval", 4), 2)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - v) * dx, u, DirichletBC(V, 1e9, "on_boundary"))
    result = dwr.solve(problem, dwr.Goal((u - 1e9) * dx), relative_tolerance=1e-9)
    assert not result.converged and "rounding" in result.reason and len(result.history) == 1
    assert abs(result.value - 1 / 12) <= result.uncertainty and result.budget["rounding"] > 1e-7


@pytest.mark.parametrize("conductivity", [lambda u: 1, lambda u: 1 + u * u])
def test_a_floating_constant_is_named(conductivity):
    _, u, v, _ = scalar(unit_mesh("interval", 4), 1)
    problem = dwr.Problem((conductivity(u) * u.dx(0) * v.dx(0) - v) * dx, u)
    with pytest.raises(dwr.SolveError, match="A constant can be added to the unknown.*nullspace"):
        dwr.forward(problem)


def test_a_free_rotation_is_named():
    V = VectorFunctionSpace(unit_mesh("triangle", 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    bcs = [DirichletBC(V.sub(0), 0, 3), DirichletBC(V.sub(1), 0, 1)]
    problem = dwr.Problem((inner(sym(grad(u)), sym(grad(v))) - v[0]) * dx, u, bcs)
    with pytest.raises(dwr.SolveError, match="singular.*4 ever finer grids.*rigid motion"):
        dwr.solve(problem, dwr.Goal(u[0] * dx), tolerance=1e-3)
