"""An equation in given degrees, and the systems that it keeps for recent meshes."""

from __future__ import annotations

import numpy as np

from ..forms.expressions import Term
from ..forms.lagrangian import Extruder, Residual
from ..forms.problem import SlabTerms
from ..meshes.element import interpolation
from ..meshes.grid import time_basis
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.space import Space
from .options import Settings
from .system import System

MOST_KEPT_SYSTEMS = 64
FACTOR_BYTES = {1: 500, 2: 2_500, 3: 15_000}
"""About what the matrices and factors take for each unknown, by dimension."""


class Scheme:
    def __init__(
        self,
        extruder: Extruder,
        terms: SlabTerms,
        settings: Settings,
        preconditioner: list[Term] | None = None,
    ) -> None:
        self.extruder, self.element, self.time = extruder, extruder.element, extruder.time or time_basis(0)
        self.forms = Residual(extruder, terms)
        self.linear = extruder.equation.linear
        self.separable = extruder.equation.separable and extruder.time is not None
        self.settings = settings
        self.preconditioner = extruder.at_instant(preconditioner) if preconditioner else None
        self._systems: list[System] = []
        self.spare_memory = 0.0
        """Bytes on each rank for the factors of further meshes, which a sweep in the other direction can use again."""

    def on(self, mesh: LeafMesh, space: Space | None = None) -> System:
        """A sweep works on two neighbouring meshes at a time, so two systems are always kept."""
        known = next((system for system in self._systems if system.space.mesh is mesh), None)
        system = known or System(self, space or Space(mesh, self.element))
        self._systems = [system, *(other for other in self._systems if other is not system)]
        del self._systems[max(2, self._affordable()) :]
        return system

    def _affordable(self) -> int:
        if not self.spare_memory:
            return 0
        unknowns = np.cumsum([system.space.size / system.comm.size for system in self._systems[:MOST_KEPT_SYSTEMS]])
        return int((unknowns * self.time.size * FACTOR_BYTES[self.element.cell.dim] <= self.spare_memory).sum())

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        return next((s.space.mesh for s in self._systems if s.space.mesh.leaves is leaves), None)

    def embed(self, target: Scheme, cells: np.ndarray, in_time: bool = True) -> np.ndarray:
        """Cell values, in the degrees of another scheme."""
        cells = interpolation(self.element, target.element) @ cells
        return target.time.interpolate(self.time, cells) if in_time else cells

    def release(self, keep: System | None = None) -> None:
        """Free the matrices and factors for which there is no spare memory."""
        for system in self._systems[self._affordable() :]:
            if system is not keep:
                system.release()
