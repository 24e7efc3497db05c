"""The adaptive loop: solve, estimate, check, judge, refine."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ..meshes.grid import Grids
from ..sweeps.guesses import solution_as_guess
from ..sweeps.record import Past, Record, Verdict
from .loop_passes import LoopPasses
from .next_grid import RefinementPlanner
from .recovery import solve_or_refine
from .start import Start
from .stopping import Limits, ToleranceCheck


def adapt(
    passes: LoopPasses, limits: Limits, planner: RefinementPlanner, start: Start, record: Record | None
) -> Iterator[tuple[Record, Verdict]]:
    """Yields each finished loop with its verdict. It begins at the `start`, or goes on from an earlier run's record."""

    def solve_and_estimate(grids: Grids, past: Past) -> Record:
        assert record is not None
        guess = None
        # That keeps a steady problem on its branch, and puts a steep front in its place.
        if record.steady or record.has_needed_rescue:
            guess = partial(solution_as_guess, record.primal)
        return solve_or_refine(passes, planner, grids, past, guess)

    if record is None:
        record = solve_or_refine(passes, planner, start.grids, Past(), start.guess)
    elif not passes.resume(record) and limits.within_reach(record):
        has_room = len(record.history) < limits.loops
        record = solve_and_estimate(record.grids, record.past if has_room else record.past.without_last())
    while True:
        if limits.within_reach(record):
            record = passes.check_sources(record)
        if limits.within_reach(record):
            record = passes.check_from_below(record, limits.are_met) or passes.check_saturation(record.without_gains())
        verdict = limits.judge(record)
        if verdict.final:
            break
        yield record, verdict
        refined = planner.next_grids(record)
        if obstacle := planner.obstacle(refined):
            verdict = ToleranceCheck(record, limits).stopped(obstacle)
            break
        assert refined is not None
        record = solve_and_estimate(refined, record.past)
    try:
        record = passes.differentiated(record)
    finally:  # The loop is kept even if its gradient fails.
        yield record, verdict
