"""Integrands that jump where the unknown passes a level, such as `conditional(u < 0.5, 1, 0)`.

UFL's derivative of a conditional leaves out the Dirac measure on that level set.
"""

from __future__ import annotations

from dataclasses import dataclass

import ufl
from ufl import classes
from ufl.classes import Expr

from .expressions import Term, contains, nodes, rewrite
from .links import solutions_in

INEQUALITIES = classes.LT, classes.LE, classes.GT, classes.GE


@dataclass(frozen=True)
class Switch:
    """The integrand of `term` rises by `jump` where `gap` passes zero from below."""

    term: Term
    gap: Expr
    jump: Expr


def conditions_on(u: Expr, integrand: Expr) -> list[Expr]:
    """The inequalities in an integrand that hold u."""
    return [node for node in nodes(integrand) if isinstance(node, INEQUALITIES) and contains(node, u)]


def switches_in(terms: list[Term], u: Expr) -> list[Switch]:
    """The switches of expanded terms, less those whose branches are seen to meet."""
    found = [_switch(term, condition, u) for term in terms for condition in conditions_on(u, term.integrand)]
    return [switch for switch in found if switch is not None]


def switches_upstream(terms: list[Term], u: Expr) -> list[Switch]:
    """The switches of expanded terms whose conditions hold a solution upstream, and not u."""
    conditions = {
        (term, condition): symbol
        for symbol in solutions_in(term.integrand for term in terms)
        for term in terms
        for condition in conditions_on(symbol, term.integrand)
        if not (term.on_faces or contains(condition, u))
    }
    found = [_switch(term, condition, symbol) for (term, condition), symbol in conditions.items()]
    return [switch for switch in found if switch is not None]


def _switch(term: Term, condition: Expr, u: Expr) -> Switch | None:
    left, right = condition.ufl_operands
    if isinstance(condition, classes.GT | classes.GE):
        gap = left - right
    else:
        gap = right - left
    branches = [_branch(term.integrand, condition, holds) for holds in (True, False)]
    side, level = (left, right) if contains(left, u) else (right, left)
    try:
        above, below = (_on_level(branch, side, level) for branch in branches)
    except (ValueError, ArithmeticError):  # A branch has a pole there.
        above, below = branches
    return None if above == below else Switch(term, gap, above - below)


def _branch(integrand: Expr, condition: Expr, holds: bool) -> Expr:
    """The integrand with one condition decided."""

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Conditional) and node.ufl_operands[0] == condition:
            return rewrite(node.ufl_operands[1 if holds else 2], rule)
        if isinstance(node, INEQUALITIES) and node == condition:
            return ufl.gt(int(holds), 0.5)
        return None

    return rewrite(integrand, rule)


def _on_level(expression: Expr, side: Expr, level: Expr) -> Expr:
    """With the value that one side of a condition has on the level set. Its gradient is not known there."""

    def rule(node: Expr) -> Expr | None:
        if type(node) is type(side) and node == side:
            return level
        return node if isinstance(node, classes.Grad | classes.CellAvg) else None

    return rewrite(expression, rule)
