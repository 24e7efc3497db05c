"""One decision of the default marking: the degrees, how far to go, and the grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimates.coherence import coherent
from ...estimates.uncertainty import LOOK_BACK, data_uncertainty
from ...meshes.grid import Grid, Grids
from ...sweeps.discretisation import Discretisation
from ...sweeps.record import Record
from ..refinement import Refiner
from ..steering import shares
from ..stopping import Limits
from .costs import NEW_DEGREES, Costs
from .errors import GridErrors
from .layers import into_layers
from .model import Model, Plan, Rates
from .search import LOWEST, Ladder
from .smoothness import Convergence, decays

AIM, LEAST_REDUCTION = 0.65, 2
"""The share of the tolerance at which a step aims, and the least factor by which it tries to reduce the error."""
GROWTH, SMALL_WORK = 8, 1e5
"""A loop may cost so many times the last one, or this small work. Indicators say little about grids far away."""
OVERSHOOT = 1.5
"""of max_dofs"""
MOST_HALVINGS, FAR_HALVINGS, MOST_MERGES = 3, 10, 2
HIGHEST_DEGREE, HIGHEST_TIME_DEGREE = {1: 7, 2: 5, 3: 3}, 5
MOST_RAISE = 2
FAR_FROM_TARGET, WIGGLING = 8, 10
"""Layers get a step of their own if the error must fall so far, or neighbours cancel all but one part in so many."""
FUTILE = 4
FLOW_RATE = 1.5
"""Times its degree: the order at which the error of a flow falls."""
UNSEEN = 1000
"""A step from an uncertainty of so many times the estimate's parts was not about them."""
USUAL_DRIFT, STALE_DRIFT = 1.5, 5
"""As factors of the uncertainty."""


