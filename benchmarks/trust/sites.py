"""A groundwater modeller's data: layers, mixed meshes, rasters, snapshots and wells."""

import numpy as np
from firedrake import *
from scipy import ndimage

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, scalar


def centres(count: int, length: float = 1) -> np.ndarray:
    return (np.arange(count) + 0.5) * length / count


def lognormal(shape: tuple[int, ...], correlation: float, deviation: float, seed: int) -> np.ndarray:
    """The logarithm of a field that is correlated over so many pixels."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), correlation, mode="wrap")
    return deviation * (noise - noise.mean()) / noise.std()


def through_flow(mesh: MeshGeometry, degree: int, conductivity: Function, true: float) -> Case:
    """The discharge under a unit head from side 1 to side 2."""
    V, u, v, *_ = scalar(mesh, degree)
    F = conductivity * dot(grad(u), grad(v)) * dx(domain=mesh)
    return Case(dwr.Problem(F, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]), dwr.BoundaryFlux(2), None, true)


def plaid(degree: int) -> Case:
    """With K = a(x) b(y) the head depends on x alone: the harmonic mean of a times the arithmetic one of b."""
    mesh = UnitSquareMesh(3, 3)
    a, b = (lognormal((60,), 3, 0.7, seed) for seed in (0, 1))
    logarithm = dwr.Raster([centres(60)] * 2, np.add.outer(a, b), of=SpatialCoordinate(mesh), pixels=True)
    return through_flow(mesh, degree, exp(logarithm), np.exp(b).mean() / np.exp(-a).mean())


def smooth_log(degree: int) -> Case:
    """A borehole's log of ln K, linear between 300 readings, so that 1/K has a closed integral."""
    mesh = UnitIntervalMesh(3)
    logarithm = lognormal((301,), 1, 1.5, 2)
    conductivity = exp(dwr.Raster(np.linspace(0, 1, 301), logarithm, of=SpatialCoordinate(mesh)))
    return through_flow(mesh, degree, conductivity, 1 / np.mean(-np.diff(np.exp(-logarithm)) / np.diff(logarithm)))


def faint_laminae(degree: int) -> Case:
    """A Function on another mesh whose 400 layers differ by a third, and so are no feature of any cell."""
    pixels = RectangleMesh(400, 2, 1, 1, quadrilateral=True)
    x = SpatialCoordinate(pixels)[0]
    conductivity = Function(FunctionSpace(pixels, "DQ", 0)).interpolate(conditional(sin(400 * pi * x) > 0, 1, 1.4))
    return through_flow(UnitSquareMesh(3, 3, quadrilateral=True), degree, conductivity, 2 / (1 + 1 / 1.4))


def recharge_on_triangles(degree: int) -> Case:
    """Noise on another mesh feeds a strip between two rivers. The dual of the mean head is x(1 − x)/2."""
    other = UnitSquareMesh(37, 29, diagonal="crossed")
    recharge = Function(FunctionSpace(other, "DG", 0))
    recharge.dat.data[:] = np.random.default_rng(3).random(recharge.dat.data.shape) ** 20
    x = SpatialCoordinate(other)[0]
    V, u, v, *_ = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    problem = dwr.Problem((dot(grad(u), grad(v)) - recharge * v) * dx(domain=V.mesh()), u, DirichletBC(V, 0, (1, 2)))
    return Case(problem, dwr.Goal(u * dx), None, assemble(recharge * x * (1 - x) / 2 * dx))


def tidal_snapshots(degree: int) -> Case:
    """A hill rides on a uniform current that is given as 200 Functions, and is shifted by its integral."""
    mesh = PeriodicUnitIntervalMesh(8)
    V, x = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)[0]
    times = np.linspace(0, 1, 200)
    speeds = 0.2 + np.sin(17 * times)
    space = VectorFunctionSpace(UnitIntervalMesh(5), "CG", 1)
    current = dwr.Table(times, [Function(space).assign(speed) for speed in speeds])
    problem = dwr.Transport(V, current, 0.01, initial=cos(2 * pi * x))
    true = np.exp(-0.04 * np.pi**2) * np.sin(2 * np.pi * np.trapezoid(speeds, times)) / 2
    return Case(problem, dwr.Goal(final=problem.u * sin(2 * pi * x) * dx), [0, 0.5, 1], true)


def radar_rain(degree: int) -> Case:
    """Frames of rain fall on a draining strip. The goal is its lowest mode, which each frame feeds."""
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2), degree)
    frames = np.random.default_rng(4).random((50, 30, 20)) ** 8
    rain = dwr.Raster((centres(50), centres(30), centres(20)), frames, of=(t, x, y), pixels=True)
    problem = dwr.Problem(((Dt(u) - rain) * v + 0.3 * dot(grad(u), grad(v))) * dx, u, DirichletBC(V, 0, (1, 2)))
    decay = 0.3 * np.pi**2
    in_time = np.diff(np.exp(decay * (np.linspace(0, 1, 51) - 1))) / decay
    true = in_time @ frames.mean(2) @ np.diff(-np.cos(np.pi * np.linspace(0, 1, 31))) / np.pi
    return Case(problem, dwr.Goal(final=u * sin(pi * x) * dx), [0, 0.5, 1], true)


RASTERS = plaid, smooth_log, faint_laminae, recharge_on_triangles, tidal_snapshots, radar_rain
CASES = RASTERS
