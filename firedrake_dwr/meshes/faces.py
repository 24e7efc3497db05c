"""The faces between the leaves of a mesh. Where a face hangs, each of its finer parts is a face."""

from __future__ import annotations

from functools import cache, cached_property, lru_cache
from typing import Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..parallel import Exchange, concatenated
from ..timing import timed
from .charts import UPWARD
from .coarse_mesh import CoarseMesh
from .directory import Directory
from .labels import HORIZONTAL
from .leaf_mesh import Cells, LeafMesh
from .new_forest import forest_on
from .reference import ReferenceCell


class Element(Protocol):
    """What a side needs of `spaces.element.Element`."""

    size: int
    cell: ReferenceCell

    def __hash__(self) -> int: ...

    def interpolation(self, target: Self, corners: np.ndarray | None = None) -> np.ndarray: ...


class Side:
    """The cells on one side of the faces, cut and turned so that their facet `Faces.facet` is the face.

    The two sides' reference coordinates agree on it. `shapes[shape[face]]` are a piece's corners in its leaf's.
    """

    def __init__(self, halo: Cells, owner: np.ndarray, shapes: np.ndarray, shape: np.ndarray) -> None:
        self.owner = owner
        self.leaves = halo.taken(owner)
        self.pieces = Cells(halo.forest, self.leaves.keys, self.leaves.in_root(shapes[shape]))
        self._groups = [(np.flatnonzero(shape == n), shapes[n].tobytes()) for n in np.unique(shape).tolist() if n]

    def pull(self, element: Element, values: np.ndarray) -> np.ndarray:
        """[cell of the halo, dof, time] to [face, dof, time]"""
        values = values[self.owner]
        for rows, corners in self._groups:
            values[rows] = _to_shape(element, corners) @ values[rows]
        return values

    def push(self, element: Element, values: np.ndarray, axis: int, first: int = 0) -> None:
        """In place: the transpose of `pull` along one axis of [face - first, …], without summing over the faces."""
        last = np.moveaxis(values, axis, -1)
        for faces, corners in self._groups:
            rows = faces[slice(*np.searchsorted(faces, [first, first + len(values)]))] - first
            chosen = last[rows]
            last[rows] = (chosen.reshape(-1, element.size) @ _to_shape(element, corners)).reshape(chosen.shape)


@cache
def _to_shape(element: Element, corners: bytes) -> np.ndarray:
    """The restriction to the part of the reference cell with these corners."""
    return element.interpolation(element, np.frombuffer(corners).reshape(-1, element.cell.dim))


class Faces:
    """Each is a whole facet of its *near* leaf, and belongs to that leaf's rank. The sides are '+' and '-'."""

    @timed("meshes")
    def __init__(self, mesh: LeafMesh) -> None:
        self._comm = mesh.comm
        cell = mesh.forest.cell
        count = len(cell.facets)
        near, far, weights, parents = _pairs(mesh)
        self.signs = np.ones((len(mesh.local), count))
        """[local leaf, facet]: -1 on the near side."""
        self.signs.flat[near - count * mesh.owned.start] = -1
        near, self.facet = np.divmod(near, count)
        far, far_facet = np.divmod(far, count)
        far_leaves, which = np.unique(far, return_inverse=True)
        shared = parents[..., None] == mesh.forest.vertex_names(mesh.leaves[far_leaves])[which, None]
        corners = _completed(cell, _parts(cell)[weights] @ (shared @ cell.vertices), self.facet, far_facet)
        codes = (2 * corners).astype(int).reshape(-1, cell.vertices.size) @ 3 ** np.arange(cell.vertices.size)
        _, first, shape = np.unique(codes, return_index=True, return_inverse=True)
        self.near = mesh.local.taken(near - mesh.owned.start)
        shapes = np.concatenate([cell.vertices[None], corners[first]])
        is_near = _is_plus(self.near, self.facet, mesh.forest.root_of(mesh.leaves[far]))[:, None] == [True, False]
        self.leaves = np.where(is_near, near[:, None], far[:, None])
        """[face, side]"""
        self.facets = np.where(is_near, self.facet[:, None], far_facet[:, None])
        """[face, side], in each leaf's own numbering"""
        self.halo_leaves = np.arange(mesh.owned.start, mesh.owned.stop)
        """The local leaves and those across this rank's faces, in order."""
        self.halo = mesh.local
        """Their cells."""
        owners = self.leaves
        self._exchange = None
        if mesh.comm.size > 1:
            self.halo_leaves = np.union1d(self.halo_leaves, self.leaves)
            self.halo = Cells(mesh.forest, mesh.leaves[self.halo_leaves])
            owners = np.searchsorted(self.halo_leaves, self.leaves)
            self._exchange = Exchange(mesh.comm, mesh.starts, self.halo_leaves)
        self.sides = [Side(self.halo, owners[:, s], shapes, np.where(is_near[:, s], 0, shape + 1)) for s in (0, 1)]
        self._owners = owners
        entries = np.ones(owners.size), owners.ravel(), np.arange(owners.size + 1)
        self._summing = sparse.csc_matrix(entries, shape=(len(self.halo), owners.size))

    def __len__(self) -> int:
        return len(self.facet)

    @cached_property
    def all_leaves(self) -> np.ndarray:
        """`leaves` of all ranks. Collective."""
        return concatenated(self._comm, self.leaves)

    def fetch(self, cells: np.ndarray) -> np.ndarray:
        """[local cell, …] to [cell of the halo, …]. Collective."""
        return self._exchange.fetch(cells) if self._exchange else cells

    def on_sides(self, cells: np.ndarray) -> np.ndarray:
        """[local cell, …] to [face, side, …]. Collective."""
        return self.fetch(cells)[self._owners]

    def summed(self, sides: np.ndarray) -> np.ndarray:
        """The transpose of `on_sides`."""
        shape = sides.shape[2:]
        sums = (self._summing @ sides.reshape(-1, int(np.prod(shape)))).reshape(-1, *shape)
        return self._exchange.add_back(sums) if self._exchange else sums

    def within(self, owner: np.ndarray, pieces: Cells) -> np.ndarray:
        """[piece, vertex, axis]: the corners of parts of the near leaves, in those leaves' reference coordinates."""
        return pieces.corners_in(self.near.corners[owner])

    def facets_on(self, owner: np.ndarray, pieces: Cells) -> np.ndarray:
        """[piece, facet]: whether it lies in the face."""
        cell = pieces.forest.cell
        holding = cell.holding_facets(cell.vertex_weights(self.within(owner, pieces)))
        return holding[np.arange(len(owner)), :, self.facet[owner]]


