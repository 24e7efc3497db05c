"""Messages and progress, from rank 0 alone, through the logger "firedrake_dwr"."""

from __future__ import annotations

import logging
import sys
from time import monotonic

from mpi4py import MPI

SECONDS_BETWEEN_LINES = 30
"""The seconds between two lines of progress in a job's log."""
SECONDS_BETWEEN_UPDATES = 0.2
"""The seconds between two updates of the progress on a terminal."""

logger = logging.getLogger("firedrake_dwr")


class Console(logging.Handler):
    """Prints for programs that have not set up logging themselves."""

    def emit(self, record: logging.LogRecord) -> None:
        if logger.handlers == [self] and not logging.getLogger().handlers:
            stream = sys.stderr if record.levelno > logging.INFO else sys.stdout
            if sys.stderr.isatty():  # A line of progress may be there.
                print("\r\033[K", end="", file=sys.stderr, flush=True)
            print(_printable(record.getMessage(), getattr(stream, "encoding", None)), file=stream, flush=True)


def _printable(message: str, encoding: str | None) -> str:
    """A batch job's log may take only ASCII."""
    try:
        message.encode(encoding or "utf-8")
    except UnicodeEncodeError:
        return message.replace("±", "+/-").encode("ascii", "backslashreplace").decode()
    return message


logger.addHandler(Console())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


class Log:
    """A run's messages. Only rank 0 speaks."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._speaks = comm.rank == 0
        self._on_screen = False
        self._phase = ""
        self._began = 0.0
        self._shown = 0.0
        self._rows_shown = 0

    @property
    def warns(self) -> bool:
        return self._speaks and logger.isEnabledFor(logging.WARNING)

    def table(self, rows: list[str]) -> None:
        """Prints the rows that have not been shown yet."""
        for row in rows[self._rows_shown :]:
            self.info(row)
        self._rows_shown = len(rows)

    def info(self, message: str) -> None:
        self._log(logging.INFO, message)

    def warning(self, message: str) -> None:
        self._log(logging.WARNING, message)

    def _log(self, level: int, message: str) -> None:
        self.clear()
        if self._speaks:
            logger.log(level, "%s", message)

    def progress(self, loop: int, phase: str, done: int, slabs: int) -> None:
        """One line that is redrawn on a terminal; elsewhere a plain line now and then."""
        now = monotonic()
        phase = f"loop {loop}, {phase}"
        terminal = sys.stderr.isatty()
        if phase != self._phase:
            self._phase = phase
            self._began = now
            self._shown = now
        pause = SECONDS_BETWEEN_UPDATES if terminal else SECONDS_BETWEEN_LINES
        if not (self._speaks and done and now - self._shown >= pause and logger.isEnabledFor(logging.INFO)):
            return
        self._shown = now
        left = (now - self._began) * (slabs - done) / done
        message = f"{phase}: {done}/{slabs} slabs, {left:.0f} s left"
        if terminal:
            print(f"\r\033[K{message}", end="", file=sys.stderr, flush=True)
            self._on_screen = True
        else:
            self.info(message)

    def clear(self) -> None:
        """Takes the line of progress off the terminal."""
        if self._on_screen:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
            self._on_screen = False
