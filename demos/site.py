"""When does a plume reach a well? Three layers, a lognormal conductivity and daily rates, in metres and days."""

import numpy as np
from common import MESHES, parser, picture, settings
from firedrake import *
from scipy import ndimage

import firedrake_dwr as dwr

args = parser(__doc__, "site", degree=2, tolerance=0.03).parse_args()
random = np.random.default_rng(0)

# Gravel, silt and sand, under a surface that falls toward the river.
valley = dwr.read_mesh(MESHES / "site.msh")
mesh = ExtrudedMesh(valley, 3, layer_height=[0.5, 0.15, 0.35])
x, y, z = SpatialCoordinate(mesh)
soil = Function(FunctionSpace(mesh, "DQ", 0)).interpolate(conditional(z < 0.5, 20, conditional(z < 0.65, 0.5, 8)))
mesh.coordinates.interpolate(as_vector([x, y, z * (40 - x / 130 + 2 * sin(y / 150))]))

east, north = np.arange(5, 1300, 10), np.arange(5, 800, 10)
noise = ndimage.gaussian_filter(random.standard_normal((len(east), len(north))), 8)
conductivity = soil * exp(dwr.Raster((east, north), 0.7 * noise / noise.std(), of=(x, y)))

days = np.arange(730)
rate = dwr.Table(
    days, 1500 + 400 * np.sin(2 * np.pi * days / 365) + 100 * random.standard_normal(len(days)), steps=True
)
well = dwr.delta((800, 400, 3), (800, 400, 14), radius=0.15)
heads = {valley.labels["ridge"]: 36, valley.labels["river"]: 28}
flow = dwr.Darcy(mesh, conductivity, heads, source=-rate * well)

spill = exp(-((x - 380) ** 2 + (y - 430) ** 2) / 130**2)
V = FunctionSpace(mesh, "CG", args.degree)
plume = dwr.Transport(V, flow, porosity=0.25, dispersivity=(40, 10), initial=spill)
around_the_well = dwr.delta((800, 400, 3), (800, 400, 14), radius=30)
arrival = dwr.Crossing(dwr.Goal(final=plume.u * around_the_well * dx), 0.05, name="arrival")

options = settings(args, __doc__)
result = dwr.solve(plume, arrival, np.linspace(0, 730, 5), relative_tolerance=options.pop("tolerance"), **options)
picture(result, [0, result.value], args)
