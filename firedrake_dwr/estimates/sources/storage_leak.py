"""What a slab loses of a stored quantity b that jumps inside it, as with u or along a moving edge."""

from __future__ import annotations

import numpy as np
import ufl
from ufl.classes import Condition

from ...forms.expressions import expanded, nodes
from ...forms.instants import holds_time
from ...forms.weak_form import WeakForm
from ...slabs.dual import DualSlab
from ...sweeps.subproblem import Subproblem
from .source import ErrorSource, SlabError, SlabEstimate


class StorageLeak(ErrorSource):
    """(b(t₁) − b(t₀) − ∫ ∂ₜb dt, z̄), with z̄ the dual's mean in time: the chain rule knows nothing of a jump."""

    name = "storage_leak"
    cause = "the grid does not resolve a jump of the quantity under Dt, as by a conditional in u"
    advice = "Write that jump as a short ramp"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        equation = subproblem.equation
        level = subproblem.finer.level
        self._stored = level.forms.start
        self._rate = None
        if _may_jump(equation):
            self._rate = level.factory.over_slab(expanded(equation.terms.start, equation.rate_of))

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if self._rate is None:
            return None
        solver = dual.weighing
        slab = dual.slab
        u = solver.space.to_cells(dual.u_embedded.values)

        def stored(time: float, basis: np.ndarray) -> np.ndarray:
            return self._stored.derivative(solver.batch(time, 0, {"u": u @ basis[:, None]}), "z")[..., 0]

        # A little early, since the stored terms look just past their instant.
        just_before_end = slab.end - 1e-11 * abs(slab.end) - 1e-99
        gained = stored(just_before_end, solver.time.end) - stored(slab.start, solver.time.start)
        by_chain_rule = self._rate.derivative(solver.batch(slab.start, slab.step, {"u": u}), "z").sum(2)
        leak = gained - by_chain_rule
        in_goals = [np.sum(leak * (solver.space.to_cells(z) @ solver.time.weights)) for z in dual.duals]
        return SlabError(step=abs(solver.comm.allreduce(np.array(in_goals))))


def _may_jump(equation: WeakForm) -> bool:
    """Whether b holds a condition on u, or on both t and x. Slabs end at the jumps that t alone decides."""
    if equation.terms.by_parts is not None:
        return False
    conditions = [n for term in equation.terms.start for n in nodes(term.integrand) if isinstance(n, Condition)]
    return any(
        equation.u in set(nodes(condition)) or (holds_time([condition]) and ufl.domain.extract_domains(condition))
        for condition in conditions
    )
