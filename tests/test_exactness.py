"""Identities that hold to rounding, on meshes with hanging nodes that change from slab to slab."""

import numpy as np
import pytest
from firedrake import *
from support import CELLS, manufactured, mesh_at, scrambling, turn_cells, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

TIMES = [0, 0.4, 1]


def polynomial(mesh, p, r):
    """One expression for all degrees, so that they share kernels."""
    x = SpatialCoordinate(mesh)
    s = dot(Constant([0.5, -0.3, 0.4][: len(x)]), x)
    a, b = Constant([1.0 * (k <= p) for k in range(4)]), Constant([1.0 * (k <= r) for k in range(4)])
    return (a[0] + s * (a[1] + s * (a[2] + s * a[3]))) * (b[0] + t * (b[1] + t * (b[2] + t * b[3])))


def small_mesh(cell):
    return unit_mesh(cell, 1 if cell == "tetrahedron" else 2)


def check_reproduces(mesh, p, r, **marks):
    exact = polynomial(mesh, p, r)
    result = dwr.solve(
        manufactured(mesh, exact, p),
        dwr.L2Error(exact),
        TIMES,
        time_degree=r,
        max_loops=4,
        marking=scrambling(share=0.1 if mesh.geometric_dimension == 3 else 0.25, **marks),
    )
    assert result.history[-1].max_cells > result.history[0].max_cells
    assert max(loop.value for loop in result.history) < 1e-10


def check_conserves_mass(cell, **marks):
    mesh = small_mesh(cell)
    V = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)[0]
    problem = dwr.Transport(V, diffusion=0.01, initial=5 * x**4)
    marking = scrambling(share=0.15, **marks)
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), TIMES, max_loops=4, marking=marking)
    assert len({mesh_at(result, time).comm.allreduce(mesh_at(result, time).cell_set.size) for time in TIMES}) > 1
    assert np.allclose([assemble(result.at(time) * dx) for time in result.times[1:]], 1, rtol=0, atol=1e-12)


def check_estimate_is_the_enriched_change(cell, **marks):
    mesh = small_mesh(cell)
    x, values = SpatialCoordinate(mesh)[0], []
    for p, r in (1, 0), (2, 1):
        problem = manufactured(mesh, wave(mesh), p, supg=0.2 if p == 1 else 0.2 / 4)
        goal = dwr.Goal(running=x * problem.u * dx + t * problem.u * ds(2), final=problem.u * dx)
        marking = scrambling(share=0.1, **marks)
        values.append(dwr.solve(problem, goal, TIMES, time_degree=r, quadrature=(4, 4), max_loops=3, marking=marking))
    for coarse, enriched in zip(values[0].history, values[1].history, strict=True):
        assert abs(coarse.estimate) > 1e-4
        assert coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-11)


@pytest.mark.parametrize("r", [0, 1, 2, 3])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_discrete_solution_comes_back_in_all_degrees(p, r):
    check_reproduces(unit_mesh("quadrilateral"), p, r)


@pytest.mark.parametrize(("cell", "p"), [("interval", 3), ("triangle", 3), ("tetrahedron", 2), ("hexahedron", 2)])
def test_discrete_solution_comes_back_on_all_cells(cell, p):
    check_reproduces(small_mesh(cell), p, 1)


@pytest.mark.parametrize("by_direction", [False, True])
def test_discrete_solution_comes_back_on_distorted_quadrilaterals(by_direction):
    mesh = unit_mesh("quadrilateral")
    x, y = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x + 0.3 * x * y, y - 0.2 * x * y * y]))
    check_reproduces(mesh, 2, 1, by_direction=by_direction)


@pytest.mark.parametrize("cell", CELLS)
def test_mass_is_conserved(cell):
    check_conserves_mass(cell)


@pytest.mark.parametrize("cell", CELLS)
def test_estimate_is_the_change_to_the_enriched_solution(cell):
    check_estimate_is_the_enriched_change(cell)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cell", ["quadrilateral", "prism", "hexahedron"])
def test_identities_on_cells_that_are_turned_and_cut_at_random(monkeypatch, cell, seed):
    factors = np.random.default_rng(seed).random(3) * 1e4
    turn_cells(monkeypatch, lambda centres: (centres.round(6) @ factors[: centres.shape[1]]).astype(int))
    check_reproduces(small_mesh(cell), 3 if cell == "quadrilateral" else 2, 1, seed=seed, by_direction=True)
    check_conserves_mass(cell, seed=seed, by_direction=True)
    check_estimate_is_the_enriched_change(cell, seed=seed, by_direction=True)


@pytest.mark.parallel(2)
@pytest.mark.timeout(900)
def test_identities_in_parallel(monkeypatch):
    for cell in CELLS:
        check_reproduces(small_mesh(cell), 2 if cell in CELLS[3:] else 3, 1)
        check_conserves_mass(cell)
        check_estimate_is_the_enriched_change(cell)
    for cell in "quadrilateral", "prism", "hexahedron":
        test_identities_on_cells_that_are_turned_and_cut_at_random(monkeypatch, cell, 3)


def test_dual_degrees_may_be_any_higher_ones():
    mesh, values = unit_mesh("interval"), []
    for p, r in (1, 0), (3, 3):
        problem = manufactured(mesh, wave(mesh), p, supg=0.2 if p == 1 else 0.2 / 4)
        goal = dwr.Goal(running=problem.u * dx)
        values.append(dwr.solve(problem, goal, TIMES, time_degree=r, quadrature=(5, 5), dual_degrees=(p + 2, r + 3)))
    assert values[0].estimate == pytest.approx(values[1].value - values[0].value, abs=1e-12)


def test_coefficients_may_vary_in_space_and_time():
    mesh = unit_mesh("triangle")
    V, (x, y), exact = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), polynomial(mesh, 1, 1)
    density, porosity, reaction, v = 1 + x * t, 2 - y + t, t * y, as_vector([y * t, 1 - x])
    diffusion = as_matrix([[1 + t, x / 4], [x / 4, 1 + y]])
    source = density * Dt(porosity * exact) - div(porosity * diffusion * grad(exact)) + dot(v, grad(exact))
    problem = dwr.Transport(
        V,
        v,
        diffusion,
        reaction=reaction,
        density=density,
        porosity=porosity,
        supg=0.2,
        source=source + reaction * exact,
        bcs=DirichletBC(V, exact, "on_boundary"),
        initial=exact,
    )
    assert dwr.solve(problem, dwr.L2Error(exact), TIMES, max_loops=3, marking=scrambling()).value < 1e-10


def test_nonlinear_storage_is_conserved():
    mesh = unit_mesh("interval", 4)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    stored = (1 + x) * (1 + u / 2) * u
    problem = dwr.Problem(Dt(stored) * v * dx + 0.1 * inner(grad(u), grad(v)) * dx, u, initial=x**2)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), TIMES, max_loops=4, marking=scrambling())
    assert np.allclose(
        result.series(stored * dx, result.times[1:]), 1 / 3 + 1 / 4 + 1 / 10 + 1 / 12, rtol=0, atol=1e-11
    )
