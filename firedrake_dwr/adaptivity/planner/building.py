"""From a plan to meshes and times."""

from __future__ import annotations

import numpy as np

from ...meshes.forest import Axis, Forest, along, axes_of
from ...meshes.refinement_limits import RefinementLimits
from .groups import Demand
from .model import Rates

DOMINANT = 4
"""A cell with so many times its siblings' error, twice in the same corner, lies on a singularity. Likewise a slab."""
SINGULAR_RATE, MOST_GRADED_LEVELS = 1.5, 6


def mesh_for(
    forest: Forest, demand: Demand, rates: Rates, price: float, most: int, cuts: RefinementLimits
) -> np.ndarray:
    leaves, levels, errors = demand.leaves, cuts.levels(forest, demand.leaves), demand.evened()
    halvings = rates.cuts(errors, price, demand.merges, most).astype(int)
    wanted = np.minimum(levels + halvings, np.maximum(levels, cuts.deepest(forest)))
    graded = _graded(forest, demand, rates.worth(errors.shape[1] * errors, price) * (halvings > 0), cuts)
    leaves, wanted = _merged(forest, leaves, wanted, cuts)
    while (coarse := wanted > cuts.levels(forest, leaves)).any():
        (rows, _, children), kept = forest.cut(leaves, coarse), ~coarse.any(1)
        leaves, wanted = np.concatenate([leaves[kept], children]), np.concatenate([wanted[kept], wanted[rows]])
    return forest.balanced(refined_towards(forest, leaves[forest.order(leaves)], graded, cuts), cuts.by_direction)


def _merged(
    forest: Forest, leaves: np.ndarray, wanted: np.ndarray, cuts: RefinementLimits
) -> tuple[np.ndarray, np.ndarray]:
    """Whole families first, so that cells keep their shape where they can."""
    while (too_fine := wanted < cuts.levels(forest, leaves)).any():
        for axis in dict.fromkeys([None, *axes_of(wanted)]):
            if len(families := forest.families(leaves, along(too_fine, axis).min(1), axis)):
                break
        else:
            break
        kept = np.isin(np.arange(len(leaves)), families, invert=True)
        leaves = np.concatenate([leaves[kept], forest.parents(leaves[families[:, 0]], axis)])
        wanted = np.concatenate([wanted[kept], wanted[families].max(1)])
    return leaves, wanted


def refined_towards(forest: Forest, leaves: np.ndarray, small: np.ndarray, cuts: RefinementLimits) -> np.ndarray:
    """Until no leaf is coarser than a small cell that it overlaps."""
    while len(small):
        leaf, other = forest.overlapping(leaves, small)
        coarse = np.zeros((len(leaves), cuts.directions(forest)), dtype=bool)
        np.logical_or.at(coarse, leaf, cuts.levels(forest, leaves[leaf]) < cuts.levels(forest, small[other]))
        if not coarse.any():
            break
        leaves = forest.refined(leaves, coarse)
    return leaves


def _graded(forest: Forest, demand: Demand, worth: np.ndarray, cuts: RefinementLimits) -> np.ndarray:
    """Small cells to refine towards. At a singularity the error falls slowly, but all of it is in one child."""
    small, levels, more = demand.leaves.copy(), forest.axis_levels(demand.leaves), np.zeros(worth.shape, dtype=int)
    room = (cuts.deepest(forest) - cuts.levels(forest, small)).clip(0, MOST_GRADED_LEVELS)
    for axis, errors, column in zip(axes_of(worth), demand.errors.T, more.T, strict=True):
        share = 0.01 * (errors.sum() if axis is None else demand.errors.max())
        rows = np.flatnonzero((along(worth, axis)[:, 0] > 0) & (errors > share) & (along(levels, axis).min(1) > 1))
        rows = rows[_stay_in_a_corner(forest, demand.leaves[rows], axis)]
        rows = rows[_dominates(forest, demand.leaves, errors, rows, axis)]
        column[rows] = np.minimum(np.ceil(along(worth, axis) / SINGULAR_RATE), along(room, axis))[rows, 0]
        for level in range(column.max()):
            keys = small[column > level]
            small[column > level] = forest.child(keys, forest.child_number(keys, axis), axis)
    return small[more.any(1)]


def _stay_in_a_corner(forest: Forest, keys: np.ndarray, axis: Axis) -> np.ndarray:
    corner = forest.child_number(keys, axis)
    return (corner == forest.child_number(forest.parents(keys, axis), axis)) & (corner < len(forest.cell.vertices))


def _dominates(forest: Forest, leaves: np.ndarray, errors: np.ndarray, rows: np.ndarray, axis: Axis) -> np.ndarray:
    """Whether these leaves have far more error than their siblings."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    if axis is None:
        return errors[rows] > DOMINANT * (forest.family_sums(leaves, errors) - errors)[rows] / (forest.family_size - 1)
    # The other half may be cut differently, so errors are compared for equal volumes.
    keys = leaves[rows]
    beside = forest.holding(leaves, forest.child(forest.parents(keys, axis), 1 - forest.child_number(keys, axis), axis))
    volumes = 2.0 ** (forest.axis_levels(leaves[beside]) - forest.axis_levels(keys)).sum(1)
    return errors[rows] > DOMINANT * errors[beside] * volumes


def times_for(
    times: np.ndarray, bisections: np.ndarray, errors: np.ndarray, worth: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """`room` is how often each slab may still be bisected."""
    steps, counts = np.diff(times), 2**bisections
    slab = np.arange(len(steps)).repeat(counts)
    found = [times[slab] + steps[slab] * (np.arange(len(slab)) - (np.cumsum(counts) - counts)[slab]) / counts[slab]]
    # Steps that double away from a time, while the errors fall, show a singularity there.
    padded_steps, padded_errors = np.pad(steps, 2), np.pad(errors, 2)
    for side, ends in (1, times[:-1]), (-1, times[1:]):
        (near, far), next_error = (
            (np.roll(padded_steps, -side * n)[2:-2] for n in (1, 2)),
            np.roll(padded_errors, -side)[2:-2],
        )
        singular = (errors > DOMINANT * next_error) & (errors > DOMINANT * np.roll(padded_errors, side)[2:-2])
        singular &= (worth > 0) & (abs(near / steps - 1) < 1e-6) & (far > 0.9 * steps)
        depth = np.minimum(np.ceil(worth / SINGULAR_RATE).clip(max=MOST_GRADED_LEVELS), room) * singular
        for level in range(1, 1 + int(depth.max())):
            found.append((ends + side * steps * 0.5**level)[(bisections < level) & (level <= depth)])
    return np.unique(np.concatenate([*found, times[-1:]]))
