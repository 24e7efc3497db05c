"""Where on a slab the operands of poles and roots are positive, and where negative."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.domains import Operand, denominators, root_operands
from ..forms.expressions import Symbol, Term, constant_space, expanded
from ..forms.weak_form import WeakForm
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.slab_forms import FunctionalFactory
from ..meshes.lagrange import lagrange
from ..parallel import summed_over_ranks
from ..quadrature.poles import Lines
from ..spaces.element import Block, element


class SignedParts:
    """The integrals of max(g, 0) and of max(−g, 0), for some operands g.

    They are taken at the points at which the `terms` are, since between those a law is never evaluated.
    """

    def __init__(
        self, operands: list[Operand], terms: list[Term], factory: FunctionalFactory, at_instant: bool = False
    ) -> None:
        self._count = len(operands)
        multipliers = Symbol(constant_space(factory.equation.mesh, (2 * self._count,)))
        parts = []
        for number, operand in enumerate(operands):
            weights = ufl.avg(multipliers) if operand.term.on_faces else multipliers
            integrand = weights[2 * number] * ufl.max_value(operand.value, 0)
            integrand += weights[2 * number + 1] * ufl.max_value(-operand.value, 0)
            parts.append(replace(operand.term, integrand=operand.where_taken(integrand)))
        constants = element(Block(lagrange(factory.element.cell, 0, False), multipliers.ufl_shape))
        symbols = {**factory.symbols(), "parts": (multipliers, constants)}
        time = None if at_instant else factory.time
        self._form = functional(expanded(parts) + terms, symbols, time, factory.rule, factory.inputs)

    def on_cells(self, batch: Batch) -> np.ndarray:
        """[local cell, operand, positive or negative]"""
        return self._form.derivative(batch, "parts").sum(2).reshape(-1, self._count, 2)


class Poles:
    """The signs of a form's denominators on a slab. All methods are collective."""

    def __init__(self, operands: list[Operand], factory: FunctionalFactory) -> None:
        self._comm = factory.inputs.forest.comm
        self._parts = SignedParts(operands, factory.equation.terms.over_slab, factory)

    def sides(self, initial: Batch, of_data: Batch, zero: Batch) -> tuple[list[int], list[int]]:
        """The sign that each denominator must keep, and the numbers of those that have that sign at u = 0 too.

        It is the sign for the initial value, or if that has both, for a constant made from the Dirichlet data.
        """
        sides = self._signs(initial)
        sides = np.where(sides, sides, self._signs(of_data))
        return sides.tolist(), np.flatnonzero(sides * self._signs(zero) > 0).tolist()

    def _occurring(self, batch: Batch) -> np.ndarray:
        """[pole, positive or negative]: whether its denominator has that sign anywhere. Collective."""
        return summed_over_ranks(self._comm, self._parts.on_cells(batch).sum(0)) > 0

    def _signs(self, batch: Batch) -> np.ndarray:
        """[pole]: the sign of its denominator, or zero if it has both."""
        positive, negative = self._occurring(batch).T
        return positive.astype(int) - negative

    def crossed(self, batch: Batch, sides: np.ndarray) -> np.ndarray:
        """[pole]: whether its denominator has left its side anywhere."""
        positive, negative = self._occurring(batch).T
        return negative & (sides > 0) | positive & (sides < 0)


class Laws(NamedTuple):
    """What makes a form hard for Newton's method.

    Attributes:
        poles: The denominators that can vanish, and are not cancelled there.
        is_rough: Whether it jumps with u, or has a root whose operand can pass through zero.
    """

    poles: list[Operand]
    is_rough: bool


_known: WeakKeyDictionary[WeakForm, Laws] = WeakKeyDictionary()


def laws_of(equation: WeakForm) -> Laws:
    """The poles and the roughness of a snapshot's form, found once."""
    if equation.linear:
        return Laws([], False)
    if equation not in _known:
        terms = equation.terms.over_slab
        poles = _distinct(denominators(terms, equation.u), Lines(equation.u, equation.constants).is_pole)
        _known[equation] = Laws(poles, bool(equation.switches or roots_in(terms, equation)))
    return _known[equation]


def roots_in(terms: list[Term], equation: WeakForm) -> list[Operand]:
    """The operands of continued roots that can be negative."""
    operands = root_operands(terms)
    if not operands:
        return []
    return _distinct(operands, Lines(equation.u, equation.constants).can_be_negative)


def _distinct(operands: list[Operand], counts: Callable[[Operand], bool]) -> list[Operand]:
    """The operands that count, each once for a domain of integration."""
    found: dict[tuple[Expr, ...], Operand] = {}
    for operand in operands:
        term = operand.term
        key = operand.value, *operand.conditions, term.on_boundary, term.on_faces, term.label
        if key not in found and counts(operand):
            found[key] = operand
    return list(found.values())
