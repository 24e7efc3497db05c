"""Brings a slab's solution within its bounds at every point and time, and not only at the nodes.

Against a bound that varies it is lifted by what it lacks in each cell. Then it is projected within the constant ones.
The next slab starts from the solution as it was, so what this adds to the mass does not pile up.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..forms.bounds import Bound
from ..meshes.lagrange import lagrange
from ..parallel import anywhere
from ..spaces.projection import BoundedProjection
from ..spaces.vertices import Vertices
from .assembler import SlabAssembler
from .bounds import SlabBounds, in_control_points
from .gaps import Gaps, in_highest_degrees
from .slab import Slab

ROUNDING = 1e-12
"""A component may pass a bound by this share of its size."""


class Limiter:
    """For an assembler's space. All methods are collective."""

    max_lifts = 10
    """A hanging node gets only half of a lift, or less. So further ones follow, and each is several times too high."""
    further_lifts = 4
    extra_degrees = 2
    """A bound that varies is interpolated in so many degrees more than the solution."""

    def __init__(self, assembler: SlabAssembler, bounds: SlabBounds) -> None:
        self._assembler = assembler
        self._space = assembler.space
        self._bounds = bounds
        self._ranges: dict[int, list[float]] = {}
        """The constant bounds of each component that has any."""
        for bound in bounds.bounds:
            if bound.number is not None:
                self._ranges.setdefault(bound.component, [-np.inf, np.inf])[bound.row] = bound.number
        self._projections = {
            component: BoundedProjection(self._space, component, assembler.time.basis, assembler.constraints.fixed)
            for component in self._ranges
        }

    def __call__(self, slab: Slab, values: np.ndarray) -> np.ndarray:
        """The free values of a function within the bounds, which is the given one if that is."""
        values = self._lifted(slab, values)
        for component, (lower, upper) in self._ranges.items():
            values = self._projections[component](values, lower, upper)
        return values

    def transposed(self, slab: Slab, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Its transposed derivative at some free values, times weights for the result's. A lift counts as fixed."""
        values = self._lifted(slab, values)
        for component, (lower, upper) in self._ranges.items():
            weights = self._projections[component].transposed(values, lower, upper, weights)
        return weights

    def _lifted(self, slab: Slab, values: np.ndarray) -> np.ndarray:
        for bound in (bound for bound in self._bounds.bounds if bound.number is None):
            noise = ROUNDING * self._assembler.constraints.components.maxima(values)[bound.component]
            for number in range(self.max_lifts):
                lacking = self.gaps(bound, slab, self._space.to_cells(values)).lacking
                if not anywhere(self._space.comm, (lacking > noise).any()):
                    break
                values = values + self.lift(bound, (self.further_lifts if number else 1) * lacking)
        return values

    def gaps(self, bound: Bound, slab: Slab, cells: np.ndarray) -> Gaps:
        """How far some cell values lie inside a bound."""
        basis, dofs = self._bounds.in_cells(bound.component)
        time = self._assembler.time
        lattice = lagrange(basis.cell, basis.degree + self.extra_degrees)
        instants = (
            time
            if self._assembler.forms.bounds[bound].values.is_steady
            else time.in_degree(time.degree + self.extra_degrees)
        )
        own = bound.side * instants.interpolate(time, basis.values(lattice.nodes) @ cells[:, dofs])
        limits = bound.side * self._bounds.values(bound, slab.start + slab.step * instants.nodes, lattice)
        highest, is_rough, spikes, most_beyond_trend = self._bounds.tops(bound, slab, lattice)
        seen = Gaps.at_kink * in_highest_degrees(lattice, None if instants is time else instants.basis, limits, 2)
        # A bound that drops away would make its interpolant swing.
        limits = np.maximum(limits, own.min((1, 2), keepdims=True) - np.ptp(own, axis=(1, 2), keepdims=True))
        highest = np.maximum(np.nan_to_num(highest, nan=np.inf, posinf=np.inf), limits.max((1, 2)))
        lives = np.ones(len(own), dtype=bool)
        if (support := self._space.element.block_of(bound.component).support) is not None:
            lives = self._space.mesh.local.carry(support)
        above = np.where(is_rough & np.isfinite(highest), highest - limits.max((1, 2)), 0.0)
        # The solution may be lower at the bound's top than at its highest sample.
        above += np.minimum(above, np.ptp(own, axis=(1, 2)))
        return Gaps(
            basis=lattice,
            time=instants.basis,
            values=(own - limits) * lives[:, None, None],
            varies_in_time=instants is not time,
            most_lacking=highest - in_control_points(lattice, instants.basis, own).min((1, 2)),
            is_rough=is_rough & lives,
            above_samples=lives * np.maximum(spikes - seen, np.minimum(above, most_beyond_trend)),
        )

    def lift(self, bound: Bound, heights: np.ndarray) -> np.ndarray:
        """[dof, 1]: a function away from a bound, which is linear in each cell and has `heights[cell]` or more."""
        space = self._space
        basis, dofs = self._bounds.in_cells(bound.component)
        cells = np.zeros((len(heights), space.element.size, 1))
        cells[:, dofs, 0] = self._vertices.largest_at_corners(heights) @ basis.cell.vertex_weights(basis.nodes).T
        return bound.side * space.from_cells(cells)

    @cached_property
    def _vertices(self) -> Vertices:
        mesh = self._space.mesh
        return Vertices(mesh.comm, mesh.forest.vertex_names(mesh.local.keys))
