"""A mesh with no geometry: a run says when its boundary is a polygon for a curve, and only then."""

import re

import numpy as np
import pytest
from firedrake import *
from support import poisson, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import shapes
from benchmarks.trust.case import scalar
from firedrake_dwr.geometry.kinks import Kinks
from firedrake_dwr.interop.reading import read_roots


def foreseen(result):
    """How far the last line puts the smooth shape's value from the run's."""
    size, side = re.search(r"the polygon's. .* about (\S+) (above|below)", result.reason).groups()
    assert "curved(" in result.reason and "geometry=" in result.reason
    return float(size) * (1 if side == "above" else -1)


def refined(mesh, times):
    return MeshHierarchy(mesh, times)[-1]


def polygon(corners, folder, size=0.4, height=0):
    """A polygon as Gmsh meshes it, or the prism over it, with no geometry."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    points = [geo.addPoint(x, y, 0, size) for x, y in corners]
    lines = [geo.addLine(start, end) for start, end in zip(points, points[1:] + points[:1], strict=True)]
    face = geo.addPlaneSurface([geo.addCurveLoop(lines)])
    if height:
        geo.extrude([(2, face)], 0, 0, height)
    geo.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.write(str(folder / "polygon.msh"))
    gmsh.finalize()
    return dwr.read_mesh(folder / "polygon.msh")


def regular(count):
    return [(np.cos(2 * np.pi * n / count), np.sin(2 * np.pi * n / count)) for n in range(count)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "true"),
    [
        (lambda: UnitDiskMesh(1), np.pi / 8),
        (lambda: refined(UnitDiskMesh(1), 2), np.pi / 8),
        (lambda: UnitBallMesh(2), 4 * np.pi / 45),
    ],
    ids=["disc", "refined polygon", "ball"],
)
def test_the_last_line_tells_how_far_the_smooth_shape_lies(make, true):
    result = dwr.solve(*poisson(make()), relative_tolerance=0.02, adapt_degrees=True)
    assert result.converged and foreseen(result) == pytest.approx(true - result.value, rel=0.5)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_flux_through_arcs_between_flat_walls(cell, tmp_path):
    def run(**more):
        V, u, v, *_ = scalar(shapes.quarter_ring(unit_mesh(cell, 4), (1, 1), (2, 2)), 2)
        problem = dwr.Problem((dot(grad(u), grad(v)) - v) * dx, u, DirichletBC(V, 0, 1))
        return dwr.solve(problem, dwr.BoundaryFlux(1), tolerance=1e-2, **more)

    result = run(output=tmp_path)
    assert foreseen(result) == pytest.approx(0.75 * np.pi - result.value, rel=0.3)
    assert run(output=tmp_path).reason == dwr.load(tmp_path).reason == result.reason


def test_second_order_cells_lie_far_nearer():
    mesh = UnitDiskMesh(0)
    x = SpatialCoordinate(mesh)
    true = dwr.curved(mesh, {1: dot(x, x) - 1})
    mesh = Mesh(Function(VectorFunctionSpace(true, "CG", 2)).interpolate(SpatialCoordinate(true)))
    result = dwr.solve(*poisson(mesh), tolerance=1e-5, adapt_degrees=True)
    assert foreseen(result) == pytest.approx(np.pi / 8 - result.value, rel=0.3)


def test_kinks_that_cannot_matter_get_no_remark():
    assert "polygon" not in dwr.solve(*poisson(UnitDiskMesh(3)), relative_tolerance=0.05).reason
    # The data is that of u = x, wherever the wall lies.
    V, u, v, x, _ = scalar(UnitDiskMesh(1), 1)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, DirichletBC(V, x, "on_boundary"))
    assert "polygon" not in dwr.solve(problem, dwr.PointValue((0.6, 0.1)), tolerance=5e-3).reason


@pytest.mark.parametrize("height", [0, 1])
@pytest.mark.parametrize(
    "corners",
    [
        regular(6),
        regular(8),
        [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)],
        [(0, 0), (1, 0), (2, 0.3), (3, 0.3), (3, 2), (0, 2)],
        [(0, 0), (2, 0), (2, 1.9), (1.9, 2), (0, 2)],
    ],
    ids=["hexagon", "octagon", "L", "ramp", "chamfer"],
)
def test_a_true_polygon_has_no_kinks(corners, height, tmp_path):
    assert Kinks.of(read_roots(polygon(corners, tmp_path, height=height))) is None


def test_a_hexagon_of_six_cells_has_none_either(tmp_path):
    assert Kinks.of(read_roots(polygon(regular(6), tmp_path, size=5))) is None


def test_a_run_that_stalls_in_a_kink_names_it():
    """NAFEMS LE1 on second-order cells."""
    mesh = UnitSquareMesh(4, 6, quadrilateral=True)
    mesh = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh)))
    mesh = shapes.quarter_ring(mesh, (2, 1), (3.25, 2.75))
    problem, stress = shapes.plane_stress(mesh, 2, 210e3, 10 * FacetNormal(mesh))
    result = dwr.solve(problem, dwr.Maximum(stress[1, 1] + stress[0, 0]), relative_tolerance=1e-4, max_loops=8)
    assert not result.converged and "kink" in result.reason and "Raise the limit" not in result.reason
    result = dwr.solve(problem, dwr.PointValue((2, 0), of=stress[1, 1]), relative_tolerance=1e-4, max_loops=8)
    assert not result.converged and "kink" in result.reason and "Raise the limit" not in result.reason
