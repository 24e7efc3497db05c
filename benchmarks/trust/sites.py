"""A groundwater modeller's data: layers, mixed meshes, rasters, snapshots and wells."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from firedrake import *
from scipy import ndimage, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, integral, scalar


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


def energy_in_laminae(degree: int) -> Case:
    """The dissipation, whose dual vanishes, across 200 pixels that differ by half."""
    V, u, v, x = scalar(UnitIntervalMesh(3), degree)
    k = dwr.Raster(centres(200), 1 + 0.45 * (np.arange(200) % 2), of=x, pixels=True)
    problem = dwr.Problem(k * u.dx(0) * v.dx(0) * dx, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)])
    return Case(problem, dwr.Goal(k * u.dx(0) ** 2 * dx), None, 2 / (1 + 1 / 1.45))


def age_in_a_rough_stream(degree: int) -> Case:
    """Water crosses 2,000 pixels at the harmonic mean of their speeds."""
    mesh = UnitIntervalMesh(4)
    V, speeds = FunctionSpace(mesh, "CG", degree), np.exp(lognormal((2000,), 0.3, 0.15, 5))
    velocity = as_vector([dwr.Raster(centres(2000), speeds, of=SpatialCoordinate(mesh), pixels=True)])
    problem = dwr.Transport(V, velocity, source=1, bcs=DirichletBC(V, 0, 1), supg="auto")
    return Case(problem, dwr.PointValue((1.0,)), None, np.mean(1 / speeds))


def rare_refuges(degree: int) -> Case:
    """A supply decays twenty times more slowly in a few of 5,000 pixels, which then hold much of it."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    rates = np.where(np.random.default_rng(1).random(5000) < 0.03, 0.05, 1)
    F = (dwr.Raster(centres(5000), rates, of=x, pixels=True) * u - 1) * v * dx
    return Case(dwr.Problem(F, u), dwr.Goal(u * dx), None, np.mean(1 / rates))


def aquitard(degree: int) -> Case:
    """A layer of a thousandth of the depth, in prisms that do not follow it, has a resistance of five."""
    V, u, v, _, _, z = scalar(ExtrudedMesh(UnitSquareMesh(2, 2), 2), degree)
    F = conditional(abs(z - 0.3) < 5e-4, 2e-4, 1) * dot(grad(u), grad(v)) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, 1, "bottom"), DirichletBC(V, 0, "top")])
    return Case(problem, dwr.BoundaryFlux("top"), None, 1 / 5.999)


def under_a_hill(degree: int) -> Case:
    """A harmonic head in prisms between a flat base and a sloping surface, z < 1 + x / 2."""
    mesh = ExtrudedMesh(UnitSquareMesh(1, 1), 1)
    x, y, z = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x, y, z * (1 + x / 2)]))
    V, u, v, *_ = scalar(mesh, degree)
    head = exp(3 * x) * cos(3 * z) + y
    bcs = [DirichletBC(V, head, side) for side in ("on_boundary", "top")]
    true = integral(lambda x: np.exp(3 * x) * np.sin(3 + 1.5 * x) / 3, 0, 1) + 0.625
    room = 2 if degree > 1 else 0.3  # In degree one 0.01% would take over a million prisms.
    return Case(dwr.Problem(dot(grad(u), grad(v)) * dx, u, bcs), dwr.Goal(u * dx), None, true, room=room)


def from_file(name: str, cells: list, points: list, **more: object) -> MeshGeometry:
    """A mesh that has passed through a file of some format."""
    with tempfile.TemporaryDirectory() as folder:
        meshio.write_points_cells(f"{folder}/{name}", np.array(points, dtype=float), cells, **more)
        return dwr.read_mesh(f"{folder}/{name}")


def two_soils(degree: int) -> Case:
    """A quadrilateral of clay beside two triangles of sand, with their conductivities from the file, under recharge."""
    points = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]]
    cells = [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5], [1, 5, 4]])]
    mesh = from_file("soils.vtu", cells, points, cell_data={"K": [[0.1], [2.0, 2.0]]})
    V, u, v, x, y = scalar(mesh, degree)
    k = mesh.cell_data["K"]
    head = sin(pi * x) * sin(pi * y) / k
    F = (k * dot(grad(u), grad(v)) - 2 * pi**2 * k * head * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx), None, 38 / np.pi**2)


def capped_block(degree: int) -> Case:
    """A hexahedron under a pyramid, from an Abaqus file, in which a wave decays from the floor's set of nodes."""
    points = "".join(
        f"{n + 1}, {x}, {y}, {z}\n"
        for n, (z, (x, y)) in enumerate(itertools.product((0, 1), ((0, 0), (1, 0), (1, 1), (0, 1))))
    )
    cells = "*Element, type=DC3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n*Element, type=C3D5\n2, 5, 6, 7, 8, 9\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "block.inp").write_text(f"*Node\n{points}9, .5, .5, 1.5\n{cells}*Nset, nset=floor\n1, 2, 3, 4\n")
        mesh = dwr.read_mesh(f"{folder}/block.inp")
    V, u, v, x, _, z = scalar(mesh, degree)
    wave = cos(2 * x) * exp(-2 * z)
    F = dot(grad(u), grad(v)) * dx - dot(grad(wave), FacetNormal(mesh)) * v * ds
    true = np.cos(0.6) * np.exp(-1.4)
    return Case(dwr.Problem(F, u, DirichletBC(V, wave, "floor")), dwr.PointValue((0.3, 0.4, 0.7)), None, true)


