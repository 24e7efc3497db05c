"""A run from its checked arguments to its result: the first grid, the folder, and the loop under supervision."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..adaptivity.first_grid import following_data, given_grids, in_patches, with_goal_breaks
from ..adaptivity.loop import adapt
from ..adaptivity.loop_passes import LoopPasses
from ..adaptivity.next_grid import RefinementPlanner
from ..adaptivity.passes import Passes
from ..adaptivity.planner.options import PlannerOptions
from ..adaptivity.refinement import Refiner
from ..adaptivity.start import Start, check_start, started
from ..adaptivity.stopping import MAX_DEPTH
from ..estimates.estimators import EnrichedDual
from ..estimates.lower_degrees import may_check_from_below
from ..forms.controls import Controls
from ..forms.goals import Goal
from ..memory import job_memory
from ..meshes.grid import Grids
from ..meshes.refinement_limits import RefinementLimits
from ..output.fingerprint import fingerprint_of
from ..output.folder import Folder
from ..output.progress import Log
from ..output.result import Predict, Result
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from . import arguments
from .control_checks import check_controls
from .data_checks import check_continuity, check_new_faces, data_warnings
from .goal_checks import check_goals
from .options import Adaptation, Options
from .supervisor import Supervisor


class Run:
    """Making one does the last checks, and solves nothing. All methods are collective.

    Args:
        discretisation: In the user's degrees.
        goals: The user's.
        adaptation: How it estimates and refines.
        options: For their `output` and `memory`, which are not yet checked.
        controls: The controls in which the goals are differentiated.
        goals_as_list: Whether the goals were given as a list.
        search: If the run changes the controls: what else its fingerprint has, in place of their values.

    Attributes:
        passes: The passes of a loop at the present values of the controls.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        goals: list[Goal],
        adaptation: Adaptation,
        options: Options,
        controls: Controls | None = None,
        *,
        goals_as_list: bool = False,
        search: dict[str, Any] | None = None,
    ) -> None:
        self._adaptation = adaptation
        log = Log(discretisation.comm)
        memory = None if options.memory is None else arguments.not_negative(options.memory, "memory")
        estimator = adaptation.estimator
        has_tolerance = adaptation.limits.has_tolerance
        check_goals(discretisation)
        if controls:
            check_controls(controls, discretisation)
        if adaptation.start is not None:
            check_start(adaptation.start, discretisation)
        times = with_goal_breaks(discretisation, discretisation.times)
        check_continuity(discretisation, times)
        if adaptation.limits.loops > 1:
            check_new_faces(discretisation.equation.as_written)
        for message in data_warnings(discretisation, times, has_tolerance):
            log.warning(message)

        self._times = times
        self._goal_count = len(goals)
        is_planned = adaptation.marking is None and adaptation.has_aim
        self._refinement_limits = RefinementLimits(
            MAX_DEPTH if adaptation.max_depth is None else adaptation.max_depth,
            by_direction=discretisation.resolution.anisotropic and is_planned,
            holds_for_steps=adaptation.max_depth is not None,
        )
        # With no tolerance, a run with its own rule or the paper's estimator is a study of the given grid.
        self._follows_data = has_tolerance or (
            isinstance(estimator, EnrichedDual) and discretisation.resolution.subdivides
        )
        first, resolves_diffusion = self.first_grids(discretisation)
        self._start = self._start_from(first, discretisation)
        self._planner = self._planner_from(first, discretisation)

        self._folder = None
        if options.output is not None:
            fingerprint = fingerprint_of(discretisation, times, estimator, controls if search else None)
            self._folder = Folder(options.output, first.grid, fingerprint | (search or {}), log)
        self._supervisor = Supervisor(discretisation.comm, log, self._folder)
        self.passes = Passes(
            discretisation=discretisation,
            goals=goals,
            goals_as_list=goals_as_list,
            estimator=estimator,
            controls=controls,
            budget=MemoryBudget(discretisation.comm, memory),
            keep_dual=self._folder is not None,
            progress=self._supervisor.progress,
            notify=log.info,
            resolves_diffusion=resolves_diffusion,
            follows_transients=self._follows_data,
            follows_features=self._refinement_limits if self._follows_data and not self._needs_patches else None,
            # A search for controls solves with no u⁺, which alone tells an undershoot or a stiff term.
            may_reformulate=search is None,
        )

    @property
    def _needs_patches(self) -> bool:
        return self._adaptation.estimator is not None and self._adaptation.estimator.needs_patches

    def first_grids(self, discretisation: Discretisation) -> tuple[Grids, bool]:
        """For its problem at any controls; and whether their meshes resolve every diffusion."""
        if self._follows_data:
            first, is_resolved = following_data(discretisation, self._goal_count, self._times, self._refinement_limits)
        else:
            first = given_grids(discretisation, self._times)
            is_resolved = True
        return in_patches(first) if self._needs_patches else first, is_resolved

    def _start_from(self, first: Grids, discretisation: Discretisation) -> Start:
        if self._adaptation.start is None:
            return Start(first)
        return started(first, self._adaptation.start, discretisation, self._needs_patches)

    def _planner_from(self, first: Grids, discretisation: Discretisation) -> RefinementPlanner:
        adaptation = self._adaptation
        subproblems = discretisation.subproblems
        steady = [subproblem.steady for subproblem in subproblems]
        has_obstacle = any(bound.number is None for own in subproblems for bound in own.equation.bounds)
        return RefinementPlanner(
            equations=[subproblem.equation for subproblem in subproblems],
            limits=adaptation.limits,
            refiner=Refiner(self._needs_patches, self._refinement_limits, first, steady),
            marking=adaptation.marking,
            adapts_degrees=adaptation.adapts_degrees,
            has_aim=adaptation.has_aim,
            memory=job_memory(discretisation.comm),
            solvers=discretisation.resolution.solvers,
            may_check_from_below=partial(may_check_from_below, discretisation),
            # A peak or an obstacle that was ruled out has no indicators, and merged cells would bring it back.
            options=PlannerOptions(most_merges=0) if discretisation.has_events or has_obstacle else PlannerOptions(),
        )

    def result(self, passes: LoopPasses, predictor: Predict | None = None) -> Result:
        """Makes loops with its own passes or with others, from the folder's checkpoint if that has one."""
        limits = self._adaptation.limits
        resumed = self._folder.resume(self.passes.budget) if self._folder else None
        if resumed is not None and passes.controls:  # The stored gradient may be in other controls.
            resumed = replace(resumed, gradients=(), statistics=None)
        loops = adapt(passes, limits, self._planner, self._start, resumed)
        return self._supervisor.watch(loops, passes, limits.has_tolerance, predictor)
