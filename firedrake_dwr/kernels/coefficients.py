"""One of the user's Functions on the cells of any slab."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import firedrake
import numpy as np

from ..interop.piecewise import Piecewise
from ..meshes.forest import Forest
from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.names import positions
from ..spaces.element import Block, element
from ..spaces.field import Field, Sampler
from ..spaces.time_basis import TimeBasis
from ..timing import timed
from .batch import Batch


class TransferredCoefficient:
    """A field, interpolated at nodes inside each cell that asks for it.

    Args:
        function: What the form holds.
        source: The forest on which the field is given.
        target: The forest whose cells ask.
        block: The element in which kernels read it.
    """

    rational = False
    """Whether the last entry of `block` is a denominator for the others."""
    heights: np.ndarray | None = None
    """[root, vertex, plane]: the vertices' heights above the planes along which cells must be cut."""
    time: TimeBasis | None = None
    """The basis in which it varies over a slab."""

    def __init__(self, function: firedrake.Function, source: Forest, target: Forest, block: Block) -> None:
        self.block = block
        self.element = element(block)
        self._nodes = block.basis.nodes
        self.complaint = f"{self._describe(function, target)} does not cover the domain"
        if source.cell.dim != target.cell.dim:
            raise ValueError(f"{self.complaint}: its mesh has dimension {source.cell.dim}.")
        self.sampler_on = self._sampling(source, target)
        """Gives the `Sampler` of a mesh of the source's forest, at the nodes of some cells of the target's."""

    def _sampling(self, source: Forest, target: Forest) -> Callable[[LeafMesh, Cells], Sampler]:
        """Refuses a source that misses any root."""
        if source is not target:
            cells = LeafMesh(target, target.root_keys).local
            points = np.vstack([target.cell.vertices, self._nodes])
            Sampler.at_nodes(LeafMesh(source, source.root_keys), cells, points, self.complaint)
        return partial(Sampler.at_nodes, nodes=self._nodes, complaint=self.complaint)

    def _describe(self, function: firedrake.Function, target: Forest) -> str:
        kind = "velocity (or other vector Function)" if function.ufl_shape == (target.cell.dim,) else "Function"
        return f"The {kind} '{function.name()}'"

    def assign(self, field: Field) -> None:
        """Gives it the values of a field on the source forest."""
        self.field = field
        self._recent: list[tuple[Cells, np.ndarray]] = []

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, dof of `block`, 1]"""
        return batch.from_cells(self.element, self.on(batch.cells))

    def on(self, cells: Cells) -> np.ndarray:
        """[cell, dof, 1]. Collective. The last two answers are kept: for a mesh's cells, and for its faces' halo."""
        for known, values in self._recent:
            if known is cells:
                return values
        with timed("meshes"):
            values = np.empty((len(cells), self.element.size, 1))
            missing = np.arange(len(cells))
            for known, known_values in self._recent:  # Neighbouring slabs share most cells.
                rows = positions(known.keys, cells.keys[missing])
                values[missing[rows >= 0]] = known_values[rows[rows >= 0]]
                missing = missing[rows < 0]
            nodal = self.at_nodes(Cells(cells.forest, cells.keys[missing]))
            values[missing] = nodal.reshape(-1, self.element.size, 1)
        self._recent = [(cells, values), *self._recent[:1]]
        return values

    def _sampler(self, cells: Cells) -> Sampler:
        return self.sampler_on(self.field.mesh, cells)

    def at_nodes(self, cells: Cells) -> np.ndarray:
        """[cell, node, entry]: the field at the nodes of `element`. Collective."""
        values = self.sampled(self._sampler(cells))
        return values.reshape(len(cells), len(self._nodes), values.shape[1])

    def sampled(self, sampler: Sampler) -> np.ndarray:
        """[point, entry]: the field at a sampler's points. Collective."""
        return sampler.evaluate(self.field)


class PiecewiseByRegion(TransferredCoefficient):
    """A `Piecewise` Function on its own forest, exactly: each piece takes the polynomial of its region."""

    def __init__(self, function: firedrake.Function, data: Piecewise) -> None:
        forest = data.field.mesh.forest
        (of_all_regions,) = data.field.element.blocks
        super().__init__(function, forest, forest, of_all_regions)
        self.assign(data.field)
        self.block = Block(of_all_regions.basis, of_all_regions.shape[1:])
        self.rational = data.rational
        self._data = data
        if data.heights.size:
            self.heights = data.heights

    def on_pieces(self, batch: Batch) -> np.ndarray:
        pieces = batch.pieces
        (block,) = self.element.blocks
        values = super().on_pieces(batch).reshape(len(pieces), len(block.basis), *block.shape)
        return values[np.arange(len(pieces)), :, self._data.region_of(pieces.root, pieces.corners.mean(1))]


class PiecewiseByPoint(TransferredCoefficient):
    """A `Piecewise` Function on another forest: each node takes the polynomial of the region that it is in."""

    def __init__(self, function: firedrake.Function, data: Piecewise, target: Forest, basis: Basis) -> None:
        super().__init__(function, data.field.mesh.forest, target, Block(basis, function.ufl_shape))
        self.assign(data.field)
        self._data = data

    def sampled(self, sampler: Sampler) -> np.ndarray:
        values = sampler.evaluate(self.field).reshape(-1, *self.field.element.blocks[0].shape)
        values = values[np.arange(len(values)), self._data.region_of(sampler.leaves, sampler.reference)]
        if self._data.rational:
            return values[:, :-1] / values[:, -1:]
        return values
