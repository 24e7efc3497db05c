"""The sizes of a matrix, component by component, so that no solver depends on the units of a field or an equation."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..parallel import largest_over_ranks, summed_over_ranks
from ..spaces.space import Space
from .operators import Operator


def reciprocal(numbers: np.ndarray) -> np.ndarray:
    """Zero for zero."""
    return np.divide(1, numbers, out=np.zeros_like(numbers), where=numbers != 0)


class Components:
    """Sums and maxima of values [dof, time] over each component of a space. Collective."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.of_dof = space.component
        self.count = space.element.component_count
        self._dofs: list = [np.flatnonzero(self.of_dof == n) for n in range(self.count)] if self.count > 1 else [...]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """[component]: Σ|value|."""
        sums = np.array([abs(values[dofs]).sum() for dofs in self._dofs])
        return summed_over_ranks(self._space.comm, sums)

    def maxima(self, values: np.ndarray) -> np.ndarray:
        """[component]: max|value|."""
        largest = np.array([abs(values[dofs]).max(initial=0) for dofs in self._dofs])
        return largest_over_ranks(self._space.comm, largest)

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """[dof, 1], from a number for each component."""
        if self.count > 1:
            return numbers[self.of_dof, None]
        return np.broadcast_to(numbers, (len(self.of_dof), 1))

    def block_sums(self, row_sums: np.ndarray) -> np.ndarray:
        """[component, component]: Σ|Aᵢⱼ| over each block."""
        return np.stack([self.sums(row_sums[..., column]) for column in range(self.count)], 1)


def matching_sizes(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each component, the size at which it would match all terms in one of its equations. It may be zero itself."""
    ratios = np.divide((blocks @ sizes)[:, None], blocks, out=np.full(blocks.shape, np.inf), where=blocks > 0)
    return ratios.min(0).clip(1e-290, 1e290)


class Scaling:
    """Powers of two, `rows` and `columns` for each component, with which every row and column of blocks has size one.

    Least squares in the logarithms (A. R. Curtis and J. K. Reid, 1972) give a scaled matrix that is the same in any
    units. D. Ruiz's iteration (2001) then undoes the pull of blocks that are truly small.
    """

    ruiz_steps = 12
    """Each halves the logarithm of what is left, so these bring any double to within a factor of two."""

    def __init__(self, operator: Operator, components: Components) -> None:
        self._components = components
        self._time_nodes = operator.time_nodes
        self.blocks = components.block_sums(operator.row_sums)
        present = np.isfinite(self.blocks) & (self.blocks > 0)
        logs = np.log2(
            np.where(present, self.blocks, 1) / (operator.space.size * operator.time_nodes / components.count)
        )
        unit = np.eye(components.count)
        row, column = np.nonzero(present)
        rows, columns = np.split(np.linalg.lstsq(np.hstack([unit[row], unit[column]]), -logs[present])[0], 2)
        for _ in range(self.ruiz_steps if components.count > 1 else 0):
            scaled = np.where(present, logs + rows[:, None] + columns, -np.inf)
            rows = rows - np.where(present.any(1), scaled.max(1), 0) / 2
            columns = columns - np.where(present.any(0), scaled.max(0), 0) / 2
        if abs(rows - columns).max() < 1e-6:
            columns = rows  # A symmetric matrix stays so.
        self.rows = np.exp2(rows.round())
        self.columns = np.exp2(columns.round())

    def applied(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A scaled copy."""
        matrix = matrix.copy()
        right, left = matrix.createVecs()
        for vector, factors in (left, self.rows), (right, self.columns):
            vector.array_w[:] = factors[self._components.of_dof].repeat(self._time_nodes)
        matrix.diagonalScale(left, right)
        return matrix
