"""What the library accepts of a user's spaces and forms. Everything else is refused by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import finat.ufl
import firedrake
import ufl
from ufl.classes import CellAvg, Expr, Restricted

from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import BOUNDARY, EXCEPT, Entities, Label
from ..meshes.lagrange import lagrange
from ..meshes.reference import ReferenceCell
from ..spaces.element import Block, Element, Kind, element
from .accepted import check_expression, check_sides, warn_of_frozen_rates
from .expressions import Term, components, contains, expanded, nodes, partial_derivative, rewrite
from .table import with_table_arguments
from .time import has_rate, is_time_derivative, t

KINDS: dict[str, Kind] = {
    "Lagrange": "nodal",
    "Q": "nodal",
    "Real": "real",
    "Discontinuous Lagrange": "broken",
    "DQ": "broken",
    "Raviart-Thomas": "RT",
    "RTCF": "RT",
    "NCF": "RT",
    "Brezzi-Douglas-Marini": "BDM",
}
VARIANTS = None, "spectral", "equispaced", "integral", "point"
"""They only choose a basis."""


def element_of(space: Any, cell: ReferenceCell) -> Element:
    blocks = [_block_of(field, cell) for field in space]
    if all(block.real for block in blocks):
        raise UnsupportedError("An unknown of Real fields alone is not supported: it needs a Lagrange field too.")
    return element(*blocks)


def _block_of(field: Any, cell: ReferenceCell) -> Block:
    own = scalar = field.ufl_element()
    if isinstance(own, finat.ufl.VectorElement | finat.ufl.TensorElement):
        if own.reference_value_size != field.value_size:
            raise UnsupportedError("Symmetric tensor spaces are not supported: leave out symmetry=True.")
        scalar = own.sub_elements[0]
    if scalar.family() not in KINDS or not (type(scalar) is finat.ufl.FiniteElement or scalar.family() == "Real"):
        raise UnsupportedError(
            f"The element family '{scalar.family()}' ({scalar}) is not supported for the unknown: "
            "use CG, DG, RT, BDM, RTCF, NCF or Real, which may be mixed."
        )
    if (scalar.variant() and scalar.variant().partition("(")[0]) not in VARIANTS:
        raise UnsupportedError(f"The element variant '{scalar.variant()}' is not supported: leave it out.")
    block = Block(lagrange(cell, 0, False), tuple(field.value_shape), KINDS[scalar.family()])
    if block.is_hdiv and scalar is not own:
        raise UnsupportedError(f"A vector of {scalar.family()} elements is not supported: mix one space for each row.")
    return block.in_degree(scalar.degree())


def terms_of(form: ufl.Form, u: firedrake.Function, roots: CoarseMesh, what: str) -> list[Term]:
    terms, mesh = [], mesh_of(u)
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            raise UnsupportedError(f"{what} has a {kind} integral; only dx, ds and dS are supported.")
        if integral.ufl_domain() is not mesh or integral.extra_domain_integral_type_map():
            raise UnsupportedError(
                f"{what} has an integral over another mesh than the unknown's. Integrate over the unknown's mesh, "
                "as in dx(domain=mesh); Functions from other meshes may stand in that integral."
            )
        if metadata.get("quadrature_rule", "default") != "default" or integral.subdomain_data() is not None:
            raise UnsupportedError(f"{what} has its own quadrature scheme or subdomain data: use solve(quadrature=…).")
        on_faces = kind == "interior_facet"
        integrand = checked(integral.integrand(), u, what, on_boundary=kind != "cell", on_faces=on_faces)
        labels = integral.subdomain_id()
        for label in labels if isinstance(labels, tuple) else (labels,):
            label = None if label in ("everywhere", "otherwise") else label
            if label is not None and kind == "cell":
                _check_label(label, roots.regions, "cell region", what)
            elif label is not None and on_faces:
                _check_inner_label(label, roots, what)
            elif label is not None:
                check_boundary_label(label, roots, what, interior=False)
            for other in (others := metadata.get(EXCEPT, ())):
                check_boundary_label(other, roots, what, interior=True)
            label = roots.without(label, others) if others else label
            degree = metadata.get("quadrature_degree") or 0
            terms.append(Term(integrand, kind == "exterior_facet", label, degree, on_faces))
    return terms


def in_terms_of(expression: Expr, u: firedrake.Function) -> Expr:
    """`u.sub(i)` is a Function of its own to UFL, and would pass for data. Put the part of u that it means."""
    views = _views(u, u)
    return rewrite(expression, lambda node: views.get(id(node)))


def _views(function: firedrake.Function, expression: Expr) -> dict[int, Expr]:
    mixed = len(function.function_space()) > 1
    has_parts = expression.ufl_shape and function.ufl_element().num_sub_elements
    parts = ufl.split(expression) if mixed else components(expression) if has_parts else []
    views: dict[int, Expr] = {} if mixed else {id(function.subfunctions[0]): expression}
    for index, part in enumerate(parts):
        views |= {id(function.sub(index)): part} | _views(function.sub(index), part)
    return views


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """UFL's own list needs a form on one mesh."""
    found = (node for integral in form.integrals() for node in nodes(integral.integrand()))
    return list(dict.fromkeys(node for node in found if isinstance(node, ufl.Argument)))


