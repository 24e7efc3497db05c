"""Flows, their solvers, and the error that they cause in the goal."""

import numpy as np
import pytest
from channel import channel, channel_mesh
from firedrake import *
from support import manufactured, steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import t
from firedrake_dwr.meshes.grid import Grid
from firedrake_dwr.sweeps.flow import FlowSubproblem


def manufactured_flow(kind, mesh, degrees=(2, 1)):
    """The flow, and its exact velocity as a function of the coordinates."""
    x = SpatialCoordinate(mesh)
    if kind == "Darcy":

        def pressure(x):
            return sin(3 * x[0] + 2 * x[1] ** 2) / 3 - x[0]

        def velocity(x):
            return -(1 + x[0] * x[1]) * grad(pressure(x))

        outflow = {(3, 4): dot(velocity(x), FacetNormal(mesh))}
        return dwr.Darcy(
            mesh, 1 + x[0] * x[1], {(1, 2): pressure(x)}, degrees[0], flux=outflow, source=div(velocity(x))
        ), velocity

    def velocity(x):
        return curl(sin(4 * x[0] + 1) * sin(3 * x[1] + 0.5)) / 2

    force = -div(grad(velocity(x))) + grad(x[0] * x[1])
    force += grad(velocity(x)) * velocity(x) if kind == "NavierStokes" else zero(2)
    return getattr(dwr, kind)(mesh, 1, {"on_boundary": velocity(x)}, degrees, force=force), velocity


@pytest.mark.parametrize(("degrees", "order"), [((2, 1), 3), ((4, 2), 4)])
def test_enclosed_stokes_flow_converges(degrees, order):
    errors = []
    for n in 4, 8:
        mesh = unit_mesh("quadrilateral", n)
        flow, exact = manufactured_flow("Stokes", mesh, degrees)
        errors.append(sqrt(assemble((flow.velocity - exact(SpatialCoordinate(mesh))) ** 2 * dx(degree=12))))
    x, y = SpatialCoordinate(mesh)
    assert np.log2(errors[0] / errors[1]) > order - 0.2
    assert norm(flow.pressure - (x * y - 0.25)) < 0.02


@pytest.mark.parametrize("degrees", [(2, 1), (4, 2)])
def test_iterations_do_not_grow_with_the_mesh(degrees):
    mesh = channel_mesh(0.1)
    y = SpatialCoordinate(mesh)[1]
    solver = FlowSubproblem(dwr.Stokes(mesh, 1, {1: (1 - 4 * y**2, 0), (3, 4, 5): (0, 0)}, degrees))
    leaves, iterations = solver.forest.root_keys, []
    for _ in range(3):
        solution = solver.solve(Grid(solver.forest, steps(1), [leaves]))
        assert solver.solve(Grid(solver.forest, steps(1), [leaves.copy()])) is solution
        iterations.append(solution.iterations)
        leaves = solver.forest.children(leaves)
    assert 1 < max(iterations) < 1.2 * iterations[0]


def carried_by(kind, scale=1, degrees=(2, 1), supg=0, p=2):
    """The exact solution lies in the discrete space, so the flow causes all the error."""
    mesh = unit_mesh("quadrilateral", 8)
    flow, velocity = manufactured_flow(kind, unit_mesh("quadrilateral", 4), degrees)
    x = SpatialCoordinate(mesh)
    exact = (x[0] + 2 * x[0] * x[1]) * (1 + t)
    carrier = flow if scale == 1 else scale * flow.velocity
    problem = manufactured(mesh, exact, p, 0.02, supg, velocity=scale * velocity(x), carrier=carrier)
    return problem, dwr.Goal(running=x[1] * problem.u * dx), 1.5 * (1 / 4 + 1 / 3)


