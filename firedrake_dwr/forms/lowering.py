"""From UFL's tensors and free indices to scalars: the one walk that kernels and interval arithmetic share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import reduce
from typing import Generic, TypeVar

from ufl import classes
from ufl.classes import Expr

Scalar = TypeVar("Scalar")
Component = tuple[int, ...]
Indices = dict[int, int]
"""The value of each free index, by its count."""


class Lowering(ABC, Generic[Scalar]):
    """Writes out the indices of an expression whose derivatives are expanded. A subclass says what a scalar is."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Scalar] = {}

    def entry(self, node: Expr, component: Component, indices: Indices) -> Scalar:
        """One component of an expression, with the given values of its free indices."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = self._identity(node), component, *map(indices.get, free)
        if key not in self._known:
            self._known[key] = self._lowered(node, component, indices)
        return self._known[key]

    def _identity(self, node: Expr) -> Hashable:
        """What two nodes must share to have the same entries."""
        return node

    def _lowered(self, node: Expr, component: Component, indices: Indices) -> Scalar:
        operands = node.ufl_operands
        match node:
            case classes.Indexed():
                chosen = [int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]]
                return self.entry(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
                return self.entry(operands[0], (), indices | bound)
            case classes.ListTensor():
                return self.entry(operands[component[0]], component[1:], indices)
            case classes.IndexSum():
                bindings = [indices | {node.index().count(): value} for value in range(node.dimension())]
                return reduce(self._sum, [self.entry(operands[0], component, bound) for bound in bindings])
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.entry(operands[0], component, indices)
        if isinstance(node, classes.Grad) or not operands:
            return self._terminal(node, component)
        # The condition of a choice between tensors has no components.
        scalars = [self.entry(o, () if isinstance(o, classes.Condition) else component, indices) for o in operands]
        return self._operator(node, *scalars)

    @abstractmethod
    def _terminal(self, node: Expr, component: Component) -> Scalar:
        """One component of a terminal, or of a derivative of a field."""

    @abstractmethod
    def _operator(self, node: Expr, *operands: Scalar) -> Scalar:
        """A node's operator, applied to scalars."""

    @abstractmethod
    def _sum(self, first: Scalar, second: Scalar) -> Scalar: ...
