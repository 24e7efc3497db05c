"""Dirichlet conditions, read from Firedrake's and checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.algorithms import expand_indices
from ufl.classes import Expr, Grad, Restricted

from .. import internals
from ..errors import UnsupportedError
from ..interop.reading import read_entities, read_marked
from ..interop.submeshes import original_of
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import Entities, Label, numbered, pins_of
from ..parallel import anywhere
from ..spaces.element import Element
from .checks import check_boundary_label, checked
from .expressions import Term, as_expression, components, contains, expanded, mesh_of, nodes, rewrite, shaped, variation
from .submeshes import label_of_field, with_extensions
from .supports import check_entities, regionals_in
from .time import has_rate


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = `value` on the `labels`, for some components of the field `block`. They are counted through all fields."""

    block: int
    components: range
    value: Expr
    labels: tuple[Label, ...]

    @property
    def holds_normal(self) -> bool:
        return any(isinstance(node, ufl.FacetNormal) for node in nodes(self.value))

    def facets(self, roots: CoarseMesh) -> np.ndarray:
        """The facets of the roots on which it holds."""
        return np.concatenate([np.zeros(0, dtype=int), *(roots.facets(label) for label in self.labels)])

    def entities(self, roots: CoarseMesh) -> np.ndarray:
        """[root, entity]: whether it holds there."""
        own = [label.chosen for label in self.labels if isinstance(label, Entities)]
        return np.any([roots.closure(self.facets(roots)), *own], axis=0)


def read_condition(bc: Any, u: firedrake.Function, element: Element, roots: CoarseMesh) -> Dirichlet:
    """A Firedrake condition, or a model's own, checked and with the data that it has now."""
    if not isinstance(bc, Dirichlet):
        bc = _from_firedrake(bc, u, element, roots)
    pins = pins_of(mesh_of(u))
    labels = [
        read_marked(pins[own], roots) if own in pins else label_of_field(own, u, bc.block, roots) for own in bc.labels
    ]
    for label in labels:
        check_boundary_label(label, roots, "A Dirichlet condition", interior=True)
    bc = replace(bc, labels=tuple(labels), value=checked(bc.value, u, "Dirichlet data", on_boundary=True))
    if (support := element.blocks[bc.block].support) is not None:
        bc = _on_support(bc, support, roots)
    for (data,) in regionals_in([bc.value], {"u": u}, element.whole, roots).values():
        assert data is not None
        check_entities(Entities(bc.entities(roots)), data, roots, "Dirichlet data")
    if any(isinstance(node, ufl.FacetArea) for node in nodes(bc.value)):
        raise UnsupportedError("Dirichlet data holds FacetArea, which may stand only in ds and dS.")
    if has_rate(bc.value, u) and not contains(bc.value, u):
        raise UnsupportedError("Dirichlet data holds Dt of a solution upstream: make that a field of its problem.")
    if contains(bc.value, u):
        raise UnsupportedError(
            "Dirichlet data that depends on the unknown is not supported: write a Robin term. "
            "To hold the values that it has now, pass a copy of it."
        )
    if bc.holds_normal and (_pins(bc, roots) or not roots.on_boundary(bc.facets(roots)).all()):
        raise UnsupportedError("Dirichlet data holds FacetNormal, but lies off the boundary's facets.")
    return bc


def _on_support(bc: Dirichlet, support: Entities, roots: CoarseMesh) -> Dirichlet:
    """The condition where its field lives. A wall that only touches that one's cells holds no node of theirs."""
    chosen = bc.entities(roots) & support.chosen
    if not _pins(bc, roots) or not support.has_cells:
        chosen = roots.closure(roots.facets(Entities(chosen))) | (roots.ridges(chosen) & (not support.has_cells))
    if not chosen.any():
        raise ValueError(f"A Dirichlet condition of field {bc.block} lies outside the region of that field's terms.")
    return replace(bc, labels=(Entities(chosen),))


