"""Points that are far nearer to a wall, an interface or a source than their cells are wide."""

from collections.abc import Callable

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, scalar

WIDTH = 1e-6
"""The layers' thickness, and the points' distance from where those start."""


def _beside(position: float, x: list) -> tuple[float, ...]:
    return (position, *[0.4] * (len(x) - 1))


def beside_a_wall(degree: int, mesh: MeshGeometry | None = None, goal: Callable = dwr.PointValue) -> Case:
    V, u, v, *x = scalar(mesh or UnitSquareMesh(4, 4, quadrilateral=True), degree)
    problem = dwr.Problem((WIDTH**2 * dot(grad(u), grad(v)) + u * v) * dx, u, DirichletBC(V, 1, 1))
    return Case(problem, goal(_beside(WIDTH, x)), None, np.exp(-1))


def beside_an_interface(degree: int, mesh: MeshGeometry | None = None) -> Case:
    V, u, v, *x = scalar(mesh or UnitIntervalMesh(4), degree)
    is_beyond = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(conditional(x[0] > 0.5, 1, 0))
    F = ((1 - is_beyond + WIDTH**2) * dot(grad(u), grad(v)) + is_beyond * u * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 1, 1)), dwr.PointValue(_beside(0.5 + WIDTH, x)), None, np.exp(-1))


def beside_a_heated_wall(degree: int, mesh: MeshGeometry | None = None) -> Case:
    V, u, v, *x = scalar(mesh or UnitIntervalMesh(4), degree)
    problem = dwr.Problem((Dt(u) * v + WIDTH**2 * dot(grad(u), grad(v))) * dx, u, DirichletBC(V, 1, 1), initial=0)
    return Case(problem, dwr.PointValue(_beside(WIDTH, x)), [0, 1], special.erfc(0.5))


def beside_a_weak_source(degree: int, mesh: MeshGeometry | None = None) -> Case:
    V, u, v, x, y = scalar(mesh or UnitSquareMesh(8, 8), degree)
    green = -ln((x - 0.43) ** 2 + (y - 0.54) ** 2) / (4 * pi)
    F = (dot(grad(u), grad(v)) - 0.05 * dwr.delta((0.43, 0.54)) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1 + 0.05 * green, "on_boundary"))
    return Case(problem, dwr.PointValue((0.43 + 1e-8, 0.54)), None, 1 - 0.05 * np.log(1e-8) / (2 * np.pi))


CASES = [beside_a_wall, beside_an_interface, beside_a_heated_wall, beside_a_weak_source]
