"""Problems that had no part in choosing the constants of the uncertainty."""

import numpy as np
from firedrake import *
from scipy import integrate, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, integral, pair, scalar


def shock_of_heat(degree: int) -> Case:
    """The heat in a steel wall 30 s after its face was raised by 500 K, in SI units."""
    V, u, v, _ = scalar(IntervalMesh(3, 0.5), degree)
    conductivity, capacity = 45, 3.6e6
    F = (capacity * Dt(u) * v + conductivity * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 793, 1), 293)
    true = 1000 * np.sqrt(conductivity * capacity * 30 / np.pi)
    return Case(problem, dwr.Goal(final=capacity * (u - 293) * dx), [0, 30], true)


def two_materials(degree: int) -> Case:
    """The steady temperature behind a wall of two layers, whose interface the mesh does not follow."""
    V, _, _, x = scalar(UnitIntervalMesh(4), degree)
    conductivity = conditional(x < 0.37, 50, 0.5)
    problem = dwr.Transport(V, diffusion=conductivity, source=1, bcs=DirichletBC(V, 0, 1))
    true = (1 - 0.63**2) / 100 + 0.63**2
    return Case(problem, dwr.Goal(final=problem.u * ds(2)), [0, 1e6], true)


def outflow_dissipation(degree: int) -> Case:
    """The dissipation in an outflow layer at a Péclet number of 1,000."""
    V, _, _, _ = scalar(UnitIntervalMesh(5), degree)
    problem = dwr.Transport(V, (1,), 1e-3, source=1, supg="auto", bcs=DirichletBC(V, 0, "on_boundary"))
    return Case(problem, dwr.Goal(final=1e-3 * problem.u.dx(0) ** 2 * dx), [0, 1e6], 0.5 - 1e-3)


def soliton(degree: int) -> Case:
    """A solitary wave of the Benjamin–Bona–Mahony equation. The goal is its first moment."""
    V, u, v, x = scalar(IntervalMesh(10, -30, 50), degree)
    speed = 4 / 3
    wave = 1 / cosh((x - speed * t) / 4) ** 2
    F = ((Dt(u) + (1 + u) * u.dx(0)) * v + Dt(u.dx(0)) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, wave, "on_boundary"), wave)
    true = integral(lambda x: x / np.cosh((x - 10 * speed) / 4) ** 4, -30, 50)
    return Case(problem, dwr.Goal(final=x * u**2 * dx), [0, 5, 10], true, smooth=True)


def wave_packet(degree: int) -> Case:
    """A free Gaussian packet of Schrödinger's equation. The goal is the chance of finding it past x = 2."""
    _, whole, (a, b), (p, q), x = pair(IntervalMesh(8, -12, 12), degree)
    F = (Dt(a) * p - b.dx(0) * p.dx(0) / 2 + Dt(b) * q + a.dx(0) * q.dx(0) / 2) * dx
    envelope = pi**-0.25 * exp(-(x**2) / 2)
    problem = dwr.Problem(F, whole, initial=(envelope * cos(x), envelope * sin(x)))
    goal = dwr.Goal(final=conditional(x > 2, a**2 + b**2, 0) * dx)
    return Case(problem, goal, [0, 1.5], special.erfc(0.5 / 3.25**0.5) / 2, smooth=True)


def resonance(degree: int) -> Case:
    """The mean square of a string that is driven for three periods at its lowest frequency."""
    W, whole, (u, rate), (a, b), x = pair(UnitIntervalMesh(3), degree)
    F = ((Dt(u) - rate) * a + (Dt(rate) - sin(pi * x) * cos(pi * t)) * b + u.dx(0) * b.dx(0)) * dx
    bcs = [DirichletBC(W.sub(field), 0, "on_boundary") for field in (0, 1)]
    true = integral(lambda s: (s * np.sin(np.pi * s) / (2 * np.pi)) ** 2 / 2, 0, 6)
    return Case(dwr.Problem(F, whole, bcs, 0), dwr.Goal(running=u**2 * dx), [0, 6], true, smooth=True)


