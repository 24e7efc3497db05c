"""A cell's unknowns, and which of them it shares with its neighbours."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from ..meshes.lagrange import projection
from ..meshes.names import scramble
from ..meshes.reference import lies_on
from .element import Block, Element, element, interpolation
from .hdiv import flux_basis


class Dofs:
    """They are the element's own, except that a flux has those of `FluxBasis`, all counted as its first component."""

    def __init__(self, own: Element) -> None:
        self.element, self.cell = own, own.cell
        nodes, components, facets = [], [], []
        for block, dofs in zip(own.blocks, own.slices, strict=True):
            nodes.append(flux_basis(block).nodes if block.is_hdiv else own.nodes[dofs])
            count, numbers = len(nodes[-1]), own.component_of_dof[dofs]
            components.append(np.full(count, numbers[0]) if block.is_hdiv else numbers)
            facets.append(flux_basis(block).facet if block.is_hdiv else np.full(count, -1))
        self.nodes, self.component_of_dof, self.facet_of_dof = map(np.concatenate, (nodes, components, facets))
        self.size, self.block_of_dof = len(self.nodes), np.repeat(np.arange(len(nodes)), list(map(len, nodes)))
        kinds = np.array([block.kind for block in own.blocks])[self.block_of_dof]
        self.is_real = kinds == "real"
        self.is_private = (kinds != "nodal") & ~self.is_real & (self.facet_of_dof < 0)
        self._readings: dict[Element, np.ndarray] = {}
        self._master_weights: dict[int, np.ndarray] = {}

    @cached_property
    def values(self) -> np.ndarray:
        """[the element's dof, dof] on the reference cell"""
        return block_diag(
            *(flux_basis(b).values if b.is_hdiv else np.eye(len(b.basis) * b.components) for b in self.element.blocks)
        )

    def reading(self, source: Element) -> np.ndarray:
        """[dof, the dof of an element in other degrees] on the reference cell"""
        if source not in self._readings:
            self._readings[source] = block_diag(*map(_reading, source.blocks, self.element.blocks))
        return self._readings[source]

    def master_weights(self, part: int) -> np.ndarray:
        """[the part's dof, dof]: the value of a dof that hangs on this cell, in terms of its masters.

        Those are the dofs of its component on the least edge or face that holds it. The others have weights of the
        size of rounding, and may not exist in the mesh.
        """
        if part not in self._master_weights:
            own = self.cell.vertex_weights(self.nodes)
            holders = lies_on(own @ self.cell.part_weights[part], self.cell.entities)
            least = holders.argmax(1)  # The entities are ordered by dimension.
            is_master = lies_on(own, self.cell.entities).T[least] & ~self.is_private
            is_master &= self.component_of_dof[:, None] == self.component_of_dof
            self._master_weights[part] = np.where(is_master, self._to_part(part), 0.0)
        return self._master_weights[part]

    def _to_part(self, part: int) -> np.ndarray:
        """[the part's dof, dof]"""
        own = self.element
        if not own.hdiv_slices:
            return own.to_part(part)
        axes = self.cell.axes(self.cell.part_weights[part] @ self.cell.vertices)
        values = own.to_part(part) @ self.values
        values = mapped(own, np.linalg.inv(axes)[None] * abs(np.linalg.det(axes)), values[None])[0]
        matrix = self.reading(own) @ values
        return np.where(abs(matrix) < 1e-10, 0.0, matrix)

    @cached_property
    def on_facet(self) -> np.ndarray:
        """[facet, dof]: shared there"""
        return lies_on(self.cell.vertex_weights(self.nodes), self.cell.facets).T & ~self.is_private

    @cached_property
    def may_hang(self) -> np.ndarray:
        """[part, contact, the part's dof]: on that contact of the cell, and on no entity that the two share."""
        cell, own = self.cell, self.cell.vertex_weights(self.nodes)
        is_new = ((cell.part_weights.max(2) < 1) @ abs(own).T > 1e-10) & ~self.is_private
        return (lies_on(own @ cell.part_weights, cell.contacts) & is_new[..., None]).swapaxes(1, 2)

    def names(self, vertices: np.ndarray) -> np.ndarray:
        """[cell, dof], from the names of the cells' vertices"""
        factors, offsets = self._recipe
        return vertices @ factors + offsets

    @cached_property
    def _recipe(self) -> tuple[np.ndarray, np.ndarray]:
        """A node is told by its vertex weights; each distinct weight stands for one odd random factor.

        A real field depends on no vertex, and a private dof on all alike.
        """
        weights = np.where(self.is_real | self.is_private, self.is_private, self.cell.vertex_weights(self.nodes).T)
        ordered = np.unique(np.append(weights, 0))
        distinct = ordered[np.append(True, np.diff(ordered) > 1e-11)]
        factors = scramble(np.searchsorted(distinct, weights, side="right") + 2**40) | np.uint64(1)
        offsets = np.where(self.is_private, np.arange(self.size) + 2**42, self.component_of_dof + 2**41)
        return np.where(abs(weights) < 1e-11, np.uint64(0), factors), scramble(offsets)


@cache
def dofs_of(own: Element) -> Dofs:
    return Dofs(own)


def _reading(source: Block, target: Block) -> np.ndarray:
    if target.is_hdiv:
        return flux_basis(target).reading(source.basis)
    if target.kind == "broken":
        return np.kron(projection(source.basis, target.basis), np.eye(target.components))
    return interpolation(element(source), element(target))


def mapped(own: Element, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values[cell, dof, column]` with each flux multiplied by `matrices[cell]`."""
    values, (count, _, columns), dim = values.copy(), values.shape, own.cell.dim
    for dofs in own.hdiv_slices:
        vectors = values[:, dofs].reshape(count, (dofs.stop - dofs.start) // dim, dim, columns)
        values[:, dofs] = (matrices[:, None] @ vectors).reshape(count, dofs.stop - dofs.start, columns)
    return values
