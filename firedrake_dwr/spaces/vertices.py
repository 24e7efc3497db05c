"""The vertices of each rank's cells, at which numbers pass between neighbours."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ..meshes.names import positions
from ..parallel import Exchange, concatenated
from .numbering import numbered


class Vertices:
    """A hanging vertex belongs only to the cells that have it as a corner. All methods are collective.

    Args:
        comm: The ranks among which the cells are spread.
        of_cells: [local cell, vertex], from `Forest.vertex_names`.

    Attributes:
        names: [local vertex], in ascending order.
        incidence: [local cell, local vertex], one where the cell has it.
    """

    def __init__(self, comm: MPI.Comm, of_cells: np.ndarray) -> None:
        self._comm = comm
        self.names, places = np.unique(of_cells.ravel(), return_inverse=True)
        self._places = places.reshape(of_cells.shape)
        entries = np.ones(len(places)), places, np.arange(len(of_cells) + 1) * of_cells.shape[1]
        self.incidence = sparse.csr_matrix(entries, (len(of_cells), len(self.names)))
        self._exchange = None
        if comm.size > 1:
            _, starts, numbers = numbered(comm, self.names, len(self.names))
            self._exchange = Exchange(comm, starts, numbers)

    def sums(self, of_cells: np.ndarray) -> np.ndarray:
        """[local vertex, ...]: the sum over the cells that have it, on all ranks."""
        return self._combined(self.incidence.T @ of_cells, MPI.SUM)

    def largest_nearby(self, sizes: np.ndarray) -> np.ndarray:
        """[local vertex]: the largest of `sizes[local vertex]` on the cells that have it. None may be negative."""
        return self._largest(sizes[self._places].max(1))

    def largest_at_corners(self, of_cells: np.ndarray) -> np.ndarray:
        """[local cell, vertex]: the largest of `of_cells[local cell]` at that vertex. None may be negative."""
        return self._largest(of_cells)[self._places]

    def _largest(self, of_cells: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(self.names))
        np.maximum.at(largest, self._places, of_cells[:, None])
        return self._combined(largest, MPI.MAX)

    def _combined(self, local: np.ndarray, operation: MPI.Op) -> np.ndarray:
        if self._exchange is None:
            return local
        return self._exchange.fetch(self._exchange.add_back(local, operation))

    def patches(self, centres: np.ndarray) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """[centre, local cell] for vertices that all ranks name: the cells at each, and the ring around those."""

        def cells_at(rows: np.ndarray, names: np.ndarray) -> sparse.csr_matrix:
            places = positions(self.names, names)
            is_local = places >= 0
            entries = np.ones(is_local.sum()), (rows[is_local], places[is_local])
            return (sparse.csr_matrix(entries, (len(centres), len(self.names))) @ self.incidence.T).sign()

        inner = cells_at(np.arange(len(centres)), centres)
        rows, rim = (inner @ self.incidence).nonzero()
        return inner, cells_at(concatenated(self._comm, rows), concatenated(self._comm, self.names[rim])) - inner
