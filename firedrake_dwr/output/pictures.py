"""A field on its mesh, sampled by all ranks and drawn by one."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import Delaunay

from ..extras import optional
from ..meshes.coarse_mesh import CoarseMesh
from ..spaces.field import Field

OUTLINE = {"triangle": [0, 1, 2, 0], "quadrilateral": [0, 1, 3, 2, 0]}
PIXELS = 500
"""Along the longer side of a cut through a 3D mesh: about what a panel shows."""
PIECES = 20_000
"""Into about so many the cells of a 2D mesh are cut, each with linear shading."""
Box = np.ndarray | None
"""[axis, low or high] of what is shown; None for the whole domain."""

_located: WeakKeyDictionary[CoarseMesh, dict[tuple, tuple[np.ndarray, np.ndarray]]] = WeakKeyDictionary()
"""The pixels of each cut within the roots. Finding them is most of a picture's work, and the same for all times."""


@dataclass
class Picture:
    """A component of a field, sampled for drawing."""

    points: np.ndarray
    """[cell, point, axis]; in 3D, [row, column, axis] on the cutting plane"""
    values: np.ndarray
    triangles: np.ndarray | None = None
    """of one cell's points, in 2D"""
    outlines: np.ndarray | None = None
    """[cell, point, axis]; in 3D, the leaf at each point"""
    box: Box = None

    @property
    def aspect(self) -> float:
        """Height over width"""
        size = np.ptp(self.points.reshape(-1, self.points.shape[-1]), axis=0)
        return float(size[1] / size[0]) if len(size) > 1 else 0.35

    def draw(self, axes: Any, low: float, high: float) -> Any:
        """Returns what a colour bar describes, if there is anything."""
        image = self._draw_cells(axes, low, high)
        for collection in axes.collections:  # They lie within the axes, and finding their extents would take longest.
            collection.set_in_layout(False)
        if self.box is not None:
            axes.set(aspect="auto", **dict(zip(("xlim", "ylim"), self.box, strict=False)))
            axes.locator_params(nbins=4)
        return image

    def outline_box(self, axes: Any) -> None:
        """In the picture of the whole."""
        assert self.box is not None
        if len(self.box) == 2:
            x, y = self.box
        else:
            x = self.box[0]
            y = np.array(axes.get_ylim())
        axes.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], color="red", linewidth=0.8, scalex=False, scaley=False)

    def _draw_cells(self, axes: Any, low: float, high: float) -> Any:
        lines = optional("matplotlib.collections").LineCollection
        colours = {"vmin": low, "vmax": high, "cmap": "viridis"}
        if self.points.shape[-1] == 1:
            axes.add_collection(lines(np.dstack([self.points[..., 0], self.values])))
            margin = 0.05 * (high - low)
            vertices = self.points[:, [0, -1]].ravel()
            axes.plot(vertices, np.full(len(vertices), low - margin), "k|", markeredgewidth=0.5)
            axes.set(ylim=(low - 2 * margin, high + margin), xlabel="x")
            return None
        axes.set_aspect("equal")
        x = self.points[..., 0]
        y = self.points[..., 1]
        assert self.outlines is not None
        if self.triangles is None:
            extent = (x.min(), x.max(), y.min(), y.max())
            leaf = self.outlines
            image = axes.imshow(self.values, origin="lower", extent=extent, **colours)
            edges = (np.diff(leaf, axis=0, prepend=leaf[:1]) != 0) | (np.diff(leaf, axis=1, prepend=leaf[:, :1]) != 0)
            axes.imshow(edges[..., None] * np.array([1, 1, 1, 0.45]), origin="lower", extent=extent)
            return image
        triangles = (self.triangles + x.shape[1] * np.arange(len(x))[:, None, None]).reshape(-1, 3)
        values = self.values.ravel()
        lives = np.isfinite(values[triangles])
        if not lives.all(1).any():  # The field lives on facets.
            edges = triangles[lives.sum(1) == 2][lives[lives.sum(1) == 2]].reshape(-1, 2)
            axes.add_collection(lines(self.outlines, colors="0.8", linewidths=0.2))
            image = lines(
                self.points.reshape(-1, 2)[edges], array=values[edges].mean(1), clim=(low, high), linewidths=3
            )
            axes.add_collection(image)
            axes.autoscale()
            return image
        triangles = triangles[lives.all(1)]
        image = axes.tripcolor(x.ravel(), y.ravel(), triangles, np.nan_to_num(values), shading="gouraud", **colours)
        # Thin lines for small cells, so that the mesh does not hide the layer that it resolves.
        shown = self.outlines / (max(np.ptp(x), np.ptp(y)) if self.box is None else np.ptp(self.box, axis=1))
        widths = (20 * _thicknesses(shown)).clip(0.02, 0.4)
        axes.add_collection(lines(self.outlines, colors="white", linewidths=widths, alpha=0.6), autolim=False)
        axes.margins(0)
        return image


