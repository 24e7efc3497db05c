"""The charts that a Firedrake mesh carries, between its own order of cells and that of the roots."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..parallel import concatenated


@dataclass(frozen=True)
class TrueShape:
    """It is an `attribute` of the mesh, and has the cells of all ranks, each with Firedrake's order of vertices.

    Attributes:
        charts: The bends.
        misfit: What those lack.
        is_true: [cell, facet], whether its true shape is known.
        corners: [bent cell, vertex, axis], where the vertices were when the charts were made.
    """

    charts: Charts
    misfit: Charts
    is_true: np.ndarray
    corners: np.ndarray
    attribute = "dwr_shape"

    @classmethod
    def of(cls, roots: CoarseMesh) -> TrueShape:
        """For the Firedrake mesh from which the roots were read. Collective."""
        assert roots.misfit is not None
        order = roots.order
        is_true = np.isin(np.arange(len(roots) * len(roots.cell.facets)), roots.true_facets).reshape(len(roots), -1)
        on_roots = cls(roots.bends, roots.misfit, is_true, roots.corners[roots.bends.roots])
        return on_roots._renumbered(order.order, np.argsort(order.gathered(order.vertex_order)))

    def on(self, roots: CoarseMesh) -> CoarseMesh:
        """The roots of its mesh, with it. It follows a mesh that has been scaled, turned or shifted. Collective."""
        order = roots.order
        shape = self._renumbered(np.argsort(order.order), concatenated(order.comm, order.vertex_order))
        charts, misfit = shape.charts, shape.misfit
        before = shape.corners.reshape(-1, roots.cell.dim)
        after = roots.corners[charts.roots].reshape(before.shape)
        rounding = 100 * roots.rounding.max()
        if abs(after - before).max(initial=0) > rounding:
            rounding += 1e-13 * np.ptp(after, axis=0).max() / np.ptp(before, axis=0).max() * abs(before).max()
            before, after = before - before.mean(0), after - after.mean(0)
            matrix = np.linalg.lstsq(before, after)[0]
            if abs(after - before @ matrix).max() > rounding:
                raise ValueError("The mesh has been deformed since it got its shape. Move it first, then call curved.")
            charts, misfit = (replace(own, bends=own.bends @ matrix) for own in (charts, misfit))
        return replace(roots, charts=charts, misfit=misfit, true_facets=np.flatnonzero(shape.is_true))

    def _renumbered(self, numbers: np.ndarray, orders: np.ndarray) -> TrueShape:
        """Cell c becomes cell `numbers[c]`, and its vertex i is then its old vertex `orders[c, i]`."""

        def renumbered(charts: Charts) -> Charts:
            rows = np.argsort(numbers[charts.roots])
            old = charts.roots[rows]
            return replace(charts, roots=numbers[old], bends=charts.basis.reordered(charts.bends[rows], orders[old]))

        bent = self.charts.roots
        corners = np.take_along_axis(self.corners, orders[bent, :, None], 1)[np.argsort(numbers[bent])]
        is_true = np.take_along_axis(self.is_true, self.charts.basis.cell.facets_under(orders), 1)[np.argsort(numbers)]
        return TrueShape(renumbered(self.charts), renumbered(self.misfit), is_true, corners)
