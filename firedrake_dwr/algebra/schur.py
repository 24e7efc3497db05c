"""What stands for the Schur complement S = C − B A⁻¹ G of a saddle point [[A, G], [B, C]], at one node in time.

It is made from that matrix alone, so it needs to know nothing of the equations but their `FieldRoles`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc
from scipy.linalg import block_diag
from ufl import CellVolume

from ..meshes.cell_sizes import cell_sizes
from ..meshes.lagrange import Basis
from ..spaces.element import element
from ..spaces.space import Space
from . import options
from .constraints import Constraints
from .multigrid import is_symmetric
from .options import Blocks
from .scaling import reciprocal

OnVectors = Callable[[PETSc.Vec, PETSc.Vec], None]
"""Applies an inverse to its first argument, and writes to its second."""


class SchurComplement:
    """S⁻¹ ≈ (E + W)⁻¹ + (E − B K G)⁻¹, for pressures that vary fast and for those that vary slowly.

    E = C − B (diag A)⁻¹ G over the algebraic fields is all of S in Darcy's equations.

    W is the pressure's mass matrix, scaled to the diagonal of −B (diag A)⁻¹ G over the other fields. That is the mass
    over the viscosity in Stokes's equations (A. Wathen and D. Silvester, 1993), and the fixed-stress term in Biot's.

    K is diagonal, with the velocity that a unit force drives at each node. Under inertia the second term is then that
    of J. Cahouet and J.-P. Chabard (1988). In a long channel it is Darcy's law, without which the iteration stalls;
    compare A. Meier, E. Bänsch and F. Frank (Comput. Methods Appl. Mech. Engrg. 398, 2022).

    With L = E − B K G, convection adds −L⁻¹ B K N K G L⁻¹ for the skew part N of A. That is the least-squares
    commutator of H. Elman et al. (SIAM J. Sci. Comput. 27, 2006).
    """

    driven_solve = {"rtol": 1e-2, "max_it": 10}
    """K needs one digit."""
    mass_factor = 2
    permeability_factor = 2 / 3
    """Both diagonals misjudge A⁻¹: one the smooth velocities, and one those that vary. These took fewest iterations."""
    least_viscous_share = 0.03
    """What inertia leaves of A's diagonal is known only so well."""
    regularisation = 1e-9
    """This share of its diagonal is added to the matrix of a pressure that is determined only up to a constant."""

    def __init__(self, matrix: PETSc.Mat, constraints: Constraints, blocks: Blocks) -> None:
        self._space = space = constraints.space
        self._constraints = constraints
        self._blocks = blocks
        self._is_pressure = np.isin(space.field_of_dof, blocks.roles.multipliers)
        self._is_algebraic = np.isin(space.field_of_dof[~self._is_pressure], blocks.roles.algebraic)
        v, p = (
            PETSc.IS().createGeneral(constraints.rows(dofs, 1), matrix.comm)
            for dofs in (~self._is_pressure, self._is_pressure)
        )
        self._gradient = matrix.createSubMatrix(v, p)
        self._divergence = matrix.createSubMatrix(p, v)
        diagonal = matrix.getDiagonal().array[~self._is_pressure]
        self._inverse_diagonal = reciprocal(diagonal)
        self._explicit = matrix.createSubMatrix(p, p)
        if blocks.roles.algebraic:
            self._explicit += self._eliminating(self._inverse_diagonal * self._is_algebraic)

    def precondition(self, ksp: PETSc.KSP, of_velocity: PETSc.PC) -> None:
        """Give the solver of the multipliers' split its preconditioner. `of_velocity` is that of A."""
        roles = self._blocks.roles
        has_stiffness = len(roles.multipliers) + len(roles.algebraic) < len(self._space.element.blocks)
        is_mass = not self._explicit.norm()
        pc = ksp.getPC()
        if options.names_preconditioner(pc) or not (has_stiffness and self._blocks.beyond_mass):
            fast = self._explicit + self._scaled_mass(1.0) if has_stiffness else self._regular(self._explicit)
            ksp.setOperators(ksp.getOperators()[0], fast)
            self._set_up(pc, is_mass)
            return
        permeability, drag = self._driven(of_velocity)
        viscous_share = (1 - drag * abs(self._inverse_diagonal)).clip(min=self.least_viscous_share)
        fast = self._explicit + self._scaled_mass(viscous_share)
        slow = self._regular(self._explicit + self._eliminating(permeability))
        slow_inverse = self._inverse(slow, pc, False)
        _, velocity_block = of_velocity.getOperators()
        if not is_symmetric(velocity_block):
            slow_inverse = self._with_convection(slow_inverse, velocity_block, permeability)
        pc.setType("python")
        pc.setPythonContext(_SumOfInverses([self._inverse(fast, pc, is_mass), slow_inverse]))

    def _with_convection(self, inverse: OnVectors, matrix: PETSc.Mat, permeability: np.ndarray) -> OnVectors:
        """L⁻¹ − L⁻¹ B K N K G L⁻¹, from L⁻¹ and the matrix A."""
        velocity, force = matrix.createVecs()
        gradient, divergence = self._gradient, self._divergence

        def apply(load: PETSc.Vec, pressure: PETSc.Vec) -> None:
            inverse(load, pressure)
            gradient.mult(pressure, velocity)
            velocity.array[:] *= permeability
            matrix.mult(velocity, force)
            force.scale(-1)
            matrix.multTransposeAdd(velocity, force, force)
            force.array[:] *= permeability / 2
            whole = load.copy()
            divergence.multAdd(force, whole, whole)
            inverse(whole, pressure)

        return apply

    def _eliminating(self, inverse: np.ndarray) -> PETSc.Mat:
        """−B diag(inverse) G"""
        gradient = self._gradient.copy()
        factors = gradient.createVecLeft()
        factors.array_w[:] = -inverse
        gradient.diagonalScale(factors)
        return self._divergence @ gradient

    def _regular(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if self._constraints.has_nullspace:
            matrix.setDiagonal(self.regularisation * matrix.getDiagonal(), PETSc.InsertMode.ADD_VALUES)
        return matrix

    def _scaled_mass(self, viscous_share: np.ndarray | float) -> PETSc.Mat:
        """W, from a share of A's diagonal."""
        blocks = [self._space.element.blocks[field] for field in self._blocks.roles.multipliers]
        space = Space(self._space.mesh, element(*blocks))
        on_cell = block_diag(*(np.kron(_mass(block.basis), np.eye(block.components)) for block in blocks))
        (mass,) = space.assemble_matrices([self._volumes[:, None, None] * on_cell], None, 1)
        wanted = self._eliminating(self._inverse_diagonal * ~self._is_algebraic / viscous_share).getDiagonal().array
        right, left = mass.createVecs()
        right.array_w[:] = np.sqrt(self.mass_factor * abs(wanted) / mass.getDiagonal().array)
        left.array_w[:] = np.sign(wanted) * right.array_r
        mass.diagonalScale(left, right)
        return mass

    @property
    def _volumes(self) -> np.ndarray:
        return cell_sizes(CellVolume, self._space.mesh.local, 1.0)

    def _driven(self, of_velocity: PETSc.PC) -> tuple[np.ndarray, np.ndarray]:
        """From the velocity under a uniform force: K, and the part of A's diagonal that K stands for."""
        space = self._space
        roles = self._blocks.roles
        on_cell = np.zeros((space.dofs.size, 3))
        for field, block in enumerate(space.element.blocks):
            if block.shape and field not in roles.multipliers + roles.algebraic:
                mass = _mass(block.basis)
                # With such shares of a cell, K is exact for a pressure whose gradient is uniform.
                shares = mass.diagonal() * (mass.sum(1) ** 2 / mass.diagonal()).sum()
                columns = np.transpose([mass.sum(1), mass.diagonal(), shares])
                on_cell[space.dofs.block_of_dof == field] = columns.repeat(block.components, 0)
        on_cells = self._volumes[:, None, None] * on_cell
        forces = np.where(self._constraints.fixed, 0, space.scatter(on_cells[..., :1])[:, 0])
        masses, volumes = space.scatter_diagonal(on_cells[..., 1:])[~self._is_pressure].T

        velocity, load = of_velocity.getOperators()[1].createVecs()
        load.array_w[:] = forces[~self._is_pressure]
        ksp = PETSc.KSP().create(load.comm)
        ksp.setType("fgmres")
        ksp.setPC(of_velocity)
        ksp.setTolerances(**self.driven_solve)
        ksp.solve(load, velocity)
        speeds = self._speeds(velocity.array_r)
        permeability = self.permeability_factor * np.sign(self._inverse_diagonal) * speeds * reciprocal(volumes)
        return permeability, masses * reciprocal(speeds)

    def _speeds(self, velocity: np.ndarray) -> np.ndarray:
        """The root mean square of each node's free components. Convection turns a velocity, so one alone may vanish."""
        space = self._space
        squares = np.zeros(space.owned_size)
        squares[~self._is_pressure] = velocity**2
        for field in set(range(len(space.element.blocks))) - set(self._blocks.roles.multipliers):
            dofs = space.by_node([field])
            is_free = ~self._constraints.fixed[dofs]
            squares[dofs] = is_free * (squares[dofs].sum(1) / is_free.sum(1).clip(min=1))[:, None]
        return np.sqrt(squares[~self._is_pressure])

    def _set_up(self, pc: PETSc.PC, is_mass: bool) -> None:
        if self._blocks.are_factored:
            options.set_up(pc, options.factors(is_symmetric(pc.getOperators()[1])))
        else:
            options.set_up(pc, options.INCOMPLETE if is_mass else options.SMOOTHED_AGGREGATION)

    def _inverse(self, matrix: PETSc.Mat, parent: PETSc.PC, is_mass: bool) -> OnVectors:
        pc = PETSc.PC().create(matrix.comm)
        pc.setOptionsPrefix(f"{parent.prefix}term_")
        pc.setOperators(matrix)
        self._set_up(pc, is_mass)
        return pc.apply


class _SumOfInverses:
    """A preconditioner for PETSc, which adds up others."""

    def __init__(self, inverses: Sequence[OnVectors]) -> None:
        self._inverses = inverses

    def apply(self, pc: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.zeroEntries()
        part = out.duplicate()
        for inverse in self._inverses:
            inverse(vector, part)
            out.axpy(1, part)


def _mass(basis: Basis) -> np.ndarray:
    """The mass matrix on a cell of unit volume."""
    points, weights = basis.cell.quadrature(2 * basis.degree)
    values = basis.values(points)
    return values.T * (weights / weights.sum()) @ values
