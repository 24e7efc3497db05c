"""A point that is far nearer to a wall, an interface or a source than its cell is wide."""

import numpy as np
import pytest
from firedrake import *
from scipy import special
from support import solved_within, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.case import Case
from firedrake_dwr import Dt

WIDTH = 1e-6


def unknown(cell, cells=4, degree=1):
    V = FunctionSpace(unit_mesh(cell, cells), "CG", degree)
    return V, Function(V), TestFunction(V), SpatialCoordinate(V.mesh())


def beside(x, position):
    return (position, *[0.4] * (len(x) - 1))


def wall(cell, goal=dwr.PointValue):
    V, u, v, x = unknown(cell)
    problem = dwr.Problem((WIDTH**2 * dot(grad(u), grad(v)) + u * v) * dx, u, DirichletBC(V, 1, 1))
    return Case(problem, goal(beside(x, WIDTH)), None, np.exp(-1))


def interface(cell):
    V, u, v, x = unknown(cell)
    is_beyond = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(conditional(x[0] > 0.5, 1, 0))
    F = ((1 - is_beyond + WIDTH**2) * dot(grad(u), grad(v)) + is_beyond * u * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 1, 1)), dwr.PointValue(beside(x, 0.5 + WIDTH)), None, np.exp(-1))


def heated_wall(cell):
    V, u, v, x = unknown(cell)
    problem = dwr.Problem((Dt(u) * v + WIDTH**2 * dot(grad(u), grad(v))) * dx, u, DirichletBC(V, 1, 1), initial=0)
    return Case(problem, dwr.PointValue(beside(x, WIDTH)), [0, 1], special.erfc(0.5))


def weak_source(cell):
    V, u, v, x = unknown(cell, 8, degree=2)
    green = -ln((x[0] - 0.43) ** 2 + (x[1] - 0.54) ** 2) / (4 * pi)
    F = (dot(grad(u), grad(v)) - 0.05 * dwr.delta((0.43, 0.54)) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1 + 0.05 * green, "on_boundary"))
    return Case(problem, dwr.PointValue((0.43 + 1e-8, 0.54)), None, 1 - 0.05 * np.log(1e-8) / (2 * np.pi))


@pytest.mark.parametrize(
    ("maker", "cell"),
    [
        (wall, "quadrilateral"),
        (wall, "triangle"),
        (wall, "hexahedron"),
        (interface, "interval"),
        (interface, "quadrilateral"),
        (heated_wall, "interval"),
        (weak_source, "triangle"),
        (weak_source, "quadrilateral"),
    ],
)
def test_the_value_is_the_points_own(maker, cell):
    solved_within(maker(cell), 0.08)


def test_a_sensor_and_a_small_disc():
    problem = heated_wall("interval").problem
    misfit = dwr.Misfit([(WIDTH,)], [1], [[0.0]])
    solved_within(Case(problem, misfit, [0, 1], special.erfc(0.5) ** 2 / 2), 0.08)
    solved_within(wall("interval", lambda point: dwr.PointValue(point, WIDTH / 1000)), 0.08)


def test_a_point_on_a_facet_or_well_inside_costs_no_cells():
    goals = [dwr.PointValue(point) for point in ((0.5, 0.5), (0.25, 0.4), (0.31, 0.6))]
    assert dwr.solve(wall("triangle").problem, goals, tolerance=1e3).history[0].cells == 32
