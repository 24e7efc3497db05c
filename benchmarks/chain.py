"""What separate grids gain: a pulsing tracer in a slowly consolidating layer, as a chain and as one system."""

from functools import partial

from consolidation import biot, clay, layer, transport, walls
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

from .clock import measured, show


def separate_grids() -> None:
    mesh = layer()
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    source = sin(40 * pi * t) * exp(-((x - 0.5) ** 2) - 4 * y**2)

    def run(problem: dwr.Problem, c: Function) -> tuple[float, dwr.Result]:
        goal = dwr.Goal(running=c**2 * ds(3))
        return measured(partial(dwr.solve, problem, goal, [0, 1], relative_tolerance=1e-3, adapt_degrees=True))

    soil = clay(mesh, 1)
    W = soil.u.function_space() * V
    state = Function(W)
    (u, p, c), (w, q, v) = split(state), TestFunctions(W)
    F = biot(u, p, w, q) + (transport(c, v, u, p) - source * v) * dx
    theirs, mixed = run(dwr.Problem(F, state, walls(W), initial=0), c)

    c, v = Function(V), TestFunction(V)
    F = (transport(c, v, *split(dwr.solution_of(soil))) - source * v) * dx
    ours, chained = run(dwr.Problem(F, c, initial=0), c)
    slabs = [len(own.times) - 1 for own in (chained, chained.of(soil), mixed)]
    show(f"A tracer on {slabs[0]} slabs, its soil on {slabs[1]}", ours, theirs, f"one system on {slabs[2]}", "0.5")
