"""Data that Gauss points would miss is found from its expression, and integrated accurately."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from firedrake import *
from scipy import integrate, special
from support import scrambling, slow, solved_within, steps, unit_mesh
from ufl.algorithms import expand_derivatives

import firedrake_dwr as dwr
from benchmarks.trust import long_tables, pitfalls
from benchmarks.trust.case import Case, scalar
from firedrake_dwr import Dt, internals, t
from firedrake_dwr.forms import expressions
from firedrake_dwr.quadrature import formulas
from firedrake_dwr.quadrature.operations import Range
from firedrake_dwr.quadrature.reader import Reader


def tank(mesh, source=0, initial=0, storage=1, decay=0, bcs=None):
    """Insulated, so that its mass is the integral of the data."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = ((Dt(storage * u) + decay * u - source) * v + inner(grad(u), grad(v))) * dx
    return dwr.Problem(F, u, bcs and bcs(V), initial), dwr.Goal(final=u * dx)


def assert_converges_to(true, problem, goal, times, tolerance, **more):
    result = dwr.solve(problem, goal, times, relative_tolerance=tolerance, **more)
    assert result.converged and abs(result.value - true) <= max(result.uncertainty, 1e-12 * abs(true)), result
    return result


def random_expression(random, terminals, depth):
    if not depth:
        return sum(random.normal() * terminal for terminal in terminals) + random.normal()
    a, b, c = (random_expression(random, terminals, random.integers(depth)) for _ in range(3))
    choices = [
        *(lambda f=f: f(a) for f in (sin, cos, tanh, atan, erf, lambda a: abs(a - 1))),
        *(lambda f=f: f(a, b) for f in (max_value, min_value, atan2)),
        lambda: exp(-(a**2)) * b + c,
        lambda: a**3 / (1 + b**2) - sqrt(1 + c**2),
        lambda: ln(1 + a**2) * dot(as_vector([a, b]), as_vector([b, c])),
        lambda: conditional(Or(a < b, Not(c >= 0)), a, c),
    ]
    return choices[random.integers(len(choices))]()


def test_formulas_have_ufls_values_and_lie_within_their_ranges():
    random, x = np.random.default_rng(0), SpatialCoordinate(unit_mesh("triangle"))
    for _ in range(60):
        expression = expand_derivatives(random_expression(random, [x[0], x[1], t], 3))
        (formula,) = Reader().entries(expression)
        parts = formulas.in_order([formula])
        hulls, starts = random.random((1, 20, 2)) + 0.3 * random.random((3, 20, 2)), random.random(20)
        points = np.einsum("sbp,pbi->sbi", random.dirichlet([1, 1, 1], (30, 20)), hulls)
        times = starts + 0.2 * random.random((30, 20))
        values = formulas.values(parts, points, times)[formula]
        low, high = formulas.ranges(parts, hulls, Range(starts, starts + 0.2))[formula]
        assert ((values >= low - 1e-12) & (values <= high + 1e-12)).all()
        assert values[0, 0] == pytest.approx(replace(expression, {t: float(times[0, 0])})(tuple(points[0, 0])))


