"""What the goals lose because a bound holds the solution only at its nodes.

Inside a cell each degree has other nodes, so the estimate and its check see what they miss. All degrees share the
cells' boundaries, though. The edge of a contact may stick to one, and a bound may rise unseen between all nodes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...forms.bounds import Bound
from ...slabs.dual import DualSlab
from ...slabs.slab import State
from .source import ErrorSource, SlabError, SlabEstimate


class Contact(ErrorSource):
    """How far u⁺ passes a bound in such cells, times the force that the dual has there."""

    name = "contact"
    cause = "the grid does not resolve the edge of the region in which the solution rests on a bound, or that bound"
    advice = "Let the run refine further"

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if dual.u_enriched is None or not self.subproblem.equation.bounds:
            return None
        solver = dual.enriched
        state = replace(dual.u_embedded, values=dual.u_enriched)
        errors = np.zeros((len(dual.duals), len(dual.slab.mesh.local)))
        for bound in solver.bounds.bounds:
            may_push = solver.bounds.may_push(bound, dual.slab, lambda: state)
            if solver.comm.allreduce(np.count_nonzero(may_push)):
                errors += self._of(bound, dual, state, may_push)
        if not solver.comm.allreduce(np.count_nonzero(errors)):
            return None
        by_step = dual.share_of_step
        return SlabError(step=solver.comm.allreduce(errors @ by_step), cells=errors * (1 - by_step))

    def _of(self, bound: Bound, dual: DualSlab, state: State, may_push: np.ndarray) -> np.ndarray:
        """[goal, local cell]"""
        solver = dual.enriched
        space = solver.space
        limiter = solver.limiter
        gaps = limiter.gaps(bound, dual.slab, space.to_cells(state.values))
        is_held = np.zeros((space.owned_size, 1), dtype=bool)
        if dual.contact is not None:
            is_held = dual.contact.any(1, keepdims=True) & (space.component[:, None] == bound.component)
        lacking = may_push * gaps.lacking

        # Where no node touches, the force is that which would lift u⁺ clear of the bound.
        missed = np.maximum(lacking, may_push * gaps.before_nodes) * ~space.cells_at(is_held)
        lifted = replace(state, values=state.values + limiter.lift(bound, missed))
        forces = np.nan_to_num(solver.residual(dual.slab, lifted) - solver.residual(dual.slab, state))
        errors = np.array([space.share(abs((forces * z).sum(1))) for z in dual.duals])

        basis, dofs = solver.bounds.in_cells(bound.component)
        cell = basis.cell
        in_cells = space.to_cells(1.0 * is_held)[:, dofs, 0] > 1 - 1e-9
        # A cell sticks if it is held just on the entities that its held vertices span.
        weights = cell.vertex_weights(basis.nodes)
        held_vertices = in_cells[:, weights.argmax(0)]
        sticks = (in_cells == (~held_vertices @ weights.T < 1e-9)).all(1) & ~in_cells.all(1)
        heights = np.where(
            sticks, np.maximum(lacking, may_push * gaps.beyond_cells), np.minimum(lacking, gaps.unresolved)
        )
        return errors + [heights * abs(space.share((reaction * is_held).sum(1))) for reaction in dual.reactions]
