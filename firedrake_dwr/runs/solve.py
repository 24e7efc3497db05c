"""The two ways to run a problem: `solve` to a tolerance, and `forward` on a given grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from ..adaptivity.refinement import Marking
from ..entry import gives_solution
from ..estimates.estimators import EnrichedDual
from ..estimates.paper_estimator import PaperEstimator
from ..forms.controls import Control, Controls
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..output.folder import Output
from ..output.result import Result
from . import arguments
from .options import Adaptation, Options
from .run import Run


@gives_solution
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
    max_depth: int | None = None,
    dual_degrees: tuple[int, int] | None = None,
    quadrature: tuple[int, int] | None = None,
    estimator: EnrichedDual | PaperEstimator | None = None,
    marking: Marking | None = None,
    adapt_degrees: bool | None = None,
    anisotropic: bool = True,
    start: Result | None = None,
    controls: Sequence[Control] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    output: Output | str | PathLike | None = None,
    memory: float | None = None,
) -> Result:
    """Solves with dG(r), adapting the slabs and their meshes until the goal's error is within the tolerance.

    The run has converged when `result.uncertainty` is at most either tolerance. With no tolerance and no limit it makes
    one loop. Under MPI, call it on all ranks.

    Args:
        problem: A `Problem` or a `Transport`.
        goal: The quantity of interest, or a list of them.
        times: The ends of the first slabs, from the start to the last time. With None the problem is steady.
        time_degree: The r of dG(r).
        tolerance: On the error in the goal: a number, or one for each goal.
        relative_tolerance: A tolerance as a share of the goal's true value: a number, or one for each goal.
        max_loops: The run stops after so many loops; by default 50.
        max_dofs: It stops after the loop that reaches so many space-time unknowns; by default 5,000,000.
        max_depth: How often a cell of the mesh, or a first slab, may be halved. By default a cell 25 times, and a slab
            as far as rounding allows.
        dual_degrees: (q, s) in space and in time; by default one above the primal degrees.
        quadrature: Gauss points in each direction of space, and in time. By default the run follows rough data.
        estimator: `EnrichedDual()`, which is the default, or `PaperEstimator()`.
        marking: A function from `Indicators` to `Marks`. By default the run plans the cheapest grid to the tolerance.
        adapt_degrees: Whether the degrees rise where that is cheaper than refining. By default only a degree that
            locks is raised, if refining could not reach the tolerance.
        anisotropic: Whether quadrilaterals and hexahedra are cut in single directions where that pays.
        start: An earlier result on the same mesh. The run begins on its grids and degrees, with its solution as
            Newton's guess. The data, the goal and the times may have changed.
        controls: Constants and Functions of the problem, its flow or the goal. `result.gradient` then has the goal's
            derivative in each.
        solver_parameters: PETSc options for the slabs' solves.
        output: A folder, or an `Output`, for results and a checkpoint. One of the same problem is resumed.
        memory: The bytes on each rank for solutions that are kept between sweeps. The rest goes to a temporary file.

    Raises:
        SolveError: If a solve fails, also on finer grids. Its `result` has the loops that were finished.
        UnsupportedError: If the form, the space or the mesh holds what the library cannot solve.
    """
    options = Options(
        time_degree=time_degree,
        tolerance=tolerance,
        relative_tolerance=relative_tolerance,
        max_loops=max_loops,
        max_dofs=max_dofs,
        max_depth=max_depth,
        dual_degrees=dual_degrees,
        quadrature=quadrature,
        estimator=estimator,
        marking=marking,
        adapt_degrees=adapt_degrees,
        anisotropic=anisotropic,
        start=start,
        solver_parameters=solver_parameters,
        output=output,
        memory=memory,
    )
    problem = arguments.snapshot_of(problem, steady=times is None)
    times = arguments.checked_times(times)
    goals = arguments.checked_goals(goal)
    checked_controls = None if controls is None else Controls(controls)
    adaptation = options.adaptation(options.limits(len(goals)))
    magnitudes = [other for entry in goals if (other := entry.magnitude()) is not entry]
    discretisation = options.discretisation(problem, goals + magnitudes, times, adaptation, checked_controls)
    run = Run(discretisation, goals, adaptation, options, checked_controls, goals_as_list=isinstance(goal, Sequence))
    return run.result(run.passes)


@gives_solution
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
    """Steps through the given times on the given mesh, with no dual problem and no estimate.

    Args:
        problem: A `Problem` or a `Transport`.
        goal: A quantity to evaluate, or a list of them.
        times: The ends of the slabs. With None the problem is steady.
        time_degree: The r of dG(r).
        quadrature: As for `solve`.
        solver_parameters: As for `solve`.
        output: As for `solve`.
        memory: As for `solve`.
    """
    options = Options(
        time_degree=time_degree,
        quadrature=quadrature,
        solver_parameters=solver_parameters,
        output=output,
        memory=memory,
    )
    problem = arguments.snapshot_of(problem, steady=times is None)
    times = arguments.checked_times(times)
    goals = [] if goal is None else arguments.checked_goals(goal)
    discretisation = options.discretisation(problem, goals, times, Adaptation())
    run = Run(discretisation, goals, Adaptation(), options, goals_as_list=isinstance(goal, Sequence))
    return run.result(run.passes)
