"""Bad input is refused by name, and failures say where they happened."""

import math
from pathlib import Path

import irksome
import numpy as np
import pytest
from firedrake import *
from support import steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


class Heat:
    def __init__(self, mesh=None, family="CG"):
        self.mesh = mesh or unit_mesh("triangle")
        self.V, self.x = FunctionSpace(self.mesh, family, 1), SpatialCoordinate(self.mesh)[0]
        self.u, self.v = Function(self.V), TestFunction(self.V)
        self.F = (Dt(self.u) * self.v + inner(grad(self.u), grad(self.v))) * dx

    def problem(self, extra=0, **more):
        return dwr.Problem(self.F + extra, self.u, **{"initial": self.x} | more)

    def solve(self, extra=0, goal=None, times=(0, 0.5, 1), **more):
        return dwr.solve(self.problem(extra), goal or dwr.Goal(running=self.u * dx), times, **more)

    def transport(self, **data):
        return dwr.solve(dwr.Transport(self.V, **data), dwr.L2Norm(), steps(2))


def half_velocity():
    return Function(VectorFunctionSpace(RectangleMesh(2, 2, 0.9, 1), "CG", 1))


def moving_flow(heat, walls=3):
    return dwr.Stokes(heat.mesh, 1, {1: (sin(pi * t), 0), walls: (0, 0)}, initial=0)


def on_two_meshes(heat):
    u = Function(W := FunctionSpace(heat.mesh, "CG", 1) * FunctionSpace(UnitSquareMesh(1, 1), "CG", 1))
    dwr.Problem(Dt(split(u)[0]) * TestFunctions(W)[0] * dx(heat.mesh), u)


def own_view_as_data(heat):
    u = Function(W := heat.V * heat.V)
    dwr.Problem(inner(Dt(u), TestFunction(W)) * dx, u, DirichletBC(W.sub(1), u.sub(1), 1))


