"""Extruded meshes, assembled loads and rates on faces, against plain Firedrake and the flat mesh."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
BASES = ["interval", "quadrilateral"]


def layered(base, periodic=False):
    """The base has two regions."""
    mesh = unit_mesh(base, 2)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    return ExtrudedMesh(RelabeledMesh(mesh, [left], [7]), 3, periodic=periodic)


def euler(form, u, bcs, step=0.5):
    """One implicit step from the values of u, for `form(rate)`, where `rate(b)` takes a function of the unknown."""
    old = u.copy(deepcopy=True)
    solve(form(lambda b: (b(u) - b(old)) / step) == 0, u, bcs, solver_parameters=DIRECT | {"snes_rtol": 1e-13})


def check_every_measure(base, family):
    mesh = layered(base)
    V = FunctionSpace(mesh, family, 2 if base == "interval" else 1)
    u, v = Function(V), TestFunction(V)
    x = SpatialCoordinate(mesh)
    z = x[len(x) - 1]
    k = Function(FunctionSpace(mesh, "DG", 0, vfamily="CG", vdegree=1)).interpolate(1 + z + x[0])
    F = (k * dot(grad(u), grad(v)) + u * v) * dx - v * dx(7)
    F += (u - x[0]) * v * ds_b + 2 * u * v * ds_v(1) - z * v * ds_v - 3 * v * ds_t(7)
    F += (2 * u("+") - 1) * v("+") * dS_h + avg(u) * avg(v) * dS_v - avg(v) * dS_h(7)
    bcs = [DirichletBC(V, z, 2), DirichletBC(V, 1, "bottom")] if family == "CG" else []
    if family == "DQ":
        F += 9 * jump(u) * jump(v) * (dS_h + dS_v)
    functional = u * ds_t + u * u * ds_v + u * ds_tb + avg(u) * dS_h + z * u * dx
    result = dwr.forward(dwr.Problem(F, u, bcs), dwr.Goal(functional))
    solve(F == 0, u, bcs, solver_parameters=DIRECT)
    assert result.value == pytest.approx(assemble(functional), rel=1e-9)
    assert assemble(result.at() * dx) == pytest.approx(assemble(u * dx), rel=1e-9)


@pytest.mark.parametrize(
    ("base", "family"),
    [("interval", "CG"), ("triangle", "CG"), ("triangle", "DQ"), slow("interval", "DQ"), slow("quadrilateral", "CG")],
)
def test_every_measure_is_firedrakes(base, family):
    check_every_measure(base, family)


def test_a_numerical_flux_holds_on_new_faces():
    """u = exp(−x), carried by upwind fluxes."""
    mesh = ExtrudedMesh(unit_mesh("interval"), 2)
    V = FunctionSpace(mesh, "DQ", 1)
    u, v, outward = Function(V), TestFunction(V), FacetNormal(mesh)[0]
    leaving = max_value(outward, 0) * u
    F = u * (v - v.dx(0)) * dx + leaving * v * ds_v - v * ds_v(1)
    flux = jump(leaving) * jump(v)
    result = dwr.solve(dwr.Problem(F + flux * (dS_h + dS_v), u), dwr.Goal(u * dx), relative_tolerance=1e-6)
    assert result.converged and len(result.history) > 1 and result.value == pytest.approx(1 - np.exp(-1), rel=1e-6)
    with pytest.raises(dwr.UnsupportedError, match="numerical flux in dS"):
        dwr.solve(dwr.Problem(F + flux * dS_v, u), dwr.Goal(u * dx), relative_tolerance=1e-6)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_on_several_ranks():
    check_every_measure("interval", "CG")
    check_rates_on_faces("triangle", lambda u: u)
    check_loads_off_the_volume("triangle", 2)


@pytest.mark.parametrize("base", BASES)
def test_a_run_is_that_on_the_flat_mesh(base):
    """On an extruded mesh, "on_boundary" means only the sides."""
    flat = unit_mesh("quadrilateral" if base == "interval" else "hexahedron", 2)
    top = 2 * flat.geometric_dimension
    results = []
    for mesh, sides, lid in (
        (flat, range(1, top - 1), top),
        (ExtrudedMesh(unit_mesh(base, 2), 2), ["on_boundary"], "top"),
    ):
        V = FunctionSpace(mesh, "CG", 1)
        x = SpatialCoordinate(mesh)
        bcs = [DirichletBC(V, 0, side) for side in sides] + [DirichletBC(V, t * x[0] * (1 - x[0]), lid)]
        problem = dwr.Transport(V, as_vector([1] + [x[0]] * (len(x) - 1)), 0.3, source=1, supg="auto", bcs=bcs)
        goals = [dwr.BoundaryFlux(lid), dwr.Maximum(problem.u * dx)]
        results.append(dwr.solve(problem, goals, steps(2), max_loops=2))
    assert results[1].history[-1].dofs == results[0].history[-1].dofs
    assert results[1].value == pytest.approx(results[0].value, rel=1e-9)
    assert results[1].estimate == pytest.approx(results[0].estimate, rel=1e-6)


def test_a_ring_from_radial_or_periodic_extrusion():
    ring = ExtrudedMesh(CircleManifoldMesh(8), 2, layer_height=0.5, extrusion_type="radial")
    for mesh, wall in (ring, "bottom"), (layered("interval", periodic=True), 1):
        V = FunctionSpace(mesh, "CG", 2)
        u, v = Function(V), TestFunction(V)
        F = (dot(grad(u), grad(v)) - SpatialCoordinate(mesh)[1] ** 2 * v) * dx
        bc = DirichletBC(V, 0, wall)
        result = dwr.forward(dwr.Problem(F, u, bc), dwr.Goal(u * u * dx), quadrature=(8, 1))
        solve(F == 0, u, bc, solver_parameters=DIRECT, form_compiler_parameters={"quadrature_degree": 15})
        assert result.value == pytest.approx(assemble(u * u * dx), rel=1e-8)


@pytest.mark.parametrize("layers", ["radial", "downward", "turned"])
def test_plus_is_the_lower_layer_however_the_layers_lie(layers):
    if layers == "radial":
        mesh = ExtrudedMesh(CircleManifoldMesh(8), 3, layer_height=0.5, extrusion_type="radial")
    else:
        mesh = ExtrudedMesh(unit_mesh("interval", 2), 3, layer_height=-0.5 if layers == "downward" else 0.5)
    if layers == "turned":
        mesh.coordinates.dat.data[:] = -mesh.coordinates.dat.data_ro[:, ::-1]
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    flux = avg(u) * dot(avg(SpatialCoordinate(mesh)), FacetNormal(mesh)("+")) * dS_h
    problem = dwr.Problem((u - 1) * v * dx, u)
    result = dwr.solve(problem, dwr.Goal(flux), marking=scrambling(), max_loops=3)
    u.assign(1)
    assert result.value == pytest.approx(assemble(flux), rel=1e-10)


@pytest.mark.parametrize("base", ["interval", slow("quadrilateral")])
def test_a_mixed_method(base):
    mesh = layered(base)
    W = FunctionSpace(mesh, "RTCF" if base == "interval" else "NCF", 1) * FunctionSpace(mesh, "DQ", 0)
    state = Function(W)
    (q, p), (w, r) = split(state), TestFunctions(W)
    F = (dot(q, w) - p * div(w) + (div(q) - 1) * r) * dx + dot(w, FacetNormal(mesh)) * ds_t
    bc = DirichletBC(W.sub(0), 0, "bottom")
    result = dwr.forward(dwr.Problem(F, state, bc), dwr.Goal(p * dx))
    solve(F == 0, state, bc, solver_parameters=DIRECT | {"pc_factor_mat_solver_type": "mumps"})
    assert result.value == pytest.approx(assemble(p * dx), rel=1e-10)
    assert assemble(split(result.at())[0][1] ** 2 * dx) == pytest.approx(assemble(q[1] ** 2 * dx), rel=1e-9)


def test_flows_and_their_velocities():
    mesh = ExtrudedMesh(unit_mesh("interval", 3), 3)
    z = SpatialCoordinate(mesh)[1]
    stokes = dwr.Stokes(mesh, 1, {1: (z * (1 - z), 0), ("top", "bottom"): (0, 0)})
    assert assemble(stokes.velocity[0] * ds_v(2)) == pytest.approx(1 / 6)
    darcy = dwr.Darcy(mesh, bcs={"bottom": 1, "top": 0})
    assert assemble(darcy.velocity[1] * ds_t) == pytest.approx(1)
    given = Function(FunctionSpace(mesh, "RTCF", 1)).interpolate(as_vector([0, 1]))
    for velocity in darcy.velocity, given:
        V = FunctionSpace(mesh, "DQ", 1)
        problem = dwr.Transport(V, velocity, source=1, bcs=DirichletBC(V, 0, "bottom"))
        assert dwr.forward(problem, dwr.Goal(problem.u * ds_t)).value == pytest.approx(1)


def test_what_an_extrusion_cannot_have_is_named():
    V = FunctionSpace(layered("interval"), "CG", 1, vfamily="CG", vdegree=2)
    u = Function(V)
    with pytest.raises(dwr.UnsupportedError, match="another family or degree in the vertical"):
        dwr.Problem(u * TestFunction(V) * dx, u)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_cofunction_is_a_load(is_mixed):
    mesh = unit_mesh("triangle", 3)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    V = V * VectorFunctionSpace(mesh, "CG", 1) if is_mixed else V
    u, v = Function(V), TestFunction(V)
    load = assemble(sin(3 * x) * (v[0] + v[2] if is_mixed else v) * dx)
    F = (inner(grad(u), grad(v)) + inner(u, v)) * dx - 2 * load
    problem = dwr.Problem(F, u, initial=0)
    load *= 3  # A run reads it as it starts.
    result = dwr.solve(problem, dwr.L2Norm())
    solve(F == 0, u, solver_parameters=DIRECT)
    assert result.value == pytest.approx(norm(u), rel=1e-10)


def point_load(v, point):
    points = FunctionSpace(VertexOnlyMesh(v.function_space().mesh(), [point]), "DG", 0)
    return assemble(interpolate(v, Cofunction(points.dual()).assign(1)))


def read(load, u, bcs=()):
    dwr.Problem(inner(u, TestFunction(u.function_space())) * dx - load, u, bcs).snapshot(steady=True)


def check_loads_off_the_volume(cell, degree):
    mesh = unit_mesh(cell, 4)
    V = FunctionSpace(mesh, "CG", degree)
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    f, wall = Function(V), DirichletBC(V, 0, 1)
    coordinates = Function(VectorFunctionSpace(mesh, "CG", degree)).interpolate(x).dat.data_ro.reshape(-1, len(x))

    def volume(density):
        f.dat.data[:] = density(coordinates)
        return assemble(f * v * dx)

    for density in lambda x: 1, lambda x: np.sin(np.pi * x).prod(1), lambda x: np.exp(-20 * ((x - 0.4) ** 2).sum(1)):
        read(load := volume(density), u)
        wall.zero(load)
        read(load, u, wall)
    read(assemble(conditional(x[0] < 0.5, 1, 0) * v * dx), u)
    middle = Function(FunctionSpace(mesh, "CG", 1)).interpolate(conditional(abs(x[0] - 0.5) < 1e-9, 1, 0))
    sheet = avg(conditional(middle > 0.999, v, 0)) * dS
    for load in *map(assemble, (v * ds(2), -v * ds, sheet)), point_load(v, (0.31, 0.77, 0.42)[: len(x)]):
        for beside in 0, 3:
            with pytest.raises(dwr.UnsupportedError, match="Cofunction whose load is concentrated near x.*ds.label"):
                read(Cofunction(V.dual()).assign(load + beside * volume(lambda x: 1)), u, wall)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 1), ("triangle", 2), slow("quadrilateral", 3), slow("tetrahedron", 1), slow("hexahedron", 2)],
)
def test_a_cofunction_must_lie_in_the_volume(cell, degree):
    check_loads_off_the_volume(cell, degree)


def test_a_random_density_is_a_load_in_the_volume():
    V = FunctionSpace(unit_mesh("interval", 2000), "CG", 1)
    f = Function(V, val=np.random.default_rng(0).random(V.dim()))
    read(assemble(f * TestFunction(V) * dx), Function(V))


@pytest.mark.parametrize(("family", "degree"), [("CG", 2), ("DG", 1), ("RT", 1)])
def test_a_traction_on_one_field_is_refused(family, degree):
    mesh = unit_mesh("triangle", 3)
    V = (FunctionSpace if family == "RT" else VectorFunctionSpace)(mesh, family, degree) * FunctionSpace(mesh, "CG", 1)
    u, (v, q), x = Function(V), TestFunctions(V), SpatialCoordinate(mesh)
    weight = (v[0] * (1 + x[1]) + q) * dx
    read(assemble(weight), u)
    with pytest.raises(dwr.UnsupportedError, match="Cofunction whose load is concentrated"):
        read(assemble(weight + 2 * dot(v, FacetNormal(mesh)) * ds(4)), u)


def check_rates_on_faces(cell, stored):
    mesh = unit_mesh(cell, 3)
    V = FunctionSpace(mesh, "DG" if cell == "triangle" else "DQ", 1)
    u, v = Function(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    u.interpolate(x * y)

    def form(rate):
        on_faces = rate(lambda u: stored(jump(u))) * jump(v) + rate(avg) * avg(v) + jump(u) * jump(v)
        return (rate(lambda u: u) * v + dot(grad(u), grad(v)) - x * v) * dx + on_faces * dS

    problem = dwr.Problem(form(lambda b: Dt(b(u))), u)
    result = dwr.forward(problem, dwr.Goal(final=x * u * u * dx), times=steps(2), time_degree=0)
    for _ in range(2):
        euler(form, u, [])
    assert result.value == pytest.approx(assemble(x * u * u * dx), rel=1e-9)


@pytest.mark.parametrize(("cell", "stored"), [("triangle", lambda u: u), ("quadrilateral", lambda u: u + u**3)])
def test_rates_on_faces_are_firedrakes(cell, stored):
    check_rates_on_faces(cell, stored)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_rate_under_a_penalty_converges_and_is_estimated(cell):
    """∂ₜ(u − Δu) − Δu = 0, with an interior penalty in both terms."""
    mesh = unit_mesh(cell, 2)
    V = FunctionSpace(mesh, "DG" if cell == "triangle" else "DQ", 2)
    u, v = Function(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    n = FacetNormal(mesh)
    w = u + Dt(u)
    penalty = avg(20 * FacetArea(mesh) / CellVolume(mesh))
    F = (Dt(u) * v + dot(grad(w), grad(v))) * dx
    F += (penalty * jump(w) * jump(v) - dot(avg(grad(w)), jump(v, n)) - dot(avg(grad(v)), jump(w, n))) * dS
    mode = cos(pi * x) * cos(pi * y)
    problem = dwr.Problem(F, u, initial=mode)
    true = np.exp(-2 * pi**2 / (1 + 2 * pi**2)) / 4
    result = dwr.solve(problem, dwr.Goal(final=mode * u * dx), [0, 1], relative_tolerance=1e-2)
    assert result.converged and abs(result.value - true) <= result.uncertainty
    scrambled = dwr.solve(problem, dwr.Goal(final=mode * u * dx), steps(3), marking=scrambling(), max_loops=3)
    assert scrambled.estimate == pytest.approx(true - scrambled.value, rel=0.2)
