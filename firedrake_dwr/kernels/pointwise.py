"""An extruded integrand at a single point, as what multiplies each derivative of its test and trial functions.

It knows nothing of bases or rules, so one serves every degree. Operators are split in this way in libCEED (J. Brown
et al., J. Open Source Softw. 6, 2021).
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from ..forms.expressions import expand_derivatives
from ..forms.lookup import Lookup
from ..forms.lowering import Component, Indices, Lowering
from ..forms.slab_terms import AT_END
from .rules import END, START
from .scalars import ONE, ZERO, Graph, Pieces

OPERATIONS = {
    classes.Abs: "fabs",
    classes.Ln: "log",
    classes.BesselJ: "jn",
    classes.BesselY: "yn",
    classes.MinValue: "fmin",
    classes.MaxValue: "fmax",
    classes.EQ: "==",
    classes.NE: "!=",
    classes.LT: "<",
    classes.LE: "<=",
    classes.GT: ">",
    classes.GE: ">=",
    classes.AndCondition: "&",
    classes.OrCondition: "|",
    classes.NotCondition: "~",
}
OPERATIONS |= {
    getattr(classes, name): name.lower()
    for name in ("Sqrt", "Exp", "Cos", "Sin", "Tan", "Cosh", "Sinh", "Tanh", "Acos", "Asin", "Atan", "Atan2", "Erf")
}
"""C's names for UFL's operators."""


class Derivative(NamedTuple):
    """One component of a slot, differentiated so often along each axis of the slab. A Constant has no `orders`.

    In time the order may also be `START` or `END`, for the value there.
    """

    slot: int
    component: int
    orders: tuple[int, ...]


class Coordinate(NamedTuple):
    """Along an axis of the reference slab."""

    axis: int


@dataclass(frozen=True)
class Integrand:
    """Σ scalar · ∂φ · ∂ψ, with as many basis functions in each term as the form has arguments.

    Attributes:
        graph: Its inputs are `Derivative`s and `Coordinate`s.
        terms: The node that multiplies those derivatives of the bases of some slots.
    """

    graph: Graph
    terms: dict[tuple[Derivative, ...], int]


def integrand_of(
    expression: Expr, terminals: Sequence[Expr], variables: Sequence[Sequence[int]], on_walls: bool
) -> Integrand:
    """The `ufl.derivative` of a scalar on the reference slab in each variable, which is the fields in some slots.

    `terminals` has the placeholder of each slot. `on_walls` tells that the points may lie on the boundary, where the
    operand of a root that is zero up to rounding then counts as zero.
    """
    roles: dict[Expr, tuple[int, int | None]] = {terminal: (slot, None) for slot, terminal in enumerate(terminals)}
    for number, slots in enumerate(variables):
        directions = []
        for slot in slots:
            directions.append(ufl.Coefficient(terminals[slot].ufl_function_space(), count=len(roles) + 1))
            roles[directions[-1]] = slot, number
        expression = ufl.derivative(expression, [terminals[slot] for slot in slots], directions)
    expansion = _Expansion(roles, on_walls)
    numbered = expansion.entry(expand_derivatives(expression), (), {})
    terms = {tuple(derivative for _, derivative in key): scalar for key, scalar in numbered.items()}
    return Integrand(expansion.graph, terms)


Terms = dict[tuple[tuple[int, Derivative], ...], int]
"""A sum of products: what multiplies each choice of numbered arguments. With no argument it has the one key ()."""


class _Expansion(Lowering[Terms]):
    """Multiplies out the arguments, into the nodes of a graph. `roles` has each terminal's slot and argument number."""

    def __init__(self, roles: dict[Expr, tuple[int, int | None]], on_walls: bool) -> None:
        super().__init__()
        self.graph = Graph()
        self._on_walls = on_walls
        self._roles = roles
        self._instant: int | None = None

    def _identity(self, node: Expr) -> Hashable:
        return id(node), self._instant

    def _lowered(self, node: Expr, component: Component, indices: Indices) -> Terms:
        if isinstance(node, classes.Restricted):
            self._instant = END if node.side() == AT_END else START
            terms = self.entry(node.ufl_operands[0], component, indices)
            self._instant = None
        elif isinstance(node, Lookup):
            tables = node.function.origins, node.function.values, node.function.slopes
            pieces = Pieces(*(tuple(table.tolist()) for table in tables))
            terms = {(): self.graph.apply(pieces, self.entry(node.argument, (), indices).get((), ZERO))}
        else:
            terms = super()._lowered(node, component, indices)
        return {arguments: scalar for arguments, scalar in terms.items() if scalar != ZERO}

    def _operator(self, node: Expr, *operands: Terms) -> Terms:
        if isinstance(node, classes.Conditional):
            return self._either(operands[0][()], *operands[1:])
        if isinstance(node, classes.Sum):
            return self._sum(*operands)
        if isinstance(node, classes.Product):
            return self._product(*operands)
        scalars = [terms.get((), ZERO) for terms in operands]
        if isinstance(node, classes.Division):
            return self._product(operands[0], {(): self.graph.reciprocal(scalars[1])})
        if isinstance(node, classes.Power):
            value = self.graph.power(*scalars)
        else:
            value = self.graph.apply(OPERATIONS[type(node)], *scalars)
        return {(): self.graph.snapped(value) if self._on_walls and self.graph.magnifies_rounding(value) else value}

    def _sum(self, first: Terms, second: Terms) -> Terms:
        return first | {key: self.graph.sum(first.get(key, ZERO), scalar) for key, scalar in second.items()}

    def _product(self, first: Terms, second: Terms) -> Terms:
        terms: Terms = {}
        for left, right in product(first, second):
            key = tuple(sorted(left + right))
            terms[key] = self.graph.sum(terms.get(key, ZERO), self.graph.product(first[left], second[right]))
        return terms

    def _either(self, condition: int, first: Terms, second: Terms) -> Terms:
        return {
            key: self.graph.apply("if", condition, first.get(key, ZERO), second.get(key, ZERO))
            for key in first | second
        }

    def _terminal(self, node: Expr, component: Component) -> Terms:
        if isinstance(node, classes.Zero):
            return {}
        if isinstance(node, classes.ScalarValue):
            return {(): self.graph.number(node.value())}
        if isinstance(node, classes.Identity):
            return {(): self.graph.number(component[0] == component[1])}
        if isinstance(node, ufl.SpatialCoordinate):
            return {(): self.graph.input(Coordinate(*component))}
        while isinstance(node, classes.Grad):
            (node,) = node.ufl_operands
        rank = len(node.ufl_shape)
        orders: tuple[int, ...] = ()
        if isinstance(node, ufl.Coefficient):
            axes = range(node.ufl_function_space().ufl_domain().geometric_dimension)
            orders = tuple(map(component[rank:].count, axes))
            if self._instant is not None:
                orders = (*orders[:-1], self._instant)
        slot, number = self._roles[node]
        derivative = Derivative(slot, int(np.ravel_multi_index(component[:rank], node.ufl_shape)), orders)
        if number is None:
            return {(): self.graph.input(derivative)}
        return {((number, derivative),): ONE}