@pytest.mark.parametrize("swapped", [False, True])
def test_a_maximum_ignores_a_nan(swapped):
    """In the kernels and in NumPy, in values, derivatives and ranges. The root is NaN left of the middle."""
    mesh = unit_mesh("interval")
    V = FunctionSpace(mesh, "CG", 1)
    u, v, (x,) = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    missing = Constant(np.nan)

    def of(extremum, a, b):
        return extremum(b, a) if swapped else extremum(a, b)

    upper = of(max_value, x - 2, (x - 0.5) ** 1.5)
    lower = of(min_value, x + 2, (x - 0.5) ** 1.5)
    problem = dwr.Problem((of(max_value, u**3 + u, missing) + of(min_value, u, missing) - 3) * v * dx, u)
    goals = [dwr.Goal(u * data * dx) for data in (upper, lower, upper.dx(0), lower.dx(0))]
    right = 0.5**2.5 / 2.5
    true = [right - 0.875, right + 1.125, 0.5 + 0.5**1.5, 0.5 + 0.5**1.5]
    assert dwr.forward(problem, goals, quadrature=(12, 1)).value == pytest.approx(true, rel=1e-4)

    points = np.array([[0.1], [0.4], [0.6], [0.9]])
    (y,), is_left = points.T, points[:, 0] < 0.5
    slope = np.where(is_left, 1, 1.5 * abs(y - 0.5) ** 0.5)
    expected = {upper.dx(0): slope, lower.dx(0): slope, of(max_value, x, missing): y, of(min_value, x, missing): y}
    expected |= {data: np.where(is_left, y + shift, abs(y - 0.5) ** 1.5) for data, shift in ((upper, -2), (lower, 2))}
    for data, values in expected.items():
        (formula,) = Reader().entries(expressions.expand_derivatives(data))
        parts, now = formulas.in_order([formula]), np.zeros(4)
        assert formulas.values(parts, points, now)[formula] == pytest.approx(values)
        low, high = formulas.ranges(parts, np.array([points - 0.15, points + 0.15]), Range(now, now))[formula]
        assert (low <= values).all() and (values <= high).all()


def test_a_root_of_the_unknown_does_not_hide_a_nan():
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    u, v = Function(V), TestFunction(V)
    with pytest.raises(dwr.SolveError):
        dwr.forward(dwr.Problem((u - 1 + sqrt(u + Constant(np.nan))) * v * dx, u))


def check_narrow_and_sharp_data():
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    moving = exp(-((x - 0.2 - t / 2) ** 2 + (y - 0.37) ** 2) / 0.02**2) / (pi * 0.02**2)
    assert dwr.forward(*tank(mesh, moving), times=[0, 1]).value == pytest.approx(1, rel=1e-4)
    disc = conditional((x - 0.61) ** 2 + (y - 0.27) ** 2 < 0.01**2, 1, 0)
    problem, goal = tank(mesh, initial=disc)
    assert_converges_to(np.pi * 1e-4, problem, goal, [0, 1], 2e-3)
    # On meshes with hanging nodes that change from slab to slab, too.
    result = dwr.solve(problem, goal, steps(2), max_loops=3, marking=scrambling())
    assert result.value == pytest.approx(np.pi * 1e-4, rel=2e-3)


def test_narrow_and_sharp_data():
    check_narrow_and_sharp_data()


@pytest.mark.parametrize("kind", ["strip", slow("ridge")])
def test_data_that_is_thin_along_a_whole_line(kind):
    mesh = unit_mesh("quadrilateral")
    x = SpatialCoordinate(mesh)[0]
    strip = conditional(And(x > 0.3, x < 0.3005), 2000, 0)
    ridge = exp(-(((x - 0.3) / 2e-5) ** 2)) / (2e-5 * sqrt(pi))
    assert_converges_to(1, *tank(mesh, {"strip": strip, "ridge": ridge}[kind]), [0, 1], 0.3)


def test_a_very_thin_sheet_is_found_or_named():
    mesh = unit_mesh("quadrilateral")

    def sheet(direction):
        s = dot(Constant(direction), SpatialCoordinate(mesh))
        return tank(mesh, conditional(And(s > 0.3, s < 0.3 + Constant(1e-7)), 1e7, 0))

    assert_converges_to(1, *sheet((1, 0)), [0, 1], 0.3)  # Along the mesh it takes few boxes.
    assert dwr.forward(*sheet((1, 0.1)), times=[0, 1]).value > 0.5  # The corner (1/4, 1/2) lies in this one.
    with pytest.raises(dwr.SolveError, match="too thin to integrate"):
        dwr.forward(*sheet((1, 1)), times=[0, 1])


def test_a_nonlinear_goal_sees_ripples_that_every_degree_averages_away():
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    problem = dwr.Transport(V, initial=1 + sin(400 * pi * SpatialCoordinate(V.mesh())[0]) / 2)
    assert_converges_to(1.125, problem, dwr.Goal(final=problem.u**2 * dx), [0, 1], 0.01)


