"""A chip that a channel flow cools: conjugate heat transfer, with each temperature on its own Submesh.

The chip stands on the channel's floor, and has a hot core. A film of paste lies between it and the coolant. The goal is
the temperature of the hottest spot.
"""

import common
from firedrake import *

import firedrake_dwr as dwr

INLET, FLOOR, CEILING, SILICON, COOLANT, FILM = 1, 3, 4, 11, 12, 13
CONDUCTIVITY, PECLET, CONDUCTANCE, POWER = 5.0, 200.0, 50.0, 400.0


def meshes() -> tuple[MeshGeometry, MeshGeometry]:
    """The chip and the channel."""
    box = RectangleMesh(12, 4, 3, 1, quadrilateral=True)
    x, y = SpatialCoordinate(box)
    outside = max_value(abs(x - 1) - 0.5, y - 0.25)
    marks = [("DG", outside < 0), ("DG", outside > 0), ("HDiv Trace", abs(outside) < 1e-9)]
    marks = [Function(FunctionSpace(box, family, 0)).interpolate(conditional(mark, 1, 0)) for family, mark in marks]
    mesh = RelabeledMesh(box, marks, [SILICON, COOLANT, FILM])
    return Submesh(mesh, 2, SILICON), Submesh(mesh, 2, COOLANT)


if __name__ == "__main__":
    args = common.parser(__doc__, "chip", tolerance=1e-3).parse_args()
    chip, channel = meshes()
    _, height = SpatialCoordinate(channel)
    flow = dwr.Stokes(channel, 1, {INLET: (6 * height * (1 - height), 0), (FLOOR, CEILING, FILM): (0, 0)})

    Z = FunctionSpace(chip, "CG", args.degree) * FunctionSpace(channel, "CG", args.degree)
    temperatures, (v, w), (x, y) = Function(Z), TestFunctions(Z), SpatialCoordinate(chip)
    solid, fluid = split(temperatures)
    core = POWER * exp(-((x - 1.2) ** 2 + (y - 0.08) ** 2) / 0.08**2)
    film = Measure("ds", chip, intersect_measures=[Measure("ds", channel)])
    F = (CONDUCTIVITY * dot(grad(solid), grad(v)) - core * v) * dx(chip)
    F += (dot(grad(fluid), grad(w)) + PECLET * dot(flow.velocity, grad(fluid)) * w) * dx(channel)
    F += CONDUCTANCE * (solid - fluid) * (v - w) * film
    problem = dwr.Problem(F, temperatures, DirichletBC(Z.sub(1), 0, INLET))

    result = dwr.solve(problem, dwr.Maximum(solid, name="hottest spot"), **common.settings(args, "A cooled chip"))
    PETSc.Sys.Print("It lies at ({:.3f}, {:.3f}).".format(*result.argmax[1]))
    common.picture(result, None, args, component=1)
