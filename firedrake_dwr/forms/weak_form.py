"""What a problem and a flow share: a checked form with Dirichlet data, as the terms of a slab."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import FrozenInstanceError, dataclass, replace
from functools import cached_property
from typing import Any, Self

import firedrake
import numpy as np
import ufl
from ufl.classes import CellAvg, Expr

from .. import internals
from ..errors import UnsupportedError
from ..interop.piecewise import is_plain
from ..interop.reading import degree_of, read_roots
from ..meshes.labels import BOUNDARY, Entities
from ..spaces.element import Element
from ..spaces.families import LAGRANGE
from ..spaces.time_basis import STEADY, TimeBasis, time_basis
from .accepted import check_expression, warn_of_frozen_rates
from .bounds import Bound, with_coefficients_clipped
from .checks import arguments_of, element_of, normalised, terms_of
from .conditions import Dirichlet, read_condition, restrictions
from .delta import split_at_deltas
from .domains import Operand, with_plain_roots, with_poles_reflected, with_roots_continued
from .expressions import (
    Symbol,
    Term,
    as_expression,
    coefficients_of,
    components,
    contains,
    expand_derivatives,
    expanded,
    fields_in,
    fields_of,
    mesh_of,
    nodes,
    parameter_values,
    partial_derivative,
    rewrite,
    shaped,
    substitute,
    variation,
)
from .instants import holds_time, shifted
from .links import Way, before_the_start, link_of, links_in, read_as, reads_in_time, with_links
from .loads import Loads
from .roles import FieldRoles, fields_in_equation, roles_in
from .samples import samples_of
from .slab_terms import AT_END, AT_START, SlabTerms
from .submeshes import on_whole_mesh, unknown_on_whole_mesh, with_extensions
from .supports import common_support, confined, form_on, regionals_in, with_supports
from .switches import Switch, conditions_on, switches_in
from .table import with_table_arguments
from .time import at_rest, has_rate, is_rate, is_time_derivative, replace_rates, t


@dataclass(frozen=True, eq=False)
class SignRule:
    """Data that must not be negative, or must be positive, anywhere."""

    name: str
    value: Expr
    strict: bool

    def check_if_constant(self) -> bool:
        """Checks it if it is the same everywhere and always, and tells whether it is."""
        constant = not ufl.domain.extract_domains(self.value) and not holds_time([self.value])
        if constant:
            self.check(float(self.value(())))
        return constant

    def check(self, least: float, where: str = "") -> None:
        """Refuses a least value of the wrong sign."""
        if not (least > 0 if self.strict else least >= 0):
            rule = "be positive" if self.strict else "not be negative"
            raise ValueError(f"The {self.name} must {rule}, but it is {least:g}{where}.")


def _may_switch(term: Term) -> bool:
    return term.along_facets or not term.on_faces


class WeakForm:
    """F(u; v) = 0 for all v, with Dirichlet data: what problems and flows share.

    A run works on a `snapshot`, so that nothing that the user changes later can reach the run or its result.

    Attributes:
        roots: The mesh, as it was when it was read.
        element: The element of the unknown.
        symbols: The terminals "u", "z" (the test function), "rate" (∂ₜu), "z rate" (∂ₜz), "previous" (u⁻),
            "reference" (another solution, with which u is compared), "frozen" (u in Picard's coefficients) and "trial".
        written_terms: F, checked, with its derivatives not yet worked out.
        terms: The form on a slab.
        dirichlet: The conditions, of which a later one overrides an earlier one.
        weak_dirichlet: In a snapshot, the conditions that a model has made terms of its form.
        nullspace_components: The components that are determined only up to a constant.
        bounds: Those within which the solution is sought.
        signs: Data that must have a sign.
        constants: In a snapshot, the values of the Constants that it holds.
        wants_fieldsplit: Whether it is solved by a Schur fieldsplit at any size.
        reflected: The poles whose denominators `terms` and the goals have reflected.
    """

    is_flow = False
    terms: SlabTerms
    initial: Expr
    weak_dirichlet: Sequence[Dirichlet] = ()
    bounds: Sequence[Bound] = ()
    reflected: Sequence[Operand] = ()
    wants_fieldsplit = False
    _is_frozen = False

    def __init__(self, F: ufl.Form, u: firedrake.Function, bcs: Any, nullspace: Any) -> None:
        if not isinstance(u, firedrake.Function):
            raise TypeError(f"The unknown must be a Firedrake Function, not {type(u).__name__}.")
        u = unknown_on_whole_mesh(u, F)
        self._loads = Loads(F, u)
        F = self._loads.form
        if not isinstance(F, ufl.Form):
            raise TypeError(
                f"F must be a UFL form, the residual of F(u; v) = 0, not {type(F).__name__}. It may have no assembled "
                "parts but Cofunctions. For a == L, pass a − L written in u."
            )
        self.u = u
        space = u.function_space()
        self.mesh = mesh_of(u)
        self.roots = read_roots(self.mesh)
        if not self.roots.conforming:
            raise UnsupportedError("Meshes with hanging nodes, as from result.at(), cannot be the mesh of a problem.")
        self.element = self._read_element()
        self.F = F = on_whole_mesh(F, u, self.roots, "The form")
        arguments = arguments_of(F)
        if len(arguments) != 1 or arguments[0].function_space() != space:
            raise ValueError("F must be linear in one TestFunction of the unknown's space, and hold no TrialFunction.")
        self.written_terms = terms_of(F, u, self.roots, "The form")
        if not any(contains(term.integrand, u) for term in self.written_terms):
            raise ValueError(
                "The form does not hold the Function that was passed as the unknown, so no Dt of it either."
            )
        self.symbols = {"u": u, "z": arguments[0]}
        self.symbols |= {name: Symbol(space) for name in ("rate", "z rate", "previous", "reference", "frozen", "trial")}
        if bcs is None:
            bcs = []
        self._bcs = list(bcs) if isinstance(bcs, Sequence) else [bcs]
        self.dirichlet = self._read_conditions()
        self._confine_fields()
        floating = internals.constant_fields(nullspace)
        if floating is None:
            raise UnsupportedError(
                "A null space may hold only constants: VectorSpaceBasis(constant=True), alone or in a "
                "MixedVectorSpaceBasis. Remove other modes with Dirichlet data."
            )
        self.nullspace_components = [component for block in floating for component in self.element.components[block]]
        self.signs: list[SignRule] = []
        self.constants: dict[Expr, np.ndarray] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_frozen:
            raise FrozenInstanceError(f"A snapshot cannot be changed, so it takes no {name}.")
        super().__setattr__(name, value)

    def _read_element(self) -> Element:
        return element_of(self.u.function_space(), self.roots.cell)

    def _confine_fields(self) -> None:
        """Lets each field live where its test function has terms, and refuses a term that reads it elsewhere."""
        labels = [(bc.block, label) for bc in self.dirichlet for label in bc.labels if isinstance(label, Entities)]
        pinned = [[label for own, label in labels if own == field] for field in range(len(self.element.blocks))]
        self.element = with_supports(self.element, self.written_terms, self.u, self.symbols["z"], pinned, self.roots)
        self.written_terms = self._confined(self.written_terms, "The form")
        if self.element.has_supports:
            self.dirichlet = self._read_conditions()

    def _confined(self, terms: list[Term], what: str) -> list[Term]:
        regionals = regionals_in([term.integrand for term in terms], self.symbols, self.element, self.roots)
        return confined(terms, regionals, self.u, self.roots, what)

    def support_of(self, expression: Expr) -> Entities | None:
        """Where all the fields in an expression of a goal have values; None for everywhere."""
        expression = with_links(expression)
        regionals = regionals_in([expression], self.symbols, self.element, self.roots)
        return common_support(expression, regionals, self.u, self.roots, "The goal")

    def integral(self, integrand: Expr) -> ufl.Form:
        """The integral over the cells or facets on which all its fields have values."""
        return form_on(integrand, self.support_of(integrand), self.roots, self.mesh)

    def _read_conditions(self) -> list[Dirichlet]:
        given = [read_condition(bc, self.u, self.element, self.roots) for bc in self._bcs]
        return restrictions(self.u, self.element, self.roots, given) + given

    def _read_again(self) -> Self:
        """The start of a snapshot: a twin with the mesh's present coordinates and the conditions' present data."""
        self._loads.read()
        equation = copy(self)
        equation.roots = read_roots(self.mesh, self.roots)
        if self.element.has_supports and not np.array_equal(equation.roots.vertices, self.roots.vertices):
            raise UnsupportedError("The mesh has moved since the problem was made, and it has regions: make it anew.")
        equation.dirichlet = equation._read_conditions()
        self._loads.check(self.element, equation.dirichlet, equation.roots)
        return equation

    def _frozen(self) -> Self:
        """The end of a snapshot: it takes the values of its Constants, and refuses any change from now on."""
        terminals = {node for expression in (*self.expressions(), self.initial) for node in nodes(expression)}
        self.constants = {node: parameter_values(node) for node in terminals if type(node) is firedrake.Constant}
        self._is_frozen = True
        return self

    def reflecting(self, poles: Sequence[Operand]) -> Self:
        """A twin of a snapshot, in which the denominators of some of its poles never fall below their size at u = 0."""
        twin = copy(self)
        vars(twin)["reflected"] = poles
        vars(twin)["terms"] = twin.slab_terms(self.written_terms)
        return twin

    def continued(self, terms: list[Term]) -> list[Term]:
        """Terms of the form or of a goal, with their laws continued to where a solution undershoots."""
        links = links_in(term.integrand for term in terms)
        bounded = [symbol for symbol, link in links.items() if link.source.bounds]
        return with_roots_continued(with_poles_reflected(terms, self.reflected, self.u), self.u, *bounded)

    def terms_of(self, form: ufl.Form, what: str) -> list[Term]:
        """The terms of a form in this equation's unknown, checked. `what` names it in errors."""
        return self._confined(terms_of(form, self.u, self.roots, what), what)

    def _at_start(self, value: Any, what: str) -> Expr:
        """An initial value or rate, checked, in the shape of the unknown."""
        expression = with_extensions(as_expression(value, self.u.ufl_shape, what), self.mesh)
        check_expression(expression, self.mesh, what, deltas=True)
        expression = with_table_arguments(with_links(expression))
        if has_rate(expression, self.u) and reads_in_time(expression):
            raise UnsupportedError(f"{what} holds Dt of a solution upstream, which has no value at the start.")
        warn_of_frozen_rates(expression, self.u, what)
        return normalised(expression, self.u)

    def initial_of(self, field: int) -> Expr | None:
        """What its readers take for a field before the first jump; None for its limit from after the start."""
        return None

    def rate_of(self, stored: Expr) -> Expr:
        """∂ₜb by the chain rule, not yet worked out."""
        rates = {symbol: link.symbol(Way.RATE) for symbol, link in links_in([stored]).items() if link.moves}
        rates[self.u] = self.symbols["rate"]
        return sum((variation(stored, *pair) for pair in rates.items()), partial_derivative(stored, t))

    def slab_terms(self, terms: list[Term]) -> SlabTerms:
        """The form of dG on a slab, for some terms with `Dt` in them."""
        u = self.u
        terms = self.continued(with_coefficients_clipped(terms, self.bounds, u))
        derivatives = (node for term in terms for node in nodes(term.integrand) if is_time_derivative(node))
        if any(contains(node, self.symbols["z"]) for node in derivatives):
            raise UnsupportedError("Dt of the test function is not supported: keep v outside Dt.")

        dynamic = [term for term in terms if has_rate(term.integrand, u)]
        initial = self._jump(dynamic, lambda b: -before_the_start(substitute(b, u, self.initial)))
        what = "The initial value"
        slab_terms = SlabTerms(
            self.symbols,
            volume=expanded(terms, lambda integrand: replace_rates(integrand, u, self.rate_of)),
            start=self._jump(dynamic, lambda b: read_as(b, Way.AFTER)),
            incoming=self._jump(dynamic, lambda b: -substitute(shifted(b, -2), u, self.symbols["previous"])),
            initial=self._confined(
                [part for term in initial for part in split_at_deltas(term, self.roots, what)], what
            ),
            stored=[node.ufl_operands[0] for term in dynamic for node in nodes(term.integrand) if is_rate(node, u)],
        )
        return replace(slab_terms, by_parts=self._by_parts(terms, slab_terms))

    def _by_parts(self, terms: list[Term], chained: SlabTerms) -> list[Term] | None:
        """With [b·w(z)] − ∫ b·w(∂ₜz) dt for ∫ ∂ₜb·w(z) dt: the mixed form of M. A. Celia et al. (1990), in any degree.

        None if b is linear, or if b or w hold t, or w holds u.
        """
        u = self.u
        start = chained.start
        is_local = all(term.in_cells and CellAvg not in term.outline.kinds for term in start)
        if not is_local or holds_time([term.integrand for term in start]) or coefficients_of(start, u) is not None:
            return None
        if any(contains(term.integrand, u) for term in chained.incoming):
            return None

        def by_parts(stored: Expr) -> Expr:
            return stored(AT_END) - stored(AT_START) - substitute(stored, self.symbols["z"], self.symbols["z rate"])

        return expanded(terms, lambda integrand: at_rest(integrand, u)) + expanded(start, by_parts)

    def _jump(self, terms: list[Term], trace: Callable[[Expr], Expr]) -> list[Term]:
        """The part of the terms that is proportional to the Dt(b), with `trace(b)` in their place.

        It is taken just after the slab's start, so that b is conserved where it switches there.
        """
        marker = firedrake.Constant(1.0)
        scale = ufl.variable(marker)

        def proportional(integrand: Expr) -> Expr:
            return partial_derivative(replace_rates(shifted(integrand, 1), self.u, lambda b: scale * trace(b)), scale)

        jump = expanded(terms, proportional)
        if any(contains(term.integrand, marker) for term in jump):
            raise UnsupportedError("The form is not linear in its time derivatives: write Dt(b(u)), not b(Dt(u)).")
        return jump

    def tested_with(self, field: int, integrand: Expr) -> Expr:
        """An integrand with the test functions of all other fields at zero."""
        test = self.symbols["z"]
        chosen = self.element.components[field]
        part = shaped(
            [entry if n in chosen else ufl.zero() for n, entry in enumerate(components(test))], test.ufl_shape
        )
        return expand_derivatives(rewrite(integrand, lambda node: part if isinstance(node, ufl.Argument) else None))

    def expressions(self) -> list[Expr]:
        """The integrands, the Dirichlet data and the bounds."""
        return [term.integrand for term in self.terms.volume] + self._dirichlet_values + self.bound_values

    @property
    def bound_values(self) -> list[Expr]:
        return [bound.value for bound in self.bounds]

    @property
    def _dirichlet_values(self) -> list[Expr]:
        return [bc.value for bc in self.dirichlet]

    @property
    def fields_with_rates(self) -> set[int]:
        """The fields that stand under `Dt`."""
        if len(self.element.blocks) == 1:
            return {0} if any(contains(stored, self.u) for stored in self.terms.stored) else set()
        return set().union(*(fields_in(term.integrand, self.u) for term in self.terms.start))

    @property
    def has_rate(self) -> np.ndarray:
        """[component]: whether its field is under Dt."""
        fields = list(map(self.element.field_of, range(self.element.component_count)))
        return np.isin(fields, list(self.fields_with_rates))

    @property
    def steady(self) -> bool:
        """Whether its one slab has no extent in time."""
        return not (self.terms.has_rates or self.terms.reads_in_time or reads_in_time(*self._dirichlet_values))

    def time_basis(self, degree: int) -> TimeBasis:
        """The basis of dG in some degree, or for a steady equation its one node."""
        return STEADY if self.steady else time_basis(degree)

    @cached_property
    def roles(self) -> FieldRoles:
        return roles_in(self.terms.volume, self.symbols, self.element)

    @cached_property
    def has_instant_response(self) -> bool:
        """Whether a field with no `Dt` is a multiplier, or has its gradient in the equation of one that has."""
        stored = self.fields_with_rates
        instant = set(range(len(self.element.blocks))) - stored
        sloped = (fields_in_equation(self.terms.volume, self.symbols, field)[1] for field in stored)
        return bool(instant) and not instant.isdisjoint(set(self.roles.multipliers).union(*sloped))

    @property
    def lattice_fields(self) -> list[int]:
        """The continuous fields but for the multipliers. Linear elements on their nodes can stand in for them."""
        blocks = enumerate(self.element.blocks)
        return [n for n, block in blocks if block.family is LAGRANGE and n not in self.roles.multipliers]

    @property
    def coarse_element(self) -> Element:
        """The element of the coarse level, which preconditions all higher degrees."""
        return self.element.lowest

    @property
    def has_assembled_loads(self) -> bool:
        return bool(self._loads)

    @property
    def can_oscillate(self) -> bool:
        """False for a steady equation, and for one in a continuous scalar that only diffuses and reacts."""
        terms = self.terms
        return terms.has_rates and (self.element.component_count > 1 or self.has_faces or terms.has_convection)

    @property
    def can_resonate(self) -> bool:
        """Whether more than one of its scalar equations has a time derivative, as after `Dt(u, 2)`."""
        fields = range(len(self.element.blocks))
        stored = [n for n in fields if any(self.tested_with(n, term.integrand) != 0 for term in self.terms.start)]
        return sum(len(self.element.components[field]) for field in stored) > 1

    @property
    def cannot_be_unstable(self) -> bool:
        """Whether it has no rates, or is a scalar conservation law, whose solutions never part (Kruzhkov, 1970)."""
        return not self.terms.has_rates or (self.element.component_count == 1 and self.terms.is_conservation_law)

    @property
    def has_faces(self) -> bool:
        return any(term.on_faces for term in self.terms.volume)

    @property
    def has_rates_on_faces(self) -> bool:
        return any(term.on_faces for term in self.terms.start)

    @property
    def switches(self) -> list[Switch]:
        """Where the user's conditions on u make the form jump. A numerical flux in `dS` only chooses a side by them."""
        if not any(conditions_on(self.u, term.integrand) for term in self.written_terms if _may_switch(term)):
            return []
        return switches_in(with_plain_roots([term for term in self.terms.over_slab if _may_switch(term)]), self.u)

    @property
    def dirichlet_facets(self) -> np.ndarray:
        """The facets of the roots that have Dirichlet data."""
        return np.concatenate([np.zeros(0, dtype=int), *(bc.facets(self.roots) for bc in self.dirichlet)])

    @property
    def nitsche_facets(self) -> np.ndarray:
        """The facets of the roots that have a penalty in place of Dirichlet data."""
        labels = {
            BOUNDARY if t.label is None else t.label for t in self.terms.volume if t.on_boundary and t.is_penalised
        }
        return np.concatenate([np.zeros(0, dtype=int), *map(self.roots.facets, labels)])

    @property
    def enclosed(self) -> bool:
        """Whether Dirichlet data covers the whole boundary."""
        return bool(np.isin(self.roots.boundary, self.dirichlet_facets).all())

    @property
    def linear(self) -> bool:
        return self.terms.coefficients is not None

    @property
    def separable(self) -> bool:
        """Whether the operator is linear and does not depend on t."""
        return self.terms.is_separable

    @property
    def has_constant_coefficients(self) -> bool:
        """Whether the operator is linear, and holds nothing that varies within a cell or in time."""
        if self.terms.coefficients is None or not self.separable:
            return False
        return not any(self._varies_in_cells(node) for factor in self.terms.coefficients for node in nodes(factor))

    def _varies_in_cells(self, node: Expr) -> bool:
        if not isinstance(node, firedrake.Function):
            return isinstance(node, ufl.SpatialCoordinate)
        return bool(samples_of(node) or link_of(node)) or any(
            mesh_of(field) is not self.mesh or not is_plain(field) or degree_of(field) for field in fields_of(node)
        )
