"""Gmsh files as users have them. data/pipe.geo describes a quarter ring, and the pipe over it."""

import codecs
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from support import scrambling

import firedrake_dwr as dwr

DATA = Path(__file__).parent / "data"
KINDS = ["triangle6", "triangle15", "quad8", "quad9", "quad16", "tetra10", "hexahedron20", "hexahedron27"]


def measures(mesh):
    one = Constant(1)
    facets = [assemble(one * ds(label, domain=mesh, degree=6)) for label in (1, 2, 3, "everywhere")]
    return facets + [assemble(one * dx(label, domain=mesh, degree=6)) for label in (7, 8)]


@pytest.mark.parametrize("kind", KINDS)
def test_cells_arrive_curved_and_groups_whole(kind):
    mesh = dwr.read_mesh(DATA / f"pipe_{kind}.msh")
    assert mesh.labels == {"outer wall": 1, "wall": 2, "Einlaß": 3, "steel": 8}
    whole = 1.5 * np.pi + 2 + 1.5 * np.pi * (mesh.geometric_dimension == 3)
    # Straight cells would be off by 0.6% and 2.5%.
    assert measures(mesh) == pytest.approx([np.pi, 1.5 * np.pi, 1, whole, 0.75 * np.pi, 0.75 * np.pi], rel=1e-4)


@pytest.mark.parametrize("name", ["msh22_text", "msh22_binary", "msh41_text", "msh41_binary"])
def test_straight_cells_arrive_as_firedrake_reads_them(name):
    def numbers(mesh):
        x = SpatialCoordinate(mesh) - Constant((50000, -20000))
        return [assemble(dot(x, x) * measure) for measure in (dx(10), dx(20), ds(1), ds(3), ds, dS(4))]

    path = DATA / f"plate_{name}.msh"
    assert numbers(dwr.read_mesh(path)) == pytest.approx(numbers(Mesh(str(path))), rel=1e-12)


@pytest.mark.parallel([1, 3])
def test_names_serve_as_labels():
    mesh = dwr.read_mesh(DATA / "pipe_triangle6.msh")
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, diffusion=1, flux={("outer wall", "Einlaß"): 1})
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), [0, 1], max_loops=2, marking=scrambling())
    assert result.value == pytest.approx(np.pi + 1, rel=1e-4)
    held = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, 2, "wall"))
    assert dwr.forward(held, times=[0, 1e12], time_degree=0).probe((1, 1), 1) == pytest.approx(2)
    flow = dwr.Darcy(mesh, bcs={"Einlaß": 1}, flux={"outer wall": 1})
    assert assemble(dot(flow.velocity, FacetNormal(mesh)) * ds(mesh.labels["Einlaß"])) == pytest.approx(
        -np.pi, rel=0.05
    )
    with pytest.raises(ValueError, match=r"no boundary label 'inlet'; the mesh has \['Einlaß', 'outer wall', 'wall'\]"):
        dwr.Stokes(mesh, 1, {"inlet": 0})


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", " \n\n").encode("cp1252").rstrip(),
    ],
    ids=["mark", "utf-16", "cp1252"],
)
@pytest.mark.parametrize("kind", ["triangle6", "triangle15"])
def test_files_as_editors_save_them(tmp_path, kind, saved):
    (path := tmp_path / "PIPE.MSH").write_bytes(saved((DATA / f"pipe_{kind}.msh").read_text(encoding="utf-8")))
    mesh, plain = dwr.read_mesh(path), dwr.read_mesh(DATA / f"pipe_{kind}.msh")
    assert mesh.labels == plain.labels and np.array_equal(mesh.coordinates.dat.data, plain.coordinates.dat.data)


@pytest.mark.parallel([1, 2])
def test_bad_files_are_named(folder):
    if COMM_WORLD.rank == 0:
        folder.write_bytes((DATA / "pipe_triangle6.msh").read_bytes()[:1500])
    for path, kind, message in (
        (folder, ValueError, "cut off or damaged"),
        (Path(__file__), ValueError, "not a Gmsh mesh"),
        (DATA / "none.msh", FileNotFoundError, "none.msh"),
    ):
        with pytest.raises(kind, match=message):
            dwr.read_mesh(path)


def test_flat_meshes_keep_the_axes_that_vary():
    line = dwr.read_mesh(DATA / "tile_interval.msh")
    assert line.geometric_dimension == 1 and assemble(SpatialCoordinate(line)[0] * dx(7)) == pytest.approx(0.5)
    skew = dwr.read_mesh(DATA / "tile_skew.msh", periodic=False)
    x, z = SpatialCoordinate(skew)
    assert [assemble(f) for f in (x * dx, z * dx, z * ds(1))] == pytest.approx([0.75, 0.5, 1.25**0.5 / 2])


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize("kind", ["triangle", "skew", "quad", "tetra", "hexahedron"])
def test_periodic_sides_are_joined(kind):
    mesh = dwr.read_mesh(DATA / f"tile_{kind}.msh")
    x, dim = SpatialCoordinate(mesh), mesh.geometric_dimension
    assert assemble(Constant(1) * ds(domain=mesh)) == pytest.approx(0 if dim == 2 else 2)
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    wave = sin(2 * pi * (x[0] - (0.5 if kind == "skew" else 0) * x[dim - 1]))
    problem = dwr.Problem((inner(grad(u - wave), grad(v)) + u * v) * dx - dot(grad(wave), grad(v)) * dx, u)
    # The mean of u·wave, for −Δu + u = −2Δwave.
    squared = 4 * np.pi**2 * (1.25 if kind == "skew" else 1)
    result = dwr.solve(problem, dwr.Goal(u * wave * dx), relative_tolerance=1e-3 if dim == 2 else 1e-2)
    assert result.converged and abs(result.value - squared / (1 + squared)) <= result.uncertainty
    assert assemble(result.at() * dx) == pytest.approx(0, abs=1e-9)


def test_a_point_value_reaches_across_a_skew_seam():
    mesh = dwr.read_mesh(DATA / "tile_skew.msh")
    x, z = SpatialCoordinate(mesh)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 3), reaction=1, source=1 + sin(2 * pi * z))
    assert dwr.forward(problem, dwr.PointValue((0.1, 0), 0.2)).value == pytest.approx(1, abs=1e-3)


def test_a_seam_that_turns_joins_scalars():
    with pytest.warns(UserWarning, match="not turned"):
        mesh = dwr.read_mesh(DATA / "sector.msh")
    x, y = SpatialCoordinate(mesh)
    V, exact = FunctionSpace(mesh, "CG", 2), x * y * (x**2 - y**2)
    problem = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, exact, (1, 2)))
    result = dwr.solve(problem, dwr.L2Error(exact), relative_tolerance=1e-2)
    assert result.converged and result.probe((1.5, 0.1)) == pytest.approx(0.336, abs=0.02)
