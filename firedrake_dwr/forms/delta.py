"""Dirac's delta, and the terms at points into which it turns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import classes
from ufl.classes import Expr, Zero

from .. import internals
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import Site, Spread
from .expressions import (
    Term,
    components,
    expand_derivatives,
    is_parameter,
    nodes,
    parameter_values,
    rewrite,
    shaped,
    varies_in_space,
)
from .instants import holds_time
from .table import with_table_arguments
from .time import is_time_derivative

ADDITIVE = classes.Sum, classes.ListTensor
MULTIPLICATIVE = classes.Product, classes.Dot, classes.Inner, classes.Outer
LINEAR_IN_FIRST = (
    classes.Division, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Conj, classes.Real,
    classes.Variable, classes.VariableDerivative, classes.Restricted,
)  # fmt: skip


class Delta(Constant):
    """It is zero where it is evaluated at once, as in Newton's first guess."""

    site: Site


UNSEEN = Constant(1e-300)
"""Times this, the entries of a `Spread` change no term. But the run then finds their times, tables and controls."""


def delta(point: Any, end: Any = None, radius: Any = 0) -> Expr:
    """Dirac's delta, as a factor in a `dx` term or in the initial value: a well, a point load, a spill.

    Args:
        point: Its coordinates. They may lie anywhere in the mesh, and may hold `t`, Tables and controls.
        end: With it, the delta is spread evenly over the segment from `point` to there.
        radius: With it, it is spread evenly over the wall of that bore: a circle in 2D, and in 3D a cylinder around
            the segment, or a sphere. The solution is finite there, so a rate may depend on it.
    """
    symbol = Delta(0.0)
    start = _entries(point, "The point of a delta")
    last = start if end is None else _entries(end, "The end of a delta")
    entries = (*start, *last, *_entries(radius, "The radius of a delta"))
    if len(last) != len(start) or len(entries) != 2 * len(start) + 1:
        raise ValueError(
            "A delta needs as many coordinates for its end as for its point, and one number for its radius."
        )
    *coordinates, width = (float(entry(())) for entry in map(_at_present, entries))
    first = as_point(coordinates[: len(start)], "The point of a delta")
    second = as_point(coordinates[len(start) :], "The end of a delta")
    if not 0 <= width < np.inf or holds_time(entries[-1:]):
        raise ValueError(f"The radius of a delta must be a length that does not change in time, not {radius}.")
    if width and len(start) < 2 + (end is not None):
        raise UnsupportedError("A delta's radius needs a point in 2D or 3D, or a segment in 3D.")
    if end is not None and first == second:
        raise ValueError(f"A delta's end is its point, {first}. For a point, leave the end out.")
    if end is None and not width and all(isinstance(entry, classes.ScalarValue | Zero) for entry in start):
        symbol.site = Site(first)
    else:
        symbol.site = Spread(
            first, entries=entries, end=second, radius=width, has_end=end is not None, moves=holds_time(entries)
        )
    return symbol


def _entries(point: Any, what: str) -> list[Expr]:
    """Its coordinates in UFL. They may hold nothing that varies in space."""
    parts = point if isinstance(point, list | tuple) else [point]
    if not any(isinstance(part, Expr) for part in parts):
        return list(map(ufl.as_ufl, as_point(point, what)))
    entries = [entry for part in parts for entry in components(with_table_arguments(ufl.as_ufl(part)))]
    if any(map(varies_in_space, entries)):
        raise ValueError(f"{what} may hold numbers, Constants, Functions in R, Tables and t, but nothing in space.")
    return entries


def _at_present(entry: Expr) -> Expr:
    """With numbers for its parameters. A Table and t have those of t = 0."""

    def number(node: Expr) -> Expr | None:
        if isinstance(node, classes.Variable):
            return rewrite(node.ufl_operands[0], number)
        return (
            shaped(list(map(ufl.as_ufl, parameter_values(node).tolist())), node.ufl_shape)
            if is_parameter(node)
            else None
        )

    return rewrite(expand_derivatives(entry), number)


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


