"""Our kernels against TSFC's for the same extruded integrand, on a mesh that is the reference slab itself."""

from logging import INFO

import finat.ufl
import numpy as np
import pytest
import ufl
from firedrake import *
from support import unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, internals, t
from firedrake_dwr.kernels import compiled
from firedrake_dwr.kernels.batch import Batch
from firedrake_dwr.kernels.extrusion import Extrusion
from firedrake_dwr.kernels.inputs import Inputs
from firedrake_dwr.kernels.rules import Rule
from firedrake_dwr.kernels.slab_forms import FunctionalFactory
from firedrake_dwr.meshes.lagrange import lagrange
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.meshes.reference import reference_cell
from firedrake_dwr.spaces.time_basis import time_basis

RANDOM = np.random.default_rng(0)


def skewed(cell):
    mesh = unit_mesh(cell, 2)
    dim = mesh.geometric_dimension
    points = mesh.coordinates.dat.data.reshape(-1, dim)
    points[:] = points @ (np.eye(dim) + 0.2 * np.arange(dim**2).reshape(dim, dim) / dim**2)
    return mesh


def data(mesh, family, degree):
    function = Function(FunctionSpace(mesh, family, degree))
    function.dat.data[:] = 1 + RANDOM.random(function.dat.data.shape)
    return function


def linear(mesh, degree):
    """On each cell its coefficients are constants, so that a simplex sums over modes."""
    V = FunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    k, head = data(mesh, "DG", 0), data(mesh, "CG", 1)
    carried = Dt(u) + dot(grad(head), grad(u))
    return dwr.Problem((carried * v + k * inner(grad(u), grad(v)) + (carried - div(grad(u))) * v.dx(0)) * dx, u)


def nonlinear(mesh, degree):
    V = VectorFunctionSpace(mesh, "CG", degree, dim=2) * FunctionSpace(mesh, "CG", 1)
    state = Function(V)
    (u, p), (v, q) = split(state), TestFunctions(V)
    source = sin(SpatialCoordinate(mesh)[0]) * exp(t) * data(mesh, "CG", 2)
    F = dot(Dt(u), v) + (1 + p**2) * inner(grad(u), grad(v)) + (Dt(p**3) + u[0] * u[1].dx(0) - source) * q
    return dwr.Problem(F * dx, state)


def volume_and_batch(problem, time_degree, rule):
    inputs = Inputs(problem.mesh, rule.space)
    time = time_basis(time_degree)
    volume = FunctionalFactory(problem, problem.element, time, rule, inputs).over_slab(problem.terms.volume)
    roots = LeafMesh(inputs.forest, inputs.forest.root_keys)
    values = {name: RANDOM.random((len(roots.local), problem.element.size, time.size)) for name in "uzw"}
    return volume, Batch(roots.local, 0.3, 0.5, values, mesh=roots)


def by_tsfc(volume, batches, rule):
    """For each batch, the functional on its first cell."""
    slots = volume._slots
    cell = slots.roots.cell
    bases = {"interval": UnitIntervalMesh(1), "triangle": UnitTriangleMesh()}
    slab = ExtrudedMesh(bases.get(cell.name) or UnitSquareMesh(1, 1, quadrilateral=True), 1)
    product = finat.ufl.TensorProductElement(lagrange(cell, 1).ufl, lagrange(reference_cell("interval"), 1).ufl)
    corners = Function(VectorFunctionSpace(slab, product))
    vertices = np.column_stack([lagrange(cell, 1).nodes.repeat(2, 0), np.tile([0, 1], len(cell.vertices))])
    corners.dat.data[corners.function_space().cell_node_list[0]] = vertices
    slab = Mesh(corners)

    extrusion = Extrusion(slots, on_faces=False)
    integrand = sum(map(extrusion, volume.terms)) * extrusion.scaling(volume.terms[0])
    images = {ufl.SpatialCoordinate(extrusion.slab): SpatialCoordinate(slab)}
    for terminal in extrusion.terminals:
        is_field = isinstance(terminal, ufl.Coefficient)
        images[terminal] = Function(FunctionSpace(slab, terminal.ufl_element())) if is_field else terminal
    form = ufl.replace(integrand, images) * dx(domain=slab, degree=(2 * rule.space - 1, 2 * rule.time - 1))
    for batch in batches:
        for slot, terminal in zip(slots.all, extrusion.terminals, strict=True):
            if slot.block is not None and terminal in ufl.algorithms.extract_coefficients(integrand):
                field = images[terminal]
                field.dat.data[field.function_space().cell_node_list[0]] = slot.source(batch)[0].reshape(
                    -1, *field.ufl_shape
                )
            elif slot.block is None and not slot.by_facet:
                terminal.assign(slot.source(batch)[0])
        yield assemble(form)