def test_a_diffusion_that_vanishes_along_a_line_is_no_thin_layer():
    V = FunctionSpace(unit_mesh("quadrilateral"), "CG", 1)
    problem = dwr.Transport(V, diffusion=sqrt(abs(SpatialCoordinate(V.mesh())[0] - 0.3)), source=1)
    assert assert_converges_to(1, problem, dwr.Goal(final=problem.u * dx), [0, 1], 1e-6).history[-1].cells < 50


def check_narrow_inlet():
    """No node of the first mesh lies on the inlet, and the goal's dual vanishes with the solution."""
    mesh = unit_mesh("quadrilateral")
    y = SpatialCoordinate(mesh)[1]
    inlet = conditional(abs(y - 0.37) < 0.01, 1, 0)
    problem, _ = tank(mesh, bcs=lambda V: DirichletBC(V, inlet, 1))
    result = dwr.solve(problem, dwr.Goal(final=problem.u**2 * ds(2)), [0, 1e6], tolerance=4e-5)
    assert result.converged and result.value == pytest.approx(0.02**2, abs=4e-5)


def test_narrow_inlet():
    check_narrow_inlet()


@pytest.mark.parallel(3)
@pytest.mark.timeout(600)
def test_data_is_found_on_any_rank():
    check_narrow_and_sharp_data()
    check_narrow_inlet()
    check_table_as_dirichlet_data()


@pytest.mark.parametrize(
    ("source", "mass", "ends"),
    [
        (conditional(And(t > 0.3, t**2 < 0.1), 1, 0), 0.1**0.5 - 0.3, [0.3, 0.1**0.5]),
        (max_value(sin(3 * pi * t), 0), 4 / (3 * np.pi), [1 / 3, 2 / 3]),
        (exp(-(((t - 0.41) / 1e-5) ** 2)), 1e-5 * np.pi**0.5, []),
    ],
    ids=["window", "kinks", "pulse"],
)
def test_slabs_end_at_switches(source, mass, ends):
    problem, goal = tank(unit_mesh("interval"), source)
    result = assert_converges_to(mass, problem, goal, [0, 1], 1e-4, max_loops=1)
    assert all(abs(result.times - end).min() < 1e-14 for end in ends)
    kept = dwr.forward(problem, goal, times=[0, 1])
    assert len(kept.times) == 2 and kept.value == pytest.approx(mass, rel=1e-6)


@pytest.mark.parametrize(
    "storage",
    [
        conditional(t <= 0.3, 1, 4),
        dwr.Table([0, 0.3], [1, 4], steps=True),
        conditional(dwr.Table([0, 0.4, 1], [5, 3, -4]) < 0, 4, 1),
        1 + Dt(dwr.Table([0, 0.5, 1], [1, 1, 2.5])),
    ],
    ids=["formula", "steps", "switch on a table", "slope of a table"],
)
def test_what_is_stored_is_conserved_across_a_switch(storage):
    problem, goal = tank(unit_mesh("interval"), initial=1, storage=storage)
    assert_converges_to(0.25, problem, goal, [0, 1], 1e-10)
    assert dwr.forward(problem, goal, times=[0, 1]).value == pytest.approx(0.25)


def test_a_table_has_its_slope_wherever_it_stands_under_dt():
    mesh, table = unit_mesh("interval"), dwr.Table([0, 0.5, 1], [1, 1, 2])
    assert_converges_to(0.5, *tank(mesh, initial=1, storage=table), [0, 1], 1e-4)
    assert_converges_to(3, *tank(mesh, Dt(table**2)), [0, 1], 1e-4)
    porous = dwr.Transport(FunctionSpace(mesh, "CG", 1), porosity=table, initial=1)
    assert_converges_to(0.5, porous, dwr.Goal(final=porous.u * dx), [0, 1], 1e-4)


def test_dt_of_data_that_jumps_warns_that_it_has_no_impulse(caplog):
    mesh = unit_mesh("interval")
    assert dwr.forward(*tank(mesh, Dt(conditional(t > 0.5, t, 0.5))), times=[0, 1]).value == pytest.approx(0.5)
    assert "data that jumps" not in caplog.text
    assert dwr.forward(*tank(mesh, Dt(conditional(t > 0.5, t, 0))), times=[0, 1]).value == pytest.approx(0.5)
    assert "data that jumps, first at t = 0.5" in caplog.text


