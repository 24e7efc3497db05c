"""A field of a subproblem upstream, on the cells of any slab of its reader; and the way back for weights."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import firedrake
import numpy as np

from ..forms.instants import later
from ..forms.links import Link, Way
from ..meshes.forest import Forest
from ..meshes.labels import Entities
from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.reference import lies_on
from ..parallel import concatenated
from ..spaces.cell_solution import CellSolution
from ..spaces.element import Block, element
from ..spaces.field import Field, Sampler
from ..spaces.time_basis import TimeBasis, time_basis
from ..timing import timed
from .batch import Batch
from .coefficients import TransferredCoefficient


def reach_of(link: Link, source: Forest, target: Forest) -> Entities | None:
    """The cells and facets of a reader's roots on which a field upstream has values; None for all. Collective."""
    cell = target.cell
    if source is target or source.cell.dim != cell.dim:
        return link.support
    cells = LeafMesh(target, target.root_keys).local
    points = cells.coordinates(np.vstack([cell.entity_centres, lagrange(cell, 2, False).nodes]))
    found = source.roots.locate(points.reshape(-1, cell.dim), link.support)[0] >= 0
    found = concatenated(target.comm, found.reshape(points.shape[:2]))
    if found.all():
        return None
    is_whole = ~(~found[:, : len(cell.entities)] @ lies_on(cell.entities, cell.entities))
    is_whole[:, -1] = found.all(1)
    return target.roots.closed(is_whole & (cell.entity_dims >= cell.dim - 1))


class TransferredSolution(TransferredCoefficient):
    """A steady field. `TransferredCoefficient` describes the other arguments."""

    def __init__(
        self,
        symbol: firedrake.Function,
        source: Forest,
        target: Forest,
        block: Block,
        link: Link,
        reach: Entities | None,
    ) -> None:
        self.link = link
        self.reach = reach
        """See `reach_of`."""
        super().__init__(symbol, source, target, block)
        self._solution: CellSolution | None = None
        self._is_readable = False

    def _describe(self, function: firedrake.Function, target: Forest) -> str:
        if self.link.source.is_flow:
            return super()._describe(function, target)
        return f"The mesh of the problem upstream whose unknown is '{function.name()}'"

    def _sampling(self, source: Forest, target: Forest) -> Callable[[LeafMesh, Cells], Sampler]:
        """A reader may reach beyond the field, where none of its terms reads it."""
        nodes, complaint = self._nodes, self.complaint
        return partial(Sampler.at_nodes, nodes=nodes, complaint=complaint, needed=self.reach, support=self.link.support)

    def hold(self, solution: CellSolution | None) -> None:
        """Gives it values, or with None takes them away. Samples are kept for the same solution's return."""
        if solution is not None and solution is not self._solution:
            self._solution = solution
            self._follow(solution)
        self._is_readable = solution is not None

    def _follow(self, solution: CellSolution) -> None:
        block = solution.element.blocks[self.link.field]
        self.assign(Field(solution.meshes[0], element(block), solution.of_field(0, self.link.field)[..., 0]))

    @property
    def solution(self) -> CellSolution:
        self._require_held()
        assert self._solution is not None
        return self._solution

    def _require_held(self) -> None:
        assert self._is_readable, "A form that holds a solution upstream was evaluated outside Subproblem.reading."

    def on_pieces(self, batch: Batch) -> np.ndarray:
        self._require_held()
        return super().on_pieces(batch)

    def spread(self, cells: Cells, start: float, step: float, weights: np.ndarray) -> dict[int, np.ndarray]:
        """The transpose of `on_pieces`, from [cell, dof, time]: weights for the field's values on some of its slabs."""
        (block,) = self.field.element.blocks
        return {0: self._sampler(cells).spread(block, weights.reshape(-1, self.block.components, 1))}


class _Samples:
    """The last few samples of one field, at the nodes of its readers' cells. It holds no solution but the last."""

    def __init__(self, field: int, size: int, sampler_on: Callable[[LeafMesh, Cells], Sampler]) -> None:
        self._field = field
        self._size = size
        self._sampler_on = sampler_on
        self._solution: CellSolution | None = None

    def follow(self, solution: CellSolution) -> None:
        if solution is self._solution:
            return
        # The caches do not refer back to this object, so a solution is freed as soon as another takes its place.
        field, size = self._field, self._size
        sampler = lru_cache(4)(timed("meshes")(self._sampler_on))

        @lru_cache(8)
        def values(slab: int, cells: Cells) -> np.ndarray:
            found = sampler(solution.meshes[slab], cells).in_time(
                solution.element.blocks[field], solution.of_field(slab, field)
            )
            return found.reshape(-1, size, found.shape[2])

        self._solution = solution
        self.sampler = sampler
        self.values = values
        """[cell, dof, node in the field's own time]"""


