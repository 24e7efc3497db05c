"""Arithmetic on goals, peaks and crossings."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, solved_and_estimated, steps, unit_mesh, with_limits

import firedrake_dwr as dwr
from benchmarks.trust import questions
from benchmarks.trust.case import Case, scalar
from firedrake_dwr import Dt, t
from firedrake_dwr.output.fingerprint import _structure, digest
from firedrake_dwr.quantities import loads


@pytest.mark.parametrize(
    ("maker", "tolerance"),
    [
        (questions.outlet_concentration, 1e-4),
        (questions.variance_of_a_cloud, 1e-4),
        (questions.short_lived_product, 1e-3),
        (questions.half_time, 1e-6),
        (questions.near_miss, 1e-3),
        (questions.early_arrival, 1e-2),
        (questions.passing_centroid, 1e-4),
    ],
)
def test_converges_with_a_true_estimate(maker, tolerance):
    solved_and_estimated(maker(1), tolerance)


@pytest.mark.parametrize(
    ("maker", "time", "point"),
    [
        (questions.peak_outflow, 0.1571223048, None),
        (questions.torsion, None, (0.5, 0.5)),
        (questions.rival_in_time, 0.83, None),
        (questions.rival_in_space, None, (0.81, 0.69)),
        (questions.hottest_corner, 1, (1,)),
    ],
)
def test_a_maximum_and_its_place(maker, time, point):
    result = solved_and_estimated(maker(1), 1e-4)
    assert result.argmax == (time and pytest.approx(time, abs=2e-4), point and pytest.approx(point, abs=2e-4))


@pytest.mark.parametrize("offset", [-0.5, -2e-3, -1e-5, 0, 1e-3, 0.5])
def test_a_size_on_either_side_of_its_kink(offset):
    case = questions.outlet_concentration(1)
    goal = abs(case.goal - (case.true + offset))
    result = dwr.solve(case.problem, goal, case.times, tolerance=1e-4, adapt_degrees=True)
    assert result.converged and abs(result.value - abs(offset)) <= result.uncertainty


def test_a_size_whose_estimate_cancels_across_its_kink_keeps_its_uncertainty():
    case = questions.outlet_concentration(1)
    plain = dwr.solve(case.problem, case.goal, case.times)
    folded = dwr.solve(case.problem, abs(case.goal - (plain.value + plain.estimate / 2)), case.times)
    assert abs(folded.estimate) < 1e-3 * abs(plain.estimate) and folded.uncertainty > abs(plain.estimate)


def test_the_largest_size_of_a_swing_and_its_gradient():
    height = Constant(2.0)
    problem = questions.manufactured(UnitIntervalMesh(3), 1, lambda x: height * sin(pi * x) * t * cos(3 * t))
    size = abs(dwr.PointValue(0.5))
    goals = [dwr.Maximum(size), size]
    result = dwr.solve(problem, goals, [0, 1.5], tolerance=1e-5, adapt_degrees=True, controls=[height])
    times = np.linspace(0, 1.5, 100_001)
    sizes = abs(times * np.cos(3 * times))
    assert result.converged and result.value == pytest.approx([2 * sizes.max(), 2 * sizes[-1]], abs=1e-5)
    assert np.ravel(result.gradient) == pytest.approx([sizes.max(), sizes[-1]], abs=1e-4)


def two_walls():
    V, u, v, x, y = scalar(unit_mesh("quadrilateral"), 1)
    F = (Dt(u) * v + dot(grad(u), grad(v)) - exp(x + 2 * y) * cos(4 * t) * v) * dx
    return dwr.Problem(F, u, DirichletBC(V, t * x * y, (1, 2, 3)), initial=0)


def all_kinds(problem):
    u = problem.u
    mean, left, floor = dwr.Goal(u * dx), dwr.BoundaryFlux(1), dwr.BoundaryFlux(3, SpatialCoordinate(problem.mesh)[0])
    return [
        mean - 2 * left + floor,
        (mean - 3) ** 2 * left / (dwr.L2Norm() + floor**2),
        2 ** dwr.PointValue((0.4, 0.7)) * (1 + mean**2) ** left,
        dwr.Maximum(u),
        -dwr.Maximum(-left / (2 + dwr.Goal(final=u * u * dx)), window=(0.5, 1)),
        dwr.Crossing(u * dx, 0.15) / dwr.Maximum(u * dx),
        dwr.Misfit([(0.2, 0.3), (0.9, 0.9)], steps(40), np.full((41, 2), 0.1)),
    ]


def test_each_estimate_is_the_gain_of_one_more_degree():
    """So the chain rule, the mean of two peaks and the crossing's secant all leave no remainder."""
    problem = two_walls()
    result = dwr.solve(problem, all_kinds(problem), steps(4), quadrature=(6, 8))
    V = FunctionSpace(problem.mesh, "CG", 2)
    u = Function(V)
    x, y = SpatialCoordinate(problem.mesh)
    F = replace(problem.F, {problem.u: u, problem.F.arguments()[0]: TestFunction(V)})
    higher = dwr.Problem(F, u, DirichletBC(V, t * x * y, (1, 2, 3)), initial=0)
    better = dwr.forward(higher, all_kinds(higher), times=steps(4), time_degree=2, quadrature=(6, 8))
    assert result.value == pytest.approx(
        dwr.forward(problem, all_kinds(problem), times=steps(4), quadrature=(6, 8)).value
    )
    assert result.estimate == pytest.approx(np.subtract(better.value, result.value), rel=1e-4, abs=1e-6)


