"""Lagrange elements as tables: nodes, values, interpolation to children and to other degrees."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import comb, factorial
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from ..meshes.lagrange import Basis, lagrange

Kind = Literal["nodal", "real", "broken", "RT", "BDM"]
"""Cells share the nodes between them, or one constant, or nothing, or the normal flux. RT on boxes is RTCF or NCF."""


@dataclass(frozen=True)
class Block:
    """One field of an element: a basis for each entry of a tensor.

    The entries of a flux are those of its Piola image û on the *root*, u = J û / |det J|. So it is restricted to the
    parts of a cell, and raised in degree, like any other vector.
    """

    basis: Basis
    shape: tuple[int, ...] = ()
    kind: Kind = "nodal"

    def in_degree(self, degree: int) -> Block:
        # A broken field has its nodes on the facets too, since few of them then couple to the neighbours'.
        return self if self.real else Block(lagrange(self.basis.cell, degree, degree > 0), self.shape, self.kind)

    @property
    def real(self) -> bool:
        return self.kind == "real"

    @property
    def is_hdiv(self) -> bool:
        return self.kind in ("RT", "BDM")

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
        self.kinds = {block.kind for block in blocks}
        self.hdiv_slices = [dofs for block, dofs in zip(blocks, self.slices, strict=True) if block.is_hdiv]
        firsts = np.cumsum([0] + [block.components for block in blocks])
        self.components = [range(first, last) for first, last in zip(firsts, firsts[1:], strict=False)]
        """The components of each block, counted through all blocks."""
        self.component_of_dof = np.concatenate(
            [np.tile(components, len(block.basis)) for block, components in zip(blocks, self.components, strict=True)]
        )

    def with_degree(self, degree: int) -> Element:
        """The element whose highest degree is `degree`; every Lagrange field changes by the same step."""
        return self.with_degrees([block.basis.degree + degree - self.degree for block in self.blocks])

    def block_of(self, component: int) -> Block:
        return next(block for block, own in zip(self.blocks, self.components, strict=True) if component in own)

    def leading(self, fields: int) -> Element:
        return element(*self.blocks[:fields])

    def size_in_degree(self, degree: int) -> int:
        """That of `with_degree`, which may be too large to make."""
        dim, degrees = self.cell.dim, [0 if b.real else b.basis.degree + degree - self.degree for b in self.blocks]
        nodes = [comb(n + dim, dim) if self.cell.simplex else (n + 1) ** dim for n in degrees]
        return sum(block.components * count for block, count in zip(self.blocks, nodes, strict=True))

    def dofs_per_cell(self, degree: int) -> float:
        """Of `with_degree` on a large mesh, roughly."""
        dim, count = self.cell.dim, 0.0
        for block in (block for block in self.blocks if not block.real):
            n = block.basis.degree + degree - self.degree
            if block.kind == "broken":
                count += block.components * (comb(n + dim, dim) if self.cell.simplex else (n + 1) ** dim)
            else:
                count += block.components * n**dim / (factorial(dim) if self.cell.simplex and not block.is_hdiv else 1)
        return count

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


@cache
def element(*blocks: Block) -> Element:
    return Element(blocks)


@cache
def interpolation(source: Element, target: Element) -> np.ndarray:
    return source.interpolation(target)
