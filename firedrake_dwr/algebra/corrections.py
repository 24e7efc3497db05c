"""A solution that is nearly known, corrected only as far as a goal needs.

It is an inexact Newton method (R. S. Dembo, S. C. Eisenstat and T. Steihaug, SIAM J. Numer. Anal. 19, 1982) on the
true residual, so its Jacobian may be approximate. The dual times that residual is the algebraic error in the goal
(R. Becker, C. Johnson and R. Rannacher, Computing 55, 1995).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..parallel import summed_over_ranks
from .iterative_refinement import LinearSolveError
from .newton import Convergence, Iterate, newton
from .operators import Map
from .two_level import TwoLevel


@dataclass(frozen=True)
class Accuracy:
    """How far a matrix-free solve goes.

    Attributes:
        reduction: The share to which it reduces the residual that the coarse level leaves.
        weights: Gives [goal, dof, time], whose products with the residual are the algebraic errors.
        allowed: [goal], how large those may be. With None, `reduction` times their first size with nothing cancelled.
    """

    reduction: float
    weights: Callable[[], np.ndarray] | None = None
    allowed: np.ndarray | None = None

    of_estimate: ClassVar[float] = 1e-2
    """The reduction for u⁺ and the dual. It leaves a few percent of the correction's effect on a goal."""
    few_slabs: ClassVar[int] = 4
    """What is left on each slab may add up. A sweep over more than these divides its reduction among them."""

    @classmethod
    def on_each_slab(cls, reduction: float, slabs: int) -> float:
        """The reduction to ask of each slab's solve, so that a whole sweep has about the given one."""
        return reduction * min(1, cls.few_slabs / slabs)


EXACT = Accuracy(1e-10)
"""For u_h, whose equations the estimate takes as solved. No goal is pursued further."""


class Corrected(NamedTuple):
    """The values, the residual that they leave, and its product with each of the weights if it is not negligible."""

    values: np.ndarray
    residual: np.ndarray
    errors: np.ndarray | None = None


def corrected(
    residual: Map,
    tangent: Callable[[np.ndarray], Map],
    start: np.ndarray,
    levels: TwoLevel,
    accuracy: Accuracy,
    transpose: bool = False,
) -> Corrected:
    """Values near a zero of the residual, or a `LinearSolveError`. Collective.

    Args:
        residual: A function of the free values.
        tangent: At some values, the product with a matrix near that function's Jacobian.
        start: Values that hold the Dirichlet data.
        levels: The linear solver.
        accuracy: When to stop.
        transpose: Whether that Jacobian is the transpose of the matrix for which `levels` was made.
    """
    constraints = levels.constraints

    def at(values: np.ndarray) -> _Iterate:
        whole = residual(values)
        load = constraints.admissible_load(-whole)
        return _Iterate(values, whole, load, levels.norm(load, transpose))

    def step_at(point: _Iterate) -> _InexactStep:
        return _InexactStep(point, lambda: levels.solve(tangent(point.values), point.load, test.forcing, transpose))

    weights = np.zeros((0, *start.shape)) if accuracy.weights is None else accuracy.weights()
    halving = Halving(at)
    first = halving.after_coarse_level(at(start), levels, transpose)
    test = _GoalAccuracy(accuracy, weights, first, levels, transpose)
    (point, _), has_converged = newton(first, step_at, halving, test)
    if not (has_converged or point.norm <= test.stalled_norm):
        raise LinearSolveError("the matrix-free corrections do not converge")
    return Corrected(constraints.normalised(point.values), point.residual, test.errors)


@dataclass(frozen=True)
class _Iterate(Iterate):
    """`load` is the negative of the residual, as the constraints admit it; `norm` is the load's norm."""

    load: np.ndarray
    norm: float


class _InexactStep(NamedTuple):
    """An iterate, and a function that solves for its step. The test needs only the iterate, and sets the forcing."""

    point: _Iterate
    solve: Callable[[], np.ndarray]


class _GoalAccuracy:
    """The test of an `Accuracy`.

    Attributes:
        errors: [goal], the algebraic errors of the last iterate.
        forcing: The share of its residual that the next linear solve may leave.
        stalled_norm: A residual of this norm is rounding error, if it no longer falls.
    """

    least_forcing = 1e-4
    """One step asks no more of the linear solver, whose matrix is only near the Jacobian."""
    margin = 0.7
    """A step aims at this share of what is needed, since another would cost a true residual."""

    def __init__(
        self, accuracy: Accuracy, weights: np.ndarray, first: _Iterate, levels: TwoLevel, transpose: bool
    ) -> None:
        self._weights = weights
        self._levels = levels
        self._transpose = transpose
        self._comm = levels.constraints.space.comm
        allowed = accuracy.allowed
        if allowed is None:
            allowed = accuracy.reduction * summed_over_ranks(self._comm, np.tensordot(abs(weights), abs(first.load)))
        self._allowed = np.append(allowed, accuracy.reduction * first.norm)
        self._deepest = EXACT.reduction * first.norm
        self._last_norm = np.inf

    def __call__(self, step: _InexactStep) -> bool:
        point = step.point
        self.errors = summed_over_ranks(self._comm, np.tensordot(self._weights, point.load))
        terms = self._levels.norm_of_terms(point.values, self._transpose)
        self.stalled_norm = Convergence.small_step * terms
        has_stalled = point.norm > Convergence.stalled_contraction * self._last_norm
        self._last_norm = point.norm
        floor = max(self._deepest, self.stalled_norm if has_stalled else Convergence.rounding * terms)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(np.append(abs(self.errors), point.norm) / self._allowed).max()
        if point.norm <= floor or excess <= 1:
            return True
        self.forcing = max(self.margin / excess, self.least_forcing, 0.5 * floor / point.norm)
        return False


class Halving:
    """Takes the first of a step and its halves that reduces the residual. `at` gives the iterate with some values."""

    max_steps = 20
    """A linear problem takes one or two, so by then Newton's method has failed."""
    max_halvings = 4
    coarse_gain = 1e-2
    """The first coarse correction is repeated while it leaves less than this share: its solver may be rough."""

    def __init__(self, at: Callable[[np.ndarray], _Iterate]) -> None:
        self._at = at

    def after_coarse_level(self, point: _Iterate, levels: TwoLevel, transpose: bool) -> _Iterate:
        """The first iterate. Its residual measures the correction in the higher degrees, however poor the start was."""
        while np.isfinite(point.norm):
            earlier = point
            point = self._at(point.values + levels.coarse_correction(point.load, transpose))
            if np.isfinite(point.norm) and point.norm >= self.coarse_gain * earlier.norm:
                return point
        raise LinearSolveError("the residual of the form is NaN or infinite")

    def next_iterate(self, step: _InexactStep) -> _Iterate | None:
        change = step.solve()
        trials = (self._at(step.point.values + change / 2**count) for count in range(self.max_halvings + 1))
        return next((trial for trial in trials if trial.norm < step.point.norm), None)
