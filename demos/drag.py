"""The mean drag on a cylinder in a flow that swells and dies down: benchmark 2D-3 of Schäfer and Turek.

The flow is a plain Problem, and the goal a BoundaryFlux. The mean drag coefficient is about 1.607, and the largest
2.951 at t = 3.94. Two loops come within 0.5% of it. The first one's uncertainty is huge, since the onset of shedding
amplifies every cell's error. Try next: --stokes --tolerance 4e-5, whose mean is 0.40285.
"""

import common
import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

VISCOSITY, END = 1e-3, 8


def swelling_flow(degree: int = 1, stokes: bool = False) -> dwr.Problem:
    mesh = dwr.read_mesh(common.MESHES / "coarse_cylinder.msh")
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


if __name__ == "__main__":
    options = common.parser(__doc__, "drag", degree=2, time_degree=2)
    options.add_argument("--stokes", action="store_true", help="leave out (v·∇)v")
    args = options.parse_args()
    args.max_loops = args.max_loops or (None if args.tolerance else 2)
    problem, times = swelling_flow(args.degree, args.stokes), np.linspace(0, END, 5 if args.stokes else 65)
    result = dwr.solve(problem, drag(1 / END, running=True), times, **common.settings(args, "Drag on a cylinder"))
    instants = np.linspace(0, END, 801)[1:]
    curve = result.series(drag(), instants)
    PETSc.Sys.Print(
        f"The mean drag is {result.value:.6f}; the largest, {curve.max():.4f} at t = {instants[curve.argmax()]:g}."
    )
    if COMM_WORLD.rank == 0:
        axes = Figure(figsize=(6, 3), layout="constrained").add_subplot(xlabel="t", ylabel="drag coefficient")
        axes.plot(instants, curve)
        axes.figure.savefig(f"{args.output}/drag.png")
    common.picture(result, [2, 4, 6], args)
