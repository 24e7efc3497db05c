"""Going on where Newton's method fails, or the solution blows up, because the grid is too coarse."""

from __future__ import annotations

import numpy as np

from ..errors import BlowUpError
from ..meshes.grid import Grid, Grids
from ..spaces.field import Field
from ..sweeps.flow import FlowSubproblem
from ..sweeps.record import Past
from .markings.indicators import Marks
from .passes import Passes, Solved
from .refinement import Refiner

SETTLED = 0.03
"""A failure that twice moves by less than this share of the time that has passed is the solution's own."""
SMALL_GRID = 2_000
"""On fewer cells than this, that proves nothing."""
MOST_STEADY_REFINEMENTS = 3
"""Of a flow, or of a steady problem: no time of failure tells there whether refining helps."""


def solve_or_refine(
    passes: Passes, refiner: Refiner, grids: Grids, past: Past, guess: Field | None, max_dofs: float
) -> Solved:
    """`passes.solve`, on ever finer grids until it works or the failure proves to be the problem's own."""
    failure_times: list[float] = []
    flow_failures = 0
    while True:
        try:
            return passes.solve(grids, past, guess)
        except BlowUpError as caught:
            error = caught
        if error.phase == FlowSubproblem.phase:
            flow_failures += 1
            if flow_failures > MOST_STEADY_REFINEMENTS:
                raise error
            marks = _whole_flow(grids)
        else:
            failure_times.append(error.time - grids.grid.times[0])
            _raise_if_hopeless(error, failure_times, grids.grid, passes.discretisation.steady)
            if len(failure_times) == 1:
                marks = _coarse_half(grids.grid)
            else:
                marks = _whole(grids.grid)
        finer = refiner.refine(grids, marks)
        if finer is None or passes.rough_dofs(finer) > max_dofs:
            raise error
        passes.notify(f"{error} Starting that loop again on a finer grid.")
        grids = finer


def _raise_if_hopeless(error: BlowUpError, failure_times: list[float], grid: Grid, steady: bool) -> None:
    if steady and len(failure_times) > MOST_STEADY_REFINEMENTS:
        raise error.reworded(f"{error} It fails on finer meshes too: give a better guess as `initial`.")
    if not steady and _is_settled(failure_times, grid):
        near = f"{error.time:.{4 + int(np.log10(1 + abs(error.time)))}g}"
        raise error.reworded(
            f"{error} It fails there on {len(failure_times)} ever finer grids: near t = {near} the "
            "solution itself seems to blow up, or to leave the range in which the form is defined."
        )


def _is_settled(failure_times: list[float], grid: Grid) -> bool:
    if len(failure_times) < 3 or grid.cells < SMALL_GRID:
        return False
    passed = max(failure_times[-1], SETTLED * (grid.times[-1] - grid.times[0]))
    return bool((abs(np.diff(failure_times[-3:])) <= SETTLED * passed).all())


def _whole(grid: Grid) -> Marks:
    return Marks(bisect=np.full(len(grid), True), refine=[np.full(len(leaves), True) for leaves in grid.leaves])


def _coarse_half(grid: Grid) -> Marks:
    """The steps and cells that are coarser than the middle of their ranges: all of a uniform grid."""
    levels = [grid.forest.levels(leaves) for leaves in grid.leaves]
    middle_level = (min(map(np.min, levels)) + max(map(np.max, levels))) / 2
    steps = np.diff(grid.times)
    middle_step = np.sqrt(steps.min() * steps.max())
    return Marks(bisect=steps > 0.9 * middle_step, refine=[level <= middle_level for level in levels])


def _whole_flow(grids: Grids) -> Marks:
    assert grids.flow is not None
    return Marks(refine_flow=np.full(grids.flow.cells, True), bisect_flow=np.full(len(grids.flow), True))
