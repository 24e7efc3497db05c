"""A form with second time derivatives, as a first-order system."""

from __future__ import annotations

from dataclasses import replace

import firedrake
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr

from ..errors import UnsupportedError
from ..meshes.element import Element
from .checks import in_terms_of, mesh_of
from .conditions import Dirichlet
from .expressions import Term, components, fields_in, nodes, partial_derivative, rewrite, shaped, variation
from .instants import holds_time
from .time import Dt, has_rate, is_rate, t


def inner_rates(terms: list[Term], u: Expr) -> list[Expr]:
    """The Dt of the unknown that stand inside another."""
    outer = [node for term in terms for node in nodes(term.integrand) if is_rate(node, u)]
    inner = [node for rate in outer for node in nodes(rate.ufl_operands[0]) if is_rate(node, u)]
    if any(has_rate(rate.ufl_operands[0], u) for rate in inner):
        raise UnsupportedError("Third time derivatives are not supported: write a system on a mixed space.")
    return inner


class FirstOrder:
    """The unknown (u, w), where w = ∂ₜu has a field for each of u's that is differentiated twice.

    Such a field's equation is tested in w's place and ∂ₜu = w in its own, which puts the mass on the diagonal.
    """

    def __init__(self, symbols: dict[str, Expr], element: Element, inner: list[Expr]) -> None:
        self._symbols, self._element, self._space = symbols, element, symbols["u"].function_space()
        self._fields = sorted({field for rate in inner for field in fields_in(rate.ufl_operands[0], symbols["u"])})
        self._doubled = [component for field in self._fields for component in element.components[field]]
        count = element.components[-1].stop
        self._place = {component: count + number for number, component in enumerate(self._doubled)}
        """Of each doubled component's rate."""
        spaces = [firedrake.FunctionSpace(mesh_of(symbols["u"]), field.ufl_element()) for field in self._space]
        self.u = firedrake.Function(firedrake.MixedFunctionSpace(spaces + [spaces[n] for n in self._fields]), name="u")
        self._test = firedrake.TestFunction(self.u.function_space())

    def _like_u(self, entries: list[Expr]) -> Expr:
        return shaped(entries[: self._element.components[-1].stop], self._symbols["u"].ufl_shape)

    def tested_in(self, component: int) -> int:
        return self._place.get(component, component)

    def form(self, F: ufl.Form) -> ufl.Form:
        u, test = self.u, self._test
        kinematic = sum((Dt(u[own]) - u[rate]) * test[own] for own, rate in self._place.items())
        return self.lifted(F) + kinematic * ufl.dx(domain=mesh_of(u))

    def lifted(self, form: ufl.Form, reference: Expr | None = None) -> ufl.Form:
        """In the new unknown. `reference` stands for its enriched solution."""
        symbols, u, own = self._symbols, self._symbols["u"], range(self._element.components[-1].stop)
        new = {
            u: self._like_u(components(self.u)),
            symbols["z"]: self._like_u([self._test[self.tested_in(n)] for n in own]),
            symbols["rate"]: self._like_u([self.u[self._place[n]] if n in self._place else ufl.zero() for n in own]),
        }
        if reference is not None:
            new[symbols["reference"]] = self._like_u(components(reference))

        def chain_rule(node: Expr) -> Expr | None:
            if not is_rate(node, u) or has_rate(b := node.ufl_operands[0], u):
                return None
            if not fields_in(b, u) <= set(self._fields):
                return node
            # As a variable, or UFL would take the outer derivative of a bare symbol to be zero.
            return ufl.variable(expand_derivatives(partial_derivative(b, t) + variation(b, u, symbols["rate"])))

        def lift(integrand: Expr) -> Expr:
            lowered = rewrite(in_terms_of(integrand, u), chain_rule)
            return rewrite(lowered, lambda node: None if node.ufl_operands else new.get(node))

        return map_integrands(lift, form)

    def initial(self, value: Expr, rate: Expr) -> Expr:
        return ufl.as_vector(components(value) + [components(rate)[component] for component in self._doubled])

    def conditions(self, given: list[Dirichlet]) -> list[Dirichlet]:
        """Where u is given, so is w."""
        return given + [self._of_rate(bc) for bc in given if bc.block in self._fields]

    def _of_rate(self, bc: Dirichlet) -> Dirichlet:
        first, value = self._place[bc.components.start], ufl.zero(*bc.value.ufl_shape)
        if holds_time([bc.value]):
            value = expand_derivatives(partial_derivative(ufl.variable(bc.value), t))
        block = len(self._element.blocks) + self._fields.index(bc.block)
        return replace(bc, block=block, components=range(first, first + len(bc.components)), value=value)