def test_a_table_may_be_read_at_another_time():
    mesh, table = unit_mesh("interval"), dwr.Table([0, 1, 2], [0, 1, 5])
    for time, mass in (Constant(1.5), 3), (t + 1, 3), (2 - 2 * t, 1.75):
        assert_converges_to(mass, *tank(mesh, replace(table, {t: time})), [0, 1], 1e-10)
    assert_converges_to(5, *tank(mesh, Dt(replace(table, {t: 2 * t}))), [0, 1], 1e-10)
    with pytest.raises(dwr.UnsupportedError, match="t of a Table has been replaced"):
        tank(mesh, replace(table, {t: t**2}))


def test_durations_are_seconds_and_dates_are_refused():
    minutes = np.array([0, 1, 2], dtype="timedelta64[m]").astype("timedelta64[ns]")
    for times in minutes, [timedelta(minutes=count) for count in range(3)]:
        result = dwr.forward(*tank(unit_mesh("interval"), dwr.Table(times, [0, 1, 0])), times=times)
        assert result.times.tolist() == [0, 60, 120] and result.value == pytest.approx(60)
        assert result.probe(0.5, times[1]) == pytest.approx(30)
    for dates in np.datetime64("2020-01-01") + minutes, [datetime(2020, 1, day, tzinfo=UTC) for day in (1, 2, 3)]:
        with pytest.raises(TypeError, match=r"dates - dates\[0\]"):
            dwr.Table(dates, [0, 1, 0])
        with pytest.raises(TypeError, match=r"dates - dates\[0\]"):
            dwr.forward(*tank(unit_mesh("interval")), times=dates)


@pytest.mark.parametrize(("times", "warns"), [([0, 1], True), ([2, 9], False), ([7, 9], True)])
def test_steps_that_a_run_never_meets_are_reported(caplog, times, warns):
    dwr.forward(*tank(unit_mesh("interval"), dwr.Table([2, 5], [1, 2], steps=True)), times=times)
    assert ("readings from t = 2 to 5" in caplog.text) == warns


def test_a_source_in_the_bulge_of_a_curved_cell():
    """The arc reaches past the box of its nodes."""
    square = unit_mesh("quadrilateral")
    X, Y = SpatialCoordinate(square)
    radius, angle = (1 + X) / 2, (40 + 120 * Y) * pi / 180
    mesh = Mesh(
        Function(VectorFunctionSpace(square, "CG", 2)).interpolate(radius * as_vector([cos(angle), sin(angle)]))
    )
    x, y = SpatialCoordinate(mesh)
    spot = exp(-(x**2 + (y - 0.993) ** 2) / 1e-6) / (pi * 1e-6)
    assert dwr.forward(*tank(mesh, spot), times=[0, 1]).value == pytest.approx(1, rel=1e-3)


def test_storage_that_jumps_along_a_moving_edge_does_not_converge_falsely():
    """Of the storage 1 + t, the chain rule sees no change at all."""
    mesh = unit_mesh("interval")
    problem, _ = tank(mesh, initial=1, storage=conditional(SpatialCoordinate(mesh)[0] < t, 2, 1))
    result = dwr.solve(problem, dwr.Goal(final=2 * problem.u * dx), [0, 1], tolerance=0.1, max_loops=3)
    assert abs(result.value - 1) <= result.uncertainty


def test_goal_on_a_region_that_the_mesh_does_not_follow():
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    problem, _ = tank(mesh, initial=1)
    region = conditional(And(abs(x - 0.3) < 0.02, abs(y - 0.6 - t / 10) < 0.05), problem.u, 0)
    assert_converges_to(0.004, problem, dwr.Goal(running=region * dx), [0, 1], 0.05)


def test_lens_that_the_flows_mesh_does_not_follow():
    mesh = unit_mesh("quadrilateral")
    x = SpatialCoordinate(mesh)[0]
    flow = dwr.Darcy(mesh, conditional(abs(x - 0.35) < 0.05, 0.1, 1), {1: 1, 2: 0})
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), flow, 1, initial=1)
    assert_converges_to(1 / 1.9, problem, dwr.Goal(final=problem.u * flow.velocity[0] * ds(2)), [0, 1], 0.1)


