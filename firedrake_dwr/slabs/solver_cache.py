"""The systems that a scheme keeps for recent meshes, with their matrices and factors."""

from __future__ import annotations

import numpy as np

from ..meshes.leaf_mesh import LeafMesh
from ..spaces.space import Space
from .level import Level
from .solver import SlabSolver

MOST_KEPT_SYSTEMS = 256
"""With spare memory. Small ones take more than their factors, which the estimate below leaves out."""
MOST_KEPT_STEPS = 8
"""For each of them: a graded start has about so many different steps on one mesh."""
FACTOR_BYTES = {1: 500, 2: 2_500, 3: 15_000}
"""About what the matrices and factors take for each unknown, by dimension."""


class SolverCache:
    """A sweep works on two neighbouring meshes at a time, so two systems are always kept."""

    def __init__(self, level: Level) -> None:
        self.level = level
        self._kept: list[SlabSolver] = []
        self._spare_memory = 0.0

    def on(self, mesh: LeafMesh, space: Space | None = None) -> SlabSolver:
        """The system on a mesh. A space that exists already may be given."""
        known = next((solver for solver in self._kept if solver.space.mesh is mesh), None)
        solver = known or SlabSolver(self.level, space or Space(mesh, self.level.element), self.release)
        solver.most_operators = MOST_KEPT_STEPS if self._affordable() else 1
        self._kept = [solver, *(other for other in self._kept if other is not solver)]
        most = max(2, self._affordable())
        for dropped in self._kept[most:]:
            dropped.release()  # Its matrix-free solver refers back to it, and would wait for Python's collector.
        del self._kept[most:]
        return solver

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        """The mesh of a kept system that has these leaves."""
        return next((solver.space.mesh for solver in self._kept if solver.space.mesh.has(leaves)), None)

    def keep_factors(self, memory: float) -> None:
        """Allow so many bytes on each rank for further meshes, which a sweep in the other direction can use again."""
        self._spare_memory = memory

    def release(self, keep: SlabSolver | None = None) -> None:
        """Free the matrices and factors for which there is no spare memory."""
        for solver in self._kept[self._affordable() :]:
            if solver is not keep:
                solver.release()

    def _affordable(self) -> int:
        """How many of the most recent systems fit the spare memory with their factors."""
        if not self._spare_memory:
            return 0
        unknowns = np.cumsum([s.factorisations * s.space.size / s.comm.size for s in self._kept[:MOST_KEPT_SYSTEMS]])
        sizes = unknowns * self.level.time.size * FACTOR_BYTES[self.level.element.cell.dim]
        return int((sizes <= self._spare_memory).sum())
