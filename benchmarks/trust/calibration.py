"""The problems on which the constants of the uncertainty were chosen, together with those of `pitfalls`."""

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from . import pitfalls
from .case import Case, integral, pair, scalar


def heated_square(degree: int, cells: int = 4) -> Case:
    """The README's."""
    V, u, v, x, y = scalar(UnitSquareMesh(cells, cells, quadrilateral=True), degree)
    mode = sin(pi * x) * sin(pi * y)
    F = (Dt(u) * v + inner(grad(u), grad(v)) - exp(t) * (1 + 2 * pi**2) * mode * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), mode)
    return Case(problem, dwr.Goal(running=u * dx), [0, 0.5, 1], 4 * (np.e - 1) / np.pi**2, smooth=True)


def l_shape(degree: int, cells: int = 4) -> Case:
    """The torsion of an L-shaped bar, as a steady state. The value is the one that is widely quoted."""
    square = RectangleMesh(cells, cells, 1, 1, -1, -1, quadrilateral=True)
    x, y = SpatialCoordinate(square)
    kept = Function(FunctionSpace(square, "DQ", 0)).interpolate(conditional(Or(x < 0, y < 0), 1, 0))
    V, u, v, _, _ = scalar(Submesh(RelabeledMesh(square, [kept], [1]), 2, 1), degree)
    F = ((Dt(u) - 1) * v + inner(grad(u), grad(v))) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), 0)
    return Case(problem, dwr.Goal(final=u * dx), [0, 1e6], 0.2140758036)


def cooling_cube(degree: int) -> Case:
    """The slowest mode of a cube with Robin walls, whose Biot number is small."""
    _, u, v, *x = scalar(UnitCubeMesh(1, 1, 1, hexahedral=True), degree)
    k = 0.5
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx + k * np.tan(k) * u * v * ds((2, 4, 6))
    problem = dwr.Problem(F, u, initial=cos(k * x[0]) * cos(k * x[1]) * cos(k * x[2]))
    true = np.exp(-3 * k**2) * (np.sin(k) / k) ** 3
    return Case(problem, dwr.Goal(final=u * dx), [0, 1], true, smooth=True)


def burgers_front(degree: int, cells: int = 8) -> Case:
    """Taylor's viscous shock; the goal is the mean around the point that its middle reaches."""
    V, u, v, x = scalar(UnitIntervalMesh(cells), degree)
    front = (1 - tanh((x - 0.2 - t / 2) / 0.04)) / 2
    F = ((Dt(u) + u * u.dx(0)) * v + 0.01 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, front, "on_boundary"), front)
    return Case(problem, dwr.PointValue([0.7], 0.03), [0, 0.5, 1], 0.5)


def plucked_string(degree: int, cells: int = 8) -> Case:
    """D'Alembert's pulse, after it has split and one half has been reflected."""
    W, whole, (u, rate), (a, b), x = pair(UnitIntervalMesh(cells), degree)
    F = ((Dt(u) - rate) * a + Dt(rate) * b + u.dx(0) * b.dx(0)) * dx
    problem = dwr.Problem(F, whole, initial=(exp(-(((x - 0.4) / 0.1) ** 2)), 0))

    def shape(x: float) -> float:
        return np.exp(-(((abs((x + 1) % 2 - 1) - 0.4) / 0.1) ** 2))

    true = integral(lambda x: x * (shape(x - 0.7) + shape(x + 0.7)) ** 2 / 4, 0, 0.3, 0.7, 1)
    return Case(problem, dwr.Goal(final=x * u**2 * dx), [0, 0.35, 0.7], true, smooth=True)


def barenblatt(degree: int) -> Case:
    """The porous medium equation, whose diffusion vanishes at the edge of the support."""
    _, u, v, x = scalar(IntervalMesh(6, -6, 6), degree)
    F = (Dt(u) * v + 2 * abs(u) * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, initial=max_value(1 - x**2 / 12, 0))
    return Case(problem, dwr.Goal(final=u**2 * dx), [1, 2, 3], 16 / 15 * 12**0.5 * 3 ** (-1 / 3))


