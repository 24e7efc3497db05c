"""How the numbers of one slot are arranged, and which of their derivatives vanish or are constant."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from ..meshes.lagrange import Basis
from .c_code import Varies
from .rules import END, START

Orders = tuple[int, ...]
"""The orders of a derivative, along the axes of one factor."""


@dataclass(frozen=True)
class Layout:
    """How a slot's row is read: by node in space, node in time and component. Plain numbers have no bases."""

    components: int
    space: Basis | None = None
    time: Basis | None = None

    @property
    def bases(self) -> tuple[Basis, ...]:
        """For each factor of a rule."""
        assert self.space is not None and self.time is not None
        return *self.space.factors, self.time

    @property
    def size(self) -> int:
        """The number of a field's values in one row."""
        return self.components * prod(map(len, self.bases))

    def places(self, component: int) -> tuple[int, list[np.ndarray]]:
        """Where a component's first value is in a row; and for each factor, how much further each of its nodes is."""
        *nodes, times = map(len, self.bases)
        strides = [prod(nodes[axis + 1 :]) * self.components * times for axis in range(len(nodes))]
        in_space = [stride * np.arange(count) for count, stride in zip(nodes, strides, strict=True)]
        return component * times, [*in_space, np.arange(times)]

    def split(self, orders: Orders) -> list[Orders]:
        """The orders of a derivative along all axes of the slab, grouped by the rule's factors."""
        ends = np.cumsum([basis.cell.dim for basis in self.bases]).tolist()
        return [orders[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def vanishes(self, orders: Orders) -> bool:
        """Whether the derivative of these orders is zero for every value of the field."""
        if not any(orders):
            return False
        return any(sum(along) > basis.degree for basis, along in zip(self.bases, self.split(orders), strict=True))

    def varies(self, orders: Orders) -> Varies:
        """Whether the derivative of these orders changes within a cell, and within a step."""
        if self.space is None or self.time is None:
            return Varies.NOT
        varies = Varies.IN_TIME if self.time.degree and orders[-1] not in (START, END) else Varies.NOT
        if self.space.degree > (sum(orders[:-1]) if self.space.cell.simplex else 0):
            varies |= Varies.IN_SPACE
        return varies
