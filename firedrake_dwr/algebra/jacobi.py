"""Jacobi's preconditioner for a slab: the inverse of the block that couples each dof's own nodes in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..parallel import summed_over_ranks
from ..spaces.matrices import Summary
from ..spaces.space import Space
from .operators import Spatial
from .scaling import Components
from .time_structure import time_modes

NEGATIVE = -0.25
"""A component's equations have the opposite sign if its diagonal sums to less than this share of its rows' norms."""
DIAGONAL, ROW_NORM, THROUGH_MASS, THROUGH_STIFFNESS = range(4)
"""The numbers by which a row of a stiffness matrix is summarised; `Diagonals` describes them."""

Summarised = Callable[[Summary, Summary], np.ndarray]
"""Applies summaries to the matrices of the cells and of the faces, as `Functional.summarised` does."""
ToLocal = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes those matrices of some leaves to local values, as `Space.local_matrices` does."""


class Diagonals:
    """The diagonals of the spatial matrices M and K, with what stands in for them where a field has none.

    A pressure's is that of the Schur complement B D⁻¹ Bᵀ, formed cell by cell.

    Attributes:
        mass: [owned dof], the diagonal of M.
        stiffness: The norms of K's rows within their components, since convection has next to nothing on the diagonal.
        through_mass: The diagonal of B (diag M)⁻¹ Bᵀ, for the components that have no stiffness; otherwise zero.
        through_stiffness: The diagonal of that product with the rows' norms in place of diag M.
    """

    def __init__(self, space: Space, mass: Summarised | None, stiffness: Summarised, to_local: ToLocal) -> None:
        self._to_local = to_local
        self._space = space
        of_dof = space.dofs.component_of_dof
        self._same_component = of_dof[:, None] == of_dof
        self._cell_masses = np.zeros((len(space.mesh.local), space.dofs.size, 1))
        if mass is not None:
            self._cell_masses = mass(self._diagonal, self._diagonal)
        of_cells = np.concatenate([self._cell_masses, stiffness(self._of_cell, self._of_face)], 2)
        del self._cell_masses
        self.mass, diagonal, row_norms, through_mass, through_stiffness = space.scatter_diagonal(of_cells).T

        components = Components(space)
        totals = summed_over_ranks(space.comm, np.bincount(components.of_dof, diagonal, components.count).astype(float))
        sizes = components.sums(row_norms)
        signs = _signs(totals, sizes)
        self.stiffness = signs[components.of_dof] * row_norms
        has_none = sizes[components.of_dof] == 0
        self.through_mass = through_mass * has_none
        self.through_stiffness = through_stiffness * has_none

    @classmethod
    def of(cls, spatial: Spatial) -> Diagonals:
        """From matrices that are kept. Those of the cells already hold their faces' blocks."""
        assert spatial.cells is not None
        mesh = spatial.space.mesh
        leaves = np.arange(mesh.owned.start, mesh.owned.stop)

        def summarised(cells: np.ndarray) -> Summarised:
            return lambda summary, on_faces: summary(leaves, cells[:, :, None, :, None])

        mass, stiffness = map(summarised, spatial.cells)
        return cls(spatial.space, mass, stiffness, lambda matrices, leaves: matrices)

    def _local(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return self._to_local(matrices, leaves)[:, :, 0, :, 0]

    def _diagonal(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return np.einsum("cii->ci", self._local(leaves, matrices))[..., None].copy()

    def _within_components(self, local: np.ndarray) -> np.ndarray:
        """[row, dof, 4]: the first two of those, the norm being that within the row's own component."""
        own = local if self._same_component.all() else local * self._same_component
        numbers = np.zeros((*local.shape[:2], 4))
        numbers[..., DIAGONAL] = np.einsum("cii->ci", local)
        numbers[..., ROW_NORM] = np.sqrt(np.einsum("cij,cij->ci", own, own))
        return numbers

    def _of_face(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return self._within_components(self._local(leaves, matrices))

    def _of_cell(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        local = self._local(leaves, matrices)
        numbers = self._within_components(local)
        if not self._same_component.all():
            masses = self._cell_masses[leaves - self._space.mesh.owned.start, :, 0]
            couplings = local * local.swapaxes(1, 2) * ~self._same_component
            norms = numbers[..., ROW_NORM]
            sizes = _signs(numbers[..., DIAGONAL].sum(1), norms.sum(1))[:, None] * norms
            numbers[..., [THROUGH_MASS, THROUGH_STIFFNESS]] = couplings @ _reciprocal(np.stack([masses, sizes], 2))
        return numbers


class Jacobi:
    """The inverse of diag M ⊗ D + τ diag K ⊗ W, which is diagonal in the `TimeModes`.

    The two Schur complements add up as Cahouet and Chabard's do.

    Attributes:
        sizes: [owned dof, 1], about the size of each dof's block.
    """

    def __init__(self, diagonals: Diagonals, time_nodes: int, step: float) -> None:
        modes = time_modes(time_nodes)
        eigenvalues = np.array(modes.eigenvalues, dtype=complex)
        inverse_schur = np.outer(_reciprocal(diagonals.through_mass), eigenvalues)
        inverse_schur += step * _reciprocal(diagonals.through_stiffness)[:, None]
        entries = np.outer(diagonals.mass, eigenvalues) + step * diagonals.stiffness[:, None]
        entries -= step**2 * _reciprocal(inverse_schur)
        self.sizes = abs(entries).mean(1, keepdims=True)
        self._inverses = _reciprocal(entries)
        self._into = {False: _as_real(modes.into), True: _as_real(modes.out_of.T)}
        self._out_of = {False: _as_real(modes.out_of.T.conj()).T, True: _as_real(modes.into.conj()).T}

    def apply(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """For a load [dof, time]."""
        if load.shape[1] == 1:
            return load * self._inverses.real
        in_modes = load @ self._into[transpose]
        in_modes.view(complex)[:] *= self._inverses
        return in_modes @ self._out_of[transpose]


def _signs(diagonals: np.ndarray, row_norms: np.ndarray) -> np.ndarray:
    return np.where(diagonals < NEGATIVE * row_norms, -1.0, 1.0)


def _as_real(matrix: np.ndarray) -> np.ndarray:
    """With the real and the imaginary part of each column side by side, so that BLAS multiplies in real numbers."""
    return np.ascontiguousarray(matrix, dtype=complex).view(float)


def _reciprocal(numbers: np.ndarray) -> np.ndarray:
    """Zero for zero."""
    return np.divide(1, numbers, out=np.zeros_like(numbers), where=numbers != 0)
