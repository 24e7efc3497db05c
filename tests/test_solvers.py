"""Every fast path agrees with the general one, and the work does not grow where it should not."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, scrambling, steps, unit_mesh, wave

import firedrake_dwr as dwr
from benchmarks.bump import bump_problem, irksome_run
from firedrake_dwr import internals, storage
from firedrake_dwr.algebra import choice, linear, options
from firedrake_dwr.forms.problem import Equation
from firedrake_dwr.meshes.forest import Forest
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.meshes.reading import read_roots
from firedrake_dwr.meshes.roots import Roots


def numbers(diffusion=0.1, **more):
    mesh = unit_mesh("quadrilateral", 4)
    problem = manufactured(mesh, wave(mesh), diffusion=diffusion)
    result = dwr.solve(problem, dwr.L2Norm(), steps(3), time_degree=2, max_loops=3, marking=scrambling(), **more)
    return np.array([(loop.value, loop.eta_time, loop.eta_space) for loop in result.history])


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (Equation, "separable", False),
        (Equation, "linear", False),
        (Roots, "affine", False),
        (choice, "MOST_DECOUPLED_NODES", 0),
    ],
    ids=["Kronecker", "linear", "affine", "decoupled"],
)
def test_fast_path_agrees_with_the_general_one(monkeypatch, owner, name, value):
    fast = numbers()
    if name == "linear":
        monkeypatch.setattr(Equation, "separable", False)
    monkeypatch.setattr(owner, name, value)
    assert np.allclose(numbers(), fast, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("diffusion", "separable"), [(1, True), (1e-6, True), (1e-6, False)])
def test_iterative_solver_agrees_with_the_direct_one(monkeypatch, diffusion, separable):
    monkeypatch.setattr(Equation, "separable", separable)
    direct, iterations, solve = numbers(diffusion), [], linear.Krylov.solve

    def counting(self, *args):
        solution = solve(self, *args)
        iterations.append(self.iterations)
        return solution

    monkeypatch.setitem(options.DIRECT_LIMIT, 2, 0)
    monkeypatch.setattr(linear.Krylov, "solve", counting)
    assert np.allclose(numbers(diffusion), direct, rtol=0, atol=1e-10)
    assert min(iterations) > 1 and max(iterations) < 60


def test_mumps_takes_over_where_multigrid_fails(monkeypatch):
    direct = numbers()
    monkeypatch.setitem(options.DIRECT_LIMIT, 2, 0)
    monkeypatch.setitem(options.TIME_BLOCKS, "ksp_max_it", 1)
    assert np.allclose(numbers(), direct, rtol=0, atol=1e-10)


def test_steps_agree_with_irksome():
    """An independent dG stepper, over enough equal steps for the factorisation to be shared and changed."""
    result = dwr.forward(bump_problem(32, 2, interpolate=True)[0], times=steps(10), time_degree=2, quadrature=(3, 3))
    assert assemble(result.at(1) * dx) == pytest.approx(irksome_run(32, (2, 2), 10, (3, 3))[1], abs=1e-10)


def test_equal_slabs_share_a_factorisation(monkeypatch):
    made, create = [], linear.Krylov._create
    monkeypatch.setattr(linear.Krylov, "_create", lambda *args: made.append(None) or create(*args))
    mesh = unit_mesh("quadrilateral")
    dwr.forward(manufactured(mesh, wave(mesh)), times=[*steps(5), 1.1, 1.2])
    assert len(made) == 2


def test_kernels_do_not_multiply_with_loops(monkeypatch):
    loaded, load, counts, scramble = [], internals.load_library, [], scrambling()
    monkeypatch.setattr(internals, "load_library", lambda *args: loaded.append(None) or load(*args))
    mesh = unit_mesh("quadrilateral")
    dwr.solve(
        manufactured(mesh, wave(mesh)),
        dwr.L2Norm(),
        steps(1),
        max_loops=6,
        marking=lambda indicators: counts.append(len(loaded)) or scramble(indicators),
    )
    assert 0 < counts[1] == len(loaded)


def test_solutions_beyond_the_budget_go_to_disk():
    budget, arrays = storage.Budget(COMM_WORLD, 200), np.random.default_rng(0).random((4, 5, 2))
    store = storage.Store(budget)
    for array in arrays:
        store.append(array)
    assert budget.left == 40 and all((store[n] == arrays[n]).all() for n in (3, 0, 2, 1))
    del store
    assert budget.left == 200
    assert np.allclose(numbers(memory=0), numbers(), rtol=0, atol=1e-14)


@pytest.mark.parallel(3)
@pytest.mark.timeout(300)
def test_cells_are_spread_evenly_after_local_refinement():
    forest = Forest(read_roots(unit_mesh("triangle", 1)))
    leaves = forest.root_keys
    for _ in range(12):
        assert np.ptp(COMM_WORLD.allgather(len(LeafMesh(forest, leaves).local))) <= 1
        leaves = forest.adapted(leaves, np.arange(len(leaves)) == 0, np.zeros(len(leaves), dtype=bool))
