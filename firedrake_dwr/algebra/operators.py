"""A slab's Jacobian on the free dofs, before Dirichlet conditions."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.space import multiply, petsc_matrix
from ..timing import timed


class Assembled:
    """One matrix, whose rows run over dofs and then over the nodes in time."""

    def __init__(self, matrix: PETSc.Mat, time_nodes: int) -> None:
        self.matrix, self.time_nodes = matrix, time_nodes

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        return multiply(self.matrix, values, transpose).reshape(values.shape)

    def in_basis(self, basis: np.ndarray) -> Assembled:
        """For unknowns y with x = basis·y in time."""
        (rows, _), first = self.matrix.local_size, self.matrix.owner_range[0]
        own = sparse.eye(rows // len(basis), self.matrix.size[1] // len(basis), first // len(basis))
        change = petsc_matrix(self.matrix.comm, sparse.kron(own, basis, format="csr"), rows)
        return Assembled(self.matrix @ change, self.time_nodes)


class Kronecker:
    """mass ⊗ rate + stiffness ⊗ weights, for a linear operator that does not depend on t.

    The spatial matrices share one pattern; `rate` and `weights` are small and dense.
    """

    def __init__(self, mass: PETSc.Mat, stiffness: PETSc.Mat, rate: np.ndarray, weights: np.ndarray) -> None:
        self.mass, self.stiffness, self.rate, self.weights = mass, stiffness, rate, weights
        self.time_nodes = len(rate)

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = np.zeros_like(values)
        for spatial, temporal in (self.mass, self.rate), (self.stiffness, self.weights):
            columns = np.stack([multiply(spatial, column, transpose) for column in values.T], 1)
            result += columns @ (temporal if transpose else temporal.T)
        return result

    def in_basis(self, basis: np.ndarray) -> Kronecker:
        return Kronecker(self.mass, self.stiffness, self.rate @ basis, self.weights @ basis)

    @cached_property
    @timed("assembly")
    def matrix(self) -> PETSc.Mat:
        (starts, columns, mass), stiffness = self.mass.getValuesCSR(), self.stiffness.getValuesCSR()[2]
        blocks = mass[:, None, None] * self.rate + stiffness[:, None, None] * self.weights
        rows, width = (len(starts) - 1) * len(self.rate), self.mass.size[1] * len(self.rate)
        return petsc_matrix(self.mass.comm, sparse.bsr_matrix((blocks, columns, starts), (rows, width)).tocsr(), rows)


Operator = Assembled | Kronecker
