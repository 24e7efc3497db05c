"""What higher degrees leave at a strong singularity.

Where the solution grows like r^α with a small α, one more degree removes only a share of about 4α/p of the error, and
a halving 1.4α. Neither the estimate nor its check can tell how much is left. Halvings at one point are cheap, though,
and their effects on the goal form a geometric series, whose sum is the error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ...errors import SolveError
from ...meshes.forest import Forest
from ...meshes.grid import Grid
from ...parallel import concatenated, summed_over_ranks
from ...quantities.forward import changes_on
from ...spaces.vertices import Vertices
from ...storage import MemoryBudget
from ...sweeps.discretisation import Discretisation
from ...sweeps.guesses import solution_as_guess
from ...sweeps.local_errors import LocalErrors, absolute_sum
from ...sweeps.marching import Progress, as_phase
from ...sweeps.record import Part, Record
from ...timing import timed
from ..localisation import quotient
from .source import ErrorSource

LEAST_SHARE = 0.02
"""Tips that together have less than this share of Σ|η| are passed over."""
LEVELS = 3
"""The halvings of one stage."""
STAGES = 3
"""The first also gains on what is smooth in the tips' cells, so the series is judged by the last two."""
FAST = 0.3
"""A series with a smaller ratio needs no further stage."""
SLOWEST = 0.95
"""The largest ratio of one stage's change to the last one's. It is that of α = 0.012."""


class Singularities(ErrorSource):
    """The sum of the series beyond the tips' own indicators, as an error of their cells."""

    name = "singularities"
    cause = "the solution is so singular at a point that higher degrees gain little there"
    advice = "Let the run refine further. If the cells there cannot be halved again, round the corner or the contrast"
    harmless = 1.3
    """The estimate has seen all if the first stage changes the goal by less than so many times the tips' |η|."""
    noise = 1e-9
    """Newton's method may leave this share of the goal."""
    reduction = 1e-4
    """A trial starts from u_h, and finds what the finer cells change to this share."""

    @timed("check")
    def before_converging(self, record: Record, budget: MemoryBudget, progress: Progress) -> list[LocalErrors] | None:
        discretisation = self.subproblem
        assert isinstance(discretisation, Discretisation)
        sizes = absolute_sum(record.indicators)
        tips = [_Tips.of(part, quotient(np.ones(len(sizes)), sizes)) for part in record.parts]
        errors = [of_part.errors(of_part.names) for of_part in tips]
        at_tips = absolute_sum(errors)
        if not (at_tips > LEAST_SHARE * sizes).any():
            return None

        def changes(levels: int) -> np.ndarray:
            grids = record.grids.with_parts([of_part.graded(levels) for of_part in tips])
            guess = partial(solution_as_guess, record.primal)
            roughly = discretisation.stopping_at(self.reduction)
            return changes_on(grids, roughly, record, budget, as_phase("corners", progress), guess)

        tried = absolute_sum(of_part.errors(of_part.tried) for of_part in tips)
        known = self.harmless * tried + self.noise * np.abs(record.magnitudes)
        room = min(of_part.room for of_part in tips)
        try:
            left = _sum_ahead(changes, known, room) if room >= 2 * LEVELS else _sum_from_behind(changes)
        except SolveError:  # A trial that fails tells nothing of the loop's own grid.
            return None
        left = np.where(record.goal_is_error, 0.0, left - tried).clip(min=0)
        return [local.scaled(quotient(left, tried)) for local in errors]


