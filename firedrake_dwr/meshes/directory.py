"""A table from names to rows, spread over the ranks by the names themselves.

No rank needs to know its neighbours: it sends each name to the rank that the name picks. This is the rendezvous
algorithm of S. Plimpton, B. Hendrickson and J. Stewart (J. Parallel Distrib. Comput. 64, 2004).
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .names import number_by_first_use


class Directory:
    """Holds, for each name, the first entry on the lowest rank that gives one. Collective, as is `look_up`.

    Args:
        comm: The ranks.
        names: This rank's.
        columns: Arrays with a row for each of them.
    """

    def __init__(self, comm: MPI.Comm, names: np.ndarray, *columns: np.ndarray) -> None:
        self._comm = comm
        if comm.size > 1:
            shares = self._shares(names)
            received = comm.alltoall([[array[share] for array in (names, *columns)] for share in shares])
            names, *parts = map(np.concatenate, zip(*received, strict=True))
            columns = tuple(parts)
        _, first = number_by_first_use(names)
        kept = first[np.argsort(names[first])]
        self._names = names[kept]
        self._columns = [column[kept] for column in columns]

    def look_up(self, wanted: np.ndarray) -> list[np.ndarray]:
        """The places in `wanted` of the names that it holds, in any order; and then each column's rows for them."""
        if self._comm.size == 1:
            return self._held(wanted)
        shares = self._shares(wanted)
        questions = self._comm.alltoall([wanted[share] for share in shares])
        answers = self._comm.alltoall([self._held(names) for names in questions])
        found = [[share[places], *rows] for share, (places, *rows) in zip(shares, answers, strict=True)]
        return list(map(np.concatenate, zip(*found, strict=True)))

    def _held(self, wanted: np.ndarray) -> list[np.ndarray]:
        rows = np.searchsorted(self._names, wanted)
        places = np.flatnonzero(rows < len(self._names))
        places = places[self._names[rows[places]] == wanted[places]]
        return [places, *(column[rows[places]] for column in self._columns)]

    def _shares(self, names: np.ndarray) -> list[np.ndarray]:
        """For each rank, the places of the names that pick it. Their high bits are the most random."""
        ranks = ((names >> np.uint64(32)) % np.uint64(self._comm.size)).astype(np.uint32)
        ends = np.cumsum(np.bincount(ranks, minlength=self._comm.size))
        return np.split(np.argsort(ranks, kind="stable"), ends[:-1])
