"""The traits of a slab on which the choice of its solvers depends, and the memory that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..forms.roles import FieldRoles
from ..spaces.space import Space


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What `plan` knows of a slab, or of one of its matrices.

    Attributes:
        dim: The dimension of space.
        degree: The highest degree in space.
        dofs: The number of dofs in space.
        time_nodes: r + 1.
        cells: The number of cells.
        cell_size: The number of a cell's values.
        neighbours: To how many others each cell is coupled, by integrals over faces.
        fields: The number of fields.
        ranks: The number of ranks.
        roles: Which fields are multipliers, and which algebraic.
        has_lattice: Whether linear elements on the nodes of some field can stand in for it.
        is_stiff_in_hdiv: Whether a field in H(div) is not algebraic.
        has_global_dofs: Whether a field is in the space of the real numbers.
        is_mostly_slivers: Whether most cells are stretched very far. Iterations bear a few such cells.
        is_linear: Whether the form is linear in the unknown.
        has_rates: Whether the form holds Dt.
        is_rough: Whether a law in the form may jump with u, or have an infinite slope.
        has_poles: Whether a denominator in the form can vanish.
        can_freeze: Whether the coefficients of the fluxes hold u, and may be frozen as in Picard's iteration.
        wants_fieldsplit: Whether it gets a Schur fieldsplit at any size.
        is_correction: Whether the slab is solved only for what it adds to a solution in lower degrees.
        is_coarse: Whether its solves only precondition those of a higher degree.
        coarse: The traits of the same slab in the lowest degree, if it has a higher one.
        decouples: Whether the matrix is a Kronecker sum, M ⊗ D + τ A ⊗ W.
        has_cells: Whether the cells' matrices are still there.
        is_reused: Whether the matrix has proved to serve many solves.
        needs_matrices: Whether a matrix-free solve has failed on this very mesh, or has been too slow.
        failed: The candidates that are not to be tried again.
        rescuer: The candidate that last solved a slab on which Newton's method had failed.
    """

    dim: int
    degree: int
    dofs: int
    time_nodes: int
    cells: int = 0
    cell_size: int = 0
    neighbours: int = 0
    fields: int = 1
    ranks: int = 1
    roles: FieldRoles = FieldRoles()
    has_lattice: bool = False
    is_stiff_in_hdiv: bool = False
    has_global_dofs: bool = False
    is_mostly_slivers: bool = False
    is_linear: bool = False
    has_rates: bool = False
    is_rough: bool = False
    has_poles: bool = False
    can_freeze: bool = False
    wants_fieldsplit: bool = False
    is_correction: bool = False
    is_coarse: bool = False
    coarse: Traits | None = None
    decouples: bool = False
    has_cells: bool = True
    is_reused: bool = False
    needs_matrices: bool = False
    failed: frozenset[str] = frozenset()
    rescuer: str | None = None
    entry_bytes = {1: 50, 2: 50, 3: 150}
    """About what each entry of the cell matrices takes once they are assembled and factored, by dimension."""
    index_bytes = 40
    """For each of the cells' values: its number, and its entries in P and in the injection."""
    cell_arrays = 4
    """So many arrays of cell values are alive while a kernel runs."""
    vectors = 40
    """A matrix-free solve keeps so many vectors of free values, in its two Krylov methods and around them."""

    def on(self, space: Space) -> Traits:
        """These traits with a space's true dofs, its ranks and whether its mesh is mostly slivers."""
        return replace(self, dofs=space.size, ranks=space.comm.size, is_mostly_slivers=space.mesh.is_mostly_slivers)

    @property
    def factors_whole_jacobian(self) -> bool:
        """Whether the Jacobian itself is about as cheap to factor as a Kronecker sum near it."""
        return self.time_nodes == 1 or self.dim == 1

    def bytes_with_matrices(self, decoupled: bool) -> float:
        """About what the assembled and factored matrices take on all ranks: of pairs of nodes in time, or of all."""
        coupled_nodes = min(2, self.time_nodes) if decoupled else self.time_nodes
        return self.cells * (self.cell_size * coupled_nodes) ** 2 * (1 + self.neighbours) * self.entry_bytes[self.dim]

    @property
    def bytes_matrix_free(self) -> float:
        """About what the arrays of a matrix-free solve take on all ranks, without its coarse level."""
        values = self.cells * self.cell_size * (1 + self.neighbours)
        return values * self.index_bytes + 8 * self.time_nodes * (values * self.cell_arrays + self.dofs * self.vectors)