def test_arithmetic_takes_one_dual(monkeypatch):
    counts = []
    on_slab = loads.GoalLoads.on_slab
    monkeypatch.setattr(loads.GoalLoads, "on_slab", lambda *given: counts.append(on_slab(*given)) or counts[-1])
    problem = two_walls()
    dwr.solve(problem, sum(all_kinds(problem)[:3]) * np.float64(2), steps(2))
    assert list(map(len, counts)) == [1, 1]


def test_a_denominator_near_zero_is_named():
    problem = questions.manufactured(unit_mesh("interval", 3), 1, lambda x: sin(2 * pi * x))
    goal = dwr.L2Norm() / dwr.Goal(problem.u * dx, name="mass")
    result = dwr.solve(problem, goal, relative_tolerance=1e-2)
    assert not result.converged and "denominator 'mass' is near zero" in result.reason
    assert result.uncertainty == np.inf and len(result.history) < 5


def test_a_level_that_is_never_reached(tmp_path):
    case = questions.peak_outflow(1)
    goals = [dwr.Crossing(dwr.BoundaryFlux(2), 0.6), dwr.Goal(case.problem.u * dx)]
    result = dwr.solve(case.problem, goals, [0, 1], relative_tolerance=1e-2, adapt_degrees=True, output=tmp_path)
    assert not result.converged and result.value[0] == np.inf and result.uncertainty[1] < 1e-2 * result.value[1]
    assert "level 0.6 is never reached: the closest approach is 0.520" in result.reason and "t = 0.157" in result.reason
    assert dwr.load(tmp_path).value == result.value


def test_a_crossing_from_above_or_by_a_jump():
    _, u, v, _ = scalar(unit_mesh("interval"), 1)
    problem = dwr.Problem((Dt(u) + u) * v * dx, u, initial=1)
    solved_and_estimated(Case(problem, dwr.Crossing(u * dx, 0.5), [0, np.log(2), 2], np.log(2)), 1e-6)
    switched = dwr.Crossing(conditional(t > 0.3, 3, 1) * u * dx, 2)
    result = dwr.solve(problem, [switched, dwr.Crossing(u * dx, 1)], [0, 1], tolerance=1e-3)
    assert result.converged and result.value == pytest.approx([0.3, 0], abs=1e-3)


def test_no_mesh_is_taken_to_make_a_crossing_instant():
    """On the given mesh, the point beside the wall is past the level as soon as the wall is heated."""
    case = questions.early_arrival(1)
    result = dwr.solve(case.problem, case.goal, case.times, tolerance=1e-5, adapt_degrees=True)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


