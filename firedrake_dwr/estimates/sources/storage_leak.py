"""What a slab loses of a stored quantity b that jumps inside it, as with u or along a moving edge."""

from __future__ import annotations

import numpy as np
import ufl
from ufl.classes import Condition, Expr

from ...forms.expressions import expanded, nodes, partial_derivative, variation
from ...forms.instants import holds_time
from ...forms.time import t
from ...slabs.dual import DualSlab
from ...slabs.scheme import Scheme


class LeakCheck:
    """(b(t₁) − b(t₀) − ∫ ∂ₜb dt, z̄): the chain rule knows nothing of a jump, in any degree."""

    def __init__(self, scheme: Scheme) -> None:
        equation, self._stored = scheme.factory.equation, scheme.forms.start

        def rate(stored: Expr) -> Expr:
            return partial_derivative(stored, t) + variation(stored, equation.u, equation.symbols["rate"])

        conditions = [n for term in equation.terms.start for n in nodes(term.integrand) if isinstance(n, Condition)]
        may_jump = any(
            equation.u in set(nodes(condition)) or (holds_time([condition]) and ufl.domain.extract_domains(condition))
            for condition in conditions
        )
        self._rate = scheme.factory.over_slab(expanded(equation.terms.start, rate)) if may_jump else None

    def on_slab(self, dual: DualSlab) -> np.ndarray:
        """[goal]"""
        if self._rate is None:
            return np.zeros(len(dual.duals))
        system, slab = dual.enriched, dual.slab
        u, time = system.space.to_cells(dual.state.values), system.time
        # A little early, since the stored terms look just past their instant.
        instants = (slab.start, time.start), (slab.end - 1e-11 * abs(slab.end) - 1e-99, time.end)
        first, last = (self._stored.derivative(system.batch(s, 0, {"u": u @ w[:, None]}), "z") for s, w in instants)
        leak = (last - first)[..., 0] - self._rate.derivative(system.batch(slab.start, slab.step, {"u": u}), "z").sum(2)
        leaks = [np.sum(leak * (system.space.to_cells(z) @ time.weights)) for z in dual.duals]
        return abs(system.comm.allreduce(np.array(leaks)))
