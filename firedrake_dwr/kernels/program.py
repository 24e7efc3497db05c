"""An `Integrand` in given bases and with a given rule, as instructions for the interpreter.

Fields are taken to the points one factor of the rule at a time, the form's own code runs there, and its results are
integrated against the bases in the same way. On boxes and in time that is S. A. Orszag's sum factorisation
(J. Comput. Phys. 37, 1980).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from ..meshes.lagrange import Basis
from ..meshes.reference import ReferenceCell
from .c_code import PointwiseCode, Varies
from .interpreter import Instruction, Operation
from .pointwise import Coordinate, Derivative, Integrand
from .rules import Factor, Rule, at_centre, factors_of, in_modes, tabulated
from .scalars import ZERO, Graph

LEAST_SCALED_NODES = 10
"""From so many, a trial basis is applied before the test basis. A table of all their products would cost more."""

Orders = tuple[int, ...]
"""Of a derivative, along the axes of one factor."""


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
        return *factors_of(self.space), self.time

    def split(self, orders: Orders) -> list[Orders]:
        """Those along all axes, for each factor."""
        ends = np.cumsum([basis.cell.dim for basis in self.bases]).tolist()
        return [orders[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def vanishes(self, orders: Orders) -> bool:
        """Whether that derivative does."""
        if not any(orders):
            return False
        return any(sum(along) > basis.degree for basis, along in zip(self.bases, self.split(orders), strict=True))

    def varies(self, orders: Orders) -> Varies:
        """How that derivative does."""
        if self.space is None or self.time is None:
            return Varies.NOT
        varies = Varies.IN_TIME if self.time.degree else Varies.NOT
        if self.space.degree > (sum(orders[:-1]) if self.space.cell.simplex else 0):
            varies |= Varies.IN_SPACE
        return varies


@dataclass(frozen=True, kw_only=True)
class Program:
    """All that the interpreter needs for one integral.

    Attributes:
        code: The form's own, in C.
        inputs: The slots that it reads, in the order of their arrays.
        instructions: [instruction, field].
        starts: The first instruction for each facet, or for the cell.
        tables: The numbers to which instructions refer.
        indices: Likewise the integers.
        packs: The size of its workspace.
    """

    code: str
    inputs: list[int]
    instructions: np.ndarray
    starts: np.ndarray
    tables: np.ndarray
    indices: np.ndarray
    packs: int


def program_for(
    integrand: Integrand,
    layouts: Sequence[Layout],
    variables: Sequence[Sequence[int]],
    rule: Rule,
    cell: ReferenceCell,
    on_facets: bool,
) -> Program | None:
    """None if the integrand vanishes in these bases. Its output has the axes [dof, time] for each variable.

    Args:
        integrand: What to integrate.
        layouts: That of each slot.
        variables: The slots of the fields of each.
        rule: The quadrature.
        cell: That of the mesh.
        on_facets: Whether the integral is over one of its facets.
    """

    def vanishes(value: Derivative | Coordinate) -> bool:
        return isinstance(value, Derivative) and layouts[value.slot].vanishes(value.orders)

    def varies(value: Derivative | Coordinate) -> Varies:
        if isinstance(value, Derivative):
            return layouts[value.slot].varies(value.orders)
        return Varies.IN_TIME if value.axis == cell.dim else Varies.IN_SPACE

    factors = {key: node for key, node in integrand.factors.items() if not any(map(vanishes, key))}
    graph, images = integrand.graph.without(vanishes, factors.values())
    factors = {key: images[node] for key, node in factors.items() if images[node] != ZERO}
    if not factors:
        return None
    code = PointwiseCode(graph, sorted(set(factors.values())), varies)
    degree = None
    if cell.simplex and cell.dim > 1 and not (on_facets or rule.nodes):
        degree = _degree_of_products(graph, code, factors, layouts)
    writer = _Writer(layouts)
    starts = []
    for facet in range(len(cell.facets)) if on_facets else [None]:
        *in_space, in_time = rule.factors(cell, facet)
        if degree is not None and degree < rule.space:
            in_space = [in_modes(cell, degree)]
        starts.append(writer.begin([*in_space, in_time]))
        inputs = [writer.at_points(graph.nodes[node].value) for node in code.inputs]
        outputs = dict(zip(code.outputs, writer.pointwise(inputs, [code.varies[n] for n in code.outputs]), strict=True))
        writer.integrate({key: outputs[node] for key, node in factors.items()}, variables)
    return Program(
        code=code.text(),
        inputs=writer.slots,
        instructions=np.array(writer.instructions, dtype=np.int64),
        starts=np.array(starts, dtype=np.int64),
        tables=writer.tables.joined(float),
        indices=writer.indices.joined(np.int64),
        packs=writer.most_packs,
    )


def _degree_of_products(
    graph: Graph, code: PointwiseCode, factors: dict[tuple[Derivative, ...], int], layouts: Sequence[Layout]
) -> int | None:
    """The highest degree of a field, if on each cell the integrand is a sum of constant · field · test function."""
    varying = [graph.nodes[node].value for node in code.inputs if Varies.IN_SPACE in code.varies[node]]
    if any(isinstance(value, Coordinate) for value in varying) or any(len(key) != 1 for key in factors):
        return None
    if not graph.are_linear(code.outputs, varying.__contains__):
        return None
    return max(layouts[value.slot].bases[0].degree for value in [*varying, *(test for (test,) in factors)])


class _Array(NamedTuple):
    """Packs in the workspace, with an axis for each factor of the rule. One along which it is constant has length 1."""

    start: int
    shape: tuple[int, ...]


Block = tuple[tuple[tuple[tuple[Orders, ...], ...], _Array], ...]
"""The terms of one component of each argument: their orders [factor, argument], and their factors."""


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


class _Writer:
    """Writes the instructions for one rule after another."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self._layouts = layouts
        self.slots: list[int] = []
        self.instructions: list[Instruction] = []
        self.tables = _Pool()
        self.indices = _Pool()
        self.most_packs = 0

    def begin(self, factors: list[Factor]) -> int:
        """Starts on a rule, and returns the number of its first instruction."""
        self._factors = factors
        self._shape = tuple(len(factor.weights) for factor in factors)
        self._packs = 0
        self._before_pointwise = True
        self._known: dict[tuple, _Array] = {}
        return len(self.instructions)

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
        is_uniform = Varies.IN_SPACE not in layout.varies(value.orders)
        for axis, basis in reversed(list(enumerate(layout.bases))):
            source = self._known[key]
            key += (orders[axis],)
            if key not in self._known:
                is_constant = is_uniform if axis < len(orders) - 1 else not basis.degree
                table = tabulated(basis, at_centre(basis.cell) if is_constant else self._factors[axis], orders[axis])
                is_identity = table.shape[0] == table.shape[1] and np.array_equal(table, np.eye(len(table)))
                self._known[key] = source if is_identity else self._contracted(source, axis, table.T)
        return self._known[key]

    def pointwise(self, inputs: list[_Array], outputs: list[Varies]) -> list[_Array]:
        """The outputs of the form's own code."""
        self._before_pointwise = False
        *in_space, in_time = self._shape
        arrays = []
        for varies in outputs:
            shape = in_space if Varies.IN_SPACE in varies else [1] * len(in_space)
            arrays.append(self._new((*shape, in_time if Varies.IN_TIME in varies else 1)))
        places = self.indices.add(np.array([array.start for array in inputs + arrays], dtype=np.int64))
        self.instructions.append(Instruction(Operation.POINTWISE, table=places, rows=prod(in_space), columns=in_time))
        return arrays

    def integrate(self, factors: dict[tuple[Derivative, ...], _Array], variables: Sequence[Sequence[int]]) -> None:
        """Adds the integrals of the factors times the bases to the output, and ends the instructions for this rule."""
        terms = defaultdict(list)
        for key, array in factors.items():
            by_argument = [self._layouts[derivative.slot].split(derivative.orders) for derivative in key]
            orders = tuple(tuple(split[axis] for split in by_argument) for axis in range(len(self._factors)))
            terms[tuple((derivative.slot, derivative.component) for derivative in key)].append((orders, array))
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
        self.instructions.append(Instruction(Operation.END))

    def _integrated(self, block: Block, bases: list[tuple[Basis, ...]]) -> _Array:
        """Each axis then runs over the nodes of all arguments. Terms are added once they differ in nothing else."""
        terms = list(block)
        for axis, factor in enumerate(self._factors):
            along = [of_argument[axis] for of_argument in bases]
            if len(terms) == 1 and factor.weights.tolist() == [1] and not any(basis.degree for basis in along):
                continue
            sums: dict[tuple, _Array] = {}
            scaled: dict[tuple, _Array] = {}
            for orders, array in terms:
                rest = ((),) * (axis + 1) + orders[axis + 1 :], array.shape[axis + 1 :]
                tables = [tabulated(basis, factor, n) for basis, n in zip(along, orders[axis], strict=True)]
                if len(along) == 2 and array.shape[axis] > 1 and len(along[1]) >= LEAST_SCALED_NODES:
                    key = rest, orders[axis][0]
                    scaled[key] = self._scaled(array, axis, tables[1], scaled.get(key))
                else:
                    table = _weighted_products(factor.weights, tables, is_constant=array.shape[axis] == 1)
                    sums[rest] = self._contracted(array, axis, table, sums.get(rest))
            for (rest, of_test), array in scaled.items():
                table = factor.weights[:, None] * tabulated(along[0], factor, of_test)
                sums[rest] = self._contracted(array, axis, table, sums.get(rest))
            terms = [(orders, array) for (orders, _), array in sums.items()]
        ((_, integrals),) = terms
        return integrals

    def _scatter(
        self, source: _Array, components: Sequence[tuple[int, int]], variables: Sequence[Sequence[int]]
    ) -> None:
        """Adds a block to the output, in which each variable runs over fields, nodes, components and times."""
        first = 0
        offsets = [np.zeros(1, dtype=np.int64)] * len(source.shape)
        for (slot, component), slots in zip(components, variables, strict=True):
            layout = self._layouts[slot]
            *nodes, times = map(len, layout.bases)
            sizes = [self._layouts[n].components * prod(map(len, self._layouts[n].bases)) for n in slots]
            first = first * sum(sizes) + sum(sizes[: slots.index(slot)]) + component * times
            strides = [prod(nodes[axis + 1 :]) * layout.components * times for axis in range(len(nodes))]
            for axis, (count, stride) in enumerate(zip([*nodes, times], [*strides, 1], strict=True)):
                offsets[axis] = np.add.outer(offsets[axis] * sum(sizes), stride * np.arange(count)).ravel()
        rows = offsets[0]
        columns = reduce(np.add.outer, offsets[1:]).ravel()
        table = self.indices.add(np.concatenate([rows, columns]))
        self.instructions.append(
            Instruction(Operation.SCATTER, first, source.start, table, rows=len(rows), columns=len(columns))
        )

    def _gathered(self, slot: int, component: int) -> _Array:
        layout = self._layouts[slot]
        if slot not in self.slots:
            self.slots.append(slot)
        array = self._new(tuple(map(len, layout.bases)) if layout.space else (1,) * len(self._shape))
        number = 1 + self.slots.index(slot)
        self.instructions.append(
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
        self.instructions.append(Instruction(Operation.FILL, array.start, 0, self.tables.add(values), rows=len(values)))

    def _contracted(self, source: _Array, axis: int, table: np.ndarray, into: _Array | None = None) -> _Array:
        """With `table[column, row]`, over the slower part of an axis if that is longer than the table."""
        length = source.shape[axis] // table.shape[0] * table.shape[1]
        return self._along(Operation.CONTRACT, source, axis, table, length, into)

    def _scaled(self, source: _Array, axis: int, table: np.ndarray, into: _Array | None) -> _Array:
        return self._along(Operation.SCALE, source, axis, table, table.size, into)

    def _along(
        self, operation: Operation, source: _Array, axis: int, table: np.ndarray, length: int, into: _Array | None
    ) -> _Array:
        """An operation that gives an axis a new length. The result is new, or is added to an earlier one."""
        target = into or self._new((*source.shape[:axis], length, *source.shape[axis + 1 :]))
        before = prod(source.shape[:axis])
        after = prod(source.shape[axis:]) // len(table)
        if (
            self._factors[axis].to_modes is not None and table.shape[1] > 1
        ):  # That is the first axis, so its last modes can be left out.
            table = table[: np.flatnonzero(table.any(1))[-1] + 1]
            if self._before_pointwise:
                table = table[:, : np.flatnonzero(table.any(0))[-1] + 1]
                self._fill(target, np.zeros(prod(target.shape)))
        columns, rows = table.shape
        start = self.tables.add(table)
        self.instructions.append(
            Instruction(operation, target.start, source.start, start, before, rows, columns, after, into is not None)
        )
        return target

    def _new(self, shape: tuple[int, ...]) -> _Array:
        array = _Array(self._packs, shape)
        self._packs += prod(shape)
        self.most_packs = max(self.most_packs, self._packs)
        return array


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
