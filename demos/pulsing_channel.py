"""The channel's tracer in a Stokes flow that starts from rest, and whose inflow pulses.

The flow has its own slabs and meshes, and ends with far fewer slabs than the tracer: see "Time steps" in the report.
The goal is the solution's L2(L2) norm. Try next: --supg auto.
"""

import common
from channel import INFLOW, WALLS, channel, channel_mesh
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t


def pulsing_channel(degree: int = 1, diffusion: float = 1e-4, supg: float = 0) -> dwr.Transport:
    mesh = channel_mesh(0.1)
    inflow = (1 - 4 * SpatialCoordinate(mesh)[1] ** 2) * (1 - cos(2 * pi * t / 2.5))
    flow = dwr.Stokes(mesh, viscosity=0.1, bcs={INFLOW: (inflow, 0), WALLS: (0, 0)}, initial=0)
    return channel(0.1, degree, diffusion, supg, flow)


if __name__ == "__main__":
    args = common.parser(__doc__, "pulsing_channel", diffusion=1e-3, supg=0.0, tolerance=5e-4).parse_args()
    problem = pulsing_channel(args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, dwr.L2Norm(), [0, 1.25, 2.5], **common.settings(args, "A pulsing channel"))
    PETSc.Sys.Print(f"The tracer has {len(result.times) - 1} slabs, and the flow {len(result.flow_times) - 1}.")
    common.picture(result, [0.9, 1.3, 2.0], args)