_known: WeakKeyDictionary[LeafMesh, Faces] = WeakKeyDictionary()


def faces_of(mesh: LeafMesh) -> Faces:
    """The faces of a mesh, found once. Collective."""
    if mesh not in _known:
        _known[mesh] = Faces(mesh)
    return _known[mesh]


@cache
def _parts(cell: ReferenceCell) -> np.ndarray:
    """`part_weights`, and last the whole cell."""
    return np.concatenate([cell.part_weights, np.eye(len(cell.vertices))[None]])


def _pairs(mesh: LeafMesh) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the faces whose near leaf is local. Of two leaves that share a whole facet, the later is the near one.

    Returns the near and the far facets, as `leaf * facets + facet`; which part the near leaf is of a cell that has the
    far facet; and the names of that cell's vertices.
    """
    forest = mesh.forest
    cell = forest.cell
    count = len(cell.facets)
    in_facet = cell.facets.T.astype(np.uint64)
    names = (mesh.local_vertex_names @ in_facet).ravel()
    facets = count * mesh.owned.start + np.arange(len(names))
    first_with_name = Directory(mesh.comm, names, facets)
    places, far = first_with_name.look_up(names)
    is_later = facets[places] != far
    places = places[is_later]
    found = [(facets[places], far[is_later], np.full(len(places), -1), mesh.local_vertex_names[places // count])]
    is_smaller = (cell.part_weights.max(2) < 1) @ cell.facets.T
    holding = cell.holding_facets(cell.part_weights) & is_smaller[..., None]
    for cells, parts, keys in mesh.larger_cells():
        parents = forest.vertex_names(keys)
        row, facet, holder = np.nonzero(holding[parts])
        places, far = first_with_name.look_up((parents @ in_facet)[row, holder])
        row = row[places]
        found.append((facets[cells[row] * count + facet[places]], far, parts[row], parents[row]))
    near, far, parts, parents = map(np.concatenate, zip(*found, strict=True))
    near, once = np.unique(near, return_index=True)
    return near, far[once], parts[once], parents[once]


def _completed(cell: ReferenceCell, corners: np.ndarray, facet: np.ndarray, far_facet: np.ndarray) -> np.ndarray:
    """Corners in the far leaf, of which only those on the face are known, with the others at that leaf's other end."""
    is_across = cell.facet_directions[:, None] == cell.axis_directions
    # [facet, vertex]: one on the facet that differs from it only across the facet.
    differs = (cell.vertices[:, None] != cell.vertices) @ ~is_across.T
    partners = (~differs & cell.facets.T).argmax(1).T
    beside = np.take_along_axis(corners, partners[facet, :, None], 1)
    others = np.where(is_across[far_facet, None], cell.vertices[cell.facets.argmin(1)[far_facet], None], beside)
    return np.where(cell.facets[facet, :, None], corners, others)


@lru_cache(1)
def plus_facets(roots: CoarseMesh) -> np.ndarray:
    """Each facet of the roots once, as `root * facets + facet`: as its side '+' has it, or its only root."""
    forest = forest_on(roots)
    facets = np.arange(len(roots.facing))
    root, facet = np.divmod(facets, len(roots.cell.facets))
    is_plus = _is_plus(Cells(forest, forest.root_keys[root]), facet, roots.facing // len(roots.cell.facets))
    return facets[is_plus | (roots.facing < 0)]


def _is_plus(near: Cells, facet: np.ndarray, far_roots: np.ndarray) -> np.ndarray:
    """Whether the near side is '+'. All parts of a root's facet agree, and so do all meshes and ranks."""
    cell = near.forest.cell
    roots = near.forest.roots
    rows = np.arange(len(near))
    centres = cell.facets @ cell.vertices / cell.facets.sum(1)[:, None]
    of_root = near.root_facets[rows, facet]
    points = np.where(of_root[:, None] < 0, near.in_root(centres[facet, None])[:, 0], centres[of_root % len(centres)])
    axes = roots.jacobians(near.root, points[:, None])[:, 0] @ cell.axes(near.corners)
    upward = (np.linalg.solve(axes, UPWARD[: cell.dim, None])[..., 0] * cell.scaled_normals[facet]).sum(1)
    region = np.full(len(roots), np.inf)
    for label in sorted(roots.regions, reverse=True):
        region[roots.regions[label]] = label
    of_near = region[near.root]
    of_far = region[far_roots]
    is_plus = np.where(of_near == of_far, upward > 0, of_near < of_far)
    if roots.ceilings is None:
        return is_plus
    # As in Firedrake, it is the lower of two layers, wherever that lies in space.
    return np.where(near.facets(HORIZONTAL)[rows, facet], np.isin(of_root, roots.ceilings), is_plus)
