"""Small problems, each built to defeat an estimate that is taken at its word. The tests run them all."""

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, integral, pair, scalar


def outflow_layer(degree: int = 1, diffusion: float = 1e-3, supg: float | str = 0.35) -> Case:
    """Eriksson and Johnson's layer, growing linearly in time. The stabilisation causes nearly all the error."""
    V, _, _, x, y = scalar(UnitSquareMesh(4, 4, quadrilateral=True), degree)
    root = np.sqrt(1 + (2 * np.pi * diffusion) ** 2)
    fast, slow = (1 + root) / (2 * diffusion), -2 * np.pi**2 * diffusion / (1 + root)
    height = 1 / (np.exp(-slow) - np.exp(-fast))
    layer = Constant(height) * (exp(Constant(slow) * (x - 1)) - exp(Constant(fast) * (x - 1))) * sin(pi * y)
    bcs = [DirichletBC(V, t * sin(pi * y), 1), DirichletBC(V, 0, (2, 3, 4))]
    problem = dwr.Transport(V, (1, 0), diffusion, source=layer, supg=supg, bcs=bcs)
    rates = np.array([2 * slow, slow + fast, 2 * fast])
    true = height**2 / 2 * (-np.expm1(-rates) / rates) @ [1, -2, 1]
    return Case(problem, dwr.Goal(final=problem.u**2 * dx), [0, 0.5, 1], true)


def seasons(degree: int = 1) -> Case:
    """The ground's temperature over ten years in SI units, from two slabs that hold five swings each."""
    V, u, v, x = scalar(IntervalMesh(4, 40), degree)
    year, diffusivity = 3.156e7, 1e-6
    depth = np.sqrt(diffusivity * year / np.pi)
    exact = 283 + 10 * exp(-x / depth) * cos(2 * pi * t / year - x / depth)
    F = 2e6 * (Dt(u) * v + diffusivity * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary"), exact)
    return Case(problem, dwr.Goal(running=(u - 283) ** 2 / (10 * year) * dx), [0, 5 * year, 10 * year], 25 * depth)


def gray_scott(degree: int = 1, cells: int = 5, torus: bool = False) -> Case:
    """Spots whose indicators cancel, on a torus or a quarter of it. The value is a spectral code's."""
    make, quarters = (PeriodicSquareMesh, 2) if torus else (SquareMesh, 1)
    mesh = make(quarters * cells, quarters * cells, quarters * 1.25, quadrilateral=True)
    _, whole, (a, b), (p, q), x, y = pair(mesh, degree)
    if torus:  # The spots lie around the corner where the seams meet.
        x, y = abs(x - 1.25), abs(y - 1.25)
    F = ((Dt(a) + a * b**2 - 0.024 * (1 - a)) * p + 8e-5 * dot(grad(a), grad(p))) * dx
    F += ((Dt(b) - a * b**2 + 0.084 * b) * q + 4e-5 * dot(grad(b), grad(q))) * dx
    in_square = And(abs(x - 1.25) <= 0.25, abs(y - 1.25) <= 0.25)
    seed = conditional(in_square, (sin(4 * pi * x) * sin(4 * pi * y)) ** 2 / 4, 0)
    problem = dwr.Problem(F, whole, initial=(1 - 2 * seed, seed))
    return Case(problem, dwr.Goal(final=4 / quarters**2 * a * b**2 * dx), np.linspace(0, 50, 6), 0.00525074)


def fisher(degree: int = 1) -> Case:
    """Ablowitz and Zeppetella's front. On the first mesh it undershoots and blows up."""
    V, u, v, x = scalar(IntervalMesh(20, -40, 60), degree)
    front = (1 + exp(x / 6**0.5 - 5 * t / 6)) ** -2
    F = ((Dt(u) - u * (1 - u)) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, front, "on_boundary"), front)
    true = integral(lambda x: (1 + np.exp(x / 6**0.5 - 50 / 6)) ** -2, -40, 60)
    return Case(problem, dwr.Goal(final=u * dx), np.linspace(0, 10, 21), true)


