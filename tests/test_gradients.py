"""`controls=`: Taylor tests on scrambled grids, closed forms, and Firedrake's own adjoint."""

import importlib

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps, unit_mesh, with_limits

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

# Of the central differences. Newton's method leaves 1e-12 in a value, which a shorter step would magnify too much.
STEP = 1e-4


def direction_for(control, number):
    if isinstance(control, Constant):
        return np.cos(1 + number + np.arange(len(control.values()))).reshape(control.ufl_shape)
    direction = Function(control.function_space())
    x = SpatialCoordinate(control.function_space().mesh().unique())
    for field in direction.subfunctions:
        if field.ufl_element().family() == "Real":
            field.assign(0.7)
        else:
            field.interpolate(Constant(np.full(field.ufl_shape, 0.5)) * (0.3 + sin(Constant(number + 2) * sum(x))))
    return direction


def shift(control, direction, length):
    if isinstance(control, Constant):
        control.assign(control.values().reshape(control.ufl_shape) + length * direction)
    else:
        for field, change in zip(control.subfunctions, direction.subfunctions, strict=True):
            field.dat.data[:] += length * change.dat.data_ro


def paired(derivative, direction):
    if not isinstance(direction, Function):
        return np.sum(derivative * direction)
    if not isinstance(derivative, Cofunction):
        return derivative * float(direction)
    total = 0
    for of_field, change in zip(derivative.subfunctions, direction.subfunctions, strict=True):
        product = np.sum(of_field.dat.data_ro * change.dat.data_ro)
        total += product if change.ufl_element().family() == "Real" else change.comm.allreduce(product)
    return total


def assert_consistent(problem, goals, controls, times, loops=2, accuracy=2e-6, **arguments):
    """Each derivative of each goal is the central difference of its value, on slabs with different meshes."""
    arguments = arguments | {"marking": scrambling(), "max_loops": loops}
    result = dwr.solve(problem, goals, times, controls=controls, **arguments)
    arguments |= {"max_loops": 1, "start": result}
    for number, control in enumerate(controls):
        direction = direction_for(control, number)
        values = []
        for length in STEP, -2 * STEP:
            shift(control, direction, length)
            values.append(dwr.solve(problem, goals, times, **arguments).value)
        shift(control, direction, STEP)
        differences = np.subtract(*values) / (2 * STEP)
        slopes = [paired(gradient[number], direction) for gradient in result.gradient]
        assert abs(differences).max() > 1e-5, number
        assert slopes == pytest.approx(differences, rel=accuracy, abs=1e-8), number
    return result


def everywhere(cell, degree=1):
    """A nonlinear problem with a control in each place that can have one, and those controls."""
    mesh = unit_mesh(cell, 3 if cell == "interval" else 1 + (cell in ("triangle", "quadrilateral")))
    x = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    storage, wall, drift = Constant(1.5), Constant(0.4), Constant([0.5, 0.2, 0.1][: len(x)])
    robin = Function(FunctionSpace(mesh, "R", 0), val=0.8)
    k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(0.5 + x[0])
    source = Function(FunctionSpace(mesh, "CG", 2))
    start = Function(V).interpolate(1 + x[0] ** 2)
    F = (Dt(storage * u + u**3 / 10) * v + k * dot(grad(u), grad(v)) + (dot(drift, grad(u)) - source * t) * v) * dx
    F += robin * u * v * ds(2)
    problem = dwr.Problem(F, u, DirichletBC(V, start + sin(wall * t), 1), initial=start * storage)
    return problem, [storage, wall, drift, robin, k, source, start]


@pytest.mark.parametrize("cell", ["interval", "triangle", *map(slow, ["quadrilateral", "tetrahedron", "hexahedron"])])
def test_controls_anywhere_in_the_problem(cell):
    problem, controls = everywhere(cell)
    u = problem.u
    goal = dwr.Goal(running=controls[4] * u**2 * dx, final=controls[1] * u * ds(2))
    # On tetrahedra Anderson's method leaves 1e-12 of the goal, which the differences would magnify.
    by_newton = {"snes_rtol": 1e-13} if cell == "tetrahedron" else None
    assert_consistent(problem, [goal], controls, steps(2), solver_parameters=by_newton)


