"""What stands for the Schur complement of a Stokes slab in PETSc's fieldsplit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..spaces.matrices import petsc_matrix
from .constraints import Constraints
from .operators import Kronecker, Operator, Spatial
from .scaling import Scaling

PERMEABILITY_SOLVE = {"rtol": 1e-2, "max_it": 10}
"""It needs one digit."""


@dataclass(frozen=True)
class SchurParts:
    """`spatial` has the velocity's mass, and as its stiffness −(p, q)/ν. The others are the slab's, in time."""

    spatial: Spatial
    rate: np.ndarray
    weights: np.ndarray
    has_inertia: bool

    def of(self, operator: Operator) -> SchurParts:
        """For one of the systems into which a slab decouples."""
        if isinstance(operator, Kronecker):
            return replace(self, rate=operator.rate, weights=operator.weights)
        return self

    @property
    def pressure_mass(self) -> PETSc.Mat:
        return Kronecker(self.spatial, 0 * self.rate, self.weights).matrix


class SumOfInverses:
    """A preconditioner for PETSc, which adds up others."""

    def __init__(self, *inverses: PETSc.PC) -> None:
        self._inverses = inverses

    def apply(self, pc: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.zeroEntries()
        part = out.duplicate()
        for inverse in self._inverses:
            inverse.apply(vector, part)
            out.axpy(1, part)


class CahouetChabard(SumOfInverses):
    """S⁻¹ ≈ (−Mₚ/ν)⁻¹ + (−B (diag M ⊗ rate)⁻¹ Bᵀ)⁻¹, after J. Cahouet and J.-P. Chabard (1988).

    The first is right for long steps, and the second for short ones. `matrix` is scaled, and has the pressure's mass.
    """

    def __init__(
        self, matrix: PETSc.Mat, parts: SchurParts, constraints: Constraints, scaling: Scaling, transposed: bool
    ) -> None:
        blocks = _Blocks(matrix, constraints, len(parts.rate))
        masses = parts.spatial.matrices[0].getDiagonal().array
        masses = masses * (scaling.rows * scaling.columns)[constraints.components.of_dof]
        inverse_rate = np.linalg.inv(parts.rate.T if transposed else parts.rate)
        inverse = sparse.kron(sparse.diags(1 / masses[blocks.is_velocity]), inverse_rate, "csr")
        super().__init__(_inverse(blocks.pressure_mass, "lu"), _inverse(blocks.schur_complement(inverse), "lu"))


class Lubrication(SumOfInverses):
    """S⁻¹ ≈ (−Mₚ/ν)⁻¹ + (−B K Bᵀ)⁻¹, for a steady flow. `viscous` preconditions the velocity's block A.

    In a long channel the mass matrix alone misses pressures that vary slowly along it, and the iteration stalls. Those
    drive the flow as in Darcy's law, with the permeability K = diag(A⁻¹m / m) for a uniform load m. Compare A. Meier,
    E. Bänsch and F. Frank (Comput. Methods Appl. Mech. Engrg. 398, 2022).
    """

    permeability_share = 1 / 3
    """`Lubrication`'s K is an upper bound of A⁻¹. This share of it took fewer iterations than all or a tenth."""
    noise = 1e20
    """K·A is about the square of the cells across a channel. Past this, B's row is only rounding error."""

    def __init__(self, matrix: PETSc.Mat, constraints: Constraints, viscous: PETSc.PC) -> None:
        blocks = _Blocks(matrix, constraints, 1)
        dim = constraints.space.element.cell.dim
        stiffness, _ = viscous.getOperators()
        diagonal = stiffness.getDiagonal().array
        velocity, load = stiffness.createVecs()
        starts, columns, entries = blocks.gradient.getValuesCSR()
        squares = sparse.csr_matrix((entries**2, columns, starts), (len(starts) - 1, blocks.gradient.size[1]))
        # At each node |B|²/A is about its volume, on stretched cells too; and it is zero at a wall.
        volumes = np.asarray(squares.sum(1)).reshape(-1, dim).sum(1).repeat(dim) / diagonal
        load.array_w[:] = volumes
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setType("fgmres")
        ksp.setPC(viscous)
        ksp.setTolerances(**PERMEABILITY_SOLVE)
        ksp.solve(load, velocity)
        speeds = abs(velocity.array_r)
        is_driven = speeds * diagonal < self.noise * volumes
        permeability = np.divide(speeds, volumes, out=np.zeros_like(volumes), where=is_driven)
        darcy = blocks.schur_complement(sparse.diags(self.permeability_share * permeability, format="csr"))
        super().__init__(_inverse(blocks.pressure_mass, "sor"), _inverse(darcy, "gamg"))


class _Blocks:
    """The blocks Bᵀ, B and −Mₚ/ν of a Stokes matrix to which the pressure's mass has been added."""

    def __init__(self, matrix: PETSc.Mat, constraints: Constraints, time_nodes: int) -> None:
        space = constraints.space
        self.is_velocity = space.dofs.block_of_dof[space.node_of_dof] == 0
        v = PETSc.IS().createGeneral(constraints.rows(self.is_velocity, time_nodes), matrix.comm)
        p = PETSc.IS().createGeneral(constraints.rows(~self.is_velocity, time_nodes), matrix.comm)
        self.gradient = matrix.createSubMatrix(v, p)
        self.pressure_mass = matrix.createSubMatrix(p, p)
        self._divergence = matrix.createSubMatrix(p, v)
        self._has_nullspace = constraints.has_nullspace

    def schur_complement(self, inverse: sparse.csr_matrix) -> PETSc.Mat:
        """−B K Bᵀ, made regular, for a K that couples only this rank's velocities."""
        gradient = self.gradient
        size = inverse.shape[0]
        entries = -inverse.data, inverse.indices + gradient.owner_range[0], inverse.indptr
        negative = petsc_matrix(gradient.comm, sparse.csr_matrix(entries, (size, gradient.size[0])), size)
        laplacian = self._divergence @ (negative @ gradient)
        if self._has_nullspace:
            laplacian.setDiagonal(1e-9 * laplacian.getDiagonal(), PETSc.InsertMode.ADD_VALUES)
        return laplacian


def _inverse(matrix: PETSc.Mat, kind: str) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setType(kind)
    if kind == "lu":
        pc.setFactorSolverType("mumps")
    pc.setOperators(matrix)
    return pc
