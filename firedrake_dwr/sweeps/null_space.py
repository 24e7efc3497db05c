"""The net source that a null space takes away from a field that is determined only up to a constant."""

from __future__ import annotations

import numpy as np

from ..forms.weak_form import WeakForm
from .forward import SolvedSlab


class DroppedSource:
    """A visitor of the forward sweep that sums the loads of each such component, with and without their signs."""

    def __init__(self, equation: WeakForm) -> None:
        self._net = np.zeros(len(equation.nullspace_components))
        self._sizes = np.zeros(len(equation.nullspace_components))

    def __call__(self, solved: SolvedSlab) -> None:
        solver = solved.primal.solver
        if solver.constraints.has_nullspace:
            net, sizes = solver.dropped_source(solved.slab, solved.primal.state)
            self._net += net
            self._sizes += sizes

    @property
    def share(self) -> float:
        """The largest share of a component's loads that does not cancel."""
        shares = np.divide(self._net, self._sizes, out=np.zeros_like(self._net), where=self._sizes > 0)
        return float(shares.max(initial=0))
