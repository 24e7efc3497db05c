"""Where the nodes of a file's elements lie, in the order in which meshio gives them."""

from __future__ import annotations

import re
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..errors import UnsupportedError
from ..meshes.lagrange import Basis, lagrange
from ..meshes.polynomials import powers_of
from ..meshes.reference import ReferenceCell, reference_cell

SHAPES = {"vertex": "vertex", "line": "interval", "curve": "interval", "triangle": "triangle", "quad": "quadrilateral",
          "quadrilateral": "quadrilateral", "tetra": "tetrahedron", "tetrahedron": "tetrahedron", "wedge": "prism",
          "pyramid": "pyramid", "hexahedron": "hexahedron"}  # fmt: skip
CORNERS = {
    "vertex": "0",
    "interval": "0 1",
    "triangle": "00 10 01",
    "quadrilateral": "00 10 11 01",
    "tetrahedron": "000 100 010 001",
    "prism": "000 100 010 001 101 011",
    "pyramid": "000 100 110 010 001",
    "hexahedron": "000 100 110 010 001 101 111 011",
}
"""The reference coordinates of the corners."""
SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 304 0321",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
"""The corners of each facet, in the order of Exodus."""
HIGHEST_DEGREE = 10
"""Gmsh's own, in 1D and 2D."""
SAMPLED_CELLS = 200
"""So many tell the order of their nodes."""


def shape_of(kind: str) -> str:
    """The name of an element's cell."""
    if (name := SHAPES.get(re.sub(r"\d|vtk_lagrange_", "", kind.lower()))) is None:
        raise UnsupportedError(f"Meshes of {kind} cells are not supported.")
    return name


def corners_of(cell: ReferenceCell) -> np.ndarray:
    """[corner, axis]: the `CORNERS` as numbers."""
    return np.array([list(map(int, corner)) for corner in CORNERS[cell.name].split()])


def vertex_order(cell: ReferenceCell) -> np.ndarray:
    """[vertex of the reference cell]: its place among an element's corners."""
    return cell.vertex_weights(corners_of(cell)).argmax(0)


def without_pyramids(kind: str, nodes: np.ndarray, points: np.ndarray) -> tuple[str, np.ndarray]:
    """The kind and the nodes of some elements, with a pyramid as the hexahedron whose top has shrunk to its apex."""
    if shape_of(kind) != "pyramid":
        return kind, nodes
    columns = [0, 1, 2, 3, 4, 4, 4, 4]
    if nodes.shape[1] > 5:
        ends = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 4], [1, 4], [2, 4], [3, 4]])
        columns += [4] * 4 + list(5 + _nearest(np.eye(5)[ends].mean(1), points[nodes[:SAMPLED_CELLS]]))
    return "hexahedron", nodes[:, columns]


def geometry_of(kind: str, given: np.ndarray) -> tuple[Basis, np.ndarray]:
    """A basis that holds elements with the nodes `given[element, node, axis]`, and the matrix from those to its own."""
    cell = reference_cell(shape_of(kind))
    count = given.shape[1]
    corners = corners_of(cell)
    has_gmsh_order = cell.dim < 3 and not kind.endswith("QUADRILATERAL")
    for degree in range(1, HIGHEST_DEGREE + 1 if has_gmsh_order else 3):
        powers = powers_of(cell, degree)
        if degree == 2 and count == len(corners) + len(cell.edges):  # serendipity
            powers = powers[sum(powers[:, axes].sum(1) == 2 for axes in cell.factor_axes) <= 1]
        if len(powers) != count:
            continue
        nodes = _second_order(cell, corners, given) if degree == 2 else _nodes(cell.name, corners, degree)
        basis = lagrange(cell, degree)
        wanted = ((2 * basis.nodes[:, None] - 1) ** powers).prod(2)
        known = ((2 * nodes[:, None] - 1) ** powers).prod(2)
        matrix = np.linalg.solve(known.T, wanted.T).T
        return basis, np.where(abs(matrix - matrix.round()) < 1e-11, matrix.round(), matrix)
    raise UnsupportedError(
        f"Cells of the type {kind} with {count} nodes are not supported: save the mesh in first or second order."
    )


def _second_order(cell: ReferenceCell, corners: np.ndarray, given: np.ndarray) -> np.ndarray:
    """[node, axis]. Formats disagree on the order of the nodes after the corners, so their places must tell."""
    lattice = np.array(list(product((0, 0.5, 1), repeat=cell.dim)))
    lattice = lattice[cell.distance(lattice) < 1e-9]
    weights = cell.vertex_weights(lattice)
    middles = np.argsort((weights > 0).sum(1), kind="stable")[len(corners) : given.shape[1]]
    columns = _nearest(weights[middles][:, np.argsort(vertex_order(cell))], given[:SAMPLED_CELLS])
    return np.vstack([corners, lattice[middles[np.argsort(columns)]]])


def _nearest(weights: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For points with `weights[point, corner]`: which of the further nodes `given[element, node, axis]` each is."""
    offsets = given - given[:, :1]
    corners, others = np.split(offsets, [weights.shape[1]], axis=1)
    squares = (((weights @ corners)[:, :, None] - others[:, None]) ** 2).sum(3)
    return linear_sum_assignment(np.nan_to_num(squares).sum(0))[1]


def _nodes(name: str, corners: np.ndarray, degree: int) -> np.ndarray:
    """[node, axis] in Gmsh's order: the corners, the nodes along each edge, and then the inner ones."""
    if degree < 2:
        return corners if degree else corners.mean(0, keepdims=True)
    steps = np.arange(1, degree)[:, None] / degree
    ends = np.roll(corners, -1, 0)
    edges = [start + steps * (end - start) for start, end in zip(corners, ends, strict=True)]
    if name == "interval":
        return np.vstack([corners, edges[0]])
    # The inner nodes are those of a smaller cell.
    inner = degree - (3 if name == "triangle" else 2)
    return np.vstack([corners, *edges, *([_nodes(name, (1 + inner * corners) / degree, inner)] if inner >= 0 else [])])
