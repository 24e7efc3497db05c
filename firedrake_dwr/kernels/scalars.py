"""Scalar formulas as a graph, in which equal parts are one node and products with zero have gone."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import Any, NamedTuple

ZERO = 0
ONE = 1
"""The numbers of those two nodes in every graph."""
ROUNDING = 1e-15
"""The relative error that each input and each operation is taken to have: a few units in the last place."""


class Pieces(NamedTuple):
    """A piecewise linear function, as an operation. Each piece but the first starts at its origin."""

    origins: tuple[float, ...]
    values: tuple[float, ...]
    slopes: tuple[float, ...]


class Node(NamedTuple):
    """An operation on earlier nodes, by C's name; or a leaf, which is a "number" or an "input" and has a `value`."""

    operation: str | Pieces
    operands: tuple[int, ...] = ()
    value: Any = None


class Graph:
    """Nodes are known by their places in `nodes`."""

    max_products = 16
    """Whole powers up to this are multiplied out."""
    negative_slack = 100
    """A root has no value below zero, so there its operand may be off by so many times its rounding error."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}
        self._errors: dict[int, int] = {}
        self._unsnapped: dict[int, int] = {}
        self.number(0.0)
        self.number(1.0)

    def number(self, value: float) -> int:
        return self._place(Node("number", value=float(value)))

    def input(self, name: Hashable) -> int:
        return self._place(Node("input", value=name))

    def sum(self, first: int, second: int) -> int:
        if ZERO in (first, second):
            return max(first, second)
        if self._are_numbers(first, second):
            return self.number(self.nodes[first].value + self.nodes[second].value)
        for choice, other in (first, second), (second, first):
            if self._chooses_numbers(choice) and self._are_numbers(other):
                return self._in_branches("+", choice, other)
        return self._place(Node("+", (min(first, second), max(first, second))))

    def product(self, first: int, second: int) -> int:
        if ZERO in (first, second):
            return ZERO
        if ONE in (first, second):
            return max(first, second)
        if self._are_numbers(first, second):
            return self.number(self.nodes[first].value * self.nodes[second].value)
        for choice, other in (first, second), (second, first):
            # UFL differentiates a maximum into such products, and the branch that is not taken may be infinite.
            if self._chooses_numbers(choice) and ZERO in self.nodes[choice].operands[1:]:
                return self._in_branches("*", choice, other)
        return self._place(Node("*", (min(first, second), max(first, second))))

    def reciprocal(self, node: int) -> int:
        if node != ZERO and self._are_numbers(node):
            return self.number(1 / self.nodes[node].value)
        # The slope of a root divides by it, and stays finite wherever it was.
        return self._place(Node("/", (ONE, self._with_plain_roots(node))))

    def power(self, base: int, exponent: int) -> int:
        value = self.nodes[exponent].value if self._are_numbers(exponent) else None
        if value is None or abs(value) not in range(self.max_products + 1):
            return self._place(Node("pow", (base, exponent)))
        result = ONE
        for _ in range(int(abs(value))):
            result = self.product(result, base)
        return result if value >= 0 else self.reciprocal(result)

    def apply(self, operation: str | Pieces, *operands: int) -> int:
        """Any operation. "if" takes a condition and its two branches."""
        if operation == "+":
            return self.sum(*operands)
        if operation == "*":
            return self.product(*operands)
        if operation == "if" and operands[1] == operands[2]:
            return operands[1]
        return self._place(Node(operation, operands))

    def snapped(self, root: int) -> int:
        """A "sqrt" or a "pow" that is zero where its operand is zero up to rounding: (1e-16)^(1/7) is 0.005."""
        base, *exponent = self.nodes[root].operands
        error = self._error(base)
        lowest = self.product(self.number(-self.negative_slack), error)
        is_zero = self.apply("&", self.apply("<", base, error), self.apply(">", base, lowest))
        if exponent:
            is_zero = self.apply("&", is_zero, self.apply(">", *exponent, ZERO))
        snapped = self.apply("if", is_zero, ZERO, root)
        self._unsnapped[snapped] = root
        return snapped

    def _with_plain_roots(self, place: int) -> int:
        """A product without the snapping of its factors."""
        operation, operands, _ = self.nodes[place]
        if operation == "*" and self._unsnapped:
            return self.product(*map(self._with_plain_roots, operands))
        return self._unsnapped.get(place, place)

    def magnifies_rounding(self, place: int) -> bool:
        """Whether a node may be a root, other than the length of a vector."""
        operation, operands, _ = self.nodes[place]
        if operation == "pow":
            return not self._are_numbers(operands[1]) or self.nodes[operands[1]].value > 0
        return operation == "sqrt" and not self._is_sum_of_squares(*operands)

    def _is_sum_of_squares(self, place: int) -> bool:
        operation, operands, value = self.nodes[place]
        if operation == "+":
            return all(map(self._is_sum_of_squares, operands))
        return (operation == "*" and operands[0] == operands[1]) or (operation == "number" and value >= 0)

    def _error(self, place: int) -> int:
        """A running bound of a node's rounding error, as a node."""
        if place not in self._errors:
            operation, operands, _ = self.nodes[place]
            if operation == "if":
                parts = [self.apply("if", operands[0], *map(self._error, operands[1:]))]
            elif operation in ("+", "fabs"):
                parts = list(map(self._error, operands))
            elif operation == "*":
                parts = [self.product(self._size(a), self._error(b)) for a, b in (operands, operands[::-1])]
            else:
                parts = [self._change(place, n) for n, other in enumerate(operands) if not self._are_numbers(other)]
            self._errors[place] = reduce(self.sum, parts, self.product(self.number(ROUNDING), self._size(place)))
        return self._errors[place]

    def _change(self, place: int, number: int) -> int:
        """How far a function moves with the error of one operand; zero if that takes it out of its domain."""
        operation, operands, _ = self.nodes[place]
        moved = list(operands)
        moved[number] = self.sum(moved[number], self._error(moved[number]))
        change = self.sum(self.apply(operation, *moved), self.product(self.number(-1), place))
        return self.apply("fmax", self._size(change), ZERO)

    def _size(self, place: int) -> int:
        return self.number(abs(self.nodes[place].value)) if self._are_numbers(place) else self.apply("fabs", place)

    def needed_by(self, roots: Iterable[int]) -> list[int]:
        """Some nodes and all that they read, in order."""
        needed = set(roots)
        for place in reversed(range(len(self.nodes))):
            if place in needed:
                needed.update(self.nodes[place].operands)
        return sorted(needed)

    def without(self, vanishes: Callable[[Any], bool], roots: Iterable[int]) -> tuple[Graph, dict[int, int]]:
        """A graph of the roots in which some inputs are zero, and where each node has gone."""
        graph = Graph()
        images: dict[int, int] = {}
        for place in self.needed_by(roots):
            node = self.nodes[place]
            if node.operands:
                images[place] = graph.apply(node.operation, *(images[operand] for operand in node.operands))
            elif node.operation == "input" and vanishes(node.value):
                images[place] = ZERO
            else:
                images[place] = graph._place(node)
        return graph, images

    def are_linear(self, roots: Iterable[int], is_variable: Callable[[Any], bool]) -> bool:
        """Whether they are linear in some inputs, with no constant term."""
        roots = list(roots)
        degrees: dict[int, float] = {}
        for place in self.needed_by(roots):
            node = self.nodes[place]
            of_operands = [degrees[operand] for operand in node.operands]
            if node.operation == "input":
                degrees[place] = is_variable(node.value)
            elif node.operation == "*":
                degrees[place] = sum(of_operands)
            elif node.operation == "+" and of_operands == [1, 1]:
                degrees[place] = 1
            elif node.operation == "if" and ZERO in node.operands and not of_operands[0]:
                degrees[place] = max(of_operands)
            else:
                degrees[place] = math.inf if any(of_operands) else 0
        return all(degrees[root] == 1 for root in roots)

    def _chooses_numbers(self, place: int) -> bool:
        node = self.nodes[place]
        return node.operation == "if" and self._are_numbers(*node.operands[1:])

    def _in_branches(self, operation: str, choice: int, other: int) -> int:
        """An operation on an "if" and another node, done in each branch."""
        condition, *branches = self.nodes[choice].operands
        return self.apply("if", condition, *(self.apply(operation, branch, other) for branch in branches))

    def _are_numbers(self, *places: int) -> bool:
        return all(self.nodes[place].operation == "number" for place in places)

    def _place(self, node: Node) -> int:
        place = self._places.setdefault(node, len(self.nodes))
        if place == len(self.nodes):
            self.nodes.append(node)
        return place
