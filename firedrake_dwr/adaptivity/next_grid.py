"""The way on from a loop that has not converged: by a plan, or by the user's marking."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ..algebra.plan import SolverOptions
from ..forms.weak_form import WeakForm
from ..meshes.grid import Grid, Grids
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import announce
from ..spaces.element import Element
from ..spaces.space import Space
from ..sweeps.record import Record
from ..timing import timed
from .markings.greedy import Greedy, Within
from .planner.degrees import choose_degrees, with_best_rises
from .planner.footprint import loop_bytes
from .planner.forecast import Forecast
from .planner.grid import choose_grid
from .planner.locking import is_locked
from .planner.options import PlannerOptions
from .planner.rates import estimate_rates
from .planner.target import reducible_errors, target_reduction
from .refinement import Marking, Refiner
from .stopping import Limits, ToleranceCheck


@dataclass(frozen=True, kw_only=True)
class RefinementPlanner:
    """Chooses the next loop's grids and degrees. It solves nothing.

    Attributes:
        equations: The weak form of each subproblem.
        limits: The run's tolerances and limits.
        refiner: Applies marks, and knows the depth limit.
        marking: If given, it changes the grid, and a plan decides only whether to raise the degrees in its place.
        adapts_degrees: Whether the degrees may rise. With None a plan raises only a degree that locks.
        has_aim: False for a run with a number of loops and no tolerance that it could meet. It takes `Greedy`'s steps.
        memory: The job's bytes, which no loop may be foreseen to pass.
        solvers: What has been asked of the solvers, whose plans tell what a loop needs.
        may_check_from_below: Whether the run allows a loop that cheaper check.
        options: The constants of a plan.
    """

    equations: Sequence[WeakForm]
    limits: Limits
    refiner: Refiner
    marking: Marking | None = None
    adapts_degrees: bool | None = False
    has_aim: bool = True
    memory: float = math.inf
    solvers: SolverOptions = field(default_factory=SolverOptions)
    may_check_from_below: Callable[[Record], bool] = lambda record: False
    options: PlannerOptions = PlannerOptions()
    past_max_dofs = 1.25
    """A last grid that is cut down to fit has so many times `max_dofs`: past the limit, within the overshoot."""

    @timed("meshes")
    def next_grids(self, record: Record) -> Grids | None:
        """None if nothing can change, or if no change within the depth limit could meet the tolerance. Collective.

        They fit the memory if any grids that are worth a loop do.
        """
        status = ToleranceCheck(record, self.limits)
        if self.marking is None and self.has_aim:
            return self._planned(status)
        if self.adapts_degrees:
            raised, _ = _in_best_degrees(self.forecast(status))
            if not raised.has_degrees_of(record.grids) and self.fits(raised):
                return raised
        if self.marking is None:
            return self._greedily(status)
        return self._marked(status, self.marking)

    def obstacle(self, grids: Grids | None) -> str | None:
        """What keeps the run from going on to the outcome of `next_grids`, as a clause."""
        if grids is None:
            return "the marking changes nothing more, or max_depth forbids it"
        if self._fits_memory(grids):
            return None
        needed = loop_bytes(self.equations, grids, self.solvers)
        return (
            f"the next loop would need about {needed / 1e9:.3g} GB, but the job's memory is {self.memory / 1e9:.3g} GB"
        )

    def forecast(self, status: ToleranceCheck) -> Forecast:
        """The model of what other grids would cost, and how far they would reduce the error."""
        errors = reducible_errors(status, self.refiner, self.options)
        rates = estimate_rates(status.record, errors.parts)
        target = target_reduction(status, errors, rates, self.options)
        from_below = self.may_check_from_below(status.record)
        return Forecast(
            status, self.equations, self.refiner, errors, rates, target, self.options, self.solvers, from_below
        )

    def _planned(self, status: ToleranceCheck) -> Grids | None:
        if self.adapts_degrees is None and is_locked(status):
            grids = status.record.grids
            space_degree, time_degree = grids.degrees
            if self.fits(unlocked := replace(grids, degrees=(space_degree + 1, time_degree))):
                announce(grids.grid.forest.comm, f"Degree {space_degree} locks, so the run goes on in the next.")
                return unlocked
        forecast = self.forecast(status)
        present = grids = status.record.grids
        if self.adapts_degrees:
            raised, for_those = _in_best_degrees(forecast)
            if self._fits_memory(raised):
                grids, forecast = raised, for_those
        if forecast.target.is_futile and grids.has_degrees_of(present) and self.limits.may_be_met:
            return None
        return choose_grid(forecast, grids.degrees, self.fits) or self._greedily(status)

    def _marked(self, status: ToleranceCheck, marking: Marking) -> Grids | None:
        return self.refiner.refine(status.record.grids, self.refiner.mark(status, marking))

    def _greedily(self, status: ToleranceCheck) -> Grids | None:
        """`Greedy`'s step, or as much of it as `max_dofs` allows."""
        last = status.record.history[-1]
        grids = self._marked(status, Greedy())
        new_cells = last.cells * (self.past_max_dofs * self.limits.dofs / last.dofs - 1)
        while grids is not None and not self._fits_dofs(grids) and new_cells >= 1:
            grids = self._marked(status, Within(new_cells))
            new_cells /= 2
        return grids

    def fits(self, grids: Grids) -> bool:
        """Whether a loop on these grids keeps to the memory and to `max_dofs`."""
        return self._fits_memory(grids) and self._fits_dofs(grids)

    def _fits_memory(self, grids: Grids) -> bool:
        return loop_bytes(self.equations, grids, self.solvers) <= self.memory

    def _fits_dofs(self, grids: Grids) -> bool:
        """Whether no problem's dofs on these grids pass `max_dofs` by more than the overshoot. Flows do not count."""
        space_degree, time_degree = grids.degrees
        upstream = self.equations[1:]
        degrees = [space_degree, *(own.element.degree + rise for own, rise in zip(upstream, grids.rises, strict=True))]
        most = self.options.overshoot * self.limits.dofs
        return all(
            _has_at_most(most / own.time_basis(time_degree).size, grid, own.element.with_degree(degree))
            for own, grid, degree in zip(self.equations, grids.parts, degrees, strict=True)
            if not own.is_flow
        )


def _has_at_most(dofs: float, grid: Grid, element: Element) -> bool:
    """Whether the element's spaces on all slabs of a grid together have at most `dofs` dofs."""
    if grid.cells * element.size <= dofs:
        return True
    return sum(grid.for_each_mesh(lambda leaves: Space(LeafMesh(grid.forest, leaves), element).size)) <= dofs


def _in_best_degrees(forecast: Forecast) -> tuple[Grids, Forecast]:
    """The present grids in the degrees in which the target is cheapest to reach, and the forecast for their rises."""
    forecast = with_best_rises(forecast)
    return replace(forecast.record.grids, degrees=choose_degrees(forecast), rises=forecast.rises), forecast
