"""Standard errors, residuals and predictions of a fit, against NIST, SciPy and closed forms."""

import numpy as np
import pytest
from firedrake import *
from scipy import optimize, stats

import firedrake_dwr as dwr
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt
from firedrake_dwr.optimisation.standard_errors import least_squares_errors

DAYS = np.array([1.0, 2, 3, 5, 7, 10])
DEMAND = np.array([109.0, 149, 149, 191, 213, 224])
CERTIFIED = [213.80940889, 0.54723748542], [12.354515176, 0.10455993237]
"""BoxBOD of NIST's Statistical Reference Datasets: the parameters, and their standard errors."""


def demand(time, ultimate, rate):
    return ultimate * -np.expm1(-rate * time)


def bottle(ultimate, rate):
    _, u, v, _ = scalar(UnitIntervalMesh(2), 1)
    return dwr.Problem((Dt(u) - rate * (ultimate - u)) * v * dx, u, initial=0)


def fitted(goal=None, control_tolerance=(1e-3, 1e-5), **arguments):
    controls = Constant(200.0, name="b1"), Constant(0.5, name="b2")
    goal = goal or dwr.Misfit([0.5], DAYS, DEMAND)
    return dwr.minimise(
        bottle(*controls), goal, controls, [0, 10], control_tolerance=control_tolerance, adapt_degrees=True, **arguments
    )


def by_scipy(times=DAYS, readings=DEMAND, **arguments):
    return optimize.curve_fit(demand, times, readings, CERTIFIED[0], xtol=1e-14, ftol=1e-14, **arguments)


@pytest.fixture(scope="module")
def box_bod():
    return fitted()


def test_nists_certified_values(box_bod):
    assert box_bod.converged
    assert box_bod.controls == pytest.approx(CERTIFIED[0], rel=2e-5)
    assert box_bod.standard_errors == pytest.approx(CERTIFIED[1], rel=5e-5)
    assert box_bod.covariance == pytest.approx(by_scipy()[1], rel=1e-4)
    assert box_bod.residuals == pytest.approx(DEMAND - demand(DAYS, *CERTIFIED[0]), abs=1e-2)
    assert "(discretisation) ± 12 (standard error)" in repr(box_bod)
    assert "noise from the residuals = 17.09 for 4 degrees of freedom" in repr(box_bod)


def test_a_prediction_beyond_the_readings(box_bod):
    (ultimate, rate), covariance = by_scipy()
    slopes = np.array([demand(12, 1, rate), ultimate * 12 * np.exp(-12 * rate)])
    value, error = box_bod.predict(dwr.PointValue(0.5), [0, 12])
    assert error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-2)
    assert abs(value - demand(12, ultimate, rate)) < error / 10


def test_predictions_of_a_list_of_goals(box_bod):
    (ultimate, rate), covariance = by_scipy()
    slopes = np.array([-100 / (rate * ultimate * (ultimate - 100)), np.log1p(-100 / ultimate) / rate**2])
    crossing, last = box_bod.predict([dwr.Crossing(dwr.PointValue(0.5), 100), dwr.PointValue(0.5)], tolerance=1e-4)
    assert crossing.standard_error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-2)
    assert last.value == pytest.approx(demand(10, ultimate, rate), abs=1e-2)


@pytest.mark.parallel([1, 2])
def test_given_noise_with_readings_out_of_order_and_missing():
    order = [3, 0, 5, 1, 4, 2]
    sigma = np.linspace(5, 20, 6)
    readings = np.column_stack([DEMAND, np.full(6, np.nan)])[order]
    fit = fitted(dwr.Misfit([0.2, 0.7], DAYS[order], readings, sigma=sigma[order, None]))
    best, covariance = by_scipy(sigma=sigma, absolute_sigma=True)
    residuals = DEMAND - demand(DAYS, *best)
    assert fit.covariance == pytest.approx(covariance, rel=1e-3)
    assert fit.residuals[:, 0] == pytest.approx(residuals[order], abs=1e-2) and np.isnan(fit.residuals[:, 1]).all()
    assert f"χ² = {((residuals / sigma) ** 2).sum():.4g} for 4 degrees of freedom" in repr(fit)


def test_a_sum_of_misfits_counts_as_one():
    early, late = (dwr.Misfit([0.5], DAYS[rows], DEMAND[rows]) for rows in (slice(2), slice(2, None)))
    fit = fitted((early + late) / 3)
    assert fit.standard_errors == pytest.approx(CERTIFIED[1], rel=1e-3)
    assert list(map(len, fit.residuals)) == [2, 4]


def test_a_control_on_its_bound_has_no_standard_error():
    fit = fitted(bounds=[None, (0.1, 0.5)])
    _, ((variance,),) = optimize.curve_fit(lambda time, ultimate: demand(time, ultimate, 0.5), DAYS, DEMAND, [200])
    assert fit.standard_errors[0] == pytest.approx(np.sqrt(variance), rel=1e-3) and np.isnan(fit.standard_errors[1])
    assert "on its bound and so with no standard error" in repr(fit)
    error = fit.predict(dwr.PointValue(0.5)).standard_error
    assert error == pytest.approx(np.sqrt(variance) * demand(10, 1, 0.5), rel=1e-2)


def rod(source):
    V, u, v, x = scalar(UnitIntervalMesh(4), 2)
    return dwr.Problem((u.dx(0) * v.dx(0) - source(x) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))


