"""An error in the goals, split among the time steps and the cells of one grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from ..meshes.grid import Grid
from ..meshes.leaf_mesh import own_stretch
from ..parallel import summed_over_ranks


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalErrors:
    """Each rank has the errors of all steps, and those of its own cells. A sum over the cells is collective.

    Attributes:
        steps: [goal, slab], the error that each slab's time step causes.
        cells: For each slab, [goal, local cell]: the error that each cell causes.
        by_direction: For each slab, [goal, local cell, direction]: `cells`, split among the directions in which a cell
            can be cut. None if it was not split.
        comm: The ranks among which the cells are spread.
    """

    steps: np.ndarray
    cells: list[np.ndarray]
    by_direction: list[np.ndarray] | None = None
    comm: MPI.Comm

    @classmethod
    def from_directions(cls, steps: np.ndarray, by_direction: list[np.ndarray], comm: MPI.Comm) -> LocalErrors:
        """From `[goal, local cell, direction]` for each slab. A single direction stands for no split."""
        cells = [errors.sum(2) for errors in by_direction]
        if all(errors.shape[2] == 1 for errors in by_direction):
            return cls(steps=steps, cells=cells, comm=comm)
        return cls(steps=steps, cells=cells, by_direction=by_direction, comm=comm)

    @classmethod
    def of_steps(cls, steps: np.ndarray, grid: Grid) -> LocalErrors:
        """Errors `[goal, slab]` that no cell has a share in."""
        cells = [np.zeros((len(steps), len(leaves))) for leaves in grid.local_leaves]
        return cls(steps=steps, cells=cells, comm=grid.forest.comm)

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
        return self._sums[0].sum(0)

    def on_meshes(self) -> np.ndarray:
        """[goal, slab]: Σ|η| over each slab's cells."""
        return self._sums[1].T

    def absolute_sum(self) -> np.ndarray:
        """[goal]: Σ|η| over all steps and cells."""
        return abs(self.steps).sum(1) + self._sums[1].sum(0)

    @cached_property
    def _sums(self) -> np.ndarray:
        """[signed or absolute, slab, goal]"""
        local = [[cells.sum(1) for cells in self.cells], [abs(cells).sum(1) for cells in self.cells]]
        return summed_over_ranks(self.comm, np.array(local))

    @cached_property
    def norm_in_space(self) -> np.ndarray:
        """[goal]: (Σ η²)^½ over the cells of all slabs."""
        # Scaled, so that the squares cannot overflow.
        scales = self.on_meshes().max(1).clip(min=1e-300)
        squares = np.sum([((cells / scales[:, None]) ** 2).sum(1) for cells in self.cells], axis=0)
        return scales * np.sqrt(summed_over_ranks(self.comm, squares))

    def of_goals(self, rows: slice) -> LocalErrors:
        return LocalErrors.from_directions(self.steps[rows], [errors[rows] for errors in self.directions()], self.comm)

    def sizes(self) -> LocalErrors:
        """Without the signs."""
        return LocalErrors.from_directions(abs(self.steps), list(map(abs, self.directions())), self.comm)

    def scaled(self, factors: np.ndarray) -> LocalErrors:
        """Multiplied by a factor for each goal. Errors that have a single row count for every goal."""
        by_direction = [factors[:, None, None] * errors for errors in self.directions()]
        return LocalErrors.from_directions(factors[:, None] * self.steps, by_direction, self.comm)

    def on_first_rank(self) -> LocalErrors | None:
        """Gather the errors of all cells on rank 0; None elsewhere. Collective."""
        of_ranks = [self.directions()] if self.comm.size == 1 else self.comm.gather(self.directions())
        if of_ranks is None:
            return None
        return LocalErrors.from_directions(self.steps, list(map(np.hstack, zip(*of_ranks, strict=True))), MPI.COMM_SELF)

    def spread_over(self, comm: MPI.Comm) -> LocalErrors:
        """This rank's share, of errors that it has for all cells."""
        own = [errors[:, own_stretch(errors.shape[1], comm)].copy() for errors in self.directions()]
        return LocalErrors.from_directions(self.steps, own, comm)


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
    return LocalErrors.from_directions(join([term.steps for term in terms]), by_direction, terms[0].comm)


def in_directions(errors: np.ndarray, count: int) -> np.ndarray:
    """`errors[..., direction]` with so many directions: as they are, or else their sum shared evenly."""
    if errors.shape[-1] == count:
        return errors
    return (errors.sum(-1, keepdims=True) / count).repeat(count, -1)
