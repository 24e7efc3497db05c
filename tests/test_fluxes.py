"""BoundaryFlux."""

import common
import numpy as np
import pytest
from firedrake import *
from support import manufactured, scrambling, slow, steps, unit_mesh, wave

import firedrake_dwr as dwr
from benchmarks.trust import fluxes, waves
from firedrake_dwr import t


def assert_meets(case, tolerance, **more):
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **more)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
    return result


@pytest.mark.parametrize("degree", [1, 2])
def test_it_converges_at_twice_the_order_of_the_normal_derivative(degree):
    errors = []
    for cells in 8, 16:
        mesh = unit_mesh("quadrilateral", cells)
        V, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
        problem = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, exp(pi * x) * cos(pi * y), (1, 2)))
        direct = dwr.Goal(-dot(grad(problem.u), FacetNormal(mesh)) * cos(pi * y) * ds(1))
        errors.append(np.subtract(dwr.forward(problem, [dwr.BoundaryFlux(1, cos(pi * y)), direct]).value, np.pi / 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2 * degree, degree], abs=0.3)


def test_it_leaves_out_what_passes_a_neighbouring_wall():
    errors = []
    for cells in 4, 8:
        case = fluxes.one_of_four_walls(2, cells)
        errors.append(dwr.forward(case.problem, case.goal, times=steps(8, 0.5), time_degree=3).value / case.true - 1)
    assert abs(errors[1]) < min(1e-4, abs(errors[0]) / 6)
    assert_meets(fluxes.one_of_four_walls(2), 1e-5)


def test_a_weight_that_lies_between_the_nodes_is_not_missed():
    mesh = unit_mesh("quadrilateral")
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    problem = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, x, (1, 2)))
    result = dwr.solve(problem, dwr.BoundaryFlux(1, conditional(abs(y - 0.3) < 0.01, 50, 0)), tolerance=0.01)
    assert result.history[0].value == 0 and result.converged and abs(result.value - 1) <= result.uncertainty


def test_what_enters_is_what_is_stored():
    case = fluxes.heat_in_a_window(1)
    goals = [dwr.BoundaryFlux(1, running=True), dwr.Goal(final=case.problem.u * dx)]
    out, stored = dwr.solve(case.problem, goals, case.times, max_loops=3, marking=scrambling()).value
    assert out == pytest.approx(-stored, abs=1e-13) and stored > 0.4
    assert_meets(case, 1e-3)


@pytest.mark.parametrize("cell", ["quadrilateral", slow("interval"), slow("triangle"), slow("hexahedron")])
def test_estimate_is_the_change_to_the_enriched_flux(cell):
    mesh, runs = unit_mesh(cell), []
    x, dim = SpatialCoordinate(mesh), mesh.geometric_dimension
    goals = [dwr.BoundaryFlux(1, exp(x[dim - 1] + t), running) for running in (False, True)]
    for p, r in (1, 0), (2, 1):
        given = manufactured(mesh, wave(mesh), p, supg=0)
        problem = dwr.Problem(given.F, given.u, DirichletBC(given.u.function_space(), wave(mesh), "on_boundary"), 0)
        marking = scrambling(share=0.15, by_direction=not mesh.ufl_cell().is_simplex)
        arguments = {"time_degree": r, "quadrature": (4, 4), "max_loops": 3, "marking": marking}
        runs.append(dwr.solve(problem, goals, [0, 0.4, 1], **arguments).history)
    for coarse, enriched in zip(*runs, strict=True):
        assert np.abs(coarse.estimate).min() > 1e-5
        assert coarse.estimate == pytest.approx(np.subtract(enriched.value, coarse.value), abs=1e-11)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_fluxes_in_parallel():
    test_estimate_is_the_change_to_the_enriched_flux("quadrilateral")


def test_the_pull_of_a_string_on_its_end():
    frequency, problem = np.sqrt(np.pi**2 - 0.25), waves.damped_string(2).problem
    height = np.exp(-1) * (np.cos(2 * frequency) + np.sin(2 * frequency) / (2 * frequency))
    result = dwr.solve(problem, dwr.BoundaryFlux(1), [0, 1, 2], relative_tolerance=1e-3)
    assert result.converged and abs(result.value - np.pi * height) <= result.uncertainty


def test_a_checkpoint_knows_its_flux(folder):
    case, output = fluxes.heat_in_a_window(1), dwr.Output(folder, times=())
    assert len({dwr.solve(case.problem, case.goal, case.times, output=output).value for _ in range(2)}) == 1
    with pytest.raises(dwr.CheckpointError, match="differs in the goal"):
        dwr.solve(case.problem, dwr.BoundaryFlux(1, 2, window=(0, 0.3)), case.times, output=output)


def test_bad_fluxes_are_refused():
    case = fluxes.heat_in_a_window(1)
    for message, arguments in {
        "needs Dirichlet data": [2],
        "unknown boundary label 7": [7],
        "an entry for each field": [1, (1, 0)],
        "weight of BoundaryFlux is zero": [1, 0],
        "depends on the unknown": [1, case.problem.u],
    }.items():
        with pytest.raises(ValueError, match=message):
            dwr.forward(case.problem, dwr.BoundaryFlux(*arguments), times=case.times)


@pytest.mark.slow
def test_blankenbachs_nusselt_number():
    result = assert_meets(case := fluxes.convection_roll(1), 1e-5, adapt_degrees=True)
    assert abs(result.value / case.true - 1) < 1e-5


@pytest.mark.slow
def test_drag_and_lift_of_a_cylinder():
    """M. Schäfer and S. Turek's benchmark 2D-1."""
    mesh = dwr.read_mesh(common.MESHES / "cylinder.msh")
    W, y = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[1]
    whole = Function(W)
    (v, p), (w, q) = split(whole), TestFunctions(W)
    F = (1e-3 * inner(grad(v), grad(w)) + dot(grad(v) * v, w) - p * div(w) - q * div(v)) * dx
    bcs = [DirichletBC(W.sub(0), as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0]), "inflow")]
    bcs += [DirichletBC(W.sub(0), 0, label) for label in ("walls", "cylinder")]
    goals = [dwr.BoundaryFlux("cylinder", (direction, 0)) for direction in ((500, 0), (0, 500))]
    result = dwr.solve(dwr.Problem(F, whole, bcs), goals, relative_tolerance=1e-4, adapt_degrees=True)
    assert result.converged and result.value == pytest.approx((5.57953523384, 0.010618948146), rel=1e-4)
