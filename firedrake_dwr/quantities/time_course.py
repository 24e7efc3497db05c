"""The course in time of a quantity that is one number at each instant."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ..forms.goals import Goal
from ..slabs.hidden_values import Hidden
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..spaces.time_basis import TimeBasis
from .arithmetic import valuation_of, values_of
from .initial import Initial, initial_view
from .sampled import SLOW_MODES, Remainder, SampledQuantity, Spot, without_top_modes
from .stiff_terms import beyond_projection
from .valuation import BEST, PRIMAL, ErrorLocation, Valuation, View, lies_within

INSTANT = 1e-6
"""A fast rate that brings the initial value into balance within this share of the run acts as a condition on it."""


class CourseRecorder:
    """Reads each integral of a quantity at the nodes in time of each slab. `numbers` has their objectives, by id."""

    samples = 33
    """In each slab: several between any two turns of a polynomial of the highest degree."""

    def __init__(self, quantity: Goal, numbers: dict[int, int], window: tuple[float, float] | None) -> None:
        self.quantity = quantity
        self.numbers = {id(part): numbers[id(part)] for part in quantity.integrals()}
        self._window = window
        self.slabs: list[tuple[int, float, float]] = []
        """The index, the start and the end of each."""
        self.bases: dict[tuple[int, int], TimeBasis] = {}
        self.readings: dict[tuple[int, int], list[list[float]]] = {}
        """For each solution and objective, [slab, node]."""
        self.initial: list[float] = []
        """For each solution: the quantity of the initial value, if that has a meaning."""
        self.hidden: list[tuple[int, int, Hidden, float]] = []
        """Where points may miss values: the region, the objective, what is hidden, and its factor."""
        self.beyond: dict[int, list[float]] = {}
        """For each projected objective, [slab]: what it surely has beyond its projection."""
        self.rough: set[int] = set()
        """The objectives whose course over a slab is no polynomial of the solution's degree."""
        self.has_flux = False

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        if not lies_within(slab, self._window):
            return
        self.places = views[PRIMAL].solution.solver.time.places(self.samples)
        self.slabs.append((index, slab.start, slab.end))
        for solution, view in enumerate(views):
            for number in self.numbers.values():
                objective = view.forms[number].objective
                self.has_flux |= objective.flux is not None
                basis = self.bases[solution, number] = view.nodes_for(objective)
                nodal = [view.read(Share(objective=number, place=place), slab) for place in basis.nodes]
                self.readings.setdefault((solution, number), []).append(nodal)
                if basis.degree > view.solution.solver.time.degree:
                    self.rough.add(number)
            if index == 0 and (start := initial_view(view, slab, self.has_flux)):
                value = values_of(self.quantity, partial(self._initially, start))
                self.initial += [value] if np.isfinite(value) else []
        for number in self.numbers.values():
            found = views[BEST].forms[number].hidden(slab, views[BEST].solution.cells, at_all_times=True)
            self.hidden += [(len(self.slabs) - 1, number, hidden, factor) for hidden, factor in found]
            if len(views) > 1 and views[BEST].forms[number].objective.is_projected:
                self.beyond.setdefault(number, []).append(beyond_projection(views, number, slab))

    def _initially(self, start: Initial, part: Goal) -> float:
        """An interpolant may lie on the other side of a level, so it stands in only where slopes are needed."""
        number = self.numbers[id(part)]
        forms = start.view.forms[number]
        if forms.objective.reads_values_only:
            return part.value(forms.initially(start.slab.mesh, start.slab.start))
        return part.value(start.view.read(Share(objective=number, place=0.0), start.slab))


