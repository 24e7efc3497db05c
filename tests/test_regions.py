"""Fields on a part of the mesh: on Submeshes of cells or facets, or where their terms are."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, solved_and_estimated, solved_within, steps, unit_mesh, with_limits
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedrake_dwr as dwr
from benchmarks.trust import regions
from benchmarks.trust.case import Case, pair, scalar
from benchmarks.trust.regions import INTERFACE, LEFT, RIGHT, halved, halves
from firedrake_dwr import Dt, t

ALL_RANKS = pytest.mark.parallel([1, 2])


@pytest.mark.parametrize("maker", regions.PLAIN)
def test_runs_converge_and_estimate_their_error(maker):
    solved_and_estimated(maker(1), 1e-2)


@pytest.mark.parametrize("maker", regions.HIDDEN)
def test_what_could_hide_along_facets(maker):
    solved_within(maker(1), 0.1)


def test_a_pulse_that_every_degree_smears_along_facets_does_not_pass():
    case = regions.pulse_on_a_film(1)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=0.3, adapt_degrees=True, max_dofs=1e5)
    assert abs(result.value - case.true) < result.uncertainty


@pytest.mark.parametrize("region", [LEFT, RIGHT])
@pytest.mark.parametrize("end", [None, (0.5, 0.7)])
def test_a_delta_on_an_interface_goes_to_the_field_that_it_multiplies(region, end):
    _, z, (a, b), (v, w), *_ = pair(halved(UnitSquareMesh(2, 2)), 1)
    source = dwr.delta((0.5, 0.1), end) * (v if region == LEFT else w) * dx(region)
    problem = dwr.Problem(a * v * dx(LEFT) + b * w * dx(RIGHT) - source, z)
    masses = dwr.forward(problem, [dwr.Goal(a * dx(LEFT)), dwr.Goal(b * dx(RIGHT))]).value
    assert masses == pytest.approx((region == LEFT, region == RIGHT) * np.ones(2), abs=1e-12)


def test_a_problem_next_door_is_read_on_the_common_wall():
    left, right, _ = halves(halved(UnitSquareMesh(2, 2)))
    _, a, v, _, y = scalar(left, 1)
    there = dwr.solution_of(dwr.Problem((a - exp(y)) * v * dx, a))
    _, b, w, *_ = scalar(right, 1)
    F = (dot(grad(b), grad(w)) + b * w) * dx(right)
    solved_within(Case(dwr.Problem(F - there * w * ds(right)(INTERFACE), b), dwr.Goal(b * dx), None, np.e - 1), 1e-4)
    with pytest.raises(ValueError, match="does not cover .* gradient .* outside its region"):
        dwr.forward(dwr.Problem(F - there.dx(0) * w * ds(right)(INTERFACE), b))


def test_a_peak_at_the_start_of_a_window_refines_the_mesh_there():
    case = regions.cell_membrane(1)
    peak = dwr.Maximum(split(case.problem.u)[1], window=(1, 1.3))
    solved_within(Case(case.problem, peak, [0, 1.3], case.true / np.pi), 1e-2, adapt_degrees=False, max_dofs=1e5)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("maker", [regions.conjugate_heat, regions.fracture_network, regions.fault_plane])
def test_on_two_ranks(maker):
    solved_within(maker(1), 3e-3)


@pytest.mark.parametrize("slips_on_darcy", [True, False])
def test_beavers_and_joseph_or_saffman(slips_on_darcy):
    case = regions.beavers_joseph(1, slips_on_darcy)
    assert dwr.forward(case.problem, case.goal).value == pytest.approx(case.true, rel=1e-11)


def bulk_and_surface(mesh):
    """A species in a volume and one on its surface, with the measures and the start of Firedrake's demo."""
    surface = Submesh(mesh, mesh.topological_dimension - 1, 1, label_name="exterior_facets")
    Z = FunctionSpace(mesh, "CG", 1) * FunctionSpace(surface, "CG", 1)
    z, (v, w) = Function(Z), split(TestFunction(Z))
    x, on_surface = SpatialCoordinate(mesh), SpatialCoordinate(surface)
    z.sub(0).interpolate(2 + sin(x[0]) * cos(x[1]))
    z.sub(1).interpolate(2 + cos(on_surface[2]))
    both = Measure("dx", domain=surface, intersect_measures=[ds(mesh)])

    def form(rates):
        inside, outside = split(z)
        F = (rates[0] * v + dot(grad(inside), grad(v))) * dx(mesh) + (inside - 2 * outside) * (v - w) * both
        return F + (rates[1] * w + 3 * dot(grad(outside), grad(w))) * dx(surface)

    return z, form, [split(z)[0] ** 2 * dx(mesh), split(z)[1] ** 2 * dx(surface)]


