"""A direct solver for small and middling slabs, which starts far sooner than MUMPS.

Each rank eliminates the dofs inside its cells with LAPACK, and SuperLU factors what is left on the cells' boundaries.
A Kronecker operator falls apart in the eigenbasis of dG's time derivative into spatial systems, real or complex. Those
are dealt out among the ranks. Nothing pivots, so the result must be checked.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..meshes.faces import faces_of
from ..parallel import anywhere, concatenated, summed_over_ranks
from ..spaces.space import in_time, summed
from ..spaces.time_basis import time_basis
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .operators import Kronecker, Operator

LEAST_PIVOT = 1e-8
"""Relative to what its neighbours' elimination puts there. A saddle point's zeros are raised to this."""


def unpivoted_lu(matrix: sparse.csc_matrix) -> SuperLU:
    """The factors in minimum degree order, with the diagonal entries as pivots.

    SuperLU's relaxed supernodes are turned off: beside hanging nodes they hold up to ten times the true fill.
    """
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})


class Condensed:
    iterations = 1

    @np.errstate(all="ignore")
    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self._comm, self._modes = operator.space.comm, None
        if isinstance(operator, Kronecker):
            assert operator.spatial.cells is not None
            (mass, stiffness), step = operator.spatial.cells, operator.weights.sum()
            self._modes, time_nodes = _modes(operator.time_nodes), 1
            matrices = (shift * mass + step * stiffness for shift in self._modes[0])
            diagonals = abs(np.einsum("cii->ci", mass)) + abs(np.einsum("cii->ci", stiffness))
            across = None if operator.spatial.across is None else step * operator.spatial.across
        else:
            assert operator.cells is not None
            time_nodes, across, matrices = operator.time_nodes, operator.across, (own for own in [operator.cells])
            diagonals = (
                abs(np.einsum("cii->ci", operator.cells)).reshape(-1, operator.space.dofs.size, time_nodes).sum(2)
            )
        self._skeleton = skeleton = _Skeleton(constraints, (diagonals > 0).all(0), across, time_nodes)
        self._parts = [_Part(skeleton, cells, n % self._comm.size) for n, cells in enumerate(matrices)]
        couplings = None if across is None else skeleton.couplings(across)
        if anywhere(self._comm, not all(part.factor(couplings) for part in self._parts)):
            raise LinearSolveError("a pivot is zero")

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self._modes is None:
            loads, back = load.reshape(1, -1), None
        else:
            _, into, back = self._modes if not transpose else (None, self._modes[2].T, self._modes[1].T)
            loads = into.T @ load.T
        pairs = [(part, own if part.is_complex else own.real) for part, own in zip(self._parts, loads, strict=True)]
        outer = np.array([part.reduced(own, transpose) for part, own in pairs])
        outer = summed_over_ranks(self._comm, outer)
        for part, row in zip(self._parts, outer, strict=True):
            row[:] = part.solved(row, transpose)
        outer = summed_over_ranks(self._comm, outer)
        values = np.array([part.completed(own, row, transpose) for (part, own), row in zip(pairs, outer, strict=True)])
        return values.reshape(load.shape) if back is None else np.ascontiguousarray((values.T @ back).real)


@cache
def _modes(time_nodes: int) -> tuple[list[complex], np.ndarray, np.ndarray]:
    """One eigenvalue of W⁻¹D for each conjugate pair, and [node, mode] into and [mode, node] out of their basis."""
    basis = time_basis(time_nodes - 1)
    shifts, vectors = np.linalg.eig(basis.derivative / basis.weights[:, None])
    kept = np.argsort(-shifts.imag)[: (time_nodes + 1) // 2]
    into, back = np.linalg.inv(basis.weights[:, None] * vectors)[kept].T, vectors[:, kept].T
    back = back * np.where(shifts[kept].imag > 0, 2, 1)[:, None]
    return [shift if shift.imag else shift.real for shift in shifts[kept]], into, back


class _Skeleton:
    """The unknowns that are left: free dofs on the cells' boundaries, less the fixed ones and one for each constant."""

    def __init__(
        self, constraints: Constraints, has_diagonal: np.ndarray, across: np.ndarray | None, time_nodes: int
    ) -> None:
        space, self.comm = constraints.space, constraints.space.comm
        fixed, inside = concatenated(self.comm, constraints.fixed), ~space.dofs.on_facet.any(0) & ~space.dofs.is_real
        if across is not None:
            used = across.any((0, 1))
            used = (used | used.T).reshape(space.dofs.size, -1).any(1)
            inside &= summed_over_ranks(self.comm, used.astype(int)) == 0
        is_weak = summed_over_ranks(self.comm, (~has_diagonal).astype(int)) > 0
        inside &= ~is_weak
        if fixed[space.numbers[:, inside]].any():
            inside[:] = False
        is_left = ~fixed
        is_left[space.numbers[:, inside]] = False
        for component in constraints.nullspace_components:
            is_left[np.argmax(is_left & (space.component == component))] = False
        rows = space.rows(space.numbers[:, ~inside])[:, is_left]
        cells, count = space.mesh.owned, int((~inside).sum())
        self.weak = np.isin(space.component[is_left], space.dofs.component_of_dof[is_weak]).repeat(time_nodes)
        self.rows = in_time(rows, time_nodes)
        self.local = self.rows
        if self.comm.size > 1:
            self.local = in_time(rows[cells.start * count : cells.stop * count], time_nodes)
        self.local_transposed = self.local.T

        def entries(dofs: np.ndarray) -> np.ndarray:
            return (dofs[..., None] * time_nodes + np.arange(time_nodes)).reshape(
                *dofs.shape[:-1], dofs.shape[-1] * time_nodes
            )

        self.inner, self.outer = entries(np.flatnonzero(inside)), entries(np.flatnonzero(~inside))
        """In a cell's matrix."""
        self.inner_entries = entries(space.numbers[cells][:, inside] - space.owned.start)
        self.outer_entries = entries(np.flatnonzero(is_left[space.owned]))
        """Among this rank's values."""
        first = int(is_left[: space.owned.start].sum()) * time_nodes
        self.owned, self._mesh = slice(first, first + len(self.outer_entries)), space.mesh

    def couplings(self, across: np.ndarray) -> sparse.csr_matrix:
        """The transposed matrix of the blocks between neighbours, on every rank."""
        leaves, size = faces_of(self._mesh).all_leaves, len(self.outer)
        blocks = concatenated(self.comm, across.take(self.outer, 2).take(self.outer, 3))
        rows, columns = (
            self.rows[(own[..., None] * size + np.arange(size)).ravel()] for own in (leaves, leaves[:, ::-1])
        )
        return summed(blocks.reshape(2 * len(leaves), size, size), rows, columns).T.tocsr()


