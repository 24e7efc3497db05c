"""What is tried where Newton's method with PETSc's line search fails: other dampings, Picard's iteration, pseudo-time.

None judges a step by the norm of the residual, which a stiff term would dominate. All stay where the residual is
finite. They bring in the Dirichlet data by their steps, so that damping also ramps those up.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .iterates import FactoredStep, NonlinearSystem
from .iterative_refinement import LinearSolveError
from .newton import Convergence, Iterate, newton


class Rescue(ABC):
    """One attempt at a system by Newton's loop, with a subclass's globalisation. All methods are collective."""

    max_steps = 100
    """About ten times the steps of a plain solve."""
    least_share = 1e-3
    """A move by less than this share of its step gets nowhere."""
    rough_residual = 1e3
    """The residual of a law that jumps may grow by this factor as the iterates chatter."""

    def __init__(self, system: NonlinearSystem) -> None:
        self._system = system
        self._convergence = Convergence(system.solvers.options.reduction)
        self._bound: tuple[np.ndarray, float] | None = None

    def solve(self, start: Iterate) -> np.ndarray | None:
        """A zero of the residual, or None."""
        step, has_converged = newton(start, self._step_at, self, self._has_converged)
        if has_converged:
            return self._finished(self._system.at(step.point.values + step.values) or step.point)
        if self._has_settled(step) and not self._convergence.has_diverged:
            return self._finished(step.point)
        return None

    @abstractmethod
    def next_iterate(self, step: FactoredStep) -> Iterate | None: ...

    def _step_at(self, point: Iterate) -> FactoredStep:
        return FactoredStep(self._system, point, self._system.jacobian(point.values))

    def _has_converged(self, step: FactoredStep) -> bool:
        self._bound = self._bound or step.residual_bound()
        return self._convergence(step)

    def _has_settled(self, step: FactoredStep) -> bool:
        """Whether the iterate at which the globalisation has given up is as good as any."""
        return step.relative_length <= self._convergence.stalled_step

    def _finished(self, point: Iterate) -> np.ndarray | None:
        """An iterate's values with the exact Dirichlet data. None if its residual has grown: it has then run away."""
        assert self._bound is not None
        weights, bound = self._bound
        if self._system.is_rough:
            bound *= self.rough_residual
        constraints = self._system.solvers.constraints
        if not constraints.components.sums(constraints.admissible_load(point.residual)) @ weights <= bound:
            return None
        return constraints.normalised(np.where(constraints.fixed[:, None], self._system.lift, point.values))


class LineSearch(Rescue):
    """Damped steps: each step d ends where R·d changes its sign.

    That minimises the energy of a monotone law along d, and so converges however steep the law is.
    """

    slope_tolerance = 0.3
    """The search ends where the energy's slope has fallen to this share."""
    narrowest = 1.001
    """It also ends where the slope changes its sign within this factor of the step, as at a pole or a jump."""
    max_bisections = 25
    """They reach a step of 1e-15."""
    max_blocked = 4
    """The method gives up after so many moves in a row that get nowhere."""
    _blocked = 0

    def next_iterate(self, step: FactoredStep) -> Iterate | None:
        if self._convergence.has_diverged or self._convergence.is_wandering:
            return None
        point, share = self._least_energy(step)
        self._blocked = self._blocked + 1 if share < self.least_share else 0
        return point if share and self._blocked < self.max_blocked else None

    def _least_energy(self, step: FactoredStep) -> tuple[Iterate, float]:
        """The iterate, by bisection; and its share of the step."""
        first_slope = step.first_slope
        best = step.point
        low = 0.0
        high = 1.0
        share = 1.0
        for _ in range(self.max_bisections):
            trial = self._system.at(step.point.values + share * step.values)
            # The share of the first slope that is left. It is negative past the least energy.
            left = -np.inf if trial is None else np.divide(step.slope(trial), first_slope)
            if trial is not None and not left < -self.slope_tolerance:
                if not left > self.slope_tolerance or share == 1:
                    return trial, share
                best = trial
                low = share
            else:
                high = share
            if high < self.narrowest * low:
                break
            share = (low + high) / 2 if low else high / 4
        return best, low


class BriefLineSearch(LineSearch):
    """A few damped steps, for a slab on which a shorter time step is the likelier cure."""

    max_steps = 12
    """Twice as many as a time step takes that is short enough."""


