"""Solvers that use a slab matrix's structure in time. `inner` makes the solver for each system that is left."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..spaces.time_basis import time_basis
from .iterative_refinement import Solver
from .operators import Kronecker, Operator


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
    triangular in time. Block Gauss-Seidel is then exact for short steps, and off by a nilpotent part for long ones."""

    def __init__(self, operator: Operator, inner: Callable[[Operator], Solver]) -> None:
        rate = time_basis(operator.time_nodes - 1).derivative
        self._basis = np.eye(operator.time_nodes)
        for node in range(1, operator.time_nodes):
            self._basis[:node, node] = -np.linalg.solve(rate[:node, :node], rate[:node, node])
        self._inner = inner(operator.in_basis(self._basis))

    @property
    def iterations(self) -> int:
        return self._inner.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose:
            return self._inner.solve(load @ self._basis, transpose=True)
        return self._inner.solve(load) @ self._basis.T
