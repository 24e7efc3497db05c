"""The interpreter's instructions for one integral.

Fields are taken to the points one factor of the rule at a time, the form's own code runs there, and its results are
integrated against the bases in the same way. On boxes and in time that is S. A. Orszag's sum factorisation
(J. Comput. Phys. 37, 1980).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from ..meshes.lagrange import Basis
from .c_code import Varies
from .interpreter import Instruction, Operation
from .layout import Layout, Orders
from .pointwise import Coordinate, Derivative
from .rules import Factor, at_centre, tabulated


class _Array(NamedTuple):
    """Packs in the workspace, with an axis for each factor of the rule. One along which it is constant has length 1."""

    start: int
    shape: tuple[int, ...]


class _Term(NamedTuple):
    """An output of the pointwise code, and the derivatives of the bases that it multiplies, as [axis][argument]."""

    orders: tuple[tuple[Orders, ...], ...]
    values: _Array


class _Remaining(NamedTuple):
    """What is left to do for a term along the later axes: the derivatives of its bases, and its lengths there."""

    orders: tuple[tuple[Orders, ...], ...]
    shape: tuple[int, ...]


class _Pool:
    """Arrays one after another, each only once."""

    def __init__(self) -> None:
        self._starts: dict[bytes, int] = {}
        self._size = 0

    def add(self, array: np.ndarray) -> int:
        """Where it starts."""
        start = self._starts.setdefault(array.tobytes(), self._size)
        self._size = max(self._size, start + array.size)
        return start

    def joined(self, dtype: type) -> np.ndarray:
        return np.frombuffer(b"".join(self._starts), dtype)


@dataclass
class Tape:
    """The instructions for one rule after another, and what they refer to.

    Attributes:
        slots: The slots that are read, in the order of their arrays.
        instructions: The instructions of all rules.
        tables: The numbers.
        indices: The integers.
        most_packs: The largest workspace that a rule needs.
    """

    slots: list[int] = field(default_factory=list)
    instructions: list[Instruction] = field(default_factory=list)
    tables: _Pool = field(default_factory=_Pool)
    indices: _Pool = field(default_factory=_Pool)
    most_packs: int = 0


class RuleWriter:
    """Adds to a tape the instructions for one rule, which is the product of the `factors`."""

    min_scaled_nodes = 10
    """From so many, a trial basis is applied before the test basis. A table of all their products would cost more."""

    def __init__(self, tape: Tape, layouts: Sequence[Layout], factors: list[Factor]) -> None:
        self._tape = tape
        self._layouts = layouts
        self._factors = factors
        self._shape = tuple(len(factor.weights) for factor in factors)
        self._packs = 0
        self._known: dict[tuple, _Array] = {}

    def at_points(self, value: Derivative | Coordinate) -> _Array:
        """An input of the pointwise code. Time comes first, while there are only nodes in space."""
        if isinstance(value, Coordinate):
            return self._coordinate(value.axis)
        layout = self._layouts[value.slot]
        key: tuple = value.slot, value.component
        if key not in self._known:
            self._known[key] = self._gathered(value.slot, value.component)
        if layout.space is None:
            return self._known[key]
        orders = layout.split(value.orders)
        varies = layout.varies(value.orders)
        for axis, basis in reversed(list(enumerate(layout.bases))):
            source = self._known[key]
            key += (orders[axis],)
            if key not in self._known:
                is_constant = (Varies.IN_SPACE if axis < len(orders) - 1 else Varies.IN_TIME) not in varies
                factor = at_centre(basis.cell) if is_constant else self._factors[axis]
                self._known[key] = self._evaluated(source, axis, factor, tabulated(basis, factor, orders[axis]))
        return self._known[key]

    def pointwise(self, inputs: list[_Array], outputs: list[Varies]) -> list[_Array]:
        """The outputs of the form's own code."""
        *in_space, in_time = self._shape
        arrays = []
        for varies in outputs:
            shape = in_space if Varies.IN_SPACE in varies else [1] * len(in_space)
            arrays.append(self._new((*shape, in_time if Varies.IN_TIME in varies else 1)))
        places = self._tape.indices.add(np.array([array.start for array in inputs + arrays], dtype=np.int64))
        self._tape.instructions.append(
            Instruction(Operation.POINTWISE, table=places, rows=prod(in_space), columns=in_time)
        )
        return arrays

    def integrate(self, scalars: dict[tuple[Derivative, ...], _Array], variables: Sequence[Sequence[int]]) -> None:
        """Adds the integrals of the scalars times the bases to the output, and ends the instructions for this rule."""
        terms = defaultdict(list)
        for key, array in scalars.items():
            by_argument = [self._layouts[derivative.slot].split(derivative.orders) for derivative in key]
            orders = tuple(tuple(split[axis] for split in by_argument) for axis in range(len(self._factors)))
            terms[tuple((derivative.slot, derivative.component) for derivative in key)].append(_Term(orders, array))
        # The components of a vector often have the same block.
        equal_blocks = defaultdict(list)
        for components, of_block in terms.items():
            equal_blocks[tuple(slot for slot, _ in components), tuple(sorted(of_block))].append(components)
        in_use = self._packs
        for (slots, block), all_components in equal_blocks.items():
            self._packs = in_use
            integrals = self._integrated(block, [self._layouts[slot].bases for slot in slots])
            for components in all_components:
                self._scatter(integrals, components, variables)
        self._tape.instructions.append(Instruction(Operation.END))

    def _integrated(self, block: Sequence[_Term], bases: list[tuple[Basis, ...]]) -> _Array:
        """The integral of the terms for one component of each argument, whose bases are `bases[argument][axis]`.

        It is taken along one axis after another, and that axis then runs over the nodes of all arguments. Terms that
        agree along the remaining axes are added at once, so that they share the later contractions.
        """
        terms = list(block)
        for axis, factor in enumerate(self._factors):
            along = [of_argument[axis] for of_argument in bases]
            if len(terms) == 1 and factor.weights.tolist() == [1] and not any(basis.degree for basis in along):
                continue
            sums: dict[_Remaining, _Array] = {}
            scaled: dict[tuple[_Remaining, Orders], _Array] = {}
            done = ((),) * (axis + 1)
            for orders, array in terms:
                rest = _Remaining(done + orders[axis + 1 :], array.shape[axis + 1 :])
                tables = [tabulated(basis, factor, n) for basis, n in zip(along, orders[axis], strict=True)]
                if len(along) == 2 and array.shape[axis] > 1 and len(along[1]) >= self.min_scaled_nodes:
                    key = rest, orders[axis][0]
                    scaled[key] = self._scaled(array, axis, tables[1], scaled.get(key))
                else:
                    table = _weighted_products(factor.weights, tables, is_constant=array.shape[axis] == 1)
                    sums[rest] = self._contracted(array, axis, table, sums.get(rest))
            for (rest, of_test), array in scaled.items():
                table = factor.weights[:, None] * tabulated(along[0], factor, of_test)
                sums[rest] = self._contracted(array, axis, table, sums.get(rest))
            terms = [_Term(rest.orders, array) for rest, array in sums.items()]
        ((_, integrals),) = terms
        return integrals

    def _scatter(
        self, source: _Array, components: Sequence[tuple[int, int]], variables: Sequence[Sequence[int]]
    ) -> None:
        """Adds the block of one component of each argument to the output, which has an axis for each variable."""
        first = 0
        offsets = [np.zeros(1, dtype=np.int64)] * len(source.shape)
        for (slot, component), slots in zip(components, variables, strict=True):
            sizes = [self._layouts[n].size for n in slots]
            length = sum(sizes)
            of_earlier_fields = sum(sizes[: slots.index(slot)])
            start, along_axes = self._layouts[slot].places(component)
            first = length * first + of_earlier_fields + start
            offsets = [np.add.outer(length * old, new).ravel() for old, new in zip(offsets, along_axes, strict=True)]
        rows = offsets[0]
        columns = reduce(np.add.outer, offsets[1:]).ravel()
        table = self._tape.indices.add(np.concatenate([rows, columns]))
        self._tape.instructions.append(
            Instruction(Operation.SCATTER, first, source.start, table, rows=len(rows), columns=len(columns))
        )

    def _gathered(self, slot: int, component: int) -> _Array:
        layout = self._layouts[slot]
        if slot not in self._tape.slots:
            self._tape.slots.append(slot)
        array = self._new(tuple(map(len, layout.bases)) if layout.space else (1,) * len(self._shape))
        number = 1 + self._tape.slots.index(slot)
        self._tape.instructions.append(
            Instruction(
                Operation.GATHER, array.start, number, component, rows=prod(array.shape), after=layout.components
            )
        )
        return array

    def _coordinate(self, axis: int) -> _Array:
        *in_space, in_time = self._factors
        places = np.indices(self._shape[:-1]).reshape(len(in_space), -1)
        points = np.hstack([factor.points[rows] for factor, rows in zip(in_space, places, strict=True)])
        values = points[:, axis] if axis < points.shape[1] else in_time.points[:, 0]
        array = self._new(values.shape)
        self._fill(array, values)
        return array

    def _fill(self, array: _Array, values: np.ndarray) -> None:
        """For all cells at once, so nothing else may write there."""
        self._tape.instructions.append(
            Instruction(Operation.FILL, array.start, 0, self._tape.tables.add(values), rows=len(values))
        )

    def _evaluated(self, source: _Array, axis: int, factor: Factor, table: np.ndarray) -> _Array:
        """From nodes to the factor's points along one axis, by `table[point, node]`."""
        if table.shape[0] == table.shape[1] and np.array_equal(table, np.eye(len(table))):
            return source
        if factor.to_modes is None:
            return self._contracted(source, axis, table.T)
        target = self._resized(source, axis, len(table))
        self._fill(target, np.zeros(prod(target.shape)))
        self._write(Operation.CONTRACT, target, source, _lower_modes(table).T, before=1, after=source.shape[1])
        return target

    def _contracted(self, source: _Array, axis: int, table: np.ndarray, into: _Array | None = None) -> _Array:
        """With `table[column, row]`, over the slower part of an axis if that is longer. It may add to a sum."""
        target = into or self._resized(source, axis, source.shape[axis] // len(table) * table.shape[1])
        after = prod(source.shape[axis:]) // len(table)
        if self._factors[axis].to_modes is not None:
            table = _lower_modes(table)
        self._write(Operation.CONTRACT, target, source, table, prod(source.shape[:axis]), after, into is not None)
        return target

    def _scaled(self, source: _Array, axis: int, table: np.ndarray, into: _Array | None) -> _Array:
        """Times `table[point, node]`, so that the axis runs over both."""
        target = into or self._resized(source, axis, table.size)
        after = prod(source.shape[axis + 1 :])
        self._write(Operation.SCALE, target, source, table, prod(source.shape[:axis]), after, into is not None)
        return target

    def _write(
        self,
        operation: Operation,
        target: _Array,
        source: _Array,
        table: np.ndarray,
        before: int,
        after: int,
        adds: bool = False,
    ) -> None:
        columns, rows = table.shape
        start = self._tape.tables.add(table)
        self._tape.instructions.append(
            Instruction(operation, target.start, source.start, start, before, rows, columns, after, adds)
        )

    def _resized(self, like: _Array, axis: int, length: int) -> _Array:
        return self._new((*like.shape[:axis], length, *like.shape[axis + 1 :]))

    def _new(self, shape: tuple[int, ...]) -> _Array:
        array = _Array(self._packs, shape)
        self._packs += prod(shape)
        self._tape.most_packs = max(self._tape.most_packs, self._packs)
        return array


def _lower_modes(table: np.ndarray) -> np.ndarray:
    """Without its last rows, if they vanish. Modes are the slowest axis of an array, so it can simply end sooner."""
    return table[: np.flatnonzero(table.any(1))[-1] + 1]


def _weighted_products(weights: np.ndarray, tables: list[np.ndarray], is_constant: bool) -> np.ndarray:
    """[point, a node of each table]; for a constant, the sum over the points."""
    first, *others = tables or [np.ones((len(weights), 1))]
    first = weights[:, None] * first
    if not others:
        return first.sum(0, keepdims=True) if is_constant else first
    (second,) = others
    if is_constant:
        return (first.T @ second).reshape(1, -1)
    return (first[:, :, None] * second[:, None]).reshape(len(weights), -1)
