"""From a plan to meshes and times, with geometric grading towards singularities."""

from __future__ import annotations

import numpy as np

from ...meshes.forest import Axis, Forest, along, axes_of
from ...meshes.grid import Grid
from ...meshes.refinement_limits import RefinementLimits
from ...parallel import concatenated, largest_over_ranks
from .grid_errors import GridErrors
from .groups import Demand
from .model import Model, Plan

DOMINANT = 4
"""A cell with so many times its siblings' error, twice in the same corner, lies on a singularity. Likewise a slab."""
LEAST_SINGULAR_SHARE = 0.01
"""A cell at a singularity has at least this share of its mesh's error. Smaller errors may dominate by chance."""
SINGULAR_RATE = 1.5
"""The order at which its error falls: about that of a re-entrant corner, 4/3."""
MOST_GRADED_LEVELS = 6
"""In one step, in case the singularity lies only near the corner."""


def grid_for(errors: GridErrors, model: Model, plan: Plan, limits: RefinementLimits) -> Grid:
    """The grid that a model's plan stands for. Collective."""
    grid = errors.grid
    groups = model.groups
    meshes: list[np.ndarray] = []
    for group, multiplier in zip(plan.groups, plan.cell_multipliers, strict=True):
        leaves = _mesh_for(grid.forest, groups.demands[group], model, multiplier, limits)
        if meshes and np.array_equal(leaves, meshes[-1]):
            leaves = meshes[-1]
        meshes += [leaves] * (groups.last[group] - groups.first[group])
    times = _times_for(errors, plan.bisections, model.in_time.worth(errors.time, plan.slab_multipliers))
    old_slabs = np.searchsorted(grid.times, times[:-1], side="right") - 1
    return Grid(grid.forest, times, [meshes[slab] for slab in old_slabs])


def _mesh_for(forest: Forest, demand: Demand, model: Model, multiplier: float, limits: RefinementLimits) -> np.ndarray:
    """Each rank cuts and merges the leaves of its own roots. All then balance the whole mesh."""
    errors, merges = demand.by_axis(forest.cell)
    levels = limits.levels(forest, demand.leaves)
    halvings = model.in_space.cuts(errors, multiplier, merges, model.most_halvings).astype(int)
    worth = model.in_space.worth(errors.shape[1] * errors, multiplier) * (halvings > 0)
    if errors.shape[1] > 1:
        halvings, worth = map(forest.cell.by_direction, (halvings, worth))
    wanted = np.minimum(levels + halvings, np.maximum(levels, limits.deepest(forest)))
    graded = _graded(forest, demand, worth, limits)

    leaves, wanted = _merged(forest, demand.leaves, wanted, limits)
    while (too_coarse := wanted > limits.levels(forest, leaves)).any():
        parents, _, children = forest.cut(leaves, too_coarse)
        kept = ~too_coarse.any(1)
        leaves = np.concatenate([leaves[kept], children])
        wanted = np.concatenate([wanted[kept], wanted[parents]])
    leaves = refined_towards(forest, leaves[forest.order(leaves)], graded, limits)
    return forest.balanced(concatenated(forest.comm, leaves), limits.by_direction)


def _merged(
    forest: Forest, leaves: np.ndarray, wanted: np.ndarray, limits: RefinementLimits
) -> tuple[np.ndarray, np.ndarray]:
    """The leaves and their wanted levels, once no family is finer than all its members want."""
    while (too_fine := wanted < limits.levels(forest, leaves)).any():
        # Whole families first, so that cells keep their shape where they can.
        for axis in dict.fromkeys([None, *axes_of(wanted)]):
            families = forest.families(leaves, along(too_fine, axis).min(1), axis)
            if len(families):
                break
        else:
            break
        kept = np.isin(np.arange(len(leaves)), families, invert=True)
        leaves = np.concatenate([leaves[kept], forest.parents(leaves[families[:, 0]], axis)])
        wanted = np.concatenate([wanted[kept], wanted[families].max(1)])
    return leaves, wanted


def refined_towards(forest: Forest, leaves: np.ndarray, small: np.ndarray, limits: RefinementLimits) -> np.ndarray:
    """The leaves, refined until none is coarser than one of the `small` cells that it overlaps."""
    while len(small):
        leaf, other = forest.overlapping(leaves, small)
        too_coarse = np.zeros((len(leaves), limits.directions(forest)), dtype=bool)
        np.logical_or.at(too_coarse, leaf, limits.levels(forest, leaves[leaf]) < limits.levels(forest, small[other]))
        if not too_coarse.any():
            break
        leaves = forest.refined(leaves, too_coarse)
    return leaves


