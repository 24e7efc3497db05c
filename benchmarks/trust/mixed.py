"""Mixed methods, with a flux in H(div) and a discontinuous pressure."""

from typing import Any

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case
from .discontinuous import discontinuous_family


def flux_and_pressure(mesh: MeshGeometry, family: str, degree: int) -> tuple[Any, ...]:
    """The space, the unknown, its parts, the test functions, the normal and the coordinates."""
    W = FunctionSpace(mesh, family, degree) * FunctionSpace(mesh, discontinuous_family(mesh), degree - 1)
    whole = Function(W)
    return W, whole, split(whole), TestFunctions(W), FacetNormal(mesh), *SpatialCoordinate(mesh)


def mixed_heat(degree: int) -> Case:
    """What has left through the one wall that is not insulated."""
    W, whole, (q, u), (w, v), n, x, y = flux_and_pressure(UnitSquareMesh(2, 2), "RT", degree)
    F = (dot(q, w) - u * div(w) + (Dt(u) + div(q)) * v) * dx
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0), 0, (1, 3, 4)), (0, 0, 1 + cos(pi * y)))
    k = np.pi * (np.arange(99) + 0.5)
    return Case(problem, dwr.Goal(dot(q, n) * ds(2)), [0, 0.1, 0.2], 1 - np.sum(2 / k**2 * np.exp(-0.2 * k**2)))


def mixed_waves(degree: int) -> Case:
    """A standing wave in a closed box, after a swing and a half."""
    W, whole, (q, p), (w, v), _, x, y = flux_and_pressure(UnitSquareMesh(2, 2, quadrilateral=True), "RTCF", degree)
    F, mode = (dot(Dt(q), w) - p * div(w) + (Dt(p) + div(q)) * v) * dx, cos(pi * x) * cos(pi * y)
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0), 0, "on_boundary"), (0, 0, mode))
    return Case(problem, dwr.Goal(final=x * y * p * dx), [0, 1, 2], 4 / np.pi**4 * np.cos(2**1.5 * np.pi), smooth=True)


def hidden_fracture(degree: int) -> Case:
    """A thin channel, which no cell follows, carries half of the flow."""
    W, whole, (q, p), (w, v), n, x, y = flux_and_pressure(UnitSquareMesh(2, 2, quadrilateral=True), "RTCF", degree)
    permeability = conditional(abs(y - 0.3137) < 5e-4, 1001, 1)
    F = (dot(q, w) / permeability - p * div(w) - div(q) * v) * dx + dot(w, n) * ds(1)
    return Case(dwr.Problem(F, whole, DirichletBC(W.sub(0), 0, (3, 4))), dwr.Goal(dot(q, n) * ds(2)), None, 2)


def narrow_inlet(degree: int) -> Case:
    """The mean pressure behind a slot that is given its flux."""
    W, whole, (q, p), (w, v), _, x, y = flux_and_pressure(UnitSquareMesh(2, 2), "BDM", degree)
    F, jet = (dot(q, w) - p * div(w) - div(q) * v) * dx, conditional(abs(y - 0.41) < 0.03, 1, 0)
    bcs = [DirichletBC(W.sub(0), as_vector([jet, 0]), 1), DirichletBC(W.sub(0), 0, (3, 4))]
    return Case(dwr.Problem(F, whole, bcs), dwr.Goal(p * dx), None, 0.03)


CASES = mixed_heat, mixed_waves, hidden_fracture, narrow_inlet
