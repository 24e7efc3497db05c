"""The inputs of a functional's kernels, and where each gets its numbers. No UFL is made here, so this is quick."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.expressions import PerPiece, Sampled, Term, Timeless, fields_of, functions_in, is_uniform, nodes
from ..forms.slab_terms import RATE_OF
from ..forms.submeshes import lies_on_facets
from ..forms.table import TimeSeries
from ..forms.time import clock
from ..meshes.cell_sizes import MEASURES
from ..meshes.charts import Charts, to_one_side
from ..meshes.lagrange import lagrange
from ..quadrature.measured import Measured, measured_parts
from ..spaces.element import Block, Element, element
from ..spaces.piola import inverse_piola
from ..spaces.time_basis import TimeBasis, time_basis
from .batch import Batch
from .compiled import Input, SharedRows
from .gridded_parts import role_of
from .inputs import Inputs
from .layout import Layout
from .projected import Projected, Role
from .rules import Rule

Symbols = Mapping[str, tuple[Expr, Element | None]]


@dataclass(frozen=True, eq=False)
class Slot:
    """A field in `block` ⊗ `time`, or else numbers of the given shape."""

    source: Callable[[Batch], Input]
    """Gives one row for each piece, or a single row for all."""
    shape: tuple[int, ...] = ()
    block: Block | None = None
    time: TimeBasis | None = None
    rational: bool = False
    by_facet: bool = False
    """Whether each row has an entry for each facet of the reference cell."""
    is_on_facets: bool = False
    """Whether the field lives on facets, so that its gradient is the one along them."""

    def __repr__(self) -> str:
        """All that an integrand depends on. UFL drops the derivatives of degree zero."""
        block = self.block
        basis = block and (block.basis.degree > 0, block.shape, block.is_hdiv)
        return repr(
            (self.shape, basis, self.time and self.time.degree > 0, self.rational, self.by_facet, self.is_on_facets)
        )

    def layout(self, sides: int) -> Layout:
        """The layout of its rows, which on faces hold two sides."""
        if self.block is None:
            return Layout(sides * prod(self.shape))
        return Layout(sides * self.block.components, self.block.basis, (self.time or time_basis(0)).basis)


class Slots:
    """`symbols` names the terminals that become fields of the given elements; other Functions are transferred.

    Slots are numbered in an order that depends only on the terms' structure, so `key` tells all that their integrands
    depend on, and `bases` what their kernels do besides. With no time basis the slab has no extent.
    """

    def __init__(self, terms: list[Term], symbols: Symbols, time: TimeBasis | None, rule: Rule, inputs: Inputs) -> None:
        self.symbols = symbols
        self.time = time
        self._time_points = rule.time
        self._inputs = inputs
        self.roots = roots = inputs.forest.roots
        self.all: list[Slot] = []
        self.heights: list[np.ndarray] = []
        """The vertices' heights above the planes along which data in macro elements needs the cells to be cut."""
        self._add_geometry(rule)
        self.fields = {
            name: [
                self._add(
                    partial(_field_values, name, block, dofs),
                    block=block,
                    time=self.time_of(symbol),
                    is_on_facets=block.is_on_facets,
                )
                for block, dofs in zip(space.blocks, space.slices, strict=True)
            ]
            for name, (symbol, space) in symbols.items()
            if space is not None and name not in RATE_OF
        }
        self.data: dict[Expr, list[int]] = {}
        """For terminals that are no symbols, and for the parts that hold a Table."""
        self.on_facets: dict[Expr, list[int]] = {}
        """What differs in integrals over facets: the sizes, and gridded data."""
        self.at_points: dict[Expr, list[int]] = {}
        """Gridded data in terms at points."""
        self.projected: list[Projected] = []
        """All gridded data that it integrates."""
        self._terms = terms
        self._rule = rule
        names = {symbol: (name, space is None) for name, (symbol, space) in symbols.items()}
        # These come first, since such a part may be a single terminal, which would otherwise pass for a Constant.
        for term in terms:
            holds_table = any(isinstance(node, TimeSeries) for node in term.outline.terminals)
            for part in measured_parts(term.integrand) if holds_table else ():
                if part not in self.data:
                    self.data[part] = [self._projection(inputs.data.measured(part))]
        pixel_parts = [self._pixel_parts(term) for term in terms]
        roles = [[names.get(node) or self._role(node, term) for node in term.outline.terminals] for term in terms]
        structure = [(t.outline.digest, t.on_boundary, t.on_faces, t.at_point) for t in terms]
        self.key = repr(
            (
                structure,
                roles,
                pixel_parts,
                self.all,
                self.fields,
                roots.cell.name,
                time and time.degree > 0,
                len(self.data),
            )
        )
        fields = [(slot.block.basis, slot.time) for slot in self.all if slot.block]
        self.bases = repr([(basis.degree, basis.continuous, time and time.degree) for basis, time in fields])

    def _add_geometry(self, rule: Rule) -> None:
        """The slots of the map from the reference slab."""
        roots = self.roots
        dim = roots.cell.dim
        self.start = self._add(lambda batch: batch.starts)
        self.step = self._add(lambda batch: batch.steps)
        self.origin = self._add(lambda batch: batch.pieces.origins, shape=(dim,))
        self.normal = self._add(lambda batch: roots.cell.scaled_normals[None], shape=(dim,), by_facet=True)
        if roots.has_affine_vertices:
            self.corner = self._add(lambda batch: batch.pieces.corner_offsets, shape=(dim,))
            self.axes = self._add(lambda batch: batch.pieces.axes, shape=(dim, dim))
        else:
            multilinear = Block(lagrange(roots.cell, 1), (dim,))
            self.offset = self._add(lambda batch: batch.pieces.straight_offsets, block=multilinear)
        self.charts = roots.bends if rule.bends is None else rule.bends
        self.bend: int | None = None
        if len(self.charts):
            block = Block(self.charts.basis_of_leaves(rule.shape_degree or rule.space), (dim,))
            self.bend = self._add(partial(_bends, self.charts, block, rule.one_sided_above), block=block)
        self.from_root: int | None = None
        if any(space is not None and space.has_hdiv for _, space in self.symbols.values()):
            self.from_root = self._add(_from_root, shape=(dim, dim))

    def time_of(self, symbol: Expr) -> TimeBasis:
        """The basis in time in which a symbol is given."""
        if self.time is None or isinstance(symbol, Timeless):
            return time_basis(0)
        return time_basis(self._time_points - 1) if isinstance(symbol, Sampled) else self.time

    def _add(self, source: Callable[[Batch], Input], **kind: Any) -> int:
        self.all.append(Slot(source, **kind))
        return len(self.all) - 1

    def _role(self, node: Expr, term: Term) -> Any:
        """What a terminal is to the kernel, for `key`. It gets its slots here."""
        if node is clock or isinstance(node, ufl.SpatialCoordinate | ufl.FacetNormal):
            return node is clock
        if type(node) in MEASURES and not term.in_cells:
            if node not in self.on_facets:
                slot = self._add(lambda batch: batch.facet_sizes(type(node)), shape=node.ufl_shape, by_facet=True)
                self.on_facets[node] = [slot]
            return self.on_facets[node]
        if isinstance(node, firedrake.Function) and self._inputs.gridded_in([node]):
            known = self._known_in(term)
            if node not in known:
                fields = fields_of(node)
                known[node] = [
                    self._gridded(f, term, node) if self._inputs.gridded(f) else self._values(f) for f in fields
                ]
            return known[node]
        if node not in self.data:
            if type(node) in MEASURES:
                self.data[node] = [self._add(lambda batch: batch.cell_sizes(type(node)), shape=node.ufl_shape)]
            elif isinstance(node, PerPiece):
                self.data[node] = [self._add(lambda batch: batch.numbers[node], shape=node.ufl_shape)]
            else:
                self.data[node] = [self._values(part) for part in ([node] if is_uniform(node) else fields_of(node))]
        return self.data[node]

    def _values(self, terminal: firedrake.Function | firedrake.Constant) -> int:
        """A slot for a Constant, or for a Function of one field."""
        if is_uniform(terminal):
            numbers = self._inputs.snapshot.numbers_of(terminal)[None]
            return self._add(lambda batch: numbers, shape=terminal.ufl_shape)
        transferred = self._inputs.transferred(terminal)
        if transferred.heights is not None:
            self.heights.append(transferred.heights)
        return self._add(
            transferred.on_pieces,
            block=transferred.block,
            time=self.time and transferred.time,
            rational=transferred.rational,
            is_on_facets=lies_on_facets(terminal),
        )

    def _known_in(self, term: Term) -> dict[Expr, list[int]]:
        """Where the slots of a term's gridded data are listed."""
        if term.at_point:
            return self.at_points
        return self.data if term.in_cells else self.on_facets

    def _pixel_parts(self, term: Term) -> list[tuple[int, list[int]]]:
        """Gives each its slot. For `key` it returns those, with the parts' places in the term."""
        if not self._inputs.gridded_in(term.outline.terminals):
            return []
        known = self._known_in(term)
        parts = self._inputs.pixel_parts(term.integrand)
        known.update({part: [self._gridded(part, term, part)] for part in parts if part not in known})
        places = {node: place for place, node in enumerate(nodes(term.integrand))}
        return [(places[part], known[part]) for part in parts]

    def _gridded(self, node: Expr, term: Term, whole: Expr) -> int:
        """A slot for data on its own grid, in the terms of one kind. It is `whole`, or a field of that."""
        inputs = self._inputs
        alike = [other.integrand for other in self._terms if self._known_in(other) is self._known_in(term)]
        parts = {part for integrand in alike for part in inputs.pixel_parts(integrand)}
        parts |= {function for function in functions_in(alike) if inputs.gridded_in([function])}
        role = role_of(whole, alike, {symbol for symbol, _ in self.symbols.values()}, parts)
        time = self.time and time_basis(self._time_points - 1)
        projected = inputs.projected(node, role or Role.LOAD, time, term.on_boundary)
        by_facet = False
        source: Callable[[Batch], Input]
        if term.at_point or (self._rule.nodes and not self._rule.nodes.degree):
            source = projected.at_centres
        elif self._rule.nodes and self._rule.nodes.continuous and projected.exact is None:
            projected = replace(projected, basis=self._rule.nodes)
            source = projected.at_nodes
        elif term.on_boundary:
            projected = replace(projected, basis=lagrange(self.roots.cell, projected.basis.degree))
            source = projected.on_boundary
            by_facet = True
        else:
            if term.on_faces and projected.is_contrasting:
                # A face has only the trace of its cells' projections.
                projected = replace(projected, is_sampled=True, is_contrasting=False)
            source = projected.on_pieces
            if role is not None:
                self.projected.append(projected)
        return self._add(source, block=projected.block, time=projected.time, by_facet=by_facet)

    def _projection(self, measured: Measured) -> int:
        """A slot for a part that holds a table: its projection over the slab, or its value at an instant."""
        if self.time is None:
            return self._add(lambda batch: measured.at(batch.starts))

        def source(batch: Batch) -> np.ndarray:
            values, rest = measured.on_intervals(batch.starts, batch.steps, self._time_points)
            if batch.dither:
                values = values + batch.dither.offset(measured, batch.start + batch.step / 2)
            return values + batch.table_shift * rest[:, None]

        return self._add(
            source, block=Block(lagrange(self.roots.cell, 0, False)), time=time_basis(self._time_points - 1)
        )


def _bends(charts: Charts, block: Block, one_sided_above: int, batch: Batch) -> Input:
    """A piece has its cell's interpolant, so that every rule sees the same shape."""
    rows, row_of_cell = batch.cells.bends(charts, block.basis)
    if one_sided_above:
        beyond = block.basis.beyond(one_sided_above) @ rows
        rows = rows - beyond + to_one_side(beyond)
    if batch.pieces is batch.cells:
        return SharedRows(rows, row_of_cell)
    return batch.from_cells(element(block), rows.reshape(len(rows), -1, 1)[row_of_cell])


def _from_root(batch: Batch) -> np.ndarray:
    """The Piola map from each root's reference cell to the piece's."""
    return inverse_piola(batch.cells.forest.cell.axes(batch.pieces.corners))


def _field_values(name: str, block: Block, dofs: slice, batch: Batch) -> np.ndarray:
    """Kernels order a field by node, time and component."""
    values = batch.values[name][:, dofs]
    if batch.boxes is not None:
        values = batch.boxes.pull(element(block), values)
    return values.reshape(len(values), len(block.basis), block.components, values.shape[-1]).swapaxes(2, 3)
