"""What long steps hide of a nonlinear problem.

dG damps whatever is much faster than its step, also a mode that should grow, such as the shedding of vortices. It does
so in every degree, so neither the estimate nor its check can tell. A solve with far shorter steps can.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...forms.expressions import components
from ...meshes.grid import Grid, Grids
from ...storage import MemoryBudget
from ...sweeps.discretisation import MOST_FLOW_ENDS, Discretisation
from ...sweeps.forward import sweep_forward
from ...sweeps.marching import Progress
from ...sweeps.record import Record
from ...timing import timed

LEAST_STEPS, MOST_STEPS = 128, 2048
HALVINGS = 3
"""Of every step of a system, whose modes may swing as they grow."""
GROWTH, NOISE = 4, 1e-9
"""A change of so many times the last one, and of this share of the goal, may be only the start of a growth."""


@timed("check")
def with_short_steps(
    record: Record, discretisation: Discretisation, budget: MemoryBudget, progress: Progress
) -> Record:
    """What they change beyond the estimate becomes an error of the longest steps."""
    problem, solver, parts, data = discretisation.problem, discretisation.flow, record.contributions, record.data_errors
    in_flow = solver is not None and bool(solver.flow.terms.start) and not solver.flow.linear
    if record.steady or (problem.linear and not in_flow) or parts is None or data is None:
        return record
    is_system = len(components(problem.u)) > 1 and not problem.linear
    grids = _shorter(record.grids, HALVINGS * is_system, HALVINGS if in_flow else None)
    shortened = np.arange(len(parts.cells)) < (len(parts.cells) if in_flow else parts.slabs)
    known, earlier = parts.sizes() + data.sizes(), record.grids
    found = known
    while not grids.equals(earlier):
        changes = _values(discretisation, grids, budget, progress)[: len(record.goals)] - record.history[-1].value
        # For a norm of the error the estimate has the other sign, and only its growth says anything.
        changes = np.where(record.errors, changes.clip(min=0), abs(changes - parts.steps @ shortened))
        grows, found = changes > GROWTH * found + NOISE * np.abs(record.magnitudes), np.maximum(found, changes)
        grids, earlier = _shorter(grids, 1, 1 if in_flow else None) if grows.any() else grids, grids
    steps = np.concatenate([np.diff(own.times) for own in (record.grids.grid, record.grids.flow) if own is not None])
    shares = shortened * steps**2 / np.sum(shortened * steps**2)
    return replace(record, data_errors=replace(data, steps=data.steps + np.outer(found - known, shares)))


def _values(discretisation: Discretisation, grids: Grids, budget: MemoryBudget, progress: Progress) -> np.ndarray:
    enrich = any(objective.needs_reference for objective in discretisation.objectives)
    discretisation.solve_flow(grids.flow, enrich, budget, progress)
    sweep = sweep_forward(discretisation, grids.grid, enrich, budget, lambda _, *done: progress("short steps", *done))
    return np.array([o.goal.value(float(q)) for o, q in zip(discretisation.objectives, sweep.integrals, strict=True)])


def _shorter(grids: Grids, halvings: int, of_flow: int | None) -> Grids:
    grid = _halved(grids.grid, halvings)
    if of_flow is None or grids.flow is None:
        return replace(grids, grid=grid)
    flow = _halved(grids.flow, of_flow)
    return Grids(grid.following(flow.times, MOST_FLOW_ENDS), flow, grids.degrees)


def _halved(grid: Grid, halvings: int) -> Grid:
    for _ in range(min(halvings, int(np.log2(MOST_STEPS / len(grid))))):
        grid = grid.bisected(np.diff(grid.times) > 1e-10 * abs(grid.times).max())
    while (long := np.diff(grid.times) > 1.01 * np.ptp(grid.times) / LEAST_STEPS).any():
        grid = grid.bisected(long)
    return grid
