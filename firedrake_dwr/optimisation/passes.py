"""The passes of a loop of `minimise`: the optimum on its grids, that optimum's errors, and their check."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from ..adaptivity.passes import Passes
from ..errors import SolveError
from ..estimates.budget import ErrorBudget, with_uncertainty
from ..forms.problem import Problem
from ..interop.controls import ControlValues
from ..meshes.grid import Grid, Grids
from ..sweeps.discretisation import Discretisation
from ..sweeps.guesses import Guess, solution_as_guess
from ..sweeps.record import Past, Record
from .assessment import Assessment, GridsChanged
from .descent import Minimum, descend
from .reduced_goal import ReducedGoal
from .remarks import names_of
from .standard_errors import fit_statistics
from .vector import ControlVector


class OptimisingPasses:
    """The `LoopPasses` of `minimise`. Its records have the goal, and then each control as a further goal.

    Args:
        problem: The user's, which holds the controls.
        passes: The passes of a plain loop at the first guess.
        vector: The controls.
        first_grids: At any controls: grids that follow the data, and whether they resolve every diffusion.

    Attributes:
        optimum: The coordinates in the last record, or else the first guess.
    """

    credible = 0.5
    """The next loop starts from an optimum only if each control's error is below this share of its size or way."""
    seconds_between_lines = 5
    """The seconds between two lines on the search's progress."""

    def __init__(
        self,
        problem: Problem,
        passes: Passes,
        vector: ControlVector,
        first_grids: Callable[[Discretisation], tuple[Grids, bool]],
    ) -> None:
        self._problem = problem
        self._passes = passes
        self._vector = vector
        self._first_grids = first_grids
        self.controls = vector.controls
        self.notify: Callable[[str], None] = passes.notify
        self.discretisation = passes.discretisation
        self._first_guess = vector.read()
        self.optimum = self._first_guess
        self._stored: Sequence[ControlValues] = ()
        self._near_start: np.ndarray | None = None
        self._assessment: Assessment | None = None
        self._began = perf_counter()
        self._last_line = self._began

    def resume(self, record: Record) -> bool:
        self._take_up(record, self._vector.restored(record.optimum))
        self.discretisation = self._goal_on(record.grids, Past(), None).posed(self.optimum)
        return not record.awaits_check

    def _take_up(self, record: Record, optimum: np.ndarray) -> None:
        """On a grid that is far too coarse the optimum may be anywhere, even in another basin, and is then no start."""
        vector = self._vector
        coordinates = vector.coordinates
        self.optimum = optimum
        self._stored = record.optimum
        self._near_start = None
        sizes = vector.norms(optimum)
        scales = np.maximum(sizes, vector.norms(optimum - self._first_guess))
        if (ErrorBudget.of(record).before_check[1:] <= np.maximum(self.credible * scales, vector.tolerances)).all():
            # A single number can start from its estimate, which a checkpoint has too.
            estimates = record.history[-1].estimate[1:]
            shifts = np.where((coordinates.counts == 1) & (abs(estimates) < self.credible * sizes), estimates, 0.0)
            self._near_start = coordinates.clipped(optimum + (shifts / vector.tolerances)[coordinates.owner])

    def _goal_on(self, grids: Grids, past: Past, guess: Guess | None) -> ReducedGoal:
        number = len(past.loops) + 1
        discretisation = self.discretisation.in_degrees_of(grids)
        progress = partial(self._passes.progress, number)
        report = partial(self._report, number)
        return ReducedGoal(
            self._problem, discretisation, self._vector, grids, guess, self._passes.budget, progress, report
        )

    def _report(self, loop: int, y: np.ndarray, value: float) -> None:
        measures = self._vector.measures(y)  # That is collective, and the ranks' clocks differ.
        if perf_counter() - self._last_line >= self.seconds_between_lines:
            self._last_line = perf_counter()
            names = [self._passes.goals[0].name, *names_of(self._vector)]
            numbers = (f"{name} = {number:.7g}" for name, number in zip(names, [value, *measures], strict=True))
            self.notify(f"loop {loop}, searching: {', '.join(numbers)}")

    def record_on(self, grids: Grids, past: Past, guess: Guess | None) -> Record:
        self._began = perf_counter()
        self._assessment = None
        goal = self._goal_on(grids, past, guess)
        start = self._near_start
        while self._assessment is None:
            minimum = self._minimum(goal, start, len(past.loops) + 1)
            start = minimum.point.y
            with suppress(GridsChanged):
                self._assessment = self._assessed(goal, minimum, past)
        self.discretisation = self._assessment.centre.passes.discretisation
        record = self._with_uncertainty(self._assessment.record())
        self._take_up(record, minimum.point.y)
        return record

    def _minimum(self, goal: ReducedGoal, near_start: np.ndarray | None, loop: int) -> Minimum:
        start = self._first_guess if near_start is None else near_start
        try:
            return descend(goal, start, self._vector.coordinates, is_near=near_start is not None)
        except SolveError as error:
            raise error.reworded(f"In loop {loop}, {error}.") from None

    def _assessed(self, goal: ReducedGoal, minimum: Minimum, past: Past) -> Assessment:
        """The optimum may have data that no estimate sees, and that the first guess lacked, such as a thin barrier."""
        passes = self._passes
        if minimum.has_settled:
            first, resolves_diffusion = self._first_grids(goal.posed(minimum.point.y))
            passes = replace(passes, resolves_diffusion=resolves_diffusion)
            grids = goal.grids.with_parts(list(map(_as_fine_as, goal.grids.parts, first.parts)))
            if not grids.equals(goal.grids):
                goal.grids = grids
                raise GridsChanged
        return Assessment(passes, goal, minimum, self._vector, past)

    def _with_uncertainty(self, record: Record) -> Record:
        return with_uncertainty(record, self.discretisation.comm.bcast(perf_counter() - self._began))

    def check_sources(self, record: Record) -> Record:
        if not record.awaits_check:
            return record
        assert self._assessment is not None
        self._assessment.check_sources()
        return self._with_uncertainty(self._assessment.record())

    def check_from_below(self, record: Record, suffices: Callable[[Record], bool]) -> None:
        """The controls' errors are checked only from above."""

    def check_saturation(self, record: Record) -> Record:
        if not record.awaits_check:
            return record
        assert self._assessment is not None
        return self._with_uncertainty(record.with_defects(self._assessment.saturation_defects(record)))

    def ended_at(self, record: Record) -> Discretisation:
        if record.optimum is not self._stored:  # A later loop was stopped before it had been checked.
            self.resume(record)
        return self.discretisation

    def differentiated(self, record: Record) -> Record:
        self._assessment = None
        passes = replace(self._passes, discretisation=self.discretisation)
        solution = passes.solution_of(record)
        record = passes.with_gradients(record, solution)
        goal = self._goal_on(record.grids, record.past.without_last(), partial(solution_as_guess, record.primal))
        statistics = fit_statistics(passes.goals[0], solution.sensed, goal, self._vector, self.optimum)
        return replace(record, statistics=statistics)


def _as_fine_as(grid: Grid, first: Grid) -> Grid:
    """In space. The slabs of a first grid share one mesh."""
    return replace(grid, leaves=grid.for_each_mesh(lambda leaves: grid.forest.overlay(leaves, first.leaves[0])))
