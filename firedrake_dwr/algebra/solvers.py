"""A linear solver for a slab's matrix: the first of the candidates that works."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..timing import timed
from .condensed import Condensed
from .constraints import Constraints
from .iterative_refinement import (
    BACKWARD_ERROR,
    UNPIVOTED_ERROR,
    IterativeRefinement,
    LinearSolveError,
    Solver,
    Unrefined,
)
from .linear import Krylov
from .operators import Kronecker, Operator
from .options import ROUGH, ROUGH_STEP
from .plan import Candidate, SolverOptions, petsc_method, plan
from .time_structure import Decoupled, Triangular
from .traits import Traits


class FirstThatWorks:
    """Keeps a candidate's solver until it fails, or until another candidate comes first.

    Args:
        listed: The candidates, after so many solves.
        build: Makes the solver of one.
        failed: The candidates not to be tried. It gains each that fails while another is left, and may be shared.
    """

    def __init__(
        self,
        listed: Callable[[int], Sequence[Candidate]],
        build: Callable[[Candidate], Solver],
        failed: set[str] | None = None,
    ) -> None:
        self._listed = listed
        self._build = build
        self._failed = set() if failed is None else failed
        self._solves = 0
        self._kept: tuple[Candidate, Solver] | None = None

    @property
    def iterations(self) -> int:
        return self._kept[1].iterations if self._kept else 0

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._solves += 1
        *preferred, last = [candidate for candidate in self._listed(self._solves) if candidate not in self._failed]
        for candidate in preferred:
            try:
                return self._solver(candidate).solve(load, transpose)
            except LinearSolveError:
                self._failed.add(candidate)
        return self._solver(last).solve(load, transpose)

    def _solver(self, candidate: Candidate) -> Solver:
        if self._kept is None or self._kept[0] is not candidate:
            self._kept = None  # Frees the old factors first.
            self._kept = candidate, self._build(candidate)
        return self._kept[1]


@dataclass(frozen=True)
class LinearSolvers:
    """Makes the solvers that `plan` chooses for the matrices on one space.

    Attributes:
        constraints: The constraints of that space.
        traits: The traits of its slabs.
        options: What has been asked of the solvers.
        failed: The candidates that have failed on some slab of the run, as multigrid does on convection with no
            stabilisation. The solvers add to it.
        for_steps: Whether the solves are steps of Newton's method, for which our own iterations give a few digits.
    """

    constraints: Constraints
    traits: Traits
    options: SolverOptions
    failed: set[str]
    for_steps: bool = False

    def __call__(self, operator: Operator) -> Solver:
        """The solver of a matrix. Nothing is factored until its first solve."""
        listed = plan(self._traits_of(operator), self.options).matrix
        return FirstThatWorks(lambda solves: listed, partial(self._in_structure, operator))

    def _traits_of(self, operator: Operator) -> Traits:
        return replace(
            self.traits,
            time_nodes=operator.time_nodes,
            decouples=isinstance(operator, Kronecker),
            has_cells=operator.has_cells,
            failed=frozenset(self.failed),
        )

    def _in_structure(self, operator: Operator, candidate: Candidate) -> Solver:
        """Builds one of a plan's `matrix` candidates."""
        if candidate is Candidate.CONDENSED:
            with timed("solves"):
                factors = Condensed(operator, self.constraints)
            if self.traits.is_coarse:
                return Unrefined(operator, self.constraints, factors)
            return IterativeRefinement(operator, self.constraints, factors, UNPIVOTED_ERROR, is_factored=True)
        if candidate is Candidate.TRIANGULAR:
            return Triangular(operator, self._by_petsc, self.traits.roles.constraints)
        if candidate is Candidate.DECOUPLED:
            assert isinstance(operator, Kronecker)
            return Decoupled(operator, self._by_petsc)
        return self._by_petsc(operator)

    def _by_petsc(self, operator: Operator) -> Solver:
        """The first of a plan's `petsc` candidates that works. The plan changes once the matrix proves to be reused."""
        traits = self._traits_of(operator)
        at_first, if_reused = (plan(replace(traits, is_reused=flag), self.options).petsc for flag in (False, True))
        solves_for_reuse = self.options.limits.solves_for_reuse[traits.dim - 1]

        def build(candidate: Candidate) -> Solver:
            method = petsc_method(candidate, traits, self.options)
            rough = None
            if traits.is_coarse:
                rough = ROUGH
            elif self.for_steps and method.blocks and not method.by_user:
                rough = ROUGH_STEP
            method = replace(method, parameters=method.parameters | (rough or {}))
            krylov = Krylov(operator, self.constraints, method, self.options.prefix)
            if rough:
                return Unrefined(operator, self.constraints, krylov)
            return IterativeRefinement(
                operator, self.constraints, krylov, BACKWARD_ERROR, krylov.is_factored, advice=method.advice
            )

        return FirstThatWorks(lambda solves: if_reused if solves > solves_for_reuse else at_first, build, self.failed)
