"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from ..extras import optional
from ..meshes.names import scramble
from .element_nodes import CORNERS, SIDES, shape_of

KINDS_BY_CORNERS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


@dataclass(frozen=True)
class Elements:
    """A block of elements of one type.

    Attributes:
        kind: meshio's name for it.
        dim: The dimension of each.
        nodes: [element, node], with the corners first.
        groups: For each label, whether each element has it.
        data: Arrays [element, …], by name.
    """

    kind: str
    dim: int
    nodes: np.ndarray
    groups: dict[int, np.ndarray] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def corners(self) -> np.ndarray:
        """[element, corner]"""
        return self.nodes[:, : len(CORNERS[shape_of(self.kind)].split())]

    def side(self, corners: str, rows: np.ndarray | slice = slice(None)) -> Elements:
        """One facet of some elements, from the digits that number its corners."""
        nodes = self.nodes[rows][:, list(map(int, corners))]
        return Elements(KINDS_BY_CORNERS[len(corners)], self.dim - 1, nodes)


@dataclass
class MeshFile:
    """The nodes and elements of a file, and its sets of them.

    Attributes:
        points: [node, axis], with three axes.
        blocks: Its elements of all dimensions.
        names: By dimension, the label for each name.
        seams: For each periodic entity, [pair, 2]: its nodes, and those of which they are copies. None if some are
            unknown.
        data: Arrays [node, …], by name.
        pins: For each label of nodes that fill no facets, [node]: whether it has that label.
    """

    points: np.ndarray
    blocks: list[Elements]
    names: dict[int, dict[str, int]] = field(default_factory=lambda: {dim: {} for dim in range(4)})
    seams: list[np.ndarray] | None = field(default_factory=list)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    pins: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, mesh: Any) -> MeshFile:
        """The nodes, elements and data of a meshio mesh, with no labels yet."""

        def is_own(name: str, values: Any) -> bool:
            return ":" not in name and np.asarray(values).dtype.kind in "biuf"

        blocks = []
        for number, block in enumerate(mesh.cells):
            data = {name: values[number] for name, values in mesh.cell_data.items() if is_own(name, values[number])}
            blocks.append(Elements(block.type, block.dim, np.asarray(block.data, dtype=np.int64), data=data))
        points = np.asarray(mesh.points, dtype=float).reshape(len(mesh.points), -1)
        data = {name: values for name, values in mesh.point_data.items() if is_own(name, values)}
        return cls(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks, data=data)

    @property
    def dim(self) -> int:
        """The dimension of its cells."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def of_dim(self, dim: int) -> list[Elements]:
        return [block for block in self.blocks if block.dim == dim and len(block.nodes)]

    def add_tags(self, tags: list[np.ndarray]) -> None:
        """Give each element of each block the label of its number, unless that is negative."""
        for block, numbers in zip(self.blocks, tags, strict=True):
            numbers = np.ravel(numbers)
            block.groups.update({int(tag): numbers == tag for tag in np.unique(numbers) if tag >= 0})

    def add_set(
        self, name: str, members: Sequence[tuple[Elements, np.ndarray | slice]], number: int | None = None
    ) -> None:
        """Label some rows of some blocks, which join the file if they are new. With no `number` it takes a free one."""
        label = self._free_label() if number is None else number
        for block, rows in members:
            is_member = block.groups.get(label, np.zeros(len(block.nodes), dtype=bool))
            is_member[rows] = True
            if not is_member.any():
                continue
            block.groups[label] = is_member
            if not any(block is known for known in self.blocks):
                self.blocks.append(block)
            if name:
                self.names[block.dim][name] = label

    def add_nodes(self, name: str, nodes: np.ndarray, number: int | None = None) -> None:
        """Label the facets that a set of nodes fills: on the boundary if those hold all its vertices, else anywhere.

        A set that fills no facets, or whole cells, becomes one of the `pins`. Facets that have its name or its number
        already keep them.
        """
        dim = self.dim
        if name in self.names[dim - 1]:
            return
        if any(number in block.groups for block in self.of_dim(dim - 1)):
            number = None
        is_member = np.zeros(len(self.points), dtype=bool)
        is_member[nodes] = True
        cells = self.of_dim(dim)
        vertices = np.unique(np.concatenate([block.corners[is_member[block.corners]] for block in cells]))
        sides = [block.side(corners) for block in cells for corners in SIDES[shape_of(block.kind)].split()]
        sides = [Elements(side.kind, side.dim, side.nodes[is_member[side.nodes].all(1)]) for side in sides]
        fills_cells = any(is_member[block.corners].all(1).any() for block in cells)
        for chosen in [_unshared(sides)] + [sides] * (not fills_cells):
            if len(vertices) and np.isin(vertices, np.concatenate([side.nodes.ravel() for side in chosen])).all():
                self.add_set(name, [(side, slice(None)) for side in chosen], number)
                return
        label = self._free_label() if number is None else number
        self.pins[label] = is_member
        if name:
            self.names[dim - 1][name] = label

    def _free_label(self) -> int:
        taken = {label for block in self.blocks for label in block.groups}.union(self.pins)
        return next(label for label in count(1) if label not in taken)


def _unshared(sides: list[Elements]) -> list[Elements]:
    """Those of some cells' facets that only one cell has."""
    names = [scramble(side.nodes).sum(1) for side in sides]
    distinct, uses = np.unique(np.concatenate(names), return_counts=True)
    pairs = zip(sides, names, strict=True)
    return [Elements(side.kind, side.dim, side.nodes[np.isin(own, distinct[uses == 1])]) for side, own in pairs]


def text_of(content: bytes) -> str:
    """A file's text, in whatever encoding it was saved."""
    return optional("bs4").UnicodeDammit(content or b" ", user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
