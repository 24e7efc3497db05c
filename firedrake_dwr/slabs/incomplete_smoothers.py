"""The smoothers of a matrix-free solve that come from ILU of a slab's refined linear matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse

from ..algebra.block_triangular import BlockTriangular, Gradient
from ..algebra.incomplete import IncompleteFactors, refined_matrices, upwinded
from ..algebra.jacobi import Diagonals, Jacobi
from ..algebra.scaling import reciprocal
from ..algebra.time_structure import ModalInverse
from .assembler import SlabAssembler
from .slab import Slab

SCHUR_SHARE = 0.25
"""Beside incomplete factors, this share of a pressure's diagonal takes the fewest steps."""


def incomplete_smoothers(
    fine: SlabAssembler, coarse: SlabAssembler, slab: Slab, at: np.ndarray, jacobi: Jacobi
) -> Iterator[ModalInverse]:
    """Yield smoothers for the Jacobian at the slab's mean state: first plain, then upwinded.

    Terms on facets go to the diagonal. Fields that are no `lattice_fields` get Jacobi's, and pressures come first.
    """
    space = fine.space
    equation = fine.level.equation
    fixed = fine.constraints.fixed
    step = fine.length_of(slab)
    pressures = [field for field in equation.roles.multipliers if not space.element.blocks[field].shape]
    is_pressure = np.isin(space.field_of_dof, pressures) & ~fixed
    is_alone = fixed | ~np.isin(space.field_of_dof, equation.lattice_fields)
    diagonal = is_alone[:, None] * np.where(jacobi.entries == 0, 1, jacobi.entries)
    diagonal[is_pressure] *= SCHUR_SHARE
    if (on_facets := fine.forms.tangent.on_facets).has_kernels("z", "u"):
        summarised = partial(on_facets.summarised, fine.at_mean(slab, at))
        diagonal += step * Diagonals(space, None, summarised, space.local_matrices, False).stiffness[:, None]

    matrices = _coarse_cell_matrices(fine, coarse, slab, at)
    refined = refined_matrices(space, equation.lattice_fields, coarse.space.element, matrices)
    gradients = _gradients(fine, coarse, matrices, pressures)
    del matrices

    def smoother(matrix: sparse.csr_matrix) -> ModalInverse:
        factors = IncompleteFactors(matrix, fine.time.size, step, diagonal, is_alone)
        if not pressures:
            return factors
        return BlockTriangular(factors, space, gradients, step, is_pressure[:, None] * reciprocal(diagonal), fixed)

    yield smoother(refined)
    yield smoother(upwinded(refined))


def _coarse_cell_matrices(fine: SlabAssembler, coarse: SlabAssembler, slab: Slab, at: np.ndarray) -> np.ndarray:
    """The cells' K + iM on the coarse level, with the stabilisation that suits incomplete factors on the fine one."""
    level = fine.level
    # Those need more than a correction has, but do best with less than the lattice's own.
    factor = np.sqrt(level.sizes.factor * level.equation.element.degree / fine.space.element.degree)
    batch = replace(coarse.at_mean(slab, coarse.interpolate(fine, at)), sizes=level.sizes._replace(factor=factor))
    mass, stiffness = (form.cell_matrices(batch) for form in coarse.forms.over_cells)
    return stiffness + 1j * mass if level.terms.has_rates else stiffness


def _gradients(
    fine: SlabAssembler, coarse: SlabAssembler, matrices: np.ndarray, pressures: list[int]
) -> dict[bool, list[Gradient]]:
    """The blocks from the pressures to the lattice's fields; and under True those of the transposed matrix."""
    fitted = partial(Gradient.fitted, fine.space.element, coarse.space.element)
    pairs = list(product(fine.level.equation.lattice_fields, pressures))
    cells = matrices[:, :, 0, :, 0]
    return {
        False: [fitted(cells, *pair) for pair in pairs],
        True: [fitted(cells.swapaxes(1, 2), *pair) for pair in pairs],
    }
