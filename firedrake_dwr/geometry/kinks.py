"""Walls that are a polygon for a curve: where their facets meet in a row of slight angles.

A *ridge* is a vertex in 2D, or an edge in 3D, that two walls share. A *side* is a flat piece of wall. A *plain* side
has a vertex inside it, and so is more likely to be meant as flat.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..meshes.coarse_mesh import CoarseMesh
from .walls import areas, names_of_parts, parts_of, region_walls, signatures, unit


class Kinks:
    """The ridges of the walls whose true shape is not known.

    Attributes:
        walls: Those facets.
        vertices: [wall, vertex], their numbers.
        sizes: [wall], their lengths or areas.
        neighbours: [2, ridge], the walls that meet there.
        is_flat: [ridge]
        side: [wall]
        is_plain: [side]
    """

    least_angle = 1e-5
    """Less is taken for the rounding of a file."""
    slight_angle = np.radians(31)
    """Between two plain sides. A polygon with twelve corners or more passes for a circle."""
    coarse_angle = np.radians(55)
    """Between other sides. Gmsh cuts a circle into no fewer than seven."""
    evidence = np.array([1 / 2, 1 / 4, 1 / 5])
    """What a kink counts, by how many of its sides are plain. A row needs one in all. A ramp or a chamfer has less."""
    straight_ratio = 3
    """A plain side that is so many times as wide as the next is a straight wall, which a curve joins."""

    def __init__(self, roots: CoarseMesh, walls: np.ndarray) -> None:
        cell = roots.cell
        root, ridges = parts_of(roots, walls, cell.dim - 2)
        # The walls of each region make a surface of their own.
        regions = signatures(len(roots), roots.regions)[root, None]
        pairs = _pairs((names_of_parts(roots, walls, cell.dim - 2) + regions).ravel())
        self.walls = walls
        self.vertices = roots.vertices[root[:, None], parts_of(roots, walls, 0)[1]]
        self.neighbours = pairs // ridges.shape[1]

        at_ridges = areas(roots, walls, ridges)
        first, second = unit(at_ridges).reshape(-1, cell.dim)[pairs]
        self.sizes = np.linalg.norm(at_ridges, axis=2).mean(1)
        self._angles = 2 * np.arcsin((np.linalg.norm(first - second, axis=1) / 2).clip(max=1))
        self.is_flat = self._angles < self.least_angle

        owner = root[self.neighbours[0], None]
        corners = np.nonzero(cell.entities[ridges.ravel()[pairs[0]]])[1].reshape(len(owner), cell.dim - 1)[:, [0, -1]]
        self._ends = roots.vertices[owner, corners]
        self._segments = roots.origin[owner] + roots.vertex_offsets[owner, corners]

        self.side = components(len(walls), self.neighbours[:, self.is_flat])
        is_inner = self.lie_on(self.is_flat) & ~self.lie_on(~self.is_flat)
        self.is_plain = np.bincount(self.side, is_inner.any(1)) > 0

    @classmethod
    def of(cls, roots: CoarseMesh) -> Kinks | None:
        """The kinks of a mesh; None if it has none."""
        walls = np.setdiff1d(region_walls(roots), roots.true_facets)
        if roots.cell.dim == 1 or not len(walls):
            return None
        kinks = cls(roots, walls)
        return kinks if kinks.is_kink.any() else None

    def lie_on(self, chosen: np.ndarray) -> np.ndarray:
        """[wall, vertex]: whether it lies on one of the `chosen[ridge]`."""
        return np.isin(self.vertices, self._ends[chosen])

    @cached_property
    def is_kink(self) -> np.ndarray:
        """[ridge]: whether its angle is slight, and it is one of a row."""
        sides = self.side[self.neighbours]
        largest = np.where(self.is_plain[sides].all(0), self.slight_angle, self.coarse_angle)
        is_slight = ~self.is_flat & (self._angles <= largest)
        row = components(len(self.is_plain), sides[:, is_slight])
        distinct = np.unique(np.sort(sides[:, is_slight], 0), axis=1)
        evidence = np.bincount(row[distinct[0]], self.evidence[self.is_plain[distinct].sum(0)], len(row))
        return is_slight & (evidence[row[sides[0]]].round(9) >= 1)

    @cached_property
    def is_chord(self) -> np.ndarray:
        """[wall]: whether its side stands for a piece of a curve."""
        sides = self.side[self.neighbours[:, self.is_kink]]
        lengths = np.linalg.norm(np.diff(self._segments[self.is_kink], axis=1)[:, 0], axis=1)
        bordered = np.bincount(sides.ravel(), np.tile(np.where(lengths > 0, lengths, 1), 2), len(self.is_plain))
        widths = np.bincount(self.side, self.sizes) / np.where(bordered > 0, bordered, 1)
        narrowest = np.full(len(widths), np.inf)
        np.minimum.at(narrowest, sides, widths[sides[::-1]])
        return ((bordered > 0) & ~(self.is_plain & (widths > self.straight_ratio * narrowest)))[self.side]

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The point of a kink that is nearest to another. At a plane of symmetry, a chord has one with its image."""
        off_square = abs(self._angles - np.pi / 2)
        is_mirrored = (self.least_angle <= off_square) & (off_square <= self.coarse_angle / 2)
        start, end = self._segments[self.is_kink | (is_mirrored & self.is_chord[self.neighbours].any(0))].swapaxes(0, 1)
        along = unit(end - start)
        feet = start + along * ((point - start) * along).sum(1).clip(0, np.linalg.norm(end - start, axis=1))[:, None]
        return feet[np.linalg.norm(feet - point, axis=1).argmin()]


def components(count: int, links: np.ndarray) -> np.ndarray:
    """For so many things, the number of the group into which `links[2, link]` join each."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _pairs(names: np.ndarray) -> np.ndarray:
    """[2, pair]: the places of the names that stand exactly twice."""
    order = np.argsort(names, kind="stable")
    _, first, counts = np.unique(names[order], return_index=True, return_counts=True)
    return order[first[counts == 2] + np.arange(2)[:, None]]