def _thicknesses(outlines: np.ndarray) -> np.ndarray:
    """Each cell's area over its length."""
    x, y = (outlines - outlines[:, :1])[:, :-1].T
    dx, dy = np.diff(outlines, axis=1).T
    return abs(x * dy - y * dx).sum(0) / 2 / np.ptp(outlines, axis=1).max(1)


def picture(field: Field, component: int, box: Box = None, pieces: int = PIECES) -> Picture | None:
    """The picture of one component, on rank 0; None elsewhere. Collective."""
    cell = field.mesh.forest.cell
    cells = field.mesh.local
    comm = field.mesh.comm
    if not 0 <= component < field.element.component_count:
        raise ValueError(f"The solution has no component {component}.")
    if cell.dim == 3:
        return _cut(field, component, box)
    corners = cell.vertices[OUTLINE.get(cell.name, [0, 1])]
    outline = np.linspace(corners[:-1], corners[1:], 2 * field.mesh.forest.roots.basis.degree, axis=1)
    outlines = cells.coordinates(outline.reshape(-1, cell.dim))
    shown = np.full(len(cells), True)
    if box is not None:
        margins = 0.1 * np.ptp(outlines, axis=1)  # A curved edge bulges between its points.
        shown = ((outlines.max(1) + margins > box[:, 0]) & (outlines.min(1) - margins < box[:, 1])).all(1)
    if not (count := comm.allreduce(int(shown.sum()))):
        raise ValueError(f"The zoom {np.asarray(box).tolist()} lies outside the mesh.")
    # Shading blends colours, not values, so coarse cells need several pieces.
    steps = max(field.element.degree, int(np.clip(np.sqrt(pieces / count), 2, max(8, 4 * field.element.degree))))
    lattice = np.array(list(product(np.linspace(0, 1, steps + 1), repeat=cell.dim)))
    lattice = lattice[cell.distance(lattice) < 1e-9]
    local = cells.coordinates(lattice), field.shown(lattice)[..., component], outlines
    parts = comm.gather([part[shown] for part in local])
    if parts is None:
        return None
    points, values, outlines = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Picture(points, values, Delaunay(lattice).simplices if cell.dim == 2 else None, outlines, box)


def _cut(field: Field, component: int, box: Box) -> Picture | None:
    """The plane just past the middle of the last axis, which so misses the faces of a symmetric mesh."""
    mesh = field.mesh
    roots = mesh.forest.roots
    nodes = (roots.origin[:, None] + roots.offsets).reshape(-1, 3)
    low = nodes.min(0)
    size = np.ptp(nodes, axis=0)
    shape = size[:2] / size[:2].max()
    if box is not None:
        low[:2] = box[:, 0]
        size[:2] = np.ptp(box, axis=1)
        shape = np.ones(2)
    counts = np.ceil((PIXELS if mesh.comm.rank == 0 else 0) * shape).astype(int)
    axes = [low[axis] + size[axis] * (np.arange(count) + 0.5) / max(count, 1) for axis, count in enumerate(counts)]
    points = np.stack([*np.meshgrid(*axes), np.full(counts[::-1], low[2] + 0.5001 * size[2])], -1)
    located = _located.setdefault(roots, {})
    support = field.element.block_of(component).support
    key = low.tobytes(), size.tobytes(), counts.tobytes(), support
    if key not in located:
        located[key] = roots.locate(points.reshape(-1, 3), support)
    root, reference = located[key]
    leaves = np.full(len(root), -1)
    leaves[root >= 0], _ = mesh.descend(root[root >= 0], reference[root >= 0])
    values = field.at(root, reference)[:, component]
    if mesh.comm.rank:
        return None
    return Picture(points, values.reshape(counts[::-1]), None, leaves.reshape(counts[::-1]), box)
