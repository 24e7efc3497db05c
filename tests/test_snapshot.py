"""A run reads the mesh, Constants and Functions as they are when it starts, however they are written."""

import numpy as np
import pytest
from firedrake import *
from support import unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


def uniform(kind, mesh, value):
    if kind == "Constant":
        return Constant(value)
    if kind == "entry of R × R":
        R = FunctionSpace(mesh, "R", 0)
        return split(Function(R * R).assign(value))[1]
    return Function(FunctionSpace(mesh, kind, int(kind == "CG"))).assign(value)


@pytest.mark.parametrize("kind", ["Constant", "R", "entry of R × R", "DG", "CG"])
def test_a_narrow_source_is_found_whatever_holds_its_width_and_its_start(kind):
    mesh = unit_mesh("interval", 4)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    width, start = uniform(kind, mesh, 1e-3), uniform(kind, mesh, 0.37)
    source = exp(-(((x - 0.29) / width) ** 2)) / (width * sqrt(pi))
    source += conditional(And(t > start, t < start + width), 1 / width, 0)
    problem = dwr.Problem(((Dt(u) - source) * v + u.dx(0) * v.dx(0)) * dx, u, initial=1)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 1], relative_tolerance=1e-4)
    assert result.converged and result.value == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("kind", ["Constant", "R", "DG"])
def test_a_result_keeps_the_coefficients_of_its_run(kind):
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    u, v, k = Function(V), TestFunction(V), uniform(kind, V.mesh(), 2)
    F = (Dt(u) * v + k * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)], SpatialCoordinate(V.mesh())[0])
    earlier = dwr.forward(problem, times=[0, 1])
    k.assign(5)
    later = dwr.forward(problem, times=[0, 1])
    assert [result.series(dwr.BoundaryFlux(1), 1) for result in (earlier, later)] == pytest.approx([2, 5])
    assert earlier.series(k * u * dx, 1) == pytest.approx(2.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(600)
def test_a_mesh_may_be_stretched_after_the_problem_is_made():
    mesh = UnitSquareMesh(4, 3)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem(inner(grad(u), grad(v)) * dx, u, [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)])
    flow = dwr.Darcy(mesh, bcs={1: 1}, flux={2: 2}, mixed=True)
    carried = dwr.Transport(V, flow, 1, initial=1)
    mesh.coordinates.dat.data[:, 1] *= 3
    result = dwr.forward(problem, dwr.BoundaryFlux(2))
    assert result.value == pytest.approx(-3)
    outflow = dwr.Goal(final=carried.u * flow.symbol[0] * ds(2))
    assert dwr.forward(carried, outflow, times=[0, 1]).value == pytest.approx(6)
    height = Function(V).interpolate(x[1])
    mesh.coordinates.dat.data[:, 0] *= 7
    assert result.series(height * u * dx) == pytest.approx(9 / 4)


def test_a_restricted_space_keeps_its_boundary_values():
    mesh = unit_mesh("interval")
    V = RestrictedFunctionSpace(FunctionSpace(mesh, "CG", 2), boundary_set=[1, 2])
    u, v = Function(V), TestFunction(V)
    F, goal = (u.dx(0) * v.dx(0) - v) * dx, dwr.Goal(u * dx)
    assert dwr.forward(dwr.Problem(F, u), goal).value == pytest.approx(1 / 12)
    assert dwr.forward(dwr.Problem(F, u, DirichletBC(V, 1, 2)), goal).value == pytest.approx(1 / 12 + 1 / 2)
    u.interpolate(2 + SpatialCoordinate(mesh)[0])
    assert dwr.forward(dwr.Problem(F, u), goal).value == pytest.approx(1 / 12 + 5 / 2)


def test_a_net_source_that_the_null_space_drops_is_reported(caplog):
    mesh = unit_mesh("interval")
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v, mean = Function(V), TestFunction(V), Constant(0)
    F = (u.dx(0) * v.dx(0) - (mean + cos(pi * x)) * v) * dx
    problem = dwr.Problem(F, u, nullspace=VectorSpaceBasis(constant=True, comm=mesh.comm))
    balanced = dwr.forward(problem)
    assert "do not cancel" not in caplog.text
    mean.assign(0.1)
    assert np.isclose(dwr.forward(problem).probe(0.2), balanced.probe(0.2)) and "do not cancel" in caplog.text
