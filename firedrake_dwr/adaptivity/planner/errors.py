"""The errors that a plan is to reduce on one grid, the problem's or its flow's."""

from __future__ import annotations

import numpy as np

from ...meshes.grid import Grid
from ...meshes.refinement_limits import RefinementLimits
from .building import mesh_for, times_for
from .costs import Costs
from .groups import Demand, Groups
from .model import Model, Plan, Rates


class GridErrors:
    """`room` is how often each slab may be bisected. A leaf may be merged `merges` times, as far as `coarsest`."""

    def __init__(
        self,
        grid: Grid,
        time: np.ndarray,
        space: list[np.ndarray],
        room: np.ndarray,
        *,
        cuts: RefinementLimits,
        coarsest: np.ndarray,
        merges: int,
        rate: float,
    ) -> None:
        self.grid, self.time, self.space, self._room, self._cuts = grid, time, space, room, cuts
        forest, meshes = grid.forest, {id(leaves): leaves for leaves in grid.leaves}
        limits = {
            key: np.minimum(merges * cuts.allowed(forest, k), cuts.above(forest, k, coarsest))
            for key, k in meshes.items()
        }
        self._groups = Groups(
            forest, [Demand(k, own, limits[id(k)]) for k, own in zip(grid.leaves, space, strict=True)], rate
        )

    def model(self, costs: Costs, in_space: Rates, in_time: Rates, most: int, flow: Model | None = None) -> Model:
        return Model(
            groups=self._groups,
            steps=np.diff(self.grid.times),
            time_errors=self.time,
            most_bisections=self._room.clip(max=most),
            most_halvings=most,
            costs=costs,
            in_space=in_space,
            in_time=in_time,
            flow=flow,
        )

    def built(self, model: Model, plan: Plan) -> Grid:
        forest, groups = self.grid.forest, self._groups
        meshes: list[np.ndarray] = []
        for group, price in zip(plan.groups, plan.cell_prices, strict=True):
            leaves = mesh_for(forest, groups.demands[group], model.in_space, price, model.most_halvings, self._cuts)
            leaves = meshes[-1] if meshes and np.array_equal(leaves, meshes[-1]) else leaves
            meshes += [leaves] * (groups.last[group] - groups.first[group])
        worth = model.in_time.worth(self.time, plan.slab_prices)
        times = times_for(self.grid.times, plan.bisections, self.time, worth, self._room)
        slabs = np.searchsorted(self.grid.times, times[:-1], side="right") - 1
        return Grid(forest, times, [meshes[slab] for slab in slabs])
