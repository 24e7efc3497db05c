"""What the library accepts of a user's spaces and forms. Everything else is refused by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl.classes import CellAvg, Expr, Restricted

from ..errors import UnsupportedError
from ..interop.extruded import factors_of, family_of
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import (
    BOTTOM,
    BOUNDARY,
    EXCEPT,
    EXTRUDED_LABELS,
    HORIZONTAL,
    INSIDE,
    PART,
    SIDES,
    TOP,
    VERTICAL,
    Entities,
    Label,
)
from ..meshes.reference import ReferenceCell
from ..spaces.element import Block, Element, element
from ..spaces.families import family_for
from .accepted import check_expression, check_sides, warn_of_frozen_rates
from .delta import split_at_deltas
from .expressions import Term, expanded, mesh_of, nodes, partial_derivative, rewrite
from .links import with_links
from .submeshes import in_terms_of, on_whole_mesh
from .supports import confined, regionals_in
from .table import with_table_arguments
from .time import has_rate, is_rate, is_time_derivative, t

VARIANTS = None, "spectral", "equispaced", "integral", "point"
"""They only choose a basis."""
EXTRUDED_MEASURES = {
    "exterior_facet_top": ("exterior_facet", TOP),
    "exterior_facet_bottom": ("exterior_facet", BOTTOM),
    "exterior_facet_vert": ("exterior_facet", SIDES),
    "interior_facet_horiz": ("interior_facet", HORIZONTAL),
    "interior_facet_vert": ("interior_facet", VERTICAL),
}
"""Each is a part of a plain one."""


def element_of(space: Any, cell: ReferenceCell) -> Element:
    """The element of the unknown's Firedrake space."""
    blocks = [_block_of(field, cell) for field in space]
    if all(block.family.is_global for block in blocks):
        raise UnsupportedError("An unknown of Real fields alone is not supported: it needs a Lagrange field too.")
    return element(*blocks)


def _block_of(field: Any, cell: ReferenceCell) -> Block:
    whole = field.ufl_element()
    scalar = whole
    if isinstance(whole, finat.ufl.VectorElement | finat.ufl.TensorElement):
        if whole.reference_value_size != field.value_size:
            raise UnsupportedError("Symmetric tensor spaces are not supported: leave out symmetry=True.")
        scalar = whole.sub_elements[0]
    family = family_for(family_of(scalar))
    factors = factors_of(scalar)
    is_plain = all(type(factor) is finat.ufl.FiniteElement for factor in factors)
    if len(factors) > 1 and (family is None or len({factor.degree() for factor in factors}) > 1):
        raise UnsupportedError(
            f"The unknown's element {scalar} has another family or degree in the vertical, which is not supported: "
            "leave out vfamily and vdegree."
        )
    if family is None or not (is_plain or family.is_global or (family.is_hdiv and field.mesh().extruded)):
        raise UnsupportedError(
            f"The element family '{scalar.family()}' ({scalar}) is not supported for the unknown: "
            "use CG, DG, RT, BDM, RTCF or Real, which may be mixed."
        )
    for variant in (factor.variant() for factor in factors if type(factor) is finat.ufl.FiniteElement):
        if (variant and variant.partition("(")[0]) not in VARIANTS:
            raise UnsupportedError(f"The element variant '{variant}' is not supported: leave it out.")
    if family.is_hdiv and scalar is not whole:
        raise UnsupportedError(f"A vector of {scalar.family()} elements is not supported: mix one space for each row.")
    return Block(family.basis(cell, int(np.max(scalar.degree()))), tuple(field.value_shape), family)


def terms_of(form: ufl.Form, u: firedrake.Function, roots: CoarseMesh, what: str) -> list[Term]:
    """A term for each integral and label of a form, checked. `what` names the form in errors."""
    terms = []
    form = on_whole_mesh(form, u, roots, what)
    for integral in form.integrals():
        _check_measure(integral, mesh_of(u), what)
        kind, part = EXTRUDED_MEASURES.get(integral.integral_type(), (integral.integral_type(), None))
        metadata = integral.metadata()
        on_faces = kind == "interior_facet"
        integrand = checked(
            integral.integrand(),
            u,
            what,
            on_boundary=kind != "cell",
            on_faces=on_faces,
            deltas=kind == "cell" or PART in metadata,
        )
        labels = integral.subdomain_id()
        for given in labels if isinstance(labels, tuple) else (labels,):
            if part is not None and (given := _within_extruded(part, given, roots, what)) is None:
                continue
            label = metadata.get(PART) or _checked_label(given, kind, metadata.get(EXCEPT, ()), roots, what)
            degree = metadata.get("quadrature_degree") or 0
            terms += split_at_deltas(Term(integrand, kind == "exterior_facet", label, degree, on_faces), roots, what)
        if part == HORIZONTAL and _is_numerical_flux(integral, form, element_of(u.function_space(), roots.cell)):
            terms.append(Term(integrand, False, INSIDE, metadata.get("quadrature_degree") or 0, on_faces))
    return terms


def _is_numerical_flux(integral: ufl.classes.Integral, form: ufl.Form, element: Element) -> bool:
    """Whether an integral over dS_h has a twin over dS_v, beside a DG field. The two then stand for all faces."""
    twin = integral.reconstruct(integral_type="interior_facet_vert")
    has_twin = integral.subdomain_id() == "everywhere" and twin in form.integrals()
    return has_twin and any(block.family.is_discontinuous for block in element.blocks)


