"""Whether the operand of a root is really negative, and does not only undershoot."""

from __future__ import annotations

import numpy as np

from ..errors import StepError
from ..parallel import summed_over_ranks
from ..slabs.domains import SignedParts, roots_in
from ..slabs.level import Level
from .forward import SlabSolution, SolvedSlab
from .subproblem import Subproblem

LEAST_EXCURSION = 1e-3
"""An excursion counts from this share of the largest that the operand's integral has been."""
AGREEMENT = 0.1
"""An undershoot is an error of the degree. So an excursion is real if u⁺ changes it by less than this share."""


class RootOperands:
    """The operands of the roots in a subproblem's form and goals, where they can be negative."""

    def __init__(self, subproblem: Subproblem) -> None:
        equation = subproblem.equation
        running = [term for objective in subproblem.objectives for term in objective.running]
        final = [term for objective in subproblem.objectives for term in objective.final]
        self._over_slabs = roots_in(equation.terms.volume + running, equation)
        self._at_end = roots_in(final, equation)
        self._forms: dict[tuple[Level, bool], SignedParts] = {}

    def __len__(self) -> int:
        return len(self._over_slabs) + len(self._at_end)

    def signed_parts(self, solved: SolvedSlab, solution: SlabSolution, is_last: bool) -> np.ndarray:
        """[local cell, root, positive or negative]: the integrals of their operands, as means in time."""
        solver = solution.solver
        slab = solved.slab
        parts = np.zeros((len(slab.mesh.local), len(self), 2))
        count = len(self._over_slabs)
        if count:
            batch = solver.batch(slab.start, slab.step, {"u": solution.cells})
            parts[:, :count] = self._form(solver.level, False).on_cells(batch) / solver.length_of(slab)
        if self._at_end and is_last:
            parts[:, count:] = self._form(solver.level, True).on_cells(solver.batch(slab.end, 0, {"u": solution.end}))
        return parts

    def _form(self, level: Level, at_end: bool) -> SignedParts:
        if (level, at_end) not in self._forms:
            operands = self._at_end if at_end else self._over_slabs
            self._forms[level, at_end] = SignedParts(operands, [], level.factory.with_effort(0), at_end)
        return self._forms[level, at_end]


class Excursions:
    """An inspector of a forward sweep that ends at `last_time`. It rejects a solution that leaves a root's domain."""

    gross_excursion = 0.2
    """With no u⁺ to compare, only one of this share is taken for real."""

    def __init__(self, roots: RootOperands, last_time: float) -> None:
        self._roots = roots
        self._last_time = last_time
        self._largest = np.zeros(len(roots))

    def __call__(self, solved: SolvedSlab) -> None:
        comm = solved.primal.solver.comm
        is_last = solved.slab.end == self._last_time
        parts = self._roots.signed_parts(solved, solved.primal, is_last)
        positive, negative = summed_over_ranks(comm, parts.sum(0)).T
        largest = np.maximum(self._largest, positive + negative)
        is_real = negative > (self.gross_excursion if solved.enriched is None else LEAST_EXCURSION) * largest
        if is_real.any() and solved.enriched is not None:
            changes = self._roots.signed_parts(solved, solved.enriched, is_last) - parts
            is_real &= summed_over_ranks(comm, abs(changes[..., 1]).sum(0)) < AGREEMENT * negative
        if is_real.any():
            raise StepError("the solution makes the operand of a root negative")
        self._largest = largest
