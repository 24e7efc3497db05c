"""Problems with no times."""

import numpy as np
import pytest
from firedrake import *
from support import CELLS, scrambling, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import steady
from firedrake_dwr import Dt, t


def solved(case, **more):
    result = dwr.solve(case.problem, case.goal, **more)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
    assert {(loop.slabs, loop.time_degree, loop.eta_time) for loop in result.history} == {(1, 0, 0)}
    return result


def helmholtz(mesh, degree):
    V, x = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)[0]
    u, v = Function(V), TestFunction(V)
    return dwr.Problem((inner(grad(u), grad(v)) + (u - x**2) * v) * dx, u, DirichletBC(V, 1, 1))


def test_step_14_takes_fewer_dofs_than_in_deal_ii():
    assert solved(steady.square_with_a_hole(1), tolerance=3e-6, adapt_degrees=True).history[-1].dofs < 21_799


def test_point_discharge():
    solved(steady.point_discharge(1), relative_tolerance=1e-3, adapt_degrees=True)


def test_p_laplacian():
    assert solved(steady.p_laplacian(1), relative_tolerance=1e-5, adapt_degrees=True).history[-1].degree > 1


def test_the_first_guess_chooses_the_branch_and_a_resumed_run_keeps_it(folder):
    case, output = steady.bratu(1), dwr.Output(folder)
    whole = solved(case, relative_tolerance=1e-5)
    dwr.solve(case.problem, case.goal, relative_tolerance=1e-5, max_loops=2, output=output)
    assert solved(case, relative_tolerance=1e-5, output=output).value == pytest.approx(whole.value, rel=1e-12)
    loaded = dwr.load(folder)
    assert loaded.probe(0.5) == pytest.approx(2 * np.log(np.cosh(2)), rel=1e-4)
    assert loaded.series(loaded.u * dx) == pytest.approx(whole.value) == assemble(loaded.at() * dx)
    assert np.ndim(loaded.probe(0.5)) == 0 and (folder / "report.html").read_text().count("<img") == 2
    u = case.problem.u
    from_zero = dwr.Problem(case.problem.F, u, DirichletBC(u.function_space(), 0, "on_boundary"), 0)
    assert dwr.forward(from_zero, case.goal).value < 0.5 * whole.value


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_fixed_mesh_gives_firedrakes_solution_and_the_goals_parts_count_alike(cell):
    problem = helmholtz(unit_mesh(cell, 3), 1)
    u = problem.u
    values = dwr.forward(problem, [dwr.Goal(u * dx), dwr.Goal(final=u * dx), dwr.Goal(u * dx, u * dx)]).value
    solve(problem.F == 0, u, DirichletBC(u.function_space(), 1, 1))
    assert values == pytest.approx(np.array([1, 1, 2]) * assemble(u * dx), rel=1e-12)


@pytest.mark.parametrize(
    "cell", [cell if cell == "quadrilateral" else pytest.param(cell, marks=pytest.mark.slow) for cell in CELLS]
)
def test_estimate_is_the_change_to_the_enriched_solution(cell):
    mesh, runs = unit_mesh(cell), []
    for problem in helmholtz(mesh, 1), helmholtz(mesh, 2):
        marking = scrambling(share=0.15, by_direction=not mesh.ufl_cell().is_simplex)
        runs.append(dwr.solve(problem, dwr.Goal(problem.u * dx), max_loops=3, marking=marking).history)
    for coarse, enriched in zip(*runs, strict=True):
        assert coarse.slabs == 1 and abs(coarse.estimate) > 1e-5
        assert coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-12)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_steady_problems_in_parallel(folder):
    test_estimate_is_the_change_to_the_enriched_solution("quadrilateral")
    test_the_first_guess_chooses_the_branch_and_a_resumed_run_keeps_it(folder)


def test_transport_in_a_flow_settles():
    """The velocity is (1, 0), which the flow's first mesh misses."""
    mesh = unit_mesh("quadrilateral")
    V, (x, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    flow = dwr.Darcy(mesh, 1 / (1 + x), {1: 1.5, 2: 0}, degree=1)
    problem = dwr.Transport(V, flow, source=exp(x), supg="auto", bcs=DirichletBC(V, 0, 1))
    result = dwr.solve(problem, dwr.Goal(problem.u * ds(2)), relative_tolerance=1e-3)
    assert result.converged and abs(result.value - (np.e - 1)) <= result.uncertainty
    assert result.history[-1].flow_cells > 4


def test_time_is_refused_where_there_is_none_and_asked_for_where_there_is():
    problem = helmholtz(unit_mesh("interval"), 1)
    u, V = problem.u, problem.u.function_space()
    with pytest.raises(ValueError, match="leave out times"):
        dwr.solve(problem, dwr.Goal(u * dx), [0, 1])
    with pytest.raises(TypeError, match="needs times"):
        dwr.solve(dwr.Problem(problem.F + Dt(u) * TestFunction(V) * dx, u), dwr.Goal(u * dx))
    with pytest.raises(dwr.UnsupportedError, match="PaperEstimator"):
        dwr.solve(problem, dwr.Goal(u * dx), estimator=dwr.PaperEstimator())
    for posed, goal in (
        (problem, dwr.Goal(t * u * dx)),
        (problem, dwr.Goal(u * dx, window=(0, 1))),
        (dwr.Problem(problem.F, u, DirichletBC(V, t, 1)), dwr.L2Norm()),
        (dwr.Transport(V, diffusion=1, reaction=1, source=t), dwr.L2Norm()),
    ):
        with pytest.raises(ValueError, match="no times is steady"):
            dwr.solve(posed, goal)


def test_no_solution_is_an_error():
    V = FunctionSpace(unit_mesh("interval", 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem((u.dx(0) * v.dx(0) - 5 * exp(u) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    with pytest.raises(dwr.SolveError, match=r"primal problem: Newton.*better guess"):
        dwr.solve(problem, dwr.Goal(u * dx), tolerance=1e-3)