def sites_in(expression: Expr) -> list[Site]:
    """Where the deltas of an expression lie."""
    sites = dict.fromkeys(node.site for node in nodes(expression) if isinstance(node, Delta))
    return sorted(sites, key=lambda site: site.point or ())


def is_singular(site: Site) -> bool:
    """Whether a source there makes the solution of a diffusion infinite."""
    if isinstance(site, Spread):
        return not site.has_radius and len(site.point) - site.has_end > 1
    return len(site.point or ()) > 1


def displacement(spread: Spread, x: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """How far the point x of a spread moves, if each of its entries moves by its `change`."""
    dim = len(spread.point)
    start, end = (ufl.as_vector(spread.entries[first : first + dim]) for first in (0, dim))
    moved_start, moved_end = (ufl.as_vector(list(map(change, spread.entries[n : n + dim]))) for n in (0, dim))
    moved, outward = moved_start, x - start
    if spread.has_end:
        way, turn = end - start, moved_end - moved_start
        along = ufl.dot(outward, way) / ufl.dot(way, way)
        outward = outward - along * way
        moved = moved + along * turn - ufl.dot(outward, turn) / ufl.dot(way, way) * way
    return moved + change(spread.entries[-1]) / spread.entries[-1] * outward if spread.has_radius else moved


def split_at_deltas(term: Term, roots: CoarseMesh, what: str) -> list[Term]:
    """What the term is without its deltas, and a term at the site of each, whose `region` is the term's measure."""
    sites = sites_in(term.integrand)
    if not sites:
        return [term]
    if term.at_point:
        raise _not_a_factor(what)
    parts = [replace(term, integrand=_part(term.integrand, None, what))]
    for site in sites:
        integrand = rewrite(_part(term.integrand, site, what), _without_sides)
        region = term.label if term.in_cells else term.place(roots)
        if isinstance(site, Spread):
            # A run checks where it lies, once it knows its times.
            if len(site.point) != roots.cell.dim:
                check_inside(np.array([site.point]), roots, what)
            unseen = 1 + UNSEEN * sum(np.sqrt(2 + place).item() * entry for place, entry in enumerate(site.entries))
            parts.append(Term(unseen * integrand, label=site if region is None else replace(site, region=region)))
            continue
        check_inside(np.array([site.point]), roots, what)
        if region is None or not term.in_cells or roots.touches(np.array([site.point]), term.place(roots)).all():
            parts.append(Term(integrand, label=Site(site.point, region)))
    return [part for part in parts if not isinstance(part.integrand, Zero)]


def _without_sides(node: Expr) -> Expr | None:
    return rewrite(node.ufl_operands[0], _without_sides) if isinstance(node, classes.Restricted) else None


def _part(integrand: Expr, site: Site | None, what: str) -> Expr:
    """What multiplies the delta at a site; or with None, what holds no delta."""
    one = Constant(1.0)  # A plain number would leave Dt(1*u) as Dt of a bare Function, which UFL takes for zero.
    holds_delta: dict[int, bool] = {}

    def holds(node: Expr) -> bool:
        if id(node) not in holds_delta:
            holds_delta[id(node)] = isinstance(node, Delta) or any(map(holds, node.ufl_operands))
        return holds_delta[id(node)]

    def visit(node: Expr) -> Expr:
        if not holds(node):
            return node if site is None else _zero_like(node)
        if isinstance(node, Delta):
            return one if node.site == site else Zero()
        operands = list(node.ufl_operands)
        holders = [place for place, operand in enumerate(operands) if holds(operand)]
        if is_time_derivative(node) and isinstance(site, Spread) and site.moves and site in sites_in(node):
            raise UnsupportedError(
                f"{what} holds Dt of a delta that moves, which is not supported: keep it outside Dt."
            )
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