class Relaxation(Rescue):
    """Relaxed steps: full ones, whatever the residual does, shortened only while they swing to and fro.

    Where a law jumps, they settle with some points on the jump, which is a solution in A. F. Filippov's sense.
    The estimate measures the residual that it leaves.
    """

    free_steps = 25
    """After so many, the steps of a rough law no longer grow again, so that they settle."""
    _share = 1.0
    _count = 0
    _is_blocked = False
    _earlier: np.ndarray | None = None

    def next_iterate(self, step: FactoredStep) -> Iterate | None:
        is_rough = self._system.is_rough
        if self._convergence.has_diverged or (self._convergence.is_wandering and not is_rough):
            return None
        earlier = self._earlier
        if earlier is not None and step.product(step.values, earlier) < -step.product(earlier, earlier) / 4:
            self._share /= 2
        elif self._count < self.free_steps or not is_rough:
            self._share = min(1.0, 1.25 * self._share)
        self._count += 1
        self._earlier = step.values
        while self._share >= self.least_share:
            trial = self._system.at(step.point.values + self._share * step.values)
            self._is_blocked = trial is None
            if trial is not None:
                return trial
            self._share /= 2
        return None

    def _has_settled(self, step: FactoredStep) -> bool:
        only_chatters = self._system.is_rough and self._share * step.relative_length <= self.least_share
        return not self._is_blocked and (only_chatters or super()._has_settled(step))


class Picard(Relaxation):
    """Relaxed steps with the coefficients of the fluxes frozen, until damped steps can finish.

    A front then moves into a dry region with no undershoot, which the slope of the conductivity would give it.
    """

    reduction = 1e-3
    """The share of the first step at which damped steps take over. The iteration converges only linearly."""

    def __init__(self, system: NonlinearSystem) -> None:
        super().__init__(replace(system, jacobian=system.frozen_jacobian))
        self._convergence.reduction = self.reduction
        self._finish = LineSearch(system)

    def solve(self, start: Iterate) -> np.ndarray | None:
        values = super().solve(start)
        if values is None or (near := self._system.at(values)) is None:
            return None
        return self._finish.solve(near)


class PseudoTime(Rescue):
    """Linearly implicit Euler steps of M ∂ₜu + R(u) = 0, as long as the nonlinearity allows.

    See C. T. Kelley and D. E. Keyes (SIAM J. Numer. Anal. 35, 1998). The shift σ is one over the step.
    """

    max_steps = 200
    """A convection cell takes some tens to spin up, and those that are repeated count too."""
    first_shift = 0.1
    """The first step is ten times the longest explicit one."""
    runaway = 1e6
    """Steps that have had to shrink by this factor are following a blow-up."""
    aimed_contraction = 0.25
    """A step aims to leave a second correction of this share of the first."""
    max_contraction = 0.8
    """A step that leaves more is repeated with a larger shift."""
    negligible_inertia = 1e-3
    """Once the mass changes a correction by less than this share, Newton's own steps are tried."""

    def solve(self, start: Iterate) -> np.ndarray | None:
        self._inertia = self._system.with_inertia(start.values)
        self._shift = self.first_shift
        self._least_shift = np.inf
        self._is_shifted = True
        return super().solve(start)

    def _step_at(self, point: Iterate) -> FactoredStep:
        for _ in range(self.max_steps):
            with suppress(LinearSolveError):
                if not self._is_shifted:
                    return super()._step_at(point)
                return FactoredStep(self._system, point, self._inertia.jacobian(point.values, self._shift))
            self._shorten()
        raise LinearSolveError("no shift makes the Jacobian regular")

    def _shorten(self) -> None:
        if self._is_shifted:
            self._shift *= 4
        self._is_shifted = True

    def _has_converged(self, step: FactoredStep) -> bool:
        return not self._is_shifted and super()._has_converged(step)

    def _has_settled(self, step: FactoredStep) -> bool:
        return False

    def next_iterate(self, step: FactoredStep) -> Iterate | None:
        trial = self._system.at(step.point.values + step.values)
        contraction = np.inf
        if trial is not None:
            force = self._shift * self._inertia.mass.apply(step.values) if self._is_shifted else 0.0
            second = step.correction(trial, -force)
            contraction = step.norm(second) / step.norm(step.values)
        if trial is None or not contraction <= self.max_contraction:
            self._shorten()
            return step.point
        self._least_shift = min(self._least_shift, self._shift)
        if self._shift > self.runaway * self._least_shift:
            return None
        if self._is_shifted:
            held_back = step.norm(step.correction(trial) - second) / step.norm(step.values)
            is_near = held_back < self.negligible_inertia or step.relative_length < self._convergence.stalled_step
            self._is_shifted = not is_near
            self._shift *= np.clip(np.sqrt(contraction / self.aimed_contraction), 0.1, 2)
        return self._system.at(trial.values + second) or trial
