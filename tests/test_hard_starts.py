"""Where a solution exists the run finds it, and where none does the error is true."""

import logging

import numpy as np
import pytest
from firedrake import *
from scipy import optimize, special
from support import scrambling, slow, unit_mesh, with_limits

import firedrake_dwr as dwr
from benchmarks.trust import hard_starts
from benchmarks.trust.case import Case, integral, scalar
from benchmarks.trust.hard_starts import pellet, reactor
from firedrake_dwr import Dt
from firedrake_dwr.slabs.domains import laws_of


def solved(case, tolerance, **more):
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **more)
    assert result.converged, result.reason
    assert abs(result.value - case.true) <= result.uncertainty <= tolerance * abs(case.true)
    return result


def conducting(conductivity, low, high, true, cells=4):
    V, u, v, x = scalar(UnitIntervalMesh(cells), 1)
    bcs = [DirichletBC(V, low, 1), DirichletBC(V, high, 2)]
    problem = dwr.Problem(conductivity(u) * u.dx(0) * v.dx(0) * dx, u, bcs, initial=low + (high - low) * x)
    return Case(problem, dwr.Goal(u * dx), None, true)


def steep_conductivity():
    return conducting(lambda u: 1.4 - 0.8 * tanh(u / 0.01), -1, 3, 0.4)


def jumping_conductivity():
    return conducting(lambda u: conditional(u < 0.5, 1, 10), 0, 1, 31 / 44)


def dead_core():
    return pellet(1, lambda c: 50 * sqrt(max_value(c, 0)), 100 / 3, initial=1)


def steady_front():
    V, u, v, x = scalar(IntervalMesh(16, 10), 1)
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, -1, 2)]
    problem = dwr.Problem((3e-3 * u.dx(0) * v.dx(0) + (u**3 - u) * v) * dx, u, bcs, tanh((5 - x) / 6e-3**0.5))
    return Case(problem, dwr.Goal((1.5e-3 * u.dx(0) ** 2 + (1 - u * u) ** 2 / 4) * dx), None, 0.024**0.5 / 3)


def singular_start():
    """Galerkin's matrix is singular on these eight cells."""
    V, u, v, x = scalar(IntervalMesh(8, -1, 1), 1)
    exact = cos(pi * x / 2)
    F = ((u - exact).dx(0) * v.dx(0) / 24 + x * (u - exact).dx(0) * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx), None, 4 / np.pi)


def shear_thinning():
    """At the default guess its viscosity is infinite."""
    V, u, v, _ = scalar(UnitIntervalMesh(4), 1)
    F = (dot(grad(u), grad(u)) ** -0.25 * u.dx(0) * v.dx(0) - v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx), None, 1 / 32)


def arrhenius():
    """The default guess lies on the pole."""
    V, T, v, _ = scalar(UnitIntervalMesh(4), 1)
    bcs = [DirichletBC(V, 300, 1), DirichletBC(V, 900, 2)]
    moments = [integral(lambda T, n=n: T**n * np.exp(-4000 / T), 300, 900) for n in (0, 1)]
    problem = dwr.Problem(exp(-4000 / T) * T.dx(0) * v.dx(0) * dx, T, bcs)
    return Case(problem, dwr.Goal(T * dx), None, moments[1] / moments[0])


def robertson():
    def rates(c):
        first, second, third = 0.04 * c[0], 3e7 * c[1] ** 2, 1e4 * c[1] * c[2]
        return [third - first, first - second - third, second]

    problem, c = reactor(1, rates, (1, 0, 0))
    return Case(problem, dwr.Goal(final=c[0] * dx), [0, 1e11], 2.08334e-8)


def draining_tank():
    """It is empty from t = 2."""
    problem, y = reactor(1, lambda y: [-sqrt(y[0]), y[0] ** 1.5], (1, 0))
    return Case(problem, dwr.Goal(final=y[1] * dx), [0, 5], 0.5)


