"""The Lagrangian of a run, L(u, z) = J(u) − Σ A(u)(z), whose sum is over the slabs.

J and A are plain functionals, and `ufl.derivative` gives each derivative of either. Those of L are the equations:

| Derivative | Is |
|---|---|
| ∂L/∂z = 0 | the primal problem, whose residual the estimate weighs |
| ∂L/∂u = 0 | the dual problem, in which ∂L/∂u⁻ of the next slab is a further load |
| ∂L/∂v | the load of the dual problem of a subproblem upstream, whose solution is v |
| ∂L/∂k | the goal's gradient in a control k |
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.variations import Variation
from ..parallel import require_finite
from .objective import CellValues, GoalForms
from .slab import Sensitivity, Slab, State
from .solver import SlabSolver


@dataclass(frozen=True)
class Lagrangian:
    """The terms of L on one slab, on a solver's level and at a state u. All methods are collective.

    A goal is passed as the `goals` whose sum is its linearisation, with the cell `values` that they read.
    """

    solver: SlabSolver
    slab: Slab
    u: State

    @cached_property
    def at_zero(self) -> np.ndarray:
        """A(0)(φ) of a linear form, [local cell, dof, time]."""
        return self.solver.cell_residual(self.slab, self.u, at_zero=True)

    @cached_property
    def derivative_in_z(self) -> np.ndarray:
        """The primal residual ρ(φ) = −A(u)(φ), [dof, time]."""
        residual = self.solver.residual(self.slab, self.u, lambda: self.at_zero)
        return require_finite(self.solver.comm, -residual, "the residual of the form")

    def derivative_in_u(self, goals: Sequence[GoalForms], values: CellValues, best: np.ndarray) -> np.ndarray:
        """∂L/∂u at z = 0, [local cell, dof, time]: the dual's load J'(u). `SlabSolver.solve_dual` has the rest.

        A goal that jumps at a level of u has a load on the level set of the free values `best`.
        """
        cells = np.zeros_like(values["u"])
        for goal in goals:
            cells += goal.derivative(self.slab, values)
            if goal.has_switches:
                cells += goal.derivative_of_switches(self.slab, {"u": self.solver.space.to_cells(best)})
        return cells

    def derivative_in_previous(self, z: np.ndarray) -> np.ndarray:
        """∂L/∂u⁻, the load that a dual puts on the previous slab's cells: [cell, dof, time]."""
        return self.solver.derivative_in_previous(self.slab, self.u, -z)

    def derivative_in_data(
        self, variation: Variation, z: np.ndarray, goals: Sequence[GoalForms], values: CellValues
    ) -> list[Sensitivity]:
        """The derivative of L in a control, or in the solution of a subproblem upstream."""
        terms = self.solver.sensitivity(self.slab, self.u, -z, variation)
        for goal in goals:
            terms += goal.sensitivity(self.slab, values, variation)
            if goal.flux is not None and goal.flux.counts_on(self.slab):
                terms += goal.flux.sensitivity(self.solver, self.slab, self.u, variation)
        return terms
