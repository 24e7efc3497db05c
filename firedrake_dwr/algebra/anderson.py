"""A slab's equations solved with the factors of a nearby matrix, by Anderson's acceleration of the chord method.

For linear equations that is GMRES. It needs residuals alone, so no matrix in space and time is assembled. See
D. G. Anderson (J. ACM 12, 1965), and H. F. Walker and P. Ni (SIAM J. Numer. Anal. 49, 2011).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..parallel import summed_over_ranks
from ..timing import timed
from .condensed import Condensed
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .newton import Convergence, Iterate, Step, mean_contraction, newton
from .operators import Operator
from .staleness import Staleness


class Chord:
    """The chord method's factors, which serve one slab after another until they cost more steps than new ones would."""

    steps_for_factors = 6
    """About as many steps as cost one factorisation."""

    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self._constraints = constraints
        self._inverse = Condensed(operator, constraints)
        self._blocks = constraints.components.block_sums(operator.row_sums)
        self.staleness = Staleness(self.steps_for_factors)

    def step_at(self, point: Iterate, transpose: bool, is_fresh: bool) -> Step:
        constraints = self._constraints
        values = -constraints.normalised(self._inverse.apply(constraints.admissible_load(point.residual), transpose))
        return Step(point, values, constraints.components, self._blocks.T if transpose else self._blocks, is_fresh)


class Anderson:
    """Solves the slabs of one mesh and one step."""

    max_factorisations = 4
    """In one solve. After so many, Newton's method with a line search is the better bet."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._chord: Chord | None = None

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
        if self._chord is not None and self._chord.staleness.is_stale:
            self._chord = None
        start = Iterate(values, residual(values))
        convergence = Convergence(reduction)
        for _ in range(self.max_factorisations):
            is_fresh = self._chord is None
            try:
                self._chord = self._chord or Chord(linearise(start.values), self._constraints)
            except LinearSolveError:
                return None
            mixing = AndersonMixing(residual, start, self._constraints)
            step, has_converged = newton(
                start, partial(self._chord.step_at, transpose=transpose, is_fresh=is_fresh), mixing, convergence
            )
            if has_converged:
                self._chord.staleness.count(len(mixing.lengths))
                return self._constraints.normalised(step.point.values + step.values)
            self._chord = None
            if mixing.best is not start:
                start = mixing.best
                convergence.restart()
            elif is_fresh:
                break
            else:
                convergence = Convergence(reduction)
        return None


class AndersonMixing:
    """The next iterate is the combination of the last few whose steps combine to the least norm.

    Attributes:
        lengths: The length of each step so far, in the units of the first.
        best: The iterate that has had the shortest step.
    """

    max_steps = 200
    depth = 8
    """The m of the literature. More differences would make the least-squares problem ill-conditioned."""
    slow_contraction = 0.3
    """Old factors are given up if the steps shrink more slowly."""
    hopeless_contraction = 0.7
    """Fresh factors are given up if the steps shrink more slowly."""

    def __init__(self, residual: Callable[[np.ndarray], np.ndarray], start: Iterate, constraints: Constraints) -> None:
        self._residual = residual
        self._constraints = constraints
        self.lengths: list[float] = []
        self.best = start

    def next_iterate(self, step: Step) -> Iterate | None:
        if not np.isfinite(step.lengths).all():
            return None
        lengths = self.lengths
        if not lengths:
            self._units = step.units
        lengths.append((step.lengths / self._units).max())
        if lengths[-1] == min(lengths):
            self.best = step.point
        slowest = self.hopeless_contraction if step.is_fresh else self.slow_contraction
        if mean_contraction(lengths) > slowest or lengths[-1] > 2 * lengths[0]:
            return None
        scaled = step.values / self._constraints.components.spread(self._units)
        values = self._mixed(step.point.values + step.values, scaled)
        return Iterate(values, self._residual(values))

    def _mixed(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From the chord method's next values and its scaled step. It keeps their differences from the last ones."""
        mixed = values
        count = len(self.lengths) - 1
        if not count:
            self._values, self._steps = np.empty((2, self.depth, values.size))
        else:
            row = (count - 1) % self.depth
            known = min(count, self.depth)
            self._values[row] = (values - self._last[0]).ravel()
            self._steps[row] = (step - self._last[1]).ravel()
            steps = self._steps[:known]
            products = np.column_stack([steps @ steps.T, steps @ step.ravel()])
            products = summed_over_ranks(self._constraints.space.comm, products)
            norms = np.sqrt(products.diagonal()).clip(min=1e-150)
            gram = products[:, :-1] / np.outer(norms, norms) + 1e-12 * np.eye(known)
            weights = np.linalg.solve(gram, products[:, -1] / norms) / norms
            mixed = values - (weights @ self._values[:known]).reshape(values.shape)
        self._last: tuple[np.ndarray, np.ndarray] = values, step
        return mixed
