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
from ..meshes.labels import BOUNDARY, INSIDE, PART, Entities, Site, Spread, Within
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
from .submeshes import original_of, support_of
from .time import replace_rates


class Reading(NamedTuple):
    """One place at which an integrand holds a field: its number, its side on a face, and whether it is a gradient."""

    field: int
    side: str
    is_slope: bool


class Regional(NamedTuple):
    """A field that has values only in its `support`. With `is_continuous`, both sides of that one's rim have them."""

    name: str
    support: Entities
    is_continuous: bool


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
            found |= {Reading(number, side, is_slope) for number, field in enumerate(apart) if node is field}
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
    if len(whole.blocks) == 1 and any(term.in_cells and term.label is None for term in terms):
        return whole
    tested = [{reading.field for reading in readings(term.integrand, test, u)} for term in terms]
    blocks = []
    for field, (block, written) in enumerate(zip(whole.blocks, fields_of(original_of(u)), strict=True)):
        own = [term for term, fields in zip(terms, tested, strict=True) if field in fields]
        support = (
            None if block.family.is_global else _support(own, block.family.is_discontinuous or block.is_hdiv, roots)
        )
        if support is not None and not all(nodes <= support for nodes in pinned[field]):
            support = None
        if (submesh := support_of(written, roots)) is not None and not (support and support <= submesh):
            support = submesh
        block = replace(block, support=support, is_on_submesh=submesh is not None)
        blocks.append(block)
    return element(*blocks)


def _support(terms: list[Term], needs_cells: bool, roots: CoarseMesh) -> Entities | None:
    """For the terms of one test function. None stands for the whole mesh."""
    joins_all_cells = any(term.on_faces and term.label in (None, INSIDE) for term in terms)
    of_cells = [term for term in terms if term.in_cells or isinstance(term.label, Within)]
    if of_cells and not (needs_cells and joins_all_cells):
        support = Entities(np.any([place_of(term, roots).chosen for term in of_cells], axis=0))
        return None if support.chosen.all() else support
    if needs_cells or joins_all_cells or not terms:
        return None
    return Entities(np.any([place_of(term, roots).chosen for term in terms], axis=0))


def place_of(term: Term, roots: CoarseMesh) -> Entities:
    """The entities of the roots in which an integral lies, or in which a point is sought."""
    label = term.label
    if isinstance(label, Within):
        return label.cells
    if isinstance(label, Site):
        return label.region or roots.closure_of_cells(slice(None))
    if not term.on_boundary and label in (None, INSIDE):
        return roots.closure_of_cells(slice(None))
    if term.in_cells and label is not None:
        return roots.closure_of_cells(roots.cells(label))
    facets = roots.facets(BOUNDARY if label is None else label)
    return roots.entities(facets[roots.on_boundary(facets) == term.on_boundary])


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
            None if block.support is None else Regional(name, block.support, block.is_continuous)
            for name, block in zip(names, own.blocks, strict=True)
        ]
    for function in functions_in(expressions):
        if function is not symbols["u"] and len(fields_of(function)) == 1 and (support := support_of(function, roots)):
            found[function] = [Regional(f"the Function '{function.name()}'", support, function.ufl_element() in ufl.H1)]
    return found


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
    read = {regional.name: regional.support for regional, _ in _read_by(Term(expression), regionals, u)}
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
    if not regionals:
        return terms
    found = []
    for term in terms:
        read = _read_by(term, regionals, u)
        for regional, reading in read:
            _check_reading(term, regional, reading, roots, what)
        if read and type(term.label) is Site:
            region = common_support(term.integrand, regionals, u, roots, what)
            point = term.label.point and tuple(roots.nearest(np.array([term.label.point]), region)[0].tolist())
            term = replace(term, label=Site(point, region))
        found.append(term)
    return found


def _check_reading(term: Term, regional: Regional, reading: Reading, roots: CoarseMesh, what: str) -> None:
    support = regional.support
    if isinstance(term.label, Site):
        if reading.is_slope and not support.has_cells:
            raise UnsupportedError(
                f"{what} takes the gradient of {regional.name} at a point, but that lives on facets."
            )
        if term.label.point is not None:
            end = term.label.end if isinstance(term.label, Spread) else term.label.point
            check_points(np.linspace(term.label.point, end, 17), regional, roots, what)
        return
    place = place_of(term, roots)
    check_entities(place, regional, roots, what)
    if term.on_faces and not place.has_cells and support.has_cells and (reading.is_slope or not regional.is_continuous):
        facets = np.intersect1d(roots.facets(place), plus_facets(roots))
        if not roots.sides_in(support, facets)[:, "+-".index(reading.side)].all():
            raise ValueError(
                f"{what} reads {'the gradient of ' * reading.is_slope}{regional.name} on the side '{reading.side}' of "
                "an interface, which lies outside its region. '+' is the side whose cells have the lower label."
            )


def check_entities(place: Entities, regional: Regional, roots: CoarseMesh, what: str) -> None:
    """Refuses a place in a part of which a field has no values."""
    root, entity = np.nonzero(place.chosen & ~regional.support.chosen)
    if len(root):
        raise _outside(what, regional, roots.centre_of(root[entity.argmax()], entity.max()))


def check_points(points: np.ndarray, regional: Regional, roots: CoarseMesh, what: str) -> None:
    """Refuses `points[point, axis]` at which a field has no values."""
    if len(outside := points[roots.locate(points, regional.support)[0] < 0]):
        raise _outside(what, regional, outside[0])


def _outside(what: str, regional: Regional, point: np.ndarray) -> ValueError:
    return ValueError(
        f"{what} reads {regional.name} outside its region, at x = ({', '.join(f'{x:.6g}' for x in point)}). That "
        f"lives only on some {'cells' if regional.support.has_cells else 'facets'}, so integrate it there, as by "
        "dx(label), ds(label), dS(label) or a measure of its Submesh."
    )
