"""A slab's equations solved with the factors of a nearby matrix, by Anderson's acceleration of the chord method.

For linear equations that is GMRES. It needs residuals alone, so no matrix in space and time is assembled.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..parallel import summed_over_ranks
from ..timing import timed
from .condensed import Condensed
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .operators import Operator
from .scaling import matching_sizes
from .staleness import Staleness

SMALL_STEP = 1e-12
"""Relative to the solution: the step at which it has converged, to ten times the linear solves' accuracy."""
STALLED_STEP = 1e-9
"""A step below this is taken for rounding error if the steps have stopped shrinking."""
REMEMBERED = 8
"""The depth m. More differences would make the least-squares problem ill-conditioned."""
MOST_REFRESHES = 4
"""Of the factors in one solve. After that, Newton's method with a line search is the better bet."""
SLOW = 0.3
"""The contraction, as the mean of three steps, at which old factors are replaced."""
HOPELESS = 0.7
"""The same for new factors."""
STEPS_FOR_FACTORS = 6
"""About as many steps as cost one factorisation."""


class Chord:
    """The factors, which serve one slab after another until they cost more steps than new ones would."""

    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self.inverse = Condensed(operator, constraints)
        self.blocks = constraints.components.block_sums(operator.row_sums)
        self.staleness = Staleness(STEPS_FOR_FACTORS)


class Anderson:
    """Anderson's acceleration (J. ACM 12, 1965; H. F. Walker and P. Ni, SIAM J. Numer. Anal. 49, 2011)."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._components = constraints.components
        self.chord: Chord | None = None

    @timed("solves")
    @np.errstate(all="ignore")
    def solve(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        linearise: Callable[[np.ndarray], Operator],
        values: np.ndarray,
        reduction: float,
        transpose: bool = False,
    ) -> np.ndarray | None:
        """A zero of the residual, or None if the iteration does not converge. Collective.

        Args:
            residual: A function of the free values.
            linearise: Gives an operator near the Jacobian at some values.
            values: The start, which holds the Dirichlet data.
            reduction: It may stop at this share of its first step.
            transpose: Whether the residual's Jacobian is the operator's transpose.
        """
        if self.chord is not None and self.chord.staleness.is_stale:
            self.chord = None
        tolerance: np.ndarray | None = None
        for _ in range(MOST_REFRESHES):
            is_new = self.chord is None
            try:
                chord = self.chord = self.chord or Chord(linearise(values), self._constraints)
            except LinearSolveError:
                return None
            start = values
            values, tolerance, converged = self._iterate(
                chord, is_new, residual, values, reduction, tolerance, transpose
            )
            if converged:
                return self._constraints.normalised(values)
            self.chord = None
            if values is start:
                if is_new:
                    break
                tolerance = None
        return None

    def _iterate(
        self,
        chord: Chord,
        is_new: bool,
        residual: Callable[[np.ndarray], np.ndarray],
        values: np.ndarray,
        reduction: float,
        tolerance: np.ndarray | None,
        transpose: bool,
    ) -> tuple[np.ndarray, np.ndarray | None, bool]:
        """The best values, the step at which to stop for each component, and whether it was reached."""
        components = self._components
        blocks = chord.blocks.T if transpose else chord.blocks
        best = values
        sizes = []
        memory = _Memory(self._constraints)
        units = None
        while True:
            step = -self._constraints.normalised(
                chord.inverse.apply(self._constraints.admissible_load(residual(values)), transpose)
            )
            lengths = components.maxima(step)
            if not np.isfinite(lengths).all():
                return best, tolerance, False
            scales = matching_sizes(blocks, components.maxima(values + step))
            if units is None:
                units = matching_sizes(blocks, np.maximum(scales, lengths))
            if tolerance is None:
                tolerance = reduction * matching_sizes(blocks, lengths)
            sizes.append((lengths / units).max())
            if sizes[-1] == min(sizes):
                best = values
            contraction = (sizes[-1] / sizes[-4]) ** (1 / 3) if len(sizes) > 3 else 0.0
            if contraction > HOPELESS and (is_new or sizes[-1] < 1e-3 * sizes[0]):
                allowed = STALLED_STEP
            else:
                allowed = SMALL_STEP
            if (lengths <= np.maximum(allowed * scales, tolerance)).all():
                chord.staleness.count(len(sizes))
                return values + step, tolerance, True
            if contraction > (HOPELESS if is_new else SLOW) or sizes[-1] > 2 * sizes[0]:
                return best, tolerance, False
            values = memory.extrapolated(values + step, step / components.spread(units))


class _Memory:
    """The last few differences between iterates, and between their steps."""

    def __init__(self, constraints: Constraints) -> None:
        self._comm = constraints.space.comm
        self._count = 0

    def extrapolated(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The combination of the recent iterates whose steps combine to the least norm."""
        result = values
        if not self._count:
            self._values, self._steps = np.empty((2, REMEMBERED, values.size))
        else:
            row = (self._count - 1) % REMEMBERED
            known = min(self._count, REMEMBERED)
            self._values[row] = (values - self._last[0]).ravel()
            self._steps[row] = (step - self._last[1]).ravel()
            steps = self._steps[:known]
            products = summed_over_ranks(self._comm, np.column_stack([steps @ steps.T, steps @ step.ravel()]))
            norms = np.sqrt(products.diagonal()).clip(min=1e-150)
            gram = products[:, :-1] / np.outer(norms, norms) + 1e-12 * np.eye(known)
            weights = np.linalg.solve(gram, products[:, -1] / norms) / norms
            result = values - (weights @ self._values[:known]).reshape(values.shape)
        self._last: tuple[np.ndarray, np.ndarray] = values, step
        self._count += 1
        return result
