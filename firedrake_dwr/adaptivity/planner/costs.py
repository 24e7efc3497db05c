"""What a loop costs, counted from its sizes. Never from the clock, so that runs are repeatable.

The unit is about a microsecond of one core. The numbers are empirical: only their ratios matter, and those only
roughly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...meshes.grid import Grid
from ...spaces.element import Element


class Cost(NamedTuple):
    fixed: float
    per_cell: float

    def of(self, cells: np.ndarray) -> np.ndarray:
        return self.fixed + self.per_cell * cells


@dataclass(frozen=True)
class Costs:
    """The cost of each slab; of the factors for each run of equal steps on one mesh; and of each mesh."""

    slab: Cost
    factors: Cost
    mesh: Cost
    overhead = 8e3
    """Python's, for a slab, a factorisation or a mesh of any size."""
    factoring = {1: 1.0, 2: 5.0, 3: 25.0}
    """For each of a cell's unknowns, by dimension."""
    iterating = 4
    """How much more a slab costs whose matrix is not that of its neighbours."""

    @classmethod
    def of(cls, element: Element, time_degree: int, separable: bool) -> Costs:
        """For the primal element and degree in time. The dual's degrees, one higher, set the pace."""
        size = element.size_in_degree(element.degree + 1)
        time_nodes = time_degree + 2
        effort = 1 if separable else cls.iterating
        # The terms in size² are those of a cell's dense matrices.
        return cls(
            slab=Cost(effort * cls.overhead, effort * 1.3 * size * time_nodes * (1 + size / 200)),
            factors=Cost(cls.overhead, cls.factoring[element.cell.dim] * size * time_nodes * (1 + size / 100)),
            mesh=Cost(cls.overhead, 15 + 0.25 * size**2),
        )

    @classmethod
    def matrix_free(cls, element: Element, time_degree: int, separable: bool) -> Costs:
        """The costs where the dual has no matrix. Its products then prevail, and only the primal has matrices."""
        size = element.size_in_degree(element.degree + 1)
        # Products that read the state cost twice as much. A box's basis is evaluated one direction at a time.
        effort = 1 if separable else 2
        of_basis = size / 15 if element.cell.simplex else (element.degree + 2) / 6
        products = effort * size * (time_degree + 2) * (1 + of_basis)
        # The primal's are factored only while that is as cheap as in 2D.
        factors = cls.factoring[2] * element.size * (time_degree + 2) * (1 + element.size / 100)
        return cls(
            slab=Cost(cls.iterating * cls.overhead, products),
            factors=Cost(cls.overhead, factors),
            mesh=Cost(cls.overhead, 15 + 0.1 * size**2),
        )

    @classmethod
    def of_steady_flow(cls, element: Element) -> Costs:
        """All its solves and its dual are counted as seven factorisations."""
        per_cell = 7 * cls.factoring[element.cell.dim] * element.size_in_degree(element.degree + 1)
        return cls(slab=Cost(1.0, per_cell), factors=Cost(0.0, 0.0), mesh=Cost(0.0, 0.0))

    def fixed(self, slabs: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """The work that one mesh costs whatever its cells, with so many slabs in so many runs of equal steps."""
        return slabs * self.slab.fixed + runs * self.factors.fixed + self.mesh.fixed

    def per_cell(self, slabs: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """What each cell of that mesh adds."""
        return slabs * self.slab.per_cell + runs * self.factors.per_cell + self.mesh.per_cell

    def of_grid(self, grid: Grid) -> float:
        """The work of a loop on it."""
        cells = np.array([len(leaves) for leaves in grid.leaves])
        steps = np.diff(grid.times)
        is_new_mesh = ~np.array([False, *map(np.array_equal, grid.leaves, grid.leaves[1:])])
        is_new_run = is_new_mesh | np.append(True, differ(steps[1:], steps[:-1]))
        work = self.slab.of(cells) + is_new_run * self.factors.of(cells) + is_new_mesh * self.mesh.of(cells)
        return float(work.sum())


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether steps differ by more than rounding."""
    return abs(first - second) > 1e-9 * first
