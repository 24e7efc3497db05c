"""The error of integrating across a level of u, or of a solution upstream, at which the form or a goal jumps."""

from __future__ import annotations

import numpy as np

from ...forms.switches import switches_upstream
from ...slabs.dual import DualSlab
from ...slabs.switches import SwitchForms
from ...sweeps.subproblem import Subproblem
from .source import ErrorSource, SlabError, SlabEstimate


class Switches(ErrorSource):
    """A bound on what Gauss points miss there. Comparing two rules would not do: they may agree, and both miss."""

    name = "switches"
    cause = "the grid does not resolve the level at which a conditional in u jumps"
    advice = "That error falls only like the cell size: ask for less, or write the jump as a short ramp"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        factory = subproblem.weighing.level.factory
        equation = subproblem.equation
        switches = equation.switches + switches_upstream(equation.terms.over_slab, equation.u)
        self._in_form = [SwitchForms(switch, factory) for switch in switches]

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        forms = self.subproblem.enriched_goals
        goals = [
            (number, goal) for number, load in enumerate(dual.loads) for goal in load.goals(forms) if goal.has_switches
        ]
        if not (self._in_form or goals):
            return None
        slab = dual.slab
        solver = dual.weighing
        primal = {"u": solver.space.to_cells(dual.u_embedded.values)}
        if dual.u_enriched is None:
            enriched = primal
        else:
            enriched = {"u": solver.space.to_cells(dual.u_enriched)}
        errors = np.zeros((len(dual.duals), 2, len(slab.mesh.local)))
        for number, goal in goals:
            errors[number] += abs(goal.missed_of_switches(slab, primal, enriched))
        for number, z in enumerate(dual.duals):
            weights = {"z": solver.space.to_cells(z)}
            at_primal = solver.batch(slab.start, slab.step, primal | weights)
            at_enriched = solver.batch(slab.start, slab.step, enriched | weights)
            for switch in self._in_form:
                errors[number] += switch.missed(at_primal, at_enriched)
        by_step, by_cell = errors.swapaxes(0, 1)
        return SlabError(step=solver.comm.allreduce(by_step.sum(1)), cells=by_cell)