def _check_measure(integral: ufl.classes.Integral, mesh: Any, what: str) -> None:
    kind = integral.integral_type()
    if kind not in ("cell", "exterior_facet", "interior_facet", *(EXTRUDED_MEASURES if mesh.extruded else ())):
        raise UnsupportedError(f"{what} has a {kind} integral; only dx, ds and dS are supported.")
    if integral.ufl_domain() is not mesh or integral.extra_domain_integral_type_map():
        raise UnsupportedError(
            f"{what} has an integral over another mesh than the unknown's. Integrate over the unknown's mesh, "
            "as in dx(domain=mesh), or over a Submesh of it; Functions from other meshes may stand in that integral."
        )
    if integral.metadata().get("quadrature_rule", "default") != "default" or integral.subdomain_data() is not None:
        raise UnsupportedError(f"{what} has its own quadrature scheme or subdomain data: use solve(quadrature=…).")


def _within_extruded(part: int, given: Any, roots: CoarseMesh, what: str) -> Label | None:
    """The facets of an extruded mesh's measure; None if it has none. Horizontal ones go by the cells' labels."""
    facets = roots.facets(part)
    if part == VERTICAL:
        facets = facets[~roots.on_boundary(facets)]
    if given in ("everywhere", "otherwise"):
        return part if len(facets) else None
    if part in (SIDES, VERTICAL):
        return given
    _check_label(given, roots.regions, "cell region", what)
    facets = facets[np.isin(facets // len(roots.cell.facets), roots.cells(given))]
    return roots.entities(facets) if len(facets) else None


def _checked_label(label: Any, kind: str, excepted: tuple, roots: CoarseMesh, what: str) -> Label | None:
    """The label of an integral, less the `excepted` ones. None stands for everywhere."""
    if label in ("everywhere", "otherwise"):
        label = None
    elif kind == "cell":
        _check_label(label, roots.regions, "cell region", what)
    elif kind == "interior_facet":
        _check_inner_label(label, roots, what)
    else:
        check_boundary_label(label, roots, what, interior=False)
    for other in excepted:
        check_boundary_label(other, roots, what, interior=True)
    return roots.without(label, excepted) if excepted else label


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """UFL's own list needs a form on one mesh."""
    found = (node for integral in form.integrals() for node in nodes(integral.integrand()))
    return list(dict.fromkeys(node for node in found if isinstance(node, ufl.Argument)))


def functional_terms(form: Any, symbols: dict[str, Expr], own: Element, roots: CoarseMesh, what: str) -> list[Term]:
    """`terms_of` a form that must have no test function and no Dt of u, with its derivatives worked out.

    `symbols` has "u", and any others in its element `own`.
    """
    u = symbols["u"]
    if not isinstance(form, ufl.Form) or arguments_of(form):
        raise ValueError(
            f"{what} is not a functional of u: it must be an integral such as u*dx, with no test function."
        )
    terms = terms_of(form, u, roots, what)
    if any(has_rate(term.integrand, u) for term in terms):
        raise UnsupportedError(
            f"{what} holds Dt of the unknown, or of another solution: integrate it by parts in time."
        )
    terms = expanded(terms)
    return confined(terms, regionals_in([term.integrand for term in terms], symbols, own, roots), u, roots, what)


def checked(
    expression: Expr,
    u: firedrake.Function,
    what: str,
    on_boundary: bool = False,
    on_faces: bool = False,
    deltas: bool = False,
) -> Expr:
    """The expression in terms of u. It is refused if it holds what the library cannot read."""
    expression = in_terms_of(expression, u)
    check_expression(expression, mesh_of(u), what, on_boundary, deltas=deltas)
    expression = with_table_arguments(with_links(expression))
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
        if is_time_derivative(node) and not is_rate(node, u) and any(isinstance(n, CellAvg) for n in nodes(node)):
            return partial_derivative(rewrite(node.ufl_operands[0], rule), t)
        return None

    return rewrite(expression, rule)


def check_boundary_label(label: Label, roots: CoarseMesh, what: str, interior: bool) -> None:
    """Refuses an unknown label; and one of interior facets alone, unless those are allowed."""
    if label == BOUNDARY or isinstance(label, Entities):
        return
    _check_label(label, roots.facet_labels, "boundary label", what)
    if not interior and not roots.on_boundary(roots.facets(label)).any():
        raise UnsupportedError(f"{what} has ds({label}), but that label marks only interior facets.")


def _check_inner_label(label: Label, roots: CoarseMesh, what: str) -> None:
    if isinstance(label, Entities):
        return
    _check_label(label, roots.facet_labels, "facet label", what)
    if roots.on_boundary(roots.facets(label)).all():
        raise ValueError(f"{what} has dS({label}), but that label marks only the boundary: use ds({label}).")


def _check_label(label: Label, known: Mapping[Any, Any], kind: str, what: str) -> None:
    if label not in known:
        own = sorted(set(known) - set(EXTRUDED_LABELS))
        raise ValueError(f"{what} uses the unknown {kind} {label!r}; the mesh has {own or 'none'}.")
