"""A whole run with a flow, for tests that start real processes: job.py FOLDER LOOPS [ACCIDENT]."""

import os
import signal
import sys

import numpy as np
from firedrake import *
from support import steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import t
from firedrake_dwr.output import checkpoint


def symmetric_problem(diffusion=0.02, strength=1.0):
    """Symmetric in y, so that indicators tie; on two cells, so that a third rank starts with none."""
    mesh, flow_mesh = RectangleMesh(2, 1, 1, 1, quadrilateral=True), unit_mesh("quadrilateral")
    y = SpatialCoordinate(flow_mesh)[1]
    flow = dwr.Stokes(flow_mesh, 1, {1: (sin(pi * y) ** 2, 0), (3, 4): (0, 0)})
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    problem = dwr.Transport(
        V,
        flow,
        diffusion,
        supg=0.1,
        bcs=DirichletBC(V, t * sin(pi * y) ** 4, 1),
        initial=Function(V).interpolate(strength * x),
    )
    return problem, dwr.L2Norm()


def run(folder, loops, **more):
    return dwr.solve(*symmetric_problem(), steps(2), max_loops=loops, output=dwr.Output(folder, times=[1]), **more)


def planned(folder, loops):
    output = folder and dwr.Output(folder, times=())
    return dwr.solve(*symmetric_problem(), steps(2), tolerance=3e-6, max_loops=loops, adapt_degrees=True, output=output)


def signal_on_call(owner, name, call, number):
    """Send this process a real signal at a chosen moment."""
    original, calls = getattr(owner, name), []

    def wrapper(*args):
        calls.append(None)
        if len(calls) == call and COMM_WORLD.rank == COMM_WORLD.size - 1:
            os.kill(os.getpid(), number)
        return original(*args)

    setattr(owner, name, wrapper)


def busy():
    """As in a long factorisation, Python gets no turn."""
    print("busy", flush=True)
    np.linalg.eigvals(np.random.default_rng(0).random((3000, 3000)))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts background jobs with it ignored.
    folder, loops, accident = [*sys.argv[1:], None][:3]
    if accident == "killed_while_writing":
        signal_on_call(checkpoint, "_write_distributed", 11, signal.SIGKILL)  # three calls a loop
    elif accident == "busy":
        call_original = dwr.Greedy.__call__
        dwr.Greedy.__call__ = lambda *args: busy() or call_original(*args)
    elif accident == "planned":
        run = planned
    elif accident:
        signal_on_call(dwr.Greedy, "__call__", 3, getattr(signal, accident))
    run(folder, int(loops))
