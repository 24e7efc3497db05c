"""The Lagrangian L(u_h, z) on the cells of one slab, for the sources that compare two ways of integrating it."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...slabs.dual import DualSlab
from ...slabs.objective import CellValues, Share
from ...slabs.slab import Slab
from ...spaces.time_basis import TimeBasis
from ...sweeps.subproblem import Subproblem


class LocalLagrangian:
    """For the dual with the given number, integrated as its goal was. On a flow's meshes it has only the form."""

    def __init__(self, subproblem: Subproblem, dual: DualSlab, number: int) -> None:
        self._dual = dual
        self._z = dual.duals[number]
        load = dual.loads[number]
        self.shares = [share for share in load.shares if not subproblem.objectives[share.objective].is_at_points]
        """The goal's terms that some rule integrates."""
        self._forms = subproblem.primal_goals
        self._goal_time = dual.primal.time
        self._goal_values: CellValues = {}
        if (
            "reference" in load.at_primal
            or dual.u_limited is not None
            or any(goal.is_projected for goal in load.goals(self._forms))
        ):
            self._forms = subproblem.enriched_goals
            self._goal_time = dual.weighing.time
            self._goal_values = load.at_primal
        elif self.shares:
            self._goal_values = {"u": dual.primal.space.to_cells(dual.u_primal.values)}

    def goal_on_cells(self, share: Share) -> np.ndarray:
        """[local cell]"""
        return share.in_forms(self._forms).on_cells(self._dual.slab, self._goal_values)

    def goal_alone(self) -> LocalLagrangian:
        """L(u_h, 0)."""
        other = copy(self)
        other._z = np.zeros_like(self._z)
        return other

    def whole(self, **shifts: Any) -> np.ndarray:
        """`over` the whole slab, with the goal's terms at instants too."""
        slab = self._dual.slab
        at_instants = [share.in_forms(self._forms) for share in self.shares if share.place is not None]
        return sum(
            (goal.on_cells(slab, self._goal_values, **shifts) for goal in at_instants), self.over(0, 1, **shifts)
        )

    def over(self, first: float, last: float, **shifts: Any) -> np.ndarray:
        """[local cell]: its integrals over a part of the slab, whose own time runs from 0 to 1.

        `Batch` describes the `shifts` of its data.
        """

        def restricted(values: np.ndarray, time: TimeBasis) -> np.ndarray:
            return values @ time.values(first + (last - first) * time.nodes).T

        solver = self._dual.weighing
        whole = self._dual.slab
        part = Slab(whole.mesh, whole.start + first * whole.step, whole.end - (1 - last) * whole.step)
        u = restricted(solver.space.to_cells(self._dual.u_embedded.values), solver.time)
        z = restricted(solver.space.to_cells(self._z), solver.time)
        batch = replace(solver.batch(part.start, part.step, {"u": u}), **shifts)
        form = (solver.forms.volume.derivative(batch, "z") * z).sum((1, 2))
        form += solver.forms.volume.imbalance(batch, z)
        values = {name: restricted(cells, self._goal_time) for name, cells in self._goal_values.items()}
        goals = [share.in_forms(self._forms) for share in self.shares if share.place is None]
        return sum((goal.on_cells(part, values, **shifts) for goal in goals), -form)
