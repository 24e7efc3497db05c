"""The bounds within which a problem's solution is sought, and the force with which each could hold it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from ufl.classes import CompoundDerivative, Dot, Expr, Grad, Inner, NegativeRestricted, Product, Zero

from .. import internals
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..spaces.element import Element
from .checks import checked
from .delta import split_at_deltas
from .expressions import Term, as_expression, components, contains, expanded, nodes, rewrite, shaped, substitute
from .instants import holds_time
from .links import links_in
from .slab_terms import SlabTerms
from .submeshes import with_extensions
from .time import has_rate

LOWER = 1
UPPER = -1


@dataclass(frozen=True, eq=False)
class Bound:
    """side · (u − value) ≥ 0, for one component of the unknown. They are counted through all fields.

    Attributes:
        side: `LOWER` or `UPPER`.
        name: Names it in messages.
        number: In a snapshot, its value if that is the same everywhere and always.
    """

    component: int
    side: int
    value: Expr
    name: str
    number: float | None = None

    @property
    def row(self) -> int:
        """Its place in a pair (lower, upper)."""
        return int(self.side == UPPER)

    def with_present_number(self) -> Bound:
        return replace(self, number=_number_of(self.value))


def _number_of(value: Expr) -> float | None:
    """Its present value, if that is the same everywhere and always."""
    return None if ufl.domain.extract_domains(value) or holds_time([value]) else float(value(()))


def read_bounds(given: Any, u: Expr, element: Element) -> list[Bound]:
    """From `Problem`'s argument of that name."""
    if given is None:
        return []
    fields = len(element.blocks)
    pairs = [given] if fields == 1 else given
    if not (_has_length(pairs, fields) and all(pair is None or _has_length(pair, 2) for pair in pairs)):
        expected = "a pair (lower, upper)"
        if fields > 1:
            expected = f"a list with a pair (lower, upper) or None for each of the {fields} fields"
        raise ValueError(f"bounds must be {expected}, in which None leaves a side open; not {given!r}.")
    bounds = []
    for field, pair in enumerate(pairs):
        for side, word, value in zip(
            (LOWER, UPPER), ("lower", "upper"), (None, None) if pair is None else pair, strict=True
        ):
            name = f"the {word} bound" + (f" of field {field}" if fields > 1 else "")
            entries = _entries(value, element.blocks[field].components, name)
            for component, entry in zip(element.components[field], entries, strict=True):
                if entry is not None and not (isinstance(entry, Real) and entry == -side * math.inf):
                    bounds.append(Bound(component, side, _checked(entry, u, name), name))
    return bounds


def _has_length(value: Any, length: int) -> bool:
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return is_sequence and len(value) == length


def _entries(value: Any, count: int, name: str) -> Sequence[Any]:
    """One for each component of a field. A scalar holds for all."""
    if isinstance(value, Expr) and value.ufl_shape:
        value = components(value)
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * count
    if not _has_length(value, count):
        raise ValueError(f"Its field has {count} component(s), so {name} must be a scalar or have as many entries.")
    return list(value)


def _checked(value: Any, u: Expr, name: str) -> Expr:
    what = name[0].upper() + name[1:]
    if isinstance(value, Real) and not math.isfinite(value):
        raise ValueError(f"{what} must be finite, or None; not {value}.")
    mesh = u.ufl_function_space().ufl_domains()[0]
    expression = checked(with_extensions(as_expression(value, (), what), mesh), u, what, on_boundary=False)
    if contains(expression, u) or links_in([expression]):
        raise UnsupportedError(f"{what} holds the unknown or a solution upstream, but may hold only x, t and data.")
    return expression


