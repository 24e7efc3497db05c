"""Searching and rewriting UFL expressions, and forms as lists of terms."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import finat.ufl
import firedrake
import numpy as np
import ufl
import ufl.algorithms
from ufl.classes import (
    GT,
    LT,
    Abs,
    CellAvg,
    CoefficientDerivative,
    CompoundDerivative,
    CompoundTensorOperator,
    Condition,
    Derivative,
    Expr,
    ExprList,
    ExprMapping,
    FixedIndex,
    FormArgument,
    Grad,
    Identity,
    MaxValue,
    MinValue,
    MultiIndex,
    ScalarValue,
    Variable,
    Zero,
)
from ufl.classes import Label as UflLabel
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from .. import internals
from ..errors import UnsupportedError
from ..meshes.cell_sizes import MEASURES
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import BOUNDARY, INSIDE, Entities, Label, Site, Within

NEVER_CHOSEN = {MaxValue: ufl.as_ufl(-1.75e308), MinValue: ufl.as_ufl(1.75e308)}
"""max_value(g, this) is g, or where g is NaN a number that loses every comparison."""


@dataclass(frozen=True, eq=False)
class Term:
    """One integral of a spatial form.

    Attributes:
        integrand: Its expression.
        on_boundary: Whether it is over `ds`.
        label: The region, the facets or the point; None for all.
        least_degree: The least degree of its quadrature rule.
        on_faces: Whether it is over `dS`, the facets between cells.
        along_facets: Whether it is in the equation of a field that lives on its facets, and so no mere condition.
    """

    integrand: Expr
    on_boundary: bool = False
    label: Label | None = None
    least_degree: int = 0
    on_faces: bool = False
    along_facets: bool = False

    @property
    def in_cells(self) -> bool:
        return not (self.on_boundary or self.on_faces)

    @property
    def at_point(self) -> bool:
        """Whether it is a value at a point. That lies in a cell."""
        return isinstance(self.label, Site)

    @property
    def is_anywhere(self) -> bool:
        """Whether it is a value at points that the caller gives."""
        return isinstance(self.label, Site) and self.label.point is None

    @property
    def over_cells(self) -> bool:
        return self.in_cells and not self.at_point

    @property
    def in_bulk(self) -> bool:
        """Whether it is an integral over the cells or the facets on which some field has its differential equation."""
        return self.over_cells or self.along_facets

    @property
    def is_penalised(self) -> bool:
        """Whether it is a condition on facets that holds the size of a cell or a facet."""
        return not (self.in_cells or self.along_facets or self.outline.kinds.isdisjoint(MEASURES))

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.integrand)

    def place(self, roots: CoarseMesh) -> Entities:
        """The entities of the roots in which it is integrated, or in which its point is sought."""
        label = self.label
        if isinstance(label, Within):
            return label.cells
        if isinstance(label, Site):
            is_own = isinstance(label.region, Entities)
            return label.region if is_own else Term(self.integrand, label=label.region).place(roots)
        if not self.on_boundary and label in (None, INSIDE):
            return roots.closure_of_cells(slice(None))
        if self.in_cells and label is not None:
            return roots.closure_of_cells(roots.cells(label))
        facets = roots.facets(BOUNDARY if label is None else label)
        return roots.entities(facets[roots.on_boundary(facets) == self.on_boundary])


class Outline:
    """An expanded expression, as a digest of its structure and a list of its terminals other than numbers."""

    def __init__(self, expression: Expr) -> None:
        self.terminals: list[Expr] = []
        self.kinds: set[type] = set()
        places: dict[Expr, int] = {}
        indices: dict[int, int] = {}
        lines: list[tuple[str, Any]] = []
        for node in unique_post_traversal(expression):
            entry: Any = [places[operand] for operand in node.ufl_operands]
            if isinstance(node, MultiIndex):
                entry = [
                    str(i) if isinstance(i, FixedIndex) else indices.setdefault(i.count(), len(indices)) for i in node
                ]
            elif isinstance(node, Zero):
                entry = (
                    node.ufl_shape,
                    [indices.setdefault(i, len(indices)) for i in node.ufl_free_indices],
                    node.ufl_index_dimensions,
                )
            elif isinstance(node, Rows):
                entry = node.digest
            elif isinstance(node, ScalarValue | Identity):
                entry = repr(node)
            elif not (node.ufl_operands or isinstance(node, UflLabel)):
                entry = node.ufl_shape
                self.terminals.append(node)
            places[node] = len(lines)
            lines.append((type(node).__name__, entry))
            self.kinds.add(type(node))
        self.digest = hashlib.sha256(repr(lines).encode()).hexdigest()
        self._held = set(self.terminals)

    def holds(self, terminal: Expr) -> bool:
        return terminal in self._held


class Rows(firedrake.Constant):
    """A zero that carries the `function` of a table. Kernels hold that in their code, and get no input for it."""

    function: Any
    digest: str


class Symbol(ufl.Coefficient):
    """Stands for values that the library supplies."""


class PerPiece(Symbol):
    """Stands for numbers that are given, to the last bit, for each piece on which a kernel runs."""


class Timeless(Symbol):
    """Stands for a field that is the same at all times."""


class Sampled(Symbol):
    """Stands for a field that is given at each quadrature point in time."""


def constant_space(mesh: Any, shape: tuple[int, ...]) -> ufl.FunctionSpace:
    """Only a place for symbols; it has no dofs."""
    scalar = finat.ufl.FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), 0)
    return ufl.FunctionSpace(mesh, finat.ufl.TensorElement(scalar, shape=shape) if shape else scalar)


def nodes(expression: Expr) -> Iterator[Expr]:
    """Each node once, operands after what holds them."""
    return unique_pre_traversal(expression)


def contains(expression: Expr, *terminals: Expr) -> bool:
    """Whether an expression holds any of some terminals."""
    return not set(terminals).isdisjoint(node for node in nodes(expression) if not node.ufl_operands)


def functions_in(expressions: Iterable[Expr]) -> list[firedrake.Function]:
    """The Functions that they hold, in the order in which those were made, which is the same on all ranks."""
    found = {id(node): node for e in expressions for node in nodes(e) if isinstance(node, firedrake.Function)}
    return sorted(found.values(), key=lambda function: function.count())


def fields_of(function: firedrake.Function) -> tuple[firedrake.Function, ...]:
    """The sub-functions of a mixed Function, or else itself."""
    if len(function.function_space()) > 1:
        return function.subfunctions
    return (function,)


def views_of(function: firedrake.Function, expression: Expr) -> dict[firedrake.Function, Expr]:
    """For each sub-function, the part of the expression that it stands for."""
    views: dict[firedrake.Function, Expr] = {}
    parts = []
    if len(function.function_space()) > 1:
        parts = ufl.split(expression)
    else:
        views[function.subfunctions[0]] = expression
        if expression.ufl_shape and function.ufl_element().num_sub_elements:
            parts = components(expression)
    for index, part in enumerate(parts):
        views |= {function.sub(index): part} | views_of(function.sub(index), part)
    return views


def mesh_of(u: firedrake.Function) -> Any:
    """The one mesh of a Function's fields."""
    if len(meshes := set(u.function_space().mesh())) > 1:
        raise UnsupportedError(
            "An unknown whose fields live on different meshes is not supported: use one mesh, or Submeshes of one."
        )
    return meshes.pop()