class _Part:
    """One matrix. The rank `owner` factors its Schur complement."""

    def __init__(self, skeleton: _Skeleton, cells: np.ndarray, owner: int) -> None:
        self._skeleton, self.is_complex, self._is_owner = skeleton, np.iscomplexobj(cells), skeleton.comm.rank == owner
        inner, outer = skeleton.inner, skeleton.outer
        if len(inner):
            inner_rows, outer_rows = cells.take(inner, 1), cells.take(outer, 1)
            try:
                self._inverse = np.linalg.inv(inner_rows.take(inner, 2))
            except np.linalg.LinAlgError:
                self._inverse = np.full((len(cells), len(inner), len(inner)), np.nan, dtype=cells.dtype)
            right, lower = inner_rows.take(outer, 2), outer_rows.take(inner, 2)
            self._right, self._left = self._inverse @ right, lower @ self._inverse
            cells = outer_rows.take(outer, 2) - self._left @ right
        self._complements: Any = [cells] if skeleton.comm.size == 1 else skeleton.comm.gather(cells, owner)

    def factor(self, couplings: sparse.csr_matrix | None) -> bool:
        """Whether that worked. It needs no communication, so that the ranks work side by side."""
        complements, self._complements, self._factors = self._complements, [], None
        if not (self._is_owner and self._skeleton.rows.shape[1]):
            return True
        # The transpose of a CSR matrix is the CSC that SuperLU wants.
        matrix = summed(np.concatenate(complements).swapaxes(1, 2), self._skeleton.rows)
        matrix = _with_pivots(matrix if couplings is None else matrix + couplings, self._skeleton.weak).T
        if not np.isfinite(matrix.data).all():
            return False
        try:
            self._factors = unpivoted_lu(matrix)
        except (RuntimeError, MemoryError):
            return False
        return True

    def reduced(self, load: np.ndarray, transpose: bool) -> np.ndarray:
        """This rank's share of the load on the skeleton."""
        skeleton = self._skeleton
        outer = np.zeros(skeleton.rows.shape[1], dtype=load.dtype)
        outer[skeleton.owned] = load[skeleton.outer_entries]
        if len(skeleton.inner):
            inner = load[skeleton.inner_entries]
            outer -= (
                skeleton.local_transposed @ _times(self._right if transpose else self._left, inner, transpose).ravel()
            )
        return outer

    def solved(self, load: np.ndarray, transpose: bool) -> np.ndarray | float:
        if self._factors is None:
            return 0.0
        return self._factors.solve(load if self.is_complex else load.real, "T" if transpose else "N")

    def completed(self, load: np.ndarray, outer: np.ndarray, transpose: bool) -> np.ndarray:
        skeleton, values, outer = self._skeleton, np.zeros_like(load), outer if self.is_complex else outer.real
        values[skeleton.outer_entries] = outer[skeleton.owned]
        if len(skeleton.inner):
            around = (skeleton.local @ outer).reshape(len(self._inverse), len(skeleton.outer))
            inner = _times(self._inverse, load[skeleton.inner_entries], transpose)
            values[skeleton.inner_entries] = inner - _times(self._left if transpose else self._right, around, transpose)
        return values


def _times(matrices: np.ndarray, vectors: np.ndarray, transpose: bool) -> np.ndarray:
    return (vectors[:, None] @ matrices)[:, 0] if transpose else (matrices @ vectors[..., None])[..., 0]


def _with_pivots(matrix: sparse.csr_matrix, weak: np.ndarray) -> sparse.csr_matrix:
    """The `weak` unknowns had no diagonal before the cells' insides were eliminated."""
    if not weak.any():
        return matrix
    diagonal = matrix.diagonal()
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=~weak & (diagonal != 0))
    return matrix - sparse.diags(np.where(weak, LEAST_PIVOT * (matrix.multiply(matrix.T) @ inverses - diagonal), 0))
