"""From a plan to meshes and times."""

from __future__ import annotations

import numpy as np

from ..meshes.forest import Forest, levels
from .groups import Demand
from .model import Rates

DOMINANT = 4
"""A cell with so many times its siblings' error, twice in the same corner, lies on a singularity. Likewise a slab."""
SINGULAR_RATE, MOST_GRADED_LEVELS = 1.5, 6


def mesh_for(forest: Forest, demand: Demand, rates: Rates, price: float, most: int, deepest: int) -> np.ndarray:
    leaves, level = demand.leaves, levels(demand.leaves)
    wanted = np.minimum(
        level + rates.halvings(demand.errors, price, demand.merges, most).astype(int), np.maximum(level, deepest)
    )
    graded = _graded(forest, demand, rates.worth(demand.errors, price), deepest)
    while (merged := forest.family_sums(leaves, wanted < levels(leaves)) == forest.family_size).any():
        families = np.flatnonzero(merged).reshape(-1, forest.family_size)
        leaves, wanted, kept = leaves.copy(), wanted.copy(), ~merged
        leaves[families[:, 0]], wanted[families[:, 0]] = forest.parents(leaves[families[:, 0]]), wanted[families].max(1)
        kept[families[:, 0]] = True
        leaves, wanted = leaves[kept], wanted[kept]
    while (coarse := _too_coarse(forest, leaves, wanted, graded)).any():
        finer = forest.refined(leaves, coarse)
        leaves, wanted = finer, wanted[forest.holding(leaves, finer)]
    return forest.balanced(leaves)


def _too_coarse(forest: Forest, leaves: np.ndarray, wanted: np.ndarray, graded: np.ndarray) -> np.ndarray:
    coarse, holders = wanted > levels(leaves), forest.holding(leaves, graded)
    coarse[holders[levels(leaves[holders]) < levels(graded)]] = True
    return coarse


def _graded(forest: Forest, demand: Demand, worth: np.ndarray, deepest: int) -> np.ndarray:
    """Small cells to refine towards. At a singular vertex the error falls slowly, but all of it is in one child."""
    leaves, errors = demand.leaves, demand.errors
    chosen = (worth > 0) & (levels(leaves) > 1) & (errors > 0.01 * errors.sum())
    if chosen.any():
        others = (forest.family_sums(leaves, errors) - errors) / (forest.family_size - 1)
        corner = forest.child_number(leaves)
        chosen &= (errors > DOMINANT * others) & (corner < len(forest.cell.vertices))
        chosen &= corner == forest.child_number(leaves, (levels(leaves) - 1).clip(min=1))
    keys = leaves[chosen]
    more = np.minimum(np.ceil(worth[chosen] / SINGULAR_RATE).clip(max=MOST_GRADED_LEVELS), deepest - levels(keys))
    for level in range(int(more.max(initial=0))):
        keys[more > level] = forest.child(keys[more > level], forest.child_number(keys[more > level]))
    return keys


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
