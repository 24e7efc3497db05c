"""The net source that a null space takes away from a field that is determined only up to a constant."""

from __future__ import annotations

import numpy as np

from ..forms.equation import Equation
from .forward import SolvedSlab


class DroppedSource:
    """A visitor of the forward sweep that sums the loads of each such component, with and without their signs."""

    def __init__(self, equation: Equation) -> None:
        self._net = np.zeros(len(equation.nullspace_components))
        self._sizes = np.zeros(len(equation.nullspace_components))

    def __call__(self, solved: SolvedSlab) -> None:
        system = solved.primal.system
        if system.constraints.has_nullspace:
            net, sizes = system.dropped_source(solved.slab, solved.primal.state)
            self._net += net
            self._sizes += sizes

    @property
    def share(self) -> float:
        """The largest share of a component's loads that does not cancel."""
        shares = np.divide(self._net, self._sizes, out=np.zeros_like(self._net), where=self._sizes > 0)
        return float(shares.max(initial=0))
