"""The first-order system of a form with second time derivatives, where the solution or a coefficient may jump in time.

The plain system writes each ∂ₜb(u, t) by the chain rule, with w for ∂ₜu. That loses the impulse of a jump in b, as
when a coefficient switches, or when Dirichlet data steps beside a term such as ∇∂ₜu·∇v. Here ∂ₜb stays a derivative,
so that the slabs conserve b.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import finat.ufl
import firedrake
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.classes import Expr, Zero

from .. import internals
from ..meshes.labels import Entities
from .conditions import Dirichlet
from .expressions import (
    Symbol,
    Term,
    arranged_like,
    components,
    constant_space,
    contains,
    entries_of,
    expand_derivatives,
    linear_part,
    nodes,
    rewrite,
    varies_in_space,
)
from .instants import holds_time
from .second_order import FirstOrder
from .supports import terms_on
from .table import holds_table
from .time import has_rate, is_rate
from .weak_form import WeakForm

DERIVATIVES = classes.Grad, classes.NablaGrad, classes.Div, classes.NablaDiv, classes.Curl
LINEAR = (
    *DERIVATIVES,
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Variable),
    *(classes.Sym, classes.Skew, classes.Trace, classes.Deviatoric, classes.Transposed, classes.Perp),
    *(classes.Conj, classes.Real, classes.CellAvg),
)
BILINEAR = classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross


@dataclass
class Continuity:
    """What a system still takes to be continuous in time. A run refuses it if that is not so."""

    expressions: list[Expr] = field(default_factory=list)
    conditions: list[Dirichlet] = field(default_factory=list)
    """These must also agree with the initial value."""


class ConservingSystem:
    """`terms` are those of the system, or None if the plain one loses nothing.

    Args:
        system: The plain system.
        equation: The user's.
    """

    def __init__(self, system: FirstOrder, equation: WeakForm) -> None:
        self._system = system
        self._u = equation.u
        self._roots = equation.roots
        self._walls = [bc for bc in equation.dirichlet if bc.block in system.fields]
        self._inner = [expand_derivatives(rate.ufl_operands[0]) for rate in system.inner_rates]
        # The first slab's jump term would take the gradient of a step in the initial value to be zero.
        self._has_rough_start = _may_jump_in_space(equation.initial)
        self._keeps_a_jump = False
        self.continuity = Continuity()

        written = equation.written_terms
        kept = [replace(term, integrand=self._conserved(term.integrand, term.on_faces)) for term in written]
        kinematic = self._kinematic_terms(written)
        self.terms: list[Term] | None = None
        if self._keeps_a_jump:
            self.terms = [replace(term, integrand=system.in_new_unknown(term.integrand)) for term in kept] + kinematic

    def _conserved(self, node: Expr, on_faces: bool, sloped: bool = False) -> Expr:
        """With the chain rule only for those first derivatives that cannot stay as they are.

        `sloped` tells that the node stands under a derivative in space.
        """
        if not has_rate(node, self._u):
            return node
        if self._is_second_derivative(node):
            return self._system.lowered(node)
        if is_rate(node, self._u):
            sloped = sloped or self._holds_slope(node)
            if on_faces or (sloped and self._has_rough_start):
                return self._lowered(node, sloped)
            self._keeps_a_jump |= self._may_jump(node.ufl_operands[0]) or (sloped and bool(self._walls))
            return node
        if not self._is_linear_in_rates(node):
            return self._lowered(node, sloped)
        sloped = sloped or isinstance(node, DERIVATIVES)
        return internals.with_operands(node, [self._conserved(part, on_faces, sloped) for part in node.ufl_operands])

    def _is_second_derivative(self, node: Expr) -> bool:
        return is_rate(node, self._u) and has_rate(node.ufl_operands[0], self._u)

    def _is_linear_in_rates(self, node: Expr) -> bool:
        with_rate = [has_rate(operand, self._u) for operand in node.ufl_operands]
        if isinstance(node, BILINEAR):
            return not all(with_rate)
        if isinstance(node, classes.Division):
            return not with_rate[1]
        if isinstance(node, classes.Conditional):
            return not with_rate[0]
        return isinstance(node, LINEAR)

    def _lowered(self, expression: Expr, sloped: bool) -> Expr:
        """By the chain rule, with a note of what that takes to be continuous."""

        def note(node: Expr) -> Expr | None:
            if is_rate(node, self._u) and not self._is_second_derivative(node):
                self.continuity.expressions += [node.ufl_operands[0], *self._inner]
                if sloped or self._has_sloped_rate(expression):
                    self.continuity.conditions = self._walls
            return node if is_rate(node, self._u) else None

        rewrite(expression, note)
        return self._system.lowered(expression)

    def _holds_slope(self, expression: Expr) -> bool:
        return any(isinstance(node, DERIVATIVES) and contains(node, self._u) for node in nodes(expression))

    def _has_sloped_rate(self, expression: Expr) -> bool:
        return any(
            self._holds_slope(node) if is_rate(node, self._u) else isinstance(node, DERIVATIVES)
            for node in nodes(expression)
            if has_rate(node, self._u)
        )

    def _may_jump(self, stored: Expr) -> bool:
        stored = expand_derivatives(stored)
        conditions = [node for node in nodes(stored) if isinstance(node, classes.Condition)]
        return holds_table(stored) or holds_time(conditions) or any(contains(node, self._u) for node in conditions)

    def _kinematic_terms(self, written: list[Term]) -> list[Term]:
        """∂ₜu = w. Where u may jump it is M·(∂ₜb − chain rule) = 0, with the inertia M of the form itself.

        Only then is that quantity continuous across the jump which the form differentiates twice.
        """
        system = self._system
        inertial = [_Inertia(system, term) for term in written if has_rate(term.integrand, self._u)]
        by_support = system.by_support.items()
        plain = [term for support, own in by_support for term in terms_on(system.kinematic(own), support, self._roots)]
        sloped = any(inertia.is_sloped for inertia in inertial)
        if sloped and self._has_rough_start:
            self.continuity.expressions += self._inner
            self.continuity.conditions = self._walls
            return plain
        if not (any(map(self._may_jump, self._inner)) or (sloped and self._walls)):
            return plain
        self._keeps_a_jump = True
        terms = [inertia.kinematic for inertia in inertial if inertia.tested]
        return terms + self._without_inertia(inertial)

    def _without_inertia(self, inertial: list[_Inertia]) -> list[Term]:
        """The plain ∂ₜu = w for each component, in the cells or facets where the form gives it no inertia."""
        terms = []
        roots = self._roots
        for support, chosen in self._system.by_support.items():
            for component in chosen:
                massive = [part.term for part in inertial if component in part.tested and not part.term.at_point]
                rest = (support or roots.closure_of_cells(slice(None))).chosen
                for term in massive:
                    rest = rest & ~term.place(roots).chosen
                if support is None or support.has_cells:
                    place = roots.closure_of_cells(rest[:, -1])
                else:
                    place = roots.entities(roots.facets(Entities(rest)))
                terms += terms_on(self._system.kinematic([component]), place, roots)
        return terms


class _Inertia:
    """The part of a term that is proportional to its second time derivatives."""

    def __init__(self, system: FirstOrder, term: Term) -> None:
        self.term = term
        self._system = system
        self._u = system.symbols["u"]
        self._marker = Symbol(constant_space(system.mesh, ()))
        self._defects: dict[Expr, Expr] = {}
        """For each inner derivative a symbol, and the difference from its chain rule for which that stands."""
        marked = rewrite(term.integrand, self._marked)
        self._integrand = linear_part(marked, self._marker)

    def _marked(self, node: Expr) -> Expr | None:
        if not is_rate(node, self._u):
            return None
        operand = node.ufl_operands[0]
        if not has_rate(operand, self._u):
            return self._system.chain_rule(node)
        inner_marker = Symbol(constant_space(self._system.mesh, ()))

        def perturbed(inner: Expr) -> Expr | None:
            if not is_rate(inner, self._u):
                return None
            return self._system.chain_rule(inner) + inner_marker * self._symbol_for(inner)

        return self._marker * linear_part(rewrite(operand, perturbed), inner_marker)

    def _symbol_for(self, rate: Expr) -> Expr:
        """Expanding derivatives would take a Dt to be zero, so it comes in afterwards."""
        mesh = self._system.mesh
        defects = entries_of(rate - self._system.chain_rule(rate))
        element = finat.ufl.VectorElement("CG", mesh.ufl_cell(), 1, dim=len(defects))
        symbol = Symbol(ufl.FunctionSpace(mesh, element))
        self._defects[symbol] = ufl.as_vector(defects)
        return arranged_like(rate, components(symbol))

    @property
    def is_sloped(self) -> bool:
        slopes = [node for node in nodes(self._integrand) if isinstance(node, classes.Grad)]
        in_defects = [
            node for defect in self._defects.values() for node in nodes(defect) if isinstance(node, DERIVATIVES)
        ]
        return any(contains(node, *self._defects) for node in slopes) or any(
            contains(node, self._u) for node in in_defects
        )

    @cached_property
    def tested(self) -> list[int]:
        """The doubled components whose equations it stands in."""

        def stands_in(component: int) -> bool:
            alone = self._system.tested_in_own_places(self._integrand, [component])
            return not isinstance(expand_indices(expand_derivatives(alone)), Zero)

        return list(filter(stands_in, self._system.doubled))

    @property
    def kinematic(self) -> Term:
        system = self._system
        with_rates = rewrite(self._integrand, lambda node: None if node.ufl_operands else self._defects.get(node))
        tested = system.tested_in_own_places(with_rates, system.doubled)
        return replace(self.term, integrand=system.in_new_unknown(tested))


def _may_jump_in_space(expression: Expr) -> bool:
    def is_rough(node: Expr) -> bool:
        if isinstance(node, firedrake.Function):
            return varies_in_space(node) and any(space.ufl_element() not in ufl.H1 for space in node.function_space())
        return isinstance(node, classes.Condition) and varies_in_space(node)

    return any(map(is_rough, nodes(expand_derivatives(expression))))