def melting(width=0.01):
    """The heat that has come in, by Neumann's solution of Stefan's problem."""
    V, u, v, _ = scalar(IntervalMesh(8, 2), 1)
    enthalpy = u + 1 + tanh(u / width)

    def imbalance(speed):
        return np.exp(-(speed**2)) * (1 / special.erf(speed) - 0.5 / special.erfc(speed)) - 2 * speed * np.pi**0.5

    true = 2 * np.sqrt(0.1 / np.pi) / special.erf(optimize.brentq(imbalance, 0.01, 2))
    problem = dwr.Problem((Dt(enthalpy) * v + u.dx(0) * v.dx(0)) * dx, u, DirichletBC(V, 1, 1), initial=-0.5)
    return Case(problem, dwr.Goal(final=(enthalpy + 0.5) * dx), [0, 0.1], true)


def ponded_sand():
    """Richards's equation in cm and s. The water that has come in is from a solution by SciPy."""
    V, head, v, _ = scalar(IntervalMesh(10, 100), 1)

    def saturation(head):
        return conditional(head < 0, (1 + (0.0335 * head) ** 2) ** -0.5, 1)

    wet = saturation(head)
    conductivity = 0.00922 * conditional(head < 0, wet**0.5 * (1 - (1 - wet**2) ** 0.5) ** 2, 1)
    F = (Dt(0.266 * wet) * v + conductivity * (head.dx(0) + 1) * v.dx(0)) * dx
    problem = dwr.Problem(F, head, [DirichletBC(V, -1000, 1), DirichletBC(V, 0, 2)], initial=-1000)
    return Case(problem, dwr.Goal(final=0.266 * (wet - saturation(Constant(-1000))) * dx), [0, 300, 600], 8.527)


def cavity():
    """The Nusselt number is from P. Le Quéré (1991)."""
    return hard_starts.heated_cavity(1, 1e6, 8.8252)


@pytest.mark.parametrize(
    ("maker", "tolerance"),
    [
        *((maker, 1e-3) for maker in (dead_core, steady_front, singular_start, shear_thinning, arrhenius, robertson)),
        *((maker, 1e-2) for maker in (steep_conductivity, jumping_conductivity, draining_tank, melting)),
        (cavity, 1e-3),
        slow(ponded_sand, 1e-2),
    ],
)
def test_converges_with_default_arguments(maker, tolerance):
    solved(maker(), tolerance)


@pytest.mark.parametrize("maker", [hard_starts.saturating_uptake, hard_starts.half_order])
def test_the_solution_stays_in_its_law_s_domain(maker):
    assert solved(maker(1), 1e-3).at().dat.data_ro.min() > -1e-2


def test_a_transient_that_every_degree_takes_for_a_jump_is_resolved():
    result = solved(hard_starts.competing_reactions(1), 1e-3)
    assert result.times[1] < 1e-12 and len(result.times) < 50
    assert result.probe(0.5, 1e-13)[0] == pytest.approx(1 / (3 * np.exp(0.1) - 2), rel=0.05)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_the_other_methods_on_several_ranks():
    V, c, v, _, _ = scalar(unit_mesh("triangle", 4), 1)
    rate = 20 * c / (1e-3 + c)
    problem = dwr.Problem((dot(grad(c), grad(v)) + rate * v) * dx, c, DirichletBC(V, 1, 2), initial=1)
    solved(Case(problem, dwr.Goal(rate * dx), None, np.sqrt(40 * (1 - 1e-3 * np.log1p(1e3)))), 3e-3)
    solved(shear_thinning(), 1e-2)
    solved(draining_tank(), 1e-2)
    solved(hard_starts.competing_reactions(1), 1e-2)


def test_a_steady_run_says_what_it_tries(caplog):
    with caplog.at_level(logging.INFO, "firedrake_dwr"):
        solved(steep_conductivity(), 1e-2)
    assert "Newton's method failed with DIVERGED_LINE_SEARCH: trying damped steps." in caplog.messages


def test_nonlinear_storage_is_conserved_by_any_rule():
    _, u, v, x = scalar(UnitIntervalMesh(8), 1)
    enthalpy = u + 1 + tanh(u / 0.01)
    problem = dwr.Problem((Dt(enthalpy) * v + u.dx(0) * v.dx(0) - 3 * v) * dx, u, initial=-0.5)
    result = dwr.forward(problem, dwr.Goal(final=enthalpy * dx), times=[0, 0.3, 1])
    assert result.value == pytest.approx(2.5, abs=1e-9)


