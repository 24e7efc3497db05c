"""The form A(u)(z) and the goal's integrals on a slab, as functionals in given degrees."""

from __future__ import annotations

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ufl import as_vector, inner
from ufl.classes import Expr, Grad, Zero

from ..errors import UnsupportedError
from ..forms.bounds import Bound, force_at
from ..forms.conditions import Dirichlet
from ..forms.expressions import (
    Term,
    coefficients_of,
    components,
    contains,
    expand_derivatives,
    expanded,
    fields_in,
    is_parameter,
    nodes,
    rewrite,
    shaped,
    substitute,
)
from ..forms.flux import BoundaryFlux, Flux
from ..forms.goals import Goal, PointValue
from ..forms.instants import holds_time
from ..forms.links import links_in
from ..forms.problem import Problem
from ..forms.slab_terms import SlabTerms
from ..forms.supports import terms_on
from ..forms.switches import switches_in, switches_upstream
from ..forms.weak_form import WeakForm
from ..internals import search_tree
from ..meshes.labels import Entities, Site
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..quadrature.laws import Law
from ..spaces.element import Element
from ..spaces.time_basis import TimeBasis
from .averages import functional
from .batch import Batch
from .functional import Functional
from .inputs import Inputs
from .points import PointValues
from .rules import Rule
from .slots import Symbols

ONCE_A_SWEEP = 16
"""The initial value and a final goal are integrated on one slab only, and so with this much more effort."""


@dataclass(frozen=True, eq=False)
class FunctionalFactory:
    """Makes functionals of an equation's symbols. A steady equation has no time basis."""

    equation: WeakForm
    element: Element
    time: TimeBasis | None
    rule: Rule
    inputs: Inputs

    def with_effort(self, factor: int) -> FunctionalFactory:
        """With a rule that subdivides so many times as far."""
        return replace(self, rule=replace(self.rule, effort=factor * self.rule.effort))

    def symbols(self, zero: tuple[str, ...] = ()) -> Symbols:
        """The equation's symbols in this element, but for those that are to be zero."""
        return {name: (s, None if name in zero else self.element) for name, s in self.equation.symbols.items()}

    def over_slab(self, terms: list[Term], zero: tuple[str, ...] = ()) -> Functional:
        """The integral of the terms over a slab."""
        return functional(terms, self.symbols(zero), self.time, self.rule, self.inputs)

    def at_instant(self, terms: list[Term], zero: tuple[str, ...] = ()) -> Functional:
        """The terms at one time."""
        return functional(terms, self.symbols(zero), None, self.rule, self.inputs)

    def at_points(self, value: Expr) -> PointValues:
        """Data at single points."""
        return PointValues(value, self.rule, self.inputs)


class BoundForms:
    """A bound in the degrees of a factory.

    Attributes:
        values: The bound.
        force: `force_at` it, over a slab.
        force_at_instant: The same at one time.
        law: The bound times its side, as a formula.
        variables: The values of that one's variables, if it has a feature that points could miss.
    """

    def __init__(self, bound: Bound, factory: FunctionalFactory, terms: SlabTerms) -> None:
        self.values = factory.at_points(bound.value)
        force = force_at(bound, terms, factory.equation.symbols)
        self.force = None if force is None else factory.over_slab(force)
        self.force_at_instant = None if force is None else factory.at_instant(force)
        signed = expand_derivatives(bound.side * bound.value)
        terminals = [node for node in nodes(signed) if not node.ufl_operands]
        self.law = Law(signed, terminals, factory.inputs.snapshot.numbers)
        self.variables = factory.at_points(as_vector(self.law.variables)) if self.law else None


