"""Strong singularities, and features of one cell in a Function on a finer mesh."""

import numpy as np
import pytest
from firedrake import *
from support import slow, solved_within

import firedrake_dwr as dwr
from benchmarks.trust import fine_structure
from benchmarks.trust.case import Case, scalar
from benchmarks.trust.fine_structure import checkerboard, pixels


def test_kelloggs_floor_is_no_convergence():
    case = fine_structure.kellogg(1)
    result = dwr.solve(case.problem, case.goal, relative_tolerance=5e-3, adapt_degrees=True)
    assert not result.converged and "singular" in result.reason
    assert 5e-3 * abs(case.true) < abs(result.value - case.true) <= result.uncertainty


@pytest.mark.parametrize(("power", "tolerance", "quadrilateral"), [(0.1, 0.03, False), slow(0.25, 1e-3, True)])
def test_a_strong_singularity_meets_its_tolerance(power, tolerance, quadrilateral):
    problem, solution = checkerboard(1, power, quadrilateral)
    solved_within(Case(problem, dwr.PointValue((0.1, 0.1)), None, solution(0.1)), tolerance)


def test_what_max_depth_leaves_is_counted():
    problem, solution = checkerboard(1, 0.1)
    result = dwr.solve(problem, dwr.PointValue((0.1, 0.1)), relative_tolerance=0.03, adapt_degrees=True, max_depth=8)
    assert not result.converged and "max_depth" in result.reason


@pytest.mark.parametrize(
    ("maker", "tolerance"),
    [
        (fine_structure.flash, 5e-2),
        (fine_structure.pinched_wire, 3e-2),
        (fine_structure.wall_of_one_pixel, 1e-2),
        (fine_structure.source_of_one_pixel, 1e-2),
        (fine_structure.faint_streak, 1e-3),
    ],
)
def test_a_pole_or_a_pixel_in_the_data(maker, tolerance):
    solved_within(maker(1), tolerance)


def conducting(conductivity):
    """A rod, whose flux is the harmonic mean."""
    V, u, v, _ = scalar(UnitIntervalMesh(4), 1)
    F = conductivity * u.dx(0) * v.dx(0) * dx(domain=V.mesh())
    return dwr.Problem(F, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]), dwr.BoundaryFlux(2), None


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.parallel(3))])
def test_a_wall_in_a_logarithm(ranks):
    logarithm = pixels(lambda x: conditional(abs(x - 0.4355) < 0.0005, 9, 10), 1000)
    solved_within(Case(*conducting(exp(9 * (logarithm - 10))), 1 / (0.999 + 0.001 * np.exp(9))), 1e-2)


def test_a_wall_that_no_mesh_may_resolve_is_named():
    wall = pixels(lambda x: conditional(abs(x - 0.4355) < 0.0005, 1e-4, 1), 1000)
    result = dwr.solve(*conducting(wall), relative_tolerance=1e-2, max_depth=4)
    assert not result.converged and "thinner than the cells" in result.reason


def test_an_inlet_of_one_pixel():
    """The mean over y is linear in x."""
    inlet = pixels(lambda x, y: conditional(abs(y - 0.435) < 0.005, 100, 0), 100, 100)
    V, u, v, *_ = scalar(UnitSquareMesh(3, 3), 1)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, [DirichletBC(V, 1 + inlet, 1), DirichletBC(V, 0, 2)])
    solved_within(Case(problem, dwr.Goal(u * dx), None, 1), 3e-2)


def test_a_smooth_function_leaves_the_first_mesh_alone():
    mesh = UnitIntervalMesh(997)
    smooth = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + SpatialCoordinate(mesh)[0] ** 2)
    assert solved_within(Case(*conducting(smooth), 4 / np.pi), 1e-2).history[0].max_cells == 4
