"""The drag on a cylinder in a steady flow through a duct: benchmark 3D-1Z of Schäfer and Turek, on curved tetrahedra.

The flow is a plain Problem, and the goal a BoundaryFlux. FeatFlow's drag coefficient is 6.18533.
"""

import common
from firedrake import *

import firedrake_dwr as dwr

VISCOSITY, WIDTH = 1e-3, 0.41


def steady_flow(degree: int = 1) -> dwr.Problem:
    mesh = common.around_a_cylinder("cylinder_3d.msh")
    _, y, z = SpatialCoordinate(mesh)
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state = Function(W)
    v, p = split(state)
    w, q = TestFunctions(W)
    F = (dot(dot(grad(v), v), w) + VISCOSITY * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    inflow = as_vector([16 * 0.45 * y * z * (WIDTH - y) * (WIDTH - z) / WIDTH**4, 0, 0])
    bcs = [DirichletBC(W.sub(0), inflow, "inflow"), DirichletBC(W.sub(0), 0, ("walls", "cylinder"))]
    return dwr.Problem(F, state, bcs)


if __name__ == "__main__":
    args = common.parser(__doc__, "drag_3d", tolerance=0.06).parse_args()
    drag = dwr.BoundaryFlux("cylinder", weight=((500 / WIDTH, 0, 0), 0), name="drag coefficient")
    result = dwr.solve(steady_flow(args.degree), drag, **common.settings(args, "Drag on a cylinder in 3D"))
    common.picture(result, [1], args)
