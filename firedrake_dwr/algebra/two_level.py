"""A slab's linear equations solved with no matrix: GCR, preconditioned by two levels of degrees.

This is p-multigrid (E. M. Rønquist and A. T. Patera, J. Sci. Comput. 2, 1987). The coarse level has the lowest degrees
in space, and any solver. What it leaves is local, and a few steps of GCR reduce that, with Jacobi's preconditioner or
a stronger one. GCR needs no bounds on the spectrum, and so also smooths under convection and at saddle points.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..parallel import summed_over_ranks
from .constraints import Constraints
from .gcr import ConjugateResiduals
from .iterative_refinement import LinearSolveError, Solver
from .jacobi import Jacobi
from .operators import Map
from .scaling import Scaling
from .time_structure import ModalInverse


class TooSlowError(LinearSolveError):
    """No failure: on this slab another way is cheaper."""


class TwoLevel:
    """All methods are collective. `action` is the product with the matrix, or with `transpose` that with its transpose.

    Args:
        constraints: The constraints of the fine level.
        jacobi: Its first smoother.
        stronger: Makes others, which are tried in turn once the first proves slow. Each may be unstable.
        coarse: The coarse level's solver, which may be rough.
        coarse_constraints: The constraints of the coarse level.
        scaling: The scaling of the coarse matrix, which makes the norm of a residual independent of the units.
        most_iterations: The limit on the iterations of one solve.
        most_steps: A solve that is foreseen to take more steps of smoothing raises `TooSlowError`.

    Attributes:
        iterations: The number in all its solves.
        steps: The steps of smoothing in all its solves.
    """

    smoothing_steps = 3
    """At first. That is the fastest for diffusion."""
    max_smoothing_steps = 12
    """They are doubled up to this while iterations are slow. Each keeps two vectors."""
    slow_contraction = 0.35
    """An iteration is slow if it leaves more than this share of the residual."""
    weak_contraction = 0.25
    """One that leaves more than this, or that has the most steps, asks for a stronger smoother."""
    steps_for_stronger = 18
    """That is set up only if the steps of all solves are foreseen to pass so many, which is about its price."""
    least_steps_left = 6
    """A solve that is foreseen to end within so many steps does not ask for it: no further solve may follow."""
    allowed_loss = 1.1
    """It takes over unless it leaves this many times what Jacobi's method leaves. On an early load they often tie."""
    margin = 0.25
    """Smoothing aims at this share of what a solve still needs, since the coarse level changes the residual."""
    restart = 10
    """Each iteration keeps two vectors."""
    usual_steps = 15
    """A solve that takes more steps of smoothing is worse conditioned, so it reduces its residual as much further."""

    def __init__(
        self,
        constraints: Constraints,
        jacobi: Jacobi,
        stronger: Iterator[ModalInverse] | None,
        coarse: Solver,
        coarse_constraints: Constraints,
        scaling: Scaling,
        most_iterations: int,
        most_steps: float,
    ) -> None:
        self.constraints = constraints
        self._space = constraints.space
        self._jacobi = jacobi
        self._smoother: ModalInverse = jacobi
        self._stronger = stronger
        self._wants_stronger = False
        self._most_iterations = most_iterations
        self._most_steps = most_steps
        self._coarse = coarse
        self._coarse_space = coarse_constraints.space
        self._injection = self._space.injection(self._coarse_space)
        self._steps = self.smoothing_steps
        balance = constraints.components.spread(np.sqrt(scaling.rows / scaling.columns))
        roots = np.sqrt(np.where(jacobi.sizes > 0, jacobi.sizes, jacobi.sizes.max(initial=1e-300)))
        self._weights = {False: balance / roots, True: 1 / (balance * roots)}
        self.iterations = 0
        self.steps = 0

    def norm(self, residual: np.ndarray, transpose: bool) -> float:
        """‖D^(-1/2) r‖, which after a coarse correction is about the energy of the error."""
        scaled = (self._weights[transpose] * residual).ravel()
        return float(np.sqrt(summed_over_ranks(self._space.comm, np.array([scaled @ scaled]))[0]))

    def norm_of_terms(self, values: np.ndarray, transpose: bool) -> float:
        """The norm of a residual as large as the terms in the equations can be, for such values."""
        components = self.constraints.components
        return self.norm(self._jacobi.sizes * components.spread(components.maxima(values)), transpose)

    def coarse_correction(self, load: np.ndarray, transpose: bool) -> np.ndarray:
        """I A_H⁻¹ Iᵀ times a load."""
        coarse_load = self._coarse_space.scatter(self._injection.T @ load)
        local = self._coarse_space.gather(self._coarse.solve(coarse_load, transpose))
        values = self._injection @ local.reshape(-1, load.shape[1])
        values[self.constraints.fixed] = 0
        return values

    def cycle(self, action: Map, load: np.ndarray, transpose: bool, enough: float = 0.0) -> np.ndarray:
        """An approximate solution. The coarse level comes last, so that smooth goals see little of the residual.

        Smoothing ends early if it leaves only the share `enough` of the load.
        """
        smoothed, left = self._smoothed(self._smoother, action, load, transpose, enough)
        if self._wants_stronger and self._stronger is not None:
            candidates, self._stronger = self._stronger, None
            for stronger in candidates:
                other, other_left = self._smoothed(stronger, action, load, transpose, enough)
                if self.norm(other_left, transpose) < self.allowed_loss * self.norm(left, transpose):
                    self._smoother = stronger
                    smoothed, left = other, other_left
                    break
        return smoothed + self.coarse_correction(left, transpose)

    def _smoothed(
        self, smoother: ModalInverse, action: Map, load: np.ndarray, transpose: bool, enough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values after some steps of GCR, and the load that they leave."""
        iteration = self._iteration(action, load, transpose)
        aim = enough * iteration.norm
        for _ in range(self._steps):
            if not iteration.norm > aim:
                break
            iteration.step(partial(smoother.apply, transpose=transpose))
            self.steps += 1
        return iteration.solution(), iteration.residual

    def solve(self, action: Map, load: np.ndarray, reduction: float, transpose: bool) -> np.ndarray:
        """Values whose residual is that share of the load, or a `LinearSolveError`."""
        size = self.norm(load, transpose)
        iteration = self._iteration(action, load / size, transpose)
        before_restart: np.ndarray | float = 0.0
        steps_before = self.steps
        aim = reduction
        for count in range(1, self._most_iterations + 1):
            earlier = iteration.norm
            iteration.step(partial(self.cycle, action, transpose=transpose, enough=self.margin * aim / earlier))
            self.iterations += 1
            norm = iteration.norm
            aim = reduction * min(1, self.usual_steps / (count * self._steps))
            if norm <= aim:
                return size * (before_restart + iteration.solution())
            if not np.isfinite(norm):
                break
            steps_left = self._steps * np.log(aim / norm) / np.log(norm / earlier) if norm < earlier else np.inf
            if not self._strengthen(norm / earlier, steps_left):
                if count > 1 and self._most_steps < self.steps - steps_before + steps_left < np.inf:
                    raise TooSlowError("the matrix-free iteration would cost more than factors")
                # At half of the rate that would just do, the rest is not worth trying.
                if count >= self.restart and norm > reduction ** (count / (2 * self._most_iterations)):
                    break
            if count % self.restart == 0:
                before_restart = before_restart + iteration.solution()
                iteration = self._iteration(action, iteration.residual, transpose)
        raise LinearSolveError("the matrix-free iteration does not converge")

    def _strengthen(self, contraction: float, steps_left: float) -> bool:
        """After a slow iteration, ask for another smoother and for more steps. True if another is to be tried."""
        if contraction > self.slow_contraction:
            self._steps = min(2 * self._steps, self.max_smoothing_steps)
        is_weak = contraction > self.weak_contraction or self._steps == self.max_smoothing_steps
        repays = steps_left > max(self.steps_for_stronger - self.steps, self.least_steps_left)
        self._wants_stronger = is_weak and repays and self._stronger is not None
        return self._wants_stronger

    def _iteration(self, action: Map, load: np.ndarray, transpose: bool) -> ConjugateResiduals:
        """A method that minimises `norm`."""
        # NumPy multiplies several times faster where it need not broadcast over the few nodes in time.
        weights = self._weights[transpose].repeat(load.shape[1], 1)
        return ConjugateResiduals(
            lambda values: self.constraints.admissible_load(action(values)), load, weights, self._space.comm
        )
