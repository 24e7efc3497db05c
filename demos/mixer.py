"""A tracer that enters a pipe through a tee and is stirred by two pins, in a Stokes flow on a Gmsh mesh of tetrahedra.

The goal is the tracer's mass behind the first pin at t = 2. The mesh is so large that the duals and the check are
solved with no matrix. Try next: `make demo-mixer NP=2`.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t


def mixer(degree: int = 1, diffusion: float = 2e-2, supg: float | str = "auto") -> tuple[dwr.Transport, dwr.Goal]:
    mesh = dwr.read_mesh(common.MESHES / "mixer.msh")
    x, y, z = SpatialCoordinate(mesh)
    in_pipe = 2 * (1 - (y**2 + z**2) / 0.5**2)
    in_branch = 4 * (1 - ((x - 1) ** 2 + z**2) / 0.25**2)
    flow = dwr.Stokes(mesh, bcs={"pipe": (in_pipe, 0, 0), "branch": (0, -in_branch, 0), "walls": (0, 0, 0)})
    V = FunctionSpace(mesh, "CG", degree)
    bcs = [DirichletBC(V, 0, "pipe"), DirichletBC(V, sin(pi * t / 4), "branch")]
    problem = dwr.Transport(V, velocity=flow, diffusion=diffusion, supg=supg, bcs=bcs)
    behind = (1 + tanh(5 * (x - 2))) / 2
    return problem, dwr.Goal(final=behind * problem.u * dx, name="mass behind the pin")


if __name__ == "__main__":
    args = common.parser(__doc__, "mixer", diffusion=2e-2, supg="auto", time_degree=2, tolerance=3e-3).parse_args()
    problem, goal = mixer(args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, goal, np.linspace(0, 2, 4), **common.settings(args, "A tracer in a mixer"))
    common.picture(result, [2 / 3, 4 / 3, 2], args)
