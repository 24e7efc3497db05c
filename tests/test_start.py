"""Runs that begin on an earlier result."""

import numpy as np
import pytest
from firedrake import *
from scipy import optimize
from support import unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt


def bratu(load, initial=0, cells=4, degree=1):
    V, u, v, x = scalar(unit_mesh("interval", cells), degree)
    F = (u.dx(0) * v.dx(0) - Constant(load) * exp(u) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), Constant(initial) * x * (1 - x))
    return problem, dwr.Goal(Constant(load) * exp(u) * dx)


def heat_of_upper_branch(load):
    angle = optimize.brentq(lambda angle: angle - np.sqrt(2 * load) * np.cosh(angle / 4), 4.8, 50)
    return 2 * angle * np.tanh(angle / 4)


def test_continuation_stays_on_its_branch(tmp_path):
    dwr.solve(*bratu(3, initial=9), relative_tolerance=1e-4, adapt_degrees=True, output=dwr.Output(tmp_path, times=()))
    result = dwr.load(tmp_path)
    for load in 2.5, 2, 1.5:
        earlier = result.history[-1]
        result = dwr.solve(*bratu(load), relative_tolerance=1e-4, start=result)
        assert result.converged and result.value == pytest.approx(heat_of_upper_branch(load), rel=1e-4)
        assert (result.history[0].cells, result.history[0].degree) == (earlier.cells, earlier.degree)


def decaying(rate, cell):
    V, u, v, x, _ = scalar(unit_mesh(cell), 1)
    mode = cos(pi * x)
    F = (Dt(u) * v + 0.1 * dot(grad(u), grad(v)) + Constant(rate) * u * v) * dx
    return dwr.Problem(F, u, initial=mode), dwr.Goal(final=u * u * dx)


def check_other_data_and_times(cell):
    first = dwr.solve(*decaying(1, cell), [0, 1], relative_tolerance=1e-2)
    for end in 1, 0.7, 1.5:
        result = dwr.solve(*decaying(0.9, cell), [0, end], relative_tolerance=1e-2, start=first)
        assert result.converged and result.value == pytest.approx(np.exp(-end * (1.8 + 0.2 * pi**2)) / 2, rel=1e-2)
        assert set(first.times[first.times < end]) < set(result.times) and result.times[-1] == end
        assert result.history[0].max_cells == first.history[-1].max_cells


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_data_and_the_times_may_change(cell):
    check_other_data_and_times(cell)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_on_several_ranks():
    check_other_data_and_times("triangle")


def test_a_flow_keeps_its_mesh():
    def carried(viscosity, **more):
        mesh = unit_mesh("triangle")
        x, _ = SpatialCoordinate(mesh)
        flow = dwr.NavierStokes(mesh, Constant(viscosity), {(1, 2, 3): (0, 0), 4: (16 * (x * (1 - x)) ** 2, 0)})
        _, u, v, *_ = scalar(mesh, 1)
        problem = dwr.Problem((u - dot(flow.velocity, flow.velocity)) * v * dx, u)
        return dwr.solve(problem, dwr.Goal(u * dx), relative_tolerance=0.03, **more)

    first = carried(0.05)
    second = carried(0.045, start=first)
    assert second.history[0].flow_cells == first.history[-1].flow_cells > 8
    assert second.converged and second.value == pytest.approx(carried(0.045).value, rel=0.06)


def test_a_start_that_does_not_fit_is_refused():
    result = dwr.forward(*bratu(1))
    with pytest.raises(TypeError, match="start must be a result"):
        dwr.solve(*bratu(1), start=result.at())
    with pytest.raises(ValueError, match="another mesh"):
        dwr.solve(*bratu(1, cells=5), start=result)
    _, u, v, _ = scalar(unit_mesh("interval", 4), 1)
    with pytest.raises(ValueError, match="steady run, but this one is time-dependent"):
        dwr.solve(dwr.Problem((Dt(u) + u) * v * dx, u), dwr.L2Norm(), [0, 1], start=result)
    V = VectorFunctionSpace(unit_mesh("interval", 4), "CG", 1, dim=2)
    u = Function(V)
    with pytest.raises(ValueError, match="other fields"):
        dwr.solve(dwr.Problem(dot(u, TestFunction(V)) * dx, u), dwr.L2Norm(), start=result)
