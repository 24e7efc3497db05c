"""A tracer is pressed out of a consolidating layer: Biot's equations drive a transport on its own meshes and steps.

An embankment is raised on clay, which drains into the sand below. The goal is the pollutant's mass that goes there.
"""

import common
from firedrake import *
from ufl.domain import extract_unique_domain

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

SIDES, BOTTOM, TOP = (1, 2), 3, 4
SHEAR, LAME, PERMEABILITY, POROSITY, DIFFUSION, LOAD = 1.0, 1.0, 0.3, 0.5, 2e-3, 0.5


def biot(u: Function, p: Function, w: Function, q: Function) -> Form:
    """For the displacement u and the pore pressure p. The load grows smoothly, and fades with the distance."""
    x, _ = SpatialCoordinate(extract_unique_domain(u))
    stress = 2 * SHEAR * sym(grad(u)) + (LAME * div(u) - p) * Identity(2)
    F = inner(stress, grad(w)) + Dt(div(u)) * q + PERMEABILITY * dot(grad(p), grad(q))
    return F * dx + LOAD * sin(pi * t / 2) ** 2 * exp(-(x**2)) * w[1] * ds(TOP)


def walls(W: FunctionSpace) -> list[DirichletBC]:
    return [DirichletBC(W.sub(0).sub(0), 0, SIDES), DirichletBC(W.sub(0), 0, BOTTOM), DirichletBC(W.sub(1), 0, BOTTOM)]


def transport(c: Function, v: Function, u: Function, p: Function) -> Function:
    """The integrand for the concentration c, in pores that shrink and under Darcy's flux."""
    return ((POROSITY + div(u)) * Dt(c) - PERMEABILITY * dot(grad(p), grad(c))) * v + DIFFUSION * dot(grad(c), grad(v))


def layer() -> MeshGeometry:
    return RectangleMesh(4, 2, 2, 1, quadrilateral=True)


def clay(mesh: MeshGeometry, degree: int) -> dwr.Problem:
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state = Function(W, name="clay")
    return dwr.Problem(biot(*split(state), *TestFunctions(W)), state, walls(W), initial=0)


if __name__ == "__main__":
    args = common.parser(__doc__, "consolidation", tolerance=1e-5).parse_args()
    mesh = layer()
    u, p = split(dwr.solution_of(clay(mesh, args.degree)))

    V, (x, y) = FunctionSpace(mesh, "CG", args.degree), SpatialCoordinate(mesh)
    c, spill = Function(V), exp(-((x - 0.5) ** 2) / 0.3**2 - (y - 0.25) ** 2 / 0.12**2)
    tracer = dwr.Problem(transport(c, TestFunction(V), u, p) * dx, c, initial=spill)
    pressed_out = dwr.Goal(final=(POROSITY * spill - (POROSITY + div(u)) * c) * dx, name="pressed out")

    result = dwr.solve(tracer, pressed_out, [0, 1], **common.settings(args, "A consolidating layer"))
    common.picture(result, [0, 1], args)
