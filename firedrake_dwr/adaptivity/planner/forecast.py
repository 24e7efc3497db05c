"""What other grids and degrees would cost, and what error they would leave, for all subproblems together."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra.plan import SolverOptions, plan
from ...estimates.lower_degrees import degrees_below
from ...forms.weak_form import WeakForm
from ...meshes.grid import Degrees, Grids
from ...meshes.leaf_mesh import own_stretch, partition
from ...parallel import redistributed
from ...slabs.level import foreseen_traits
from ...spaces.element import Element
from ..refinement import Refiner
from ..stopping import ToleranceCheck
from .building import grid_for
from .costs import Costs
from .grid_errors import GridErrors
from .groups import Demand, Groups
from .ladder import JointPlan, Ladder
from .model import Model, Rates
from .options import PlannerOptions
from .rates import ProblemRates, credit_for_rates
from .target import ReducibleErrors, Target


class Route(NamedTuple):
    """A plan, and its work with that of its check and with a penalty if it falls short."""

    plan: JointPlan
    work: float


class Forecast:
    """Its errors are scaled so that the target is one. It remembers its answers, and changes in no other way.

    Making one is collective, as is `built`.

    Args:
        status: The last loop, beside the tolerances.
        equations: The weak form of each subproblem.
        refiner: Has the depth limit and the coarsest meshes.
        errors: The errors that a step can reduce.
        rates: The orders at which the problem's fall.
        target: How far they must.
        options: The planner's constants.
        solvers: What has been asked of the solvers.
        may_check_from_below: Whether the next loop may have that cheaper check.
    """

    def __init__(
        self,
        status: ToleranceCheck,
        equations: Sequence[WeakForm],
        refiner: Refiner,
        errors: ReducibleErrors,
        rates: ProblemRates,
        target: Target,
        options: PlannerOptions,
        solvers: SolverOptions,
        may_check_from_below: bool,
    ) -> None:
        self._solvers = solvers
        self._may_check_from_below = may_check_from_below
        self.record = status.record
        self.max_dofs = status.limits.dofs
        self.problem = equations[0]
        self.limits = refiner.limits
        self.target = target
        self.options = options
        self.upstream = equations[1:]
        self.rises = self.record.grids.rises
        """The rises of the degrees upstream that its plans assume."""
        self._rates = rates
        self._credit = credit_for_rates(self.record.history, target.reduction, options)
        scale = target.reduction / errors.total if errors.total else 0.0
        self.errors = [part.scaled(scale) for part in errors.parts]

        present = self.record.grids.degrees
        history = self.record.history
        is_stuck = len(history) > 2 and history[-1].dofs < options.stuck_growth * history[-3].dofs
        # A steady solution serves all slabs and is solved once for a mesh, so merging would save next to nothing.
        may_merge = [not is_stuck] + [not (is_stuck or part.steady) for part in self.record.parts[1:]]
        self._groups = [
            self._grouped(part, first.leaves[0], options.most_merges if merges else 0, in_space.halving)
            for part, first, merges, in_space in zip(
                self.errors, refiner.first.parts, may_merge, self._rates_in_space(present), strict=True
            )
        ]
        work = sum(costs.of_grid(part.grid) for costs, part in zip(self._costs(present), self.errors, strict=True))
        self.present_work = max(work, options.small_work)
        self._last_rung = int(2 * np.log2(self.present_work))
        """Where the next search starts. A multiplier near the present work is a fair first guess."""
        self._to_target: dict[Degrees, Route] = {}

    def with_rises(self, rises: tuple[int, ...]) -> Forecast:
        """The forecast for other degrees upstream."""
        other = copy(self)
        other.rises = rises
        other._to_target = {}
        return other

    def ladder(self, degrees: Degrees, most_halvings: int) -> Ladder:
        """The plans in these degrees that halve no cell or slab more than so often."""
        time = self._rates.time
        raised = degrees[1] - time.degree
        in_time = Rates(1, self._credit * time.rate(raised), gain=time.gain(raised))
        parts = zip(self.errors, self._groups, self._costs(degrees), self._rates_in_space(degrees), strict=True)
        models = [
            Model(
                groups=groups,
                steps=np.diff(errors.grid.times),
                time_errors=errors.time,
                most_bisections=errors.bisections_left.clip(max=most_halvings),
                most_halvings=most_halvings,
                costs=costs,
                in_space=in_space,
                in_time=in_time,
            )
            for errors, groups, costs, in_space in parts
        ]
        return Ladder(models)

    def to_target(self, degrees: Degrees) -> Route:
        """The cheapest plan and check in these degrees that meet the target, however far away that is."""
        if degrees not in self._to_target:
            ladder = self.ladder(degrees, self.options.far_halvings)
            routes = [self._route(ladder, *check) for check in self._checks(degrees)]
            self._to_target[degrees] = min(routes, key=lambda route: route.work)
        return self._to_target[degrees]

    def _route(self, ladder: Ladder, allowed_error: float, price: float) -> Route:
        self._last_rung = ladder.first(lambda plan: plan.error <= allowed_error, self._last_rung)
        plan = ladder.plan(self._last_rung)
        return Route(plan, (1 + price) * plan.work * max(1, plan.error / allowed_error))

    def _checks(self, degrees: Degrees) -> list[tuple[float, float]]:
        """For each way to check a loop: the error that it may have, and the check's work over the loop's.

        That work is left out where the loops are cheap, or have only one way in any degrees.
        """
        options = self.options
        if self.present_work < options.priced_work or not self._may_check_from_below:
            return [(1.0, 0.0)]
        enriched, checked = (
            self.dofs(1, (degrees[0] + rise, degrees[1] + rise * (not self.record.steady))) for rise in (1, 2)
        )
        checks = [(1.0, options.price_from_above * checked / enriched)]
        if degrees_below(self.problem, degrees):
            checks.append((options.error_from_below, options.price_from_below))
        return checks

    def dofs(self, cells: float, degrees: Degrees) -> float:
        """The problem's dofs with so many cells on all its slabs, in these degrees."""
        last = self.record.history[-1]
        in_cell = self.problem.element.dofs_per_cell
        by_degrees = in_cell(degrees[0]) / in_cell(last.degree) * (degrees[1] + 1) / (last.time_degree + 1)
        return cells / last.cells * last.dofs * by_degrees

    def built(self, ladder: Ladder, plan: JointPlan, degrees: Degrees) -> Grids:
        """The grids that one of the ladder's plans stands for."""
        parts = zip(self.errors, ladder.models, plan.parts, strict=True)
        return Grids.of(
            [grid_for(errors, model, part, self.limits) for errors, model, part in parts], degrees, self.rises
        )

    def _grouped(self, errors: GridErrors, coarsest: np.ndarray, most_merges: int, rate: float) -> Groups:
        """Each rank plans for the same whole roots on all slabs, so that its cells' relatives are its own too."""
        grid = errors.grid
        forest = grid.forest
        comm = forest.comm
        largest = grid.largest
        first_roots = np.append(forest.root_of(largest), len(forest.roots))[partition(len(largest), comm.size)]

        def on_own_roots(leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Where each rank's leaves start; this rank's; and how often those may merge."""
            starts = np.searchsorted(forest.root_of(leaves), first_roots)
            own = leaves[starts[comm.rank] : starts[comm.rank + 1]]
            # A cell at the depth limit shows no error, which is no reason to merge it.
            allowed = most_merges * self.limits.allowed(forest, own)
            return starts, own, np.minimum(allowed, self.limits.above(forest, own, coarsest))

        demands = [
            Demand(own, redistributed(comm, local, own_stretch(starts[-1], comm).start, starts), merges)
            for local, (starts, own, merges) in zip(errors.space, grid.for_each_mesh(on_own_roots), strict=True)
        ]
        return Groups(forest, demands, rate)

    def _rates_in_space(self, degrees: Degrees) -> list[Rates]:
        """For each subproblem. Merging is taken to lose more than the full order."""
        dim = self.problem.element.cell.dim
        rates = []
        for element, space in zip(self._elements(degrees), [self._rates.space, *self._rates.upstream], strict=True):
            if space is None:
                rates.append(Rates(dim, self._credit * self.options.flow_rate * element.degree, 2 * element.degree + 1))
            else:
                raised = element.degree - space.degree
                rates.append(
                    Rates(dim, self._credit * space.rate(raised), space.best_rate(raised) + 1, space.gain(raised))
                )
        return rates

    def _elements(self, degrees: Degrees) -> list[Element]:
        """For each subproblem."""
        pairs = zip(self.upstream, self.rises, strict=True)
        upstream = [equation.element.with_degree(equation.element.degree + rise) for equation, rise in pairs]
        return [self.problem.element.with_degree(degrees[0]), *upstream]

    def _costs(self, degrees: Degrees) -> list[Costs]:
        """For each subproblem."""
        costs = []
        equations = [self.problem, *self.upstream]
        for equation, element, part in zip(equations, self._elements(degrees), self.record.parts, strict=True):
            time_degree = 0 if part.steady else degrees[1]
            if equation.is_flow:
                in_time = Costs.of(element, time_degree, equation.separable)
                costs.append(Costs.of_steady_flow(element) if part.steady else in_time)
                continue
            dual = foreseen_traits(
                equation, equation.element.with_degree(element.degree + 1), 1, len(part.grid.largest)
            )
            is_matrix_free = plan(replace(dual, is_correction=True), self._solvers).is_matrix_free
            costs.append((Costs.matrix_free if is_matrix_free else Costs.of)(element, time_degree, equation.separable))
        return costs
