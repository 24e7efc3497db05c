"""Optimal controls that are known: from exact readings, from closed forms, or by fitting a closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import *
from scipy import optimize, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import scalar


@dataclass(frozen=True)
class Fit:
    """`true` has the optimum of each control, and `sizes` that to which a relative tolerance on it refers."""

    problem: dwr.Problem
    goal: dwr.Goal
    controls: list[Any]
    times: list[float] | None
    true: list[Any]
    sizes: list[float]
    bounds: Any = None
    smooth = False
    room = 1

    def solved(self, tolerance: float, **arguments: Any) -> dwr.Result:
        tolerances = tolerance * np.array(self.sizes)
        return dwr.minimise(
            self.problem,
            self.goal,
            self.controls,
            self.times,
            control_tolerance=tolerances,
            bounds=self.bounds,
            **arguments,
        )

    def errors(self, result: dwr.Result) -> np.ndarray:
        """[control]"""
        return np.array([_distance(found, true) for found, true in zip(result.controls, self.true, strict=True)])


def _distance(found: Any, true: Any) -> float:
    if isinstance(found, Function):
        return np.sqrt(assemble((found - true) ** 2 * dx(degree=12)))
    return np.linalg.norm(np.subtract(found, true))


def _fitted(model: Any, readings: np.ndarray, guess: list[float]) -> list[float]:
    """The least squares of a closed form."""
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return optimize.least_squares(lambda q: (model(*q) - readings).ravel(), guess, "3-point", **tight).x.tolist()


def membrane_diffusivity(degree: int) -> Fit:
    """From exact readings at two depths, and a guess that is three times too large."""
    V, u, v, _ = scalar(UnitIntervalMesh(4), degree)
    D = Constant(2.0, name="D")
    bcs = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    problem = dwr.Problem((Dt(u) * v + D * u.dx(0) * v.dx(0)) * dx, u, bcs, initial=0)
    points, times, modes = np.array([0.3, 0.6]), np.linspace(0.05, 0.5, 10), np.pi * np.arange(1, 60)
    readings = 1 - points - np.exp(-0.7 * np.outer(times, modes**2)) * 2 / modes @ np.sin(np.outer(modes, points))
    return Fit(problem, dwr.Misfit(points, times, readings), [D], [0, 0.5], [0.7], [1], [(1e-3, None)])


def breakthrough_curve(degree: int) -> Fit:
    """A velocity and a dispersion from noisy readings in a column. The closed form is that of Ogata and Banks."""
    V, u, v, _ = scalar(IntervalMesh(8, 4), degree)
    velocity, dispersion = Constant(0.6, name="velocity"), Constant(0.1, name="dispersion")
    F = (Dt(u) * v + velocity * u.dx(0) * v + dispersion * u.dx(0) * v.dx(0)) * dx
    times = np.linspace(0.1, 2, 20)

    def curve(velocity: float, dispersion: float) -> np.ndarray:
        ahead, behind = ((1 + sign * velocity * times) / np.sqrt(4 * dispersion * times) for sign in (-1, 1))
        return (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(behind)) / 2

    readings = curve(1, 0.03) + 0.02 * np.random.default_rng(0).normal(size=20)
    problem = dwr.Problem(F, u, DirichletBC(V, 1, 1), initial=0)
    goal = dwr.Misfit([1.0], times, readings, sigma=0.02)
    bounds = [(0.1, 3), (1e-3, 1)]
    return Fit(problem, goal, [velocity, dispersion], [0, 2], _fitted(curve, readings, [1, 0.03]), [1, 0.03], bounds)


def distributed_control(degree: int) -> Fit:
    """The problem is DOpElib's. The control's space holds the optimum to 2e-6."""
    V, u, v, x, y = scalar(SquareMesh(4, 4, pi, quadrilateral=True), degree)
    q = Function(FunctionSpace(V.mesh(), "CG", 5), name="q")
    s = sin(x) * sin(y)
    F = (Dt(u) * v + dot(grad(u), grad(v)) - 2 * q * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), initial=s)
    goal = dwr.Goal(final=((u - s * (2 * np.e**2 - 1) / (np.e**2 - 1)) ** 2 + q**2) / 2 * dx)
    return Fit(problem, goal, [q], [0, 1], [s], [np.pi / 2])


def reaction_rate(degree: int) -> Fit:
    """Of a steady reaction of the second order, u″ = ku², whose solution is 1/(1 + x√(k/6))²."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    k = Constant(5.0, name="k")
    F = (u.dx(0) * v.dx(0) + k * u**2 * v) * dx + 2 * sqrt(k / 6) * u**1.5 * v * ds(2)
    points = np.array([0.1, 0.35, 0.8])
    readings = 1 / (1 + 3 * points) ** 2 + [0.01, -0.02, 0.01]
    true = _fitted(lambda k: 1 / (1 + points * np.sqrt(k / 6)) ** 2, readings, [54])
    problem = dwr.Problem(F, u, DirichletBC(V, 1, 1), initial=1)
    return Fit(problem, dwr.Misfit(points, None, readings), [k], None, true, [54])


