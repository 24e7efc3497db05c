"""Fields that live on a part of the mesh: where that is, and that no term reads them anywhere else."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Grad, Restricted, Variable

from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.faces import plus_facets
from ..meshes.labels import INSIDE, PART, Entities, Site, Spread, Within
from ..spaces.element import Element, element
from .expressions import (
    Symbol,
    Term,
    components,
    expand_derivatives,
    fields_of,
    functions_in,
    rewrite,
    shaped,
)
from .submeshes import lies_on_facets, original_of, support_of
from .time import replace_rates

POINTS_ON_A_SEGMENT = 17
"""A delta's segment is taken to lie in a support if so many of its points do."""


class Reading(NamedTuple):
    """One place at which an integrand holds a field: its number, its side on a face, and whether it is a gradient."""

    is_test: bool
    field: int
    side: str
    is_slope: bool


class Regional(NamedTuple):
    """A field that has values only in its `support`.

    Attributes:
        name: What errors call it.
        is_continuous: Whether its value on the rim of its support may be read from either side.
        is_on_facets: Whether its gradient may be read from either side too, since it is the one along the facet.
    """

    name: str
    support: Entities
    is_continuous: bool
    is_on_facets: bool


Regionals = dict[Expr, Sequence[Regional | None]]
"""For some terminals, each of their fields."""


def readings(integrand: Expr, terminal: Expr, u: Expr) -> set[Reading]:
    """Where an integrand holds the fields of a terminal, also under a `Dt` of the unknown u."""
    apart = [Symbol(space) for space in terminal.function_space()]
    whole = shaped([entry for field in apart for entry in components(field)], terminal.ufl_shape)

    def taken_apart(node: Expr) -> Expr | None:
        if isinstance(node, Variable):
            return rewrite(node.ufl_operands[0], taken_apart)
        return whole if not node.ufl_operands and node == terminal else None

    plain = expand_derivatives(replace_rates(integrand, u, lambda stored: stored))
    found = set()
    seen = set()
    waiting = [(expand_derivatives(rewrite(plain, taken_apart)), "+", False)]
    while waiting:
        node, side, is_slope = waiting.pop()
        if (id(node), side, is_slope) not in seen:
            seen.add((id(node), side, is_slope))
            found |= {
                Reading(isinstance(terminal, ufl.Argument), number, side, is_slope)
                for number, field in enumerate(apart)
                if node is field
            }
            side = node.side() if isinstance(node, Restricted) else side
            waiting += [(operand, side, is_slope or isinstance(node, Grad)) for operand in node.ufl_operands]
    return found


def with_supports(
    whole: Element,
    terms: list[Term],
    u: firedrake.Function,
    test: Expr,
    pinned: list[list[Entities]],
    roots: CoarseMesh,
) -> Element:
    """The element in which each field lives where its test function has terms: in those cells, or else on those facets.

    Args:
        whole: The element with no supports.
        terms: The form's.
        u: The unknown.
        test: The test function.
        pinned: For each field, where conditions with their own nodes hold it. It stays whole if that is elsewhere too.
        roots: The mesh.
    """
    terms = [term for term in terms if not term.at_point]
    if len(whole.blocks) == 1 and original_of(u) is u and any(term.in_cells and term.label is None for term in terms):
        return whole
    tested = [{reading.field for reading in readings(term.integrand, test, u)} for term in terms]
    blocks = []
    for field, (block, written) in enumerate(zip(whole.blocks, fields_of(original_of(u)), strict=True)):
        own = [term for term, fields in zip(terms, tested, strict=True) if field in fields]
        support = None if block.family.is_global else _support(own, not block.is_continuous, roots)
        if support is not None and not all(nodes <= support for nodes in pinned[field]):
            support = None
        if (submesh := support_of(written, roots)) is not None and not (support and support <= submesh):
            support = submesh
        blocks.append(replace(block, support=support, is_on_submesh=submesh is not None))
    return element(*blocks)


