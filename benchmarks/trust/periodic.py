"""Problems on periodic meshes."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, integral, scalar


def soliton_on_a_ring(degree: int) -> Case:
    """A solitary wave of the Benjamin–Bona–Mahony equation goes from x = 70 across the seam at 80, to x = 2."""
    V, u, v, x = scalar(PeriodicIntervalMesh(10, 80), degree)
    F = ((Dt(u) + (1 + u) * u.dx(0)) * v + Dt(u.dx(0)) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, initial=sum(1 / cosh((x - start) / 4) ** 2 for start in (70, -10)))
    true = integral(lambda x: np.sin(np.pi * x / 40) / np.cosh((x - 2) / 4) ** 4, -38, 42)
    return Case(problem, dwr.Goal(final=sin(pi * x / 40) * u**2 * dx), [0, 3, 6, 9], true, smooth=True)


def drift_on_a_torus(degree: int) -> Case:
    V, _, _, x, y = scalar(PeriodicUnitSquareMesh(3, 3, quadrilateral=True), degree)
    problem = dwr.Transport(V, (0.7, 0.4), 0.01, supg="auto", initial=cos(2 * pi * (x + y)))
    true = np.cos(2.2 * np.pi) * np.exp(-0.08 * np.pi**2) / 2
    return Case(problem, dwr.Goal(final=cos(2 * pi * (x + y)) * problem.u * dx), [0, 0.5, 1], true, smooth=True)


CASES = soliton_on_a_ring, drift_on_a_torus
