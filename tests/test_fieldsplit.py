"""Systems by PETSc's fieldsplit and multigrid, forced onto small meshes: the answers, and the iterations."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, unit_mesh, with_limits

import firedrake_dwr as dwr
from firedrake_dwr import Dt
from firedrake_dwr.algebra import linear
from firedrake_dwr.forms.roles import FieldRoles

ITERATED = with_limits(direct=0, condensed=0, matrix_free=np.inf)


def stokes(mesh, inertia=False, viscosity=1.0, convection=False, is_enclosed=False):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    state = Function(W)
    (v, p), (w, q) = split(state), TestFunctions(W)
    x = SpatialCoordinate(mesh)
    F = (viscosity * inner(grad(v), grad(w)) - p * div(w) - q * div(v) - sin(3 * x[1]) * w[0]) * dx
    if convection:
        F += dot(dot(grad(v), v), w) * dx
    if inertia:
        F += dot(Dt(v), w) * dx
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    walls = DirichletBC(W.sub(0), 0, "on_boundary" if is_enclosed else (1, 3, 4))
    problem = dwr.Problem(F, state, walls, nullspace=nullspace if is_enclosed else None)
    return problem, dwr.Goal(final=x[1] * v[0] * dx), [0, 0.01] if inertia else None


def darcy(mesh):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    state = Function(W)
    (v, p), (w, q) = split(state), TestFunctions(W)
    x = SpatialCoordinate(mesh)
    k = 1e-9 * exp(3 * sin(4 * x[0]) * cos(3 * x[1]))
    F = (dot(v, w) / k - p * div(w) + q * div(v) - q) * dx
    return dwr.Problem(F, state), dwr.Goal(p * dx), None


def biot(mesh, with_flux=False):
    spaces = [VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)]
    if with_flux:
        spaces[1:] = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "RT", 1)
    W = MixedFunctionSpace(spaces)
    state = Function(W)
    (u, p, *flux), (w, q, *test) = split(state), TestFunctions(W)
    F = (2 * inner(sym(grad(u)), grad(w)) + (div(u) - p) * div(w) + Dt(div(u)) * q) * dx + w[0] * ds(2)
    bcs = [DirichletBC(W.sub(0), 0, 1)]
    if with_flux:
        F += (dot(flux[0], test[0]) - p * div(test[0]) + q * div(flux[0])) * dx
    else:
        F += dot(grad(p), grad(q)) * dx
        bcs.append(DirichletBC(W.sub(1), 0, 2))
    return dwr.Problem(F, state, bcs), dwr.Goal(final=p * dx), [0, 0.05]


def beam(mesh):
    """Eight times as long as thick, so that it bends."""
    mesh.coordinates.dat.data[:, 0] *= 8
    V = VectorFunctionSpace(mesh, "CG", 1)
    u, w = Function(V), TestFunction(V)
    F = (2 * inner(sym(grad(u)), grad(w)) + 1.5 * div(u) * div(w) + w[1]) * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, 1)), dwr.Goal(u[1] * dx), None


def exchange(mesh, degree=1):
    """Two species that a fast reaction keeps in balance."""
    V = FunctionSpace(mesh, "CG", degree)
    state = Function(V * V)
    (a, b), (v, w) = split(state), TestFunctions(V * V)
    x = SpatialCoordinate(mesh)
    F = Dt(a) * v + Dt(b) * w + dot(grad(a), grad(v)) + 0.1 * dot(grad(b), grad(w)) + 1e7 * (a - 2 * b) * (v - w)
    problem = dwr.Problem((F - exp(-5 * dot(x, x)) * v) * dx, state, DirichletBC((V * V).sub(0), 0, 2))
    return problem, dwr.Goal(final=a * dx), [0, 0.1]


CASES = {
    "Stokes": (stokes, FieldRoles((1,), (1,))),
    "enclosed, with inertia": (lambda mesh: stokes(mesh, inertia=True, is_enclosed=True), FieldRoles((1,), (1,))),
    "Navier-Stokes": (lambda mesh: stokes(mesh, viscosity=0.05, convection=True), FieldRoles((1,), (1,))),
    "Darcy": (darcy, FieldRoles((1,), (1,), (0,))),
    "Biot": (biot, FieldRoles((), (1,))),
    "Biot with a flux": (lambda mesh: biot(mesh, with_flux=True), FieldRoles((1,), (1,), (2,))),
    "beam": (beam, FieldRoles()),
    "exchange": (exchange, FieldRoles()),
}


@pytest.fixture
def iterations(monkeypatch):
    """Those of each solve by PETSc. Factors take one, and a solve that fails leaves none."""
    counts, apply = [], linear.Krylov.apply

    def counting(self, *arguments):
        solution = apply(self, *arguments)
        counts.append(self.iterations)
        return solution

    monkeypatch.setattr(linear.Krylov, "apply", counting)
    return counts


def check_against_factors(name, cell, iterations):
    """On hanging nodes, with the dual's transposed matrices in one degree more."""

    def numbers(solvers):
        case = CASES[name][0](unit_mesh(cell, 4 if cell == "triangle" else 2))
        result = dwr.solve(*case, max_loops=2, marking=scrambling(), solver_parameters=solvers)
        return np.array([(loop.value, loop.value + loop.estimate) for loop in result.history])

    factored = numbers(None)
    iterations.clear()
    assert np.allclose(numbers(ITERATED), factored, rtol=1e-6, atol=0)
    assert min(iterations) > 1


