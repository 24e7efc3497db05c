"""A nonlinear front with a known solution: the viscous Burgers equation in 1D.

The goal is the smoothed value at the point that the front's middle reaches at the last time, so it is 1/2.
Try next: --diffusion 1e-3, or --tolerance 1e-8.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


def burgers(degree: int = 1, diffusion: float = 5e-3) -> tuple[dwr.Problem, dwr.Goal]:
    mesh = UnitIntervalMesh(16)
    V, (x,), viscosity = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh), Constant(diffusion)
    u, v = Function(V), TestFunction(V)
    front = (1 - tanh((x - 0.2 - t / 2) / (4 * viscosity))) / 2
    F = ((Dt(u) + u * u.dx(0)) * v + viscosity * u.dx(0) * v.dx(0)) * dx
    return dwr.Problem(F, u, DirichletBC(V, front, "on_boundary"), front), dwr.PointValue([0.7], radius=0.03)


if __name__ == "__main__":
    args = common.parser(__doc__, "burgers", diffusion=5e-3, tolerance=1e-5).parse_args()
    problem, goal = burgers(args.degree, args.diffusion)
    result = dwr.solve(problem, goal, np.linspace(0, 1, 5), **common.settings(args, "A Burgers front"))
    PETSc.Sys.Print(f"The true error is {0.5 - result.value:.3e}")
    common.picture(result, [0.1, 0.5, 1], args)
