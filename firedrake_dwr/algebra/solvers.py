"""A linear solver for a slab's matrix: the first of the candidates that works."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..timing import timed
from . import options
from .choice import Candidate, Traits, candidates, petsc_candidates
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
from .linear import Krylov, Method
from .operators import Kronecker, Operator
from .options import Settings
from .schur import SchurParts
from .time_structure import Decoupled, Triangular

SOLVES_THAT_SHOW_REUSE = {1: 6, 2: 6, 3: 20}
"""By dimension: a matrix that has served so many solves is likely to serve enough more to repay its factors."""


def linear_solver(
    operator: Operator,
    constraints: Constraints,
    settings: Settings,
    schur_parts: Callable[[], SchurParts] | None = None,
) -> Solver:
    """Nothing is factored until the first solve. `schur_parts` gives what a Schur fieldsplit needs besides."""
    system = _LinearSystem(operator, constraints, settings, schur_parts)
    listed = candidates(system.traits, system.given, has_schur_parts=schur_parts is not None)
    return FirstThatWorks(lambda solves: listed, system.solver)


class FirstThatWorks:
    """Keeps a candidate's solver until it fails, or until another candidate comes first.

    Args:
        listed: The candidates, after so many solves.
        build: Makes the solver of one.
        failed: Those that are not to be tried. It gains each that fails while another is left, and may be shared.
    """

    def __init__(
        self,
        listed: Callable[[int], list[Candidate]],
        build: Callable[[Candidate], Solver],
        failed: set[Candidate] | None = None,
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
class _LinearSystem:
    """A slab's matrix, or one of those into which it falls apart."""

    operator: Operator
    constraints: Constraints
    settings: Settings
    schur_parts: Callable[[], SchurParts] | None

    @cached_property
    def traits(self) -> Traits:
        operator = self.operator
        return Traits.of(
            operator.space,
            operator.time_nodes,
            decouples=isinstance(operator, Kronecker),
            has_cells=operator.has_cells,
            failed=frozenset(self.settings.failed),
        )

    @cached_property
    def given(self) -> dict:
        return self.settings.parameters(self.operator.space.size)

    def solver(self, candidate: Candidate) -> Solver:
        """For one of `candidates`."""
        if candidate is Candidate.CONDENSED:
            with timed("solves"):
                factors = Condensed(self.operator, self.constraints)
            if self.settings.is_rough:
                return Unrefined(self.operator, self.constraints, factors)
            return IterativeRefinement(self.operator, self.constraints, factors, UNPIVOTED_ERROR, is_factored=True)
        schur_parts = self.schur_parts() if self.schur_parts else None

        def by_petsc(operator: Operator) -> Solver:
            of_operator = partial(schur_parts.of, operator) if schur_parts else None
            system = replace(self, operator=operator, schur_parts=of_operator)
            return FirstThatWorks(system._petsc_candidates, system._petsc_solver, self.settings.failed)

        if candidate is Candidate.TRIANGULAR:
            return Triangular(self.operator, by_petsc)
        if candidate is Candidate.DECOUPLED:
            assert isinstance(self.operator, Kronecker)
            return Decoupled(self.operator, by_petsc)
        return by_petsc(self.operator)

    def _petsc_candidates(self, solves: int) -> list[Candidate]:
        is_reused = solves > SOLVES_THAT_SHOW_REUSE[self.traits.dim]
        return petsc_candidates(replace(self.traits, is_reused=is_reused), self.given)

    def _petsc_solver(self, candidate: Candidate) -> Solver:
        method = self._method(candidate)
        schur_parts = self.schur_parts() if self.schur_parts else None
        if self.settings.is_rough:
            rough = options.ROUGH if schur_parts is None else options.ROUGH_SCHUR
            method = replace(method, parameters=method.parameters | rough)
        krylov = Krylov(self.operator, self.constraints, method, self.settings.prefix, schur_parts)
        if self.settings.is_rough:
            return Unrefined(self.operator, self.constraints, krylov)
        return IterativeRefinement(
            self.operator, self.constraints, krylov, BACKWARD_ERROR, krylov.is_factored, advice=method.advice
        )

    def _method(self, candidate: Candidate) -> Method:
        traits = self.traits
        if candidate is Candidate.MULTIGRID:
            return Method(options.time_blocks(traits.time_nodes) | self.given, split_in_time=True)
        if candidate is Candidate.USERS_MULTIGRID:
            return Method(options.on_time_blocks(traits.time_nodes, self.given), split_in_time=True, by_user=True)
        tuning = options.mumps_tuning(traits.dim, traits.dofs * traits.time_nodes, traits.time_nodes, traits.fields > 1)
        return Method(options.with_defaults(self.given, tuning), by_user=options.chooses_solver(self.given))
