"""Tensor-product extrusion: a spatial integrand becomes one on the reference slab, cell × (0, 1).

Fields get the element `TensorProductElement(spatial, DG(r))`, gradients keep their first d components, and `Dt` is
the derivative along the last. The map from the reference slab is a product too, x = X(ξ) and t = t₀ + τ·ξ_d, so it is
applied here: kernels invert d × d Jacobians, and evaluate functions of t once for each point in time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl.classes import (
    AndCondition,
    Condition,
    Conditional,
    Expr,
    Grad,
    NotCondition,
    OrCondition,
    Restricted,
    Variable,
)

from ..forms.expressions import Term, components, nodes, rewrite, shaped
from ..forms.slab_terms import RATE_OF
from ..forms.time import clock
from ..interop.extruded import factors_of
from ..meshes.lagrange import Basis, lagrange
from ..meshes.reference import reference_cell
from ..spaces.element import Element
from ..spaces.time_basis import time_basis
from .gridded_parts import blended
from .slots import Slot, Slots

LOGICAL = AndCondition, OrCondition, NotCondition


class Extrusion:
    """`terminals` has a placeholder for each slot. With no time basis the result is the spatial form at t₀.

    On faces each placeholder has a first axis for the two sides. With `is_straight` it leaves out the bends.
    """

    def __init__(self, slots: Slots, on_faces: bool, is_straight: bool = False) -> None:
        coordinates = _on_slab(lagrange(slots.roots.cell, 1), lagrange(reference_cell("interval"), 1))
        self.slab = ufl.Mesh(finat.ufl.VectorElement(coordinates, dim=slots.roots.cell.dim + 1), ufl_id=0)
        sides = (2,) if on_faces else ()
        self.terminals = [self._placeholder(slot, count, sides) for count, slot in enumerate(slots.all, 1)]
        if on_faces:
            parts = [[_half(terminal, side) for terminal in self.terminals] for side in (0, 1)]
        else:
            parts = []
        self._cells = [_OnCell(slots, self.slab, terminals, is_straight) for terminals in parts or [self.terminals]]

    def __call__(self, term: Term) -> Expr:
        """The term's integrand, without the scaling of its measure. What has no side is taken from '+'."""

        def on_side(side: int, is_restricted: bool, node: Expr) -> Expr | None:
            if isinstance(node, Restricted):
                return rewrite(node.ufl_operands[0], partial(on_side, "+-".index(node.side()), True))
            if isinstance(node, Variable):
                return rewrite(node.ufl_operands[0], partial(on_side, side, is_restricted))
            cell = self._cells[side]
            if (
                is_restricted
                and isinstance(node, Condition)
                and not any(isinstance(n, Restricted) for n in nodes(node))
            ):
                return rewrite(node, cell.image_inside)
            return cell.image_on_facet(node)

        if term.on_faces:
            return rewrite(term.integrand, partial(on_side, 0, False))
        cell = self._cells[0]
        if term.at_point:
            return rewrite(term.integrand, cell.image_at_point)
        return rewrite(term.integrand, cell.image if term.in_cells else cell.image_on_facet)

    def scaling(self, term: Term) -> Expr:
        """What takes the reference slab's measure to that of a term."""
        return self._cells[0].scaling(term)

    def _placeholder(self, slot: Slot, count: int, sides: tuple[int, ...]) -> Expr:
        """Fixed counts keep the code the same from run to run."""
        if slot.block is None:
            return firedrake.Constant(np.zeros(sides + slot.shape), name=f"c{count:04}", count=count)
        product = _on_slab(slot.block.basis, (slot.time or time_basis(0)).basis)
        if sides + slot.block.shape:
            product = finat.ufl.TensorElement(product, shape=sides + slot.block.shape)
        return ufl.Coefficient(ufl.FunctionSpace(self.slab, product), count=count)


def _on_slab(space: Basis, time: Basis) -> finat.ufl.TensorProductElement:
    """Their product. UFL cannot nest a prism's own in it."""
    return finat.ufl.TensorProductElement(*factors_of(space.ufl), time.ufl)


def _simple_conditions(condition: Expr) -> list[Expr]:
    """A condition, and those of which And, Or and Not make it."""
    inner = condition.ufl_operands if isinstance(condition, LOGICAL) else ()
    return [condition, *(part for operand in inner for part in _simple_conditions(operand))]


