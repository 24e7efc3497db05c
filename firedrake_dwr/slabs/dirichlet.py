"""An equation's Dirichlet data on one space."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..forms.conditions import Dirichlet
from ..kernels.points import Points, PointValues
from ..kernels.rules import Rule
from ..kernels.variations import Variation
from ..meshes.labels import Entities
from ..quadrature.search import Data
from ..spaces.space import Space
from ..spaces.time_basis import TimeBasis
from .slab import Sensitivity, Slab


class BoundaryData:
    """g(xᵢ, t) − level at the nodes xᵢ of the `fixed` dofs. A later condition overrides an earlier one.

    For a flux, g stands for the data's normal part, and the dof is that times the facet's size there.
    """

    def __init__(
        self, conditions: list[Dirichlet], values: list[PointValues], rule: Rule, space: Space, offset: float = 0.0
    ) -> None:
        self._values = values
        self._rule = rule
        self.space = space
        self._offset = offset
        self.dofs: list[np.ndarray] = []
        """for each condition"""
        self._steady: dict[int, np.ndarray] = {}
        self._points = []
        self._entries = []
        self._facet_counts = []
        self._normals: dict[int, Any] = {}
        self.sizes = np.ones((space.owned_size, 1))
        """of each dof, for g = 1"""
        for number, bc in enumerate(conditions):
            facets = np.isin(space.mesh.local.root_facets, bc.facets(space.mesh.forest.roots))
            dofs = _dofs(space, bc, facets)
            if space.element.blocks[bc.block].is_hdiv:
                areas = space.areas(dofs)
                self.sizes[dofs, 0] = np.linalg.norm(areas, axis=1)
                normals = self._normals[number] = areas / self.sizes[dofs]
            else:
                normals = space.normals(facets)[dofs] if bc.holds_normal else None
            self.dofs.append(dofs)
            self._points.append(nodes_of(space, dofs, normals))
            self._entries.append((np.arange(dofs.sum()), space.component[dofs] - bc.components.start))
            self._facet_counts.append(space.comm.allreduce(int(facets.sum())))
        self.fixed = np.any([np.zeros(space.owned_size, dtype=bool), *self.dofs], axis=0)

    def on_slab(self, slab: Slab, time: TimeBasis) -> np.ndarray:
        """[dof, time], zero but at the fixed dofs: interpolated in time, or projected where the nodes would miss it."""
        values = np.zeros((self.space.owned_size, time.size))
        for number, dofs in enumerate(self.dofs):
            edges = self._intervals(number, slab)
            if edges is None:
                values[dofs] = self.at(number, slab.start + slab.step * time.nodes) - self._offset
            else:
                data = self._values[number]
                points = self._points[number]
                projected = data.projected(points, slab.start, slab.step, edges, time)
                values[dofs] = self._of_dofs(number, projected) - self._offset
        return values * self.sizes

    def sensitivity(self, slab: Slab, time: TimeBasis, weights: np.ndarray, variation: Variation) -> list[Sensitivity]:
        """The derivative in some data of `on_slab`, summed with weights in the shape of that."""
        found = []
        for number, at_points in self._varied(weights, variation):
            data = self._values[number]
            points = self._points[number]
            edges = self._intervals(number, slab)
            if edges is not None:
                weighed = data.sensitivity_projected(points, slab.start, slab.step, edges, at_points, variation)
                found.append(Sensitivity(slab.start, slab.step, weighed))
                continue
            instants = [(slab.start, at_points.sum(2))]
            if not data.is_steady:
                instants = list(zip(slab.start + slab.step * time.nodes, np.moveaxis(at_points, 2, 0), strict=True))
            found += [Sensitivity(at, 0.0, data.sensitivity_at(points, at, part, variation)) for at, part in instants]
        return found

    def sensitivity_at(self, time: float, weights: np.ndarray, variation: Variation) -> list[Sensitivity]:
        """The derivative in some data of g at an instant, summed with `weights[dof, 1]`."""
        return [
            Sensitivity(time, 0.0, self._values[n].sensitivity_at(self._points[n], time, at_points[..., 0], variation))
            for n, at_points in self._varied(weights, variation)
        ]

    def _varied(self, weights: np.ndarray, variation: Variation) -> Iterator[tuple[int, np.ndarray]]:
        """Each condition that the variation changes, with the weights [point, component, time] of its data."""
        weights = weights * self.sizes
        for number in reversed(range(len(self.dofs))):
            own = weights[self.dofs[number]]
            weights[self.dofs[number]] = 0  # It overrides the earlier ones.
            if not self._values[number].changes_with(variation):
                continue
            if number in self._normals:
                yield number, self._normals[number][..., None] * own[:, None]
            else:
                at_points = np.zeros((len(own), self._values[number].components, own.shape[1]))
                at_points[self._entries[number]] = own
                yield number, at_points

    def _of_dofs(self, number: int, values: np.ndarray) -> np.ndarray:
        """One condition's dofs, from its data [point, component, …]."""
        if number in self._normals:
            return np.einsum("pc,pc...->p...", self._normals[number], values)
        return values[self._entries[number]]

    def at(self, number: int, times: np.ndarray) -> np.ndarray:
        """[its dof, time]: one condition's g."""
        data = self._values[number]
        points = self._points[number]
        if data.is_steady:
            if number not in self._steady or not data.never_changes:
                self._steady[number] = self._of_dofs(number, data.at(points, times[0]))[:, None]
            return self._steady[number].repeat(len(times), 1)
        return np.stack([self._of_dofs(number, data.at(points, time)) for time in times], 1)

    def _intervals(self, number: int, slab: Slab) -> np.ndarray | None:
        """The edges, from 0 to 1, on which to project a condition in time; None if its nodes will do."""
        data = self._values[number].data
        rule = self._rule
        if not (rule.effort and slab.step and _escapes_nodes(data, slab)):
            return None
        return data.edges(slab.start, slab.step, self._facet_counts[number], rule.time, self.space.element.cell.dim)


def nodes_of(space: Space, dofs: np.ndarray | slice, normals: np.ndarray | None = None) -> Points:
    """The points at which some owned dofs lie."""
    return Points(space.mesh.local, space.cell_of_dof[dofs], space.dofs.nodes, space.node_of_dof[dofs], normals)


def _dofs(space: Space, bc: Dirichlet, facets: np.ndarray) -> np.ndarray:
    dofs = space.dofs_on(facets, bc.components)
    for label in bc.labels:
        if isinstance(label, Entities):
            dofs |= space.dofs_in(label, bc.components)
    return dofs


def _escapes_nodes(data: Data, slab: Slab) -> bool:
    """Whether the data has readings, a jump or a pulse inside the slab."""
    timeline = data.whole_timeline
    ends = np.array([slab.start, slab.end])
    if len(timeline.readings_within(*ends)) or any(len(field.times_within(*ends)) for field in data.snapshots):
        return True
    return bool(timeline) and bool(len(timeline.switches(ends, kinks=False)) or len(timeline.slab_cuts(ends)))
