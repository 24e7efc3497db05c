"""The grids on which data is given: a raster's lattice, or the cells of a mesh. Nothing here is collective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..forms.samples import Lattice, between
from ..interop.splitting import simplex_corners
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import Basis
from ..meshes.leaf_mesh import Cells
from ..meshes.names import positions
from ..meshes.polynomials import powers_of

FINER = 0.5
"""Gauss points see each cell of continuous data that is at least this share of theirs along every axis."""


class DataGrid(ABC):
    """Data is a polynomial on each of its cells, with values at its nodes.

    Attributes:
        degree: The total degree of those polynomials.
        degree_along_axes: The least degree of a basis in which they are sampled.
        axes: The axes of space on which they depend.
        is_broken: Whether they may jump from cell to cell.
    """

    degree: int
    degree_along_axes: int
    axes: list[int]
    is_broken: bool

    @abstractmethod
    def stencils(self, cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[cell, point, entry]: the nodes that give the value at some reference points, and their weights.

        A point that the grid does not cover has weights of NaN.
        """

    @abstractmethod
    def is_rough(self, cells: Cells) -> np.ndarray:
        """[cell]: whether samples might miss something there."""

    @abstractmethod
    def clipping(self, x: np.ndarray) -> dict[str, Any]:
        """Its arguments of a `clipping.Job`, for simplices with the vertices `x[simplex, vertex, axis]`."""


