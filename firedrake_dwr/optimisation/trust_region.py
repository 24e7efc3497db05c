"""SciPy's L-BFGS-B (R. H. Byrd, P. Lu, J. Nocedal and C. Zhu, SIAM J. Sci. Comput. 16, 1995), in a box that moves."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..errors import SolveError
from .coordinates import LEAST_SIZE, Coordinates
from .hessian import Evaluate, Point


class TrustRegion:
    """A box around the best point, so that the steps have the controls' scale and few are absurd.

    The box grows where the search meets its side, and shrinks where the problem has no solution.
    """

    max_iterations = 200
    """The most iterations of L-BFGS-B within one box."""
    max_boxes = 20
    """Each is three times as wide as the last, so they reach a billion times the start's size."""
    linear = 0.95
    """It is ten times as wide if the value has fallen by this share of what the gradient foretold."""
    plateau = 1e-6
    """A box that adds less than this share to the whole fall shows that the value only creeps towards a limit."""
    near_zero = 0.02
    """An entry may change its sign only from within this share of its start, or of the box, around zero."""

    def __init__(self, evaluate: Evaluate, start: Point, coordinates: Coordinates) -> None:
        self._evaluate = evaluate
        self._best = start
        self._start = start.y
        self._coordinates = coordinates
        lengths = coordinates.lengths(start.y)
        widths = coordinates.lengths(coordinates.upper - coordinates.lower)
        sizes = np.where(lengths > 1, lengths, np.where(np.isfinite(widths), widths / 2, LEAST_SIZE))
        self._radii = np.maximum(sizes / 2, 1)
        """[control]"""
        self.has_run_away = False
        """Whether the value was still falling at the side of the last box, if only by next to nothing."""

    def searched(self, reduction: float) -> Point:
        """The best point, once the gradient in one box has fallen by that factor."""
        first_value = self._best.value
        for _ in range(self.max_boxes):
            centre = self._best
            try:
                is_at_side = self._search_in_box(reduction)
            except (SolveError, ValueError):
                self._shrink()
                continue
            self.has_run_away = bool(is_at_side.any())
            fall = centre.value - self._best.value
            if not self.has_run_away or fall < self.plateau * (first_value - self._best.value):
                break
            is_linear = -fall < self.linear * centre.gradient @ (self._best.y - centre.y)
            self._radii[np.unique(self._coordinates.owner[is_at_side])] *= 10 if is_linear else 3
        return self._best

    def _shrink(self) -> None:
        """The trouble may be a control that has passed zero, so each starts anew from its present size."""
        self._start = self._best.y
        lengths = self._coordinates.lengths(self._start)
        self._radii = np.minimum(self._radii / 4, np.where(lengths > 1, lengths, np.inf))

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """[entry]: its lower and upper sides. A sign changes only near zero, as many controls must keep it."""
        coordinates = self._coordinates
        centre = self._best.y
        radii = self._radii[coordinates.owner] * coordinates.units
        keeps_sign = (centre * self._start > 0) & (abs(centre) > self.near_zero * np.maximum(abs(self._start), radii))
        inward = np.where(keeps_sign, np.minimum(radii, 0.9 * abs(centre)), radii)
        lower = centre - np.where(centre > 0, inward, radii)
        upper = centre + np.where(centre < 0, inward, radii)
        return np.maximum(lower, coordinates.lower), np.minimum(upper, coordinates.upper)

    def _search_in_box(self, reduction: float) -> np.ndarray:
        """[entry]: whether the best point then lies on a side that is no bound."""
        coordinates = self._coordinates
        centre = self._best
        lower, upper = self._box()
        # In these variables all entries of a Function count by their mass, and the first step goes half way.
        scales = self._radii[coordinates.owner]
        free_gradient = np.where(coordinates.is_held(centre.y, centre.gradient), 0.0, centre.gradient)
        unit = 2 * np.linalg.norm(free_gradient * scales)
        bounds = optimize.Bounds((lower - centre.y) / scales, (upper - centre.y) / scales)

        def is_at_side() -> np.ndarray:
            y = self._best.y
            return ((y == lower) & (lower > coordinates.lower)) | ((y == upper) & (upper < coordinates.upper))

        def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
            y = np.select([x <= bounds.lb, x >= bounds.ub], [lower, upper], centre.y + x * scales)
            point = self._evaluate(y) if x.any() else centre
            if point.value < self._best.value:
                self._best = point
            return (point.value - centre.value) / unit, point.gradient * scales / unit

        path = [centre.y]

        def stop_early(intermediate_result: object) -> None:
            path.append(self._best.y)
            has_stalled = len(path) > 3 and coordinates.share(path[-1] - path[-3], path[-1]) < reduction
            if has_stalled or is_at_side().any():
                raise StopIteration

        if unit:
            least_gradient = reduction * abs(free_gradient * scales).max() / unit
            options = {"gtol": least_gradient, "ftol": 0.0, "maxiter": self.max_iterations, "maxcor": 30, "maxls": 8}
            optimize.minimize(
                scaled, 0 * scales, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_early, options=options
            )
        return is_at_side()
