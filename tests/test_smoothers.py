"""What smooths a matrix-free solve: incomplete factors of the refined matrix, and Jacobi's method by node."""

import numpy as np
import pytest
from firedrake import *
from support import slow, unit_mesh, wanting
from test_fieldsplit import exchange, stokes

import firedrake_dwr as dwr
from firedrake_dwr.algebra import block_triangular, incomplete, two_level
from firedrake_dwr.algebra.plan import Candidate
from firedrake_dwr.meshes.lagrange import lagrange
from firedrake_dwr.meshes.reference import CELL_NAMES, reference_cell
from firedrake_dwr.spaces.refined import on_lattice, to_coefficients

BOTH = wanting(iterations=(Candidate.MATRIX_FREE,), price_of_factors=np.inf)
JACOBI = wanting(**vars(BOTH.wanted) | {"smoothers": (Candidate.JACOBI,)})


@pytest.fixture
def steps_of(monkeypatch):
    """Gives a run's result, and the steps of smoothing in its duals and its check."""
    counts, solve = [], two_level.TwoLevel.solve

    def counting(self, *arguments):
        before = self.steps
        values = solve(self, *arguments)
        counts.append(self.steps - before)
        return values

    def run(case, solvers):
        counts.clear()
        return dwr.solve(*case, tolerance=1e3, solver_parameters=solvers), sum(counts)

    monkeypatch.setattr(two_level.TwoLevel, "solve", counting)
    return run


@pytest.mark.parametrize("name", CELL_NAMES)
@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_lattice_fills_the_cell_and_integrates_linear_functions_exactly(name, degree):
    cell = reference_cell(name)
    linear, basis = lagrange(cell, 1), lagrange(cell, degree)
    affine = np.column_stack([np.ones(len(basis)), basis.nodes])
    points, weights = cell.quadrature(2)
    jets = np.tile(np.eye(cell.dim + 1), (len(points), 1, 1))
    jets[:, 1:, 0] = points
    exact = np.einsum("q,qia,qjb->abij", weights, jets, jets).reshape(-1, cell.dim + 1, cell.dim + 1)
    assert np.allclose(affine.T @ on_lattice(basis) @ affine, exact, atol=1e-12)
    assert np.allclose(on_lattice(linear).reshape(len(exact), -1) @ to_coefficients(linear), np.eye(len(exact)))


def carried(cell, cells, flow, in_time, diffusion=1e-4, stretch=1, robin=False):
    mesh = unit_mesh(cell, cells)
    mesh.coordinates.dat.data[:, 1] /= stretch
    x = SpatialCoordinate(mesh)
    swirl = -sin(pi * x[0]) * cos(pi * x[1]), cos(pi * x[0]) * sin(pi * x[1]), 0.1
    velocity = {"straight": (1, 0.5 / stretch, 0.25), "swirl": swirl}[flow][: len(x)]
    V = FunctionSpace(mesh, "CG", 1)
    walls = DirichletBC(V, 0, (1, 3, 5)[: len(x)])
    problem = dwr.Transport(V, velocity, diffusion, source=exp(-20 * dot(x, x)), supg="auto", bcs=walls)
    if robin:
        problem = dwr.Problem(problem.F + 1e4 * problem.u * TestFunction(V) * ds(4), problem.u, walls)
    return problem, dwr.Goal(final=problem.u * dx), [0, 0.5, 1, 1.5, 2] if in_time else None


CONVECTION = {
    "straight": lambda: carried("triangle", 24, "straight", False),
    "in time": lambda: carried("triangle", 24, "straight", True),
    "recirculating": lambda: carried("triangle", 24, "swirl", False),
    "stretched": lambda: carried("triangle", 24, "straight", True, stretch=10),
    "slivers": lambda: carried("triangle", 24, "straight", False, diffusion=1e-7, stretch=100),
    "quadrilaterals": lambda: carried("quadrilateral", 16, "swirl", True),
    "a stiff wall": lambda: carried("triangle", 24, "straight", True, robin=True),
    "tetrahedra": lambda: carried("tetrahedron", 8, "straight", False),
    "hexahedra": lambda: carried("hexahedron", 6, "straight", False),
}


