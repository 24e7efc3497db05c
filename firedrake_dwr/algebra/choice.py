"""The one place where solvers are chosen: for a slab's traits, a list of candidates in the order in which to try them.

Nothing here solves, or depends on a rank. docs/performance.md has the choices as a table.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from ..spaces.element import Element
from ..spaces.space import Space
from . import options

MOST_DECOUPLED_NODES = 6
"""Past this the eigenvectors of dG's time derivative are too ill-conditioned to give eleven digits."""
MOST_CONDENSED_NODES = 12
"""The same where iterative refinement corrects the whole slab's solution."""
COMPLEX_FACTOR = 2
"""In 2D SuperLU stays ahead so much longer where MUMPS would need a real system of twice the size."""
ENTRY_BYTES = {1: 50, 2: 50, 3: 150}
"""About what each entry of the cell matrices takes once they are assembled and factored, by dimension."""
INDEX_BYTES = 40
"""For each of the cells' values: its number, and its entries in P and in the injection."""
CELL_ARRAYS = 4
"""So many arrays of cell values are alive while a kernel runs."""
VECTORS = 40
"""Of free values, in the two Krylov methods and around them."""

Options = Mapping[str, Any]
"""The user's or the model's PETSc options."""


class Candidate(Enum):
    """A way to solve. Each list below has those of one kind."""

    # For a slab's equations
    MATRIX_FREE = auto()
    """Corrections to a known solution by p-multigrid, only as far as the goal needs."""
    ANDERSON = auto()
    """Residuals, accelerated with the factors of a nearby matrix."""
    NEWTON = auto()
    """The slab's own Jacobian: SNES, or a single solve for a linear form."""

    # For a slab's matrix
    CONDENSED = auto()
    """Static condensation and SuperLU."""
    DECOUPLED = auto()
    """Systems of one or two nodes in time, each for PETSc."""
    TRIANGULAR = auto()
    """The whole slab for PETSc, in a basis in time that suits block Gauss-Seidel."""
    WHOLE = auto()
    """The whole slab for PETSc."""

    # For a matrix that PETSc gets
    MULTIGRID = auto()
    """Block Gauss-Seidel in time, with GAMG in space."""
    USERS_MULTIGRID = auto()
    """The same with the user's preconditioner, which is meant for a spatial matrix and fails on a whole slab's."""
    AS_GIVEN = auto()
    """What the options say, and MUMPS where they say nothing."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the choice depends on.

    Attributes:
        dim: The dimension of space.
        degree: The highest in space.
        dofs: Those in space.
        time_nodes: r + 1.
        cells: Their number.
        cell_size: The number of a cell's values.
        neighbours: To how many others each cell is coupled, by integrals over faces.
        fields: Their number.
        ranks: Their number.
        has_hdiv: Whether a field is in H(div).
        is_mostly_slivers: Whether most cells are stretched very far. Iterations bear a few such cells.
        decouples: Whether the matrix to be factored is a Kronecker sum.
        has_cells: Whether the cells' matrices are still there.
        is_reused: Whether the matrix has proved to serve many solves.
        failed: The candidates that are not to be tried again.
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
    has_hdiv: bool = False
    is_mostly_slivers: bool = False
    decouples: bool = False
    has_cells: bool = True
    is_reused: bool = False
    failed: frozenset[Candidate] = frozenset()

    @classmethod
    def of(cls, space: Space, time_nodes: int, **others: Any) -> Traits:
        return cls.foreseen(space.element, len(space.mesh.leaves), time_nodes, **others).on(space)

    def on(self, space: Space) -> Traits:
        """With the space's true dofs, its ranks and whether its mesh is mostly slivers."""
        return replace(self, dofs=space.size, ranks=space.comm.size, is_mostly_slivers=space.mesh.is_mostly_slivers)

    @classmethod
    def foreseen(cls, element: Element, cells: int, time_nodes: int, has_faces: bool = False, **others: Any) -> Traits:
        """Those of a slab with so many cells, whose dofs are estimated without building the space."""
        return cls(
            dim=element.cell.dim,
            degree=element.degree,
            dofs=int(cells * element.dofs_per_cell(element.degree)),
            time_nodes=time_nodes,
            cells=cells,
            cell_size=element.size,
            neighbours=len(element.cell.facets) if has_faces else 0,
            fields=len(element.blocks),
            has_hdiv=element.has_hdiv,
            **others,
        )

    @property
    def bytes_with_matrices(self) -> float:
        """About what the slab's matrices take once they are assembled and factored, on all ranks together."""
        coupled_nodes = min(2, self.time_nodes) if self.decouples else self.time_nodes
        return self.cells * (self.cell_size * coupled_nodes) ** 2 * (1 + self.neighbours) * ENTRY_BYTES[self.dim]

    @property
    def usual_bytes_with_matrices(self) -> float:
        """The same as long as Anderson's method, which factors only pairs of nodes in time, does not fail."""
        if self.dofs <= options.CONDENSED_LIMIT[self.dim]:
            return replace(self, decouples=True).bytes_with_matrices
        return self.bytes_with_matrices

    @property
    def bytes_matrix_free(self) -> float:
        """The same for the arrays of a matrix-free solve, without its coarse level."""
        values = self.cells * self.cell_size * (1 + self.neighbours)
        return values * INDEX_BYTES + 8 * self.time_nodes * (values * CELL_ARRAYS + self.dofs * VECTORS)


