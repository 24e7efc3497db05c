"""Forms on Firedrake's `Submesh`es, rewritten on the whole mesh. Their measures become labels of its roots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import CoefficientDerivative, Expr, FormArgument, GeometricQuantity, Integral, Restricted

from ..errors import UnsupportedError
from ..interop.submeshes import (
    MeshPart,
    common_ancestor,
    extended,
    is_of_facets,
    is_part_of,
    like_on,
    original_of,
    part_of,
)
from ..meshes.cell_sizes import CELL_SIZES
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.faces import plus_facets
from ..meshes.labels import BOUNDARY, PART, Entities, Label, Within
from .delta import delta
from .expressions import (
    components,
    expand_derivatives,
    fields_of,
    is_uniform,
    mesh_of,
    nodes,
    rewrite,
    shaped,
    views_of,
)
from .links import link_of, with_links
from .samples import samples_of
from .time import has_rate


def unknown_on_whole_mesh(u: firedrake.Function, F: Any) -> firedrake.Function:
    """The unknown, or one with the same elements on the mesh that holds all its Submeshes and those of the measures."""
    meshes = list(u.function_space().mesh())
    measured = [mesh for integral in F.integrals() for mesh in _measures(integral)] if isinstance(F, ufl.Form) else []
    whole = common_ancestor(meshes + measured) or common_ancestor(meshes)
    if whole is None or all(mesh is whole for mesh in meshes):
        return u
    if isinstance(F, ufl.FormSum):
        raise UnsupportedError("Beside a Submesh, F may hold no Cofunction: write the load as its integral.")
    spaces = [like_on(field, whole) for field in u.function_space()]
    unknown = firedrake.Function(firedrake.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0], name=u.name())
    unknown.dwr_original = u
    unknown.dwr_test = firedrake.TestFunction(unknown.function_space())
    return unknown


def with_extensions(expression: Expr, mesh: Any) -> Expr:
    """The expression with a Function on the whole mesh for each on one of its Submeshes, and with that mesh's x."""

    def on_whole(field: firedrake.Function) -> firedrake.Function:
        is_data = not (is_uniform(field) or link_of(field) or samples_of(field) or "dwr_stands_for" in vars(field))
        return extended(field, mesh) if is_data and is_part_of(mesh_of(field), mesh) else field

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, ufl.SpatialCoordinate) and is_part_of(_domain(node), mesh):
            return ufl.SpatialCoordinate(mesh)
        if not isinstance(node, firedrake.Function) or not any(
            is_part_of(m, mesh) for m in node.function_space().mesh()
        ):
            return None
        fields = list(map(on_whole, fields_of(node)))
        return fields[0] if len(fields) == 1 else ufl.as_vector([entry for f in fields for entry in components(f)])

    return rewrite(expression, rule)


def in_terms_of(expression: Expr, u: firedrake.Function) -> Expr:
    """The expression in the unknown u itself, and in its mesh.

    `u.sub(i)` is a Function of its own to UFL, and would pass for data. So would the user's unknown on Submeshes.
    """
    written = original_of(u)
    views = views_of(u, u) | ({} if written is u else views_of(written, u) | {written: u})

    def rule(node: Expr) -> Expr | None:
        if (
            isinstance(node, ufl.Argument)
            and written is not u
            and node == firedrake.TestFunction(written.function_space())
        ):
            return u.dwr_test
        return views.get(node) if isinstance(node, firedrake.Function) else None

    return with_extensions(rewrite(expression, rule), mesh_of(u))


def label_of_field(label: Label, u: firedrake.Function, field: int, roots: CoarseMesh) -> Label:
    """A boundary label of the mesh on which the user has given one field, as one of the whole mesh."""
    mesh = mesh_of(fields_of(original_of(u))[field])
    return label if mesh is mesh_of(u) or isinstance(label, Entities) else part_of(mesh, roots).facets(label)


def support_of(field: firedrake.Function, roots: CoarseMesh) -> Entities | None:
    """Where data of one field has values, if that is known to be only a part of the roots' mesh."""
    whole = roots.order and roots.order.mesh
    mesh = mesh_of(original_of(field))
    if is_part_of(mesh, whole) and not is_uniform(field):
        return part_of(mesh, roots).support
    link = link_of(field)
    return link.support if link and mesh is whole else None


def lies_on_facets(field: firedrake.Function) -> bool:
    """Whether data of one field has values on facets only, so that its gradient is the one along them."""
    if link := link_of(field):
        return link.support is not None and not link.support.has_cells
    return is_of_facets(mesh_of(original_of(field)))