class TimeCourse(SampledQuantity):
    """A recorded quantity, less a level and times a sign. Its regions are slabs. Where it has no value, it is −∞."""

    def __init__(self, recorder: CourseRecorder, level: float = 0.0, sign: float = 1.0) -> None:
        self._recorder = recorder
        self._quantity = recorder.quantity
        self._numbers = recorder.numbers
        self._bases = recorder.bases
        self._readings = {key: np.array(rows) for key, rows in recorder.readings.items()}
        self._solutions = range(len(self._readings) // len(self._numbers))
        self._level = level
        self._sign = sign
        indices, self.starts, self.ends = np.transpose(recorder.slabs)
        self.indices = indices.astype(int)
        self.lattice = recorder.places[:, None]
        self.spacing = np.array([np.diff(recorder.places).max(initial=0)])
        everywhere = np.broadcast_to(self.lattice, (len(indices), *self.lattice.shape))
        self.heights = [self.at(solution, np.arange(len(indices)), everywhere) for solution in self._solutions]

    def _of_part(self, solution: int, regions: np.ndarray, places: np.ndarray, part: Goal) -> np.ndarray:
        """[region, place]: its integral Q."""
        key = self._solutions[solution], self._numbers[id(part)]
        return (self._bases[key].values(places) @ self._readings[key][regions, :, None])[..., 0]

    def at(self, solution: int, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        def of_part(part: Goal) -> np.ndarray:
            integrals = self._of_part(solution, regions, points[..., 0], part)
            return integrals if part.is_linear_in_integrals else np.vectorize(part.value, otypes=[float])(integrals)

        heights = self._sign * (values_of(self._quantity, of_part) - self._level)
        return np.where(np.isfinite(heights), heights, -np.inf)

    def remainders(self) -> list[Remainder]:
        found = []
        last = self._solutions[BEST]
        smoothed = {
            number: self._readings[last, number] @ without_top_modes(self._bases[last, number]).T
            for number in self._recorder.rough
        }
        regions = np.arange(len(self.indices))
        shifted = [{n: self._readings[last, n] + np.c_[sizes]} for n, sizes in self._recorder.beyond.items()]
        if others := list(filter(None, [smoothed, *shifted])):
            sizes = SLOW_MODES * np.sum([self._moved_by(readings, regions) for readings in others], axis=0)
            found += [
                Remainder(n, sizes[n], ErrorLocation(int(self.indices[n]))) for n in np.flatnonzero(sizes).tolist()
            ]
        for region, number, hidden, factor in self._recorder.hidden:
            shift = factor * hidden.sizes.sum()
            moved = [self._moved_by({number: self._readings[last, number] + by}, [region]) for by in (shift, -shift)]
            found.append(Remainder(region, np.max(moved), ErrorLocation.of(int(self.indices[region]), hidden)))
        return found

    def _moved_by(self, readings: dict[int, np.ndarray], regions: Any) -> np.ndarray:
        """[region]: the most that the best solution's quantity changes with other readings of some objectives."""
        other = copy(self)
        other._readings = self._readings | {(self._solutions[BEST], number): rows for number, rows in readings.items()}
        everywhere = np.broadcast_to(self.lattice, (len(regions), *self.lattice.shape))
        with np.errstate(invalid="ignore"):
            changes = other.at(BEST, np.asarray(regions), everywhere) - self.heights[BEST][regions]
        return np.nan_to_num(abs(changes), posinf=0).max(1)

    def starts_with_an_impulse(self, peak: Spot) -> bool:
        """Whether a stiff term passes so little in the first slab that it tops a later peak only for an `INSTANT`."""
        passed = abs(self.heights[BEST][0]).mean() * (self.ends[0] - self.starts[0])
        is_brief = passed < INSTANT * (self.ends[-1] - self.starts[0]) * abs(peak.height)
        return bool(self._recorder.beyond and peak.region and is_brief)

    def unread(self) -> np.ndarray:
        """The regions on which some integral stops having a value. Nothing is known of the quantity there."""
        is_read = np.all([np.isfinite(rows).all(1) for rows in self._readings.values()], axis=0)
        return np.flatnonzero(~is_read & np.append(bool(self._recorder.initial), is_read[:-1]))

    def valuation_at(self, region: int, place: float) -> Valuation:
        """The value and the linearisation of the quantity itself, at a place in a slab."""

        def of_part(part: Goal) -> Valuation:
            spot = np.array([region]), np.array([[place]])
            primal, best = (self._of_part(solution, *spot, part).item() for solution in (PRIMAL, BEST))
            share = Share(objective=self._numbers[id(part)], slab=int(self.indices[region]), place=float(place))
            shares = [share.scaled(part.slope(primal, best))]
            return Valuation(
                value=part.value(primal), enriched=part.value(best), size=abs(part.value(best)), shares=shares
            )

        return valuation_of(self._quantity, of_part)

    def shares(self, regions: np.ndarray, points: np.ndarray, weights: np.ndarray) -> list[Share]:
        return [
            share.scaled(self._sign * weight)
            for region, (place,), weight in zip(regions, points, weights, strict=True)
            for share in self.valuation_at(region, place).shares
        ]

    def times(self, places: np.ndarray) -> np.ndarray:
        """[region, place]"""
        return self.starts[:, None] * (1 - places) + self.ends[:, None] * places

    def where(self, spot: Spot) -> tuple[float, None]:
        return float(self.times(spot.point)[spot.region, 0]), None

    def course(self) -> np.ndarray:
        """[time or value, sample] of the quantity of u_h."""
        values = self._level + self._sign * self.heights[PRIMAL]
        return np.array([self.times(self.lattice[:, 0]).ravel(), values.ravel()])