def _support(terms: list[Term], needs_cells: bool, roots: CoarseMesh) -> Entities | None:
    """For the terms of one test function. None stands for the whole mesh."""
    joins_all_cells = any(term.on_faces and term.label in (None, INSIDE) for term in terms)
    of_cells = [term for term in terms if term.in_cells or isinstance(term.label, Within)]
    if of_cells and not (needs_cells and joins_all_cells):
        support = Entities(np.any([term.place(roots).chosen for term in of_cells], axis=0))
        return None if support.chosen.all() else support
    if needs_cells or joins_all_cells or not terms:
        return None
    return Entities(np.any([term.place(roots).chosen for term in terms], axis=0))


def terms_on(integrand: Expr, support: Entities | None, roots: CoarseMesh) -> list[Term]:
    """The integral over a support: over its cells, or if it has none, over its facets."""
    if support is None or support.has_cells:
        return [Term(integrand, label=support)]
    is_outer = roots.on_boundary(roots.facets(support))
    of_kind = {True: Term(integrand, on_boundary=True), False: Term(integrand("+"), on_faces=True)}
    return [replace(of_kind[kind], label=support) for kind in np.unique(is_outer).tolist()]


def form_on(integrand: Expr, support: Entities | None, roots: CoarseMesh, mesh: ufl.Mesh) -> ufl.Form:
    """`terms_on`, as a form."""
    integrals = []
    for term in terms_on(integrand, support, roots):
        measure = ufl.dx if term.in_cells else ufl.ds if term.on_boundary else ufl.dS
        integrals.append(term.integrand * measure(mesh, metadata=support and {PART: support}))
    return sum(integrals[1:], integrals[0])


def regionals_in(expressions: Iterable[Expr], symbols: dict[str, Expr], own: Element, roots: CoarseMesh) -> Regionals:
    """The terminals of some expressions that have fields on a part of the mesh. `symbols` are in the element `own`."""
    found: Regionals = {}
    for name, symbol in symbols.items() if own.has_supports else ():
        owner = "the test function" if name == "z" else "the unknown"
        names = [f"field {number} of {owner}" for number in range(len(own.blocks))] if len(own.blocks) > 1 else [owner]
        found[symbol] = [
            None if block.support is None else Regional(name, block.support, block.is_continuous, block.is_on_facets)
            for name, block in zip(names, own.blocks, strict=True)
        ]
    for function in functions_in(expressions):
        is_data = function is not symbols["u"] and len(fields_of(function)) == 1
        if is_data and (support := support_of(function, roots)):
            found[function] = [regional_of(function, support)]
    return found


def regional_of(function: firedrake.Function, support: Entities) -> Regional:
    """For data of one field."""
    return Regional(
        f"the Function '{function.name()}'", support, function.ufl_element() in ufl.H1, lies_on_facets(function)
    )


def _read_by(term: Term, regionals: Regionals, u: Expr) -> list[tuple[Regional, Reading]]:
    """The fields with a support that a term holds."""
    return [
        (regional, reading)
        for terminal, fields in regionals.items()
        if term.outline.holds(terminal)
        for reading in sorted(readings(term.integrand, terminal, u))
        if (regional := fields[reading.field])
    ]


def common_support(expression: Expr, regionals: Regionals, u: Expr, roots: CoarseMesh, what: str) -> Entities | None:
    """Where all the fields of an expression have values; None for everywhere."""
    return _common([regional for regional, _ in _read_by(Term(expression), regionals, u)], roots, what)


def _common(regionals: list[Regional], roots: CoarseMesh, what: str) -> Entities | None:
    read = {regional.name: regional.support for regional in regionals}
    if not read:
        return None
    common = np.all([support.chosen for support in read.values()], axis=0)
    if common[:, -1].any():
        return roots.closure_of_cells(common[:, -1])
    if not len(facets := roots.facets(Entities(common))):
        raise ValueError(f"{what} holds {' and '.join(read)}, which live on no common cells or facets.")
    return roots.entities(facets)


