"""The adaptive loop: solve, estimate, mark, refine."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from ..errors import SolveError
from ..forms.goals import Goal
from ..meshes.grid import Grid
from ..output import history
from ..output.folder import Folder
from ..output.history import Loop
from ..output.progress import Log
from ..output.record import Contributions, Record, Solution
from ..output.result import Result
from ..solvers.discretisation import Discretisation
from ..solvers.forward import Sweep, forward
from ..storage import Budget, Store
from .estimators import Estimation
from .refinement import Refiner
from .stopping import Limits, deferring_signals


class AdaptiveLoop:
    """`run` has the goals first, and after them those that give their magnitudes."""

    def __init__(
        self, run: Discretisation, goals: list[Goal], several: bool, estimation: Estimation | None, budget: Budget
    ) -> None:
        self.run, self.goals, self._several, self._estimation, self.budget = run, goals, several, estimation, budget
        self.log = Log(run.comm)
        self.estimator = estimator = estimation.estimator if estimation else None
        nonlinear = [n and not goal.linearise_at_primal for goal, n in zip(goals, run.nonlinear_goals, strict=False)]
        at_midpoint = estimator is not None and estimator.at_midpoint and (any(nonlinear) or not run.problem.linear)
        self._enrich = at_midpoint or any(objective.needs_reference for objective in run.objectives)

    def __call__(self, grid: Grid, limits: Limits, refine: Refiner, folder: Folder | None) -> Result:
        record = folder.resume(self.budget) if folder else None
        try:
            with deferring_signals(self.run.comm) as check_signals:
                if record is None:
                    flow_leaves = self.run.flow.forest.root_keys if self.run.flow else None
                    record = self._loop([], grid, flow_leaves, folder is not None, check_signals)
                while not self._close_loop(record, limits, folder):
                    check_signals()
                    if (refined := refine(record, limits.weights(record))) is None:
                        record.reason = "the marking changes nothing more, or max_depth forbids it"
                        if folder:
                            folder.keep(record)
                        break
                    record = self._loop(record.history, *refined, folder is not None, check_signals)
                check_signals()
        except (KeyboardInterrupt, SystemExit, SolveError) as error:
            self._report_stop(error, record, folder)
            raise
        (self.log.warning if limits.has_tolerance and not record.converged else self.log.info)(record.verdict())
        if folder:
            folder.finish(record)
        return self._result(record)

    def _loop(
        self, past: list[Loop], grid: Grid, flow_leaves: Any, keep_dual: bool, check_signals: Callable[[], None]
    ) -> Record:
        run, began, number = self.run, perf_counter(), len(past) + 1

        def progress(phase: str, done: int, slabs: int) -> None:
            check_signals()
            self.log.progress(number, phase, done, slabs)

        contributions, duals = None, Store(self.budget) if keep_dual and self.estimator else None
        try:
            run.solve_flow(flow_leaves, enrich=self.estimator.estimates_flow if self.estimator else self._enrich)
            sweep = forward(run, grid, self._enrich, self.budget, progress)
            if self._estimation:
                contributions = self._estimation(sweep, duals, progress)
        except SolveError as error:
            raise SolveError(f"In loop {number}, {error}.") from None
        values = [o.goal.value(float(q)) for o, q in zip(run.objectives, sweep.integrals[:, 0], strict=True)]
        extra = iter(values[len(self.goals) :])
        return Record(
            goals=[goal.name for goal in self.goals],
            errors=[goal.linearise_at_primal for goal in self.goals],
            magnitudes=[v if g.magnitude() is g else next(extra, v) for g, v in zip(self.goals, values, strict=False)],
            history=[*past, self._row(sweep, values, contributions, run.comm.bcast(perf_counter() - began))],
            primal=Solution(sweep.grid, run.primal.element, run.primal.time, sweep.primal),
            dual=None if duals is None else Solution(sweep.grid, run.enriched.element, run.enriched.time, duals),
            contributions=contributions,
            velocity=run.flow.velocity if run.flow else None,
        )

    def _row(self, sweep: Sweep, values: list[float], contributions: Contributions | None, seconds: float) -> Loop:
        def per_goal(numbers: Any) -> Any:
            numbers = tuple(map(float, numbers[: len(self.goals)]))
            return numbers if self._several else numbers[0] if numbers else None

        counts, flow = [len(leaves) for leaves in sweep.grid.leaves], self.run.flow
        parts = None if contributions is None else contributions.totals()
        estimate, time, space, in_flow = (
            [None] * 4 if parts is None else map(per_goal, np.vstack([parts.sum(0), parts]))
        )
        flow_cells = len(flow.velocity.mesh.leaves) if flow else 0
        return Loop(
            len(counts),
            max(counts),
            sum(counts),
            sweep.dofs,
            flow_cells,
            per_goal(values),
            estimate,
            time,
            space,
            in_flow,
            seconds,
        )

    def _close_loop(self, record: Record, limits: Limits, folder: Folder | None) -> bool:
        """Judge, keep and show a finished loop. Whether it is the last."""
        record.converged, reason = limits.judge(record)
        record.reason = reason or f"the run was cut short after loop {len(record.history)}"
        if folder:
            folder.keep(record)
        table = record.table()
        for row in table[self.log.rows_shown :]:
            self.log.info(history.line(row))
        self.log.rows_shown = len(table)
        return reason is not None

    def _report_stop(self, error: BaseException, record: Record | None, folder: Folder | None) -> None:
        if record is None:
            self.log.warning("Stopped before the first loop had finished.")
            return
        error.result = self._result(record)  # type: ignore[attr-defined]
        kept = (
            f"They are kept in {folder.path}: to resume, run the same program again (without overwrite)."
            if folder
            else "They are in the exception's `.result`. To be able to resume, pass output=<folder> to solve."
        )
        self.log.warning(f"Stopped after {len(record.history)} finished loop(s). {kept}")

    def _result(self, record: Record) -> Result:
        run = self.run
        if run.flow and record.velocity:
            run.inputs.carried(run.flow.flow.symbol).assign(record.velocity)
        return Result(record, (run.problem.u, run.inputs))
