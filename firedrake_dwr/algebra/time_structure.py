"""Solvers that use a slab matrix's structure in time. `inner` makes the solver for each system that is left."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..spaces.time_basis import time_basis
from .iterative_refinement import Solver
from .operators import Kronecker, Operator


class Decoupled:
    """A Kronecker operator in the real eigenbasis of the time derivative: systems of one or two nodes in time."""

    def __init__(self, operator: Kronecker, inner: Callable[[Operator], Solver]) -> None:
        step = operator.weights.sum()
        weights = operator.weights / step
        blocks, self._basis = scipy.linalg.cdf2rdf(*np.linalg.eig(np.linalg.solve(weights, operator.rate)))
        self._dual_basis = np.linalg.inv(weights @ self._basis)
        self._parts, first = [], 0
        while first < len(blocks):
            is_pair = blocks[first, first + 1 :].any()
            size = 2 if is_pair else 1
            nodes = slice(first, first + size)
            part = Kronecker(operator.spatial, blocks[nodes, nodes], step * np.eye(size))
            self._parts.append((nodes, inner(part)))
            first += size

    @property
    def iterations(self) -> int:
        return max(solver.iterations for _, solver in self._parts)

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        into, back = (self._basis, self._dual_basis) if transpose else (self._dual_basis.T, self._basis.T)
        load = load @ into
        return np.hstack([solver.solve(load[:, nodes], transpose) for nodes, solver in self._parts]) @ back


class Triangular:
    """For iterating: with dG's time derivative factored as LU and U taken into the unknowns, the mass term is lower
    triangular in time. Block Gauss-Seidel is then exact for short steps, and off by a nilpotent part for long ones."""

    def __init__(self, operator: Operator, inner: Callable[[Operator], Solver]) -> None:
        rate, self._basis = time_basis(operator.time_nodes - 1).derivative, np.eye(operator.time_nodes)
        for node in range(1, operator.time_nodes):
            self._basis[:node, node] = -np.linalg.solve(rate[:node, :node], rate[:node, node])
        self._inner = inner(operator.in_basis(self._basis))

    @property
    def iterations(self) -> int:
        return self._inner.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._inner.solve(load @ self._basis, True) if transpose else self._inner.solve(load) @ self._basis.T