@pytest.mark.parametrize("kind", ["barrier", "skin", "layers"])
def test_conductivity_with_features_that_are_thinner_than_the_cells(kind):
    """Heat passes by the harmonic mean, but elements of any degree would take the arithmetic one."""
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    (x,) = SpatialCoordinate(V.mesh())
    conductivity, mean = {
        "barrier": (conditional(abs(x - 0.35) < 1e-3, 1e-3, 1), 1 / 2.998),
        "skin": (conditional(x < 1e-3, 1e-3, 1), 1 / 1.999),
        "layers": (2 + sin(200 * pi * x), 3**0.5),
    }[kind]
    problem = dwr.Transport(V, diffusion=conductivity, flux={2: 1}, bcs=DirichletBC(V, 0, 1))
    arguments = problem, dwr.Goal(final=problem.u * ds(2)), [0, 1e9]
    assert_converges_to(1 / mean, *arguments, 2e-3)
    held_back = dwr.solve(*arguments, relative_tolerance=0.03, max_depth=3)
    assert not held_back.converged and "thinner than" in held_back.reason and held_back.uncertainty == np.inf


def readings(count):
    random = np.random.default_rng(count)
    return np.linspace(0, 1, count) ** 1.5, 1 + random.random(count)


@pytest.mark.parametrize("held", [False, True])
def test_tables_of_any_length_are_integrated_exactly_by_the_same_kernels(monkeypatch, held):
    codes, load = {10: set(), 3000: set(), 100_000: set()}, internals.cached_in_memory
    for count, seen in codes.items():
        monkeypatch.setattr(internals, "cached_in_memory", lambda *call, seen=seen: seen.add(call[1]) or load(*call))
        times, values = readings(count)
        mass = values[:-1] @ np.diff(times) if held else np.trapezoid(values, times)
        problem, goal = tank(unit_mesh("interval"), dwr.Table(times, values, steps=held))
        result = assert_converges_to(mass, problem, goal, [0, 1], 1e-9, max_loops=1)
        assert np.isin(times, result.times).all() == (count == 10)
    assert codes[3000] and codes[3000] == codes[100_000]


def test_a_storage_that_swings_counts_by_its_harmonic_mean():
    times, values = readings(300)
    mean = np.diff(np.log(values)) / np.diff(values) @ np.diff(times)
    problem, goal = tank(unit_mesh("interval"), initial=1, storage=dwr.Table(times, values), decay=1)
    assert_converges_to(values[0] / values[-1] * np.exp(-mean), problem, goal, [0, 1], 1e-2)


def test_table_in_a_coefficient_under_dt_and_inside_a_nonlinear_term():
    mesh, (times, values) = unit_mesh("interval"), readings(3000)
    table = dwr.Table(times, values)
    assert_converges_to(np.exp(-np.trapezoid(values, times)), *tank(mesh, initial=1, decay=table), [0, 1], 1e-4)
    assert_converges_to(values[-1] - values[0], *tank(mesh, Dt(table)), [0, 1], 1e-8)
    source = exp(-table * SpatialCoordinate(mesh)[0])
    antiderivative = np.log(values) + special.exp1(values)
    assert_converges_to(np.diff(antiderivative) / np.diff(values) @ np.diff(times), *tank(mesh, source), [0, 1], 1e-4)


def check_table_as_dirichlet_data():
    times, values = readings(3000)
    true = pitfalls.heat_from_inlet(1 - times[:-1]) @ np.diff(values[:-1], prepend=0)
    case = pitfalls.rod(1, 1, true, inlet=dwr.Table(times, values, steps=True))
    assert_converges_to(true, case.problem, case.goal, case.times, 3e-3)


def test_table_as_dirichlet_data():
    check_table_as_dirichlet_data()


