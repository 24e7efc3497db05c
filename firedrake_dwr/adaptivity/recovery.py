"""Going on where Newton's method fails, or the solution blows up, because the grid is too coarse."""

from __future__ import annotations

import numpy as np

from ..errors import BlowUpError
from ..meshes.grid import Grid, Grids
from ..spaces.field import Field
from ..sweeps.record import Loop
from .markings.marking import Marks
from .passes import Passes, Solved
from .refinement import Refiner

SETTLED = 0.03
"""A failure that twice moves by less than this share of the time that has passed is the solution's own."""
SMALL_GRID = 2_000
"""On fewer cells than this, that proves nothing."""
MOST_STEADY_REFINEMENTS = 3
"""Of a flow, or of a steady problem."""


def solve_or_refine(
    passes: Passes, refiner: Refiner, grids: Grids, history: tuple[Loop, ...], guess: Field | None, max_dofs: float
) -> Solved:
    failures: list[float] = []
    flow_failures = 0
    while True:
        try:
            return passes.solve(grids, history, guess)
        except BlowUpError as caught:
            error = caught
        if error.time is None:
            flow_failures += 1
            finer = _with_finer_flow(refiner, grids) if flow_failures <= MOST_STEADY_REFINEMENTS else None
        else:
            failures.append(error.time - grids.grid.times[0])
            if passes.discretisation.problem.steady:
                if len(failures) > MOST_STEADY_REFINEMENTS:
                    raise error.reworded(f"{error} It fails on finer meshes too: give a better guess as `initial`.")
            elif _is_settled(failures, grids.grid):
                near = f"{error.time:.{4 + int(np.log10(1 + abs(error.time)))}g}"
                raise error.reworded(
                    f"{error} It fails there on {len(failures)} ever finer grids: near t = {near} the "
                    "solution itself seems to blow up, or to leave the range in which the form is defined."
                )
            finer = refiner.refine(grids, _coarse_half(grids.grid) if len(failures) == 1 else _whole(grids.grid))
        if finer is None or passes.rough_dofs(finer) > max_dofs:
            raise error
        passes.notify(f"{error} Starting that loop again on a finer grid.")
        grids = finer


def _is_settled(failures: list[float], grid: Grid) -> bool:
    if len(failures) < 3 or grid.cells < SMALL_GRID:
        return False
    passed = max(failures[-1], SETTLED * (grid.times[-1] - grid.times[0]))
    return bool((abs(np.diff(failures[-3:])) <= SETTLED * passed).all())


def _whole(grid: Grid) -> Marks:
    return Marks(bisect=np.full(len(grid), True), refine=[np.full(len(leaves), True) for leaves in grid.leaves])


def _coarse_half(grid: Grid) -> Marks:
    """All of a uniform grid."""
    depths, steps = [grid.forest.levels(leaves) for leaves in grid.leaves], np.diff(grid.times)
    middle = (min(map(np.min, depths)) + max(map(np.max, depths))) / 2
    return Marks(bisect=steps > 0.9 * np.sqrt(steps.min() * steps.max()), refine=[depth <= middle for depth in depths])


def _with_finer_flow(refiner: Refiner, grids: Grids) -> Grids | None:
    assert grids.flow is not None
    marks = Marks(refine_flow=np.full(grids.flow.cells, True), bisect_flow=np.full(len(grids.flow), True))
    return refiner.refine(grids, marks)
