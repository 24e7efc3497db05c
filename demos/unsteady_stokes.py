"""Time-dependent Stokes flow as a plain Problem: decaying Taylor–Green vortices in a closed box.

The pressure has no time derivative and a null space. The goal is the velocity's L2(L2) error.
Try next: --degree 2 --time-degree 2 --tolerance 1e-6.
"""

import common
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

VISCOSITY = 0.1


def vortices(degree: int = 1) -> tuple[dwr.Problem, dwr.L2Error]:
    mesh = UnitSquareMesh(4, 4)
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state, (x, y) = Function(W), SpatialCoordinate(mesh)
    (v, p), (w, q) = split(state), TestFunctions(W)
    exact = as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)]) * exp(-2 * pi**2 * VISCOSITY * t)
    F = (inner(Dt(v), w) + VISCOSITY * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = dwr.Problem(F, state, DirichletBC(W.sub(0), exact, "on_boundary"), (exact, 0), nullspace=constants)
    return problem, dwr.L2Error(exact, of=v)


if __name__ == "__main__":
    args = common.parser(__doc__, "unsteady_stokes", tolerance=3e-4).parse_args()
    result = dwr.solve(*vortices(args.degree), [0, 0.5, 1], **common.settings(args, "Taylor–Green vortices"))
    common.picture(result, [0.05, 0.5, 1], args)
