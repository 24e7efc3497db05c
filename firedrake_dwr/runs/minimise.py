"""`minimise`: the controls at which a goal is least, to a tolerance in those controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..adaptivity.stopping import MAX_LOOPS, Limits
from ..entry import gives_solution
from ..errors import UnsupportedError
from ..forms.controls import Control, Controls
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..optimisation.passes import OptimisingPasses
from ..optimisation.vector import ControlVector
from ..output.result import Result
from . import arguments
from .options import Options
from .predict import Predictor
from .run import Run

NO_TOLERANCE = 1e200
"""For a goal that has none. It is finite, so that even an infinite uncertainty has a ratio to it."""


@gives_solution
def minimise(
    problem: Problem,
    goal: Goal,
    controls: Sequence[Control],
    times: Sequence[float] | np.ndarray | None = None,
    *,
    control_tolerance: float | Sequence[float],
    bounds: Sequence[tuple[Any, Any] | None] | None = None,
    **options: Any,
) -> Result:
    """Finds a local minimum of the goal, on grids that are refined only as far as that minimum needs.

    It starts from the values that the controls have, and leaves them at the optimum. The run has converged when each
    entry of `result.control_uncertainty` is within its tolerance. Under MPI, call it on all ranks.

    Args:
        problem: A `Problem` or a `Transport`.
        goal: One goal, such as a `Misfit`. Add others to it with `+`.
        controls: Constants and Functions of the problem, its flow or the goal. A Function stays in its own space.
        times: As for `solve`.
        control_tolerance: On the distance from the true problem's optimum, for a Function in the L² norm: a number, or
            one for each control.
        bounds: A pair (lower, upper) for each control. Each is None, a number, an array in the control's shape, or a
            Function in its space.
        options: Any other keyword arguments of `solve`. Its tolerances are on the goal, and must then be met too.

    Raises:
        SolveError: If a solve fails, also on finer grids. Its `result` has the loops that were finished, and the
            controls are left at the last of those, or as they were.
        UnsupportedError: As for `solve`, or if a control moves a switch or an edge.
    """
    if unknown := sorted(options.keys() - {field.name for field in fields(Options)}):
        raise TypeError(f"minimise() got an unexpected keyword argument '{unknown[0]}'.")
    given = Options(**options)
    snapshot = arguments.snapshot_of(problem, steady=times is None)
    ends = arguments.checked_times(times)
    _check_goal(goal)
    sought = Controls(controls)
    if not sought:
        raise ValueError("minimise needs at least one control.")
    vector = ControlVector(sought, control_tolerance, bounds, snapshot.mesh.comm)
    adaptation = given.adaptation(_limits(given, vector.tolerances))
    # With fewer points than nodes, some changes of a control would be seen by no integral.
    discretisation = given.discretisation(snapshot, [goal], ends, adaptation, sought, least_points=sought.degree + 1)
    run = Run(discretisation, [goal], adaptation, given, sought, search=vector.description())
    passes = OptimisingPasses(problem, run.passes, vector, run.first_grids)
    predictor = Predictor(problem, None if times is None else ends, given, vector, lambda: passes.optimum)
    try:
        return run.result(passes, predictor)
    finally:
        vector.assign(passes.optimum)


def _check_goal(goal: Any) -> None:
    if isinstance(goal, Sequence):
        raise TypeError("minimise takes one goal, not a list. Add its parts with +.")
    arguments.checked_goals(goal)
    if goal.linearise_at_primal:
        raise UnsupportedError(
            "L2Error stands for the grid's error, which is not to be minimised. Write the distance from a target as "
            "L2Norm(of=u - target)."
        )


def _limits(options: Options, tolerances: np.ndarray) -> Limits:
    """For the goal, and then for each control."""
    of_goal = options.limits(goals=1)
    absolute = of_goal.absolute
    if absolute is None:
        absolute = np.array([0.0 if of_goal.has_tolerance else NO_TOLERANCE])
    return replace(
        of_goal,
        absolute=np.append(absolute, tolerances),
        relative=None if of_goal.relative is None else np.append(of_goal.relative, 0 * tolerances),
        loops=MAX_LOOPS if options.max_loops is None else of_goal.loops,
    )
