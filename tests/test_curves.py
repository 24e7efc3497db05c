"""`Curve`, and a `Maximum` over space as a quantity in time."""

import csv
from functools import partial

import numpy as np
import pytest
from firedrake import *
from support import rod, scrambling

import firedrake_dwr as dwr
from benchmarks.trust import curves
from benchmarks.trust.questions import manufactured, membrane
from firedrake_dwr import t

TIMES = np.linspace(0, 1, 41)


def solved(case, tolerance, **options):
    return dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **options)


@pytest.mark.parametrize("make", curves.CASES[:1] + curves.CASES[2:-1])
def test_the_uncertainty_holds_at_every_time(make):
    case = make(1)
    result = solved(case, 1e-2, adapt_degrees=True)
    assert result.converged and np.shape(result.value) == np.shape(case.true)
    assert np.abs(result.value - case.true).max() <= result.uncertainty <= 1e-2 * np.abs(case.true).max()


@pytest.mark.parametrize("of_peak", [False, True])
def test_the_estimate_is_what_one_more_degree_changes(of_peak):
    """On meshes that differ from slab to slab. The dual's estimate is the largest entry of the curve's."""
    problem = manufactured(UnitSquareMesh(2, 2), 1, lambda x, y: sin(3 * x + t) * cos(y - 0.3) * exp(-t))
    goal = dwr.Curve(problem.u if of_peak else dwr.PointValue((0.3, 0.4)), TIMES)
    result = dwr.solve(problem, goal, [0, 0.5, 1], marking=scrambling(), max_loops=3)
    last = result.history[-1]
    assert last.eta_time + last.eta_space == pytest.approx(abs(result.estimate).max(), rel=1e-6)
    if not of_peak:
        assert result.value[1:] == pytest.approx(result.probe((0.3, 0.4), TIMES[1:]))
        error = np.sin(0.9 + TIMES) * np.cos(0.1) * np.exp(-TIMES) - result.value
        assert abs(result.estimate - error).max() < 0.2 * abs(error).max()


def test_times_in_any_order_and_the_start():
    """u is zero at first, but every grid starts with a jump. The second goal is an ordinary one."""
    problem = membrane(1)
    times = [0.7, 0, 0.01, 0.7, 1]
    goals = [dwr.Curve(problem.u * dx, times), dwr.Goal(final=problem.u * dx)]
    result = dwr.solve(problem, goals, [0, 1], tolerance=1e-3)
    odd = np.pi * np.arange(1, 99, 2)[:, None]
    true = 0.5 - (4 / odd**2 * np.exp(-(odd**2) * times)).sum(0)
    curve, last = result.value
    assert result.converged and curve[1] == 0 and curve[-1] == pytest.approx(last)
    assert np.delete(abs(curve - true), 1).max() <= result.uncertainty[0]
    assert dwr.forward(problem, goals[0], times=[0, 1]).value.shape == (5,)


def test_the_top_of_the_initial_value_is_its_own():
    """An interpolant of a step would overshoot, and samples of a bump fall short."""
    for initial in (lambda x: conditional(abs(x - 0.4) < 0.13, 1, 0), lambda x: cos(x - 0.41)):
        problem, u, _ = rod(lambda u: u, initial)
        result = dwr.solve(problem, dwr.Curve(u, [0, 1]), [0, 1], max_loops=2)
        assert result.value[0] == pytest.approx(1, abs=1e-5)


def test_a_spread_in_space_crosses_its_level():
    """Arithmetic on two peaks: the range of cos(πx) decays at the rate 1 + π²/10."""
    problem, u, _ = rod(lambda u: u, lambda x: cos(pi * x))
    result = dwr.solve(problem, dwr.Crossing(dwr.Maximum(u) + dwr.Maximum(-u), 1), [0, 1], tolerance=1e-3)
    assert result.converged and abs(result.value - np.log(2) / (1 + np.pi**2 / 10)) <= result.uncertainty