def confined(terms: list[Term], regionals: Regionals, u: Expr, roots: CoarseMesh, what: str) -> list[Term]:
    """The terms, with each point on the support of what is read there. One that reads a field elsewhere is refused."""
    found = []
    for term in terms:
        read = _read_by(term, regionals, u)
        if isinstance(term.label, Site):
            found += _at_site(term, read, roots, what)
            continue
        for regional, reading in read:
            _check_integral(term, regional, reading, roots, what)
        is_along = any(reading.is_test and own.is_on_facets for own, reading in read)
        found.append(replace(term, along_facets=True) if is_along else term)
    return found


def _at_site(term: Term, read: list[tuple[Regional, Reading]], roots: CoarseMesh, what: str) -> list[Term]:
    """A term at a site, on the side of the fields that it reads; or nothing, if the site lies outside its measure."""
    site = term.label
    assert isinstance(site, Site)
    measure = None if site.region is None else term.place(roots)
    in_cells = measure is not None and measure.has_cells
    points = _points_on(site, roots.cell.dim)
    for regional, reading in read:
        if reading.is_slope and not regional.support.has_cells:
            raise UnsupportedError(
                f"{what} takes the gradient of {regional.name} at a point, but that lives on facets."
            )
        if not (measure and in_cells and measure <= regional.support):
            check_points(points, regional.support, regional.name, roots, what)
    middle = points[len(points) // 2 :][:1]
    if measure and not in_cells and (roots.locate(middle, measure)[0] < 0).any():
        return []
    support = _common([regional for regional, _ in read], roots, what)
    if isinstance(site, Spread):
        region = (measure if read else site.region) if in_cells else support
        return [term if region == site.region else replace(term, label=replace(site, region=region))]
    # On an interface, a field that lives on both sides gets it from only one.
    if measure and in_cells and not read and not np.isin(roots.locate(middle)[0], roots.cells(measure)).all():
        return []
    point = site.point and tuple(roots.nearest(middle, support)[0].tolist())
    return [replace(term, label=Site(point, support))]


def _points_on(site: Site, dim: int) -> np.ndarray:
    """[point, axis] along a site, from end to end; none if the caller gives its points."""
    if site.point is None:
        return np.zeros((0, dim))
    return np.linspace(site.point, site.end if isinstance(site, Spread) else site.point, POINTS_ON_A_SEGMENT)


def _check_integral(term: Term, regional: Regional, reading: Reading, roots: CoarseMesh, what: str) -> None:
    place = term.place(roots)
    check_entities(place, regional, roots, what)
    if place.has_cells or regional.is_on_facets or (regional.is_continuous and not reading.is_slope):
        return
    facets = np.intersect1d(roots.facets(place), plus_facets(roots))
    if not roots.sides_in(regional.support, facets)[:, "+-".index(reading.side)].all():
        raise ValueError(
            f"{what} reads {'the gradient of ' * reading.is_slope}{regional.name} on the side '{reading.side}' of "
            "an interface, which lies outside its region. '+' is the side whose cells have the lower label."
        )


def check_entities(place: Entities, regional: Regional, roots: CoarseMesh, what: str) -> None:
    """Refuses a place in a part of which a field has no values."""
    root, entity = np.nonzero(place.chosen & ~regional.support.chosen)
    if len(root):
        raise _outside(what, regional.name, roots.centre_of(root[entity.argmax()], entity.max()))


def check_points(points: np.ndarray, support: Entities, name: str, roots: CoarseMesh, what: str) -> None:
    """Refuses `points[point, axis]` outside the support of the field with that name."""
    if len(outside := points[roots.locate(points, support)[0] < 0]):
        raise _outside(what, name, outside[0])


def _outside(what: str, name: str, point: np.ndarray) -> ValueError:
    return ValueError(
        f"{what} reads {name} outside its region, at x = ({', '.join(f'{x:.6g}' for x in point)}). Read it only on the "
        "cells or facets where it lives, as by dx(label), ds(label), dS(label) or a measure of its Submesh."
    )
