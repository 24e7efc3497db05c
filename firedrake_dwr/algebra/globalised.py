"""What is tried where Newton's method with a line search fails: other dampings, Picard's iteration, pseudo-time.

None judges a step by the norm of the residual, which a stiff term would dominate. All stay
where the residual is finite. They bring in the Dirichlet data by their steps, so that damping also ramps those up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..parallel import anywhere, summed_over_ranks
from .constraints import Constraints
from .iterative_refinement import LinearSolveError
from .operators import Operator
from .options import Settings
from .scaling import matching_sizes
from .solvers import linear_solver

SMALL_STEP = 1e-11
"""Relative to the solution: the correction at which it has converged."""
STALLED_STEP = 1e-8
"""A correction below this that no longer shrinks is taken for rounding error."""
MOST_STEPS = 100
"""Of either damping: about ten times those of a plain solve."""
MOST_PSEUDO_STEPS = 200
FLAT = 0.3
"""A damped step ends where the energy's slope has fallen to this share."""
NARROW = 1.001
"""Or where that slope changes its sign within this factor of the step, as at a pole or a jump."""
MOST_BISECTIONS = 25
LEAST_SHARE = 1e-3
"""Of a step. Relaxed ones that are shorter only chatter."""
MOST_BLOCKED = 4
"""Damped steps end after so many such in a row."""
PATIENCE = 25
"""Or after so many that have come no nearer."""
FREE_STEPS = 25
"""After so many, relaxed steps no longer grow again, so that they settle."""
PICARD_REDUCTION = 1e-3
"""Of its first step. It converges only linearly."""
ROUGH_RESIDUAL = 1e3
"""Over the first. That of a law that jumps may grow by so much as the iterates chatter."""
DIVERGED = 1e12
"""Values that have grown by this since the first step will not come back."""
AIMED_CONTRACTION = 0.25
"""A step of pseudo-time aims to leave a second correction of this share of the first."""
MOST_CONTRACTION = 0.8
"""One that leaves more is repeated with a shorter step."""
NEGLIGIBLE_INERTIA = 1e-3
"""Once pseudo-time changes a correction by less than this share, Newton's own are taken."""


class Inertia(Protocol):
    """A mass matrix M for pseudo-time."""

    @property
    def mass(self) -> Operator: ...

    def jacobian(self, values: np.ndarray, shift: float) -> Operator:
        """R'(u) + σM"""


