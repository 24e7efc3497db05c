"""What a goal that reads slopes, such as a wall's flux or a dissipation, may miss of a layer thinner than the cells.

Every degree smears such a layer over its cell. The goal then grows with each halving, from next to nothing, and no
difference between degrees tells how far.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...parallel import largest_over_ranks
from ...slabs.dual import DualSlab
from ...slabs.objective import GoalForms
from ...spaces.element import Element, interpolation
from ...spaces.space import Space
from ...sweeps.subproblem import Subproblem
from ...sweeps.upstream import UpstreamSubproblem
from ..directions import fractions, surpluses
from .source import ErrorSource, SlabError, SlabEstimate

SHARE_OF_CELL = 0.08
"""In a suspect cell the top degree adds this share of what u spans there. A resolved profile has less."""
SHARE_OF_FIELD = 0.003
"""It also adds this share of what u spans anywhere, so that wiggles far from any layer do not count."""


class HiddenLayers(ErrorSource):
    """What the top degree of u⁺ adds to the goal in a suspect cell, doubled for each level down to the thinnest."""

    name = "hidden_layers"
    cause = "the grid does not resolve a layer whose slope the goal reads, so this term is only a worst case"
    advice = "Let the run refine further, or give a mesh that is graded towards the layer"
    thinnest = 25
    """A layer may be so many halvings thinner than the user's cells: the default of `max_depth`."""
    share_of_goal = 0.1
    """It must also add this share of the goal's slope terms there, so a layer that the goal ignores does not count."""

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        nitsche_terms = [term for term in subproblem.equation.terms.volume if term.on_boundary and term.is_penalised]
        self._weak_walls = subproblem.enriched.level.factory.over_slab(nitsche_terms)

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        goals = self._goals(dual)
        if not goals:
            return None
        assert dual.u_enriched is not None
        slab = dual.slab
        space = dual.weighing.space
        enriched = space.element
        primal = dual.primal.space.element
        whole = self._moved_to_weak_walls(dual, space.to_cells(dual.u_enriched))
        without_top = interpolation(primal, enriched) @ (interpolation(enriched, primal) @ whole)
        same_component = _same_component(enriched)
        flat = same_component / same_component.sum(1) @ whole
        least = _least_surplus(space, whole)
        for block, dofs in zip(primal.blocks, enriched.slices, strict=True):
            if not block.basis.degree and len(primal.blocks) > 1:
                least[:, dofs] = np.inf  # All that such a field varies in a cell is its top degree.
        is_rough = (abs(whole - without_top) > least).any((1, 2))
        growth = np.exp2(self.thinnest - slab.mesh.forest.levels(slab.mesh.local.keys))

        errors = np.zeros((len(dual.loads), len(whole)))
        for number, goal in goals:
            below_top = goal(without_top)
            by_top = abs(goal(whole) - below_top)
            by_others = abs(below_top - goal(flat))
            is_suspect = is_rough & (by_top > self.share_of_goal * by_others)
            errors[number] += is_suspect * by_top * growth
        if not estimate.by_direction:
            return SlabError(cells=errors[..., None])
        along_axes = [((surplus @ whole / least) ** 2).sum((1, 2)) for surplus in surpluses(enriched, primal)]
        return SlabError(cells=errors[..., None] * fractions(np.transpose(along_axes)))

    def _goals(self, dual: DualSlab) -> list[tuple[int, Callable[[np.ndarray], np.ndarray]]]:
        """For the duals that read slopes: the number, and the goal in each cell as a function of cell values.

        Upstream, the dual's load stands for the goal.
        """
        own = self.subproblem
        if isinstance(own, UpstreamSubproblem) and own.setting.layers_count:
            return [(n, partial(np.einsum, "cdt,cdt->c", load.cells)) for n, load in enumerate(dual.loads)]

        def of_slopes(goal: GoalForms, values: np.ndarray) -> np.ndarray:
            return goal.of_slopes.on_cells(dual.slab, {"u": values})

        goals = [(n, goal) for n, load in enumerate(dual.loads) for goal in load.goals(own.enriched_goals)]
        return [(n, partial(of_slopes, goal)) for n, goal in goals if goal.objective.reads_slopes]

    def _moved_to_weak_walls(self, dual: DualSlab, cells: np.ndarray) -> np.ndarray:
        """The cell values, moved by their mean distance from the data at walls where Nitsche's method sets it.

        There a solution ignores a thin layer, and only the penalty shows it.
        """
        if not self._weak_walls.terms:
            return cells
        solver = dual.weighing
        element = solver.space.element

        def penalty(values: np.ndarray) -> np.ndarray:
            batch = solver.batch(dual.slab.start, dual.slab.step, {"u": values})
            stronger = replace(batch, sizes=batch.sizes._replace(facet_factor=(batch.sizes.facet_factor or 1) / 2))
            return self._weak_walls.derivative(stronger, "z") - self._weak_walls.derivative(batch, "z")

        # The penalty is linear in the distance, so one trial shift finds its zero.
        trial_shift = _least_surplus(solver.space, cells)
        present = penalty(cells)
        change = penalty(cells + trial_shift) - present
        same_component = _same_component(element)
        at_wall = abs(change) > 1e-6 * abs(change).max(1, keepdims=True, initial=0)
        for dofs in element.hdiv_slices:
            at_wall[:, dofs] = False
        at_wall &= same_component @ change != 0
        shifts = np.divide(same_component @ present, same_component @ change, out=np.zeros_like(present), where=at_wall)
        return cells - trial_shift * shifts


def _same_component(element: Element) -> np.ndarray:
    """[dof, dof]"""
    return element.component_of_dof[:, None] == element.component_of_dof


def _least_surplus(space: Space, cells: np.ndarray) -> np.ndarray:
    """[local cell, dof, 1]: what the top degree must add for a cell to be suspect."""
    component_of_dof = space.element.component_of_dof
    by_component = [cells[:, component_of_dof == number] for number in range(space.element.component_count)]
    highest = largest_over_ranks(space.comm, [values.max(initial=-np.inf) for values in by_component])
    lowest = -largest_over_ranks(space.comm, [-values.min(initial=np.inf) for values in by_component])
    spans = space.element.largest_in_fields(highest - lowest + 1e-6 * abs(highest))
    in_cells = np.transpose([np.ptp(values, axis=1).max(1) for values in by_component])
    return np.maximum(SHARE_OF_CELL * in_cells, SHARE_OF_FIELD * spans).clip(min=1e-300)[:, component_of_dof, None]
