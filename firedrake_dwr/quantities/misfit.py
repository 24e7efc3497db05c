"""The sum of a `Misfit`, slab by slab. Its dual is loaded at the sensors, by the residuals' moments in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..forms.misfit import Misfit
from ..quadrature.sites import Sites
from ..slabs.objective import Share
from ..slabs.slab import Slab
from .valuation import BEST, PRIMAL, Valuation, View, last_time_in_slab


class MisfitWatcher:
    """`number` is that of the objective which the sensors read, and `sites` are their points."""

    def __init__(self, goal: Misfit, number: int, sites: Sites) -> None:
        self._goal = goal
        self._number = number
        self._sites = sites
        self._done = 0
        """The number of times in the slabs so far."""
        self._sums = np.zeros(2)
        self._shares: list[Share] = []
        self.sensed = np.full(goal.readings.shape, np.nan)
        """[time, sensor], of u_h; NaN on a slab that has no reading."""

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        goal = self._goal
        rows = slice(self._done, int(np.searchsorted(goal.times, last_time_in_slab(slab.end), side="right")))
        self._done = rows.stop
        weights = goal.weights[rows]
        if not weights.any():
            return
        places = ((goal.times[rows] - slab.start) / slab.step).clip(0, 1)
        sensed = np.array([self._read(view, slab, places) for view in views])
        self.sensed[rows] = sensed[PRIMAL]
        residuals = sensed - goal.readings[rows]
        self._sums += (weights * residuals**2).sum((1, 2))[[PRIMAL, BEST]] / 2
        # The mean of the two residuals is the secant of a square.
        loads = weights * residuals.mean(0)
        time = views[BEST].nodes_for(views[BEST].forms[self._number].objective)
        if len(places) > time.size:
            loads = time.values(places).T @ loads
            places = time.nodes
        for place, load in zip(places.tolist(), loads, strict=True):
            self._shares.append(
                Share(objective=self._number, slab=index, place=place, sites=self._sites, site_weights=load)
            )

    def _read(self, view: View, slab: Slab, places: np.ndarray) -> np.ndarray:
        """[place, sensor]"""

        def at(place: float) -> np.ndarray:
            share = Share(objective=self._number, place=place, sites=self._sites)
            return share.in_forms(view.forms).at_sites(slab, {"u": view.solution.cells})

        time = view.nodes_for(view.forms[self._number].objective)
        if len(places) <= time.size:
            return np.array([at(place) for place in places])
        return time.values(places) @ np.array([at(place) for place in time.nodes])

    def valuation(self) -> Valuation:
        value, enriched = self._sums.tolist()
        return Valuation(value=value, enriched=enriched, size=enriched, shares=self._shares)
