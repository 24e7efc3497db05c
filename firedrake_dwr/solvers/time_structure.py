"""Solvers that use a slab matrix's structure in time, and the choice among all linear solvers."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..meshes.grid import time_basis
from . import options
from .constraints import Constraints
from .linear import Krylov, choose_parameters
from .operators import Kronecker, Operator
from .options import Settings

MOST_DECOUPLED_NODES = 6
"""Past this the eigenvectors of dG's time derivative are too ill-conditioned."""


class Decoupled:
    """A Kronecker operator in the real eigenbasis of the time derivative: systems of one or two nodes in time."""

    iterations = 1

    def __init__(self, operator: Kronecker, constraints: Constraints, settings: Settings) -> None:
        step = operator.weights.sum()
        blocks, self._basis = scipy.linalg.cdf2rdf(
            *np.linalg.eig(np.linalg.solve(operator.weights / step, operator.rate))
        )
        self._dual_basis = np.linalg.inv(operator.weights / step @ self._basis)
        self._parts, first = [], 0
        while first < len(blocks):
            nodes = slice(first, first := first + 1 + bool(blocks[first, first + 1 :].any()))
            part = Kronecker(
                operator.mass, operator.stiffness, blocks[nodes, nodes], step * np.eye(first - nodes.start)
            )
            self._parts.append((nodes, Krylov(part, constraints, settings)))

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        into, back = (self._basis, self._dual_basis) if transpose else (self._dual_basis.T, self._basis.T)
        load = load @ into
        return np.hstack([solver.solve(load[:, nodes], transpose) for nodes, solver in self._parts]) @ back


class Triangular:
    """For iterating: with dG's time derivative factored as LU and U taken into the unknowns, the mass term is lower
    triangular in time. Block Gauss-Seidel is then exact for short steps, and off by a nilpotent part for long ones."""

    def __init__(self, operator: Operator, constraints: Constraints, settings: Settings, copies: int) -> None:
        rate, self._basis = time_basis(copies - 1).derivative, np.eye(copies)
        for node in range(1, copies):
            self._basis[:node, node] = -np.linalg.solve(rate[:node, :node], rate[:node, node])
        self._krylov = Krylov(operator.in_basis(self._basis), constraints, settings)

    @property
    def iterations(self) -> int:
        return self._krylov.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._krylov.solve(load @ self._basis, True) if transpose else self._krylov.solve(load) @ self._basis.T


Solver = Krylov | Decoupled | Triangular


def linear_solver(
    operator: Operator, constraints: Constraints, copies: int, settings: Settings, extra: PETSc.Mat | None
) -> Solver:
    if copies > 1 and not options.chooses_solver(settings.parameters(constraints.space.size)):
        decouples = isinstance(operator, Kronecker) and 2 < copies <= MOST_DECOUPLED_NODES
        if choose_parameters(constraints, 2 if decouples else copies, settings)[1]:
            return Triangular(operator, constraints, settings, copies)
        if decouples and isinstance(operator, Kronecker):
            return Decoupled(operator, constraints, settings)
    return Krylov(operator, constraints, settings, extra)
