"""What a run has found after a whole loop: all that a checkpoint holds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..meshes.element import Element
from ..meshes.field import Field
from ..meshes.grid import Grid, TimeBasis
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.space import Space
from ..storage import Store
from .history import Loop, header, rows


@dataclass
class Solution:
    """A function of space and time, as the free values of each slab."""

    grid: Grid
    element: Element
    time: TimeBasis
    values: Store
    _space: Space | None = None

    def space(self, slab: int) -> Space:
        leaves = self.grid.leaves[slab]
        if self._space is None or not np.array_equal(self._space.mesh.leaves, leaves):
            self._space = Space(LeafMesh(self.grid.forest, leaves), self.element)
        return self._space

    def at(self, time: float) -> Field:
        slab, place = self.grid.locate(time)
        space = self.space(slab)
        return Field(
            space.mesh, self.element, space.to_cells(self.values[slab] @ self.time.values(place)[:, None])[..., 0]
        )


@dataclass
class Contributions:
    """The signed parts of the estimate, whole on every rank, as the leaves are."""

    time: np.ndarray
    """[goal, slab]"""
    space: list[np.ndarray]
    """for each slab, [goal, leaf]"""
    flow: np.ndarray
    """[goal, leaf of the flow]"""
    quadrature: np.ndarray
    """[goal]: no part of the estimate, but what a finer rule would change; zero if that was not checked"""

    def totals(self) -> np.ndarray:
        """[time, space or flow, goal]"""
        return np.array([self.time.sum(1), np.sum([slab.sum(1) for slab in self.space], 0), self.flow.sum(1)])


@dataclass
class Record:
    goals: list[str]
    errors: list[bool]
    """whether each goal's value is itself the error"""
    magnitudes: list[float]
    """to which a relative tolerance refers"""
    history: list[Loop]
    primal: Solution
    dual: Solution | None = None
    """of the first goal"""
    contributions: Contributions | None = None
    velocity: Field | None = None
    converged: bool = False
    reason: str = "the run was cut short"
    fingerprint: dict = field(default_factory=dict)

    def table(self) -> list[list[str]]:
        body = [row for n, loop in enumerate(self.history, 1) for row in rows(n, loop, self.goals, self.errors)]
        return [header(self.goals, any(self.errors)), *body]

    def verdict(self) -> str:
        if self.contributions is None:
            return "Solved on the given grid, with no estimate."
        return f"{'Converged' if self.converged else 'Not converged'}: {self.reason}."