@pytest.mark.parametrize(
    ("kind", "scale"), [("Stokes", 1), ("Stokes", 2 - t), ("NavierStokes", 1)], ids=["Stokes", "in t", "NS"]
)
def test_flows_error_is_estimated_and_reduced(kind, scale):
    problem, goal, exact = carried_by(kind, scale)
    history = dwr.solve(problem, goal, steps(4), max_loops=5).history
    for loop in history:
        assert 0.8 <= loop.estimate / (exact - loop.value) <= 1.25
    assert (history[0].estimate - history[0].eta_flow) / (exact - history[0].value) < 0.2
    assert history[-1].flow_cells > history[0].flow_cells
    assert abs(exact - history[-1].value) < abs(exact - history[0].value) / 10


def test_darcy_flows_error_is_estimated():
    problem, goal, exact = carried_by("Darcy")
    flow_alone = lambda indicators: dwr.Marks(refine_flow=np.full(len(indicators.flow), True))  # noqa: E731
    for loop in dwr.solve(problem, goal, steps(4), max_loops=2, marking=flow_alone).history:
        assert 0.8 <= loop.estimate / (exact - loop.value) <= 1.25


@pytest.mark.parametrize(
    ("kind", "supg", "remainder"), [("Darcy", 0, 1e-3), ("Stokes", 0, 1e-4), ("Stokes", 0.1, 0.02)]
)
def test_estimate_is_the_change_to_the_enriched_flow_and_transport(kind, supg, remainder):
    """On flow meshes with hanging nodes. Remainders come from SUPG, quadratic in v, and from interpolating K∇p."""

    def marking(indicators):
        return dwr.Marks(refine_flow=np.arange(len(indicators.flow)) % 5 == 0)

    runs = [
        dwr.solve(
            *carried_by(kind, 1, (p + 1, p), supg if p == 1 else supg / 4, p)[:2],
            steps(2),
            time_degree=p,
            quadrature=(5, 4),
            max_loops=3,
            marking=marking,
        )
        for p in (1, 2)
    ]
    for low, high in zip(runs[0].history, runs[1].history, strict=True):
        assert low.estimate == pytest.approx(high.value - low.value, abs=remainder * abs(low.eta_flow))


def test_flows_error_counts_toward_the_tolerance():
    problem, goal, exact = carried_by("Stokes")
    result = dwr.solve(problem, goal, steps(4), tolerance=1e-4)
    first = result.history[0]
    assert abs(first.eta_time) + abs(first.eta_space) < 1e-4 and len(result.history) > 1
    assert result.converged and abs(exact - result.value) <= result.uncertainty <= 1e-4


def test_goal_may_hold_the_velocity():
    mesh = unit_mesh("quadrilateral", 4)
    flow, velocity = manufactured_flow("Stokes", mesh)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), flow, 1, initial=1)
    result = dwr.solve(problem, dwr.Goal(running=problem.u * flow.velocity[0] * ds(2)), steps(1))
    exact = np.sin(5) * (np.sin(3.5) - np.sin(0.5)) / 2
    assert result.estimate == pytest.approx(exact - result.value, rel=0.05)


def test_channels_first_loop():
    result = dwr.forward(channel(0.025), dwr.L2Norm(), times=steps(25, 2.5))
    assert result.history[0].cells == 88_000
    assert result.value == pytest.approx(0.0845694, rel=0.002)  # the paper's
    assert result.value == pytest.approx(0.0846590, abs=1e-7)  # a separate NumPy code's


def test_channels_flow_is_refined_at_the_corners():
    velocity = dwr.solve(channel(0.1), dwr.L2Norm(), steps(5, 2.5), max_loops=10).velocity
    mesh = velocity.function_space().mesh()
    x, y = SpatialCoordinate(mesh)
    cells = FunctionSpace(mesh, "DQ", 0)
    size, distance = (
        Function(cells).interpolate(e).dat.data_ro
        for e in (CellVolume(mesh), sqrt((abs(x - 0.5) - 0.5) ** 2 + (abs(y) - 0.1) ** 2))
    )
    assert size.min() < size.max() / 10
    assert distance[size < 1.1 * size.min()].max() < 0.1
    assert assemble(velocity[0] * ds(2)) == pytest.approx(2 / 3, abs=1e-9)
