"""The error of projecting a `Table` onto the polynomials of a slab."""

from __future__ import annotations

import numpy as np

from ...slabs.dual import DualSlab
from .cell_integrals import LocalLagrangian
from .source import ErrorSource, SlabError, SlabEstimate


class Tables(ErrorSource):
    """What a table has beyond its projection averages to zero, unless it enters nonlinearly.

    The error is then the second difference of the Lagrangian, with the table moved up and down by the rms of that rest.
    """

    name = "tables"
    cause = "the grid does not resolve the readings of a Table that enters nonlinearly"
    advice = "Let the run refine further, or put the readings' times among the run's"

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        goals = [goal for load in dual.loads for goal in load.goals(self.subproblem.enriched_goals)]
        if dual.weighing.forms.volume.data.affine_in_tables and all(goal.affine_in_tables for goal in goals):
            return None
        errors = np.zeros(len(dual.duals))
        for number in range(len(errors)):
            lagrangian = LocalLagrangian(self.subproblem, dual, number)
            above = lagrangian.over(0, 1, table_shift=1).sum()
            below = lagrangian.over(0, 1, table_shift=-1).sum()
            errors[number] = np.nan_to_num((above + below) / 2 - lagrangian.over(0, 1).sum())
        return SlabError(step=abs(dual.weighing.comm.allreduce(errors)))
