"""Walls that are a polygon for a curve: where their facets meet at slight angles, and a smooth shape through them."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import lagrange
from ..meshes.names import positions
from .nodes import Nodes, blending, entity_of_nodes
from .walls import areas, names_of_parts, parts_of, region_walls, roots_at, signatures, unit

_known: WeakKeyDictionary[CoarseMesh, Kinks | None] = WeakKeyDictionary()


def kinks_of(roots: CoarseMesh) -> Kinks | None:
    """The kinks in the walls whose true shape is not known; None if there are none."""
    if roots not in _known:
        walls = np.setdiff1d(region_walls(roots), roots.true_facets)
        kinks = Kinks(roots, walls) if roots.cell.dim > 1 and len(walls) else None
        _known[roots] = kinks if kinks is not None and len(kinks.segments) else None
    return _known[roots]


class Kinks:
    """A *ridge* is a vertex in 2D, or an edge in 3D, that two walls share. A *side* is a flat piece of wall.

    A ridge is a kink if its angle is slight, and if it is one of a row. A *plain* side has a vertex inside it, and so
    is more likely to be meant as flat.

    Attributes:
        segments: [kink, end, axis]. In 2D both ends are the same.
        smoothing: Added to the roots' bends, it gives a shape with the same vertices and no kinks.
    """

    least_angle = 1e-5
    """Less is taken for the rounding of a file."""
    slight_angle = np.radians(31)
    """Between two plain sides. A polygon with twelve corners or more passes for a circle."""
    coarse_angle = np.radians(55)
    """Between other sides. Gmsh cuts a circle into no fewer than seven."""
    evidence = np.array([1 / 2, 1 / 4, 1 / 5])
    """What a kink counts, by how many of its sides are plain. A row needs one in all. A ramp or a chamfer has less."""
    share_if_curved = 1 / 5
    """A parabola also meets its curve in the middle, and so lies this much nearer than its kinks would suggest."""
    straight_ratio = 3
    """A plain side that is so many times as wide as the next is a straight wall, which a curve joins."""

    def __init__(self, roots: CoarseMesh, walls: np.ndarray) -> None:
        cell = roots.cell
        root, ridges = parts_of(roots, walls, cell.dim - 2)
        # The walls of each region make a surface of their own.
        regions = signatures(len(roots), roots.regions)[root, None]
        pairs = _pairs((names_of_parts(roots, walls, cell.dim - 2) + regions).ravel())
        at_ridges = areas(roots, walls, ridges)
        normals = unit(at_ridges).reshape(-1, cell.dim)[pairs]
        angles = 2 * np.arcsin((np.linalg.norm(normals[0] - normals[1], axis=1) / 2).clip(max=1))
        neighbours = pairs // ridges.shape[1]
        is_flat = angles < self.least_angle
        side = _components(len(walls), neighbours[:, is_flat])

        ends = np.nonzero(cell.entities[ridges.ravel()[pairs[0]]])[1].reshape(len(angles), cell.dim - 1)[:, [0, -1]]
        owner = root[neighbours[0], None]
        vertices = roots.vertices[root[:, None], parts_of(roots, walls, 0)[1]]
        is_plain = np.zeros(side.max() + 1, dtype=bool)
        is_inner = np.isin(vertices, roots.vertices[owner, ends][is_flat])
        is_plain[side[(is_inner & ~np.isin(vertices, roots.vertices[owner, ends][~is_flat])).any(1)]] = True
        is_kink = self._in_rows(side[neighbours], angles, is_plain)
        segments = roots.origin[owner] + roots.vertex_offsets[owner, ends]
        self.segments = segments[is_kink]
        if not is_kink.any():
            return

        sizes = np.linalg.norm(at_ridges, axis=2).mean(1)
        lengths = np.linalg.norm(np.diff(self.segments, axis=1)[:, 0], axis=1) if cell.dim == 3 else 1.0
        is_bent = self._are_bent(side, side[neighbours[:, is_kink]], sizes, lengths, is_plain)[side]
        weights = np.where(is_bent, 1, 1e6) * sizes ** (-1 / (cell.dim - 1))
        normals = _smooth_normals(roots, walls, vertices, neighbours[:, is_flat | is_kink], weights)
        # Only the facets at a plain side's ends get a bend, which must then make up for the whole side.
        factors = np.where(is_plain, np.bincount(side) ** (2 / (cell.dim - 1)), 1.0)[side]
        factors[np.isin(root, roots.bends.roots)] *= self.share_if_curved
        is_free = ~is_plain[side, None] & ~np.isin(vertices, roots.vertices[owner, ends][is_kink])
        # Against a plane of symmetry, a wall has a kink with its mirror image.
        off_square = abs(angles - np.pi / 2)
        is_mirrored = (
            is_bent[neighbours].any(0) & (off_square >= self.least_angle) & (off_square <= self.coarse_angle / 2)
        )
        self.segments = segments[is_kink | is_mirrored]
        self.smoothing = _hermite_bends(roots, *(array[is_bent] for array in (walls, normals, is_free, factors)))

    def _in_rows(self, sides: np.ndarray, angles: np.ndarray, is_plain: np.ndarray) -> np.ndarray:
        """[ridge]: whether it is a kink, from `sides[2, ridge]`."""
        between_plain = is_plain[sides].all(0)
        is_slight = (angles >= self.least_angle) & (
            angles <= np.where(between_plain, self.slight_angle, self.coarse_angle)
        )
        row = _components(len(is_plain), sides[:, is_slight])
        distinct = np.unique(np.sort(sides[:, is_slight], 0), axis=1)
        evidence = np.bincount(row[distinct[0]], self.evidence[is_plain[distinct].sum(0)], len(row))
        return is_slight & (evidence[row[sides[0]]] > 0.999)

    def _are_bent(
        self,
        side: np.ndarray,
        at_kinks: np.ndarray,
        sizes: np.ndarray,
        lengths: np.ndarray | float,
        is_plain: np.ndarray,
    ) -> np.ndarray:
        """[side]: whether it stands for a piece of a curve. `at_kinks[2, kink]` are the sides that meet there."""
        bordered = np.zeros(len(is_plain))
        np.add.at(bordered, at_kinks, np.broadcast_to(lengths, at_kinks.shape))
        widths = np.bincount(side, sizes) / np.where(bordered > 0, bordered, 1)
        narrowest = np.full(len(is_plain), np.inf)
        np.minimum.at(narrowest, at_kinks, widths[at_kinks[::-1]])
        return (bordered > 0) & ~(is_plain & (widths > self.straight_ratio * narrowest))

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The point of a kink that is nearest to another."""
        start, along = self.segments[:, 0], self._directions
        feet = start + along * ((point - start) * along).sum(1, keepdims=True).clip(0, self._lengths)
        return feet[np.linalg.norm(feet - point, axis=1).argmin()]

    @cached_property
    def _directions(self) -> np.ndarray:
        return unit(self.segments[:, 1] - self.segments[:, 0])

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.segments[:, 1] - self.segments[:, 0], axis=1, keepdims=True)


