"""Iterative refinement (J. H. Wilkinson, 1963): no solution counts until its true residual is small."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..errors import SolveError
from ..timing import timed
from .constraints import Constraints
from .operators import Operator

BACKWARD_ERROR = 1e-11
"""The share of its equations' terms that each component's residual may keep. A Krylov method can still reach it."""
UNPIVOTED_ERROR = 1e-14
"""The backward error of factors without pivoting. They reach it if they are sound, and must not pass otherwise."""


class LinearSolveError(SolveError):
    """A failure that another method may cure."""


class Solver(Protocol):
    """Solves A x = b, or Aᵀx = b, for free values [dof, time]. A failure is a `LinearSolveError`."""

    @property
    def iterations(self) -> int:
        """The number that the last solve took."""

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class Inverse(Protocol):
    """An approximate inverse, for loads that the constraints admit."""

    iterations: int

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray: ...


class IterativeRefinement:
    """Solves A x = b, or Aᵀx = b, correcting until each component's residual is small beside its equations' terms.

    Args:
        operator: A.
        constraints: The constraints on x.
        inverse: An approximation of A⁻¹.
        accuracy: The backward error to reach.
        is_factored: Whether the inverse is a factorisation, so that a small residual for one load shows it for all.
        advice: Is added to the message of a failure.
    """

    free_corrections = 4
    """Past these, each correction must halve the residual."""
    max_corrections = 60
    """So many halvings exhaust double precision."""
    left_of_load = 0.01
    """A singular matrix gives a solution so large that a residual as large as the load looks like rounding."""
    largest_correction = 0.05
    """A matrix is only ill-conditioned, and not singular, if corrections stay below this share of the solution."""
    trial_corrections = 3
    """One could be small by chance."""
    underflow = 1e-290
    """A load below this counts as zero, since its residual would have no digits. A stiff decay soon gets there."""

    def __init__(
        self,
        operator: Operator,
        constraints: Constraints,
        inverse: Inverse,
        accuracy: float,
        is_factored: bool,
        advice: str = "",
    ) -> None:
        self._operator = operator
        self._constraints = constraints
        self._inverse = inverse
        self._accuracy = accuracy
        self._is_factored = is_factored
        self._advice = advice
        self._is_proven = False
        self.iterations = 0

    @timed("solves")
    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        load = self._constraints.admissible_load(load)
        try:
            if self._is_proven:
                solution = self._inverse.apply(load, transpose)
            else:
                solution = self._refined(load, transpose)
        except LinearSolveError as error:
            raise error.reworded(f"{error}{self._advice}") from None
        return self._constraints.normalised(solution)

    def _refined(self, load: np.ndarray, transpose: bool) -> np.ndarray:
        components = self._constraints.components
        solution = np.zeros_like(load)
        load_sizes = components.sums(load)
        self.iterations = 0
        if (load_sizes < self.underflow).all():
            return solution
        scaling = self._constraints.scaling_of(self._operator)
        weights = scaling.columns if transpose else scaling.rows
        blocks = scaling.blocks.T if transpose else scaling.blocks
        to_correct = load
        earlier_size = np.inf
        for corrections in range(self.max_corrections + 1):
            # On curved cells a constant is a null vector only to the rule's error, so its removal leaves a residual.
            solution += self._constraints.normalised(self._inverse.apply(to_correct, transpose))
            self.iterations += self._inverse.iterations
            residual = self._constraints.admissible_load(load - self._operator.apply(solution, transpose))
            errors = components.sums(residual)
            terms = load_sizes + blocks @ components.maxima(solution)
            failing = ~(errors <= self._accuracy * terms)
            size = errors @ weights
            must_contract = corrections >= self.free_corrections
            # A component that should be zero holds only noise, however often it is corrected.
            is_noise = must_contract and (errors * failing) @ weights <= 1e-6 * BACKWARD_ERROR * (terms @ weights)
            if is_noise or not failing.any():
                if size > self.left_of_load * (load_sizes @ weights):
                    if self._has_digits(solution, load, transpose):
                        return solution
                    break
                self._is_proven = not corrections and components.count == 1 and self._is_factored
                return solution
            if not np.isfinite(errors).all() or (must_contract and size > earlier_size / 2):
                break
            to_correct = np.where(components.spread(failing), residual, 0.0)
            earlier_size = size
        raise LinearSolveError(
            "the linear solve left a large residual: the matrix is singular, or the solver does not suit it"
        )

    def _has_digits(self, solution: np.ndarray, load: np.ndarray, transpose: bool) -> bool:
        """Whether corrections change it little. For a singular matrix each is as large as the solution itself."""
        components = self._constraints.components
        scaling = self._constraints.scaling_of(self._operator)
        units = scaling.rows if transpose else scaling.columns
        allowed = self.largest_correction * (components.maxima(solution) / units).max()
        for _ in range(self.trial_corrections):
            residual = self._constraints.admissible_load(load - self._operator.apply(solution, transpose))
            correction = self._inverse.apply(residual, transpose)
            if not (components.maxima(correction) / units).max() <= allowed:
                return False
            solution = solution + correction
        return True


class Unrefined:
    """An inverse as a `Solver`, for a preconditioner. It must only show on its first load that it is of some use."""

    left_by_preconditioner = 0.1
    """A coarse level that leaves more than this share of its load would cost more iterations than another solver."""

    def __init__(self, operator: Operator, constraints: Constraints, inverse: Inverse) -> None:
        self._operator = operator
        self._constraints = constraints
        self._inverse = inverse
        self._is_proven = False

    @property
    def iterations(self) -> int:
        return self._inverse.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        constraints = self._constraints
        components = constraints.components
        load = constraints.admissible_load(load)
        if not components.sums(load).any():
            return load
        solution = self._inverse.apply(load, transpose)
        if not self._is_proven:
            scaling = constraints.scaling_of(self._operator)
            weights = scaling.columns if transpose else scaling.rows
            residual = constraints.admissible_load(load - self._operator.apply(solution, transpose))
            allowed = self.left_by_preconditioner * (components.sums(load) @ weights)
            if not components.sums(residual) @ weights <= allowed:
                raise LinearSolveError("the coarse level's solve left a large residual")
            self._is_proven = True
        return constraints.normalised(solution)
