"""Meshes whose true shape comes from a geometry in Gmsh: a .geo, .brep or .step file."""

import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from support import measures, poisson

import firedrake_dwr as dwr
from benchmarks.trust import shapes

PARTS = {
    "a fillet": (
        "Box(1) = {0, 0, 0, 2, 2, 1}; Fillet{1}{Curve In BoundingBox{-.1, -.1, -.1, .1, .1, 1.1}}{0.5}",
        4 - (1 - np.pi / 4) / 4,
    ),
    "a drilled ball": (
        "Sphere(1) = {0, 0, 0, 1}; Cylinder(2) = {-2, 0, 0, 4, 0, 0, 0.6};"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
        4 / 3 * np.pi * 0.8**3,
    ),
    "an ellipse in the plane y = 2": (
        "Disk(1) = {0, 0, -2, 2, 1}; Rotate{{1, 0, 0}, {0, 0, 0}, Pi/2}{Surface{1};}",
        2 * np.pi,
    ),
}


def saved(folder, text, suffix, size=None):
    """A geometry in OpenCASCADE's kernel as a file; or with a size, a mesh of it."""
    import gmsh

    source, path = folder / "part.geo", folder / f"pièce{suffix}"
    if COMM_WORLD.rank == 0:
        source.write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
    if COMM_WORLD.rank == 0 and suffix != ".geo":
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(source))
        if size:
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    return COMM_WORLD.bcast(source if suffix == ".geo" else path)


@pytest.mark.parametrize(("name", "suffix"), list(zip(PARTS, [".STEP", ".brep", ".step"], strict=True)))
def test_a_geometry_is_meshed_and_followed(name, suffix, tmp_path):
    text, volume = PARTS[name]
    path = saved(tmp_path, text, suffix.lower()).rename(tmp_path / f"part{suffix}")
    coarse, fine = dwr.read_mesh(path), dwr.read_mesh(path, size=0.3)
    assert coarse.num_cells() < fine.num_cells()
    for mesh in coarse, fine:
        assert measures(mesh, dx)[0] == pytest.approx(volume, rel=1e-7)
    assert 0 < measures(coarse, ds(1))[0] <= measures(coarse, ds)[0]


@pytest.mark.parallel([1, 2])
def test_a_mesh_with_its_geometry(tmp_path):
    """A round patch in a flat face: only the faces' bounds tell its cells from the others."""
    text = "Box(1) = {0, 0, 0, 2, 2, 1}; Disk(10) = {1, 1, 1, 0.5};"
    text += "BooleanFragments{Volume{1}; Delete;}{Surface{10}; Delete;}"
    text += '\nPhysical Surface("patch") = {10}; Physical Volume(1) = {1};'
    mesh = dwr.read_mesh(saved(tmp_path, text, ".msh", 1), saved(tmp_path, text, ".brep"))
    assert measures(mesh, dx, ds(mesh.labels["patch"])) == pytest.approx([4, np.pi / 4], rel=1e-8)


@pytest.mark.parametrize(("name", "dim"), [("triangle6", 2), ("quad9", 2), ("tetra10", 3), ("hexahedron20", 3)])
def test_second_order_cells_with_the_built_in_kernel(name, dim, tmp_path):
    data = Path(__file__).parent / "data"
    settings = f"dim = {dim};\n"
    (tmp_path / "pipe.geo").write_text(settings + (data / "pipe.geo").read_text())
    mesh = dwr.read_mesh(data / f"pipe_{name}.msh", geometry=tmp_path / "pipe.geo")
    assert measures(mesh, dx)[0] == pytest.approx(0.75 * np.pi, rel=1e-8)


def test_a_torus():
    mesh = dwr.read_mesh(shapes.GEOMETRIES / "torus.geo")
    assert measures(mesh, dx, ds) == pytest.approx(4 * np.pi**2 * np.array([0.64, 1.6]), rel=1e-8)


def test_a_checkpoint_needs_no_geometry(tmp_path):
    path = saved(tmp_path, "Disk(1) = {0, 0, 0, 1};", ".geo")
    result = dwr.solve(*poisson(dwr.read_mesh(path)), tolerance=1e-6, adapt_degrees=True, output=tmp_path / "run")
    path.unlink()
    assert abs(dwr.load(tmp_path / "run").value - np.pi / 8) <= result.uncertainty


def test_the_users_own_gmsh_model_survives():
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        dwr.read_mesh(shapes.GEOMETRIES / "inclusion.geo")
        assert gmsh.model.getCurrent() == "mine" and len(gmsh.model.getEntities(2)) == 1
    finally:
        gmsh.finalize()


@pytest.mark.parallel([1, 2])
def test_bad_geometries_are_refused(tmp_path, monkeypatch):
    square = "Rectangle(1) = {0, 0, 0, 2, 2};"
    mesh = saved(tmp_path, square, ".msh", 0.5)
    hole = " Disk(2) = {1, 1, 0, 0.3}; BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    for text, words in [
        ("Rectangle(1) = {0, 0, 0, 2, 2.1};", "has no boundary where the mesh has one"),
        ("Rectangle(1) = {0, 0, 0, 2000, 2000};", "has no boundary where the mesh has one"),
        (square + hole, "where the mesh has none"),
    ]:
        with pytest.raises(ValueError, match=f"does not fit the mesh.*{words}"):
            dwr.read_mesh(mesh, geometry=saved(tmp_path, text, ".brep"))
    for suffix in ".step", ".brep", ".geo":
        path = saved(tmp_path, square + hole, suffix)
        if COMM_WORLD.rank == 0:
            path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        with pytest.raises(ValueError, match="cut off or damaged"):
            dwr.read_mesh(path)
    with pytest.raises(FileNotFoundError, match="nothing.step"):
        dwr.read_mesh(tmp_path / "nothing.step")
    with pytest.raises(ValueError, match="size is for a geometry"):
        dwr.read_mesh(mesh, size=0.1)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        dwr.read_mesh(shapes.GEOMETRIES / "torus.geo")
