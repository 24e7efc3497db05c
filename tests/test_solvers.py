"""Every fast path agrees with the general one, and the work does not grow where it should not."""

import logging

import numpy as np
import pytest
from firedrake import *
from scipy.sparse import identity
from scipy.sparse.linalg import splu
from support import manufactured, scrambling, steps, unit_mesh, wanting, wave, with_limits

import firedrake_dwr as dwr
from benchmarks.bump import bump_problem, irksome_run
from benchmarks.systems import taylor_green
from firedrake_dwr import internals, memory, storage
from firedrake_dwr.algebra import condensed, linear, options
from firedrake_dwr.algebra.plan import Candidate
from firedrake_dwr.forms.weak_form import WeakForm
from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.coarse_mesh import CoarseMesh
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.slabs import nonlinear

BY_MULTIGRID = wanting(
    iterations=(Candidate.NEWTON,), matrix=(Candidate.TRIANGULAR,), petsc=(Candidate.MULTIGRID, Candidate.AS_GIVEN)
)


def factorisations(monkeypatch):
    made, create = [], condensed.Condensed.__init__
    monkeypatch.setattr(condensed.Condensed, "__init__", lambda *args: made.append(None) or create(*args))
    return made


def numbers(diffusion=0.1, **more):
    mesh = unit_mesh("quadrilateral", 4)
    problem = manufactured(mesh, wave(mesh), diffusion=diffusion)
    result = dwr.solve(problem, dwr.L2Norm(), steps(3), time_degree=2, max_loops=3, marking=scrambling(), **more)
    return np.array([(loop.value, loop.eta_time, loop.eta_space) for loop in result.history])


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (WeakForm, "separable", False),
        (WeakForm, "linear", False),
        (CoarseMesh, "affine", False),
    ],
    ids=["Kronecker", "linear", "affine"],
)
def test_fast_path_agrees_with_the_general_one(monkeypatch, owner, name, value):
    fast = numbers()
    if name == "linear":
        monkeypatch.setattr(WeakForm, "separable", False)
    monkeypatch.setattr(owner, name, value)
    assert np.allclose(numbers(), fast, rtol=0, atol=1e-10)


