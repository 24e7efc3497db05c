"""A goal's values between the points at which it is read: at a level's side, and at the peak of a steep law."""

import numpy as np
import pytest
from firedrake import *
from support import rod, solved_within

import firedrake_dwr as dwr
from benchmarks.trust.case import Case, scalar


def spike(of):
    """Its height and its area are one."""
    return dwr.Table([0, 36, 37, 38, 60], [0, 0, 1, 0, 0], of=of)


def test_the_side_of_a_level_is_the_initial_values_own():
    """The mass of its interpolant is below the level."""
    problem, u, _ = rod(lambda u: 0.2 * u, lambda x: conditional(x > 0.5, 1, 0))
    solved_within(Case(problem, dwr.Crossing(u * dx, 0.49) + 1, [0, 1], 1 - 5 * np.log(0.98)), 1e-2)


GOALS = {
    "kink": (lambda u, x: dwr.Maximum(dwr.Table([0, 20, 37, 42, 60], [0, 0.3, 1, 0.2, 0], of=u)), 1),
    "integral": (lambda u, x: dwr.Maximum(spike(u) * dx), 1),
    "point": (lambda u, x: dwr.Maximum(dwr.PointValue(0.3, of=spike(u))) + 1, 2),
    "crossing": (lambda u, x: dwr.Crossing(spike(u) * dx, 0.5), 36.5 / 60),
    "running": (lambda u, x: dwr.Goal(spike(u) * dx) + 0.01, 1 / 60 + 0.01),
    "bell": (lambda u, x: dwr.Maximum(1 + exp(-(((u - 37) / 0.3) ** 2))), 2),
    "profile": (lambda u, x: dwr.Maximum(u * (1 + spike(60 * x))), 120),
}


@pytest.mark.parametrize("name", GOALS)
def test_a_peak_within_what_one_step_sweeps(name):
    """u = 60 t"""
    problem, u, x = rod(lambda u: -60)
    goal, true = GOALS[name]
    solved_within(Case(problem, goal(u, x), [0, 1], true), 1e-2)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel(2))])
def test_a_peak_within_what_one_cell_spans(ranks):
    V, u, v, *_ = scalar(UnitSquareMesh(2, 2, quadrilateral=True), 1)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, [DirichletBC(V, 0, 1), DirichletBC(V, 60, 2)])
    solved_within(Case(problem, dwr.Goal(spike(u) * dx) + 0.01, None, 1 / 60 + 0.01), 3e-2)


def test_the_root_in_a_norm_hides_no_peak():
    """|∇u| + |u| of u = x(1 − x) y(1 − y), whose slope vanishes in a cell. Its top is at the middle of a side."""
    V = FunctionSpace(UnitSquareMesh(3, 3, quadrilateral=True), "CG", 2)
    u, v, (x, y) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    problem = dwr.Problem((u - x * (1 - x) * y * (1 - y)) * v * dx, u)
    slope = grad(u)[0] - grad(u)[1], grad(u)[0] + grad(u)[1]
    goal = dwr.Maximum(sqrt((slope[0] * slope[0] + slope[1] * slope[1]) / 2) + abs(u))
    result = dwr.solve(problem, goal, tolerance=0.02)
    assert result.converged and len(result.history) == 1 and result.value == pytest.approx(0.25, abs=1e-3)