@ALL_RANKS
def test_bulk_and_surface_as_in_plain_firedrake():
    z, form, integrals = bulk_and_surface(UnitBallMesh(1))
    goals = [dwr.Goal(final=integral) for integral in integrals]
    in_time = dwr.forward(dwr.Problem(form(list(map(Dt, split(z)))), z), goals, times=steps(3, 0.3), time_degree=0)
    old = Function(z.function_space())
    backward_euler = form([(new - before) / 0.1 for new, before in zip(split(z), split(old), strict=True)])
    one_step = dwr.Problem(backward_euler, z)
    for _ in range(3):
        old.assign(z)
        solve(backward_euler == 0, z, solver_parameters={"mat_type": "aij", "pc_type": "lu", "ksp_type": "preonly"})
    expected = list(map(assemble, integrals))
    assert in_time.value == pytest.approx(expected, rel=1e-9)
    assert dwr.forward(one_step, goals).value == pytest.approx(expected, rel=1e-9)
    assert [assemble(part**2 * dx) for part in in_time.at().subfunctions] == pytest.approx(expected, rel=1e-9)


def layers_and_membrane(cell, degree=2, family="CG"):
    """Two regions, and a membrane between them that stores and conducts. The solution is a polynomial."""
    mesh = halved(unit_mesh(cell, 2))
    left, right, _ = halves(mesh)
    membrane = Submesh(mesh, mesh.topological_dimension - 1, INTERFACE)
    Z = FunctionSpace(left, "CG", degree) * FunctionSpace(right, family, degree) * FunctionSpace(membrane, "CG", degree)
    z, (v, w, q), (x, y, *_) = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)
    a, b, m = split(z)
    exact = [(1 + t) * e for e in (x + y**2, 2 * x + y**2 + 3, y**2 + 1.5)]
    sheet = Measure("dx", membrane, intersect_measures=[Measure("ds", left), Measure("ds", right)])
    F = (a - m) * (v - q) * sheet + 0.8 * (b - m) * (w - q) * sheet + (1 + t) * q * sheet
    for u, test, own, part in zip((a, b, m), (v, w, q), exact, (left, right, membrane), strict=True):
        F += (Dt(u - own) * test + dot(grad(u), grad(test)) + 2 * (1 + t) * test) * dx(part)
        F -= 2 * (1 + t) * test * ds(part)(4)
    F -= 2 * (1 + t) * w * ds(right)(2)
    if family == "DG":
        n, h = FacetNormal(right), avg(CellDiameter(right))
        F += (40 / h * jump(b) * jump(w) - dot(avg(grad(b)), jump(w, n)) - dot(avg(grad(w)), jump(b, n))) * dS(right)
    problem = dwr.Problem(F, z, DirichletBC(Z.sub(0), exact[0], 1), initial=exact)
    return problem, exact, (left, right, membrane)


@pytest.mark.parametrize(
    "cell, family",
    [("triangle", "CG"), ("triangle", "DG"), ("quadrilateral", "CG"), ("tetrahedron", "CG"), slow("hexahedron", "CG")],
)
@ALL_RANKS
def test_polynomials_are_exact_beside_hanging_nodes(cell, family):
    problem, exact, parts = layers_and_membrane(cell, family=family)
    goals = [dwr.L2Error(exact), dwr.Goal(final=split(problem.u)[2] * dx(parts[2]))]
    marking = scrambling(by_direction=cell == "quadrilateral")
    result = dwr.solve(problem, goals, [0, 0.5, 1], marking=marking, max_loops=2 if "hedron" in cell else 3)
    assert result.value == pytest.approx((0, 2 * (1 / 3 + 1.5)), abs=1e-9)
    assert [assemble(part * dx) for part in result.at().subfunctions] == pytest.approx([7 / 12, 29 / 6, 11 / 3])
    points = np.pad([[0.2, 0.5], [0.5, 0.5], [0.7, 0.5]], [(0, 0), (0, "hedron" in cell)], constant_values=0.3)
    expected = [[0.9, np.nan, np.nan], [1.5, 8.5, 3.5], [np.nan, 9.3, np.nan]]
    assert result.probe(points, 1) == pytest.approx(np.array(expected), nan_ok=True)