def breakthrough(degree: int) -> Case:
    """Ogata and Banks's column in SI units, at a Péclet number of 200. The goal is the tracer past 6 m."""
    V, _, _, x = scalar(IntervalMesh(8, 10), degree)
    speed, dispersion, end = 1e-5, 5e-7, 5e5
    problem = dwr.Transport(V, (speed,), dispersion, supg="auto", bcs=DirichletBC(V, 1, 1))

    def tracer(x: float) -> float:
        behind, ahead = ((x + sign * speed * end) / np.sqrt(4 * dispersion * end) for sign in (-1, 1))
        return (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2

    goal = dwr.Goal(final=conditional(x > 6, problem.u, 0) * dx)
    return Case(problem, goal, [0, end / 2, end], integral(tracer, 6, 10))


def drifting_hill(degree: int, cells: int = 4) -> Case:
    """A Gaussian that drifts and spreads, seen through a Gaussian weight."""
    V, _, _, x, y = scalar(UnitSquareMesh(cells, cells), degree)
    spread = 0.1 + 0.08 * t
    exact = 0.1 / spread * exp(-((x - 0.3 - 0.4 * t) ** 2 + (y - 0.4 - 0.2 * t) ** 2) / spread)
    problem = dwr.Transport(V, (0.4, 0.2), 0.02, bcs=DirichletBC(V, exact, "on_boundary"), initial=exact)
    along_x, along_y = (integral(lambda s, c=c: np.exp(-((s - c) ** 2) / 0.18), 0, 1) for c in (0.7, 0.6))
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 0.5, 1], along_x * along_y / 1.8, smooth=True)


def consolidation(degree: int) -> Case:
    """Terzaghi's settlement of 10 m of clay after a month, by Biot's system in SI units."""
    mesh, end = IntervalMesh(4, 10), 2.6e6
    W = FunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    whole, stiffness, storage, mobility, load = Function(W), 1e7, 2e-10, 1e-13, 1e5
    (u, p), (w, q) = split(whole), TestFunctions(W)
    F = (stiffness * u.dx(0) - p) * w.dx(0) * dx + load * w * ds(2)
    F += (Dt(storage * p + u.dx(0)) * q + mobility * p.dx(0) * q.dx(0)) * dx
    problem = dwr.Problem(F, whole, [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(1), 0, 2)], 0)
    capacity, modes = storage + 1 / stiffness, np.pi * (np.arange(200) + 0.5)
    pressure = load / stiffness / capacity * np.exp(-(modes**2) * mobility / capacity * end / 100) @ (2 / modes**2)
    return Case(problem, dwr.Goal(final=-u * ds(2)), [0, end], 10 * (load - pressure) / stiffness)


def hot_strip(degree: int) -> Case:
    """A sharp-edged initial value and a goal on an interval, neither of which the mesh follows."""
    _, u, v, x = scalar(IntervalMesh(7, -5, 5), degree)
    F = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, initial=conditional(abs(x - 0.1) < 0.13, 1, 0))
    true = integral(lambda x: (special.erf((x + 0.03) / 0.4) - special.erf((x - 0.23) / 0.4)) / 2, 0.5, 0.9)
    return Case(problem, dwr.Goal(final=conditional(abs(x - 0.7) < 0.2, u, 0) * dx), [0, 0.04], true)


def reaction_layer(degree: int) -> Case:
    """What a catalyst takes up at a Thiele modulus of 1,000, all in a layer at its surface."""
    V, u, v, _ = scalar(UnitIntervalMesh(4), degree)
    F = ((Dt(u) + u) * v + 1e-6 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1, 1), 0)
    return Case(problem, dwr.Goal(final=u * dx), [0, 1, 2], 1e-3 * special.erf(2**0.5))


def nagumo_front(degree: int) -> Case:
    """A bistable front, whose speed the mesh changes."""
    V, u, v, x = scalar(IntervalMesh(8, -20, 20), degree)
    speed = 2**0.5 * (0.5 - 0.2)
    front = 1 / (1 + exp((x + 5 - speed * t) / 2**0.5))
    F = ((Dt(u) - u * (1 - u) * (u - 0.2)) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, front, "on_boundary"), front)
    true = integral(lambda x: special.expit(-(x + 5 - 20 * speed) / 2**0.5), 0, 20)
    return Case(problem, dwr.Goal(final=conditional(x > 0, u, 0) * dx), [0, 10, 20], true, smooth=True)


def noisy_inlet(degree: int) -> Case:
    """A random walk of 2,000 readings as Dirichlet data."""
    times = np.linspace(0, 1, 2001)[:-1]
    readings = 1 + np.random.default_rng(0).standard_normal(2000).cumsum() / 100
    true = pitfalls.heat_from_inlet(1 - times) @ np.diff(readings, prepend=0)
    return pitfalls.rod(degree, 1, true, inlet=dwr.Table(times, readings, steps=True))


CASES = (
    *(heated_square, l_shape, cooling_cube, burgers_front, plucked_string, barenblatt, breakthrough),
    *(drifting_hill, consolidation, hot_strip, reaction_layer, nagumo_front, noisy_inlet),
    *(pitfalls.seasons, pitfalls.fisher, pitfalls.inlet_switched_off, pitfalls.cooling_beside_atoms),
)