def check_restart(folder, **more):
    problem = two_walls()
    goals = all_kinds(problem)[3:]
    whole = dwr.solve(problem, goals, steps(2), relative_tolerance=0.03, **more)
    output = dwr.Output(folder, times=())
    dwr.solve(problem, goals, steps(2), relative_tolerance=0.03, max_loops=1, output=output, **more)
    resumed = dwr.solve(problem, goals, steps(2), relative_tolerance=0.03, output=output, **more)
    assert whole.converged and len(whole.history) > 1 and resumed.value == pytest.approx(whole.value, rel=1e-9)
    loaded = dwr.load(folder)
    assert loaded.argmax == resumed.argmax and loaded.budget == tuple(map(pytest.approx, resumed.budget))
    with pytest.raises(dwr.CheckpointError, match="the goal"):
        dwr.solve(problem, [2 * goals[0], *goals[1:]], steps(2), output=output, **more)
    return whole


def test_output_and_restart(tmp_path):
    result = check_restart(tmp_path, adapt_degrees=True)
    assert "Curves, peaks and crossings" in (tmp_path / "report.html").read_text()
    assert len(result.plot_events().axes) == 2


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_on_several_ranks(tmp_path):
    check_restart(COMM_WORLD.bcast(tmp_path), adapt_degrees=True)
    solved_and_estimated(questions.rival_in_space(1), 1e-3)
    solved_and_estimated(questions.theis(1), 1e-2)


def test_with_no_matrix():
    solved_and_estimated(questions.rival_in_space(1), 1e-3, solver_parameters=with_limits(matrix_free=0))


def test_a_flow_carries_what_is_watched():
    """In Poiseuille's flow, a source that is as large as the speed gives u = x at rest."""
    mesh = unit_mesh("quadrilateral")
    V, u, v, x, y = scalar(mesh, 1)
    flow = dwr.Stokes(mesh, 1, {1: (y * (1 - y), 0), (3, 4): (0, 0)})
    exact = x * exp(y) * t * exp(-2 * t)
    source = Dt(exact) + y * (1 - y) * exact.dx(0) - div(grad(exact))
    problem = dwr.Transport(
        V, flow.velocity, 1, source=source, bcs=DirichletBC(V, exact, (1, 3, 4)), flux={2: exact.dx(0)}
    )
    outflow = flow.velocity[0]
    mean = dwr.Goal(final=outflow * problem.u * ds(2)) / dwr.Goal(final=outflow * ds(2))
    solved_and_estimated(Case(problem, dwr.Maximum(mean), [0, 1], 3 * (3 - np.e) / np.e), 1e-4)


