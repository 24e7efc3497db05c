"""An expression over space and time, kept only on those cells of each slab where its maximum may lie."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.lattice import INSIDE
from ..meshes.forest import Forest
from ..meshes.labels import Entities
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import Cells
from ..parallel import largest_over_ranks
from ..quadrature.sites import Sites
from ..slabs.hidden_values import Hidden
from ..slabs.objective import GoalForms, Share
from ..slabs.slab import Slab
from ..spaces.time_basis import TimeBasis
from .initial import initial_view
from .sampled import CAUTION, NEAR, SLOW_MODES, Remainder, SampledQuantity, Spot, without_top_modes
from .valuation import BEST, PRIMAL, ErrorLocation, View, lies_within


@dataclass(frozen=True)
class Regions:
    """Cells of some slabs.

    Attributes:
        slabs: [region, index or start or end]
        keys: The keys of the cells.
        corners: [region, vertex, axis] in its cell. One for a facet is the cell, flattened onto that.
        values: [region, solution, node, node in time]
        heights: [region, solution, node, place in time]
    """

    slabs: np.ndarray
    keys: np.ndarray
    corners: np.ndarray
    values: np.ndarray
    heights: np.ndarray
    max_regions = 2048
    """So many regions are kept, nearest to the top. More lie only on a ridge or a plateau, where any will do."""
    between_points = 0.5
    """A polynomial rises above its values on the lattice by less than this share of their range."""

    @classmethod
    def joined(cls, parts: Sequence[Regions]) -> Regions:
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))

    def contenders(self, tops: np.ndarray, most: int = max_regions) -> Regions:
        """The regions that may be the highest of some solution, or cannot be ruled out, given `tops[solution]`."""
        highest = self.heights.max((2, 3))
        reach = highest + self.between_points * np.ptp(self.heights, axis=(2, 3))
        reach[:, BEST] += CAUTION * abs(highest[:, BEST] - highest[:, PRIMAL])
        margins = (reach - tops).max(1)
        margins[(highest >= tops).any(1)] = np.inf  # The tops themselves are always kept.
        rows = np.sort(np.argsort(-margins, kind="stable")[: min(most, np.sum(margins >= 0))])
        return Regions(*(array[rows] for array in vars(self).values()))


def _regions_in(cells: Cells, support: Entities | None) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the corners of each region: of those cells, or those of their facets, that lie in a support."""
    cell = cells.forest.cell
    if support is None or support.has_cells:
        rows = np.arange(len(cells)) if support is None else np.flatnonzero(cells.region(support))
        return rows, np.broadcast_to(cell.vertices, (len(rows), *cell.vertices.shape))
    rows, facets = np.nonzero(cells.facets(support))
    distances = abs(cell.vertices[:, None] - cell.vertices).sum(2)
    nearest_in_facet = np.where(cell.facets[:, None], distances, np.inf).argmin(2)
    return rows, cell.vertices[nearest_in_facet[facets]]


class CellSampler:
    """Samples the objective with a given number on every cell of a slab, at the nodes of `basis` and of `time`."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.hidden: list[tuple[int, Hidden]] = []
        """What points may miss, with the index of its slab."""

    def sample(self, index: int, slab: Slab, views: Sequence[View]) -> Regions:
        """This rank's regions, with their heights at `places`. Collective."""
        best = views[BEST].forms[self.number]
        self.forest = slab.mesh.forest
        self.basis = best.lattice_basis
        self._rows, self._corners = _regions_in(slab.mesh.local, best.objective.region)
        self.is_polynomial = best.objective.is_polynomial
        self.hidden += [(index, found) for found, _ in best.hidden(slab, views[BEST].solution.cells, at_all_times=True)]
        self.time = views[BEST].nodes_for(best.objective)
        self.places = self.time.places(2 * self.time.size + 1)
        values = np.stack([self._sampled(view, slab) for view in views], 1)
        return self.regions(index, slab, values, values @ self.time.values(self.places).T)

    def regions(self, index: int, slab: Slab, values: np.ndarray, heights: np.ndarray) -> Regions:
        """This rank's regions on the slab that was sampled last, with the given values."""
        slabs = np.tile([index, slab.start, slab.end], (len(values), 1))
        return Regions(slabs, slab.mesh.local.keys[self._rows], self._corners, values, heights)

    def _sampled(self, view: View, slab: Slab) -> np.ndarray:
        """[local region, node, node in time]"""
        forms = view.forms[self.number]
        own = view.nodes_for(forms.objective)
        return self.time.interpolate(own, self.on_regions(forms, slab, view.solution.cells, own.nodes))

    def on_regions(self, forms: GoalForms, slab: Slab, cells: np.ndarray | None, places: np.ndarray) -> np.ndarray:
        """[local region, node, place], for the cell values of u if the forms hold it."""
        values = np.stack([forms.on_lattice(slab, cells, place, self.basis) for place in places], -1)[self._rows]
        if (region := forms.objective.region) is None or region.has_cells:
            return values
        return self.basis.values(self.forest.cell.vertex_weights(self.basis.nodes) @ self._corners) @ values