def decay_chain(degree: int) -> Case:
    """Bateman's chain in SI units: radium feeds radon, which is 1e5 times as short-lived, and both diffuse."""
    _, whole, (parent, child), (p, q), x = pair(IntervalMesh(3, 2), degree)
    slow, fast, diffusion, end = 1.37e-11, 2.1e-6, 1e-6, 6e5
    F = ((Dt(parent) + slow * parent) * p + (Dt(child) + fast * child - slow * parent) * q) * dx
    F += (1e-20 * parent.dx(0) * p.dx(0) + diffusion * child.dx(0) * q.dx(0)) * dx
    problem = dwr.Problem(F, whole, initial=(1e18 * (1 + cos(pi * x / 2)), 0))
    rates = fast + np.array([0, diffusion * np.pi**2 / 4])
    true = np.sum(1e18 * slow * (np.exp(-slow * end) - np.exp(-rates * end)) / (rates - slow))
    return Case(problem, dwr.Goal(final=child * ds(1)), [0, end], true, smooth=True)


def call_option(degree: int) -> Case:
    """Black and Scholes's price, averaged over spot prices from 95 to 105. The diffusion vanishes at zero."""
    V, u, v, s = scalar(IntervalMesh(6, 500), degree)
    rate, variance, strike = 0.05, 0.04, 100
    F = ((Dt(u) + (variance - rate) * s * u.dx(0) + rate * u) * v + variance / 2 * s**2 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, s - strike * exp(-rate * t), 2), max_value(s - strike, 0))

    def price(s: float) -> float:
        d = (np.log(s / strike) + rate + variance / 2) / variance**0.5
        return s * special.ndtr(d) - strike * np.exp(-rate) * special.ndtr(d - variance**0.5)

    goal = dwr.Goal(final=conditional(abs(s - 100) < 5, u / 10, 0) * dx)
    return Case(problem, goal, [0, 1], integral(price, 95, 105) / 10)


def steepening_sine(degree: int) -> Case:
    """The energy that is left of Burgers's sine wave, by the Cole–Hopf series."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    viscosity, end, n = 0.02, 0.6, np.arange(1, 80)
    F = ((Dt(u) + u * u.dx(0)) * v + viscosity * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), sin(pi * x))
    mean = special.ive(0, 1 / (2 * np.pi * viscosity))
    modes = 2 * special.ive(n, 1 / (2 * np.pi * viscosity)) * np.exp(-viscosity * (n * np.pi) ** 2 * end)

    def speed(x: float) -> float:
        return 2 * np.pi * viscosity * (n * modes) @ np.sin(n * np.pi * x) / (mean + modes @ np.cos(n * np.pi * x))

    return Case(problem, dwr.Goal(final=u**2 * dx), [0, end], integral(lambda x: speed(x) ** 2, 0, 1))


def wetting_front(degree: int) -> Case:
    """A travelling wave of Boussinesq's groundwater equation, which enters a dry aquifer."""
    V, u, v, x = scalar(IntervalMesh(4, 2), degree)
    F = (Dt(u) * v + abs(u) * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, t, 1), max_value(t - x, 0))
    return Case(problem, dwr.Goal(final=x * u * dx), [0.3, 1.3], 1.3**3 / 6)


def laser_spot(degree: int) -> Case:
    """A narrow source that moves along a rod and is switched off. The value is from a cosine series."""
    _, u, v, x = scalar(UnitIntervalMesh(4), degree)
    width, k = 2e-3, np.pi * np.arange(1, 200)
    source = conditional(t < 0.7, exp(-(((x - 0.2 - t / 2) / width) ** 2)) / (width * sqrt(pi)), 0)
    problem = dwr.Problem(((Dt(u) - source) * v + 0.1 * u.dx(0) * v.dx(0)) * dx, u, initial=0)
    modes = integrate.quad_vec(lambda s: np.cos(k * (0.2 + s / 2)) * np.exp(-0.1 * k**2 * (1 - s)), 0, 0.7)[0]
    true = 0.7 + 2 * np.cos(k) * np.exp(-((k * width) ** 2) / 4) @ modes
    return Case(problem, dwr.Goal(final=u * ds(2)), [0, 1], true)


def rain_gauge(degree: int) -> Case:
    """A year of daily rain, as a Table, on an aquifer that drains to a river. The goal is the water left in it."""
    V, u, v, _ = scalar(IntervalMesh(4, 500), degree)
    day, storage, transmissivity = 86400, 0.1, 1e-3
    random, days = np.random.default_rng(1), day * np.arange(366)
    rain = 1e-7 * random.exponential(size=365) * (random.random(365) < 0.3)
    F = ((storage * Dt(u) - dwr.Table(days[:-1], rain, steps=True)) * v + transmissivity * u.dx(0) * v.dx(0)) * dx
    modes = np.pi * (np.arange(3000) + 0.5)
    rates = transmissivity / storage * (modes / 500) ** 2
    kept = np.diff(np.exp(-np.outer(rates, days[-1] - days))) @ rain / rates
    problem = dwr.Problem(F, u, DirichletBC(V, 0, 1), 0)
    return Case(problem, dwr.Goal(final=storage * u * dx), days[[0, -1]], 1000 * kept @ modes**-2)


