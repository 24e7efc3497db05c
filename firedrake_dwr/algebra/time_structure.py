"""Solvers that use a slab matrix's structure in time. `inner` makes the solver for each system that is left."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..spaces.time_basis import time_basis
from .iterative_refinement import Solver
from .operators import InBases, Kronecker, Operator


class TimeModes(NamedTuple):
    """The eigenvalues of W⁻¹D, for dG's mass matrix W and derivative D in time. Of a conjugate pair only one is kept.

    In their basis a Kronecker operator falls apart into the spatial matrices λ M + τ K (J. C. Butcher, 1976).

    Attributes:
        eigenvalues: One for each mode. A real one is a float.
        into: [node, mode], from a load to the modes' loads.
        out_of: [mode, node]. The solution is the real part of the modes' solutions times this.
    """

    eigenvalues: list[complex]
    into: np.ndarray
    out_of: np.ndarray


@cache
def time_modes(time_nodes: int) -> TimeModes:
    basis = time_basis(time_nodes - 1)
    eigenvalues, vectors = np.linalg.eig(basis.derivative / basis.weights[:, None])
    kept = np.argsort(-eigenvalues.imag)[: (time_nodes + 1) // 2]
    with_conjugate = np.where(eigenvalues[kept].imag > 0, 2, 1)
    return TimeModes(
        eigenvalues=[value if value.imag else value.real for value in eigenvalues[kept]],
        into=np.linalg.inv(basis.weights[:, None] * vectors)[kept].T,
        out_of=vectors[:, kept].T * with_conjugate[:, None],
    )


class ModalInverse:
    """A smoother for a Kronecker operator that approximates the inverse of each mode's λM + τK."""

    def __init__(self, time_nodes: int) -> None:
        self.modes = modes = time_modes(time_nodes)
        self._into = {False: _as_real(modes.into), True: _as_real(modes.out_of.T)}
        self._out_of = {False: _as_real(modes.out_of.T.conj()).T, True: _as_real(modes.into.conj()).T}

    def solve_modes(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        """Apply those inverses, or their transposes, to `loads[dof, mode]`. It may overwrite them."""
        raise NotImplementedError

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """For a load [dof, time]."""
        if load.shape[1] == 1:
            return self.solve_modes(load.copy(), transpose)
        in_modes = (load @ self._into[transpose]).view(complex)
        return self.solve_modes(in_modes, transpose).view(float) @ self._out_of[transpose]


def _as_real(matrix: np.ndarray) -> np.ndarray:
    """With the real and the imaginary part of each column side by side, so that BLAS multiplies in real numbers."""
    return np.ascontiguousarray(matrix, dtype=complex).view(float)


class Decoupled:
    """A slab's Kronecker operator in the real form of its `TimeModes`: two nodes for each conjugate pair."""

    def __init__(self, operator: Kronecker, inner: Callable[[Operator], Solver]) -> None:
        modes = time_modes(operator.time_nodes)
        step = operator.weights.sum()
        self._parts = []
        columns: list[np.ndarray] = []
        for value, vector in zip(modes.eigenvalues, modes.out_of, strict=True):
            first = len(columns)
            if value.imag:
                rate = np.array([[value.real, value.imag], [-value.imag, value.real]])
                columns += [vector.real, vector.imag]
            else:
                rate = np.array([[value.real]])
                columns.append(vector.real)
            part = Kronecker(operator.spatial, rate, step * np.eye(len(rate)))
            self._parts.append((slice(first, len(columns)), inner(part)))
        self._basis = np.transpose(columns)
        self._dual_basis = np.linalg.inv(operator.weights / step @ self._basis)

    @property
    def iterations(self) -> int:
        return max(solver.iterations for _, solver in self._parts)

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose:
            into = self._basis
            back = self._dual_basis
        else:
            into = self._dual_basis.T
            back = self._basis.T
        load = load @ into
        return np.hstack([solver.solve(load[:, nodes], transpose) for nodes, solver in self._parts]) @ back


class Triangular:
    """For iterating: with dG's time derivative factored as LU and U taken into the unknowns, the mass term is lower
    triangular in time. Block Gauss-Seidel is then exact for short steps, and off by a nilpotent part for long ones.

    A field that is one of the `constraints` keeps its basis, and its equation sheds U, so it couples no nodes in time.
    """

    def __init__(self, operator: Operator, inner: Callable[[Operator], Solver], constraints: Sequence[int]) -> None:
        time = time_basis(operator.time_nodes - 1)
        identity = np.eye(time.size)
        basis = identity.copy()
        for node in range(1, time.size):
            basis[:node, node] = -np.linalg.solve(time.derivative[:node, :node], time.derivative[:node, node])
        is_constraint = np.isin(operator.space.field_of_dof, constraints)[:, None, None]
        shedding = time.weights[:, None] * np.linalg.inv(basis) / time.weights
        self._rows = np.where(is_constraint, shedding, identity)
        self._columns = np.where(is_constraint, identity, basis)
        if isinstance(operator, Kronecker) and not constraints:
            self._inner = inner(Kronecker(operator.spatial, operator.rate @ basis, operator.weights @ basis))
        else:
            self._inner = inner(InBases(operator, self._rows if constraints else None, self._columns))

    @property
    def iterations(self) -> int:
        return self._inner.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        into, back = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        subscripts = "dji,dj->di" if transpose else "dij,dj->di"
        return np.einsum(subscripts, back, self._inner.solve(np.einsum(subscripts, into, load), transpose))
