"""The common refinement of two meshes of one forest, on which functions of both are polynomials."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..parallel import Exchange
from ..timing import timed
from .element import Element
from .forest import levels
from .leaf_mesh import Cells, LeafMesh, partition


class Overlay:
    """The pieces into which other leaves cut the local cells of a mesh.

    `pull` takes cell values to the pieces, exactly; `push` is its transpose. With `other=True` they are values on the
    other mesh, wherever those are owned.
    """

    @timed("meshes")
    def __init__(self, mesh: LeafMesh, other_leaves: np.ndarray) -> None:
        self.mesh, self.other_leaves = mesh, other_leaves
        self.trivial = other_leaves is mesh.leaves or np.array_equal(mesh.leaves, other_leaves)
        if self.trivial:
            self.pieces, self.owner = mesh.local, np.arange(len(mesh.local))
            return
        forest = mesh.forest
        keys = forest.common_refinement(mesh.leaves, other_leaves)
        owner = forest.holding(mesh.leaves, keys) - mesh.owned.start
        local = (owner >= 0) & (owner < len(mesh.local))
        self.pieces, self.owner = Cells(forest, keys[local]), owner[local]
        self._other = forest.holding(other_leaves, self.pieces.keys)

    @cached_property
    def _exchange(self) -> Exchange:
        return Exchange(self.mesh.comm, partition(len(self.other_leaves), self.mesh.comm.size), self._other)

    def _steps(self, holders: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The way down from the holders: a child number and the pieces that take it, generation by generation."""
        steps, keys = [], self.pieces.keys
        active, level = np.arange(len(keys)), levels(holders)
        while len(active := active[levels(keys[active]) > level[active]]):
            level[active] += 1
            child = self.mesh.forest.child_number(keys[active], level[active])
            steps += [(int(number), active[child == number]) for number in np.unique(child)]
        return steps

    @cached_property
    def _own_steps(self) -> list[tuple[int, np.ndarray]]:
        return self._steps(self.mesh.local.keys[self.owner])

    @cached_property
    def _other_steps(self) -> list[tuple[int, np.ndarray]]:
        return self._steps(self.other_leaves[self._other])

    def pull(self, element: Element, values: np.ndarray, other: bool = False) -> np.ndarray:
        if self.trivial:
            return values
        values = self._exchange.fetch(values) if other else values[self.owner]
        for child, pieces in self._other_steps if other else self._own_steps:
            values[pieces] = element.to_children[child] @ values[pieces]
        return values

    def push(self, element: Element, values: np.ndarray, other: bool = False) -> np.ndarray:
        if self.trivial:
            return values
        values = self._ascend(element, values, self._other_steps if other else self._own_steps)
        return self._exchange.add_back(values) if other else self.sum_over_owners(values)

    def push_matrices(self, elements: list[Element], matrices: np.ndarray) -> np.ndarray:
        """`push` on both sides of `[piece, dof, dof]`."""
        if self.trivial:
            return matrices
        for element in elements:
            matrices = self._ascend(element, matrices, self._own_steps).swapaxes(1, 2)
        return self.sum_over_owners(matrices)

    @staticmethod
    def _ascend(element: Element, values: np.ndarray, steps: list[tuple[int, np.ndarray]]) -> np.ndarray:
        values = values.copy()
        for child, pieces in reversed(steps):
            values[pieces] = element.to_children[child].T @ values[pieces]
        return values

    def sum_over_owners(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.owner, prepend=-1))) if len(values) else values