def test_every_goal_keeps_to_its_field():
    problem, _, (left, right, membrane) = layers_and_membrane("triangle")
    a, b, m = split(problem.u)
    goals = {
        dwr.Maximum(-b): -4,
        dwr.Maximum(-m): -1.5,
        dwr.Maximum(b - a): 7,
        dwr.Maximum(-b.dx(0)): -2,
        dwr.PointValue((0.5, 0.5), of=b.dx(0)): 4,
        dwr.PointValue((0.501, 0.5), of=m): 3.5,
        dwr.PointValue((0.5, 0.5), 0.1, of=a.dx(0)): 2,
        dwr.L2Norm(of=m): np.sqrt(7 / 3 * (1 / 5 + 1 + 2.25)),
        dwr.Misfit([(0.5, 0.0), (0.5, 1.0)], [1], [[0, 0]], of=m): (9 + 25) / 2,
        dwr.Crossing(m * dx(membrane), 2.75): 0.5,
        dwr.BoundaryFlux(1, (1, 0, 0)): 2,
        dwr.Goal(final=dot(grad(m), grad(m)) * dx(membrane)): 16 / 3,
        dwr.Goal(final=dot(grad(b), FacetNormal(right)) * ds(right)(INTERFACE)): -4,
        dwr.Goal(final=m * FacetNormal(membrane)[1] * ds(membrane)): 2,
    }
    result = dwr.solve(problem, list(goals), [0, 1])
    assert result.value == pytest.approx(tuple(goals.values()), rel=1e-6)
    assert result.argmax[1] == (0, pytest.approx((0.5, 0), abs=1e-3))
    solved_within(Case(problem, dwr.Maximum(1 / m), [0, 1], 1 / 1.5), 1e-2)
    assert result.series(a * dx(left), [0.5, 1]) == pytest.approx([7 / 16, 7 / 12])


@pytest.mark.parametrize("limits", [{"matrix_free": 0, "steps_for_factors": np.inf}, {"condensed": 0, "direct": 0}])
@pytest.mark.parametrize("maker", [regions.contact_resistance, regions.cell_membrane, regions.beavers_joseph])
def test_solvers_for_large_slabs(maker, limits):
    solved_within(maker(2), 1e-4, solver_parameters=with_limits(**limits))


@pytest.mark.parametrize("cell", ["triangle", "prism"])
def test_an_ordinary_field_lives_where_its_terms_are(cell):
    base = halved(UnitSquareMesh(2, 2))
    Z, z, (a, b), (v, w), x, *_ = pair(ExtrudedMesh(base, 1) if cell == "prism" else base, 1)
    F = dot(grad(a), grad(v)) * dx + (dot(grad(b), grad(w)) + (b - a) * w) * dx(RIGHT)
    problem = dwr.Problem(F, z, [DirichletBC(Z.sub(0), 1, (1, 2)), DirichletBC(Z.sub(1), 0, (1, 2))])
    result = solved_and_estimated(Case(problem, dwr.Goal(b * dx(RIGHT)), None, 0.5 - np.tanh(0.5)), 1e-4)
    assert assemble(result.at().sub(1) * dx(RIGHT)) == pytest.approx(result.value)


def test_a_field_that_its_own_nodes_hold_outside_its_region_stays_whole():
    V, u, v, x = scalar(halved(UnitIntervalMesh(4)), 1)
    outside = DirichletBC(V, 1, 1)
    outside.nodes = np.flatnonzero(Function(V).interpolate(x).dat.data_ro < 0.51)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - v) * dx(RIGHT), u, outside)
    solved_within(Case(problem, dwr.Goal(u * dx), None, 1 + 1 / 24), 1e-4)


def test_darcys_flux_in_a_bed_below_a_channel():
    mesh = halved(RectangleMesh(2, 2, 1, 1, originY=-1), axis=1, at=0)
    bed, channel, surface = halves(mesh)
    Z = FunctionSpace(channel, "CG", 1) * FunctionSpace(bed, "RT", 1) * FunctionSpace(bed, "DG", 0)
    z, (r, v, q), n = Function(Z), TestFunctions(Z), FacetNormal(bed)
    head, flux, p = split(z)
    F = dot(grad(head), grad(r)) * dx(channel) + (dot(flux, v) - p * div(v) - q * div(flux) + q) * dx(bed)
    bcs = [DirichletBC(Z.sub(0), 0, 4), DirichletBC(Z.sub(1), 0, (1, 2, 3))]
    problem = dwr.Problem(F + (head * dot(v, n) - r * dot(flux, n)) * surface, z, bcs)
    result = solved_within(Case(problem, dwr.Goal(p * dx(bed)), None, 4 / 3), 1e-3)
    assert assemble(div(result.at().sub(1)) * dx) == pytest.approx(1)


