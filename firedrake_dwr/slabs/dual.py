"""The dual problem on one slab: ∂L/∂u = 0 in the enriched space."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..parallel import require_finite
from .flux import FluxWeights
from .slab import Slab, State
from .system import System


@dataclass(frozen=True, kw_only=True)
class DualSlab:
    """What an estimator gets for one slab. The lists have an entry for each goal."""

    slab: Slab
    primal: System
    enriched: System
    values: np.ndarray
    """u_h in the primal space"""
    previous: np.ndarray | None
    """u_h at the end of the previous slab, on its cells"""
    state: State
    """u_h in the enriched space"""
    better: np.ndarray | None = None
    """u⁺, if it was computed"""
    duals: list[np.ndarray]
    reactions: list[np.ndarray]
    """The dual residual, which vanishes except at the Dirichlet dofs."""
    goal_inputs: list[dict[str, np.ndarray]]
    """What each goal reads at u_h, on the enriched cells."""
    fluxes: dict[int, FluxWeights] = field(default_factory=dict)
    """For the goals whose duals have Dirichlet data on this slab."""

    @cached_property
    def loads(self) -> np.ndarray:
        """A linear form at u = 0, on the enriched cells"""
        return self.enriched.cell_residual(self.slab, self.state, at_zero=True)

    @cached_property
    def residual(self) -> np.ndarray:
        """ρ(u_h) on the enriched basis"""
        system = self.enriched
        residual = system.residual(self.slab, self.state, self.loads if system.uses_matrix else None)
        return require_finite(system.comm, -residual, "the residual of the form")


def solve_duals(
    system: System, slab: Slab, state: State, cell_loads: list[np.ndarray], data: dict[int, np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The duals and their reactions. `data` has the Dirichlet values of those for which they are not zero."""
    loads = [
        require_finite(system.comm, system.space.assemble_vector(load), "the goal's derivative") for load in cell_loads
    ]
    for number, values in data.items():
        loads[number] = loads[number] - system.apply_transpose(slab, state, values)
    found = system.solve_dual(slab, state, loads)
    duals = [require_finite(system.comm, z + data.get(n, 0.0), "the dual solution") for n, (z, _) in enumerate(found)]
    return duals, [rest for _, rest in found]