def test_table_in_a_goal_a_series_and_a_checkpoint(folder, caplog):
    problem, _ = tank(unit_mesh("interval"), source=1)
    output = dwr.Output(folder, times=())

    def run(last):
        table = dwr.Table([0, 0.5], [0, last])
        return table, dwr.solve(problem, dwr.Goal(running=table * problem.u * dx), [0, 1], output=output)

    table, result = run(2)
    assert result.value == pytest.approx(integrate.quad(lambda s: s * min(4 * s, 2), 0, 1, points=[0.5])[0])
    assert result.series(table * problem.u * dx, [0.25, 1]) == pytest.approx([0.25, 2])
    assert "readings from t = 0 to 0.5, but the run goes from 0 to 1" in caplog.text
    with pytest.raises(dwr.CheckpointError, match="the goal"):
        run(3)


@pytest.mark.parametrize(
    ("error", "message", "times", "values"),
    [
        (ValueError, r"increase strictly, but times\[1\] = 2 is followed by 1", [0, 2, 1], [1, 2, 3]),
        (ValueError, "increase strictly", [0, 1, 1], [1, 2, 3]),
        (ValueError, r"values\[1\] is NaN", [0, 1], [1, np.nan]),
        (ValueError, r"times\[0\] is NaN", [np.nan, 1], [1, 2]),
        (ValueError, r"values\[0\] is NaN, infinite or missing", [0, 1], np.ma.array([1, 2], mask=[True, False])),
        (ValueError, "2 times, but values of the shape", [0, 1], [1, 2, 3]),
        (ValueError, "at least one number", [], []),
        (TypeError, "real numbers", np.array(["2020-01-01"], dtype="datetime64[D]"), [1]),
    ],
)
def test_bad_tables_are_refused(error, message, times, values):
    with pytest.raises(error, match=message):
        dwr.Table(times, values)


def test_a_stabilisation_is_no_layer_where_the_flow_stagnates():
    V = FunctionSpace(UnitCubeMesh(2, 2, 2, hexahedral=True), "CG", 1)
    x, y, z = SpatialCoordinate(V.mesh())
    velocity, exact = as_vector([16 * y * (1 - y) * z * (1 - z), 0, 0]), sin(pi * x) * sin(pi * y) * sin(pi * z)
    source = dot(velocity, grad(exact)) - 1e-3 * div(grad(exact))
    problem = dwr.Transport(V, velocity, 1e-3, source=source, supg="auto", bcs=DirichletBC(V, 0, "on_boundary"))
    result = dwr.solve(problem, dwr.Goal(problem.u * dx), tolerance=10)
    assert result.converged and result.history[0].cells == 8
    assert abs(result.value - (2 / np.pi) ** 3) <= result.uncertainty


@pytest.mark.parametrize("maker", long_tables.CASES)
def test_swings_that_no_degree_sees(maker):
    solved_within(maker(1), 0.15)


def test_rare_storms_pass_a_level_that_their_rms_stays_below():
    V, u, v, _ = scalar(UnitIntervalMesh(2), 1)
    rain = 10.0 * (np.random.default_rng(1).random(4001) < 0.04)
    problem = dwr.Problem((1e-9 * Dt(u) + u - dwr.Table(steps(4000), rain, steps=True)) * v * dx, u)
    result = dwr.solve(problem, dwr.Goal((u + 10 * max_value(u - 6, 0)) * dx), [0, 1], tolerance=0.1, max_loops=1)
    assert result.budget["tables"] > 5 * rain[:-1].mean() - result.value > 1


def test_the_flux_of_a_tide_grows_with_its_frequency():
    """Under A sin ωt a wall's flux has the part A √(ω/2) cos ωt."""
    V, u, v, _ = scalar(IntervalMesh(4, 1), 2)
    times, frequency = steps(1000), 100 * np.pi
    wall = DirichletBC(V, dwr.Table(times, np.sin(frequency * times)), 1)
    problem = dwr.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, wall)
    flux = dwr.BoundaryFlux(1, weight=-dwr.Table(times, np.cos(frequency * times)), running=True)
    solved_within(Case(problem, flux, [0, 1], np.sinc(0.05) ** 4 * np.sqrt(frequency / 2) / 2), 0.1)
