"""Expressions in t, seen from one side of an instant at which they switch."""

from __future__ import annotations

from collections.abc import Sequence

from ufl.classes import Coefficient, Condition, Expr

from .expressions import contains, nodes, rewrite, substitute
from .table import Reading, delayed, holds_table
from .time import clock

MARGIN = 1e-12
"""Relative to the time: more than the rounding with which a slab's end meets a switch."""


def holds_time(expressions: Sequence[Expr]) -> bool:
    return any(contains(e, clock) or holds_table(e) or holds_moving_flow(e) for e in expressions)


def holds_moving_flow(expression: Expr) -> bool:
    """The velocity of one that changes in time."""
    return any(isinstance(node, Coefficient) and getattr(node, "dwr_in_time", False) for node in nodes(expression))


def shifted(expression: Expr, margins: int) -> Expr:
    """The expression so many margins later. Only what can jump sees the shift, so continuous terms stay exact."""

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Reading) and node.readings.steps:
            return delayed(node, -margins * MARGIN)
        if isinstance(node, Condition) and not holds_table(node):
            return substitute(node, clock, clock + margins * (MARGIN * abs(clock) + 1e-100))
        return None

    return rewrite(expression, rule)
