"""Flows that change in time, on their own slabs; and forces where a flow's mesh changes."""

import numpy as np
import pytest
from common import MESHES
from drag import drag, swelling_flow
from firedrake import *
from support import manufactured, scrambling, slow, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import moving_flows
from firedrake_dwr import Dt, t
from firedrake_dwr.meshes.grid import Grid
from firedrake_dwr.sweeps.flow import FlowSubproblem
from firedrake_dwr.sweeps.upstream import Setting


def carried(error, kind="Stokes", degree=1, initial=True, **options):
    """The tracer lies in its discrete space, and the flow does so but in time, or but in space."""
    mesh, flow_mesh = unit_mesh("quadrilateral", 4), unit_mesh("quadrilateral", 3)
    waves, swings = Constant(error == "space"), Constant(error == "time")

    def velocity(x):
        shape = waves * curl(sin(4 * x[0] + 1) * sin(3 * x[1] + 0.5)) / 2 + as_vector([x[1] ** 2, x[0]])
        return shape * (1 + t + swings * sin(5 * t))

    x = SpatialCoordinate(flow_mesh)
    v = velocity(x)
    force = initial * Dt(v) - div(grad(v)) + (grad(v) * v if kind == "NavierStokes" else zero(2))
    arguments = {"force": force, "initial": v if initial else None} | options
    flow = getattr(dwr, kind)(flow_mesh, 1, {"on_boundary": v}, (degree + 1, degree), **arguments)
    x = SpatialCoordinate(mesh)
    problem = manufactured(mesh, (x[0] + 2 * x[0] * x[1]) * (1 + t), degree, 0.02, 0, velocity(x), flow)
    return problem, dwr.Goal(running=x[1] * problem.u * dx), 1.5 * (1 / 4 + 1 / 3)


@pytest.mark.parametrize("error", ["time", "space"])
@pytest.mark.parametrize(("kind", "initial"), [("Stokes", True), slow("Stokes", False), slow("NavierStokes", True)])
def test_the_flows_error_is_estimated_and_reduced(error, kind, initial):
    problem, goal, exact = carried(error, kind, initial=initial)
    result = dwr.solve(problem, goal, steps(4), tolerance=2e-6 if error == "time" else 3e-5)
    first, last = result.history[0], result.history[-1]
    assert result.converged and abs(exact - result.value) <= result.uncertainty and len(result.history) > 1
    for loop in first, last:
        assert 0.9 <= loop.estimate / (exact - loop.value) <= 1.1
    assert last.flow_slabs > first.flow_slabs if error == "time" else last.flow_cells > 2 * first.flow_cells


def scrambling_the_flow():
    own, random = scrambling(), np.random.default_rng(1)

    def marking(indicators):
        marks = vars(own(indicators)) | {"refine_flow": random.random(len(indicators.flow)) < 0.2}
        return dwr.Marks(**marks | {"bisect_flow": np.arange(len(indicators.flow_time)) == 1})

    return marking


def check_identity_and_restart(folder):
    """Each has slabs that hold several of the other's."""
    runs = []
    for degree in 2, 1:
        problem, goal, _ = carried("space", degree=degree)
        arguments = {"time_degree": degree, "quadrature": (5, 6), "output": dwr.Output(folder, overwrite=True)}
        runs.append(dwr.solve(problem, goal, steps(2), max_loops=3, marking=scrambling_the_flow(), **arguments))
    for high, low in zip(runs[0].history, runs[1].history, strict=True):
        assert low.estimate == pytest.approx(high.value - low.value, abs=2e-3 * abs(low.eta_flow))
    result, stored = runs[1], dwr.load(folder)
    assert result.flow_times.tolist() == stored.flow_times.tolist() == [0, 0.5, 0.625, 0.75, 1]
    assert result.times.tolist() == [0, 0.125, 0.25, 0.5, 1]
    assert norm(stored.velocity_at(0.6)) == pytest.approx(norm(result.velocity_at(0.6)), rel=1e-12)
    assert norm(stored.velocity) / norm(stored.velocity_at(0.25)) == pytest.approx(2 / 1.25, rel=0.02)
    assert (folder / "flow.pvd").read_text().count("timestep") == 4 * COMM_WORLD.size
    assert "flow_slabs" in (folder / "report.html").read_text()
    resumed = dwr.solve(problem, goal, steps(2), max_loops=4, **arguments | {"output": dwr.Output(folder, times=())})
    assert resumed.history[:3] == result.history and resumed.history[3].flow_cells > result.history[2].flow_cells


def test_the_estimate_is_the_change_to_the_enriched_flow_and_the_run_is_stored(folder):
    check_identity_and_restart(folder)


@pytest.mark.parallel(2)
@pytest.mark.timeout(900)
def test_moving_flows_in_parallel(folder):
    check_identity_and_restart(folder)


@pytest.mark.parametrize("time_degree", [1, slow(2)])
@pytest.mark.parametrize("walls", [(3, 4), (2, 3, 4)], ids=["open", "enclosed"])
def test_iterations_hold_steady_as_cells_and_steps_shrink(walls, time_degree):
    mesh = unit_mesh("quadrilateral", 8)
    y = SpatialCoordinate(mesh)[1]
    split = {"pc_type": "fieldsplit"}  # So small a flow with inertia would be factored.
    flow = dwr.Stokes(mesh, 1, {1: (sin(2 * pi * y), y * (1 - y)), walls: 0}, initial=0, solver_parameters=split)
    solver, iterations = FlowSubproblem(flow, Setting(time_degree=time_degree)), []
    leaves = solver.forest.root_keys
    for _ in range(3):
        for step in 1, 1e-2, 1e-4, 1e-6:
            iterations.append(solver.solve(Grid(solver.forest, steps(1, step), [leaves])).iterations)
        leaves = solver.forest.children(leaves)
    assert min(iterations) > 1 and max(iterations) <= 1.3 * iterations[0]


