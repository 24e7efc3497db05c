"""Expressions in t, seen from one side of an instant at which they switch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.classes import Coefficient, Condition, Expr

from .expressions import expand_derivatives, nodes, rewrite, varies_in_space
from .table import Reading, TimeSeries
from .time import clock

MARGIN = 1e-12
"""Relative to the time: more than the rounding with which a slab's end meets a switch."""


class OneSided(TimeSeries):
    """Stands for a scalar `expression` in t alone, so many `margins` later.

    Slabs end where NumPy finds that it switches. A kernel's own rounding could put that end on the other side.
    """

    expression: Expr
    margins: int


def later(time: Any, margins: int) -> Any:
    """A time, in UFL or as an array, moved on by so many margins."""
    return time + margins * (MARGIN * abs(time) + 1e-100)


def holds_time(expressions: Sequence[Expr]) -> bool:
    """Whether any of them changes in time: by t, a table, snapshots or a solution upstream."""

    def moves(node: Expr) -> bool:
        if isinstance(node, Coefficient):
            return getattr(node, "dwr_in_time", False)
        return node is clock or (isinstance(node, TimeSeries) and node.moves)

    return any(moves(node) for expression in expressions for node in nodes(expression))


def shifted(expression: Expr, margins: int) -> Expr:
    """The expression so many margins later. Only what can jump sees the shift, so continuous terms stay exact."""

    def one_sided(scalar: Expr) -> Expr:
        terminal = OneSided(0.0)
        terminal.expression = expand_derivatives(scalar)
        terminal.margins = margins
        return terminal

    def in_condition(node: Expr) -> Expr | None:
        if isinstance(node, Condition) and holds_time([node]) and not varies_in_space(node):
            return ufl.gt(one_sided(ufl.conditional(node, 1, 0)), 0.5)
        if isinstance(node, TimeSeries):
            return one_sided(node)
        return later(clock, margins) if node is clock else None

    def outside_conditions(node: Expr) -> Expr | None:
        if isinstance(node, Condition):
            return rewrite(node, in_condition)
        if isinstance(node, OneSided) or (isinstance(node, Reading) and node.readings.steps):
            return one_sided(node)
        return None

    return rewrite(expression, outside_conditions)
