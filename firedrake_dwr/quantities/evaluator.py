"""The goals on the way forward."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import GridError
from ..forms.events import Crossing, Curve, Maximum
from ..forms.goals import Combination, Goal, terms_of
from ..forms.misfit import Misfit
from ..quadrature.sites import Sites
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..sweeps.curve_values import Entries, differences
from ..sweeps.discretisation import Discretisation
from ..sweeps.forward import EarlyEnd, SolvedSlab
from .arithmetic import valuation_of
from .crossing import CrossingWatcher
from .curve import CurveWatcher
from .maximum import MaximumWatcher
from .misfit import MisfitWatcher
from .valuation import BEST, PRIMAL, ErrorLocation, UnseenError, Valuation, View, Watcher

Reference = Callable[[Slab, Sequence[View]], tuple[View, np.ndarray]]
"""For a goal that compares u_h with a better solution: that solution, and the cell values of u_h in its degrees."""


def _enriched_as_reference(slab: Slab, views: Sequence[View]) -> tuple[View, np.ndarray]:
    primal = views[PRIMAL].solution
    return views[BEST], primal.solver.level.embed(views[BEST].solution.solver.level, primal.cells)


class GoalEvaluator:
    """A visitor of the forward sweep that finds the goals of a discretisation.

    Args:
        discretisation: It has the goals and their objectives.
        count: How many of its goals to find; by default all.
        reference: Where an `L2Error` finds what stands for the exact solution.
        sees_enriched: If not, the goals are linearised at u_h even in a sweep that has u⁺.
    """

    undefined = 1e3
    """A goal that has no value for another solution counts as changed by so many times its size."""

    def __init__(
        self,
        discretisation: Discretisation,
        count: int | None = None,
        reference: Reference = _enriched_as_reference,
        sees_enriched: bool = True,
    ) -> None:
        self._discretisation = discretisation
        self._reference = reference
        self._sees_enriched = sees_enriched
        self._goals = discretisation.goals[:count]
        self._watchers = [
            {id(part): self._watcher_of(part, goal, numbers) for part in terms_of(goal)}
            for goal, numbers in zip(self._goals, discretisation.objective_numbers, strict=False)
        ]

    def _watcher_of(self, part: Goal, goal: Goal, numbers: dict[int, int]) -> Watcher:
        """Makes the watcher for a part of a goal that is no combination."""
        if isinstance(part, Maximum):
            return MaximumWatcher(part, numbers)
        if isinstance(part, Crossing):
            return CrossingWatcher(part, numbers)
        if isinstance(part, Curve):
            return CurveWatcher(part, numbers)
        if isinstance(part, Misfit):
            number = numbers[id(part.sensed)]
            region = self._discretisation.objectives[number].region
            return MisfitWatcher(part, number, Sites(*self._discretisation.forest.roots.locate(part.points, region)))
        return _IntegralWatcher(part, goal, numbers[id(part)], self._reference)

    def __call__(self, solved: SolvedSlab) -> None:
        views = [View(solved.primal, self._discretisation.primal_goals)]
        if self._sees_enriched and solved.enriched is not None:
            views.append(View(solved.enriched, self._discretisation.enriched_goals))
        for watchers in self._watchers:
            for watcher in watchers.values():
                watcher.visit(solved.index, solved.slab, views)

    def valuations(self) -> list[Valuation]:
        """The value and the linearisation of each goal, once the sweep has ended."""
        found = []
        for goal, watchers in zip(self._goals, self._watchers, strict=True):
            parts = {key: watcher.valuation() for key, watcher in watchers.items()}
            found.append(valuation_of(goal, lambda part: parts[id(part)]))  # noqa: B023
        return found

    @property
    def sensed(self) -> list[np.ndarray]:
        """For each `Misfit` in the goals, [time, sensor]: what its sensors read of u_h."""
        watchers = (watcher for of_goal in self._watchers for watcher in of_goal.values())
        return [watcher.sensed for watcher in watchers if isinstance(watcher, MisfitWatcher)]

    @property
    def early_end(self) -> EarlyEnd | None:
        """If all goals are made of crossings: whether each is surely past, so that no later slab can change them."""
        watchers = [watcher for of_goal in self._watchers for watcher in of_goal.values()]
        crossings = [watcher for watcher in watchers if isinstance(watcher, CrossingWatcher)]
        if not crossings or len(crossings) < len(watchers):
            return None

        def are_past(surely: bool) -> bool:
            return all(watcher.is_past(surely) for watcher in crossings)

        return EarlyEnd(self._discretisation.times[-1], partial(are_past, True), partial(are_past, False))

    def entries(self) -> list[Entries]:
        """The value of each goal, once the sweep has ended."""
        return [valuation.entries for valuation in self.valuations()]

    def changes_from(self, values: Sequence[Entries]) -> np.ndarray:
        """[goal]: its `differences` from some values; and a large one indeed if it has none."""
        changes = differences(self.entries(), values)
        sizes = np.array([np.abs(entries).max() for entries in values])
        return np.where(np.isfinite(changes), changes, self.undefined * (sizes + np.ptp(self._discretisation.times)))


class _IntegralWatcher:
    """Sums the integral Q of one part of a goal, which is the objective with the given number."""

    def __init__(self, part: Goal, goal: Goal, number: int, reference: Reference) -> None:
        self._part = part
        self._share = Share(objective=number)
        self._reference = reference
        self._needs_secant = not goal.is_linear_in_integrals and not goal.linearise_at_primal
        self._needs_size = isinstance(goal, Combination) and self._needs_secant
        self._integrals = np.zeros(2)
        """Q(u_h) and Q(u⁺)"""
        self._size = 0.0
        self._unseen_errors: list[UnseenError] = []

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        number = self._share.objective
        if views[PRIMAL].forms[number].objective.needs_reference:
            better, u_h = self._reference(slab, views)
            parts = [better.forms[number].integral(slab, {"u": u_h, "reference": better.solution.cells})]
        else:
            parts = [view.read(self._share, slab) for view in (views if self._needs_secant else views[:1])]
        if not np.isfinite(parts).all():
            raise GridError("the goal is NaN or infinite")
        self._integrals += parts[PRIMAL], parts[BEST]
        for hidden, length in views[BEST].forms[number].hidden(slab, views[BEST].solution.cells):
            self._unseen_errors.append(
                UnseenError(length * hidden.sizes.sum(), location=ErrorLocation.of(index, hidden))
            )
        if self._needs_size:
            cells = views[PRIMAL].forms[number].on_cells(slab, {"u": views[PRIMAL].solution.cells})
            self._size += max(slab.mesh.comm.allreduce(abs(cells).sum()), abs(parts[PRIMAL]))

    def valuation(self) -> Valuation:
        part = self._part
        primal, enriched = self._integrals.tolist()
        slope = part.slope(primal, enriched)
        return Valuation(
            value=part.value(primal),
            enriched=part.value(enriched),
            size=abs(slope) * self._size,
            shares=[self._share.scaled(slope)],
            unseen_errors=[unseen.scaled(abs(slope)) for unseen in self._unseen_errors],
            is_error=part.linearise_at_primal,
        )
