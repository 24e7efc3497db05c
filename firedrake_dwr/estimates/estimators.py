"""The default estimator: the primal residual, weighted with a dual solution of higher degrees.

This is the Dual Weighted Residual method of R. Becker and R. Rannacher (Acta Numerica 10, 2001), with the split into
time and space of M. Schmich and B. Vexler (SIAM J. Sci. Comput. 30, 2008), localised by a partition of unity as by
T. Richter and T. Wick (J. Comput. Appl. Math. 279, 2015).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..meshes.cell_sizes import CELL_SIZES, CellSizes
from ..parallel import require_finite
from ..slabs.dual import DualLoad, DualSlab
from ..slabs.objective import GoalForms
from ..sweeps.subproblem import Subproblem
from .directions import fractions, interpolation_errors, summing_to
from .penalty import check_enrichment


class SlabIndicators(NamedTuple):
    """One goal's indicators on a slab: this rank's share of η_time, and η_space as [local cell, direction or 1]."""

    in_time: float
    in_space: np.ndarray


Weigher = Callable[[DualSlab], list[SlabIndicators]]
"""Gives the indicators of each goal. It is called with the slabs from the last to the first."""


class Estimator(Protocol):
    """What `EnrichedDual` and `PaperEstimator` have in common."""

    needs_patches: ClassVar[bool]
    """Whether every cell must have all its siblings."""
    at_midpoint: ClassVar[bool]
    """Whether nonlinear duals are linearised at (u_h + u⁺)/2."""
    estimates_flow: ClassVar[bool]
    size_factor: ClassVar[float]
    """Multiplies h in the enriched forms' stabilisation. Below one, the estimate includes the stabilisation's error."""

    def weigher(self, subproblem: Any, anisotropic: bool) -> Weigher:
        """Refuses a subproblem that it cannot serve. If `anisotropic`, it may split η_space by direction."""


@dataclass(frozen=True)
class EnrichedDual:
    """The default: the primal residual ρ, weighted with a dual solution z of higher degrees.

        η_time = ρ(z − R_τ z),    η_space = ρ(R_τ z − R_h R_τ z) + ρ(R_h R_τ z),

    R_τ and R_h being the interpolations onto the primal degrees. The last term is the stabilisation's: it vanishes
    unless the form holds a cell size, of which ρ sees a quarter. Each part adds its share of the Dirichlet data's
    error, and of what the bounds change. For a linear problem and goal their sum is exactly J(u⁺) − J(u_h), u⁺ being
    the solution in z's degrees.
    """

    needs_patches: ClassVar[bool] = False
    at_midpoint: ClassVar[bool] = True
    estimates_flow: ClassVar[bool] = True
    size_factor: ClassVar[float] = 0.25

    def weigher(self, subproblem: Subproblem, anisotropic: bool) -> Weigher:
        """The function that computes a subproblem's indicators on each slab."""
        check_enrichment(subproblem.equation)
        by_direction = anisotropic and subproblem.inputs.forest.directions > 1

        def weigh(dual: DualSlab) -> list[SlabIndicators]:
            indicators = _weighted_residuals(dual, by_direction)
            for number, load in enumerate(dual.loads):
                in_time, cells = indicators[number]
                goals = zip(load.goals(subproblem.enriched_goals), load.goals(subproblem.primal_goals), strict=True)
                for goal, of_primal in goals:
                    if goal.is_projected:
                        in_time += _gain_by_degree(goal, of_primal, dual, load)
                    if goal.objective.is_penalised:
                        cells += _gain_by_penalty(goal, dual, load)[:, None] * fractions(cells)
                if load.by_limiter is not None:
                    in_time += load.by_limiter @ dual.share_of_step
                    cells += (load.by_limiter * (1 - dual.share_of_step))[:, None] * fractions(cells)
                indicators[number] = SlabIndicators(in_time, cells)
            return indicators

        return weigh


def _gain_by_degree(goal: GoalForms, of_primal: GoalForms, dual: DualSlab, load: DualLoad) -> float:
    """This rank's share of what a projected goal gains at u_h by the enriched degree in time."""
    primal = of_primal.on_cells(dual.slab, {"u": dual.primal.space.to_cells(dual.u_primal.values)})
    return (goal.on_cells(dual.slab, load.at_primal) - primal).sum()


def _gain_by_penalty(goal: GoalForms, dual: DualSlab, load: DualLoad) -> np.ndarray:
    """[local cell]: what a goal that holds a penalty gains at u_h by the enriched form's larger one."""
    enriched = goal.on_cells(dual.slab, load.at_primal)
    of_primal = CellSizes(facet_factor=dual.primal.level.sizes.facet_factor)
    return enriched - goal.on_cells(dual.slab, load.at_primal, of_primal)


