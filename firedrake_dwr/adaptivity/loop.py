"""The adaptive loop: solve, estimate, check, judge, refine."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ..meshes.grid import Grids
from ..sweeps.guesses import solution_as_guess
from ..sweeps.record import Past, Record, Verdict
from .next_grid import RefinementPlanner
from .passes import Passes
from .recovery import solve_or_refine
from .start import Start
from .stopping import Limits, Standing


def adapt(
    passes: Passes, limits: Limits, planner: RefinementPlanner, start: Start, record: Record | None
) -> Iterator[tuple[Record, Verdict]]:
    """Yields each finished loop with its verdict. It begins at the `start`, or goes on from an earlier run's record."""

    def solve_and_estimate(grids: Grids, past: Past) -> Record:
        assert record is not None
        guess = None
        # That keeps a steady problem on its branch, and puts a steep front in its place.
        if record.steady or passes.has_needed_rescue:
            guess = partial(solution_as_guess, record.primal)
        return solve_or_refine(passes, planner, grids, past, guess)

    if record is None:
        record = solve_or_refine(passes, planner, start.grids, Past(), start.guess)
    elif record.parts[0].source_errors is None and limits.within_reach(record):
        # A checkpoint of format 1 lacks the evidence on which to converge, so its last grid is solved again.
        has_room = len(record.history) < limits.loops
        record = solve_and_estimate(record.grids, record.past if has_room else record.past.without_last())
    while True:
        if limits.within_reach(record):
            record = passes.check_sources(record)
        if limits.within_reach(record):
            record = passes.check_saturation(record)
        verdict = limits.judge(record)
        yield record, verdict
        if verdict.final:
            return
        refined = planner.next_grids(record)
        if obstacle := planner.obstacle(refined):
            yield record, Standing(record, limits).stopped(obstacle)
            return
        assert refined is not None
        record = solve_and_estimate(refined, record.past)
