"""A piecewise polynomial on a leaf mesh, and its values at points anywhere in the domain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..parallel import Exchange
from .element import Block, Element
from .leaf_mesh import Cells, LeafMesh


@dataclass
class Field:
    mesh: LeafMesh
    element: Element
    values: np.ndarray
    """[local cell, dof]"""

    def leading(self, fields: int) -> Field:
        element = self.element.leading(fields)
        return Field(self.mesh, element, np.ascontiguousarray(self.values[:, : element.size]))

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """[local cell, point, component] at the same reference points in each cell"""
        parts = [
            block.basis.values(points) @ self.values[:, dofs].reshape(-1, len(block.basis), block.components)
            for block, dofs in zip(self.element.blocks, self.element.slices, strict=True)
        ]
        return np.concatenate(parts, 2)


class Sampler:
    """The evaluation of fields on a mesh at located points, which may lie on any rank. Collective."""

    def __init__(self, mesh: LeafMesh, leaves: np.ndarray, reference: np.ndarray) -> None:
        self._needed, self._leaf_of_point = np.unique(leaves, return_inverse=True)
        self._exchange = Exchange(mesh.comm, mesh.starts, self._needed)
        self.leaves, self.reference = leaves, reference

    @classmethod
    def at_nodes(cls, mesh: LeafMesh, cells: Cells, nodes: np.ndarray, complaint: str = "") -> Sampler:
        """At the same reference points in each of some cells, of this forest or another."""
        dim = nodes.shape[1]
        if cells.forest is mesh.forest:
            return cls(mesh, *mesh.descend(cells.root.repeat(len(nodes)), cells.in_root(nodes).reshape(-1, dim)))
        return cls(mesh, *mesh.locate(cells.coordinates(nodes).reshape(-1, dim), complaint))

    def _matrix(self, block: Block) -> sparse.csr_matrix:
        count, size = len(self.reference), len(block.basis)
        columns = self._leaf_of_point[:, None] * size + np.arange(size)
        entries = block.basis.values(self.reference).ravel(), columns.ravel(), np.arange(count + 1) * size
        return sparse.csr_matrix(entries, shape=(count, len(self._needed) * size))

    def evaluate(self, field: Field) -> np.ndarray:
        """[point, component]"""
        values, element = self._exchange.fetch(field.values), field.element
        return np.hstack(
            [
                self._matrix(block) @ values[:, dofs].reshape(-1, block.components)
                for block, dofs in zip(element.blocks, element.slices, strict=True)
            ]
        )

    def spread(self, element: Element, weights: np.ndarray) -> np.ndarray:
        """The transpose of `evaluate`, for an element of one block."""
        (block,) = element.blocks
        return self._exchange.add_back((self._matrix(block).T @ weights).reshape(-1, element.size))