def restrictions(u: firedrake.Function, element: Element, roots: CoarseMesh, given: list[Dirichlet]) -> list[Dirichlet]:
    """On the `boundary_set` of a restricted space u keeps its values, wherever no given condition holds. Collective."""
    conditions = []
    for block, field in enumerate(original_of(u).subfunctions):
        family = element.blocks[block].family
        if family.is_discontinuous or family.is_global:
            continue
        components = element.components[block]
        labels = sorted(field.function_space().boundary_set or (), key=str)
        labels = [label_of_field(numbered(label, mesh_of(u)), u, block, roots) for label in labels]
        for label in labels:
            check_boundary_label(label, roots, "The space's boundary_set", interior=True)
        free = [label for label in labels if not all(_holds(given, n, label, roots) for n in components)]
        if free:
            is_zero = not anywhere(u.comm, field.dat.data_ro.any())
            value = ufl.zero(*field.ufl_shape) if is_zero else field.copy(deepcopy=True)
            conditions.append(Dirichlet(block, components, with_extensions(value, mesh_of(u)), tuple(free)))
    return conditions


def _holds(conditions: list[Dirichlet], component: int, label: Label, roots: CoarseMesh) -> bool:
    """Whether they give a component its values on all of a label."""
    held = [bc.facets(roots) for bc in conditions if component in bc.components]
    return bool(held) and bool(np.isin(roots.facets(label), np.concatenate(held)).all())


def _from_firedrake(bc: Any, u: firedrake.Function, element: Element, roots: CoarseMesh) -> Dirichlet:
    if isinstance(bc, firedrake.EquationBC):
        raise UnsupportedError("EquationBC is not supported: write the condition as a ds term of the form.")
    if not isinstance(bc, firedrake.DirichletBC):
        raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
    if type(bc).node_set is not firedrake.DirichletBC.node_set:
        raise UnsupportedError(f"{type(bc).__name__} has its own node_set, which is not supported: give it `nodes`.")
    space, block, component = internals.dirichlet_place(bc)
    if space != original_of(u).function_space():
        raise ValueError("A DirichletBC is on another space than the unknown's or one of its sub-spaces.")
    if element.blocks[block].family.is_discontinuous:
        raise UnsupportedError(
            "A DirichletBC on a discontinuous field has no nodes to hold, and Firedrake would ignore it. "
            "Write the condition as ds terms, such as an inflow's or Nitsche's."
        )
    components = element.components[block]
    shape = element.blocks[block].shape
    if component is not None:
        components = components[component : component + 1]
        shape = ()
    value = as_expression(internals.dirichlet_value(bc), shape, "Dirichlet data")
    # A tuple among the labels stands for their intersection.
    if any(isinstance(part, tuple | list) for part in bc.sub_domain):
        own_nodes = bc.nodes
    else:
        own_nodes = internals.own_nodes(bc)
    if own_nodes is None:
        return Dirichlet(block, components, value, tuple(numbered(label, mesh_of(u)) for label in bc.sub_domain))
    if bc.function_space().mesh().unique() is not mesh_of(u):
        raise UnsupportedError("A DirichletBC on a Submesh has its own nodes, which is not supported: use its labels.")
    if (entities := read_entities(bc.function_space(), own_nodes, roots)) is None:
        raise UnsupportedError(
            "A DirichletBC has its own nodes, and one of them stands alone inside an edge, a face or a cell, where "
            "other degrees have none. Choose vertices, or all nodes of whole edges, facets or cells."
        )
    if not entities.chosen.any():
        raise ValueError(f"A DirichletBC on {bc.sub_domain} has no nodes.")
    return Dirichlet(block, components, value, (entities,))


def _pins(bc: Dirichlet, roots: CoarseMesh) -> bool:
    """Whether it holds points, or edges in 3D, that lie in none of its facets."""
    return any(isinstance(label, Entities) and roots.beyond_facets(label) for label in bc.labels)


