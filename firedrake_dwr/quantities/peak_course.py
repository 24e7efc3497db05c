"""The largest value of an expression in space, as a quantity in time. It is sought at each slab's nodes and ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..slabs.objective import GoalForms, Share
from ..slabs.slab import Slab
from ..spaces.time_basis import STEADY, TimeBasis
from .peak import Peak
from .peak_candidates import CellSampler, PeakCandidates, Regions
from .sampled import NEAR, SLOW_MODES, Remainder, Spot
from .valuation import BEST, EXTRA_NODES, PRIMAL, ErrorLocation, View

MAX_REGIONS = 128
"""So many cells are kept at each instant. `Regions.max_regions` has the reason."""


class PeakRecorder(CellSampler):
    """Keeps the cells that may hold the top of an objective, at each of the `instants` of each slab."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.indices: list[int] = []
        self._kept: list[Regions] = []
        self._course: PeakCourse | None = None

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        whole = self.sample(index, slab, views)
        time = views[BEST].solution.solver.time
        self.nodes: TimeBasis = time.in_degree(time.degree + EXTRA_NODES)
        self.instants = np.append(self.nodes.nodes, [0.0, 1.0])
        self.indices.append(index)
        self._kept += _contenders([self._at(whole, place) for place in self.instants], slab)
        self._course = None

    def _at(self, whole: Regions, place: float) -> Regions:
        values = whole.values @ self.time.values(place)[:, None]
        return replace(whole, values=values, heights=values)

    @property
    def course(self) -> PeakCourse:
        """Of the slabs so far."""
        if self._course is None:
            candidates = _AtInstants(self, self._kept, np.tile(self.instants, len(self.indices)))
            self._course = PeakCourse(self, candidates)
        return self._course

    def initially(self, forms: GoalForms, slab: Slab) -> float:
        """The top for the initial value itself, in the first slab's `GoalForms.of_initial`. Collective.

        An interpolant overshoots at a jump, so it only tells where to look.
        """
        values = self.on_regions(forms, slab, None, np.zeros(1))[:, None]
        (kept,) = _contenders([self.regions(0, slab, values, values)], slab)
        candidates = _AtInstants(self, [kept], np.zeros(1))
        points, _ = candidates.summits(BEST, only_highest=True)
        (share,) = candidates.shares(np.arange(len(points)), points, np.ones(len(points)))
        return max(kept.values.max(), forms.for_share(share).at_sites(slab, {}).max())


def _contenders(local: list[Regions], slab: Slab) -> list[Regions]:
    """For each instant: those of all ranks' regions that may hold the top. Collective."""

    def reduced(regions: Regions) -> Regions:
        return regions.contenders(regions.heights.max((0, 2, 3), initial=-np.inf), MAX_REGIONS)

    of_ranks = slab.mesh.comm.allgather(list(map(reduced, local)))
    return [reduced(Regions.joined(parts)) for parts in zip(*of_ranks, strict=True)]


class _AtInstants(PeakCandidates):
    """The regions of each instant are a group, and have no extent in time. `places[instant]` lies in its slab."""

    def __init__(self, sampler: CellSampler, by_instant: list[Regions], places: np.ndarray) -> None:
        super().__init__(sampler, Regions.joined(by_instant), STEADY, np.ones(1))
        self.groups = np.arange(len(by_instant)).repeat([len(regions.keys) for regions in by_instant])
        self._places = places

    def _places_of(self, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._places[self.groups[regions]]


class PeakCourse:
    """The tops that a recorder has seen. Its regions are the recorder's slabs.

    Attributes:
        readings: For each solution, [slab, node].
    """

    def __init__(self, recorder: PeakRecorder, candidates: _AtInstants) -> None:
        self._recorder = recorder
        self._candidates = candidates
        self._shape = len(recorder.indices), len(recorder.instants)
        self._tops = [candidates.highest_in_groups(solution) for solution in range(len(candidates.heights))]
        self._heights = np.array([[spot.height for spot in tops] for tops in self._tops])
        self.readings = self._heights.reshape(-1, *self._shape)[..., : recorder.nodes.size]

    def shares(self, region: int, place: float) -> list[Share]:
        """The terms of a functional that changes just as the interpolant of the tops does, at a place in a slab."""
        spots: list[Spot] = []
        weights = []
        for instant, weight in enumerate(self._recorder.nodes.values(place), region * self._shape[1]):
            peak = Peak(self._candidates, self._tops[PRIMAL][instant], self._tops[BEST][instant])
            spots += [peak.best, peak.primal]
            weights += list(weight * peak.weights())
        return self._candidates.shares_at(spots, np.array(weights))

    def doubts(self) -> list[Remainder]:
        """How far the best solution's tops may be off on each slab: by rivals, or between points and between nodes."""
        recorder = self._recorder
        candidates = self._candidates
        groups = candidates.groups
        region_of = groups // self._shape[1]
        gaps = self._heights[BEST, groups] - candidates.heights[BEST].max(1)
        sizes = candidates.rivalries(gaps, abs(self._heights[BEST] - self._heights[PRIMAL])[groups])
        found = []
        for region in np.unique(region_of[sizes > 0]).tolist():
            on_slab = np.where(region_of == region, sizes, 0)
            found.append(Remainder(region, on_slab.max(), shares=candidates.shares_of_changes(on_slab)))
        found += [
            replace(own, region=int(region_of[own.region]), size=own.size - NEAR * gaps[own.region])
            for own in candidates.remainders()
        ]
        best = self._heights[BEST].reshape(self._shape)
        for index, hidden in recorder.hidden:
            region = recorder.indices.index(index)
            found.append(Remainder(region, hidden.highest - best[region].min(), ErrorLocation.of(index, hidden)))
        # The top has a kink where it moves to another place, which no node shows if that is near an end.
        at_ends = self.readings[BEST] @ recorder.nodes.values(recorder.instants[-2:]).T - best[:, -2:]
        for region, size in enumerate(SLOW_MODES * abs(at_ends).max(1)):
            found.append(Remainder(region, size, ErrorLocation(recorder.indices[region])))
        return [doubt for doubt in found if doubt.size > 0]
