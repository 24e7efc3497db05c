"""The adaptive loop."""

from __future__ import annotations

from collections.abc import Iterator

from ..meshes.grid import Grids
from ..sweeps.record import Loop, Record, Verdict
from .next_grid import Planner
from .passes import Passes
from .recovery import solve_or_refine
from .stopping import Limits

STALLED = Verdict(converged=False, reason="the marking changes nothing more, or max_depth forbids it")


def adapt(
    passes: Passes, limits: Limits, planner: Planner, grids: Grids, record: Record | None
) -> Iterator[tuple[Record, Verdict]]:
    """Yields each finished loop with its verdict. It starts on `grids`, or goes on from an earlier run's record."""

    def solve_and_estimate(grids: Grids, history: tuple[Loop, ...]) -> Record:
        # Starting from the last solution also keeps a steady problem on its branch.
        guess = record.primal.at(1) if record and record.steady else None
        solution = solve_or_refine(passes, planner.refiner, grids, history, guess, limits.dofs)
        return passes.estimate(solution)

    if record is None:
        record = solve_and_estimate(grids, ())
    elif record.data_errors is None and limits.within_reach(record):
        # A checkpoint of format 1 lacks the evidence on which to converge, so its last grid is solved again.
        kept = record.history if len(record.history) < limits.loops else record.history[:-1]
        record = solve_and_estimate(record.grids, kept)
    while True:
        for check in passes.check_steps, passes.check:
            if limits.within_reach(record):
                record = check(record)
        verdict = limits.judge(record)
        yield record, verdict
        if verdict.final:
            return
        refined = planner.next_grids(record)
        if refined is None:
            yield record, STALLED
            return
        record = solve_and_estimate(refined, record.history)
