"""A nonlinear system, Newton's correction at an iterate, and when such corrections have converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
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
PATIENCE = 25
"""A method whose steps have come no nearer in so many is wandering."""
ROUGH_RESIDUAL = 1e3
"""Over the first. That of a law that jumps may grow by so much as the iterates chatter."""
DIVERGED = 1e12
"""Values that have grown by this since the first step will not come back."""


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
    """Free values inside the domain, and R there."""

    values: np.ndarray
    residual: np.ndarray


class LinearModel:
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
        """That of two steps, with each component in its unit."""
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


class Convergence:
    """Watches the corrections of one method."""

    def __init__(self, system: NonlinearSystem) -> None:
        self._system = system
        self._steps: list[float] = []
        self._first_size = 0.0
        self._weights = np.zeros(0)
        self._first_residual = 0.0
        self.has_diverged = False

    def solution(self, point: Iterate, linear: LinearModel) -> np.ndarray | None:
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
