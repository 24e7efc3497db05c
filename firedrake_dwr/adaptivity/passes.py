"""The passes of a loop over its grid: solving, estimating the error of that solution, and checking the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from time import perf_counter

import numpy as np

from ..errors import SolveError
from ..estimates.budget import with_uncertainty
from ..estimates.drift import looks_back
from ..estimates.estimation import Estimation
from ..estimates.estimators import EnrichedDual, Estimator
from ..estimates.lower_degrees import at_best, degrees_below, last_gains, may_check_from_below
from ..estimates.penalty import PenaltyCheck
from ..estimates.saturation import SaturationCheck
from ..estimates.sources.algebra import Algebra
from ..forms.controls import Controls
from ..forms.goals import Goal, distinct_names
from ..forms.problem import Problem
from ..gradients.adjoint import gradients
from ..meshes.grid import Grid, Grids
from ..meshes.refinement_limits import RefinementLimits
from ..quantities.evaluator import GoalEvaluator
from ..quantities.forward import ForwardSolution, solve_on
from ..quantities.stiff_terms import StiffTerms
from ..quantities.valuation import Valuation
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.excursions import Excursions, RootOperands
from ..sweeps.forward import SolvedSlab, Sweep, solve_forward
from ..sweeps.guesses import Guess, solution_as_guess
from ..sweeps.impulses import Impulses
from ..sweeps.marching import Progress
from ..sweeps.null_space import DroppedSource
from ..sweeps.record import NOT_COMPUTED, Check, CheckStatus, Part, Past, Record, Row, parts_of_estimate
from ..sweeps.reflections import OtherLaws, Reflections
from ..sweeps.solution import Solution
from ..sweeps.subproblem import Coefficients, Subproblem
from ..sweeps.transients import Transients
from ..sweeps.upstream import UpstreamSolution, UpstreamSubproblem
from .following import following_features
from .following_laws import NarrowLaws


@dataclass(frozen=True, kw_only=True)
class Solved:
    """A loop between its first two passes. It `began` at that reading of the clock."""

    stage: Stage
    sweep: Sweep
    upstream: list[UpstreamSolution]
    valuations: list[Valuation]
    dropped_source: float
    past: Past
    began: float


class Stage:
    """What the passes need while no degree changes."""

    def __init__(self, discretisation: Discretisation, estimator: Estimator | None) -> None:
        self.discretisation = discretisation
        self.estimation = Estimation(discretisation, estimator) if estimator else None
        self.penalties = {own: PenaltyCheck(own) for own in discretisation.subproblems}
        self.impulses = Impulses(discretisation)
        self.roots = {own: RootOperands(own) for own in discretisation.subproblems}
        self.narrow_laws = cache(NarrowLaws)
        """Gives a subproblem's, which are found once."""
        self.last_solution: ForwardSolution | None = None
        """It is kept for the gradient, in a run with controls."""

    @cached_property
    def saturation(self) -> SaturationCheck:
        return SaturationCheck(self.discretisation)


