"""Which fields of a system make it a saddle point, as its form shows."""

from __future__ import annotations

from typing import NamedTuple

from ufl.classes import Expr, Grad, Zero

from ..spaces.element import Element
from .expressions import Symbol, Term, components, expand_derivatives, nodes, rewrite, shaped


class FieldRoles(NamedTuple):
    """The numbers of some fields.

    Attributes:
        constraints: Those that do not stand in their own equations, like the pressure of Stokes's.
        multipliers: The constraints; and scalars that meet a vector in both their equations, and through a derivative,
            like the pressure of Biot's.
        algebraic: The others, if only the multipliers' equations hold their derivatives, like the flux of Darcy's.
    """

    constraints: tuple[int, ...] = ()
    multipliers: tuple[int, ...] = ()
    algebraic: tuple[int, ...] = ()


def roles_in(terms: list[Term], symbols: dict[str, Expr], element: Element) -> FieldRoles:
    """For the volume terms of a slab."""
    fields = range(len(element.blocks))
    if len(fields) == 1:
        return FieldRoles()
    held, sloped = zip(*(fields_in_equation(terms, symbols, field) for field in fields), strict=True)
    vectors = [field for field in fields if element.blocks[field].shape == (element.cell.dim,)]

    def constrains(p: int, v: int) -> bool:
        are_coupled = v in held[p] and p in held[v]
        return not element.blocks[p].shape and are_coupled and (v in sloped[p] or p in sloped[v])

    constraints = tuple(p for p in fields if p not in held[p])
    multipliers = tuple(p for p in fields if p in constraints or any(constrains(p, v) for v in vectors))
    others = [field for field in fields if field not in multipliers]
    algebraic = tuple(v for v in others if not any(v in sloped[field] for field in others))
    return FieldRoles(constraints, multipliers, algebraic)


def fields_in_equation(terms: list[Term], symbols: dict[str, Expr], equation: int) -> tuple[set[int], set[int]]:
    """The fields that stand beside one field's test function, and those of them whose gradient does."""
    u = symbols["u"]
    apart = [Symbol(space) for space in u.function_space()]
    tests = [Symbol(space) if n == equation else Zero(apart[n].ufl_shape) for n, space in enumerate(u.function_space())]
    whole, test = (shaped([e for part in parts for e in components(part)], u.ufl_shape) for parts in (apart, tests))
    in_place_of = {id(u): whole, id(symbols["rate"]): whole, id(symbols["z"]): test}
    integrands = [expand_derivatives(rewrite(term.integrand, lambda node: in_place_of.get(id(node)))) for term in terms]
    found = [node for integrand in integrands for node in nodes(integrand)]
    under_gradients = [inner for node in found if isinstance(node, Grad) for inner in nodes(node)]

    def fields_among(some: list[Expr]) -> set[int]:
        return {number for number, field in enumerate(apart) if any(node is field for node in some)}

    return fields_among(found), fields_among(under_gradients)