@dataclass(frozen=True)
class NonlinearSystem:
    """R(u) = 0 for free values [dof, time].

    Attributes:
        residual: R, which is not finite outside the domain of the form.
        jacobian: R'.
        frozen_jacobian: R' without the derivatives of the coefficients in its fluxes.
        with_inertia: Gives a mass that matches R' at some values.
        lift: It holds the Dirichlet data.
        constraints: Those of the space.
        settings: Those of the linear solves.
        is_rough: Whether R may jump with u, or have an infinite slope. It may then have no zero.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Operator]
    frozen_jacobian: Callable[[np.ndarray], Operator]
    with_inertia: Callable[[np.ndarray], Inertia]
    lift: np.ndarray
    constraints: Constraints
    settings: Settings
    is_rough: bool = False

    def at(self, values: np.ndarray) -> Iterate | None:
        """None outside the domain."""
        residual = self.residual(values)
        if anywhere(self.constraints.space.comm, not np.isfinite(residual).all()):
            return None
        return Iterate(values, residual)


@dataclass(frozen=True)
class Iterate:
    values: np.ndarray
    residual: np.ndarray


class _Linearisation:
    """The Jacobian at an iterate, with the `step` from there and the units in which steps are measured."""

    def __init__(self, system: NonlinearSystem, point: Iterate, operator: Operator | None = None) -> None:
        self._system = system
        self._constraints = constraints = system.constraints
        self._components = components = constraints.components
        self.operator = operator or system.jacobian(point.values)
        blocks = constraints.scaling_of(self.operator).blocks
        if not np.isfinite(blocks).all():
            raise LinearSolveError("the Jacobian is NaN or infinite")
        self._solver = linear_solver(self.operator, constraints, system.settings)
        self.step = self.correction(point)
        lengths = components.maxima(self.step)
        self.sizes = components.maxima(point.values)
        self._units = matching_sizes(blocks, np.maximum(self.sizes, lengths))
        self.relative_step = float((lengths / self._units).max())

    def correction(self, point: Iterate, more_load: np.ndarray | float = 0.0) -> np.ndarray:
        """Newton's at any iterate, with this Jacobian."""
        gap = np.where(self._constraints.fixed[:, None], self._system.lift - point.values, 0.0)
        return gap + self._solver.solve(more_load - point.residual - self.operator.apply(gap))

    def product(self, first: np.ndarray, second: np.ndarray) -> float:
        units = self._components.spread(self._units)
        local = np.array([np.vdot(first / units, second / units)])
        return float(summed_over_ranks(self._constraints.space.comm, local)[0])

    def first_residual(self, point: Iterate) -> tuple[np.ndarray, float]:
        """Weights for the components; and by those, the residual with what the Dirichlet data and rounding add."""
        constraints = self._constraints
        scaling = constraints.scaling_of(self.operator)
        loads = point.residual, self._load_by_data
        sums = sum(self._components.sums(constraints.admissible_load(load)) for load in loads)
        return scaling.rows, float((sums + STALLED_STEP * scaling.blocks @ self._units) @ scaling.rows)

    @property
    def _load_by_data(self) -> np.ndarray:
        return self.operator.apply(np.where(self._constraints.fixed[:, None], self.step, 0.0))

    def slope(self, point: Iterate) -> float:
        """R·d at any iterate, in the units of the scaled matrix."""
        return self._along_step(point.residual)

    @property
    def slope_by_data(self) -> float:
        """What the Dirichlet data will add to that."""
        return self._along_step(self._load_by_data)

    def _along_step(self, load: np.ndarray) -> float:
        scaling = self._constraints.scaling_of(self.operator)
        weighted = self._components.spread(scaling.rows / scaling.columns) * self._constraints.admissible_load(load)
        return float(summed_over_ranks(self._constraints.space.comm, np.array([np.vdot(weighted, self.step)]))[0])

    def norm(self, step: np.ndarray) -> float:
        return np.sqrt(self.product(step, step))


class _Convergence:
    """Watches the corrections of one method."""

    def __init__(self, system: NonlinearSystem) -> None:
        self._system = system
        self._steps: list[float] = []
        self._first_size = 0.0
        self._weights = np.zeros(0)
        self._first_residual = 0.0
        self.has_diverged = False

    def solution(self, point: Iterate, linear: _Linearisation) -> np.ndarray | None:
        """None unless Newton's own correction is small, or has stalled."""
        steps = self._steps
        steps.append(linear.relative_step)
        if len(steps) == 1:
            self._weights, self._first_residual = linear.first_residual(point)
        if len(steps) == 2:
            self._first_size = linear.sizes.max()
        self.has_diverged = linear.sizes.max() > DIVERGED * self._first_size > 0
        has_stalled = len(steps) > 3 and steps[-1] > steps[-4] / 2
        allowed = max(STALLED_STEP if has_stalled else SMALL_STEP, self._system.settings.reduction * steps[0])
        if steps[-1] > allowed:
            return None
        return self.finished(self._system.at(point.values + linear.step) or point)

    @property
    def is_wandering(self) -> bool:
        """Whether its shortest correction lies far back."""
        return len(self._steps) - int(np.argmin(self._steps)) > PATIENCE

    def finished(self, point: Iterate) -> np.ndarray | None:
        """Its values, with the Dirichlet data exactly. None if its steps are small only beside values that ran away."""
        constraints = self._system.constraints
        residual = constraints.components.sums(constraints.admissible_load(point.residual)) @ self._weights
        if not residual <= self._first_residual * (ROUGH_RESIDUAL if self._system.is_rough else 1):
            self.has_diverged = True
            return None
        return constraints.normalised(np.where(constraints.fixed[:, None], self._system.lift, point.values))


def damped_steps(system: NonlinearSystem, point: Iterate, most_steps: int = MOST_STEPS) -> np.ndarray | None:
    """Each step d ends where R·d changes its sign. None if that fails.

    It minimises the energy of a monotone law along d, and so converges however steep the law is.
    """
    convergence = _Convergence(system)
    blocked = 0
    for _ in range(most_steps):
        linear = _Linearisation(system, point)
        if (solution := convergence.solution(point, linear)) is not None or convergence.has_diverged:
            return solution
        point, share = _least_energy(system, point, linear)
        blocked = blocked + 1 if share < LEAST_SHARE else 0
        if not share or blocked == MOST_BLOCKED or convergence.is_wandering:
            return convergence.finished(point) if linear.relative_step <= STALLED_STEP else None
    return None


