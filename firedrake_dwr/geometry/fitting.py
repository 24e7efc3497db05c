"""Charts that take a mesh's walls to their true shape: vertices first, then edges, then faces, in rising degrees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..meshes.charts import Charts, to_one_side
from ..meshes.coarse_mesh import CoarseMesh
from .folds import least_degree, unfolded
from .nodes import Nodes, blending
from .walls import names_of_parts, roots_at

DEGREES = {
    "triangle": (2, 4, 8, 12, 16),
    "quadrilateral": (2, 4, 8, 12, 16),
    "tetrahedron": (2, 4, 6, 8, 10),
    "prism": (2, 4, 6, 8),
    "hexahedron": (2, 4, 6, 8),
}
"""Each degree starts from the last. Points that are projected from so near are spaced evenly, and fit far better."""
MANY_NODES = 300_000
"""Charts with fewer go through all degrees, which cost little and might find a narrow feature."""
ACCURACY = 1e-11
"""What a chart's last two degrees may add, over its cell's size."""
ACCURACY_IF_MANY = 1e-5
"""`ACCURACY` for charts with `MANY_NODES`, where each further degree costs much memory."""
VERTEX_REACH = 0.1
"""A vertex that is off by more than this share of its cell's size was not made for the shape."""
REACH = 0.35
"""The share by which other points may move. An arc of 120° lies 0.29 of its chord from that."""


class Shape(Protocol):
    """The true shape of some of a mesh's walls."""

    facets: np.ndarray
    """The walls that it may bend, as `root * facets + facet`."""
    known: np.ndarray
    """Those, and the walls that it knows to be flat."""

    def nearest(self, points: np.ndarray, entities: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The points of the shape next to `points[point, axis]`, or a `ValueError` if one is beyond `reach[point]`.

        `entities[point]` is the name of the vertex, edge or face of `facets` that holds the point.
        """

    def hidden_gaps(self, roots: CoarseMesh) -> np.ndarray:
        """[root]: how far its chart lies from the shape where that has narrow features."""


@dataclass(frozen=True)
class Fit:
    """Roots in degree one, with charts that follow a shape and fold nowhere.

    Attributes:
        roots: Those roots.
        facets: The walls that the shape bends.
        seen: [root], how far its chart is known to miss the shape. The term `geometry` covers that.
        hidden: [root], how far it misses a narrow feature that lies between its nodes.
        roughness: [root], what the chart's two highest degrees add. Leaves interpolate a rough one badly.
    """

    roots: CoarseMesh
    facets: np.ndarray
    seen: np.ndarray
    hidden: np.ndarray
    roughness: np.ndarray


def fitted(roots: CoarseMesh, shape: Shape, is_given: bool = True) -> Fit:
    """Fit a mesh to a shape, or raise a `ValueError`. The vertices of one that `is_given` must lie nearly on it."""
    roots = roots.with_charts(roots.bends)
    at_vertices = roots.bends.with_roots(roots_at(roots, shape.facets, 0))
    roots = roots.with_charts(_snapped(roots, at_vertices, shape, [0], VERTEX_REACH if is_given else REACH))
    inner = list(range(1, roots.cell.dim))
    on_shape = roots_at(roots, shape.facets, 1)
    charts = roots.bends.with_roots(on_shape)
    degrees = DEGREES[roots.cell.name]
    for degree in [degree for degree in degrees if degree >= charts.basis.degree] or [charts.basis.degree]:
        charts = _snapped(roots, charts.in_degree(degree), shape, inner, REACH)
        has_many = charts.bends[..., 0].size > MANY_NODES
        accuracy = ACCURACY_IF_MANY if has_many else ACCURACY
        allowed = np.maximum(accuracy * roots.sizes, 100 * roots.rounding)
        if has_many and degree >= 4 and (_loss(roots, charts, degree - 2) <= allowed).all():
            break
    degree = next((n + 2 for n in range(2, degree - 2) if (_loss(roots, charts, n) <= allowed).all()), degree)
    charts = charts.in_degree(degree)
    roughness = _loss(roots, charts, degree - 2)

    roots = unfolded(roots.with_charts(charts), shape.facets)
    # The nodes of the next degree lie between the charts' own, where those miss the shape most.
    finer = roots.bends.with_roots(on_shape).in_degree(degree + 1)
    misfit = replace(finer, bends=_snapped(roots, finer, shape, inner, REACH, is_one_sided=True).bends - finer.bends)
    roots = replace(
        roots,
        charts=replace(roots.bends, least_degree=least_degree(roots)),
        misfit=replace(misfit, bends=misfit.bends.astype(np.float32)).without_straight(roots.rounding / 1000),
        true_facets=np.union1d(roots.true_facets, shape.known),
    )
    return Fit(roots, shape.facets, _heights(roots, misfit), shape.hidden_gaps(roots), roughness)


def _snapped(
    roots: CoarseMesh, charts: Charts, shape: Shape, dims: list[int], reach: float, is_one_sided: bool = False
) -> Charts:
    """The charts, with their nodes on the shape inside the entities of some dimensions, within `reach` sizes.

    If it `is_one_sided`, they move as far, but `to_one_side`.
    """
    basis = charts.basis
    nodes = Nodes(roots, charts.roots, basis)
    bends = charts.bends.copy()
    for dim in dims:
        chosen = np.flatnonzero(np.isin(nodes.entities, names_of_parts(roots, shape.facets, dim)))
        row, node = nodes.row[chosen], nodes.node[chosen]
        root = charts.roots[row]
        points = roots.origin[root] + roots.straight_offsets(root, basis.nodes[node, None])[:, 0] + bends[row, node]
        found = shape.nearest(points, nodes.entities[chosen], reach * roots.sizes[root])
        moves = np.zeros((len(nodes), roots.cell.dim))
        moves[chosen] = found - points
        if is_one_sided:
            moves = to_one_side(moves)
        if dim == 0:
            moves[chosen] *= abs(found - points).max(1, keepdims=True) > roots.rounding[root, None]
        bends += blending(basis, dim) @ moves[nodes.numbers]
    return replace(charts, bends=bends)


def _loss(roots: CoarseMesh, charts: Charts, degree: int) -> np.ndarray:
    """[root]: what interpolating in a lower degree changes in the charts."""
    return _heights(roots, replace(charts, bends=charts.basis.beyond(degree) @ charts.bends))


def _heights(roots: CoarseMesh, charts: Charts) -> np.ndarray:
    """[root]: the largest entry of its bend."""
    heights = np.zeros(len(roots))
    heights[charts.roots] = abs(charts.bends).max((1, 2), initial=0)
    return heights
