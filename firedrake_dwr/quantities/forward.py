"""The goals on given grids, with no estimate: for a gradient, or to try what other grids would change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..meshes.grid import Grid, Grids
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import Sweep, solve_forward
from ..sweeps.guesses import Guess
from ..sweeps.marching import Progress
from ..sweeps.record import Record
from ..sweeps.subproblem import Coefficients
from ..sweeps.upstream import UpstreamSolution, UpstreamSubproblem
from .evaluator import GoalEvaluator
from .valuation import Valuation


@dataclass(frozen=True, kw_only=True)
class ForwardSolution:
    """A problem and its subproblems, solved on any level. `valuations` and `sensed` are a `GoalEvaluator`'s for it."""

    problem: Discretisation
    sweep: Sweep
    upstream: Sequence[UpstreamSolution]
    valuations: Sequence[Valuation]
    sensed: Sequence[np.ndarray] = ()


def solve_on(
    grids: Grids,
    discretisation: Discretisation,
    goals: int,
    *,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None = None,
) -> ForwardSolution:
    """Solve a problem and its subproblems, and linearise the goals at that solution. Collective.

    Args:
        grids: They may get shorter steps, where a slab needs those.
        discretisation: The problem in their degrees, or raised above those.
        goals: How many of its goals to find.
        budget: The memory for the solution, and for the factors that its dual will need.
        progress: Told of each slab.
        guess: Newton's start.
    """
    evaluator = GoalEvaluator(discretisation, goals)
    discretisation.primal.keep_factors(discretisation.spare_memory(budget))
    upstream, sweep = _sweeps(grids, discretisation, evaluator, budget, progress, guess, keep=True)
    return ForwardSolution(
        problem=discretisation,
        sweep=sweep,
        upstream=upstream,
        valuations=evaluator.valuations(),
        sensed=evaluator.sensed,
    )


def changes_on(
    grids: Grids,
    discretisation: Discretisation,
    record: Record,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None = None,
    given: Mapping[UpstreamSubproblem, UpstreamSolution] | None = None,
) -> np.ndarray:
    """[goal]: J(u_h) on the given grids, less the record's value. No solution is kept. Collective.

    Some subproblems upstream may have their solutions `given`.
    """
    evaluator = GoalEvaluator(discretisation, len(record.goals))
    _sweeps(grids, discretisation, evaluator, budget, progress, guess, keep=False, given=given)
    return evaluator.changes_from(record.history[-1].entries)


def _sweeps(
    grids: Grids,
    discretisation: Discretisation,
    evaluator: GoalEvaluator,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None,
    keep: bool,
    given: Mapping[UpstreamSubproblem, UpstreamSolution] | None = None,
) -> tuple[list[UpstreamSolution], Sweep]:
    """Solve the subproblems upstream, and then the problem. Only a goal that compares u_h with u⁺ gets u⁺."""
    enrich = any(objective.needs_reference for objective in discretisation.objectives)

    def solve(_: int, own: UpstreamSubproblem, grid: Grid, read: Coefficients) -> UpstreamSolution:
        return (given or {}).get(own) or own.solve(grid, read, enrich=enrich, budget=budget, progress=progress)

    upstream, coefficients = discretisation.solve_upstream(grids, solve)
    return upstream, solve_forward(
        discretisation,
        discretisation.fitted(grids.grid, coefficients),
        coefficients,
        budget=budget,
        progress=progress,
        visitors=[evaluator],
        enrich=enrich,
        guess=guess,
        keep=keep,
        early_end=evaluator.early_end,
    )
