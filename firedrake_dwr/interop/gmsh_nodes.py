"""Where the nodes of Gmsh's elements lie, in the order in which meshio gives them."""

from __future__ import annotations

import re
from itertools import product

import numpy as np

from ..errors import UnsupportedError
from ..meshes.lagrange import Basis, lagrange
from ..meshes.reference import reference_cell

CELLS = {"line": "interval", "triangle": "triangle", "quad": "quadrilateral", "tetra": "tetrahedron",
         "hexahedron": "hexahedron"}  # fmt: skip
CORNERS = {
    "interval": "0 1",
    "triangle": "00 10 01",
    "quadrilateral": "00 10 11 01",
    "tetrahedron": "000 100 010 001",
    "hexahedron": "000 100 110 010 001 101 111 011",
}
"""The reference coordinates of the corners, in Gmsh's order."""
MIDDLES = {
    "tetrahedron": "01 12 02 03 13 23",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 07 16 05 27 02 46 06",
}
"""The further nodes of second-order cells in 3D, each half way between two corners."""
HIGHEST_DEGREE = 10
"""Gmsh's own, in 1D and 2D."""


def geometry_of(kind: str, count: int) -> tuple[Basis, np.ndarray]:
    """A basis that holds an element with so many nodes, and the matrix from those nodes to its own."""
    name = CELLS.get(re.sub(r"\d", "", kind))
    if name is None:
        raise UnsupportedError(f"Meshes of {kind} cells are not supported.")
    cell = reference_cell(name)
    corners = np.array([list(map(int, corner)) for corner in CORNERS[name].split()])
    for degree in range(1, 3 if cell.dim == 3 else HIGHEST_DEGREE + 1):
        nodes = _nodes(name, corners, degree)
        powers = np.array(list(product(range(degree + 1), repeat=cell.dim)))
        if cell.simplex:
            powers = powers[powers.sum(1) <= degree]
        elif degree == 2 and count == len(corners) + len(cell.edges):
            # serendipity
            nodes = nodes[:count]
            powers = powers[(powers == 2).sum(1) <= 1]
        if len(nodes) == count:
            basis = lagrange(cell, degree)
            wanted = ((2 * basis.nodes[:, None] - 1) ** powers).prod(2)
            given = ((2 * nodes[:, None] - 1) ** powers).prod(2)
            matrix = np.linalg.solve(given.T, wanted.T).T
            return basis, np.where(abs(matrix - matrix.round()) < 1e-11, matrix.round(), matrix)
    raise UnsupportedError(f"Gmsh's {kind} cells are not supported: save the mesh with Mesh.ElementOrder = 2.")


def _nodes(name: str, corners: np.ndarray, degree: int) -> np.ndarray:
    """[node, axis]: the corners, the nodes along each edge, and then the inner ones."""
    if name in MIDDLES:
        pairs = [list(map(int, pair)) for pair in MIDDLES[name].split()]
        return np.vstack([corners, corners[pairs].mean(1)]) if degree == 2 else corners
    if not degree:
        return corners.mean(0, keepdims=True)
    steps = np.arange(1, degree)[:, None] / degree
    ends = np.roll(corners, -1, 0)
    edges = [start + steps * (end - start) for start, end in zip(corners, ends, strict=True)]
    if name == "interval":
        return np.vstack([corners, edges[0]])
    # The inner nodes are those of a smaller cell.
    inner = degree - (3 if name == "triangle" else 2)
    return np.vstack([corners, *edges, *([_nodes(name, (1 + inner * corners) / degree, inner)] if inner >= 0 else [])])
