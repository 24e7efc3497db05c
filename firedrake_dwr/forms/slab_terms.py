"""A form on one slab of dG: its integral over the slab, and the two sides of the jump at its start."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from ufl.classes import CellAvg, Expr, Grad, Zero

from .expressions import (
    Symbol,
    Term,
    coefficients_of,
    contains,
    expanded,
    nodes,
    rewrite,
    substitute,
    variation,
)
from .instants import holds_time
from .links import reads_in_time

RATE_OF = {"rate": "u", "direction rate": "direction", "z rate": "z"}
"""The symbols that stand for the time derivative of another."""
AT_END = "+"
AT_START = "-"
"""In an integral over cells these sides stand for the value at the slab's end or start, divided by its step."""


@dataclass(frozen=True, eq=False)
class SlabTerms:
    """A(u)(z) on one slab. With `Dt(b(u))·w(z)` in the form, the jump is `start + incoming`.

    Attributes:
        symbols: The symbols of its equation.
        volume: What is integrated over the slab.
        start: b(u)·w(z), just after the slab's start.
        incoming: −b(u⁻)·w(z), with the last value u⁻ of the slab before.
        initial: `incoming`, for the first slab.
        stored: Each b.
        by_parts: `volume`, with Dt(b) integrated by parts in time; None unless a nonlinear b allows that.
    """

    symbols: dict[str, Expr]
    volume: list[Term]
    start: list[Term] = field(default_factory=list)
    incoming: list[Term] = field(default_factory=list)
    initial: list[Term] = field(default_factory=list)
    stored: list[Expr] = field(default_factory=list)
    by_parts: list[Term] | None = None

    @property
    def has_rates(self) -> bool:
        """Whether the form holds a time derivative of the unknown."""
        return bool(self.start)

    @cached_property
    def reads_in_time(self) -> bool:
        """Whether the form holds a solution upstream that changes in time."""
        return reads_in_time(*(term.integrand for term in self.volume))

    @property
    def over_slab(self) -> list[Term]:
        """What the kernels integrate. By parts no rule can miss what b gains, however steep it is."""
        return self.volume if self.by_parts is None else self.by_parts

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

    @cached_property
    def frozen_fluxes(self) -> list[Term]:
        """What multiplies the test function's gradient in the cells, with "frozen" for u outside its gradient."""

        def frozen(node: Expr) -> Expr | None:
            if node is self.symbols["z"] or node is self.symbols["rate"]:
                return Zero(node.ufl_shape)
            if node is self.symbols["u"]:
                return self.symbols["frozen"]
            return node if isinstance(node, Grad) else None

        in_cells = [
            term for term in self.volume if (term.in_cells or term.in_bulk) and CellAvg not in term.outline.kinds
        ]
        fluxes = expanded(in_cells, lambda integrand: rewrite(integrand, frozen))
        return [term for term in fluxes if term.outline.holds(self.symbols["frozen"])]

    @cached_property
    def has_convection(self) -> bool:
        """Whether in cells ∇u stands beside the test function itself, or u itself beside that function's gradient."""
        u = self.symbols["u"]
        sources = _without_gradient_of(self.symbols["z"], [term for term in self.volume if term.in_bulk])
        if any(isinstance(node, Grad) and contains(node, u) for term in sources for node in nodes(term.integrand)):
            return True
        fluxes = _without_gradient_of(u, self.frozen_fluxes)
        return any(term.outline.holds(self.symbols["frozen"]) for term in fluxes)

    @cached_property
    def reactions(self) -> list[Term]:
        """What the cells' terms of a linear form have in u and the test function alone, with no derivative of them."""
        u, z, rate = (self.symbols[name] for name in ("u", "z", "rate"))
        in_cells = [term for term in self.homogeneous.volume if term.in_bulk]
        at_rest = expanded(in_cells, lambda integrand: substitute(integrand, rate, Zero(rate.ufl_shape)))
        return [term for term in _without_gradient_of(u, _without_gradient_of(z, at_rest)) if term.outline.holds(u)]

    @cached_property
    def is_conservation_law(self) -> bool:
        """Whether the form is ∂ₜb(u) − ∇·(K(u)∇u + f(u)) + v·∇u = g in the cells, and linear on the boundary."""
        u, z, rate, frozen = (self.symbols[name] for name in ("u", "z", "rate", "frozen"))
        if any(CellAvg in term.outline.kinds for term in self.volume):
            return False
        at_rest = expanded(self.volume, lambda integrand: substitute(integrand, rate, Zero(rate.ufl_shape)))
        in_cells = [term for term in at_rest if term.in_bulk]
        sources = _without_gradient_of(z, in_cells)
        if any(term.outline.holds(u) for term in _without_gradient_of(u, sources)):
            return False

        def with_values_frozen(integrand: Expr) -> Expr:
            return rewrite(integrand, lambda node: node if isinstance(node, Grad) else frozen if node is u else None)

        others = [term for term in at_rest if not term.in_bulk]
        return coefficients_of([*sources, *others, *expanded(in_cells, with_values_frozen)], u) is not None

    def _varied(self, symbols: dict[str, Expr], direction: Expr, rate: Expr) -> SlabTerms:
        def derivative(integrand: Expr) -> Expr:
            return variation(integrand, symbols["u"], direction) + variation(integrand, symbols["rate"], rate)

        return SlabTerms(symbols, expanded(self.over_slab, derivative), expanded(self.start, derivative))

    @cached_property
    def coefficients(self) -> list[Expr] | None:
        """What multiplies the unknown, if the form is linear; otherwise None."""
        unknowns = (self.symbols[name] for name in ("u", "rate", "previous"))
        return coefficients_of(self.volume + self.start + self.incoming, *unknowns)

    @cached_property
    def is_separable(self) -> bool:
        return self.coefficients is not None and not holds_time(self.coefficients)


def _without_gradient_of(symbol: Expr, terms: list[Term]) -> list[Term]:
    def flat(node: Expr) -> Expr | None:
        return Zero(node.ufl_shape) if isinstance(node, Grad) and contains(node, symbol) else None

    return expanded(terms, lambda integrand: rewrite(integrand, flat))
