"""Values at points, point sources, misfits, and tables of the unknown."""

import numpy as np
import pandas
import pytest
from firedrake import *
from support import CELLS, scrambling, slow, solved_and_estimated, solved_within, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import properties, questions
from benchmarks.trust.case import Case, scalar
from firedrake_dwr import Dt, t
from firedrake_dwr.kernels.functional import Functional


@pytest.mark.parametrize("cell", CELLS)
def test_a_polynomial_is_read_exactly_beside_hanging_nodes(cell):
    def solution(*x):
        return (1 + t) * (x[0] ** 2 + x[0] * x[-1])

    problem = questions.manufactured(unit_mesh(cell, 1 if cell in CELLS[3:] else 2), 2, solution)
    dim = problem.mesh.geometric_dimension
    points = np.array([[0.3, 0.6, 0.1], [0.5, 0.5, 0.5], [1, 0, 1]])[:, :dim]
    exact = points[:, 0] ** 2 + points[:, 0] * points[:, -1]
    goals = [dwr.PointValue(point) for point in points]
    goals += [dwr.PointValue(points[0], running=True), dwr.PointValue(points[0], of=problem.u.dx(0))]
    goals += [dwr.Misfit(points, [0.2, 0, 1], np.zeros((3, 3))), dwr.Maximum(problem.u)]
    result = dwr.solve(problem, goals, steps(2), marking=scrambling(), max_loops=2)
    slope = 4 * 0.3 if dim == 1 else 0.6 + points[0, -1]
    expected = [*(2 * exact), 1.5 * exact[0], 2 * slope, (1.2**2 + 1 + 4) * exact @ exact / 2, 4]
    assert result.value == pytest.approx(expected, abs=1e-10) and result.estimate == pytest.approx([0] * 7, abs=1e-10)


def test_a_delta_is_firedrakes_point_load():
    V, u, v, x, _ = scalar(unit_mesh("triangle", 3), 3)
    point = (0.31, 0.77)
    load = Cofunction(FunctionSpace(VertexOnlyMesh(V.mesh(), [point]), "DG", 0).dual()).assign(1.31)
    load = assemble(interpolate(v, load))
    a = dot(grad(u), grad(v)) + u * v
    result = dwr.forward(dwr.Problem((a - (1 + x) * dwr.delta(point) * v) * dx, u), dwr.L2Norm())
    solve(a * dx - load == 0, u, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    assert result.value == pytest.approx(norm(u), rel=1e-9)


@pytest.mark.parametrize(
    ("cell", "source", "tolerance"),
    [
        ("interval", [1], 1e-6),
        ("interval", [0.97], 1e-5),
        ("triangle", [0.97, 1.02], 1e-3),
        ("quadrilateral", [1, 1], 1e-3),
        slow("tetrahedron", [1, 1, 1], 1e-2),
        slow("hexahedron", [0.97, 1.02, 1.01], 1e-2),
    ],
)
def test_a_well(cell, source, tolerance):
    mesh = unit_mesh(cell, 4)
    mesh.coordinates.dat.data[:] *= 2
    sensor = np.array([1.13, 0.92, 1.04])[: len(source)]
    case = questions.well(mesh, 1, tuple(source), tuple(sensor))
    solved_within(case, tolerance)
    if len(source) < 3:  # In high degrees a few cells do, and one more degree gains little beside the source.
        solved_and_estimated(case, 30 * tolerance, adapt_degrees=False)


def test_a_spill_and_a_short_pulse():
    """The heat kernel, from a delta as the initial value, or as a source that Gauss points miss."""
    _, u, v, _ = scalar(IntervalMesh(8, -2, 2), 1)
    F = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    pulse = exp(-(((t - 0.037) / 1e-5) ** 2)) / (1e-5 * pi**0.5)
    true = np.exp(-(0.3**2) / 0.4) / np.sqrt(0.4 * np.pi)
    solved_and_estimated(Case(dwr.Problem(F, u, initial=dwr.delta(0.1)), dwr.PointValue(0.4), [0, 0.1], true), 1e-4)
    solved_and_estimated(
        Case(dwr.Problem(F - pulse * dwr.delta(0.1) * v * dx, u, initial=0), dwr.PointValue(0.4), [0, 0.137], true),
        1e-4,
    )


def test_in_1d_a_delta_may_hold_the_unknown():
    """A point mass and a nonlinear sink, read at the source."""
    V, u, v, x = scalar(UnitIntervalMesh(3), 1)
    exact = (1 + t) * min_value(x / 0.4, (1 - x) / 0.6)
    at_point = Dt(u) + u**3 - 1 - (1 + t) ** 3 - (1 + t) / 0.24
    F = (Dt(u - exact) * v + u.dx(0) * v.dx(0) + dwr.delta(0.4) * at_point * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), exact)
    result = dwr.solve(problem, dwr.PointValue(0.4), [0, 1], relative_tolerance=1e-3)
    assert result.converged and abs(result.value - 2) <= result.uncertainty


