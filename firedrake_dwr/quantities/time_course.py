"""The course in time of a quantity that is one number at each instant."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..forms.events import Maximum
from ..forms.goals import Goal, terms_of
from ..slabs.objective import Share
from ..slabs.slab import Slab
from ..spaces.time_basis import TimeBasis
from .arithmetic import valuation_of, values_of
from .initial import Initial, initial_view
from .peak_course import PeakRecorder
from .sampled import SLOW_MODES, Remainder, SampledQuantity, Spot, without_top_modes
from .stiff_terms import beyond_projection
from .valuation import BEST, PRIMAL, ErrorLocation, Valuation, View, lies_within

INSTANT = 1e-6
"""A fast rate that brings the initial value into balance within this share of the run acts as a condition on it."""


class CourseRecorder:
    """Reads each term of a quantity at the nodes in time of each slab. `numbers` has the integrals' objectives, by id.

    A term is an integral, or the `Maximum` of an expression in space.
    """

    samples = 33
    """In each slab: several between any two turns of a polynomial of the highest degree."""

    def __init__(self, quantity: Goal, numbers: dict[int, int], window: tuple[float, float] | None) -> None:
        self.quantity = quantity
        terms = terms_of(quantity)
        self.numbers = {id(term): numbers[id(term.integrals()[0])] for term in terms}
        tops = (self.numbers[id(term)] for term in terms if isinstance(term, Maximum))
        self.peaks = {number: PeakRecorder(number) for number in tops}
        self._integrals = [number for number in self.numbers.values() if number not in self.peaks]
        self._window = window
        self.slabs: list[tuple[int, float, float]] = []
        """The index, the start and the end of each."""
        self.bases: dict[tuple[int, int], TimeBasis] = {}
        self.readings: dict[tuple[int, int], list[list[float]]] = {}
        """For each solution and integral, [slab, node]."""
        self.initial: list[float] = []
        """For each solution: the quantity of the initial value, if that has a meaning."""
        self.has_exact_initial = False
        """Whether that is of the initial value itself, and not of its interpolant."""
        self.hidden: list[tuple[int, Remainder]] = []
        """Where points may miss values: an objective, and how far that may move it."""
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
        self.solutions = len(views)
        for number, peaks in self.peaks.items():
            peaks.visit(index, slab, views)
            self.bases |= {(solution, number): peaks.nodes for solution in range(len(views))}
            self.rough.add(number)
        for solution, view in enumerate(views):
            for number in self._integrals:
                objective = view.forms[number].objective
                self.has_flux |= objective.flux is not None
                basis = self.bases[solution, number] = view.nodes_for(objective)
                nodal = [view.read(Share(objective=number, place=place), slab) for place in basis.nodes]
                self.readings.setdefault((solution, number), []).append(nodal)
                if basis.degree > view.solution.solver.time.degree:
                    self.rough.add(number)
        if index == 0:
            self._read_initial(slab, views)
        for number in self._integrals:
            for hidden, factor in views[BEST].forms[number].hidden(slab, views[BEST].solution.cells, at_all_times=True):
                doubt = Remainder(len(self.slabs) - 1, factor * hidden.sizes.sum(), ErrorLocation.of(index, hidden))
                self.hidden.append((number, doubt))
            if len(views) > 1 and views[BEST].forms[number].objective.is_projected:
                self.beyond.setdefault(number, []).append(beyond_projection(views, number, slab))

    def _read_initial(self, slab: Slab, views: Sequence[View]) -> None:
        objectives = {number: views[BEST].forms[number].objective for number in self.numbers.values()}
        if not all(objectives[number].reads_values_only for number in self.peaks):
            return
        for view in views:
            if start := initial_view(view, slab, self.has_flux):
                value = values_of(self.quantity, partial(self._initially, start))
                self.initial += [value] if np.isfinite(value) else []
        self.has_exact_initial = bool(self.initial) and all(own.reads_values_only for own in objectives.values())

    def _initially(self, start: Initial, part: Goal) -> float:
        """An interpolant may lie on the other side of a level, so it stands in only where slopes are needed."""
        number = self.numbers[id(part)]
        forms = start.view.forms[number]
        if number in self.peaks:
            return self.peaks[number].initially(forms.of_initial, start.slab) if forms.of_initial.objective.final else 0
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
        self._solutions = range(recorder.solutions)
        self._peaks = {number: peaks.course for number, peaks in recorder.peaks.items()}
        for number, peaks in self._peaks.items():
            self._readings |= {(solution, number): rows for solution, rows in enumerate(peaks.readings)}
        self._level = level
        self._sign = sign
        indices, self.starts, self.ends = np.transpose(recorder.slabs)
        self.indices = indices.astype(int)
        self.groups = np.zeros(len(indices), dtype=int)
        self.lattice = recorder.places[:, None]
        self.spacing = np.array([np.diff(recorder.places).max(initial=0)])
        everywhere = np.broadcast_to(self.lattice, (len(indices), *self.lattice.shape))
        self.heights = [self.at(solution, np.arange(len(indices)), everywhere) for solution in self._solutions]

    def _of_part(self, solution: int, regions: np.ndarray, places: np.ndarray, part: Goal) -> np.ndarray:
        """[region, place]: its integral Q, or its top."""
        key = self._solutions[solution], self._numbers[id(part)]
        return (self._bases[key].values(places) @ self._readings[key][regions, :, None])[..., 0]

    def at(self, solution: int, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        def of_part(part: Goal) -> np.ndarray:
            integrals = self._of_part(solution, regions, points[..., 0], part)
            return integrals if type(part).value is Goal.value else np.vectorize(part.value, otypes=[float])(integrals)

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
        of_peaks = [(number, doubt) for number, peaks in self._peaks.items() for doubt in peaks.doubts()]
        for number, doubt in self._recorder.hidden + of_peaks:
            shifts = doubt.size, -doubt.size
            moved = [self._moved_by({number: self._readings[last, number] + by}, [doubt.region]) for by in shifts]
            found.append(replace(doubt, size=np.max(moved)))
        return [remainder for remainder in found if remainder.size > 0]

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
            number = self._numbers[id(part)]
            if number in self._peaks:
                shares = self._peaks[number].shares(region, place)
            else:
                share = Share(objective=number, slab=int(self.indices[region]), place=float(place))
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