def test_the_gradient_of_a_peak_s_crossing():
    rate = Constant(1.0)
    problem, u, _ = rod(lambda u: rate * u, lambda x: cos(pi * x))
    run = partial(dwr.solve, problem, dwr.Crossing(dwr.Maximum(u * (1 - u)), 0.2, window=(0.3, 1)), [0, 0.6, 1])
    (gradient,) = run(controls=[rate]).gradient
    values = []
    for step in 1e-5, -1e-5:
        rate.assign(1 + step)
        values.append(run().value)
    assert gradient == pytest.approx(np.subtract(*values) / 2e-5, rel=1e-4)


def test_an_error_source_counts_where_the_estimate_vanishes():
    """Every degree is exact on the polygon, whose area is not the disc's."""
    x, y = SpatialCoordinate(mesh := UnitDiskMesh(0))
    V = FunctionSpace(dwr.curved(mesh, {1: x**2 + y**2 - 1}), "CG", 1)
    problem = dwr.Transport(V, diffusion=1, source=1)
    result = dwr.solve(problem, dwr.Curve(problem.u * dx, TIMES), [0, 1], max_loops=1)
    assert result.budget["geometry"] >= abs(result.value - np.pi * TIMES).max() > 0


def test_files_and_restart(tmp_path):
    case = curves.outflow_of_a_membrane(1)
    case.goal.name = "=flux, <b>"
    whole = solved(case, 1e-2)
    solved(case, 1e-2, output=tmp_path, max_loops=2)
    resumed = solved(case, 1e-2, output=tmp_path)
    loaded = dwr.load(tmp_path)
    for result in resumed, loaded:
        assert result.value == pytest.approx(whole.value) and result.budget == pytest.approx(whole.budget)
        assert result.history[0].value == pytest.approx(whole.history[0].value)
    with open(tmp_path / "curves.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["goal"] for row in rows} == {"'=flux, <b>"}
    for column, expected in ("time", case.goal.times), ("value", loaded.value), ("uncertainty", loaded.uncertainty):
        assert (np.array([float(row[column]) for row in rows]) == expected).all()
    report = (tmp_path / "report.html").read_text()
    assert "Curves, peaks and crossings" in report and "<b>" not in report
    (band,) = loaded.plot_events().axes[0].collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(loaded.value.max() + loaded.uncertainty)
    with pytest.raises(dwr.CheckpointError, match="goal"):
        dwr.solve(case.problem, dwr.Curve(dwr.BoundaryFlux(2), TIMES), case.times, output=tmp_path)


def test_a_quantity_with_no_value_is_named():
    problem, u, _ = rod(lambda u: u)
    result = dwr.solve(
        problem, dwr.Curve(dwr.Goal(final=u * dx) / dwr.Goal(final=u * ds), TIMES), [0, 1], tolerance=1, max_loops=2
    )
    assert not result.converged and "no value at t = 0" in result.reason and np.isnan(result.value).all()


def test_refusals():
    rate = Constant(1.0)
    problem, u, _ = rod(lambda u: rate * u, 1)
    curve = dwr.Curve(u * dx, TIMES)
    for attempt, words in [
        (lambda: 2 * curve, "takes no arithmetic"),
        (lambda: dwr.Maximum(curve), "a value at each time"),
        (lambda: dwr.Curve(dwr.Goal(u * dx), TIMES), "a value at each time"),
        (lambda: dwr.Curve(grad(u), TIMES), "takes a scalar"),
        (lambda: dwr.Curve(u * dx, []), "list of finite numbers"),
        (lambda: dwr.Crossing(dwr.Maximum(u, (0, 1)), 1), "takes no window"),
        (lambda: dwr.solve(problem, curve, [0, 0.5]), r"20 time\(s\) outside"),
        (lambda: dwr.solve(dwr.Transport(u.function_space(), reaction=1), dwr.Curve(dwr.PointValue([0]), 0)), "steady"),
        (lambda: dwr.solve(problem, curve, [0, 1], controls=[rate]), "no gradient"),
        (lambda: dwr.minimise(problem, curve, [rate], [0, 1], control_tolerance=1), "write a Misfit"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [curves.heat_taken_up, curves.top_of_a_puff, curves.first_melting])
def test_on_two_ranks(make):
    case = make(1)
    result = solved(case, 3e-2)
    assert result.converged and np.abs(result.value - case.true).max() <= result.uncertainty
    assert all(np.array_equal(value, result.value) for value in COMM_WORLD.allgather(result.value))
