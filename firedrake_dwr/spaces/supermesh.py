"""The common refinement of two meshes of one forest, on which functions of both are polynomials."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..meshes.leaf_mesh import Cells, LeafMesh, partition
from ..parallel import Exchange
from ..timing import timed
from .element import Element
from .prolongation import Prolongation


class Supermesh:
    """The pieces into which other leaves cut the local cells of a mesh (P. E. Farrell and J. R. Maddison, 2011).

    `pull` takes cell values to the pieces, exactly; `push` is its transpose. With `other=True` they are values on the
    other mesh, wherever those are owned. It is `trivial` if the two meshes are the same.
    """

    @timed("meshes")
    def __init__(self, mesh: LeafMesh, other_leaves: np.ndarray) -> None:
        self.mesh = mesh
        self.other_leaves = other_leaves
        self.trivial = mesh.has(other_leaves)
        if self.trivial:
            self.pieces = mesh.local
            self.owner = np.arange(len(mesh.local))
            return
        keys, owner, other = mesh.forest.common_refinement(mesh.leaves, other_leaves)
        local = slice(*np.searchsorted(owner, [mesh.owned.start, mesh.owned.stop]))
        self.pieces = Cells(mesh.forest, keys[local])
        self.owner = owner[local] - mesh.owned.start
        self._others, self._other = np.unique(other[local], return_inverse=True)

    @cached_property
    def _exchange(self) -> Exchange:
        return Exchange(self.mesh.comm, partition(len(self.other_leaves), self.mesh.comm.size), self._others)

    @cached_property
    def _from_own(self) -> Prolongation:
        return Prolongation(self.mesh.forest, self.mesh.local.keys, self.owner, self.pieces.keys)

    @cached_property
    def _from_other(self) -> Prolongation:
        return Prolongation(self.mesh.forest, self.other_leaves[self._others], self._other, self.pieces.keys)

    def pull(self, element: Element, values: np.ndarray, other: bool = False) -> np.ndarray:
        if self.trivial:
            return values
        if other:
            return self._from_other.down(element, self._exchange.fetch(values))
        return self._from_own.down(element, values)

    def push(self, element: Element, values: np.ndarray, other: bool = False) -> np.ndarray:
        if self.trivial:
            return values
        if other:
            return self._exchange.add_back(self._from_other.up([element], values))
        return self._from_own.up([element], values)

    def push_matrices(self, elements: list[Element], matrices: np.ndarray) -> np.ndarray:
        """`push` on both sides of `[piece, dof, time, dof, time]`."""
        return matrices if self.trivial else self._from_own.up(elements, matrices)

    def sum_over_owners(self, values: np.ndarray) -> np.ndarray:
        """[local cell, …], from a row for each piece."""
        if len(values):
            return np.add.reduceat(values, np.flatnonzero(np.diff(self.owner, prepend=-1)))
        return values
