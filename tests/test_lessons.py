"""What a run has learnt from its solves is stored, so that it resumes to the numbers of an uninterrupted one."""

import numpy as np
import pytest
from firedrake import *
from support import unit_mesh, with_jacobi_alone
from test_hard_starts import jumping_conductivity
from test_stalls import stiff_wall, uptake

import firedrake_dwr as dwr
from benchmarks.trust.case import Case, scalar
from firedrake_dwr.output.result import record_of


def unstabilised():
    V = FunctionSpace(unit_mesh("triangle", 12), "CG", 1)
    problem = dwr.Transport(V, (1, 0.5), 1e-5, source=1, bcs=DirichletBC(V, 0, "on_boundary"))
    return Case(problem, dwr.Goal(problem.u * dx), None, np.nan)


def jumping_in_time():
    V, u, v, x = scalar(UnitIntervalMesh(4), 1)
    F = (dwr.Dt(u) * v + conditional(u < 0.5, 1, 10) * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)], x)
    return Case(problem, dwr.Goal(final=u * dx), [0, 0.1], np.nan)


def has_rescuer(lessons):
    return any(level.rescuer for level in lessons.levels.values())


def has_failed(lessons):
    return any(level.failed for level in lessons.levels.values())


@pytest.mark.parametrize(
    ("maker", "has_learnt", "solvers"),
    [
        (jumping_conductivity, has_rescuer, None),
        (jumping_in_time, has_rescuer, None),
        (uptake, lambda lessons: lessons.reflected, None),
        (lambda: stiff_wall("interval", dwr.Maximum, 1), lambda lessons: lessons.projected, None),
        (unstabilised, has_failed, with_jacobi_alone(matrix_free=0, steps_for_factors=np.inf)),
    ],
    ids=["relaxed steps", "a steep law in time", "a reflected pole", "a stiff term", "matrix-free"],
)
def test_a_run_that_needed_a_fallback_resumes_to_the_same_numbers(tmp_path, maker, has_learnt, solvers):
    case = maker()

    def run(loops, **more):
        arguments = dict(relative_tolerance=1e-7, max_loops=loops, marking=dwr.Greedy(), solver_parameters=solvers)
        return dwr.solve(case.problem, case.goal, case.times, **arguments, **more)

    def numbers(result):
        return [(loop.dofs, loop.value, loop.estimate, loop.uncertainty) for loop in result.history]

    whole = run(3)
    run(2, output=dwr.Output(tmp_path, times=()))
    assert has_learnt(record_of(dwr.load(tmp_path), "result").lessons)
    resumed = run(3, output=dwr.Output(tmp_path, times=()))
    assert len(whole.history) == 3 and np.allclose(numbers(resumed), numbers(whole), rtol=1e-12, atol=0)
    assert record_of(resumed, "result").lessons == record_of(whole, "result").lessons
