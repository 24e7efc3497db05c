"""An estimator at work on a whole run: the dual sweeps of the problem and of its flow, and what they find."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..parallel import concatenated
from ..slabs.dual import DualSlab
from ..storage import Store
from ..sweeps.adjoint import DualLoads, solve_adjoint
from ..sweeps.discretisation import Discretisation
from ..sweeps.flow import FlowSolution
from ..sweeps.flow_load import FlowLoads
from ..sweeps.forward import Sweep
from ..sweeps.goals import GoalIntegrals, GoalLoads
from ..sweeps.local_errors import LocalErrors
from ..sweeps.marching import Progress
from ..sweeps.record import Part
from ..sweeps.subproblem import Subproblem
from ..timing import timed
from .estimators import Estimator
from .sources.source import SlabEstimate
from .sources.survey import OnAllRanks, Survey

Visitor = Callable[[DualSlab], None]


class Estimation:
    """For the first so many goals of a discretisation. The others only give the magnitudes of these."""

    def __init__(self, discretisation: Discretisation, goals: int, estimator: Estimator) -> None:
        self._discretisation = discretisation
        self._goals = goals
        self._estimator = estimator
        self._of_problem = _SubproblemEstimation(discretisation, estimator, discretisation.anisotropic)
        self._of_flow = None
        if discretisation.flow is not None and estimator.estimates_flow:
            self._of_flow = _SubproblemEstimation(discretisation.flow, estimator, discretisation.anisotropic)
        self.sources = self._of_problem.survey.sources

    def parts(
        self, sweep: Sweep, integrals: GoalIntegrals, flow: FlowSolution | None, duals: Store | None, progress: Progress
    ) -> tuple[Part, ...]:
        """The local errors of each subproblem. Collective.

        Args:
            sweep: The problem's solution.
            integrals: Its goals.
            flow: The solution of its flow.
            duals: If given, it receives the first goal's dual on each slab.
            progress: Told of each slab.
        """
        discretisation = self._discretisation
        as_secants = self._estimator.at_midpoint and sweep.enriched is not None
        loads = GoalLoads(discretisation, integrals.slopes(self._goals, as_secants))
        visitors: list[Visitor] = []
        if duals is not None:
            visitors.append(lambda dual: duals.append(dual.duals[0]))
        if flow is None or discretisation.flow is None:
            parts = [self._of_problem.part(sweep, loads, visitors, progress)]
        elif self._of_flow is None:
            grid = flow.sweep.grid
            nothing = LocalErrors.zero(self._goals, grid)
            left_out = Part(grid=grid, steady=discretisation.flow.steady, indicators=nothing, source_errors={})
            parts = [self._of_problem.part(sweep, loads, visitors, progress), left_out]
        else:
            flow_loads = FlowLoads(discretisation, discretisation.flow, flow.velocity, self._goals)
            parts = [self._of_problem.part(sweep, loads, [flow_loads, *visitors], progress)]
            parts.append(self._of_flow.part(flow.sweep, flow_loads, [], progress))
        if duals is not None:
            duals.reverse()
        return tuple(parts)


class _SubproblemEstimation:
    def __init__(self, subproblem: Subproblem, estimator: Estimator, anisotropic: bool) -> None:
        self._subproblem = subproblem
        self._at_midpoint = estimator.at_midpoint
        self._weigher = estimator.weigher(subproblem, anisotropic)
        self.survey = Survey(subproblem)

    def part(self, sweep: Sweep, loads: DualLoads, visitors: list[Visitor], progress: Progress) -> Part:
        """Solves the dual problems, and weighs the residual and surveys the sources on each slab."""
        indicators: dict[int, OnAllRanks] = {}
        by_source: dict[str, dict[int, OnAllRanks]] = {}

        @timed("estimate")
        def measure(dual: DualSlab) -> None:
            comm = dual.weighing.comm
            local = self._weigher(dual)
            step = comm.allreduce(np.array([of_goal.in_time for of_goal in local]))
            cells = concatenated(comm, np.stack([of_goal.in_space for of_goal in local], 1)).swapaxes(0, 1)
            indicators[dual.index] = step, cells
            estimate = SlabEstimate(abs(step) + abs(cells.sum(2)).sum(1), by_direction=cells.shape[2] > 1)
            for name, error in self.survey.on_slab(dual, estimate).items():
                by_source.setdefault(name, {})[dual.index] = error

        solve_adjoint(
            self._subproblem,
            sweep,
            loads,
            visitors=[*visitors, measure],
            at_midpoint=self._at_midpoint,
            progress=progress,
        )

        def on_grid(errors: dict[int, OnAllRanks]) -> LocalErrors:
            steps = []
            cells = []
            for _, (step, on_cells) in sorted(indicators.items()):
                steps.append(np.zeros_like(step))
                cells.append(np.broadcast_to(0.0, on_cells.shape))
            for index, (step, on_cells) in errors.items():
                steps[index] = step
                cells[index] = on_cells
            return LocalErrors.from_directions(np.transpose(steps), cells)

        return Part(
            grid=sweep.grid,
            steady=self._subproblem.steady,
            indicators=on_grid(indicators),
            source_errors={name: on_grid(errors) for name, errors in by_source.items()},
        )
