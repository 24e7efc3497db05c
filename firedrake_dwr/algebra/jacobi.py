"""Jacobi's preconditioner for a slab: the inverse of the block that couples the unknowns at one node in space."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..parallel import summed_over_ranks
from ..spaces.matrices import Summary
from ..spaces.space import Space
from .operators import Spatial
from .scaling import Components, reciprocal
from .time_structure import ModalInverse

NEGATIVE = -0.25
"""A component's equations have the opposite sign if its diagonal sums to less than this share of its rows' norms."""
DIAGONAL, ROW_NORM, THROUGH_MASS, THROUGH_STIFFNESS, AT_NODE = range(5)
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
        by_node: [node, component], the dofs of a system that is smoothed node by node; otherwise None.
        mass_at_node: [owned dof, component], M's entries for the other components at its node.
        stiffness_at_node: K's entries for them. They grow as its diagonal does, which keeps reactions in balance.
    """

    most_growth = 10
    """The limit on that factor, for a diagonal that nearly vanishes."""

    def __init__(
        self, space: Space, mass: Summarised | None, stiffness: Summarised, to_local: ToLocal, couples_nodes: bool
    ) -> None:
        self._to_local = to_local
        self._space = space
        self._of_components = space.dofs.of_components
        self.by_node = space.by_node(range(len(space.element.blocks))) if couples_nodes else None
        self._partners = np.zeros((space.dofs.size, 0), dtype=int)
        """[dof, component]: the cell's dofs at the same node."""
        if couples_nodes:
            nodes = np.stack([np.arange(space.dofs.size)[dofs] for dofs in self._of_components], 1)
            self._partners = nodes[np.argsort(nodes.ravel()) // nodes.shape[1]]
        others = self._partners.shape[1]
        self._cell_masses = np.zeros((len(space.mesh.local), space.dofs.size, 1 + others))
        if mass is not None:
            self._cell_masses = mass(self._of_mass, self._of_mass)
        masses = space.scatter_diagonal(self._cell_masses)
        of_rows = space.scatter_diagonal(stiffness(self._of_cell, self._of_face))
        del self._cell_masses
        self.mass = masses[:, 0].copy()
        self.mass_at_node = masses[:, 1:]
        diagonal, row_norms, through_mass, through_stiffness = of_rows[:, :AT_NODE].T
        self.stiffness_at_node = of_rows[:, AT_NODE:]

        components = Components(space)
        totals = summed_over_ranks(space.comm, np.bincount(components.of_dof, diagonal, components.count).astype(float))
        sizes = components.sums(row_norms)
        signs = _signs(totals, sizes)
        self.stiffness = signs[components.of_dof] * row_norms
        has_none = sizes[components.of_dof] == 0
        self.through_mass = through_mass * has_none
        self.through_stiffness = through_stiffness * has_none

    @classmethod
    def of(cls, spatial: Spatial, couples_nodes: bool) -> Diagonals:
        """From matrices that are kept. Those of the cells already hold their faces' blocks."""
        assert spatial.cells is not None
        mesh = spatial.space.mesh
        leaves = np.arange(mesh.owned.start, mesh.owned.stop)

        def summarised(cells: np.ndarray) -> Summarised:
            return lambda summary, on_faces: summary(leaves, cells[:, :, None, :, None])

        mass, stiffness = map(summarised, spatial.cells)
        return cls(spatial.space, mass, stiffness, lambda matrices, leaves: matrices, couples_nodes)

    def _local(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return self._to_local(matrices, leaves)[:, :, 0, :, 0]

    def _at_node(self, local: np.ndarray) -> np.ndarray:
        """[row, dof, component]: the entries for the other components at each dof's node."""
        dofs = np.arange(len(self._partners))[:, None]
        return local[:, dofs, self._partners] * (self._partners != dofs)

    def _of_mass(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        local = self._local(leaves, matrices)
        return np.concatenate([np.einsum("cii->ci", local)[..., None], self._at_node(local)], 2)

    def _of_face(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return self._within_components(self._local(leaves, matrices))

    def _of_cell(self, leaves: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        local = self._local(leaves, matrices)
        numbers = self._within_components(local)
        norms = numbers[..., ROW_NORM]
        if self.by_node is None and len(self._of_components) > 1:
            masses = self._cell_masses[leaves - self._space.mesh.owned.start, :, 0]
            sizes = _signs(numbers[..., DIAGONAL].sum(1), norms.sum(1))[:, None] * norms
            inverses = reciprocal(np.stack([masses, sizes], 2))
            for dofs in self._of_components:
                if not norms[:, dofs].any():
                    couplings = local[:, dofs] * local[:, :, dofs].swapaxes(1, 2)
                    numbers[:, dofs, THROUGH_MASS : THROUGH_STIFFNESS + 1] = couplings @ inverses
        return numbers

    def _within_components(self, local: np.ndarray) -> np.ndarray:
        """[row, dof, number]: a stiffness matrix's numbers, with zeros for the Schur complements."""
        numbers = np.zeros((*local.shape[:2], AT_NODE + self._partners.shape[1]))
        numbers[..., DIAGONAL] = np.einsum("cii->ci", local)
        numbers[..., AT_NODE:] = self._at_node(local)
        for dofs in self._of_components:
            own = local[:, dofs, dofs]
            squares = np.einsum("cij,cij->ci", own, own)
            numbers[:, dofs, ROW_NORM] = np.sqrt(squares)
            if self.by_node is not None:
                without_skew_part = np.sqrt(abs(np.einsum("cij,cji->ci", own, own)))
                growth = without_skew_part * reciprocal(abs(numbers[:, dofs, DIAGONAL]))
                numbers[:, dofs, AT_NODE:] *= growth.clip(1, self.most_growth)[..., None]
        return numbers


class Jacobi(ModalInverse):
    """The inverse of diag M ⊗ D + τ diag K ⊗ W, or of its blocks by node where the `Diagonals` have those.

    The two Schur complements add up as Cahouet and Chabard's do.

    Attributes:
        entries: [owned dof, mode], the diagonal of λM + τK.
        sizes: [owned dof, 1], about the size of each dof's block.
    """

    def __init__(self, diagonals: Diagonals, is_fixed: np.ndarray, time_nodes: int, step: float) -> None:
        super().__init__(time_nodes)
        eigenvalues = np.array(self.modes.eigenvalues)
        inverse_schur = np.outer(reciprocal(diagonals.through_mass), eigenvalues)
        inverse_schur += step * reciprocal(diagonals.through_stiffness)[:, None]
        own = np.outer(diagonals.mass, eigenvalues) + step * diagonals.stiffness[:, None]
        self.entries = own - step**2 * reciprocal(inverse_schur)
        self.sizes = abs(self.entries).mean(1, keepdims=True)
        self._by_node = by_node = diagonals.by_node
        if by_node is None:
            self._inverses = reciprocal(self.entries)
        else:
            couplings = diagonals.mass_at_node[..., None] * eigenvalues + step * diagonals.stiffness_at_node[..., None]
            self._inverses = _inverses_at_nodes(own[by_node], couplings[by_node], ~is_fixed[by_node])

    def solve_modes(self, loads: np.ndarray, transpose: bool) -> np.ndarray:
        if self._by_node is None:
            loads *= self._inverses
        else:
            subscripts = "nmji,njm->nim" if transpose else "nmij,njm->nim"
            loads[self._by_node] = np.einsum(subscripts, self._inverses, loads[self._by_node])
        return loads


def _inverses_at_nodes(diagonals: np.ndarray, couplings: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """[node, mode, i, j], from `diagonals[node, i, mode]` and `couplings[node, i, j, mode]`.

    A singular block gets the inverse of its diagonal.
    """
    identity = np.eye(is_free.shape[1])
    diagonals = identity * np.where(is_free[..., None], diagonals, 1).swapaxes(1, 2)[..., None]
    blocks = diagonals + np.moveaxis(couplings, 3, 1) * (is_free[:, :, None] & is_free[:, None])[:, None]
    is_singular = (np.linalg.slogdet(blocks).sign == 0)[..., None, None]
    return np.where(is_singular, reciprocal(diagonals), np.linalg.inv(np.where(is_singular, identity, blocks)))


def _signs(diagonals: np.ndarray, row_norms: np.ndarray) -> np.ndarray:
    return np.where(diagonals < NEGATIVE * row_norms, -1.0, 1.0)