def functional_terms(form: Any, u: firedrake.Function, roots: CoarseMesh, what: str) -> list[Term]:
    if not isinstance(form, ufl.Form) or arguments_of(form):
        raise ValueError(
            f"{what} is not a functional of u: it must be an integral such as u*dx, with no test function."
        )
    terms = terms_of(form, u, roots, what)
    if any(has_rate(term.integrand, u) for term in terms):
        raise UnsupportedError(f"{what} holds Dt of the unknown: integrate it by parts in time.")
    return expanded(terms)


def checked(
    expression: Expr, u: firedrake.Function, what: str, on_boundary: bool = False, on_faces: bool = False
) -> Expr:
    """In terms of u, if it holds only what the library reads."""
    check_expression(expression, mesh_of(u), what, on_boundary)
    expression = with_table_arguments(in_terms_of(expression, u))
    warn_of_frozen_rates(expression, u, what)
    if on_faces:
        check_sides(expression, what)
        return expression
    return normalised(expression, u)


def normalised(expression: Expr, u: firedrake.Function) -> Expr:
    """Without sides, which only interior facets have, and with Dt of averaged data worked out."""

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Restricted) or (isinstance(node, CellAvg) and not ufl.domain.extract_domains(node)):
            return rewrite(node.ufl_operands[0], rule)
        if is_time_derivative(node) and not contains(node, u) and any(isinstance(n, CellAvg) for n in nodes(node)):
            return partial_derivative(rewrite(node.ufl_operands[0], rule), t)
        return None

    return rewrite(expression, rule)


def mesh_of(u: firedrake.Function) -> Any:
    if len(meshes := set(u.function_space().mesh())) > 1:
        raise UnsupportedError("An unknown whose fields live on different meshes is not supported: use one mesh.")
    return meshes.pop()


def check_boundary_label(label: Label, roots: CoarseMesh, what: str, interior: bool) -> None:
    if label == BOUNDARY or isinstance(label, Entities):
        return
    _check_label(label, roots.facet_labels, "boundary label", what)
    if not interior and not roots.on_boundary(roots.facets(label)).any():
        raise UnsupportedError(f"{what} has ds({label}), but that label marks only interior facets.")


def _check_inner_label(label: Label, roots: CoarseMesh, what: str) -> None:
    _check_label(label, roots.facet_labels, "facet label", what)
    if roots.on_boundary(roots.facets(label)).all():
        raise ValueError(f"{what} has dS({label}), but that label marks only the boundary: use ds({label}).")


def _check_label(label: Label, known: Mapping[Any, Any], kind: str, what: str) -> None:
    if label not in known:
        raise ValueError(f"{what} uses the unknown {kind} {label!r}; the mesh has {sorted(known) or 'none'}.")
