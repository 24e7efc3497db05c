"""Watches the adaptive loop from outside: signals, checkpoints and messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..errors import SolveError
from ..output import history
from ..output.folder import Folder
from ..output.progress import Log
from ..output.result import Result
from ..sweeps.discretisation import Discretisation
from ..sweeps.record import Record, Verdict
from .signals import deferring_signals


class Supervisor:
    def __init__(self, discretisation: Discretisation, log: Log, folder: Folder | None) -> None:
        self._discretisation, self._log, self._folder = discretisation, log, folder
        self._check_signals: Callable[[], None] = lambda: None

    def progress(self, loop: int, phase: str, done: int, slabs: int) -> None:
        """Between two slabs, where the run may stop."""
        self._check_signals()
        self._log.progress(loop, phase, done, slabs)

    def watch(self, loops: Iterator[tuple[Record, Verdict]], must_converge: bool) -> Result:
        last = None
        try:
            with deferring_signals(self._discretisation.comm) as self._check_signals:
                for last in loops:
                    self._keep(*last)
                    self._check_signals()
        except (KeyboardInterrupt, SystemExit, SolveError) as error:
            self._report_stop(error, last)
            raise
        assert last is not None
        record, verdict = last
        say = self._log.warning if must_converge and not verdict.converged else self._log.info
        say(history.conclusion(record, verdict))
        if self._folder:
            self._folder.finish(record, verdict)
        return self._result(record, verdict)

    def _keep(self, record: Record, verdict: Verdict) -> None:
        if self._folder:
            self._folder.keep(record, verdict)
        self._log.table([history.line(row) for row in history.table(record)])

    def _report_stop(self, error: BaseException, last: tuple[Record, Verdict] | None) -> None:
        if last is None:
            self._log.warning("Stopped before the first loop had finished.")
            return
        error.result = result = self._result(*last)  # type: ignore[attr-defined]
        if self._folder:
            kept = f"They are kept in {self._folder.path}: to resume, run the same program again (without overwrite)."
        else:
            kept = "They are in the exception's `.result`. To be able to resume, pass output=<folder> to solve."
        self._log.warning(f"Stopped after {len(result.history)} finished loop(s). {kept}")

    def _result(self, record: Record, verdict: Verdict) -> Result:
        discretisation = self._discretisation
        if discretisation.flow and record.velocity:
            discretisation.inputs.carried(discretisation.flow.flow.symbol).assign(record.velocity)
        return Result(record, verdict, (discretisation.problem.u, discretisation.inputs))
