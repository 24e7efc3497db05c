"""The problems whose checkpoints are kept in data/. `stored.py FOLDER` writes them in the format of this checkout."""

import sys
from pathlib import Path

from firedrake import *
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

LOOPS = 3


def darcy():
    """A flow on another mesh, an inlet that is switched off, and two goals, one with a window."""
    mesh, flow_mesh = unit_mesh("triangle"), unit_mesh("quadrilateral", 3)
    V, (X, Y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(flow_mesh)
    flow = dwr.Darcy(flow_mesh, 1 + X * Y, {1: 3, 2: 2})
    inlet = DirichletBC(V, conditional(t < 0.4, 1.0, 0.0), 1)
    problem = dwr.Transport(V, flow, 0.1, bcs=inlet)
    return problem, [dwr.Goal(running=problem.u * ds(2), window=(0.3, 0.9)), dwr.Goal(final=problem.u * dx)]


def mixed():
    """Nonlinear, with a vector and a scalar field of different degrees."""
    mesh = unit_mesh("interval", 4)
    W, (x,) = VectorFunctionSpace(mesh, "CG", 2, dim=2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u = Function(W)
    (a, c), (b, d) = split(u), TestFunctions(W)
    F = (inner(Dt(a) + c * a, b) + inner(grad(a), grad(b)) + (Dt(c) - a[0] * a[1]) * d + c.dx(0) * d.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(W.sub(1), t, 1), (x, 1 - x**2, 0))
    return problem, dwr.Goal(final=(a[0] + c) * dx)


def hexahedra():
    mesh = unit_mesh("hexahedron")
    return manufactured(mesh, wave(mesh), supg=0), dwr.L2Error(wave(mesh))


PROBLEMS = {problem.__name__: problem for problem in (darcy, mixed, hexahedra)}


def run(name, folder, loops=LOOPS, **more):
    output = folder and dwr.Output(folder, times=())
    return dwr.solve(*PROBLEMS[name](), steps(2), max_loops=loops, marking=dwr.Greedy(), output=output, **more)


if __name__ == "__main__":
    for name in PROBLEMS:
        run(name, Path(sys.argv[1]) / name)