def suits_matrix_free(traits: Traits, is_correction: bool) -> bool:
    """Whether to solve with no matrix. That makes a correction faster; for u_h itself it only saves memory."""
    if traits.time_nodes > MOST_CONDENSED_NODES:
        return False
    if traits.dim > 1 and matrices_are_dear(traits):
        return True
    if not is_correction or traits.is_mostly_slivers or Candidate.MATRIX_FREE in traits.failed:
        return False
    coupled_nodes = min(2, traits.time_nodes)
    repays_factors = traits.is_reused and traits.dofs * coupled_nodes <= options.DIRECT_LIMIT[traits.dim]
    return traits.dofs > options.MATRIX_FREE_LIMIT[traits.dim] and not repays_factors


def matrices_are_dear(traits: Traits) -> bool:
    """Whether they are only a last resort. On slivers that is later, since Jacobi's method smooths poorly there."""
    most = options.MOST_MATRIX_BYTES * (options.SLIVERS_FACTOR if traits.is_mostly_slivers else 1)
    return traits.usual_bytes_with_matrices > most


def iteration_candidates(traits: Traits, given: Options) -> list[Candidate]:
    """For equations whose Jacobian changes from slab to slab, or with u. Any option for SNES asks for SNES."""
    asks_for_snes = any(name.startswith("snes_") for name in given)
    if asks_for_snes or Candidate.ANDERSON in traits.failed or not _suits_condensing(traits, given):
        return [Candidate.NEWTON]
    return [Candidate.ANDERSON, Candidate.NEWTON]


def candidates(traits: Traits, given: Options, has_schur_parts: bool = False) -> list[Candidate]:
    """For a slab's matrix. `has_schur_parts` tells whether the options are those of a model's own fieldsplit."""
    by_petsc = _structure_for_petsc(traits, given, has_schur_parts)
    if traits.has_cells and _suits_condensing(traits, given):
        return [Candidate.CONDENSED, by_petsc]
    return [by_petsc]


def petsc_candidates(traits: Traits, given: Options) -> list[Candidate]:
    """For a matrix that PETSc gets."""
    if _suits_multigrid(traits, given, traits.time_nodes, traits.is_reused):
        return [Candidate.MULTIGRID, Candidate.AS_GIVEN]
    if _user_wants_multigrid(traits, given):
        return [Candidate.USERS_MULTIGRID]
    return [Candidate.AS_GIVEN]


def _structure_for_petsc(traits: Traits, given: Options, has_schur_parts: bool) -> Candidate:
    if _user_wants_multigrid(traits, given):
        return Candidate.TRIANGULAR
    if traits.time_nodes == 1 or (options.chooses_solver(given) and not has_schur_parts):
        return Candidate.WHOLE
    pairs_are_factored = not _suits_multigrid(traits, given, 2)
    if traits.decouples and 2 < traits.time_nodes <= MOST_DECOUPLED_NODES and pairs_are_factored:
        return Candidate.DECOUPLED
    if _suits_multigrid(traits, given, traits.time_nodes):
        return Candidate.TRIANGULAR
    return Candidate.WHOLE


def _suits_condensing(traits: Traits, given: Options) -> bool:
    if options.chooses_solver(given) or (traits.decouples and traits.time_nodes > MOST_CONDENSED_NODES):
        return False
    coupled_nodes = 1 if traits.decouples else traits.time_nodes
    systems = (traits.time_nodes + 1) // 2 if traits.decouples else 1
    # One rank factors each system, while MUMPS would use them all.
    limit = options.CONDENSED_LIMIT[traits.dim] / max(1, traits.ranks / (2 * systems))
    if traits.decouples and traits.time_nodes > 1 and traits.dim == 2:
        limit *= COMPLEX_FACTOR
    return traits.dofs * coupled_nodes <= limit and not _suits_multigrid(traits, given, coupled_nodes, is_reused=True)


def _user_wants_multigrid(traits: Traits, given: Options) -> bool:
    return given.get("pc_type") in options.MULTIGRIDS and traits.time_nodes > 1 and traits.fields == 1


def _suits_multigrid(traits: Traits, given: Options, time_nodes: int, is_reused: bool = False) -> bool:
    # Multigrid cannot be trusted with the saddle points that mixed problems may be, nor with H(div).
    if traits.fields > 1 or traits.has_hdiv or Candidate.MULTIGRID in traits.failed or options.chooses_solver(given):
        return False
    limit = options.DIRECT_LIMIT[traits.dim]
    if traits.degree == 1 and not is_reused:
        limit = min(limit, options.LINEAR_LIMIT[traits.dim])
    if traits.is_mostly_slivers:
        limit = max(limit, options.SLIVERS_LIMIT)
    return traits.dofs * time_nodes > limit