SENSORS = np.linspace(0.1, 0.9, 9)
RESPONSES = np.column_stack([(SENSORS - SENSORS**2) / 2, (SENSORS - SENSORS**3) / 6])
"""Of the rod, to the sources 1 and x."""


def noisy(seed):
    return RESPONSES @ [1, 2] + np.random.default_rng(seed).normal(0, 1e-3, len(SENSORS))


def test_a_vector_and_a_sensors_offset_in_a_steady_problem():
    load, offset = Constant([1.0, 1.0], name="load"), Constant(0.1)
    problem = rod(lambda x: load[0] + load[1] * x)
    misfit = dwr.Misfit(SENSORS, None, noisy(0), of=problem.u + offset, sigma=1e-3)
    fit = dwr.minimise(problem, misfit, [load, offset], control_tolerance=1e-5, adapt_degrees=True)
    design = np.column_stack([RESPONSES, np.ones(len(SENSORS))])
    covariance = 1e-6 * np.linalg.inv(design.T @ design)
    assert fit.covariance == pytest.approx(covariance, rel=1e-3, abs=1e-9)
    assert fit.standard_errors[0].shape == (2,) and "(standard errors)" in repr(fit)
    load.assign([7.0, 0.3])
    value, error = fit.predict(dwr.PointValue(0.5))
    assert value == pytest.approx(RESPONSES[4] @ fit.controls[0], abs=error / 10)
    assert error == pytest.approx(np.sqrt(RESPONSES[4] @ covariance[:2, :2] @ RESPONSES[4]), rel=1e-2)
    assert load.values().tolist() == [7.0, 0.3]


@pytest.mark.parametrize("obstacle", ["no plain sum of Misfits", "a control is a field"])
def test_a_fit_with_no_standard_errors_says_why(obstacle):
    V, u, v, _ = scalar(UnitIntervalMesh(2), 2)
    load = Function(FunctionSpace(V.mesh(), "DG", 0)) if "field" in obstacle else Constant(1.0)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - load * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    goal = dwr.Misfit(SENSORS, None, noisy(0))
    if "sum" in obstacle:
        goal += dwr.Goal(1e-3 * u**2 * dx)
    fit = dwr.minimise(problem, goal, [load], control_tolerance=1e-2)
    assert fit.covariance is None and fit.standard_errors is None and obstacle in repr(fit)
    assert fit.residuals == pytest.approx(noisy(0) - fit.probe(SENSORS), abs=1e-12)
    with pytest.raises(ValueError, match=obstacle):
        fit.predict(dwr.PointValue(0.5))


def test_they_are_stored_and_reported(tmp_path):
    fit = fitted(control_tolerance=(1, 1e-2), output=tmp_path)
    loaded = dwr.load(tmp_path)
    assert repr(loaded) == repr(fit)
    assert np.array_equal(loaded.covariance, fit.covariance) and np.array_equal(loaded.residuals, fit.residuals)
    readings, residuals = loaded.plot_fit().axes
    assert np.array_equal(readings.lines[0].get_ydata(), DEMAND)
    assert np.array_equal(residuals.lines[0].get_ydata(), fit.residuals)
    page = (tmp_path / "report.html").read_text()
    assert "(standard error)" in page and "Readings, fit and residuals" in page
    with pytest.raises(ValueError, match="run the program again"):
        loaded.predict(dwr.PointValue(0.5))
    resumed = fitted(control_tolerance=(1, 1e-2), output=tmp_path)
    assert resumed.covariance == pytest.approx(fit.covariance, rel=1e-4)


def test_controls_that_the_readings_cannot_tell_apart():
    jacobian = np.column_stack([SENSORS, 2 * SENSORS, np.ones(9)])
    found = least_squares_errors(jacobian, np.zeros(9), np.ones(9), np.ones(9))
    assert np.isinf(found.covariance[:2]).all() and found.chi_squared.freedom == 7
    assert found.covariance[2, 2] == pytest.approx(np.linalg.inv(jacobian[:, 1:].T @ jacobian[:, 1:])[1, 1])


def test_as_many_controls_as_readings_leave_no_estimate_of_the_noise():
    found = least_squares_errors(np.eye(2), np.zeros(2), np.ones(2), np.full(2, np.nan))
    assert np.isinf(found.covariance).all() and found.noise == (np.inf, 0)


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_should():
    """Of 200, between 181 and 197 lie within 95% intervals, but for one time in two hundred."""
    rate, scale = Constant(1.0), Constant(1.0)
    V, u, v, _ = scalar(UnitIntervalMesh(8), 3)
    problem = dwr.Problem((u.dx(0) * v.dx(0) + rate * u * v) * dx - scale * v * ds(1), u)
    exact = 3 * np.cosh(2 * (1 - SENSORS)) / (2 * np.sinh(2))
    covered = np.zeros(2)
    for seed in range(200):
        misfit = dwr.Misfit(SENSORS, None, exact + np.random.default_rng(seed).normal(0, 0.02, len(SENSORS)))
        fit = dwr.minimise(problem, misfit, [rate, scale], control_tolerance=1e-3)
        covered += abs(np.subtract(fit.controls, [4, 3])) < stats.t.ppf(0.975, 7) * np.array(fit.standard_errors)
    assert (covered >= 181).all() and (covered <= 197).all()
