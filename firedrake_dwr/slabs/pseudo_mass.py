"""The mass matrix with which a form that has no Dt is marched in pseudo-time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.operators import Assembled
from ..parallel import summed_over_ranks
from .assembler import SlabAssembler

LocalJacobians = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


class PseudoMass:
    """Each field that stands in its own equation gets a mass, with the size and the sign of its operator.

    So a pressure gets none, and a step of one is about the longest that an explicit method could take.

    Args:
        assembler: The form on a mesh.
        local_jacobians: Gives those of the cells and of the faces, at some values.
        start: The values at which the operator's size is taken.
    """

    def __init__(self, assembler: SlabAssembler, local_jacobians: LocalJacobians, start: np.ndarray) -> None:
        self._space = assembler.space
        self._local_jacobians = local_jacobians
        element = assembler.space.element
        masses = assembler.forms.pseudo_mass.cell_matrices(assembler.batch())[:, :, 0, :, 0]
        spatial = np.einsum("ciaja->cij", local_jacobians(start)[0])
        sums = np.array([_sums(spatial[:, dofs, dofs], masses[:, dofs, dofs]) for dofs in element.slices])
        totals = summed_over_ranks(assembler.comm, sums)
        sizes, of_masses, traces, of_slopes = totals.T
        # A reaction may have either sign, so that of the diffusion counts if there is any.
        orientations = np.where(abs(of_slopes) > 1e-8 * sizes, of_slopes, traces)
        factors = np.copysign(sizes / of_masses, orientations)
        if not factors.any():  # As for k(u) = u² at u = 0.
            factors[:] = 1
        for dofs, factor in zip(element.slices, factors, strict=True):
            masses[:, dofs] *= factor
        self._cells = masses[:, :, None, :, None] * np.diag(assembler.time.weights)[:, None]
        self.mass = Assembled(assembler.space, self._cells)

    def jacobian(self, values: np.ndarray, shift: float) -> Assembled:
        """R'(u) + σM"""
        cells, across = self._local_jacobians(values)
        return Assembled(self._space, cells + shift * self._cells, across)


def _sums(jacobians: np.ndarray, masses: np.ndarray) -> list[float]:
    """Σ|Aᵢⱼ|, Σ|Mᵢⱼ|, A's trace, and that trace less the part of a multiple of M that acts alike on constants."""
    traces = np.einsum("cii->c", jacobians)
    reactions = jacobians.sum((1, 2)) / masses.sum((1, 2))
    of_slopes = traces - reactions * np.einsum("cii->c", masses)
    return [abs(jacobians).sum(), abs(masses).sum(), traces.sum(), of_slopes.sum()]
