"""Strong singularities, and data with features far finer than the mesh. The methods were made on these."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, scalar


def checkerboard(degree: int, power: float, quadrilateral: bool = False) -> tuple[dwr.Problem, Callable]:
    """R. B. Kellogg's problem on (−1, 1)², whose solution grows like r to a power; and that solution on x = y > 0."""
    rho, sigma = np.pi / 4, np.pi / 4 - np.pi / (2 * power)
    V, u, v, x, y = scalar(RectangleMesh(4, 4, 1, 1, -1, -1, quadrilateral=quadrilateral), degree)
    angle = conditional(atan2(y, x) < 0, atan2(y, x) + 2 * pi, atan2(y, x))
    sizes = np.cos(power * np.array([np.pi / 2 - sigma, rho, sigma, np.pi / 2 - rho]))
    shifts = np.pi / 2 - rho, np.pi - sigma, np.pi + rho, 1.5 * np.pi + sigma
    a, b, c, d = (size * cos(power * (angle - shift)) for size, shift in zip(sizes, shifts, strict=True))
    turn = conditional(angle < pi / 2, a, conditional(angle < pi, b, conditional(angle < 1.5 * pi, c, d)))
    bc = DirichletBC(V, (x * x + y * y) ** (power / 2) * turn, "on_boundary")
    k = conditional(x * y > 0, np.tan(power * rho) ** -2, 1)
    return dwr.Problem(k * dot(grad(u), grad(v)) * dx, u, bc), lambda x: (2 * x * x) ** (power / 2) * sizes[0]


def kellogg(degree: int) -> Case:
    """The finest cells that a forest has leave an error of 0.7%."""
    problem, solution = checkerboard(degree, 0.1)
    return Case(problem, dwr.PointValue((0.1, 0.1)), None, solution(0.1))


def pixels(formula: Callable[..., Any], *counts: int, size: float = 1) -> Function:
    """A formula's values at the centres of the pixels of an interval or a square."""
    if len(counts) == 1:
        mesh = IntervalMesh(*counts, size)
    else:
        mesh = RectangleMesh(*counts, size, size, quadrilateral=True)
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(formula(*SpatialCoordinate(mesh)))


def wall_of_one_pixel(degree: int, quadrilateral: bool = True) -> Case:
    """It lets a hundredth of the flow through, and lies between all Gauss points of the given cells."""
    k = pixels(lambda x, y: conditional(abs(x - 435) < 5, 1e-8, 1e-4), 100, 100, size=1000)
    V, u, v, *_ = scalar(RectangleMesh(5, 5, 1000, 1000, quadrilateral=quadrilateral), degree)
    F = k * dot(grad(u), grad(v)) * dx(domain=V.mesh())
    problem = dwr.Problem(F, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
    return Case(problem, dwr.BoundaryFlux(2), None, 1000 / (10 / 1e-8 + 990 / 1e-4))


def source_of_one_pixel(degree: int) -> Case:
    """It gives half of the heat in a plate with two cold sides. The dual of the mean is x(1 − x)/2."""
    source = pixels(lambda x, y: 1 + conditional(And(abs(x - 0.435) < 0.005, abs(y - 0.615) < 0.005), 1e4, 0), 100, 100)
    V, u, v, *_ = scalar(UnitSquareMesh(3, 3), degree)
    problem = dwr.Problem((dot(grad(u), grad(v)) - source * v) * dx(domain=V.mesh()), u, DirichletBC(V, 0, (1, 2)))
    return Case(problem, dwr.Goal(u * dx), None, 1 / 12 + (0.435 * 0.565 - 1e-4 / 12) / 2)


def faint_streak(degree: int) -> Case:
    """An initial value that is 8% higher in a few cells of a thousand, beside a step. It is too faint to be sought."""
    start = pixels(lambda x: conditional(x < 0.25, 1, 0) + conditional(abs(x - 0.6345) < 0.0035, 0.08, 0), 1000)
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    problem = dwr.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, initial=start)
    mode = (np.sin(np.pi / 4) + 0.08 * (np.sin(0.638 * np.pi) - np.sin(0.631 * np.pi))) / np.pi
    true = 0.25 + 0.08 * 0.007 - mode * np.exp(-0.1 * np.pi**2)
    return Case(problem, dwr.Goal(final=u * (1 - cos(pi * x)) * dx), [0, 0.1], true)


def flash(degree: int) -> Case:
    """A source that fades like t^−0.9."""
    _, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    problem = dwr.Problem(((Dt(u) - t**-0.9) * v + u.dx(0) * v.dx(0)) * dx, u, initial=0)
    return Case(problem, dwr.Goal(final=u * dx), [0, 1], 10)


def pinched_wire(degree: int, power: float = 0.85) -> Case:
    """Its conductance vanishes between two nodes, and a resistor limits the current."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    F = abs(x - 0.37) ** power * u.dx(0) * v.dx(0) * dx + (u - 12) / 50 * v * ds(2)
    resistance = (0.37 ** (1 - power) + 0.63 ** (1 - power)) / (1 - power)
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, 1)), dwr.BoundaryFlux(1), None, 12 / (50 + resistance))


def slug(degree: int, duration: float = 0.005) -> Case:
    """A short injection passes a probe, above a background. It is far narrower than the cells."""
    V, *_ = scalar(UnitIntervalMesh(4), degree)
    inlet = DirichletBC(V, 2 + exp(-(((t - 0.1) / duration) ** 2)), 1)
    problem = dwr.Transport(V, as_vector([1.0]), 0, bcs=inlet, initial=2, supg="auto")
    return Case(problem, dwr.PointValue(0.7), [0, 0.8], 3, room=3)


CASES = kellogg, flash, pinched_wire, wall_of_one_pixel, source_of_one_pixel, faint_streak, slug
