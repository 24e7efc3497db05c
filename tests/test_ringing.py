"""Free oscillations that every degree damps away are no ground for "Converged"."""

import numpy as np
import pytest
from channel import channel, times
from firedrake import *
from support import slow, solved_within, steps, with_limits

import firedrake_dwr as dwr
from benchmarks.trust import fine_structure, held_out_oscillations, oscillations
from benchmarks.trust.case import Case, scalar
from firedrake_dwr import Dt


def loaded(damping=0):
    return oscillations.string(1, lambda x: pi**2 * sin(pi * x), damping)


@pytest.mark.parametrize(
    "maker",
    [
        *(oscillations.loaded_string, oscillations.ring, oscillations.short_waves_in_a_ring, oscillations.late_load),
        oscillations.heating_by_a_swing,
        *map(slow, (oscillations.damped_drum, oscillations.circuit, oscillations.pendulum)),
    ],
)
def test_a_lost_wave_is_found(maker):
    solved_within(maker(1), 1e-2)


def test_the_term_is_the_lost_amplitude():
    """One step leaves the string at rest, and it should swing by one. A source counts one and a half times."""
    result = dwr.solve(loaded()[0], dwr.PointValue(0.5), [0, 201], max_loops=1)
    assert result.value == pytest.approx(1, abs=0.01)
    assert result.budget["ringing"] == pytest.approx(1.5, rel=0.1)


def test_upwinding_is_told_from_damping_even_where_the_dual_has_no_matrix():
    """The true value is 3.25, and every degree ends near 3. With no room for any matrix the term may only grow."""
    case = held_out_oscillations.torus(1)
    factored, matrix_free, without_room = (
        dwr.solve(case.problem, case.goal, case.times, solver_parameters=solvers).budget["ringing"]
        for solvers in (None, with_limits(matrix_free=0), with_limits(matrix_free=0, memory=1))
    )
    assert factored > 0.15 and matrix_free == pytest.approx(factored, rel=1e-6) and without_room > 0.15


def test_an_inflow_that_a_short_first_step_resolves_is_no_wave():
    """The flagship, whose ramp ends after a first step of 0.001."""
    result = dwr.solve(channel(0.1), dwr.L2Norm(), times(10), tolerance=1e-4, adapt_degrees=True, max_loops=2)
    assert result.history[-1].degree == 3 and result.budget.get("ringing", 0) < 1e-6


def test_a_pulse_that_one_step_flattens_is_counted():
    case = oscillations.pulse_in_a_ring(1, width=0.002)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=0.1, max_loops=2)
    assert not result.converged and result.budget["ringing"] > case.true - result.value > 0.9


def test_a_pulse_in_an_open_domain_is_counted_until_it_has_left():
    V, *_, x = scalar(UnitIntervalMesh(64), 1)
    initial = 2 + exp(-(((x - 0.25) / 0.01) ** 2))
    problem = dwr.Transport(V, as_vector([1.0]), 0, bcs=DirichletBC(V, 2, 1), initial=initial, supg="auto")
    early, late = (dwr.solve(problem, dwr.PointValue(0.75), [0, end], max_loops=1) for end in (0.5, 20))
    assert early.budget["ringing"] > 3 - early.value > 0.8
    assert late.budget.get("ringing", 0) < 1e-3


@pytest.mark.parametrize("duration", [2e-3, 2e-4])
def test_a_slug_that_every_degree_smears_does_not_converge(duration):
    case = fine_structure.slug(1, duration)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=0.1, max_loops=2)
    assert not result.converged and result.budget["sharpening"] > case.true - result.value > 0.9


@pytest.mark.parametrize("tolerance", [0.5, 0.3])
def test_a_pulse_that_comes_out_as_the_grid_grows_is_followed_to_its_height(tolerance):
    case = oscillations.passing_pulse(1)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, adapt_degrees=True)
    assert result.converged and abs(result.value - case.true) < result.uncertainty


def test_a_slug_is_followed_to_its_probe():
    solved_within(fine_structure.slug(1, 0.01), 0.1)


def test_a_front_that_flows_out_does_not_ring():
    V, *_, y = scalar(UnitSquareMesh(24, 24), 1)
    problem = dwr.Transport(V, (1, 0.3), 1e-3, supg="auto", bcs=DirichletBC(V, sin(pi * y) ** 2, 1))
    budget = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(4), max_loops=1).budget
    assert budget.get("ringing", 0) < budget["time"]


def test_a_peak_and_a_crossing_see_the_wave():
    """u = (1 − cos πt) sin πx"""
    problem, _ = loaded()
    solved_within(Case(problem, dwr.Maximum(dwr.PointValue(0.5), window=(30, 40)), [0, 40], 2), 1e-2)
    solved_within(Case(problem, dwr.Crossing(dwr.PointValue(0.5), 1.5), [0, 100], 2 / 3), 1e-2)


def test_what_the_equation_damps_needs_no_steps():
    result = solved_within(Case(loaded(damping=1)[0], dwr.PointValue(0.5), [0, 200], 1), 1e-2)
    assert len(result.times) <= 17


def test_a_rough_start_of_two_heat_equations_does_not_ring():
    mesh = UnitIntervalMesh(8)
    u = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2))
    v = TestFunction(u.function_space())
    start = conditional(SpatialCoordinate(mesh)[0] < 0.3, 1, 0)
    F = (dot(Dt(u), v) + inner(grad(u), grad(v)) + (u[0] - u[1]) * (v[0] - v[1])) * dx
    result = dwr.solve(dwr.Problem(F, u, initial=(start, 0)), dwr.PointValue(0.5, of=u[0]), steps(1), max_loops=2)
    assert "ringing" not in result.budget


def test_a_scalar_that_only_diffuses_is_not_examined():
    _, u, v, x = scalar(UnitIntervalMesh(2), 1)
    heat = (Dt(u) * v + (1 + u**2) * u.dx(0) * v.dx(0) + u * v) * dx
    assert not dwr.Problem(heat, u).can_oscillate
    assert dwr.Problem(heat + u.dx(0) * v * dx, u).can_oscillate
    assert dwr.Problem(heat - u * v.dx(0) * dx, u).can_oscillate


@pytest.mark.parallel(2)
def test_on_several_ranks():
    case = oscillations.ring(1)
    assert solved_within(case, 1e-2).history[0].uncertainty > np.sin(0.54 * np.pi)
