"""Problems with second time derivatives."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, scalar


def struck_membrane(degree: int) -> Case:
    """One mode that starts flat, after a little more than a swing."""
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    F, frequency = (Dt(u, 2) * v + inner(grad(u), grad(v))) * dx, np.pi * 2**0.5
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), 0, initial_rate=sin(pi * x) * sin(pi * y))
    return Case(problem, dwr.Goal(final=u * dx), [0, 1, 1.7], 4 / np.pi**2 * np.sin(1.7 * frequency) / frequency, True)


def damped_string(degree: int) -> Case:
    """The energy that is left of its lowest mode."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    F = ((Dt(Dt(u)) + Dt(u)) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), sin(pi * x))
    frequency = np.sqrt(np.pi**2 - 0.25)
    height = np.cos(2 * frequency) + np.sin(2 * frequency) / (2 * frequency)
    speed = np.pi**2 / frequency * np.sin(2 * frequency)
    true = np.exp(-2) * (speed**2 + (np.pi * height) ** 2) / 4
    return Case(problem, dwr.Goal(final=(Dt(u) ** 2 + u.dx(0) ** 2) / 2 * dx), [0, 1, 2], true, smooth=True)


def seismic_waves(degree: int) -> Case:
    """A P and an S wave in granite, in SI units, driven by the boundary."""
    mesh = RectangleMesh(2, 2, 1e3, 1e3)
    V, (x, _) = VectorFunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    u, v, density, shear, lame, k = Function(V), TestFunction(V), 2700, 3e10, 2.5e10, 2e-3
    speeds = np.sqrt([(lame + 2 * shear) / density, shear / density])
    exact = 1e-3 * as_vector([sin(k * (x - speed * t)) for speed in speeds.tolist()])
    stress = 2 * shear * sym(grad(u)) + lame * div(u) * Identity(2)
    F = (density * inner(Dt(u, 2), v) + inner(stress, grad(v))) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary"), exact, initial_rate=Dt(exact))
    true = np.sum(np.cos(k * speeds * 0.4) - np.cos(k * (1e3 - speeds * 0.4))) / k
    return Case(problem, dwr.Goal(final=(u[0] + u[1]) * dx), [0, 0.2, 0.4], true, smooth=True)


CASES = struck_membrane, damped_string, seismic_waves
