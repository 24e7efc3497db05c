"""A finite element function of space and time."""

from __future__ import annotations

import numpy as np

from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..spaces.cell_solution import CellSolution
from ..spaces.element import Element
from ..spaces.field import Field
from ..spaces.space import Space
from ..spaces.time_basis import TimeBasis
from ..storage import Store


class Solution:
    """A function in `element` ⊗ `time` on each slab of a grid. `values` has each slab's free values, [dof, time].

    If it has been brought within bounds, `unlimited` has those from before. No checkpoint keeps them.
    """

    def __init__(
        self, grid: Grid, element: Element, time: TimeBasis, values: Store, unlimited: Store | None = None
    ) -> None:
        self.grid = grid
        self.element = element
        self.time = time
        self.values = values
        self._unlimited = unlimited
        self._last_space: Space | None = None

    @property
    def as_solved(self) -> Solution:
        """The function that meets the discrete equations, as far as that is known."""
        return self if self._unlimited is None else Solution(self.grid, self.element, self.time, self._unlimited)

    def space(self, slab: int) -> Space:
        """The finite element space on a slab's mesh."""
        leaves = self.grid.leaves[slab]
        if self._last_space is None or not np.array_equal(self._last_space.mesh.leaves, leaves):
            self._last_space = Space(LeafMesh(self.grid.forest, leaves), self.element)
        return self._last_space

    def on_cells(self) -> CellSolution:
        """Its cell values, which are worked out whenever they are read."""
        return CellSolution(self.grid, self.element, self.time, _CellValues(self))

    def at(self, time: float) -> Field:
        """The function at an instant, on the mesh of the slab (t₀, t₁] that holds it."""
        slab, place = self.grid.locate(time)
        space = self.space(slab)
        free = self.values[slab] @ self.time.values(place)[:, None]
        return Field(space.mesh, self.element, space.to_cells(free)[..., 0])


class _CellValues:
    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def __getitem__(self, slab: int) -> np.ndarray:
        return self._solution.space(slab).to_cells(self._solution.values[slab])
