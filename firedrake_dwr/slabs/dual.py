"""The dual problem on one slab: ∂L/∂u = 0 in the enriched space."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..parallel import require_finite
from .flux import FluxWeights
from .objective import CellValues
from .slab import Slab, State
from .system import System


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """The forward solution on one slab, about which its dual problems are posed.

    Attributes:
        index: The slab's place in its grid.
        slab: The slab.
        primal: The system of u_h.
        enriched: The system of z and u⁺.
        u_primal: u_h.
        u_embedded: u_h in the enriched space.
        u_enriched: The free values of u⁺, if it was computed.
        midpoint: Where the form is linearised: (u_h + u⁺)/2, or else `u_embedded` itself.
    """

    index: int
    slab: Slab
    primal: System
    enriched: System
    u_primal: State
    u_embedded: State
    u_enriched: np.ndarray | None
    midpoint: State


@dataclass(frozen=True, kw_only=True)
class DualLoad:
    """The data of one goal's dual problem on one slab.

    Attributes:
        cells: J'(u) on the enriched basis, [local cell, dof, time].
        dirichlet: The dual's Dirichlet values, as free values; None for zero.
        flux: What the estimate needs of a goal that has those.
        slope: dJ/dQ, where Q is the goal's integral.
        at_primal: What that integral reads at u_h, on the enriched cells.
        at_midpoint: What it reads where it is linearised.
    """

    cells: np.ndarray
    dirichlet: np.ndarray | None = None
    flux: FluxWeights | None = None
    slope: float = 1.0
    at_primal: CellValues = field(default_factory=dict)
    at_midpoint: CellValues = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class DualSlab(Linearisation):
    """What an estimator gets for one slab. The lists have an entry for each goal.

    Attributes:
        weighing: The system whose residual ρ is weighted with the duals.
        loads: The data of the dual problems.
        duals: The free values of z.
        reactions: The dual residual, which vanishes except at the Dirichlet dofs.
    """

    weighing: System
    loads: list[DualLoad]
    duals: list[np.ndarray]
    reactions: list[np.ndarray]

    @cached_property
    def form_at_zero(self) -> np.ndarray:
        """A(0)(φ) of a linear form, [local cell, dof, time] on the enriched basis."""
        return self.weighing.cell_residual(self.slab, self.u_embedded, at_zero=True)

    @cached_property
    def residual(self) -> np.ndarray:
        """ρ(φ) = −A(u_h)(φ), [dof, time] on the enriched basis."""
        system = self.weighing
        at_zero = self.form_at_zero if system.uses_matrix else None
        residual = -system.residual(self.slab, self.u_embedded, at_zero)
        return require_finite(system.comm, residual, "the residual of the form")


def solve_duals(
    system: System, slab: Slab, state: State, cell_loads: list[np.ndarray], dirichlet: list[np.ndarray | None]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The duals and their reactions, for the form linearised at `state`. The lists are as in `DualLoad`."""
    loads = []
    for cells, values in zip(cell_loads, dirichlet, strict=True):
        load = require_finite(system.comm, system.space.assemble_vector(cells), "the goal's derivative")
        if values is not None:
            load = load - system.apply_transpose(slab, state, values)
        loads.append(load)
    duals = []
    reactions = []
    for (z, reaction), values in zip(system.solve_dual(slab, state, loads), dirichlet, strict=True):
        if values is not None:
            z = z + values
        duals.append(require_finite(system.comm, z, "the dual solution"))
        reactions.append(reaction)
    return duals, reactions