def is_uniform(node: Expr) -> bool:
    """Whether it is a Constant, or a Function of one field in R."""
    if not isinstance(node, firedrake.Function):
        return isinstance(node, firedrake.Constant)
    return len(node.function_space()) == 1 and node.ufl_element().family() == "Real"


def is_parameter(node: Expr) -> bool:
    """Whether it is a Constant, or a Function whose fields are all in R."""
    if isinstance(node, firedrake.Function):
        return all(map(is_uniform, fields_of(node)))
    return is_uniform(node)


def parameter_values(parameter: firedrake.Constant | firedrake.Function) -> np.ndarray:
    """[entry]: a copy of those that it has now."""
    parts = fields_of(parameter) if isinstance(parameter, firedrake.Function) else (parameter,)
    return np.concatenate([part.dat.data_ro.ravel() for part in parts])


def varies_in_space(expression: Expr) -> bool:
    """Whether it holds geometry, an average, or a field that is not in R."""
    kinds = ufl.classes.GeometricQuantity, ufl.classes.FormArgument, CellAvg
    return any(isinstance(node, kinds) and not is_parameter(node) for node in nodes(expression))


def with_present_values(expression: Expr, excepted: Callable[[Expr], bool]) -> Expr:
    """The expression with copies in place of the user's Constants and Functions, but for the excepted ones."""

    def copied(node: Expr) -> Expr | None:
        if type(node) is firedrake.Constant:
            return firedrake.Constant(node.values().reshape(node.ufl_shape))
        if isinstance(node, firedrake.Function) and not (excepted(node) or hasattr(node, "dwr_samples")):
            return node.copy(deepcopy=True)
        return None

    return rewrite(expression, copied)


