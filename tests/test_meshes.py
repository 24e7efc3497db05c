"""Forests, the meshes that users bring, and the Functions that live on them."""

from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from support import CELLS, manufactured, mesh_at, random_leaves, scrambling, steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, internals, t
from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.cell_sizes import CELL_SIZES
from firedrake_dwr.meshes.leaf_mesh import Cells, LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on

DATA = Path(__file__).parent / "data"
volumes = CELL_SIZES[CellVolume]


@pytest.mark.parametrize("cell", CELLS)
def test_neighbours_differ_by_at_most_one_level(cell):
    forest = forest_on(read_roots(unit_mesh(cell)))
    for seed in range(3):
        mesh = LeafMesh(forest, random_leaves(forest, seed))
        assert forest.levels(mesh.leaves).max() > 2
        assert volumes(mesh.whole).sum() == pytest.approx(1, abs=1e-13)
        weights = forest.cell.facets * np.sqrt(2 + np.arange(len(forest.cell.vertices)) ** 3)
        facets = weights @ forest.cell.vertices / weights.sum(1)[:, None]  # off centre, where finer cells meet
        points = mesh.whole.coordinates(facets + 1e-3 * (facets - forest.cell.centre)).reshape(-1, forest.cell.dim)
        inside = (abs(points - 0.5) < 0.5).all(1)
        neighbours = mesh.leaves[mesh.locate(points[inside], "")[0]]
        assert abs(forest.levels(neighbours) - forest.levels(mesh.leaves).repeat(len(facets))[inside]).max() == 1


def test_tetrahedra_keep_their_shape():
    mesh = UnitTetrahedronMesh()
    mesh.coordinates.dat.data[:] += 0.2 * np.random.default_rng(0).random((4, 3))
    forest, shapes = forest_on(read_roots(mesh)), []
    leaves = forest.root_keys
    for _ in range(4):
        cells = Cells(forest, leaves := forest.children(leaves))
        shapes.append(set((cells.diameters**3 / volumes(cells)).round(8)))
    assert shapes[1] == shapes[3] and len(shapes[3]) <= 3


@pytest.mark.parametrize("name", ["msh22_text", "msh22_binary", "msh41_text", "msh41_binary"])
def test_gmsh_labels_and_regions(name):
    """Text files hold triangles, binary ones quadrilaterals. The solution has a kink at the interface."""
    mesh = Mesh(str(DATA / f"plate_{name}.msh"))
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] - 50_000
    u, v = Function(V), TestFunction(V)
    exact = conditional(x < 2, 3 * x, 4 + x) * (1 + t)
    conductivity = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 2, 1, 3))
    F = (Dt(u - exact) * v + conductivity * inner(grad(u), grad(v))) * dx(10) + Dt(u - exact) * v * dx(20)
    F += 3 * inner(grad(u), grad(v)) * dx(20) - 3 * (1 + t) * v * ds(2) + (u - exact) * v * ds(3)
    problem = dwr.Problem(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, exact, 4)], exact)
    goals = [dwr.L2Error(exact), dwr.Goal(running=conductivity * u * dx)]
    result = dwr.solve(problem, goals, steps(2), max_loops=4, marking=scrambling())
    assert result.value == pytest.approx((0, 1.5 * (6 + 3 * 14)), abs=1e-8)
    refined = mesh_at(result, 0.9)
    measures = [assemble(1 * m(domain=refined)) for m in (ds, ds(1), ds(2), ds(3), dx(10), dx(20))]
    assert measures == pytest.approx([10, 1, 1, 4, 2, 2], abs=1e-9)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_boundary_labels_in_3d(cell):
    mesh = BoxMesh(2, 1, 1, 1, 2, 3, hexahedral=cell == "hexahedron")
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), diffusion=0.01, initial=1)
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=3, marking=scrambling())
    for label, area in {1: 6, 4: 3, 5: 2, "everywhere": 22}.items():
        assert result.series(problem.u * ds(label), [1]) == pytest.approx(area)
        assert assemble(result.at(1) * ds(label)) == pytest.approx(area)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_geometry_is_kept(cell):
    square = unit_mesh(cell)
    x, y = SpatialCoordinate(square)
    mesh = Mesh(Function(VectorFunctionSpace(square, "CG", 2)).interpolate(as_vector([x, y + x * (1 - x)])))
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    problem = dwr.Transport(V, diffusion=1, source=y, bcs=DirichletBC(V, t * y, "on_boundary"))
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=3, marking=scrambling())
    assert result.value == pytest.approx(2 / 3, abs=1e-12)
    assert assemble(result.at(1) * dx) == pytest.approx(2 / 3, abs=1e-12)
    assert result.probe((0.5, 1.24), [1]) == pytest.approx(1.24, abs=1e-12)


