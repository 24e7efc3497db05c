"""A form on one slab of dG: its integral over the slab, and the two sides of the jump at its start."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from ufl.classes import Expr

from .expressions import (
    Symbol,
    Term,
    coefficients_of,
    expanded,
    variation,
)
from .instants import holds_time

RATE_OF = {"rate": "u", "direction rate": "direction"}
"""The symbols that stand for the time derivative of another."""


@dataclass(frozen=True, eq=False)
class SlabTerms:
    """A(u)(z) on one slab. With `Dt(b(u))·w(z)` in the form, the jump is `start + incoming`.

    Attributes:
        symbols: Those of its equation.
        volume: What is integrated over the slab.
        start: b(u⁺)·w(z⁺), just after the slab's start.
        incoming: −b(u⁻)·w(z⁺), from the slab before.
        initial: `incoming`, for the first slab.
        stored: Each b.
    """

    symbols: dict[str, Expr]
    volume: list[Term]
    start: list[Term] = field(default_factory=list)
    incoming: list[Term] = field(default_factory=list)
    initial: list[Term] = field(default_factory=list)
    stored: list[Expr] = field(default_factory=list)

    @cached_property
    def homogeneous(self) -> SlabTerms:
        """`volume` and `start` of a linear form, less their values at u = 0."""
        return self._varied(self.symbols, self.symbols["u"], self.symbols["rate"])

    @cached_property
    def tangent(self) -> SlabTerms:
        """A'(u)(w, z) of `volume` and `start`. Its symbols also have "direction" (w) and "direction rate" (∂ₜw)."""
        space = self.symbols["u"].ufl_function_space()
        direction = Symbol(space)
        rate = Symbol(space)
        return self._varied(self.symbols | {"direction": direction, "direction rate": rate}, direction, rate)

    def _varied(self, symbols: dict[str, Expr], direction: Expr, rate: Expr) -> SlabTerms:
        def derivative(integrand: Expr) -> Expr:
            return variation(integrand, symbols["u"], direction) + variation(integrand, symbols["rate"], rate)

        return SlabTerms(symbols, expanded(self.volume, derivative), expanded(self.start, derivative))

    @cached_property
    def coefficients(self) -> list[Expr] | None:
        """What multiplies the unknown, if the form is linear; otherwise None."""
        unknowns = (self.symbols[name] for name in ("u", "rate", "previous"))
        return coefficients_of(self.volume + self.start + self.incoming, *unknowns)

    @cached_property
    def is_separable(self) -> bool:
        return self.coefficients is not None and not holds_time(self.coefficients)
