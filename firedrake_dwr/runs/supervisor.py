"""Watches the adaptive loop from outside: signals, checkpoints and messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..adaptivity.loop_passes import LoopPasses
from ..errors import SolveError
from ..output import history
from ..output.folder import Folder
from ..output.progress import Log
from ..output.result import Predict, Result, Unknown
from ..sweeps.curves import FluxCurves
from ..sweeps.record import Record, Verdict
from .last_words import LastWords
from .signals import deferring_signals


class Supervisor:
    """Keeps and prints each loop, lets a signal stop the run between slabs, and makes the result."""

    min_dropped_source = 1e-3
    """Less than this share of the loads is taken for the error of interpolated Dirichlet data."""

    def __init__(self, comm: MPI.Comm, log: Log, folder: Folder | None) -> None:
        self._comm = comm
        self._log = log
        self._folder = folder
        self._check_signals: Callable[[], None] = lambda: None

    def progress(self, loop: int, phase: str, done: int, slabs: int) -> None:
        """Is called between two slabs, where the run may stop."""
        self._check_signals()
        self._log.progress(loop, phase, done, slabs)

    def watch(
        self,
        loops: Iterator[tuple[Record, Verdict]],
        passes: LoopPasses,
        must_converge: bool,
        predictor: Predict | None,
    ) -> Result:
        """Runs the loops to their end. An interruption or a failure gets the last of them as its `result`."""
        last = None
        last_words = LastWords([])
        try:
            with deferring_signals(self._comm, self._log.warns) as (self._check_signals, last_words):
                last_words.prepare(self._stop_message(None, has_result=False))
                for last in loops:
                    self._keep(*last, passes)
                    last_words.prepare(self._stop_message(last[0], has_result=False))
                    self._check_signals()
        except (KeyboardInterrupt, SystemExit, SolveError) as error:
            if last is not None:
                error.result = _result(*last, passes)  # type: ignore[union-attr]
            if not last_words.said:
                self._log.warning(self._stop_message(last[0] if last else None, has_result=True))
            raise
        assert last is not None
        record, verdict = last
        if record.dropped_source > self.min_dropped_source:
            self._log.warning(
                f"The sources and fluxes of a field in the nullspace do not cancel: {record.dropped_source:.1%} of "
                "them is left over, so the problem as written has no solution. The run has taken that much away, "
                "evenly over the domain. Balance the data, or give the field a Dirichlet condition."
            )
        if must_converge and not verdict.converged:
            say = self._log.warning
        else:
            say = self._log.info
        try:
            if self._folder:
                with _result_on_failure(record, verdict, passes):
                    self._folder.finish(record, verdict)
        finally:
            say(history.conclusion(record, verdict))
        return _result(record, verdict, passes, predictor)

    def _keep(self, record: Record, verdict: Verdict, passes: LoopPasses) -> None:
        if self._folder:
            with _result_on_failure(record, verdict, passes):
                self._folder.keep(record, verdict)
        self._log.table(history.lines(record))

    def _stop_message(self, record: Record | None, has_result: bool) -> str:
        resume = "to resume, run the same program again (without overwrite)."
        if record is None:
            if self._folder and self._folder.resumed:
                return f"Stopped with no new loop. The earlier ones are kept in {self._folder.path}: {resume}"
            return "Stopped before the first loop had finished."
        stopped = f"Stopped after {len(record.history)} finished loop(s)."
        if self._folder:
            return f"{stopped} They are kept in {self._folder.path}: {resume}"
        kept = " They are in the exception's `.result`." if has_result else ""
        return f"{stopped}{kept} To be able to resume, pass output=<folder> to solve."


@contextmanager
def _result_on_failure(record: Record, verdict: Verdict, passes: LoopPasses) -> Iterator[None]:
    """Gives a loop, as `result`, to an error that all ranks meet in writing it."""
    try:
        yield
    except OSError as error:
        error.result = _result(record, verdict, passes)  # type: ignore[attr-defined]
        error.add_note(f"The {len(record.history)} finished loop(s) are in this exception's `.result`.")
        raise


def _result(record: Record, verdict: Verdict, passes: LoopPasses, predictor: Predict | None = None) -> Result:
    discretisation = passes.ended_at(record)
    upstream = {own.setting.source: Unknown(own.setting.source.u, own.inputs) for own in discretisation.upstream}
    unknown = Unknown(discretisation.equation.as_written.u, discretisation.inputs, upstream)
    controls = None if passes.controls is None else passes.controls.given
    return Result(record, verdict, unknown, FluxCurves(discretisation, record), controls, predictor)