def _sum_ahead(changes: Callable[[int], np.ndarray], known: np.ndarray, room: int) -> np.ndarray:
    """[goal]: what endless halvings would change; zero if the first stage shows no more than is `known`."""
    sums = [np.zeros(len(known)), changes(LEVELS)]
    is_slow = abs(sums[1]) > known
    if not is_slow.any():
        return sums[0]
    for stage in range(2, min(STAGES, room // LEVELS) + 1):
        sums.append(changes(stage * LEVELS))
        earlier, last = np.diff(sums[-3:], axis=0)
        if not (is_slow & (_ratio(last, earlier) > FAST)).any():
            break
    return is_slow * abs(sums[-1] + _rest(earlier, last))


def _sum_from_behind(changes: Callable[[int], np.ndarray]) -> np.ndarray:
    """[goal]: what endless halvings would change, by the last two stages that have led to cells which cannot be cut."""
    one_back = changes(-LEVELS)
    return abs(_rest(one_back - changes(-2 * LEVELS), -one_back))


def _ratio(last: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return np.divide(last, earlier, out=np.zeros(len(last)), where=earlier != 0).clip(0, SLOWEST)


def _rest(earlier: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The sum of the geometric series that goes on from two terms."""
    ratio = _ratio(last, earlier)
    return last * ratio / (1 - ratio)


@dataclass(frozen=True)
class _Tips:
    """The vertices of a part's meshes at which its indicators peak. Their `names` come with the largest first."""

    part: Part
    names: np.ndarray
    contrast = 4
    """A vertex is a tip if the cells at it have so many times the mean indicator of the cells around those."""
    max_tips = {1: 64, 2: 16, 3: 2}
    """By dimension, the number that are tried. The others are taken to be like those."""

    @classmethod
    def of(cls, part: Part, weights: np.ndarray) -> _Tips:
        """The tips on the slab whose cells have the most error, in which each goal counts with its weight."""
        assert part.indicators is not None
        comm = part.indicators.comm
        # In single precision, so that rounding cannot choose between equals.
        on_slabs = (weights @ part.indicators.on_meshes()).astype(np.float32)
        slab = int(on_slabs.argmax())
        errors = (weights @ abs(part.indicators.cells[slab])).astype(np.float32).astype(float)
        vertices = Vertices(comm, part.grid.forest.vertex_names(part.grid.local_leaves[slab]))
        sums = vertices.sums(errors)
        is_peak = (sums >= vertices.largest_nearby(sums)) & (sums > LEAST_SHARE**2 * on_slabs[slab])
        peaks, first = np.unique(concatenated(comm, vertices.names[is_peak]), return_index=True)
        peaks = peaks[np.argsort(-concatenated(comm, sums[is_peak])[first], kind="stable")]

        def means(patches: sparse.csr_matrix) -> np.ndarray:
            return quotient(*summed_over_ranks(comm, np.array([patches @ errors, patches @ np.ones(len(errors))])))

        at_peak, in_ring = map(means, vertices.patches(peaks))
        return cls(part, peaks[at_peak > cls.contrast * in_ring])

    @property
    def _forest(self) -> Forest:
        return self.part.grid.forest

    @property
    def tried(self) -> np.ndarray:
        """The names of those that are refined."""
        return self.names[: self.max_tips[self._forest.cell.dim]]

    def _touch(self, names: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """[local cell] of a slab's leaves: whether it has one of the named vertices."""
        return np.isin(self._forest.vertex_names(self.part.grid.own(leaves)), names).max(1)

    def _at_tried(self, leaves: np.ndarray) -> np.ndarray:
        """[leaf]: whether it has a tried tip. Collective."""
        return concatenated(self._forest.comm, self._touch(self.tried, leaves))

    def errors(self, names: np.ndarray) -> LocalErrors:
        """|η| of the cells that have one of some vertices."""
        indicators = self.part.indicators
        assert indicators is not None
        pairs = zip(self.part.grid.for_each_mesh(partial(self._touch, names)), indicators.cells, strict=True)
        cells = [touches * abs(errors) for touches, errors in pairs]
        return LocalErrors(steps=0 * indicators.steps, cells=cells, comm=indicators.comm)

    @property
    def _depth(self) -> int:
        """The level of the finest cell at a tried tip."""
        levels = self.part.grid.for_each_mesh(
            lambda leaves: self._forest.levels(leaves[self._at_tried(leaves)]).max(initial=0)
        )
        return int(max(levels))

    @property
    def room(self) -> int:
        """How often the cells at the tried tips can still be halved."""
        return self._forest.deepest - self._depth

    def graded(self, levels: int) -> Grid:
        """The part's grid with so many more levels at the tried tips. For fewer, all cells as fine as those merge."""
        forest = self._forest
        grid = self.part.grid
        if not len(self.names):
            return grid
        deepest = self._depth + levels

        def regraded(leaves: np.ndarray) -> np.ndarray:
            for _ in range(abs(levels)):
                nothing = np.zeros(len(leaves), dtype=bool)
                if levels > 0:
                    leaves = forest.adapted(leaves, self._at_tried(leaves), nothing)
                    continue
                for axis in range(forest.directions):
                    is_finer = (forest.axis_levels(leaves) > deepest) & (np.arange(forest.directions) == axis)
                    leaves = forest.adapted(leaves, np.zeros_like(is_finer), is_finer)
            return leaves

        return replace(grid, leaves=grid.for_each_mesh(regraded))
