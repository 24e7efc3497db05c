"""Layers along Dirichlet boundaries that are far thinner than the cells.

Until one is resolved its error does not fall with halving, and it spoils the indicators everywhere else. So it gets a
step of its own, which costs one cell for each level.
"""

from __future__ import annotations

import numpy as np

from ...meshes.forest import Forest
from ...meshes.grid import Grid
from ...meshes.refinement_limits import RefinementLimits
from ...sweeps.record import Solution
from .building import DOMINANT, refined_towards
from .groups import ALIKE
from .smoothness import decays_by_direction

UNRESOLVED = 0.37
"""The ratio of the highest mode across a cell to the one below. A parabola whose vertex is at the wall has 0.26."""
LEAST_SHARE, LEVELS = 0.3, 6
"""Of the whole error, for the cells in layers; and how much thinner those become in one step."""


def into_layers(
    solution: Solution,
    errors: list[np.ndarray],
    total: float,
    walls: np.ndarray,
    cuts: RefinementLimits,
    is_unseen: bool,
) -> Grid | None:
    """From `errors[slab][leaf, direction]`, and facets of the roots. None if no such layer matters.

    A layer `is_unseen` in the solution if it is the dual's, or if a weak wall lets the solution ignore it.
    """
    grid, forest = solution.grid, solution.grid.forest
    if cuts.directions(forest) == 1 or not len(walls):
        return None
    sides = {id(leaves): leaves for leaves in grid.leaves}
    sides = {key: _wall_sides(forest, leaves, walls) for key, leaves in sides.items()}
    at_walls = [
        (sides[id(leaves)] >= 0) & (own > ALIKE * np.sort(own)[:, -2:-1])
        for leaves, own in zip(grid.leaves, errors, strict=True)
    ]
    across = _in_layers(solution, errors, at_walls, LEAST_SHARE * total)
    if not across and is_unseen:
        across = [chosen & (own > own.sum(1).mean()) for own, chosen in zip(errors, at_walls, strict=True)]
    if not any(map(np.any, across)):
        return None
    # All slabs get the layers of all: they stay where they are, and slabs that share a mesh go on sharing it.
    thin = [_thinned(forest, k, np.where(c, sides[id(k)], -1), cuts) for k, c in zip(grid.leaves, across, strict=True)]
    small, meshes = np.unique(np.concatenate(thin)), {id(leaves): leaves for leaves in grid.leaves}
    meshes = {key: forest.balanced(refined_towards(forest, k, small, cuts), True) for key, k in meshes.items()}
    return Grid(forest, grid.times, [meshes[id(leaves)] for leaves in grid.leaves])


def _in_layers(
    solution: Solution, errors: list[np.ndarray], at_walls: list[np.ndarray], least: float
) -> list[np.ndarray]:
    """Those of the cells that do not resolve the solution; nothing unless they have more than the least error."""

    def matter(masks: list[np.ndarray]) -> bool:
        return sum(own[chosen].sum() for own, chosen in zip(errors, masks, strict=True)) > least

    if not matter(at_walls):
        return []
    found = [chosen & _unresolved(solution, slab, errors[slab], chosen) for slab, chosen in enumerate(at_walls)]
    return found if matter(found) else []


def _wall_sides(forest: Forest, leaves: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """[leaf, direction]: the one side on which a wall lies, or -1."""
    at_wall = np.isin(forest.root_facets(leaves), walls).reshape(len(leaves), -1, 2)
    return np.where(at_wall.sum(2) == 1, at_wall.argmax(2), -1)


def _unresolved(solution: Solution, slab: int, errors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    if solution.element.degree > 1 and chosen.any():
        return decays_by_direction(solution, slab) > UNRESOLVED
    # Linear elements have too few modes, so the indicators must tell.
    others = errors[~chosen.any(1)].sum(1)
    return errors > DOMINANT * (others.mean() if len(others) else np.inf)


def _thinned(forest: Forest, leaves: np.ndarray, sides: np.ndarray, cuts: RefinementLimits) -> np.ndarray:
    keys, sides = leaves[sides.max(1) >= 0], sides[sides.max(1) >= 0]
    for _ in range(LEVELS):
        for axis, going in enumerate(((sides >= 0) & cuts.allowed(forest, keys)).T):
            keys[going] = forest.child(keys[going], sides[going, axis], axis)
    return keys
