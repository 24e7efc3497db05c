"""Whole curves, and the course of a peak in space. A curve's error is that of its worst entry."""

import numpy as np
from firedrake import *
from scipy import optimize, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, scalar
from .questions import membrane


def breakthrough_of_a_pulse(degree: int) -> Case:
    """Two of Ogata and Banks's solutions, one less the other."""
    V = FunctionSpace(IntervalMesh(8, 0, 3), "CG", degree)
    inlet = DirichletBC(V, conditional(t < 0.3, 1, 0), 1)
    problem = dwr.Transport(V, velocity=as_vector([1]), diffusion=0.01, supg="auto", bcs=inlet)

    def after_a_step(times: np.ndarray) -> np.ndarray:
        times = times.clip(min=1e-12)
        ahead, mirrored = ((1 + sign * times) / np.sqrt(0.04 * times) for sign in (-1, 1))
        return (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(mirrored)) / 2

    times = np.linspace(0, 2, 1000)
    return Case(
        problem, dwr.Curve(dwr.PointValue([1.0]), times), [0, 2], after_a_step(times) - after_a_step(times - 0.3)
    )


def hydrograph(degree: int) -> Case:
    """Theis's drawdown 50 m from a well, and its recovery, at times that are spaced by their logarithm."""
    _, u, v, *_ = scalar(SquareMesh(8, 8, 2000), degree)
    F = (1e-3 * Dt(u) * v + 10 * dot(grad(u), grad(v)) - conditional(t < 2, 100, 0) * dwr.delta((1000, 1000)) * v) * dx
    times = np.append(np.geomspace(0.01, 2, 20), 2 + np.geomspace(0.01, 2, 20))
    on, off = (2.5 / np.pi * special.exp1(0.0625 / since.clip(min=1e-12)) for since in (times, times - 2))
    return Case(dwr.Problem(F, u, initial=0), dwr.Curve(dwr.PointValue((1030, 1040)), times), [0, 4], on - off, room=5)


def outflow_of_a_membrane(degree: int) -> Case:
    """The inlet is shut at t = 0.1. The values are from the series of images."""
    times = np.linspace(0, 1, 201)
    odd = np.arange(1, 40, 2)[:, None]
    on, off = (
        2 / np.sqrt(np.pi * since) * np.exp(-(odd**2) / (4 * since)).sum(0)
        for since in np.clip([times, times - 0.1], 1e-12, None)
    )
    return Case(membrane(degree, conditional(t < 0.1, 1, 0)), dwr.Curve(dwr.BoundaryFlux(2), times), [0, 1], on - off)


def seismogram(degree: int) -> Case:
    """Two modes of a string, read at only nine times."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    F = (Dt(u, 2) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), initial=sin(pi * x) + 0.2 * sin(4 * pi * x))
    times = np.linspace(0.1, 1.9, 9)
    true = sum(height * np.sin(0.3 * k) * np.cos(k * times) for height, k in [(1, np.pi), (0.2, 4 * np.pi)])
    return Case(problem, dwr.Curve(dwr.PointValue([0.3]), times), [0, 2], true, room=10)


def heat_taken_up(degree: int) -> Case:
    """A store downstream sums the square of a decaying mode. The curve holds both problems."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    heat = dwr.Problem((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, u, DirichletBC(V, 0, "on_boundary"), initial=sin(pi * x))
    _, store, w, _ = scalar(UnitIntervalMesh(3), degree)
    temperature = dwr.solution_of(heat)
    own = dx(store.function_space().mesh())
    problem = dwr.Problem((Dt(store) - 40 * temperature**2) * w * own, store, initial=0)
    times = np.linspace(0, 0.5, 100)
    decay = np.exp(-(np.pi**2) * times)
    true = 10 / np.pi**2 * (1 - decay**2) - 2 / np.pi * decay
    return Case(problem, dwr.Curve((store - temperature) * own, times), [0, 0.5], true)


def top_of_a_puff(degree: int) -> Case:
    V, _, _, x = scalar(IntervalMesh(8, -2, 4), degree)
    problem = dwr.Transport(V, velocity=as_vector([1]), diffusion=0.05, initial=exp(-((x - 0.1) ** 2) / 0.1))
    times = np.linspace(0, 1, 300)
    return Case(problem, dwr.Curve(problem.u, times), [0, 1], 1 / np.sqrt(1 + 2 * times), room=10)


def first_melting(degree: int) -> Case:
    """A broad spot leads at first. A narrow one, on no node, overtakes it before either reaches the level."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    exact = 0.9 * t / (0.1 + t) * exp(-30 * (x - 0.25) ** 2) + 2 * t**2 * exp(-400 * (x - 0.81) ** 2)
    F = (Dt(u - exact) * v + (u - exact).dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary"), initial=0)
    places = np.linspace(0.8, 0.82, 20001)

    def above(time: float) -> float:
        broad, narrow = np.exp([-30 * (places - 0.25) ** 2, -400 * (places - 0.81) ** 2])
        return (0.9 * time / (0.1 + time) * broad + 2 * time**2 * narrow).max() - 0.85

    return Case(problem, dwr.Crossing(dwr.Maximum(u), 0.85), [0, 1], optimize.brentq(above, 0.1, 1))


def cooled_through(degree: int) -> Case:
    """When a quenched plate is below 0.3 everywhere. Its middle lies on no node."""
    V, u, v, *_ = scalar(UnitSquareMesh(3, 3, quadrilateral=True), degree)
    problem = dwr.Problem((Dt(u) * v + dot(grad(u), grad(v))) * dx, u, DirichletBC(V, 0, "on_boundary"), initial=1)
    odd = np.arange(1, 40, 2)

    def middle(time: float) -> float:
        return np.sum(4 / np.pi / odd * (-1) ** (odd // 2) * np.exp(-((odd * np.pi) ** 2) * time)) ** 2

    true = optimize.brentq(lambda time: middle(time) - 0.3, 0.01, 1)
    return Case(problem, dwr.Crossing(dwr.Maximum(u), 0.3), [0, 1], true, room=10)


CASES = [
    breakthrough_of_a_pulse,
    hydrograph,
    outflow_of_a_membrane,
    seismogram,
    heat_taken_up,
    top_of_a_puff,
    first_melting,
    cooled_through,
]
