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

SMALL_STEP, STALLED_STEP = 1e-12, 1e-9
"""Relative to the solution. The second is taken for rounding error if the steps have stopped shrinking."""
REMEMBERED, MOST_REFRESHES = 8, 4
SLOW, HOPELESS = 0.3, 0.7
"""Contractions, each the mean of three steps, at which old factors and new ones are replaced."""


class Chord:
    """The factors, which serve one slab after another until they cost more steps than new ones would."""

    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self.inverse, self.blocks = (
            Condensed(operator, constraints),
            constraints.components.block_sums(operator.row_sums),
        )
        self.least_steps, self.extra_steps = np.inf, 0.0

    def count(self, steps: int) -> None:
        self.least_steps = min(self.least_steps, steps)
        self.extra_steps += steps - self.least_steps


class Anderson:
    """`linearise` gives an operator near the Jacobian at some values."""

    STEPS_FOR_FACTORS = 6

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._components = constraints, constraints.components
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
        """None if it does not converge. The first values hold the Dirichlet data."""
        if self.chord is not None and self.chord.extra_steps > self.STEPS_FOR_FACTORS:
            self.chord = None
        goal: np.ndarray | None = None
        for _ in range(MOST_REFRESHES):
            is_new = self.chord is None
            try:
                chord = self.chord = self.chord or Chord(linearise(values), self._constraints)
            except LinearSolveError:
                return None
            start = values
            values, goal, converged = self._iterate(chord, is_new, residual, values, reduction, goal, transpose)
            if converged:
                return self._constraints.normalised(values)
            self.chord = None
            if values is start:
                if is_new:
                    break
                goal = None
        return None

    def _iterate(
        self,
        chord: Chord,
        is_new: bool,
        residual: Callable[[np.ndarray], np.ndarray],
        values: np.ndarray,
        reduction: float,
        goal: np.ndarray | None,
        transpose: bool,
    ) -> tuple[np.ndarray, np.ndarray | None, bool]:
        """The best values, the step at which to stop for each component, and whether it was reached."""
        components, blocks = self._components, chord.blocks.T if transpose else chord.blocks
        best, sizes, memory, units = values, [], _Memory(self._constraints), None
        while True:
            step = -self._constraints.normalised(
                chord.inverse.apply(self._constraints.admissible_load(residual(values)), transpose)
            )
            lengths = components.maxima(step)
            if not np.isfinite(lengths).all():
                return best, goal, False
            scales = _scales(blocks, components.maxima(values + step))
            units = _scales(blocks, np.maximum(scales, lengths)) if units is None else units
            goal = reduction * _scales(blocks, lengths) if goal is None else goal
            sizes.append((lengths / units).max())
            best = values if sizes[-1] == min(sizes) else best
            contraction = (sizes[-1] / sizes[-4]) ** (1 / 3) if len(sizes) > 3 else 0.0
            allowed = STALLED_STEP if contraction > HOPELESS and (is_new or sizes[-1] < 1e-3 * sizes[0]) else SMALL_STEP
            if (lengths <= np.maximum(allowed * scales, goal)).all():
                chord.count(len(sizes))
                return values + step, goal, True
            if contraction > (HOPELESS if is_new else SLOW) or sizes[-1] > 2 * sizes[0]:
                return best, goal, False
            values = memory.extrapolated(values + step, step / components.spread(units))


def _scales(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each component, the size at which it would match all terms in one of its equations. It may be zero itself."""
    ratios = np.divide((blocks @ sizes)[:, None], blocks, out=np.full(blocks.shape, np.inf), where=blocks > 0)
    return ratios.min(0).clip(1e-290, 1e290)


class _Memory:
    """The last few differences between iterates, and between their steps."""

    def __init__(self, constraints: Constraints) -> None:
        self._comm, self._count = constraints.space.comm, 0

    def extrapolated(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        result = values
        if not self._count:
            self._values, self._steps = np.empty((2, REMEMBERED, values.size))
        else:
            row, known = (self._count - 1) % REMEMBERED, min(self._count, REMEMBERED)
            self._values[row], self._steps[row] = (values - self._last[0]).ravel(), (step - self._last[1]).ravel()
            steps = self._steps[:known]
            products = summed_over_ranks(self._comm, np.column_stack([steps @ steps.T, steps @ step.ravel()]))
            norms = np.sqrt(products.diagonal()).clip(min=1e-150)
            gram = products[:, :-1] / np.outer(norms, norms) + 1e-12 * np.eye(known)
            weights = np.linalg.solve(gram, products[:, -1] / norms) / norms
            result = values - (weights @ self._values[:known]).reshape(values.shape)
        self._last: tuple[np.ndarray, np.ndarray] = values, step
        self._count += 1
        return result