BAD_VALUES = {
    "times must increase": lambda h: h.solve(times=[0, 0.5, 0.5, 1]),
    "at least two finite": lambda h: h.solve(times=[0, np.nan]),
    "diffusion must not be negative, but it is -1": lambda h: dwr.Transport(h.V, diffusion=-1),
    "diffusion must not be negative.*t = 0.75": lambda h: h.transport(diffusion=0.7 - t * h.x),
    "porosity must be positive": lambda h: h.transport(porosity=Constant(0)),
    "viscosity must be positive": lambda h: dwr.Stokes(h.mesh, 0, {1: (1, 0)}),
    r"Dirichlet.*unknown boundary label 7; the mesh has \[1, 2, 3, 4\]": lambda h: h.problem(
        bcs=DirichletBC(h.V, 0, 7)
    ),
    "form uses the unknown boundary label 9": lambda h: h.problem(h.v * ds(9)),
    "unknown boundary label 'inlet'": lambda h: dwr.Stokes(h.mesh, 1, {"inlet": (1, 0)}),
    r"dS\(1\), but that label marks only the boundary": lambda h: h.problem(avg(h.v) * dS(1)),
    "Grad in dS with no side": lambda h: h.problem(h.u.dx(0) * avg(h.v) * dS),
    "unknown cell region 3": lambda h: h.problem(h.v * dx(3)),
    "no time derivative.*Dt": lambda h: dwr.Problem((h.u + Dt(t * h.x)) * h.v * dx, h.u),
    "initial_rate is given, but": lambda h: h.problem(initial_rate=1),
    "order of Dt": lambda h: Dt(h.u, 0),
    "not a functional of u: it must": lambda h: h.solve(goal=dwr.Goal(running=h.u * h.v * dx)),
    "not a functional of u: give": lambda h: h.solve(goal=dwr.Goal(final=Function(h.V) * dx)),
    "goal is not a functional": lambda h: h.solve(goal=dwr.Goal(running=h.u)),
    "velocity.*does not cover the domain": lambda h: h.transport(velocity=half_velocity()),
    "velocity.*not cover": lambda h: h.transport(velocity=dwr.Stokes(RectangleMesh(2, 2, 1, 0.5), 1, {1: (1, 0)})),
    "velocity must have the shape": lambda h: h.transport(velocity=(1, 0, 0)),
    "net outflow of -1": lambda h: dwr.Stokes(h.mesh, 1, {1: (1, 0), (2, 3, 4): (0, 0)}),
    "net outflow of -1 at t = 0.5": lambda h: h.transport(velocity=moving_flow(h, (2, 3, 4))),
    "solved only in a run": lambda h: moving_flow(h).pressure,
    "steady, so its data cannot hold t": lambda h: dwr.forward(dwr.Transport(h.V, moving_flow(h), 1)),
    "TrialFunction": lambda h: dwr.Problem(TrialFunction(h.V) * h.v * dx, h.u),
    "another space": lambda h: h.problem(bcs=DirichletBC(FunctionSpace(h.mesh, "CG", 2), 0, 1)),
    "outside the domain": lambda h: h.solve(goal=dwr.PointValue((2, 2), 0.1)),
    "window.*outside": lambda h: h.solve(goal=dwr.Goal(h.u * dx, window=(2, 3))),
    "dual_degrees in space": lambda h: h.solve(dual_degrees=(1, 2)),
    "time_degree": lambda h: h.solve(time_degree=-1),
    "tolerance must be a number that is not negative": lambda h: h.solve(tolerance=-1),
    "2 entries for 1 goal": lambda h: h.solve(tolerance=[1, 2]),
    "Marks.bisect needs 2 booleans": lambda h: h.solve(max_loops=2, marking=lambda _: dwr.Marks(bisect=[0, 1])),
    "nonlinear, so snes_type": lambda h: h.solve(h.u**3 * h.v * dx, solver_parameters={"snes_type": "ksponly"}),
    "does not hold the Function": lambda h: dwr.Problem(h.F, Function(h.V)),
    "time 2 lies outside": lambda h: h.solve().at(2),
    r"quadrature=\(3000, 3000\).*past the limits": lambda h: h.solve(quadrature=(3000, 3000)),
    r"degrees \(60, 2\).*past the limits": lambda h: h.solve(dual_degrees=(60, 2)),
    "first grid has 10,201,000,000 dofs": lambda h: Heat(unit_mesh("triangle", 100)).solve(
        times=steps(500_000), max_dofs=1e5
    ),
    "the job's memory is": lambda h: Heat(unit_mesh("quadrilateral", 300)).solve(dual_degrees=(40, 2)),
    "PETSc cannot use the solver options.*no": lambda h: h.solve(solver_parameters={"pc_type": "no"}),
    r"point \(5000000.5, 5000001.25\)": lambda h: (
        Heat(RectangleMesh(1, 1, 5e6 + 1, 5e6 + 1, 5e6, 5e6)).solve().probe((5e6 + 0.5, 5e6 + 1.25))
    ),
}
BAD_TYPES = {
    "must be a functional of u, given as Goal": lambda h: h.solve(goal=h.u * dx),
    "adapt_degrees must be True or False": lambda h: h.solve(adapt_degrees="no"),
    "of= takes an expression": lambda h: h.solve(goal=dwr.L2Norm(of=0)),
}
UNSUPPORTED = {
    "cell_avg in dS": lambda h: h.problem(jump(cell_avg(h.u)) * avg(h.v) * dS),
    "macro element in dS": lambda h: h.problem(Function(FunctionSpace(h.mesh, "CG", 1, variant="iso")) * avg(h.v) * dS),
    "family 'Crouzeix-Raviart'": lambda h: Heat(family="CR").problem(),
    "DirichletBC on a discontinuous": lambda h: (own := Heat(family="DG")).problem(bcs=DirichletBC(own.V, 0, 1)),
    "PaperEstimator does not serve DG": lambda h: Heat(family="DG").solve(estimator=dwr.PaperEstimator()),
    "diffusion needs degree 1": lambda h: dwr.Transport(FunctionSpace(h.mesh, "DG", 0), diffusion=1),
    "Third time derivatives": lambda h: h.problem(Dt(h.u, 3) * h.v * dx),
    "not linear in its time derivatives": lambda h: h.problem(Dt(h.u) ** 2 * h.v * dx),
    "Dt of the test function": lambda h: h.problem(h.u * Dt(h.v) * dx),
    "own quadrature scheme": lambda h: h.problem(h.u * h.v * dx(scheme="KMV", degree=1)),
    "FacetArea where there is no facet": lambda h: h.problem(h.u / FacetArea(h.mesh) * h.v * dx),
    "only constants": lambda h: h.problem(nullspace=VectorSpaceBasis([Function(h.V)])),
    "Mixed-cell": lambda h: dwr.Darcy(Mesh(str(Path(__file__).parent / "data" / "plate_mixed.msh"))),
    "at least three cells": lambda h: Heat(PeriodicUnitIntervalMesh(2)).problem(),
    "Manifold": lambda h: Heat(UnitIcosahedralSphereMesh()).problem(),
    "hanging nodes": lambda h: Heat(
        h.solve(max_loops=2, marking=dwr.PaperMarking(space_top=0.1)).at(1).function_space().mesh()
    ).problem(),
    "form holds FacetNormal where there is no facet": lambda h: h.problem(FacetNormal(h.mesh)[0] * h.v * dx),
    "initial value holds FacetNormal": lambda h: h.problem(initial=FacetNormal(h.mesh)[0]),
    "inside cell_avg, holds FacetNormal": lambda h: h.problem(cell_avg(FacetNormal(h.mesh)[0]) * h.v * ds),
    "FacetAvg": lambda h: h.problem(facet_avg(h.u) * h.v * ds),
    "BesselK.*cannot compile": lambda h: h.problem(bessel_K(0, 1 + h.x) * h.v * dx),
    "fractional order": lambda h: h.problem(bessel_J(0.5, h.x) * h.v * dx),
    "Irksome's Dt": lambda h: dwr.Problem((irksome.Dt(h.u) + h.u) * h.v * dx, h.u),
    "Quadrature space": lambda h: h.problem(Function(FunctionSpace(h.mesh, "Quadrature", 2)) * h.v * dx),
    "HDiv Trace space": lambda h: h.problem(Function(FunctionSpace(h.mesh, "HDiv Trace", 0)) * h.v * ds),
    "EquationBC": lambda h: h.problem(bcs=EquationBC(h.u * h.v * ds(1) == 0, h.u, 1)),
    "integral over another mesh": lambda h: h.problem(h.v * dx(domain=unit_mesh("triangle"))),
    "fields live on different meshes": lambda h: on_two_meshes(h),
    "data that depends on the unknown": lambda h: own_view_as_data(h),
    "isolated points": lambda h: h.problem(bcs=DirichletBC(h.V, 0, ((1, 3),))),
    "ASMStarPC": lambda h: h.solve(solver_parameters={"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}),
    "AssembledPC": lambda h: h.solve(solver_parameters={"fieldsplit_0": {"pc_python_type": "firedrake.AssembledPC"}}),
}
REFUSALS = {
    message: (kind, action)
    for kind, group in ((ValueError, BAD_VALUES), (TypeError, BAD_TYPES), (dwr.UnsupportedError, UNSUPPORTED))
    for message, action in group.items()
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    kind, action = REFUSALS[message]
    with pytest.raises(kind, match=message) as caught:
        action(Heat())
    assert caught.type is kind


@pytest.mark.parametrize("freeze", [float, math.exp, Constant])
def test_t_cannot_be_frozen_into_a_number(freeze):
    with pytest.raises((TypeError, ValueError)):
        freeze(2 * t)


def test_nan_names_the_loop_and_the_slab():
    heat = Heat()
    with pytest.raises(dwr.SolveError, match=r"loop 1, primal problem, slab 2 \(t = 0.5 to 1\).*NaN"):
        heat.solve(sqrt(0.6 - t * heat.x) * heat.v * dx)


def test_failed_linear_solve_names_the_loop_and_the_slab():
    with pytest.raises(
        dwr.SolveError,
        match=r"loop 1, primal problem, slab 1 .*linear solve failed with DIVERGED_.*leave out the solver options",
    ):
        Heat().solve(solver_parameters={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1})


@pytest.mark.parallel(3)
@pytest.mark.timeout(300)
def test_what_one_rank_sees_is_raised_on_all():
    heat = Heat()
    with pytest.raises(dwr.SolveError, match="NaN"):
        heat.solve(sqrt(0.6 - t * heat.x) * heat.v * dx)
    for message in "velocity.*does not cover the domain", "diffusion must not be negative.*t = 0.75":
        test_refusal(message)
    with pytest.raises(ZeroDivisionError):
        heat.solve(max_loops=2, marking=lambda _: 1 / (COMM_WORLD.rank - 1) and dwr.Marks())


@pytest.mark.parametrize(
    ("limits", "reason"),
    [({"max_loops": 2}, "max_loops=2"), ({"max_dofs": 60}, "max_dofs=60"), ({"max_depth": 1}, "max_depth")],
)
def test_a_run_that_stops_at_a_limit_says_so(limits, reason):
    heat = Heat()
    result = heat.solve(goal=dwr.Goal(running=heat.x * heat.u * dx), tolerance=0, **limits)
    assert not result.converged and reason in result.reason and "Not converged" in repr(result)
    assert all(loop.dofs < limits.get("max_dofs", np.inf) for loop in result.history[:-1])


def test_a_start_from_nodal_values_is_pointed_out(caplog):
    heat = Heat()
    for start, warnings in (1, 0), (heat.x**2, 1):
        heat.u.interpolate(start)
        dwr.solve(dwr.Problem(heat.F, heat.u), dwr.Goal(running=heat.u * dx), [0, 1], tolerance=0, max_loops=1)
        assert caplog.text.count("takes them as exact") == warnings


def test_a_tolerance_below_rounding_ends():
    result = Heat().solve(tolerance=1e-20)  # The goal is conserved, so its error is rounding alone.
    assert not result.converged and "rounding" in result.reason and len(result.history) == 1
