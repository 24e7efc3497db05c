"""A forward solution of which a gradient can be taken: on given grids, with the goals linearised at that solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..meshes.grid import Grids
from ..quantities.tally import Tally
from ..quantities.valuation import Valuation
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation, coefficients_from
from ..sweeps.flow import FlowSolution
from ..sweeps.forward import Sweep, solve_forward
from ..sweeps.guesses import Guess
from ..sweeps.marching import Progress
from ..sweeps.raised import Raised


@dataclass(frozen=True, kw_only=True)
class ForwardSolution:
    """A problem and its flow, solved in any degrees. `valuations` are those of the goals for that solution alone."""

    problem: Discretisation | Raised
    sweep: Sweep
    flow: FlowSolution | None
    valuations: Sequence[Valuation]


def solve_on(
    grids: Grids,
    discretisation: Discretisation,
    goals: int,
    *,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None = None,
    raised: Raised | None = None,
) -> ForwardSolution:
    """With no u⁺ and no estimate. Collective.

    Args:
        grids: They may get shorter steps, where a slab needs those.
        discretisation: In their degrees.
        goals: How many of its goals to find.
        budget: The memory for the solution, and for the factors that its dual will need.
        progress: Told of each slab.
        guess: Newton's start.
        raised: The problem in higher degrees, to solve in the discretisation's place.
    """
    problem = raised or discretisation
    flow = None
    if problem.flow is not None and grids.flow is not None:
        flow = problem.flow.solve(grids.flow, budget=budget, progress=progress)
    tally = Tally(discretisation, goals, problem.primal_goals)
    problem.primal.keep_factors(discretisation.spare_memory(budget))
    sweep = solve_forward(
        problem,
        discretisation.fitted(grids.grid, flow),
        coefficients_from(flow),
        budget=budget,
        progress=progress,
        visitors=[tally],
        guess=guess,
        early_end=tally.early_end,
    )
    return ForwardSolution(problem=problem, sweep=sweep, flow=flow, valuations=tally.valuations())
