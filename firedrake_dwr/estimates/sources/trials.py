"""The goals on other grids than a loop's own, for the sources that try what finer ones would change."""

from __future__ import annotations

import numpy as np

from ...meshes.grid import Grids
from ...quantities.evaluator import GoalEvaluator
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
    evaluator = GoalEvaluator(discretisation, len(record.goals))
    solve_forward(
        discretisation,
        grids.grid,
        discretisation.coefficients_from(upstream),
        budget=budget,
        progress=progress,
        visitors=[evaluator],
        enrich=enrich,
        guess=guess,
        keep=False,
        early_end=evaluator.early_end,
    )
    return evaluator.changes_from(record.history[-1].value)