def rewrite(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace nodes from the top down; where the rule returns None, go on to the operands."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            new = rule(node)
            if new is None:
                operands = [visit(operand) for operand in node.ufl_operands]
                unchanged = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                new = node if unchanged else internals.with_operands(node, operands)
            done[id(node)] = new
        return done[id(node)]

    return visit(expression)


def substitute(expression: Expr, terminal: Expr, value: Expr) -> Expr:
    return rewrite(expression, lambda node: value if node is terminal else None)


def magnitude(expression: Expr) -> Expr:
    """|expression|. UFL's own `abs` of an `abs` makes that node its own operand, and every walk through it endless."""
    return expression if isinstance(expression, Abs) else abs(expression)


def variation(expression: Expr, u: Expr, direction: Expr) -> Expr:
    """The Gateaux derivative in u along a direction, not yet worked out."""
    return CoefficientDerivative(expression, ExprList(u), ExprList(direction), ExprMapping())


def expand_derivatives(expression: Expr) -> Expr:
    """UFL's `expand_derivatives`, with two rules changed.

    The derivative of max_value(f, g) or min_value(f, g) is that of f also where g is NaN. The gradient of a facet's
    normal stays Grad(n), where UFL would write it in reference coordinates and fail on the next derivative.
    """
    derivatives = [node for node in nodes(expression) if isinstance(node, Derivative)]
    extrema = {node for node in _below(derivatives) if type(node) in NEVER_CHOSEN}
    extrema = {node for node in extrema if not isinstance(node.ufl_operands[1], ScalarValue | Zero)}
    in_space = _below(node for node in derivatives if isinstance(node, CompoundDerivative))
    normals = [node for node in in_space if isinstance(node, ufl.FacetNormal) and not node.is_cellwise_constant()]
    if not (extrema or normals):
        return ufl.algorithms.expand_derivatives(expression)
    meshes = {normal: ufl.domain.extract_unique_domain(normal) for normal in normals}
    fields = {normal: Symbol(ufl.FunctionSpace(m, m.ufl_coordinate_element())) for normal, m in meshes.items()}
    normal_of = {field: normal for normal, field in fields.items()}
    mark = UflLabel()

    def marked(node: Expr) -> Expr | None:
        if node not in extrema:
            return fields.get(node)
        first, second = (rewrite(operand, marked) for operand in node.ufl_operands)
        return type(node)(first, Variable(second, mark))

    def is_marked(node: Expr) -> bool:
        return isinstance(node, Variable) and node.label() == mark

    def restored(node: Expr) -> Expr | None:
        if isinstance(node, GT | LT) and is_marked(node.ufl_operands[1]):  # UFL's choice between f′ and g′
            first, second = (rewrite(operand, restored) for operand in node.ufl_operands)
            extremum = MaxValue if isinstance(node, GT) else MinValue
            return type(node)(first, extremum(second, NEVER_CHOSEN[extremum]))
        return rewrite(node.ufl_operands[0], restored) if is_marked(node) else normal_of.get(node)

    return rewrite(ufl.algorithms.expand_derivatives(rewrite(expression, marked)), restored)


def _below(expressions: Iterable[Expr]) -> Iterator[Expr]:
    """The nodes of several expressions, without visiting shared parts again."""
    visited: set[Expr] = set()
    for expression in expressions:
        yield from unique_pre_traversal(expression, visited)


def is_nan_guard(node: Expr) -> bool:
    """Whether it is the g of a comparison in the derivative of max_value(f, g) or min_value(f, g)."""
    return type(node) in NEVER_CHOSEN and node.ufl_operands[1] == NEVER_CHOSEN[type(node)]


def without_nan_guards(expression: Expr) -> Expr:
    """The expression with UFL's own derivatives of max_value and min_value, in place of `expand_derivatives`'s."""

    def plain(node: Expr) -> Expr | None:
        return rewrite(node.ufl_operands[0], plain) if is_nan_guard(node) else None

    return rewrite(expression, plain)


def linear_part(expression: Expr, marker: Symbol) -> Expr:
    """The derivative in a scalar symbol, at zero."""
    return substitute(expand_derivatives(variation(expression, marker, ufl.as_ufl(1))), marker, Zero())


def partial_derivative(expression: Expr, variable: Variable) -> Expr:
    """The derivative in a variable that is a scalar Constant. UFL's `diff` would miss it inside a `cell_avg`."""
    if not any(isinstance(node, CellAvg) for node in nodes(expression)):
        return ufl.diff(expression, variable)
    shift = Symbol(constant_space(ufl.domain.extract_domains(expression)[0], ()))
    shifted = rewrite(
        expand_derivatives(expression),
        lambda node: node + shift if isinstance(node, Variable) and node == variable else None,
    )
    return linear_part(shifted, shift)


def worked_out(expression: Expr) -> Expr:
    """`expand_derivatives`, at a tenth of its cost for an expression that has been through that."""

    def is_pending(node: Expr) -> bool:
        if isinstance(node, Grad):
            return not isinstance(node.ufl_operands[0], Grad | FormArgument)
        return isinstance(node, Derivative | CompoundTensorOperator)

    return expand_derivatives(expression) if any(map(is_pending, nodes(expression))) else expression


def expanded(terms: Iterable[Term], change: Callable[[Expr], Expr] = lambda integrand: integrand) -> list[Term]:
    """The changed terms with their derivatives worked out, less those that vanish."""
    changed = [replace(term, integrand=worked_out(change(term.integrand))) for term in terms]
    return [term for term in changed if not isinstance(term.integrand, Zero)]


def coefficients_of(terms: list[Term], *unknowns: Expr) -> list[Expr] | None:
    """What multiplies the unknowns, if the terms are affine in them; otherwise None."""
    factors = []
    for unknown in unknowns:
        direction = ufl.Coefficient(unknown.ufl_function_space())
        involved = [term.integrand for term in terms if contains(term.integrand, unknown)]
        if any(isinstance(node, Condition) and contains(node, unknown) for e in involved for node in nodes(e)):
            return None
        factors += [expand_derivatives(variation(integrand, unknown, direction)) for integrand in involved]
    if any(contains(factor, *unknowns) for factor in factors):
        return None
    return factors


def as_expression(value: Any, shape: tuple[int, ...], what: str) -> Expr:
    """Numbers, sequences or UFL as UFL of a given shape. A plain 0 fits any shape."""
    try:
        expression = _from_sequence(value, flat=len(shape) == 1)
    except ValueError:
        raise TypeError(f"{what} must be a number or a UFL expression, not {type(value).__name__}.") from None
    if isinstance(expression, Zero) and not expression.ufl_shape:
        return ufl.zero(*shape)
    if not isinstance(expression, Expr) or expression.ufl_shape != shape:
        raise ValueError(
            f"{what} must have the shape {shape}, not {getattr(expression, 'ufl_shape', 'that of a form')}."
        )
    return expression


def _from_sequence(value: Any, flat: bool) -> Expr:
    """If `flat`, entries may be vectors themselves, like the fields of a mixed space."""
    if not isinstance(value, list | tuple | np.ndarray):
        return ufl.as_ufl(value)
    parts = [_from_sequence(part, flat) for part in value]
    return ufl.as_tensor([entry for part in parts for entry in components(part)] if flat else parts)


def components(expression: Expr) -> list[Expr]:
    """Its scalar entries, row by row."""
    if expression.ufl_shape:
        return [expression[index] for index in np.ndindex(expression.ufl_shape)]
    return [expression]


def shaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The inverse of `components`."""
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor([shaped(entries[first : first + size], shape[1:]) for first in range(0, len(entries), size)])


def _free_indices(expression: Expr) -> tuple[ufl.Index, ...]:
    return tuple(ufl.Index(count) for count in expression.ufl_free_indices)


def entries_of(expression: Expr) -> list[Expr]:
    """Its scalar entries: one for each component, and for each value of the free indices."""
    free = _free_indices(expression)
    return [e for part in components(expression) for e in components(ufl.as_tensor(part, free) if free else part)]


def arranged_like(expression: Expr, entries: list[Expr]) -> Expr:
    """The inverse of `entries_of`."""
    free = _free_indices(expression)
    dimensions = expression.ufl_index_dimensions
    if not free:
        return shaped(entries, expression.ufl_shape)
    size = int(np.prod(dimensions))
    parts = [shaped(entries[first : first + size], dimensions)[free] for first in range(0, len(entries), size)]
    return shaped(parts, expression.ufl_shape)


def fields_in(expression: Expr, u: Any) -> set[int]:
    """The numbers of the fields of a mixed Function u that an expression depends on."""
    apart = [Symbol(field) for field in u.function_space()]
    whole = shaped([entry for field in apart for entry in components(field)], u.ufl_shape)
    expression = expand_derivatives(substitute(expression, u, whole))
    return {number for number, field in enumerate(apart) if contains(expression, field)}
