"""A smoother for a saddle point [[A, G], [B, C]]: the pressure first, and then the velocity under its gradient.

It takes half the steps of a block-diagonal one (M. F. Murphy, G. H. Golub and A. J. Wathen, SIAM
J. Sci. Comput. 21, 2000).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ..meshes.lagrange import Basis
from ..spaces.element import Element
from ..spaces.space import Space
from .time_structure import ModalInverse


class Gradient(NamedTuple):
    """The block of one field's rows and one scalar pressure's columns, with constant coefficients on each cell.

    A product with it costs a small share of a kernel's.

    Attributes:
        rows: The field's dofs in a cell.
        columns: The pressure's.
        integrals: [term, node, pressure's node], on the reference cell.
        coefficients: [cell, component, term], of the stiffness; and of the mass as their imaginary part.
    """

    rows: slice
    columns: slice
    integrals: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, fine: Element, coarse: Element, matrices: np.ndarray, field: int, pressure: int) -> Gradient:
        """In the fine element, from the cells' `matrices[cell, i, j]` in the coarse one."""
        test, trial = coarse.blocks[field], coarse.blocks[pressure]
        block = matrices[:, coarse.slices[field], coarse.slices[pressure]]
        block = block.reshape(len(block), len(test.basis), test.components, len(trial.basis)).swapaxes(1, 2)
        of_coarse = _first_order(test.basis, trial.basis).reshape(-1, len(test.basis) * len(trial.basis))
        coefficients = block.reshape(*block.shape[:2], of_coarse.shape[1]) @ np.linalg.pinv(of_coarse)
        sizes = abs(coefficients).sum((0, 1))
        is_used = sizes > 1e-8 * sizes.max()
        integrals = _first_order(fine.blocks[field].basis, fine.blocks[pressure].basis)[is_used]
        return cls(fine.slices[field], fine.slices[pressure], integrals, coefficients[..., is_used])

    def in_mode(self, eigenvalue: complex, step: float) -> Gradient:
        """The block of λM + τK."""
        return self._replace(coefficients=eigenvalue * self.coefficients.imag + step * self.coefficients.real)

    def times(self, local: np.ndarray) -> np.ndarray:
        """[cell, row]: the product of a block `in_mode` with local values [cell, dof]."""
        terms, nodes, columns = self.integrals.shape
        coefficients = self.coefficients
        by_term = (local[:, self.columns] @ self.integrals.reshape(-1, columns).T).reshape(len(local), terms, nodes)
        return (by_term.swapaxes(1, 2) @ coefficients.swapaxes(1, 2)).reshape(len(local), nodes * coefficients.shape[1])


@cache
def _first_order(test: Basis, trial: Basis) -> np.ndarray:
    """[term, i, j]: ∫ ∂φᵢ ψⱼ for each axis of the reference cell, and then ∫ φᵢ ∂ψⱼ."""
    points, weights = test.cell.quadrature(test.degree + trial.degree)
    of_test = np.einsum("q,qia,qj->aij", weights, test.gradients(points), trial.values(points))
    return np.vstack([of_test, np.einsum("q,qi,qja->aij", weights, test.values(points), trial.gradients(points))])


class BlockTriangular(ModalInverse):
    """The inverse of [[A, G], [0, S]], from that of its diagonal blocks. A dual gets Bᵀ in the place of G.

    Args:
        diagonal: The inverse of the diagonal blocks.
        space: The space of all fields.
        gradients: The blocks of G; and under True those of Bᵀ.
        step: τ.
        inverse_schur: [dof, mode], S⁻¹ at the free pressures, and zero elsewhere.
        is_fixed: [dof].
    """

    def __init__(
        self,
        diagonal: ModalInverse,
        space: Space,
        gradients: dict[bool, list[Gradient]],
        step: float,
        inverse_schur: np.ndarray,
        is_fixed: np.ndarray,
    ) -> None:
        super().__init__(len(diagonal.modes.into))
        self._diagonal = diagonal
        self._space = space
        self._gradients = {
            transpose: [[block.in_mode(eigenvalue, step) for block in blocks] for eigenvalue in self.modes.eigenvalues]
            for transpose, blocks in gradients.items()
        }
        self._inverse_schur = inverse_schur
        self._fixed = np.flatnonzero(is_fixed)

    def solve_modes(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        # Complex numbers pass between the ranks as pairs of real ones.
        local = self._space.gather((self._inverse_schur * loads).view(float)).view(loads.dtype)
        forces = np.zeros_like(local)
        for mode, gradients in enumerate(self._gradients[transpose]):
            for gradient in gradients:
                forces[:, gradient.rows, mode] += gradient.times(local[..., mode])
        assembled = self._space.scatter(forces.view(float)).view(loads.dtype)
        assembled[self._fixed] = 0
        loads -= assembled
        return self._diagonal.solve_modes(loads, transpose)
