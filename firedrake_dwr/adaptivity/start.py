"""Where a run begins: on its first grids, or on those of an earlier result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import UnsupportedError
from ..meshes.forest import Forest
from ..meshes.grid import Grid, Grids, merged_times, shortest_steps
from ..sweeps.discretisation import Discretisation
from ..sweeps.guesses import Guess, solution_as_guess
from ..sweeps.record import Record
from ..sweeps.solution import Solution


@dataclass(frozen=True)
class Start:
    """The first loop's grids, and Newton's guess there."""

    grids: Grids
    guess: Guess | None = None


def check_start(earlier: Record, discretisation: Discretisation) -> None:
    """Refuses a result that is not on the same mesh, or not of the same kind of unknown."""
    forest = earlier.primal.grid.forest
    if not _same_roots(forest, discretisation.forest):
        raise ValueError("start= is the result of a problem on another mesh, or on other ranks. Use the same mesh.")
    element = discretisation.equation.element
    if earlier.primal.element is not element.with_degree(earlier.primal.element.degree):
        raise ValueError("start= is the result of a problem whose unknown has other fields or another element family.")
    if earlier.steady != discretisation.steady:
        kinds = ("steady", "time-dependent") if earlier.steady else ("time-dependent", "steady")
        raise ValueError(
            "start= is the result of a {} run, but this one is {}. Pass its solution, result.at(), as `initial` "
            "instead.".format(*kinds)
        )


def started(first: Grids, earlier: Record, discretisation: Discretisation, needs_patches: bool) -> Start:
    """A start that is as fine as both the first grids, which follow the present data, and those of a checked result.

    The subproblems upstream are given that result's solutions as their guesses.
    """
    forest = first.grid.forest
    old = earlier.primal
    grid = _finer_of(first.grid, old.grid)
    if needs_patches and not all(grid.for_each_mesh(partial(_is_in_patches, forest))):
        raise UnsupportedError("With PaperEstimator, start= must be the result of a run with that estimator.")
    upstream = list(first.upstream)
    rises = list(first.rises)
    for number, (own, stored) in enumerate(zip(discretisation.upstream, earlier.upstream, strict=False)):
        its_grid = stored.solution.grid
        if not (_same_roots(its_grid.forest, own.forest) and own.could_have_stored(stored)):
            continue
        own.start_from(stored, own.forest)
        rises[number] = stored.rise
        if own.steady:
            leaves = own.forest.overlay(its_grid.leaves[0], upstream[number].leaves[0])
            upstream[number] = replace(upstream[number], leaves=[leaves])
        else:
            upstream[number] = _finer_of(upstream[number], its_grid)
    space_degree, time_degree = map(max, first.degrees, earlier.grids.degrees)
    solution = Solution(replace(old.grid, forest=forest), old.element, old.time, old.values)
    return Start(Grids(grid, upstream, (space_degree, time_degree), tuple(rises)), partial(solution_as_guess, solution))


def _same_roots(first: Forest, second: Forest) -> bool:
    """Whether the keys of one name the same cells in the other. The coordinates may have moved."""
    same_ranks = (first.comm.size, first.comm.rank) == (second.comm.size, second.comm.rank)
    return same_ranks and first.cell is second.cell and np.array_equal(first.roots.vertices, second.roots.vertices)


def _finer_of(grid: Grid, old: Grid) -> Grid:
    """The first grid, whose slabs share one mesh, with the ends and the cells of an old one. Its span may differ."""
    times = merged_times(grid.times, old.times, shortest_steps(old.times, old.times))
    meshes = old.for_each_mesh(lambda leaves: grid.forest.overlay(leaves, grid.leaves[0]))
    slabs = np.searchsorted(old.times[1:-1], (times[:-1] + times[1:]) / 2)
    return Grid(grid.forest, times, [meshes[slab] for slab in slabs])


def _is_in_patches(forest: Forest, leaves: np.ndarray) -> bool:
    families = forest.families(leaves, np.full(len(leaves), True))
    return families.size == len(leaves) and forest.is_isotropic(leaves)
