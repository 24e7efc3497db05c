"""One of the user's Functions, or a flow's velocity, on the cells of any slab."""

from __future__ import annotations

from functools import lru_cache

import firedrake
import numpy as np

from ..interop.piecewise import Piecewise
from ..meshes.forest import Forest
from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.names import positions
from ..spaces.element import Block, element
from ..spaces.field import Field, Sampler
from ..spaces.time_basis import TimeBasis, time_basis
from ..spaces.velocity import Velocity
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
        self._velocity: Velocity | None = None
        self._is_readable = False
        if function.ufl_shape == (target.cell.dim,):
            kind = "velocity (or other vector Function)"
        else:
            kind = "Function"
        self._complaint = f"The {kind} '{function.name()}' does not cover the domain"
        if source.cell.dim != target.cell.dim:
            raise ValueError(f"{self._complaint}: its mesh has dimension {source.cell.dim}.")
        if source is not target:
            cells = LeafMesh(target, target.root_keys).local
            points = np.vstack([target.cell.vertices, self._nodes])
            Sampler.at_nodes(LeafMesh(source, source.root_keys), cells, points, self._complaint)

    def assign(self, field: Field) -> None:
        """Gives it the values of a field on the source forest."""
        self.field = field
        self._is_readable = True
        self._recent: list[tuple[Cells, np.ndarray]] = []

    def hold(self, velocity: Velocity | None) -> None:
        """Gives it a flow's values, or with None takes them away. Samples are kept for the same velocity's return."""
        if velocity is not None and velocity is not self._velocity:
            self._velocity = velocity
            self._follow(velocity)
        self._is_readable = velocity is not None

    def _follow(self, velocity: Velocity) -> None:
        self.assign(velocity.at())

    def _require_values(self) -> None:
        assert self._is_readable, "A form that holds a flow's velocity was evaluated outside Subproblem.reading."

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, dof of `block`, 1]"""
        return batch.from_cells(self.element, self.on(batch.cells))

    def on(self, cells: Cells) -> np.ndarray:
        """[cell, dof, 1]. Collective. The last two answers are kept: for a mesh's cells, and for its faces' halo."""
        self._require_values()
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

    def spread(self, cells: Cells, weights: np.ndarray) -> np.ndarray:
        """The transpose of `on`: weights for the values of the field itself."""
        return self._sampler(cells).spread(self.field.element.blocks[0], weights.reshape(-1, self.block.components, 1))

    def _sampler(self, cells: Cells) -> Sampler:
        return Sampler.at_nodes(self.field.mesh, cells, self._nodes, self._complaint)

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


class TransferredVelocity(TransferredCoefficient):
    """The velocity of a flow that has its own slabs.

    Over a slab it is projected onto `time`, whose nodes are the quadrature's. That is exact within one of the flow's.
    """

    def __init__(
        self, function: firedrake.Function, source: Forest, target: Forest, block: Block, time: TimeBasis
    ) -> None:
        super().__init__(function, source, target, block)
        self.time: TimeBasis = time

    def _follow(self, velocity: Velocity) -> None:
        # Nothing here refers back to this object, so a velocity is freed as soon as another takes its place.
        nodes = self._nodes
        complaint = self._complaint
        size = self.element.size
        (block,) = velocity.element.blocks

        @lru_cache(4)
        @timed("meshes")
        def sampler(mesh: LeafMesh, cells: Cells) -> Sampler:
            return Sampler.at_nodes(mesh, cells, nodes, complaint)

        @lru_cache(8)
        def sampled(slab: int, cells: Cells) -> np.ndarray:
            values = sampler(velocity.meshes[slab], cells).in_time(block, velocity.values[slab])
            return values.reshape(-1, size, values.shape[2])

        self.velocity = velocity
        self._sampler_of = sampler
        self._sampled = sampled
        self._last: dict[tuple[Cells, float, float], np.ndarray] = {}

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, node, time, component]"""
        self._require_values()
        if batch.pieces is not batch.cells:
            return self._on_pieces(batch)
        # A matrix-free solve asks for the same in every product.
        place = batch.cells, batch.start, batch.step
        if place not in self._last:
            self._last = dict([*self._last.items()][-1:]) | {place: np.ascontiguousarray(self._on_pieces(batch))}
        return self._last[place]

    def _on_pieces(self, batch: Batch) -> np.ndarray:
        parts = [self._sampled(slab, batch.cells) @ shares for slab, shares in self._overlaps(batch.start, batch.step)]
        values = batch.from_cells(self.element, sum(parts[1:], parts[0]))
        return values.reshape(-1, len(self._nodes), self.block.components, values.shape[2]).swapaxes(2, 3)

    def spread_in_time(self, cells: Cells, start: float, step: float, weights: np.ndarray) -> dict[int, np.ndarray]:
        """The transpose, from [cell, dof, time]: weights for the values of some of the flow's slabs."""
        (block,) = self.velocity.element.blocks
        weights = weights.reshape(-1, self.block.components, weights.shape[2])
        return {
            slab: self._sampler_of(self.velocity.meshes[slab], cells).spread(block, weights @ shares.T)
            for slab, shares in self._overlaps(start, step)
        }

    def _overlaps(self, start: float, step: float) -> list[tuple[int, np.ndarray]]:
        """The flow's slabs that overlap a step, each with the L² projection [its node in time, ours].

        With no step, the one slab that holds that instant.
        """
        grid = self.velocity.grid
        flow_time = self.velocity.time
        assert flow_time is not None
        last, place = grid.locate(start + step)
        if not step:
            return [(last, flow_time.values(place)[:, None])]
        rule = time_basis(max(flow_time.degree, self.time.degree))
        first = min(int(np.searchsorted(grid.times, start, side="right")) - 1, last)
        overlaps = []
        for slab in range(first, last + 1):
            flow_start, flow_end = grid.times[slab : slab + 2]
            low = max((flow_start - start) / step, 0)
            high = min((flow_end - start) / step, 1)
            places = low + (high - low) * rule.nodes
            tests = (high - low) * rule.weights[:, None] * self.time.values(places) / self.time.weights
            in_flow_slab = (start - flow_start + step * places) / (flow_end - flow_start)
            overlaps.append((slab, flow_time.values(in_flow_slab).T @ tests))
        return overlaps
