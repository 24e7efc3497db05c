"""An error in the goals, split among the time steps and the cells of one grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..meshes.grid import Grid


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalErrors:
    """Whole on every rank, as the leaves are.

    Attributes:
        steps: [goal, slab], the error that each slab's time step causes.
        cells: For each slab, [goal, leaf]: the error that each cell causes.
        by_direction: For each slab, [goal, leaf, direction]: `cells`, split among the directions in which a cell can
            be cut. None if it was not split.
    """

    steps: np.ndarray
    cells: list[np.ndarray]
    by_direction: list[np.ndarray] | None = None

    @classmethod
    def from_directions(cls, steps: np.ndarray, by_direction: list[np.ndarray]) -> LocalErrors:
        """From `[goal, leaf, direction]` for each slab. A single direction stands for no split."""
        cells = [errors.sum(2) for errors in by_direction]
        if all(errors.shape[2] == 1 for errors in by_direction):
            return cls(steps=steps, cells=cells)
        return cls(steps=steps, cells=cells, by_direction=by_direction)

    @classmethod
    def of_steps(cls, steps: np.ndarray, grid: Grid) -> LocalErrors:
        """Errors `[goal, slab]` that no cell has a share in."""
        return cls(steps=steps, cells=[np.zeros((len(steps), len(leaves))) for leaves in grid.leaves])

    @classmethod
    def zero(cls, goals: int, grid: Grid) -> LocalErrors:
        return cls.of_steps(np.zeros((goals, len(grid))), grid)

    def directions(self) -> list[np.ndarray]:
        """`by_direction`, with one direction if the cells' errors were not split."""
        return self.by_direction or [cells[..., None] for cells in self.cells]

    def in_time(self) -> np.ndarray:
        """[goal]: the signed sum over the steps."""
        return self.steps.sum(1)

    def in_space(self) -> np.ndarray:
        """[goal]: the signed sum over the cells of all slabs."""
        return np.sum([cells.sum(1) for cells in self.cells], axis=0)

    def absolute_sum(self) -> np.ndarray:
        """[goal]: Σ|η| over all steps and cells."""
        return abs(self.steps).sum(1) + np.sum([abs(cells).sum(1) for cells in self.cells], axis=0)

    def of_goals(self, rows: slice) -> LocalErrors:
        return LocalErrors.from_directions(self.steps[rows], [errors[rows] for errors in self.directions()])

    def sizes(self) -> LocalErrors:
        """Without the signs."""
        return LocalErrors.from_directions(abs(self.steps), list(map(abs, self.directions())))

    def scaled(self, factors: np.ndarray) -> LocalErrors:
        """Multiplied by a factor for each goal. Errors that have a single row count for every goal."""
        by_direction = [factors[:, None, None] * errors for errors in self.directions()]
        return LocalErrors.from_directions(factors[:, None] * self.steps, by_direction)


def absolute_sum(parts: Iterable[LocalErrors]) -> np.ndarray:
    """[goal]: Σ|η| over several grids."""
    return np.sum([errors.absolute_sum() for errors in parts], axis=0)


def added(terms: Sequence[LocalErrors]) -> LocalErrors:
    """The sum of errors on one grid. Where only some are split by direction, the others are shared evenly."""
    return _joined(terms, partial(np.sum, axis=0))


def stacked(rows: Sequence[LocalErrors]) -> LocalErrors:
    """Errors on one grid, with their goals one after another. Unsplit ones are shared evenly among directions."""
    return _joined(rows, np.concatenate)


def _joined(terms: Sequence[LocalErrors], join: Callable[[list[np.ndarray]], np.ndarray]) -> LocalErrors:
    by_direction = []
    for on_slab in zip(*(term.directions() for term in terms), strict=True):
        count = max(errors.shape[2] for errors in on_slab)
        by_direction.append(join([in_directions(errors, count) for errors in on_slab]))
    return LocalErrors.from_directions(join([term.steps for term in terms]), by_direction)


def in_directions(errors: np.ndarray, count: int) -> np.ndarray:
    """`errors[..., direction]` with so many directions: as they are, or else their sum shared evenly."""
    if errors.shape[-1] == count:
        return errors
    return (errors.sum(-1, keepdims=True) / count).repeat(count, -1)