@pytest.mark.parametrize("name", CASES)
def test_the_form_shows_its_saddle_point_and_iterations_give_the_factored_answer(name, iterations):
    make, roles = CASES[name]
    assert make(unit_mesh("triangle", 2))[0].roles == roles
    check_against_factors(name, "triangle", iterations)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_on_tetrahedra(name, iterations):
    check_against_factors(name, "tetrahedron", iterations)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", ["enclosed, with inertia", "Biot with a flux", "beam", "exchange"])
def test_on_two_ranks(name, iterations):
    check_against_factors(name, "triangle", iterations)


@pytest.mark.parametrize(("cell", "sides"), [("triangle", (12, 38)), slow("tetrahedron", (5, 11))])
@pytest.mark.parametrize("name", CASES)
def test_ten_times_the_cells_take_at_most_half_as_many_iterations_again(name, cell, sides, iterations):
    most = []
    for cells in sides:
        mesh = unit_mesh(cell, cells)
        if name == "beam":
            mesh = UnitSquareMesh(8 * cells, cells) if cell == "triangle" else UnitCubeMesh(8 * cells, cells, cells)
        problem, goal, times = CASES[name][0](mesh)
        iterations.clear()
        dwr.forward(problem, goal, times=times, solver_parameters=ITERATED)
        assert min(iterations) > 1
        most.append(max(iterations))
    assert most[1] <= 1.5 * most[0]


def test_a_large_navier_stokes_flow_gets_the_fieldsplit(iterations):
    def velocity(solvers):
        x, _ = SpatialCoordinate(mesh := unit_mesh("triangle", 8))
        walls = {(1, 2, 3): (0, 0), 4: (16 * x**2 * (1 - x) ** 2, 0)}
        return dwr.NavierStokes(mesh, 0.02, walls, solver_parameters=solvers).velocity.dat.data

    factored = velocity(None)
    iterations.clear()
    assert np.allclose(velocity(ITERATED), factored, rtol=0, atol=1e-9) and min(iterations) > 1


@pytest.mark.parametrize(
    "given",
    [
        {"fieldsplit_0_pc_type": "gamg"},
        {"fieldsplit_1_pc_type": "jacobi"},
        {"pc_fieldsplit_type": "additive"},
        {"pc_fieldsplit_schur_precondition": "selfp"},
        {"fieldsplit_1": {"ksp_type": "gmres", "ksp_rtol": 1e-3}},
    ],
)
def test_a_users_options_change_single_blocks_of_the_stokes_fieldsplit(given):
    mesh = unit_mesh("triangle", 6)
    poiseuille = as_vector([SpatialCoordinate(mesh)[1] * (1 - SpatialCoordinate(mesh)[1]), 0])
    usual, flow = (dwr.Stokes(mesh, 1, {1: poiseuille, (3, 4): (0, 0)}, solver_parameters=o) for o in (None, given))
    assert errornorm(poiseuille, flow.velocity) < 1e-9 and flow.iterations != usual.iterations