def _graded(forest: Forest, demand: Demand, worth: np.ndarray, limits: RefinementLimits) -> np.ndarray:
    """Small cells to refine towards. At a singularity the error falls slowly, but all of it is in one child."""
    small = demand.leaves.copy()
    levels = forest.axis_levels(demand.leaves)
    room = (limits.deepest(forest) - limits.levels(forest, small)).clip(0, MOST_GRADED_LEVELS)
    is_graded = np.zeros(len(small), dtype=bool)
    if demand.errors.shape[1] == 1:
        least = LEAST_SINGULAR_SHARE * forest.comm.allreduce(demand.errors.sum())
    else:  # A singular edge spreads its error over all the cells along it.
        least = LEAST_SINGULAR_SHARE * largest_over_ranks(forest.comm, demand.errors.max(initial=0))
    for axis, errors in zip(axes_of(worth), demand.errors.T, strict=True):
        rows = np.flatnonzero((along(worth, axis)[:, 0] > 0) & (errors > least) & (along(levels, axis).min(1) > 1))
        rows = rows[_stay_in_a_corner(forest, demand.leaves[rows], axis)]
        rows = rows[_dominate(forest, demand.leaves, errors, rows, axis)]
        depths = np.zeros(len(small), dtype=int)
        depths[rows] = np.minimum(np.ceil(along(worth, axis) / SINGULAR_RATE), along(room, axis))[rows, 0]
        for level in range(depths.max(initial=0)):
            keys = small[depths > level]
            small[depths > level] = forest.child(keys, forest.child_number(keys, axis), axis)
        is_graded |= depths != 0
    return small[is_graded]


def _stay_in_a_corner(forest: Forest, keys: np.ndarray, axis: Axis) -> np.ndarray:
    """Whether each cell lies in the corner of its parent in which that lies in its own."""
    corner = forest.child_number(keys, axis)
    return (corner == forest.child_number(forest.parents(keys, axis), axis)) & (corner < len(forest.cell.vertices))


def _dominate(forest: Forest, leaves: np.ndarray, errors: np.ndarray, rows: np.ndarray, axis: Axis) -> np.ndarray:
    """Whether these leaves have far more error than their siblings."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    if axis is None:
        of_siblings = (forest.family_sums(leaves, errors) - errors)[rows]
        return errors[rows] > DOMINANT * of_siblings / (forest.family_size - 1)
    # A sibling may be cut differently, so errors are compared for equal volumes.
    keys = leaves[rows]
    sibling = forest.child(forest.parents(keys, axis), 1 ^ forest.child_number(keys, axis), axis)
    beside = forest.holding(leaves, sibling)
    volumes = 2.0 ** ((forest.axis_levels(leaves[beside]) - forest.axis_levels(keys)) @ forest.cell.factor_dims)
    return errors[rows] > DOMINANT * errors[beside] * volumes


def _times_for(errors: GridErrors, bisections: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """The slabs' ends after `bisections[slab]`, graded towards singular times."""
    times = errors.grid.times
    steps = np.diff(times)
    counts = 2**bisections
    slab = np.arange(len(steps)).repeat(counts)
    place_in_slab = np.arange(len(slab)) - (np.cumsum(counts) - counts)[slab]
    found = [times[slab] + steps[slab] * place_in_slab / counts[slab], times[-1:]]
    depths = np.minimum(np.ceil(worth / SINGULAR_RATE).clip(max=MOST_GRADED_LEVELS), errors.bisections_left)
    for inward, ends in (1, times[:-1]), (-1, times[1:]):
        # Steps that double away from a time, while the errors fall, show a singularity there.
        is_singular = worth > 0
        is_singular &= errors.time > DOMINANT * np.maximum(_shifted(errors.time, 1), _shifted(errors.time, -1))
        is_singular &= abs(_shifted(steps, inward) / steps - 1) < 1e-6
        is_singular &= _shifted(steps, 2 * inward) > 0.9 * steps
        for level in range(1, 1 + int((depths * is_singular).max())):
            is_new = is_singular & (bisections < level) & (level <= depths)
            found.append((ends + inward * steps * 0.5**level)[is_new])
    return np.unique(np.concatenate(found))


def _shifted(values: np.ndarray, offset: int) -> np.ndarray:
    """For each slab, the value of the one so many later; zero past the ends."""
    width = abs(offset)
    return np.pad(values, width)[width + offset :][: len(values)]