class CandidateRecorder(CellSampler):
    """Keeps the cells that may hold the objective's largest value of all, within a window of time."""

    def __init__(self, number: int, window: tuple[float, float] | None) -> None:
        super().__init__(number)
        self._window = window
        self._tops = np.array([-np.inf])
        self._kept: list[Regions] = []
        self.course: list[np.ndarray] = []
        """For each slab, [time or value, place]: the largest value of u_h in space."""
        self.initial: list[float] = []
        """For each solution: that of the initial value, if it has a meaning."""

    def visit(self, index: int, slab: Slab, views: Sequence[View]) -> None:
        if not lies_within(slab, self._window):
            return
        comm = slab.mesh.comm
        local = self.sample(index, slab, views)
        in_time = largest_over_ranks(comm, local.heights.max((0, 2), initial=-np.inf))
        self.course.append(np.array([slab.start + slab.step * self.places, in_time[PRIMAL]]))
        self._tops = np.maximum(self._tops, in_time.max(1))
        of_ranks = comm.allgather(local.contenders(self._tops))
        self._kept = [Regions.joined(self._kept + of_ranks).contenders(self._tops)]
        for view in views if index == 0 else ():
            if start := initial_view(view, slab, with_data=False):
                highest = self._sampled(start.view, start.slab).max(initial=-np.inf)
                self.initial.append(largest_over_ranks(comm, [highest])[0])

    def candidates(self) -> PeakCandidates:
        return PeakCandidates(self, self._kept[0], self.time, self.places)


class PeakCandidates(SampledQuantity):
    """A sampled expression on regions whose values are in the basis `time`, and whose heights are at `places`.

    It is the same on all ranks.
    """

    def __init__(self, sampler: CellSampler, regions: Regions, time: TimeBasis, places: np.ndarray) -> None:
        self._is_polynomial = sampler.is_polynomial
        self._number = sampler.number
        self._regions = regions
        self._forest: Forest = sampler.forest
        self._basis: Basis = sampler.basis
        self._time = time
        nodes = self._basis.nodes
        self.groups = np.zeros(len(regions.keys), dtype=int)
        self.lattice = np.column_stack([nodes.repeat(len(places), 0), np.tile(places, len(nodes))])
        self.heights = [heights.reshape(len(heights), -1) for heights in self._regions.heights.swapaxes(0, 1)]
        self.spacing = np.append(np.full(nodes.shape[1], 0.5 / self._basis.degree), np.ptp(places) / len(places))

    def at(self, solution: int, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        in_time = self._basis.values(points[..., :-1]) @ self._regions.values[regions, solution]
        return (in_time * self._time.values(points[..., -1])).sum(-1)

    def remainders(self) -> list[Remainder]:
        """One for each slab, which stands at the region that comes nearest to the top."""
        if self._is_polynomial:
            return []
        values = self._regions.values[:, BEST]
        lower = lagrange(self._basis.cell, self._basis.degree - 2)
        in_space = lower.values(self._basis.nodes) @ self._basis.values(lower.nodes) @ values
        by_cell, by_step = (
            abs(values - part).max((1, 2)) for part in (in_space, values @ without_top_modes(self._time).T)
        )
        sizes = SLOW_MODES * (by_cell + by_step)
        tops = self.heights[BEST].max(1)
        excess = (sizes - NEAR * (self.tops_of(tops) - tops)).clip(min=0)
        slabs = self._regions.slabs[:, 0].astype(int)
        remainders = []
        for slab in np.unique(slabs[excess > 0]).tolist():
            (rows,) = np.nonzero((slabs == slab) & (excess > 0))
            shares = excess[rows] / excess[rows].sum() / (by_cell + by_step)[rows]
            location = ErrorLocation(slab, shares @ by_step[rows], self._regions.keys[rows], shares * by_cell[rows])
            worst = rows[excess[rows].argmax()]
            remainders.append(Remainder(worst, sizes[worst], location))
        return remainders

    def inside(self, points: np.ndarray) -> np.ndarray:
        points = points.clip(0, 1)
        points[..., :-1] = self._forest.cell.drawn_inside(points[..., :-1])
        return points

    def _cells(self, regions: np.ndarray) -> Cells:
        keys = self._regions.keys[regions]
        return Cells(self._forest, keys, Cells(self._forest, keys).in_root(self._regions.corners[regions]))

    def _places_of(self, regions: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[region]: where in its slab's time a point lies."""
        return points[:, -1]

    def shares(self, regions: np.ndarray, points: np.ndarray, weights: np.ndarray) -> list[Share]:
        centre = self._forest.cell.centre
        cells = self._cells(regions)
        # A gradient has a value on each side of a facet.
        reference = cells.in_root((centre + INSIDE * (points[:, :-1] - centre))[:, None])[:, 0]
        instants, instant_of = np.unique(
            np.column_stack([self._regions.slabs[regions, 0], self._places_of(regions, points)]),
            return_inverse=True,
            axis=0,
        )
        shares = []
        for number, (slab, place) in enumerate(instants):
            rows = instant_of.ravel() == number
            sites = Sites(cells.root[rows], reference[rows])
            shares.append(
                Share(objective=self._number, slab=int(slab), place=place, sites=sites, site_weights=weights[rows])
            )
        return shares

    def where(self, spot: Spot) -> tuple[float, tuple[float, ...]]:
        _, start, end = self._regions.slabs[spot.region]
        place = spot.point[-1]
        coordinates = self._cells(np.array([spot.region])).exact_coordinates(spot.point[None, None, :-1])
        return float(start * (1 - place) + end * place), tuple(coordinates.ravel().tolist())
