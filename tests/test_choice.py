"""The choice of a solver, against the decision tree in docs/architecture.md, and the way on when one fails."""

from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest

from firedrake_dwr.algebra.iterative_refinement import LinearSolveError
from firedrake_dwr.algebra.plan import Candidate, SolverLimits, SolverOptions, SolverPlan, plan
from firedrake_dwr.algebra.solvers import FirstThatWorks
from firedrake_dwr.algebra.traits import Traits
from firedrake_dwr.forms.roles import FieldRoles

SADDLE = FieldRoles(multipliers=(1,))
candidates, petsc_candidates, iteration_candidates = map(attrgetter, ("matrix", "petsc", "iterations"))


def planned(given=None, **traits):
    traits = Traits(**dict(dim=2, degree=2, dofs=1000, time_nodes=3, decouples=True) | traits)
    return plan(traits, SolverOptions(given=given or {}))


def names(choose, given=None, **traits):
    return " ".join(candidate.name for candidate in choose(planned(given, **traits)))


def test_slabs_are_condensed_while_they_are_small():
    assert names(candidates) == "CONDENSED DECOUPLED"
    assert names(candidates, dofs=700_000) == names(candidates, dofs=200_000, ranks=16) == "DECOUPLED"
    assert names(candidates, dim=3, dofs=30_000) == "TRIANGULAR"
    assert names(candidates, time_nodes=13) == names(candidates, {"pc_type": "lu"}) == "WHOLE"
    assert names(candidates, {"pc_type": "gamg"}) == "TRIANGULAR"


def test_multigrid_is_for_large_problems_until_it_fails():
    large = dict(dim=3, dofs=30_000)
    assert names(petsc_candidates, **large) == "MULTIGRID AS_GIVEN"
    assert names(petsc_candidates, **large, fields=2) == "MULTIGRID AS_GIVEN"
    for obstacle in "has_global_dofs", "is_stiff_in_hdiv", "is_mostly_slivers":
        assert names(petsc_candidates, **large, **{obstacle: True}) == "AS_GIVEN"
    assert names(petsc_candidates, **large, failed={Candidate.MULTIGRID}) == "AS_GIVEN"
    assert names(petsc_candidates, degree=1, dofs=200_000) == "MULTIGRID AS_GIVEN"
    assert names(petsc_candidates, degree=1, dofs=200_000, is_reused=True) == "AS_GIVEN"


def test_a_large_saddle_point_gets_a_fieldsplit_until_it_fails():
    saddle = dict(dim=3, fields=2, roles=SADDLE, has_rates=True)
    assert names(petsc_candidates, **saddle) == "AS_GIVEN"
    assert names(petsc_candidates, **saddle, dofs=30_000) == "SCHUR AS_GIVEN"
    assert names(candidates, **saddle, dofs=30_000) == "TRIANGULAR"
    assert names(petsc_candidates, **saddle, dofs=30_000, failed={Candidate.SCHUR}) == "AS_GIVEN"


def test_any_solver_option_asks_for_snes():
    assert names(iteration_candidates) == "ANDERSON NEWTON"
    assert names(iteration_candidates, {"snes_rtol": 1e-8}) == names(iteration_candidates, dofs=10**6) == "NEWTON"


def test_the_first_that_works_is_kept():
    built = []

    class Halving:
        def __init__(self, candidate):
            self.most = {Candidate.CONDENSED: 1, Candidate.WHOLE: 10}[candidate]
            built.append(candidate.name)

        def solve(self, load, transpose):
            if load.max() > self.most:
                raise LinearSolveError("too large")
            return load / 2

    solver = FirstThatWorks(lambda solves: [Candidate.CONDENSED, Candidate.WHOLE], Halving)
    assert [solver.solve(np.array([load]))[0] for load in (1, 1, 4, 1)] == [0.5, 0.5, 2, 0.5]
    assert built == ["CONDENSED", "WHOLE"]
    with pytest.raises(LinearSolveError, match="too large"):
        solver.solve(np.array([11]))


def test_corrections_lose_their_matrices_by_size_and_any_slab_by_memory():
    def is_matrix_free(cells, is_correction=True, **more):
        quadratic = Traits(
            dim=3, degree=2, dofs=4 * cells // 3, time_nodes=3, cells=cells, cell_size=10, decouples=True
        )
        linear = replace(quadratic, degree=1, dofs=cells // 6, cell_size=4)
        return plan(
            replace(quadratic, coarse=linear, is_correction=is_correction, **more), SolverOptions()
        ).is_matrix_free

    failed = frozenset([Candidate.MATRIX_FREE])
    assert not is_matrix_free(3_000) and is_matrix_free(15_000)
    for exception in dict(is_correction=False), dict(is_reused=True), dict(is_mostly_slivers=True), dict(failed=failed):
        assert not is_matrix_free(15_000, **exception) and is_matrix_free(1_000_000, **exception)


def test_a_flow_gets_its_fieldsplit_unless_higher_degrees_are_small():
    stokes = dict(fields=2, wants_fieldsplit=True, roles=SADDLE, is_linear=True, time_nodes=1)
    assert (names(candidates, **stokes), names(petsc_candidates, **stokes)) == ("WHOLE", "SCHUR")
    raised = stokes | dict(coarse=Traits(dim=2, degree=2, dofs=500, time_nodes=1))
    assert names(candidates, **raised) == "CONDENSED WHOLE"
    assert names(petsc_candidates, **raised, dofs=400_000) == "SCHUR"


def test_the_rescues_suit_the_form_and_what_has_helped():
    rescues = attrgetter("rescues")
    assert names(rescues, is_linear=True) == ""
    assert names(rescues, has_rates=True) == "DAMPED"
    assert names(rescues, can_freeze=True) == "DAMPED PICARD RELAXED PSEUDO_TIME"
    assert names(rescues, has_rates=True, is_rough=True, rescuer=Candidate.RELAXED) == "RELAXED DAMPED"
    assert planned(has_rates=True, rescuer=Candidate.DAMPED).rescues_come_first
    assert not planned(rescuer=Candidate.DAMPED).rescues_come_first


def test_a_wanted_plan_and_the_memory_override_the_choice():
    linear = Traits(dim=2, degree=1, dofs=100, time_nodes=2, cells=200, cell_size=3, is_linear=True, decouples=True)
    dual = replace(linear, degree=2, dofs=400_000, cell_size=6, coarse=linear, is_correction=True)
    wanted = SolverOptions(wanted=SolverPlan(iterations=(Candidate.MATRIX_FREE,), matrix=(Candidate.WHOLE,)))
    assert plan(replace(dual, dofs=400), wanted).iterations == (Candidate.MATRIX_FREE,)
    assert (plan(linear, wanted).iterations, plan(linear, wanted).matrix) == ((Candidate.NEWTON,), (Candidate.WHOLE,))
    assert plan(dual, SolverOptions()).iterations == (Candidate.MATRIX_FREE, Candidate.NEWTON)
    assert plan(dual, SolverOptions(limits=SolverLimits(memory=1))).iterations == (Candidate.MATRIX_FREE,)
