"""Whether the quadrature rule resolves the data.

The primal and the enriched problem share one rule, so the estimate is blind to its error. A source narrower than the
cells can then spoil the goal while the estimate is small.
"""

from __future__ import annotations

import numpy as np

from ..solvers.backward import Backward
from ..solvers.discretisation import Discretisation
from ..solvers.dual import DualSlab


class QuadratureCheck:
    """How much the Lagrangian changes with one more point in each direction."""

    def __init__(self, run: Discretisation) -> None:
        degrees = run.enriched.element.degree, run.enriched.time.degree
        self._scheme = run.scheme(run.problem.terms, *degrees, more_points=1)
        self._scheme.linear = False  # It has no matrix to take the residual from.
        self._goals, self._comm = run.goal_forms(self._scheme), run.comm

    def on_slab(self, backward: Backward, index: int, dual: DualSlab) -> np.ndarray:
        """[goal, 2]: the change in A(u_h)(z), and the goal's integral by the finer rule."""
        change = self._scheme.on(dual.slab.mesh, dual.enriched.space).residual(dual.slab, dual.state) + dual.residual
        changes = self._comm.allreduce(np.array([np.sum(change * z) for z in dual.duals]))
        inputs = [backward.goal_inputs(goal, index, dual.slab, dual.state, dual.state) for goal in range(len(changes))]
        return np.transpose(
            [changes, [goal.integral(dual.slab, u) for goal, u in zip(self._goals, inputs, strict=False)]]
        )

    @staticmethod
    def errors(backward: Backward, sums: np.ndarray) -> np.ndarray:
        """For each goal, from the sum of `on_slab`."""
        return abs(sums[:, 0]) + abs(backward.slopes * (sums[:, 1] - backward.sweep.integrals[: len(sums), 0]))
