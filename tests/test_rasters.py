"""Rasters, Functions on other meshes, and snapshots: against sums over their pixels, and against closed forms."""

import numpy as np
import pytest
import xarray
from firedrake import *
from support import CELLS, scrambling, solved_within, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import sites
from benchmarks.trust.case import Case, scalar
from benchmarks.trust.sites import centres
from firedrake_dwr import Dt, t
from firedrake_dwr.forms import samples


def integrals(mesh, *forms):
    V, u, v, *_ = scalar(mesh, 1)
    return dwr.forward(
        dwr.Problem((u - 1) * v * dx, u), [dwr.Goal(u * integrand * measure) for integrand, measure in forms]
    ).value


def means_of_powers(count, power):
    """[pixel]: the mean of x to a power."""
    return count * np.diff(np.linspace(0, 1, count + 1) ** (power + 1)) / (power + 1)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize("cell", CELLS)
def test_pixels_are_integrated_exactly(cell):
    """Also inside a function, under a condition, and on the boundary."""
    mesh = unit_mesh(cell, 3 if cell == "interval" else 2)
    x, counts = SpatialCoordinate(mesh), (17, 11, 7)[: mesh.geometric_dimension]
    values = np.random.default_rng(0).standard_normal(counts)
    f = dwr.Raster(list(map(centres, counts)), values, of=x, pixels=True)
    forms = (f, dx), (f * x[0] ** 2, dx), (exp(f), dx), (conditional(f > 0.3, x[0], 0), dx), (f * x[len(x) - 1], ds(2))
    across = values.reshape(17, -1)
    expected = [
        values.mean(),
        means_of_powers(17, 2) @ across.mean(1) / 17,
        np.exp(values).mean(),
        centres(17) @ (across > 0.3).mean(1) / 17,
        np.mean(values[-1] * centres(counts[-1])) if len(counts) > 1 else values[-1],
    ]
    assert integrals(mesh, *forms) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("base", ["triangle", "quadrilateral"])
def test_a_map_under_a_terrain(base):
    mesh = ExtrudedMesh(unit_mesh(base), 2)
    x, y, z = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x, y, z * (1 + x)]))
    values = np.random.default_rng(0).random((17, 11))
    f = dwr.Raster((centres(17), centres(11)), values, of=(x, y), pixels=True)
    expected = (1 + centres(17)) @ values.mean(1) / 17, 2**0.5 * values.mean()
    assert integrals(mesh, (f, dx), (f, ds_t)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("pixels", [False, True])
def test_axes_may_fall_be_uneven_and_come_in_any_order(pixels):
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    xs, ys = np.array([0, 0.1, 0.15, 0.3, 0.32, 0.4, 0.45, 0.9, 1]), np.array([1, 0.7, 0.65, 0.6, 0.2, 0.1, 0.05, 0])
    values = np.random.default_rng(1).random((len(ys), len(xs)))
    array = xarray.DataArray(values[None], {"band": [1], "y": ys, "x": xs})
    ways = (
        dwr.Raster((ys, xs), values, of=(y, x), pixels=pixels),
        dwr.Raster(array, of=SpatialCoordinate(mesh), pixels=pixels),
        dwr.Raster((xs, ys), np.stack([values.T, 0 * values.T], 2), of=(x, y), pixels=pixels)[0],
    )
    # The boxes around the points have the weights of the trapezoidal rule.
    expected = -np.trapezoid(np.trapezoid(values, xs), ys)
    assert integrals(mesh, *((way, dx) for way in ways)) == pytest.approx([expected] * 3, rel=1e-10)


def test_mass_is_exact_on_distorted_cells_and_from_any_mesh():
    mesh = unit_mesh("quadrilateral", 3)
    x, y = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x + 0.5 * x * (1 - x) * y, y]))
    values = np.random.default_rng(2).random((23, 19))
    fields = [
        Function(FunctionSpace(unit_mesh("triangle", 13), family, degree))
        for family, degree in (("DG", 0), ("DG", 2), ("CG", 1))
    ]
    for field in fields:
        field.dat.data[:] = np.random.default_rng(3).random(field.dat.data.shape)
    raster = dwr.Raster((centres(23), centres(19)), values, of=(x, y), pixels=True)
    expected = [values.mean(), *(assemble(field * dx) for field in fields)]
    assert integrals(mesh, *((field, dx(domain=mesh)) for field in (raster, *fields))) == pytest.approx(
        expected, rel=1e-9
    )


def test_the_matrix_is_galerkins():
    """Linear elements on two cells, whose conductances are the arithmetic means."""
    V, u, v, x = scalar(UnitIntervalMesh(2), 1)
    k = np.exp(3 * np.random.default_rng(4).standard_normal(50))
    F = dwr.Raster(centres(50), k, of=x, pixels=True) * u.dx(0) * v.dx(0) * dx
    result = dwr.forward(dwr.Problem(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]), dwr.PointValue(0.5))
    assert result.value == pytest.approx(k[25:].sum() / k.sum(), rel=1e-10)


