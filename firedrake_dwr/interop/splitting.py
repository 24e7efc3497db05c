"""Cells of any types, split into boxes or into simplices that meet face to face."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from ..meshes.lagrange import Basis, lagrange
from ..meshes.names import number_by_first_use, scramble
from ..meshes.reference import SIMPLEX_NAMES, ReferenceCell, reference_cell

BOX_NAMES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


@dataclass(frozen=True)
class Pieces:
    """Cells of one type, each a part of some element.

    Attributes:
        basis: The basis of `nodes`.
        element: [cell], the number of that element.
        vertices: [cell, vertex], their names.
        joined: [cell, vertex], names that all periodic copies of a vertex share.
        nodes: [cell, node, column], the coordinates and any other numbers.
    """

    basis: Basis
    element: np.ndarray
    vertices: np.ndarray
    joined: np.ndarray
    nodes: np.ndarray

    @classmethod
    def together(cls, parts: list[Pieces]) -> Pieces:
        """Several of one type, in their highest degree."""
        basis = max((part.basis for part in parts), key=len)
        nodes = [part.nodes if part.basis is basis else part._at(basis.nodes) for part in parts]
        names = "element", "vertices", "joined"
        rows = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(basis, nodes=np.concatenate(nodes), **rows)

    def taken(self, rows: np.ndarray) -> Pieces:
        return Pieces(self.basis, self.element[rows], self.vertices[rows], self.joined[rows], self.nodes[rows])

    @property
    def is_collapsed(self) -> np.ndarray:
        """[cell]: whether it has one vertex twice, as a pyramid does that is given as a hexahedron."""
        return (np.diff(np.sort(self.vertices)) == 0).any(1)

    def _at(self, points: np.ndarray) -> np.ndarray:
        """[cell, point, column]. A coordinate that is the same at all nodes of a facet keeps its last bit there."""
        weights = self.basis.values(points)
        weights[abs(weights) < 1e-13] = 0
        nearest = self.nodes[:, weights.argmax(1)]
        nodes = np.flatnonzero(weights.any(0))
        return nearest + sum(weights[:, node, None] * (self.nodes[:, node, None] - nearest) for node in nodes)

    def as_boxes(self, keeps_intervals: bool = False) -> Pieces:
        """A box at each vertex of each cell, which has the cell's geometry exactly. See `box_corners`."""
        cell = self.basis.cell
        basis = lagrange(reference_cell(BOX_NAMES[cell.dim]), self.basis.degree)
        corners = box_corners(cell, keeps_intervals)
        around = (cell.vertex_weights(corners) > 1e-9).reshape(-1, len(cell.vertices)).T.astype(np.uint64)
        vertices, joined = (
            (scramble(names) @ around).reshape(-1, 2**cell.dim) for names in (self.vertices, self.joined)
        )
        nodes = self._at((basis.cell.vertex_weights(basis.nodes) @ corners).reshape(-1, cell.dim))
        return Pieces(
            basis, self.element.repeat(len(corners)), vertices, joined, nodes.reshape(len(vertices), len(basis), -1)
        )

    def as_simplices(self) -> Pieces:
        """With no new vertex. Each simplex is straight, but for its cell's bend."""
        cell = self.basis.cell
        if cell.simplex:
            return self
        basis = lagrange(reference_cell(SIMPLEX_NAMES[cell.dim]), self.basis.degree)
        rows, local = _pulled(cell, self.joined)
        whole = self.taken(rows)
        weights = basis.cell.vertex_weights(basis.nodes).round(15)
        corners = whole.nodes[:, self.basis.vertex_nodes]
        nodes = weights @ np.take_along_axis(corners, local[..., None], 1)
        if basis.degree > 1:
            bends = whole.nodes - cell.vertex_weights(self.basis.nodes) @ corners
            nodes += self.basis.values(weights @ cell.vertices[local]) @ bends
        vertices, joined = (np.take_along_axis(names, local, 1) for names in (whole.vertices, whole.joined))
        simplices = Pieces(basis, whole.element, vertices, joined, nodes)
        return simplices.taken(~simplices.is_collapsed)

    def with_shared_middles(self) -> Pieces:
        """Quadratic simplices, which all take the middle of an edge from the first that has it."""
        around = self.basis.cell.vertex_weights(self.basis.nodes) > 1e-9
        numbers, first = number_by_first_use((scramble(self.vertices) @ around.T.astype(np.uint64)).ravel())
        return replace(self, nodes=self.nodes.reshape(len(numbers), -1)[first[numbers]].reshape(self.nodes.shape))


@cache
def box_corners(cell: ReferenceCell, keeps_intervals: bool) -> np.ndarray:
    """[box, vertex, axis]: the box at each vertex reaches to the centres of the edges and faces around it.

    Its edges there follow the cell's, so a layer of flat cells stays one. A factor that is an interval may stay whole.
    """
    factors = []
    for factor in cell.factors:
        bits = np.array(list(product((0, 1), repeat=factor.dim)))
        weights = np.array([np.insert(bits, vertex, 1, axis=1) for vertex in range(factor.dim + 1)])
        boxes = weights @ factor.vertices / weights.sum(2, keepdims=True)
        factors.append(factor.vertices[None] if keeps_intervals and factor.dim == 1 else boxes)
    return np.array([[np.hstack(corner) for corner in product(*box)] for box in product(*factors)])


def _pulled(cell: ReferenceCell, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices of cells with the vertices `names[cell, vertex]`: the cell of each, and its vertices in that.

    Each cell and each face is a cone from its least vertex, so that neighbours agree (J. Dompierre, P. Labbé,
    M.-G. Vallet and R. Camarero, How to subdivide pyramids, prisms and hexahedra into tetrahedra, 1999).
    """
    if cell.simplex:
        return np.arange(len(names)), np.tile(np.arange(cell.dim + 1), (len(names), 1))
    apex = names.argmin(1)
    cells = []
    simplices = []
    for facet, on_facet in enumerate(cell.facets):
        opposite = np.flatnonzero(~on_facet[apex])
        rows, local = _pulled(cell.facet_cell(facet), names[opposite][:, on_facet])
        cells.append(opposite[rows])
        simplices.append(np.column_stack([apex[opposite[rows]], np.flatnonzero(on_facet)[local]]))
    return np.concatenate(cells), np.concatenate(simplices)


@cache
def simplex_corners(cell: ReferenceCell, halvings: int = 0) -> np.ndarray:
    """[simplex, vertex, axis]: simplices that fill a reference cell, once that has been halved so often."""
    if halvings:
        return (cell.vertex_weights(simplex_corners(cell, halvings - 1)) @ cell.children[:, None]).reshape(
            -1, cell.dim + 1, cell.dim
        )
    return cell.vertices[_pulled(cell, np.arange(len(cell.vertices))[None])[1]]
