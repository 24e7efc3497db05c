"""Meshes that know their true shape from equations."""

import numpy as np
import pytest
from firedrake import *
from support import measures, poisson, scrambling, slow, solved_within, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import shapes
from benchmarks.trust.case import scalar
from firedrake_dwr import Dt
from firedrake_dwr.geometry import fitting, resolving
from firedrake_dwr.kernels.functional import Functional


def disc(level=1, radius=1.0):
    mesh = UnitDiskMesh(level)
    x = SpatialCoordinate(mesh)
    return dwr.curved(mesh, {"on_boundary": dot(x, x) - radius**2})


def ring(cell, n=2):
    mesh = shapes.quarter_ring(unit_mesh(cell, n), (1, 1), (2, 2))
    x, y, *_ = SpatialCoordinate(mesh)
    return dwr.curved(mesh, {1: x**2 + y**2 - 1, 2: sqrt(x**2 + y**2) - 2})


@pytest.mark.parametrize(
    ("maker", "tolerance"),
    [
        (shapes.nafems_le1, 1e-4),
        (shapes.kirsch, 1e-4),
        (shapes.drag_on_a_circle, 1e-5),
        (shapes.round_inclusion, 1e-6),
        (shapes.wavy_wall, 1e-6),
        (shapes.layer_on_a_circle, 1e-3),
        (shapes.quenched_ball, 2e-2),
        (shapes.cooled_pipe, 1e-3),
        slow(shapes.drag_on_a_sphere, 1e-3),
    ],
)
def test_converged_holds_for_the_true_shape(maker, tolerance):
    case = maker(1)
    assert len(case.problem.roots) <= (200, 2000)[case.problem.roots.cell.dim - 2]
    result = solved_within(case, tolerance)
    assert "polygon" not in result.reason and 0 < result.budget["geometry"] < result.uncertainty


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_volumes_and_areas(cell):
    mesh = ring(cell)
    exact = 0.75 * np.pi, 0.5 * np.pi, np.pi, 1
    assert measures(mesh, dx, ds(1), ds(2), ds(3)) == pytest.approx(exact, rel=1e-9)
    assert assemble(1 * dx(mesh, degree=12)) == pytest.approx(exact[0], rel=1e-5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", slow("tetrahedron"), slow("hexahedron")])
@pytest.mark.parametrize("degree", [1, 2, slow(3)])
def test_the_error_falls_at_the_full_order(cell, degree):
    V, u, v, x, y, *_ = scalar(ring(cell, 1 if cell == "tetrahedron" or degree == 3 else 2), degree)
    exact = sin(x) * exp(y)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, DirichletBC(V, exact, "on_boundary"))
    history = dwr.solve(problem, dwr.L2Error(exact), tolerance=0, max_loops=4, marking=dwr.Uniform()).history
    assert np.log2(history[-2].value / history[-1].value) > degree + 0.75


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", slow("tetrahedron"), slow("hexahedron")])
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_hanging_nodes_and_stretched_cells(cell, family):
    V = FunctionSpace(ring(cell), family, 2)
    u, v, n, h = Function(V), TestFunction(V), FacetNormal(V.mesh()), CellDiameter(V.mesh())
    F = (Dt(u) * v + dot(grad(u), grad(v))) * dx + 1e3 * (u - 1) * v * ds(1) + u * v * ds(2)
    if family == "DG":
        F += (30 / avg(h) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
    marking = scrambling(
        share=0.2 if V.mesh().geometric_dimension == 2 else 0.08, by_direction=not V.mesh().ufl_cell().is_simplex
    )
    result = dwr.solve(
        dwr.Problem(F, u),
        dwr.Goal(final=u * ds(2)),
        [0, 50, 100, 150],
        max_loops=3,
        marking=marking,
        dual_degrees=(5, 2),
    )
    true = np.pi / 2 / (1e-3 + np.log(2) + 0.5)
    assert result.estimate == pytest.approx(true - result.value, rel=0.05)


@pytest.mark.parallel([1, 2])
def test_straight_cells_get_the_same_from_their_own_kernels(monkeypatch):
    def run(many):
        monkeypatch.setattr(Functional, "many_straight_cells", many)
        mesh = disc(2)
        problem, goal = poisson(mesh, source=exp(-200 * (SpatialCoordinate(mesh)[0] - 0.8) ** 2))
        result = dwr.solve(problem, goal, max_loops=2, marking=scrambling())
        return result.value, result.estimate, result.budget["geometry"]

    assert run(0) == pytest.approx(run(np.inf), rel=1e-3)


def test_a_curved_wall_keeps_its_flat_neighbours_flat():
    """A frustum of a cone, whose normals leave the planes of its ends."""
    mesh = shapes.quarter_ring(unit_mesh("tetrahedron"), (1, 1), (2, 2))
    mesh = shapes.mapped(mesh, lambda x, y, z: [x * (1 + z), y * (1 + z), z])
    x, y, z = SpatialCoordinate(mesh)
    mesh = dwr.curved(mesh, {1: sqrt(x**2 + y**2) - (1 + z), 2: sqrt(x**2 + y**2) - 2 * (1 + z)})
    assert measures(mesh, dx, ds(5), ds(6)) == pytest.approx(0.75 * np.pi * np.array([7 / 3, 1, 4]), rel=1e-8)


def test_an_edge_between_two_shapes_lies_on_both():
    """A pipe's wall under a dome, z = 1 + r²/4."""
    mesh = shapes.quarter_ring(unit_mesh("hexahedron"), (1, 1), (2, 2))
    mesh = shapes.mapped(mesh, lambda x, y, z: [x, y, z * (1 + (x**2 + y**2) / 4)])
    x, y, z = SpatialCoordinate(mesh)
    square = x**2 + y**2
    mesh = dwr.curved(dwr.curved(mesh, {1: square - 1}), {2: square - 4, 1: square - 1, 6: 1 + square / 4 - z})
    assert measures(mesh, dx, ds(2)) == pytest.approx([np.pi / 2 * (1.5 + 15 / 16), 2 * np.pi], rel=1e-7)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_thin_layers_bend_with_their_wall(cell):
    if cell == "quadrilateral":
        mesh = UnitSquareMesh(8, 3, quadrilateral=True)
    else:
        mesh = UnitCubeMesh(8, 3, 1, hexahedral=cell == "hexahedron")
    mesh = shapes.mapped(mesh, lambda s, *others: [np.expm1(8 * s) / np.expm1(8), *others])
    x, y, *_ = SpatialCoordinate(mesh)
    mesh = dwr.curved(shapes.quarter_ring(mesh, (1, 1), (2, 2)), {1: x**2 + y**2 - 1})
    # A folded cell would count twice.
    assert measures(mesh, dx)[0] == pytest.approx(3 - np.pi / 4, rel=1e-7)


def test_periodic_and_extruded_meshes():
    mesh = PeriodicRectangleMesh(4, 2, 1, 1, direction="x")
    x, y = SpatialCoordinate(mesh)
    wavy = dwr.curved(mesh, {4: 1 + 0.05 * sin(4 * pi * x) ** 2 - y})
    assert measures(wavy, dx)[0] == pytest.approx(1.025, rel=1e-7)
    mesh = ExtrudedMesh(UnitIntervalMesh(4), 2)
    x, y = SpatialCoordinate(mesh)
    wavy = dwr.curved(mesh, {"top": 1 + 0.05 * sin(4 * pi * x) ** 2 - y})
    assert measures(wavy, dx)[0] == pytest.approx(1.025, rel=1e-7)


def test_a_shape_follows_its_mesh_into_other_units():
    mesh = disc()
    mesh.coordinates.dat.data[:] = 1e-3 * mesh.coordinates.dat.data_ro[:, ::-1] + 0.5
    assert measures(mesh, dx)[0] == pytest.approx(1e-6 * np.pi, rel=1e-9)
    mesh.coordinates.dat.data[:, 0] **= 2
    with pytest.raises(ValueError, match="deformed since it got its shape"):
        poisson(mesh)


def test_the_geometrys_term_covers_a_chart_that_is_too_coarse(monkeypatch):
    monkeypatch.setitem(fitting.DEGREES, "triangle", (2, 4))
    monkeypatch.setitem(resolving.MAX_ROUNDS, 2, 0)
    result = dwr.solve(*poisson(disc(0)), tolerance=1e-8, adapt_degrees=True, max_dofs=3e5)
    assert not result.converged and "would not help" in result.reason and "'geometry'" in result.reason
    assert 1e-8 < abs(result.value - np.pi / 8) < result.budget["geometry"]


@pytest.mark.parametrize("corner", [0.07, 0.29, 0.46, 0.62, 0.83])
def test_it_covers_a_corner_inside_a_facet_on_every_level(corner):
    mesh = UnitSquareMesh(1, 1, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    V, u, v, *_ = scalar(dwr.curved(mesh, {4: 1 - 0.4 * min_value(x * (1 - corner), corner * (1 - x)) - y}), 1)
    result = dwr.solve(
        dwr.Problem((u - 1) * v * dx, u), dwr.Goal(u * dx), tolerance=0, max_loops=5, marking=dwr.Uniform()
    )
    assert all(abs(loop.value - 1 + 0.2 * corner * (1 - corner)) < loop.uncertainty for loop in result.history)


def test_the_geometrys_term_steers():
    """u is constant, so nothing else asks for smaller cells."""
    V, u, v, *_ = scalar(ring("triangle", 1), 1)
    result = dwr.solve(dwr.Problem((u - 1) * v * dx, u), dwr.Goal(u * dx), tolerance=1e-6)
    assert result.converged and len(result.history) > 1 and abs(result.value - 0.75 * np.pi) < result.uncertainty
    assert abs(result.history[0].value - 0.75 * np.pi) > 1e-6


@pytest.mark.parallel([1, 2])
def test_functions_points_on_the_wall_and_gradients():
    mesh = disc()
    V, u, v, x, y = scalar(mesh, 2)
    source, cooling = Function(FunctionSpace(mesh, "DG", 0)).assign(4), Constant(2.0)
    problem = dwr.Problem((dot(grad(u), grad(v)) - source * v) * dx + cooling * u * v * ds, u)
    on_wall = np.cos(0.2), np.sin(0.2)
    result = dwr.solve(problem, dwr.PointValue(on_wall), tolerance=1e-6, adapt_degrees=True, controls=[cooling])
    assert result.converged and result.value == pytest.approx(1, abs=1e-6)
    assert float(result.gradient[0]) == pytest.approx(-0.5, rel=1e-4)
    assert result.probe([on_wall, (0, 0)]) == pytest.approx([1, 2], abs=1e-3)
    assert assemble(result.at() * dx(degree=10)) == pytest.approx(1.5 * np.pi, rel=1e-4)


def test_a_flow_and_a_mixed_method():
    """The outer wall turns, and the fluid with it as a whole; Darcy's flow between the walls is radial."""
    mesh = ring("triangle")
    V, _, _, x, y = scalar(mesh, 2)
    flow = dwr.Stokes(mesh, 1, {(1, 2, 3, 4): (-y, x)})
    problem = dwr.Transport(V, flow.velocity, 0.1, source=x, bcs=DirichletBC(V, y, "on_boundary"))
    result = dwr.solve(problem, dwr.Goal(problem.u * dx), tolerance=1e-5, adapt_degrees=True)
    assert result.converged and abs(result.value - 7 / 3) <= result.uncertainty

    W = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)
    state, n = Function(W), FacetNormal(mesh)
    (q, p), (w, r) = split(state), TestFunctions(W)
    F = (dot(q, w) - p * div(w) - r * div(q)) * dx + dot(w, n) * ds(1)
    problem = dwr.Problem(F, state, DirichletBC(W.sub(0), as_vector([0, 0]), (3, 4)))
    result = dwr.solve(problem, dwr.Goal(dot(q, n) * ds(2)), tolerance=1e-6, adapt_degrees=True)
    assert result.converged and abs(result.value - np.pi / 2 / np.log(2)) <= result.uncertainty


def test_output_and_restart(tmp_path):
    first = dwr.solve(*poisson(disc()), tolerance=1e-2, output=tmp_path)
    assert (tmp_path / "solution.pvd").exists()
    on_wall = [(np.cos(0.2), np.sin(0.2))]
    loaded = dwr.load(tmp_path)
    assert loaded.value == first.value and loaded.probe(on_wall) == pytest.approx(0, abs=1e-9)
    resumed = dwr.solve(*poisson(disc()), tolerance=1e-3, output=tmp_path)
    assert resumed.history[0].seconds == first.history[0].seconds and abs(resumed.value - np.pi / 8) < 1e-3
    mesh = UnitDiskMesh(1)
    x, y = SpatialCoordinate(mesh)
    rippled = dwr.curved(mesh, {"on_boundary": x**2 + y**2 - 1 + 1e-5 * sin(8 * atan2(y, x))})
    with pytest.raises(dwr.CheckpointError, match="shape"):
        dwr.solve(*poisson(rippled), tolerance=1e-3, output=tmp_path)


@pytest.mark.parallel([1, 2])
def test_bad_equations_are_refused():
    mesh = UnitDiskMesh(1)
    x, y = SpatialCoordinate(mesh)
    circle = x**2 + y**2 - 1
    for shapes_, kind, words in [
        ({1: circle - 1}, ValueError, "label 1 has no zero near"),
        ({1: circle + 2}, ValueError, "label 1 has no zero near"),
        ({1: sqrt(-1 - x**2)}, ValueError, "label 1 has no zero near"),
        ({1: circle, "on_boundary": circle - 0.01}, ValueError, "in common with the other shapes"),
        ({7: circle}, ValueError, "unknown boundary label 7"),
        ({1: circle * dwr.t}, ValueError, "hold only"),
        ({1: Function(FunctionSpace(mesh, "CG", 1))}, ValueError, "hold only"),
        ({1: circle == 0}, TypeError, "comparison"),
        ({1: as_vector([x, y])}, TypeError, "scalar"),
        (circle, TypeError, "dict"),
    ]:
        with pytest.raises(kind, match=words):
            dwr.curved(mesh, shapes_)


@pytest.mark.parallel([1, 2])
def test_a_feature_inside_one_facet_gets_cells_of_its_own():
    """A flat on a disc, and a smooth bump. No node of the first charts lies on either."""
    mesh = UnitDiskMesh(0)
    x, y = SpatialCoordinate(mesh)
    flat = dwr.curved(mesh, {1: max_value(sqrt(x**2 + y**2) - 1, np.cos(0.3) * x + np.sin(0.3) * y - 0.9997)})
    angle = np.arccos(0.9997)
    assert measures(flat, dx)[0] == pytest.approx(np.pi - angle + np.sin(2 * angle) / 2, abs=1e-8)

    mesh = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(mesh)
    bump = dwr.curved(mesh, {4: 1 + 0.002 * exp(-(((x - 0.275) / 0.004) ** 2)) - y})
    assert measures(bump, dx, ds(3), ds(1)) == pytest.approx([1 + 8e-6 * np.pi**0.5, 1, 1], abs=1e-9)


def test_tetrahedra_are_halved_conformingly():
    mesh = unit_mesh("tetrahedron")
    x, y, z = SpatialCoordinate(mesh)
    ridged = dwr.curved(mesh, {6: 1 + 0.01 * exp(-(((x - 0.3) / 0.05) ** 2)) - z})
    assert ridged.num_cells() > mesh.num_cells() and poisson(ridged)[0].roots.conforming
    assert measures(ridged, dx, ds(5), ds(1)) == pytest.approx([1 + 5e-4 * np.pi**0.5, 1, 1], abs=1e-6)


def test_a_feature_that_quadrilaterals_would_miss_is_refused():
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match="a feature of height 0.002 lies inside one facet"):
        dwr.curved(mesh, {4: 1 + 0.002 * exp(-(((x - 0.275) / 0.004) ** 2)) - y})


def test_a_wall_that_would_cross_another_is_refused():
    mesh = RectangleMesh(1, 1, 1, 0.05, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match="too coarse for its shape near"):
        dwr.curved(mesh, {3: y - 0.4 * x * (1 - x)})
