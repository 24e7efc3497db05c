"""Fields in the space Real."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import real_fields
from firedrake_dwr import Dt


@pytest.mark.parametrize("maker", real_fields.CASES)
def test_a_constraint_and_an_ode_meet_their_tolerance(maker):
    case = maker(2)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-5)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


def tank(mesh, degree):
    W = FunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "R", 0)
    whole, x = Function(W), SpatialCoordinate(mesh)[0]
    (u, c), (v, q) = split(whole), TestFunctions(W)
    F = (Dt(u) * v + inner(grad(u), grad(v)) + Dt(c) * q + x * (u - c) * (v - q)) * dx
    return dwr.Problem(F, whole, initial=(x**2, 2)), dwr.Goal(final=(c + x * u) * dx)


@pytest.mark.parametrize("cell", ["quadrilateral", slow("interval"), slow("triangle"), slow("hexahedron")])
def test_identities_on_changing_meshes(cell, folder):
    mesh, runs = unit_mesh(cell), []
    for p, r in (1, 0), (2, 1):
        marking = scrambling(share=0.15, by_direction=not mesh.ufl_cell().is_simplex)
        arguments = {"time_degree": r, "quadrature": (4, 4), "max_loops": 3, "marking": marking}
        runs.append(dwr.solve(*tank(mesh, p), steps(2), output=dwr.Output(folder, overwrite=True), **arguments))
    for coarse, enriched in zip(*(run.history for run in runs), strict=True):
        assert abs(coarse.estimate) > 1e-5
        assert coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-12)
    for result in runs[1], dwr.load(folder):
        u, c = result.at(1).subfunctions
        assert c.ufl_element().family() == "Real" and assemble(u * dx) + float(c) == pytest.approx(7 / 3, abs=1e-12)
        assert result.probe(np.full((1, mesh.geometric_dimension), 0.3), 1).flat[1] == pytest.approx(float(c))


@pytest.mark.parallel(3)
@pytest.mark.timeout(600)
def test_real_fields_in_parallel(folder):
    test_identities_on_changing_meshes("quadrilateral", folder)


def test_a_fixed_mesh_gives_firedrakes_solution():
    case = real_fields.insulated_plate(2)
    value = dwr.forward(case.problem, case.goal, quadrature=(9, 1)).value
    schur = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_gmres_restart": 99}
    solve(
        case.problem.F == 0, case.problem.u, solver_parameters=schur, form_compiler_parameters={"quadrature_degree": 17}
    )
    assert value == pytest.approx(assemble(case.goal.running), rel=1e-9)


def test_what_cannot_work_is_refused():
    mesh = unit_mesh("interval")
    c = Function(FunctionSpace(mesh, "R", 0))
    with pytest.raises(dwr.UnsupportedError, match="Real fields alone"):
        dwr.Problem(Dt(c) * TestFunction(c.function_space()) * dx, c)
    with pytest.raises(dwr.UnsupportedError, match="PaperEstimator.*Real"):
        dwr.solve(*tank(mesh, 1), steps(2), estimator=dwr.PaperEstimator())