def check_fields(bounds: Sequence[Bound], element: Element, constraints: Sequence[int], floating: list[int]) -> None:
    """Refuses bounds on fields whose equations cannot take the force that holds them."""
    for bound in bounds:
        field = element.field_of(bound.component)
        block = element.blocks[field]
        obstacles = {
            "it is in H(div) or in R, where only CG and DG fields take bounds": block.is_hdiv or block.family.is_global,
            "it does not stand in its own equation, like a pressure": field in constraints,
            "it is in the nullspace": bound.component in floating,
            "it lives on facets, where a bound must be a number": block.is_on_facets and bound.number is None,
        }
        for obstacle, is_there in obstacles.items():
            if is_there:
                raise UnsupportedError(f"A field cannot take {bound.name}, since {obstacle}.")


def check_deltas(bounds: Sequence[Bound], initial: Expr, roots: CoarseMesh) -> None:
    """Refuses a delta in the initial value on the side of a bound. One whose weight varies is taken to be positive."""
    for bound in bounds:
        for term in split_at_deltas(Term(components(initial)[bound.component]), roots, "The initial value"):
            is_negative = term.at_point and (_number_of(term.integrand) or 0) < 0
            if term.at_point and is_negative == (bound.side == LOWER):
                raise ValueError(f"The initial value holds a delta, which passes {bound.name}.")


def with_coefficients_clipped(terms: list[Term], bounds: Sequence[Bound], u: Expr) -> list[Term]:
    """With u clipped to its bounds in whatever multiplies its gradient.

    That changes nothing for the true solution. An undershoot could otherwise turn a diffusion negative.
    """
    if not bounds:
        return terms
    entries = components(u)
    for bound in bounds:
        entries[bound.component] = (ufl.max_value if bound.side == LOWER else ufl.min_value)(
            entries[bound.component], bound.value
        )
    clipped = shaped(entries, u.ufl_shape)

    def has_slope(expression: Expr) -> bool:
        return any(isinstance(node, CompoundDerivative) and contains(node, u) for node in nodes(expression))

    def is_coefficient(factor: Expr) -> bool:
        return contains(factor, u) and not has_slope(factor) and not has_rate(factor, u)

    def rule(node: Expr) -> Expr | None:
        if not (isinstance(node, Product | Dot | Inner) and has_slope(node)):
            return None
        factors = [
            substitute(own, u, clipped) if is_coefficient(own) else rewrite(own, rule) for own in node.ufl_operands
        ]
        return internals.with_operands(node, factors)

    return [replace(term, integrand=rewrite(term.integrand, rule)) for term in terms]


def force_at(bound: Bound, terms: SlabTerms, symbols: dict[str, Expr]) -> list[Term] | None:
    """The form's terms with a constant bound in place of its component. None if their sign tells nothing.

    In an equation of the second order the force of a bound is no larger than that (H. Lewy and G. Stampacchia, 1970).
    Where it has the other sign, the true solution keeps the bound by itself.
    """
    u, rate, test = symbols["u"], symbols["rate"], symbols["z"]
    curvatures = (node for term in terms.volume for node in nodes(term.integrand) if _is_second_derivative(node))
    may_jump_in_time = holds_time(terms.stored) or links_in(terms.stored)
    if bound.number is None or may_jump_in_time or any(contains(node, test) for node in curvatures):
        return None

    def with_entry(field: Expr, entry: float) -> Expr:
        entries = [ufl.as_ufl(entry) if n == bound.component else own for n, own in enumerate(components(field))]
        return shaped(entries, field.ufl_shape)

    held = {id(u): with_entry(u, bound.number), id(rate): with_entry(rate, 0.0)}

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and len(components(u)) == 1 and (contains(node, u) or contains(node, rate)):
            return Zero(node.ufl_shape)
        if isinstance(node, NegativeRestricted) and isinstance(node.ufl_operands[0], ufl.FacetNormal):
            return -node.ufl_operands[0]("+")  # So the jump of a constant leaves no rounding error.
        return held.get(id(node))

    try:
        return expanded(terms.volume, lambda integrand: rewrite(integrand, rule))
    except (ValueError, ArithmeticError):  # A law has no value there.
        return None


def _is_second_derivative(node: Expr) -> bool:
    return isinstance(node, Grad) and isinstance(node.ufl_operands[0], Grad)
