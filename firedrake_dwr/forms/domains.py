"""Laws that hold only for some values of the unknown: those with roots, and those with poles.

A discrete solution undershoots where the true one touches zero, and may do so on every mesh. So a root of something
that holds u is continued by zero. The iteration must stay on its side of a pole, unless the denominator is reflected.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import ufl
from ufl import classes
from ufl.classes import Expr

from .. import internals
from .expressions import Term, contains, magnitude, nodes, rewrite


@dataclass(frozen=True)
class Operand:
    """A scalar whose sign matters to a term, wherever the `conditions` of its branch hold."""

    term: Term
    value: Expr
    conditions: tuple[Expr, ...] = ()

    def where_taken(self, expression: Expr) -> Expr:
        """An expression in its branch, and zero elsewhere."""
        for condition in self.conditions:
            expression = ufl.conditional(condition, expression, 0)
        return expression


def with_roots_continued(terms: list[Term], *unknowns: Expr) -> list[Term]:
    """With zero for a root where its argument is not positive. Its derivative is then zero there too, and not 0·∞."""

    def continued(node: Expr) -> Expr | None:
        if not isinstance(node, classes.Sqrt | classes.Power) or not contains(node.ufl_operands[0], *unknowns):
            return None
        base, *others = node.ufl_operands
        exponent = others[0] if others else ufl.as_ufl(0.5)
        base = rewrite(base, continued)
        must_be_positive = _must_be_positive(base, exponent)
        if must_be_positive is None or contains(exponent, *unknowns):
            return None
        # An inequality would pass for one of the user's switches. A NaN goes to the root, so that it is not hidden.
        is_positive = ufl.ne(ufl.max_value(0, must_be_positive), 0)
        is_nan = ufl.ne(must_be_positive, must_be_positive)
        return ufl.conditional(ufl.Or(is_positive, is_nan), internals.with_operands(node, [base, *others]), 0)

    return [replace(term, integrand=rewrite(term.integrand, continued)) for term in terms]


def _must_be_positive(base: Expr, exponent: Expr) -> Expr | None:
    """None for a whole power. A negative one is continued only to the base zero, as for |∇u| at rest."""
    if isinstance(exponent, classes.ScalarValue):
        if float(exponent).is_integer():
            return None
        return base if float(exponent) > 0 else magnitude(base)
    is_whole = ufl.eq(abs(ufl.cos(ufl.pi * exponent)), 1)
    return ufl.conditional(is_whole, 1, ufl.conditional(exponent > 0, base, magnitude(base)))


def _operand_of_root(node: Expr) -> Expr | None:
    """What must be positive, if the node is a root that was continued."""
    if isinstance(node, classes.Conditional) and isinstance(node.ufl_operands[0], classes.OrCondition):
        is_positive, is_nan = node.ufl_operands[0].ufl_operands
        operand = is_nan.ufl_operands[0]
        if isinstance(is_nan, classes.NE) and is_positive.ufl_operands[0] == ufl.max_value(0, operand):
            return operand
    return None


def with_plain_roots(terms: list[Term]) -> list[Term]:
    """The inverse of `with_roots_continued`."""

    def plain(node: Expr) -> Expr | None:
        return None if _operand_of_root(node) is None else rewrite(node.ufl_operands[1], plain)

    return [replace(term, integrand=rewrite(term.integrand, plain)) for term in terms]


def depth_past_zero(denominator: Expr, u: Expr) -> Expr | None:
    """The share of its value at u = 0 that a denominator has lost, so one at the pole. None if it has no such value."""
    at_zero = None if isinstance(denominator, classes.Restricted) else _at_zero(denominator, u)
    return None if at_zero is None else 1 - denominator / at_zero


def _at_zero(denominator: Expr, u: Expr) -> Expr | None:
    def zero(node: Expr) -> Expr | None:
        is_unknown = node is u or (isinstance(node, classes.Grad) and contains(node, u))
        return ufl.zero(*node.ufl_shape) if is_unknown else None

    try:
        value = rewrite(denominator, zero)
    except (ValueError, ArithmeticError):  # As for a logarithm of u.
        return None
    return None if isinstance(value, classes.Zero) else value


def with_poles_reflected(terms: list[Term], poles: Sequence[Operand], u: Expr) -> list[Term]:
    """With K + |c| for each denominator K + c of the poles, where K is its value at u = 0, in that pole's domain.

    A product of several c/(K + c) is negative where any of them is. Two undershoots would otherwise feed each other.
    """

    def changed(term: Term) -> Term:
        excesses = {
            pole.value: ufl.max_value(depth_past_zero(pole.value, u), 0)
            for pole in poles
            if _lies_within(term, pole.term)
        }

        def reflected(node: Expr) -> Expr | None:
            return node + 2 * excesses[node] * _at_zero(node, u) if node in excesses else None

        def signed(node: Expr) -> Expr | None:
            factors = list(_factors_of(node))
            vanishing = [
                excess
                for value, excess in excesses.items()
                if value in factors and any(f != value and contains(f, u) and f in nodes(value) for f in factors)
            ]
            if len(vanishing) < 2:
                return reflected(node)
            # An inequality would pass for one of the user's switches.
            signs = [ufl.conditional(ufl.ne(excess, 0), -1, 1) for excess in vanishing]
            return rewrite(node, reflected) * prod(signs) * reduce(ufl.min_value, signs)

        return replace(term, integrand=rewrite(term.integrand, signed)) if excesses else term

    return list(map(changed, terms))


def _factors_of(node: Expr) -> Iterator[Expr]:
    """All by which a product or a quotient multiplies or divides."""
    if isinstance(node, classes.Product | classes.Division):
        for operand in node.ufl_operands:
            yield from _factors_of(operand)
    else:
        yield node


def _lies_within(term: Term, other: Term) -> bool:
    is_alike = all(getattr(term, kind) == getattr(other, kind) for kind in ("on_boundary", "on_faces", "at_point"))
    return is_alike and other.label in (None, term.label)


def root_operands(terms: list[Term]) -> list[Operand]:
    """The operands of the roots that were continued, in expanded terms."""

    def of_node(node: Expr) -> Iterator[Expr]:
        if (operand := _operand_of_root(node)) is not None:
            yield operand

    return _operands(terms, of_node)


def denominators(terms: list[Term], u: Expr) -> list[Operand]:
    """Each factor with u in it by which expanded terms divide."""

    def factors(node: Expr) -> Iterator[Expr]:
        if isinstance(node, classes.Product):
            for operand in node.ufl_operands:
                yield from factors(operand)
        elif isinstance(node, classes.Power | classes.Abs | classes.Division | classes.Variable):
            yield from factors(node.ufl_operands[0])
        elif contains(node, u):
            yield node

    def of_node(node: Expr) -> Iterator[Expr]:
        if isinstance(node, classes.Division):
            yield from factors(node.ufl_operands[1])
        elif isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            if not isinstance(exponent, classes.ScalarValue) or float(exponent) < 0:
                yield from factors(base)
        elif isinstance(node, classes.Tan):
            yield from factors(ufl.cos(*node.ufl_operands))

    return _operands(terms, of_node)


def _operands(terms: list[Term], of_node: Callable[[Expr], Iterator[Expr]]) -> list[Operand]:
    """What a function finds at the nodes of the terms, with the branches and the sides in which these stand."""
    found: dict[Operand, None] = {}
    for term in terms:
        seen = set()
        pending: list[tuple[Expr, tuple[Expr, ...], str | None]] = [(term.integrand, (), None)]
        while pending:
            node, conditions, side = entry = pending.pop()
            if entry in seen:
                continue
            seen.add(entry)
            found |= dict.fromkeys(Operand(term, _on(side, value), conditions) for value in of_node(node))
            if isinstance(node, classes.Conditional):
                condition, first, second = node.ufl_operands
                holds = ufl.gt(_on(side, ufl.conditional(condition, 1, 0)), 0)
                pending += [(condition, conditions, side), (first, (*conditions, holds), side)]
                pending.append((second, (*conditions, ufl.Not(holds)), side))
            else:
                side = node.side() if isinstance(node, classes.Restricted) else side
                pending += [(operand, conditions, side) for operand in node.ufl_operands]
    return list(found)


def _on(side: str | None, expression: Expr) -> Expr:
    return expression if side is None else expression(side)
