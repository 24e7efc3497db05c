"""A field on its mesh, sampled by all ranks and drawn by one."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from ..meshes.field import Field, Sampler
from .extras import optional

OUTLINE = {"triangle": [0, 1, 2, 0], "quadrilateral": [0, 1, 3, 2, 0]}
PIXELS = 500


@dataclass
class Picture:
    points: np.ndarray
    """[cell, point, axis]; in 3D, [row, column, axis] on the cutting plane"""
    values: np.ndarray
    triangles: np.ndarray | None = None
    """of one cell's points, in 2D"""
    outlines: np.ndarray | None = None
    """[cell, point, axis]; in 3D, the leaf at each point"""

    @property
    def aspect(self) -> float:
        """Height over width"""
        size = np.ptp(self.points.reshape(-1, self.points.shape[-1]), axis=0)
        return float(size[1] / size[0]) if len(size) > 1 else 0.35

    def draw(self, axes: Any, low: float, high: float) -> Any:
        """Returns what a colour bar describes, if there is anything."""
        lines, colours = (
            optional("matplotlib.collections").LineCollection,
            {"vmin": low, "vmax": high, "cmap": "viridis"},
        )
        if self.points.shape[-1] == 1:
            axes.add_collection(lines(np.dstack([self.points[..., 0], self.values])))
            margin = 0.05 * (high - low)
            vertices = self.points[:, [0, -1]].ravel()
            axes.plot(vertices, np.full(len(vertices), low - margin), "k|", markeredgewidth=0.5)
            axes.set(ylim=(low - 2 * margin, high + margin), xlabel="x")
            return None
        axes.set_aspect("equal")
        x, y = self.points[..., 0], self.points[..., 1]
        assert self.outlines is not None
        if self.triangles is None:
            extent, leaf = (x.min(), x.max(), y.min(), y.max()), self.outlines
            image = axes.imshow(self.values, origin="lower", extent=extent, **colours)
            edges = (np.diff(leaf, axis=0, prepend=leaf[:1]) != 0) | (np.diff(leaf, axis=1, prepend=leaf[:, :1]) != 0)
            axes.imshow(edges[..., None] * np.array([1, 1, 1, 0.45]), origin="lower", extent=extent)
            return image
        triangles = (self.triangles + x.shape[1] * np.arange(len(x))[:, None, None]).reshape(-1, 3)
        image = axes.tripcolor(x.ravel(), y.ravel(), triangles, self.values.ravel(), shading="gouraud", **colours)
        # Thin lines for small cells, so that the mesh does not hide the layer that it resolves.
        widths = (15 * np.ptp(self.outlines, axis=1).max(1) / max(np.ptp(x), np.ptp(y))).clip(0.02, 0.4)
        axes.add_collection(lines(self.outlines, colors="white", linewidths=widths, alpha=0.6))
        axes.margins(0)
        return image


def picture(field: Field, component: int) -> Picture | None:
    """Collective; None except on rank 0."""
    cell, cells, comm = field.mesh.forest.cell, field.mesh.local, field.mesh.comm
    if not 0 <= component <= field.element.component_of_dof[-1]:
        raise ValueError(f"The solution has no component {component}.")
    if cell.dim == 3:
        return _cut(field, component)
    # Shading blends colours, not values, so coarse cells need several pieces.
    steps = max(field.element.degree, int(np.clip(np.sqrt(20_000 / len(field.mesh.leaves)), 2, 8)))
    lattice = np.array(list(product(np.linspace(0, 1, steps + 1), repeat=cell.dim)))
    lattice = lattice[cell.distance(lattice) < 1e-9]
    corners = cell.vertices[OUTLINE.get(cell.name, [0, 1])]
    outline = np.linspace(corners[:-1], corners[1:], 2 * field.mesh.forest.roots.basis.degree, axis=1)
    local = (
        cells.coordinates(lattice),
        field.in_cells(lattice)[..., component],
        cells.coordinates(outline.reshape(-1, cell.dim)),
    )
    parts = comm.gather(local)
    if parts is None:
        return None
    points, values, outlines = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Picture(points, values, Delaunay(lattice).simplices if cell.dim == 2 else None, outlines)


def _cut(field: Field, component: int) -> Picture | None:
    mesh, roots = field.mesh, field.mesh.forest.roots
    nodes = (roots.origin[:, None] + roots.offsets).reshape(-1, 3)
    low, size = nodes.min(0), np.ptp(nodes, axis=0)
    pixels = PIXELS if mesh.comm.rank == 0 else 0
    counts = np.ceil(pixels * size[:2] / size[:2].max()).astype(int)
    axes = [low[axis] + size[axis] * (np.arange(count) + 0.5) / max(count, 1) for axis, count in enumerate(counts)]
    points = np.stack([*np.meshgrid(*axes), np.full(counts[::-1], low[2] + 0.5001 * size[2])], -1)
    root, reference = roots.locate(points.reshape(-1, 3))
    leaves, values = np.full(len(root), -1), np.full(len(root), np.nan)
    leaves[root >= 0], reference = mesh.descend(root[root >= 0], reference[root >= 0])
    values[root >= 0] = Sampler(mesh, leaves[root >= 0], reference).evaluate(field)[:, component]
    return None if mesh.comm.rank else Picture(points, values.reshape(counts[::-1]), None, leaves.reshape(counts[::-1]))
