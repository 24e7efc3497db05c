"""The solvers that a level keeps for recent meshes, with their matrices and factors."""

from __future__ import annotations

import numpy as np

from ..meshes.leaf_mesh import LeafMesh
from ..spaces.space import Space
from .lessons import Lessons
from .level import Level
from .solver import SlabSolver


class SolverCache:
    """Gives a level's solver on any mesh. It always keeps two, since a sweep works on two meshes at a time."""

    max_meshes = 256
    """It keeps so many with spare memory. Small ones take more than their factors, which `factor_bytes` leaves out."""
    max_steps = 8
    """Each then keeps the factors of so many steps. A graded start has about that many on one mesh."""
    factor_bytes = {1: 500, 2: 2_500, 3: 15_000}
    """About what the matrices and factors take for each unknown, by dimension."""

    def __init__(self, level: Level, lessons: Lessons) -> None:
        self.level = level
        self.lessons = lessons
        self._kept: list[SlabSolver] = []
        self._spare_memory = 0.0

    def on(self, mesh: LeafMesh, space: Space | None = None) -> SlabSolver:
        """The solver on a mesh. A space that exists already may be given."""
        known = next((solver for solver in self._kept if solver.space.mesh is mesh), None)
        solver = known or SlabSolver(self.level, space or Space(mesh, self.level.element), self.lessons, self.release)
        solver.most_operators = self.max_steps if self._affordable() else 1
        self._kept = [solver, *(other for other in self._kept if other is not solver)]
        most = max(2, self._affordable())
        for dropped in self._kept[most:]:
            dropped.release()  # Its matrix-free solver refers back to it, and would wait for Python's collector.
        del self._kept[most:]
        return solver

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        """The mesh of a kept solver that has these leaves."""
        return next((solver.space.mesh for solver in self._kept if solver.space.mesh.has(leaves)), None)

    def keep_factors(self, memory: float) -> None:
        """Allow so many bytes on each rank for further meshes, which a sweep in the other direction can use again."""
        self._spare_memory = memory

    def release(self, keep: SlabSolver | None = None) -> None:
        """Free the matrices and factors for which there is no spare memory."""
        for solver in self._kept[self._affordable() :]:
            if solver is not keep:
                solver.release()

    def forget_meshes(self) -> None:
        """Forget what has failed on single meshes. No checkpoint has that, so it must not outlast a loop."""
        for solver in self._kept:
            solver.needs_matrices = False

    def _affordable(self) -> int:
        """How many of the most recent solvers fit the spare memory with their factors."""
        if not self._spare_memory:
            return 0
        unknowns = np.cumsum([s.factorisations * s.space.size / s.comm.size for s in self._kept[: self.max_meshes]])
        sizes = unknowns * self.level.time.size * self.factor_bytes[self.level.element.cell.dim]
        return int((sizes <= self._spare_memory).sum())