@pytest.mark.parametrize(
    "maker", [questions.point_load, questions.slope_at_a_point, questions.noisy_sensors, questions.biased_sensors]
)
def test_converges_with_a_true_estimate(maker):
    solved_and_estimated(maker(1), 1e-4)


def test_readings_come_from_pandas_in_any_order():
    case = questions.noisy_sensors(1)
    random = np.random.default_rng(0)
    times = random.random(30)
    readings = np.where(random.random((30, 2)) < 0.2, np.nan, random.random((30, 2)))
    frame = pandas.DataFrame(readings, pandas.to_timedelta(times, "s")).convert_dtypes()
    result = dwr.forward(case.problem, dwr.Misfit([0.2, 0.7], frame.index, frame, sigma=[1, 2]), times=steps(3))
    residuals = (result.probe([0.2, 0.7], times) - readings) / [1, 2]
    assert result.value == pytest.approx(np.nansum(residuals**2) / 2, rel=1e-7)


def test_lists_of_masked_rows_keep_their_masks():
    table = np.ma.masked_equal([[1.0, -999], [-999, 4]], -999)
    for rows in list(table), tuple(table), [table[0], [np.nan, 4]], [list(row) for row in table]:
        misfit = dwr.Misfit([0.2, 0.7], [0, 1], rows)
        assert misfit.weights.tolist() == [[1, 0], [0, 1]] and misfit.readings.tolist() == [[1, 0], [0, 4]]


WELLS = pandas.DataFrame([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], list("ABC"), ["x", "y"])
READINGS = pandas.DataFrame([[1.0, 2, 3], [4, 5, 6]], [0.5, 1], list("ABC"))
SIGMA = pandas.Series([1.0, 2, 4], list("ABC"))


def assert_matched(points, readings, sigma, times=READINGS.index):
    """The labelled arguments give what the plain arrays in the order A, B, C give."""
    plain = dwr.Misfit(WELLS.values, times, np.asarray(readings), sigma=SIGMA.values)
    np.testing.assert_equal(dwr.Misfit(points, times, readings, sigma=sigma).description(), plain.description())


def test_sensors_are_matched_by_label():
    more_wells = pandas.concat([WELLS.rename(index=str.lower), WELLS])
    by_reading = pandas.DataFrame([SIGMA, SIGMA], READINGS.index)
    for points in WELLS, WELLS[::-1], more_wells, dict(WELLS[::-1].T), WELLS.values, WELLS.reset_index(drop=True):
        for sigma in SIGMA, SIGMA[::-1], dict(SIGMA[::-1]), by_reading[list("BCA")], SIGMA.values:
            assert_matched(points, READINGS, sigma)
    assert_matched(WELLS[::-1], READINGS.iloc[0], SIGMA[::-1], times=None)
    assert_matched(WELLS, READINGS.values, SIGMA[::-1])
    assert_matched(WELLS, pandas.DataFrame(READINGS.values), SIGMA[::-1])
    assert dwr.Misfit(WELLS.x[::-1], READINGS.index, READINGS).points.tolist() == [[0.1], [0.3], [0.5]]
    assert np.allclose(dwr.Misfit(WELLS, READINGS.index, READINGS, sigma=READINGS[::-1]).weights, 1 / READINGS**2)
    one = dwr.Misfit(WELLS.loc["A"], READINGS.index, READINGS.A, sigma=READINGS.A[::-1])
    assert one.points.tolist() == [[0.1, 0.2]] and one.weights.tolist() == [[1], [1 / 16]]


def test_labels_that_disagree_are_named():
    with pytest.warns(UserWarning, match="'a', 'b', 'c'.*by position"):
        assert_matched(WELLS.rename(index=str.lower), READINGS, SIGMA)
    for points, readings, sigma, message in (
        (WELLS.rename(index={"B": "D"}), READINGS, 1, "points 'A', 'D', 'C'. There is none for 'B'"),
        (WELLS, READINGS, {"A": 1, "B": 2}, "sigma 'A', 'B'. There is none for 'C'"),
        (WELLS.loc[list("ABCA")], READINGS, 1, "repeated"),
        (WELLS.reset_index(drop=True), READINGS.set_axis([2, 0, 1], axis=1), 1, "may only count rows"),
    ):
        with pytest.raises(ValueError, match=message):
            dwr.Misfit(points, READINGS.index, readings, sigma=sigma)


def source_problem(strength=lambda u: 1, cell="triangle"):
    V, u, v, *x = scalar(unit_mesh(cell), 1)
    F = (dot(grad(u), grad(v)) - strength(u) * dwr.delta([0.5] * len(x)) * v) * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, 1))


def drained(problem):
    V = problem.u.function_space()
    flow = dwr.Darcy(V.mesh(), 1, {1: 1}, source=-dwr.delta((0.7, 0.6)))
    return dwr.Transport(V, flow, 0.1, bcs=DirichletBC(V, 1, 1))


