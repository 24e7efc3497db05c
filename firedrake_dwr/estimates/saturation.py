"""The saturation check: a solve on the same grid, one degree above the dual's.

Like every estimate by enrichment, ours rests on the assumption that u⁺ is much nearer to u than u_h is (R. E. Bank and
R. K. Smith, SIAM J. Numer. Anal. 30, 1993). This solve measures how far that holds for the goal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..algebra.corrections import Accuracy
from ..algebra.plan import plan
from ..meshes.grid import Grid
from ..quantities.evaluator import GoalEvaluator
from ..quantities.valuation import View
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import SolvedSlab, solve_forward
from ..sweeps.guesses import in_other_degrees
from ..sweeps.local_errors import LocalErrors
from ..sweeps.marching import Progress
from ..sweeps.record import Part, Record
from ..sweeps.subproblem import FINER_EFFORT, Coefficients, Subproblem
from ..sweeps.upstream import UpstreamSolution, UpstreamSubproblem
from ..timing import timed
from .budget import ErrorBudget
from .drift import best_entries


@dataclass(frozen=True)
class CheckOutcome:
    """`defects[goal]` is J(u⁺⁺) − (value + estimate); `algebraic_errors` has what each part's solves left."""

    defects: np.ndarray
    algebraic_errors: list[LocalErrors]


class SaturationCheck:
    """Solves for u⁺⁺: in the degrees (q + 1, s + 1), and with each subproblem upstream two degrees above its own.

    It sees half of the enriched form's cell sizes, and integrates more finely than any other form.

    Attributes:
        problem: The discretisation on that level.
    """

    newton_reduction = 1e-6
    """Newton's method stops at this share of its first step. It starts at u_h, so that leaves a millionth of η."""
    algebraic_share = 0.01
    """The matrix-free solves of a subproblem stop at an algebraic error of this share of the uncertainty."""
    bytes_if_needed = 1e10
    """Its matrices may take so much, and not only `matrix_bytes`, in a run that has no history to go by instead."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        q, s = discretisation.resolution.dual_degrees
        degrees = q + 1, s + 1
        level = discretisation.correction(
            "check", degrees, discretisation.resolution.size_factor / 2, self.newton_reduction
        )
        level = level.with_finer_rule(2 * FINER_EFFORT, discretisation.inputs.finer())
        self.problem = discretisation.raised(SolverCache(level, discretisation.lessons), upstream_rise=2)

    def is_affordable(self, record: Record, needed: bool) -> bool:
        """Whether its largest slab fits the job's memory and the limits on matrices."""
        level = self.problem.primal.level
        limits = level.options.limits
        grid = record.primal.grid
        traits = replace(
            level.traits(len(grid.largest)),
            is_mostly_slivers=grid.forest.is_mostly_slivers(grid.largest),
            failed=frozenset(self.problem.lessons.of(level.name, level.degrees).failed),
        )
        planned = plan(traits, level.options)
        if planned.is_matrix_free:
            return planned.bytes <= limits.memory
        # The whole slab's matrix must fit, in case Anderson's method fails.
        most_bytes = self.bytes_if_needed if needed else limits.matrix_bytes
        return planned.fallback_bytes <= limits.memory and planned.bytes <= most_bytes

    @timed("check")
    def outcome(self, record: Record, budget: MemoryBudget, progress: Progress) -> CheckOutcome:
        """Solve on a record's grids, and compare the goals with its value + estimate. Collective."""
        discretisation = self._discretisation
        embedded = partial(in_other_degrees, record.primal, discretisation.primal)

        def as_reference(slab: Slab, views: Sequence[View]) -> tuple[View, np.ndarray]:
            (view,) = views
            return view, view.solution.solver.space.to_cells(embedded(slab, view.solution.solver))

        evaluator = GoalEvaluator(self.problem, len(record.goals), as_reference)
        allowed = self.algebraic_share * ErrorBudget.of(record).before_check
        pairs = zip(discretisation.subproblems, record.parts, strict=True)
        weighed = [_AlgebraicErrors(subproblem, part, allowed) for subproblem, part in pairs]

        def solve(number: int, raised: UpstreamSubproblem, grid: Grid, read: Coefficients) -> UpstreamSolution:
            lower = discretisation.upstream[number].last_solution
            errors = weighed[1 + number]
            guess = lower.final if lower and raised.steady else None
            return raised.solve(
                grid, read, guess=guess, budget=budget, progress=progress, visitors=[errors], accuracies=errors.accuracy
            )

        _, coefficients = self.problem.solve_upstream(record.grids, solve)
        solve_forward(
            self.problem,
            record.primal.grid,
            coefficients,
            budget=budget,
            progress=progress,
            visitors=[evaluator, weighed[0]],
            guess=embedded,
            accuracies=weighed[0].accuracy,
            keep=False,
            early_end=evaluator.early_end,
        )
        return CheckOutcome(
            evaluator.changes_from(best_entries(record.history[-1], record.goal_is_error)),
            [errors.found for errors in weighed],
        )


class _AlgebraicErrors:
    """Weighs the check's residuals with a subproblem's duals. As a visitor of the sweep, it notes what is left.

    `allowed[goal]` is for all slabs together.
    """

    reduction = 5e-2
    """The defect counts four times over and so needs only one digit, which this share of the residual gives."""
    unweighed_reduction = 1e-5
    """The share of the residual that is left if no dual is there to measure the algebraic error."""

    def __init__(self, subproblem: Subproblem, part: Part, allowed: np.ndarray) -> None:
        self._subproblem = subproblem
        self._part = part
        self._allowed = allowed
        self._steps = np.zeros((len(allowed), len(part.grid)))

    def accuracy(self, index: int, solver: SlabSolver) -> Accuracy:
        slabs = len(self._part.grid)
        duals = self._part.duals
        if len(duals) < len(self._allowed):  # The run was resumed.
            return Accuracy(Accuracy.on_each_slab(self.unweighed_reduction, slabs))

        def weights() -> np.ndarray:
            enriched = self._subproblem.enriched.on(solver.space.mesh)
            return np.array([solver.interpolate(enriched, of_goal[index]) for of_goal in duals])

        return Accuracy(Accuracy.on_each_slab(self.reduction, slabs), weights, self._allowed / slabs)

    def __call__(self, solved: SolvedSlab) -> None:
        outcome = solved.primal.outcome
        if outcome is not None and outcome.errors is not None and len(outcome.errors):
            self._steps[:, solved.index] = abs(outcome.errors)

    @property
    def found(self) -> LocalErrors:
        return LocalErrors.of_steps(self._steps, self._part.grid)
