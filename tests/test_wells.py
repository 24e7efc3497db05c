"""Deltas on segments and bores, and moving ones; dispersion, storage and gravity. All against closed forms."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, solved_within, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import sites
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt, t


@pytest.mark.parametrize("maker", sites.WELLS + sites.MESHES[1:])
def test_runs_converge_to_the_truth(maker):
    solved_within(maker(1), 1e-2)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "prism", slow("tetrahedron"), slow("hexahedron")])
def test_means_of_a_square(cell):
    """Over a segment and over each kind of bore, on cells with hanging nodes."""
    mesh = unit_mesh(cell, 1)
    V, u, v, *x = scalar(mesh, 2)
    dim = len(x)
    start, end = np.array([[0.3, 0.42, 0.2], [0.7, 0.55, 0.8]])[:, :dim]
    offset = as_vector(x) - as_vector(start)
    along = np.sum((end - start) ** 2) / 3
    wells = {dwr.delta(start, end): along, dwr.delta(start, radius=0.15): 0.15**2}
    if dim == 3:
        wells[dwr.delta(start, end, 0.1)] = along + 0.1**2
    problem = dwr.Problem((u - dot(offset, offset)) * v * dx, u)
    result = dwr.solve(problem, [dwr.Goal(u * well * dx) for well in wells], max_loops=2, marking=scrambling(share=0.5))
    assert result.value == pytest.approx(list(wells.values()), rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
def test_a_moving_source_leaves_its_moments():
    V, u, v, x, y = scalar(unit_mesh("triangle", 3), 2)
    path = 0.5 + 0.3 * cos(2 * pi * t), dwr.Table([0, 0.3, 1], [0.1, 0.9, 0.2])
    problem = dwr.Problem((Dt(u) - conditional(t < 0.75, 2, 0) * dwr.delta(path)) * v * dx, u)
    goals = [dwr.Goal(final=u * weight * dx) for weight in (1, x, y)]
    expected = 1.5, 0.75 - 0.3 / np.pi, 2 * (0.15 + 0.45 * (0.9 + 0.45) / 2)
    assert dwr.forward(problem, goals, times=steps(2)).value == pytest.approx(expected, rel=1e-6)


def test_a_bore_on_the_boundary_has_its_whole_rate_and_a_region_its_part():
    mesh = unit_mesh("quadrilateral")
    left = Function(FunctionSpace(mesh, "DQ", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    V, u, v, x, y = scalar(RelabeledMesh(mesh, [left], [7]), 1)
    goals = [dwr.Goal(u * dwr.delta((0, 0), radius=0.01) * dx), dwr.Goal(u * dwr.delta((0.2, 0), (1, 1)) * dx(7))]
    expected = 1 + 0.02 / np.pi, 0.375 * 1.35
    assert dwr.forward(dwr.Problem((u - 1 - x) * v * dx, u), goals).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("cell", "shape"), [("triangle", {}), ("triangle", {"radius": 1}), ("prism", {"end": 1, "radius": 1})]
)
def test_a_wells_place_is_a_control(cell, shape):
    mesh = unit_mesh(cell)
    V, u, v, *x = scalar(mesh, 2)
    place, radius = Constant([0.31, 0.62, 0.2][: len(x)]), Constant(0.11)
    more = {name: value for name, value in {"end": (0.4, 0.7, 0.8), "radius": radius}.items() if name in shape}
    problem = dwr.Problem(
        (dot(grad(u), grad(v)) - (1 + x[1]) * dwr.delta(place, **more) * v) * dx, u, DirichletBC(V, 0, 1)
    )
    controls = [place, radius] if shape else [place]
    goal = dwr.Goal(u * x[1] * dx)
    result = dwr.solve(problem, goal, controls=controls)
    for control, gradient in zip(controls, result.gradient, strict=True):
        before = control.values().reshape(control.ufl_shape).copy()
        control.assign(before + 1e-5)
        assert np.sum(gradient) == pytest.approx((dwr.solve(problem, goal).value - result.value) / 1e-5, rel=2e-3)
        control.assign(before)


def test_a_source_is_found_from_two_readings():
    """Between two cold ends the temperature is x(1 − s) before the source at s."""
    V, u, v, x = scalar(UnitIntervalMesh(4), 1)
    place = Constant(0.4)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - dwr.delta([place]) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    fit = dwr.minimise(problem, dwr.Misfit([[0.1], [0.9]], None, [0.037, 0.063]), [place], control_tolerance=1e-4)
    assert fit.converged and float(place) == pytest.approx(0.63, abs=1e-4)


def test_what_has_no_limit_or_leaves_the_domain_is_refused():
    V, u, v, *_ = scalar(unit_mesh("tetrahedron"), 1)
    line = dwr.delta((0.3, 0.3, 0.1), (0.3, 0.3, 0.9))

    def solved(source, goal=dwr.Goal(final=u * dx)):  # noqa: B008
        return dwr.solve(dwr.Problem(((Dt(u) + source) * v + dot(grad(u), grad(v))) * dx, u), goal, [0, 1])

    for arguments, message in [
        ([u * line], "infinite"),
        ([line, dwr.PointValue((0.3, 0.3, 0.5))], "infinite"),
        ([u * dwr.delta((t, 0.5, 0.5))], "infinite"),
        ([dwr.delta((2 * t, 0.5, 0.5))], "at t = 0.5.*outside"),
        ([dwr.delta((0.5, 0.5, 0.5), (0.5, 0.5, 2))], "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            solved(*arguments)
    with pytest.raises(dwr.UnsupportedError, match="Dt of a delta that moves"):
        solved(Dt(u * dwr.delta((t, 0.5, 0.5), radius=0.1)))
    with pytest.raises(ValueError, match="radius"):
        dwr.delta((0, 0), radius=-1)


def test_a_moved_well_is_another_problem(folder):
    V, u, v, *_ = scalar(unit_mesh("triangle"), 1)

    def solved(point, **more):
        F = (dot(grad(u), grad(v)) + u * v - dwr.delta(point, radius=0.1) * v) * dx
        return dwr.solve(dwr.Problem(F, u), dwr.Goal(u * u * dx), output=folder, **more)

    assert solved((0.3, 0.6)).value == solved((0.3, 0.6), max_loops=2).history[0].value
    with pytest.raises(dwr.CheckpointError, match="another problem"):
        solved((0.6, 0.3))


@pytest.mark.parametrize("mixed", [False, True])
def test_water_at_rest_under_gravity_and_a_store_that_empties(mixed):
    mesh = unit_mesh("triangle", 4)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    at_rest = dwr.Darcy(mesh, 1 + x, {4: 1e5}, gravity=(0, -9810), mixed=mixed)
    assert norm(at_rest.velocity) < 1e-6 and assemble(at_rest.pressure * dx) == pytest.approx(1e5 + 4905)
    # All that the store held leaves through the open side.
    flow = dwr.Darcy(mesh, 1, {2: 0}, storage=0.3, initial=cos(pi * x / 2), mixed=mixed)
    problem = dwr.Transport(V, source=flow.velocity[0])
    result = dwr.solve(
        problem, dwr.Goal(final=problem.u * dx), [0, 0.1, 5], relative_tolerance=1e-3, adapt_degrees=True
    )
    assert result.converged and abs(result.value - 0.3 * 4 / np.pi**2) <= result.uncertainty
