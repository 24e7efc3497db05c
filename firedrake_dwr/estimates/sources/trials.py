"""The goals on other grids than a loop's own, for the sources that try what finer ones would change."""

from __future__ import annotations

import numpy as np

from ...meshes.grid import Grids
from ...quantities.tally import Tally
from ...storage import MemoryBudget
from ...sweeps.discretisation import Discretisation
from ...sweeps.forward import solve_forward
from ...sweeps.guesses import Guess
from ...sweeps.marching import Progress
from ...sweeps.record import Record


def changes_on(
    grids: Grids,
    discretisation: Discretisation,
    record: Record,
    budget: MemoryBudget,
    progress: Progress,
    guess: Guess | None = None,
) -> np.ndarray:
    """[goal]: J(u_h) on the given grids, less the record's value. Collective."""
    enrich = any(objective.needs_reference for objective in discretisation.objectives)
    upstream = discretisation.solve_upstream(grids, enrich, budget, progress)
    tally = Tally(discretisation, len(record.goals))
    solve_forward(
        discretisation,
        grids.grid,
        discretisation.coefficients_from(upstream),
        budget=budget,
        progress=progress,
        visitors=[tally],
        enrich=enrich,
        guess=guess,
        keep=False,
        early_end=tally.early_end,
    )
    return tally.changes_from(np.atleast_1d(record.history[-1].value))
