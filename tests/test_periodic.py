"""Periodic meshes."""

import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps

import firedrake_dwr as dwr
from benchmarks.trust import periodic, pitfalls

MESHES = {
    "ring": lambda: PeriodicUnitIntervalMesh(3),
    "torus": lambda: PeriodicUnitSquareMesh(3, 3, quadrilateral=True),
    "tube": lambda: PeriodicUnitSquareMesh(3, 2, direction="x"),
    "tetrahedra": lambda: PeriodicUnitCubeMesh(3, 3, 3),
    "hexahedra": lambda: PeriodicUnitCubeMesh(3, 3, 3, hexahedral=True),
}
VELOCITIES = {1: (1,), 2: (1, 0), 3: (1, 0.5, 0.2)}
KINDS = ["ring", "torus", slow("tube"), slow("tetrahedra"), slow("hexahedra")]


def drifting(mesh, degree):
    V, x = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    return dwr.Transport(V, VELOCITIES[len(x)], 0.1, initial=x[0] * (1 - x[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_is_firedrakes(kind):
    problem = drifting(mesh := MESHES[kind](), 2)
    u, start = problem.u, project(problem.initial, problem.u.function_space())
    result = dwr.forward(problem, dwr.Goal(final=u**2 * SpatialCoordinate(mesh)[0] * dx), times=[0, 1], time_degree=0)
    v, velocity = TestFunction(u.function_space()), VELOCITIES[mesh.geometric_dimension]
    convection = sum(speed * u.dx(axis) for axis, speed in enumerate(velocity))
    solve(((u - start + convection) * v + 0.1 * inner(grad(u), grad(v))) * dx == 0, u)
    assert result.value == pytest.approx(assemble(u**2 * SpatialCoordinate(mesh)[0] * dx), rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_identities_across_the_seam(kind, folder):
    mesh, runs = MESHES[kind](), []
    x, dim = SpatialCoordinate(mesh)[0], mesh.geometric_dimension
    for p, r in (1, 0), (2, 1):
        problem, output = drifting(mesh, p), dwr.Output(folder, times=[1], overwrite=True)
        marking = scrambling(share=0.25 if dim < 3 else 0.05, by_direction=not mesh.ufl_cell().is_simplex)
        arguments = {"time_degree": r, "quadrature": (4, 4), "max_loops": 3, "marking": marking, "output": output}
        runs.append(dwr.solve(problem, dwr.Goal(final=x * problem.u * dx), steps(2, 1), **arguments))
    for coarse, enriched in zip(*(run.history for run in runs), strict=True):
        assert (
            coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-12) and abs(coarse.estimate) > 1e-6
        )
    for result in runs[1], dwr.load(folder):
        u, points = result.at(1), np.random.default_rng(0).random((20, dim))
        assert assemble(u * dx) == pytest.approx(1 / 6, abs=1e-12)
        assert assemble(1 * ds(domain=u.function_space().mesh())) == pytest.approx(2 * (kind == "tube"))
        left, right = (result.probe(np.column_stack([np.full(20, side), points[:, 1:]]), 1) for side in (0, 1))
        assert left == pytest.approx(right, abs=1e-12)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_periodic_meshes_in_parallel(folder):
    test_identities_across_the_seam("torus", folder)


def test_a_point_value_reaches_across_the_seam():
    V = FunctionSpace(mesh := PeriodicUnitIntervalMesh(40), "CG", 3)
    problem = dwr.Transport(V, initial=sin(2 * pi * SpatialCoordinate(mesh)[0]))
    goals = [dwr.PointValue(place, 0.1) for place in (0.02, 0.52)]
    near_seam, opposite = dwr.forward(problem, goals, times=[0, 1]).value
    assert near_seam == pytest.approx(-opposite, rel=1e-8) and near_seam == pytest.approx(
        np.sin(0.04 * np.pi), rel=0.03
    )


def test_a_soliton_crosses_the_seam_and_is_refined_on_both_sides():
    case = periodic.soliton_on_a_ring(1)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-3, marking=dwr.Greedy())
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
    nodes = np.sort(result.at().function_space().mesh().coordinates.dat.data_ro.ravel())
    widths = np.diff(nodes)
    assert max(widths[0], widths[-1]) <= widths[np.searchsorted(nodes, 41) - 1] / 8


@pytest.mark.slow
def test_gray_scott_on_a_torus():
    case = pitfalls.gray_scott(torus=True)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-2, adapt_degrees=True)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
