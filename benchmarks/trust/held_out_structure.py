"""Strong singularities, and Functions finer than the mesh. They were written after the methods were fixed."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, scalar
from .fine_structure import pixels


def four_squares(degree: int) -> Case:
    """A contrast of 160 gives r^0.1 at the centre. By J. B. Keller's theorem the conductance is the geometric mean."""
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    k = conditional((x - 0.5) * (y - 0.5) > 0, 160, 1)
    problem = dwr.Problem(k * dot(grad(u), grad(v)) * dx, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
    return Case(problem, dwr.BoundaryFlux(2), None, np.sqrt(160))


def wedge_of_copper(degree: int) -> Case:
    """Copper on an insulated side meets steel on a cold one, along the diagonal. The solution grows like r^0.1."""
    power = 0.1
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2, diagonal="right"), degree)
    angle, slope = atan2(y, x), np.tan(power * np.pi / 4)
    around = conditional(y < x, cos(power * angle), sin(power * (pi / 2 - angle)) / slope)
    bcs = [DirichletBC(V, (x * x + y * y) ** (power / 2) * around, (2, 4)), DirichletBC(V, 0, 1)]
    problem = dwr.Problem(conditional(y < x, slope**-2, 1) * dot(grad(u), grad(v)) * dx, u, bcs)
    return Case(problem, dwr.PointValue((0.3, 0)), None, 0.3**power)


def crowded_source(degree: int) -> Case:
    """A source that grows like x^−0.88 towards an insulated end."""
    V, u, v, x = scalar(UnitIntervalMesh(3), degree)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - x**-0.88 * v) * dx, u, DirichletBC(V, 0, 2))
    return Case(problem, dwr.PointValue(0.5), None, (1 - 0.5**1.12) / (0.12 * 1.12))


def fracture_of_one_pixel(degree: int) -> Case:
    """It runs along the flow, and carries most of it."""
    k = pixels(lambda x, y: conditional(abs(y - 0.6175) < 0.0025, 1000, 1), 4, 200)
    V, u, v, *_ = scalar(UnitSquareMesh(3, 3, quadrilateral=True), degree)
    problem = dwr.Problem(
        k * dot(grad(u), grad(v)) * dx(domain=V.mesh()), u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    )
    return Case(problem, dwr.BoundaryFlux(2), None, 0.995 + 5)


def borehole_log(degree: int) -> Case:
    """Darcy's flow through 600 layers with lognormal conductivities, by a mixed method."""
    k = pixels(lambda x: 0 * x, 600, size=30)
    conductivities = 1e-5 * np.random.default_rng(7).lognormal(0, 1.5, 600)
    centres = pixels(lambda x: x, 600, size=30).dat.data_ro
    k.dat.data[:] = conductivities[(20 * centres).astype(int)]
    mesh = IntervalMesh(3, 30)
    whole = Function(FunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "DG", degree - 1))
    (flux, head), (w, q) = split(whole), TestFunctions(whole.function_space())
    F = (flux * w / k - head * w.dx(0) + flux.dx(0) * q) * dx(domain=mesh) - 2 * w * ds(1)
    return Case(dwr.Problem(F, whole), dwr.Goal(flux * ds(2)), None, 2 / (30 * np.mean(1 / conductivities)))


def hot_node(degree: int) -> Case:
    """The initial value is raised at one node of a mesh of 800 cells."""
    fine = UnitIntervalMesh(800)
    start = Function(FunctionSpace(fine, "CG", 1))
    start.interpolate(conditional(abs(SpatialCoordinate(fine)[0] - 0.41375) < 1e-4, 401, 1))
    _, u, v, _ = scalar(UnitIntervalMesh(3), degree)
    problem = dwr.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, initial=start)
    n = np.arange(1, 200)
    modes = np.cos(0.41375 * np.pi * n) * np.cos(0.5 * np.pi * n) * np.sinc(n / 1600) ** 2
    return Case(problem, dwr.PointValue(0.5), [0, 0.01], 1.5 + modes @ np.exp(-0.01 * (np.pi * n) ** 2))


CASES = four_squares, wedge_of_copper, crowded_source, fracture_of_one_pixel, borehole_log, hot_node
