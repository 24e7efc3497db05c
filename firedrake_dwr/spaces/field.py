"""A piecewise polynomial on a leaf mesh, and its values at points anywhere in the domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ..meshes.labels import Entities
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..parallel import Exchange
from .element import Block, Element, element
from .families import LAGRANGE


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
                block = replace(block, basis=basis, family=LAGRANGE)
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

    def shown(self, points: np.ndarray) -> np.ndarray:
        """`in_cells`, with NaN where a field does not live."""
        values = self.in_cells(points)
        cells = self.mesh.local
        for block, chosen in zip(self.element.blocks, self.element.components, strict=True):
            if block.support is not None:
                lives = cells.lie_in(block.support, points) if block.is_on_facets else cells.region(block.support)
                values[..., chosen.start : chosen.stop][~lives] = np.nan
        return values

    def at(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[point, component] at points that have been located in the roots; NaN where none was found. Collective."""
        values = np.full((len(roots), self.element.component_count), np.nan)
        is_found = roots >= 0
        sampler = Sampler(self.mesh, *self.mesh.descend(roots[is_found], reference[is_found]))
        values[is_found] = sampler.evaluate(self)
        return values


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
    def at_nodes(
        cls,
        mesh: LeafMesh,
        cells: Cells,
        nodes: np.ndarray,
        complaint: str = "",
        needed: Entities | None = None,
        support: Entities | None = None,
    ) -> Sampler:
        """At the same reference points in each of some cells, of this forest or another.

        If only some entities of the cells' roots are `needed`, the other points may lie anywhere, and give values of no
        meaning. Points that lie near the facets of a `support` are moved onto those.
        """
        dim = nodes.shape[1]
        if cells.forest is mesh.forest:
            return cls(mesh, *mesh.descend(cells.root.repeat(len(nodes)), cells.in_root(nodes).reshape(-1, dim)))
        roots = mesh.forest.roots
        points = cells.coordinates(nodes)
        if needed is not None:
            points[~cells.lie_in(needed, nodes)] = roots.centre_of(0, -1)
        return cls(mesh, *mesh.locate(roots.nearest(points.reshape(-1, dim), support), complaint))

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
