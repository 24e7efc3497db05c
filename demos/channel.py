"""A tracer in a Stokes flow through a constriction: example 5.2 of Bause, Bruchhäuser and Köcher.

The goal is the solution's L2(L2) norm, which converges to 0.085264. Slabs, meshes, degrees and the flow's mesh adapt.
Try next: --supg auto, or --fixed-degrees --tolerance 1e-3.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

INFLOW, WALLS = 1, (3, 4, 5)  # The outflow, 2, is natural. Submesh gives the facets that it cuts the next label, 5.


def channel_mesh(cell_size: float) -> MeshGeometry:
    box = RectangleMesh(round(3 / cell_size), round(1 / cell_size), 2, 0.5, -1, -0.5, quadrilateral=True)
    x, y = SpatialCoordinate(box)
    inside = Function(FunctionSpace(box, "DQ", 0)).interpolate(conditional(Or(abs(x - 0.5) > 0.5, abs(y) < 0.1), 1, 0))
    return Submesh(RelabeledMesh(box, [inside], [1]), 2, 1)


def stokes(mesh: MeshGeometry) -> dwr.Stokes:
    y = SpatialCoordinate(mesh)[1]
    return dwr.Stokes(mesh, viscosity=1, bcs={INFLOW: (1 - 4 * y**2, 0), WALLS: (0, 0)})


def channel(
    cell_size: float,
    degree: int = 1,
    diffusion: float = 1e-4,
    supg: float = 0,
    flow: dwr.Stokes | None = None,
    bounds: tuple | None = None,
) -> dwr.Transport:
    mesh = channel_mesh(cell_size)
    y = SpatialCoordinate(mesh)[1]
    V = FunctionSpace(mesh, "CG", degree)
    injection = max_value(1 - 16 * y**2, 0) * min_value(100 * t, 0.1)
    bcs = [DirichletBC(V, injection, INFLOW), DirichletBC(V, 0, WALLS)]
    return dwr.Transport(V, velocity=flow or stokes(mesh), diffusion=diffusion, supg=supg, bcs=bcs, bounds=bounds)


def times(slabs: int) -> np.ndarray:
    """The injection's ramp ends at t = 0.001. `solve` finds that itself, but `forward` keeps to the given times."""
    return np.union1d(np.linspace(0, 2.5, slabs + 1), [0.001])


if __name__ == "__main__":
    args = common.parser(__doc__, "channel", diffusion=1e-4, supg=0.0, tolerance=1e-4).parse_args()
    problem = channel(0.1, args.degree, args.diffusion, args.supg)
    result = dwr.solve(problem, dwr.L2Norm(), times(10), **common.settings(args, "Transport in a channel"))
    common.picture(result, [0.82, 1.32, 2.28], args)
