"""An equation's Dirichlet data on one space."""

from __future__ import annotations

import numpy as np

from ..features.boxes import Boxes
from ..features.search import Data
from ..kernels.batch import Batch
from ..kernels.lagrangian import Residual
from ..meshes.grid import TimeBasis
from ..meshes.space import Space
from .slab import Slab


class BoundaryData:
    """g(xᵢ, t) − level at the nodes xᵢ of the `fixed` dofs. A later condition overrides an earlier one."""

    def __init__(self, forms: Residual, space: Space, level: float) -> None:
        self._forms, self._space, self._level = forms, space, level
        self._facets = [
            np.any([space.mesh.whole.facets(label) for label in bc.labels], axis=0) for bc in forms.equation.dirichlet
        ]
        self.dofs = [
            space.dofs_on(facets, bc.components)
            for facets, bc in zip(self._facets, forms.equation.dirichlet, strict=True)
        ]
        """for each condition"""
        self.fixed = np.any([np.zeros(space.owned_size, dtype=bool), *self.dofs], axis=0)

    def on_slab(self, slab: Slab, time: TimeBasis) -> np.ndarray:
        """[dof, time], zero but at the fixed dofs: interpolated in time, or projected where the nodes would miss it."""
        values = np.zeros((self._space.owned_size, time.size))
        for number, dofs in enumerate(self.dofs):
            edges = self._intervals(number, slab)
            if edges is None:
                values[dofs] = self.at(number, slab.start + slab.step * time.nodes) - self._level
            else:
                values[dofs] = self._projected(number, slab, edges, time) - self._level
        return values

    def at(self, number: int, times: np.ndarray) -> np.ndarray:
        """[its dof, time]: one condition's g."""
        space, dofs, data = self._space, self.dofs[number], self._forms.dirichlet[number]
        cells, nodes = space.cell_of_dof[dofs], space.node_of_dof[dofs]
        only, local = np.unique(cells), space.mesh.local
        return np.stack([data.derivative(Batch(local, time), "z", only=only)[cells, nodes, 0] for time in times], 1)

    def _intervals(self, number: int, slab: Slab) -> np.ndarray | None:
        data, factory = self._forms.dirichlet[number].data, self._forms.factory
        if not (factory.rule.effort and slab.step and _escapes_nodes(data, slab)):
            return None
        facets, dim = int(self._facets[number].sum()), self._space.element.cell.dim
        return data.edges(slab.start, slab.step, facets, factory.rule.time, dim)

    def _projected(self, number: int, slab: Slab, edges: np.ndarray, time: TimeBasis) -> np.ndarray:
        space, dofs, own = self._space, self.dofs[number], self._forms.factory.time
        assert own is not None
        owners, owner_of_dof = np.unique(space.cell_of_dof[dofs], return_inverse=True)
        boxes = Boxes.over(space.mesh.local, owners, edges)
        batch = Batch(space.mesh.local, slab.start, slab.step, boxes=boxes)
        moments = self._forms.dirichlet_moments[number].derivative(batch, "z")
        moments = boxes.push([space.element], moments * (boxes.end - boxes.start)[:, None, None])
        return moments[owner_of_dof, space.node_of_dof[dofs]] @ time.values(own.nodes) / time.weights


def _escapes_nodes(data: Data, slab: Slab) -> bool:
    timeline, ends = data.timeline, np.array([slab.start, slab.end])
    if len(timeline.readings_within(*ends)):
        return True
    return bool(timeline) and bool(len(timeline.switches(ends, kinks=False)) or len(timeline.slab_cuts(ends)))
