"""The adaptive loop."""

from __future__ import annotations

from collections.abc import Iterator

from ..meshes.grid import Grids
from ..sweeps.record import Record, Verdict
from .passes import Passes
from .refinement import Refiner
from .stopping import Limits

STALLED = Verdict(converged=False, reason="the marking changes nothing more, or max_depth forbids it")


def adapt(
    passes: Passes, limits: Limits, refiner: Refiner, grids: Grids, record: Record | None
) -> Iterator[tuple[Record, Verdict]]:
    """Yields each finished loop with its verdict. It starts on `grids`, or goes on from an earlier run's record."""
    if record is None:
        solution = passes.solve(grids, history=())
        record = passes.estimate(solution)
    while True:
        verdict = limits.judge(record)
        yield record, verdict
        if verdict.final:
            return
        marks = refiner.mark(record, limits.weights(record))
        refined = refiner.refine(record, marks)
        if refined is None:
            yield record, STALLED
            return
        solution = passes.solve(refined, record.history)
        record = passes.estimate(solution)
