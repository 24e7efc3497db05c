"""Problems with no time."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr

from .case import Case, integral, scalar


def square_with_a_hole(degree: int) -> Case:
    """deal.II's step-14, exercise 2.3. Since −Δu = 1, the mean about the point is u there less radius²/24."""
    square = RectangleMesh(4, 4, 1, 1, -1, -1, quadrilateral=True)
    x, y = SpatialCoordinate(square)
    kept = Function(FunctionSpace(square, "DQ", 0)).interpolate(conditional(Or(abs(x) > 0.5, abs(y) > 0.5), 1, 0))
    V, u, v, _, _ = scalar(Submesh(RelabeledMesh(square, [kept], [1]), 2, 1), degree)
    problem, radius = dwr.Problem((inner(grad(u), grad(v)) - v) * dx, u, DirichletBC(V, 0, "on_boundary")), 0.1
    return Case(problem, dwr.PointValue((0.75, 0.75), radius), None, 0.0334473 - radius**2 / 24)


def point_discharge(degree: int) -> Case:
    """As in `pitfalls`, as a steady `Transport`."""
    V, _, _, x, y = scalar(RectangleMesh(50, 10, 50, 10), degree)
    source = 100 * exp(-((x - 2) ** 2 + (y - 5) ** 2) / 0.05606388**2)
    problem = dwr.Transport(V, (1, 0), 0.1, source=source, supg="auto", bcs=DirichletBC(V, 0, 1))
    goal = dwr.Goal(conditional((x - 20) ** 2 + (y - 7.5) ** 2 < 0.25, 1, 0) * problem.u * dx)
    return Case(problem, goal, None, 0.06884777)


def p_laplacian(degree: int) -> Case:
    """−∇·(|∇u|²∇u) = 1, solved by a power of the distance from a point that no cell has as its vertex."""
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2), degree)
    exact = 1 - 0.75 * 0.5 ** (1 / 3) * ((x - 0.4) ** 2 + (y - 0.3) ** 2) ** (2 / 3)
    F = (inner(grad(u), grad(u)) * inner(grad(u), grad(v)) - v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary"), 1 - (x - 0.5) ** 2 - (y - 0.5) ** 2)
    powers = integral(lambda x: integral(lambda y: (x**2 + y**2) ** (2 / 3), -0.3, 0, 0.7), -0.4, 0, 0.6)
    return Case(problem, dwr.Goal(u * dx), None, 1 - 0.75 * 0.5 ** (1 / 3) * powers)


def bratu(degree: int) -> Case:
    """The upper of its two branches, which the first guess chooses."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    F = (u.dx(0) * v.dx(0) - 2 * (2 / np.cosh(2)) ** 2 * 4 * exp(u) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), 2.7 * sin(pi * x))
    true = integral(lambda x: 2 * np.log(np.cosh(2) / np.cosh(4 * x - 2)), 0, 1)
    return Case(problem, dwr.Goal(u * dx), None, true, smooth=True)


CASES = square_with_a_hole, point_discharge, p_laplacian, bratu
