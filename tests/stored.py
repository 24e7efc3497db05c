"""The problems whose checkpoints are kept in data/. `stored.py FOLDER` writes those of format 2."""

import json
import sys
from pathlib import Path

import numpy as np
from firedrake import *
from support import manufactured, steps, unit_mesh, wave
from test_mixed import heat
from test_moving_flows import carried

import firedrake_dwr as dwr
from benchmarks.trust import discontinuous, waves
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


def moving_flow():
    return carried("space")[:2]


def fluxes():
    """In a degree that has bubbles, whose dofs must not depend on the machine."""
    mesh = unit_mesh("quadrilateral")
    problem = heat(mesh, "RTCF", 2, wave(mesh))
    return problem, dwr.L2Error((-grad(wave(mesh)), wave(mesh)))


PROBLEMS = {problem.__name__: problem for problem in (darcy, mixed, hexahedra)}
"""Those of format 1."""


def in_format_2(name, folder, growth=1):
    """By the default marking, which stretches cells."""
    times, output = steps(2), dwr.Output(folder, times=())
    if name in CASES:
        case = CASES[name](2)
        posed, times = (case.problem, case.goal), case.times
    else:
        posed = globals()[name]()
    return dwr.solve(*posed, times, tolerance=1e-12, max_dofs=growth * FORMAT_2[name], output=output)


def samples(result):
    """Of the solution and of the flow."""
    points = np.random.default_rng(0).random((4, result.u.function_space().mesh().unique().geometric_dimension))
    times = result.times[-1] * np.array([0.3, 1])
    speeds = [] if result.velocity is None else [norm(result.velocity_at(time)) for time in times]
    return [*result.probe(points, times).ravel().tolist(), *speeds]


CASES = {maker.__name__: maker for maker in (discontinuous.weak_outflow_layer, waves.damped_string)}
FORMAT_2 = {"darcy": 300, "moving_flow": 600, "fluxes": 1200, "weak_outflow_layer": 250, "damped_string": 200}
"""With the dofs at which each was stopped."""


def run(name, folder, loops=LOOPS, **more):
    output = folder and dwr.Output(folder, times=())
    return dwr.solve(*PROBLEMS[name](), steps(2), max_loops=loops, marking=dwr.Greedy(), output=output, **more)


if __name__ == "__main__":
    for name in FORMAT_2:
        result = in_format_2(name, Path(sys.argv[1]) / name)
        (Path(sys.argv[1]) / name / "samples.json").write_text(json.dumps(samples(result)))