@pytest.mark.parametrize("maker", sites.RASTERS + sites.SNAPSHOTS)
def test_runs_converge_to_the_truth(maker):
    solved_within(maker(1), 1e-2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_wall_of_one_pixel(cell):
    V, u, v, x, y = scalar(unit_mesh(cell, 3), 1)
    k = dwr.Raster(
        (centres(40), centres(40)),
        np.where(np.arange(40) == 17, 1e-4, 1)[:, None].repeat(40, 1),
        of=(x, y),
        pixels=True,
    )
    problem = dwr.Problem(k * dot(grad(u), grad(v)) * dx, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
    result = solved_within(Case(problem, dwr.BoundaryFlux(2), None, 40 / (39 + 1e4)), 3e-2)
    assert result.history[-1].degree == 1


def test_values_at_points_and_in_dirichlet_data():
    V, u, v, x, y = scalar(unit_mesh("triangle", 3), 1)
    plane = dwr.Raster((steps(40), steps(30)), np.add.outer(steps(40), 2 * steps(30)), of=(x, y))
    stripes = dwr.Raster(centres(100), np.arange(100), of=x, pixels=True)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, DirichletBC(V, plane, "on_boundary"))
    goals = [dwr.L2Error(x + 2 * y), dwr.Goal(stripes * u * dwr.delta((0.417, 0.2)) * dx)]
    result = dwr.solve(problem, goals, max_loops=2, marking=scrambling())
    assert result.value == pytest.approx((0, 41 * 0.817), abs=1e-7)


def test_nan_is_refused_only_inside_the_domain():
    mesh = unit_mesh("triangle")
    x = SpatialCoordinate(mesh)
    axis, values = (np.arange(-2, 12) + 0.5) / 10, np.full((14, 14), np.nan)
    values[2:-2, 2:-2] = 3
    assert integrals(mesh, (dwr.Raster((axis, axis), values, of=x), dx)) == pytest.approx([3])
    values[5, 9] = np.nan
    with pytest.raises(ValueError, match=r"NaN.* at x\[0\] = 0.35, x\[1\] = 0.75"):
        integrals(mesh, (dwr.Raster((axis, axis), values, of=x, pixels=True), dx))


def test_bad_rasters_are_named(monkeypatch, caplog):
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    axis, ones = centres(50), np.ones((50, 50))
    for arguments, of, message in [
        (((axis, axis[1:]), ones), (x, y), r"lengths \(50, 49\)"),
        (((axis, abs(axis - 0.5)), ones), (x, y), "axis 1 must rise or fall"),
        (((axis, axis), ones), (x, 2 * y), "of= must be"),
        (((axis, axis), ones), (x, y, t), "2 axes, but its of= has 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            dwr.Raster(*arguments, of=of)
    with pytest.raises(dwr.UnsupportedError, match="10,000,000,000 points"):
        dwr.Raster([np.arange(10**5)] * 2, np.broadcast_to(1.0, (10**5, 10**5)), of=(x, y))
    with pytest.raises(ValueError, match="diffusion"):
        holed = np.where(np.arange(2500).reshape(50, 50) == 1234, -9999, 1)
        dwr.forward(
            dwr.Transport(
                FunctionSpace(mesh, "CG", 1), 0, dwr.Raster((axis, axis), holed, of=(x, y), pixels=True), reaction=1
            )
        )
    integrals(mesh, (dwr.Raster((axis / 2, axis), ones, of=(x, y)), dx))
    assert "keeps its nearest values" in caplog.text
    monkeypatch.setattr(samples, "MOST_SNAPSHOTS", 2)
    with pytest.raises(dwr.UnsupportedError, match="3 snapshots"):
        dwr.Table([0, 1, 2], [Function(FunctionSpace(mesh, "CG", 1))] * 3)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize("way", ["source", "initial", "product"])
def test_fine_data_that_meet_are_not_taken_for_uncorrelated(way):
    V, u, v, *_ = scalar(UnitIntervalMesh(2), 1)
    (x,) = SpatialCoordinate(V.mesh())
    values = np.where(np.arange(50) % 2, 1, 0.02)
    stripes = dwr.Raster(centres(50), values, of=x, pixels=True)
    again = dwr.Raster(centres(100), values.repeat(2), of=x, pixels=True)
    source = {"source": stripes, "initial": 0, "product": stripes * again}[way]
    problem = dwr.Problem((Dt(u) - source) * v * dx, u, initial=stripes if way == "initial" else 0)
    goal = dwr.Goal(final=u * dx if way == "product" else stripes * u * dx)
    result = dwr.solve(problem, goal, [0, 1], relative_tolerance=0.1, adapt_degrees=True)
    assert result.converged and result.value == pytest.approx(np.mean(values**2), rel=0.1)


def test_a_raster_starts_a_nonlinear_problem():
    V, u, v, *_ = scalar(UnitIntervalMesh(2), 1)
    start = dwr.Raster(steps(20), 1 + steps(20), of=SpatialCoordinate(V.mesh())[0])
    problem = dwr.Problem((Dt(u) + u * u) * v * dx, u, initial=start)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 1], tolerance=1e-3)
    assert result.converged and result.value == pytest.approx(1 - np.log(1.5), abs=1e-3)


def test_a_permeability_of_high_contrast_is_positive():
    """Its projection is not. Any flow leaves a uniform concentration as it is."""
    mesh = unit_mesh("triangle")
    values = np.exp(2 * np.random.default_rng(1).standard_normal(40))
    permeability = dwr.Raster(centres(40), values, of=SpatialCoordinate(mesh)[0], pixels=True)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), dwr.Darcy(mesh, permeability, {1: 1, 2: 0}), 1, initial=3)
    assert dwr.forward(problem, dwr.Goal(final=problem.u * dx), times=[0, 1]).value == pytest.approx(3)


