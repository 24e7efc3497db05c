"""A slab's Jacobian on the free dofs, before Dirichlet conditions.

It starts as local matrices: one for each cell and, with `dS`, `across[face, side]` with the rows of that side and the
columns of the other. Once PETSc has been given it, those are dropped, since large slabs have no room for both.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.faces import faces_of
from ..parallel import anywhere
from ..spaces.matrices import multiply, petsc_matrix
from ..spaces.space import Space
from ..timing import timed

Map = Callable[[np.ndarray], np.ndarray]
"""Between arrays [dof, time]."""
Matrices = tuple[np.ndarray, np.ndarray | None]
"""The local matrices of the cells, and those across the faces."""


class Assembled:
    """A matrix from the kernels' `cells[cell, dof, time, dof, time]`. Its rows run over dofs, then nodes in time."""

    def __init__(self, space: Space, cells: np.ndarray, across: np.ndarray | None = None) -> None:
        self.space = space
        self.time_nodes = cells.shape[-1]
        local, self.across = _local(space, cells, across)
        self.cells: np.ndarray | None = local
        self.row_sums = _row_sums(space, local, self.across)
        """[dof, time, component]: about Σ|Aᵢⱼ| over the columns j of each component."""

    @property
    def has_cells(self) -> bool:
        return self.cells is not None

    @property
    def own_row_sums(self) -> np.ndarray:
        """[dof, time]: `row_sums` over the columns of each dof's own component."""
        return np.take_along_axis(self.row_sums, self.space.component[:, None, None], 2)[..., 0]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        cells = self.cells
        across = self.across
        self.cells = None
        self.across = None
        assert cells is not None
        return self.space.assemble_matrices([cells], across, self.time_nodes)[0]

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The product with free values [dof, time]."""
        if self.cells is None:
            return multiply(self.matrix, values, transpose).reshape(values.shape)
        local = self.space.gather(values)
        flat = local.reshape(-1, self.cells.shape[1], 1)
        return self.space.scatter(_products(self.space, self.cells, self.across, flat, transpose).reshape(local.shape))


class WithSprings(Assembled):
    """A + diag(stiffness[dof, time]), for an A that has its cells and stays as it is.

    An infinite stiffness holds its unknown at zero, for a load that vanishes there.
    """

    rigid = 1e20
    """In the cells' matrices, which hanging nodes mix, infinity is so many times the largest sum of a row."""

    def __init__(self, operator: Assembled, stiffness: np.ndarray) -> None:
        assert operator.cells is not None
        space = self.space = operator.space
        self.time_nodes = operator.time_nodes
        self.row_sums = operator.row_sums
        self.across = operator.across
        self.cells = operator.cells.copy()
        self._is_rigid = np.isinf(stiffness)
        largest = self.rigid * self.row_sums.max(initial=1e-200)
        rows = space.node_of_dof[:, None] * self.time_nodes + np.arange(self.time_nodes)
        self.cells[space.cell_of_dof[:, None], rows, rows] += stiffness.clip(-largest, largest)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """With rigid springs as rows of the usual size, since no iteration could cope with those in the cells."""
        matrix = super().matrix
        rows = np.flatnonzero(self._is_rigid) + self.space.owned.start * self.time_nodes
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        diagonal = matrix.getDiagonal()
        diagonal.array_w[self._is_rigid.ravel()] = self.own_row_sums[self._is_rigid].clip(min=1e-200)
        matrix.setDiagonal(diagonal)
        return matrix


class InBases(Assembled):
    """R A C for an operator A, where R and C are block diagonal: [owned dof, time, time]. With None, R is I."""

    def __init__(self, operator: Operator, rows: np.ndarray | None, columns: np.ndarray) -> None:
        self.space = operator.space
        self.time_nodes = operator.time_nodes
        self.row_sums = operator.row_sums
        self.cells = None
        self.matrix = operator.matrix @ self._block_diagonal(columns)
        if rows is not None:
            self.matrix = self._block_diagonal(rows) @ self.matrix

    def _block_diagonal(self, blocks: np.ndarray) -> PETSc.Mat:
        space = self.space
        csr = blocks, np.arange(space.owned.start, space.owned.stop), np.arange(len(blocks) + 1)
        matrix = sparse.bsr_matrix(csr, np.multiply((len(blocks), space.size), self.time_nodes)).tocsr()
        matrix.eliminate_zeros()
        return petsc_matrix(space.comm, matrix, matrix.shape[0])


