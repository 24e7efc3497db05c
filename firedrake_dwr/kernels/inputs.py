"""The user's Functions, carried to the cells of any slab."""

from __future__ import annotations

import copy
from typing import Any

import firedrake
import numpy as np

from ..features.search import DataCache
from ..forms.flow import flow_of
from ..meshes.element import Block, element, lagrange
from ..meshes.field import Field, Sampler
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.names import positions
from ..meshes.reading import degree_of, read_field, read_roots
from ..timing import timed


class Carried:
    """A field, interpolated at nodes inside each cell that asks for it."""

    def __init__(self, name: str, source: Forest, target: Forest, block: Block) -> None:
        self.element = element(block)
        self._nodes = block.basis.nodes
        kind = "velocity (or other vector Function)" if block.shape == (target.cell.dim,) else "Function"
        self._complaint = f"The {kind} '{name}' does not cover the domain"
        if source.cell.dim != target.cell.dim:
            raise ValueError(f"{self._complaint}: its mesh has dimension {source.cell.dim}.")
        if source is not target:
            cells, nodes = LeafMesh(target, target.root_keys).local, np.vstack([target.cell.vertices, self._nodes])
            Sampler.at_nodes(LeafMesh(source, source.root_keys), cells, nodes, self._complaint)

    def assign(self, field: Field) -> None:
        self.field = field
        self._cells: Cells | None = None
        self._values = np.zeros((0, self.element.size, 1))

    def on(self, cells: Cells) -> np.ndarray:
        """[cell, dof, 1]. Collective. Neighbouring slabs share most cells, so the last answer is kept."""
        if cells is not self._cells:
            with timed("meshes"):
                known = positions(cells.keys[:0] if self._cells is None else self._cells.keys, cells.keys)
                values = np.empty((len(cells), self.element.size, 1))
                values[known >= 0] = self._values[known[known >= 0]]
                sampled = self._sampler(Cells(cells.forest, cells.keys[known < 0])).evaluate(self.field)
                values[known < 0] = sampled.reshape(-1, self.element.size, 1)
                self._cells, self._values = cells, values
        return self._values

    def spread(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """The transpose of `on`: weights for the values of the field itself."""
        return self._sampler(cells).spread(self.field.element, weights.reshape(-1, self.element.blocks[0].components))

    def _sampler(self, cells: Cells) -> Sampler:
        return Sampler.at_nodes(self.field.mesh, cells, self._nodes, self._complaint)


class Inputs:
    """What the forms on one mesh read. `forests` is shared by all that belong to one run."""

    def __init__(self, mesh: Any, points: int, forests: dict[Any, Forest] | None = None) -> None:
        self.forests = {} if forests is None else forests
        self.forest = self.forest_of(mesh)
        self._points, self.data = points, DataCache()
        self._carried: dict[int, tuple[firedrake.Function, Carried]] = {}

    def forest_of(self, mesh: Any) -> Forest:
        if mesh not in self.forests:
            self.forests[mesh] = Forest(read_roots(mesh))
        return self.forests[mesh]

    def without_velocities(self) -> Inputs:
        """The same Functions, except that a flow's velocity can be given other values."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if not flow_of(pair[0])}
        return other

    def carried(self, function: firedrake.Function) -> Carried:
        """A flow's velocity gets its values later, by `assign`."""
        if id(function) not in self._carried:
            source = self.forest_of(function.function_space().mesh().unique())
            degree, is_flow = degree_of(function), flow_of(function)
            if is_flow or source is not self.forest:
                # On quadrilaterals and hexahedra the nodes are then the quadrature points.
                degree = max(degree, self._points - 1)
            block = Block(lagrange(self.forest.cell, degree, False), function.ufl_shape)
            carried = Carried(function.name(), source, self.forest, block)
            if not is_flow:
                carried.assign(read_field(function, source))
            self._carried[id(function)] = function, carried
        return self._carried[id(function)][1]
