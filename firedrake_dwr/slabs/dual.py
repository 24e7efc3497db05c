"""The dual problem on one slab: ∂L/∂u = 0 in the enriched space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property

import numpy as np

from ..algebra.corrections import EXACT, Accuracy
from ..parallel import require_finite
from .flux import FluxWeights
from .gaps import spreads
from .lagrangian import Lagrangian
from .objective import CellValues, GoalForms, Share
from .slab import Slab, State
from .solver import SlabSolver


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """The forward solution on one slab, about which its dual problems are posed.

    Attributes:
        index: The slab's place in its grid.
        slab: The slab.
        primal: The solver of u_h.
        enriched: The solver of z and u⁺.
        u_primal: u_h.
        u_embedded: u_h in the enriched space.
        u_enriched: The free values of u⁺, if it was computed.
        midpoint: Where the form is linearised: (u_h + u⁺)/2, or else `u_embedded` itself.
        u_limited: The free values of u_h within its bounds, in the enriched space; None if the problem has none.
        contact: The `Outcome.contact`, where a bound holds the solution in z's degrees; None for nowhere.
        primal_contact: Likewise for u_h.
    """

    index: int
    slab: Slab
    primal: SlabSolver
    enriched: SlabSolver
    u_primal: State
    u_embedded: State
    u_enriched: np.ndarray | None
    midpoint: State
    u_limited: np.ndarray | None = None
    contact: np.ndarray | None = None
    primal_contact: np.ndarray | None = None

    @cached_property
    def share_of_step(self) -> np.ndarray:
        """[local cell]: how much u⁺ − u_h varies over the step, and not over the cell, in the bounded components."""
        assert self.u_enriched is not None
        solver = self.enriched
        changes = solver.space.to_cells(self.u_enriched - self.u_embedded.values)
        dofs = (solver.bounds.in_cells(bound.component)[1] for bound in solver.bounds.bounds)
        in_time, in_space = sum((spreads(changes[:, own]) for own in dofs), np.zeros((2, len(changes))))
        return np.divide(in_time, in_time + in_space, out=np.zeros(len(changes)), where=in_time > 0)

    @cached_property
    def by_limiter(self) -> np.ndarray | float:
        """[local cell, dof, time]: what goals and readers get beyond u_h, on the enriched basis."""
        return 0.0 if self.u_limited is None else self.enriched.space.to_cells(self.u_limited - self.u_embedded.values)

    @property
    def at_midpoint(self) -> Lagrangian:
        """L on the enriched level, where it is linearised."""
        return Lagrangian(self.enriched, self.slab, self.midpoint)


@dataclass(frozen=True, kw_only=True)
class DualLoad:
    """The data of one goal's dual problem on one slab.

    Attributes:
        cells: J'(u) on the enriched basis, [local cell, dof, time].
        of_fluxes: The part of that for fluxes, which read u_h as its equations have left it.
        by_limiter: [local cell], what J(u⁺) − J(u_h) has beyond the load times u⁺ − u_h, for a problem with bounds.
        dirichlet: The dual's Dirichlet values, as free values; None for zero.
        fluxes: What the estimate needs of each flux that has those.
        shares: The goal, linearised. A flow's dual has none.
        at_primal: What their integrals read at u_h, on the enriched cells.
        at_midpoint: What they read where they are linearised.
    """

    cells: np.ndarray
    of_fluxes: np.ndarray | float = 0.0
    by_limiter: np.ndarray | None = None
    dirichlet: np.ndarray | None = None
    fluxes: Sequence[FluxWeights] = ()
    shares: Sequence[Share] = ()
    at_primal: CellValues = field(default_factory=dict)
    at_midpoint: CellValues = field(default_factory=dict)

    def goals(self, forms: Sequence[GoalForms]) -> list[GoalForms]:
        """Its shares, from the forms that a level has for each objective."""
        return [share.in_forms(forms) for share in self.shares]


@dataclass(frozen=True, kw_only=True)
class DualSlab(Linearisation):
    """What an estimator gets for one slab. The lists have an entry for each goal.

    Attributes:
        lagrangian: L at u_h, on the level whose residual is weighted with the duals.
        loads: The data of the dual problems.
        duals: The free values of z.
        reactions: The dual residual. Off the Dirichlet dofs and the contact it has only what the solver has left.
        algebraic_errors: [goal], what that changes in the estimate; None if the solves went on to rounding error.
    """

    lagrangian: Lagrangian
    loads: list[DualLoad]
    duals: list[np.ndarray]
    reactions: list[np.ndarray]
    algebraic_errors: np.ndarray | None

    @property
    def weighing(self) -> SlabSolver:
        """The solver whose residual ρ is weighted with the duals."""
        return self.lagrangian.solver

    @property
    def residual(self) -> np.ndarray:
        """ρ(φ), [dof, time] on the enriched basis."""
        return self.lagrangian.derivative_in_z


def solve_duals(
    about: Linearisation,
    lagrangian: Lagrangian,
    loads: list[DualLoad],
    from_later: list[np.ndarray],
    reduction: float | None,
) -> DualSlab:
    """The dual of each goal.

    Args:
        about: Where the form is linearised.
        lagrangian: L at u_h, whose derivative in z the duals are to weigh.
        loads: The goals' data.
        from_later: What each dual of the next slab passes back; nothing on the last.
        reduction: How far a matrix-free solve goes; see `Accuracy`. With None it goes as far as one for u_h.
    """
    solver = about.enriched
    right_sides = []
    for number, load in enumerate(loads):
        cells = load.cells + from_later[number] if from_later else load.cells
        right_side = require_finite(solver.comm, solver.space.assemble_vector(cells), "the goal's derivative")
        if load.dirichlet is not None:
            right_side = right_side - solver.apply_transpose(about.slab, about.midpoint, load.dirichlet)
        right_sides.append(right_side)

    @cache
    def primal_error() -> np.ndarray:
        """[1, dof, time]: about u⁺ − u_h, whose product with the dual's residual is what that takes from ρ(z)."""
        if about.u_enriched is not None:
            return (about.u_enriched - about.u_embedded.values)[None]
        return solver.matrix_free.roughly(about.slab, about.midpoint.values, lagrangian.derivative_in_z)[None]

    accuracy = EXACT if reduction is None else Accuracy(reduction, primal_error)
    solved = solver.solve_dual(about.slab, about.midpoint, right_sides, accuracy, about.contact)
    duals = []
    errors = np.zeros(len(loads))
    for number, (found, load) in enumerate(zip(solved, loads, strict=True)):
        z = found.values if load.dirichlet is None else found.values + load.dirichlet
        duals.append(require_finite(solver.comm, z, "the dual solution"))
        if reduction is not None and found.errors is not None:
            (errors[number],) = found.errors
    return DualSlab(
        **{own.name: getattr(about, own.name) for own in fields(about)},
        lagrangian=lagrangian,
        loads=loads,
        duals=duals,
        reactions=[-found.residual for found in solved],
        algebraic_errors=errors if errors.any() else None,
    )