def spill(degree: int) -> Fit:
    """The place, as one vector, and the amount of a cloud that spreads in the plane."""
    _, u, v, x, y = scalar(RectangleMesh(4, 4, 2, 2, originX=-2, originY=-2), degree)
    place, amount = Constant((0.0, 0.0), name="place"), Constant(1.0, name="amount")
    initial = amount * exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / 0.1)
    problem = dwr.Problem((Dt(u) * v + 0.1 * dot(grad(u), grad(v))) * dx, u, initial=initial)
    points, times = np.array([(0.5, 0), (0, 0.5), (-0.3, -0.4)]), np.array([0.2, 0.4])
    widths = 0.1 + 0.4 * times[:, None]
    readings = 0.2 / widths * np.exp(-((points - (0.2, -0.1)) ** 2).sum(1) / widths)
    return Fit(problem, dwr.Misfit(points, times, readings), [place, amount], [0, 0.4], [(0.2, -0.1), 2], [1, 2])


def limited_heater(degree: int) -> Fit:
    """Two modes are to be matched. The second would need more than its heater's bound, and the first makes up."""
    V, u, v, x = scalar(UnitIntervalMesh(3), degree)
    first, second = Constant(0.0, name="first"), Constant(0.0, name="second")
    source = pi**2 * (first * sin(pi * x) + second * (sin(pi * x) + 9 * sin(3 * pi * x)))
    problem = dwr.Problem((u.dx(0) * v.dx(0) - source * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    goal = dwr.Goal((u - 3 * sin(pi * x) - 2 * sin(3 * pi * x)) ** 2 * dx)
    return Fit(problem, goal, [first, second], None, [2, 1], [2, 1], [None, (0, 1)])


def wave_speed(degree: int) -> Fit:
    """Of a string, from the time at which its middle first passes through zero."""
    V, u, v, x = scalar(UnitIntervalMesh(3), degree)
    c = Constant(1.0, name="c")
    F = (Dt(u, 2) * v + c**2 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), initial=sin(pi * x))
    return Fit(problem, (dwr.Crossing(dwr.PointValue(0.5), 0) - 0.4) ** 2, [c], [0, 0.9], [1.25], [1.25])


def aquifer(degree: int) -> Fit:
    """A permeability, from the decay of the tracer that its Darcy flow carries. The inflow's side alone has data."""
    V, *_ = scalar(RectangleMesh(4, 1, 4, 1), degree)
    K = Constant(1.0, name="K")
    flow = dwr.Darcy(V.mesh(), K, {1: 4, 2: 0})
    problem = dwr.Transport(V, flow, reaction=1, supg="auto", bcs=DirichletBC(V, 1, 1))
    points = np.array([(0.7, 0.3), (1.9, 0.6)])
    return Fit(problem, dwr.Misfit(points, None, np.exp(-points[:, 0] / 0.4)), [K], None, [0.4], [0.4], [(0.01, 10)])


CASES = (
    membrane_diffusivity, breakthrough_curve, distributed_control, reaction_rate, spill, limited_heater, wave_speed,
    aquifer,
)  # fmt: skip