def slit(degree: int) -> Case:
    """A boundary that changes from Dirichlet to insulated, so that u grows like the square root of the distance."""
    mesh = RectangleMesh(2, 2, 1, 1, -1, 0)
    x, y = SpatialCoordinate(mesh)
    held = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(And(x > 0, y < 1e-9), 1, 0))
    V, u, v, x, y = scalar(RelabeledMesh(mesh, [held], [5]), degree)
    steady = sqrt((sqrt(x**2 + y**2) - x) / 2)
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, steady, (1, 2, 4)), DirichletBC(V, 0, 5)], 0)
    true = 2 / 3 * np.imag(2 / 5 * -1j * ((1 + 1j) ** 2.5 - 1 - (-1 + 1j) ** 2.5 + 1j))
    return Case(problem, dwr.Goal(final=u * dx), [0, 1e6], true)


def square_duct(degree: int) -> Case:
    """The flux through a square duct, soon after a pressure drop has started the flow."""
    V, u, v, _, _ = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    problem = dwr.Problem(((Dt(u) - 1) * v + inner(grad(u), grad(v))) * dx, u, DirichletBC(V, 0, "on_boundary"), 0)
    m, n = np.meshgrid(*[np.pi * np.arange(1, 800, 2)] * 2)
    true = np.sum(64 * -np.expm1(-0.2 * (m**2 + n**2)) / (m**2 * n**2 * (m**2 + n**2)))
    return Case(problem, dwr.Goal(final=u * dx), [0, 0.2], true)


def darcy_column(degree: int) -> Case:
    """The age of the water that leaves a sand whose permeability varies across a Darcy flow, in SI units."""
    mesh = RectangleMesh(2, 2, 100, 10, quadrilateral=True)
    V, _, _, x, y = scalar(mesh, degree)
    flow = dwr.Darcy(mesh, 1e-11 * (1 + y / 10) / (1 + x / 100), {1: 1.1e6, 2: 1e6}, viscosity=1e-3)
    problem = dwr.Transport(V, flow, source=0.3, porosity=0.3, supg="auto", bcs=DirichletBC(V, 0, 1))
    goal = dwr.Goal(final=problem.u**2 * flow.velocity[0] * ds(2))
    return Case(problem, goal, [0, 1e14], 30**2 / (1e-5 / 1.5) * 10 * np.log(2), smooth=True)


def leaning_block(degree: int) -> Case:
    """A mode of a box on tetrahedra, with a conductivity that differs along each axis."""
    V, _, _, *x = scalar(UnitCubeMesh(1, 1, 1), degree)
    conductivity, k = np.array([1, 0.5, 2]), np.array([0.3, 0.2, -0.1])
    exact = exp(dot(Constant(k), as_vector(x)) + conductivity @ k**2 * t)
    diffusion = Constant(np.diag(conductivity))
    problem = dwr.Transport(V, diffusion=diffusion, bcs=DirichletBC(V, exact, "on_boundary"), initial=exact)
    true = np.exp(conductivity @ k**2) * np.prod(np.expm1(k) / k)
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 1], true, smooth=True)


def sphere_in_a_bath(degree: int) -> Case:
    """Crank's uptake by a sphere, in its radius. Storage and diffusion both vanish at the centre."""
    V, u, v, r = scalar(UnitIntervalMesh(2), degree)
    problem = dwr.Problem(r**2 * (Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, DirichletBC(V, 1, 2), 0)
    modes = np.pi * np.arange(1, 200)
    true = 1 - 6 * np.exp(-0.01 * modes**2) @ modes**-2
    return Case(problem, dwr.Goal(final=3 * r**2 * u * dx), [0, 0.01], true)


CASES = (
    *(shock_of_heat, two_materials, outflow_dissipation, soliton, wave_packet, resonance, decay_chain, call_option),
    *(steepening_sine, wetting_front, laser_spot, rain_gauge, slit, square_duct, darcy_column),
    *(leaning_block, sphere_in_a_bath),
)
