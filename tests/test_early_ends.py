"""A run whose goals are all crossings needs nothing after the last of them."""

import numpy as np
import pytest
from firedrake import *
from support import rod, solved_within

import firedrake_dwr as dwr
from benchmarks.trust.case import Case
from firedrake_dwr import t


def runaway(rate=1):
    """u = −ln(1 − rate·t)"""
    problem, *_ = rod(lambda u: -rate * exp(u))
    return Case(problem, dwr.Crossing(dwr.PointValue(1.0), 2), [0, 2], (1 - np.exp(-2)) / float(rate))


def test_a_quantity_that_loses_its_value():
    problem, u, _ = rod(lambda u: -1)
    solved_within(Case(problem, dwr.Crossing(dwr.PointValue(1.0, of=sqrt(1 - u)), 0.5), [0, 2], 0.75), 1e-3)
    voltage = dwr.PointValue(1.0, of=3.7 + 0.1 * ln(1 - u))
    solved_within(Case(problem, dwr.Crossing(voltage, 3.3), [0, 5], 1 - np.exp(-4)), 1e-3)


def test_data_that_loses_its_value():
    problem, u, _ = rod(lambda u: -1 / sqrt(1 - t))
    solved_within(Case(problem, dwr.Crossing(u * dx, 1), [0, 3], 0.75), 1e-3)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel(2))])
def test_a_solution_that_blows_up(ranks):
    case = runaway()
    assert case.true < solved_within(case, 1e-3).times[-1] < 1.1


def test_a_level_just_before_the_blow_up():
    """On the first grid u_h and u⁺ part too fast for that crossing to be sure."""
    case = runaway()
    solved_within(Case(case.problem, dwr.Crossing(dwr.PointValue(1.0), 5.5), [0, 7], 1 - np.exp(-5.5)), 1e-2)


@pytest.mark.slow
def test_a_blow_up_before_the_last_crossing_or_under_another_goal_is_an_error():
    case = runaway()
    for other in dwr.Crossing(dwr.PointValue(1.0), -1), dwr.PointValue(1.0):
        with pytest.raises(dwr.SolveError):
            dwr.solve(case.problem, [case.goal, other], case.times, relative_tolerance=1e-2)


def test_it_is_written_and_resumed(folder):
    case = runaway()
    arguments = {"times": case.times, "output": dwr.Output(folder, times=[0.5, 2]), "adapt_degrees": True}
    first = dwr.solve(case.problem, case.goal, relative_tolerance=1e-2, **arguments)
    assert dwr.load(folder).value == first.value
    result = dwr.solve(case.problem, case.goal, relative_tolerance=1e-6, **arguments)
    assert result.converged and result.value == pytest.approx(case.true, rel=1e-6)
    assert result.history[0].value == first.history[0].value


def test_it_has_a_gradient():
    rate = Constant(1.25)
    case = runaway(rate)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-4, controls=[rate])
    assert result.gradient[0] == pytest.approx(-case.true / 1.25, rel=1e-2)
