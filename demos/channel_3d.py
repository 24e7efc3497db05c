"""The channel of channel.py in 3D: a tracer in a Stokes flow through a square neck, on hexahedra.

The goal is the mass that has passed the neck by t = 1. Try next: --max-dofs 3e4 with `make demo-channel_3d NP=2`.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

INFLOW, WALLS = 1, (3, 4, 5, 6, 7)  # The outflow, 2, is natural. Submesh gives the facets that it cuts the label 7.


def channel(degree: int = 1, diffusion: float = 1e-2, supg: float | str = "auto") -> tuple[dwr.Transport, dwr.Goal]:
    box = BoxMesh(6, 4, 4, 1.5, 1, 1, hexahedral=True)
    x, y, z = SpatialCoordinate(box)
    is_open = Or(abs(x - 0.75) > 0.25, max_value(abs(y - 0.5), abs(z - 0.5)) < 0.25)
    inside = Function(FunctionSpace(box, "DQ", 0)).interpolate(conditional(is_open, 1, 0))
    mesh = Submesh(RelabeledMesh(box, [inside], [1]), 3, 1)

    x, y, z = SpatialCoordinate(mesh)
    profile = 16 * y * (1 - y) * z * (1 - z)
    flow = dwr.Stokes(mesh, bcs={INFLOW: (profile, 0, 0), WALLS: (0, 0, 0)})
    V = FunctionSpace(mesh, "CG", degree)
    injection = DirichletBC(V, profile**2 * min_value(4 * t, 1), INFLOW)
    problem = dwr.Transport(V, velocity=flow, diffusion=diffusion, supg=supg, bcs=injection)
    return problem, dwr.Goal(final=conditional(x > 1, problem.u, 0) * dx, name="mass behind the neck")


if __name__ == "__main__":
    args = common.parser(__doc__, "channel_3d", diffusion=1e-2, supg="auto", tolerance=4e-3).parse_args()
    problem, goal = channel(args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, goal, np.linspace(0, 1, 5), **common.settings(args, "Transport in a 3D channel"))
    common.picture(result, [0.25, 0.6, 1], args)