def thiem(degree: int) -> Case:
    """A well of a ten-thousandth of an island's radius, whose rate falls with its head: Q = 1 − h."""
    mesh = UnitDiskMesh(1)
    x = SpatialCoordinate(mesh)
    V, u, v, *_ = scalar(dwr.curved(mesh, {"on_boundary": dot(x, x) - 1}), degree)
    well = dwr.delta((0.3, 0.1), radius=1e-4)
    problem = dwr.Problem((dot(grad(u), grad(v)) - (1 - u) * well * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    resistance = np.log(0.9 / 1e-4) / (2 * np.pi)
    return Case(problem, dwr.Goal(u * well * dx), None, resistance / (1 + resistance))


def theis(degree: int) -> Case:
    """The drawdown at the centre of a bore of 0.1 m, after a day, in an aquifer of 10 km with T = 100 and S = 1e-3."""
    V, u, v, *_ = scalar(SquareMesh(4, 4, 1e4, quadrilateral=True), degree)
    F = ((1e-3 * Dt(u) - 500 * dwr.delta((5100, 4900), radius=0.1)) * v + 100 * dot(grad(u), grad(v))) * dx
    true = 500 / (400 * np.pi) * special.exp1(0.1**2 * 1e-3 / 400)
    return Case(dwr.Problem(F, u), dwr.PointValue((5100, 4900)), [0, 0.5, 1], true)


def screen(degree: int) -> Case:
    """A slanted line sink in a cube, whose walls have the head of one in all space."""
    V, u, v, *_ = scalar(UnitCubeMesh(2, 2, 2), degree)
    start, end, point = np.array([[0.3, 0.35, 0.2], [0.45, 0.4, 0.7], [0.7, 0.6, 0.5]])
    length = np.linalg.norm(end - start)

    def head(x: Any, size: Any = lambda x: sqrt(dot(x, x)), ln: Any = ln, vector: Any = as_vector) -> Any:
        around = size(x - vector(start)) + size(x - vector(end))
        return ln((around + length) / (around - length)) / (4 * np.pi * length)

    F = (dot(grad(u), grad(v)) - dwr.delta(start, end) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, head(SpatialCoordinate(V.mesh())), "on_boundary"))
    return Case(problem, dwr.PointValue(point), None, head(point, np.linalg.norm, np.log, np.array))


def rosenthal(degree: int) -> Case:
    """A torch crosses a thin plate whose edges are far. Beside its track the temperature nears Rosenthal's."""
    V, u, v, *_ = scalar(RectangleMesh(6, 4, 3, 2), degree)
    F = ((Dt(u) - dwr.delta((0.5 + 2 * t, 1.05))) * v + 0.02 * dot(grad(u), grad(v))) * dx

    def from_release(time: float) -> float:
        age = 1 - time
        return np.exp(-((1.7 - 0.5 - 2 * time) ** 2 + 0.1**2) / (0.08 * age)) / (0.08 * np.pi * age)

    return Case(dwr.Problem(F, u), dwr.PointValue((1.7, 1.15)), [0, 0.5, 1], integral(from_release, 0, 0.6, 1))


def dispersed_slug(degree: int) -> Case:
    """A Gaussian in a slanted flow spreads ten times faster along it than across. The goal is its product moment."""
    mesh = RectangleMesh(5, 5, 10, 10)
    V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh) - Constant((4.4, 4.2))
    slug = exp(-(x**2 + y**2) / 0.5) / (0.5 * pi)
    problem = dwr.Transport(V, (0.3, 0.4), porosity=0.25, dispersivity=(0.1, 0.01), initial=slug)
    moment = (x - 1.2) * (y - 1.6) + 0.05
    return Case(problem, dwr.Goal(final=problem.u * moment * dx), [0, 0.5, 1], 0.05 + 2 * 0.09 * 0.12 / 0.5 / 0.25)


def draining_column(degree: int) -> Case:
    """An excess pressure decays in a column under gravity. The goal is a moment of the water that has passed."""
    mesh = UnitIntervalMesh(4)
    V, (z,) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    flow = dwr.Darcy(mesh, 0.5, {(1, 2): 3 - 2 * z}, storage=2, gravity=(-3,), initial=3 - 2 * z + sin(pi * z))
    # The velocity is −0.5 − 0.5 π cos(πz) exp(−π²t/4), and here only feeds a store.
    problem = dwr.Transport(V, source=flow.velocity[0])
    true = -0.25 + 4 / np.pi**3 * (1 - np.exp(-(np.pi**2) / 4))
    return Case(problem, dwr.Goal(final=problem.u * z * dx), [0, 0.5, 1], true)


MESHES = aquitard, under_a_hill, two_soils, capped_block
WELLS = thiem, theis, screen, rosenthal, dispersed_slug, draining_column
RASTERS = energy_in_laminae, plaid, smooth_log, faint_laminae, recharge_on_triangles, age_in_a_rough_stream
RASTERS += (rare_refuges,)
SNAPSHOTS = tidal_snapshots, radar_rain
CASES = MESHES + RASTERS + SNAPSHOTS + WELLS
