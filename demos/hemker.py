"""Hemker's problem, run to its steady state: a hot cylinder in a uniform stream, on a Gmsh mesh of curved triangles.

The goal is the heat in the wake, 2 < x < 6, at the last time. Without diffusion it would be 8.
Try next: --max-dofs 5e5, or --diffusion 1e-2.
"""

import common
from firedrake import *

import firedrake_dwr as dwr

TIMES = [0, 4, 8, 16, 32, 64]


def hemker(degree: int = 1, diffusion: float = 1e-4, supg: float | str = "auto") -> tuple[dwr.Transport, dwr.Goal]:
    mesh = dwr.read_mesh(common.MESHES / "hemker.msh")
    V = FunctionSpace(mesh, "CG", degree)
    bcs = [DirichletBC(V, 0, mesh.labels["inflow"]), DirichletBC(V, 1, mesh.labels["circle"])]
    problem = dwr.Transport(V, velocity=(1, 0), diffusion=diffusion, supg=supg, bcs=bcs)
    x = SpatialCoordinate(mesh)[0]
    # A smooth weight with the integral 4.
    weight = 35 / 16 * max_value(1 - (x / 2 - 2) ** 2, 0) ** 3
    return problem, dwr.Goal(final=weight * problem.u * dx, name="heat in the wake")


if __name__ == "__main__":
    args = common.parser(__doc__, "hemker", diffusion=1e-4, supg="auto", max_dofs=50_000).parse_args()
    problem, goal = hemker(args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, goal, TIMES, **common.settings(args, "Hemker's problem"))
    common.picture(result, [4, 64], args)