@pytest.mark.parallel(2)
def test_controls_on_two_ranks():
    problem, controls = everywhere("triangle")
    goal = dwr.Goal(running=controls[4] * problem.u**2 * dx, final=controls[1] * problem.u * ds(2))
    assert_consistent(problem, [goal, dwr.BoundaryFlux(1)], controls, steps(2))


def test_taylor_remainders_are_of_second_order():
    problem, controls = everywhere("interval")
    goal = dwr.L2Norm()
    result = dwr.solve(problem, goal, steps(2), controls=controls)
    directions = [direction_for(control, number) for number, control in enumerate(controls)]
    slope = sum(map(paired, result.gradient, directions))
    remainders = []
    for length in 0.01, 0.005, 0.0025:
        for control, direction in zip(controls, directions, strict=True):
            shift(control, direction, length)
        remainders.append(abs(dwr.solve(problem, goal, steps(2)).value - result.value - length * slope))
        for control, direction in zip(controls, directions, strict=True):
            shift(control, direction, -length)
    assert -np.diff(np.log2(remainders)) == pytest.approx([2, 2], abs=0.05)
    assert [type(entry) for entry in result.gradient] == [float, float, np.ndarray, float, *[Cofunction] * 3]


def test_every_kind_of_goal():
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    k, scale = Constant(0.3), Constant(1.2)
    F = (Dt(u) * v + k * dot(grad(u), grad(v)) - (scale + x) * sin(4 * t) * v) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, k * x * t * (1 - t), 3)], initial=0)
    goals = [
        dwr.L2Error(scale * x * t),
        dwr.PointValue((0.6, 0.7), of=scale * u**2),
        dwr.PointValue((0.6, 0.7), 0.2, running=True),
        dwr.BoundaryFlux(1, weight=scale**2 + y),
        dwr.BoundaryFlux(1, weight=cos(scale * t), window=(0.2, 0.9)),
        dwr.Goal(final=x * u * dx) / dwr.Goal(running=scale * u * dx) ** 2,
        dwr.Maximum(dwr.BoundaryFlux(1)),
        dwr.Maximum(scale * u),
        dwr.Crossing(scale * u * dx, 0.2),
        dwr.Misfit([(0.3, 0.3), (0.9, 0.5)], steps(9), np.full((10, 2), 0.1), of=scale * u),
    ]
    assert_consistent(problem, goals, [k, scale], steps(3), time_degree=2, accuracy=2e-5)


def test_a_wave_with_its_initial_rate_and_a_moving_wall():
    mesh = unit_mesh("interval", 3)
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    speed, frequency, rate = Constant(1.1), Constant(2.0), Function(V).interpolate(x)
    F = (Dt(u, 2) * v + speed**2 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1 - cos(frequency * t), 1), initial=0, initial_rate=rate)
    assert_consistent(problem, [dwr.L2Norm()], [speed, frequency, rate], steps(2))


def test_tables_deltas_powers_and_narrow_sources_that_are_off():
    mesh = unit_mesh("interval", 3)
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    gain, well, order, narrow, kink = controls = [Constant(c) for c in (1.3, 0.7, 1.0, 0.0, 0.31)]
    table = dwr.Table(steps(9), 1 + np.sin(7 * steps(9)))
    source = gain * table + well * dwr.delta(0.4) + narrow * 300 * exp(-1e5 * (x - 0.77) ** 2) + max_value(x - kink, 0)
    k = dwr.Table([-5, 9], [0.1, 2], of=gain * u)
    F = (Dt(u) * v + k * u.dx(0) * v.dx(0) + (abs(u) ** order - source) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, gain * table, 1), initial=0)
    assert_consistent(problem, [dwr.Goal(u * dx)], controls, steps(2), accuracy=1e-4)


def test_the_lag_of_a_table():
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    lag = Constant(0.05)
    inflow = replace(dwr.Table([0, 0.3, 0.8, 1], [1, 3, 2, 6]), {t: t - lag})
    problem = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, inflow, 1))
    result = dwr.solve(problem, dwr.PointValue(0, running=True), [0, 1], controls=[lag])
    assert result.gradient[0] == pytest.approx(1 - 5)


