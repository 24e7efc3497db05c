"""The choice of a solver, against the table in docs/performance.md, and the way on when one fails."""

from dataclasses import replace

import numpy as np
import pytest

from firedrake_dwr.algebra.choice import (
    Candidate,
    Traits,
    candidates,
    iteration_candidates,
    petsc_candidates,
    suits_matrix_free,
)
from firedrake_dwr.algebra.iterative_refinement import LinearSolveError
from firedrake_dwr.algebra.solvers import FirstThatWorks


def names(choose, given=None, **traits):
    listed = choose(Traits(**dict(dim=2, degree=2, dofs=1000, time_nodes=3, decouples=True) | traits), given or {})
    return " ".join(candidate.name for candidate in listed)


def test_slabs_are_condensed_while_they_are_small():
    assert names(candidates) == "CONDENSED DECOUPLED"
    assert names(candidates, dofs=700_000) == names(candidates, dofs=200_000, ranks=16) == "DECOUPLED"
    assert names(candidates, dim=3, dofs=30_000) == "TRIANGULAR"
    assert names(candidates, time_nodes=13) == names(candidates, {"pc_type": "lu"}) == "WHOLE"
    assert names(candidates, {"pc_type": "gamg"}) == "TRIANGULAR"


def test_multigrid_is_for_large_scalar_problems_until_it_fails():
    large = dict(dim=3, dofs=30_000)
    assert names(petsc_candidates, **large) == "MULTIGRID AS_GIVEN"
    for obstacle in {"fields": 2}, {"has_hdiv": True}, {"is_mostly_slivers": True}, {"failed": {Candidate.MULTIGRID}}:
        assert names(petsc_candidates, **large, **obstacle) == "AS_GIVEN"
    assert names(petsc_candidates, degree=1, dofs=200_000) == "MULTIGRID AS_GIVEN"
    assert names(petsc_candidates, degree=1, dofs=200_000, is_reused=True) == "AS_GIVEN"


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
        return suits_matrix_free(replace(quadratic, **more), is_correction)

    failed = frozenset([Candidate.MATRIX_FREE])
    assert not is_matrix_free(3_000) and is_matrix_free(15_000)
    for exception in dict(is_correction=False), dict(is_reused=True), dict(is_mostly_slivers=True), dict(failed=failed):
        assert not is_matrix_free(15_000, **exception) and is_matrix_free(1_000_000, **exception)
