"""DG unknowns, with integrals over interior facets."""

from typing import Any

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case


def discontinuous_family(mesh: MeshGeometry) -> str:
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def broken(mesh: MeshGeometry, degree: int) -> tuple[Any, ...]:
    """The unknown, the test function, the normal and the coordinates."""
    V = FunctionSpace(mesh, discontinuous_family(mesh), degree)
    return Function(V), TestFunction(V), FacetNormal(mesh), *SpatialCoordinate(mesh)


def upwind(u: Any, v: Any, velocity: Any, inflow: Any) -> Form:
    """∇·(velocity u), as in Firedrake's demo of DG advection."""
    speed = dot(velocity, FacetNormal(ufl_expr.extract_unique_domain(u)))
    leaving = (speed + abs(speed)) / 2
    walls = (leaving * u + (speed - leaving) * inflow) * v * ds
    return -u * dot(velocity, grad(v)) * dx + jump(leaving * u) * jump(v) * dS + walls


def interior_penalty(u: Any, v: Any, diffusion: Any, penalty: Any, wall: Any, walls: Any = ds) -> Form:
    """−∇·(diffusion ∇u) by the symmetric method."""
    n = FacetNormal(ufl_expr.extract_unique_domain(u))
    own, tested = diffusion * grad(u), diffusion * grad(v)
    faces = avg(penalty) * jump(u) * jump(v) - dot(avg(own), jump(v, n)) - dot(avg(tested), jump(u, n))
    nitsche = (u - wall) * (2 * penalty * v - dot(tested, n)) - dot(own, n) * v
    return dot(own, grad(v)) * dx + faces * dS + nitsche * walls


def with_inner_wall(mesh: MeshGeometry, place: float, label: int) -> MeshGeometry:
    """The facets on x = place get the label."""
    x, is_box = SpatialCoordinate(mesh)[0], mesh.ufl_cell().cellname == "hexahedron"
    family = ("CG", 1) if mesh.geometric_dimension == 1 else ("Q", 2) if is_box else ("HDiv Trace", 0)
    marker = Function(FunctionSpace(mesh, *family)).interpolate(conditional(abs(x - place) < 1e-9, 1, 0))
    return RelabeledMesh(mesh, [marker], [label])


def turning_hill(degree: int) -> Case:
    """A quarter turn, seen through a Gaussian window. The degree is one less, so the study starts from DG0."""
    u, v, _, x, y = broken(RectangleMesh(4, 4, 1, 1, -1, -1), degree - 1)
    hill = exp(-4 * ((x * cos(t) + y * sin(t) - 0.3) ** 2 + (y * cos(t) - x * sin(t)) ** 2))
    problem = dwr.Problem(Dt(u) * v * dx + upwind(u, v, as_vector([-y, x]), hill), u, initial=hill)
    true = np.pi / 8 * special.erf(2) * (special.erf(1.4) + special.erf(2.6))
    return Case(problem, dwr.Goal(final=u * dx), [0, np.pi / 4, np.pi / 2], true, smooth=True)


def pulse_through_a_gate(degree: int) -> Case:
    """What has passed an inner surface, of a square pulse."""
    mesh = with_inner_wall(UnitSquareMesh(4, 2, quadrilateral=True), 0.5, 9)
    u, v, n, x, y = broken(mesh, degree)
    velocity, pulse = as_vector([1 + y, 0]), conditional(And(t > 0.03, t < 0.33), 1, 0)
    problem = dwr.Problem(Dt(u) * v * dx + upwind(u, v, velocity, pulse), u, initial=0)
    passing = (1 + y) * conditional(n("+")[0] > 0, u("+"), u("-")) * dS(9)
    # A line at the speed s has passed min(0.3, 0.67 − 0.5/s) of it, times s.
    edge = 0.5 / 0.37
    return Case(
        problem, dwr.Goal(passing), [0, 0.35, 0.7], 0.335 * (edge**2 - 1) - 0.5 * (edge - 1) + 0.15 * (4 - edge**2)
    )


def penalised_heat(degree: int) -> Case:
    """A plate cools from a start that does not fit its walls."""
    u, v, *_ = broken(mesh := UnitSquareMesh(2, 2), degree)
    F = Dt(u) * v * dx + interior_penalty(u, v, 1, Constant(6 * degree**2) / CellDiameter(mesh), 0)
    odd = np.pi * np.arange(1, 99, 2)
    return Case(
        dwr.Problem(F, u, initial=1),
        dwr.Goal(final=u * dx),
        [0, 0.05],
        np.sum(8 / odd**2 * np.exp(-0.05 * odd**2)) ** 2,
    )


def penalised_layers(degree: int) -> Case:
    """The heat that two materials conduct, as the numerical flux at the wall."""
    u, v, _, x, y = broken(mesh := UnitSquareMesh(2, 2, quadrilateral=True), degree)
    diffusion = conditional(x < 0.5, 1, 100)
    penalty = Constant(8 * degree**2) * diffusion / CellDiameter(mesh)
    F = interior_penalty(u, v, diffusion, penalty, (1 - x) * cos(pi * y), ds((1, 2)))
    true = 100 * np.pi / (2 * 101 * np.sinh(np.pi / 2) * np.cosh(np.pi / 2))
    return Case(dwr.Problem(F, u), dwr.BoundaryFlux(2, cos(pi * y)), None, true, smooth=True)


def weak_outflow_layer(degree: int) -> Case:
    """The dissipation in a layer that upwinding steps over, beside a smooth part of the same size."""
    mesh, diffusion = UnitSquareMesh(2, 2, quadrilateral=True), 1e-4
    V = FunctionSpace(mesh, "DQ", degree)
    problem = dwr.Transport(V, (1, 0), diffusion, source=1, bcs=DirichletBC(V, 0, (1, 2)))
    return Case(problem, dwr.Goal((diffusion * problem.u.dx(0) ** 2 + problem.u) * dx), None, 1 - 2 * diffusion)


CASES = turning_hill, pulse_through_a_gate, penalised_heat, penalised_layers, weak_outflow_layer
