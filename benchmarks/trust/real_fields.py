"""Unknowns with a field in the space Real."""

import numpy as np
from firedrake import *
from scipy import optimize

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case


def _with_a_number(mesh: MeshGeometry, degree: int) -> tuple:
    W = FunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "R", 0)
    whole = Function(W)
    return whole, split(whole), TestFunctions(W), *SpatialCoordinate(mesh)


def insulated_plate(degree: int) -> Case:
    """Poisson's equation with no Dirichlet data. A multiplier sets the mean to one, and takes up the net source."""
    whole, (u, multiplier), (v, q), x, y = _with_a_number(UnitSquareMesh(2, 2), degree)
    source = 3 + 2 * pi**2 * cos(pi * x) * cos(pi * y)
    F = (inner(grad(u), grad(v)) + (multiplier - source) * v + (u - 1) * q) * dx
    return Case(dwr.Problem(F, whole), dwr.Goal((u**2 + multiplier) * dx), None, 4.25, smooth=True)


def slab_in_a_tank(degree: int) -> Case:
    """A slab takes up a solute from a stirred tank of its own volume, through a film. The goal is what is left."""
    whole, (u, tank), (v, q), _ = _with_a_number(UnitIntervalMesh(2), degree)
    F = (Dt(u) * v + u.dx(0) * v.dx(0) + Dt(tank) * q) * dx + 5 * (u - tank) * (v - q) * ds(2)

    def in_tank(k: np.ndarray) -> np.ndarray:
        """Of the mode cos(kx), by the film's law."""
        return np.cos(k) - k * np.sin(k) / 5

    brackets = [(max(np.pi * n, 0.1), np.pi * (n + 1)) for n in range(30)]
    k = np.array([optimize.brentq(lambda k: k * in_tank(k) + np.sin(k), *ends) for ends in brackets])
    true = 0.5 + np.sum(in_tank(k) ** 2 / (0.5 + np.sin(2 * k) / (4 * k) + in_tank(k) ** 2) * np.exp(-0.1 * k**2))
    return Case(dwr.Problem(F, whole, initial=(0, 1)), dwr.Goal(final=tank * dx), [0, 0.1], true)


CASES = insulated_plate, slab_in_a_tank