class TransferredInTime(TransferredSolution):
    """A field that has its own slabs.

    Over a slab it is projected onto `time`, whose nodes are the quadrature's. That is exact within one of its own.
    """

    def __init__(
        self,
        symbol: firedrake.Function,
        source: Forest,
        target: Forest,
        block: Block,
        link: Link,
        reach: Entities | None,
        time: TimeBasis,
    ) -> None:
        super().__init__(symbol, source, target, block, link, reach)
        self.time: TimeBasis = time
        self._samples = _Samples(link.field, self.element.size, self.sampler_on)

    def share_samples(self, other: TransferredSolution) -> None:
        """With another way to read the same field."""
        assert isinstance(other, TransferredInTime)
        self._samples = other._samples

    def _follow(self, solution: CellSolution) -> None:
        self._samples.follow(solution)
        self._last: dict[tuple[Cells, float, float], np.ndarray] = {}

    def on_pieces(self, batch: Batch) -> np.ndarray:
        """[piece, node, time, component]"""
        self._require_held()
        if batch.pieces is not batch.cells:
            return self._on_pieces(batch)
        # A matrix-free solve asks for the same in every product.
        place = batch.cells, batch.start, batch.step
        if place not in self._last:
            self._last = dict([*self._last.items()][-1:]) | {place: np.ascontiguousarray(self._on_pieces(batch))}
        return self._last[place]

    def _on_pieces(self, batch: Batch) -> np.ndarray:
        overlaps = self.overlaps(batch.start, batch.step)
        parts = [self._samples.values(slab, batch.cells) @ shares for slab, shares in overlaps]
        values = batch.from_cells(self.element, sum(parts[1:], parts[0]))
        return values.reshape(-1, len(self._nodes), self.block.components, values.shape[2]).swapaxes(2, 3)

    def spread(self, cells: Cells, start: float, step: float, weights: np.ndarray) -> dict[int, np.ndarray]:
        solution = self.solution
        block = solution.element.blocks[self.link.field]
        weights = weights.reshape(-1, self.block.components, weights.shape[2])
        return {
            slab: self._samples.sampler(solution.meshes[slab], cells).spread(block, weights @ shares.T)
            for slab, shares in self.overlaps(start, step)
        }

    def overlaps(self, start: float, step: float) -> list[tuple[int, np.ndarray]]:
        """The field's slabs that overlap a step, each with the L² projection [its node in time, ours].

        With no step, the one slab that holds that instant.
        """
        grid = self.solution.grid
        times = grid.times
        last = grid.locate(start + step)[0]
        if not step:
            slab = int(np.searchsorted(times[1:-1], later(start, 1))) if self.link.way is Way.AFTER else last
            return [(slab, self._basis(slab, np.array([start - times[slab]])))]
        assert self.solution.time is not None
        rule = time_basis(max(self.solution.time.degree, self.time.degree))
        overlaps = []
        for slab in range(min(int(np.searchsorted(times, start, side="right")) - 1, last), last + 1):
            low, high = ((times[slab : slab + 2] - start) / step).clip(0, 1)
            places = low + (high - low) * rule.nodes
            tests = (high - low) * rule.weights[:, None] * self.time.values(places) / self.time.weights
            overlaps.append((slab, self._basis(slab, start - times[slab] + step * places) @ tests))
        return overlaps

    def _basis(self, slab: int, elapsed: np.ndarray) -> np.ndarray:
        """[node, time]: the field's basis in time, or its derivative, so long after the start of one of its slabs."""
        time = self.solution.time
        assert time is not None
        step = np.ptp(self.solution.grid.times[slab : slab + 2])
        places = (elapsed / step).clip(0, 1)
        if self.link.way is Way.RATE:
            return time.basis.gradients(places[:, None])[..., 0].T / step
        return time.values(places).T
