"""A local minimum of a smooth function within bounds. Nothing here knows of grids.

L-BFGS-B comes near to it. Newton's method then finishes: it needs no values, which have lost half their digits there,
and its step tells what is left.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from .coordinates import Coordinates
from .hessian import FEW, FLAT, SETTLED, Evaluate, Hessian, Point
from .trust_region import TrustRegion

ROUNDS = 3
"""L-BFGS-B and Newton's method take so many turns."""
HANDOVER = 1e-3
"""L-BFGS-B ends once its gradient or its steps have fallen to this share; in each later round to that share again."""
MOST_NEWTON_STEPS = 12
LONGEST_NEWTON_STEP = 0.2
STALE = 0.01
"""As shares of the controls' sizes: the longest step, and the distance at which the Hessian is taken anew."""
SLOW = 0.3
"""The Hessian is also taken anew if a step leaves more than this share of itself."""
WEAK = 1e-2
"""A scaled eigenvalue below this may only come from being off the floor of a flat valley."""
STABLE = 0.3
"""It is believed once a step changes it by less than this share."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """The last point, the Hessian there, and Newton's next step. Unless it `has_settled`, the search has given up."""

    point: Point
    hessian: Hessian
    step: np.ndarray
    has_settled: bool


def descend(evaluate: Evaluate, start: np.ndarray, coordinates: Coordinates, is_near: bool) -> Minimum:
    """From a start within the bounds. If that `is_near`, Newton's method is tried first."""
    point = evaluate(start)
    for number in range(ROUNDS):
        if number or not is_near:
            region = TrustRegion(evaluate, point, coordinates)
            point = region.searched(HANDOVER ** (number + 1))
            if region.has_run_away:
                return Minimum(point, Hessian(evaluate, point, coordinates), 0 * start, has_settled=False)
        found = _newton(evaluate, point, coordinates)
        point = found.point
        spectrum = found.hessian.spectrum(point)
        if spectrum.values[0] < -10 * FLAT and number < ROUNDS - 1:
            point = _off_a_saddle(evaluate, point, spectrum.vectors[:, 0], coordinates)
        elif found.has_settled:
            break
    return found


def _tried(evaluate: Evaluate, y: np.ndarray) -> Point | None:
    try:
        return evaluate(y)
    except (SolveError, ValueError):
        return None


def _off_a_saddle(evaluate: Evaluate, point: Point, direction: np.ndarray, coordinates: Coordinates) -> Point:
    step = coordinates.difference_step(point.y, direction, STALE)
    moved = _tried(evaluate, coordinates.clipped(point.y + step * direction))
    return moved if moved is not None and moved.value < point.value else point


def _newton(evaluate: Evaluate, point: Point, coordinates: Coordinates) -> Minimum:
    """Projected steps, for as long as they get shorter or the value falls."""

    def step_from(point: Point) -> np.ndarray:
        is_held = coordinates.is_held(point.y, point.gradient)
        return np.where(is_held, 0.0, -hessian.solve(np.where(is_held, 0.0, point.gradient), point, pinned=True))

    hessian = Hessian(evaluate, point, coordinates)
    has_many = coordinates.counts.max() > FEW
    earlier_lowest = np.inf
    for _ in range(MOST_NEWTON_STEPS):
        step = step_from(point)
        if coordinates.lengths(step).max() <= SETTLED:
            hessian.explore(point)
            step = step_from(point)
        length = coordinates.lengths(step).max()
        lowest = hessian.spectrum(point).values[0]
        is_weak = abs(lowest) < WEAK and not has_many
        is_believed = not is_weak or abs(lowest) <= FLAT or abs(lowest - earlier_lowest) < STABLE * abs(lowest)
        if length <= SETTLED and is_believed:
            return Minimum(point, hessian, step, has_settled=True)
        share = coordinates.share(step, point.y)
        if share > LONGEST_NEWTON_STEP and not is_weak:
            break
        trial = _tried(evaluate, coordinates.clipped(point.y + step / max(1, share / LONGEST_NEWTON_STEP)))
        if trial is None:
            break
        contraction = coordinates.lengths(step_from(trial)).max() / max(length, SETTLED)
        if trial.value < point.value or (contraction < 1 and share < STALE):
            point = trial
        elif length > SETTLED:
            break
        if is_weak or contraction > SLOW or coordinates.share(point.y - hessian.point.y, point.y) > STALE:
            earlier_lowest = lowest
            hessian = Hessian(evaluate, point, coordinates, hessian)
    return Minimum(point, hessian, step_from(point), has_settled=False)
