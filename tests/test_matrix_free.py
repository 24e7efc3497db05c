"""The corrections that large slabs get in place of factorisations, forced onto small ones and compared with those."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, scrambling, slow, steps, unit_mesh, wanting, wave, with_jacobi_alone, with_limits

import firedrake_dwr as dwr
from firedrake_dwr import Dt
from firedrake_dwr.algebra import two_level
from firedrake_dwr.algebra.iterative_refinement import LinearSolveError
from firedrake_dwr.algebra.plan import Candidate
from firedrake_dwr.slabs.assembler import SlabAssembler


def transport(cell, space="CG", degree=1):
    mesh = unit_mesh(cell, 4 if cell in ("triangle", "quadrilateral") else 2)
    if space == "CG":
        problem = manufactured(mesh, wave(mesh), degree)
    else:
        V = FunctionSpace(mesh, "DG", degree)
        problem = dwr.Transport(V, (1, 0.5), 0.1, source=wave(mesh), bcs=DirichletBC(V, 0, 1))
    return problem, [dwr.Goal(problem.u * dx), dwr.Goal(final=problem.u * ds(2))], steps(2)


def conduction():
    """Nonlinear and steady, with a flux as its goal."""
    mesh = unit_mesh("triangle", 4)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = ((1 + u**2) * inner(grad(u), grad(v)) - 5 * SpatialCoordinate(mesh)[1] * v) * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, (1, 3))), [dwr.BoundaryFlux(1), dwr.Goal(u**2 * dx)], None


def storage():
    """Nonlinear under Dt, in units far from one."""
    mesh = unit_mesh("quadrilateral", 4)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = 1e-9 * (Dt(u + u**3 / 1e12) * v + 0.1 * inner(grad(u), grad(v))) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, 1), 1e6 * sin(2 * SpatialCoordinate(mesh)[0]))
    return problem, [dwr.Goal(final=u * dx)], steps(2)


def carried(kind):
    mesh = unit_mesh("triangle", 4)
    x, y = SpatialCoordinate(mesh)
    if kind == "Darcy":
        flow = dwr.Darcy(mesh, 1 + x * y, bcs={1: 1, 2: 0})
    else:
        lid = as_vector([16 * x**2 * (1 - x) ** 2, 0])
        flow = getattr(dwr, kind)(mesh, 0.1, bcs={(1, 2, 3): (0, 0), 4: lid})
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, flow.velocity, 0.05, source=exp(x), bcs=DirichletBC(V, 0, 1))
    return problem, [dwr.Goal(y * problem.u * dx)], None


CASES = {
    "triangle": lambda: transport("triangle"),
    "quadrilateral": lambda: transport("quadrilateral"),
    "tetrahedron": lambda: transport("tetrahedron"),
    "hexahedron": lambda: transport("hexahedron"),
    "cubic": lambda: transport("triangle", degree=3),
    "discontinuous": lambda: transport("triangle", "DG"),
    "conduction": conduction,
    "storage": storage,
    "Stokes": lambda: carried("Stokes"),
    "NavierStokes": lambda: carried("NavierStokes"),
    "Darcy": lambda: carried("Darcy"),
}
SLOW = "quadrilateral", "hexahedron", "cubic", "NavierStokes"
WITHOUT_MATRICES = wanting(iterations=(Candidate.MATRIX_FREE,), price_of_factors=np.inf)
"""It has no fallback to the fine level's matrix."""


def on_hanging_nodes(name, solvers=None):
    return dwr.solve(*CASES[name](), max_loops=2, marking=scrambling(), anisotropic=False, solver_parameters=solvers)


def assert_estimates_agree(found, exact):
    """To a few percent of the uncertainty, and within what the budget sets aside, unless that is next to nothing."""
    assert found.history[-1].dofs == exact.history[-1].dofs
    assert found.value == pytest.approx(exact.value, rel=1e-9)
    last, uncertainty = exact.history[-1], np.array(exact.uncertainty)
    for part in "eta_time", "eta_space", "eta_flow":
        assert (abs(np.subtract(found.history[-1][part], last[part])) <= 0.03 * uncertainty).all()
    algebra = np.array([budget["algebra"] for budget in found.budget])
    assert (algebra <= 0.1 * uncertainty).all()
    assert (abs(np.subtract(found.history[-1].estimate, last.estimate)) <= algebra + 0.01 * uncertainty).all()