def _pairs(names: np.ndarray) -> np.ndarray:
    """[2, pair]: the places of the names that stand exactly twice."""
    order = np.argsort(names, kind="stable")
    _, first, counts = np.unique(names[order], return_index=True, return_counts=True)
    return order[first[counts == 2] + np.arange(2)[:, None]]


def _components(count: int, links: np.ndarray) -> np.ndarray:
    """For so many things, the number of the group into which `links[2, link]` join each."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _smooth_normals(
    roots: CoarseMesh, walls: np.ndarray, vertices: np.ndarray, neighbours: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[wall, vertex, axis]: the weighted mean normal of the walls at a vertex that `neighbours[2, pair]` join."""
    pair, first, second = np.nonzero(vertices[neighbours[0], :, None] == vertices[neighbours[1], None])
    fan = _components(vertices.size, neighbours[:, pair] * vertices.shape[1] + [first, second]).reshape(vertices.shape)
    sums = np.zeros((fan.max() + 1, roots.cell.dim))
    np.add.at(sums, fan, weights[:, None, None] * unit(areas(roots, walls, parts_of(roots, walls, 0)[1])))
    return unit(sums)[fan]


def _hermite_bends(
    roots: CoarseMesh, walls: np.ndarray, normals: np.ndarray, is_free: np.ndarray, factors: np.ndarray
) -> Charts:
    """The cubic bends with which each edge of the walls leaves its vertices at right angles to `normals[wall, vertex]`.

    Those are the edges of curved PN triangles (A. Vlachos, J. Peters, C. Boyd and J. L. Mitchell, 2001). At a vertex
    that `is_free`, as at the end of an arc, an edge mirrors its other end. `factors[wall]` multiply the bends.
    """
    cell = roots.cell
    basis = lagrange(cell, 3)
    root, edges = parts_of(roots, walls, 1)
    wall = np.arange(len(walls))[:, None, None]
    ends = np.nonzero(cell.entities[edges])[2].reshape(*edges.shape, 2)
    corners = parts_of(roots, walls, 0)[1]
    at_ends = wall, (ends[..., None] == corners[:, None, None]).argmax(3)
    jacobians = roots.jacobians(root, cell.vertices[corners])
    # [wall, edge, end, axis]: what each end's tangent, towards the other end, must gain.
    tangents = np.einsum("weaij,weaj->weai", jacobians[at_ends], cell.vertices[ends[..., ::-1]] - cell.vertices[ends])
    changes = -(tangents * normals[at_ends]).sum(3, keepdims=True) * normals[at_ends]
    changes = np.where(is_free[at_ends][..., None], changes[:, :, ::-1], changes)

    on_edges = np.nonzero(entity_of_nodes(basis) == edges[..., None])[2].reshape(*edges.shape, 2)
    weights = cell.vertex_weights(basis.nodes)[on_edges[..., None], ends[:, :, None]]
    moves = factors[:, None, None, None] * (weights**2 * weights[..., ::-1]) @ changes
    bent = roots_at(roots, walls, 1)
    nodes = Nodes(roots, bent, basis)
    numbers = nodes.numbers[positions(bent, root)[:, None, None], on_edges]
    means = np.zeros((len(nodes), cell.dim))
    np.add.at(means, numbers, moves / np.bincount(numbers.ravel())[numbers, None])
    return Charts(bent, basis, blending(basis, 1) @ means[nodes.numbers], basis.degree)