@pytest.mark.parametrize("family", ["CG", "DG"])
def test_transport_with_a_velocity_from_another_mesh(family):
    mesh, other = unit_mesh("triangle"), unit_mesh("quadrilateral", 3)
    x, y = SpatialCoordinate(other)
    velocity = Function(VectorFunctionSpace(other, "CG", 1)).interpolate(as_vector([1 + y, 0.3 + 0.1 * x]))
    V = FunctionSpace(mesh, family, 1)
    diffusion, inflow = Constant(0.05), Constant(1.0)
    supg = "auto" if family == "CG" else 0
    problem = dwr.Transport(V, velocity, diffusion, supg=supg, bcs=[DirichletBC(V, inflow, 1), DirichletBC(V, 0, 3)])
    goals = [dwr.Goal(problem.u * ds(2)), dwr.BoundaryFlux(1, running=True)]
    assert_consistent(problem, goals, [velocity, diffusion, inflow], steps(2))


def test_mixed_unknown_and_mixed_control():
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    data = Function(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
    data.sub(1).assign(2)
    force = Function(W.sub(0).collapse())
    inflow = Constant((0.5, 0.1))
    whole = Function(W)
    (q, p), (w, r) = split(whole), TestFunctions(W)
    F = (split(data)[1] * dot(q, w) - p * div(w) + (div(q) - data.sub(0)[0] - x) * r - dot(force, w)) * dx
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0), inflow * y, 1))
    assert_consistent(problem, [dwr.Goal(p**2 * dx)], [data, force, inflow], None)


@pytest.mark.parametrize("kind", ["stokes", "darcy", "inertia", slow("mixed darcy")])
def test_controls_in_a_flow(kind):
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    inflow = Constant(1.2)
    k = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x * y)
    if "darcy" in kind:
        flow = dwr.Darcy(mesh, k, {1: inflow + y, 2: 0}, mixed=kind != "darcy")
    elif kind == "stokes":
        flow = dwr.Stokes(mesh, k, {1: (inflow * y * (1 - y), 0), (3, 4): (0, 0)})
    else:
        walls = {1: (sin(inflow * t) * y * (1 - y), 0), (3, 4): (0, 0)}
        flow = dwr.NavierStokes(mesh, k / 10, walls, initial=(inflow * y * (1 - y), 0))
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, flow, 0.1 * inflow, supg=0.1, bcs=[DirichletBC(V, y, (1, 3))])
    goals = [dwr.Goal(problem.u * flow.velocity[0] * dx), dwr.BoundaryFlux(1)]
    assert_consistent(problem, goals, [inflow, k], steps(2))


def test_matrix_free_slabs_give_the_same_gradient():
    def gradient(solvers=None):
        problem, controls = everywhere("triangle", 2)
        return dwr.solve(problem, dwr.L2Norm(), steps(2), controls=controls[:2], solver_parameters=solvers).gradient

    expected = gradient()
    assert gradient(with_limits(matrix_bytes=0)) == pytest.approx(expected, rel=1e-8)


def test_agrees_with_firedrakes_adjoint():
    tape = importlib.import_module("firedrake.adjoint")  # The attribute of that name is UFL's function.
    mesh = unit_mesh("triangle", 4)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    k = Function(FunctionSpace(mesh, "R", 0), val=0.7)
    f = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + x)
    g = Function(V).interpolate(y**2)
    F = (k * dot(grad(u), grad(v)) + (u**2 - f) * v) * dx
    result = dwr.solve(dwr.Problem(F, u, DirichletBC(V, g, 1)), dwr.Goal(k * u**2 * dx), controls=[k, f, g])
    tape.continue_annotation()
    try:
        solve(F == 0, u, DirichletBC(V, g, 1), solver_parameters={"snes_rtol": 1e-13})
        reduced = tape.ReducedFunctional(assemble(k * u**2 * dx), [tape.Control(c) for c in (k, f, g)])
    finally:
        tape.pause_annotation()
    expected = reduced.derivative()
    tape.get_working_tape().clear_tape()
    assert result.gradient[0] == pytest.approx(expected[0].dat.data_ro[0], rel=1e-9)
    for ours, theirs in zip(result.gradient[1:], expected[1:], strict=True):
        assert ours.dat.data_ro == pytest.approx(theirs.dat.data_ro, abs=1e-10)


