"""The grid of the first loop."""

from __future__ import annotations

import numpy as np

from ..meshes.grid import Grid, Grids
from ..sweeps.discretisation import Discretisation


def first_grids(discretisation: Discretisation, times: np.ndarray, patches: bool) -> Grids:
    """The user's meshes and times, with a slab's end wherever a goal switches."""
    forest, flow = discretisation.forest, discretisation.flow
    for time in (time for objective in discretisation.objectives for time in objective.goal.breaks(objective.running)):
        if times[0] < time < times[-1] and abs(times - time).min() > 1e-10 * (times[-1] - times[0]):
            times = np.sort(np.append(times, time))
    leaves = forest.children(forest.root_keys) if patches else forest.root_keys
    return Grids(Grid(forest, times, [leaves] * (len(times) - 1)), flow.forest.root_keys if flow else None)
