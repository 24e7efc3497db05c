"""Layers along Dirichlet boundaries that are far thinner than the cells.

Until one is resolved its error does not fall with halving, and it spoils the indicators everywhere else. So it gets a
step of its own, which costs one cell for each level.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from ...meshes.forest import Forest
from ...meshes.grid import Grid
from ...meshes.leaf_mesh import Cells
from ...meshes.refinement_limits import RefinementLimits
from ...parallel import anywhere, concatenated
from ...sweeps.solution import Solution
from .building import DOMINANT, refined_towards
from .groups import ALIKE
from .smoothness import decays_by_direction

UNRESOLVED = 0.37
"""The ratio of the highest mode across a cell to the one below. A parabola whose vertex is at the wall has 0.26."""
LEAST_SHARE = 0.3
"""Layers get a step of their own only if they hold this share of the error. Else an ordinary step gains more."""
LEVELS = 6
"""By how many those cells become thinner in one step. Too many cost little, and a later step merges them."""


def into_layers(
    solution: Solution,
    errors: list[np.ndarray],
    *,
    total: float,
    walls: np.ndarray,
    limits: RefinementLimits,
    is_unseen: bool,
) -> Grid | None:
    """The solution's grid with thinner cells in such layers; None if none matters. Collective.

    Args:
        solution: u_h.
        errors: For each slab, [local cell, direction].
        total: The sum of all errors, also of the steps and of a flow.
        walls: Facets of the roots.
        limits: How cells may be cut.
        is_unseen: Whether a layer may not show in u_h: it is the dual's, or a weak wall lets u_h ignore it.
    """
    grid = solution.grid
    forest = grid.forest
    if limits.directions(forest) == 1 or not len(walls):
        return None
    sides = grid.for_each_mesh(lambda leaves: _wall_sides(forest, grid.own(leaves), walls))
    candidates = []
    for side, on_slab in zip(sides, errors, strict=True):
        second_largest = np.sort(on_slab)[:, -2:-1]
        candidates.append((side >= 0) & (on_slab > ALIKE * second_largest))
    across = _in_layers(solution, errors, candidates, LEAST_SHARE * total)
    if not across and is_unseen:
        across = [
            chosen & (on_slab > _mean(forest.comm, on_slab.sum(1)))
            for on_slab, chosen in zip(errors, candidates, strict=True)
        ]
    if not anywhere(forest.comm, any(map(np.any, across))):
        return None
    # All slabs get the layers of all: they stay where they are, and slabs that share a mesh go on sharing it.
    thin = [
        _thinned(forest, leaves, np.where(chosen, side, -1), limits)
        for leaves, chosen, side in zip(grid.local_leaves, across, sides, strict=True)
    ]
    small = np.unique(concatenated(forest.comm, np.concatenate(thin)))
    meshes = grid.for_each_mesh(lambda leaves: forest.balanced(refined_towards(forest, leaves, small, limits), True))
    return Grid(forest, grid.times, meshes)


def _in_layers(
    solution: Solution, errors: list[np.ndarray], candidates: list[np.ndarray], least: float
) -> list[np.ndarray]:
    """The candidate cells that do not resolve the solution; nothing unless they have more than the least error."""

    def matter(masks: list[np.ndarray]) -> bool:
        local = sum(on_slab[chosen].sum() for on_slab, chosen in zip(errors, masks, strict=True))
        return solution.grid.forest.comm.allreduce(local) > least

    if not matter(candidates):
        return []
    found = [chosen & _unresolved(solution, slab, errors[slab], chosen) for slab, chosen in enumerate(candidates)]
    return found if matter(found) else []


def _wall_sides(forest: Forest, leaves: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """[leaf, direction]: the one end of an interval at which a wall lies, or -1."""
    cell = forest.cell
    at_walls = Cells(forest, leaves).at_walls(walls)
    sides = np.full((len(leaves), forest.directions), -1)
    for direction in np.flatnonzero(cell.factor_dims == 1):
        at_ends = at_walls[:, cell.facet_directions == direction]
        sides[:, direction] = np.where(at_ends.sum(1) == 1, at_ends.argmax(1), -1)
    return sides


def _unresolved(solution: Solution, slab: int, errors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """[local cell, direction]"""
    comm = solution.grid.forest.comm
    if solution.element.degree > 1 and anywhere(comm, chosen.any()):
        return decays_by_direction(solution, slab) > UNRESOLVED
    # Linear elements have too few modes, so the indicators must tell.
    return errors > DOMINANT * _mean(comm, errors[~chosen.any(1)].sum(1))


def _mean(comm: MPI.Comm, errors: np.ndarray) -> float:
    """The mean of some cells' errors on all ranks; infinite if there are none."""
    total, count = comm.allreduce(np.array([errors.sum(), len(errors)]))
    return total / count if count else np.inf


def _thinned(forest: Forest, leaves: np.ndarray, sides: np.ndarray, limits: RefinementLimits) -> np.ndarray:
    """The descendants that lie at the given `sides[leaf, direction]`, of the leaves that have any."""
    has_wall = sides.max(1) >= 0
    keys = leaves[has_wall]
    sides = sides[has_wall]
    for _ in range(LEVELS):
        for axis, is_cut in enumerate(((sides >= 0) & limits.allowed(forest, keys)).T):
            keys[is_cut] = forest.child(keys[is_cut], sides[is_cut, axis], axis)
    return keys
