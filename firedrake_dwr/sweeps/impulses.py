"""The impulse that a change of mesh puts into a multiplier, such as the pressure of an incompressible flow.

The last slab's velocity does not meet the new mesh's constraint, so the pressure gains λ δ(t − t₀), which dG spreads
over the slab: a spike of the size λ/τ (M. Besier and W. Wollner, 2012). No other field feels it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..forms.expressions import fields_in
from ..forms.weak_form import WeakForm
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.slab import Slab, State
from ..slabs.solver import SlabSolver
from ..spaces.field import Field
from ..spaces.supermesh import Supermesh
from ..storage import MemoryBudget, Store
from ..timing import timed
from .forward import Sweep
from .marching import interpolated, slabs_of, solved_once
from .solution import Solution
from .subproblem import Subproblem

INSTANT = 1e-5
"""The share of a slab's step in which nothing happens but the impulse."""


@dataclass(frozen=True)
class Instant:
    """The solution over a very short step from a slab's start."""

    solver: SlabSolver
    slab: Slab
    state: State

    def integral(self) -> np.ndarray:
        """Over the step, [dof, 1]."""
        return self.slab.step * self.state.values @ self.solver.time.weights[:, None]


@dataclass(frozen=True)
class Impulse:
    """The difference between an instant on the new mesh and one on the old, which has only the error in time.

    `spike` is what it adds to the solution on the slab after the change, [dof, time].
    """

    spike: np.ndarray
    on_new_mesh: Instant
    on_old_mesh: Instant


class Impulses:
    """Finds the impulses in a subproblem's primal solution."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self._solvers = subproblem.primal
        self._components = _multipliers(subproblem.equation)

    def removed(self, sweep: Sweep, budget: MemoryBudget) -> Solution:
        """u_h as if each slab had started from the projection of the last onto its own constraint."""
        level = self._solvers.level
        unlimited = None if sweep.limited is sweep.primal else self._taken_off(sweep.primal, sweep, budget)
        return Solution(sweep.grid, level.element, level.time, self._taken_off(sweep.limited, sweep, budget), unlimited)

    @timed("primal")
    def _taken_off(self, given: Store, sweep: Sweep, budget: MemoryBudget) -> Store:
        leaves = sweep.grid.leaves
        if not self._components or all(map(np.array_equal, leaves, leaves[1:])):
            return given
        smooth = Store(budget)
        earlier_mesh = None
        with self._subproblem.reading(sweep.coefficients):
            for index, slab in enumerate(slabs_of(sweep.grid)):
                values = given[index]
                if earlier_mesh is not None and (impulse := self.into(slab, earlier_mesh, sweep.primal[index - 1])):
                    values = values - impulse.spike
                smooth.append(values)
                earlier_mesh = slab.mesh
        self._solvers.release()
        return smooth

    def into(self, slab: Slab, earlier_mesh: LeafMesh, earlier_values: np.ndarray) -> Impulse | None:
        """The impulse at a slab's start, from the free values on the slab before. None if there is none."""
        if not self._components or slab.before is None or slab.before.trivial:
            return None
        old = self._solvers.on(earlier_mesh)
        new = self._solvers.on(slab.mesh)
        previous = old.end_value(earlier_values)
        try:
            on_new = _instant(new, slab, slab.before, previous)
            on_old = _instant(old, slab, Supermesh(earlier_mesh, earlier_mesh.leaves), previous)
        except SolveError:  # The solution stays as it was computed.
            return None
        old_integral = Field(earlier_mesh, old.space.element, old.space.to_cells(on_old.integral())[..., 0])
        difference = on_new.integral() - interpolated(old_integral, new.space)
        is_multiplier = np.isin(new.space.component, self._components)[:, None]
        strength = new.constraints.normalised(is_multiplier * difference)
        return Impulse(strength * new.time.start / (slab.step * new.time.weights), on_new, on_old)


def _instant(solver: SlabSolver, slab: Slab, before: Supermesh, previous: np.ndarray) -> Instant:
    short = Slab(solver.space.mesh, slab.start, slab.start + INSTANT * slab.step, before)
    return Instant(solver, short, solved_once(solver, short, previous))


def _multipliers(equation: WeakForm) -> list[int]:
    """The components of the fields that have no rate, and do not stand in their own equations."""
    u = equation.u
    terms = equation.terms
    if not terms.has_rates or len(equation.element.blocks) == 1:
        return []
    components: list[int] = []
    for field in sorted(set(range(len(equation.element.blocks))) - equation.fields_with_rates):
        if not any(field in fields_in(equation.tested_with(field, term.integrand), u) for term in terms.volume):
            components += equation.element.components[field]
    return components
