"""Small seeds that grow, and that long steps damp in every degree."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, pair, scalar


def hopf_bifurcation(degree: int) -> Case:
    """A swing that grows to its limit cycle, on top of a background."""
    _, whole, (a, b), (v, w), _ = pair(UnitIntervalMesh(2), degree)
    growth = 1.5 * (1 - a**2 - b**2)
    F = ((Dt(a) - growth * a + 20 * b) * v + (Dt(b) - growth * b - 20 * a) * w + inner(grad(a), grad(v))) * dx
    problem = dwr.Problem(F + inner(grad(b), grad(w)) * dx, whole, initial=(1e-4, 0))
    return Case(problem, dwr.Goal(final=(1 + a**2 + b**2) * dx), [0, 4, 8], 1 + 1 / (1 + (1e8 - 1) * np.exp(-24)))


def seeded_invasion(degree: int) -> Case:
    """The room that a logistic population has left, on top of a background."""
    _, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    problem = dwr.Problem(((Dt(u) - 20 * u * (1 - u)) * v + u.dx(0) * v.dx(0)) * dx, u, initial=1e-7)
    return Case(problem, dwr.Goal(final=(2 - u) * dx), [0, 1], 2 - 1 / (1 + (1e7 - 1) * np.exp(-20)))


CASES = hopf_bifurcation, seeded_invasion
