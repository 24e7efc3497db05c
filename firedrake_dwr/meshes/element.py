"""Lagrange elements as tables: nodes, values, interpolation to children and to other degrees."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import comb

import finat.ufl
import numpy as np
from finat.element_factory import create_element
from numpy.polynomial import legendre
from scipy.linalg import block_diag

from .reference import ReferenceCell, lies_on, reference_cell


class Basis:
    """A scalar Lagrange basis in FInAT's order. The nodes of a discontinuous one lie inside the cell."""

    def __init__(self, cell: ReferenceCell, degree: int, continuous: bool) -> None:
        self.cell, self.degree, self.continuous = cell, degree, continuous
        family = ("CG" if cell.simplex else "Q") if continuous else ("DG" if cell.simplex else "DQ")
        self.ufl = finat.ufl.FiniteElement(family, cell.name, degree, variant="spectral")
        if cell.simplex:
            duals = create_element(self.ufl).fiat_equivalent.dual_basis()
            self.nodes = np.array([next(iter(dual.get_point_dict())) for dual in duals], dtype=float)
        else:
            line = lagrange(reference_cell("interval"), degree, continuous).nodes[:, 0]
            self.nodes = np.array(list(product(line, repeat=cell.dim)))
        powers = np.array(list(product(range(degree + 1), repeat=cell.dim)))
        self._powers = powers[powers.sum(1) <= degree] if cell.simplex else powers
        self._to_nodal = np.linalg.inv(self._modes(self.nodes))

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def vertex_nodes(self) -> np.ndarray:
        """Of a continuous basis."""
        return self.values(self.cell.vertices).argmax(1)

    def _modes(self, points: np.ndarray, direction: int | None = None) -> np.ndarray:
        modes = np.ones((*points.shape[:-1], len(self._powers)))
        for axis in range(self.cell.dim):
            values = legendre.legvander(2 * points[..., axis] - 1, self.degree)
            if axis == direction:
                slopes = legendre.legder(np.eye(self.degree + 1), scl=2)
                values = values[..., : len(slopes)] @ slopes
            modes *= values[..., self._powers[:, axis]]
        return modes

    def values(self, points: np.ndarray) -> np.ndarray:
        """[..., node] at `points[..., axis]`"""
        return self._modes(points) @ self._to_nodal

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """[..., node, axis] at `points[..., axis]`"""
        return np.stack([self._modes(points, axis) @ self._to_nodal for axis in range(self.cell.dim)], -1)

    def reordered(self, values: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """`values[cell, node, ...]`, once vertex i of each cell is its old vertex `orders[cell, i]`."""
        distinct, which = np.unique(orders, axis=0, return_inverse=True)
        old_nodes = self.values(self.cell.vertex_weights(self.nodes) @ self.cell.vertices[distinct]).argmax(2)
        return values[np.arange(len(values))[:, None], old_nodes[which.ravel()]]


@cache
def lagrange(cell: ReferenceCell, degree: int, continuous: bool = True) -> Basis:
    return Basis(cell, degree, continuous)


@dataclass(frozen=True)
class Block:
    """One field of an element: a basis for each entry of a tensor."""

    basis: Basis
    shape: tuple[int, ...] = ()
    real: bool = False
    """Whether it is one constant for the whole mesh, in every degree."""

    def in_degree(self, degree: int) -> Block:
        return self if self.real else Block(lagrange(self.basis.cell, degree), self.shape)

    @property
    def components(self) -> int:
        return int(np.prod(self.shape, dtype=int))


class Element:
    """Fields side by side. A cell's dofs run over fields, then nodes, then components."""

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        self.blocks = blocks
        self._to_parts: dict[int, np.ndarray] = {}
        self.cell = blocks[0].basis.cell
        self.degree = max(block.basis.degree for block in blocks)
        sizes = [len(block.basis) * block.components for block in blocks]
        self.size = sum(sizes)
        self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.nodes = np.concatenate([block.basis.nodes.repeat(block.components, 0) for block in blocks])
        self.block_of_dof = np.repeat(np.arange(len(blocks)), sizes)
        self.is_real = np.repeat([block.real for block in blocks], sizes)
        firsts = np.cumsum([0] + [block.components for block in blocks])
        self.components = [range(first, last) for first, last in zip(firsts, firsts[1:], strict=False)]
        """The components of each block, counted through all blocks."""
        self.component_of_dof = np.concatenate(
            [np.tile(components, len(block.basis)) for block, components in zip(blocks, self.components, strict=True)]
        )

    def with_degree(self, degree: int) -> Element:
        """The element whose highest degree is `degree`; every Lagrange field changes by the same step."""
        return self.with_degrees([block.basis.degree + degree - self.degree for block in self.blocks])

    def leading(self, fields: int) -> Element:
        return element(*self.blocks[:fields])

    def size_in_degree(self, degree: int) -> int:
        """That of `with_degree`, which may be too large to make."""
        dim, degrees = self.cell.dim, [0 if b.real else b.basis.degree + degree - self.degree for b in self.blocks]
        nodes = [comb(n + dim, dim) if self.cell.simplex else (n + 1) ** dim for n in degrees]
        return sum(block.components * count for block, count in zip(self.blocks, nodes, strict=True))

    def with_degrees(self, degrees: list[int]) -> Element:
        return element(*(block.in_degree(n) for n, block in zip(degrees, self.blocks, strict=True)))

    def interpolation(self, target: Element, corners: np.ndarray | None = None) -> np.ndarray:
        """[target's dof, own dof], the target lying on this cell or on the part of it with the given corners."""
        corners = self.cell.vertices if corners is None else corners
        matrix = block_diag(
            *(
                np.kron(own.basis.values(self.cell.vertex_weights(other.basis.nodes) @ corners), np.eye(own.components))
                for own, other in zip(self.blocks, target.blocks, strict=True)
            )
        )
        return np.where(abs(matrix) < 1e-12, 0.0, matrix)

    def to_part(self, part: int) -> np.ndarray:
        """[the part's dof, own dof]"""
        if part not in self._to_parts:
            self._to_parts[part] = self.interpolation(self, self.cell.part_weights[part] @ self.cell.vertices)
        return self._to_parts[part]

    @cached_property
    def on_facet(self) -> np.ndarray:
        """[facet, dof]"""
        return lies_on(self.cell.vertex_weights(self.nodes), self.cell.facets).T

    @cached_property
    def may_hang(self) -> np.ndarray:
        """[part, contact, the part's dof]: on that contact of the cell, and on no entity that the two share."""
        cell, own = self.cell, self.cell.vertex_weights(self.nodes)
        is_new = (cell.part_weights.max(2) < 1) @ abs(own).T > 1e-10
        return (lies_on(own @ cell.part_weights, cell.contacts) & is_new[..., None]).swapaxes(1, 2)


@cache
def element(*blocks: Block) -> Element:
    return Element(blocks)


@cache
def interpolation(source: Element, target: Element) -> np.ndarray:
    return source.interpolation(target)
