"""Tensor-product extrusion: a spatial integrand becomes one on the reference slab, cell × (0, 1).

Fields get the element `TensorProductElement(spatial, DG(r))`, gradients keep their first d components, and `Dt` is
the derivative along the last. The map from the reference slab is a product too, x = X(ξ) and t = t₀ + τ·ξ_d, so it is
applied here: kernels invert d × d Jacobians, and evaluate functions of t once for each point in time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl.classes import Expr, Grad, Variable

from ..features.measured import Measured, measured_parts
from ..forms.expressions import PerPiece, Sampled, Term, components, nodes, rewrite, shaped
from ..forms.time import clock
from ..meshes.cell_sizes import CELL_MEASURES, cell_sizes
from ..meshes.element import Block, Element, element, lagrange
from ..meshes.grid import TimeBasis, time_basis
from ..meshes.reference import reference_cell
from .batch import Batch
from .compiled import FACET_NORMAL
from .inputs import Inputs, fields_of, is_uniform

Source = Callable[[Batch], np.ndarray]
"""Gives a kernel argument: one row for each piece, or a single row for all."""


class Extrusion:
    """`symbols` names the terminals that become fields of the given elements; other Functions are carried.

    With no time basis the slab has no extent: the result is the spatial form at the instant t₀.
    """

    def __init__(
        self,
        terms: list[Term],
        symbols: Mapping[str, tuple[Expr, Element | None]],
        time: TimeBasis | None,
        time_points: int,
        inputs: Inputs,
    ) -> None:
        self.inputs, self.time, self.roots = inputs, time, inputs.forest.roots
        self.dim = self.roots.cell.dim
        lines = lagrange(reference_cell("interval"), 1).ufl
        coordinates = finat.ufl.TensorProductElement(lagrange(self.roots.cell, 1).ufl, lines)
        # Fixed ids and counts keep the signature, and so the compiled kernel, the same from run to run.
        self.slab = ufl.Mesh(finat.ufl.VectorElement(coordinates, dim=self.dim + 1), ufl_id=0)
        self.sources: dict[Expr, Source] = {}
        self.fields: dict[str, list[ufl.Coefficient]] = {}
        self.heights: list[np.ndarray] = []
        """Of the planes along which data in macro elements needs the cells to be cut."""
        self._time_points = time_points
        self._start = self._constant((), lambda batch: batch.starts)
        self._step = self._constant((), lambda batch: batch.steps)
        self._map_geometry()
        self._images = {clock: self._start + self._step * self._reference[self.dim] if time else self._start}
        for name, (symbol, its_element) in symbols.items():
            self._images[symbol] = self._symbol(name, symbol, its_element)
        used = {node for term in terms for node in nodes(term.integrand) if not node.ufl_operands}
        data = [node for node in used if isinstance(node, firedrake.Function | firedrake.Constant)]
        for terminal in sorted(data, key=lambda node: (isinstance(node, firedrake.Constant), node.count())):
            if terminal not in self._images:
                self._images[terminal] = self._data(terminal)
        parts = dict.fromkeys(part for term in terms for part in measured_parts(term.integrand))
        self._measured = {part: self._projection(inputs.data.measured(part), time_points) for part in parts}

    def __call__(self, term: Term) -> Expr:
        """The term's integrand, without the scaling of its measure."""
        return rewrite(term.integrand, self._image)

    def scaling(self, term: Term) -> Expr:
        volume = abs(ufl.det(self._jacobian)) * (self._step if self.time else 1)
        return volume * self._normal_length if term.on_boundary else volume

    def _image(self, node: Expr) -> Expr | None:
        if self._measured and node in self._measured:
            return self._measured[node]
        if isinstance(node, Variable):
            return rewrite(node.ufl_operands[0], self._image)
        if isinstance(node, Grad):
            operand = rewrite(node.ufl_operands[0], self._image)
            if not ufl.domain.extract_domains(operand):
                return ufl.zero(*node.ufl_shape)
            return ufl.dot(self._reference_gradient(operand), self._inverse)
        if isinstance(node, ufl.SpatialCoordinate):
            return self._x
        if isinstance(node, ufl.FacetNormal):
            return self._scaled_normal / self._normal_length
        if type(node) in CELL_MEASURES and node not in self._images:
            self._images[node] = self._constant(node.ufl_shape, partial(_cell_sizes, type(node)))
        if isinstance(node, PerPiece) and node not in self._images:
            self._images[node] = self._constant(node.ufl_shape, lambda batch: batch.numbers[node])
        return None if node.ufl_operands else self._images.get(node)

    def _reference_gradient(self, expression: Expr) -> Expr:
        gradient, shape = ufl.grad(expression), (*expression.ufl_shape, self.dim)
        return shaped([gradient[index] for index in np.ndindex(shape)], shape)

    def _map_geometry(self) -> None:
        cell, dim = self.roots.cell, self.dim
        self._reference = ufl.SpatialCoordinate(self.slab)
        origin = self._constant((dim,), lambda batch: self.roots.origin[batch.pieces.root])
        if self.roots.affine:
            self._jacobian = self._constant((dim, dim), lambda batch: cell.axes(batch.pieces.vertex_offsets))
            corner = self._constant((dim,), lambda batch: batch.pieces.vertex_offsets[:, 0])
            offset = corner + self._jacobian * ufl.as_vector([self._reference[axis] for axis in range(dim)])
        else:
            offset = self._coefficient(Block(self.roots.basis, (dim,)), None, lambda batch: batch.pieces.node_offsets)
            self._jacobian = self._reference_gradient(offset)
        self._x, self._inverse = origin + offset, ufl.inv(self._jacobian)
        self._reference_normal = self._constant((dim,), lambda batch: cell.scaled_normals, FACET_NORMAL)

    @cached_property
    def _scaled_normal(self) -> Expr:
        """By Nanson's formula, its length times |det J| is the facet's measure."""
        return ufl.dot(self._reference_normal, self._inverse)

    @cached_property
    def _normal_length(self) -> Expr:
        return ufl.sqrt(ufl.dot(self._scaled_normal, self._scaled_normal))

    def time_of(self, symbol: Expr) -> TimeBasis:
        if self.time is not None and isinstance(symbol, Sampled):
            return time_basis(self._time_points - 1)
        return self.time or time_basis(0)

    def _symbol(self, name: str, symbol: Expr, element: Element | None) -> Expr:
        if element is None or (name == "rate" and not (self.time and self.time.degree)):
            return ufl.zero(*symbol.ufl_shape)
        if name == "rate":
            return self._joined(self.fields["u"], symbol).dx(self.dim) / self._step
        self.fields[name] = [
            self._coefficient(block, self.time_of(symbol), partial(_field_values, name, block, dofs))
            for block, dofs in zip(element.blocks, element.slices, strict=True)
        ]
        return self._joined(self.fields[name], symbol)

    @staticmethod
    def _joined(fields: list[ufl.Coefficient], symbol: Expr) -> Expr:
        if len(fields) == 1 and fields[0].ufl_shape == symbol.ufl_shape:
            return fields[0]
        return ufl.as_vector([entry for part in fields for entry in components(part)])

    def _data(self, terminal: firedrake.Function | firedrake.Constant) -> Expr:
        if is_uniform(terminal):
            return self._constant(terminal.ufl_shape, lambda batch: terminal.dat.data_ro.reshape(1, -1))
        if len(fields := fields_of(terminal)) > 1:
            return self._joined([self._data(part) for part in fields], terminal)
        carried = self.inputs.carried(terminal)
        image = self._coefficient(carried.block, None, carried.on_pieces)
        if carried.heights is not None:
            self.heights.append(carried.heights)
        if image.ufl_shape == terminal.ufl_shape and not carried.rational:
            return image
        entries = components(image)
        return shaped([e / entries[-1] for e in entries[:-1]] if carried.rational else entries, terminal.ufl_shape)

    def _projection(self, measured: Measured, points: int) -> Expr:
        if self.time is None:
            return self._constant((), lambda batch: measured.at(batch.starts))

        def source(batch: Batch) -> np.ndarray:
            values, rest = measured.on_intervals(batch.starts, batch.steps, points)
            return values + batch.table_shift * rest[:, None]

        return self._coefficient(Block(lagrange(self.roots.cell, 0, False)), time_basis(points - 1), source)

    def image_of(self, terminal: Expr) -> Expr:
        return self._images[terminal]

    def _constant(self, shape: tuple[int, ...], source: Source, name: str = "") -> firedrake.Constant:
        """A placeholder for numbers that may differ from cell to cell."""
        count = len(self.sources) + 1
        constant = firedrake.Constant(np.zeros(shape), name=name or f"c{count:04}", count=count)
        self.sources[constant] = source
        return constant

    def _coefficient(self, block: Block, time: TimeBasis | None, source: Callable) -> ufl.Coefficient:
        product = finat.ufl.TensorProductElement(block.basis.ufl, (time or time_basis(0)).basis.ufl)
        if block.shape:
            product = finat.ufl.TensorElement(product, shape=block.shape)
        coefficient = ufl.Coefficient(ufl.FunctionSpace(self.slab, product), count=len(self.sources) + 1)
        self.sources[coefficient] = source
        return coefficient


def _cell_sizes(kind: type, batch: Batch) -> np.ndarray:
    return batch.of_owner(cell_sizes(kind, batch.cells, batch.size_factor))


def _field_values(name: str, block: Block, dofs: slice, batch: Batch) -> np.ndarray:
    """Kernels order a field by node, time and component."""
    values = batch.values[name][:, dofs]
    if batch.boxes is not None:
        values = batch.boxes.pull(element(block), values)
    return values.reshape(len(values), len(block.basis), block.components, values.shape[-1]).swapaxes(2, 3)