def decaying_mode():
    """J = ∫u(1) = 2a/π · exp(−kπ²)"""
    mesh = unit_mesh("interval", 3)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    k, a = Constant(0.1), Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    F = (Dt(u) * v + k * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), initial=a * sin(pi * SpatialCoordinate(mesh)[0]))
    return problem, dwr.Goal(final=u * dx), [k, a]


def test_the_error_falls_with_the_tolerance():
    problem, goal, controls = decaying_mode()
    true = 2 / np.pi * np.exp(-0.1 * np.pi**2)
    for tolerance in 1e-2, 1e-4, 1e-6:
        result = dwr.solve(problem, goal, [0, 1], relative_tolerance=tolerance, adapt_degrees=True, controls=controls)
        assert result.gradient[0] == pytest.approx(-(np.pi**2) * true, rel=3 * tolerance)
        assert result.gradient[1].dat.data_ro.sum() == pytest.approx(true, rel=tolerance)


def test_a_gradient_is_stored_and_resumed(folder):
    problem, goal, controls = decaying_mode()
    dwr.solve(problem, goal, [0, 1], tolerance=1e-2, output=dwr.Output(folder, times=()))
    assert dwr.load(folder).gradient is None
    for tolerance in 1e-2, 1e-4:
        arguments = {"tolerance": tolerance, "controls": controls}
        resumed = dwr.solve(problem, goal, [0, 1], output=dwr.Output(folder, times=()), **arguments)
        fresh = dwr.solve(problem, goal, [0, 1], start=resumed, **arguments)
        for other in resumed, dwr.load(folder):
            assert other.gradient[0] == pytest.approx(fresh.gradient[0], rel=1e-10)
            assert np.sort(other.gradient[1].dat.data_ro) == pytest.approx(np.sort(fresh.gradient[1].dat.data_ro))


def test_what_is_refused():
    mesh = unit_mesh("interval", 3)
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    c = Constant(0.4, name="edge")

    def run(source=c, controls=None, wall=0, initial=0, goal=None, **arguments):
        F = (Dt(u) * v + u.dx(0) * v.dx(0) - source * v) * dx
        problem = dwr.Problem(F, u, DirichletBC(V, wall, 1), initial=initial)
        return dwr.solve(problem, goal or dwr.Goal(u * dx), [0, 1], controls=controls or [c], **arguments)

    moving_edges = [
        {"source": conditional(x < c, 1, 0)},
        {"source": Dt(max_value(t - c, 0))},
        {"source": replace(dwr.Table([0, 0.5], [0, 1], steps=True), {t: t - c})},
        {"source": Dt(replace(dwr.Table([0, 0.5], [0, 1]), {t: t - c}))},
        {"source": c + conditional(u < 0.1, 1, 0)},
        {"wall": conditional(t < c, 1, 0)},
        {"initial": sign(x - c)},
        {"goal": dwr.Goal(conditional(u > c, 1, 0) * dx)},
    ]
    for arguments in moving_edges:
        with pytest.raises(dwr.UnsupportedError, match="edge (stands in a condition|moves that edge)"):
            run(**arguments)
    assert run(conditional(c > 0, 2 * c, 0)).gradient[0] == pytest.approx(2 * run().gradient[0])
    for arguments, error, message in [
        ({"controls": c}, TypeError, "must be a list"),
        ({"controls": [0.4]}, TypeError, r"controls\[0\] must be a Firedrake Constant"),
        ({"controls": [2 * c]}, TypeError, "must be a Firedrake Constant"),
        ({"controls": [c, c]}, ValueError, r"controls\[1\] is, or is a part of"),
        ({"controls": [u]}, ValueError, "is the unknown"),
        ({"controls": [c, Constant(0.4)]}, ValueError, r"Neither the problem nor the goal holds controls\[1\]"),
        ({"goal": dwr.L2Error()}, dwr.UnsupportedError, "measures only the grid"),
        ({"goal": dwr.Crossing(u * dx, 0.01), "time_degree": 0}, dwr.UnsupportedError, r"dG\(0\)"),
    ]:
        with pytest.raises(error, match=message):
            run(**arguments)
