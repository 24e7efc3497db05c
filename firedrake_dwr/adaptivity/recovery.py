"""Going on where a loop fails because its grid is too coarse, and telling that from a failure of the problem itself."""

from __future__ import annotations

import numpy as np

from ..errors import GridError, SingularError, SolveError, StepError
from ..meshes.grid import Grid, Grids
from ..spaces.element import Element
from ..sweeps.grading import SMALL_GRID
from ..sweeps.guesses import Guess
from ..sweeps.record import Past, Record
from .loop_passes import LoopPasses
from .markings.indicators import Marks
from .next_grid import RefinementPlanner

SETTLED = 0.03
"""A failure that twice moves by less than this share of the time that has passed is the solution's own."""
MOST_STEADY_REFINEMENTS = 6
"""No time of failure tells there whether refining helps."""
LEAST_SINGULAR_GRIDS = 3
"""So many small grids must be singular before an error. With round numbers an accident can recur at each halving."""


def solve_or_refine(
    passes: LoopPasses, planner: RefinementPlanner, grids: Grids, past: Past, guess: Guess | None
) -> Record:
    """A loop, on ever finer grids until it works or the failure proves to be the problem's own."""
    element = passes.discretisation.equation.element

    def refined(grids: Grids, marks: Marks) -> Grids | None:
        finer = planner.refiner.refine(grids, marks)
        if finer is None or _rough_dofs(finer, element) > planner.limits.dofs or planner.obstacle(finer):
            return None
        return finer

    subproblems = passes.discretisation.subproblems
    owners = {phase: n for n, each in enumerate(subproblems) for phase in (each.phase, each.adjoint_phase)}
    failures: list[list[GridError]] = [[] for _ in subproblems]
    while True:
        try:
            return passes.record_on(grids, past, guess)
        except GridError as caught:
            error = caught.with_traceback(None)
        owner = owners.get(error.phase, 0)
        is_upstream = owner > 0
        in_flow = subproblems[owner].equation.is_flow
        errors = failures[owner]
        errors.append(error)
        grid = grids.parts[owner]
        has_rates = subproblems[owner].equation.terms.has_rates
        if _is_hopeless(errors, grid, has_rates, _rough_dofs(grids, element)):
            raise _explained(errors, has_rates, in_flow)
        if is_upstream:
            marks = _whole_upstream(grids, [own.steady for own in subproblems[1:]], owner - 1)
        else:
            marks = _coarse_half(grid) if len(errors) == 1 else _whole(grid)
        finer = refined(grids, marks)
        if finer is None:
            if _count_singular(errors) >= LEAST_SINGULAR_GRIDS:
                raise _explained(errors, has_rates, in_flow)
            raise error.reworded(f"{error} The run's limits allow no finer grid, on which that might not happen.")
        if has_rates and not is_upstream and _stays_put(errors[-2:], grid):
            # The small grids between would prove nothing.
            while finer.grid.cells < SMALL_GRID and (further := refined(finer, _whole(finer.grid))):
                finer = further
        passes.notify(f"{error} Starting that loop again on a finer grid.")
        grids = finer
        if passes.discretisation.steady:  # The last loop's solution may be what has misled it.
            guess = None


def _rough_dofs(grids: Grids, element: Element) -> float:
    """A grid's dofs without building its spaces: each node is shared by the cells around it."""
    space_degree, time_degree = grids.degrees
    return grids.grid.cells * (time_degree + 1) * element.dofs_per_cell(space_degree)


def _is_hopeless(errors: list[GridError], grid: Grid, has_rates: bool, dofs: float) -> bool:
    is_small = grid.cells < SMALL_GRID
    if isinstance(errors[-1], SingularError):
        return not is_small or (_count_singular(errors) >= LEAST_SINGULAR_GRIDS and dofs >= SMALL_GRID)
    if not has_rates:
        return len(errors) > (MOST_STEADY_REFINEMENTS if is_small else 1)
    return len(errors) >= 3 and not is_small and _stays_put(errors[-3:], grid)


def _count_singular(errors: list[GridError]) -> int:
    return sum(isinstance(error, SingularError) for error in errors)


def _stays_put(errors: list[GridError], grid: Grid) -> bool:
    """Whether several failures came at about one time."""
    times = [error.time for error in errors]
    passed = max(times[-1] - grid.times[0], SETTLED * np.ptp(grid.times))
    return len(times) > 1 and bool((abs(np.diff(times)) <= SETTLED * passed).all())


def _explained(errors: list[GridError], has_rates: bool, in_flow: bool) -> SolveError:
    """The last error, with what its coming back on finer grids shows."""
    error = errors[-1]
    again = f"It fails on {len(errors)} ever finer grids"
    if isinstance(error, SingularError):
        finding = (
            "Either the problem lacks a condition, such as Dirichlet data against a rigid motion or `nullspace` for a "
            "constant; or its elements are no stable pair; or a coefficient is zero, or at an eigenvalue."
        )
        return error.reworded(f"{error} {again}. {finding}" if len(errors) > 1 else f"{error} {finding}")
    if in_flow and not has_rates:
        return error.reworded(f"{error} {again}. The flow may have no steady state: give it an `initial` velocity.")
    if not has_rates:
        return error.reworded(
            f"{error} {again}, so there may be no solution. If there is one, give a better guess as `initial`, or "
            "pass the result for milder parameters as `start`."
        )
    near = f"{error.time:.{4 + int(np.log10(1 + abs(error.time)))}g}"
    if isinstance(error, StepError) and error.growth is not None:
        finding = "the solution itself seems to blow up, as it grew from {:.3g} to {:.3g}".format(*error.growth)
    else:
        finding = (
            "the solution was not seen to grow without bound, but may leave the range in which the form is defined"
        )
    return error.reworded(f"{error} {again}: near t = {near} {finding}.")


def _whole(grid: Grid) -> Marks:
    return Marks(bisect=np.full(len(grid), True), refine=[np.full(len(leaves), True) for leaves in grid.leaves])


def _whole_upstream(grids: Grids, steady: list[bool], number: int) -> Marks:
    """All cells and slabs of one subproblem upstream."""
    is_chosen = np.arange(len(steady)) == number
    slabs = [len(grid) * (not is_steady) for grid, is_steady in zip(grids.upstream, steady, strict=True)]
    return Marks(refine_flow=is_chosen.repeat([g.cells for g in grids.upstream]), bisect_flow=is_chosen.repeat(slabs))


def _coarse_half(grid: Grid) -> Marks:
    """The steps and cells that are coarser than the middle of their ranges: all of a uniform grid."""
    levels = [grid.forest.levels(leaves) for leaves in grid.leaves]
    middle_level = (min(map(np.min, levels)) + max(map(np.max, levels))) / 2
    steps = np.diff(grid.times)
    middle_step = np.sqrt(steps.min() * steps.max())
    return Marks(bisect=steps > 0.9 * middle_step, refine=[level <= middle_level for level in levels])