def _half(terminal: Expr, side: int) -> Expr:
    """One side's entries of a placeholder on faces."""
    entries = components(terminal)
    return shaped(entries[side * len(entries) // 2 :][: len(entries) // 2], terminal.ufl_shape[1:])


class _OnCell:
    """The images of a form's terminals on one cell."""

    nudge = 1e-14
    """Relative to the coordinates: how far inside its cell a side of a face reads conditions."""

    def __init__(self, slots: Slots, slab: ufl.Mesh, terminals: list[Expr], is_straight: bool) -> None:
        self._slots = slots
        self.time = slots.time
        self.dim = slots.roots.cell.dim
        self.slab = slab
        self.terminals = terminals
        start = terminals[slots.start]
        self._step = terminals[slots.step]
        self._map_geometry(is_straight)
        self._images = {clock: start + self._step * self._reference[self.dim] if self.time else start}
        self._images |= {
            symbol: self._symbol(name, symbol, element) for name, (symbol, element) in slots.symbols.items()
        }
        self._images |= {
            node: self._joined(numbers, node) for node, numbers in slots.data.items() if not isinstance(node, Condition)
        }
        self._has_parts = any(node.ufl_operands for node in (*slots.data, *slots.on_facets, *slots.at_points))

    def scaling(self, term: Term) -> Expr:
        length = self._step if self.time else 1
        if term.at_point:
            return length
        volume = abs(ufl.det(self._jacobian)) * length
        return volume if term.in_cells else volume * self._normal_length

    def image_on_facet(self, node: Expr) -> Expr | None:
        """`image`, in an integral over facets."""
        return self._image(node, self._slots.on_facets, self.image_on_facet)

    def image_at_point(self, node: Expr) -> Expr | None:
        """`image`, in a term at a point."""
        return self._image(node, self._slots.at_points, self.image_at_point)

    def image_inside(self, node: Expr) -> Expr | None:
        """`image_on_facet` with x moved into the cell, so that data which jumps at a face has two values there."""
        if isinstance(node, ufl.SpatialCoordinate):
            size = sum(abs(entry) for point in (self._x, self.terminals[self._slots.origin]) for entry in point)
            return self._x - self.nudge * (size + 1 / self._normal_length) / self._normal_length * self._scaled_normal
        return self.image_on_facet(node)

    def image(self, node: Expr) -> Expr | None:
        """What stands for a node on the reference slab; None for a node that only its operands change."""
        return self._image(node, {}, self.image)

    def _image(self, node: Expr, own: dict[Expr, list[int]], rule: Callable[[Expr], Expr | None]) -> Expr | None:
        """By a `rule` for some kind of term, whose `own` slots come before those of all terms."""
        if self._has_parts or not node.ufl_operands:
            if numbers := own.get(node):
                return self._joined(numbers, node)
            if node in self._slots.data:
                return self._images[node]
        if self._has_parts and isinstance(node, Conditional):
            condition, *branches = node.ufl_operands
            if any(part in own or part in self._slots.data for part in _simple_conditions(condition)):
                return blended(self._share(condition, own, rule), *(rewrite(branch, rule) for branch in branches))
        if isinstance(node, Variable):
            return rewrite(node.ufl_operands[0], rule)
        if isinstance(node, Restricted):  # Outside a face it stands for an end of the slab.
            if not (self.time and self.time.degree):
                return ufl.zero(*node.ufl_shape)
            return rewrite(node.ufl_operands[0], rule)(node.side()) / self._step
        if isinstance(node, Grad):
            operand = rewrite(node.ufl_operands[0], rule)
            if not ufl.domain.extract_domains(operand):
                return ufl.zero(*node.ufl_shape)
            gradient = ufl.dot(self._reference_gradient(operand), self._inverse)
            return self._along_facets(node, gradient) if rule == self.image_on_facet else gradient
        if isinstance(node, ufl.SpatialCoordinate):
            return self._x
        if isinstance(node, ufl.FacetNormal):
            return self._scaled_normal / self._normal_length
        return None if node.ufl_operands else self._images.get(node)

    def _along_facets(self, node: Grad, gradient: Expr) -> Expr:
        """The gradient of a terminal, without the normal part in those of its fields that live on facets."""
        slots = self._slots
        terminal = next(part for part in nodes(node) if not part.ufl_operands)
        name = next((name for name, (symbol, _) in slots.symbols.items() if symbol is terminal), "")
        fields = [slots.all[n] for n in slots.fields.get(RATE_OF.get(name, name)) or slots.data.get(terminal) or ()]
        is_along = np.array([own.is_on_facets for own in fields if own.block for _ in range(own.block.components)])
        if not is_along.any():
            return gradient
        normal = self._scaled_normal / self._normal_length
        rows = [gradient[(*index, slice(None))] for index in np.ndindex(gradient.ufl_shape[:-1])]
        pairs = zip(rows, is_along.repeat(len(rows) // len(is_along)), strict=True)
        rows = [row - ufl.dot(row, normal) * normal if along else row for row, along in pairs]
        return shaped([entry for row in rows for entry in components(row)], gradient.ufl_shape)

    def _share(self, condition: Expr, own: dict[Expr, list[int]], rule: Callable[[Expr], Expr | None]) -> Expr:
        """The share of the pixels at a point on which a condition holds."""
        if numbers := own.get(condition) or self._slots.data.get(condition):
            return self.terminals[numbers[0]]
        if not isinstance(condition, LOGICAL):
            return ufl.conditional(rewrite(condition, rule), 1, 0)
        shares = [self._share(operand, own, rule) for operand in condition.ufl_operands]
        if isinstance(condition, NotCondition):
            return 1 - shares[0]
        both = shares[0] * shares[1]
        return both if isinstance(condition, AndCondition) else shares[0] + shares[1] - both

    def _reference_gradient(self, expression: Expr) -> Expr:
        gradient = ufl.grad(expression)
        shape = (*expression.ufl_shape, self.dim)
        return shaped([gradient[index] for index in np.ndindex(shape)], shape)

    def _map_geometry(self, is_straight: bool) -> None:
        slots = self._slots
        terminals = self.terminals
        self._reference = ufl.SpatialCoordinate(self.slab)
        if slots.roots.has_affine_vertices:
            self._jacobian = terminals[slots.axes]
            place = [self._reference[axis] for axis in range(self.dim)]
            offset = terminals[slots.corner] + self._jacobian * ufl.as_vector(place)
        else:
            offset = terminals[slots.offset]
            self._jacobian = self._reference_gradient(offset)
        if slots.bend is not None and not is_straight:
            offset = offset + terminals[slots.bend]
            self._jacobian = self._jacobian + self._reference_gradient(terminals[slots.bend])
        self._x = terminals[slots.origin] + offset
        self._inverse = ufl.inv(self._jacobian)

    @cached_property
    def _scaled_normal(self) -> Expr:
        """By Nanson's formula, its length times |det J| is the facet's measure."""
        return ufl.dot(self.terminals[self._slots.normal], self._inverse)

    @cached_property
    def _normal_length(self) -> Expr:
        return ufl.sqrt(ufl.dot(self._scaled_normal, self._scaled_normal))

    def _symbol(self, name: str, symbol: Expr, element: Element | None) -> Expr:
        if element is None or (name in RATE_OF and not (self.time and self.time.degree)):
            return ufl.zero(*symbol.ufl_shape)
        if name in RATE_OF:
            return self._joined(self._slots.fields[RATE_OF[name]], symbol).dx(self.dim) / self._step
        return self._joined(self._slots.fields[name], symbol)

    def _mapped(self, number: int) -> Expr:
        """A slot's values on the physical cell."""
        block = self._slots.all[number].block
        if block is None:
            return self.terminals[number]
        from_root = None if self._slots.from_root is None else self.terminals[self._slots.from_root]
        return block.family.pull_back.push_forward(self.terminals[number], self._jacobian, from_root)

    def _joined(self, numbers: list[int], symbol: Expr) -> Expr:
        """Some slots side by side, in the shape of a symbol."""
        first = self._mapped(numbers[0])
        entries = []
        if len(numbers) == 1 and first.ufl_shape == symbol.ufl_shape and not self._slots.all[numbers[0]].rational:
            return first
        for number in numbers:
            of_slot = components(self._mapped(number))
            entries += [entry / of_slot[-1] for entry in of_slot[:-1]] if self._slots.all[number].rational else of_slot
        return shaped(entries, symbol.ufl_shape)
