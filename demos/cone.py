"""A rotating cone with a known solution: example 5.1 of Bause, Bruchhäuser and Köcher.

The goal is the L2(L2) error itself, so each row shows the true error and the effectivity of its estimate.
Try next: --diffusion 1 --supg 0, or --fixed-degrees.
"""

import common
from firedrake import *
from ufl.classes import Expr

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


def bump(mesh: MeshGeometry, sharpness: float = 50) -> Expr:
    x, y = SpatialCoordinate(mesh)
    return 1 / (1 + sharpness * ((x - 0.5 - cos(2 * pi * t) / 4) ** 2 + (y - 0.5 - sin(2 * pi * t) / 4) ** 2))


def cone(
    cells: int, degree: int, diffusion: float, supg: float, height: float = -1 / 3, interpolate: bool = False
) -> tuple[dwr.Transport, dwr.L2Error]:
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    V = FunctionSpace(mesh, "CG", degree)
    swing = conditional(t < 0.5, -atan(5 * pi * (4 * t - 1)), atan(5 * pi * (4 * t - 3)))
    exact = Constant(height) * swing * bump(mesh)
    velocity, epsilon = Constant((2, 3)), Constant(diffusion)
    problem = dwr.Transport(
        V,
        velocity=velocity,
        diffusion=epsilon,
        reaction=1,
        supg=supg,
        source=Dt(exact) - epsilon * div(grad(exact)) + dot(velocity, grad(exact)) + exact,
        bcs=[DirichletBC(V, exact, "on_boundary")],
        initial=Function(V).interpolate(exact) if interpolate else exact,
    )
    return problem, dwr.L2Error(exact)


if __name__ == "__main__":
    args = common.parser(__doc__, "cone", diffusion=1e-6, supg=0.1, tolerance=5e-4).parse_args()
    problem, error = cone(2, args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, error, times=[0, 0.25, 0.5, 0.75, 1], **common.settings(args, "Rotating cone"))
    common.picture(result, [0.1, 0.5, 0.85], args)
