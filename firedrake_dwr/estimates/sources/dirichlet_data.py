"""The error of Dirichlet data that is so rough along the boundary that the nodes of every degree miss it."""

from __future__ import annotations

from ...slabs.dual import DualSlab
from ...slabs.misfit import BoundaryMisfit
from ...sweeps.subproblem import Subproblem
from .source import ErrorSource, SlabError, SlabEstimate


class DirichletData(ErrorSource):
    """|g − I g| times the dual's flux. Likewise for a `BoundaryFlux`, whose weight is the dual's Dirichlet data."""

    name = "dirichlet_data"
    cause = "the grid does not resolve the Dirichlet data, or the weight of a flux"
    advice = "Let the run refine further, or give a mesh with vertices where that data jumps"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._misfit = BoundaryMisfit(subproblem.finer.level.factory, subproblem.equation.dirichlet)
        self._finer_goals = subproblem.goal_forms(subproblem.finer, lengths_of=subproblem.primal)

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError:
        solver = dual.weighing
        slab = dual.slab
        errors = self._misfit.weighted(solver.dirichlet, slab.start, slab.step, dual.reactions)
        for number, load in enumerate(dual.loads):
            for goal in load.goals(self._finer_goals):
                if goal.flux is not None and goal.flux.counts_on(slab):
                    errors[number] += goal.flux.misfit(solver, slab, dual.residual)
        return SlabError(cells=errors, along_walls=True)