@pytest.mark.parametrize("name", [slow(name) if name in SLOW else name for name in CASES])
def test_the_estimate_is_that_of_the_factored_dual(name):
    exact = on_hanging_nodes(name)
    assert all("algebra" not in budget for budget in exact.budget)
    assert_estimates_agree(on_hanging_nodes(name, WITHOUT_MATRICES), exact)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["triangle", "discontinuous"])
def test_corrections_on_several_ranks(name):
    exact = on_hanging_nodes(name)
    assert_estimates_agree(on_hanging_nodes(name, WITHOUT_MATRICES), exact)


@pytest.mark.parametrize("name", ["triangle", "conduction", "Stokes"])
def test_the_check_finds_the_same_defect(name):
    exact = dwr.solve(*CASES[name](), tolerance=1e3)
    found = dwr.solve(*CASES[name](), tolerance=1e3, solver_parameters=WITHOUT_MATRICES)
    assert found.converged
    for ours, theirs in zip(found.budget, exact.budget, strict=True):
        # The defect counts at least four times, and the algebraic error 1.5 times.
        assert abs(ours["saturation"] - theirs["saturation"]) <= 4 * ours["algebra"] + 0.1 * theirs["saturation"]
    assert found.uncertainty == pytest.approx(exact.uncertainty, rel=0.1)


def test_a_resumed_run_is_checked_without_its_duals(tmp_path):
    exact = dwr.solve(*CASES["triangle"](), tolerance=1e3)
    dwr.solve(*CASES["triangle"](), output=tmp_path, solver_parameters=WITHOUT_MATRICES)
    resumed = dwr.solve(*CASES["triangle"](), tolerance=1e3, output=tmp_path, solver_parameters=WITHOUT_MATRICES)
    assert resumed.converged and len(resumed.history) == 1
    assert resumed.uncertainty == pytest.approx(exact.uncertainty, rel=0.1)
    assert dwr.load(tmp_path).budget == resumed.budget


def test_no_matrix_is_made_above_the_lowest_degree(monkeypatch):
    """Not if there is no room for one. Then u_h is solved to the end, and agrees with the factored one."""
    exact = dwr.solve(*transport("triangle", degree=2))
    degrees = set()
    spatial_matrices = SlabAssembler.spatial_matrices
    monkeypatch.setattr(
        SlabAssembler,
        "spatial_matrices",
        lambda self, batch: degrees.add(self.space.element.degree) or spatial_matrices(self, batch),
    )
    assert_estimates_agree(
        dwr.solve(*transport("triangle", degree=2), solver_parameters=with_limits(matrix_bytes=0, memory=1)), exact
    )
    assert degrees == {1}


def test_iterations_do_not_grow_with_the_mesh(monkeypatch):
    counts = []
    solve = two_level.TwoLevel.solve

    def counting(self, *arguments):
        before = self.iterations
        values = solve(self, *arguments)
        counts[-1] = max(counts[-1], self.iterations - before)
        return values

    monkeypatch.setattr(two_level.TwoLevel, "solve", counting)
    for cells in 8, 64:
        counts.append(0)
        mesh = unit_mesh("triangle", cells)
        problem = manufactured(mesh, wave(mesh))
        dwr.solve(problem, dwr.Goal(problem.u * dx), steps(2), solver_parameters=WITHOUT_MATRICES)
    assert 0 < counts[1] <= counts[0] + 2


@pytest.mark.parametrize(("diffusion", "gives_way"), [(1, False), (1e-6, True)])
def test_an_iteration_that_costs_more_than_factors_gives_way_to_them(diffusion, gives_way):
    mesh = unit_mesh("triangle", 48)
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, (1, 0.5), diffusion, source=1, supg="auto", bcs=DirichletBC(V, 0, (1, 3)))
    solvers = with_jacobi_alone(matrix_free=0, steps_for_factors=20)  # The factors of so small a mesh are cheap.
    result = dwr.solve(problem, dwr.Goal(problem.u * dx), solver_parameters=solvers)
    assert ("algebra" not in result.budget) == gives_way


def test_a_failed_iteration_gives_way_to_matrices_if_they_fit(monkeypatch):
    def fail(*_):
        raise LinearSolveError("the matrix-free iteration does not converge")

    exact = dwr.solve(*CASES["triangle"]())
    monkeypatch.setattr(two_level.TwoLevel, "solve", fail)
    assert dwr.solve(*CASES["triangle"](), solver_parameters=with_limits(matrix_free=0)).estimate == pytest.approx(
        exact.estimate, rel=1e-9
    )
    with pytest.raises(dwr.SolveError, match="dual problem.*does not converge, and matrices would need"):
        dwr.solve(*CASES["triangle"](), solver_parameters=with_limits(matrix_free=0, memory=1))