def check_pins(
    conditions: list[Dirichlet], terms: list[Term], symbols: dict[str, Expr], element: Element, roots: CoarseMesh
) -> None:
    """Refuses Dirichlet data at points, or on lines in 3D, whose flux would fade like 1/log h on finer meshes.

    Such a pin may fix a constant that the equations leave open, or lie on facets that conduct along themselves.
    """
    of_cells = (bc for bc in conditions if not element.blocks[bc.block].is_on_facets)
    for component in {component for bc in of_cells if _pins(bc, roots) for component in bc.components}:
        own = [bc for bc in conditions if component in bc.components]
        conductors = roots.closure(_conducting_facets(terms, symbols, component, roots))
        pinned = np.any([bc.entities(roots) for bc in own], axis=0)
        held = roots.closure(np.concatenate([bc.facets(roots) for bc in own])) | roots.ridges(pinned & conductors)
        if (pinned & ~held)[:, :-1].any() and (held.any() or _feels_constants(terms, symbols, component)):
            raise UnsupportedError(
                "A DirichletBC has its own nodes, and holds a field at isolated points or lines. That has no limit "
                "on finer meshes, unless it only fixes a constant, as of a pressure, or is a point of a line (in 3D a "
                "line of a surface) that conducts in dS or ds. Choose whole facets."
            )


def _feels_constants(terms: list[Term], symbols: dict[str, Expr], component: int) -> bool:
    """Whether a constant in one component, tested with a constant in the same, changes the residual."""
    return _couples(terms, symbols, component, {})


def _conducting_facets(terms: list[Term], symbols: dict[str, Expr], component: int, roots: CoarseMesh) -> np.ndarray:
    """The facets of the terms that multiply a component's slope along them by its test function's, but no penalties."""
    axes = [ufl.as_vector(row) for row in np.eye(roots.cell.dim).tolist()]
    frames = [{Grad: tangent, ufl.FacetNormal: normal} for tangent, normal in permutations(axes, 2)]
    found = [np.zeros(0, dtype=int)]
    for term in terms:
        if not (term.in_cells or term.is_penalised) and any(_couples([term], symbols, component, f) for f in frames):
            inner = np.setdiff1d(np.arange(len(roots) * len(roots.cell.facets)), roots.boundary)
            facets = roots.boundary if term.on_boundary else inner
            found.append(facets if term.label is None else np.intersect1d(facets, roots.facets(term.label)))
    return np.concatenate(found)


def _couples(terms: list[Term], symbols: dict[str, Expr], component: int, frame: dict[type, Expr]) -> bool:
    """Whether a change in one component, tested with the same function, changes the terms at a point.

    With an empty `frame` that function is constant. Otherwise it is zero at the point and has the gradient
    `frame[Grad]`, on a facet whose normal is `frame[FacetNormal]`.
    """
    u = symbols["u"]
    test = symbols["z"]
    direction = ufl.Coefficient(u.ufl_function_space())
    entries = np.eye(u.function_space().value_size)[component]
    value = as_expression(entries.reshape(u.ufl_shape).tolist(), u.ufl_shape, "A unit vector")

    def at_point(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and contains(node, direction, test):
            if not frame or isinstance(node.ufl_operands[0], Grad):
                return ufl.zero(*node.ufl_shape)
            return shaped([entry * slope for entry in components(value) for slope in frame[Grad]], node.ufl_shape)
        if node is direction or node is test:
            return ufl.zero(*node.ufl_shape) if frame else value
        if frame and isinstance(node, Restricted):
            return rewrite(node.ufl_operands[0], at_point)
        return None if node.ufl_operands else frame.get(type(node))

    varied = [
        t for name in ("u", "rate") for t in expanded(terms, partial(variation, u=symbols[name], direction=direction))
    ]
    return bool(expanded(varied, lambda integrand: expand_indices(rewrite(integrand, at_point))))
