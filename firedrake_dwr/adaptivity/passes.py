"""The passes of a loop over its grid: solving, estimating the error of that solution, and checking the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from ..errors import SolveError
from ..estimates.estimators import Estimation, Estimator
from ..estimates.saturation import SaturationCheck
from ..estimates.sources.instability import with_short_steps
from ..estimates.uncertainty import best_values, looks_back, uncertainty
from ..forms.goals import Goal
from ..meshes.grid import Grids
from ..spaces.field import Field
from ..storage import MemoryBudget, Store
from ..sweeps.discretisation import MOST_FLOW_ENDS, Discretisation
from ..sweeps.forward import Sweep, sweep_forward
from ..sweeps.impulses import Impulses
from ..sweeps.record import Contributions, Loop, Record, Solution


@dataclass(frozen=True)
class Solved:
    """A loop between its first two passes."""

    sweep: Sweep
    degrees: tuple[int, int]
    history: tuple[Loop, ...]
    """of the loops before"""
    began: float


class Stage:
    """What the passes need in one pair of degrees."""

    def __init__(self, discretisation: Discretisation, goals: int, estimator: Estimator | None) -> None:
        self.discretisation = discretisation
        self.estimation = Estimation(discretisation, goals, estimator) if estimator else None
        self.impulses = Impulses(discretisation.primal)

    @cached_property
    def verification(self) -> SaturationCheck:
        return SaturationCheck(self.discretisation)


@dataclass(frozen=True, kw_only=True)
class Passes:
    """The discretisation is in the user's degrees. It has the goals first, then those that give their magnitudes."""

    discretisation: Discretisation
    goals: list[Goal]
    goals_as_list: bool
    estimator: Estimator | None
    budget: MemoryBudget
    keep_dual: bool
    progress: Callable[[int, str, int, int], None]
    """Told the loop, the phase, the slabs done and their number."""
    notify: Callable[[str], None]
    resolves_diffusion: bool
    _stages: dict[tuple[int, int], Stage] = field(default_factory=dict)

    def _stage(self, degrees: tuple[int, int]) -> Stage:
        """Degrees never fall, so only the last is kept."""
        if degrees not in self._stages:
            given = self.discretisation
            self._stages.clear()
            discretisation = given if degrees == given.primal.scheme.degrees else given.in_degrees(degrees)
            self._stages[degrees] = Stage(discretisation, len(self.goals), self.estimator)
        return self._stages[degrees]

    @property
    def _enrich(self) -> bool:
        """Whether u⁺ is needed."""
        problem, objectives = self.discretisation.problem, self.discretisation.objectives
        if any(objective.needs_reference or objective.reads_slopes for objective in objectives):
            return True
        if self.estimator is None or not self.estimator.at_midpoint:
            return False
        return not problem.linear or any(objective.nonlinear for objective in objectives[: len(self.goals)])

    def solve(self, grids: Grids, history: tuple[Loop, ...], guess: Field | None) -> Solved:
        began, number = perf_counter(), len(history) + 1
        enrich_flow = self.estimator.estimates_flow if self.estimator else self._enrich
        stage = self._stage(grids.degrees)
        discretisation = stage.discretisation
        with _naming(number):
            grid, progress = grids.grid, partial(self.progress, number)
            discretisation.solve_flow(grids.flow, enrich_flow, self.budget, progress)
            if discretisation.flow is not None:
                grid = grid.following(discretisation.flow.velocity.grid.times, MOST_FLOW_ENDS)
            if stage.estimation is not None:
                stage.estimation.penalty.check(grid)
            sweep = sweep_forward(discretisation, grid, self._enrich, self.budget, progress, guess)
        return Solved(sweep, grids.degrees, history, began)

    def estimate(self, solved: Solved) -> Record:
        stage, sweep, number = self._stage(solved.degrees), solved.sweep, len(solved.history) + 1
        discretisation = stage.discretisation
        contributions = data_errors = dual = None
        if stage.estimation is not None:
            duals = Store(self.budget) if self.keep_dual else None
            with _naming(number):
                contributions, data_errors = stage.estimation(sweep, duals, partial(self.progress, number))
            if duals is not None:
                enriched = discretisation.enriched.scheme
                dual = Solution(sweep.grid, enriched.element, enriched.time, duals)
        values_to_keep = stage.impulses.removed(sweep.grid, sweep.primal, self.budget)
        objectives, primal = discretisation.objectives, discretisation.primal.scheme
        values = [o.goal.value(float(integral)) for o, integral in zip(objectives, sweep.integrals, strict=True)]
        # Where the exact solution is given, the value is the error, and nothing is left to check.
        known = [o.goal.linearise_at_primal and not o.needs_reference for o in objectives[: len(self.goals)]]
        record = Record(
            goals=tuple(goal.name for goal in self.goals),
            errors=tuple(goal.linearise_at_primal for goal in self.goals),
            magnitudes=self._magnitudes(values),
            history=(*solved.history, self._row(solved, values, contributions)),
            primal=Solution(sweep.grid, primal.element, primal.time, values_to_keep),
            dual=dual,
            contributions=contributions,
            data_errors=data_errors,
            resolves_diffusion=self.resolves_diffusion,
            remainders=tuple(np.where(known, 0.0, np.nan).tolist()),
            fields=len(discretisation.problem.as_written.element.blocks),
            steady=discretisation.problem.steady,
            velocity=discretisation.flow.velocity if discretisation.flow else None,
            dropped_source=sweep.dropped_source,
        )
        return record if contributions is None else self._with_uncertainty(record, 0.0)

    def check_steps(self, record: Record) -> Record:
        """With the evidence of far shorter steps, unless it has been checked already."""
        if not (np.isnan(record.remainders).any() and record.resolves_diffusion):
            return record
        discretisation, began, number = (
            self._stage(record.grids.degrees).discretisation,
            perf_counter(),
            len(record.history),
        )
        try:
            checked = with_short_steps(record, discretisation, self.budget, partial(self.progress, number))
        except SolveError as error:
            self.notify(f"In loop {number}, with shorter steps, {error}. The estimate stays unchecked.")
            checked = replace(record, remainders=tuple(np.nan_to_num(record.remainders, nan=np.inf).tolist()))
        if checked is record:
            return record
        return self._with_uncertainty(checked, discretisation.comm.bcast(perf_counter() - began))

    def check(self, record: Record) -> Record:
        """With the evidence of the extra solve, unless it has that already."""
        unknown, began = np.isnan(record.remainders), perf_counter()
        if not (unknown.any() and record.resolves_diffusion):
            return record
        found, verification = np.full(len(unknown), np.inf), self._stage(record.grids.degrees).verification
        if verification.is_affordable(record, needed=not looks_back(record.history)):
            try:
                integrals = verification.integrals(record, self.budget, partial(self.progress, len(record.history)))
            except SolveError as error:
                self.notify(f"In loop {len(record.history)}, {error}. The estimate stays unchecked.")
            else:
                values = [goal.value(float(integral)) for goal, integral in zip(self.goals, integrals, strict=True)]
                found = np.where(np.isfinite(values), values - best_values(record.history[-1], record.errors), np.inf)
        checked = replace(record, remainders=tuple(np.where(unknown, found, record.remainders).tolist()))
        return self._with_uncertainty(checked, self.discretisation.comm.bcast(perf_counter() - began))

    def _with_uncertainty(self, record: Record, more_seconds: float) -> Record:
        *earlier, last = record.history
        last = replace(last, uncertainty=self._per_goal(uncertainty(record)), seconds=last.seconds + more_seconds)
        return replace(record, history=(*earlier, last))

    def rough_dofs(self, grids: Grids) -> float:
        """Without building its spaces: each node is shared by the cells around it."""
        in_cell = self.discretisation.problem.element.dofs_per_cell(grids.degrees[0])
        return grids.grid.cells * (grids.degrees[1] + 1) * in_cell

    def _magnitudes(self, values: list[float]) -> tuple[float, ...]:
        others = iter(values[len(self.goals) :])
        pairs = zip(self.goals, values, strict=False)
        return tuple(value if goal.magnitude() is goal else next(others, value) for goal, value in pairs)

    def _row(self, solved: Solved, values: list[float], contributions: Contributions | None) -> Loop:
        counts, flow = list(map(len, solved.sweep.grid.leaves)), self._stage(solved.degrees).discretisation.flow
        time = space = in_flow = estimate = None
        if contributions is not None:
            (time, space), (flow_time, flow_space) = contributions.totals()
            in_flow = flow_time + flow_space
            estimate = time + space + in_flow
        return Loop(
            slabs=len(counts),
            max_cells=max(counts),
            cells=sum(counts),
            dofs=solved.sweep.dofs,
            degree=solved.degrees[0],
            time_degree=solved.degrees[1],
            flow_cells=flow.velocity.grid.cells if flow else 0,
            flow_slabs=len(flow.velocity.grid) if flow else 0,
            value=self._per_goal(np.array(values)),
            estimate=self._per_goal(estimate),
            eta_time=self._per_goal(time),
            eta_space=self._per_goal(space),
            eta_flow=self._per_goal(in_flow),
            seconds=self.discretisation.comm.bcast(perf_counter() - solved.began),
        )

    def _per_goal(self, numbers: np.ndarray | None) -> Any:
        if numbers is None or not self.goals:
            return None
        return tuple(numbers[: len(self.goals)].tolist()) if self.goals_as_list else float(numbers[0])


@contextmanager
def _naming(loop: int) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        raise error.reworded(f"In loop {loop}, {error}.") from None