def test_a_surface_alone_with_a_mean_of_zero_and_a_well():
    disc = UnitDiskMesh(1)
    rim = Submesh(dwr.curved(disc, {1: sum(x**2 for x in SpatialCoordinate(disc)) - 1}), 1, 1)
    _, u, v, x, _ = scalar(rim, 1)
    F = (dot(grad(u), grad(v)) - (dwr.delta((0.6, 0.8)) - dwr.delta((-0.6, -0.8))) * v) * dx
    problem = dwr.Problem(F, u, nullspace=VectorSpaceBasis(constant=True, comm=COMM_WORLD))
    solved_within(Case(problem, dwr.PointValue((0.6, 0.8)), None, np.pi / 4), 1e-3)


@ALL_RANKS
def test_data_on_submeshes_is_read_when_a_run_starts():
    mesh = halved(UnitSquareMesh(4, 2))
    left, line = Submesh(mesh, 2, LEFT), Submesh(mesh, 1, INTERFACE)
    in_cells, on_line = Function(FunctionSpace(left, "RT", 1)), Function(FunctionSpace(line, "CG", 3))
    V, u, v, *_ = scalar(mesh, 1)
    F = u * v * dx(mesh) - div(in_cells) * v * dx(mesh)(LEFT) - on_line.dx(1)("+") * v * dS(mesh)(INTERFACE)
    problem = dwr.Problem(F - on_line.dx(0)("+") * v * dS(mesh)(INTERFACE), u)
    in_cells.interpolate(SpatialCoordinate(left))
    on_line.interpolate(5 * SpatialCoordinate(line)[1] ** 3)
    assert dwr.forward(problem, dwr.Goal(u * dx)).value == pytest.approx(6)
    with pytest.raises(ValueError, match="reads the Function .* outside its region"):
        dwr.forward(problem, dwr.Goal(in_cells[0] * u * dx(mesh)))


def cooled(conductance=3.0, name="T"):
    mesh = halved(UnitSquareMesh(2, 2))
    left, right, contact = halves(mesh)
    Z = FunctionSpace(left, "CG", 1) * FunctionSpace(right, "CG", 1)
    z, (v, w) = Function(Z, name=name), TestFunctions(Z)
    a, b = split(z)
    F = (dot(grad(a), grad(v)) - v) * dx(left) + dot(grad(b), grad(w)) * dx(right)
    return dwr.Problem(F + conductance * (a - b) * (v - w) * contact, z, DirichletBC(Z.sub(1), 0, 2)), mesh, left


@ALL_RANKS
@pytest.mark.parametrize("on", ["the parent", "a Submesh", "another mesh"])
def test_gradients_through_a_field_upstream_that_lives_in_a_region(on):
    conductance = Constant(3.0)
    heat, mesh, left = cooled(conductance)
    own = {"the parent": mesh, "a Submesh": left, "another mesh": RectangleMesh(3, 1, 0.5, 1)}[on]
    _, u, v, *_ = scalar(own, 1)
    measure = dx(own)(LEFT) if own is mesh else dx(own)
    problem = dwr.Problem((u - split(dwr.solution_of(heat))[0]) * v * measure, u)
    case = Case(problem, dwr.Goal(u * measure), None, (0.25 + 0.5 / 3) / 2 + 1 / 24)
    assert solved_within(case, 1e-4, controls=[conductance]).gradient == pytest.approx([-0.25 / 9], rel=1e-6)


def test_a_field_upstream_on_facets_has_its_gradient_along_them():
    upstream, _, (_, _, membrane) = layers_and_membrane("triangle")
    m = split(dwr.solution_of(upstream))[2]
    V, u, v, *_ = scalar(halved(UnitSquareMesh(2, 3)), 1)
    F = (Dt(u) * v + dot(grad(u), grad(v))) * dx - dot(grad(m), grad(m))("+") * v * dS(V.mesh())(INTERFACE)
    solved_within(Case(dwr.Problem(F, u), dwr.Goal(final=u * dx), [0, 1], 28 / 9), 1e-2)


