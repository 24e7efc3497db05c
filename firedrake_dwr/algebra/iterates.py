"""A nonlinear system, and Newton's step at an iterate with the matrix that gave it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..parallel import anywhere, summed_over_ranks
from .iterative_refinement import LinearSolveError
from .newton import Convergence, Iterate, Step
from .operators import Operator
from .solvers import LinearSolvers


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
        lift: Values that hold the Dirichlet data.
        solvers: Makes the linear solvers, and has the constraints.
        is_rough: Whether R may jump with u, or have an infinite slope. It may then have no zero.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Operator]
    frozen_jacobian: Callable[[np.ndarray], Operator]
    with_inertia: Callable[[np.ndarray], Inertia]
    lift: np.ndarray
    solvers: LinearSolvers
    is_rough: bool = False

    def at(self, values: np.ndarray) -> Iterate | None:
        """The iterate with these values, or None if they lie outside the form's domain."""
        residual = self.residual(values)
        if anywhere(self.solvers.constraints.space.comm, not np.isfinite(residual).all()):
            return None
        return Iterate(values, residual)


class FactoredStep(Step):
    """The step from an iterate by a given matrix, whose solver is kept. The step also brings in the Dirichlet data."""

    def __init__(self, system: NonlinearSystem, point: Iterate, operator: Operator) -> None:
        self._lift = system.lift
        self._constraints = constraints = system.solvers.constraints
        self._components = constraints.components
        self._operator = operator
        self._scaling = constraints.scaling_of(operator)
        if not np.isfinite(self._scaling.blocks).all():
            raise LinearSolveError("the Jacobian is NaN or infinite")
        self._solver = system.solvers(operator)
        super().__init__(point, self.correction(point), self._components, self._scaling.blocks)

    def correction(self, point: Iterate, more_load: np.ndarray | float = 0.0) -> np.ndarray:
        """The step that this matrix gives at any iterate."""
        gap = np.where(self._constraints.fixed[:, None], self._lift - point.values, 0.0)
        return gap + self._solver.solve(more_load - point.residual - self._operator.apply(gap))

    def product(self, first: np.ndarray, second: np.ndarray) -> float:
        """The inner product of two steps, with each component in its unit."""
        units = self._components.spread(self.units)
        return self._summed(first / units, second / units)

    def norm(self, step: np.ndarray) -> float:
        return np.sqrt(self.product(step, step))

    def slope(self, point: Iterate) -> float:
        """R·d at any iterate, for this step d, in the units of the scaled matrix."""
        return self._along_step(point.residual)

    @property
    def first_slope(self) -> float:
        """R·d at its own iterate, with what the Dirichlet data will add."""
        return self.slope(self.point) + self._along_step(self._load_by_data)

    def residual_bound(self) -> tuple[np.ndarray, float]:
        """Weights for the components; and by those, the residual with what the Dirichlet data and rounding add."""
        loads = self.point.residual, self._load_by_data
        sums = sum(self._components.sums(self._constraints.admissible_load(load)) for load in loads)
        noise = Convergence.stalled_step * self.blocks @ self.units
        return self._scaling.rows, float((sums + noise) @ self._scaling.rows)

    @property
    def _load_by_data(self) -> np.ndarray:
        return self._operator.apply(np.where(self._constraints.fixed[:, None], self.values, 0.0))

    def _along_step(self, load: np.ndarray) -> float:
        balance = self._components.spread(self._scaling.rows / self._scaling.columns)
        return self._summed(balance * self._constraints.admissible_load(load), self.values)

    def _summed(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(summed_over_ranks(self._constraints.space.comm, np.array([np.vdot(first, second)]))[0])
