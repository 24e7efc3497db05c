"""What the goals lose because a bound holds the solution only at its nodes.

Inside a cell each degree has other nodes, so the estimate and its check see what they miss. All degrees share the
boundaries of cells and steps, though. The edge of a contact may stick to one, and a peak may lie between all nodes.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...forms.bounds import Bound
from ...parallel import anywhere, largest_over_ranks
from ...quantities.sampled import SLOW_MODES
from ...slabs.dual import DualSlab
from ...slabs.gaps import Gaps
from ...sweeps.subproblem import Subproblem
from ..localisation import quotient
from .source import ErrorSource, SlabError, SlabEstimate

NEAR_ENDS = np.geomspace(5e-4, 0.5, 7)
"""Shares of the way from a step's end to its next node. One of them finds two thirds of a parabola's dip, or more."""


class Contact(ErrorSource):
    """How far u⁺ may be off there, times the force that the dual has."""

    name = "contact"
    cause = "the grid does not resolve the edge of the region in which the solution rests on a bound, or that bound"
    advice = "Let the run refine further"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        self._forces: dict[Bound, np.ndarray] = {}
        """[goal]: the dual's force on all the contact from the present slab on."""

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if dual.u_enriched is None or not self.subproblem.equation.bounds:
            return None
        solver = dual.enriched
        step = np.zeros(len(dual.duals))
        cells = np.zeros((len(dual.duals), len(dual.slab.mesh.local)))
        for bound in solver.bounds.bounds:
            if anywhere(solver.comm, (near := _NearBound(bound, dual)).may_push.any()):
                self._forces[bound] = self._forces.get(bound, 0.0) + near.force
                errors = (
                    near.off_contact()
                    + near.in_contact()
                    + near.on_slivers()
                    + np.outer(self._forces[bound], near.hidden_peak())
                )
                by_step = np.where(near.gaps.is_rough, near.gaps.share_of_step, dual.share_of_step)
                step += solver.comm.allreduce(errors @ by_step + near.in_time())
                cells += errors * (1 - by_step)
        if not dual.index:
            self._forces.clear()
        return SlabError(step=step, cells=cells)


