"""What a loop costs, counted from its sizes. Never from the clock, so that runs are repeatable.

The unit is about a microsecond of one core. Only the ratios matter, and those only roughly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...meshes.grid import Grid
from ...spaces.element import Element

FACTORING = {1: 1.0, 2: 5.0, 3: 25.0}
ITERATING = 4
"""How much more a slab costs whose matrix is not that of its neighbours."""
NEW_DEGREES = 3e5


@dataclass(frozen=True)
class Costs:
    """Each is a pair: a fixed part, and one for each cell."""

    slab: tuple[float, float]
    factors: tuple[float, float]
    """for each run of equal steps on one mesh"""
    mesh: tuple[float, float]

    @classmethod
    def of(cls, element: Element, time_degree: int, separable: bool) -> Costs:
        """The dual's degrees, one higher, set the pace."""
        size, nodes = element.size_in_degree(element.degree + 1), time_degree + 2
        effort, factoring = 1 if separable else ITERATING, FACTORING[element.cell.dim]
        return cls(
            slab=(effort * 8e3, effort * 1.3 * size * nodes * (1 + size / 200)),
            factors=(8e3, factoring * size * nodes * (1 + size / 100)),
            mesh=(8e3, 15 + 0.25 * size**2),
        )

    @classmethod
    def of_steady_flow(cls, element: Element) -> Costs:
        each = 7 * FACTORING[element.cell.dim] * element.size_in_degree(element.degree + 1)
        return cls(slab=(1.0, each), factors=(0.0, 0.0), mesh=(0.0, 0.0))

    def fixed(self, slabs: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Of one mesh, with so many slabs in so many runs of equal steps."""
        return slabs * self.slab[0] + runs * self.factors[0] + self.mesh[0]

    def per_cell(self, slabs: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return slabs * self.slab[1] + runs * self.factors[1] + self.mesh[1]

    def of_grid(self, grid: Grid) -> float:
        cells, steps = np.array([len(leaves) for leaves in grid.leaves]), np.diff(grid.times)
        new_mesh = np.append(True, ~np.array(list(map(np.array_equal, grid.leaves, grid.leaves[1:])), dtype=bool))
        new_run = new_mesh | np.append(True, differ(steps[1:], steps[:-1]))
        parts = zip((self.slab, self.factors, self.mesh), (True, new_run, new_mesh), strict=True)
        return sum(float(np.sum((fixed + each * cells) * new)) for (fixed, each), new in parts)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return abs(first - second) > 1e-9 * first
