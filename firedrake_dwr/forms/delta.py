"""Dirac's delta, and the terms at single points into which it turns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Constant
from ufl import classes
from ufl.classes import Expr, Zero

from .. import internals
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import Site
from .expressions import Term, nodes

ADDITIVE = classes.Sum, classes.ListTensor
MULTIPLICATIVE = classes.Product, classes.Dot, classes.Inner, classes.Outer
LINEAR_IN_FIRST = (
    classes.Division, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Conj, classes.Real,
    classes.Variable, classes.VariableDerivative,
)  # fmt: skip


class Delta(Constant):
    """It is zero where it is evaluated at once, as in Newton's first guess."""

    point: tuple[float, ...]


def delta(point: Any) -> Expr:
    """Dirac's delta, as a factor in a `dx` term or in the initial value: a well, a point load, a spill.

    Args:
        point: Its coordinates. They may lie anywhere in the mesh.
    """
    symbol = Delta(0.0)
    symbol.point = as_point(point, "The point of a delta")
    return symbol


def as_point(point: Any, what: str) -> tuple[float, ...]:
    """The coordinates of one point, checked. In 1D a number will do."""
    try:
        coordinates = np.atleast_1d(np.asarray(point, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a list of numbers, not {point!r}.") from None
    if coordinates.ndim != 1 or not np.isfinite(coordinates).all():
        raise ValueError(f"{what} must be one finite number for each axis, not {point!r}.")
    return tuple(coordinates.tolist())


def check_inside(points: np.ndarray, roots: CoarseMesh, what: str) -> None:
    """Refuses `points[point, axis]` that do not lie in the mesh."""
    if points.shape[1] != roots.cell.dim:
        raise ValueError(f"{what} has a point with {points.shape[1]} coordinate(s), but the mesh has {roots.cell.dim}.")
    outside = points[roots.locate(points)[0] < 0]
    if len(outside):
        raise ValueError(f"{what} has the point {tuple(outside[0].tolist())}, which lies outside the domain.")


def points_in(expression: Expr) -> list[tuple[float, ...]]:
    """The points of the deltas in an expression."""
    return sorted({node.point for node in nodes(expression) if isinstance(node, Delta)})


def split_at_deltas(term: Term, roots: CoarseMesh, what: str) -> list[Term]:
    """What the term is without its deltas, and a term at the point of each."""
    points = points_in(term.integrand)
    if not points:
        return [term]
    if term.at_point:
        raise _not_a_factor(what)
    parts = [replace(term, integrand=_part(term.integrand, None, what))]
    for point in points:
        check_inside(np.array([point]), roots, what)
        (root,), _ = roots.locate(np.array([point]))
        if term.label is None or root in roots.cells(term.label):
            parts.append(Term(_part(term.integrand, point, what), label=Site(point)))
    return [part for part in parts if not isinstance(part.integrand, Zero)]


def _part(integrand: Expr, point: tuple[float, ...] | None, what: str) -> Expr:
    """What multiplies the delta at a point; or with None, what holds no delta."""
    one = Constant(1.0)  # A plain number would leave Dt(1*u) as Dt of a bare Function, which UFL takes for zero.
    holds_delta: dict[int, bool] = {}

    def holds(node: Expr) -> bool:
        if id(node) not in holds_delta:
            holds_delta[id(node)] = isinstance(node, Delta) or any(map(holds, node.ufl_operands))
        return holds_delta[id(node)]

    def visit(node: Expr) -> Expr:
        if not holds(node):
            return node if point is None else _zero_like(node)
        if isinstance(node, Delta):
            return one if node.point == point else Zero()
        operands = list(node.ufl_operands)
        holders = [place for place, operand in enumerate(operands) if holds(operand)]
        if isinstance(node, ADDITIVE):
            places = list(range(len(operands)))
        elif isinstance(node, classes.Conditional) and 0 not in holders:
            places = [1, 2]
        elif _is_linear_in(node, holders):
            places = holders
        else:
            raise _not_a_factor(what)
        for place in places:
            operands[place] = visit(operands[place])
        if all(isinstance(operands[place], Zero) for place in places):
            return _zero_like(node)
        return internals.with_operands(node, operands)

    return visit(integrand)


def _is_linear_in(node: Expr, places: list[int]) -> bool:
    """Whether an operator is linear in those of its operands together."""
    if isinstance(node, MULTIPLICATIVE):
        return len(places) == 1
    return isinstance(node, LINEAR_IN_FIRST) and places == [0]


def _zero_like(node: Expr) -> Expr:
    return Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _not_a_factor(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"{what} holds a delta that is not a plain factor. It cannot be differentiated, multiplied by another, or "
        "stand inside a function."
    )