class LatticeGrid(DataGrid):
    """A raster's. Its outermost cells reach as far as is needed."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self.axes = list(lattice.axes)
        self.degree = 0 if lattice.pixels else len(lattice.axes)
        self.degree_along_axes = self.degree
        self.is_broken = lattice.pixels
        self._edges = [between(points) if lattice.pixels else points for points in lattice.points]

    def stencils(self, cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = cells.coordinates(points)
        nodes, weights = self._lattice.stencils(x.reshape(-1, x.shape[2]))
        return nodes.reshape(*x.shape[:2], nodes.shape[1]), weights.reshape(*x.shape[:2], nodes.shape[1])

    def is_rough(self, cells: Cells) -> np.ndarray:
        low, high = _bounds(cells)
        crossed = np.zeros(len(cells), dtype=int)
        for axis, edges in zip(self._lattice.axes, self._edges, strict=True):
            crossed = np.maximum(crossed, np.searchsorted(edges, high[:, axis]) - np.searchsorted(edges, low[:, axis]))
        return crossed > (0 if self.is_broken else 1 / FINER)

    def clipping(self, x: np.ndarray) -> dict[str, Any]:
        lattice = self._lattice
        edges: list[Any] = []
        for axis, inner, points in zip(lattice.axes, self._edges, lattice.points, strict=True):
            ends = np.append(x[..., axis], points[[0, -1]])
            margin = np.ptp(ends) / len(points) or 1.0
            edges += [[ends.min() - margin], inner, [ends.max() + margin]]
        count = len(lattice.axes)
        corners = np.array(list(product(range(1 if lattice.pixels else 2), repeat=count)))
        given = {"axis_of": np.array(lattice.axes), "counts": np.array(lattice.shape), "edges": np.concatenate(edges)}
        return given | _polynomials(corners, corners)


class MeshGrid(DataGrid):
    """The cells of a mesh, with the numbers `table[root, node]` of a basis.

    For clipping they are split into straight simplices.
    """

    def __init__(self, roots: CoarseMesh, basis: Basis, table: np.ndarray, is_broken: bool) -> None:
        self._roots = roots
        self._basis = basis
        self._table = table
        self.axes = list(range(roots.cell.dim))
        self.degree = basis.degree * len(basis.factors)
        self.degree_along_axes = basis.degree
        self.is_broken = is_broken

    def stencils(self, cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if cells.forest.roots is self._roots:
            return self._table[cells.root, None].repeat(len(points), 1), self._basis.values(cells.in_root(points))
        roots, reference, distances = self._near_centres(cells, points)
        beyond = distances > 0
        roots[beyond], reference[beyond] = self._roots.locate(cells.coordinates(points)[beyond])
        return self._table[roots], np.where(roots[..., None] < 0, np.nan, self._basis.values(reference))

    def _near_centres(self, cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[cell, point]: the root at its cell's centre, its coordinates there, and how far outside those lie.

        That is far quicker than a search for each point.
        """
        x = cells.coordinates(points)
        roots = self._roots.locate(x.mean(1))[0][:, None].repeat(x.shape[1], 1)
        reference, distances = self._roots.inverse_map(roots.ravel(), x.reshape(-1, x.shape[2]))
        return roots, reference.reshape(x.shape), np.where(roots < 0, np.inf, distances.reshape(roots.shape))

    def is_rough(self, cells: Cells) -> np.ndarray:
        if cells.forest.roots is self._roots:
            return np.zeros(len(cells), dtype=bool)
        if self.is_broken:
            # A cell whose vertices all lie in one of the data's is within that.
            return self._near_centres(cells, cells.forest.cell.vertices)[2].max(1) > 1e-9
        low, high = _bounds(cells)
        cell, own = self._roots.overlapping(low, high)
        is_finer = (self._extents[own] < FINER * (high - low)[cell]).any(1)
        return np.isin(np.arange(len(cells)), cell[is_finer])

    def clipping(self, x: np.ndarray) -> dict[str, Any]:
        cell = self._roots.cell
        corners = simplex_corners(cell)
        simplex, own = self._roots.overlapping(x.min(1), x.max(1))
        shapes = np.tile(np.arange(len(corners)), len(own))
        pairs = np.column_stack([simplex.repeat(len(corners)), own.repeat(len(corners)), shapes])
        given = {"pairs": pairs, "count_of_pairs": len(pairs), "shapes": len(corners), "corners": corners}
        given |= {"table": self._table, "to_barycentric": self._to_barycentric}
        if not self.degree:
            given |= {"facets": len(cell.facets), **self._across_facets}
        return given | _polynomials(self._basis.nodes, powers_of(cell, self._basis.degree))

    @cached_property
    def _extents(self) -> np.ndarray:
        return np.ptp(self._roots.vertex_offsets, axis=1)

    @cached_property
    def _to_barycentric(self) -> np.ndarray:
        roots = self._roots
        vertices = roots.cell.vertex_weights(simplex_corners(roots.cell)) @ roots.vertex_offsets[:, None]
        inverses = np.linalg.pinv((vertices[:, :, 1:] - vertices[:, :, :1]).swapaxes(2, 3))
        return np.concatenate([roots.origin[:, None, None] + vertices[:, :, :1], inverses], 2)

    @cached_property
    def _across_facets(self) -> dict[str, np.ndarray]:
        roots = self._roots
        cell = roots.cell
        names = roots.facet_names
        # Of two facets with one name, a search from each end finds one.
        first = positions(names, names)
        others = np.full(len(names), -1)
        is_second = first != np.arange(len(names))
        others[is_second] = first[is_second]
        others[first[is_second]] = np.flatnonzero(is_second)
        centres = np.broadcast_to(cell.centre, (len(roots), 1, cell.dim))
        normals = cell.scaled_normals @ np.linalg.inv(roots.straight_jacobians(np.arange(len(roots)), centres)[:, 0])
        return {"neighbours": others // len(cell.facets), "normals": normals}


def _bounds(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """[cell, axis]: the box around each, drawn in by more than rounding."""
    low = cells.origins + cells.control_offsets.min(1)
    high = cells.origins + cells.control_offsets.max(1)
    margin = 1e-12 * (high - low) + 1e-15 * abs(high)
    return low + margin, np.maximum(high - margin, low + margin)


def _polynomials(nodes: np.ndarray, powers: np.ndarray) -> dict[str, Any]:
    """The arguments of a `clipping.Job` for the polynomials with these nodes and exponents."""
    to_monomials = np.linalg.inv(((2.0 * nodes[:, None] - 1) ** powers).prod(2))
    return {"axes": powers.shape[1], "nodes": len(nodes), "monomials": powers, "to_monomials": to_monomials}