def _domain(quantity: Expr) -> Any:
    return ufl.domain.extract_unique_domain(quantity)


def _measures(integral: Integral) -> dict[Any, str]:
    """The type of the integral on each of its meshes. The first is the one that its label belongs to."""
    return {integral.ufl_domain(): integral.integral_type(), **integral.extra_domain_integral_type_map()}


def on_whole_mesh(form: ufl.Form, u: firedrake.Function, roots: CoarseMesh, what: str) -> ufl.Form:
    """The form in u, with only integrals over its mesh; itself if it has to do with no Submesh. Collective."""
    whole = mesh_of(u)

    def has_parts(integral: Integral) -> bool:
        meshes = [*_measures(integral), *ufl.domain.extract_domains(integral.integrand())]
        is_related = all(mesh is whole or is_part_of(mesh, whole) for mesh in _measures(integral))
        return is_related and PART not in integral.metadata() and any(is_part_of(mesh, whole) for mesh in meshes)

    if not any(map(has_parts, form.integrals())):
        return form
    integrals = []
    for integral in form.integrals():
        integrals += _SubmeshIntegral(integral, u, roots, what).pieces() if has_parts(integral) else [integral]
    return ufl.Form(integrals)


class _SubmeshIntegral:
    """One integral over the intersection of some measures, on the whole mesh or on its Submeshes."""

    def __init__(self, integral: Integral, u: firedrake.Function, roots: CoarseMesh, what: str) -> None:
        self._integral = integral
        self._u = u
        self._roots = roots
        self._what = what
        self._whole = mesh_of(u)
        self._measures = [(part_of(mesh, roots), kind) for mesh, kind in _measures(integral).items()]
        self._integrand = with_links(in_terms_of(integral.integrand(), u))

    def pieces(self) -> list[Integral]:
        """Integrals over the whole mesh, whose sum it is."""
        labels = self._integral.subdomain_id()
        (first, kind), *_ = self._measures
        found: list[Integral] = []
        for label in labels if isinstance(labels, tuple) else (labels,):
            label = None if label in ("everywhere", "otherwise") else label
            if is_of_facets(first.mesh) and kind != "cell":
                found += self._on_rim(first, kind, label)
            elif kind == "cell" and not is_of_facets(first.mesh):
                found += self._on_cells(label)
            else:
                found += self._on_facets(label)
        if not found:
            raise ValueError(f"{self._what} has an integral over Submeshes whose measures have nothing in common.")
        return found

    def _piece(self, kind: str, label: Label | None, integrand: Expr) -> Integral:
        metadata = self._integral.metadata() | ({} if label is None else {PART: label})
        return Integral(integrand, kind, self._whole, "everywhere", metadata, self._integral.subdomain_data())

    def _common_cells(self, label: Label | None) -> Entities:
        (first, _), *others = self._measures
        supports = [first.cells(label), *(part.support for part, _ in others)]
        return self._roots.closure_of_cells(np.all([support.chosen[:, -1] for support in supports], axis=0))

    def _on_cells(self, label: Label | None) -> Iterator[Integral]:
        cells = self._common_cells(label)
        if cells.has_cells:
            yield self._piece("cell", None if cells.chosen.all() else cells, self._on_whole())

    def _on_facets(self, label: Label | None) -> Iterator[Integral]:
        """A piece for each way in which the Submeshes lie on the two sides of its facets."""
        roots = self._roots
        (first, kind), *_ = self._measures
        if label is None and all(kind == "interior_facet" for _, kind in self._measures):
            yield self._piece(kind, Within(self._common_cells(None)), self._on_whole())
            return
        facets = plus_facets(roots)
        if label is not None:
            facets = np.intersect1d(facets, roots.facets(first.cells(label) if kind == "cell" else first.facets(label)))
        for part, own_kind in self._measures:
            if is_of_facets(part.mesh):
                facets = np.intersect1d(facets, roots.facets(part.support))
            else:
                facets = facets[roots.sides_in(part.support, facets).sum(1) == 1 + (own_kind == "interior_facet")]
        regions = [part.support for part, _ in self._measures] + self._supports()
        sides = {region: roots.sides_in(region, facets) for region in regions if region.has_cells}
        is_outer = roots.on_boundary(facets)
        _, leaders, group = np.unique(np.column_stack([is_outer, *sides.values()]), True, True, axis=0)
        for number, leader in enumerate(leaders):
            only = {region: "+-"[both[leader].argmax()] for region, both in sides.items() if both[leader].sum() == 1}
            usual = next((only[region] for region in regions[: len(self._measures)] if region in only), "+")
            place = roots.entities(facets[group.ravel() == number])
            if is_outer[leader]:
                yield self._piece("exterior_facet", place, self._on_whole())
            else:
                yield self._piece("interior_facet", place, self._on_whole(only, usual)(usual))

    def _on_rim(self, part: MeshPart, kind: str, label: Label | None) -> Iterator[Integral]:
        """The boundary of a Submesh of facets is made of points or segments, and each of those gets a delta."""
        if kind != "exterior_facet":
            raise UnsupportedError(f"{self._what} has dS on a Submesh of facets, which is not supported.")
        for ends, normal in zip(*part.rim(BOUNDARY if label is None else label), strict=True):
            weight = delta(ends[0]) if len(ends) == 1 else float(np.linalg.norm(ends[1] - ends[0])) * delta(*ends)
            given = {ufl.FacetNormal(part.mesh): ufl.as_vector(normal.tolist())}
            yield self._piece("cell", None, weight * self._on_whole(given=given))

    def _fields(self, node: Expr) -> list[tuple[list[Expr], Entities | None]]:
        """The entries of each field of a terminal, and where that has values."""
        if node is self._u or isinstance(node, ufl.Argument):
            written = fields_of(original_of(self._u))
            ends = np.cumsum([field.function_space().value_size for field in written])
            supports = [support_of(field, self._roots) for field in written]
            return [(components(node)[a:b], own) for a, b, own in zip([0, *ends], ends, supports, strict=False)]
        if isinstance(node, firedrake.Function) and len(fields_of(node)) == 1:
            return [(components(node), support_of(node, self._roots))]
        if isinstance(node, GeometricQuantity) and is_part_of(mesh := _domain(node), self._whole):
            return [(components(self._geometry(node)), part_of(mesh, self._roots).support)]
        return [(components(node), None)]

    def _supports(self) -> list[Entities]:
        terminals = (node for node in nodes(self._integrand) if isinstance(node, FormArgument | GeometricQuantity))
        return [support for node in terminals for _, support in self._fields(node) if support is not None]

    def _geometry(self, node: Expr) -> Expr:
        """A geometric quantity, in those of the whole mesh."""
        mesh = _domain(node)
        if not is_part_of(mesh, self._whole):
            return node
        if not is_of_facets(mesh):
            return type(node)(self._whole)
        if isinstance(node, ufl.CellNormal):
            return ufl.FacetNormal(self._whole)
        is_length = type(node) in CELL_SIZES and not isinstance(node, ufl.Circumradius)
        if isinstance(node, ufl.CellVolume) or (is_length and mesh.topological_dimension == 1):
            return ufl.FacetArea(self._whole)
        raise UnsupportedError(
            f"{self._what} holds the {type(node).__name__} of a Submesh of facets, which is not supported there: "
            "write a length by its CellVolume."
        )

    def _on_whole(self, only: Mapping[Any, str] = {}, usual: str = "+", given: Mapping[Expr, Expr] = {}) -> Expr:
        """The integrand with the whole mesh's geometry.

        Args:
            only: For each support that lies on only one side of the faces, that side. Its fields are read there.
            usual: The side on which the integrand will be read.
            given: What stands for some geometric quantities.
        """

        def rule(side: str, node: Expr) -> Expr | None:
            if isinstance(node, Restricted):
                return rewrite(node.ufl_operands[0], partial(rule, node.side()))(node.side())
            if isinstance(node, CoefficientDerivative) and only:  # It needs the Function, which may be taken apart.
                if has_rate(node, self._u):
                    raise UnsupportedError(f"{self._what} has derivative() of a Dt on an interface: write that term.")
                return rewrite(expand_derivatives(node), partial(rule, side))
            if not isinstance(node, FormArgument | GeometricQuantity):
                return None
            if node in given:
                return given[node]
            fields = [(entries, only.get(support, side)) for entries, support in self._fields(node)]
            if all(own == side for _, own in fields):
                return self._geometry(node) if isinstance(node, GeometricQuantity) else None
            return shaped([entry(own) for entries, own in fields for entry in entries], node.ufl_shape)

        return rewrite(self._integrand, partial(rule, usual))