def rod(degree: int, end: float, true: float, source: object = 0, inlet: object = None) -> Case:
    """The heat in a rod that starts cold, and is insulated but for an inlet."""
    V, u, v, _ = scalar(UnitIntervalMesh(8), degree)
    F = ((Dt(u) - source) * v + 0.2 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, None if inlet is None else DirichletBC(V, inlet, 1), 0)
    return Case(problem, dwr.Goal(final=u * dx), np.linspace(0, end, 5), true)


def heat_from_inlet(ages: np.ndarray) -> np.ndarray:
    """In that rod, so long after the inlet's value rose by one."""
    modes = np.pi * (np.arange(2000) + 0.5)
    return 1 - np.exp(-0.2 * np.multiply.outer(ages, modes**2)) @ (2 / modes**2)


def inlet_switched_off(degree: int = 1) -> Case:
    true = heat_from_inlet(np.array([1, 0.77])) @ [1, -1]
    return rod(degree, 1, true, inlet=conditional(t < 0.23, 1.0, 0.0))


def source_switched_off(degree: int = 1) -> Case:
    return rod(degree, 1, 0.13, source=conditional(t < 0.13, 1.0, 0.0))


def pulse(degree: int = 1) -> Case:
    return rod(degree, 1000, 5, source=conditional(And(t > 100, t < 105), 1.0, 0.0))


def well(degree: int = 1, width: float = 5) -> Case:
    """Theis's drawdown 100 m from a well that is far narrower than the cells."""
    V, u, v, x, y = scalar(RectangleMesh(10, 10, 2000, 2000), degree)
    area = Constant(width**2)
    pumping = 1e-2 / (pi * area) * exp(-((x - 1030) ** 2 + (y - 970) ** 2) / area)
    F = ((1e-3 * Dt(u) - pumping) * v + 1e-3 * dot(grad(u), grad(v))) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), 0)
    true = 10 / (4 * np.pi) * special.exp1(100**2 / (4 * 86400 + width**2))
    return Case(problem, dwr.PointValue((1130, 970), 5), [0, 43200, 86400], true)


def discharge(degree: int = 1) -> Case:
    """A narrow source in a stream, and a goal on a disc that the mesh does not follow. The value is a series's."""
    V, c, v, x, y = scalar(RectangleMesh(50, 10, 50, 10), degree)
    upwinded = v + CellDiameter(V.mesh()) / 2 * v.dx(0)
    source = 100 * exp(-((x - 2) ** 2 + (y - 5) ** 2) / 0.05606388**2)
    F = (1e-12 * Dt(c) * v + (c.dx(0) - source) * upwinded + 0.1 * dot(grad(c), grad(upwinded))) * dx
    goal = dwr.Goal(final=conditional((x - 20) ** 2 + (y - 7.5) ** 2 < 0.25, 1, 0) * c * dx)
    return Case(dwr.Problem(F, c, DirichletBC(V, 0, 1)), goal, [0, 1], 0.06884777)


def mantle(degree: int = 1) -> Case:
    """The outflow of a Poiseuille flow of viscosity 1e21."""
    mesh = RectangleMesh(16, 8, 2e6, 1e6, quadrilateral=True)
    V, _, _, _, y = scalar(mesh, degree)
    flow = dwr.Stokes(mesh, 1e21, {1: (4e-9 * y / 1e6 * (1 - y / 1e6), 0), (3, 4): (0, 0)})
    problem = dwr.Transport(V, flow, 1e-6, initial=1)
    return Case(problem, dwr.Goal(final=problem.u * flow.velocity[0] * ds(2)), [0, 1e14], 2e-3 / 3)


def cooling_beside_atoms(degree: int = 1) -> Case:
    """Radiative cooling, in one system with an unrelated field of size 1e20."""
    _, whole, (atoms, T), (a, b), x = pair(IntervalMesh(4, 1e-3), degree)
    F = (Dt(atoms) * a + 1e-9 * atoms.dx(0) * a.dx(0)) * dx
    F += ((Dt(T) + 1e-10 * T**4) * b + 1e-5 * T.dx(0) * b.dx(0)) * dx
    problem = dwr.Problem(F, whole, initial=(1e20 * (1 + cos(pi * x / 1e-3) / 2), 1000))
    return Case(problem, dwr.Goal(final=1e3 * T * dx), [0, 50, 100], (1e-9 + 3e-8) ** (-1 / 3))
