"""The largest drag and lift on a cylinder in a flow that swells and dies down: benchmark 2D-3 of Schäfer and Turek.

The flow is a plain Problem, and each goal is the Maximum of a BoundaryFlux, to 1%. The coefficients are 2.951 at
t = 3.94, and 0.478 at t = 5.69. The lift is the hard one, since the onset of shedding amplifies every cell's error.
With --tolerance the goal is the mean drag, 1.607. Try next: --stokes --tolerance 4e-5, whose mean is 0.40287.
"""

import common
import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

VISCOSITY, END = 1e-3, 8


def swelling_flow(degree: int = 1, stokes: bool = False) -> dwr.Problem:
    mesh = common.around_a_cylinder("coarse_cylinder.msh")
    W, y = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)[1]
    state = Function(W)
    (v, p), (w, q) = split(state), TestFunctions(W)
    acceleration = Dt(v) if stokes else Dt(v) + dot(grad(v), v)
    F = (dot(acceleration, w) + VISCOSITY * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    inflow = as_vector([6 * sin(pi * t / END) * y * (0.41 - y) / 0.41**2, 0])
    bcs = [DirichletBC(W.sub(0), inflow, "inflow"), DirichletBC(W.sub(0), 0, ("walls", "cylinder"))]
    return dwr.Problem(F, state, bcs, initial=0)


def drag(scale: float = 1, running: bool = False) -> dwr.BoundaryFlux:
    """The coefficient is 20 times the force."""
    return dwr.BoundaryFlux("cylinder", weight=((20 * scale, 0), 0), running=running, name="mean drag")


def lift() -> dwr.BoundaryFlux:
    return dwr.BoundaryFlux("cylinder", weight=((0, 20), 0))


if __name__ == "__main__":
    options = common.parser(__doc__, "drag", degree=2, time_degree=2)
    options.add_argument("--stokes", action="store_true", help="leave out (v·∇)v")
    args = options.parse_args()
    problem, times = swelling_flow(args.degree, args.stokes), np.linspace(0, END, 5 if args.stokes else 65)
    settings = common.settings(args, "Drag and lift on a cylinder")
    if args.tolerance is None:
        goals = [dwr.Maximum(drag(), name="largest drag"), dwr.Maximum(lift(), name="largest lift")]
        result = dwr.solve(problem, goals, times, relative_tolerance=0.01, **settings)
    else:
        result = dwr.solve(problem, drag(1 / END, running=True), times, **settings)
    instants = np.linspace(0, END, 801)[1:]
    curves = {"drag": result.series(drag(), instants), "lift": result.series(lift(), instants)}
    for name, curve in curves.items():
        PETSc.Sys.Print(f"The {name} peaks with {curve.max():.4f} at t = {instants[curve.argmax()]:g}.")
    if COMM_WORLD.rank == 0:
        axes = Figure(figsize=(6, 3), layout="constrained").add_subplot(xlabel="t", ylabel="coefficient")
        for name, curve in curves.items():
            axes.plot(instants, curve, label=name)
        axes.legend()
        axes.figure.savefig(f"{args.output}/drag.png")
    common.picture(result, [2, 4, 6], args)