def snapshots_of(way, mesh, times, amounts, held=False):
    """x times the amounts."""
    x = SpatialCoordinate(mesh)
    values = np.multiply.outer(amounts, steps(9))
    if way == "raster":
        return dwr.Raster((times, steps(9)), values, of=(t, x[0]))
    if way == "rasters":
        return dwr.Table(times, [dwr.Raster(steps(9), row, of=x[0]) for row in values], held)
    home = mesh if way == "functions" else unit_mesh("quadrilateral", 7)
    shape = Function(FunctionSpace(home, "CG", 1)).interpolate(SpatialCoordinate(home)[0])
    return dwr.Table(times, [shape.copy(True).assign(amount * shape) for amount in amounts], held)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("way", "held"), [("raster", False), ("rasters", True), ("functions", False), ("foreign", False), ("foreign", True)]
)
def test_snapshots_are_integrated_exactly_in_time(way, held):
    mesh = unit_mesh("triangle")
    random = np.random.default_rng(5)
    times, amounts = np.sort(np.append(random.random(300), [0, 1])), random.random(302)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), source=snapshots_of(way, mesh, times, amounts, held))
    result = dwr.forward(problem, dwr.Goal(final=problem.u * SpatialCoordinate(mesh)[0] * dx), times=steps(3))
    total = amounts[:-1] @ np.diff(times) if held else np.trapezoid(amounts, times)
    assert result.value == pytest.approx(total / 3, rel=1e-9)


def test_snapshots_do_what_a_table_does():
    """As a velocity, in Dirichlet data and in a goal."""
    mesh = unit_mesh("triangle")
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    times = steps(40)
    amounts = 1 + np.sin(7 * times) + (times == 0.5)
    values = []
    for field in dwr.Table(times, amounts) * x, snapshots_of("foreign", mesh, times, amounts):
        problem = dwr.Transport(V, as_vector([field, 0]), 1, bcs=DirichletBC(V, field, 2))
        values.append(dwr.forward(problem, dwr.Goal(running=field * problem.u * dx(mesh)), times=steps(3)).value)
    assert values[1] == pytest.approx(values[0], rel=1e-6)
    with pytest.raises(dwr.UnsupportedError, match="snapshots"):
        dwr.Transport(V, source=Dt(field))
    with pytest.raises(ValueError, match="snapshot 1 has another"):
        dwr.Table([0, 1], [Function(V), Function(FunctionSpace(mesh, "CG", 2))])


def test_gradients_and_restarts_with_rasters_and_snapshots(folder):
    mesh = unit_mesh("triangle", 3)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    logarithm = np.random.default_rng(6).standard_normal((20, 20))
    scale = Constant(0.3)

    def solved(logarithm=logarithm, amounts=(1, 2, 0), **more):
        k = exp(scale * dwr.Raster((centres(20), centres(20)), logarithm, of=x, pixels=True))
        problem = dwr.Transport(
            V, 0, k, source=snapshots_of("foreign", mesh, steps(2), amounts), bcs=DirichletBC(V, 0, 1)
        )
        return dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(2), quadrature=(4, 4), **more)

    first = solved(controls=[scale], output=folder)
    assert solved(controls=[scale], output=folder, max_loops=2).history[0].value == first.value
    for changed in {"logarithm": logarithm.T}, {"amounts": (1, 0, 2)}:
        with pytest.raises(dwr.CheckpointError, match="another problem"):
            solved(output=folder, controls=[scale], **changed)
    scale.assign(0.3 + 1e-6)
    assert first.gradient[0] == pytest.approx((solved().value - first.value) / 1e-6, rel=1e-4)
