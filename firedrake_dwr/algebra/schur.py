"""What stands for the Schur complement of a Stokes slab in PETSc's fieldsplit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..spaces.matrices import petsc_matrix
from .constraints import Constraints
from .operators import Kronecker, Operator, Spatial
from .scaling import Scaling

WITH_INERTIA = {"fieldsplit_1_pc_type": "python"}
"""Asks for `CahouetChabard`."""


@dataclass(frozen=True)
class SchurParts:
    """`spatial` has the velocity's mass, and as its stiffness −(p, q)/ν. The others are the slab's, in time."""

    spatial: Spatial
    rate: np.ndarray
    weights: np.ndarray

    def of(self, operator: Operator) -> SchurParts:
        """For one of the systems into which a slab decouples."""
        if isinstance(operator, Kronecker):
            return SchurParts(self.spatial, operator.rate, operator.weights)
        return self

    @property
    def pressure_mass(self) -> PETSc.Mat:
        return Kronecker(self.spatial, 0 * self.rate, self.weights).matrix


class CahouetChabard:
    """S⁻¹ ≈ (−Mₚ/ν)⁻¹ + (−B (diag M ⊗ rate)⁻¹ Bᵀ)⁻¹, after J. Cahouet and J.-P. Chabard (1988).

    The first is right for long steps, and the second for short ones. `matrix` is scaled, and has the pressure's mass.
    """

    def __init__(
        self, matrix: PETSc.Mat, parts: SchurParts, constraints: Constraints, scaling: Scaling, transposed: bool
    ) -> None:
        space = constraints.space
        comm = matrix.comm
        is_velocity = space.dofs.block_of_dof[space.node_of_dof] == 0
        v, p = (
            PETSc.IS().createGeneral(constraints.rows(block, len(parts.rate)), comm)
            for block in (is_velocity, ~is_velocity)
        )
        masses = (
            parts.spatial.matrices[0].getDiagonal().array
            * (scaling.rows * scaling.columns)[constraints.components.of_dof]
        )
        local = sparse.kron(
            sparse.diags(-1 / masses[is_velocity]), np.linalg.inv(parts.rate.T if transposed else parts.rate), "csr"
        )
        gradient = matrix.createSubMatrix(v, p)
        entries = local.data, local.indices + gradient.owner_range[0], local.indptr
        inverse = petsc_matrix(comm, sparse.csr_matrix(entries, (local.shape[0], v.size)), local.shape[0])
        laplacian = matrix.createSubMatrix(p, v) @ (inverse @ gradient)
        if constraints.has_nullspace:
            laplacian.setDiagonal(1e-9 * laplacian.getDiagonal(), PETSc.InsertMode.ADD_VALUES)
        self._inverses = [_factored(block) for block in (matrix.createSubMatrix(p, p), laplacian)]

    def apply(self, pc: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        viscous, inertial = self._inverses
        other = out.duplicate()
        viscous.apply(vector, out)
        inertial.apply(vector, other)
        out.axpy(1, other)


def _factored(matrix: PETSc.Mat) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setOperators(matrix)
    return pc
