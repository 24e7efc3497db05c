"""A tracer in a Darcy flow passes a lens of low permeability on its way to a well.

The goal is the mass that the well has pumped out by t = 1. The flow's mesh is refined at the lens's corners.
Try next: --mixed, --diffusion 1e-4, or result.series(...) for the breakthrough curve.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

LEFT, RIGHT = 1, 2


def lens(
    degree: int = 1, diffusion: float = 2e-3, supg: float | str = "auto", mixed: bool = False
) -> tuple[dwr.Transport, dwr.Goal]:
    mesh = RectangleMesh(16, 8, 2, 1, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    permeability = conditional(And(abs(x - 0.75) < 0.25, abs(y - 0.5) < 0.125), 0.01, 1)
    pumping = 8 * max_value(1 - ((x - 1.625) ** 2 + (y - 0.5) ** 2) / 0.25**2, 0) ** 3
    flow = dwr.Darcy(mesh, permeability, bcs={LEFT: 1, RIGHT: 0}, source=-pumping, mixed=mixed)
    V = FunctionSpace(mesh, "CG", degree)
    pulse = DirichletBC(V, sin(pi * y) ** 4 * sin(pi * min_value(4 * t, 1)) ** 2, LEFT)
    problem = dwr.Transport(V, velocity=flow, porosity=0.25, diffusion=diffusion, supg=supg, bcs=pulse)
    return problem, dwr.Goal(running=pumping * problem.u * dx, name="mass at the well")


if __name__ == "__main__":
    options = common.parser(__doc__, "lens", diffusion=2e-3, supg="auto", tolerance=1e-4)
    options.add_argument("--mixed", action="store_true", help="a velocity that balances every cell")
    args = options.parse_args()
    problem, goal = lens(args.degree, args.diffusion, args.supg, args.mixed)
    result = dwr.solve(problem, goal, np.linspace(0, 1, 9), **common.settings(args, "A tracer passes a lens"))
    common.picture(result, [0.25, 0.5, 0.75], args)
