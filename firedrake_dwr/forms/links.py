"""The symbols by which one equation reads a field of another, which lies *upstream* of it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from dataclasses import field as with_default
from enum import Enum, auto
from typing import Any

import firedrake
from ufl.classes import Expr

from ..meshes.labels import Entities
from .expressions import functions_in, rewrite


class Way(Enum):
    """How a field is read in time."""

    VALUE = auto()
    """At an instant that is its limit from before; at the start of the run, from after."""
    AFTER = auto()
    """At an instant that is its limit from after."""
    RATE = auto()
    """Its derivative in time, between its jumps."""
    STEADY = auto()
    """Its equation is steady, or is solved for its steady state."""


@dataclass(frozen=True, eq=False)
class Link:
    """What a symbol stands for, on whatever grid the run has refined its equation to.

    Attributes:
        source: The user's problem or flow.
        field: The number of one of its fields. A flow has only its velocity.
        way: How that is read.
        symbols: The symbols for that field so far, which all its links share.
    """

    source: Any
    field: int
    way: Way
    symbols: dict[Way, firedrake.Function] = with_default(default_factory=dict)

    @property
    def moves(self) -> bool:
        return self.way is not Way.STEADY

    @property
    def support(self) -> Entities | None:
        """Where the field lives, among the roots of its own mesh; None for everywhere."""
        return None if self.source.is_flow else self.source.element.blocks[self.field].support

    def new_symbol(self, space: Any, name: str) -> firedrake.Function:
        """A Function that stands for it. Its own values are never read."""
        symbol = self.symbols[self.way] = firedrake.Function(space, name=name)
        symbol.dwr_link = self
        symbol.dwr_in_time = self.moves
        return symbol

    def symbol(self, way: Way) -> firedrake.Function:
        """The symbol for the same field, read in some way."""
        if way not in self.symbols:
            own = self.symbols[self.way]
            replace(self, way=way).new_symbol(own.function_space(), own.name())
        return self.symbols[way]


def link_of(node: Expr) -> Link | None:
    """What a node stands for, if that is a field upstream."""
    return vars(node).get("dwr_link") if isinstance(node, firedrake.Function) else None


def links_in(expressions: Iterable[Expr]) -> dict[firedrake.Function, Link]:
    """The symbols for fields upstream that some expressions hold, in the same order on all ranks."""
    return {function: link for function in functions_in(expressions) if (link := link_of(function))}


def solutions_in(expressions: Iterable[Expr]) -> list[Expr]:
    """The symbols among them for the fields of problems, as opposed to a flow's velocity."""
    return [symbol for symbol, link in links_in(expressions).items() if not link.source.is_flow]


def sources_in(expressions: Iterable[Expr]) -> list[Any]:
    """The problems and flows that some expressions read."""
    return list(dict.fromkeys(link.source for link in links_in(expressions).values()))


def reads_in_time(*expressions: Expr) -> bool:
    """Whether they hold a field upstream that changes in time."""
    return any(link.moves for link in links_in(expressions).values())


def read_as(expression: Expr, way: Way) -> Expr:
    """The expression with all fields upstream that change in time read in some way."""
    return rewrite(expression, lambda node: link.symbol(way) if (link := link_of(node)) and link.moves else None)


def before_the_start(expression: Expr) -> Expr:
    """The expression with the initial values of the fields upstream, where they have any."""

    def rule(node: Expr) -> Expr | None:
        initial = link.source.initial_of(link.field) if (link := link_of(node)) and link.moves else None
        return None if initial is None else rewrite(initial, rule)

    return rewrite(expression, rule)


def with_links(expression: Expr) -> Expr:
    """The expression with a symbol for each field, in place of a `solution_of` and its sub-functions."""

    def rule(node: Expr) -> Expr | None:
        meant = vars(node).get("dwr_stands_for") if isinstance(node, firedrake.Function) else None
        return None if meant is None else rewrite(meant, rule)

    return rewrite(expression, rule)
