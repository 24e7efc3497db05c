"""Derivatives of functionals in their data, as weights for that data's values on each piece."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Protocol

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.controls import Directions
from ..forms.delta import displacement
from ..forms.expressions import Term, components, expand_derivatives, expanded
from ..forms.instants import holds_time
from ..meshes.labels import Spread
from ..meshes.lagrange import lagrange
from ..spaces.element import Block, Element, element
from .averages import functional
from .batch import Batch
from .functional import Functional
from .inputs import Inputs
from .slots import Symbols

CHANGE = "change of the controls"
"""The name of `Directions.symbol` in a functional."""


class Variation(Protocol):
    """A change in some data, whose values on a cell are those of `element`."""

    element: Element

    def changes(self, form: Functional) -> bool:
        """Whether the form holds that data."""

    def derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        """[piece, dof, time]. Collective."""

    def second_derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        """In z and in the data: [piece, z's dof, time, dof, time]. Collective."""


class OfFunction:
    """The variation of one Function that kernels read, such as a field upstream."""

    def __init__(self, function: firedrake.Function, inputs: Inputs) -> None:
        self._function = function
        self.element = inputs.transferred(function).element

    def changes(self, form: Functional) -> bool:
        return form.depends_on(self._function)

    def derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        return form.derivative(batch, self._function)

    def second_derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        return form.cell_matrices(batch, "z", self._function)


class OfControls:
    """The variation of all controls at once, by one kernel for each form.

    Its terms are differentiated in UFL, so that their own narrow features and tables are found: a source whose strength
    is zero has none. The first block has the uniform controls, if there are any, and each further one a varying field.
    Derivatives have one node in time.
    """

    def __init__(self, directions: Directions, inputs: Inputs) -> None:
        self.directions = directions
        self.inputs = inputs
        blocks = [inputs.transferred(field).block for field in directions.varying]
        if count := sum(len(components(field)) for field in directions.uniform):
            blocks.insert(0, Block(lagrange(inputs.forest.cell, 0, False), (count,)))
        self.element = element(*blocks)
        self.varied = cache(self._varied)

    def changes(self, form: Functional) -> bool:
        return any(self.directions.stand_in(term.outline.terminals) for term in form.terms)

    def derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        return self.varied(form).derivative(batch, CHANGE)

    def second_derivative(self, form: Functional, batch: Batch) -> np.ndarray:
        return self.varied(form).cell_matrices(batch, "z", CHANGE)

    def _varied(self, form: Functional) -> Functional:
        """The form's derivative along the symbol `CHANGE`."""
        directions = self.directions
        holding = [term for term in form.terms if directions.stand_in(term.outline.terminals)]
        symbols = {**form.symbols, CHANGE: (directions.symbol, self.element)}
        terms = expanded(holding, self._variation)
        terms += expanded(self._displaced(term) for term in holding if isinstance(term.label, Spread))
        rule = form.rule
        if form.time is not None and _is_steady_load(terms, form.symbols):
            # Only z changes in time, and each point costs a product for each control.
            rule = replace(rule, time=form.time.degree // 2 + 1)
        return functional(terms, symbols, form.time, rule, form.inputs)

    def _variation(self, integrand: Expr) -> Expr:
        """A function of pixels is differentiated before it is projected."""
        if self.inputs.gridded_in([integrand]) and (parts := self.inputs.pixel_parts(integrand)):
            return self.directions.variation_by_parts(integrand, set(parts))
        return self.directions.variation(integrand)

    def _displaced(self, term: Term) -> Term:
        """The change of a term with a delta, as the controls move that."""
        assert isinstance(term.label, Spread)
        x = ufl.SpatialCoordinate(self.inputs.mesh)
        moved = displacement(term.label, x, lambda entry: self.directions.variation(expand_derivatives(entry)))
        return replace(term, integrand=ufl.dot(ufl.grad(term.integrand), moved))


def _is_steady_load(terms: list[Term], symbols: Symbols) -> bool:
    """Whether the terms hold neither the time nor any of the symbols but z, unless that symbol is zero."""
    others = [symbol for name, (symbol, space) in symbols.items() if name != "z" and space is not None]
    holds_others = any(term.outline.holds(symbol) for term in terms for symbol in others)
    return not (holds_others or holds_time([term.integrand for term in terms]))
