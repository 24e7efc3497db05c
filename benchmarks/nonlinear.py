"""Nonlinear problems, against Irksome and against an earlier commit of this library."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import irksome
import numpy as np
from firedrake import *
from irksome.scheme import DiscontinuousGalerkinScheme

import firedrake_dwr as dwr

from .clock import measured, show

EARLIER, ROOT = "04d6276", Path(__file__).parent.parent


def burgers() -> None:
    mesh = UnitSquareMesh(32, 32)
    # Two scalar fields, since Irksome's dG stepper cannot update a vector field.
    V = MixedFunctionSpace(2 * [FunctionSpace(mesh, "CG", 2)])
    u, v, start = Function(V), TestFunction(V), Function(V)
    start.sub(0).interpolate(sin(pi * SpatialCoordinate(mesh)[0]))

    def form(rate: object) -> Form:
        rest = inner(dot(grad(u), u), v) + 0.01 * inner(grad(u), grad(v))
        return inner(rate, v) * dx(degree=5) + rest * dx(degree=5)

    def theirs() -> float:
        time, options = Constant(0.0), {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        scheme = DiscontinuousGalerkinScheme(1, quadrature_degree=3)
        stepper = irksome.TimeStepper(
            form(irksome.Dt(u)), scheme, time, Constant(0.025), u.assign(start), solver_parameters=options
        )
        for _ in range(10):
            stepper.advance()
        return assemble(u[0] * dx)

    seconds, integral = measured(theirs)
    problem, goal = dwr.Problem(form(dwr.Dt(u)), u, initial=start), dwr.Goal(final=u[0] * dx)
    ours, result = measured(partial(dwr.forward, problem, goal, times=np.linspace(0, 0.25, 11), quadrature=(3, 2)))
    show("Burgers, P2-dG(1), 32² squares, 10 steps", ours, seconds, "Irksome", "0.7")
    print(f"    ∫u at the end differs by {abs(result.value - integral):.0e}")


def now_and_earlier(name: str, cells: int, cold: bool = False) -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", EARLIER, "firedrake_dwr"], cwd=ROOT, stdout=subprocess.PIPE)
        if archive.returncode:
            return print(f"{name}: left out, since this clone does not have the commit {EARLIER}")
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        for number, library in enumerate((ROOT, folder)):
            env, start = os.environ | {"PYTHONPATH": str(library)}, perf_counter()
            if cold:
                env = {k: v for k, v in env.items() if "CACHE" not in k} | {"FIREDRAKE_CACHE_DIR": f"{folder}/{number}"}
            command = [sys.executable, ROOT / "benchmarks" / "systems.py", name, str(cells), "1" if cold else "2"]
            loop, dofs = subprocess.check_output(command, env=env, text=True).split()
            seconds.append(perf_counter() - start if cold else float(loop))
    work, target = ("First row with an empty cache", 0.5) if cold else (f"One loop of {int(dofs):,} dofs", 0.25)
    ours, theirs = seconds
    print(f"{work}, {name}: {ours:.2f} s, {EARLIER} {theirs:.2f} s, ratio {ours / theirs:.2f} (target {target})")


def one_loop() -> None:
    now_and_earlier("gray_scott", 40)
    now_and_earlier("taylor_green", 16)


def first_row() -> None:
    now_and_earlier("taylor_green", 4, cold=True)
