"""A direct solver for small and middling slabs, which starts far sooner than MUMPS.

By static condensation each rank eliminates the dofs inside its cells, and SuperLU factors what is left on their
boundaries. A Kronecker operator falls apart in its `TimeModes` into spatial systems, real or complex. Those
are dealt out among the ranks. Nothing pivots, so the result must be checked.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..meshes.faces import faces_of
from ..parallel import anywhere, concatenated, summed_over_ranks
from ..spaces.matrices import in_time, summed
from ..spaces.space import Space
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .operators import Kronecker, Operator
from .time_structure import time_modes

LEAST_PIVOT = 1e-8
"""Relative to what its neighbours' elimination puts there. A saddle point's zeros are raised to this."""


def unpivoted_lu(matrix: sparse.csc_matrix) -> SuperLU:
    """The factors in minimum degree order, with the diagonal entries as pivots.

    SuperLU's relaxed supernodes are turned off: beside hanging nodes they hold up to ten times the true fill.
    """
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})


class Condensed:
    """An `Inverse` of an operator that still has its cells' matrices. Collective."""

    iterations = 1

    @np.errstate(all="ignore")
    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self._comm = operator.space.comm
        self._modes = None
        matrices: Iterable[np.ndarray]
        if isinstance(operator, Kronecker):
            assert operator.spatial.cells is not None
            mass, stiffness = operator.spatial.cells
            step = operator.weights.sum()
            self._modes = time_modes(operator.time_nodes)
            time_nodes = 1
            matrices = (value * mass + step * stiffness for value in self._modes.eigenvalues)
            diagonals = _diagonal_sizes(mass) + _diagonal_sizes(stiffness)
            # Without a mass between neighbours, one set of blocks serves all modes.
            values = self._modes.eigenvalues if operator.spatial.across[0] is not None else [0.0]
            across = [operator.spatial.couplings(value, step) for value in values]
        else:
            assert operator.cells is not None
            time_nodes = operator.time_nodes
            matrices = [operator.cells]
            diagonals = _diagonal_sizes(operator.cells).reshape(-1, operator.space.dofs.size, time_nodes).sum(2)
            across = [operator.across]
        skeleton = _Skeleton(constraints, _weak_dofs(operator.space, diagonals), across[0], time_nodes)
        self._parts = [_Part(skeleton, cells, n % self._comm.size) for n, cells in enumerate(matrices)]
        couplings = [None if blocks is None else skeleton.couplings(blocks) for blocks in across]
        if anywhere(self._comm, not all(map(_Part.factor, self._parts, cycle(couplings)))):
            raise LinearSolveError("a pivot is zero")

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self._modes is None:
            return self._solved(load.reshape(1, -1), transpose).reshape(load.shape)
        into = self._modes.out_of.T if transpose else self._modes.into
        out_of = self._modes.into.T if transpose else self._modes.out_of
        return np.ascontiguousarray((self._solved(into.T @ load.T, transpose).T @ out_of).real)

    def _solved(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        """[part, unknown], from a load for each part."""
        pairs = [(part, load if part.is_complex else load.real) for part, load in zip(self._parts, loads, strict=True)]
        on_skeleton = np.array([part.reduced(load, transpose) for part, load in pairs])
        on_skeleton = summed_over_ranks(self._comm, on_skeleton)
        for part, row in zip(self._parts, on_skeleton, strict=True):
            row[:] = part.solved(row, transpose)
        on_skeleton = summed_over_ranks(self._comm, on_skeleton)
        rows = zip(pairs, on_skeleton, strict=True)
        return np.array([part.completed(load, row, transpose) for (part, load), row in rows])


def _diagonal_sizes(cells: np.ndarray) -> np.ndarray:
    return abs(np.einsum("cii->ci", cells))


def _weak_dofs(space: Space, diagonals: np.ndarray) -> np.ndarray:
    """[dof of a cell]: whether some cell has no diagonal for it; in a field with a support, whether none has any."""
    dofs = space.dofs
    lacking, having = summed_over_ranks(space.comm, np.array([(~(diagonals > 0)).sum(0), (diagonals > 0).sum(0)]))
    has_support = np.array([block.support is not None for block in space.element.blocks])[dofs.block_of_dof]
    return np.where(has_support, np.bincount(dofs.component_of_dof, having)[dofs.component_of_dof] == 0, lacking > 0)


class _Skeleton:
    """The unknowns that are left: free dofs on the cells' boundaries, less the fixed ones and one for each constant.

    Attributes:
        inner: The rows of a cell's matrix that are eliminated.
        outer: Its other rows.
        is_present: [local cell, inner row], whether it lies in its field's support.
        inner_entries: The rows that do, among this rank's values.
        outer_entries: This rank's unknowns of the skeleton, among its values.
        owned: This rank's unknowns, among all of the skeleton's.
        rows: The sparse matrix from those unknowns to the outer rows of all cells.
        local: Its rows for this rank's cells.
        weak: [unknown], whether its component has no diagonal in the cells' matrices, as a pressure has none.
    """

    def __init__(
        self, constraints: Constraints, is_weak: np.ndarray, across: np.ndarray | None, time_nodes: int
    ) -> None:
        space = constraints.space
        self.comm = space.comm
        self._mesh = space.mesh
        inside = ~space.dofs.on_facet.any(0) & ~space.dofs.is_global & ~is_weak
        if across is not None:
            couples = across.any((0, 1))
            couples = (couples | couples.T).reshape(space.dofs.size, -1).any(1)
            inside &= summed_over_ranks(self.comm, couples.astype(int)) == 0
        if anywhere(self.comm, (constraints.fixed & inside[space.node_of_dof]).any()):
            inside[:] = False
        # Only one cell has a dof that is inside it, so those are owned, and come in the order of the cells.
        is_inside = inside[space.node_of_dof]
        is_left = concatenated(self.comm, ~(constraints.fixed | is_inside))
        components = concatenated(self.comm, space.component)
        for component in constraints.nullspace_components:
            is_left[np.argmax(is_left & (components == component))] = False

        cells = len(space.mesh.local)
        rows = space.local_rows()[np.flatnonzero(np.tile(~inside, cells))][:, is_left]
        self.local = in_time(rows, time_nodes)
        self.rows = self.local
        if self.comm.size > 1:
            self.rows = sparse.vstack(self.comm.allgather(self.local), format="csr")
        self.local_transposed = self.local.T
        self.weak = np.isin(components[is_left], space.dofs.component_of_dof[is_weak]).repeat(time_nodes)

        def at_all_times(dofs: np.ndarray) -> np.ndarray:
            entries = dofs[..., None] * time_nodes + np.arange(time_nodes)
            return entries.reshape(*dofs.shape[:-1], dofs.shape[-1] * time_nodes)

        self.inner = at_all_times(np.flatnonzero(inside))
        self.outer = at_all_times(np.flatnonzero(~inside))
        self.is_present = space.dofs.present_on(space.mesh.local)[:, inside].repeat(time_nodes, 1)
        self.inner_entries = at_all_times(np.flatnonzero(is_inside))
        self.outer_entries = at_all_times(np.flatnonzero(is_left[space.owned]))
        first = int(is_left[: space.owned.start].sum()) * time_nodes
        self.owned = slice(first, first + len(self.outer_entries))

    def inner_rows(self, values: np.ndarray) -> np.ndarray:
        """[local cell, inner row], from this rank's values."""
        rows = np.zeros(self.is_present.shape, dtype=values.dtype)
        rows[self.is_present] = values[self.inner_entries]
        return rows

    def couplings(self, across: np.ndarray) -> sparse.csr_matrix:
        """The transposed matrix of the blocks between neighbours, on every rank."""
        leaves = faces_of(self._mesh).all_leaves
        size = len(self.outer)
        blocks = concatenated(self.comm, across.take(self.outer, 2).take(self.outer, 3))
        rows = self.rows[(leaves[..., None] * size + np.arange(size)).ravel()]
        columns = self.rows[(leaves[:, ::-1, None] * size + np.arange(size)).ravel()]
        return summed(blocks.reshape(2 * len(leaves), size, size), rows, columns).T.tocsr()


class _Part:
    """One matrix. The rank `owner` factors its Schur complement."""

    def __init__(self, skeleton: _Skeleton, cells: np.ndarray, owner: int) -> None:
        self._skeleton = skeleton
        self.is_complex = np.iscomplexobj(cells)
        self._is_owner = skeleton.comm.rank == owner
        inner = skeleton.inner
        outer = skeleton.outer
        if len(inner):
            inner_rows = cells.take(inner, 1)
            outer_rows = cells.take(outer, 1)
            own = inner_rows.take(inner, 2)
            cell, absent = np.nonzero(~skeleton.is_present)
            own[cell, absent] = own[cell, :, absent] = 0
            own[cell, absent, absent] = 1
            try:
                self._inverse = np.linalg.inv(own)
                self._inverse[cell, absent, absent] = 0
            except np.linalg.LinAlgError:
                self._inverse = np.full((len(cells), len(inner), len(inner)), np.nan, dtype=cells.dtype)
            right = inner_rows.take(outer, 2)
            lower = outer_rows.take(inner, 2)
            self._right = self._inverse @ right
            self._left = lower @ self._inverse
            cells = outer_rows.take(outer, 2) - self._left @ right
        self._complements: Any = [cells] if skeleton.comm.size == 1 else skeleton.comm.gather(cells, owner)

    def factor(self, couplings: sparse.csr_matrix | None) -> bool:
        """Factors the Schur complement, and tells whether that worked. It needs no communication, so ranks overlap."""
        complements = self._complements
        self._complements = []
        self._factors = None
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
            inner = skeleton.inner_rows(load)
            passed_on = _times(self._right if transpose else self._left, inner, transpose)
            outer -= skeleton.local_transposed @ passed_on.ravel()
        return outer

    def solved(self, load: np.ndarray, transpose: bool) -> np.ndarray | float:
        """The values on the skeleton on the rank that has the factors, and zero on the others."""
        if self._factors is None:
            return 0.0
        return self._factors.solve(load if self.is_complex else load.real, "T" if transpose else "N")

    def completed(self, load: np.ndarray, outer: np.ndarray, transpose: bool) -> np.ndarray:
        """This rank's values, from those on the skeleton."""
        skeleton = self._skeleton
        if not self.is_complex:
            outer = outer.real
        values = np.zeros_like(load)
        values[skeleton.outer_entries] = outer[skeleton.owned]
        if len(skeleton.inner):
            around = (skeleton.local @ outer).reshape(len(self._inverse), len(skeleton.outer))
            inner = _times(self._inverse, skeleton.inner_rows(load), transpose)
            inner -= _times(self._left if transpose else self._right, around, transpose)
            values[skeleton.inner_entries] = inner[skeleton.is_present]
        return values


def _times(matrices: np.ndarray, vectors: np.ndarray, transpose: bool) -> np.ndarray:
    """The product for each cell."""
    if transpose:
        return (vectors[:, None] @ matrices)[:, 0]
    return (matrices @ vectors[..., None])[..., 0]


def _with_pivots(matrix: sparse.csr_matrix, weak: np.ndarray) -> sparse.csr_matrix:
    """The `weak` unknowns had no diagonal before the cells' insides were eliminated."""
    if not weak.any():
        return matrix
    diagonal = matrix.diagonal()
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=~weak & (diagonal != 0))
    return matrix - sparse.diags(np.where(weak, LEAST_PIVOT * (matrix.multiply(matrix.T) @ inverses - diagonal), 0))
