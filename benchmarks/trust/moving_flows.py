"""Transport in flows that change in time."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

from .case import Case, integral


def startup_of_a_pipe(degree: int) -> Case:
    """A force starts the flow between two plates, which shears a periodic pattern. The goal is what is left of that."""
    mesh = PeriodicUnitSquareMesh(3, 2, direction="x", quadrilateral=True)
    flow, (x, _) = dwr.Stokes(mesh, 0.2, {"on_boundary": 0}, force=(0.5, 0), initial=0), SpatialCoordinate(mesh)
    problem, odd = (
        dwr.Transport(FunctionSpace(mesh, "CG", degree), flow, initial=sin(2 * pi * x)),
        np.pi * np.arange(1, 999, 2),
    )
    rates = 0.2 * odd**2
    shifts = 2 / (odd * rates) * (1 - (1 - np.exp(-rates)) / rates)
    true = integral(lambda y: np.cos(2 * np.pi * shifts @ np.sin(odd * y)) / 2, 0, 1)
    return Case(problem, dwr.Goal(final=sin(2 * pi * x) * problem.u * dx), [0, 1], true)


def tide_in_an_aquifer(degree: int) -> Case:
    """The head at one end swings, and moves a spreading plume to and fro."""
    mesh = IntervalMesh(8, -4, 4)
    V, (x,) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    flow = dwr.Darcy(IntervalMesh(3, -4, 4), 1 + t, {1: 8 * cos(5 * t), 2: 0})
    problem = dwr.Transport(V, flow, 0.05, initial=exp(-4 * x**2))
    shift, width = integral(lambda s: (1 + s) * np.cos(5 * s), 0, 1), 0.25 + 0.2 + 1
    true = np.sqrt(np.pi * 0.25 / width) * np.exp(-(shift**2) / width)
    return Case(problem, dwr.Goal(final=exp(-(x**2)) * problem.u * dx), [0, 1], true, smooth=True)


CASES = startup_of_a_pipe, tide_in_an_aquifer