def _weighted_residuals(dual: DualSlab, by_direction: bool) -> list[SlabIndicators]:
    primal = dual.primal
    enriched = dual.weighing
    is_fixed = enriched.constraints.fixed[:, None]
    g = require_finite(enriched.comm, enriched.dirichlet.on_slab(dual.slab, enriched.time), "the Dirichlet data")
    g_tau = enriched.time.interpolate(primal.time, enriched.dirichlet.on_slab(dual.slab, primal.time))
    is_held = is_fixed
    if dual.contact is not None:  # There u⁺ is known, as it is on a wall.
        assert dual.u_enriched is not None
        is_held = is_fixed | dual.contact.any(1, keepdims=True)
        g, g_tau = (np.where(is_fixed, data, dual.u_enriched) for data in (g, g_tau))
    stabilisation = _Stabilisation(dual, by_direction)
    indicators = []
    for z, reaction, load in zip(dual.duals, dual.reactions, dual.loads, strict=True):
        # z_tau is R_τ z, and z_h is R_h R_τ z in the primal space.
        z_tau = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
        z_h = primal.constraints.normalised(primal.interpolate(enriched, z))
        residual = dual.residual
        if any(share.place == 0 for share in load.shares):
            # Such a goal reads the jump at the slab's start. What a change of mesh adds to that is no error in time.
            rest = z - z_tau
            z_tau = z - enriched.space.interpolate(primal.space, primal.space.interpolate(enriched.space, rest))
        if load.fluxes:
            z_tau = np.where(is_fixed, sum(flux.primal_in_time for flux in load.fluxes), z_tau)
            z_h = np.where(primal.constraints.fixed[:, None], sum(flux.primal for flux in load.fluxes), z_h)
        if dual.primal_contact is not None:  # u_h meets its equations only off its contact.
            z_h = z_h - (dual.primal_contact * (z_h @ primal.time.to_lobatto.T)) @ primal.time.from_lobatto.T
        reaction = np.where(is_held, reaction, 0.0)
        in_time = residual * (z - z_tau) + reaction * (g - g_tau)
        in_space = residual * (z_tau - enriched.interpolate(primal, z_h)) + reaction * (g_tau - dual.u_embedded.values)
        for flux in load.fluxes:
            in_time += flux.elsewhere * (flux.enriched - flux.primal_in_time)
            in_space += flux.elsewhere * (flux.primal_in_time - enriched.interpolate(primal, flux.primal))
        cells = enriched.space.share(in_space.sum(1))[:, None]
        to_step: np.ndarray | float = 0.0
        if dual.contact is not None or dual.primal_contact is not None:
            to_step = _moved_to_step(dual, enriched.space.share(in_time.sum(1)), cells[:, 0])
            cells = cells - np.c_[to_step]
        if by_direction:
            products = [(residual, z_tau), (reaction, g_tau), *((f.elsewhere, f.primal_in_time) for f in load.fluxes)]
            along_axes = np.sum([interpolation_errors(enriched.space, primal.space.element, *p) for p in products], 0)
            cells = summing_to(cells[:, 0], along_axes)
        indicators.append(SlabIndicators(in_time.sum() + np.sum(to_step), stabilisation.added_to(cells, z_h)))
    return indicators


def _moved_to_step(dual: DualSlab, in_time: np.ndarray, in_space: np.ndarray) -> np.ndarray:
    """[local cell]: what goes from η_space to η_time. Beside a contact no interpolation tells the two apart."""
    is_beside = np.zeros(len(in_time), dtype=bool)
    for solver, contact in (dual.enriched, dual.contact), (dual.primal, dual.primal_contact):
        if contact is not None:
            is_beside |= solver.space.cells_at(np.c_[contact.any(1)])
    return is_beside * (dual.share_of_step * (in_time + in_space) - in_time)


class _Stabilisation:
    """ρ(R_h R_τ z): what the primal form has at u_h over the one that sees the enriched form's cell sizes.

    It is shared among the directions by what the form has over that of cells half as wide along each axis.
    """

    def __init__(self, dual: DualSlab, by_direction: bool) -> None:
        self._dual = dual
        primal = dual.primal
        enriched = dual.weighing.level
        self._variants: list[tuple[CellSizes, np.ndarray]] = []
        """Other cell sizes, and how much less the form then is on each cell's basis."""
        if enriched.sizes.factor == primal.level.sizes.factor or not primal.forms.volume.holds_cell_sizes:
            return
        variants = [enriched.sizes]
        if by_direction:
            variants += [
                primal.level.sizes._replace(halved_axis=axis) for axis in range(dual.slab.mesh.forest.directions)
            ]
        as_it_is = primal.cell_residual(dual.slab, dual.u_primal)
        for sizes in variants:
            self._variants.append((sizes, as_it_is - primal.cell_residual(dual.slab, dual.u_primal, sizes=sizes)))

    def added_to(self, cells: np.ndarray, z_h: np.ndarray) -> np.ndarray:
        """The indicators [local cell, direction or 1], with this term for the free values of R_h R_τ z."""
        if not self._variants:
            return cells
        whole, *along_axes = self._weighted(self._dual.primal.space.to_cells(z_h))
        if not along_axes:
            return cells + whole[:, None]
        shares = fractions(np.transpose(along_axes))
        if all(term.outline.kinds.isdisjoint(CELL_SIZES) for term in self._dual.primal.forms.volume.terms):
            # It is a product of δ and a residual, and with a δ that follows the flow either may be made to shrink.
            shares = (shares + fractions(cells)) / 2
        return cells + whole[:, None] * shares

    def _weighted(self, weights: np.ndarray) -> list[np.ndarray]:
        """[local cell] for each variant."""
        dual = self._dual
        on_faces = dual.primal.imbalance(dual.slab, dual.u_primal, weights)
        return [
            (difference * weights).sum((1, 2))
            + on_faces
            - dual.primal.imbalance(dual.slab, dual.u_primal, weights, sizes=sizes)
            for sizes, difference in self._variants
        ]
