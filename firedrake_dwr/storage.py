"""Arrays kept between sweeps: in memory while a budget lasts, and after that in a temporary file."""

from __future__ import annotations

import os
import tempfile
import weakref
from typing import IO, Any

import numpy as np
from mpi4py import MPI

from .memory import rank_memory


class MemoryBudget:
    """The bytes that one rank's stores may still keep in memory; by default a quarter of its share of the job's."""

    def __init__(self, comm: MPI.Comm, limit: float | None = None) -> None:
        self.left = rank_memory(comm) / 4 if limit is None else limit

    def give_back(self, count: int) -> None:
        self.left += count


class Store:
    """A list of float arrays that only grows. Its memory goes back to the budget when it is freed."""

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._entries: list[Any] = []
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return len(self._entries)

    def append(self, values: np.ndarray) -> None:
        """Keeps an array in memory if the budget allows, and otherwise writes it to the file."""
        if values.nbytes <= self._budget.left:
            self._budget.left -= values.nbytes
            weakref.finalize(self, self._budget.give_back, values.nbytes)
            self._entries.append(values)
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="firedrake_dwr")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._entries.append((self._file.seek(0, os.SEEK_END), values.shape))
        self._file.write(np.ascontiguousarray(values, dtype=float).tobytes())

    def reverse(self) -> None:
        self._entries.reverse()

    def __getitem__(self, index: int) -> np.ndarray:
        entry = self._entries[index]
        if isinstance(entry, np.ndarray):
            return entry
        assert self._file is not None
        self._file.seek(entry[0])
        return np.frombuffer(self._file.read(8 * int(np.prod(entry[1])))).reshape(entry[1])
