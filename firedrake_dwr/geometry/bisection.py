"""More roots where one polynomial cannot follow the shape: conforming bisection of triangles and tetrahedra.

A cell that loses an edge loses its longest too, which keeps the angles (M.-C. Rivara, 1984).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import lagrange
from ..meshes.names import positions, scramble
from .folds import TooCoarseError
from .walls import names_of_parts, place_of

DEGREE = 4
"""The degree in which children take over their parent's chart. It is a start for their own."""


class Children(NamedTuple):
    """The cells into which bisection has cut some roots, and the roots that it has left whole."""

    parents: np.ndarray
    vertices: np.ndarray
    """[child, vertex]: their numbers, which go on from those of the roots."""
    corners: np.ndarray
    """[child, vertex, axis], in the reference coordinates of the parent."""
    is_outer: np.ndarray
    """[child, vertex]: whether the facet opposite it lies in the same facet of the parent."""


def bisected(roots: CoarseMesh, facets: np.ndarray) -> tuple[CoarseMesh, np.ndarray]:
    """The mesh with all edges of some facets halved, and the parent of each of its roots; or a `TooCoarseError`."""
    cell = roots.cell
    children = _children(roots, facets)
    straight = _straight_mesh(roots, children)
    basis = lagrange(cell, DEGREE)
    bent, _ = roots.bends.rows_of(children.parents)
    bends = roots.bends.at(children.parents[bent], cell.vertex_weights(basis.nodes) @ children.corners[bent])
    finer = straight.with_charts(Charts(bent, basis, bends))
    before, after = (np.linalg.det(cell.axes(mesh.vertex_offsets)) for mesh in (straight, finer))
    if (after / before <= 0).any():
        raise TooCoarseError(f"A thin cell near {place_of(finer.origin[(after / before).argmin()])} cannot be halved.")
    return finer, children.parents


def _children(roots: CoarseMesh, facets: np.ndarray) -> Children:
    """Cuts each cell at the longest of its edges that are to be halved, until none is left."""
    cell = roots.cell
    ends = np.nonzero(cell.edges)[1].reshape(-1, 2)
    halved = _edges_to_halve(roots, ends, facets)
    parents = np.arange(len(roots))
    vertices = roots.vertices
    corners = np.tile(cell.vertices, (len(roots), 1, 1))
    is_outer = np.full(vertices.shape, True)
    while (ranks := positions(halved, scramble(vertices)[:, ends].sum(2))).max() >= 0:
        cut = np.flatnonzero(ranks.max(1) >= 0)
        rows = np.concatenate([np.arange(len(parents)), cut])
        parents, vertices, corners, is_outer = (array[rows] for array in (parents, vertices, corners, is_outer))
        first, second = ends[ranks[cut].argmax(1)].T
        middles = (corners[cut, first] + corners[cut, second]) / 2
        for children, kept, replaced in (cut, first, second), (len(ranks) + np.arange(len(cut)), second, first):
            vertices[children, replaced] = roots.vertices.max() + 1 + ranks[cut].max(1)
            corners[children, replaced] = middles
            is_outer[children, kept] = False
    return Children(parents, vertices, corners, is_outer)


def _straight_mesh(roots: CoarseMesh, children: Children) -> CoarseMesh:
    """The children as roots with no bends, and with the labels of their parents."""
    parents = children.parents
    count = len(roots.cell.facets)
    old_facets = np.where(children.is_outer, count * parents[:, None] + np.arange(count), -1).ravel()
    return replace(
        roots.on_corners(roots.origin[parents, None] + roots.straight_offsets(parents, children.corners)),
        vertices=children.vertices,
        boundary=np.flatnonzero(np.isin(old_facets, roots.boundary)),
        true_facets=np.flatnonzero(np.isin(old_facets, roots.true_facets)),
        facet_labels={label: np.flatnonzero(np.isin(old_facets, old)) for label, old in roots.facet_labels.items()},
        regions={label: np.flatnonzero(np.isin(parents, old)) for label, old in roots.regions.items()},
    )


def _edges_to_halve(roots: CoarseMesh, ends: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The names of the facets' edges and of those that must go with them, from the shortest to the longest."""
    names, first, edges = np.unique(scramble(roots.vertices)[:, ends].sum(2), return_index=True, return_inverse=True)
    lengths = np.linalg.norm(np.diff(roots.vertex_offsets[:, ends], axis=2), axis=3).ravel()[first]
    order = np.argsort(lengths, kind="stable")
    ranks = np.argsort(order)[edges.reshape(len(roots), -1)]
    is_halved = np.isin(names[order], names_of_parts(roots, facets, 1))
    while not is_halved[longest := ranks[is_halved[ranks].any(1)].max(1)].all():
        is_halved[longest] = True
    return names[order][is_halved]
