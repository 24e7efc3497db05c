"""Bad input is refused by name, and failures say where they happened."""

import math
from pathlib import Path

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


REFUSALS = {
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
    "unknown cell region 3": lambda h: h.problem(h.v * dx(3)),
    "no time derivative.*Dt": lambda h: dwr.Problem((h.u + Dt(t * h.x)) * h.v * dx, h.u),
    "not a functional of u: it must": lambda h: h.solve(goal=dwr.Goal(running=h.u * h.v * dx)),
    "not a functional of u: give": lambda h: h.solve(goal=dwr.Goal(final=Function(h.V) * dx)),
    "goal is not a functional": lambda h: h.solve(goal=dwr.Goal(running=h.u)),
    "must be a functional of u, given as Goal": lambda h: h.solve(goal=h.u * dx),
    "velocity.*does not cover the domain": lambda h: h.transport(velocity=half_velocity()),
    "velocity.*not cover": lambda h: h.transport(velocity=dwr.Stokes(RectangleMesh(2, 2, 1, 0.5), 1, {1: (1, 0)})),
    "velocity must have the shape": lambda h: h.transport(velocity=(1, 0, 0)),
    "net outflow of -1": lambda h: dwr.Stokes(h.mesh, 1, {1: (1, 0), (2, 3, 4): (0, 0)}),
    "flow is steady": lambda h: dwr.Stokes(h.mesh, 1, {1: (t, 0)}),
    "interior-facet": lambda h: h.problem(jump(h.u) * jump(h.v) * dS),
    "family 'Discontinuous Lagrange'": lambda h: Heat(family="DG").problem(),
    "Second time derivatives.*first-order system": lambda h: h.problem(Dt(Dt(h.u)) * h.v * dx),
    "not linear in its time derivatives": lambda h: h.problem(Dt(h.u) ** 2 * h.v * dx),
    "Dt of the test function": lambda h: h.problem(h.u * Dt(h.v) * dx),
    "TrialFunction": lambda h: dwr.Problem(TrialFunction(h.V) * h.v * dx, h.u),
    "own quadrature scheme": lambda h: h.problem(h.u * h.v * dx(scheme="KMV", degree=1)),
    "FacetArea": lambda h: h.problem(h.u / FacetArea(h.mesh) * h.v * ds),
    "another space": lambda h: h.problem(bcs=DirichletBC(FunctionSpace(h.mesh, "CG", 2), 0, 1)),
    "only constants": lambda h: h.problem(nullspace=VectorSpaceBasis([Function(h.V)])),
    "Mixed-cell": lambda h: dwr.Darcy(Mesh(str(Path(__file__).parent / "data" / "plate_mixed.msh"))),
    "Periodic": lambda h: Heat(PeriodicUnitSquareMesh(3, 3)).problem(),
    "Manifold": lambda h: Heat(UnitIcosahedralSphereMesh()).problem(),
    "Extruded": lambda h: Heat(ExtrudedMesh(UnitIntervalMesh(2), 2)).problem(),
    "hanging nodes": lambda h: Heat(
        h.solve(max_loops=2, marking=dwr.PaperMarking(space_top=0.1)).at(1).function_space().mesh()
    ).problem(),
    "outside the domain": lambda h: h.solve(goal=dwr.PointValue((2, 2), 0.1)),
    "window.*outside": lambda h: h.solve(goal=dwr.Goal(h.u * dx, window=(2, 3))),
    "dual_degrees in space": lambda h: h.solve(dual_degrees=(1, 2)),
    "time_degree": lambda h: h.solve(time_degree=-1),
    "tolerance must be a number that is not negative": lambda h: h.solve(tolerance=-1),
    "2 entries for 1 goal": lambda h: h.solve(tolerance=[1, 2]),
    "Marks.bisect needs 2 booleans": lambda h: h.solve(max_loops=2, marking=lambda _: dwr.Marks(bisect=[0, 1])),
    "nonlinear, so snes_type": lambda h: h.solve(h.u**3 * h.v * dx, solver_parameters={"snes_type": "ksponly"}),
    "does not hold the Function": lambda h: dwr.Problem(h.F, Function(h.V)),
    "of= takes an expression": lambda h: h.solve(goal=dwr.L2Norm(of=0)),
    "time 2 lies outside": lambda h: h.solve().at(2),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message](Heat())


@pytest.mark.parametrize("freeze", [float, math.exp, Constant])
def test_t_cannot_be_frozen_into_a_number(freeze):
    with pytest.raises((TypeError, ValueError)):
        freeze(2 * t)


def test_nan_names_the_loop_and_the_slab():
    heat = Heat()
    with pytest.raises(dwr.SolveError, match=r"loop 1, primal problem, slab 2 \(t = 0.5 to 1\).*NaN"):
        heat.solve(sqrt(0.6 - t * heat.x) * heat.v * dx)


def test_failed_linear_solve_names_the_loop_and_the_slab():
    with pytest.raises(dwr.SolveError, match=r"loop 1, primal problem, slab 1 .*linear solve failed with DIVERGED_"):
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


def test_a_tolerance_below_rounding_ends():
    result = Heat().solve(tolerance=1e-20)  # The goal is conserved, so its error is rounding alone.
    assert not result.converged and "rounding" in result.reason and len(result.history) == 1
