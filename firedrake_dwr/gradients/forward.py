"""A forward solution of which a gradient can be taken: on given grids, with the goals linearised at that solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..meshes.grid import Grids
from ..quantities.evaluator import GoalEvaluator
from ..quantities.valuation import Valuation
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.flow import FlowSolution
from ..sweeps.forward import Sweep, solve_forward
from ..sweeps.guesses import Guess
from ..sweeps.marching import Progress


@dataclass(frozen=True, kw_only=True)
class ForwardSolution:
    """A problem and its subproblems, solved on any level. `valuations` are the goals' for that solution alone."""

    problem: Discretisation
    sweep: Sweep
    upstream: Sequence[FlowSolution]
    valuations: Sequence[Valuation]


def solve_on(
    grids: Grids,
    discretisation: Discretisation,
    goals: int,
    *,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None = None,
) -> ForwardSolution:
    """Solve a problem and its subproblems, with no u⁺ and no estimate. Collective.

    Args:
        grids: They may get shorter steps, where a slab needs those.
        discretisation: The problem in their degrees, or raised above those.
        goals: How many of its goals to find.
        budget: The memory for the solution, and for the factors that its dual will need.
        progress: Told of each slab.
        guess: Newton's start.
    """
    upstream = discretisation.solve_upstream(grids, False, budget, progress)
    evaluator = GoalEvaluator(discretisation, goals)
    discretisation.primal.keep_factors(discretisation.spare_memory(budget))
    sweep = solve_forward(
        discretisation,
        discretisation.fitted(grids.grid, upstream),
        discretisation.coefficients_from(upstream),
        budget=budget,
        progress=progress,
        visitors=[evaluator],
        guess=guess,
        early_end=evaluator.early_end,
    )
    return ForwardSolution(problem=discretisation, sweep=sweep, upstream=upstream, valuations=evaluator.valuations())
