"""What data on its own grid costs: over a mesh that follows its pixels, and over the formula that it samples."""

from functools import partial

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

from .clock import measured, show
from .trust.sites import centres, lognormal, through_flow


def lognormal_field(correlation: float) -> None:
    """The discharge through 100 × 100 pixels, to 1%."""
    own = UnitSquareMesh(100, 100, quadrilateral=True)
    values = np.exp(lognormal((100, 100), correlation, 1, 0))
    raster = dwr.Raster([centres(100)] * 2, values, of=SpatialCoordinate(own), pixels=True)
    conductivity = Function(FunctionSpace(own, "DQ", 0)).interpolate(raster)
    seconds = []
    for mesh in own, UnitSquareMesh(5, 5, quadrilateral=True):
        case = through_flow(mesh, 1, conductivity, 0)
        run = partial(dwr.solve, case.problem, case.goal, relative_tolerance=1e-2, adapt_degrees=True)
        seconds.append(measured(run)[0])
    show(f"Lognormal over {correlation} pixels, from 5 × 5", seconds[1], seconds[0], "its own mesh", "3")


def snapshots() -> None:
    """A thousand of a velocity on another mesh, on twenty steps."""
    mesh, other = UnitSquareMesh(16, 16), UnitSquareMesh(20, 20)
    times = np.linspace(0, 1, 1000)
    shear = Function(VectorFunctionSpace(other, "CG", 1)).interpolate(as_vector([1 + SpatialCoordinate(other)[1], 0]))
    frames = [shear.copy(True).assign(Constant(2 + np.sin(6 * time)) * shear) for time in times]
    V = FunctionSpace(mesh, "CG", 1)
    seconds = []
    for velocity in (2 + sin(6 * t)) * as_vector([1 + SpatialCoordinate(mesh)[1], 0]), dwr.Table(times, frames):
        problem = dwr.Transport(V, velocity, 0.1, bcs=DirichletBC(V, 1, 1))
        run = partial(dwr.forward, problem, dwr.Goal(running=problem.u * dx), times=np.linspace(0, 1, 21))
        seconds.append(measured(run)[0])
    show("1,000 snapshots of a velocity", seconds[1], seconds[0], "their formula", "3")


def sites() -> None:
    for correlation in 8, 4:
        lognormal_field(correlation)
    snapshots()
