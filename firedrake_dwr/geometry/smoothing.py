"""A guess at the smooth shape for which a polygon stands: the same vertices, and no kinks."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import lagrange
from ..meshes.names import positions
from .kinks import Kinks, components
from .nodes import Nodes, blending, entity_of_nodes
from .walls import areas, parts_of, roots_at, unit

SHARE_IF_CURVED = 1 / 5
"""A parabola also meets its curve in the middle, and so lies this much nearer than its kinks would suggest."""
STRAIGHT_WEIGHT = 1e6
"""A curve takes the normal of a straight wall that it joins."""

_known: WeakKeyDictionary[CoarseMesh, Charts | None] = WeakKeyDictionary()


def smoothing_of(roots: CoarseMesh) -> Charts | None:
    """What that shape adds to the roots' bends; None if they have no kinks."""
    if roots not in _known:
        kinks = Kinks.of(roots)
        _known[roots] = None if kinks is None else _smoothing(roots, kinks)
    return _known[roots]


def _smoothing(roots: CoarseMesh, kinks: Kinks) -> Charts:
    cell = roots.cell
    is_plain = kinks.is_plain[kinks.side]
    # Only the facets at a plain side's ends get a bend, which must then make up for the whole side.
    factors = np.where(is_plain, np.bincount(kinks.side)[kinks.side] ** (2 / (cell.dim - 1)), 1.0)
    factors[np.isin(kinks.walls // len(cell.facets), roots.bends.roots)] *= SHARE_IF_CURVED
    is_free = ~is_plain[:, None] & ~kinks.lie_on(kinks.is_kink)
    of_walls = kinks.walls, _mean_normals(roots, kinks), is_free, factors
    return _hermite_bends(roots, *(array[kinks.is_chord] for array in of_walls))


def _mean_normals(roots: CoarseMesh, kinks: Kinks) -> np.ndarray:
    """[wall, vertex, axis]: the mean over the walls around it that no true corner parts. Small ones count most."""
    vertices = kinks.vertices
    neighbours = kinks.neighbours[:, kinks.is_flat | kinks.is_kink]
    pair, first, second = np.nonzero(vertices[neighbours[0], :, None] == vertices[neighbours[1], None])
    fan = components(vertices.size, neighbours[:, pair] * vertices.shape[1] + [first, second]).reshape(vertices.shape)
    weights = np.where(kinks.is_chord, 1, STRAIGHT_WEIGHT) * kinks.sizes ** (-1 / (roots.cell.dim - 1))
    normals = unit(areas(roots, kinks.walls, parts_of(roots, kinks.walls, 0)[1]))
    sums = np.zeros((fan.max() + 1, roots.cell.dim))
    np.add.at(sums, fan, weights[:, None, None] * normals)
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
