"""The generalised conjugate residual method (S. C. Eisenstat, H. C. Elman and M. H. Schultz, 1983).

Its preconditioner may change from step to step, and it has its residual at no cost.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve_triangular
from scipy.linalg.blas import daxpy

from ..parallel import summed_over_ranks
from .operators import Map


class ConjugateResiduals:
    """Minimises ‖weights (load − action(x))‖ over the directions so far. Each keeps two vectors. Collective.

    Args:
        action: The product with the matrix. It returns a new array.
        load: [dof, time].
        weights: In the shape of the load.
        comm: The ranks among which the dofs are spread.

    Attributes:
        norm: The weighted norm of the present residual.
    """

    stagnation = 0.9
    """After a step that leaves more than this share, the residual would give nearly the same direction again. The last
    product is taken in its place (P. Jiránek and M. Rozložník, Numer. Algorithms 53, 2010)."""
    dependence = 1e-12
    """A direction is dropped if no more than this share of its product is new."""

    def __init__(self, action: Map, load: np.ndarray, weights: np.ndarray, comm: MPI.Comm) -> None:
        self._action = action
        self._weights = weights
        self._comm = comm
        self._residual = weights * load
        self.norm = self._residual_norm()
        self._has_stagnated = False
        self._directions: list[np.ndarray] = []
        self._orthonormal: list[np.ndarray] = []
        """Q of the directions' weighted products QR."""
        self._columns: list[np.ndarray] = []
        """The columns of R."""
        self._lengths: list[float] = []
        """The weighted load's parts along Q."""

    def step(self, inverse: Map) -> None:
        """Add the direction that an approximate inverse gives."""
        source = self._orthonormal[-1] if self._has_stagnated else self._residual
        direction = inverse(source / self._weights)
        product = np.ascontiguousarray(self._action(direction))
        product *= self._weights
        known = self._dots(self._orthonormal, product)
        for part, vector in zip(known, self._orthonormal, strict=True):
            _add(-part, vector, product)
        square, along = self._dots([product, self._residual], product)
        if square <= self.dependence**2 * (known @ known):
            return
        size = np.sqrt(square)
        product /= size
        _add(-along / size, product, self._residual)
        self._directions.append(direction)
        self._orthonormal.append(product)
        self._columns.append(np.append(known, size))
        self._lengths.append(along / size)
        earlier = self.norm
        self.norm = self._residual_norm()
        self._has_stagnated = self.norm > self.stagnation * earlier

    @property
    def residual(self) -> np.ndarray:
        """load − action(x)"""
        return self._residual / self._weights

    def solution(self) -> np.ndarray:
        """The x that leaves the present residual."""
        values = np.zeros(self._residual.shape)
        if count := len(self._columns):
            upper = np.transpose([np.pad(column, (0, count - len(column))) for column in self._columns])
            factors = solve_triangular(upper, self._lengths, check_finite=False)
            for factor, direction in zip(factors, self._directions, strict=True):
                _add(factor, direction, values)
        return values

    def _residual_norm(self) -> float:
        return float(np.sqrt(self._dots([self._residual], self._residual)[0]))

    def _dots(self, vectors: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        return summed_over_ranks(self._comm, np.array([np.vdot(vector, other) for vector in vectors]))


def _add(factor: float, vector: np.ndarray, target: np.ndarray) -> None:
    """Add a multiple of a vector to a contiguous target, with no temporary array."""
    if target.size:
        daxpy(vector.ravel(), target.reshape(-1), a=factor)
