"""An estimator at work on a whole run: the dual sweeps of all subproblems, and what they find."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..algebra.plan import plan
from ..meshes.grid import Grid
from ..quantities.loads import GoalLoads
from ..quantities.valuation import Valuation
from ..slabs.dual import DualSlab
from ..storage import MemoryBudget, Store
from ..sweeps.adjoint import DualLoads, solve_adjoint
from ..sweeps.coupling import Coupling, gatherers
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import Sweep
from ..sweeps.local_errors import LocalErrors
from ..sweeps.marching import Progress
from ..sweeps.record import Part
from ..sweeps.subproblem import Subproblem
from ..sweeps.upstream import UpstreamSolution
from ..timing import timed
from .estimators import Estimator
from .sources.geometry import Smoothing
from .sources.rivals import further_duals, with_rivals
from .sources.source import SlabEstimate
from .sources.survey import OnSlab, Survey

Visitor = Callable[[DualSlab], None]


class Estimation:
    """The estimate of each loop in one pair of degrees."""

    def __init__(self, discretisation: Discretisation, estimator: Estimator) -> None:
        self._discretisation = discretisation
        anisotropic = discretisation.resolution.anisotropic
        self._of_problem = _SubproblemEstimation(discretisation, estimator, anisotropic)
        self._estimates_upstream = estimator.estimates_flow
        estimated = discretisation.upstream if estimator.estimates_flow else []
        self._upstream = [_SubproblemEstimation(subproblem, estimator, anisotropic) for subproblem in estimated]
        self.sources_by_part = [own.survey.sources for own in (self._of_problem, *self._upstream)]
        self.sources = self.sources_by_part[0]

    def parts(
        self,
        sweep: Sweep,
        valuations: Sequence[Valuation],
        upstream: Sequence[UpstreamSolution],
        keep_dual: bool,
        budget: MemoryBudget,
        progress: Progress,
    ) -> tuple[Part, ...]:
        """The local errors of each subproblem. Collective.

        Args:
            sweep: The problem's solution.
            valuations: The values of its goals.
            upstream: The solutions of the subproblems that it reads.
            keep_dual: Whether the problem's part gets the first goal's dual even if the check will not need it.
            budget: The memory for duals.
            progress: Told of each slab.
        """
        discretisation = self._discretisation
        duals = [*(valuation.shares for valuation in valuations), *further_duals(valuations)]
        loads = GoalLoads(discretisation, duals)
        goals = len(valuations)
        pairs = list(zip(discretisation.upstream, upstream, strict=True))
        couplings = [Coupling(*pair, len(duals)) for pair in pairs if self._estimates_upstream]
        visitors = gatherers(discretisation, None, couplings)
        parts = [self._of_problem.part(sweep, loads, goals, budget, progress, visitors, keep_dual)]
        for estimation, coupling in zip(self._upstream, couplings, strict=True):
            visitors = gatherers(coupling.upstream, coupling, couplings)
            parts.append(estimation.part(coupling.solution.sweep, coupling, goals, budget, progress, visitors))
        for subproblem, solution in pairs[len(couplings) :]:
            nothing = LocalErrors.zero(len(duals), solution.sweep.grid)
            parts.append(Part(grid=solution.sweep.grid, steady=subproblem.steady, indicators=nothing, source_errors={}))
        return with_rivals(parts, valuations)


class _KeptDuals:
    """A visitor of the backward sweep that stores the duals of the first so many goals."""

    def __init__(self, goals: int, budget: MemoryBudget) -> None:
        self._stores = [Store(budget) for _ in range(goals)]

    def __call__(self, dual: DualSlab) -> None:
        for store, z in zip(self._stores, dual.duals, strict=False):
            store.append(z)

    def in_order(self) -> list[Store]:
        """Once the sweep has ended."""
        for store in self._stores:
            store.reverse()
        return self._stores


class _SubproblemEstimation:
    check_growth = 8
    """The check has at most so many times the dual's dofs, on a small mesh with its many dofs on the boundary."""

    def __init__(self, subproblem: Subproblem, estimator: Estimator, anisotropic: bool) -> None:
        self._subproblem = subproblem
        self._at_midpoint = estimator.at_midpoint
        self._weigher = estimator.weigher(subproblem, anisotropic)
        self._smoothing = Smoothing(subproblem)
        self.survey = Survey(subproblem)

    def _check_may_need_duals(self, grid: Grid) -> bool:
        """Whether some slab may be large enough for the check to be matrix-free."""
        level = self._subproblem.enriched.level
        return plan(level.traits(self.check_growth * len(grid.largest)), level.options).is_matrix_free

    def part(
        self,
        sweep: Sweep,
        loads: DualLoads,
        goals: int,
        budget: MemoryBudget,
        progress: Progress,
        visitors: Sequence[Visitor] = (),
        keep_first_dual: bool = False,
    ) -> Part:
        """Solves the dual problems, of which the first are the goals'. Weighs the residual and surveys the sources."""
        equation = self._subproblem.equation
        are_needed = self._check_may_need_duals(sweep.grid) or (equation.can_oscillate and not equation.linear)
        kept = _KeptDuals(goals if are_needed else int(keep_first_dual), budget)
        comm = sweep.grid.forest.comm
        indicators: dict[int, OnSlab] = {}
        by_source: dict[str, dict[int, OnSlab]] = {}
        by_smoothing: list[np.ndarray] = []

        @timed("estimate")
        def measure(dual: DualSlab) -> None:
            local = self._weigher(dual)
            cells = np.stack([of_goal.in_space for of_goal in local])
            step, size = comm.allreduce(np.array([[of_goal.in_time for of_goal in local], abs(cells.sum(2)).sum(1)]))
            indicators[dual.index] = step, cells
            estimate = SlabEstimate(abs(step) + size, by_direction=cells.shape[2] > 1)
            for name, error in self.survey.on_slab(dual, estimate).items():
                by_source.setdefault(name, {})[dual.index] = error
            if (gains := self._smoothing.on_slab(dual)) is not None:
                by_smoothing.append(comm.allreduce(gains[:goals].sum(1)))

        solve_adjoint(
            self._subproblem,
            sweep,
            loads,
            visitors=[*visitors, kept, measure],
            at_midpoint=self._at_midpoint,
            progress=progress,
        )

        def on_grid(errors: dict[int, OnSlab]) -> LocalErrors:
            steps = []
            cells = []
            for _, (step, on_cells) in sorted(indicators.items()):
                steps.append(np.zeros_like(step))
                cells.append(np.broadcast_to(0.0, on_cells.shape))
            for index, (step, on_cells) in errors.items():
                steps[index] = step
                cells[index] = on_cells
            return LocalErrors.from_directions(np.transpose(steps), cells, comm)

        return Part(
            grid=sweep.grid,
            steady=self._subproblem.steady,
            indicators=on_grid(indicators),
            source_errors={name: on_grid(errors) for name, errors in by_source.items()},
            duals=kept.in_order(),
            by_smoothing=sum(by_smoothing, np.zeros(goals)),
        )
