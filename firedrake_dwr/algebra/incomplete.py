"""A smoother for convection and for stretched cells: ILU(0) of a slab's matrix in linear elements on its own nodes.

Jacobi's method carries an error one node further with each step. These factors carry it along a whole streamline.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..spaces.element import Element
from ..spaces.matrices import summed_by_pattern, with_whole_diagonal
from ..spaces.refined import on_lattice, to_coefficients
from ..spaces.space import Space
from ..timing import timed
from .time_structure import ModalInverse

UPWINDING = 0.25
"""This share makes the factors stable. More makes them less like the matrix that they precondition."""


@timed("assembly")
def refined_matrices(space: Space, fields: Sequence[int], coarse: Element, matrices: np.ndarray) -> sparse.csr_matrix:
    """A matrix on the lattice of a space's nodes, between this rank's dofs. Collective.

    Each component of the given fields is coupled only to itself. `matrices` are the cells' in the
    `coarse` element, from which the coefficients are taken.
    """
    fine = space.element
    components = [component for field in fields for component in fine.components[field]]
    places = []
    coefficients = []
    integrals = []
    for component in components:
        dofs = np.flatnonzero(coarse.component_of_dof == component)
        own = matrices[:, dofs[:, None], 0, dofs, 0].reshape(-1, len(dofs) ** 2)
        coefficients.append(own @ to_coefficients(coarse.block_of(component).basis))
        lattice = on_lattice(fine.block_of(component).basis)
        rows, columns = np.nonzero(lattice.any(0))
        places.append(np.flatnonzero(fine.component_of_dof == component)[np.array([rows, columns])])
        integrals.append(lattice[:, rows, columns])

    def entries(cells: slice) -> np.ndarray:
        return np.hstack(
            [of_cells[cells] @ of_pairs for of_cells, of_pairs in zip(coefficients, integrals, strict=True)]
        )

    return space.owned_block(summed_by_pattern(entries, np.hstack(places), fine.size, space.local_rows()))


def upwinded(refined: sparse.csr_matrix) -> sparse.csr_matrix:
    """With a share of the diffusion that would make its real part an M-matrix (D. Kuzmin and S. Turek, 2002)."""
    couplings = refined.real.maximum(refined.real.T).maximum(0)
    diffusion = sparse.diags(np.asarray(couplings.sum(1)).ravel()) - couplings
    return with_whole_diagonal((refined + UPWINDING * diffusion).tocsr())


class IncompleteFactors(ModalInverse):
    """For each of the `TimeModes`, ILU(0) of λM + τK on each rank's own dofs. A complex λ gives real blocks of two.

    Args:
        refined: K + iM. It is real if there is no mass.
        time_nodes: r + 1.
        step: τ.
        diagonal: [dof, mode], added to those matrices.
        is_alone: [dof], those whose rows and columns are to have nothing but that diagonal.
    """

    def __init__(
        self, refined: sparse.csr_matrix, time_nodes: int, step: float, diagonal: np.ndarray, is_alone: np.ndarray
    ) -> None:
        super().__init__(time_nodes)
        size = refined.shape[0]
        rows = np.arange(size, dtype=np.int32).repeat(np.diff(refined.indptr))
        is_cut = is_alone[rows] | is_alone[refined.indices]
        on_diagonal = np.flatnonzero(rows == refined.indices)
        del rows
        order = PETSc.IS().createStride(size, 0, 1, PETSc.COMM_SELF)
        self._factors = []
        for value, added in zip(self.modes.eigenvalues, diagonal.T, strict=True):
            entries = value * refined.data.imag + step * refined.data.real
            entries[is_cut] = 0
            entries[on_diagonal] += added if value.imag else added.real
            block_size = 2 if value.imag else 1
            if value.imag:
                entries = np.stack([entries.real, -entries.imag, entries.imag, entries.real], 1)
            csr = refined.indptr.astype(PETSc.IntType), refined.indices.astype(PETSc.IntType), entries
            matrix = PETSc.Mat().createBAIJ(size * block_size, block_size, csr=csr, comm=PETSc.COMM_SELF)
            del csr, entries
            matrix.factorILU(order, order)
            self._factors.append(matrix)

    def solve_modes(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        for matrix, load in zip(self._factors, loads.T, strict=True):
            solution, right = matrix.createVecs()
            is_complex = matrix.block_size == 2
            # The transpose of a complex number's real block is that of its conjugate.
            sign = -1 if transpose else 1
            right.array_w[:] = np.stack([load.real, sign * load.imag], 1).ravel() if is_complex else load.real
            (matrix.solveTranspose if transpose else matrix.solve)(right, solution)
            found = solution.array_r
            load[:] = found[::2] + sign * 1j * found[1::2] if is_complex else found
        return loads
