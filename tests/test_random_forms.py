"""Seeded random forms from all the UFL that is accepted, against Firedrake's own `assemble`."""

from functools import cache

import numpy as np
import pytest
import ufl
from firedrake import *
from support import slow, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t
from firedrake_dwr.forms import accepted
from firedrake_dwr.forms.expressions import nodes
from firedrake_dwr.forms.time import clock
from firedrake_dwr.interop.reading import read_field
from firedrake_dwr.kernels.batch import Batch
from firedrake_dwr.kernels.inputs import Inputs
from firedrake_dwr.kernels.rules import Rule
from firedrake_dwr.kernels.slab_forms import FunctionalFactory
from firedrake_dwr.meshes.cell_sizes import InverseAxes
from firedrake_dwr.meshes.faces import faces_of
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.spaces.element import interpolation
from firedrake_dwr.spaces.time_basis import time_basis

i, j = indices(2)


def small(a):
    return a / (2 + 2 * a**2)


def matrix(a, b):
    return as_matrix([[2 + small(a), small(b)], [small(a * b), 2 - small(b)]])


def of_variable(a, b):
    w = variable(a - t)
    return diff(w**2 * b / 2, w)


# Each takes two scalars that hold the unknown, and gives one.
OPERATIONS = [
    lambda a, b: a * b - a / (2 + b**2) + (1 + a**2) ** small(b),
    lambda a, b: abs(a - 0.3) + conj(b) * real(a) + min_value(a, b) * max_value(a, 0.4),
    lambda a, b: sqrt(1 + a**2) + exp(small(b)) * ln(2 + small(a)),
    lambda a, b: cos(a) * sin(b) + tan(small(a)),
    lambda a, b: cosh(small(a)) * sinh(small(b)) + tanh(a),
    lambda a, b: acos(small(a)) * asin(small(b)) + atan(a) + atan2(a, 2 + small(b)) + erf(b),
    lambda a, b: bessel_J(1, a) + bessel_Y(0, 2 + small(b)),
    lambda a, b: conditional(And(lt(a, b), Not(ge(b, 0.7))), a, 2 * b) + sign(a - 0.5) * b,
    lambda a, b: conditional(Or(gt(a, 0.6), le(b, 0.2)), a * b, 1) + conditional(Or(eq(a, 9), ne(b, 9)), b, 0),
    lambda a, b: as_tensor(matrix(a, b)[i, j], (j, i))[0, i] * as_vector([a, b])[i],
    lambda a, b: dot(outer(as_vector([a, 1]), perp(as_vector([b, a]))).T, as_vector([1, b]))[0],
    lambda a, b: cross(as_vector([a, b, 1]), as_vector([b, 2, a]))[2],
    lambda a, b: det(matrix(a, b)) + inv(matrix(b, a))[0, 1] + tr(cofac(matrix(a, b)) + Identity(2)),
    lambda a, b: inner(dev(matrix(a, b)), sym(matrix(b, a)) + skew(matrix(a, b))),
    of_variable,
    lambda a, b: a("+") * b("-"),
]
SPACES = {
    "interval": [("DG", 0), ("CG", 3), ("Hermite", 3), ("R", 0), ("CG", 1, "iso")],
    "triangle": [("RT", 2), ("N1curl", 1), ("BDM", 1), ("CR", 1), ("Regge", 1), ("Bubble", 3), ("DG", 2, "equispaced")],
    "quadrilateral": [("RTCF", 1), ("RTCE", 2), ("DQ", 1), ("DPC", 1), ("S", 2), ("DQ L2", 1), ("CG", 3, "equispaced")],
    "tetrahedron": [("N1curl", 1), ("CG", 2)],
    "hexahedron": [("DQ", 1), ("CG", 2)],
}
CASES = [("interval", 0), ("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 3)]


def distorted(cell, random):
    mesh = unit_mesh(cell, 1 if cell in ("tetrahedron", "hexahedron") else 2)
    mesh.coordinates.dat.data[:] += 0.1 * random.random(mesh.coordinates.dat.data.shape)
    return mesh


def filled(space, random):
    function = Function(space)
    for part in function.subfunctions:
        part.dat.data[:] = random.random(part.dat.data.shape)
    return function


def entry(tensor, random):
    return tensor[tuple(int(random.integers(n)) for n in tensor.ufl_shape)] if tensor.ufl_shape else tensor


class Case:
    """The operations are dealt out among four seeds. `form` gives the same integrals for any unknown."""

    def __init__(self, cell, seed):
        self.seed, self.random = seed, np.random.default_rng(seed)
        self.mesh = mesh = distorted(cell, self.random)
        scalar, vector = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
        self.V = [vector * FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 2), vector, scalar][seed % 4]
        # Firedrake integrates macro elements by another rule, so those stand in polynomials: see test_reading.py.
        spaces = [FunctionSpace(mesh, *s[:2], variant=(*s, None)[2]) for s in SPACES[cell] if "iso" not in s]
        spaces += [TensorFunctionSpace(mesh, "CG", 1, symmetry=True), scalar * vector]
        self.data = [filled(space, self.random) for space in spaces] + [Constant(self.random.random((3, 2)))]
        sizes = [CellDiameter, MinCellEdgeLength, MaxCellEdgeLength] + [
            CellVolume,
            Circumradius,
        ] * mesh.ufl_cell().is_simplex
        self.data += [SpatialCoordinate(mesh), *(size(mesh) for size in sizes)]
        self.area = FacetArea(mesh) if mesh.ufl_cell().is_simplex else 1
        self.operations = np.random.default_rng(seed // 4).permutation(OPERATIONS)[seed % 4 :: 4]

    def form(self, u, v, rate, measures):
        random, (x, n) = np.random.default_rng(self.seed), (SpatialCoordinate(self.mesh), FacetNormal(self.mesh))
        pool = [entry(self.data[number], random) for number in random.permutation(len(self.data))]

        def mixture(share):
            return (
                0.3 * entry(u, random) + 0.2 * t * entry(u, random) + 0.1 * sum(pool[share :: 2 * len(self.operations)])
            )

        field, g = x * entry(u, random), self.data[0]
        slopes = div(field) + nabla_div(t * field) + entry(nabla_grad(field), random) + entry(grad(grad(u)), random)
        slopes += entry(curl(field), random) if len(x) > 1 else entry(diff(g * entry(g, random), g), random)
        F = rate(mixture(0) ** 2) * entry(v, random) * measures[0] + slopes * entry(grad(v), random) * measures[0]
        F += dot(n, field) * entry(v, random) * measures[1]
        # The same from either side, since Firedrake's '+' is not ours.
        own, tested = mixture(1) + entry(grad(u), random) * n[0], entry(v, random)
        F += (jump(own) * jump(tested * pool[0]) + avg(own**2) * avg(tested)) * self.area * measures[2]
        # Polynomials, since Firedrake has another rule for averages. On distorted hexahedra that is not exact for them.
        a, b = entry(u, random), entry(v, random)
        if self.mesh.ufl_cell().cellname != "hexahedron":
            F += (sin(cell_avg(t * a**2)) * cell_avg(a * b) + a * cell_avg(x[0] * a) * b) * measures[0]
        for number, operation in enumerate(self.operations):
            F += operation(mixture(2 * number), mixture(2 * number + 1)) * entry(v, random) * measures[0]
        return F


@cache
def problem_of(cell, seed):
    case = Case(cell, seed)
    u, v = Function(case.V), TestFunction(case.V)
    return case, dwr.Problem(case.form(u, v, Dt, (dx, ds(1), dS)) + derivative(inner(u, u) ** 2 * dx, u, v), u)


@pytest.mark.parametrize(
    ("cell", "seed"), CASES + [slow(cell, seed) for seed, cell in enumerate(3 * list(SPACES), start=4)]
)
def test_residual_and_jacobian_are_those_of_firedrake(cell, seed):
    case, problem = problem_of(cell, seed)
    start, step, time, inputs = 0.3, 0.5, time_basis(1), Inputs(case.mesh, 3)
    functions = {name: [filled(case.V, case.random) for _ in range(2)] for name in "uzw"}
    values = {name: np.stack([on_cells(f, problem, inputs) for f in pair], 2) for name, pair in functions.items()}
    volume = FunctionalFactory(problem, problem.element, time, Rule(3, 2), inputs).over_slab(problem.terms.volume)
    roots = LeafMesh(inputs.forest, inputs.forest.root_keys)
    batch = Batch(roots.local, start, step, {"u": values["u"]}, mesh=roots)
    residual = np.sum(volume.derivative(batch, "z") * values["z"])
    (own, across), sides = volume.matrices(batch), faces_of(roots).leaves
    action = np.einsum("cis,cisjt,cjt", values["z"], own, values["w"])
    action += np.einsum("fais,faisjt,fajt", values["z"][sides], across, values["w"][sides[:, ::-1]])

    # The same Gauss points in time, and a symmetric rule in space, so that the order of the vertices does not matter.
    now, scale, (first, second) = Constant(0), Function(FunctionSpace(case.mesh, "CG", 1)), start + step * time.nodes
    u, z, w = (a + (b - a) * (t - first) / (second - first) for a, b in functions.values())
    u, measures = u + scale * w, (dx(degree=5), ds(1, degree=5), dS(degree=5))
    F = case.form(u, z, lambda b: diff(b, t), measures) + 4 * inner(u, u) * inner(u, z) * measures[0]
    forms = [
        ufl.replace(form, {clock: now})
        for form in map(
            ufl.algorithms.expand_derivatives, (F, derivative(F, scale, Function(scale.function_space()).assign(1)))
        )
    ]
    expected = np.zeros(2)
    for instant in first, second:
        now.assign(instant)
        expected += [step / 2 * assemble(form) for form in forms]
    assert [residual, action] == pytest.approx(expected.tolist(), rel=1e-10)


def on_cells(function, problem, inputs):
    blocks = []
    for part, block in zip(function.subfunctions, problem.element.blocks, strict=True):
        field = read_field(part, inputs.forest)
        blocks.append(field.values @ interpolation(field.element, type(field.element)((block,))).T)
    return np.hstack(blocks)


def test_the_forms_hold_all_that_is_accepted():
    integrals = [integral for case in CASES for integral in problem_of(*case)[1].F.integrals()]
    seen = {type(node) for integral in integrals for node in nodes(integral.integrand())}
    # Firedrake has no InverseAxes: test_units.py checks it.
    assert (accepted.OPERATORS | accepted.LITERALS | accepted.GEOMETRY) - seen == {InverseAxes}