@pytest.mark.parametrize(("cell", "matrix_free"), [("quadrilateral", False), ("tetrahedron", True)])
def test_storage_by_parts_is_the_chain_rule_where_rules_are_exact(cell, matrix_free):
    """With t in the form it is not integrated by parts."""
    options = dict(max_loops=2, solver_parameters=with_limits(matrix_free=0) if matrix_free else None)
    V, u, v, x, *_ = scalar(unit_mesh(cell, 1 if matrix_free else 2), 1)
    results = []
    for weight in 1, 1 + Constant(0) * dwr.t:
        F = (weight * Dt(u + u**2) * v + dot(grad(u), grad(v)) - v) * dx
        problem = dwr.Problem(F, u, DirichletBC(V, 0, 1), initial=x)
        assert (problem.terms.by_parts is None) == bool(results)
        results.append(dwr.solve(problem, dwr.Goal(final=u * dx), [0, 0.2, 0.4], marking=scrambling(), **options))
    assert results[0].value == pytest.approx(results[1].value, rel=1e-9)
    assert results[0].estimate == pytest.approx(results[1].estimate, rel=0.05 if matrix_free else 1e-4)


@pytest.mark.parametrize(
    ("law", "poles", "is_rough"),
    [
        (lambda u: u / (Constant(1e-9) + u), True, False),
        (lambda u: u / (1 + 10 * u) ** 2, True, False),
        (lambda u: exp(-1e4 / u), True, False),
        (lambda u: tan(u), True, False),
        (lambda u: 1 / (1 + Constant(-2) * u**2), True, False),
        (lambda u: 1 / (1 + Constant(2) * u**2), False, False),
        (lambda u: u / (exp(u) - 1), False, False),
        (lambda u: 1 / tanh(u) - 1 / u, False, False),
        (lambda u: u / (1 + abs(u)), False, False),
        (lambda u: sqrt(1 + u * u) + u ** Constant(2), False, False),
        (lambda u: u ** Constant(0.7), False, True),
        (lambda u: conditional(u > 0, u / (1 + u), 1), False, True),
    ],
)
def test_only_true_poles_and_roots_are_guarded(law, poles, is_rough):
    _, u, v, _ = scalar(unit_mesh("interval"), 1)
    laws = laws_of(dwr.Problem((u.dx(0) * v.dx(0) + law(u) * v) * dx, u).snapshot(steady=True))
    assert (bool(laws.poles), laws.is_rough) == (poles, is_rough)


@pytest.mark.parametrize(
    ("rate", "start", "words"),
    [
        slow(exp, 0, r"near t = (0\.99\d*|1|1\.00\d*) the solution itself seems to blow up"),
        slow(lambda y: 1 / (1 - y), 0, r"near t = 0\.(5|49)\d* the solution was not seen to grow"),
        slow(lambda y: -1 - sqrt(y), 1, r"root negative.*near t = 0\.6\d* the solution was not seen to grow"),
    ],
)
def test_a_blow_up_is_named_only_where_it_is_seen(rate, start, words):
    problem, y = reactor(1, lambda y: [rate(y[0])], (start,))
    with pytest.raises(dwr.SolveError, match=words):
        dwr.solve(problem, dwr.Goal(final=y[0] * dx), [0, 2], relative_tolerance=1e-2)


def test_a_root_of_something_negative_is_no_solution():
    V, u, v, _ = scalar(UnitIntervalMesh(4), 1)
    problem = dwr.Problem((u.dx(0) * v.dx(0) + (1 + sqrt(u)) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    with pytest.raises(dwr.SolveError, match="operand of a root negative"):
        dwr.solve(problem, dwr.Goal(u * dx), relative_tolerance=0.1)


def test_a_flow_is_found_from_rest():
    """The regularised cavity at Re = 1000. Its energy is from C.-H. Bruneau and M. Saad (2006)."""
    mesh = unit_mesh("quadrilateral", 12)
    x, _ = SpatialCoordinate(mesh)
    flow = dwr.NavierStokes(mesh, 1e-3, {(1, 2, 3): (0, 0), 4: (16 * (x * (1 - x)) ** 2, 0)}, degrees=(3, 2))
    assert assemble(dot(flow.velocity, flow.velocity) / 2 * dx) == pytest.approx(0.022767, rel=0.03)
