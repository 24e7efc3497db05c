"""A piecewise polynomial on a leaf mesh, and its values at points anywhere in the domain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..parallel import Exchange
from .element import Block, Element, element


@dataclass
class Field:
    """`values[local cell, dof]` are cell values, as `space.py` defines them."""

    mesh: LeafMesh
    element: Element
    values: np.ndarray

    def leading(self, fields: int) -> Field:
        """Its first so many fields."""
        leading = self.element.leading(fields)
        return Field(self.mesh, leading, np.ascontiguousarray(self.values[:, : leading.size]))

    def as_vectors(self) -> Field:
        """With each flux interpolated in a discontinuous vector element."""
        blocks = []
        parts = []
        for block, dofs in zip(self.element.blocks, self.element.slices, strict=True):
            values = self.values[:, dofs]
            if block.is_hdiv:
                basis = lagrange(block.basis.cell, block.basis.degree, False)
                values = Field(self.mesh, element(block), values).in_cells(basis.nodes)
                block = Block(basis, block.shape)
            blocks.append(block)
            parts.append(values.reshape(-1, len(block.basis) * block.components))
        return Field(self.mesh, element(*blocks), np.hstack(parts))

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """[local cell, point, component] at the same reference points in each cell"""
        parts = [
            block.basis.values(points) @ self.values[:, dofs].reshape(-1, len(block.basis), block.components)
            for block, dofs in zip(self.element.blocks, self.element.slices, strict=True)
        ]
        return self.element.mapped_at_points(lambda: self.mesh.local.piola(points), np.concatenate(parts, 2))


class Sampler:
    """The evaluation of fields on a mesh at points that may lie on any rank. Collective.

    Point i has the coordinates `reference[i]` in the leaf with the index `leaves[i]`.
    """

    def __init__(self, mesh: LeafMesh, leaves: np.ndarray, reference: np.ndarray) -> None:
        self._needed, self._leaf_of_point = np.unique(leaves, return_inverse=True)
        self._exchange = Exchange(mesh.comm, mesh.starts, self._needed)
        self._mesh = mesh
        self.leaves = leaves
        self.reference = reference
        self._matrices: dict[Basis, sparse.csr_matrix] = {}

    @classmethod
    def at_nodes(cls, mesh: LeafMesh, cells: Cells, nodes: np.ndarray, complaint: str = "") -> Sampler:
        """At the same reference points in each of some cells, of this forest or another."""
        dim = nodes.shape[1]
        if cells.forest is mesh.forest:
            return cls(mesh, *mesh.descend(cells.root.repeat(len(nodes)), cells.in_root(nodes).reshape(-1, dim)))
        return cls(mesh, *mesh.locate(cells.coordinates(nodes).reshape(-1, dim), complaint))

    def _matrix(self, block: Block) -> sparse.csr_matrix:
        """[point, node of the leaves that are needed]"""
        if block.basis not in self._matrices:
            count = len(self.reference)
            size = len(block.basis)
            columns = self._leaf_of_point[:, None] * size + np.arange(size)
            entries = block.basis.values(self.reference).ravel(), columns.ravel(), np.arange(count + 1) * size
            self._matrices[block.basis] = sparse.csr_matrix(entries, shape=(count, len(self._needed) * size))
        return self._matrices[block.basis]

    @cached_property
    def _piola(self) -> np.ndarray:
        return self._mesh.whole.taken(self.leaves).piola(self.reference[:, None])[:, 0]

    def evaluate(self, field: Field) -> np.ndarray:
        """[point, component]"""
        return field.element.mapped_at_points(lambda: self._piola, self.on_roots(field))

    def on_roots(self, field: Field) -> np.ndarray:
        """[point, component], with fluxes as cell values have them: not yet mapped from the root's reference cell."""
        values = self._exchange.fetch(field.values)
        pairs = zip(field.element.blocks, field.element.slices, strict=True)
        return np.hstack([self._matrix(block) @ values[:, dofs].reshape(-1, block.components) for block, dofs in pairs])

    def in_time(self, block: Block, cells: np.ndarray) -> np.ndarray:
        """[local cell, dof, time] of one field, to [point, component, time]"""
        shape = block.components, cells.shape[2]
        values = (self._matrix(block) @ self._exchange.fetch(cells).reshape(-1, prod(shape))).reshape(-1, *shape)
        return block.family.pull_back.apply(lambda: self._piola, values)

    def spread(self, block: Block, weights: np.ndarray) -> np.ndarray:
        """The transpose of `in_time`."""
        times = weights.shape[2]
        weights = block.family.pull_back.apply(lambda: self._piola.swapaxes(1, 2), weights)
        cells = self._matrix(block).T @ weights.reshape(-1, block.components * times)
        return self._exchange.add_back(cells.reshape(-1, len(block.basis) * block.components, times))