def check_fewer_steps(name, steps_of):
    """On so small a mesh, the steps before the factors are chosen are a large part of all."""
    found, few = steps_of(CONVECTION[name](), BOTH)
    _, many = steps_of(CONVECTION[name](), JACOBI)
    exact = dwr.solve(*CONVECTION[name](), tolerance=1e3)
    assert abs(found.estimate - exact.estimate) <= 0.03 * exact.uncertainty
    assert found.uncertainty == pytest.approx(exact.uncertainty, rel=0.1)
    assert 0 < 1.5 * few <= many


@pytest.mark.parametrize("name", [slow(name) if "hedra" in name else name for name in CONVECTION])
def test_incomplete_factors_save_steps_under_convection(name, steps_of):
    check_fewer_steps(name, steps_of)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_incomplete_factors_on_two_ranks(steps_of):
    check_fewer_steps("in time", steps_of)


SADDLE_POINTS = {
    "Stokes": lambda: stokes(unit_mesh("tetrahedron", 3)),
    "Navier-Stokes": lambda: stokes(unit_mesh("triangle", 12), viscosity=0.05, convection=True),
    "enclosed, with inertia": lambda: stokes(unit_mesh("quadrilateral", 8), inertia=True, is_enclosed=True),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", SADDLE_POINTS)
def test_the_pressures_gradient_saves_steps(name, steps_of, monkeypatch):
    monkeypatch.setattr(two_level.TwoLevel, "weak_contraction", 0)
    monkeypatch.setattr(two_level.TwoLevel, "steps_for_stronger", 0)
    monkeypatch.setattr(two_level.TwoLevel, "least_steps_left", 0)
    found, few = steps_of(SADDLE_POINTS[name](), BOTH)
    monkeypatch.setattr(block_triangular.Gradient, "times", lambda *_: 0)
    _, many = steps_of(SADDLE_POINTS[name](), BOTH)
    exact = dwr.solve(*SADDLE_POINTS[name](), tolerance=1e3)
    assert abs(found.estimate - exact.estimate) <= 0.03 * exact.uncertainty
    assert 0 < few < many


def test_unstable_factors_give_way_to_jacobis_method(monkeypatch, steps_of):
    case = carried("triangle", 12, "straight", True)
    by_jacobi, _ = steps_of(case, JACOBI)
    tried = []
    monkeypatch.setattr(
        incomplete.IncompleteFactors, "solve_modes", lambda self, loads, _: tried.append(None) or np.nan * loads
    )
    found, _ = steps_of(case, BOTH)
    assert tried and abs(found.estimate - by_jacobi.estimate) <= 0.03 * by_jacobi.uncertainty


def test_a_fast_reaction_costs_no_more_steps_than_diffusion(steps_of):
    """Jacobi's method for single dofs would take hundreds. Both fields are quadratic, and their coarse level linear."""
    found, count = steps_of(exchange(unit_mesh("triangle", 8), degree=2), JACOBI)
    exact = dwr.solve(*exchange(unit_mesh("triangle", 8), degree=2), tolerance=1e3)
    assert abs(found.estimate - exact.estimate) <= 0.03 * exact.uncertainty and 0 < count <= 40


def test_a_wave_in_one_long_step(steps_of):
    V = FunctionSpace(unit_mesh("triangle", 16), "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (dwr.Dt(dwr.Dt(u)) * v + dot(grad(u), grad(v)) - v) * dx
    case = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(final=u * dx), [0, 1]
    found, count = steps_of(case, JACOBI)
    assert found.estimate == pytest.approx(dwr.solve(*case).estimate, rel=0.02) and count <= 40