REFUSALS = {
    r"goal.*sink \(0.7, 0.6\) itself.*radius": lambda p: dwr.solve(drained(p), dwr.PointValue((0.7, 0.6)), [0, 1]),
    "Misfit reads the solution at the flow's": lambda p: dwr.solve(drained(p), dwr.Misfit((0.7, 0.6), None, [1])),
    r"source \(0.5, 0.5\) itself.*infinite": lambda p: dwr.solve(p, dwr.PointValue((0.5, 0.5))),
    "A Misfit reads the solution at the point source": lambda p: dwr.solve(p, dwr.Misfit((0.5, 0.5), None, [1])),
    "Maximum over space reads": lambda p: dwr.solve(p, dwr.Maximum(p.u)),
    "A term with a delta reads": lambda p: dwr.forward(source_problem(lambda u: 1 - u)),
    "its slope jumps": lambda p: dwr.solve(q := source_problem(cell="interval"), dwr.PointValue(0.5, of=q.u.dx(0))),
    r"point \(2.0, 0.5\), which lies outside": lambda p: dwr.solve(p, dwr.PointValue((2, 0.5))),
    r"Misfit has the point \(0.5, -1.0\)": lambda p: dwr.solve(p, dwr.Misfit([(0, 0), (0.5, -1)], None, [1, 2])),
    "1 coordinate": lambda p: dwr.solve(p, dwr.PointValue(0.5)),
    "not a plain factor": lambda p: source_problem(lambda u: dwr.delta((0.5, 0.5))),
    "cannot be differentiated": lambda p: source_problem(lambda u: (u * dwr.delta((0, 0))).dx(0)),
    "only in dx terms": lambda p: dwr.solve(p, dwr.Goal(dwr.delta((0, 0)) * p.u * ds)),
    r"a row for each of its 3 time.*shape \(2, 3\)": lambda p: dwr.Misfit([0, 1], [0, 1, 2], np.ones((2, 3))),
    "needs 3 point": lambda p: dwr.Misfit([(0, 0), (1, 1)], [0, 1], np.ones((2, 3))),
    "sigma must be positive": lambda p: dwr.Misfit((0, 0), None, [1], sigma=0),
    "All readings": lambda p: dwr.Misfit((0, 0), None, [np.nan]),
    "takes None for the times": lambda p: dwr.solve(p, dwr.Misfit((0, 0), [1], [1])),
    "outside the run's": lambda p: dwr.solve(questions.membrane(1), dwr.Misfit(0.5, [0.5, 2], [1, 1]), [0, 1]),
    "xs must increase": lambda p: dwr.Table([0, 0], [1, 2], of=p.u),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises((ValueError, dwr.UnsupportedError), match=message):
        REFUSALS[message](source_problem())


def test_a_measured_conductivity_against_kirchhoffs_transform():
    solved_and_estimated(properties.measured_conductivity(1), 1e-4)


@pytest.mark.parametrize("maker", [properties.measured_enthalpy, properties.logged_borehole])
def test_what_rules_miss_of_a_tables_kinks_counts(maker):
    assert "quadrature" in solved_within(maker(1), 1e-3).budget


@pytest.mark.parametrize("has_steps", [False, True])
def test_a_table_is_numpys_here_and_in_firedrake(has_steps):
    V, u, v, x = scalar(UnitIntervalMesh(8), 1)
    xs, values = np.array([0.125, 0.25, 0.5, 0.875]), np.array([[2, 1], [-1, 0], [3, 5], [1, 7]])
    table = dwr.Table(xs, values, has_steps, of=x)
    dense = (np.arange(8000) + 0.5) / 8000
    expected = (
        values[(np.searchsorted(xs, dense) - 1).clip(min=0), 0] if has_steps else np.interp(dense, xs, values[:, 0])
    )
    result = dwr.forward(dwr.Problem((u - table[0]) * v * dx, u), dwr.Goal(u * dx))
    assert [result.value, assemble(table[0] * dx)] == pytest.approx([expected.mean()] * 2, abs=1e-12)


def test_a_long_table_gives_the_kernels_of_a_short_one(monkeypatch):
    sizes = []
    programs = Functional._programs

    def counting(self, *arguments):
        found = programs(self, *arguments)
        sizes[-1] += sum(program.code.count("\n") for program in found if program)
        return found

    monkeypatch.setattr(Functional, "_programs", counting)
    monkeypatch.setattr("firedrake_dwr.internals.cached_code", lambda key, generate: generate())
    V, u, v, _ = scalar(UnitIntervalMesh(2), 1)
    for rows in 3, 10, 200:
        sizes.append(0)
        k = dwr.Table(np.linspace(0, 1, rows), np.linspace(1, 2, rows) ** 2, of=u)
        dwr.forward(dwr.Problem((k * u.dx(0) * v.dx(0) - v) * dx, u, DirichletBC(V, 0, 1)))
    assert sizes[1] == sizes[2] > 0
