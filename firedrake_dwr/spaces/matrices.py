"""Sparse matrices from dense blocks, in SciPy and in PETSc."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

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