def test_the_dual_flow_by_fieldsplit_is_the_direct_one():
    """With options of the user's, the enriched flow and its transpose are iterated too."""
    direct, split = (
        dwr.solve(*carried("space", solver_parameters=options)[:2], steps(2, 1e-2)).history[0].eta_flow
        for options in (None, {"ksp_max_it": 40})
    )
    assert split == pytest.approx(direct, rel=1e-7)


@pytest.mark.slow
def test_a_viscosity_that_changes_in_time():
    """The velocity is t times a parabola."""
    mesh = unit_mesh("quadrilateral")
    x, y = SpatialCoordinate(mesh)
    profile = y * (1 - y)
    flow = dwr.Stokes(mesh, 1 + t, {(3, 4): 0}, force=(profile + 2 * t * (1 + t), 0), initial=0)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 2), flow, initial=x)
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(2), time_degree=2)
    assert result.value == pytest.approx(1 / 2 - 1 / 12, abs=1e-9) and abs(result.estimate) < 1e-9


@pytest.mark.parametrize("maker", [moving_flows.tide_in_an_aquifer, slow(moving_flows.startup_of_a_pipe)])
def test_known_answers(maker):
    case = maker(2)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-4)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


def test_pressure_and_force_do_not_jump_where_the_mesh_changes():
    """With a spike λ/τ, the shorter steps would make them ever worse."""
    mesh = unit_mesh("triangle", 4)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    state, exact = Function(W), curl(sin(3 * x) * sin(2 * y)) * (1 + t)
    (v, p), (w, q) = split(state), TestFunctions(W)
    F = (dot(Dt(v - exact), w) + 0.01 * inner(grad(v - exact), grad(w)) - (p - 1 + x) * div(w) - q * div(v)) * dx
    problem = dwr.Problem(F + (1 - x) * w[0] * ds(2), state, DirichletBC(W.sub(0), exact, (1, 3, 4)), (exact, 0))
    force, errors = dwr.BoundaryFlux((1, 3, 4), ((1, 0), 0)), []
    for step in 1e-2, 1e-5:
        result = dwr.solve(problem, dwr.Goal(final=v[0] * dx), steps(5, 5 * step), max_loops=2, marking=scrambling())
        instants = step * np.linspace(1.01, 5, 30)
        errors.append([result.series((p - 1 + x) ** 2 * dx, instants) ** 0.5, abs(result.series(force, instants))])
    assert (np.max(errors, 2) < 0.01).all()


def stokes_drag_by_firedrake(count=100):
    """BDF2 gives the last velocity. The equation's integral over time is then a steady one, which gives the mean."""
    mesh, step = dwr.read_mesh(MESHES / "cylinder.msh"), 8 / count
    W, y = VectorFunctionSpace(mesh, "CG", 3) * FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)[1]
    (state, last, earlier, weight), height, rule = (Function(W) for _ in range(4)), Constant(0), dx(degree=8)
    bcs = [
        DirichletBC(W.sub(0), as_vector([6 * height * y * (0.41 - y) / 0.41**2, 0]), 1),
        DirichletBC(W.sub(0), 0, (3, 4)),
    ]

    def residual(rate, test):
        (v, p), (w, q) = split(state), split(test)
        return (dot(split(rate)[0], w) + 1e-3 * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * rule

    test, options = (
        TestFunction(W),
        {"snes_type": "ksponly", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True},
    )
    F = (
        sum(
            factor / step * dot(split(own)[0], split(test)[0])
            for factor, own in ((1.5, state), (-2, last), (0.5, earlier))
        )
        * rule
    )
    stepper = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F + residual(weight, test), state, bcs), solver_parameters=options
    )
    for number in range(1, count + 1):
        height.assign(np.sin(np.pi * number / count))
        stepper.solve()
        earlier.assign(last), last.assign(state)
    height.assign(16 / np.pi)
    solve(residual(last, test) == 0, state, bcs)
    DirichletBC(W.sub(0), Constant((1, 0)), 4).apply(weight)
    return -20 / 8 * assemble(residual(last, weight))


@pytest.mark.slow
def test_stokes_drag_of_2d_3():
    """M. Schäfer and S. Turek's benchmark. The code dwr-instatfluid has 0.402842, at its commit 960074c."""
    problem, goal = swelling_flow(stokes=True), drag(1 / 8, True)
    result = dwr.solve(problem, goal, steps(4, 8), relative_tolerance=5e-5, adapt_degrees=True)
    assert result.converged and result.value == pytest.approx(stokes_drag_by_firedrake(), rel=1e-4)


@pytest.mark.slow
def test_the_drags_curve_is_smooth_where_the_mesh_changes():
    problem, times, instants = swelling_flow(stokes=True), steps(16, 0.016), np.linspace(0.002, 0.016, 99)
    result = dwr.solve(problem, drag(running=True), times, max_loops=2, marking=scrambling(share=0.05))
    fixed = dwr.forward(problem, times=times).series(drag(), instants)
    assert abs(result.series(drag(), instants) / fixed - 1).max() < 0.02