class Residual:
    """A(u)(z) = ∫ volume dt + start + incoming on a slab, where `initial` takes the place of `incoming` on the first.

    `load` and `start_load` are the same at u = 0, and `stiffness` is `volume` at an instant, without its Dt terms.
    """

    def __init__(self, factory: FunctionalFactory, terms: SlabTerms) -> None:
        self.factory = factory
        self.equation = factory.equation
        self._terms = terms
        self.volume = factory.over_slab(terms.over_slab)
        self.load = factory.over_slab(terms.volume, zero=("u", "rate"))
        self.start_load = factory.at_instant(terms.start, zero=("u",))
        self.stiffness = factory.at_instant(terms.volume)
        self.start = factory.at_instant(terms.start)
        self.incoming = factory.at_instant(terms.incoming)
        self.initial = factory.with_effort(ONCE_A_SWEEP).at_instant(terms.initial)
        self.dirichlet = [factory.at_points(bc.value) for bc in self.equation.dirichlet]
        self.integral = factory.at_instant(_integrals_of_test(self.equation))
        self.orientations: dict[int, float] = {}
        """What `SlabBounds.orientations` has found, by component."""

    @cached_property
    def weak_dirichlet(self) -> list[tuple[Dirichlet, PointValues]]:
        return [(bc, self.factory.at_points(bc.value)) for bc in self.equation.weak_dirichlet]

    @cached_property
    def bounds(self) -> dict[Bound, BoundForms]:
        return {bound: BoundForms(bound, self.factory, self._terms) for bound in self.equation.bounds}

    @cached_property
    def action(self) -> Functional:
        """A linear `volume` less its load."""
        factory = self.factory
        if self.equation.separable and factory.time is not None:
            factory = replace(factory, rule=replace(factory.rule, time=factory.time.size))
        return factory.over_slab(self._terms.homogeneous.volume)

    @cached_property
    def start_action(self) -> Functional:
        return self.factory.at_instant(self._terms.homogeneous.start)

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.factory, self._terms)

    @cached_property
    def over_cells(self) -> list[Functional]:
        """`start` and `stiffness`, without their terms on facets and at points."""
        parts = self._terms.start, self._terms.volume
        return [self.factory.at_instant([term for term in terms if term.over_cells]) for terms in parts]

    @cached_property
    def frozen_fluxes(self) -> Functional:
        return self.factory.over_slab(self._terms.frozen_fluxes)

    @cached_property
    def pseudo_mass(self) -> Functional:
        """(u, z)"""
        return self.factory.at_instant(expanded([Term(inner(self.equation.u, self.equation.symbols["z"]))]))

    @cached_property
    def initial_guess(self) -> PointValues:
        return self.factory.at_points(self.equation.initial)


def _integrals_of_test(equation: WeakForm) -> list[Term]:
    """Each of its components over its own support."""
    by_support = defaultdict(list)
    for number, entry in enumerate(components(equation.symbols["z"])):
        by_support[equation.element.block_of(number).support].append(entry)
    return [term for own, entries in by_support.items() for term in terms_on(sum(entries), own, equation.roots)]


class Tangent:
    """A'(u)(w, z) on a slab, without what comes in from the slab before, and by the least rule that keeps it regular.

    Its derivative in z is the Jacobian times w, and that in w is the transposed Jacobian times z. `mass` and
    `stiffness` are as `start` and `stiffness` of a `Residual`, by the same rule; `on_facets` is a part of the latter.
    """

    def __init__(self, factory: FunctionalFactory, terms: SlabTerms) -> None:
        rule = Rule(factory.element.degree + 1, factory.time.size if factory.time else 1, shape_degree=2)
        symbols = {name: (symbol, factory.element) for name, symbol in terms.tangent.symbols.items()}

        def by_this_rule(terms: list[Term], time: TimeBasis | None) -> Functional:
            return functional([replace(term, least_degree=0) for term in terms], symbols, time, rule, factory.inputs)

        self.volume = by_this_rule(terms.tangent.volume, factory.time)
        self.start = by_this_rule(terms.tangent.start, None)
        self.mass = by_this_rule(terms.start, None)
        self.stiffness = by_this_rule(terms.volume, None)
        self.on_facets = by_this_rule([term for term in terms.volume if not term.in_cells], None)


