"""Goals and forms that jump where u passes a level. UFL's derivative does not see that."""

import numpy as np
import pytest
from firedrake import *
from support import slow, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

HALF_TIME = 0.37874784
"""At which the far end of a rod, heated at one end, reaches one half: the root of its Fourier series."""


def rod(degree=1):
    V = FunctionSpace(unit_mesh("interval", 4), "CG", degree)
    u, v = Function(V), TestFunction(V)
    return dwr.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, DirichletBC(V, 1, 2), initial=0)


def assert_holds(result, true):
    assert result.converged and abs(result.value - true) <= result.uncertainty, result


@pytest.mark.parametrize(("time_degree", "tolerance"), [(0, 1e-2), (1, 1e-4)])
def test_time_below_a_level(time_degree, tolerance):
    problem = rod()
    goal = dwr.Goal(running=conditional(problem.u < 0.5, 1, 0) * ds(1))
    assert_holds(
        dwr.solve(problem, goal, [0, 1, 2, 3], relative_tolerance=tolerance, time_degree=time_degree), HALF_TIME
    )


def test_a_run_that_cannot_resolve_the_level_says_so():
    problem = rod()
    goal = dwr.Goal(running=conditional(problem.u < 0.5, 1, 0) * ds(1))
    result = dwr.solve(problem, goal, [0, 1, 2, 3], relative_tolerance=1e-4, max_loops=1)
    assert not result.converged and "conditional in u" in result.reason
    assert abs(result.value - HALF_TIME) <= result.uncertainty


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(600)
def test_area_between_two_levels():
    """Of u = x² + y², which is a quarter ring."""
    mesh = unit_mesh("triangle")
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem((inner(grad(u), grad(v)) + 4 * v) * dx, u, DirichletBC(V, dot(x, x), "on_boundary"))
    goal = dwr.Goal(conditional(And(u > 0.2, u <= 0.7), 1, 0) * dx)
    assert_holds(dwr.solve(problem, goal, relative_tolerance=0.02), np.pi / 8)


@pytest.mark.parametrize("level", [0.625, 0.5, slow(0.93)])
def test_a_source_that_switches_with_u(level):
    """u' = 1 below the level, and 3 above."""
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = ((Dt(u) - conditional(u > Constant(level), 3, 1)) * v + u.dx(0) * v.dx(0)) * dx
    result = dwr.solve(dwr.Problem(F, u, initial=0), dwr.Goal(final=u * dx), [0, 1], relative_tolerance=1e-4)
    assert_holds(result, level + 3 * (1 - level))


def test_branches_that_meet_cost_nothing():
    problem = rod()
    u = problem.u
    goals = [
        dwr.Goal(running=excess * (1 + t) * dx) for excess in (conditional(u > 0.5, u - 0.5, 0), max_value(u - 0.5, 0))
    ]
    first, second = (dwr.solve(problem, goal, [0, 1], relative_tolerance=1e-3) for goal in goals)
    assert first.history[-1].dofs == second.history[-1].dofs and first.value == pytest.approx(second.value, rel=1e-12)
