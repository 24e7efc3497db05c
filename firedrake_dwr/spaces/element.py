"""Elements as tables: fields side by side, with their interpolation to children and to other degrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import prod

import numpy as np
from scipy.linalg import block_diag

from ..meshes.labels import Entities
from ..meshes.lagrange import Basis
from .families import LAGRANGE, Family


@dataclass(frozen=True)
class Block:
    """One field of an element: a Lagrange basis for each entry of a tensor, which holds a space of the family.

    Attributes:
        support: The cells or facets of the roots on which it lives; None for all cells. It has no dofs elsewhere.
        is_on_submesh: Whether the user has it on a `Submesh`, and so gets it back on one.
    """

    basis: Basis
    shape: tuple[int, ...] = ()
    family: Family = LAGRANGE
    support: Entities | None = None
    is_on_submesh: bool = False

    def in_degree(self, degree: int) -> Block:
        return replace(self, basis=self.family.basis(self.basis.cell, degree))

    @property
    def is_hdiv(self) -> bool:
        return self.family.is_hdiv

    @property
    def is_continuous(self) -> bool:
        return not (self.family.is_discontinuous or self.is_hdiv)

    @property
    def is_on_facets(self) -> bool:
        return self.support is not None and not self.support.has_cells

    @property
    def share_of_cells(self) -> float:
        """The share of the roots on which it lives."""
        return 1.0 if self.support is None else float(self.support.chosen[:, -1].mean())

    @property
    def scalar(self) -> Block:
        """One component of a nodal field. Fields with equal ones share their nodes."""
        return self if self.is_hdiv else Block(self.basis, (), self.family, self.support)

    @property
    def components(self) -> int:
        return prod(self.shape)


class Element:
    """Fields side by side. A cell's values run over fields, then nodes, then components.

    Attributes:
        degree: The highest of its fields.
        size: The number of a cell's values.
        slices: The values of each field.
        hdiv_slices: The values of each H(div) field.
        nodes: [value, axis], where each lies on the reference cell.
        components: The components of each field, counted through all fields.
        component_of_dof: [value].
    """

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        self.blocks = blocks
        self.cell = blocks[0].basis.cell
        self.degree = max(block.basis.degree for block in blocks)
        self.size = 0
        self.component_count = 0
        self.slices: list[slice] = []
        self.components: list[range] = []
        for block in blocks:
            self.slices.append(slice(self.size, self.size + len(block.basis) * block.components))
            self.components.append(range(self.component_count, self.component_count + block.components))
            self.size = self.slices[-1].stop
            self.component_count = self.components[-1].stop
        self.hdiv_slices = [dofs for block, dofs in zip(blocks, self.slices, strict=True) if block.is_hdiv]
        self.has_hdiv = bool(self.hdiv_slices)
        self.has_supports = any(block.support is not None for block in blocks)
        self.nodes = np.concatenate([block.basis.nodes.repeat(block.components, 0) for block in blocks])
        self.component_of_dof = np.concatenate(
            [np.tile(components, len(block.basis)) for block, components in zip(blocks, self.components, strict=True)]
        )
        self._to_parts: dict[int, np.ndarray] = {}

    def field_of(self, component: int) -> int:
        return next(field for field, components in enumerate(self.components) if component in components)

    def block_of(self, component: int) -> Block:
        return self.blocks[self.field_of(component)]

    @property
    def whole(self) -> Element:
        """The element in which all fields live on all cells."""
        return element(*(Block(block.basis, block.shape, block.family) for block in self.blocks))

    def leading(self, fields: int) -> Element:
        """The element of its first so many fields."""
        return element(*self.blocks[:fields])

    def largest_in_fields(self, numbers: np.ndarray) -> np.ndarray:
        """[component]: the largest of `numbers[component]` within its field, whose components share a unit."""
        return np.concatenate([np.full(len(components), numbers[components].max()) for components in self.components])

    def mapped_at_points(self, piolas: Callable[[], np.ndarray], values: np.ndarray) -> np.ndarray:
        """In place: `values[..., component]`, with each field mapped by its family's `PullBack.apply`."""
        for block, entries in zip(self.blocks, self.components, strict=True):
            columns = values[..., entries.start : entries.stop, None]
            columns[...] = block.family.pull_back.apply(piolas, columns)
        return values

    def mapped_on_cells(self, piolas: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A copy of `values[cell, dof, column]`, with each field mapped likewise by `piolas[cell, i, j]`."""
        parts = []
        for block, dofs in zip(self.blocks, self.slices, strict=True):
            vectors = values[:, dofs].reshape(len(values), len(block.basis), block.components, values.shape[2])
            parts.append(block.family.pull_back.apply(lambda: piolas[:, None], vectors).reshape(values[:, dofs].shape))
        return np.hstack(parts)

    def with_degree(self, degree: int) -> Element:
        """The element whose highest degree is `degree`. Every field that has a degree changes by the same step."""
        return self.with_degrees(self._degrees(degree))

    def with_degrees(self, degrees: list[int]) -> Element:
        """The element with a degree for each field."""
        return element(*(block.in_degree(n) for n, block in zip(degrees, self.blocks, strict=True)))

    @property
    def lowest(self) -> Element:
        """The element in which the least degree is one. A discontinuous field beside others might not bear that."""
        least = min((block.basis.degree for block in self.blocks if not block.family.is_global), default=0)
        if least <= 1 or (len(self.blocks) > 1 and any(block.family.is_discontinuous for block in self.blocks)):
            return self
        return self.with_degree(self.degree - least + 1)

    def size_in_degree(self, degree: int) -> int:
        """The size of `with_degree`, which may be too large to make."""
        pairs = zip(self.blocks, self._degrees(degree), strict=True)
        return sum(block.components * self.cell.node_count(n) for block, n in pairs)

    def dofs_per_cell(self, degree: int) -> float:
        """Roughly the dofs for each cell of a large mesh, in the element `with_degree`."""
        pairs = zip(self.blocks, self._degrees(degree), strict=True)
        sizes = np.array([block.components * block.family.dofs_per_cell(self.cell, n) for block, n in pairs])
        # A run may put all its cells where the largest field lives.
        return max(sizes @ [block.share_of_cells for block in self.blocks], sizes.max())

    def _degrees(self, highest: int) -> list[int]:
        return [0 if block.family.is_global else block.basis.degree + highest - self.degree for block in self.blocks]

    def interpolation(self, target: Element, corners: np.ndarray | None = None) -> np.ndarray:
        """[target's value, own value], the target lying on this cell or on the part of it with the given corners."""
        matrices = [
            np.kron(block.basis.interpolation(other.basis, corners), np.eye(block.components))
            for block, other in zip(self.blocks, target.blocks, strict=True)
        ]
        return block_diag(*matrices)

    def to_part(self, part: int) -> np.ndarray:
        """[the part's value, own value]: the restriction to one of the reference cell's `part_weights`."""
        if part not in self._to_parts:
            self._to_parts[part] = self.interpolation(self, self.cell.part_weights[part] @ self.cell.vertices)
        return self._to_parts[part]


@cache
def element(*blocks: Block) -> Element:
    """Equal elements are one object, so that they share their tables."""
    return Element(blocks)


@cache
def interpolation(source: Element, target: Element) -> np.ndarray:
    """[target's value, source's value] on one cell."""
    return source.interpolation(target)
