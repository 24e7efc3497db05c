"""The user's mesh as the roots of a forest: plain arrays, the same on every rank and for any number of ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from rtree.index import Index, Property

from .element import Basis
from .labels import BOUNDARY, Entities, Label
from .names import scramble
from .reference import ReferenceCell, lies_on

# Two meshes of one curved domain differ a little: a point this share of a cell outside still counts as covered.
OVERHANG = 0.03


@dataclass(eq=False)
class Roots:
    comm: MPI.Comm
    basis: Basis
    """of the geometry"""
    vertices: np.ndarray
    """[root, vertex]"""
    origin: np.ndarray
    """[root, axis]: the first vertex"""
    offsets: np.ndarray
    """[root, node, axis], from the origin, so that a mesh far from zero loses no digits when refined"""
    boundary: np.ndarray
    """Facets, as `root * facets + facet`."""
    facet_labels: dict[int, np.ndarray]
    regions: dict[int, np.ndarray]
    nodes: np.ndarray | None = None
    """`origin + offsets` without the rounding, unless the roots come from a checkpoint"""

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def cell(self) -> ReferenceCell:
        return self.basis.cell

    @cached_property
    def vertex_offsets(self) -> np.ndarray:
        return self.offsets[:, self.basis.vertex_nodes]

    @cached_property
    def affine(self) -> bool:
        flat = self.basis.nodes @ self.cell.axes(self.vertex_offsets).swapaxes(1, 2)
        return bool((abs(self.offsets - flat).max((1, 2)) <= 1e-12 * abs(self.offsets).max((1, 2))).all())

    @property
    def conforming(self) -> bool:
        """Whether every facet is shared by two cells or lies on the boundary."""
        _, uses = np.unique(scramble(self.vertices) @ self.cell.facets.T.astype(np.uint64), return_counts=True)
        return bool((uses == 1).sum() == len(self.boundary))

    @property
    def is_ambiguous(self) -> bool:
        """Whether two cells or facets have the same vertices, as on a periodic mesh that is too short."""
        cells, facets = self.entity_names[:, -1], self.entity_names[:, -1 - len(self.cell.facets) : -1]
        repeated = (np.diff(np.sort(self.vertices)) == 0).any() or len(np.unique(cells)) < len(cells)
        return bool(repeated or np.unique(facets, return_counts=True)[1].max() > 2)

    def unwrapped(self) -> Roots:
        """Cut open along the seams of a periodic mesh."""
        if not self.periods.any():
            return self
        numbers = np.unique(
            np.column_stack([self.vertices.ravel(), np.sign(self._shifts)]), axis=0, return_inverse=True
        )[1]
        return replace(self, vertices=numbers.reshape(self.vertices.shape))

    @cached_property
    def _shifts(self) -> np.ndarray:
        """[root and vertex, axis]: from where the vertex first appears; zero but across a seam."""
        points = (self.origin[:, None] + self.vertex_offsets).reshape(self.vertices.size, -1)
        _, first, vertex = np.unique(self.vertices.ravel(), return_index=True, return_inverse=True)
        shifts = points - points[first[vertex]]
        return np.where(abs(shifts) > np.ptp(points, axis=0) / 16, shifts, 0.0)

    @property
    def periods(self) -> np.ndarray:
        """[axis]; zero along those that have none."""
        return abs(self._shifts).max(0)

    def facets(self, label: Label) -> np.ndarray:
        if isinstance(label, Entities):
            return np.flatnonzero(label.chosen[:, -1 - len(self.cell.facets) : -1])
        return self.boundary if label == BOUNDARY else self.facet_labels[int(label)]

    @cached_property
    def entity_names(self) -> np.ndarray:
        """[root, entity], the same in all roots that share it"""
        return scramble(self.vertices) @ self.cell.entities.T.astype(np.uint64)

    def closure(self, facets: np.ndarray) -> np.ndarray:
        """[root, entity]: whether it lies in one of the facets."""
        root, facet = np.divmod(facets, len(self.cell.facets))
        in_facet = lies_on(self.cell.entities, self.cell.facets).T
        return np.isin(self.entity_names, self.entity_names[root][in_facet[facet]])

    def entities(self, facets: np.ndarray) -> Entities:
        return Entities(self.closure(facets))

    def beyond_facets(self, entities: Entities) -> bool:
        """Whether some of them, other than cells, lie in none of their facets."""
        return bool((entities.chosen & ~self.closure(self.facets(entities)))[:, :-1].any())

    def exact_points(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, axis]. Rounding takes none beyond the nodes of the vertex, edge or face on which it lies."""
        weights = self.basis.values(reference)
        points = self.origin[roots, None] + weights @ self.offsets[roots]
        if self.nodes is None:
            return points
        low, high = np.full_like(points, np.inf), np.full_like(points, -np.inf)
        for node in range(len(self.basis)):
            counts, place = abs(weights[..., node, None]) > 1e-13, self.nodes[roots, None, node]
            low, high = np.where(counts, np.minimum(low, place), low), np.where(counts, np.maximum(high, place), high)
        within = points.clip(low, high)
        return np.where(abs(within - points) <= 1e-14 * abs(self.nodes[roots]).max(1, keepdims=True), within, points)

    def jacobians(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, i, j] at `reference[cell, point]`"""
        if self.affine:
            return self.cell.axes(self.vertex_offsets[roots])[:, None].repeat(reference.shape[1], 1)
        return self.offsets[roots, None].swapaxes(2, 3) @ self.basis.gradients(reference)

    def on_boundary(self, facets: np.ndarray) -> np.ndarray:
        return np.isin(facets, self.boundary)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of each point, or -1, and its reference coordinates there."""
        roots, reference = np.full(len(points), -1), np.zeros_like(points)
        if not len(points):
            return roots, reference
        padded = self._padded(points)
        candidates, counts = self._boxes.intersection_v(padded, padded)
        point = np.repeat(np.arange(len(points)), counts.astype(int))
        inside, distance = self._inverse_map(candidates, points[point])
        # Rounding lets the lowest root win on a shared facet.
        order = np.lexsort((candidates, distance.clip(min=0).round(9), point))
        best = order[np.diff(point[order], prepend=-1) > 0]
        best = best[distance[best] <= OVERHANG]
        roots[point[best]], reference[point[best]] = candidates[best], inside[best]
        return roots, reference

    def _inverse_map(self, roots: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target = points - self.origin[roots]
        if self.affine:
            inside = np.einsum("nij,nj->ni", self._inverse_axes[roots], target)
            return inside, self.cell.distance(inside)
        offsets, inside = self.offsets[roots], np.tile(self.cell.centre, (len(roots), 1))
        step, active = np.zeros_like(inside), np.arange(len(roots))
        for _ in range(20):
            here, nodes = inside[active], offsets[active]
            misfit = target[active] - np.einsum("nk,nki->ni", self.basis.values(here), nodes)
            jacobian = nodes.swapaxes(1, 2) @ self.basis.gradients(here)
            singular = np.linalg.det(jacobian) == 0
            jacobian[singular] = np.eye(self.cell.dim)
            step[active] = np.linalg.solve(jacobian, misfit[..., None])[..., 0]
            inside[active] = (here + step[active]).clip(-0.5, 1.5)
            active = active[abs(inside[active] - here).max(1) > 1e-12]
            if not len(active):
                break
        return inside, np.where(abs(step).max(1) < 1e-6, self.cell.distance(inside), np.inf)

    @cached_property
    def _inverse_axes(self) -> np.ndarray:
        return np.linalg.inv(self.cell.axes(self.vertex_offsets))

    @staticmethod
    def _padded(points: np.ndarray) -> np.ndarray:
        """An R-tree has at least two dimensions."""
        return np.repeat(points, 2, 1) if points.shape[1] == 1 else np.ascontiguousarray(points)

    @cached_property
    def _boxes(self) -> Index:
        low, high = self.origin + self.offsets.min(1), self.origin + self.offsets.max(1)
        margin = (high - low) * (OVERHANG if self.basis.degree == 1 else 0.25)
        bounds = self._padded(low - margin), self._padded(high + margin)
        settings = Property(
            dimension=bounds[0].shape[1], leaf_capacity=8, index_capacity=8, near_minimum_overlap_factor=4
        )
        return Index((np.arange(len(self)), *bounds), properties=settings)
