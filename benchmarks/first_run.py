"""What an empty kernel cache adds to a whole run, over what it adds to a plain Firedrake solve.

Each run is a process of its own, and its clock starts after the imports.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache
from logging import ERROR, getLogger
from time import perf_counter

import numpy as np
from channel import channel, times
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .systems import taylor_green


def plain() -> None:
    mesh = UnitSquareMesh(8, 8)
    V = FunctionSpace(mesh, "CG", 1)
    u = Function(V)
    v = TestFunction(V)
    source = sin(pi * SpatialCoordinate(mesh)[0])
    solve(((1 + u**2) * inner(grad(u), grad(v)) - source * v) * dx == 0, u, bcs=DirichletBC(V, 0, "on_boundary"))
    assemble(u * dx)


def heat(change: str = "") -> None:
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    u = Function(V)
    v = TestFunction(V)
    source = exp(-t) * (cos(x) if change == "source" else 1 + x * y)
    problem = dwr.Problem((Dt(u) * v + inner(grad(u), grad(v)) - source * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    goal = dwr.Goal(final=(x * u if change == "goal" else u) * dx)
    dwr.solve(problem, goal, np.linspace(0, 1, 5), relative_tolerance=1e-3, adapt_degrees=True)


def vortex() -> None:
    dwr.solve(*taylor_green(4), relative_tolerance=1e-4, adapt_degrees=True)


def cavity() -> None:
    """Stokes's equations in H(div), with an interior penalty on the tangential velocity."""
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    n = FacetNormal(mesh)
    W = FunctionSpace(mesh, "BDM", 1) * FunctionSpace(mesh, "DG", 0)
    state = Function(W)
    u, p = split(state)
    v, q = TestFunctions(W)
    lid = as_vector([16 * x**2 * (1 - x) ** 2 * y, 0])
    penalty = 10 * FacetArea(mesh) / CellVolume(mesh)

    def nitsche(slope_u: object, jump_u: object, slope_v: object, jump_v: object, weight: object) -> object:
        return weight * inner(jump_u, jump_v) - inner(slope_u, jump_v) - inner(slope_v, jump_u)

    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    F += nitsche(avg(grad(u)), 2 * avg(outer(u, n)), avg(grad(v)), 2 * avg(outer(v, n)), avg(penalty)) * dS
    F += nitsche(grad(u), outer(u - lid, n), grad(v), outer(v, n), 2 * penalty) * ds
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = dwr.Problem(F, state, DirichletBC(W.sub(0), 0, "on_boundary"), nullspace=constants)
    dwr.solve(problem, dwr.Goal(inner(u, u) * dx), relative_tolerance=1e-3, adapt_degrees=True)


def demo() -> None:
    dwr.solve(channel(0.1), dwr.L2Norm(), times(10), tolerance=1e-4, adapt_degrees=True)


def seconds(folder: str, *arguments: str) -> float:
    """Of one run, with its kernels cached in the folder."""
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {"FIREDRAKE_CACHE_DIR": folder}
    command = [sys.executable, "-m", __spec__.name, *arguments]
    return float(subprocess.check_output(command, env=env, text=True).split()[-1])


@cache
def empty_and_full(name: str) -> tuple[float, float]:
    """The seconds with an empty cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        return seconds(folder, name), seconds(folder, name)


def show_added(work: str, first: float, cached: float, target: str) -> None:
    unit = np.subtract(*empty_and_full("plain"))
    print(
        f"{work}: {first:.1f} s for {cached:.1f} s, which adds {(first - cached) / unit:.1f} times the "
        f"{unit:.1f} s that plain Firedrake compiles (target {target})",
        flush=True,
    )


def cold() -> None:
    for name in "heat", "vortex", "cavity", "demo":
        show_added(f"An empty cache, {name}", *empty_and_full(name), "3, aim 1")


def changed_form() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds(folder, "heat")
        for change in "source", "goal":
            first = seconds(folder, "heat", change)
            show_added(f"Heat with a changed {change}", first, seconds(folder, "heat", change), "1")


if __name__ == "__main__":
    getLogger("firedrake_dwr").setLevel(ERROR)
    start = perf_counter()
    globals()[sys.argv[1]](*sys.argv[2:])
    print(perf_counter() - start)
