"""Zalesak's slotted cylinder makes a full turn, in discontinuous elements with upwind fluxes.

The goal is the mean around its centre, where the slot must stay open. Try next: --degree 0.
"""

import common
import numpy as np
from firedrake import *
from scipy.special import betainc

import firedrake_dwr as dwr
from firedrake_dwr import Dt

TRUE = 1 - betainc(0.5, 5.5, 0.25**2)
"""The share of the goal's weight that lies beside the slot."""


def slotted_cylinder(degree: int = 1) -> tuple[dwr.Problem, dwr.Goal]:
    mesh = UnitSquareMesh(10, 10, quadrilateral=True)
    V, (x, y), n = FunctionSpace(mesh, "DQ", degree), SpatialCoordinate(mesh), FacetNormal(mesh)
    u, v, velocity = Function(V), TestFunction(V), as_vector([0.5 - y, x - 0.5])
    leaving = max_value(dot(velocity, n), 0)
    F = (Dt(u) * v - u * dot(velocity, grad(v))) * dx + jump(leaving * u) * jump(v) * dS + leaving * u * v * ds
    in_disc, in_slot = (x - 0.5) ** 2 + (y - 0.75) ** 2 < 0.15**2, And(abs(x - 0.5) < 0.025, y < 0.85)
    problem = dwr.Problem(F, u, initial=conditional(And(in_disc, Not(in_slot)), 1, 0))
    return problem, dwr.PointValue((0.5, 0.75), radius=0.1, name="mean around the slot")


if __name__ == "__main__":
    args = common.parser(__doc__, "slotted_cylinder", tolerance=1e-2).parse_args()
    times = np.linspace(0, 2 * np.pi, 9)
    result = dwr.solve(*slotted_cylinder(args.degree), times, **common.settings(args, "A slotted cylinder"))
    PETSc.Sys.Print(f"The true error is {TRUE - result.value:.3e}")
    common.picture(result, [0.01, np.pi, 2 * np.pi], args)
