"""The user's mesh as the roots of a forest: plain arrays, the same on every rank and for any number of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from rtree.index import Index, Property
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .charts import Charts
from .labels import BOUNDARY, INSIDE, Difference, Entities, Label, Site, Within
from .lagrange import Basis, lagrange
from .names import scramble
from .reference import ReferenceCell, columns_of, lies_on


@dataclass(eq=False)
class CoarseMesh:
    """The cells of the user's mesh, with their geometry and their labels."""

    comm: MPI.Comm
    basis: Basis
    """The basis of the geometry."""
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
    order: Any = None
    """The `CellOrder` of the Firedrake mesh from which they were read. Its coordinates may have changed since."""
    ceilings: np.ndarray | None = None
    """On an extruded mesh, the facets across which the next layer lies."""
    charts: Charts | None = None
    """The true shape, if it is known. `offsets` then only interpolate it."""
    misfit: Charts | None = None
    """How far the charts still lie from that shape, as one more degree shows it, and all to one side."""
    true_facets: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    """The facets whose true shape is known."""
    overhang = 0.03
    """Two meshes of one curved domain differ a little: a point this share of a cell outside still counts as covered."""
    contact = 1e-4
    """A gap of less than this share of a cell is taken for the rounding of a mesh's coordinates."""

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def cell(self) -> ReferenceCell:
        return self.basis.cell

    @cached_property
    def vertex_offsets(self) -> np.ndarray:
        if np.array_equal(self.basis.vertex_nodes, np.arange(len(self.basis))):
            return self.offsets
        return self.offsets[:, self.basis.vertex_nodes]

    @cached_property
    def sizes(self) -> np.ndarray:
        """[root]: the diagonal of the box around its vertices."""
        return np.linalg.norm(np.ptp(self.vertex_offsets, axis=1), axis=1)

    @cached_property
    def rounding(self) -> np.ndarray:
        """[root]: a length that may be no more than the rounding of its coordinates."""
        return 1e-12 * self.sizes + 1e-15 * abs(self.origin).max(1)

    @cached_property
    def bends(self) -> Charts:
        """What the cells' maps have beyond the multilinear ones of their vertices."""
        if self.charts is not None:
            return self.charts
        if self.basis.degree == 1:
            return Charts(np.arange(0), self.basis, self.offsets[:0])
        bends = self.offsets - self.cell.vertex_weights(self.basis.nodes) @ self.vertex_offsets
        return Charts(np.arange(len(self)), self.basis, bends, self.basis.degree).without_straight(self.rounding)

    @cached_property
    def has_affine_vertices(self) -> bool:
        """Whether every cell without its bend is an affine image of the reference cell."""
        if self.cell.simplex:
            return True
        corners = self.vertex_offsets
        flat = self.cell.vertices @ self.cell.axes(corners).swapaxes(1, 2)
        return bool((abs(corners - flat).max((1, 2)) <= 1e-12 * abs(corners).max((1, 2))).all())

    @property
    def affine(self) -> bool:
        """Whether every cell is an affine image of the reference cell."""
        return self.has_affine_vertices and not len(self.bends)

    @property
    def corners(self) -> np.ndarray:
        """[root, vertex, axis], as a new array."""
        if self.nodes is None:
            return self.origin[:, None] + self.vertex_offsets
        return self.nodes[:, self.basis.vertex_nodes]

    def on_corners(self, corners: np.ndarray) -> CoarseMesh:
        """The mesh in degree one and with no charts, on the vertices `corners[root, vertex, axis]`."""
        basis = lagrange(self.cell, 1)
        origin = corners[:, 0]
        return replace(
            self, basis=basis, origin=origin, offsets=corners - origin[:, None], nodes=corners, charts=None, misfit=None
        )

    def in_degree(self, degree: int) -> CoarseMesh:
        """The mesh with nodes of that degree on its cells."""
        basis = lagrange(self.cell, degree)
        nodes = self.on_corners(self.corners).exact_points(np.arange(len(self)), basis.nodes[None])
        bends = self.bends.in_degree(degree)
        nodes[bends.roots] += np.where(abs(bends.bends) > self.rounding[bends.roots, None, None], bends.bends, 0)
        return replace(self, basis=basis, offsets=nodes - self.origin[:, None], nodes=nodes)

    def with_charts(self, charts: Charts) -> CoarseMesh:
        """The mesh in degree one, with these bends for its own. What they have at its vertices moves those."""
        corners = self.corners
        moves = charts.bends[:, charts.basis.vertex_nodes]
        corners[charts.roots] += np.where(abs(moves) > self.rounding[charts.roots, None, None], moves, 0)
        charts = replace(charts, bends=charts.bends - self.cell.vertex_weights(charts.basis.nodes) @ moves)
        return replace(self.on_corners(corners), charts=charts.without_straight(self.rounding))

    @property
    def facet_names(self) -> np.ndarray:
        """[root * facets + facet]: a name on which the two roots that share a facet agree."""
        return (scramble(self.vertices) @ self.cell.facets.T.astype(np.uint64)).ravel()

    @property
    def conforming(self) -> bool:
        """Whether every facet is shared by two cells or lies on the boundary."""
        _, uses = np.unique(self.facet_names, return_counts=True)
        return bool((uses == 1).sum() == len(self.boundary))

    @property
    def is_ambiguous(self) -> bool:
        """Whether two cells or facets have the same vertices, as on a periodic mesh that is too short."""
        names = scramble(self.vertices)
        cells = np.sort(names.sum(1))
        facets = (names @ self.cell.facets.T.astype(np.uint64)).ravel()
        facets.sort()
        repeated = (np.diff(np.sort(self.vertices)) == 0).any() or (cells[1:] == cells[:-1]).any()
        return bool(repeated or (facets[2:] == facets[:-2]).any())

    def unjoined_contact(self) -> np.ndarray | None:
        """A point at which two parts of the mesh touch or overlap, though no chain of shared facets joins them."""
        parts = self._parts()
        if not parts.any():
            return None
        root, facet = np.divmod(self.boundary, len(self.cell.facets))
        # Each facet's centre, and a point near each of its corners, since two facets may share only their ends.
        corners = self.cell.vertices[columns_of(self.cell.facets)]
        centres = corners.mean(1, keepdims=True)
        weights = self.basis.values(np.hstack([centres, centres + 0.95 * (corners - centres)]))
        points = (self.origin[root, None] + weights[facet] @ self.offsets[root]).reshape(-1, self.cell.dim)
        outer = np.unique(root)
        rim = replace(
            self, vertices=self.vertices[outer], origin=self.origin[outer], offsets=self.offsets[outer], charts=None
        )
        point, candidates = rim.overlapping(points, points)
        is_other = parts[outer[candidates]] != parts[root[point // weights.shape[1]]]
        points = points[point[is_other]]
        _, distance = rim.inverse_map(candidates[is_other], points)
        return next(iter(points[distance <= self.contact]), None)

    def _parts(self) -> np.ndarray:
        """[root]: the number of its connected part, in which cells are joined by facets."""
        shared = np.flatnonzero(self.facing >= 0)
        neighbours = np.array([shared, self.facing[shared]]) // len(self.cell.facets)
        graph = sparse.coo_array((np.ones(len(shared)), tuple(neighbours)), shape=(len(self), len(self)))
        return connected_components(graph, directed=False)[1]

    def unwrapped(self) -> CoarseMesh:
        """The mesh, cut open along its periodic seams."""
        if not self._shifts.any():
            return self
        copies = np.column_stack([self.vertices.ravel(), (self._shifts / self._least_shift).round()])
        numbers = np.unique(copies, axis=0, return_inverse=True)[1]
        return replace(self, vertices=numbers.reshape(self.vertices.shape))

    @cached_property
    def _corners(self) -> np.ndarray:
        """[root and vertex, axis]"""
        return (self.origin[:, None] + self.vertex_offsets).reshape(self.vertices.size, -1)

    @cached_property
    def _least_shift(self) -> np.ndarray:
        """[axis]: far above rounding, and no simple fraction of the extent."""
        return 1e-6 / np.pi * np.ptp(self._corners, axis=0) + 1e-14 * abs(self._corners).max(0)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """[root and vertex, axis]: from where the vertex first appears; zero but across a seam."""
        _, first, vertex = np.unique(self.vertices.ravel(), return_index=True, return_inverse=True)
        shifts = self._corners - self._corners[first[vertex]]
        return np.where(abs(shifts) > self._least_shift, shifts, 0.0)

    @cached_property
    def translations(self) -> np.ndarray:
        """[image, axis]: from a point to itself and to its periodic images nearby. A seam that turns gives none."""
        shifts = np.vstack([np.zeros(self.cell.dim), self._shifts[self._shifts.any(1)]])
        shifts = self._distinct(np.vstack([shifts, -shifts]))
        if len(shifts) > 3**self.cell.dim:
            return np.zeros((1, self.cell.dim))
        return self._distinct((shifts[:, None] + shifts).reshape(-1, self.cell.dim))

    def _distinct(self, shifts: np.ndarray) -> np.ndarray:
        return shifts[np.unique((shifts / self._least_shift).round() + 0.0, axis=0, return_index=True)[1]]

    @property
    def periods(self) -> np.ndarray | None:
        """[axis]: the period, or zero. None if a seam is not a shift along one axis."""
        periods = abs(self._shifts).max(0)
        moved = self._shifts != 0
        is_whole = abs(abs(self._shifts) - periods) <= self._least_shift
        has_own_seam = moved[moved.sum(1) == 1].any(0)
        if is_whole[moved].all() and has_own_seam[periods > 0].all():
            return periods
        return None

    def facets(self, label: Label) -> np.ndarray:
        """The facets that have a label, as `root * facets + facet`."""
        if isinstance(label, Entities):
            return np.flatnonzero(label.chosen[:, -1 - len(self.cell.facets) : -1])
        if isinstance(label, Difference):
            return np.setdiff1d(self.facets(label.label), np.concatenate([*map(self.facets, label.others)]))
        if isinstance(label, Within):
            facets = np.arange(len(self.facing))
            return facets[self.sides_in(label.cells, facets).all(1)]
        assert not isinstance(label, Site)
        if label == INSIDE:
            return np.array([-1])  # As in `Forest.root_facets`.
        return self.boundary if label == BOUNDARY else self.facet_labels[int(label)]

    def without(self, label: Label | None, others: Sequence[Label]) -> Label | None:
        """The label less the others; itself if it shares no facet with them. None stands for the whole boundary."""
        whole = BOUNDARY if label is None else label
        shared = [other for other in others if np.isin(self.facets(other), self.facets(whole)).any()]
        return Difference(whole, tuple(shared)) if shared else label

    def cells(self, label: Label) -> np.ndarray:
        """The roots of a region."""
        if isinstance(label, Entities):
            return np.flatnonzero(label.chosen[:, -1])
        assert not isinstance(label, Difference | Within | Site)
        return self.regions[int(label)]

    def closure_of_cells(self, cells: np.ndarray | slice) -> Entities:
        """Some roots, with all their entities."""
        return Entities(np.isin(self.entity_names, self.entity_names[cells]))

    def closed(self, chosen: np.ndarray) -> Entities:
        """All that lies in some entities `chosen[root, entity]`."""
        inside = chosen @ lies_on(self.cell.entities, self.cell.entities).T
        return Entities(np.isin(self.entity_names, self.entity_names[inside]))

    def centre_of(self, root: int, entity: int) -> np.ndarray:
        """The coordinates of the centre of one entity."""
        return self.exact_points(np.array([root]), self.cell.entity_centres[entity][None, None])[0, 0]

    @cached_property
    def facing(self) -> np.ndarray:
        """[root * facets + facet]: the same facet as its other root has it, or -1."""
        names = self.facet_names
        order = np.argsort(names)
        shared = np.flatnonzero(np.diff(names[order]) == 0)
        facing = np.full(len(names), -1)
        facing[order[[shared, shared + 1]]] = order[[shared + 1, shared]]
        return facing

    def sides_in(self, region: Entities, facets: np.ndarray) -> np.ndarray:
        """[facet, its own root or the other]: whether that is a cell of the region."""
        both = np.column_stack([facets, self.facing[facets]])
        return region.chosen[both // len(self.cell.facets), -1] & (both >= 0)

    @cached_property
    def entity_names(self) -> np.ndarray:
        """[root, entity]: a name on which all roots that share the entity agree."""
        return scramble(self.vertices) @ self.cell.entities.T.astype(np.uint64)

    def closure(self, facets: np.ndarray) -> np.ndarray:
        """[root, entity]: whether it lies in one of the facets."""
        root, facet = np.divmod(facets, len(self.cell.facets))
        in_facet = lies_on(self.cell.entities, self.cell.facets).T
        return np.isin(self.entity_names, self.entity_names[root][in_facet[facet]])

    def ridges(self, chosen: np.ndarray) -> np.ndarray:
        """[root, entity]: whether it lies in a chosen entity of two dimensions less than the cells."""
        entities = self.cell.entities
        is_ridge = entities.sum(1) == self.cell.dim - 1
        return np.isin(self.entity_names, self.entity_names[(chosen & is_ridge) @ lies_on(entities, entities).T])

    def entities(self, facets: np.ndarray) -> Entities:
        """Some facets as a label."""
        return Entities(self.closure(facets))

    def beyond_facets(self, entities: Entities) -> bool:
        """Whether some of them, other than cells, lie in none of their facets."""
        return bool((entities.chosen & ~self.closure(self.facets(entities)))[:, :-1].any())

    def straight_offsets(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: the multilinear maps at `reference[cell, point]`, from each root's origin."""
        return self.cell.vertex_weights(reference) @ self.vertex_offsets[roots]

    def offsets_at(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, axis]: where the points `reference[cell, point]` lie, from each root's origin."""
        offsets = self.straight_offsets(roots, reference)
        return offsets + self.bends.at(roots, reference) if len(self.bends) else offsets

    def exact_points(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Coordinates [cell, point, axis] that rounding takes no further than the nodes of their edge or face."""
        points = self.origin[roots, None] + self.offsets_at(roots, reference)
        if self.nodes is None:
            return points
        weights = self.basis.values(reference)
        low = np.full_like(points, np.inf)
        high = np.full_like(points, -np.inf)
        for node in range(len(self.basis)):
            counts = abs(weights[..., node, None]) > 1e-13
            place = self.nodes[roots, None, node]
            low = np.where(counts, np.minimum(low, place), low)
            high = np.where(counts, np.maximum(high, place), high)
        within = points.clip(low, high)
        return np.where(abs(within - points) <= 1e-14 * abs(self.nodes[roots]).max(1, keepdims=True), within, points)

    def straight_jacobians(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, i, j]: the Jacobians of the multilinear maps at `reference[cell, point]`."""
        corners = self.vertex_offsets[roots]
        if self.has_affine_vertices:
            return self.cell.axes(corners)[:, None].repeat(reference.shape[1], 1)
        return corners[:, None].swapaxes(2, 3) @ lagrange(self.cell, 1).gradients(reference)

    def jacobians(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, i, j] at `reference[cell, point]`"""
        jacobians = self.straight_jacobians(roots, reference)
        return jacobians + self.bends.jacobians(roots, reference) if len(self.bends) else jacobians

    def on_boundary(self, facets: np.ndarray) -> np.ndarray:
        return np.isin(facets, self.boundary)

    def locate(self, points: np.ndarray, within: Entities | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The root of each point, or -1, and its reference coordinates there; perhaps `within` some cells or facets."""
        roots = np.full(len(points), -1)
        reference = np.zeros_like(points)
        if not len(points):
            return roots, reference
        point, candidates = self.overlapping(points, points)
        inside, distance = self.inverse_map(candidates, points[point])
        if within is not None and within.has_cells:
            distance[~within.chosen[candidates, -1]] = np.inf
        elif within is not None:
            row, facet = np.nonzero(within.chosen[candidates, -1 - len(self.cell.facets) : -1])
            point, candidates = point[row], candidates[row]
            on_facet = self.cell.onto_facets(inside[row], facet)
            inside, distance = on_facet, np.maximum(distance[row], abs(on_facet - inside[row]).max(1))
        # Rounding lets the lowest root win on a shared facet.
        order = np.lexsort((candidates, distance.clip(min=0).round(9), point))
        best = order[np.diff(point[order], prepend=-1) > 0]
        best = best[distance[best] <= self.overhang]
        roots[point[best]] = candidates[best]
        reference[point[best]] = inside[best]
        return roots, reference

    def touches(self, points: np.ndarray, cells: Entities) -> np.ndarray:
        """[point]: whether it lies no further from some cells than from all others."""
        found, reference = self.locate(points, cells)
        least = self.cell.distance(self.locate(points)[1]).clip(min=0)
        return (found >= 0) & (self.cell.distance(reference) <= least + 1e-9)

    def nearest(self, points: np.ndarray, within: Entities | None) -> np.ndarray:
        """The points, with those that `locate` finds `within` some facets moved onto them."""
        if within is None or within.has_cells:
            return points
        roots, reference = self.locate(points, within)
        return np.where(roots[:, None] < 0, points, self.exact_points(roots, reference[:, None])[:, 0])

    def overlapping(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For boxes from `low[box, axis]` to `high`: the pairs of a box and a root whose bounding box meets it."""
        if not len(low):
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        roots, counts = self._boxes.intersection_v(self._padded(low), self._padded(high))
        return np.repeat(np.arange(len(low)), counts.astype(int)), roots

    def inverse_map(self, roots: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reference coordinates of each point in a root, by Newton's method, and how far outside they lie."""
        target = points - self.origin[roots]
        if self.affine:
            inside = np.einsum("nij,nj->ni", self._inverse_axes[roots], target)
            return inside, self.cell.distance(inside)
        inside = np.tile(self.cell.centre, (len(roots), 1))
        step = np.zeros_like(inside)
        active = np.arange(len(roots))
        for _ in range(20):
            here = inside[active]
            misfit = target[active] - self.offsets_at(roots[active], here[:, None])[:, 0]
            jacobian = self.jacobians(roots[active], here[:, None])[:, 0]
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
        if points.shape[1] == 1:
            return np.repeat(points, 2, 1)
        return np.ascontiguousarray(points)

    @cached_property
    def _boxes(self) -> Index:
        """An R-tree of the cells' bounding boxes."""
        hulls = self.basis.to_control_points @ self.offsets
        low = self.origin + hulls.min(1)
        high = self.origin + hulls.max(1)
        margin = (high - low) * (self.overhang if self.basis.degree == 1 else 0.25)
        bounds = self._padded(low - margin), self._padded(high + margin)
        settings = Property(
            dimension=bounds[0].shape[1], leaf_capacity=8, index_capacity=8, near_minimum_overlap_factor=4
        )
        return Index((np.arange(len(self)), *bounds), properties=settings)
