"""The check from below: where it stands in for the saturation check, and where it must not."""

import numpy as np
import pytest
from firedrake import *
from support import unit_mesh, with_limits

import firedrake_dwr as dwr
from benchmarks.trust import calibration
from firedrake_dwr.estimates.saturation import SaturationCheck

AT_ANY_SIZE = with_limits(check_from_below=0)
NEVER = with_limits(check_from_below=np.inf)


@pytest.fixture
def from_above(monkeypatch):
    """An entry for each solve two degrees higher."""
    solves, outcome = [], SaturationCheck.outcome
    monkeypatch.setattr(SaturationCheck, "outcome", lambda *arguments: solves.append(None) or outcome(*arguments))
    return solves


def poisson(degree, cells=8, singular=False):
    """The solution is sin πx sin πy, and the goal its integral. With a `singular` one, half of a side is insulated."""
    x, y = SpatialCoordinate(mesh := unit_mesh("triangle", cells))
    V = FunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    F = (dot(grad(u), grad(v)) - 2 * pi**2 * sin(pi * x) * sin(pi * y) * v) * dx
    if singular:
        F += conditional(x < 0.5, 1e8, 0) * u * v * ds(3)
    return dwr.Problem(F, u, DirichletBC(V, 0, (1, 2, 4) if singular else "on_boundary")), dwr.Goal(u * dx)


def test_a_lower_degree_stands_in_for_two_higher_ones(from_above):
    found = dwr.solve(*poisson(2), tolerance=1e-2, solver_parameters=AT_ANY_SIZE)
    assert found.converged and not from_above and "unchecked" not in str(found)
    assert abs(found.value - 4 / np.pi**2) <= found.uncertainty
    usual = dwr.solve(*poisson(2), tolerance=1e-2, solver_parameters=NEVER)
    assert from_above and (found.value, found.estimate) == (usual.value, usual.estimate)
    gain = found.value - dwr.forward(*poisson(1)).value
    parts = abs(found.estimate)
    by_parts = found.budget["space"] + found.budget["saturation"]
    assert by_parts == pytest.approx(4 * (1 + parts / gain) * parts + 0.15 * gain, rel=1e-3)


def test_in_time_both_degrees_are_lowered(from_above):
    case = calibration.heated_square(2)
    result = dwr.solve(
        case.problem, case.goal, case.times, time_degree=2, relative_tolerance=0.03, solver_parameters=AT_ANY_SIZE
    )
    assert result.converged and not from_above and abs(result.value - case.true) <= result.uncertainty


def test_a_table_in_time_keeps_the_check_from_above(from_above):
    case = calibration.heated_square(2)
    goal = dwr.Goal(dwr.Table([0, case.times[-1]], [1, 2]) * case.problem.u * dx)
    options = {"time_degree": 2, "relative_tolerance": 0.1, "solver_parameters": AT_ANY_SIZE}
    assert dwr.solve(case.problem, goal, case.times, **options).converged and from_above


def test_a_large_run_is_checked_from_below_by_default(from_above):
    assert dwr.solve(*poisson(2, cells=40), tolerance=1e-3).converged and not from_above
    assert dwr.solve(*poisson(2, cells=8), tolerance=1e-2).converged and from_above


@pytest.mark.parametrize("reason", ["linear elements", "a tight tolerance", "slow convergence"])
def test_the_check_from_above_stays(reason, from_above):
    case, tolerance = poisson(1), 0.1
    if reason == "a tight tolerance":
        case = poisson(2)
        tolerance = 1.1 * dwr.solve(*case, tolerance=1, solver_parameters=NEVER).uncertainty
        from_above.clear()
    elif reason == "slow convergence":
        case = poisson(3, singular=True)
    result = dwr.solve(*case, tolerance=tolerance, solver_parameters=AT_ANY_SIZE)
    assert result.converged and len(result.history) == 1 and from_above


def test_it_is_stored_and_a_tighter_tolerance_goes_the_way_of_a_fresh_run(tmp_path, from_above):
    first = dwr.solve(*poisson(2), tolerance=1e-2, output=tmp_path, solver_parameters=AT_ANY_SIZE)
    assert dwr.load(tmp_path).budget == first.budget and "unchecked" not in str(dwr.load(tmp_path))
    again = dwr.solve(*poisson(2), tolerance=1e-2, output=tmp_path, solver_parameters=AT_ANY_SIZE)
    assert again.budget == first.budget and not from_above
    tighter = {"tolerance": 0.5 * first.uncertainty, "solver_parameters": AT_ANY_SIZE}
    resumed = dwr.solve(*poisson(2), output=tmp_path, **tighter)
    assert from_above and resumed.converged
    assert resumed.budget == pytest.approx(dwr.solve(*poisson(2), **tighter).budget)


@pytest.mark.parametrize(
    ("law", "is_stable"),
    [
        (lambda u, v: (1 + u**2) * u.dx(0) * v.dx(0) + u.dx(0) * v, True),
        (lambda u, v: (u.dx(0) - u**2 / 2) * v.dx(0), True),
        (lambda u, v: u.dx(0) * v.dx(0) + (u**3 - u) * v, False),
        (lambda u, v: (1 + u**2) * u.dx(0) * v.dx(0) - 9 * u * v, False),
        (lambda u, v: u.dx(0) / (1 + u.dx(0) ** 2) * v.dx(0), False),
        (lambda u, v: u.dx(0) * v.dx(0) + u.dx(0) ** 2 * v, False),
    ],
    ids=["k(u)", "Burgers", "Allen-Cahn", "growth", "Perona-Malik", "KPZ"],
)
def test_only_a_conservation_law_is_spared_the_search_for_instabilities(law, is_stable):
    V = FunctionSpace(unit_mesh("interval", 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (dwr.Dt(u + u**3) * v + law(u, v)) * dx
    assert dwr.Problem(F, u).cannot_be_unstable == is_stable
    assert not dwr.Problem(F - u**2 * v * ds, u).cannot_be_unstable


def test_a_weak_layer_beneath_a_smooth_error_is_checked_from_above():
    """The layer has 7% of the dissipation, but each degree finds only a thousandth of that."""
    V = FunctionSpace(unit_mesh("quadrilateral", 40), "CG", 2)
    x, y = SpatialCoordinate(V.mesh())
    diffusion, height = 1e-5, 0.01
    smooth = sin(4 * pi * x) * cos(3 * pi * y) + x
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1 - height, 2)]
    source = smooth.dx(0) - diffusion * div(grad(smooth))
    problem = dwr.Transport(V, (1, 0), diffusion, source=source, bcs=bcs, supg="auto")
    goal = dwr.Goal(diffusion * dot(grad(problem.u), grad(problem.u)) * dx)
    result = dwr.solve(problem, goal, tolerance=3e-5, adapt_degrees=True)
    true = diffusion * (25 * np.pi**2 / 4 + 1 - 2 * height) + height**2 / 2
    assert result.converged and abs(result.value - true) <= result.uncertainty
