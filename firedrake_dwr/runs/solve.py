"""The two ways to run a problem: `solve` to a tolerance, and `forward` on a given grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from ..adaptivity.first_grid import following_data, given_grids, in_patches, with_goal_breaks
from ..adaptivity.loop import adapt
from ..adaptivity.markings.marking import Greedy
from ..adaptivity.next_grid import Planner
from ..adaptivity.passes import Passes
from ..adaptivity.refinement import Marking, Refiner
from ..adaptivity.stopping import MAX_DEPTH, MAX_DOFS, MAX_LOOPS, Limits
from ..algebra import options
from ..arguments import flag, whole_number
from ..estimates.estimators import EnrichedDual, Estimator
from ..estimates.paper_estimator import PaperEstimator
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..meshes.refinement_limits import RefinementLimits
from ..output.fingerprint import fingerprint_of
from ..output.folder import Folder, Output
from ..output.progress import Log
from ..output.result import Result
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from . import arguments, sizes
from .data_checks import check_continuity, data_warnings
from .supervisor import Supervisor

ONE_LOOP = Limits(absolute=None, relative=None, loops=1, dofs=MAX_DOFS)


def solve(
    problem: Problem,
    goal: Goal | Sequence[Goal],
    times: Sequence[float] | np.ndarray | None = None,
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
    adapt_degrees: bool = False,
    anisotropic: bool = True,
    solver_parameters: Mapping[str, Any] | None = None,
    output: Output | str | PathLike | None = None,
    memory: float | None = None,
) -> Result:
    """Solve with dG(`time_degree`), adapting the slabs and their meshes until the goal's error is within tolerance.

    The run has converged when `result.uncertainty` is at most `tolerance`, or `relative_tolerance` times the goal.
    Otherwise it stops after the loop that reaches `max_loops` (50) or `max_dofs` (5,000,000). With no
    tolerance and no limit it makes one loop. With `adapt_degrees` it raises the degrees in space and time where that
    is cheaper than refining. Quadrilaterals and hexahedra are cut in single directions where that pays, unless
    `anisotropic` is False. With no `times` the problem is steady. docs/reference.md describes every argument.
    """
    problem, times, goals = _posed(problem, times), arguments.checked_times(times), arguments.checked_goals(goal)
    counts_loops = max_loops is not None
    if max_loops is None:
        max_loops = 1 if tolerance is None and relative_tolerance is None and max_dofs is None else MAX_LOOPS
    limits = Limits(
        absolute=arguments.tolerances(tolerance, len(goals), "tolerance"),
        relative=arguments.tolerances(relative_tolerance, len(goals), "relative_tolerance"),
        loops=whole_number(max_loops, 1, "max_loops"),
        dofs=arguments.not_negative(MAX_DOFS if max_dofs is None else max_dofs, "max_dofs"),
    )
    estimator = estimator or EnrichedDual()
    if not isinstance(estimator, EnrichedDual | PaperEstimator):
        raise TypeError(f"estimator must be EnrichedDual() or PaperEstimator(), not {estimator!r}.")
    if marking is not None and (not callable(marking) or isinstance(marking, type)):
        raise TypeError(
            f"marking must be an object such as Greedy(), or a function of the indicators, not {marking!r}."
        )
    adapt_degrees = flag(adapt_degrees, "adapt_degrees")
    magnitudes = [other for entry in goals if (other := entry.magnitude()) is not entry]
    discretisation = _discretise(
        problem,
        goals + magnitudes,
        times,
        time_degree=time_degree,
        dual_degrees=dual_degrees,
        quadrature=quadrature,
        parameters=solver_parameters,
        size_factor=estimator.size_factor,
        anisotropic=flag(anisotropic, "anisotropic"),
        max_dofs=limits.dofs,
    )
    return _run(
        discretisation,
        goal,
        times,
        estimator=estimator,
        limits=limits,
        marking=marking or (Greedy() if estimator.needs_patches else None),
        adapt_degrees=adapt_degrees,
        has_aim=limits.may_be_met or not counts_loops,
        max_depth=whole_number(max_depth, 0, "max_depth"),
        output=output,
        memory=memory,
    )


def forward(
    problem: Problem,
    goal: Goal | Sequence[Goal] | None = None,
    *,
    times: Sequence[float] | np.ndarray | None = None,
    time_degree: int = 1,
    quadrature: tuple[int, int] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    output: Output | str | PathLike | None = None,
    memory: float | None = None,
) -> Result:
    """Step through the given times on the given mesh, with no dual problem and no estimate."""
    problem, times = _posed(problem, times), arguments.checked_times(times)
    goals = [] if goal is None else arguments.checked_goals(goal)
    discretisation = _discretise(
        problem, goals, times, time_degree=time_degree, quadrature=quadrature, parameters=solver_parameters
    )
    return _run(discretisation, goal, times, output=output, memory=memory)


def _posed(problem: Problem, times: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"The first argument must be a Problem, not {type(problem).__name__}.")
    return problem.as_it_stands(steady=times is None)


def _discretise(
    problem: Problem,
    goals: list[Goal],
    times: np.ndarray,
    *,
    time_degree: int,
    dual_degrees: Any = None,
    quadrature: Any,
    parameters: Any,
    size_factor: float = 1.0,
    anisotropic: bool = False,
    max_dofs: float | None = None,
) -> Discretisation:
    """`max_dofs` is None if there is no dual."""
    p, r = problem.element.degree, 0 if problem.steady else whole_number(time_degree, 0, "time_degree")
    q, s = least = p + 1, 0 if problem.steady else r + 1
    if dual_degrees is not None:
        q, s = arguments.pair(dual_degrees, least, "dual_degrees", "above the primal degree")
    points = q + 2, s + 3
    if quadrature is not None:
        points = arguments.pair(quadrature, least, "quadrature", "more points than the degree")
    if problem.steady:
        s, points = 0, (points[0], 1)
    for start, end in (goal.window for goal in goals if goal.window is not None):
        if end <= times[0] or start >= times[-1]:
            raise ValueError(
                f"The goal's window {start, end} lies outside the times [{times[0]:.12g}, {times[-1]:.12g}]."
            )
    highest = (p, r) if max_dofs is None else (q, s)
    asked = max(term.least_degree for term in problem.written_terms) // 2 + 1
    sizes.check_degrees(problem.element, highest, (max(points[0], asked), points[1]))
    sizes.check_first_grid(problem, len(times) - 1, r, highest, np.inf if max_dofs is None else max_dofs)
    subdivide, parameters = quadrature is None, options.flat(parameters)
    return Discretisation(
        problem,
        goals,
        times,
        (p, r),
        (q, s),
        points,
        parameters,
        subdivide=subdivide,
        size_factor=size_factor,
        anisotropic=anisotropic,
    )


def _run(
    discretisation: Discretisation,
    goal: Goal | Sequence[Goal] | None,
    times: np.ndarray,
    *,
    estimator: Estimator | None = None,
    limits: Limits = ONE_LOOP,
    marking: Marking | None = None,
    adapt_degrees: bool = False,
    has_aim: bool = False,
    max_depth: int = 0,
    output: Output | str | PathLike | None,
    memory: float | None,
) -> Result:
    comm = discretisation.comm
    log, budget = Log(comm), MemoryBudget(comm, None if memory is None else arguments.not_negative(memory, "memory"))
    goals = [] if goal is None else arguments.checked_goals(goal)
    patches = estimator is not None and estimator.needs_patches
    cuts = RefinementLimits(max_depth, by_direction=discretisation.anisotropic and marking is None and has_aim)
    times = with_goal_breaks(discretisation, times)
    check_continuity(discretisation, times)
    for message in data_warnings(discretisation, times):
        log.warning(message)
    if (
        limits.has_tolerance
        and not discretisation.problem.steady
        and discretisation.problem.as_written.starts_from_nodal_values()
    ):
        log.warning(
            "The run starts from the values that u has on the given mesh, and takes them as exact. "
            "If they only sample an expression, pass that as initial=, so that finer meshes resolve it."
        )
    # With no tolerance, a run with its own rule or the paper's estimator is a study of the given grid.
    if limits.has_tolerance or (isinstance(estimator, EnrichedDual) and discretisation.subdivides):
        first, resolved = following_data(discretisation, len(goals), times, cuts)
    else:
        first, resolved = given_grids(discretisation, times), True
    first = in_patches(first) if patches else first
    folder = None
    if output is not None:
        folder = Folder(output, first.grid, fingerprint_of(discretisation, times, estimator), log)
    supervisor = Supervisor(discretisation, log, folder)
    passes = Passes(
        discretisation=discretisation,
        goals=goals,
        goals_as_list=isinstance(goal, Sequence),
        estimator=estimator,
        budget=budget,
        keep_dual=folder is not None,
        progress=supervisor.progress,
        notify=log.info,
        resolves_diffusion=resolved,
    )
    steady_flow = not (discretisation.flow and discretisation.flow.flow.in_time)
    planner = Planner(
        discretisation=discretisation,
        limits=limits,
        refiner=Refiner(patches, cuts, first, discretisation.problem.steady, steady_flow),
        marking=marking,
        adapts_degrees=adapt_degrees,
        has_aim=has_aim,
    )
    loops = adapt(passes, limits, planner, first, folder.resume(budget) if folder else None)
    return supervisor.watch(loops, must_converge=limits.has_tolerance)
