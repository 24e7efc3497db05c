"""No solution counts until its true residual is small."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ..errors import SolveError
from ..timing import timed
from .constraints import Constraints
from .operators import Operator
from .scaling import Scaling

BACKWARD_ERROR, UNPIVOTED_ERROR = 1e-11, 1e-14
FREE_CORRECTIONS, MOST_CORRECTIONS = 4, 60
"""Past the first few, each must halve the residual."""
LEFT_OF_LOAD = 0.01
"""A singular matrix gives a solution so large that a residual as large as the load looks like rounding."""


class LinearSolveError(SolveError):
    """A failure that another method may cure."""


class Solver(Protocol):
    @property
    def iterations(self) -> int:
        """Of the last solve."""

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class Inverse(Protocol):
    """An approximate one, for loads that the constraints admit."""

    iterations: int

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class IterativeRefinement:
    """Solves A x = b, or Aᵀx = b, correcting until each component's residual is small beside its equations' terms.

    If the inverse `is_factored`, a small residual for one load shows it for all.
    """

    def __init__(
        self, operator: Operator, constraints: Constraints, inverse: Inverse, accuracy: float, is_factored: bool
    ) -> None:
        self._operator, self._constraints, self._inverse = operator, constraints, inverse
        self._accuracy, self._is_factored, self._proven = accuracy, is_factored, False
        self.iterations = 0

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self._operator, self._constraints.components)

    @timed("solves")
    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        load, components = self._constraints.admissible_load(load), self._constraints.components
        if self._proven:
            return self._constraints.normalised(self._inverse.apply(load, transpose))
        solution, wanted, loads, self.iterations = np.zeros_like(load), load, components.sums(load), 0
        if not loads.any():
            return solution
        factors, earlier = self._scaling.columns if transpose else self._scaling.rows, np.inf
        for corrections in range(MOST_CORRECTIONS + 1):
            solution += self._inverse.apply(wanted, transpose)
            self.iterations += self._inverse.iterations
            residual = self._constraints.admissible_load(load - self._operator.apply(solution, transpose))
            blocks = self._scaling.blocks.T if transpose else self._scaling.blocks
            errors, terms = components.sums(residual), loads + blocks @ components.maxima(solution)
            failing = ~(errors <= self._accuracy * terms)
            # A component that should be zero holds only noise, however often it is corrected.
            left = (errors * failing) @ factors
            noise = corrections >= FREE_CORRECTIONS and left <= 1e-6 * BACKWARD_ERROR * (terms @ factors)
            if noise or not failing.any():
                if errors @ factors > LEFT_OF_LOAD * (loads @ factors):
                    break
                self._proven = not corrections and components.count == 1 and self._is_factored
                return self._constraints.normalised(solution)
            if not np.isfinite(errors).all() or (corrections >= FREE_CORRECTIONS and errors @ factors > earlier / 2):
                break
            wanted, earlier = np.where(components.spread(failing), residual, 0.0), errors @ factors
        raise LinearSolveError(
            "the linear solve left a large residual: the matrix is singular, or the solver does not suit it"
        )
