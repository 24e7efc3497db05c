"""The user's Functions, carried to the cells of any slab."""

from __future__ import annotations

import copy
from typing import Any

import firedrake
import numpy as np

from ..features.search import DataCache
from ..forms.flow import flow_of
from ..meshes.element import Basis, Block, element, lagrange
from ..meshes.field import Field, Sampler
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.names import positions
from ..meshes.piecewise import Piecewise, is_plain, read_piecewise
from ..meshes.reading import degree_of, forest_on, read_field, read_roots
from ..timing import timed
from .batch import Batch


class Carried:
    """A field, interpolated at nodes inside each cell that asks for it."""

    rational = False
    """Whether the last entry of `block` is a denominator for the others."""
    heights: np.ndarray | None = None
    """[root, vertex, plane], of the planes along which cells must be cut."""

    def __init__(self, function: firedrake.Function, source: Forest, target: Forest, block: Block) -> None:
        self.element, self.block, self._nodes = element(block), block, block.basis.nodes
        kind = "velocity (or other vector Function)" if function.ufl_shape == (target.cell.dim,) else "Function"
        self._complaint = f"The {kind} '{function.name()}' does not cover the domain"
        if source.cell.dim != target.cell.dim:
            raise ValueError(f"{self._complaint}: its mesh has dimension {source.cell.dim}.")
        if source is not target:
            cells, nodes = LeafMesh(target, target.root_keys).local, np.vstack([target.cell.vertices, self._nodes])
            Sampler.at_nodes(LeafMesh(source, source.root_keys), cells, nodes, self._complaint)

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, dof of `block`, 1]"""
        return batch.from_cells(self.element, self.on(batch.cells))

    def assign(self, field: Field) -> None:
        self.field = field
        self._kept: list[tuple[Cells, np.ndarray]] = []

    def on(self, cells: Cells) -> np.ndarray:
        """[cell, dof, 1]. Collective. The last two answers are kept: for a mesh's cells, and for its faces' halo."""
        for known, values in self._kept:
            if known is cells:
                return values
        with timed("meshes"):
            values, missing = np.empty((len(cells), self.element.size, 1)), np.arange(len(cells))
            for known, old in self._kept:  # Neighbouring slabs share most cells.
                rows = positions(known.keys, cells.keys[missing])
                values[missing[rows >= 0]], missing = old[rows[rows >= 0]], missing[rows < 0]
            sampled = self._sample(self._sampler(Cells(cells.forest, cells.keys[missing])))
            values[missing] = sampled.reshape(-1, self.element.size, 1)
        self._kept = [(cells, values), *self._kept[:1]]
        return values

    def spread(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """The transpose of `on`: weights for the values of the field itself."""
        return self._sampler(cells).spread(self.field.element, weights.reshape(-1, self.element.blocks[0].components))

    def _sampler(self, cells: Cells) -> Sampler:
        return Sampler.at_nodes(self.field.mesh, cells, self._nodes, self._complaint)

    def _sample(self, sampler: Sampler) -> np.ndarray:
        return sampler.evaluate(self.field)


class CarriedByRegion(Carried):
    """Exactly, on its own forest: the polynomials of all regions are carried, and each piece takes its own."""

    def __init__(self, function: firedrake.Function, data: Piecewise) -> None:
        forest, (block,) = data.field.mesh.forest, data.field.element.blocks
        super().__init__(function, forest, forest, block)
        self.assign(data.field)
        self.block, self.rational, self._data = Block(block.basis, block.shape[1:]), data.rational, data
        self.heights = data.heights if data.heights.size else None

    def on_pieces(self, batch: Batch) -> np.ndarray:
        pieces, (block,) = batch.pieces, self.element.blocks
        values = super().on_pieces(batch).reshape(len(pieces), len(block.basis), *block.shape)
        return values[np.arange(len(pieces)), :, self._data.region_of(pieces.root, pieces.corners.mean(1))]


class CarriedByPoint(Carried):
    """The same kind of Function, from another forest."""

    def __init__(self, function: firedrake.Function, data: Piecewise, target: Forest, basis: Basis) -> None:
        super().__init__(function, data.field.mesh.forest, target, Block(basis, function.ufl_shape))
        self.assign(data.field)
        self._data = data

    def _sample(self, sampler: Sampler) -> np.ndarray:
        values = sampler.evaluate(self.field).reshape(-1, *self.field.element.blocks[0].shape)
        values = values[np.arange(len(values)), self._data.region_of(sampler.leaves, sampler.reference)]
        return values[:, :-1] / values[:, -1:] if self._data.rational else values


class Inputs:
    """What the forms on one mesh read. `forests` and `data` are shared by all that belong to one run."""

    def __init__(
        self, mesh: Any, points: int, forests: dict[Any, Forest] | None = None, data: DataCache | None = None
    ) -> None:
        self.forests = {} if forests is None else forests
        self.mesh, self.forest = mesh, self.forest_of(mesh)
        self._points, self.data, self._adapts_flows = points, data or DataCache(), True
        self._carried: dict[int, tuple[firedrake.Function, Carried]] = {}

    def forest_of(self, mesh: Any) -> Forest:
        if mesh not in self.forests:
            self.forests[mesh] = forest_on(read_roots(mesh))
        return self.forests[mesh]

    def without_velocities(self) -> Inputs:
        """The same Functions, except that a flow's velocity can be given other values."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if not flow_of(pair[0])}
        return other

    def afresh(self) -> Inputs:
        """With the values that Functions and Constants have now. A flow that the run has adapted keeps its own."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if flow_of(pair[0])}
        other.data, other._adapts_flows = DataCache(), False
        other.forests = {mesh: forest for mesh, forest in self.forests.items() if forest is self.forest}
        return other

    def carried(self, function: firedrake.Function) -> Carried:
        """Of one field. A flow's velocity gets its values later, by `assign`."""
        if id(function) not in self._carried:
            self._carried[id(function)] = function, self._carry(function)
        return self._carried[id(function)][1]

    def _carry(self, function: firedrake.Function) -> Carried:
        source = self.forest_of(function.function_space().mesh().unique())
        adapted, degree = flow_of(function) and self._adapts_flows, degree_of(function)
        if adapted or source is not self.forest:
            # On quadrilaterals and hexahedra the nodes are then the quadrature points.
            degree = max(degree, self._points - 1)
        basis = lagrange(self.forest.cell, degree, False)
        if not (adapted or is_plain(function)):
            data = read_piecewise(function, source)
            if source is self.forest:
                return CarriedByRegion(function, data)
            return CarriedByPoint(function, data, self.forest, basis)
        carried = Carried(function, source, self.forest, Block(basis, function.ufl_shape))
        if not adapted:
            carried.assign(read_field(function, source))
        return carried


def fields_of(function: firedrake.Function) -> tuple[firedrake.Function, ...]:
    return function.subfunctions if len(function.function_space()) > 1 else (function,)


def is_uniform(terminal: firedrake.Function | firedrake.Constant) -> bool:
    if isinstance(terminal, firedrake.Constant):
        return True
    return len(terminal.function_space()) == 1 and terminal.ufl_element().family() == "Real"
