"""The two ways to run a problem: `solve` to a tolerance, and `forward` on a given grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from ..forms.fingerprint import Fingerprinter, digest
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..meshes.grid import Grid
from ..output.folder import Folder, Output
from ..output.result import Result
from ..solvers import options
from ..solvers.discretisation import Discretisation
from ..storage import Budget
from . import arguments
from .estimators import EnrichedDual, Estimation
from .loop import AdaptiveLoop
from .marking import Greedy
from .paper_estimator import PaperEstimator
from .refinement import Marking, Refiner
from .stopping import MAX_DEPTH, MAX_DOFS, MAX_LOOPS, Limits


def solve(
    problem: Problem,
    goal: Goal | Sequence[Goal],
    times: Sequence[float] | np.ndarray,
    *,
    time_degree: int = 1,
    tolerance: float | Sequence[float] | None = None,
    relative_tolerance: float | Sequence[float] | None = None,
    max_loops: int | None = None,
    max_dofs: float | None = None,
    max_depth: int = MAX_DEPTH,
    dual_degrees: tuple[int, int] | None = None,
    quadrature: tuple[int, int] | None = None,
    estimator: EnrichedDual | PaperEstimator | None = None,
    marking: Marking | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    output: Output | str | PathLike | None = None,
    memory: float | None = None,
) -> Result:
    """Solve with dG(`time_degree`), adapting the slabs and their meshes until the goal's error is within tolerance.

    The run has converged when |η_time| + |η_space| + |η_flow| is at most `tolerance`, or `relative_tolerance` times
    the goal. Otherwise it stops after the loop that reaches `max_loops` (50) or `max_dofs` (5,000,000). With no
    tolerance and no limit it makes one loop. docs/reference.md describes every argument.
    """
    times, goals = arguments.checked_times(times), arguments.checked_goals(goal)
    if max_loops is None:
        max_loops = 1 if tolerance is None and relative_tolerance is None and max_dofs is None else MAX_LOOPS
    limits = Limits(
        arguments.tolerances(tolerance, len(goals), "tolerance"),
        arguments.tolerances(relative_tolerance, len(goals), "relative_tolerance"),
        arguments.whole_number(max_loops, 1, "max_loops"),
        arguments.not_negative(MAX_DOFS if max_dofs is None else max_dofs, "max_dofs"),
    )
    estimator, marking = estimator or EnrichedDual(), marking or Greedy()
    if not isinstance(estimator, EnrichedDual | PaperEstimator):
        raise TypeError(f"estimator must be EnrichedDual() or PaperEstimator(), not {estimator!r}.")
    if not callable(marking) or isinstance(marking, type):
        raise TypeError(
            f"marking must be an object such as Greedy(), or a function of the indicators, not {marking!r}."
        )
    magnitudes = [other for entry in goals if (other := entry.magnitude()) is not entry]
    run = _discretise(problem, goals + magnitudes, times, time_degree, dual_degrees, quadrature, solver_parameters)
    estimation = Estimation(run, len(goals), estimator, check_quadrature=limits.has_tolerance)
    loop = AdaptiveLoop(run, goals, isinstance(goal, Sequence), estimation, _budget(run, memory))
    return _start(loop, times, limits, marking, arguments.whole_number(max_depth, 0, "max_depth"), output)


def forward(
    problem: Problem,
    goal: Goal | Sequence[Goal] | None = None,
    *,
    times: Sequence[float] | np.ndarray,
    time_degree: int = 1,
    quadrature: tuple[int, int] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    output: Output | str | PathLike | None = None,
    memory: float | None = None,
) -> Result:
    """Step through the given times on the given mesh, with no dual problem and no estimate."""
    times, goals = arguments.checked_times(times), [] if goal is None else arguments.checked_goals(goal)
    run = _discretise(problem, goals, times, time_degree, None, quadrature, solver_parameters)
    loop = AdaptiveLoop(run, goals, isinstance(goal, Sequence), None, _budget(run, memory))
    return _start(loop, times, Limits(None, None, 1, MAX_DOFS), Greedy(), 0, output)


def _discretise(
    problem: Problem, goals: list[Goal], times: np.ndarray, r: int, dual: Any, quadrature: Any, parameters: Any
) -> Discretisation:
    if not isinstance(problem, Problem):
        raise TypeError(f"The first argument must be a Problem, not {type(problem).__name__}.")
    least = problem.element.degree + 1, arguments.whole_number(r, 0, "time_degree") + 1
    dual = least if dual is None else arguments.pair(dual, least, "dual_degrees", "above the primal degree")
    quadrature = (dual[0] + 2, dual[1] + 3) if quadrature is None else quadrature
    quadrature = arguments.pair(quadrature, least, "quadrature", "more points than the degree")
    for window in (goal.window for goal in goals if goal.window is not None):
        if window[1] <= times[0] or window[0] >= times[-1]:
            raise ValueError(f"The goal's window {window} lies outside the times [{times[0]:g}, {times[-1]:g}].")
    return Discretisation(problem, goals, times, int(r), dual, quadrature, options.flat(parameters))


def _budget(run: Discretisation, memory: float | None) -> Budget:
    return Budget(run.comm, None if memory is None else arguments.not_negative(memory, "memory"))


def _start(loop: AdaptiveLoop, times: np.ndarray, limits: Limits, marking: Marking, depth: int, output: Any) -> Result:
    forest, patches = loop.run.forest, loop.estimator is not None and loop.estimator.needs_patches
    for time in (time for objective in loop.run.objectives for time in objective.goal.breaks(objective.running)):
        if times[0] < time < times[-1] and abs(times - time).min() > 1e-10 * (times[-1] - times[0]):
            times = np.sort(np.append(times, time))
    grid = Grid(forest, times, [forest.children(forest.root_keys) if patches else forest.root_keys] * (len(times) - 1))
    folder = None if output is None else Folder(output, grid, _fingerprint(loop, times), loop.log)
    return loop(grid, limits, Refiner(marking, patches, depth, grid), folder)


def _fingerprint(loop: AdaptiveLoop, times: np.ndarray) -> dict[str, Any]:
    """Tolerances, limits, the marking and solver options are left out: a resumed run may change them."""
    run = loop.run
    marks = Fingerprinter(run.problem, run.inputs)
    goals = [(type(o.goal).__name__, marks.of_terms(o.running), marks.of_terms(o.final)) for o in run.objectives]
    schemes = [(s.element.degree, s.time.degree, str(s.extruder.rule)) for s in (run.primal, run.enriched)]
    fingerprint = marks.of_equation() | {
        "initial value": marks.of(run.problem.initial),
        "goal": digest(goals),
        "times": digest(times),
        "degrees or quadrature": digest(schemes),
        "estimator": type(loop.estimator).__name__,
    }
    fingerprint["values of a Function"] = marks.function_sums()
    if run.flow is not None:
        marks = Fingerprinter(run.flow.flow, run.flow.inputs)
        fingerprint |= {"flow": digest(marks.of_equation()), "values of a Function in the flow": marks.function_sums()}
    return fingerprint
