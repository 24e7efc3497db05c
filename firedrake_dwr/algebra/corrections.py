"""A solution that is nearly known, corrected only as far as a goal needs.

It is an inexact Newton method (R. S. Dembo, S. C. Eisenstat and T. Steihaug, SIAM J. Numer. Anal. 19, 1982) on the
true residual, so its Jacobian may be approximate. The dual times that residual is the algebraic error in the goal
(R. Becker, C. Johnson and R. Rannacher, Computing 55, 1995).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..parallel import summed_over_ranks
from .iterative_refinement import LinearSolveError
from .two_level import Map, TwoLevel

REDUCTION = 1e-2
"""Of the residual, for u⁺ and the dual. It leaves a few percent of the correction's effect on a goal."""
CHECK_REDUCTION = 5e-2
"""The same for the saturation check, whose defect counts four times over and so needs only one digit."""
UNWEIGHED_REDUCTION = 1e-5
"""The same where the algebraic error would count, but no dual is there to measure it."""
FEW_SLABS = 4
"""What is left on each slab may add up. A sweep over more than these divides the reduction among them."""
DEEPEST_REDUCTION = 1e-10
"""No goal is pursued further. What is left of its algebraic error still counts."""
LEAST_FORCING = 1e-4
"""One step asks no more of the linear solver, whose matrix is only near the Jacobian."""
MARGIN = 0.7
"""A step aims this far below what is needed, since another would cost a true residual."""
MOST_STEPS = 20
"""A linear problem takes one or two, so by then Newton's method has failed."""
MOST_HALVINGS = 4
"""Of a step that does not reduce the residual."""
COARSE_GAIN = 1e-2
"""The first coarse correction is repeated while it leaves less than this share: its solver may be rough."""
ROUNDING = 3e-15
"""A residual below this share of the equations' terms cannot be made smaller."""
STALLED = 1e-11
"""One below this share that has stopped falling is taken for rounding error too."""
STALLING = 0.7
"""The residual has stopped falling if a step leaves more than this share of it."""


def on_each_slab(reduction: float, slabs: int) -> float:
    """The reduction to ask of each slab's solve, so that a whole sweep has about the given one."""
    return reduction * min(1, FEW_SLABS / slabs)


@dataclass(frozen=True)
class Accuracy:
    """How far to go.

    Attributes:
        reduction: Of the residual that the coarse level leaves.
        weights: Gives [goal, dof, time], whose products with the residual are the algebraic errors.
        allowed: [goal], how large those may be. With None, `reduction` times their first size with nothing cancelled.
    """

    reduction: float
    weights: Callable[[], np.ndarray] | None = None
    allowed: np.ndarray | None = None


EXACT = Accuracy(DEEPEST_REDUCTION)
"""For u_h, whose equations the estimate takes as solved."""


@dataclass(frozen=True)
class Corrected:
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
    """Near a zero of the residual, or a `LinearSolveError`. Collective.

    Args:
        residual: A function of the free values.
        tangent: At some values, the product with a matrix near that function's Jacobian.
        start: It holds the Dirichlet data.
        levels: The linear solver.
        accuracy: When to stop.
        transpose: Whether that Jacobian is the transpose of the matrix for which `levels` was made.
    """
    constraints = levels.constraints
    comm = constraints.space.comm
    weights = np.zeros((0, *start.shape)) if accuracy.weights is None else accuracy.weights()

    def at(values: np.ndarray) -> _Iterate:
        whole = residual(values)
        load = constraints.admissible_load(-whole)
        return _Iterate(values, whole, load, levels.norm(load, transpose))

    point = _after_coarse_level(at(start), at, levels, transpose)
    reference = point.norm
    allowed = accuracy.allowed
    if allowed is None:
        allowed = accuracy.reduction * summed_over_ranks(comm, np.tensordot(abs(weights), abs(point.load)))
    has_stalled = False
    for _ in range(MOST_STEPS):
        errors = summed_over_ranks(comm, np.tensordot(weights, point.load))
        terms = levels.norm_of_terms(point.values, transpose)
        floor = max(DEEPEST_REDUCTION * reference, (STALLED if has_stalled else ROUNDING) * terms)
        with np.errstate(all="ignore"):
            ratios = np.append(abs(errors), point.norm) / np.append(allowed, accuracy.reduction * reference)
        excess = np.nan_to_num(ratios).max()
        if point.norm <= floor or excess <= 1:
            return Corrected(constraints.normalised(point.values), point.residual, errors)
        forcing = max(MARGIN / excess, LEAST_FORCING, 0.5 * floor / point.norm)
        step = levels.solve(tangent(point.values), point.load, forcing, transpose)
        earlier = point
        point = _along(step, point, at)
        has_stalled = point.norm > STALLING * earlier.norm
        if point is earlier and point.norm > STALLED * terms:
            break
    raise LinearSolveError("the matrix-free corrections do not converge")


@dataclass(frozen=True)
class _Iterate:
    """`load` is the negative of the residual, as the constraints admit it; `norm` is that of the load."""

    values: np.ndarray
    residual: np.ndarray
    load: np.ndarray
    norm: float


def _after_coarse_level(
    point: _Iterate, at: Callable[[np.ndarray], _Iterate], levels: TwoLevel, transpose: bool
) -> _Iterate:
    """What is then left measures the correction in the higher degrees, however poor the start was."""
    while np.isfinite(point.norm):
        earlier = point
        point = at(point.values + levels.coarse_correction(point.load, transpose))
        if np.isfinite(point.norm) and point.norm >= COARSE_GAIN * earlier.norm:
            return point
    raise LinearSolveError("the residual of the form is NaN or infinite")


def _along(step: np.ndarray, point: _Iterate, at: Callable[[np.ndarray], _Iterate]) -> _Iterate:
    """The first of the step and its halves that reduces the residual; or else the point itself."""
    for halvings in range(MOST_HALVINGS + 1):
        trial = at(point.values + step / 2**halvings)
        if trial.norm < point.norm:
            return trial
    return point
