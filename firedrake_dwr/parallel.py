"""Moving rows of distributed arrays between ranks, and failing on all ranks together."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .errors import SolveError

T = TypeVar("T")


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether a condition holds on any rank."""
    return bool(summed_over_ranks(comm, np.array([bool(condition)], dtype=int))[0] if comm.size > 1 else condition)


def require_finite(comm: MPI.Comm, values: np.ndarray, what: str) -> np.ndarray:
    """The values, or a `SolveError` on all ranks if one is not finite on any."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise SolveError(f"{what} is NaN or infinite")
    return values


def announce(comm: MPI.Comm, message: str, *arguments: Any, level: int = logging.INFO) -> None:
    """Tells the user, from the first rank, what a run is doing. The arguments are those of `logging`."""
    if comm.rank == 0:
        logging.getLogger("firedrake_dwr").log(level, message, *arguments)


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows in rank order, on every rank."""
    return np.concatenate(comm.allgather(rows))


def redistributed(comm: MPI.Comm, rows: np.ndarray, first: int, starts: np.ndarray) -> np.ndarray:
    """The rows `starts[rank]:starts[rank + 1]` of an array of which this rank has some, from the row `first` on."""
    if comm.size == 1:
        return rows
    return np.concatenate(comm.alltoall(np.split(rows, (starts[1:-1] - first).clip(min=0))))


def everywhere(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run an action on each rank; an error on one of them is raised on all."""
    try:
        outcome = action()
        error = None
    except Exception as caught:
        error = caught
    for other in comm.allgather(error):
        if other is not None:
            raise error or other
    return outcome


def on_first_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run an action on rank 0; its outcome or its error reaches all ranks."""
    return comm.bcast(everywhere(comm, lambda: action() if comm.rank == 0 else None))


@contextmanager
def entered_on_first_rank(comm: MPI.Comm, context: AbstractContextManager[T]) -> Iterator[T | None]:
    """Enter a context on rank 0, and yield None elsewhere. An error in entering or leaving it reaches all ranks."""
    with ExitStack() as stack:
        try:
            yield everywhere(comm, lambda: stack.enter_context(context) if comm.rank == 0 else None)
        except (OSError, KeyError, RuntimeError):  # Those of files. Another may be one rank's, which must not wait.
            everywhere(comm, stack.close)
            raise
        everywhere(comm, stack.close)


def once_a_node(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Like `on_first_rank`, for an outcome that names files which only the node's own ranks may see."""
    if comm.size == 1:
        return action()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        return node.bcast(everywhere(comm, lambda: action() if node.rank == 0 else None))
    finally:
        node.Free()


class Exchange:
    """Access to chosen rows of an array of which rank i owns the rows `starts[i]:starts[i + 1]`."""

    def __init__(self, comm: MPI.Comm, starts: np.ndarray, wanted: np.ndarray) -> None:
        owner = np.searchsorted(starts, wanted, side="right") - 1
        self._owned = int(starts[comm.rank + 1] - starts[comm.rank])
        self._wanted = len(wanted)
        self._graph = PETSc.SF().create(comm)
        self._graph.setGraph(self._owned, None, np.stack([owner, wanted - starts[owner]], 1).astype(PETSc.IntType))

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The wanted rows, from each rank's own."""
        return self._move(self._graph.bcastBegin, self._graph.bcastEnd, owned, self._wanted, MPI.REPLACE)

    def add_back(self, wanted: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """The transpose of `fetch`; or with another operation in place of the sum, which also starts from zero."""
        return self._move(self._graph.reduceBegin, self._graph.reduceEnd, wanted, self._owned, operation)

    @staticmethod
    def _move(begin: Callable, end: Callable, source: np.ndarray, rows: int, operation: MPI.Op) -> np.ndarray:
        source = np.ascontiguousarray(source, dtype=float)
        target = np.zeros((rows, *source.shape[1:]))
        row = _row_type(prod(source.shape[1:]))
        begin(row, source, target, operation)
        end(row, source, target, operation)
        return target


@cache
def _row_type(length: int) -> MPI.Datatype:
    """Kept, since PETSc prepares buffers for each type that it meets."""
    if length > 1:
        return MPI.DOUBLE.Create_contiguous(length).Commit()
    return MPI.DOUBLE


def summed_over_ranks(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The sum over the ranks, in place."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def largest_over_ranks(comm: MPI.Comm, numbers: Any) -> np.ndarray:
    """The maximum over the ranks. NaN on any rank gives NaN."""
    numbers = np.asarray(numbers, dtype=float)
    if comm.size == 1:
        return numbers
    gathered = np.empty((comm.size, *numbers.shape))
    comm.Allgather(numbers, gathered)
    return gathered.max(0)


def range_over_ranks(comm: MPI.Comm, lows: np.ndarray, highs: np.ndarray) -> tuple[float, float]:
    """The least of some lower ends on all ranks, and the largest of some upper ends. NaN is passed over."""
    ends = np.fmax.reduce(-lows, None, initial=-np.inf), np.fmax.reduce(highs, None, initial=-np.inf)
    depth, height = largest_over_ranks(comm, ends)
    return -depth, height
