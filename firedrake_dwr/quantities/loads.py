"""The goals' derivatives, as the loads of the dual problems."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..slabs.dual import DualLoad, Linearisation
from ..slabs.flux import FluxForms, FluxWeights
from ..slabs.objective import Share
from ..sweeps.subproblem import Subproblem


class GoalLoads:
    """J'(u) = Σ slope · Q'(u), with a dual problem for each list of shares."""

    def __init__(self, subproblem: Subproblem, duals: Sequence[Sequence[Share]]) -> None:
        self._subproblem = subproblem
        self._by_slab: list[dict[int | None, list[Share]]] = [defaultdict(list) for _ in duals]
        for by_slab, shares in zip(self._by_slab, duals, strict=True):
            for share in shares:
                by_slab[share.slab].append(share)

    def on_slab(self, about: Linearisation) -> list[DualLoad]:
        space = about.enriched.space
        primal_cells = space.to_cells(about.u_embedded.values) + (by_limiter := about.by_limiter)
        midpoint_cells = primal_cells
        if about.midpoint is not about.u_embedded:
            midpoint_cells = space.to_cells(about.midpoint.values) + by_limiter / 2
        return [
            self._load(about, by_slab[None] + by_slab[about.index], primal_cells, midpoint_cells)
            for by_slab in self._by_slab
        ]

    def _load(
        self, about: Linearisation, shares: list[Share], primal_cells: np.ndarray, midpoint_cells: np.ndarray
    ) -> DualLoad:
        goals = [share.in_forms(self._subproblem.enriched_goals) for share in shares]
        at_primal = {"u": primal_cells}
        if about.u_enriched is not None and any(goal.objective.needs_reference for goal in goals):
            at_primal["reference"] = about.enriched.space.to_cells(about.u_enriched)
        at_midpoint = at_primal
        if not any(goal.objective.goal.linearise_at_primal for goal in goals):
            at_midpoint = at_primal | {"u": midpoint_cells}
        # A u_h of degree zero would step over the level at which a goal jumps.
        best = about.u_embedded.values if about.u_enriched is None else about.u_enriched
        cells = about.at_midpoint.derivative_in_u(goals, at_midpoint, best)
        fluxes = []
        of_fluxes: np.ndarray | float = 0.0
        for goal in goals:
            if goal.flux is not None and goal.flux.counts_on(about.slab):
                fluxes.append(_weights(goal.flux, about))
                of_fluxes += goal.flux.elsewhere(
                    about.enriched, about.slab, "u", u=about.midpoint.values, z=fluxes[-1].enriched
                )
        # The dual of a boundary flux has the flux's weight as its Dirichlet data.
        dirichlet = np.sum([flux.enriched for flux in fluxes], axis=0) if fluxes else None
        return DualLoad(
            cells=cells + of_fluxes,
            of_fluxes=of_fluxes,
            dirichlet=dirichlet,
            fluxes=fluxes,
            shares=shares,
            at_primal=at_primal,
            at_midpoint=at_midpoint,
        )


def _weights(flux: FluxForms, about: Linearisation) -> FluxWeights:
    solver = about.enriched
    slab = about.slab
    return FluxWeights(
        enriched=flux.weights(solver, slab),
        primal_in_time=flux.weights(solver, slab, about.primal.time),
        primal=flux.weights(about.primal, slab),
        elsewhere=solver.space.assemble_vector(flux.elsewhere(solver, slab, "z", u=about.u_embedded.values)),
    )
