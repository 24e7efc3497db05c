"""Ctrl-C and SIGTERM, put off until the run can stop in order."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .last_words import LastWords


class Terminated(SystemExit):
    """SIGTERM, once the run has stopped in order."""


@contextmanager
def deferring_signals(comm: MPI.Comm, speaks: bool) -> Iterator[tuple[Callable[[], None], LastWords]]:
    """Yields a check that raises on all ranks once any has had Ctrl-C or SIGTERM. A second signal acts at once.

    Under MPI, the rank that `speaks` also gets last words.
    """
    received = 0
    # Only the main thread may set handlers, and a program's own handlers stay.
    usual: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    is_main = threading.current_thread() is threading.main_thread()
    usual = {number: handler for number, handler in usual.items() if is_main and signal.getsignal(number) == handler}

    def note(number: int, frame: object) -> None:
        nonlocal received
        received = number
        signal.signal(number, usual[number])

    def check() -> None:
        if number := comm.allreduce(received, MPI.MAX):
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated(128 + number)

    for number in usual:
        signal.signal(number, note)
    try:
        yield check, LastWords(list(usual) if speaks and comm.size > 1 else [])
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
