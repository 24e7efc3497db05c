"""The saturation check: a solve on the same grid, one degree above the dual's.

Like every estimate by enrichment, ours rests on the assumption that u⁺ is much nearer to u than u_h is (R. E. Bank and
R. K. Smith, SIAM J. Numer. Anal. 30, 1993). This solve measures how far that holds for the goal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.corrections import CHECK_REDUCTION, UNWEIGHED_REDUCTION, Accuracy, on_each_slab
from ..algebra.options import MOST_MATRIX_BYTES
from ..quantities.tally import Tally
from ..quantities.valuation import View
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import SolvedSlab, solve_forward
from ..sweeps.local_errors import LocalErrors
from ..sweeps.marching import Progress
from ..sweeps.raised import Raised
from ..sweeps.record import Part, Record
from ..sweeps.subproblem import FINER_EFFORT, Coefficients, Subproblem
from ..timing import timed
from .budget import ErrorBudget
from .drift import best_values

MOST_BYTES_IF_NEEDED = 1e10
"""For the check's matrices, in place of `MOST_MATRIX_BYTES`, in a run that has no history to go by instead."""
REDUCTION = 1e-6
"""Of Newton's first step. It starts at u_h, so that leaves a millionth of the estimate."""
ALGEBRAIC_SHARE = 0.01
"""Of the uncertainty: the algebraic error at which the matrix-free solves of one subproblem stop."""


@dataclass(frozen=True)
class Outcome:
    """`defects[goal]` is J(u⁺⁺) − (value + estimate); `algebraic_errors` has what each part's solves left."""

    defects: np.ndarray
    algebraic_errors: list[LocalErrors]


class SaturationCheck(Raised):
    """The problem for u⁺⁺: in the degrees (q + 1, s + 1), and in a flow two degrees above its own.

    It sees half of the enriched form's cell sizes, and integrates more finely than any other form.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        enriched = discretisation.enriched.level
        solvers = discretisation.solvers(
            discretisation.equation.terms,
            (enriched.element.degree + 1, 0 if discretisation.steady else enriched.time.degree + 1),
            prefix="dwr_dual_",
            inputs=discretisation.finer_inputs(),
            more_points=1,
            effort=2 * FINER_EFFORT,
            reduction=REDUCTION,
            size_factor=enriched.size_factor / 2,
            is_correction=True,
        )
        super().__init__(discretisation, solvers, flow_rise=2)

    def is_affordable(self, record: Record, needed: bool) -> bool:
        """Whether its largest slab fits the job's memory and the limits above."""
        level = self.primal.level
        grid = record.primal.grid
        traits = replace(
            level.traits(len(grid.largest)), is_mostly_slivers=grid.forest.is_mostly_slivers(grid.largest)
        )
        if level.is_matrix_free(traits):
            return traits.bytes_matrix_free <= level.memory
        # The whole slab's matrix must fit, in case Anderson's method fails.
        fits = traits.bytes_with_matrices <= level.memory
        most_bytes = MOST_BYTES_IF_NEEDED if needed else MOST_MATRIX_BYTES
        return fits and traits.usual_bytes_with_matrices <= most_bytes

    @timed("check")
    def outcome(self, record: Record, budget: MemoryBudget, progress: Progress) -> Outcome:
        """Collective."""
        discretisation = self.discretisation

        def embedded(slab: Slab, solver: SlabSolver) -> np.ndarray:
            index = int(np.searchsorted(record.primal.grid.times, slab.start))
            return solver.interpolate(discretisation.primal.on(solver.space.mesh), record.primal.values[index])

        def as_reference(slab: Slab, views: Sequence[View]) -> tuple[View, np.ndarray]:
            (view,) = views
            return view, view.solution.solver.space.to_cells(embedded(slab, view.solution.solver))

        tally = Tally(discretisation, len(record.goals), self.primal_goals, as_reference)
        allowed = ALGEBRAIC_SHARE * ErrorBudget.of(record).before_check
        pairs = zip(discretisation.subproblems, record.parts, strict=True)
        weighed = [_AlgebraicErrors(subproblem, part, allowed) for subproblem, part in pairs]
        solve_forward(
            self,
            record.primal.grid,
            self._solve_flow(record, weighed[-1], budget, progress),
            budget=budget,
            progress=progress,
            visitors=[tally, weighed[0]],
            guess=embedded,
            accuracies=weighed[0].accuracy,
            keep=False,
            early_end=tally.early_end,
        )
        return Outcome(
            tally.changes_from(best_values(record.history[-1], record.goal_is_error)),
            [errors.found for errors in weighed],
        )

    def _solve_flow(
        self, record: Record, errors: _AlgebraicErrors, budget: MemoryBudget, progress: Progress
    ) -> Coefficients:
        grid = record.grids.flow
        if self.flow is None or grid is None:
            return Coefficients()
        guess = None
        if self.flow.steady and (lower := self.discretisation.solve_flow(grid, True, budget, progress)):
            guess = lower.final
        solution = self.flow.solve(
            grid, guess=guess, budget=budget, progress=progress, visitors=[errors], accuracies=errors.accuracy
        )
        return solution.coefficients


class _AlgebraicErrors:
    """Weighs the check's residuals with a subproblem's duals. As a visitor of the sweep, it notes what is left.

    `allowed[goal]` is for all slabs together.
    """

    def __init__(self, subproblem: Subproblem, part: Part, allowed: np.ndarray) -> None:
        self._subproblem = subproblem
        self._part = part
        self._allowed = allowed
        self._steps = np.zeros((len(allowed), len(part.grid)))

    def accuracy(self, index: int, solver: SlabSolver) -> Accuracy:
        slabs = len(self._part.grid)
        duals = self._part.duals
        if len(duals) < len(self._allowed):  # The run was resumed.
            return Accuracy(on_each_slab(UNWEIGHED_REDUCTION, slabs))

        def weights() -> np.ndarray:
            enriched = self._subproblem.enriched.on(solver.space.mesh)
            return np.array([solver.interpolate(enriched, of_goal[index]) for of_goal in duals])

        return Accuracy(on_each_slab(CHECK_REDUCTION, slabs), weights, self._allowed / slabs)

    def __call__(self, solved: SolvedSlab) -> None:
        errors = solved.primal.solver.algebraic_errors
        if errors is not None and len(errors):
            self._steps[:, solved.index] = abs(errors)

    @property
    def found(self) -> LocalErrors:
        return LocalErrors.of_steps(self._steps, self._part.grid)
