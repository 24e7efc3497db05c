"""The nodes that the charts of neighbouring roots share, and how a move of some of them spreads into the cells."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import Basis
from ..meshes.names import number_by_first_use, scramble
from ..meshes.reference import barycentric, lies_on


class Nodes:
    """The nodes of a continuous basis on some roots.

    Attributes:
        numbers: [row, node of the basis].
        row: [number], the first row that has the node.
        node: [number], which node of the basis it is there.
        entities: [number], the name of the vertex, edge, face or cell inside which it lies.
    """

    def __init__(self, roots: CoarseMesh, rows: np.ndarray, basis: Basis) -> None:
        cell = basis.cell
        weights = (1e9 * cell.vertex_weights(basis.nodes)).round().astype(np.int64)
        vertices = scramble(roots.vertices[rows])
        numbers, first = number_by_first_use((vertices @ (scramble(weights) * (weights > 0)).T).ravel())
        self.numbers = numbers.reshape(len(rows), len(basis))
        self.row, self.node = np.divmod(first, len(basis))
        entity = entity_of_nodes(basis)[self.node]
        self.entities = (vertices @ cell.entities.T.astype(np.uint64))[self.row, entity]

    def __len__(self) -> int:
        return len(self.row)


def entity_of_nodes(basis: Basis) -> np.ndarray:
    """[node]: the reference cell's entity inside which it lies."""
    return lies_on(basis.cell.vertex_weights(basis.nodes), basis.cell.entities).argmax(1)


@cache
def blending(basis: Basis, dim: int) -> np.ndarray:
    """[node, node]: extends values inside the entities of one dimension to a polynomial on the cell.

    That vanishes on all other entities of that dimension, and its k-th derivatives are no larger than the data's. So
    curved cells keep the full order (M. Lenoir, SIAM J. Numer. Anal. 23, 1986). On boxes it is the transfinite
    interpolation of W. J. Gordon and C. A. Hall (1973).
    """
    cell = basis.cell
    matrix = np.zeros((len(basis), len(basis)))
    for entity in np.flatnonzero(cell.entity_dims == dim):
        feet = np.empty_like(basis.nodes)
        decay = np.ones(len(basis))
        for axes in cell.factor_axes:
            weights = barycentric(basis.nodes[:, axes]).round(14)
            is_own = barycentric(cell.vertices[cell.entities[entity]][:, axes]).any(0)
            on_entity = is_own * (weights + weights[:, ~is_own].sum(1, keepdims=True) / is_own.sum())
            feet[:, axes] = on_entity[:, 1:]
            decay *= (weights / np.where(on_entity > 0, on_entity, 1))[:, is_own].prod(1)
        inside = entity_of_nodes(basis) == entity
        matrix[:, inside] = decay[:, None] * basis.values(feet)[:, inside]
    return np.where(abs(matrix) < 1e-12, 0.0, matrix)
