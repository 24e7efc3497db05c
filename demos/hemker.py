"""Hemker's problem, run to its steady state: a hot cylinder in a stream, on curved quadrilaterals from Gmsh.

Two thin layers leave the cylinder. The goal is the mixing u(1 − u) around x = 4, which is as large as they are wide.
Augustin et al. (2011) give their width there as 0.0723, from u = 0.9 to u = 0.1.
Try next: --diffusion 1e-5, or --diffusion 1e-2.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr

TIMES = [0, 4, 8, 16, 32, 64]
ZOOMS = [((-0.72, -0.70), (0.70, 0.72)), ((-0.5, 1), (0.85, 1.1)), ((2, 6), (0.85, 1.2))]


def hemker(degree: int = 1, diffusion: float = 1e-4, supg: float | str = "auto") -> tuple[dwr.Transport, dwr.Goal]:
    mesh = dwr.read_mesh(common.MESHES / "hemker.msh")
    x, y = SpatialCoordinate(mesh)
    mesh = dwr.curved(mesh, {"circle": x**2 + y**2 - 1})
    V = FunctionSpace(mesh, "CG", degree)
    bcs = [DirichletBC(V, 0, mesh.labels["inflow"]), DirichletBC(V, 1, mesh.labels["circle"])]
    problem = dwr.Transport(V, velocity=(1, 0), diffusion=diffusion, supg=supg, bcs=bcs)
    u, x = problem.u, SpatialCoordinate(mesh)[0]
    weight = exp(-((x - 4) ** 2)) / sqrt(pi)
    return problem, dwr.Goal(final=weight * u * (1 - u) * dx, name="mixing in the wake")


def layer(result: dwr.Result) -> tuple[float, float, float]:
    """On x = 4: the upper layer's width, and how far u passes 1 and 0."""
    y = np.linspace(-3, 3, 30_001)
    u = result.probe(np.column_stack([np.full_like(y, 4), y]), TIMES[-1])
    inner, outer = np.interp([-0.9, -0.1], -np.minimum.accumulate(u[y > 0]), y[y > 0])
    return outer - inner, max(u.max() - 1, 0), max(-u.min(), 0)


if __name__ == "__main__":
    args = common.parser(__doc__, "hemker", diffusion=1e-4, supg="auto", tolerance=1e-5).parse_args()
    problem, goal = hemker(args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, goal, TIMES, **common.settings(args, "Hemker's problem"))
    width, over, under = layer(result)
    PETSc.Sys.Print(
        f"On x = 4 the layer is {width:.4f} wide; u overshoots by {over:.2%}, and undershoots by {under:.2%}."
    )
    common.picture(result, [64], args, zoom=ZOOMS)
