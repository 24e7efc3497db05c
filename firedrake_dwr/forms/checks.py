"""What the library accepts of a user's spaces and forms. Everything else is refused by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import finat.ufl
import firedrake
import ufl
from ufl.classes import CellAvg, Expr, Restricted

from ..errors import UnsupportedError
from ..meshes.element import Block, Element, element, lagrange
from ..meshes.labels import BOUNDARY, Entities, Label
from ..meshes.reference import ReferenceCell
from ..meshes.roots import Roots
from .accepted import check_expression, warn_of_frozen_rates
from .expressions import Term, components, contains, expanded, nodes, partial_derivative, rewrite
from .time import has_rate, is_time_derivative, t


def element_of(space: Any, cell: ReferenceCell) -> Element:
    blocks = []
    for field in space:
        scalar = field.ufl_element()
        if isinstance(scalar, finat.ufl.VectorElement | finat.ufl.TensorElement):
            if scalar.reference_value_size != field.value_size:
                raise UnsupportedError("Symmetric tensor spaces are not supported: leave out symmetry=True.")
            scalar = scalar.sub_elements[0]
        if scalar.family() == "Real":
            blocks.append(Block(lagrange(cell, 0, False), tuple(field.value_shape), real=True))
            continue
        if type(scalar) is not finat.ufl.FiniteElement or scalar.family() not in ("Lagrange", "Q"):
            raise UnsupportedError(
                f"The element family '{scalar.family()}' ({scalar}) is not supported for the unknown: "
                "use continuous Lagrange elements ('CG'), which may be vector-valued or mixed, also with 'Real'."
            )
        if scalar.variant() not in (None, "spectral", "equispaced"):
            raise UnsupportedError(f"The element variant '{scalar.variant()}' is not supported: use plain 'CG'.")
        blocks.append(Block(lagrange(cell, scalar.degree()), tuple(field.value_shape)))
    if all(block.real for block in blocks):
        raise UnsupportedError("An unknown of Real fields alone is not supported: it needs a Lagrange field too.")
    return element(*blocks)


def terms_of(form: ufl.Form, u: firedrake.Function, roots: Roots, what: str) -> list[Term]:
    terms, mesh = [], mesh_of(u)
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        if kind.startswith("interior_facet"):
            raise UnsupportedError(
                f"{what} has an interior-facet integral (dS), which is not supported. "
                "Stabilise inside the cells, as SUPG does, and write a flux through a surface as a cell integral."
            )
        if kind not in ("cell", "exterior_facet"):
            raise UnsupportedError(f"{what} has a {kind} integral; only dx and ds are supported.")
        if integral.ufl_domain() is not mesh or integral.extra_domain_integral_type_map():
            raise UnsupportedError(
                f"{what} has an integral over another mesh than the unknown's. Integrate over the unknown's mesh, "
                "as in dx(domain=mesh); Functions from other meshes may stand in that integral."
            )
        if metadata.get("quadrature_rule", "default") != "default" or integral.subdomain_data() is not None:
            raise UnsupportedError(f"{what} has its own quadrature scheme or subdomain data: use solve(quadrature=…).")
        integrand = checked(integral.integrand(), u, what, on_boundary=kind != "cell")
        labels = integral.subdomain_id()
        for label in labels if isinstance(labels, tuple) else (labels,):
            label = None if label in ("everywhere", "otherwise") else label
            if label is not None and kind == "cell":
                _check_label(label, roots.regions, "cell region", what)
            elif label is not None:
                check_boundary_label(label, roots, what, interior=False)
            degree = metadata.get("quadrature_degree") or 0
            terms.append(Term(integrand, on_boundary=kind != "cell", label=label, least_degree=degree))
    return terms


def in_terms_of(expression: Expr, u: firedrake.Function) -> Expr:
    """`u.sub(i)` is a Function of its own to UFL, and would pass for data. Put the part of u that it means."""
    views = _views(u, u)
    return rewrite(expression, lambda node: views.get(id(node)))


def _views(function: firedrake.Function, expression: Expr) -> dict[int, Expr]:
    mixed = len(function.function_space()) > 1
    parts = ufl.split(expression) if mixed else components(expression) if expression.ufl_shape else []
    views: dict[int, Expr] = {} if mixed else {id(function.subfunctions[0]): expression}
    for index, part in enumerate(parts):
        views |= {id(function.sub(index)): part} | _views(function.sub(index), part)
    return views


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """UFL's own list needs a form on one mesh."""
    found = (node for integral in form.integrals() for node in nodes(integral.integrand()))
    return list(dict.fromkeys(node for node in found if isinstance(node, ufl.Argument)))


def functional_terms(form: Any, u: firedrake.Function, roots: Roots, what: str) -> list[Term]:
    if not isinstance(form, ufl.Form) or arguments_of(form):
        raise ValueError(
            f"{what} is not a functional of u: it must be an integral such as u*dx, with no test function."
        )
    terms = terms_of(form, u, roots, what)
    if any(has_rate(term.integrand, u) for term in terms):
        raise UnsupportedError(f"{what} holds Dt of the unknown: integrate it by parts in time.")
    return expanded(terms)


def checked(expression: Expr, u: firedrake.Function, what: str, on_boundary: bool = False) -> Expr:
    """In terms of u, if it holds only what the library reads."""
    check_expression(expression, mesh_of(u), what, on_boundary)
    expression = in_terms_of(expression, u)
    warn_of_frozen_rates(expression, u, what)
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


def check_boundary_label(label: Label, roots: Roots, what: str, interior: bool) -> None:
    if label == BOUNDARY or isinstance(label, Entities):
        return
    _check_label(label, roots.facet_labels, "boundary label", what)
    if not interior and not roots.on_boundary(roots.facets(label)).any():
        raise UnsupportedError(f"{what} has ds({label}), but that label marks only interior facets.")


def _check_label(label: Label, known: Mapping[Any, Any], kind: str, what: str) -> None:
    if label not in known:
        raise ValueError(f"{what} uses the unknown {kind} {label!r}; the mesh has {sorted(known) or 'none'}.")
