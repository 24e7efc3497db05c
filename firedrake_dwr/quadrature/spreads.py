"""Quadrature for a delta that moves, or is spread over a segment or a bore.

Its support has up to three parameters: the time, the way around, and the way along. Each in turn is cut where it passes
from cell to cell, and gets Gauss points in between.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre

from ..meshes.labels import Entities, Spread
from ..meshes.leaf_mesh import LeafMesh
from .sites import Sites
from .timeline import distinct

TIME, AROUND, ALONG = range(3)
FIRST_CUTS = {TIME: 8, AROUND: 8, ALONG: 1}
"""A curve that bends may leave a cell and come back, and Gauss points do not integrate it exactly."""
SECTIONS = 6
ROUNDS = 8
"""A stretch whose ends lie in two cells is divided so often into so many, which finds the crossing to 6e-7."""
SHORTEST = 1e-9
"""Cuts in time that are closer differ only by rounding."""
INSTANT = 1e-4
"""The share of its stretch of a step over which a moving point is held."""

Places = Callable[[np.ndarray], np.ndarray]
"""Gives [time, entry] of a `Spread`'s `entries`."""


@dataclass(frozen=True)
class Support:
    """Where a spread lies during one step."""

    spread: Spread
    places: Places
    start: float = 0.0
    step: float = 0.0

    @property
    def parameters(self) -> list[int]:
        """Those that it has. A sphere's way along goes from pole to pole."""
        spread = self.spread
        has_length = spread.has_end or (spread.has_radius and len(spread.point) == 3)
        has_each = spread.moves and self.step > 0, spread.has_radius, has_length
        return [parameter for parameter, has in enumerate(has_each) if has]

    def axis(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At some places in the step: its start [time, axis], the way to its end, and its radius [time, 1]."""
        dim = len(self.spread.point)
        start, end, radius = np.split(self.places(self.start + self.step * times), [dim, 2 * dim], axis=1)
        return start, end - start, radius

    def points(self, parameters: np.ndarray) -> np.ndarray:
        """[point, axis], for `parameters[point, 3]` from 0 to 1. Its measure is even in those."""
        start, way, radius = self.axis(parameters[:, TIME])
        along = parameters[:, ALONG, None]
        circle = np.stack([np.cos(2 * np.pi * parameters[:, AROUND]), np.sin(2 * np.pi * parameters[:, AROUND])], 1)
        if not self.spread.has_radius:
            return start + along * way
        if start.shape[1] == 2:
            return start + radius * circle
        if not self.spread.has_end:
            return start + radius * np.hstack([2 * np.sqrt(along * (1 - along)) * circle, 2 * along - 1])
        unit = way / np.linalg.norm(way, axis=1, keepdims=True)
        first = np.cross(unit, np.eye(3)[abs(unit).argmin(1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        return start + along * way + radius * (circle[:, :1] * first + circle[:, 1:] * np.cross(unit, first))

    def sites(self, mesh: LeafMesh, count: int, edges: np.ndarray) -> Sites:
        """A rule with so many Gauss points on each stretch. `edges` are further cuts in time, from 0 to 1.

        The part of a bore that lies in the domain has the whole weight, as a point on the boundary has.
        """
        nodes, gauss_weights = legendre.leggauss(count)
        parameters = np.zeros((1, 3))
        weights = np.ones(1)
        lengths_in_time = np.ones(1)
        for parameter in self.parameters:
            curve, starts, ends = self._stretches(mesh, parameters, parameter, edges)
            parameters = parameters[curve].repeat(count, 0)
            parameters[:, parameter] = (starts[:, None] + (ends - starts)[:, None] * (nodes + 1) / 2).ravel()
            weights = np.outer(weights[curve] * (ends - starts), gauss_weights / 2).ravel()
            lengths_in_time = (ends - starts if parameter == TIME else lengths_in_time[curve]).repeat(count)
        roots, reference = self._located(mesh, parameters)
        _, instant = np.unique(parameters[:, TIME], return_inverse=True)
        covered = np.bincount(instant, weights * (roots >= 0)) / np.bincount(instant, weights)
        is_kept = roots >= 0
        region = self.spread.region
        if isinstance(region, Entities):  # A field that lives there gets all that lies on its rim.
            points = self.points(parameters)
            is_kept &= mesh.forest.roots.touches(points, region) | (not region.has_cells)
            roots, reference = mesh.forest.roots.locate(points, region)
            is_kept &= roots >= 0
        elif region is not None:
            is_kept &= np.isin(roots, mesh.forest.roots.cells(region))
        weights = weights[is_kept] / covered[instant[is_kept]]
        if TIME not in self.parameters:
            return Sites(roots[is_kept], reference[is_kept], weights)
        held = INSTANT * lengths_in_time[is_kept]
        spans = parameters[is_kept, TIME] + np.outer([-0.5, 0.5], held)
        return Sites(roots[is_kept], reference[is_kept], weights / (spans[1] - spans[0]), spans)

    def _located(self, mesh: LeafMesh, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots, reference = mesh.forest.roots.locate(self.points(parameters))
        if self.spread.has_radius:
            # A bore may be far smaller than the overhang that `locate` allows.
            roots[mesh.forest.cell.distance(reference) > 1e-12] = -1
        return roots, reference

    def _leaves(self, mesh: LeafMesh, parameters: np.ndarray) -> np.ndarray:
        roots, reference = self._located(mesh, parameters)
        return np.where(roots < 0, -1, mesh.descend(roots.clip(min=0), reference)[0])

    def _stretches(
        self, mesh: LeafMesh, curves: np.ndarray, parameter: int, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where one parameter stays in a cell, from each of `curves[curve, 3]`: that curve, the start and the end.

        The parameters after it are taken at a few values, and cut at the crossings of all those.
        """
        cuts = np.linspace(
            0, 1, 1 + FIRST_CUTS[parameter] * (4 if parameter == ALONG and not self.spread.has_end else 1)
        )
        if parameter == TIME:
            cuts = np.append(distinct(np.union1d(cuts, edges), SHORTEST)[:-1], 1.0)
        inner = [(0.01, 0.5, 0.99) if own > parameter and own in self.parameters else (0,) for own in range(3)]
        probes = (curves[:, None] + np.array(list(product(*inner)))).reshape(-1, 3)
        probe = np.arange(len(probes)).repeat(len(cuts) - 1)
        starts, ends = np.tile(cuts[:-1], len(probes)), np.tile(cuts[1:], len(probes))
        for _ in range(ROUNDS):
            places = np.linspace(starts, ends, 1 + SECTIONS, axis=1)
            parameters = probes[probe].repeat(1 + SECTIONS, 0)
            parameters[:, parameter] = places.ravel().clip(1e-9, 1 - 1e-9)
            row, section = np.nonzero(np.diff(self._leaves(mesh, parameters).reshape(places.shape)))
            probe, starts, ends = probe[row], places[row, section], places[row, section + 1]
            if not len(probe):
                break
        # The curves are laid end to end, with a gap after each.
        crossings = 2 * (probe // (len(probes) // len(curves))) + (starts + ends) / 2
        known = (2 * np.arange(len(curves))[:, None] + cuts).ravel()
        crossings = np.sort(crossings)
        is_new = np.diff(crossings, prepend=-1) > 1e-6
        is_new &= abs(crossings[:, None] % 2 - cuts).min(1, initial=1) > 1e-6
        curve, places = np.divmod(np.union1d(known, crossings[is_new]), 2)
        within = np.flatnonzero(np.diff(curve) == 0)
        return curve[within].astype(int), places[within], places[within + 1]
