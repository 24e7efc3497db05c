"""A cell's unknowns, and which of them it shares with its neighbours."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from ..meshes.leaf_mesh import Cells
from ..meshes.names import scramble
from ..meshes.reference import lies_on
from .element import Element
from .piola import inverse_piola

WEIGHT_SEEDS = 2**40
COMPONENT_SEEDS = 2**41
PRIVATE_SEEDS = 2**42
"""Ranges of numbers that are hashed into the names of dofs. They lie far apart, so that no two hashes are the same."""


class Dofs:
    """The `FieldDofs` of all an element's fields, one after another. The arrays are [dof]."""

    def __init__(self, element: Element) -> None:
        self.element = element
        self.cell = element.cell
        fields = [block.family.dofs(block.basis, block.components) for block in element.blocks]
        counts = [len(field.nodes) for field in fields]
        self.size = sum(counts)
        self.nodes = np.concatenate([field.nodes for field in fields])
        self.block_of_dof = np.arange(len(fields)).repeat(counts)
        first_components = np.repeat([components.start for components in element.components], counts)
        self.component_of_dof = first_components + np.concatenate([field.component for field in fields])
        self.facet_of_dof = np.concatenate([field.oriented_facet for field in fields])
        self.is_global = np.repeat([block.family.is_global for block in element.blocks], counts)
        self.is_private = np.concatenate([field.is_private for field in fields])
        self.at_node = [len(np.unique(field.component)) for field in fields]
        """For each field: how many of its dofs stand together at a node."""
        ends = np.cumsum(counts)
        self.of_components = [
            slice(end - count + first, end, step)
            for end, count, step in zip(ends, counts, self.at_node, strict=True)
            for first in range(step)
        ]
        """The dofs of each component that has any."""
        self.values = block_diag(*(field.values for field in fields))
        """[the element's value, dof] on the reference cell"""
        self._restrictions: dict[Element, np.ndarray] = {}
        self._master_weights: dict[int, np.ndarray] = {}

    def present_on(self, cells: Cells) -> np.ndarray:
        """[cell, dof]: whether it lies in its field's support."""
        is_present = np.full((len(cells), self.size), True)
        for field, block in enumerate(self.element.blocks):
            if block.support is not None:
                own = self.block_of_dof == field
                places = np.where(self.is_private[own, None], self.cell.centre, self.nodes[own])
                is_present[:, own] = cells.lie_in(block.support, places)
        return is_present

    def restriction(self, source: Element) -> np.ndarray:
        """R_h as [dof, the value of an element in other degrees], on the reference cell."""
        if source not in self._restrictions:
            pairs = zip(source.blocks, self.element.blocks, strict=True)
            matrices = [block.family.restriction(other.basis, block.basis, block.components) for other, block in pairs]
            self._restrictions[source] = block_diag(*matrices)
        return self._restrictions[source]

    def master_weights(self, part: int) -> np.ndarray:
        """[the part's dof, dof]: the value of a dof that hangs on this cell, in terms of its masters.

        Those are the dofs of its component on the least edge or face that holds it. The others have weights of the
        size of rounding, and may not exist in the mesh.
        """
        if part not in self._master_weights:
            weights = self.cell.vertex_weights(self.nodes)
            holders = lies_on(weights @ self.cell.part_weights[part], self.cell.entities)
            least = holders.argmax(1)  # The entities are ordered by dimension.
            is_master = lies_on(weights, self.cell.entities).T[least] & ~self.is_private
            is_master &= self.component_of_dof[:, None] == self.component_of_dof
            self._master_weights[part] = np.where(is_master, self._to_part(part), 0.0)
        return self._master_weights[part]

    def _to_part(self, part: int) -> np.ndarray:
        """[the part's dof, dof]"""
        element = self.element
        if not element.has_hdiv:
            return element.to_part(part)
        jacobian = self.cell.axes(self.cell.part_weights[part] @ self.cell.vertices)
        on_part = element.to_part(part) @ self.values
        matrix = self.restriction(element) @ element.mapped_on_cells(inverse_piola(jacobian)[None], on_part[None])[0]
        return np.where(abs(matrix) < 1e-10, 0.0, matrix)

    @cached_property
    def on_facet(self) -> np.ndarray:
        """[facet, dof]: whether it is shared there."""
        return lies_on(self.cell.vertex_weights(self.nodes), self.cell.facets).T & ~self.is_private

    @cached_property
    def may_hang(self) -> np.ndarray:
        """[part, contact, the part's dof]: whether it lies on that contact of the cell, and on no entity of both."""
        cell = self.cell
        weights = cell.vertex_weights(self.nodes)
        is_new_vertex = cell.part_weights.max(2) < 1
        is_new = (is_new_vertex @ abs(weights).T > 1e-10) & ~self.is_private
        return (lies_on(weights @ cell.part_weights, cell.contacts) & is_new[..., None]).swapaxes(1, 2)

    def names(self, vertices: np.ndarray) -> np.ndarray:
        """[cell, dof], from the names of the cells' vertices. Two cells share the dofs whose names are equal."""
        factors, offsets = self._name_recipe
        return vertices @ factors + offsets

    @cached_property
    def _name_recipe(self) -> tuple[np.ndarray, np.ndarray]:
        """A node is told by its vertex weights; each distinct weight stands for one odd random factor.

        A global dof depends on no vertex, and a private one on all alike.
        """
        weights = np.where(self.is_global | self.is_private, self.is_private, self.cell.vertex_weights(self.nodes).T)
        ordered = np.unique(np.append(weights, 0))
        distinct = ordered[np.append(True, np.diff(ordered) > 1e-11)]
        factors = scramble(np.searchsorted(distinct, weights, side="right") + WEIGHT_SEEDS) | np.uint64(1)
        seeds = np.where(self.is_private, np.arange(self.size) + PRIVATE_SEEDS, self.component_of_dof + COMPONENT_SEEDS)
        return np.where(abs(weights) < 1e-11, np.uint64(0), factors), scramble(seeds)


@cache
def dofs_of(element: Element) -> Dofs:
    return Dofs(element)