def test_condensed_factors_agree_with_mumps():
    assert np.allclose(numbers(solver_parameters=wanting(matrix=(Candidate.DECOUPLED,))), numbers(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("diffusion", "separable"), [(1, True), (1e-6, True), (1e-6, False)])
def test_iterative_solver_agrees_with_the_direct_one(monkeypatch, diffusion, separable):
    monkeypatch.setattr(WeakForm, "separable", separable)
    direct, iterations, solve = numbers(diffusion), [], linear.Krylov.apply

    def counting(self, *args):
        solution = solve(self, *args)
        iterations.append(self.iterations)
        return solution

    monkeypatch.setattr(linear.Krylov, "apply", counting)
    assert np.allclose(numbers(diffusion, solver_parameters=BY_MULTIGRID), direct, rtol=0, atol=1e-10)
    assert min(iterations) > 1 and max(iterations) < 60


def test_mumps_takes_over_where_multigrid_fails(monkeypatch):
    direct = numbers()
    monkeypatch.setitem(options.MULTIGRID, "ksp_max_it", 1)
    assert np.allclose(numbers(solver_parameters=BY_MULTIGRID), direct, rtol=0, atol=1e-10)


def test_steps_agree_with_irksome():
    """An independent dG stepper, over enough equal steps for the factorisation to be shared and changed."""
    result = dwr.forward(bump_problem(32, 2, interpolate=True)[0], times=steps(10), time_degree=2, quadrature=(3, 3))
    assert assemble(result.at(1) * dx) == pytest.approx(irksome_run(32, (2, 2), 10, (3, 3))[1], abs=1e-10)


def test_equal_slabs_share_a_factorisation(monkeypatch):
    made = factorisations(monkeypatch)
    mesh = unit_mesh("quadrilateral")
    dwr.forward(manufactured(mesh, wave(mesh)), times=[*steps(5), 1.1, 1.2])
    assert len(made) == 2


def test_kernels_do_not_multiply_with_loops(monkeypatch):
    loaded, load, counts, scramble = [], internals.cached_in_memory, [], scrambling()
    monkeypatch.setattr(internals, "cached_in_memory", lambda *args: loaded.append(None) or load(*args))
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
    budget, arrays = storage.MemoryBudget(COMM_WORLD, 200), np.random.default_rng(0).random((4, 5, 2))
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
    forest = forest_on(read_roots(unit_mesh("triangle", 1)))
    leaves = forest.root_keys
    for _ in range(12):
        assert np.ptp(COMM_WORLD.allgather(len(LeafMesh(forest, leaves).local))) <= 1
        leaves = forest.adapted(leaves, np.arange(len(leaves)) == 0, np.zeros(len(leaves), dtype=bool))


def test_mumps_takes_over_where_the_unpivoted_lu_fails(monkeypatch):
    """With factors that are wrong, and do not say so."""
    methods, create = [], linear.Krylov._create
    monkeypatch.setattr(linear.Krylov, "_create", lambda self, *a: methods.append(self.method) or create(self, *a))
    V = VectorFunctionSpace(unit_mesh("interval", 4), "CG", 1, dim=2)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem((dwr.Dt(u[0]) * v[1] + dwr.Dt(u[1]) * v[0] - v[1]) * dx, u, initial=(0, 0))
    monkeypatch.setattr(condensed, "splu", lambda matrix, *args, **more: splu(identity(matrix.shape[0], format="csc")))
    assert dwr.forward(problem, dwr.Goal(final=u[0] * dx), times=[0, 2], time_degree=0).value == pytest.approx(2)
    assert [method.parameters["pc_factor_mat_solver_type"] for method in methods] == ["mumps"]


@pytest.mark.parallel([1, 2])
def test_kept_factors_give_newtons_solution_and_dual(monkeypatch):
    """Navier–Stokes with a null space. Any solver option asks for SNES, and for the matrices of whole slabs."""
    problem, goal, times = taylor_green(3)

    def run(**more):
        result = dwr.solve(problem, goal, times, max_loops=2, marking=scrambling(), **more)
        return np.array([(loop.value, loop.eta_time, loop.eta_space) for loop in result.history])

    by_newton = run(solver_parameters={"pc_type": "lu"})
    monkeypatch.setattr(nonlinear, "by_snes", None)
    monkeypatch.setattr(linear.Krylov, "_create", None)
    assert np.allclose(run(), by_newton, rtol=1e-5, atol=0)
    made = factorisations(monkeypatch)
    dwr.forward(problem, times=steps(12))
    assert len(made) <= 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_enclosed", [False, True])
def test_stokes_iterations_do_not_grow_with_the_length_of_a_channel(is_enclosed):
    def iterations(length, solvers=None):
        mesh = RectangleMesh(3 * length, 3, length, 1)
        y = SpatialCoordinate(mesh)[1]
        poiseuille = as_vector([y * (1 - y), 0])
        stokes = dwr.Stokes(
            mesh, 1, {(1, 2) if is_enclosed else 1: poiseuille, (3, 4): (0, 0)}, solver_parameters=solvers
        )
        assert errornorm(poiseuille, stokes.velocity) < 1e-8
        return stokes.iterations

    with_mass_alone = iterations(64)
    lubricated = with_limits(lubrication=0)
    assert iterations(64, lubricated) <= min(1.3 * iterations(8, lubricated), with_mass_alone / 2)


def test_stokes_by_multigrid_agrees_with_factored_blocks():
    def flow(solvers=None):
        y = SpatialCoordinate(mesh := unit_mesh("quadrilateral", 12))[1]
        stokes = dwr.Stokes(mesh, 1, {1: (sin(pi * y) ** 2, 0), (3, 4): (0, 0)}, solver_parameters=solvers)
        return stokes.velocity.dat.data, stokes.iterations

    factored, few = flow()
    iterated, more = flow(with_limits(direct=0))
    assert np.allclose(iterated, factored, rtol=0, atol=1e-9) and few < more < 200


@pytest.mark.parametrize(
    ("parameters", "command_line"),
    [
        ({"pc_type": "cholesky"}, {}),
        ({"ksp_type": "gmres", "pc_type": "gamg"}, {}),
        ({"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 0.1}, {}),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}, {"dwr_pc_type": "jacobi"}),
        ({}, {"dwr_pc_type": "gamg", "dwr_dual_pc_type": "cholesky"}),
    ],
)
def test_solver_options_do_not_change_the_answer(parameters, command_line):
    direct, database = numbers(), PETSc.Options()
    try:
        for name, value in command_line.items():
            database[name] = value
        assert np.allclose(numbers(solver_parameters=parameters), direct, rtol=0, atol=1e-9)
        assert all(database.getString(name) == value for name, value in command_line.items())
    finally:
        for name in command_line:
            database.delValue(name)


def test_the_memory_is_the_jobs(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    for line, folder, name, unlimited in (
        ("0::/job/step", "", "memory.max", "max"),
        ("0::/job/step", "", "memory.high", "max"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", str(2**63)),
    ):
        memory.MEMBERSHIP.write_text(f"1:cpu:/other\n{line}\n")
        (tmp_path / folder / "job" / "step").mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "job" / name).write_text("4000000\n")
        (tmp_path / folder / "job" / "step" / name).write_text(unlimited)
        assert storage.MemoryBudget(COMM_WORLD).left == 1e6
        (tmp_path / folder / "job" / name).unlink()


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_sub_communicators_share_the_node():
    assert storage.MemoryBudget(COMM_SELF).left == storage.MemoryBudget(COMM_WORLD).left


def test_factors_stay_sparse_beside_hanging_nodes(monkeypatch):
    """SuperLU's own count of entries holds those that relaxed supernodes pad with zeros."""
    factors, factor = [], condensed.unpivoted_lu
    monkeypatch.setattr(condensed, "unpivoted_lu", lambda matrix: factors.append(factor(matrix)) or factors[-1])

    def most_cells(indicators):
        refine = [abs(cells) >= np.quantile(abs(cells), 0.3) for cells in indicators.space]
        return dwr.Marks(bisect=[False], refine=refine, coarsen=[np.zeros_like(marks) for marks in refine])

    mesh = unit_mesh("triangle", 4)
    dwr.solve(manufactured(mesh, wave(mesh)), dwr.L2Norm(), [0, 1], max_loops=6, marking=most_cells)
    largest = max(factors, key=lambda lu: lu.shape[0])
    unknowns = largest.shape[0]
    # With relaxed supernodes these are 1.4 and 6.0.
    assert unknowns > 10_000 and largest.nnz < 1.05 * (largest.L.nnz + largest.U.nnz)
    assert largest.nnz < 5 * unknowns * np.log2(unknowns)


def test_debugging_shows_the_plan_of_each_slab(caplog):
    mesh = unit_mesh("quadrilateral")
    with caplog.at_level(logging.DEBUG, "firedrake_dwr"):
        dwr.solve(manufactured(mesh, wave(mesh)), dwr.L2Norm(), steps(2))
    plans = [message for message in caplog.messages if "matrix: static condensation and SuperLU, else" in message]
    assert sum(message.startswith("primal, t = ") for message in plans) == 2
    assert any(message.startswith("dual of enriched, t = 0.5 to 1,") for message in plans)
