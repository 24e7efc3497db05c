"""Problems that take about as much work as their easy twins."""

import numpy as np
import pytest
from firedrake import *
from scipy.integrate import quad
from support import slow, solved_within, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.case import Case, scalar
from benchmarks.trust.hard_starts import reactor
from firedrake_dwr import Dt, t

FARADAY = 96485.33
PER_VOLT = FARADAY / (8.314463 * 298.15)
PEAK_CURRENT = 0.44629 * FARADAY * np.sqrt(PER_VOLT * 0.1 * 1e-9)
"""By the equation of Randles and Ševčík, for an infinite rate."""


def test_a_matrix_that_is_singular_on_three_grids():
    """Those of 4, 8 and 16 cells. The slope is −24 exp(12 x²) ∫ exp(−12 y²) dy."""
    V, u, v, x = scalar(IntervalMesh(4, -1, 1), 1)
    problem = dwr.Problem((u.dx(0) * v.dx(0) / 24 + (x * u.dx(0) - 1) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    true = 48 * quad(lambda x: x * quad(lambda y: np.exp(12 * (x * x - y * y)), 0, x)[0], 0, 1)[0]
    solved_within(Case(problem, dwr.Goal(u * dx), None, true), 1e-3)


@pytest.mark.parametrize("limits", [{}, {"max_dofs": 100}])
def test_a_problem_that_is_singular_on_every_grid(limits):
    V, u, v, x = scalar(UnitIntervalMesh(4), 1)
    problem = dwr.Problem((conditional(x < 0.5, 1, 0) * u.dx(0) * v.dx(0) - v) * dx, u, DirichletBC(V, 0, 1))
    with pytest.raises(dwr.SolveError, match="singular.*ever finer grids.*a coefficient is zero"):
        dwr.solve(problem, dwr.Goal(u * dx), tolerance=1e-3, **limits)


def test_a_solution_that_underflows_is_not_singular():
    problem, c = reactor(1, lambda c: [-1e3 * c[0], c[0] - 1e3 * c[1]], (1, 0))
    assert dwr.forward(problem, dwr.Goal(final=c[1] * dx), times=steps(150, 150)).value == pytest.approx(0, abs=1e-280)


def reaction_past_a_third():
    V, u, v, x = scalar(UnitIntervalMesh(10), 1)
    problem = dwr.Problem((u.dx(0) * v.dx(0) + conditional(x > 1 / 3, u, 0) * v) * dx, u, DirichletBC(V, 1, 1))
    return Case(problem, dwr.PointValue(1.0), None, 1 / (np.cosh(2 / 3) + np.sinh(2 / 3) / 3))


def test_a_jump_inside_a_cell_costs_no_digits():
    solved_within(reaction_past_a_third(), 1e-10)


@pytest.mark.parametrize("cells", [10, slow(7)])
def test_two_layers_whose_interface_no_mesh_follows(cells):
    """The values are those on a mesh that follows it."""
    results = []
    for count in cells, 9:
        V, u, v, x = scalar(IntervalMesh(count, 33e-6 + 66e-6), 1)
        F = (Dt(u) * v + conditional(x < 33e-6, 1.274e-7, 2.622e-11) * u.dx(0) * v.dx(0)) * dx
        problem = dwr.Problem(F, u, [DirichletBC(V, 3.0537e25, 1), DirichletBC(V, 0, 2)], 0)
        goals = [dwr.PointValue(48.75e-6), dwr.Crossing(dwr.BoundaryFlux(2), 1e18)]
        results.append(dwr.solve(problem, goals, [0, 50], relative_tolerance=1e-4, adapt_degrees=True, max_dofs=1e5))
        assert results[-1].converged, results[-1].reason
    cut, followed = results
    assert cut.value == pytest.approx(np.add(followed.value, followed.estimate), rel=1e-4)


def voltammetry(window):
    V = FunctionSpace(IntervalMesh(10, 1.07e-3), "CG", 2)
    w = Function(V * V)
    (a, b), (p, q) = split(w), TestFunctions(V * V)
    drive = 0.5 * PER_VOLT * dwr.Table([0, 8, 16], [-0.4, 0.4, -0.4])
    rate = a * exp(drive) - b * exp(-drive)
    F = (Dt(a) * p + Dt(b) * q + 1e-9 * (a.dx(0) * p.dx(0) + b.dx(0) * q.dx(0))) * dx + rate * (p - q) * ds(1)
    problem = dwr.Problem(F, w, DirichletBC(w.function_space().sub(0), 1, 2), (1, 0))
    return Case(problem, dwr.Maximum(FARADAY * rate * ds(1), window), [0, 16], PEAK_CURRENT)


@pytest.mark.parametrize("window", [(1, 16), None])
def test_the_peak_current_of_a_fast_electrode(window):
    """At t = 0 the current is F exp(drive), fifteen times the peak. It falls within 1e-13 s, and is only named."""
    case = voltammetry(window)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-3, adapt_degrees=True, max_dofs=5e4)
    assert result.converged and result.value == pytest.approx(case.true, rel=1e-3)
    assert (f"gives {FARADAY * np.exp(-0.2 * PER_VOLT):.6g}" in result.reason) == (window is None)


def stiff_wall(cell, goal, true, amplitude=1):
    """The solution is sin t exp(−x), and the flux through the wall sin t, each times the amplitude."""
    V, u, v, x, *_ = scalar(unit_mesh(cell, 4), 1)
    exact = amplitude * sin(t) * exp(-x)
    outside = exact + amplitude * sin(t) / 1e7
    F = ((Dt(u - exact) + exact) * v + dot(grad(u), grad(v))) * dx + 1e7 * (u - outside) * v * ds(1)
    return Case(dwr.Problem(F, u, DirichletBC(V, exact, 2), 0), goal(1e7 * (outside - u) * ds(1)), [0, 3], true)


def fast_binding():
    def rate(c):
        return 1e7 * (c[0] ** 2 - c[1])

    problem, c = reactor(1, lambda c: [cos(t) * (1 + 2 * sin(t)) - rate(c), rate(c)], (0, 0))
    return Case(problem, dwr.Maximum(rate(c) * dx), [0, 1.5], 1)


@pytest.mark.parametrize(
    ("maker", "most_loops"),
    [
        (lambda: stiff_wall("triangle", dwr.Maximum, 1), 6),
        (lambda: stiff_wall("interval", lambda flux: dwr.Crossing(flux, 0.5), np.pi / 6), 5),
        (fast_binding, 5),
    ],
)
def test_a_large_rate_times_a_small_difference(maker, most_loops):
    assert len(solved_within(maker(), 1e-3).history) <= most_loops


def test_the_gradient_of_a_stiff_term():
    amplitude = Constant(2.0)
    case = stiff_wall("interval", dwr.Maximum, 2, amplitude)
    result = dwr.solve(case.problem, case.goal, case.times, tolerance=1e-3, adapt_degrees=True, controls=[amplitude])
    assert float(result.gradient[0]) == pytest.approx(1, rel=1e-3)


def uptake():
    """It is steady long before the end."""
    V, c, v, _ = scalar(UnitIntervalMesh(8), 1)
    rate = 20 * c / (1e-4 + c)
    problem = dwr.Problem(((Dt(c) + rate) * v + c.dx(0) * v.dx(0)) * dx, c, DirichletBC(V, 1, 2), 0)
    return Case(problem, dwr.Goal(final=rate * dx), [0, 2], np.sqrt(40 * (1 - 1e-4 * np.log1p(1e4))))


def biodegradation(half):
    """Monod's law in fuel and in oxygen. The fuel that is left hardly depends on their half saturation."""
    day = 86400.0
    V = FunctionSpace(IntervalMesh(20, 100), "CG", 1)
    W = V * V * V
    w = Function(W)
    (fuel, oxygen, cells), (a, b, c) = split(w), TestFunctions(W)
    rate = cells / day * fuel / (half + fuel) * oxygen / (half + oxygen)
    F = (
        (2 * Dt(fuel) + rate) * a
        + (Dt(oxygen) + 3 * rate) * b
        + (Dt(cells) - 0.1 * rate + (cells - 1e-3) / (100 * day)) * c
    )
    F += sum(u.dx(0) * (0.2 * v.dx(0) + v) / day for u, v in [(fuel, a), (oxygen, b)])
    problem = dwr.Problem(F * dx, w, [DirichletBC(W.sub(0), 1e-2, 1), DirichletBC(W.sub(1), 0, 1)], (0, 8e-3, 1e-3))
    return Case(problem, dwr.Goal(final=fuel * dx), [0, 50 * day], 0.2507)


@pytest.mark.parametrize(
    ("maker", "tolerance"),
    [(uptake, 1e-3), (lambda: biodegradation(1e-4), 1e-2), slow(lambda: biodegradation(1e-5), 1e-2)],
)
def test_undershoots_past_a_pole_fail_no_check(maker, tolerance):
    result = solved_within(maker(), tolerance)
    assert "unchecked" not in result.budget and result.history[-1].dofs < 20_000


def drained(sink, half):
    problem, c = reactor(1, lambda c: [-c[0] / (half + c[0]) - sink], (1,))
    return Case(problem, dwr.Goal(final=c[0] * dx), [0, 2], -half * sink / (1 + sink))


def drained_on_the_left():
    V, c, v, x = scalar(UnitIntervalMesh(4), 1)
    F = (c.dx(0) * v.dx(0) + (20 * c / (1e-4 + c) + conditional(x < 0.25, 1, 0)) * v) * dx
    return Case(dwr.Problem(F, c, DirichletBC(V, 1, 2), 1), dwr.PointValue(0.1), None, -1e-4 / 21)


@pytest.mark.parametrize("tolerance", [0.1, 1e-3])
@pytest.mark.parametrize("maker", [lambda: drained(1, 1e-3), lambda: drained(10, 1e-6), drained_on_the_left])
def test_a_solution_between_zero_and_the_pole_has_the_written_law(maker, tolerance):
    solved_within(maker(), tolerance)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_on_several_ranks():
    solved_within(reaction_past_a_third(), 1e-10)
    solved_within(stiff_wall("triangle", dwr.Maximum, 1), 1e-3)
    solved_within(uptake(), 1e-3)
    solved_within(drained_on_the_left(), 1e-2)
