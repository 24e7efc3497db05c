"""Whether the quadrature rule resolves the data.

The primal and the enriched problem share one rule, so the estimate is blind to its error. A source narrower than the
cells can then spoil the goal while the estimate is small.
"""

from __future__ import annotations

import numpy as np

from ..slabs.dual import DualSlab
from ..sweeps.backward import Backward
from ..sweeps.discretisation import Discretisation


class QuadratureCheck:
    """How much the Lagrangian changes with one more point in each direction."""

    def __init__(self, discretisation: Discretisation) -> None:
        terms, degrees = discretisation.problem.terms, discretisation.enriched.scheme.degrees
        self._finer = discretisation.systems(terms, degrees, more_points=1, residual_from_matrix=False)
        self._goals, self._comm = discretisation.goal_forms(self._finer), discretisation.comm

    def on_slab(self, dual: DualSlab) -> tuple[np.ndarray, list[float]]:
        """For each goal: the change in A(u_h)(z), and its integral by the finer rule."""
        change = self._finer.on(dual.slab.mesh, dual.enriched.space).residual(dual.slab, dual.state) + dual.residual
        changes = self._comm.allreduce(np.array([np.sum(change * z) for z in dual.duals]))
        return changes, [goal.integral(dual.slab, u) for goal, u in zip(self._goals, dual.goal_inputs, strict=False)]

    @staticmethod
    def errors(backward: Backward, slabs: list[tuple[np.ndarray, list[float]]]) -> np.ndarray:
        """For each goal, from `on_slab` of all slabs."""
        changes, integrals = np.array(slabs).sum(0)
        return abs(changes) + abs(backward.slopes * (integrals - backward.sweep.integrals[: backward.count]))
