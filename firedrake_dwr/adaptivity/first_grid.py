"""The grid of the first loop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..meshes.forest import Forest
from ..meshes.grid import Grid, Grids
from ..meshes.refinement_limits import RefinementLimits
from ..quadrature.search import Data
from ..quadrature.timeline import MOST_INTERVALS, distinct
from ..slabs.systems import Systems
from ..sweeps.discretisation import Discretisation
from ..sweeps.flow import FlowSolver
from .first_mesh import resolving_diffusion, resolving_nonlinear_data, sampled_middles, seeing_dirichlet_data

MOST_NEW_SLABS = 256
"""for each kind of feature. Data that has more is still integrated accurately, and slabs are bisected as needed."""


def with_goal_breaks(discretisation: Discretisation, times: np.ndarray) -> np.ndarray:
    breaks = [time for objective in discretisation.objectives for time in objective.goal.breaks(objective.running)]
    for time in breaks:
        if times[0] < time < times[-1] and abs(times - time).min() > 1e-10 * (times[-1] - times[0]):
            times = np.sort(np.append(times, time))
    return times


def given_grids(discretisation: Discretisation, times: np.ndarray) -> Grids:
    flow = discretisation.flow
    of_flow = _flow_grid(flow, times, flow.forest.root_keys) if flow else None
    grid = _grid(discretisation.forest, _with_stored_jumps(discretisation, times), discretisation.forest.root_keys)
    return Grids(grid, of_flow, discretisation.primal.scheme.degrees)


def _with_stored_jumps(discretisation: Discretisation, times: np.ndarray) -> np.ndarray:
    """Inside a slab, the jump of a coefficient under Dt would be lost. So slabs end at all of those, in any run."""
    stored = discretisation.inputs.data.of(discretisation.problem.terms.stored)
    return _with_ends(times, stored.whole_timeline.possible_jumps(times[[0, -1]]))


def _grid(forest: Forest, times: np.ndarray, leaves: np.ndarray) -> Grid:
    return Grid(forest, times, [leaves] * (len(times) - 1))


def _flow_grid(flow: FlowSolver, times: np.ndarray, leaves: np.ndarray) -> Grid:
    return _grid(flow.forest, times if flow.flow.in_time else times[[0, -1]], leaves)


def following_data(
    discretisation: Discretisation, goals: int, times: np.ndarray, cuts: RefinementLimits
) -> tuple[Grids, bool]:
    """The user's meshes and times, made to follow the data; and whether the meshes resolve every diffusion."""
    problem, flow, of_flow, flow_resolved = discretisation.problem, discretisation.flow, None, True

    def first_mesh(systems: Systems, times: np.ndarray) -> tuple[np.ndarray, bool]:
        equation, inputs = systems.scheme.factory.equation, systems.scheme.factory.inputs
        resolving = resolving_diffusion(equation, inputs, times, cuts)
        leaves = inputs.forest.root_keys if resolving is None else resolving
        return seeing_dirichlet_data(systems, leaves, times, cuts), resolving is not None

    if flow is not None:
        if flow.flow.in_time:
            times = _slab_ends(flow.inputs.data.of(flow.flow.expressions()), times)
        leaves, flow_resolved = first_mesh(flow.primal, sampled_middles(times) if flow.flow.in_time else np.zeros(1))
        of_flow = _flow_grid(flow, times, leaves)
    times = _slab_ends(data_in_time(discretisation), _with_stored_jumps(discretisation, times))
    leaves, resolved = first_mesh(discretisation.primal, sampled_middles(times))
    if not problem.linear or any(objective.nonlinear for objective in discretisation.objectives[:goals]):
        leaves = resolving_nonlinear_data(problem, discretisation.inputs, leaves, times, cuts)
    grids = Grids(_grid(discretisation.forest, times, leaves), of_flow, discretisation.primal.scheme.degrees)
    return grids, resolved and flow_resolved


def in_patches(grids: Grids) -> Grids:
    grid = grids.grid
    return replace(grids, grid=replace(grid, leaves=[grid.forest.children(grid.leaves[0])] * len(grid)))


def data_in_time(discretisation: Discretisation) -> Data:
    problem = discretisation.problem
    terms = problem.terms.volume + [term for objective in discretisation.objectives for term in objective.running]
    return discretisation.inputs.data.of([*(term.integrand for term in terms), *(bc.value for bc in problem.dirichlet)])


def _slab_ends(data: Data, times: np.ndarray) -> np.ndarray:
    """Slabs end where data jumps or bends, and are no longer than its swings."""
    timeline, span = data.timeline, times[[0, -1]]
    switches = data.whole_timeline.switches
    for found in switches(times, kinks=False), switches(times), timeline.readings_within(*span):
        if len(found) <= MOST_NEW_SLABS:
            times = _with_ends(times, found)
    if len(timeline.readings_within(*span)) > MOST_NEW_SLABS:
        for part in data.measured:
            times = _with_ends(times, part.resolved(times, 2, len(times) + MOST_NEW_SLABS // 4))
    times = _with_ends(times, timeline.slab_cuts(times))
    while (long := np.diff(times) * timeline.frequency > 2.02 * np.pi).any() and len(times) < MOST_INTERVALS:
        times = np.union1d(times, (times[1:] + times[:-1])[long] / 2)
    return times


def _with_ends(times: np.ndarray, more: np.ndarray) -> np.ndarray:
    gap = 1e-13 * abs(times).max()
    more = distinct(more[(more > times[0]) & (more < times[-1])], gap)
    after = np.searchsorted(times, more)
    return np.union1d(times, more[np.minimum(times[after] - more, more - times[after - 1]) > gap])