class Objective:
    """J(u) = goal.value(Q), with Q = factor · (∫ running dt + final)."""

    def __init__(self, goal: Goal, problem: Problem, inputs: Inputs, rule: Rule) -> None:
        self.goal = goal
        self.steady = problem.steady
        self.running, self.final = map(problem.continued, goal.terms(problem))
        self.flux = Flux.of(goal, problem) if isinstance(goal, BoundaryFlux) else None
        self.needs_reference = any(contains(t.integrand, problem.symbols["reference"]) for t in self.running)
        integrands = [term.integrand for term in self.running + self.final]
        self.holds_unknown = bool(self.flux or links_in(integrands)) or any(contains(e, problem.u) for e in integrands)
        """Whether it holds u, or a solution upstream."""
        self.nonlinear = coefficients_of(self.running + self.final, problem.u) is None and not goal.linearise_at_primal
        self.is_polynomial = not self.nonlinear and _keeps_degree(self.final, problem)
        """Whether its final integrands lie in the space of the unknown's degree."""
        parts = ([], []) if goal.linearise_at_primal else (self.running, self.final)
        self.switches = [switches_in(terms, problem.u) + switches_upstream(terms, problem.u) for terms in parts]
        """The switches of the running part, and those of the final part."""
        self._sloped = [_slope_parts(terms, problem) for terms in (self.running, self.final)]
        sloped = [term for terms in self._sloped for term in terms]
        self.reads_slopes = not goal.linearise_at_primal and any(self.nonlinear or not t.over_cells for t in sloped)
        """Whether it holds derivatives of u that a layer can make large, however thin that is."""
        self.is_penalised = all(
            any(t.is_penalised for t in ts) for ts in (self.running + self.final, problem.terms.volume)
        )
        self.is_projected = False
        """Whether its final part, at a place within a slab, is read from its projection onto the slab's degree."""
        self.support: np.ndarray | None = None
        """Leaves that resolve the goal's weight."""
        self.factor = 1.0
        if isinstance(goal, PointValue) and goal.radius:
            self.support = _leaves_around(goal, inputs)
            places = [replace(term, integrand=goal.weight(problem)) for term in self.running + self.final]
            if any(term.on_faces for term in places):
                raise UnsupportedError("A PointValue of a field on interior facets takes no radius.")
            weight = Functional(places, {}, None, rule, inputs)
            mass = weight.value(Batch(LeafMesh(inputs.forest, self.support).local))
            if places and not mass > 0:
                raise ValueError(
                    f"The goal's point {tuple(goal.point.tolist())} lies outside the domain, or its field's region."
                )
            self.factor = 1 / (mass or 1)

    @property
    def region(self) -> Entities | None:
        """For a `Pointwise` goal: where its fields live; None for everywhere."""
        return next((term.label.region for term in self.final if isinstance(term.label, Site)), None)

    @cached_property
    def is_at_points(self) -> bool:
        """Whether it has nothing to integrate, in space or in time."""
        return not (self.running or self.flux) and all(type(term.label) is Site for term in self.final)

    @property
    def sees_pulses(self) -> bool:
        """Whether it is anything but a linear integral over whole cells."""
        is_local = self.flux or self.support is not None
        return bool(self.nonlinear or is_local or not all(term.over_cells for term in self.running + self.final))

    @cached_property
    def is_rough_in_time(self) -> bool:
        """Whether the course of its final part over a slab is no polynomial of the solution's degree."""
        weights = [bc.value for bc in self.flux.weights] if self.flux else []
        return not self.steady and (self.nonlinear or holds_time([term.integrand for term in self.final] + weights))

    @cached_property
    def reads_values_only(self) -> bool:
        """Whether its final part holds neither a flux nor a gradient, and so has a value for any initial value."""
        return not (self.flux or self._sloped[1])

    def initially(self, problem: WeakForm) -> Objective:
        """Its final part, with the initial value in place of u."""
        part = copy(self)
        part.running = []
        part.is_projected = False
        part.final = expanded(self.final, lambda integrand: substitute(integrand, problem.u, problem.initial))
        part.switches = [[], []]
        return part

    def of_slopes(self) -> Objective:
        """What it has beyond its value for a u with no slopes."""
        part = copy(self)
        part.running, part.final = self._sloped
        part.switches = [[], []]
        return part


def _keeps_degree(terms: list[Term], problem: Problem) -> bool:
    """For terms that are linear in u."""
    others = (node for term in terms for node in term.outline.terminals if node is not problem.u)
    is_mapped = problem.element.has_hdiv or any(Grad in term.outline.kinds for term in terms)
    return all(map(is_parameter, others)) and (problem.roots.affine or not is_mapped)


def _slope_parts(terms: list[Term], problem: Problem) -> list[Term]:
    """What the terms have beyond their value for a u with no slopes. A flux stands for a slope."""
    u = problem.u
    element = problem.element
    fluxes = {number for number, block in enumerate(element.blocks) if block.is_hdiv}
    others = shaped([Zero() if element.block_of(n).is_hdiv else e for n, e in enumerate(components(u))], u.ufl_shape)

    def flattened(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and contains(node, u):
            return Zero(node.ufl_shape)
        return others if node is u and fluxes else None

    def holds_slope(term: Term) -> bool:
        has_flux = fluxes and fluxes & fields_in(term.integrand, u)
        return bool(has_flux) or any(isinstance(node, Grad) and contains(node, u) for node in nodes(term.integrand))

    def sloped(integrand: Expr) -> Expr:
        try:
            return integrand - rewrite(integrand, flattened)
        except ValueError:  # It divides by a slope.
            return integrand

    return expanded(filter(holds_slope, terms), sloped)


def _leaves_around(goal: PointValue, inputs: Inputs) -> np.ndarray:
    """The roots, refined until the cells that the goal's weight reaches are smaller than half its radius."""
    forest = inputs.forest
    images = search_tree(goal.point + forest.roots.translations)
    leaves = forest.root_keys
    while True:
        cells = Cells(forest, leaves)
        centres = cells.offsets(forest.cell.centre[None])
        distance = images.query(cells.origins + centres[:, 0])[0]
        reach = np.maximum(0.75 * cells.diameters, np.linalg.norm(cells.control_offsets - centres, axis=2).max(1))
        coarse = (distance < goal.radius + reach) & (cells.diameters > goal.radius / 2)
        if not coarse.any():
            return leaves
        if forest.levels(leaves[coarse]).max() == forest.deepest:
            raise ValueError(f"The goal's radius {goal.radius:g} is smaller than the finest possible cell.")
        leaves = forest.refined(leaves, coarse)
