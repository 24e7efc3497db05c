"""What Firedrake accepts is read as Firedrake reads it: variables, conditions, data in any space, averages."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t
from firedrake_dwr.forms.conditions import Dirichlet


class Heat:
    def __init__(self, mesh=None, degree=1):
        self.mesh = mesh or unit_mesh("triangle")
        self.V, self.x = FunctionSpace(self.mesh, "CG", degree), SpatialCoordinate(self.mesh)
        self.u, self.v = Function(self.V), TestFunction(self.V)
        self.F, self.mass = (Dt(self.u) * self.v + inner(grad(self.u), grad(self.v))) * dx, dwr.Goal(final=self.u * dx)

    def problem(self, *bcs, initial=0):
        return dwr.Problem(self.F, self.u, bcs, initial)

    def settled(self, problem):
        return dwr.forward(problem, self.mass, times=[0, 1e12], time_degree=0)

    def scrambled(self, problem, goal=None):
        return dwr.solve(problem, goal or self.mass, [0, 1e12], time_degree=0, max_loops=3, marking=scrambling())


def test_a_variable_that_holds_t_is_not_the_time():
    heat = Heat(unit_mesh("interval"))
    w = variable(heat.u - t)
    problem = dwr.Problem((Dt(heat.u) + diff(w**2 / 2, w)) * heat.v * dx, heat.u, initial=1)
    assert dwr.forward(problem, heat.mass, times=steps(8), time_degree=3).value == pytest.approx(2 / np.e, rel=1e-10)


def test_a_derivative_in_the_unknown_under_dt():
    heat = Heat(unit_mesh("interval"))
    problem = dwr.Problem((Dt(diff(heat.u**2 / 2, heat.u)) + heat.u) * heat.v * dx, heat.u, initial=1)
    assert dwr.forward(problem, heat.mass, times=steps(8), time_degree=3).value == pytest.approx(1 / np.e, rel=1e-10)


def test_constants_of_other_shapes_get_their_own_kernels():
    result = dwr.forward((heat := Heat()).problem(initial=1), times=[0, 1])
    for size in 2, 3:
        K = Constant(np.arange(size**2).reshape(size, size))
        assert result.series(K[1, 0] * heat.u * dx, 1) == pytest.approx(size)


def test_series_reads_the_values_of_today():
    result, g, c = dwr.forward((heat := Heat()).problem(initial=1), times=[0, 1]), Function(heat.V), Constant(0)
    for value in 1, 2:
        g.assign(value), c.assign(value)
        assert result.series(g * heat.u * sin(c * dwr.Table([0, 1], [1, 3])) * dx, 1) == pytest.approx(
            value * np.sin(3 * value)
        )


def test_conditions_and_the_unknown_are_read_when_solving():
    heat = Heat()
    problem = heat.problem(bc := DirichletBC(heat.V, 1 + heat.x[0], "on_boundary"))
    for change, value in (
        (bc.homogenize, 0),
        (bc.restore, 1.5),
        (lambda: setattr(bc, "function_arg", 3e-12 * t), 1.5),
        (lambda: bc.set_value(4), 4),
        (lambda: bc.set_value(Function(heat.V).assign(5)), 5),
    ):
        change()
        assert heat.settled(problem).value == pytest.approx(value, abs=1e-10)
    for initial in heat.u, None:
        problem = heat.problem(initial=initial)
        heat.u.assign(heat.u + 1)
        assert dwr.forward(problem, heat.mass, times=[0, 1]).value == pytest.approx(heat.u.dat.data[0])


def test_a_frozen_time_gets_a_warning():
    heat, frozen = Heat(), Constant(0)
    with pytest.warns(UserWarning, match="neither the unknown nor firedrake_dwr's t"):
        dwr.Problem(heat.F - Dt(exp(frozen) * heat.x[0]) * heat.v * dx, heat.u)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", slow("tetrahedron")])
def test_an_inflow_along_the_normal(cell):
    mesh = unit_mesh(cell, 3)
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    g = 6 * x[0] * (1 - x[0])
    velocity = dwr.Stokes(mesh, 1, {3: -g * n, (1, 2): 0}).velocity
    assert assemble(inner(velocity + g * n, velocity + g * n) * ds(3)) < 1e-24


def test_the_normal_of_a_curved_boundary_on_changing_meshes():
    disc = UnitDiskMesh(2)
    x = Function(space := VectorFunctionSpace(disc, "CG", 3)).interpolate(SpatialCoordinate(disc))
    DirichletBC(space, x / sqrt(dot(x, x) + 1e-30), "on_boundary").apply(x)
    heat = Heat(Mesh(x), 2)
    flow = dwr.Stokes(heat.mesh, 1, {"on_boundary": perp(FacetNormal(heat.mesh))})
    assert errornorm(perp(heat.x), flow.velocity) < 2e-3
    carried = dwr.solve(dwr.Transport(heat.V, flow, 1), dwr.L2Norm(), [0, 1], max_loops=2, marking=dwr.Uniform())
    assert errornorm(perp(SpatialCoordinate(carried.velocity.function_space().mesh())), carried.velocity) < 1e-3


@pytest.mark.parametrize(
    "profile", [lambda y: sqrt(y * (0.41 - y)), lambda y: y ** (1 / 7), lambda y: sqrt(1 - (y / 0.205 - 1) ** 2)]
)
def test_data_that_ends_at_the_boundary(profile):
    heat = Heat(RectangleMesh(2, 3, 2.2, 0.41), 2)
    problem = heat.problem(DirichletBC(heat.V, profile(heat.x[1]), 1))
    result = dwr.solve(problem, heat.mass, [0, 1], max_loops=3, marking=dwr.Uniform(time=False))
    heights = np.linspace(0, 0.41, 13)[:-1]
    assert result.probe([(0, y) for y in heights], 1) == pytest.approx([profile(y) for y in heights], abs=1e-6)


@pytest.mark.parametrize("cell", ["triangle", slow("hexahedron")])
@pytest.mark.parametrize("height", [0.1, 0.41, 1, 49])
def test_a_root_is_zero_on_its_wall(cell, height):
    """In Dirichlet data, in a flux, and in the initial value."""
    mesh = unit_mesh(cell, 3)
    mesh.coordinates.dat.data[:, 1] *= height
    V = FunctionSpace(mesh, "CG", 1)
    u, v, y, H = Function(V), TestFunction(V), SpatialCoordinate(mesh)[1], Constant(height)
    root = (1 - y / H) ** (1 / 7) + sin(pi * y / H) ** (1 / Constant(7)) + sqrt(abs(cos(pi * y / (2 * H)))) ** 0.25
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx, u, DirichletBC(V, 1 + root, 4))
    goals = [dwr.Goal(u * ds(4)), dwr.Goal((1 + root) * u * ds(4))]
    assert dwr.solve(problem, goals, marking=scrambling(), max_loops=2).value == pytest.approx([1, 1], rel=1e-11)
    stored = Dt(u) * v * ds(4) + dot(grad(u), grad(v)) * dx
    result = dwr.forward(dwr.Problem(stored, u, initial=1 + root), dwr.Goal(final=u * ds(4)), times=[0, 1])
    assert result.value == pytest.approx(1, rel=1e-11)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", slow("hexahedron")])
def test_slopes_of_the_normal_are_firedrakes(cell):
    mesh = distorted(cell, curved=True)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, n = Function(V), TestFunction(V), FacetNormal(mesh)
    surface, faces = ds(degree=15), dS(degree=15)
    F = (dot(grad(u), grad(v)) + u * v - v) * dx(degree=15) + 0.1 * div(u * n) * v * surface
    functional = div(n) * u**2 * surface + avg(div(n) ** 2 * u) * faces
    problem = dwr.Problem(F, u)
    result = dwr.forward(problem, dwr.Goal(functional), quadrature=(8, 1))
    a = (dot(grad(w := TrialFunction(V)), grad(v)) + w * v) * dx(degree=15) + 0.1 * div(w * n) * v * surface
    solve(a == v * dx(degree=15), u, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    assert result.value == pytest.approx(assemble(functional), rel=1e-7)
    with pytest.raises(dwr.UnsupportedError, match="derivative of FacetNormal on a curved mesh"):
        dwr.forward(dwr.Problem(F, u, Dirichlet(0, range(1), div(n), (1,))))


def test_a_closed_curve_turns_once():
    """Each arc of this circle is a parabola, which turns by twice the angle between its chord and its end."""
    ring = ExtrudedMesh(CircleManifoldMesh(8, degree=2), 1, layer_height=1, extrusion_type="radial")
    V = FunctionSpace(ring, "CG", 1)
    u, v = Function(V), TestFunction(V)
    goal = dwr.Goal(u * div(FacetNormal(ring)) * ds_b)
    result = dwr.solve(dwr.Problem((u - 1) * v * dx, u), goal, marking=scrambling(), max_loops=3, quadrature=(8, 1))
    assert result.value == pytest.approx(-16 * np.arctan(2 * np.tan(np.pi / 16)), rel=1e-8)


def test_data_need_not_be_defined_off_its_boundary():
    heat = Heat()
    problem = heat.problem(DirichletBC(heat.V, sqrt(0.25 - heat.x[0]), 1), initial=sqrt(heat.x[0] * (1 - heat.x[0])))
    assert heat.scrambled(problem).value == pytest.approx(0.5)


class AtNodes(DirichletBC):
    def __init__(self, V, value, where):
        super().__init__(V, value, 0)
        points = Function(VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(SpatialCoordinate(V.mesh()))
        self.nodes = np.flatnonzero(where(*points.dat.data_ro.T))


@pytest.mark.parallel([1, 2])
def test_a_pinned_pressure():
    mesh = unit_mesh("triangle")
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (v, p), (w, q) = split(u := Function(W)), TestFunctions(W)
    F = (inner(Dt(v), w) + inner(grad(v), grad(w)) - p * div(w) - q * div(v) - w[0]) * dx
    corner = DirichletBC(W.sub(1), 2, ((2, 4),))
    for pin, mean in (AtNodes(W.sub(1), 2, lambda x, y: (x == 0.5) & (y == 0.5)), 2), (corner, 1.5):
        problem = dwr.Problem(F, u, [DirichletBC(W.sub(0), 0, "on_boundary"), pin])
        result = dwr.solve(problem, dwr.Goal(final=p * dx), [0, 1], time_degree=0, max_loops=2, marking=scrambling())
        assert result.value == pytest.approx(mean)  # p = x + const


@pytest.mark.parametrize("cell", ["triangle", slow("hexahedron")])
def test_the_end_of_a_line_that_conducts_may_be_held(cell):
    """A fracture along y = ½ is held at x = 0. The data is that of a solution whose flux there is π/2."""
    mesh = unit_mesh(cell, 2)
    x = SpatialCoordinate(mesh)
    marker = FunctionSpace(mesh, *(("HDiv Trace", 0) if cell == "triangle" else ("Q", 2)))
    mesh = RelabeledMesh(mesh, [Function(marker).interpolate(conditional(abs(x[1] - 0.5) < 1e-9, 1, 0))], [9])
    V = FunctionSpace(mesh, "CG", 1)
    u, v, x, n = Function(V), TestFunction(V), SpatialCoordinate(mesh), FacetNormal(mesh)("+")
    exact = 1 + sin(pi * x[0] / 2)
    rock = (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx + exact.dx(0) * v * ds(1)
    along, across = avg(grad(u)) - dot(avg(grad(u)), n) * n, dot(avg(grad(u)), n) * n
    F = rock + (dot(along, avg(grad(v))) + avg(div(grad(exact)) * v)) * dS(9) + (u - exact) * v * ds(2)
    end = AtNodes(V, 1, lambda x, y, *z: (x == 0) & (y == 0.5))
    result = dwr.solve(dwr.Problem(F, u, end), dwr.Goal(u * dx), relative_tolerance=1e-4, adapt_degrees=True)
    assert result.converged and abs(result.value - (1 + 2 / np.pi)) <= result.uncertainty
    at_origin = AtNodes(V, 1, lambda *x: sum(x) == 0)
    refused = [(F, at_origin), (rock + u * v * ds(2) + dot(across, avg(grad(v))) * dS(9), end)]
    if cell == "hexahedron":
        refused.append((F, AtNodes(V, 1, lambda x, y, z: (x + z == 0) & (y == 0.5))))
    for form, pin in refused:
        with pytest.raises(dwr.UnsupportedError, match="isolated points"):
            dwr.Problem(form, u, pin)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("quadrilateral", 2)])
def test_own_nodes_that_fill_facets_stand_for_those_facets(cell, degree):
    heat = Heat(unit_mesh(cell), degree)
    data, changed = heat.x[0] ** 2 - heat.x[1], DirichletBC(heat.V, heat.x[0] ** 2 - heat.x[1], 4)
    changed.nodes = DirichletBC(heat.V, 0, (1, 3)).nodes
    conditions = DirichletBC(heat.V, data, (1, 3)), AtNodes(heat.V, data, lambda x, y: x * y == 0), changed
    labelled, *others = (heat.scrambled(heat.problem(bc)) for bc in conditions)
    for other in others:
        assert (other.value, other.estimate) == pytest.approx((labelled.value, labelled.estimate), rel=1e-10)


def distorted(cell, curved=False):
    mesh, random = unit_mesh(cell, 2), np.random.default_rng(0)
    x = Function(VectorFunctionSpace(mesh, "CG", 1 + curved)).interpolate(SpatialCoordinate(mesh))
    x.dat.data[:] += 0.05 * random.random(x.dat.data.shape)
    return Mesh(x)


@pytest.mark.parametrize(
    ("cell", "curved", "family", "degree", "variant"),
    [
        ("interval", False, "CG", 2, "iso(3)"),
        ("triangle", False, "CG", 1, "iso"),
        ("triangle", False, "CG", 2, "alfeld"),
        ("quadrilateral", False, "RTCF", 2, None),
        ("quadrilateral", False, "CG", 1, "iso"),
        slow("triangle", False, "HCT", 3, None),
        slow("triangle", False, "Guzman-Neilan 1st kind H1", 1, None),
        slow("triangle", True, "RT", 1, None),
        slow("triangle", True, "Regge", 0, None),
        slow("tetrahedron", False, "DG", 1, "alfeld"),
        slow("tetrahedron", False, "CG", 1, "iso"),
    ],
)
def test_data_in_any_space_arrives_exactly(cell, curved, family, degree, variant):
    heat = Heat(distorted(cell, curved))
    f = Function(FunctionSpace(heat.mesh, family, degree, variant=variant))
    f.dat.data[:] = np.random.default_rng(1).random(f.dat.data.shape)
    # Firedrake has no facet integrals of macro elements on quadrilaterals. Piola's map needs more points.
    measures = [dx] if variant and cell == "quadrilateral" else [dx, ds(1)]
    problem = dwr.Problem(heat.F - sum(inner(f, f) * heat.v * measure for measure in measures), heat.u, initial=0)
    points = (13, 2) if family[0] == "R" else None
    result = dwr.solve(problem, heat.mass, [0, 1], time_degree=0, quadrature=points, max_loops=3, marking=scrambling())
    exact = assemble(sum(inner(f, f) * measure(degree=26 if points else 6) for measure in measures))
    assert [loop.value for loop in result.history] == pytest.approx([exact] * 3, rel=1e-11)


def test_macro_data_from_another_mesh_and_on_the_boundary():
    heat, coarse = Heat(unit_mesh("triangle", 2)), unit_mesh("triangle", 1)
    f = Function(FunctionSpace(coarse, "CG", 1, variant="iso"))
    f.dat.data[:] = np.arange(9) ** 2
    assert heat.settled(heat.problem(initial=f)).series(f**2 * dx(heat.mesh), 0) == pytest.approx(assemble(f**2 * dx))
    heat = Heat(coarse, 2)
    result, points = heat.settled(heat.problem(DirichletBC(heat.V, f / 2, 1))), [(0, 0), (0, 0.5), (0, 1)]
    assert 2 * result.probe(points, 1) == pytest.approx(PointEvaluator(coarse, points).evaluate(f))


def test_cell_averages_in_steps_of_firedrakes_own():
    heat = Heat(unit_mesh("triangle"), 2)
    u, v, old = heat.u, heat.v, Function(heat.V).interpolate(1 + heat.x[0] * heat.x[1])

    def form(rate):
        stored = (1 + cell_avg(heat.x[0])) * rate(lambda u: u + cell_avg(u)) * v
        return (stored + inner(grad(u), grad(v)) + cell_avg(u**2) * cell_avg(v)) * dx(degree=6)

    result = dwr.forward(
        dwr.Problem(form(lambda b: Dt(b(u))), u, initial=old), heat.mass, times=steps(2), time_degree=0
    )
    for _ in range(2):
        solve(form(lambda b: (b(u) - b(old)) / 0.5) == 0, u, solver_parameters={"snes_rtol": 1e-13})
        old.assign(u)
    assert result.value == pytest.approx(assemble(u * dx), rel=1e-10)


def test_cell_averages_follow_the_mesh_and_count_as_an_error():
    heat = Heat(unit_mesh("interval"), 2)
    (x,), u = heat.x, heat.u
    problem = dwr.Problem(
        (cell_avg(Dt(u)) + Dt(u) - Dt(cell_avg(as_vector([t * x**2, 1]))[0])) * heat.v * dx, u, initial=0
    )
    scrambled = dwr.solve(problem, heat.mass, steps(2), max_loops=3, marking=scrambling())
    assert scrambled.value == pytest.approx(1 / 6, rel=1e-12)
    result = dwr.solve(problem, dwr.Goal(final=x * u * dx), [0, 1], tolerance=1e-4)
    assert result.converged and result.value == pytest.approx(1 / 8, abs=1e-4)
