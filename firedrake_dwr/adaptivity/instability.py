"""What long steps hide of a nonlinear problem.

dG damps whatever is much faster than its step, also a mode that should grow, such as the shedding of vortices. It does
so in every degree, so neither the estimate nor its check can tell. A solve with far shorter steps can.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..forms.expressions import components
from ..meshes.grid import Grid
from ..storage import Budget
from ..sweeps.discretisation import MOST_FLOW_ENDS, Discretisation
from ..sweeps.forward import sweep_forward
from ..sweeps.marching import Progress
from ..sweeps.record import Record
from ..timing import timed

LEAST_STEPS = 128
HALVINGS, MOST_STEPS = 3, 2048
"""Of every step of a system, whose modes may swing as they grow, as long as that makes no more steps."""


@timed("check")
def with_short_steps(record: Record, discretisation: Discretisation, budget: Budget, progress: Progress) -> Record:
    """What they change beyond the estimate becomes an error of the longest steps."""
    problem, solver, parts, data = discretisation.problem, discretisation.flow, record.contributions, record.data_errors
    in_flow = solver is not None and bool(solver.flow.terms.start) and not solver.flow.linear
    if record.steady or (problem.linear and not in_flow) or parts is None or data is None:
        return record
    grid, flow = record.grids.grid, record.grids.flow
    grid = _shorter(grid, HALVINGS if len(components(problem.u)) > 1 and not problem.linear else 0)
    if in_flow and flow is not None:
        flow = _shorter(flow, HALVINGS)
        grid = grid.following(flow.times, MOST_FLOW_ENDS)
    if not in_flow and grid.equals(record.grids.grid):
        return record
    discretisation.solve_flow(flow, not in_flow, budget, progress)
    enrich = any(objective.needs_reference for objective in discretisation.objectives)
    integrals = sweep_forward(
        discretisation, grid, enrich, budget, lambda _, *done: progress("short steps", *done)
    ).integrals
    goals = [objective.goal for objective in discretisation.objectives[: len(record.goals)]]
    changes = (
        np.array([goal.value(float(q)) for goal, q in zip(goals, integrals, strict=False)]) - record.history[-1].value
    )
    shortened = np.arange(len(parts.cells)) < (len(parts.cells) if in_flow else parts.slabs)
    # For a norm of the error the estimate has the other sign, and only its growth says anything.
    changes = np.where(record.errors, changes.clip(min=0), abs(changes - parts.steps @ shortened))
    surprises = (changes - parts.sizes() - data.sizes()).clip(min=0)
    grids = [record.grids.grid, *filter(None, [record.grids.flow])]
    weights = np.concatenate([np.diff(own.times) for own in grids]) ** 2 * shortened
    return replace(record, data_errors=replace(data, steps=data.steps + np.outer(surprises, weights / weights.sum())))


def _shorter(grid: Grid, halvings: int) -> Grid:
    for _ in range(min(halvings, int(np.log2(MOST_STEPS / len(grid))))):
        grid = grid.bisected(np.diff(grid.times) > 1e-10 * abs(grid.times).max())
    while (long := np.diff(grid.times) > 1.01 * np.ptp(grid.times) / LEAST_STEPS).any():
        grid = grid.bisected(long)
    return grid
