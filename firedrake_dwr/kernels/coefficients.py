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
    """A field, interpolated at nodes inside each cell that asks for it."""

    rational = False
    """Whether the last entry of `block` is a denominator for the others."""
    heights: np.ndarray | None = None
    """[root, vertex, plane], of the planes along which cells must be cut."""
    time: TimeBasis | None = None
    """In which it varies over a slab."""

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

    def follow(self, velocity: Velocity) -> None:
        self.assign(velocity.at())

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
        return self._sampler(cells).spread(self.field.element.blocks[0], weights.reshape(-1, self.block.components, 1))

    def _sampler(self, cells: Cells) -> Sampler:
        return Sampler.at_nodes(self.field.mesh, cells, self._nodes, self._complaint)

    def _sample(self, sampler: Sampler) -> np.ndarray:
        return sampler.evaluate(self.field)


class CarriedByRegion(TransferredCoefficient):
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


class CarriedByPoint(TransferredCoefficient):
    """The same kind of Function, from another forest."""

    def __init__(self, function: firedrake.Function, data: Piecewise, target: Forest, basis: Basis) -> None:
        super().__init__(function, data.field.mesh.forest, target, Block(basis, function.ufl_shape))
        self.assign(data.field)
        self._data = data

    def _sample(self, sampler: Sampler) -> np.ndarray:
        values = sampler.evaluate(self.field).reshape(-1, *self.field.element.blocks[0].shape)
        values = values[np.arange(len(values)), self._data.region_of(sampler.leaves, sampler.reference)]
        return values[:, :-1] / values[:, -1:] if self._data.rational else values


class TransferredVelocity(TransferredCoefficient):
    """The velocity of a flow that has its own slabs. Over a slab it is projected onto `time`, whose nodes are the
    quadrature's; that is exact within one of the flow's slabs."""

    def __init__(
        self, function: firedrake.Function, source: Forest, target: Forest, block: Block, time: TimeBasis
    ) -> None:
        super().__init__(function, source, target, block)
        self.time: TimeBasis = time

    def follow(self, velocity: Velocity) -> None:
        # Nothing here refers back to this object, so a velocity is freed as soon as another takes its place.
        nodes, complaint, (block,), size = self._nodes, self._complaint, velocity.element.blocks, self.element.size

        @lru_cache(4)
        @timed("meshes")
        def sampler(mesh: LeafMesh, cells: Cells) -> Sampler:
            return Sampler.at_nodes(mesh, cells, nodes, complaint)

        @lru_cache(8)
        def sampled(slab: int, cells: Cells) -> np.ndarray:
            values = sampler(velocity.meshes[slab], cells).in_time(block, velocity.values[slab])
            return values.reshape(-1, size, values.shape[2])

        self.velocity, self._sampler_of, self._sampled = velocity, sampler, sampled

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, node, time, component]"""
        parts = [self._sampled(slab, batch.cells) @ shares for slab, shares in self._overlaps(batch.start, batch.step)]
        values = batch.from_cells(self.element, sum(parts[1:], parts[0]))
        return values.reshape(-1, len(self._nodes), self.block.components, values.shape[2]).swapaxes(2, 3)

    def spread_in_time(self, cells: Cells, start: float, step: float, weights: np.ndarray) -> dict[int, np.ndarray]:
        """The transpose, from [cell, dof, time]: weights for the values of some of the flow's slabs."""
        (block,), weights = self.velocity.element.blocks, weights.reshape(-1, self.block.components, weights.shape[2])
        return {
            slab: self._sampler_of(self.velocity.meshes[slab], cells).spread(block, weights @ shares.T)
            for slab, shares in self._overlaps(start, step)
        }

    def _overlaps(self, start: float, step: float) -> list[tuple[int, np.ndarray]]:
        """The flow's slabs, each with [its node in time, ours]. With no step, the one that holds that instant."""
        grid, own = self.velocity.grid, self.velocity.time
        assert own is not None
        last, place = grid.locate(start + step)
        if not step:
            return [(last, own.values(place)[:, None])]
        rule, found = time_basis(max(own.degree, self.time.degree)), []
        for slab in range(min(int(np.searchsorted(grid.times, start, side="right")) - 1, last), last + 1):
            first, end = grid.times[slab : slab + 2]
            low, high = max((first - start) / step, 0), min((end - start) / step, 1)
            places = low + (high - low) * rule.nodes
            tests = (high - low) * rule.weights[:, None] * self.time.values(places) / self.time.weights
            found.append((slab, own.values((start - first + step * places) / (end - first)).T @ tests))
        return found