def test_a_drag_coefficient():
    """Of Brinkman's flow between two plates. The mean speed is a goal too."""
    V, u, v, _ = scalar(unit_mesh("interval", 3), 1)
    problem = dwr.Problem((0.1 * u.dx(0) * v.dx(0) + (10 * u - 1) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    coefficient = dwr.BoundaryFlux(1) / (0.5 * dwr.Goal(u * dx) ** 2)
    drag = np.tanh(5) / 10
    solved_and_estimated(Case(problem, coefficient, None, drag / (0.5 * ((1 - 2 * drag) / 10) ** 2)), 1e-6)


def test_a_scrambled_grid_has_the_curves_own_peak():
    problem = two_walls()
    result = dwr.solve(problem, dwr.Maximum(problem.u * dx), steps(3), marking=scrambling(), max_loops=2, time_degree=2)
    assert 0 <= result.value - result.series(problem.u * dx, steps(3000)).max() < 1e-6


REFUSALS = {
    "one number for the whole run": lambda p: dwr.Maximum(dwr.Goal(p.u * dx)),
    "'crossing' is one number": lambda p: dwr.Maximum(dwr.Crossing(dwr.Maximum(p.u), 1)),
    "takes a functional": lambda p: dwr.Crossing(p.u, 1),
    "takes a scalar": lambda p: dwr.Maximum(grad(p.u)),
    "finite number": lambda p: dwr.Crossing(p.u * dx, np.nan),
    "not with Constant": lambda p: dwr.L2Norm() * Constant(2),
    "takes no arithmetic": lambda p: 2 * dwr.L2Error(),
    "divided by zero": lambda p: dwr.L2Norm() / 0,
    "not a functional of u": lambda p: dwr.solve(p, 2 * dwr.Goal(1 * dx(p.mesh)), [0, 1]),
    "window.*lies outside": lambda p: dwr.solve(p, 2 * dwr.Maximum(p.u, window=(2, 3)), [0, 1]),
    "switches inside cells": lambda p: dwr.solve(
        p, dwr.Maximum(conditional(SpatialCoordinate(p.mesh)[0] < 0.3, p.u, 0)), [0, 1]
    ),
    "Crossing is a time": lambda p: dwr.solve((q := questions.torsion(1).problem), dwr.Crossing(q.u * dx, 1)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises((ValueError, TypeError, ZeroDivisionError, dwr.UnsupportedError), match=message):
        REFUSALS[message](questions.membrane(1))


def decay():
    V, u, v, x = scalar(unit_mesh("interval"), 1)
    return dwr.Problem((Dt(u) + u) * v * dx, u, initial=1 + x), u


def doubled(goal, times):
    for _ in range(times):
        goal = goal + goal
    return goal


def test_shared_parts_are_worked_out_once(folder):
    problem, u = decay()
    mass = dwr.Goal(final=u * dx, name="mass")
    plain = [mass, dwr.Maximum(mass), 1 / mass]
    shared = [doubled(mass, 80) / 2**80, doubled(dwr.Maximum(doubled(mass, 40)), 40) / 2**80, 2**80 / doubled(mass, 80)]
    expected = dwr.solve(problem, plain, steps(2))
    result = dwr.solve(problem, shared, steps(2), output=dwr.Output(folder, times=()))
    for name in "value", "estimate", "uncertainty":
        assert getattr(result, name) == pytest.approx(getattr(expected, name), rel=1e-6)
    assert len(shared[0].name) < 300


def test_a_sum_may_be_deeper_than_the_stack():
    problem, u = decay()
    mass = dwr.Goal(final=u * dx)
    result = dwr.solve(problem, [mass, sum(dwr.Goal(final=u * dx) for _ in range(1500))], steps(1))
    assert result.value[1] == pytest.approx(1500 * result.value[0])
    assert result.estimate[1] == pytest.approx(1500 * result.estimate[0])


def test_a_structure_has_the_digest_of_its_formula_written_out():
    def written_out(goal):
        return [goal, *(part for operand in goal.operands for part in written_out(operand))]

    a, b = dwr.PointValue(0.1), dwr.PointValue(0.2)
    ratio = b / (a + 1)
    for goal in a, a - b, doubled(ratio, 8) * a, dwr.Maximum(ratio * ratio) - dwr.Crossing(ratio, 2) ** b:
        parts = written_out(goal)
        integrals = dict.fromkeys(id(part) for part in parts if not part.operands)
        places = {key: place for place, key in enumerate(integrals)}
        expected = digest(*(digest(places.get(id(part)), *part.description()) for part in parts))
        assert _structure(goal) == expected
    assert len({_structure(doubled(a, 60) + doubled(other, times)) for other, times in ((a, 1), (b, 1), (a, 2))}) == 3


def test_each_goal_prints_under_a_name_of_its_own(folder):
    problem, u = decay()
    goals = [dwr.PointValue(0.2), dwr.PointValue(0.2, name=7), dwr.PointValue(0.7), dwr.L2Norm()]
    result = dwr.solve(problem, goals, steps(1), output=dwr.Output(folder, times=()))
    for shown in repr(result), repr(dwr.load(folder)):
        assert all(f" {name} = " in shown for name in ("point value[0]", "7", "point value[2]", "L2 norm"))


@pytest.mark.parametrize("quadrature", [None, (3, 3)])
def test_advice_fits_the_options_that_were_given(quadrature):
    V, u, v, x = scalar(unit_mesh("interval"), 1)
    problem = dwr.Problem((u - 1) * v * dx, u)
    goal = dwr.Goal(final=u * abs(x - 0.3) ** -0.5 * dx)
    result = dwr.solve(problem, goal, tolerance=1e-12, max_loops=1, max_depth=0, quadrature=quadrature)
    assert "'quadrature'" in result.reason and ("quadrature=" in result.reason) == bool(quadrature)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - v) * dx, u, DirichletBC(V, 0, 1))
    adapts = bool(quadrature)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), tolerance=1e-12, max_loops=1, adapt_degrees=adapts)
    assert "'space'" in result.reason and ("adapt_degrees" in result.reason) != adapts
