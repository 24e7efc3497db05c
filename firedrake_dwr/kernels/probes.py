"""What the samples of a Function on another mesh miss.

Kernels read such a Function as its interpolant on each cell, so a wall or a source of one pixel may lie between all the
nodes. A probe in each of its own cells shows that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import Cells
from ..parallel import largest_over_ranks
from ..spaces.field import Sampler
from .coefficients import TransferredCoefficient

MOMENTS = 2
"""The degree in which the misfit is projected. A source beside a sink has no mean."""
REACHES = 0.62, 1.0
"""In widths of a cell, how far a feature is followed. With only one, a row of layers could pass for a solid region."""


@dataclass(frozen=True)
class Probes:
    """Points in some cells: one in each overlap with a cell of the Function's own mesh, and one at each vertex.

    Attributes:
        cell: [probe], the index of its cell.
        reference: [probe, axis], in that cell.
        weights: [probe], about the share of the cell for which it stands.
        widths: [probe, axis], the extent of the Function's own cell, in widths of this one; infinite at a vertex.
        values: [probe, entry], the Function's.
        read: [probe, entry], what kernels read there.
    """

    cell: np.ndarray
    reference: np.ndarray
    weights: np.ndarray
    widths: np.ndarray
    values: np.ndarray
    read: np.ndarray

    def taken(self, rows: np.ndarray) -> Probes:
        return Probes(*(array[rows] for array in vars(self).values()))


class _Overlaps(NamedTuple):
    """The probes that lie in overlaps, before they are compared with an interpolant. `Probes` describes the arrays."""

    cell: np.ndarray
    reference: np.ndarray
    weights: np.ndarray
    widths: np.ndarray
    values: np.ndarray


class Prober:
    """Compares a Function on another mesh with its interpolant. All methods are collective.

    Where they ask whether it `is_factor`, its values are compared by their ratio, and otherwise by its range too.
    """

    contrast = 1 / 3
    """Two values of a factor differ if they are further apart than this share of the larger."""
    share_of_range = 0.1
    """Two values of other data differ if they are further apart than this share of its range."""
    inset = 1e-6
    """A probe lies this share of a cell inside it. On the very edge it might take the neighbour's value."""

    def __init__(self, function: TransferredCoefficient) -> None:
        self._function = function
        self._mesh = function.field.mesh
        self._in_whole_mesh = lru_cache(1)(lambda cells: self._probes(cells, function.at_nodes(cells)))

    def corrected(self, cells: Cells) -> np.ndarray:
        """[cell, node, entry]: the interpolant, with the lowest moments of what it misses."""
        nodal = self._function.at_nodes(cells)
        probes = self._probes(cells, nodal)
        basis = self._function.block.basis
        low = lagrange(basis.cell, min(MOMENTS, basis.degree), False)
        points, weights = basis.cell.quadrature(2 * low.degree)
        mass = (weights / weights.sum() * low.values(points).T) @ low.values(points)
        tests = probes.weights[:, None] * low.values(probes.reference)
        moments = np.zeros((len(cells), len(low), nodal.shape[2]))
        np.add.at(moments, probes.cell, tests[..., None] * (probes.values - probes.read)[:, None])
        return nodal + low.values(basis.nodes) @ np.linalg.solve(mass, moments)

    def cut(self, cells: Cells, is_factor: bool) -> np.ndarray:
        """[cell]: whether the Function jumps in it, or is too rough for its interpolant."""
        return np.isin(np.arange(len(cells)), self._missed(cells, is_factor).cell)

    def thin(self, cells: Cells, is_factor: bool) -> np.ndarray:
        """[cell, axis]: whether the Function has a ridge or a trough there that is narrower than the cell."""
        dim = cells.forest.cell.dim
        probes = self._in_whole_mesh(cells)
        probes = probes.taken(self.cut(cells, is_factor)[probes.cell] & (probes.widths.min(1) < 2))
        is_thin = np.zeros((len(probes.cell), dim), dtype=bool)
        for axis, step in enumerate(np.eye(dim)):
            for reach in REACHES:
                sides = [self._at(cells, probes.cell, probes.reference + way * step) for way in (reach, -reach)]
                before, after = (self._order(probes.values, side, is_factor) for side in sides)
                # Beyond the mesh, where the order is NaN, the other side decides.
                is_thin[:, axis] |= ((np.fmin(before, after) > 0) | (np.fmax(before, after) < 0)).any(1)
        marks = np.zeros((len(cells), dim), dtype=bool)
        np.logical_or.at(marks, probes.cell, is_thin & (probes.widths < 2))
        return marks

    def steepness(self, cells: Cells) -> np.ndarray:
        """[cell, axis] of a quadrilateral or a hexahedron: how much the interpolant misses along it, at most one."""
        probes = self._missed(cells, is_factor=False)
        dim = cells.forest.cell.dim
        differs = np.zeros((len(probes.cell), dim))
        for axis in range(dim):
            for end in self.inset, 1 - self.inset:
                moved = np.where(np.arange(dim) == axis, end, probes.reference)
                order = self._order(probes.values, self._at(cells, probes.cell, moved), is_factor=False)
                differs[:, axis] += (abs(order) > 0).any(1)
        steepness = np.zeros((len(cells), dim))
        np.maximum.at(steepness, probes.cell, differs.clip(max=1))
        return steepness

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """[entry]: the least and the largest value at the centres of the Function's own cells."""
        cells = self._mesh.local
        values = self._function.sampled(Sampler.at_nodes(self._mesh, cells, cells.forest.cell.centre[None]))
        ends = [-values.min(0, initial=np.inf), values.max(0, initial=-np.inf)]
        minus_least, largest = largest_over_ranks(self._mesh.comm, ends)
        return -minus_least, largest

    def _order(self, first: np.ndarray, second: np.ndarray, is_factor: bool) -> np.ndarray:
        """[probe, entry]: the sign of `first - second`, and zero where they do not differ."""
        least, largest = self.extremes
        by_range = self.share_of_range * (largest - least)
        by_ratio = np.where(least >= 0, self.contrast * np.fmax(abs(first), abs(second)), by_range)
        gap = (by_ratio if is_factor else np.minimum(by_ratio, by_range)) + 1e-12 * np.maximum(largest, -least)
        return np.sign(first - second) * (abs(first - second) > gap)

    def _missed(self, cells: Cells, is_factor: bool) -> Probes:
        """The probes at which the Function differs from what kernels read."""
        probes = self._in_whole_mesh(cells)
        return probes.taken(abs(self._order(probes.values, probes.read, is_factor)).sum(1) > 0)

    def _at(self, cells: Cells, rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[point, entry]: the Function at one point for each of some cells; NaN beyond its mesh."""
        roots, inside = self._mesh.forest.roots.locate(cells.taken(rows).coordinates(reference[:, None])[:, 0])
        values = self._function.sampled(Sampler(self._mesh, *self._mesh.descend(roots.clip(min=0), inside)))
        return np.where(roots[:, None] < 0, np.nan, values)

    def _probes(self, cells: Cells, nodal: np.ndarray) -> Probes:
        """The probes of some cells, in which kernels read the interpolant of `nodal[cell, node, entry]`."""
        basis = self._function.block.basis
        overlaps = self._overlaps(cells)

        # The corner of a larger cell may reach into a cell and hold none of those probes.
        vertices = basis.cell.vertices + self.inset * (basis.cell.centre - basis.cell.vertices)
        rows = np.flatnonzero(np.bincount(overlaps.cell, minlength=len(cells)) <= len(basis)).repeat(len(vertices))
        at_vertices = np.resize(vertices, (len(rows), basis.cell.dim))
        cell = np.append(overlaps.cell, rows)
        reference = np.vstack([overlaps.reference, at_vertices])
        weights = np.append(overlaps.weights, np.full(len(rows), 1 / (len(vertices) * (basis.degree + 1) ** 2)))
        widths = np.vstack([overlaps.widths, np.full(at_vertices.shape, np.inf)])
        values = np.vstack([overlaps.values, self._at(cells, rows, at_vertices)])
        read = np.einsum("pn,pne->pe", basis.values(reference), nodal[cell])
        return Probes(cell, reference, weights, widths, np.where(np.isnan(values), read, values), read)

    def _overlaps(self, cells: Cells) -> _Overlaps:
        """A point in each overlap of a cell with one of the Function's own. Aligned pixels get exact weights."""
        source = self._mesh.forest.roots
        shape = cells.forest.cell
        hulls = cells.origins[:, None] + cells.control_offsets
        cell, own = source.overlapping(hulls.min(1), hulls.max(1))
        vertices = source.origin[own, None] + source.vertex_offsets[own]
        in_root, _ = cells.forest.roots.inverse_map(
            cells.root[cell].repeat(vertices.shape[1]), vertices.reshape(-1, shape.dim)
        )
        to_cell = np.linalg.inv(shape.axes(cells.corners)).swapaxes(1, 2)
        in_cell = (in_root.reshape(vertices.shape) - cells.corners[cell, :1]) @ to_cell[cell]
        clipped = in_cell.clip(0, 1)
        reference = clipped.mean(1)
        extents = np.ptp(clipped, axis=1)
        measures = extents.prod(1)
        (kept,) = np.nonzero((extents.min(1) > self.inset) & (shape.distance(reference) < -self.inset / 2))
        points = cells.taken(cell[kept]).coordinates(reference[kept, None])[:, 0]
        inside, distance = source.inverse_map(own[kept], points)
        kept = kept[distance < 0]
        sampler = Sampler(self._mesh, *self._mesh.descend(own[kept], inside[distance < 0]))
        weights = measures[kept] / np.bincount(cell[kept], measures[kept])[cell[kept]]
        widths = np.ptp(in_cell[kept], axis=1)
        return _Overlaps(cell[kept], reference[kept], weights, widths, self._function.sampled(sampler))