@pytest.mark.parametrize(
    ("cell", "maker", "degree", "time_degree"),
    [
        ("interval", nonlinear, 11, 2),
        ("triangle", linear, 3, 2),
        ("triangle", nonlinear, 4, 1),
        ("quadrilateral", nonlinear, 2, 2),
    ],
)
def test_values_and_derivatives_are_those_of_tsfc(cell, maker, degree, time_degree):
    rule = Rule(degree + 1, time_degree + 1)
    volume, batch = volume_and_batch(maker(skewed(cell), degree), time_degree, rule)
    u, z, w = (batch.values[name] for name in "uzw")
    shifted = [Batch(batch.cells, 0.3, 0.5, {"u": u + shift * w, "z": z}) for shift in (0, 1, -1, 2, -2)]
    value, *around = by_tsfc(volume, shifted, rule)
    slope = np.dot([8, -8, -1, 1], around) / 12  # This is exact, since the form is at most cubic in u.
    assert volume.derivative(batch)[0] == pytest.approx(value, rel=1e-10)
    assert np.sum(volume.derivative(batch, "z")[0] * z[0]) == pytest.approx(value, rel=1e-10)
    assert np.sum(volume.derivative(batch, "u")[0] * w[0]) == pytest.approx(slope, rel=1e-10)
    assert np.einsum("is,isjt,jt", z[0], volume.cell_matrices(batch)[0], w[0]) == pytest.approx(slope, rel=1e-10)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("triangle", 8), ("tetrahedron", 2), ("tetrahedron", 5)])
def test_a_sum_over_modes_is_the_matrix_times_the_values(cell, degree):
    volume, batch = volume_and_batch(linear(skewed(cell), degree), 1, Rule(degree + 1, 2))
    matrices = volume.cell_matrices(batch)
    for variable, given, pattern in ("z", "u", "cisjt,cjt->cis"), ("u", "z", "cisjt,cis->cjt"):
        product = np.einsum(pattern, matrices, batch.values[given])
        assert volume.derivative(batch, variable) == pytest.approx(product, abs=1e-11 * abs(product).max())


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_higher_degrees_need_no_new_code(cell, monkeypatch):
    codes = []
    library = internals.compiled_library
    monkeypatch.setattr(internals, "cached_in_memory", lambda comm, key, make: make())
    monkeypatch.setattr(
        internals, "compiled_library", lambda code, is_quick=False: codes.append(code) or library(code, is_quick)
    )
    for degree in 3, 4, 7:
        volume, batch = volume_and_batch(linear(skewed(cell), degree), degree, Rule(degree + 2, degree + 2))
        volume.derivative(batch, "z")
    assert len({code for code in codes if "void pointwise" in code}) == 1 < len(codes)


def test_a_run_says_that_it_compiles(monkeypatch, caplog):
    def run():
        caplog.clear()
        monkeypatch.setattr(compiled, "_last_notice", -np.inf)
        dwr.forward(linear(skewed("interval"), 1), times=[0, 1])
        return caplog.text.count("Compiling")

    caplog.set_level(INFO, "firedrake_dwr")
    run()
    assert run() == 0
    monkeypatch.setattr(internals, "cached_in_memory", lambda comm, key, make: make())
    monkeypatch.setattr(internals, "cached_code", lambda key, generate: generate())
    assert run() == 1
