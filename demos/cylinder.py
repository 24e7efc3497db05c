"""A tracer in the steady Navier–Stokes flow past a cylinder: benchmark 2D-1 of Schäfer and Turek.

Prints the drag, lift and pressure difference, then carries a tracer in that flow, switched on over time.
The goal is the tracer's mean just behind the cylinder at t = 3. Try next: --tolerance 1e-3.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

VISCOSITY = 1e-3


def cylinder_flow() -> dwr.NavierStokes:
    mesh = common.around_a_cylinder("cylinder.msh")
    y = SpatialCoordinate(mesh)[1]
    return dwr.NavierStokes(
        mesh, VISCOSITY, {"inflow": (1.2 * y * (0.41 - y) / 0.41**2, 0), ("walls", "cylinder"): (0, 0)}
    )


def coefficients(flow: dwr.NavierStokes) -> tuple[float, float, float]:
    """Forces as residuals of the weak form, which converge faster than integrals over the surface."""
    v, p, forces = flow.velocity, flow.pressure, []
    for direction in (1, 0), (0, 1):
        w = Function(v.function_space())
        DirichletBC(v.function_space(), Constant(direction), flow.mesh.labels["cylinder"]).apply(w)
        forces.append(
            -assemble((VISCOSITY * inner(grad(v), grad(w)) + dot(grad(v) * v, w) - p * div(w)) * dx(degree=6))
        )
    front, back = PointEvaluator(flow.mesh, [(0.15, 0.2), (0.25, 0.2)]).evaluate(p)
    return forces[0] / 0.002, forces[1] / 0.002, front - back


if __name__ == "__main__":
    args = common.parser(__doc__, "cylinder", diffusion=2e-4, supg="auto", tolerance=5e-3).parse_args()
    flow = cylinder_flow()
    PETSc.Sys.Print("drag {:.5f} (5.57954), lift {:.5f} (0.01062), Δp {:.5f} (0.11752)".format(*coefficients(flow)))
    V, y = FunctionSpace(flow.mesh, "CG", args.degree), SpatialCoordinate(flow.mesh)[1]
    streak = DirichletBC(V, exp(-((y - 0.2) ** 2) / 0.003) * min_value(2 * t, 1), flow.mesh.labels["inflow"])
    problem = dwr.Transport(V, min_value(2 * t, 1) * flow.velocity, args.diffusion, supg=args.supg, bcs=streak)
    goal = dwr.PointValue((0.4, 0.2), radius=0.05)
    result = dwr.solve(problem, goal, np.linspace(0, 3, 7), **common.settings(args, "Flow past a cylinder"))
    common.picture(result, [1, 2, 3], args)
