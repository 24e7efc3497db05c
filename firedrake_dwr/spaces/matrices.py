"""Sparse matrices from dense blocks, in SciPy and in PETSc."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain, pairwise

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

CHUNK_ENTRIES = 8_000_000
"""So many of the cells' entries are summed at once. They take about 0.3 GB on the way."""

Summary = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some leaves and their matrices [leaf, dof, 1, dof, 1], to a few numbers for each row: [leaf, dof, number]."""


def in_time(rows: sparse.csr_matrix, time_nodes: int) -> sparse.csr_matrix:
    """rows ⊗ identity, several times faster than by `sparse.kron`."""
    if time_nodes == 1:
        return rows
    lengths = np.diff(rows.indptr).repeat(time_nodes)
    ends = np.cumsum(lengths)
    entries = np.arange(lengths.sum()) + (rows.indptr[:-1].repeat(time_nodes) - ends + lengths).repeat(lengths)
    columns = rows.indices[entries] * time_nodes + (np.arange(len(lengths)) % time_nodes).repeat(lengths)
    return sparse.csr_matrix((rows.data[entries], columns, np.append(0, ends)), np.multiply(rows.shape, time_nodes))


def summed(cells: np.ndarray, rows: sparse.csr_matrix, columns: sparse.csr_matrix | None = None) -> sparse.csr_matrix:
    """rowsᵀ · diag(cells[cell, i, j]) · columns, without zeros. By default the two are the same."""
    count, size, _ = cells.shape
    indices = np.arange(count * size, dtype=np.int32).reshape(count, size).repeat(size, 0).ravel()
    blocks = sparse.csr_matrix((cells.ravel(), indices, np.arange(count * size + 1) * size), (count * size,) * 2)
    return rows.T.tocsr() @ (blocks @ (rows if columns is None else columns))


def summed_by_pattern(
    entries: Callable[[slice], np.ndarray], places: np.ndarray, size: int, rows: sparse.csr_matrix
) -> sparse.csr_matrix:
    """`summed` for cell matrices of some size that have `entries(cells)[cell, k]` only at `places[row or column, k]`.

    It halves the cells until they fit a chunk. So its memory is about that of the result, and its work n log n.
    """
    order = np.lexsort(places[::-1])
    lengths = np.bincount(places[0], minlength=size)

    def over(first: int, count: int) -> sparse.csr_matrix:
        if count > 1 and count * len(order) > CHUNK_ENTRIES:
            return over(first, count // 2) + over(first + count // 2, count - count // 2)
        columns = (size * np.arange(count, dtype=np.int32)[:, None] + places[1, order].astype(np.int32)).ravel()
        starts = np.append(0, np.tile(lengths, count).cumsum())
        values = entries(slice(first, first + count))[:, order].ravel()
        blocks = sparse.csr_matrix((values, columns, starts), (count * size,) * 2)
        own = rows[first * size : (first + count) * size]
        return own.T.tocsr() @ (blocks @ own)

    return over(0, rows.shape[0] // size)


def owned_rows(comm: MPI.Comm, local: sparse.csr_matrix, starts: np.ndarray) -> sparse.csr_matrix:
    """The rows `starts[rank]:starts[rank + 1]` of the sum of all ranks' matrices. Collective."""
    if comm.size == 1:
        return local
    stretches = [slice(*ends) for ends in pairwise(starts)]
    is_sent = (np.diff(local.indptr[starts]) > 0) & (np.arange(comm.size) != comm.rank)
    received = comm.alltoall(
        [[local[rows].tocoo()] if sent else [] for rows, sent in zip(stretches, is_sent, strict=True)]
    )
    own = local[stretches[comm.rank]]
    return own + sum(chain(*received), sparse.csr_matrix(own.shape))


def with_whole_diagonal(matrix: sparse.csr_matrix, first: int = 0) -> sparse.csr_matrix:
    """With sorted columns, and with the zeros on its diagonal stored, as PETSc's factors need them.

    The matrix may be the rows of a larger one, from its row `first` on.
    """
    is_zero = matrix.diagonal(first) == 0
    if is_zero.any():
        matrix = matrix + sparse.diags(1.0 * is_zero, first, matrix.shape)
        matrix.setdiag(np.where(is_zero, 0, matrix.diagonal(first)), first)
    matrix.sort_indices()
    return matrix


def petsc_matrix(comm: object, rows: sparse.csr_matrix, owned_columns: int) -> PETSc.Mat:
    """An AIJ matrix from this rank's rows."""
    csr = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, rows.shape[1])), csr=csr, comm=comm)


def fetched_rows(matrix: PETSc.Mat, wanted: np.ndarray) -> sparse.csr_matrix:
    """Any rows of a distributed matrix, which may repeat. Collective."""
    distinct, which = np.unique(wanted, return_inverse=True)
    rows = PETSc.IS().createGeneral(distinct.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    columns = PETSc.IS().createStride(matrix.size[1], 0, 1, comm=PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices(rows, columns)
    starts, indices, entries = part.getValuesCSR()
    return sparse.csr_matrix((entries, indices, starts), (len(distinct), matrix.size[1]))[which]


def multiply(matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The owned entries of a matrix-vector product."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transpose else (right, left)
    source.array_w[:] = values.ravel()
    (matrix.multTranspose if transpose else matrix.mult)(source, target)
    return target.array_r.copy()
