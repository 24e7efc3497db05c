"""The default marking reaches the tolerance in a few cheap steps, and raises the degrees where that pays."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr
from benchmarks.trust import calibration, held_out, layers
from firedrake_dwr import Dt, t
from firedrake_dwr.adaptivity.planner import footprint
from firedrake_dwr.runs import run


def solved(case, tolerance, **more):
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **more)
    assert not result.converged or abs(result.value - case.true) <= result.uncertainty
    return result


def meshes(result):
    return [leaves.tobytes() for leaves in result._record.primal.grid.leaves]


def test_on_a_mesh_that_is_fine_enough_only_the_steps_change():
    mesh = unit_mesh("triangle", 64)
    x, y = SpatialCoordinate(mesh)
    problem = manufactured(mesh, sin(9 * t) * (1 + x * y / 10), supg=0)
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(2), tolerance=1e-3)
    assert result.converged and abs(result.value - 1.025 * np.sin(9)) < 1e-3
    assert len(result.times) > 5 and {loop.max_cells for loop in result.history} == {2 * 64**2}


def test_a_smooth_problem_takes_few_steps_on_shared_meshes():
    result = solved(calibration.heated_square(1), 1e-3)
    assert result.converged and len(result.history) <= 3
    assert result.history[1].max_cells >= 16 * result.history[0].max_cells
    assert len(set(meshes(result))) <= 2 and len(set(np.diff(result.times).round(12))) <= 2
    assert {(loop.degree, loop.time_degree) for loop in result.history} == {(1, 1)}


def test_a_feature_that_moves_through_a_quiet_domain_gets_its_own_meshes():
    mesh = unit_mesh("quadrilateral", 4)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    exact = exp(-2000 * ((x - 0.1 - 0.8 * t) ** 2 + (y - 0.5) ** 2))
    problem = dwr.Transport(
        V, diffusion=1, source=Dt(exact) - div(grad(exact)), initial=exact, bcs=DirichletBC(V, 0, 3)
    )
    result = dwr.solve(problem, dwr.L2Error(exact), steps(8), tolerance=5e-4)
    assert result.converged and len(set(meshes(result))) >= 4
    grid = result._record.primal.grid
    assert len(np.unique(np.concatenate(grid.leaves))) > 2 * max(map(len, grid.leaves))


def test_degrees_rise_for_a_smooth_solution_and_cells_shrink_at_a_corner():
    smooth = solved(calibration.heated_square(1), 1e-6, adapt_degrees=True)
    last = smooth.history[-1]
    assert smooth.converged and last.degree >= 3 and last.time_degree >= 2 and last.dofs < 30_000
    u = smooth.at(1)
    assert u.ufl_element().degree() == last.degree
    assert assemble(u * dx) == pytest.approx(4 * np.e / np.pi**2, rel=1e-4) == smooth.series(smooth.u * dx, 1)
    corner = solved(calibration.l_shape(1), 1e-6, adapt_degrees=True)
    volumes = assemble(TestFunction(FunctionSpace(corner.at(1).function_space().mesh(), "DQ", 0)) * dx).dat.data
    assert corner.converged and len(corner.history) <= 5 and volumes.min() < 1e-5 * volumes.max()


def test_degrees_stay_where_the_first_grid_is_nearly_enough():
    assert solved(calibration.heated_square(1), 0.05, adapt_degrees=True).history[-1].degree == 1


def test_degrees_rise_beside_another_marking():
    result = solved(calibration.heated_square(1), 1e-5, adapt_degrees=True, marking=dwr.Uniform())
    assert result.converged and result.history[-1].degree > 1


@pytest.mark.parametrize("max_dofs", [120, 500, 3000, 10_000])
@pytest.mark.parametrize(
    "more", [{"relative_tolerance": 1e-9}, {}, {"max_loops": 50}], ids=["tolerance", "size", "loops"]
)
def test_max_dofs_is_passed_by_at_most_half(max_dofs, more):
    case = calibration.heated_square(1)
    result = dwr.solve(case.problem, case.goal, case.times, max_dofs=max_dofs, **more)
    assert "max_dofs" in result.reason and max_dofs <= result.history[-1].dofs <= 1.5 * max_dofs


def test_max_depth_holds_for_steps_of_several_levels():
    case = held_out.square_duct(1)
    result = solved(case, 1e-6, max_depth=2)
    assert "max_depth" in result.reason and result.history[-1].max_cells <= 4 * 16 and len(result.times) <= 5


def test_a_run_ends_once_max_depth_keeps_the_error_above_the_tolerance():
    result = solved(layers.wall_flux(2), 1e-4, max_depth=20)
    assert "max_depth" in result.reason and len(result.history) < 10 and result.history[-1].dofs < 10_000


def test_a_run_that_would_outgrow_the_memory_ends_and_says_so(monkeypatch):
    monkeypatch.setattr(run, "job_memory", lambda comm: footprint.PROCESS_BYTES + 2e6)
    mesh = unit_mesh("triangle")
    problem = manufactured(mesh, wave(mesh))
    result = dwr.solve(problem, dwr.Goal(problem.u * dx), steps(2), tolerance=1e-10)
    assert not result.converged and "the job's memory is 0.402 GB" in result.reason and len(result.history) > 1