def _least_energy(system: NonlinearSystem, point: Iterate, linear: _Linearisation) -> tuple[Iterate, float]:
    """The iterate, by bisection; and its share of the step."""
    first_slope = linear.slope(point) + linear.slope_by_data
    best = point
    low = 0.0
    high = 1.0
    share = 1.0
    for _ in range(MOST_BISECTIONS):
        trial = system.at(point.values + share * linear.step)
        left = -np.inf if trial is None else np.divide(linear.slope(trial), first_slope)
        if trial is not None and not left < -FLAT:
            if not left > FLAT or share == 1:
                return trial, share
            best = trial
            low = share
        else:
            high = share
        if high < NARROW * low:
            break
        share = (low + high) / 2 if low else high / 4
    return best, low


def relaxed_steps(system: NonlinearSystem, point: Iterate) -> np.ndarray | None:
    """Full steps, whatever the residual does, shortened only while they swing to and fro. None if it fails.

    Where a law jumps, they settle with some points on the jump, which is a solution in A. F. Filippov's sense.
    The estimate measures the residual that it leaves.
    """
    convergence = _Convergence(system)
    share = 1.0
    earlier = None
    for count in range(MOST_STEPS):
        linear = _Linearisation(system, point)
        if (solution := convergence.solution(point, linear)) is not None or convergence.has_diverged:
            return solution
        if earlier is not None and linear.product(linear.step, earlier) < -linear.product(earlier, earlier) / 4:
            share /= 2
        elif count < FREE_STEPS or not system.is_rough:
            share = min(1.0, 1.25 * share)
        while (trial := system.at(point.values + share * linear.step)) is None:
            share /= 2
            if share < LEAST_SHARE:
                return None
        if share < LEAST_SHARE:
            break
        point = trial
        earlier = linear.step
    has_settled = system.is_rough and share * linear.relative_step <= LEAST_SHARE
    return convergence.finished(point) if has_settled or linear.relative_step <= STALLED_STEP else None


def picard(system: NonlinearSystem, point: Iterate) -> np.ndarray | None:
    """Relaxed steps with the coefficients frozen, until damped ones can finish. None if that fails.

    A front then moves into a dry region with no undershoot, which the slope of the conductivity would give it.
    """
    settings = replace(system.settings, reduction=PICARD_REDUCTION)
    values = relaxed_steps(replace(system, jacobian=system.frozen_jacobian, settings=settings), point)
    near = None if values is None else system.at(values)
    return None if near is None else damped_steps(system, near)


def pseudo_time(system: NonlinearSystem, point: Iterate) -> np.ndarray | None:
    """Linearly implicit Euler steps of M ∂ₜu + R(u) = 0, as long as the nonlinearity allows. None if it fails.

    See C. T. Kelley and D. E. Keyes (SIAM J. Numer. Anal. 35, 1998). The shift σ is one over the step.
    """
    convergence = _Convergence(system)
    inertia = system.with_inertia(point.values)
    shift = 0.1
    without_inertia = False
    for _ in range(MOST_PSEUDO_STEPS):
        contraction = np.inf
        trial = None
        try:
            linear = _Linearisation(system, point, None if without_inertia else inertia.jacobian(point.values, shift))
        except LinearSolveError:
            pass
        else:
            if without_inertia and (solution := convergence.solution(point, linear)) is not None:
                return solution
            trial = system.at(point.values + linear.step)
        if trial is not None:
            # With the inertia in the load, this is a second iteration on the same step.
            second = linear.correction(trial, 0.0 if without_inertia else -shift * inertia.mass.apply(linear.step))
            length = linear.norm(linear.step)
            contraction = linear.norm(second) / length
        if trial is None or not contraction <= MOST_CONTRACTION:
            shift *= 1 if without_inertia else 4
            without_inertia = False
            continue
        point = system.at(trial.values + second) or trial
        if not without_inertia:
            is_near = linear.norm(linear.correction(trial) - second) < NEGLIGIBLE_INERTIA * length
            without_inertia = is_near or linear.relative_step < STALLED_STEP
            shift *= np.clip(np.sqrt(contraction / AIMED_CONTRACTION), 0.1, 2)
    return None
