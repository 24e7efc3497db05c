"""A form with second time derivatives, as a first-order system."""

from __future__ import annotations

from dataclasses import replace

import firedrake
import ufl
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import CoefficientDerivative, Expr

from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import Entities
from ..spaces.element import Element
from .conditions import Dirichlet
from .expressions import (
    Term,
    components,
    expand_derivatives,
    fields_in,
    mesh_of,
    nodes,
    partial_derivative,
    rewrite,
    shaped,
    variation,
)
from .instants import holds_time
from .submeshes import in_terms_of
from .supports import form_on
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

    Args:
        symbols: The symbols of the user's equation.
        element: The element of u.
        inner: The `inner_rates` of the form.
    """

    def __init__(self, symbols: dict[str, Expr], element: Element, inner: list[Expr]) -> None:
        self.symbols = symbols
        self.inner_rates = inner
        self.mesh = mesh_of(symbols["u"])
        self._element = element
        self.fields = sorted({field for rate in inner for field in fields_in(rate.ufl_operands[0], symbols["u"])})
        """The fields of u that are differentiated twice."""
        self.doubled = [component for field in self.fields for component in element.components[field]]
        """Their components."""
        self._count = element.components[-1].stop
        self._place = {component: self._count + number for number, component in enumerate(self.doubled)}
        """For each doubled component, the place of its rate."""
        spaces = [firedrake.FunctionSpace(self.mesh, field.ufl_element()) for field in symbols["u"].function_space()]
        self.u = firedrake.Function(firedrake.MixedFunctionSpace(spaces + [spaces[n] for n in self.fields]), name="u")
        self._test = firedrake.TestFunction(self.u.function_space())

    def _like_u(self, entries: list[Expr]) -> Expr:
        """The first entries, in the shape of the user's unknown."""
        return shaped(entries[: self._count], self.symbols["u"].ufl_shape)

    def tested_in(self, component: int) -> int:
        """The component of the new test function that stands for one of the user's."""
        return self._place.get(component, component)

    def form(self, F: ufl.Form, roots: CoarseMesh) -> ufl.Form:
        """The system's form, from the user's."""
        kinematic = (
            form_on(self.kinematic(own), support, roots, self.mesh) for support, own in self.by_support.items()
        )
        return sum(kinematic, self.lifted(F))

    @property
    def by_support(self) -> dict[Entities | None, list[int]]:
        """The doubled components, by where they live."""
        supports = [self._element.block_of(component).support for component in self.doubled]
        return {
            own: [n for n, support in zip(self.doubled, supports, strict=True) if support == own] for own in supports
        }

    def kinematic(self, chosen: list[int]) -> Expr:
        """The integrand of ∂ₜu = w, for some of the doubled components."""
        return sum((Dt(self.u[n]) - self.u[self._place[n]]) * self._test[n] for n in chosen)

    def tested_in_own_places(self, integrand: Expr, chosen: list[int]) -> Expr:
        """With the test functions of `kinematic` for some components of the user's, and zero for the others."""
        test = self._like_u([self._test[n] if n in chosen else ufl.zero() for n in range(self._count)])
        return rewrite(integrand, lambda node: test if isinstance(node, ufl.Argument) else None)

    def lifted(self, form: ufl.Form, reference: Expr | None = None) -> ufl.Form:
        """A form in the new unknown. `reference` stands for its enriched solution."""

        def lift(integrand: Expr) -> Expr:
            return self.in_new_unknown(self.lowered(in_terms_of(integrand, self.symbols["u"])), reference)

        return map_integrands(lift, form)

    def chain_rule(self, rate: Expr) -> Expr:
        """∂ₜb(u, t) = ∂b/∂t + (∂b/∂u) w."""
        b = rate.ufl_operands[0]
        total = partial_derivative(b, t) + variation(b, self.symbols["u"], self.symbols["rate"])
        return expand_derivatives(total)

    def lowered(self, expression: Expr) -> Expr:
        """With the chain rule for each first derivative that holds only doubled fields."""
        u = self.symbols["u"]

        def rule(node: Expr) -> Expr | None:
            if not is_rate(node, u) or has_rate(b := node.ufl_operands[0], u):
                return None
            if not fields_in(b, u) <= set(self.fields):
                return node
            # As a variable, or UFL would take the outer derivative of a bare symbol to be zero.
            return ufl.variable(self.chain_rule(node))

        return rewrite(expression, rule)

    def in_new_unknown(self, expression: Expr, reference: Expr | None = None) -> Expr:
        """With (u, w) and their test functions in place of the user's symbols."""
        symbols = self.symbols
        of_user = range(self._count)
        new = {
            symbols["u"]: self._like_u(components(self.u)),
            symbols["z"]: self._like_u([self._test[self.tested_in(n)] for n in of_user]),
            symbols["rate"]: self._like_u(
                [self.u[self._place[n]] if n in self._place else ufl.zero() for n in of_user]
            ),
        }
        if reference is not None:
            new[symbols["reference"]] = self._like_u(components(reference))
        expression = rewrite(expression, self._worked_out_variation)
        return rewrite(expression, lambda node: None if node.ufl_operands else new.get(node))

    def _worked_out_variation(self, node: Expr) -> Expr | None:
        """UFL's `derivative` needs the Function itself, and cannot vary a part of the new unknown."""
        if not isinstance(node, CoefficientDerivative):
            return None
        if has_rate(node, self.symbols["u"]):
            raise UnsupportedError(
                "derivative() of an expression that holds Dt(u, 2), or Dt of a field with no second derivative, is not "
                "supported beside Dt(u, 2): write that term itself."
            )
        return expand_derivatives(node)

    def initial(self, value: Expr, rate: Expr) -> Expr:
        """The initial (u, w)."""
        return ufl.as_vector(components(value) + [components(rate)[component] for component in self.doubled])

    def conditions(self, given: list[Dirichlet]) -> list[Dirichlet]:
        """Where u is given, so is w."""
        return given + [self._of_rate(bc) for bc in given if bc.block in self.fields]

    def _of_rate(self, bc: Dirichlet) -> Dirichlet:
        """The condition w = ∂ₜg, from u = g."""
        first = self._place[bc.components.start]
        value = ufl.zero(*bc.value.ufl_shape)
        if holds_time([bc.value]):
            value = expand_derivatives(partial_derivative(ufl.variable(bc.value), t))
        block = len(self._element.blocks) + self.fields.index(bc.block)
        return replace(bc, block=block, components=range(first, first + len(bc.components)), value=value)
