"""The impulse that a change of mesh puts into a multiplier, such as the pressure of an incompressible flow.

The last slab's velocity does not meet the new mesh's constraint, so the pressure gains λ δ(t − t₀), which dG spreads
over the slab: a spike of the size λ/τ (M. Besier and W. Wollner, 2012). No other field feels it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..forms.equation import Equation
from ..forms.expressions import fields_in
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..slabs.systems import Systems
from ..spaces.field import Field
from ..spaces.supermesh import Supermesh
from ..storage import MemoryBudget, Store
from ..timing import timed
from .marching import incoming_value, sampled, slabs_of

INSTANT = 1e-5
"""Of a slab: a step in which nothing happens but the impulse."""


@dataclass(frozen=True)
class Impulse:
    spike: np.ndarray
    """[dof, time], on the slab after the change"""
    steps: list[tuple[int, System, Slab, State]]
    """The instant on the new mesh, less that on the old one, which has only the error in time."""


class Impulses:
    def __init__(self, systems: Systems) -> None:
        self._systems, self._components = systems, _multipliers(systems.scheme.factory.equation)

    @timed("primal")
    def removed(self, grid: Grid, values: Store, budget: MemoryBudget) -> Store:
        """As if each slab had started from the projection of the last onto its own constraint."""
        if not self._components or all(map(np.array_equal, grid.leaves, grid.leaves[1:])):
            return values
        smooth, earlier = Store(budget), None
        for index, slab in enumerate(slabs_of(grid)):
            impulse = None if earlier is None else self.into(slab, earlier, values[index - 1])
            smooth.append(values[index] - impulse.spike if impulse else values[index])
            earlier = slab.mesh
        self._systems.release()
        return smooth

    def into(self, slab: Slab, earlier: LeafMesh, earlier_values: np.ndarray) -> Impulse | None:
        if not self._components or slab.before is None or slab.before.trivial:
            return None
        old, new, end = self._systems.on(earlier), self._systems.on(slab.mesh), slab.start + INSTANT * slab.step
        previous, steps, integrals = old.end_value(earlier_values), [], []
        for sign, system, before in (1, new, slab.before), (-1, old, Supermesh(earlier, earlier.leaves)):
            instant = Slab(system.space.mesh, slab.start, end, before)
            guess = incoming_value(system, instant, previous).repeat(system.time.size, 1)
            try:
                values = system.solve(instant, previous, guess.copy)
            except SolveError:  # The solution stays as it was computed.
                return None
            steps.append((sign, system, instant, State(values, previous)))
            integrals.append(instant.step * values @ system.time.weights[:, None])
        in_time = sampled(Field(earlier, old.space.element, old.space.to_cells(integrals[1])[..., 0]), new.space)
        chosen = np.isin(new.space.component[new.space.owned], self._components)[:, None]
        impulse = new.constraints.normalised(chosen * (integrals[0] - in_time))
        return Impulse(impulse * new.time.start / (slab.step * new.time.weights), steps)


def _multipliers(equation: Equation) -> list[int]:
    """The components of the fields that have no rate, and do not stand in their own equations."""
    u, terms = equation.u, equation.terms
    if not terms.start or len(equation.element.blocks) == 1:
        return []
    found: list[int] = []
    stored = set().union(*(fields_in(term.integrand, u) for term in terms.start))
    for field in sorted(set(range(len(equation.element.blocks))) - stored):
        if not any(field in fields_in(equation.tested_with(field, term.integrand), u) for term in terms.volume):
            found += equation.element.components[field]
    return found