def check_functions_are_carried(other):
    mesh = unit_mesh("quadrilateral")
    home = mesh if other is None else unit_mesh(other, 3)
    V, (x, y), (X, Y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), SpatialCoordinate(home)
    velocity = Function(VectorFunctionSpace(home, "CG", 2)).interpolate(as_vector([Y * Y, 1 - X]))
    reaction, start = (Function(FunctionSpace(home, "CG", degree)).interpolate(X + 2 * Y) for degree in (1, 2))
    exact = x + 2 * y + t
    source = 1 + y * y + 2 * (1 - x) + (x + 2 * y) * exact
    problem = dwr.Transport(
        V,
        velocity,
        1,
        reaction=reaction,
        source=source,
        supg=0.1,
        initial=start,
        bcs=DirichletBC(V, exact, "on_boundary"),
    )
    assert dwr.solve(problem, dwr.L2Error(exact), steps(2), max_loops=3, marking=scrambling()).value < 1e-12


@pytest.mark.parametrize("other", [None, "triangle", "quadrilateral"])
def test_functions_are_carried_to_every_slab(other):
    check_functions_are_carried(other)


@pytest.mark.parallel(3)
@pytest.mark.timeout(600)
def test_functions_are_carried_in_parallel():
    check_functions_are_carried(None)
    check_functions_are_carried("triangle")
    test_gmsh_labels_and_regions("msh41_binary")


def test_velocity_may_be_in_any_family_or_part_of_a_mixed_function():
    mesh = unit_mesh("triangle")
    x, y = SpatialCoordinate(mesh)
    velocity, exact = as_vector([1 + x, y]), x * t - y
    mixed = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0))
    mixed.sub(0).interpolate(velocity)
    for carrier in mixed.sub(0), split(mixed)[0]:
        problem = manufactured(mesh, exact, velocity=velocity, carrier=carrier)
        assert dwr.solve(problem, dwr.L2Error(exact), steps(1), max_loops=2, marking=scrambling()).value < 1e-12


def test_a_run_goes_on_from_anothers_solution():
    mesh = unit_mesh("quadrilateral")
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, diffusion=0.01, initial=SpatialCoordinate(mesh)[0])
    first = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=2, marking=scrambling())
    later = dwr.Transport(V, diffusion=0.01, initial=first.at(1))
    assert dwr.forward(later, dwr.Goal(final=later.u * dx), times=[1, 2]).value == pytest.approx(0.5, abs=1e-3)


def test_cell_sizes_are_those_of_the_spatial_cell():
    mesh = unit_mesh("triangle")
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), initial=1)
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=2, marking=scrambling())

    def sizes(domain):
        return sum(number * size(domain) for number, size in enumerate(CELL_SIZES, 1))

    assert result.series(problem.u * sizes(mesh) * dx, [1]) == pytest.approx(assemble(sizes(mesh_at(result, 1)) * dx))


def side_by_side(cell, shift, counts=(2, 3)):
    """Two unit boxes as one mesh in which they share no node."""
    cells, points = [], []
    for number, count in enumerate(counts):
        box = unit_mesh(cell, count, COMM_SELF)
        nodes = internals.cell_nodes(box.coordinates.function_space())
        if cell == "quadrilateral":
            nodes = nodes[:, [0, 1, 3, 2]]
        cells.append(nodes + sum(map(len, points)))
        points.append(box.coordinates.dat.data_ro.reshape(-1, len(shift)) + number * np.array(shift))
    return internals.mesh_from_cells(np.vstack(cells), np.vstack(points), COMM_WORLD)


@pytest.mark.parametrize(
    ("cell", "shift", "counts", "touches"),
    [
        ("interval", [1], (2, 3), True),
        ("triangle", [1, 0], (2, 2), True),
        ("triangle", [1, 0.8], (1, 1), True),
        ("quadrilateral", [1, 0.1], (2, 3), True),
        ("tetrahedron", [1, 0, 0], (2, 3), True),
        ("triangle", [1, 1], (2, 3), False),
        ("triangle", [1.001, 0], (2, 3), False),
    ],
)
def test_parts_that_touch_are_found(cell, shift, counts, touches):
    contact = read_roots(side_by_side(cell, shift, counts)).unjoined_contact()
    assert contact[0] == pytest.approx(1) if touches else contact is None


def test_parts_that_touch_get_one_warning_and_a_slit_none(caplog):
    points = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)], dtype=float)
    slit = internals.mesh_from_cells(np.array([(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5)]), points, COMM_WORLD)
    for mesh, count in (slit, 0), (side_by_side("triangle", [1, 0]), 1):
        problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), (0, 0), 1, reaction=1, source=1)
        dwr.solve(problem, dwr.L2Norm(), max_loops=2)
        assert caplog.text.count("Two parts of the mesh touch or overlap at x = (1, ") == count
