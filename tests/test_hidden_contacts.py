"""Contacts that two cells and one step do not show. Each answer is a broken line, or solves an ODE."""

import numpy as np
import pytest
from firedrake import *

import firedrake_dwr as dwr
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt, t

V, u, v, x = scalar(UnitIntervalMesh(2), 1)
STRING = u.dx(0) * v.dx(0) * dx
HEAT = Dt(u) * v * dx + STRING
MASS = dwr.Goal(final=u * dx)


def assert_covered(problem, goal, true, times=None, tolerance=1e-2, **options):
    result = dwr.solve(problem, goal, times, relative_tolerance=tolerance, adapt_degrees=True, **options)
    assert result.converged and abs(result.value - true) <= result.uncertainty


@pytest.mark.parametrize(
    ("floor", "decay", "true"),
    [
        (conditional(t > 0.3, 1, -1), 0, 1),
        (conditional(And(t > 0.3, t < 0.31), 1, 0), 1, np.exp(-0.69)),
        (dwr.Table([0, 0.37, 0.5, 1], [-1, 1, -1, -1]), 0, 1),
    ],
    ids=["jump", "kick", "table"],
)
def test_a_floor_that_rises_within_a_step(floor, decay, true):
    assert_covered(
        dwr.Problem(HEAT + Constant(decay) * u * v * dx, u, initial=0, bounds=(floor, None)), MASS, true, [0, 1]
    )


def test_a_floor_that_peaks_just_after_a_step_has_begun():
    """The top is at π/40, and halving gives steps that begin at 5/64."""
    problem = dwr.Problem(HEAT, u, initial=0, bounds=(sin(20 * t), None))
    assert_covered(problem, MASS, 1, [0, 1], tolerance=1e-5)


def test_three_degrees_agree_on_the_wrong_instant_of_release():
    """u′ + 3u = 1/2 above a swinging floor, by its running maximum."""
    frequency, phase, times = 16.5303, -0.5409, np.linspace(0, 1, 100_001)
    true = 1 / 6 + np.max(np.exp(3 * (times - 1)) * (np.sin(frequency * times + phase) - 1 / 6))
    problem = dwr.Problem(HEAT + (3 * u - 0.5) * v * dx, u, initial=0, bounds=(sin(frequency * t + phase), None))
    assert_covered(problem, MASS, true, [0, 1], tolerance=1.65e-3, time_degree=3)


@pytest.mark.parametrize("place", [0.37, 0.49])
def test_a_point_sink_touches_between_the_nodes(place):
    F = STRING + 10 * dwr.delta((place,)) * v * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1, "on_boundary"), bounds=(0, None))
    assert_covered(problem, dwr.BoundaryFlux(1), -1 / place)


def test_a_spike_in_a_gridded_obstacle():
    ground = Function(FunctionSpace(fine := UnitIntervalMesh(200), "CG", 1))
    ground.interpolate(conditional(abs(SpatialCoordinate(fine)[0] - 0.37) < 1e-3, 1, -0.1))
    assert_covered(dwr.Problem(STRING, u, DirichletBC(V, 0, "on_boundary"), bounds=(ground, None)), MASS, 0.5)


GRID = np.linspace(0, 1, 1001)
SPIKED = 1000 * GRID - 0.1 + 0.5 * (GRID[311] == GRID)


@pytest.mark.parametrize(
    "ground",
    [
        dwr.Raster((GRID,), SPIKED, of=(x,)),
        dwr.Table(GRID, SPIKED, of=x),
        1000 * x - 0.1 + conditional(abs(x - 0.57) < 1e-5, 0.5, 0),
    ],
    ids=["raster", "table", "formula"],
)
def test_a_spike_on_a_slope_is_not_the_highest_point_of_its_cell(ground):
    problem = dwr.Problem(STRING, u, DirichletBC(V, 1000 * x, "on_boundary"), bounds=(ground, None))
    assert_covered(problem, MASS, 500.2, tolerance=2e-5)


def test_a_wall_across_a_sloping_terrain():
    """The membrane is a tent. No cell of the start has a node on its ridge."""
    W, w, q, *X = scalar(UnitSquareMesh(2, 2), 1)
    axis = np.linspace(0, 1, 65)
    ground = dwr.Raster((axis, axis), np.tile(100 * axis - 0.1 + 0.5 * (axis == axis[19]), (65, 1)).T, of=tuple(X))
    problem = dwr.Problem(dot(grad(w), grad(q)) * dx, w, DirichletBC(W, 100 * X[0], (1, 2)), bounds=(ground, None))
    assert_covered(problem, dwr.Goal(final=w * dx), 50.2, tolerance=1e-3)


def test_data_that_meets_a_bound_to_rounding_error_is_taken():
    """At x = 1 the bound is 1e-16 above the wall's value. Until t = 0.3 all is zero."""
    floor = max_value(t - 0.3, 0) * sin(pi * x)
    problem = dwr.Problem(HEAT, u, DirichletBC(V, 0, "on_boundary"), initial=0, bounds=(floor, None))
    assert_covered(problem, MASS, 1.4 / np.pi, [0, 1])


@pytest.mark.parametrize(
    ("initial", "words"), [(conditional(abs(x - 0.37) < 0.002, 5, 0), "is above"), (dwr.delta((0.37,)), "a delta")]
)
def test_thin_initial_data_beyond_a_bound_is_refused(initial, words):
    with pytest.raises(ValueError, match=words):
        dwr.solve(dwr.Problem(HEAT, u, initial=initial, bounds=(0, 1)), MASS, [0, 1], tolerance=1e-2)


def test_an_undershoot_does_not_turn_a_diffusion_negative():
    """Barenblatt's solution of the porous medium equation, whose top falls as the third root of the time."""
    _, w, q, y = scalar(IntervalMesh(4, -2, 2), 1)
    F = (Dt(w) * q + 2 * w * w.dx(0) * q.dx(0)) * dx
    problem = dwr.Problem(F, w, initial=max_value(1 - y**2, 0) / 12, bounds=(0, None))
    assert_covered(problem, dwr.PointValue([0]), 3 ** (-1 / 3) / 12, [1, 3])


def test_a_reader_may_take_the_root_of_a_solution_that_rests_on_zero():
    drying = dwr.Problem(HEAT + v * dx, u, initial=0.7, bounds=(0, None))
    W, w, q, _ = scalar(UnitIntervalMesh(3), 1)
    reader = dwr.Problem((Dt(w) - sqrt(dwr.solution_of(drying))) * q * dx(W.mesh()), w, initial=0)
    assert_covered(reader, dwr.Goal(final=w * dx), 0.7**1.5 / 1.5, [0, 1])
