"""A composite rule on a slab: boxes in space and time, each with the usual Gauss points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..meshes.forest import as_columns
from ..meshes.leaf_mesh import Cells
from ..spaces.element import Element
from ..spaces.prolongation import Prolongation
from ..spaces.time_basis import time_basis


@dataclass(frozen=True, eq=False)
class CompositeRule:
    """Box i is `pieces[i]`, a part of `cells[owner[i]]`, from `start[i]` to `end[i]` in the slab's own time, 0 to 1."""

    cells: Cells
    owner: np.ndarray
    pieces: Cells
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def over(cls, cells: Cells, chosen: np.ndarray, edges: np.ndarray) -> CompositeRule:
        """A box for each chosen cell and each interval between the edges."""
        owner = chosen.repeat(len(edges) - 1)
        return cls(cells, owner, cells.taken(owner), np.tile(edges[:-1], len(chosen)), np.tile(edges[1:], len(chosen)))

    @classmethod
    def joined(cls, parts: list[CompositeRule]) -> CompositeRule:
        owner, start, end = (np.concatenate([getattr(p, name) for p in parts]) for name in ("owner", "start", "end"))
        keys, corners = (np.concatenate([getattr(p.pieces, name) for p in parts]) for name in ("keys", "corners"))
        return cls(parts[0].cells, owner, Cells(parts[0].cells.forest, keys, corners), start, end)

    def __len__(self) -> int:
        return len(self.owner)

    def taken(self, rows: np.ndarray | slice) -> CompositeRule:
        return CompositeRule(self.cells, self.owner[rows], self.pieces.taken(rows), self.start[rows], self.end[rows])

    def chunks(self, most: int) -> list[CompositeRule]:
        """Parts of at most so many boxes."""
        if len(self) <= most:
            return [self] if len(self) else []
        return [self.taken(slice(first, first + most)) for first in range(0, len(self), most)]

    def halved_in_space(self, marked: np.ndarray) -> CompositeRule:
        """With the marked boxes cut: in all directions, or in those that `marked[box, direction]` tells."""
        rows, pieces = self.pieces.cut(marked)
        halves = CompositeRule(self.cells, self.owner[rows], pieces, self.start[rows], self.end[rows])
        return CompositeRule.joined([halves, self.taken(as_columns(marked).sum(1) == 0)])

    def halved_in_time(self, marked: np.ndarray) -> CompositeRule:
        """The first halves stay in their places, and the second ones follow all others."""
        middle = (self.start + self.end) / 2
        rows = np.append(np.arange(len(self)), np.flatnonzero(marked))
        start = np.append(self.start, middle[marked])
        end = np.append(np.where(marked, middle, self.end), self.end[marked])
        return CompositeRule(self.cells, self.owner[rows], self.pieces.taken(rows), start, end)

    @cached_property
    def owners(self) -> np.ndarray:
        """The cells that have boxes."""
        return np.unique(self.owner)

    @cached_property
    def split_in_time(self) -> np.ndarray:
        return self.end - self.start < 1

    @cached_property
    def _prolongation(self) -> Prolongation:
        holder = np.searchsorted(self.owners, self.owner)
        return Prolongation(self.cells.forest, self.cells.keys[self.owners], holder, self.pieces.keys)

    def restrictions(self, time_nodes: int) -> np.ndarray | None:
        """[box, its node in time, the slab's node]; None where they all are the identity."""
        if time_nodes == 1 or not self.split_in_time.any():
            return None
        basis = time_basis(time_nodes - 1)
        places = self.start[:, None] + (self.end - self.start)[:, None] * basis.nodes
        return basis.values(places.ravel()).reshape(len(self), time_nodes, time_nodes)

    def pull(self, element: Element, values: np.ndarray) -> np.ndarray:
        """[cell, dof, time] to [box, dof, time], exactly."""
        values = self._down(element, values)
        in_time = self.restrictions(values.shape[-1])
        return values if in_time is None else values @ in_time.swapaxes(1, 2)

    def push(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        """The transpose of `pull`, on each side of [box, dof, time, dof, time, …]: a row for each of the `owners`."""
        for side in range(len(elements)):
            axis = 2 + 2 * side
            if (in_time := self.restrictions(values.shape[axis])) is not None:
                last = np.moveaxis(values, axis, -1)
                values = np.moveaxis(
                    (last.reshape(len(self), -1, last.shape[-1]) @ in_time).reshape(last.shape), -1, axis
                )
        return self._up(elements, values)

    def _down(self, element: Element, values: np.ndarray) -> np.ndarray:
        return self._prolongation.down(element, values[self.owners])

    def _up(self, elements: Sequence[Element], values: np.ndarray) -> np.ndarray:
        return self._prolongation.up(elements, values)


def hulls_of(cells: Cells) -> np.ndarray:
    """[point, cell, axis]: points whose convex hull holds each cell, drawn in a little."""
    offsets = cells.control_offsets.swapaxes(0, 1)
    return cells.forest.roots.origin[cells.root] + offsets + 1e-7 * (offsets.mean(0) - offsets)
