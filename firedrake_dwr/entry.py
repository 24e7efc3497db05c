"""Decorators for the public functions and methods that compute: one thread at a time, and none on pyadjoint's tape."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from mpi4py import MPI
from pyadjoint import annotate_tape, stop_annotating

P = ParamSpec("P")
T = TypeVar("T")

_lock = threading.RLock()
"""PETSc, the caches of meshes and spaces, the timers and the tape's switch are shared by all threads."""


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function wait until no other thread is in the library, and stops the tape while it runs."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        with _lock, stop_annotating():
            return function(*args, **kwargs)

    return guarded


def gives_solution(function: Callable[P, T]) -> Callable[P, T]:
    """An `entry_point` that warns if the tape is on, since the tape would take what it returns for a constant."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        with _lock:
            if annotate_tape() and MPI.COMM_WORLD.rank == 0:
                warnings.warn(
                    "pyadjoint's tape is on, but firedrake_dwr's solves are not taped: their results enter it as "
                    "constants, so its derivatives omit the equation. For a goal's derivative, pass controls=[…] to "
                    "solve and read result.gradient. If a constant is meant, call this under stop_annotating().",
                    stacklevel=2,
                )
            with stop_annotating():
                return function(*args, **kwargs)

    return guarded