class _NearBound:
    """u⁺ and the duals on one slab, beside one bound. An error is [goal, local cell]. All methods are collective."""

    def __init__(self, bound: Bound, dual: DualSlab) -> None:
        assert dual.u_enriched is not None
        self._bound = bound
        self._dual = dual
        self._solver = solver = dual.enriched
        self._state = replace(dual.u_embedded, values=dual.u_enriched)
        self._basis, self._dofs = solver.bounds.in_cells(bound.component)
        self.may_push = solver.bounds.may_push(bound, dual.slab, lambda: self._state)

    @cached_property
    def gaps(self) -> Gaps:
        """The gaps between u⁺ and the bound, with the peak that a narrow load may hide counted as lacking."""
        hidden = self._hidden_by_loads()
        gaps = self._plain_gaps
        return replace(gaps, above_samples=gaps.above_samples + hidden, most_lacking=gaps.most_lacking + hidden)

    @cached_property
    def _plain_gaps(self) -> Gaps:
        return self._solver.limiter.gaps(self._bound, self._dual.slab, self._solver.space.to_cells(self._state.values))

    @cached_property
    def _lacking(self) -> np.ndarray:
        return self.may_push * self.gaps.lacking

    @cached_property
    def _is_held(self) -> np.ndarray:
        """[dof, 1]: whether it is in contact at some node in time."""
        is_own = self._solver.space.component == self._bound.component
        return np.c_[is_own & (self._dual.contact is not None and self._dual.contact.any(1))]

    @cached_property
    def _held_in_cells(self) -> np.ndarray:
        """[local cell, node]"""
        return self._solver.space.to_cells(1.0 * self._is_held)[:, self._dofs, 0] > 1 - 1e-9

    @cached_property
    def _sticks(self) -> np.ndarray:
        """[local cell]: whether it is held just on the entities that its held vertices span."""
        is_held = self._held_in_cells
        weights = self._basis.cell.vertex_weights(self._basis.nodes)
        is_spanned = ~is_held[:, weights.argmax(0)] @ weights.T < 1e-9
        return (is_held == is_spanned).all(1) & is_held.any(1) & ~is_held.all(1)

    @cached_property
    def _dual_sizes(self) -> np.ndarray:
        """[goal, local cell]: the largest size of the dual's bounded component."""
        return np.array([abs(self._solver.space.to_cells(z)[:, self._dofs]).max((1, 2)) for z in self._dual.duals])

    @property
    def force(self) -> np.ndarray:
        """[goal]: the size of the dual's total force on this slab's contact."""
        return abs(self._solver.comm.allreduce(np.array([np.sum(own * self._is_held) for own in self._dual.reactions])))

    def _hidden_by_loads(self) -> np.ndarray:
        """[local cell]: about how far the peak under a point source, or a narrow one, may lie beyond u⁺.

        That is the highest mode of u⁺, times the share that this mode has in the load's projection.
        """
        solver = self._solver
        slab = self._dual.slab
        basis = self._basis
        points, weights = basis.cell.quadrature(2 * basis.degree)
        tests = basis.values(points)
        loads = solver.forms.load.derivative(solver.batch(slab.start, slab.step), "z")[:, self._dofs]
        projected = np.linalg.inv(tests.T * weights @ tests) @ np.nan_to_num(loads, posinf=0, neginf=0)
        solution = solver.space.to_cells(self._state.values)[:, self._dofs]
        highest = basis.beyond(max(basis.degree - 1, 1))
        of_load, of_solution = (abs(highest @ cells).max((1, 2)) for cells in (projected, solution))
        return SLOW_MODES * quotient(of_load, abs(projected).max((1, 2))).clip(max=1) * of_solution

    def off_contact(self) -> np.ndarray:
        """In cells that no node touches: the force that would lift u⁺ clear of the bound, times the dual."""
        solver = self._solver
        slab = self._dual.slab
        is_untouched = ~solver.space.cells_at(self._is_held)
        missed = is_untouched * np.maximum(self._lacking, self.may_push * self.gaps.before_nodes)
        if self.gaps.varies_in_time:
            dips = np.zeros((solver.space.owned_size, 1))
            dips[solver.space.component == self._bound.component, 0] = self._dips_beside_ends.max(1)
            missed = np.maximum(missed, is_untouched * solver.space.to_cells(dips)[:, self._dofs].max((1, 2)))
        if not anywhere(solver.comm, missed.any()):
            return np.zeros((len(self._dual.duals), len(missed)))
        lifted = replace(self._state, values=self._state.values + solver.limiter.lift(self._bound, missed))
        forces = np.nan_to_num(solver.residual(slab, lifted) - solver.residual(slab, self._state))
        # A lift reaches into the neighbours, which are not to blame.
        blamed = missed * self._dual_sizes
        sums = [[abs((forces * z).sum(1)).sum() for z in self._dual.duals], blamed.sum(1)]
        return blamed * quotient(*solver.comm.allreduce(np.array(sums)))[:, None]

    def in_contact(self) -> np.ndarray:
        """How much higher the nodes in contact should be, times the dual's force on them."""
        space = self._solver.space
        gaps = self.gaps
        sticks = self._sticks
        heights = np.where(sticks | gaps.is_rough, self._lacking, np.minimum(self._lacking, gaps.unresolved))
        heights = np.maximum(heights, sticks * self.may_push * gaps.beyond_cells)
        higher = self._solver.limiter.lift(self._bound, heights) * self._is_held
        return np.array([abs(space.share((reaction * higher).sum(1))) for reaction in self._dual.reactions])

    def on_slivers(self) -> np.ndarray:
        """In a cell that sticks, the force on its boundary belongs to a sliver of it, on which the dual is not zero.

        The sliver's share of the cell is that force over the one which would hold the whole cell on the bound.
        """
        solver = self._solver
        space = solver.space
        slab = self._dual.slab
        if not anywhere(solver.comm, (counts := self._sticks & ~self.gaps.is_rough).any()):
            return np.zeros((len(self._dual.duals), len(counts)))
        resting = self._state.values.copy()
        resting[space.component == self._bound.component] = solver.bounds.values(
            self._bound, slab.start + slab.step * solver.time.nodes
        )
        on_boundary, on_cell = (
            solver.forms.volume.derivative(solver.batch(slab.start, slab.step, {"u": space.to_cells(values)}), "z")[
                :, self._dofs
            ].sum(2)
            for values in (self._state.values, resting)
        )
        forces = np.nan_to_num(abs((on_boundary * self._held_in_cells).sum(1)))
        shares = quotient(forces, abs(on_cell.sum(1)))
        # A force beyond that is a wall's own, as in Signorini's problem.
        return counts * (shares < 1) * forces * shares / 2 * self._dual_sizes

    def hidden_peak(self) -> np.ndarray:
        """[local cell]: the height of the bound's highest unseen peak, shared out among all of them.

        It may lift the solution off a contact elsewhere, behind which the dual vanishes.
        """
        comm = self._solver.comm
        peaks = np.minimum(self._lacking, self._plain_gaps.above_samples)
        (highest,) = largest_over_ranks(comm, [peaks.max(initial=0)])
        return highest * peaks / (comm.allreduce(peaks.sum()) or 1)

    def in_time(self) -> np.ndarray:
        """[goal], this rank's share: how much higher the nodes should be whose contact begins or ends in the step.

        One that has only just come into contact may have left it again by the end. One that is held at no inner time
        may pass the bound beside an end. And one that is let go is off by about its gap's highest mode, in any degree.
        """
        dual = self._dual
        time = self._solver.time
        if dual.contact is None or time.size == 1:
            return np.zeros(len(dual.duals))
        is_own = self._solver.space.component == self._bound.component
        contact = dual.contact[is_own]
        gaps = abs(self._gaps_at(time.lobatto))
        bends = abs(gaps @ time.from_lobatto.T @ time.basis.beyond(max(time.degree - 1, 1)).T).max(1)
        just_come = np.outer(bends * (gaps[:, -1] < gaps.max(1)), [0, 1])
        sticks = ~contact[:, 1:-1].any(1, keepdims=True)
        heights = contact[:, [0, -1]] * np.maximum(just_come, sticks * self._dips_beside_ends)
        to_ends = time.from_lobatto[:, [0, -1]]
        released = bends * (contact.any(1) & ~contact[:, -1])
        forces = (reaction[is_own] for reaction in dual.reactions)
        return np.array([np.sum(heights * abs(own @ to_ends)) + released @ abs(own.sum(1)) for own in forces])

    @cached_property
    def _dips_beside_ends(self) -> np.ndarray:
        """[bounded dof, start or end]: how far u⁺ passes the bound so near an end that no degree has a node there."""
        time = self._solver.time
        beside = time.lobatto[min(1, time.degree)] * NEAR_ENDS
        return -np.column_stack([self._gaps_at(places).min(1, initial=0) for places in (beside, 1 - beside)])

    def _gaps_at(self, places: np.ndarray) -> np.ndarray:
        """[bounded dof, place in the step]: how far u⁺ lies inside the bound."""
        solver = self._solver
        limits = solver.bounds.values(self._bound, np.array(list(map(self._dual.slab.time_at, places))))
        own = self._state.values[solver.space.component == self._bound.component]
        return self._bound.side * (own @ solver.time.values(places).T - limits)