class Spatial:
    """A mass and a stiffness matrix, each from `[cell, dof, 1, dof, 1]` and its blocks between neighbours."""

    def __init__(self, space: Space, mass: Matrices, stiffness: Matrices) -> None:
        local = [_local(space, *mass), _local(space, *stiffness)]
        self.space = space
        self.has_mass = mass[1] is not None or anywhere(space.comm, local[0][0].any())
        of_stiffness = _row_sums(space, *local[1])
        self.row_sums = [_row_sums(space, *local[0]) if self.has_mass else np.zeros_like(of_stiffness), of_stiffness]
        self.cells: list[np.ndarray] | None = [cells for cells, _ in local]
        self.across = [across for _, across in local]

    def couplings(self, of_mass: complex, of_stiffness: complex) -> np.ndarray | None:
        """The blocks between neighbours of a combination of the two."""
        pairs = zip((of_mass, of_stiffness), self.across, strict=True)
        terms = [factor * across for factor, across in pairs if across is not None]
        return sum(terms[1:], terms[0]) if terms else None

    @cached_property
    def matrices(self) -> list[PETSc.Mat]:
        """The stiffness in PETSc, and then the mass unless that vanishes. The two have one pattern."""
        cells = self.cells
        across = self.couplings(1j, 1 + 0j) if self.has_mass else self.across[1]
        self.cells = None
        self.across = [None, None]
        assert cells is not None
        return self.space.assemble_matrices(cells[::-1] if self.has_mass else cells[1:], across, 1)


class Kronecker:
    """mass ⊗ rate + stiffness ⊗ weights, for a linear operator that does not depend on t.

    `rate` and `weights` are small and dense.
    """

    def __init__(self, spatial: Spatial, rate: np.ndarray, weights: np.ndarray) -> None:
        self.space = spatial.space
        self.spatial = spatial
        self.rate = rate
        self.weights = weights
        self.time_nodes = len(rate)

    @property
    def has_cells(self) -> bool:
        return self.spatial.cells is not None

    @cached_property
    def row_sums(self) -> np.ndarray:
        """As for `Assembled`."""
        mass, stiffness = self.spatial.row_sums
        return mass * abs(self.rate).sum(1)[:, None] + stiffness * abs(self.weights).sum(1)[:, None]

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The product with free values [dof, time]."""
        rate = values @ (self.rate if transpose else self.rate.T)
        weights = values @ (self.weights if transpose else self.weights.T)
        if self.spatial.cells is None:
            pairs = zip(self.spatial.matrices, (weights, rate), strict=False)
            return np.sum([[multiply(matrix, column, transpose) for column in x.T] for matrix, x in pairs], axis=0).T
        mass, stiffness = self.spatial.cells
        space = self.space
        products = _products(space, stiffness, self.spatial.across[1], space.gather(weights), transpose)
        if self.spatial.has_mass:
            products += _products(space, mass, self.spatial.across[0], space.gather(rate), transpose)
        return space.scatter(products)

    @cached_property
    @timed("assembly")
    def matrix(self) -> PETSc.Mat:
        stiffness, *mass = self.spatial.matrices
        if not mass and np.array_equal(self.weights, [[1]]):
            return stiffness
        starts, columns, entries = stiffness.getValuesCSR()
        blocks = entries[:, None, None] * self.weights
        if mass:
            blocks += mass[0].getValuesCSR()[2][:, None, None] * self.rate
        rows = (len(starts) - 1) * len(self.rate)
        width = self.space.size * len(self.rate)
        return petsc_matrix(self.space.comm, sparse.bsr_matrix((blocks, columns, starts), (rows, width)).tocsr(), rows)


Operator = Assembled | Kronecker


def _local(space: Space, cells: np.ndarray, across: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The kernels' matrices for local values: [cell, i, j] and [face, side, i, j]."""
    size = space.dofs.size * cells.shape[-1]
    cells = space.local_matrices(cells).reshape(-1, size, size)
    return cells, None if across is None else space.local_couplings(across).reshape(-1, 2, size, size)


def _products(
    space: Space, matrices: np.ndarray, across: np.ndarray | None, values: np.ndarray, transpose: bool
) -> np.ndarray:
    """The local matrices times local values, [cell, i, column]."""
    if transpose:
        matrices = matrices.swapaxes(1, 2)
    if 8 * np.count_nonzero(values) > values.size:
        products = matrices @ values
    else:  # Few cells have values, as with Dirichlet data.
        used = np.flatnonzero(values.any((1, 2)))
        products = np.zeros_like(values)
        products[used] = matrices[used] @ values[used]
    if across is not None:
        faces = faces_of(space.mesh)
        blocks = across[:, ::-1].swapaxes(2, 3) if transpose else across
        products += faces.summed(blocks @ faces.on_sides(values)[:, ::-1])
    return products


def _row_sums(space: Space, cells: np.ndarray, across: np.ndarray | None) -> np.ndarray:
    """[dof, time, component]: Σ|Aᵢⱼ| of the local matrices, gathered at the free dofs."""
    of_dof = space.dofs.component_of_dof
    count = space.element.component_count
    time_nodes = cells.shape[1] // len(of_dof)
    columns = np.eye(count)[of_dof.repeat(time_nodes)]
    sums = abs(cells).reshape(-1, len(columns)) @ columns
    if across is not None:
        sums += faces_of(space.mesh).summed(abs(across) @ columns).reshape(sums.shape)
    return abs(space.scatter(sums.reshape(-1, len(of_dof), time_nodes * count))).reshape(-1, time_nodes, count)
