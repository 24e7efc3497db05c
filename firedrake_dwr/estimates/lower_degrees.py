"""The check from below: a solve on the same grid, one degree below u_h's.

With u⁺ it gives three degrees in a row, as the saturation check does, for a small share of the price. If the last of
the two steps between them is far the smaller, the degrees converge, and a multiple of that step bounds what is left.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..forms.weak_form import WeakForm
from ..meshes.grid import Degrees
from ..quantities.evaluator import GoalEvaluator
from ..slabs.solver_cache import SolverCache
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import solve_forward
from ..sweeps.guesses import in_other_degrees
from ..sweeps.marching import Progress
from ..sweeps.record import Record
from ..sweeps.subproblem import Coefficients
from ..timing import timed
from .drift import size_of_parts
from .safety import SafetyFactors

REDUCTION = 1e-4
"""An iteration for u⁻ starts from u_h, and may stop at this share of its first step."""


def degrees_below(equation: WeakForm, degrees: Degrees) -> Degrees | None:
    """One less in space, and in time unless the equation is steady; None if there are no such stable ones."""
    space_degree, time_degree = degrees
    if space_degree <= equation.coarse_element.degree or not (time_degree or equation.steady):
        return None
    return space_degree - 1, max(time_degree - 1, 0)


def may_check_from_below(discretisation: Discretisation, record: Record) -> bool:
    """Whether a loop may be checked from below, if its degrees have `degrees_below`.

    It may not where a goal can see a layer or a pulse that every degree smears. What each degree adds to that is
    small, and would be lost beside what the lowest misses of the smooth part. Nor may it with a table in time, whose
    error source has only what lies beyond the degrees of the check from above.
    """
    data = discretisation.inputs.data.of(discretisation.expressions())
    if data.measured or data.snapshots:
        return False
    if discretisation.may_sharpen or any(objective.reads_slopes for objective in discretisation.objectives):
        return False
    if record.upstream or discretisation.equation.bounds or record.optimum or any(record.goal_is_error):
        return False
    return record.history[-1].dofs >= discretisation.resolution.solvers.limits.check_from_below


def at_best(record: Record) -> Record:
    """The record with the gains that would give the least uncertainty, or very nearly."""
    return record.with_gains((1 + 1e-9) * size_of_parts(record.history[-1]) / SafetyFactors.slowest_from_below)


@timed("check")
def last_gains(discretisation: Discretisation, record: Record, budget: MemoryBudget, progress: Progress) -> np.ndarray:
    """[goal]: J(u_h) − J(u⁻), for the solution u⁻ in the `degrees_below`. Collective."""
    degrees = degrees_below(discretisation.equation, record.grids.degrees)
    assert degrees is not None
    level = discretisation.primal.level.in_degrees(degrees, record.grids.degrees[0] / degrees[0])
    options = replace(level.options, reduction=REDUCTION)
    lower = discretisation.raised(SolverCache(replace(level, name="lower", options=options), discretisation.lessons), 0)

    evaluator = GoalEvaluator(lower, len(record.goals))
    solve_forward(
        lower,
        record.primal.grid,
        Coefficients(),
        budget=budget,
        progress=progress,
        visitors=[evaluator],
        guess=partial(in_other_degrees, record.primal, discretisation.primal),
        keep=False,
        early_end=evaluator.early_end,
    )
    return -evaluator.changes_from(record.history[-1].entries)
