"""A forest of refined roots. A mesh is an array of keys, its leaves, in the order of a space-filling curve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .coarse_mesh import CoarseMesh
from .names import positions

Axis = int | None
"""One of a cell's directions, or None for all at once."""
SLIVER = 4
"""A cell is one if it has been halved so many times more in one direction than in another."""


class Forest(ABC):
    """The arithmetic of keys. It holds no leaves: methods take them and return new ones.

    Marks are `[cell]` or `[cell, 1]` for all directions at once, or `[cell, direction]`.
    """

    root_keys: np.ndarray
    deepest: int

    def __init__(self, roots: CoarseMesh) -> None:
        self.roots = roots
        self.cell = roots.cell
        self.comm = roots.comm
        self.directions = len(self.cell.factor_dims)
        """The number of those in which a cell can be cut alone."""
        self.family_size = 2**self.cell.dim

    @abstractmethod
    def root_of(self, keys: np.ndarray) -> np.ndarray:
        """[cell]: the index of its root."""

    @abstractmethod
    def axis_levels(self, keys: np.ndarray) -> np.ndarray:
        """[cell, direction]: how often its root has been halved."""

    @abstractmethod
    def child_number(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        """[cell]: which child of its parent it is; along one axis, 0 for the lower half."""

    @abstractmethod
    def parents(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        """The keys of the cells from which these were cut, in all directions or along one axis."""

    @abstractmethod
    def child(self, keys: np.ndarray, number: np.ndarray, axis: Axis = None) -> np.ndarray:
        """The key of the child with the given number of each cell."""

    @abstractmethod
    def cut(self, keys: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The children of the marked cells: the index of their parent, which of `cell.parts` they are, their keys."""

    @abstractmethod
    def order(self, leaves: np.ndarray) -> np.ndarray:
        """The permutation that puts them along the curve."""

    @abstractmethod
    def vertex_names(self, keys: np.ndarray) -> np.ndarray:
        """[cell, vertex]: see `names.py`."""

    @abstractmethod
    def corners(self, keys: np.ndarray) -> np.ndarray:
        """[cell, vertex, axis] in the reference coordinates of the root"""

    @abstractmethod
    def root_facets(self, keys: np.ndarray) -> np.ndarray:
        """[cell, facet]: the facet of the roots that holds it, as `root * facets + facet`, or -1."""

    @abstractmethod
    def common_refinement(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pieces, in the order of the first leaves, and the leaf of each mesh that holds them."""

    @abstractmethod
    def holding(self, leaves: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """The index of the leaf that is, or is an ancestor of, each key."""

    @abstractmethod
    def overlapping(self, leaves: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a leaf's and a key's index, among them all in which the leaf is the coarser in some direction."""

    @abstractmethod
    def descend(self, leaves: np.ndarray, roots: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points within roots: the index of their leaf, and their reference coordinates there."""

    @abstractmethod
    def way_down(self, holders: np.ndarray, keys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From each holder to its key, by generations: the rows that have not arrived, and the part that they take."""

    @abstractmethod
    def larger_cells(self, leaves: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Cells on whose edges or faces leaves might hang: those leaves' rows, the part that they are, the keys."""

    @abstractmethod
    def too_coarse(self, leaves: np.ndarray) -> np.ndarray:
        """[leaf, direction]: cuts that the balance needs."""

    def levels(self, keys: np.ndarray) -> np.ndarray:
        """[cell]: how often its root has been halved in its finest direction."""
        return self.axis_levels(keys).max(1)

    def is_isotropic(self, keys: np.ndarray) -> bool:
        """Whether every cell has been halved equally often in all its directions."""
        levels = self.axis_levels(keys)
        return bool((levels == levels[:, :1]).all())

    def has_slivers(self, keys: np.ndarray) -> bool:
        return bool(self._are_slivers(keys).any())

    def is_mostly_slivers(self, keys: np.ndarray) -> bool:
        return bool(self._are_slivers(keys).mean() > 0.5)

    def _are_slivers(self, keys: np.ndarray) -> np.ndarray:
        return np.ptp(self.axis_levels(keys), axis=1) >= SLIVER

    def has_parent(self, keys: np.ndarray, axis: Axis = None) -> np.ndarray:
        return along(self.axis_levels(keys), axis).min(1) > 0

    def children(self, keys: np.ndarray) -> np.ndarray:
        """All of each cell, one family after another."""
        return self.child(keys.repeat(self.family_size), np.tile(np.arange(self.family_size), len(keys)))

    def entity_names(self, keys: np.ndarray, entities: np.ndarray, vertices: np.ndarray | None = None) -> np.ndarray:
        """[cell, entity]: a name on which all its cells agree. The level tells apart the contacts of intervals."""
        names = (self.vertex_names(keys) if vertices is None else vertices) @ entities.T.astype(np.uint64)
        if self.cell.dim == 1:
            return names + self.axis_levels(keys).astype(np.uint64)
        return names

    def refined(self, leaves: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """The leaves with the marked ones cut, in order, but not balanced."""
        finer = np.concatenate([leaves[~as_columns(marked).any(1)], self.cut(leaves, marked)[2]])
        return finer[self.order(finer)]

    def families(self, leaves: np.ndarray, chosen: np.ndarray, axis: Axis = None) -> np.ndarray:
        """[family, sibling]: the rows of those families whose members are all chosen leaves."""
        rows = np.flatnonzero(chosen & self.has_parent(leaves, axis))
        size = self.family_size if axis is None else 2 ** self.cell.factor_dims[axis]
        parents = self.parents(leaves[rows], axis)
        order = np.argsort(parents, kind="stable")
        firsts = np.flatnonzero(parents[order[: max(len(rows) + 1 - size, 0)]] == parents[order[size - 1 :]])
        return rows[order[firsts[:, None] + np.arange(size)]]

    def family_sums(self, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each leaf, the sum of the values over its siblings; NaN unless these are all leaves."""
        sums = np.full(len(leaves), np.nan)
        families = self.families(leaves, np.full(len(leaves), True))
        sums[families] = values[families].sum(1, keepdims=True)
        return sums

    def adapted(self, leaves: np.ndarray, refine: np.ndarray, coarsen: np.ndarray) -> np.ndarray:
        """Cut marked leaves, merge families that are marked whole, and restore the balance."""
        refine = as_columns(refine)
        coarsen = as_columns(coarsen)
        kept = refine.sum(1) == 0
        parts = [self.cut(leaves, refine)[2]]
        for axis, marked in zip(axes_of(coarsen), coarsen.T, strict=True):
            families = self.families(leaves, marked & kept, axis)
            parts.append(self.parents(leaves[families[:, 0]], axis))
            kept[families] = False
        if kept.all():
            return leaves
        return self.balanced(np.concatenate([leaves[kept], *parts]), by_direction=refine.shape[1] > 1)

    def balanced(self, leaves: np.ndarray, by_direction: bool = False) -> np.ndarray:
        """A refinement in which edges that overlap differ by at most one level, and faces that overlap are nested.

        This is the 2:1 balance of C. Burstedde, L. C. Wilcox and O. Ghattas (SIAM J. Sci. Comput. 33, 2011).
        """
        # Cutting stretched cells in all directions might never end.
        by_direction = by_direction or not self.is_isotropic(leaves)
        while (cuts := self.too_coarse(leaves)).any():
            kept = cuts.sum(1) == 0
            leaves = np.concatenate([leaves[kept], self.cut(leaves, cuts if by_direction else ~kept)[2]])
        return leaves[self.order(leaves)]

    def overlay(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The coarsest balanced mesh that is as fine as both: the first itself, if that is."""
        pieces = self.common_refinement(first, second)[0]
        return first if len(pieces) == len(first) else self.balanced(pieces)

    def smoothed(self, leaves: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Also mark the leaves that would have finer neighbours at more than half of their facets."""
        keys = np.concatenate([leaves, self.parents(leaves[self.has_parent(leaves)])])
        facets = self.entity_names(keys, self.cell.facets)
        split = np.concatenate([facets[: len(leaves)][marked], facets[len(leaves) :]])
        return marked | ((positions(split.ravel(), facets[: len(leaves)]) >= 0).mean(1) > 0.5)


def as_columns(marked: np.ndarray) -> np.ndarray:
    """Marks as `[cell, 1 or direction]`."""
    return marked if marked.ndim == 2 else marked[:, None]


def axes_of(values: np.ndarray) -> list[Axis]:
    """What the columns of `[cell, 1 or direction]` stand for."""
    return [None] if values.shape[1] == 1 else list(range(values.shape[1]))


def along(values: np.ndarray, axis: Axis) -> np.ndarray:
    """The columns of `[cell, direction]` that an axis means."""
    return values if axis is None else values[:, axis : axis + 1]