class Step:
    """One decision. Errors are scaled so that the target is one."""

    def __init__(
        self, record: Record, discretisation: Discretisation, limits: Limits, refiner: Refiner, adapts_degrees: bool
    ) -> None:
        self._record, self._grid, self._limits, self._refiner = record, record.primal.grid, limits, refiner
        self._problem, self._flow = discretisation.problem, discretisation.flow.flow if discretisation.flow else None
        (weights, excess), slabs = limits.aims(record), len(self._grid)
        steps, cells = shares(record, weights, limits.remainders(record), refiner.cuts)
        whole, room = steps.sum() + sum(map(np.sum, cells)), refiner.bisections_left(record.grids)
        steps = steps * (room > 0)
        cells = [errors * refiner.cuts.allowed(*mesh) for errors, mesh in zip(cells, record.meshes, strict=True)]
        (p, r), parts = record.grids.degrees, np.array([sum(map(np.sum, cells)), steps.sum()])
        in_space, in_time = decays(record.primal, [errors.sum(1) for errors in cells[:slabs]], steps[:slabs])
        factors = 1 if any(record.errors) else 2
        self._convergence = Convergence(p, in_space, factors), Convergence(r, in_time, factors, factors - 1)
        # Drift since loops that were blind to something ends once the grid has outgrown them, however fine it is.
        self._outgrows = (drift := limits.drift_factor(record)) > STALE_DRIFT
        self._reduction = self._needed_reduction(excess * (USUAL_DRIFT / drift if self._outgrows else 1), parts)
        self._credit, scale = self._credit_for_rates(), self._reduction / parts.sum() if parts.any() else 0.0
        self._errors, self._of_flow = self._by_grid(scale * steps, [scale * errors for errors in cells], room)
        self._work = max(self._present_work(), SMALL_WORK)
        self._rung = int(2 * np.log2(self._work))
        self._far: dict[tuple[int, int], tuple[int, Plan]] = {}
        self._raise = self._best_raise() if adapts_degrees else (0, 0)
        self.degrees = p + self._raise[0], r + self._raise[1]
        self.is_futile = not any(self._raise) and whole - parts.sum() > max(len(weights) * drift, FUTILE * parts.sum())
        """Whether what the depth limit keeps is past the tolerance, and far more than the rest."""

    def _needed_reduction(self, excess: float, parts: np.ndarray) -> float:
        if parts.any() and np.isnan(self._limits.checked(self._record)).any():
            # The extra solve will add some times what one more degree leaves over.
            excess *= 1 + 2 * np.average([part.gain(1) for part in self._convergence], weights=parts)
        return max(LEAST_REDUCTION, excess / AIM)

    def _credit_for_rates(self) -> float:
        """After a step that was free to reach the target and fell short: the share of the way that it made."""
        *_, earlier, last = (None, *self._record.history)
        if earlier is None or last.dofs > 3 * earlier.dofs or last.degree != earlier.degree:
            return 1.0
        before, now = (np.abs([loop.eta_time, loop.eta_space, loop.eta_flow]).sum() for loop in (earlier, last))
        if earlier.uncertainty is not None and np.sum(earlier.uncertainty) > UNSEEN * before:
            return 1.0
        made = np.log(max(before / now, 1)) if now > 0 else np.inf
        return float(np.round(8 * np.clip(1 - np.log(self._reduction) / (made + np.log(self._reduction)), 0.5, 1)) / 8)

    def _by_grid(
        self, steps: np.ndarray, cells: list[np.ndarray], room: np.ndarray
    ) -> tuple[GridErrors, GridErrors | None]:
        record, first, slabs = self._record, self._refiner.first, len(self._grid)
        # A run that has stopped growing may be merging what it refined before.
        is_stuck = len(record.history) > 2 and record.history[-1].dofs < 1.5 * record.history[-3].dofs

        def errors(grid: Grid, part: slice, first: Grid, merges: bool, rate: float) -> GridErrors:
            limits: dict = {"cuts": self._refiner.cuts, "coarsest": first.leaves[0], "merges": MOST_MERGES * merges}
            return GridErrors(grid, steps[part], cells[part], room[part], rate=self._credit * rate, **limits)

        own = errors(self._grid, slice(slabs), first.grid, not is_stuck, self._convergence[0].rate())
        if self._flow is None or record.grids.flow is None or first.flow is None:
            return own, None
        merges, rate = self._flow.in_time and not is_stuck, FLOW_RATE * self._flow.element.degree
        return own, errors(record.grids.flow, slice(slabs, None), first.flow, merges, rate)

    def _present_work(self) -> float:
        model = self._model((0, 0), 0)
        of_flow = model.flow.costs.of_grid(self._of_flow.grid) if model.flow and self._of_flow else 0
        return model.costs.of_grid(self._grid) + of_flow

    def _model(self, raised: tuple[int, int], most: int) -> Model:
        (space, time), problem, dim = self._convergence, self._problem, self._grid.forest.cell.dim
        in_time, of_flow = Rates(1, self._credit * time.rate(raised[1]), gain=time.gain(raised[1])), None
        if (flow := self._flow) is not None and self._of_flow is not None:
            own, moving = flow.element, Costs.of(flow.element, time.degree + raised[1], flow.separable)
            rates = Rates(dim, self._credit * FLOW_RATE * own.degree, 2 * own.degree + 1)
            of_flow = self._of_flow.model(moving if flow.in_time else Costs.of_steady_flow(own), rates, in_time, most)
        costs = Costs.of(
            problem.element.with_degree(space.degree + raised[0]), time.degree + raised[1], problem.separable
        )
        rates = Rates(dim, self._credit * space.rate(raised[0]), space.best_rate(raised[0]) + 1, space.gain(raised[0]))
        return self._errors.model(costs, rates, in_time, most, of_flow)

    def _best_raise(self) -> tuple[int, int]:
        (p, r), last = self._record.grids.degrees, self._record.history[-1]
        in_time = 0 if self._problem.steady else 1
        highest = max(p, HIGHEST_DEGREE[self._grid.forest.cell.dim]), max(r, HIGHEST_TIME_DEGREE * in_time)
        works: dict[tuple[int, int], np.nullspace_components] = {}

        def cheapest(candidates: list[tuple[int, int]]) -> tuple[int, int]:
            for raised in candidates:
                allowed = raised[0] <= min(MOST_RAISE, highest[0] - p) and raised[1] <= min(MOST_RAISE, highest[1] - r)
                fits = not any(raised) or last.dofs * self._dofs_ratio(raised) <= OVERSHOOT * self._limits.dofs
                if raised not in works and allowed and fits:
                    plan = self._far_plan(raised)
                    too_large = max(1, self._dofs(plan, raised) / self._limits.dofs)
                    works[raised] = np.float32((plan.work + NEW_DEGREES * any(raised)) * max(1, plan.error) * too_large)
            return min(works, key=lambda raised: works[raised])

        more, longer = cheapest([(n, n * in_time) for n in range(MOST_RAISE + 1)])
        if not more and works[0, 0] < 2 * NEW_DEGREES:
            return 0, 0
        return cheapest([(more, n) for n in range(MOST_RAISE + 1)] + [(n, longer) for n in range(MOST_RAISE + 1)])

    def _far_plan(self, raised: tuple[int, int]) -> Plan:
        """The one that meets the target, however far away it is."""
        if raised not in self._far:
            ladder = Ladder.of(self._model(raised, FAR_HALVINGS))
            self._rung = ladder.first(lambda plan: plan.error <= 1, self._rung)
            self._far[raised] = self._rung, ladder.plan(self._rung)
        return self._far[raised][1]

    def _dofs_ratio(self, raised: tuple[int, int]) -> float:
        p, r = self._record.grids.degrees
        in_cell = self._problem.element.dofs_per_cell
        return in_cell(p + raised[0]) / in_cell(p) * (1 + raised[1] / (r + 1))

    def _dofs(self, plan: Plan, raised: tuple[int, int]) -> float:
        last = self._record.history[-1]
        return plan.cells * last.dofs / last.cells * self._dofs_ratio(raised)

    def planned(self, fits: Callable[[Grids], bool]) -> Grids | None:
        """None if no plan both changes something and fits."""
        if (grids := self._into_layers()) is not None and fits(grids):
            return grids
        model = self._model(self._raise, MOST_HALVINGS)
        ladder, whole, rung = Ladder.of(model), self._far_plan(self._raise).work, self._far[self._raise][0]
        if whole > GROWTH * self._work:
            # The step before the last is kept small beside it.
            budget = np.clip(whole / 6, 2.5 * self._work, GROWTH * self._work)
            rung = ladder.first(lambda plan: plan.work > budget, rung, rung + 1) - 1
        if self._outgrows:
            least = 1.15 * LOOK_BACK * self._record.history[-1].dofs
            rung = max(rung, ladder.first(lambda plan: self._dofs(plan, self._raise) > least, rung, rung + 40))
        most = OVERSHOOT * self._limits.dofs
        rung = ladder.first(lambda plan: self._dofs(plan, self._raise) > 1.2 * most, rung, rung + 1) - 1
        for attempt in range(rung, LOWEST - 1, -1):
            if (plan := ladder.plan(attempt)).error > 0.7 * self._reduction:
                return None
            if (grids := self._built(model, plan)).equals(self._record.grids):
                return None
            if fits(grids):
                return grids
        return None

    def _into_layers(self) -> Grids | None:
        record, parts, weak = self._record, self._record.contributions, self._problem.nitsche_facets
        assert parts is not None
        wiggles = bool((parts.sizes() > WIGGLING * coherent(record).sizes()).all())
        if self._reduction < FAR_FROM_TARGET and not wiggles:
            return None
        is_ignored = len(weak) > 0 and bool((data_uncertainty(record) > UNSEEN * parts.sizes()).any())
        walls, cuts = np.union1d(self._problem.dirichlet_facets, weak), self._refiner.cuts
        grid = into_layers(record.primal, self._errors.space, self._reduction, walls, cuts, wiggles or is_ignored)
        return None if grid is None else replace(self._record.grids, grid=grid)

    def _built(self, model: Model, plan: Plan) -> Grids:
        flow = self._of_flow.built(model.flow, plan.flow) if self._of_flow and model.flow and plan.flow else None
        return Grids(self._errors.built(model, plan), flow, self.degrees)