@dataclass(frozen=True, kw_only=True)
class Passes:
    """The `LoopPasses` of `solve` and `forward`.

    Attributes:
        discretisation: In the user's degrees. It has the goals first, and then those that give their magnitudes.
        goals: The user's.
        goals_as_list: Whether they were given as a list.
        estimator: None for a run with no dual problem.
        controls: The controls in which the last loop's goals are differentiated.
        budget: The memory for what is kept between sweeps.
        keep_dual: Whether records hold the first goal's dual.
        progress: Told the loop, the phase, the slabs done and their number.
        notify: Tells the user of a failure that the run gets over.
        resolves_diffusion: See `Record`.
        follows_transients: False for a study of the given grid.
        follows_features: How far cells may be cut to show a solution upstream; None if not at all.
        may_reformulate: Whether a run that has u⁺ may make `Reflections`, and project its `StiffTerms`.
    """

    discretisation: Discretisation
    goals: list[Goal]
    goals_as_list: bool
    estimator: Estimator | None
    controls: Controls | None
    budget: MemoryBudget
    keep_dual: bool
    progress: Callable[[int, str, int, int], None]
    notify: Callable[[str], None]
    resolves_diffusion: bool
    follows_transients: bool
    follows_features: RefinementLimits | None
    may_reformulate: bool
    _stages: dict[tuple, Stage] = field(default_factory=dict, init=False)

    @property
    def _reflections(self) -> Reflections:
        return Reflections(self.discretisation)

    def _stage(self, grids: Grids) -> Stage:
        """For their degrees. Those never fall, so only the last is kept."""
        degrees = grids.degrees, grids.rises
        if degrees not in self._stages:
            self._stages.clear()
            discretisation = self.discretisation
            if (poles := self._reflections.poles) or discretisation.lessons.projected:
                problem = discretisation.equation.reflecting(poles) if poles else discretisation.equation
                discretisation = discretisation.with_data_of(problem, keeps_upstream=True)
            self._stages[degrees] = Stage(discretisation.in_degrees_of(grids), self.estimator)
        return self._stages[degrees]

    @property
    def _needs_enriched(self) -> bool:
        """Whether u⁺ is needed: by a goal, or as the far end of a linearisation."""
        objectives = self.discretisation.objectives
        if any(objective.needs_reference or objective.reads_slopes for objective in objectives):
            return True
        if self.estimator is None:
            return False
        if self.discretisation.has_events or self.discretisation.equation.bounds:
            return True
        has_nonlinear_goal = any(map(self.discretisation.is_nonlinear, range(len(self.goals))))
        return self.estimator.at_midpoint and (has_nonlinear_goal or not self.discretisation.equation.linear)

    @property
    def _may_reflect(self) -> bool:
        return self.may_reformulate and self._needs_enriched

    def _inspectors(self, stage: Stage, last_time: float) -> list[Callable[[SolvedSlab], None]]:
        """The inspectors that may reject a slab of the problem's forward sweep."""
        problem = stage.discretisation
        running = (o.nonlinear and o.running for goal in range(len(self.goals)) for o in problem.objectives_of(goal))
        may_miss_transients = not problem.steady and (not problem.equation.linear or problem.has_events or any(running))
        inspectors: list[Callable[[SolvedSlab], None]] = []
        if self._may_reflect:
            inspectors.append(self._reflections.inspector(problem))
        if self.follows_transients and self._needs_enriched and may_miss_transients:
            inspectors.append(Transients(problem, problem.has_events))
        if stage.roots[problem]:
            inspectors.append(Excursions(stage.roots[problem], last_time))
        return inspectors

    def _following(self, stage: Stage, reader: Subproblem, grid: Grid, read: Coefficients) -> Grid:
        if self.follows_features is None:
            return grid
        grid = following_features(reader, grid, read, self.follows_features)
        return stage.narrow_laws(reader).followed(grid, read, self.follows_features)

    def _solve_upstream(
        self, stage: Stage, progress: Progress, _: int, own: UpstreamSubproblem, grid: Grid, read: Coefficients
    ) -> UpstreamSolution:
        """Solve one subproblem upstream. Every transient in it counts, since its readers may depend on any."""
        enrich = self.estimator.estimates_flow if self.estimator else self._needs_enriched
        inspectors: list[Callable[[SolvedSlab], None]] = []
        if self.follows_transients and enrich and isinstance(own.equation, Problem) and own.equation.terms.has_rates:
            inspectors.append(Transients(own, always_matter=True))
        if stage.roots[own]:
            inspectors.append(Excursions(stage.roots[own], grid.times[-1]))
        grid = self._following(stage, own, grid, read)
        if self.estimator is not None:
            stage.penalties[own].check(grid, read)
        return own.solve(grid, read, enrich=enrich, budget=self.budget, progress=progress, inspectors=inspectors)

    def resume(self, record: Record) -> bool:
        self.discretisation.lessons.take_over(record.lessons)
        for own, stored in zip(self.discretisation.upstream, record.upstream, strict=True):
            own.start_from(stored, stored.solution.grid.forest)
        # A checkpoint of format 1 lacks the evidence on which to converge.
        return record.parts[0].source_errors is not None

    def record_on(self, grids: Grids, past: Past, guess: Guess | None) -> Record:
        while True:
            try:
                return self._estimate(self._solve(grids, past, guess))
            except OtherLaws:
                pass
            except SolveError:
                discretisation = self._stage(grids).discretisation
                if not (self._may_reflect and self._reflections.change_after_failure(discretisation)):
                    raise
            self._stages.clear()
            self.discretisation.lessons.levels.clear()

    def _solve(self, grids: Grids, past: Past, guess: Guess | None) -> Solved:
        """The forward sweeps of all subproblems."""
        began = perf_counter()
        number = len(past.loops) + 1
        progress = partial(self.progress, number)
        stage = self._stage(grids)
        discretisation = stage.discretisation
        stage.last_solution = None
        evaluators = [GoalEvaluator(discretisation)]
        if self.controls and self._needs_enriched:
            evaluators.append(GoalEvaluator(discretisation, len(self.goals), sees_enriched=False))
        dropped = DroppedSource(discretisation.equation)
        learnt = discretisation.lessons.of("primal", grids.degrees)
        may_project = self.may_reformulate and isinstance(self.estimator, EnrichedDual)
        stiff = StiffTerms(discretisation, is_wanted=may_project and not learnt.has_no_stiff_terms)
        with _naming(number):
            upstream, coefficients = discretisation.solve_upstream(
                grids, partial(self._solve_upstream, stage, progress)
            )
            grid = self._following(stage, discretisation, discretisation.fitted(grids.grid, coefficients), coefficients)
            if self.estimator is not None:
                stage.penalties[discretisation].check(grid, coefficients)
            sweep = solve_forward(
                discretisation,
                grid,
                coefficients,
                budget=self.budget,
                progress=progress,
                visitors=[*evaluators, dropped, stiff],
                inspectors=self._inspectors(stage, grid.times[-1]),
                enrich=self._needs_enriched,
                guess=guess,
                early_end=evaluators[0].early_end,
            )
        if found := stiff.found():
            discretisation.lessons.projected += sorted(found)
            raise OtherLaws
        learnt.has_no_stiff_terms = stiff.are_ruled_out
        if grid.times[-1] == discretisation.times[-1] > sweep.grid.times[-1]:
            self.notify(
                f"The run ends at t = {sweep.grid.times[-1]:.6g}: its goals are known, and it cannot go further."
            )
        valuations = [evaluator.valuations() for evaluator in evaluators]
        if self.controls:
            stage.last_solution = ForwardSolution(
                problem=discretisation,
                sweep=replace(sweep, enriched=None),
                upstream=upstream,
                valuations=valuations[-1][: len(self.goals)],
            )
        return Solved(
            stage=stage,
            sweep=sweep,
            upstream=upstream,
            valuations=valuations[0],
            dropped_source=dropped.share,
            past=past,
            began=began,
        )

    def _estimate(self, solved: Solved) -> Record:
        """The backward sweeps, if the run has an estimator; and the loop's record, which is not yet checked."""
        stage = solved.stage
        discretisation = stage.discretisation
        parts, dual = self._parts_and_dual(stage, solved)
        values = np.array([valuation.value for valuation in solved.valuations])
        checks = []
        for number, goal in enumerate(self.goals):
            # Where the exact solution is given, the value is the error, and nothing is left to check.
            is_known = goal.linearise_at_primal and not discretisation.objectives_of(number)[0].needs_reference
            checks.append(Check(CheckStatus.DONE if is_known else CheckStatus.PENDING))
        record = Record(
            goals=distinct_names(self.goals),
            goal_is_error=tuple(goal.linearise_at_primal for goal in self.goals),
            magnitudes=self._magnitudes(values.tolist()),
            findings=tuple(valuation.finding for valuation in solved.valuations[: len(self.goals)]),
            goals_as_list=self.goals_as_list,
            history=(*solved.past.loops, self._row(solved, values, parts)),
            checks=tuple(checks),
            earlier_checks=solved.past.checks,
            primal=stage.impulses.removed(solved.sweep, self.budget),
            dual=dual,
            upstream=tuple(
                own.stored(found, self.budget)
                for own, found in zip(discretisation.upstream, solved.upstream, strict=True)
            ),
            parts=parts,
            lessons=deepcopy(discretisation.lessons),
            resolves_diffusion=self.resolves_diffusion,
            fields=len(discretisation.equation.as_written.element.blocks),
            dropped_source=solved.dropped_source,
        )
        if stage.estimation is None:
            return record
        began = perf_counter()
        for number, sources in enumerate(stage.estimation.sources_by_part):
            for source in sources:
                if (errors := source.after_sweeps(record, discretisation)) is not None:
                    record = record.with_more(source.name, [errors], first=number)
        return self._with_uncertainty(record, began)

    def _parts_and_dual(self, stage: Stage, solved: Solved) -> tuple[tuple[Part, ...], Solution | None]:
        sweep = solved.sweep
        if stage.estimation is None:
            sweeps = [sweep, *(solution.sweep for solution in solved.upstream)]
            pairs = zip(stage.discretisation.subproblems, sweeps, strict=True)
            return tuple(Part(grid=forward.grid, steady=subproblem.steady) for subproblem, forward in pairs), None
        number = len(solved.past.loops) + 1
        progress = partial(self.progress, number)
        valuations = solved.valuations[: len(self.goals)]
        with _naming(number):
            parts = stage.estimation.parts(sweep, valuations, solved.upstream, self.keep_dual, self.budget, progress)
        if not self.keep_dual:
            return parts, None
        duals = parts[0].duals[0]
        enriched = stage.discretisation.enriched.level
        return parts, Solution(sweep.grid, enriched.element, enriched.time, duals)

    def check_sources(self, record: Record) -> Record:
        if not record.awaits_check:
            return record
        began = perf_counter()
        number = len(record.history)
        estimation = self._stage(record.grids).estimation
        assert estimation is not None
        for source in estimation.sources:
            try:
                errors = source.before_converging(record, self.budget, partial(self.progress, number))
            except SolveError as error:
                self.notify(f"In loop {number}, looking for '{source.name}', {error}. The estimate stays unchecked.")
                record = record.with_defects(np.full(len(record.goals), np.inf))
                break
            if errors is not None:
                record = record.with_more(source.name, errors)
        return self._with_uncertainty(record, began)

    def check_from_below(self, record: Record, suffices: Callable[[Record], bool]) -> Record | None:
        if record.has_check(CheckStatus.FROM_BELOW).any():
            return record if suffices(record) else None
        discretisation = self._stage(record.grids).discretisation
        is_possible = may_check_from_below(discretisation, record)
        has_degrees = degrees_below(discretisation.equation, record.grids.degrees) is not None
        if not (record.awaits_check and is_possible and has_degrees and suffices(at_best(record))):
            return None
        began = perf_counter()
        try:
            gains = last_gains(discretisation, record, self.budget, partial(self.progress, len(record.history)))
        except SolveError:
            return None
        checked = record.with_gains(gains)
        return self._with_uncertainty(checked, began) if suffices(checked) else None

    def check_saturation(self, record: Record) -> Record:
        if not record.awaits_check:
            return record
        began = perf_counter()
        number = len(record.history)
        stage = self._stage(record.grids)
        assert stage.estimation is not None
        check = stage.saturation
        defects = np.full(len(record.goals), np.inf)
        if check.is_affordable(record, needed=not looks_back(record.history)):
            try:
                outcome = check.outcome(record, self.budget, partial(self.progress, number))
            except SolveError as error:
                self.notify(f"In loop {number}, {error}. The estimate stays unchecked.")
            else:
                defects = outcome.defects
                record = record.with_more(Algebra.name, outcome.algebraic_errors)
        record = record.with_defects(defects)
        for source in stage.estimation.sources:
            if (errors := source.after_check(record)) is not None:
                record = record.with_more(source.name, errors)
        return self._with_uncertainty(record, began)

    def ended_at(self, record: Record) -> Discretisation:
        return self.discretisation

    def differentiated(self, record: Record) -> Record:
        return self.with_gradients(record, self.solution_of(record)) if self.controls else record

    def solution_of(self, record: Record) -> ForwardSolution:
        """A record's u_h, with what a checkpoint lacks: a flow's pressure, and the goals' shares."""
        number = len(record.history)
        stage = self._stage(record.grids)
        with _naming(number):
            return stage.last_solution or solve_on(
                record.grids,
                stage.discretisation,
                len(self.goals),
                budget=self.budget,
                progress=partial(self.progress, number),
                guess=partial(solution_as_guess, record.primal),
            )

    def with_gradients(self, record: Record, solution: ForwardSolution) -> Record:
        """The record with its goals' derivatives in the controls, from the `solution_of` it."""
        assert self.controls is not None
        number = len(record.history)
        with _naming(number):
            return replace(record, gradients=gradients(solution, self.controls, partial(self.progress, number)))

    def _with_uncertainty(self, record: Record, since: float) -> Record:
        """The record with the latest lessons, its budget's total, and the seconds since a reading of the clock."""
        record = replace(record, lessons=deepcopy(self.discretisation.lessons))
        return with_uncertainty(record, record.history[-1].seconds + self._seconds(since))

    def _seconds(self, since: float) -> float:
        return self.discretisation.comm.bcast(perf_counter() - since)

    def _magnitudes(self, values: list[float]) -> tuple[float, ...]:
        others = iter(values[len(self.goals) :])
        pairs = zip(self.goals, values, strict=False)
        magnitudes = [value if goal.magnitude() is goal else next(others, value) for goal, value in pairs]
        # A goal that has no value still needs a tolerance to plan by.
        return tuple(value if np.isfinite(value) else 1.0 for value in magnitudes)

    def _row(self, solved: Solved, values: np.ndarray, parts: tuple[Part, ...]) -> Row:
        problem, *flows = parts
        degree, time_degree = solved.stage.discretisation.primal.level.degrees
        etas = parts_of_estimate(parts)
        curves = (valuation.curve for valuation in solved.valuations)
        return Row(
            curves={goal: curve for goal, curve in enumerate(curves) if curve is not None},
            slabs=len(problem.grid),
            max_cells=max(map(len, problem.grid.leaves)),
            cells=problem.grid.cells,
            dofs=solved.sweep.dofs,
            degree=degree,
            time_degree=time_degree,
            flow_cells=sum(flow.grid.cells for flow in flows),
            flow_slabs=sum(len(flow.grid) for flow in flows),
            value=values[: len(self.goals)],
            estimate=np.sum(list(etas.values()), axis=0),
            uncertainty=NOT_COMPUTED,
            eta_time=etas["eta_time"],
            eta_space=etas["eta_space"],
            eta_flow=etas["eta_flow"],
            seconds=self._seconds(solved.began),
        )


@contextmanager
def _naming(loop: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise error.reworded(f"In loop {loop}, {error}.") from None