@ALL_RANKS
def test_output_and_restart(folder):
    def solved(**more):
        case = regions.matrix_diffusion(1)
        return dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-6, **more)

    whole = solved(max_loops=2)
    solved(max_loops=1, output=folder)
    resumed = solved(max_loops=2, output=folder)
    assert resumed.value == pytest.approx(whole.value, rel=1e-9) and resumed.history[-1].dofs == whole.history[-1].dofs
    assert solved(start=whole, max_loops=1).value == pytest.approx(whole.value, rel=1e-9)
    loaded = dwr.load(folder)
    assert loaded.probe((0.7, 0), 1)[0] == pytest.approx(whole.value) and np.isnan(loaded.probe((0.7, 0.5), 1)[0])
    mass = loaded.series(loaded.u[0] * ds(3), 1)
    assert assemble(loaded.at().sub(0) * dx) == pytest.approx(mass)
    loaded.plot_solution(file=folder / "fracture.png", component=0)
    file = min((folder / "paraview").glob("solution_facets_0000_*.vtu"))
    reader = vtkXMLUnstructuredGridReader(file_name=str(file))
    reader.Update()
    assert not vtk_to_numpy(reader.output.GetPoints().GetData())[:, 1].any()
    assert np.isfinite(vtk_to_numpy(reader.output.GetPointData().GetArray("u_0"))).all()


def test_a_field_that_is_read_outside_its_region_is_refused():
    Z, z, (a, b), (v, w), *_ = pair(halved(UnitSquareMesh(2, 2)), 1)
    F = (a - 1) * v * dx(LEFT) + (b - 1) * w * dx(RIGHT)
    outside = "field 1 of the unknown outside its region"
    for term in b * v * dx(LEFT), b * v * ds(1), b * w * ds:
        with pytest.raises(ValueError, match=outside):
            dwr.Problem(F + term, z)
    with pytest.raises(ValueError, match="gradient of field 1 of the unknown on the side '\\+'"):
        dwr.Problem(F + b.dx(0)("+") * v * dS(INTERFACE), z)
    with pytest.raises(ValueError, match="condition of field 1 lies outside"):
        dwr.Problem(F, z, DirichletBC(Z.sub(1), 0, 1))
    problem = dwr.Problem(F, z)
    for goal in dwr.Goal(b * dx), dwr.PointValue((0.2, 0.2), of=b), dwr.Misfit([(0.2, 0.2)], None, [1], of=b):
        with pytest.raises(ValueError, match="outside its region"):
            dwr.solve(problem, goal)
    with pytest.raises(ValueError, match=outside):
        dwr.forward(problem).series(b * dx)
    for mesh in problem.mesh, UnitSquareMesh(3, 3):
        _, u, test, *_ = scalar(mesh, 1)
        with pytest.raises(ValueError, match="outside its region"):
            dwr.forward(dwr.Problem((u - dwr.solution_of(problem)[1]) * test * dx(mesh), u))


def test_what_a_submesh_cannot_have():
    mesh = halved(UnitSquareMesh(2, 2))
    left, line = Submesh(mesh, 2, LEFT), Submesh(mesh, 1, INTERFACE)
    broken = Function(FunctionSpace(line, "DG", 0))
    with pytest.raises(dwr.UnsupportedError, match="must be in CG or R"):
        dwr.Problem(broken * TestFunction(broken.function_space()) * dx, broken)
    _, u, v, *_ = scalar(line, 1)
    with pytest.raises(dwr.UnsupportedError, match="is not continuous"):
        dwr.Problem((u - broken) * v * dx, u)
    with pytest.raises(dwr.UnsupportedError, match="dS on a Submesh of facets"):
        dwr.Problem(u * v * dx + jump(u) * jump(v) * dS, u)
    with pytest.raises(ValueError, match="no boundary label 2"):
        dwr.Problem(u * v * dx + v * ds(2), u)
    with pytest.raises(ValueError, match="nothing in common"):
        dwr.Problem(u * v * Measure("dx", line, intersect_measures=[Measure("ds", mesh)]), u)
    with pytest.raises(ValueError, match="outside its region"):
        dwr.Problem(u * v * dx(mesh), u)
    source = Function(u.function_space()).assign(1)
    with pytest.raises(dwr.UnsupportedError, match="on a Submesh, which cannot be a control"):
        dwr.solve(dwr.Problem((u - source) * v * dx, u), dwr.Goal(u * dx), controls=[source])
    left.coordinates.dat.data[:] *= 2
    with pytest.raises(dwr.UnsupportedError, match="other coordinates than its parent"):
        dwr.Problem(u * v * Measure("dx", line, intersect_measures=[Measure("ds", left)]), u)
