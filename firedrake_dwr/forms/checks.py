"""What the library accepts of a user's spaces and forms. Everything else is refused by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import finat.ufl
import firedrake
import ufl
from ufl.classes import Expr

from ..errors import UnsupportedError
from ..meshes.cell_sizes import SUPPORTED_GEOMETRY
from ..meshes.element import Block, Element, element, lagrange
from ..meshes.leaf_mesh import BOUNDARY, Label
from ..meshes.reference import ReferenceCell
from ..meshes.roots import Roots
from .expressions import Term, components, expanded, nodes, rewrite
from .time import has_rate


def element_of(space: Any, cell: ReferenceCell) -> Element:
    blocks = []
    for field in space:
        scalar = field.ufl_element()
        if isinstance(scalar, finat.ufl.VectorElement | finat.ufl.TensorElement):
            if scalar.reference_value_size != field.value_size:
                raise UnsupportedError("Symmetric tensor spaces are not supported: leave out symmetry=True.")
            scalar = scalar.sub_elements[0]
        if type(scalar) is not finat.ufl.FiniteElement or scalar.family() not in ("Lagrange", "Q"):
            raise UnsupportedError(
                f"The element family '{scalar.family()}' ({scalar}) is not supported for the unknown: "
                "use continuous Lagrange elements ('CG'), which may be vector-valued or mixed."
            )
        if scalar.variant() not in (None, "spectral", "equispaced"):
            raise UnsupportedError(f"The element variant '{scalar.variant()}' is not supported: use plain 'CG'.")
        blocks.append(Block(lagrange(cell, scalar.degree()), tuple(field.value_shape)))
    return element(*blocks)


def terms_of(form: ufl.Form, u: firedrake.Function, roots: Roots, what: str) -> list[Term]:
    terms, mesh, views = [], u.function_space().mesh().unique(), _views(u, u)
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        if kind.startswith("interior_facet"):
            raise UnsupportedError(
                f"{what} has an interior-facet integral (dS), which is not supported. "
                "Stabilise inside the cells, as SUPG does, and write a flux through a surface as a cell integral."
            )
        if kind not in ("cell", "exterior_facet"):
            raise UnsupportedError(f"{what} has a {kind} integral; only dx and ds are supported.")
        if integral.ufl_domain() is not mesh:
            raise ValueError(f"{what} has an integral over another mesh than the unknown's.")
        if metadata.get("quadrature_rule", "default") != "default" or integral.subdomain_data() is not None:
            raise UnsupportedError(f"{what} has its own quadrature scheme or subdomain data: use solve(quadrature=…).")
        check_expression(integral.integrand(), mesh, what)
        integrand = _without_views(integral.integrand(), views)
        labels = integral.subdomain_id()
        for label in labels if isinstance(labels, tuple) else (labels,):
            label = None if label in ("everywhere", "otherwise") else label
            if label is not None and kind == "cell":
                _check_label(label, roots.regions, "cell region", what)
            elif label is not None:
                check_boundary_label(label, roots, what, interior=False)
            degree = metadata.get("quadrature_degree", 0)
            terms.append(Term(integrand, on_boundary=kind != "cell", label=label, least_degree=degree))
    return terms


def in_terms_of(expression: Expr, u: firedrake.Function) -> Expr:
    """`u.sub(i)` is a Function of its own to UFL, and would pass for data. Put the part of u that it means."""
    return _without_views(expression, _views(u, u))


def _without_views(expression: Expr, views: dict[int, Expr]) -> Expr:
    return rewrite(expression, lambda node: views.get(id(node)))


def _views(function: firedrake.Function, expression: Expr) -> dict[int, Expr]:
    mixed = len(function.function_space()) > 1
    parts = ufl.split(expression) if mixed else components(expression) if expression.ufl_shape else []
    views: dict[int, Expr] = {}
    for index, part in enumerate(parts):
        views |= {id(function.sub(index)): part} | _views(function.sub(index), part)
    return views


def functional_terms(form: Any, u: firedrake.Function, roots: Roots, what: str) -> list[Term]:
    if not isinstance(form, ufl.Form) or form.arguments():
        raise ValueError(
            f"{what} is not a functional of u: it must be an integral such as u*dx, with no test function."
        )
    terms = terms_of(form, u, roots, what)
    if any(has_rate(term.integrand, u) for term in terms):
        raise UnsupportedError(f"{what} holds Dt of the unknown: integrate it by parts in time.")
    return expanded(terms)


def check_expression(expression: Expr, mesh: Any, what: str) -> None:
    for node in nodes(expression):
        name = type(node).__name__
        if isinstance(node, ufl.classes.BaseFormOperator):
            raise UnsupportedError(
                f"{what} holds the operator {name}, which is not supported: write its expression itself."
            )
        if isinstance(node, ufl.classes.GeometricQuantity) and not isinstance(node, ufl.SpatialCoordinate):
            if not isinstance(node, SUPPORTED_GEOMETRY):
                raise UnsupportedError(f"{what} holds {name}, which is not supported: use CellDiameter for a length.")
            if ufl.domain.extract_unique_domain(node) is not mesh:
                raise ValueError(f"{what} holds the {name} of another mesh than the unknown's.")
        if isinstance(node, ufl.Constant) or type(node) is ufl.Coefficient:
            raise TypeError(f"{what} holds a UFL {name} with no values: use a Firedrake Function or Constant.")


def check_boundary_label(label: Label, roots: Roots, what: str, interior: bool) -> None:
    if label == BOUNDARY:
        return
    _check_label(label, roots.facet_labels, "boundary label", what)
    if not interior and not roots.on_boundary(roots.facet_labels[int(label)]).any():
        raise UnsupportedError(f"{what} has ds({label}), but that label marks only interior facets.")


def _check_label(label: Label, known: Mapping[Any, Any], kind: str, what: str) -> None:
    if label not in known:
        raise ValueError(f"{what} uses the unknown {kind} {label!r}; the mesh has {sorted(known) or 'none'}.")
