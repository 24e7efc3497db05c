"""Tables with more readings than the first grid has slabs, whose swings no degree in time sees."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, scalar

TIMES = np.linspace(0, 1, 385)
ZIGZAG = np.sin(np.pi / 2 * np.arange(len(TIMES))).round()
"""Between its readings it has the mean size 1/2, and the mean square 1/3."""
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
LAG = 1e-9
"""So short a time that the solution follows its data."""


def power_of_a_tide(degree: int) -> Case:
    """The form is linear, and the goal a square."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    F = (LAG * Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, dwr.Table(TIMES, 1 + ZIGZAG), "on_boundary"), initial=1)
    return Case(problem, dwr.Goal(u**2 * dx), [0, 1], 4 / 3)


def flickering_decay(degree: int) -> Case:
    """All is linear, but the solution is the inverse of a coefficient."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    rates = np.exp(NOISE / 2)
    F = (LAG * Dt(u) + dwr.Table(TIMES, rates, steps=True) * u - 1) * v * dx
    return Case(dwr.Problem(F, u), dwr.Goal(u * dx), [0, 1], np.mean(1 / rates[:-1]))


def last_readings(degree: int) -> Case:
    """A store that forgets within a reading or two is read at the end."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    supply = 2 + NOISE / 2
    F = (Dt(u) / 300 + u - dwr.Table(TIMES, supply, steps=True)) * v * dx
    return Case(dwr.Problem(F, u), dwr.Goal(final=u * dx), [0, 1], np.diff(np.exp(300 * (TIMES - 1))) @ supply[:-1])


def tidal_dispersion(degree: int) -> Case:
    """A flow with no mean spreads a slug by its mean speed."""
    mesh = IntervalMesh(16, -2, 2)
    V, (x,) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    flow = dwr.Darcy(mesh, 1, {1: 4 * dwr.Table(TIMES, ZIGZAG), 2: 0})
    problem = dwr.Transport(V, flow, 0.01, dispersivity=(0.02, 0.02), initial=exp(-(x**2) / 0.08))
    return Case(problem, dwr.Goal(final=problem.u * x**2 * dx), [0, 1], np.sqrt(0.08 * np.pi) * 0.08)


def resonance(degree: int) -> Case:
    """A faint swing at a spring's own frequency builds up. The zigzag's first harmonic has the size 8/π²."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    frequency = 2 * np.pi * 96
    F = (Dt(u, 2) + frequency**2 * (u - dwr.Table(TIMES, 1 + 0.02 * ZIGZAG))) * v * dx
    return Case(dwr.Problem(F, u, initial=1), dwr.Goal(final=u * dx), [0, 1], 1 - 0.01 * frequency * 8 / np.pi**2)


CASES = power_of_a_tide, flickering_decay, last_readings, tidal_dispersion, resonance
