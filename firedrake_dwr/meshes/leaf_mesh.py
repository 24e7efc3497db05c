"""The leaves of a forest as a mesh, spread evenly over the ranks."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..parallel import anywhere
from .charts import Charts
from .directory import Directory
from .forest import Forest
from .labels import Entities, Label, Within
from .lagrange import Basis


class Cells:
    """Some cells of a forest, with the geometry and the labels that they inherit.

    Given `corners` take the place of the keys' own, for pieces that are no cells of the forest.
    """

    def __init__(self, forest: Forest, keys: np.ndarray, corners: np.ndarray | None = None) -> None:
        self.forest = forest
        self.keys = keys
        self._corners = corners
        self.root = forest.root_of(keys)
        self._facets: dict[Label, np.ndarray] = {}
        self._bends: dict[tuple[Charts, Basis], tuple[np.ndarray, np.ndarray]] = {}
        self.sizes: dict[type, np.ndarray] = {}
        """The sizes that `cell_sizes` has found, since every call of a kernel asks for them."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def corners(self) -> np.ndarray:
        """[cell, vertex, axis] in the reference coordinates of the root"""
        if self._corners is None:
            self._corners = self.forest.corners(self.keys)
        return self._corners

    def taken(self, rows: np.ndarray | slice) -> Cells:
        """Some of them."""
        return Cells(self.forest, self.keys[rows], self.corners[rows])

    def cut(self, marked: np.ndarray) -> tuple[np.ndarray, Cells]:
        """The index of the parent of each child of the marked cells, and those children."""
        rows, parts, keys = self.forest.cut(self.keys, marked)
        return rows, Cells(self.forest, keys, self.forest.cell.part_weights[parts] @ self.corners[rows])

    def narrowed(self, axis: int) -> Cells:
        """The cells, shrunk to half their width in one direction, about their centres."""
        cell = self.forest.cell
        shifts = (cell.centre - cell.vertices) * (cell.axis_directions == axis) / 2
        return Cells(self.forest, self.keys, self.in_root(cell.vertices + shifts))

    def evened(self, levels: np.ndarray) -> Cells:
        """The boxes or prisms at their centres that have the given level in all directions."""
        cell = self.forest.cell
        scales = np.exp2(levels)[:, None, None]
        lowest, within = np.divmod(scales * self.corners.mean(1, keepdims=True), 1)
        is_turned = cell.drawn_inside(within) != within
        return Cells(self.forest, self.keys, (lowest + np.where(is_turned, 1 - cell.vertices, cell.vertices)) / scales)

    def piola(self, points: np.ndarray) -> np.ndarray:
        """[cell, point, i, j]: J / |det J| of the roots, at reference points."""
        jacobians = self.forest.roots.jacobians(self.root, self.in_root(points))
        return jacobians / abs(np.linalg.det(jacobians))[..., None, None]

    def areas(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: the outer normal of one facet each, as long as the facet is large there."""
        cell = self.forest.cell
        jacobians = self.forest.roots.jacobians(self.root, self.in_root(points)) @ cell.axes(self.corners)[:, None]
        return cell.areas(facets, jacobians)

    def in_root(self, points: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: reference points in the reference coordinates of each cell's root."""
        return self.forest.cell.vertex_weights(points) @ self.corners

    def corners_in(self, holders: np.ndarray) -> np.ndarray:
        """`corners`, in the reference coordinates of larger cells with the corners `holders[cell, vertex, axis]`."""
        return (self.corners - holders[:, :1]) @ np.linalg.inv(self.forest.cell.axes(holders)).swapaxes(1, 2)

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: where reference points lie, from the origin of each cell's root."""
        roots = self.forest.roots
        offsets = roots.straight_offsets(self.root, self.in_root(points))
        if len(roots.bends):
            places, bends = self._bends_at(roots.bends, points)
            offsets[places] += bends
        return offsets

    def _bends_at(self, charts: Charts, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have a bend, and [such cell, point, axis] its values at reference points."""
        places, rows = charts.rows_of(self.root)
        bent = self.taken(places)
        if points.ndim > 2:
            return places, charts.at(bent.root, self.in_root(points)[places])
        # Most cells of a large mesh are whole roots, which share one table.
        is_whole = (bent.corners == self.forest.cell.vertices).all((1, 2))
        bends = np.empty((len(places), *points.shape))
        bends[is_whole] = charts.basis.values(points) @ charts.bends[rows[is_whole]]
        bends[~is_whole] = charts.at(bent.root[~is_whole], bent.taken(~is_whole).in_root(points))
        return places, bends

    def bends(self, charts: Charts, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """The bends of their roots, interpolated on each cell: [row, node, axis], and the row of each cell.

        All straight cells share the first row.
        """
        if (charts, basis) not in self._bends:
            places, bends = self._bends_at(charts, basis.nodes)
            row_of_cell = np.zeros(len(self), dtype=np.int64)
            row_of_cell[places] = 1 + np.arange(len(places))
            self._bends[charts, basis] = np.pad(bends, [(1, 0), (0, 0), (0, 0)]), row_of_cell
        return self._bends[charts, basis]

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: where reference points lie."""
        return self.forest.roots.origin[self.root, None] + self.offsets(points)

    def exact_coordinates(self, points: np.ndarray) -> np.ndarray:
        """`coordinates`, with y = c to the last bit on a wall y = c. The points may differ from cell to cell."""
        return self.forest.roots.exact_points(self.root, self.in_root(points))

    @cached_property
    def node_offsets(self) -> np.ndarray:
        """The `offsets` of the geometry's nodes."""
        basis = self.forest.roots.basis
        return self.vertex_offsets if basis.degree == 1 else self.offsets(basis.nodes)

    @cached_property
    def control_offsets(self) -> np.ndarray:
        """[cell, point, axis]: points whose convex hull holds the cell. A curved one bulges past its nodes."""
        basis = self.forest.roots.basis
        if basis.degree == 1:
            return self.node_offsets
        return basis.to_control_points @ self.offsets(basis.nodes)

    @cached_property
    def vertex_offsets(self) -> np.ndarray:
        if len(self.forest.roots.bends):
            return self.offsets(self.forest.cell.vertices)
        return self.straight_offsets

    @cached_property
    def straight_offsets(self) -> np.ndarray:
        """The `vertex_offsets` that they would have if their roots had no bends."""
        return self.forest.roots.straight_offsets(self.root, self.corners)

    @cached_property
    def origins(self) -> np.ndarray:
        return self.forest.roots.origin[self.root]

    @cached_property
    def corner_offsets(self) -> np.ndarray:
        """[cell, axis]: the first of the `straight_offsets`."""
        return self.straight_offsets[:, 0].copy()

    @cached_property
    def axes(self) -> np.ndarray:
        """The Jacobians without bends, if constant. Differences of vertices would lose a thin cell's digits."""
        cell = self.forest.cell
        return cell.axes(self.forest.roots.vertex_offsets[self.root]) @ cell.axes(self.corners)

    @cached_property
    def diameters(self) -> np.ndarray:
        first, second = np.triu_indices(len(self.forest.cell.vertices), 1)
        return np.linalg.norm(self.vertex_offsets[:, first] - self.vertex_offsets[:, second], axis=2).max(1)

    @cached_property
    def root_facets(self) -> np.ndarray:
        """As `Forest.root_facets`."""
        return self.forest.root_facets(self.keys)

    def at_walls(self, walls: np.ndarray) -> np.ndarray:
        """[cell, facet]: whether it lies in one of some facets of the roots."""
        return np.isin(self.root_facets, walls)

    def facets(self, label: Label) -> np.ndarray:
        """[cell, facet]: whether it has the label."""
        if label not in self._facets:
            roots = self.forest.roots
            has_label = np.zeros(len(roots) * len(roots.cell.facets) + 1, dtype=bool)
            has_label[roots.facets(label)] = True
            self._facets[label] = has_label[self.root_facets]
            if isinstance(label, Within):
                self._facets[label] |= (self.root_facets < 0) & self.region(label.cells)[:, None]
        return self._facets[label]

    def region(self, label: Label) -> np.ndarray:
        """[cell]: whether it has the label."""
        return np.isin(self.root, self.forest.roots.cells(label))

    def carry(self, support: Entities) -> np.ndarray:
        """[cell]: whether it is one of a support's cells; or if that has none, whether it has one of its facets."""
        return self.region(support) if support.has_cells else self.facets(support).max(1)

    def lie_in(self, entities: Entities, points: np.ndarray) -> np.ndarray:
        """[cell, point]: whether some reference points lie in a closed set of the roots' entities."""
        cell = self.forest.cell
        chosen = entities.chosen[self.root]
        inside = chosen[:, -1:].repeat(len(points), 1)
        rows = np.flatnonzero(chosen.any(1) & ~chosen[:, -1])
        # The root's vertices that have a weight in a point span its entity. No cell is too small for that test.
        spanning = (abs(cell.vertex_weights(points)) > 1e-10) @ (cell.vertex_weights(self.corners[rows]) > 0)
        inside[rows] = (~(spanning @ ~cell.entities.T) & chosen[rows, None]).any(2)
        return inside


class HangingContacts(NamedTuple):
    """A row for each edge or face that some leaf has whole, and that belongs to a larger cell around a local one.

    Attributes:
        cell: The local cell inside that larger one.
        part: Which of the reference cell's `part_weights` it is of the larger one.
        contact: Which of the larger cell's `contacts` the edge or face is.
        vertices: [row, vertex], the names of the larger cell's.
    """

    cell: np.ndarray
    part: np.ndarray
    contact: np.ndarray
    vertices: np.ndarray


class LeafMesh:
    """`whole` has all leaves, on every rank; `local` has the stretch of them that this rank computes on."""

    def __init__(self, forest: Forest, leaves: np.ndarray) -> None:
        self.forest = forest
        self.leaves = leaves
        self.comm = forest.comm
        self.starts = partition(len(leaves), self.comm.size)
        self.owned = own_stretch(len(leaves), self.comm)
        self.whole = Cells(forest, leaves)
        if self.comm.size == 1:
            self.local = self.whole
        else:
            self.local = Cells(forest, leaves[self.owned])

    @cached_property
    def vertex_names(self) -> np.ndarray:
        return self.forest.vertex_names(self.leaves)

    @cached_property
    def local_vertex_names(self) -> np.ndarray:
        return self.vertex_names if self.comm.size == 1 else self.forest.vertex_names(self.local.keys)

    def larger_cells(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`Forest.larger_cells`, for the local cells and counted among them. The list is as long on every rank."""
        larger = []
        for leaf, part, keys in self.forest.larger_cells(self.leaves):
            local = slice(*np.searchsorted(leaf, [self.owned.start, self.owned.stop]))
            larger.append((leaf[local] - self.owned.start, part[local], keys[local]))
        return larger

    @cached_property
    def hanging_contacts(self) -> HangingContacts | None:
        """The hanging contacts of the local leaves; None if all leaves have one size. Collective."""
        forest = self.forest
        contacts = forest.cell.contacts
        larger = self.larger_cells()
        if not larger:
            return None
        cell, part, keys = map(np.concatenate, zip(*larger, strict=True))
        vertices = forest.vertex_names(keys)
        of_leaves = Directory(
            self.comm, forest.entity_names(self.local.keys, contacts, self.local_vertex_names).ravel()
        )
        (whole,) = of_leaves.look_up(forest.entity_names(keys, contacts, vertices).ravel())
        row, contact = np.divmod(np.sort(whole), len(contacts))
        return HangingContacts(cell[row], part[row], contact, vertices[row])

    @cached_property
    def straight_count(self) -> int:
        """The number of leaves whose roots have no bend."""
        return len(self.leaves) - len(self.forest.roots.bends.rows_of(self.whole.root)[0])

    @cached_property
    def is_mostly_slivers(self) -> bool:
        return self.forest.is_mostly_slivers(self.leaves)

    def has(self, leaves: np.ndarray) -> bool:
        """Whether these are its leaves."""
        return leaves is self.leaves or np.array_equal(leaves, self.leaves)

    def locate(self, points: np.ndarray, complaint: str) -> tuple[np.ndarray, np.ndarray]:
        """The leaf that holds each point, and its reference coordinates there. Collective."""
        roots, reference = self.forest.roots.locate(points)
        if anywhere(self.comm, (roots < 0).any()):
            lost = np.concatenate(self.comm.allgather(points[roots < 0][:1]))[0]
            raise ValueError(f"{complaint}: the point ({', '.join(f'{x:.12g}' for x in lost)}) lies outside its mesh.")
        return self.descend(roots, reference)

    def descend(self, roots: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `locate`, for points that are known within their roots."""
        return self.forest.descend(self.leaves, roots, reference)


def partition(count: int, ranks: int) -> np.ndarray:
    """Where each rank's stretch starts, and the end."""
    return -(-count * np.arange(ranks + 1) // ranks)


def own_stretch(count: int, comm: MPI.Comm) -> slice:
    """The rows that this rank computes on, among `count` leaves."""
    return slice(*partition(count, comm.size)[comm.rank : comm.rank + 2])


def mesh_of(leaves: np.ndarray, neighbour: LeafMesh) -> LeafMesh:
    """Equal meshes are one object, so that they share spaces, matrices and factors."""
    return neighbour if neighbour.has(leaves) else LeafMesh(neighbour.forest, leaves)
