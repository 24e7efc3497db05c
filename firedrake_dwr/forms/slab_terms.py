"""A form on one slab of dG: its integral over the slab, and the two sides of the jump at its start."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from ufl.classes import Expr

from .expressions import (
    Term,
    coefficients_of,
    expanded,
    variation,
)
from .instants import holds_time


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
        u = self.symbols["u"]
        rate = self.symbols["rate"]

        def linear_part(integrand: Expr) -> Expr:
            return variation(integrand, u, u) + variation(integrand, rate, rate)

        return SlabTerms(self.symbols, expanded(self.volume, linear_part), expanded(self.start, linear_part))

    @cached_property
    def coefficients(self) -> list[Expr] | None:
        """What multiplies the unknown, if the form is linear; otherwise None."""
        unknowns = (self.symbols[name] for name in ("u", "rate", "previous"))
        return coefficients_of(self.volume + self.start + self.incoming, *unknowns)

    @cached_property
    def is_separable(self) -> bool:
        return self.coefficients is not None and not holds_time(self.coefficients)
