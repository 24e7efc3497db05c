"""The one place where solvers are chosen: `plan` maps a slab's traits to the candidates, in the order of trying.

Nothing here solves, or depends on a rank. docs/architecture.md has the choices as a decision tree.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from math import inf
from typing import Any

from . import options as petsc
from .options import Blocks, Method
from .traits import Traits


class Candidate(StrEnum):
    """A way to solve. Its value is its name in messages and in checkpoints."""

    # For a slab's equations
    MATRIX_FREE = "matrix-free corrections"
    ANDERSON = "Anderson's method"
    NEWTON = "Newton's method"
    """With the slab's own Jacobian: by SNES, or for a linear form by a single solve."""

    # Where Newton's method fails
    DAMPED = "damped steps"
    PICARD = "Picard's iteration"
    RELAXED = "relaxed steps"
    PSEUDO_TIME = "pseudo-time"

    # For smoothing in a matrix-free solve
    JACOBI = "Jacobi's method"
    INCOMPLETE = "ILU of the refined linear matrix"

    # For a slab's matrix
    CONDENSED = "static condensation and SuperLU"
    DECOUPLED = "PETSc on pairs of nodes in time"
    TRIANGULAR = "PETSc in a triangular basis in time"
    WHOLE = "PETSc on the whole slab"

    # For a matrix that PETSc gets
    MULTIGRID = "GAMG on each node in time"
    USERS_MULTIGRID = "the given multigrid on each node in time"
    SCHUR = "a Schur fieldsplit"
    AS_GIVEN = "the given options or MUMPS"


@dataclass(frozen=True, kw_only=True)
class SolverPlan:
    """How a slab is solved. In each list, a candidate is tried where those before it have failed.

    Attributes:
        iterations: The candidates for the slab's equations.
        rescues: Further ones for a nonlinear form.
        rescues_come_first: Whether they are tried before Newton's method, which would only fail again.
        smoothers: The candidates in a matrix-free solve. The second is tried where the first is slow.
        matrix: The candidates for the Jacobian.
        petsc: The candidates for a matrix that goes to PETSc.
        price_of_factors: The steps of smoothing after which a matrix-free solve gives way to factors.
        bytes: About what the first candidates need, on all ranks together.
        fallback_bytes: About what the factors of the Jacobian need.
    """

    iterations: tuple[Candidate, ...] = ()
    rescues: tuple[Candidate, ...] = ()
    rescues_come_first: bool = False
    smoothers: tuple[Candidate, ...] = ()
    matrix: tuple[Candidate, ...] = ()
    petsc: tuple[Candidate, ...] = ()
    price_of_factors: float = 0.0
    bytes: float = 0.0
    fallback_bytes: float = 0.0

    @property
    def is_matrix_free(self) -> bool:
        return Candidate.MATRIX_FREE in self.iterations

    def __str__(self) -> str:
        methods = [*self.iterations, *self.rescues]
        if self.rescues_come_first:
            methods.sort(key=lambda method: method is Candidate.NEWTON)
        lists = {"equations": methods, "matrix": self.matrix, "PETSc": self.petsc}
        if self.is_matrix_free:
            lists["smoothing"] = self.smoothers
        clauses = [f"{name}: {', else '.join(candidates)}" for name, candidates in lists.items()]
        return f"{'; '.join(clauses)}; about {self.bytes / 1e6:.3g} MB"


@dataclass(frozen=True, kw_only=True)
class SolverLimits:
    """The sizes at which one solver takes over from another. A tuple has them for 1D, 2D and 3D."""

    condensed: tuple[float, float, float] = (inf, 300_000, 12_000)
    """The unknowns of one spatial system, past which MUMPS is faster than SuperLU."""
    complex_factor: float = 2
    """In 2D SuperLU stays ahead so much longer where MUMPS would need a real system of twice the size."""
    direct: tuple[float, float, float] = (inf, 2_000_000, 50_000)
    """The unknowns past which a factorisation costs more than multigrid."""
    direct_if_linear: tuple[float, float, float] = (inf, 400_000, 12_000)
    """`direct` for elements of degree one, on which multigrid does better, until the matrix proves to be reused."""
    direct_on_slivers: float = 1_000_000
    """The least `direct` on a mesh of slivers. A stack of those factors like a surface, and slows multigrid."""
    solves_for_reuse: tuple[int, int, int] = (6, 6, 20)
    """A matrix that has served so many solves is likely to serve enough more to repay its factors."""
    lubrication: float = 20_000
    """The unknowns of a steady Stokes flow past which the iterations that `Lubrication` saves repay its set-up."""
    matrix_free: tuple[float, float, float] = (inf, 100_000, 8_000)
    """The dofs in space past which a correction is faster with no matrix."""
    check_from_below: float = 5_000
    """The dofs of a loop from which lower degrees may check it. On fewer, degrees may agree by symmetry."""
    steps_for_factors: tuple[float, float, float] = (60, 60, 300)
    """About as many steps of smoothing as cost a factorisation."""
    matrix_bytes: float = 5e9
    """Matrices that would take more are a last resort, for any slab above the lowest degree."""
    slivers_factor: float = 3
    """It multiplies `matrix_bytes` on a mesh of slivers, where Jacobi's method smooths poorly."""
    incomplete_share: float = 1
    """What incomplete factors add to a matrix-free solve, over its bytes without the coarse level."""
    iterated_share: tuple[float, float, float] = (0.5, 0.5, 0.25)
    """What matrices take that are not factored, over those that are."""
    memory: float = inf
    """The job's bytes."""
    decoupled_nodes: int = 6
    """Past so many nodes the eigenvectors of dG's time derivative are too ill-conditioned to give eleven digits."""
    condensed_nodes: int = 12
    """`decoupled_nodes` for solvers whose solution of the whole slab is corrected by iterative refinement."""


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """What has been asked of the solvers. A test may pass one as `solver_parameters`.

    Attributes:
        given: The user's PETSc options.
        prefix: The prefix of further options on the command line, which win.
        reduction: Newton's method may stop at this share of its first step.
        limits: Where one solver takes over from another.
        wanted: Each of its entries that is set replaces the chosen one. Only corrections can be made matrix-free.
    """

    given: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = "dwr_"
    reduction: float = 0.0
    limits: SolverLimits = SolverLimits()
    wanted: SolverPlan = SolverPlan()
    command_line: Mapping[str, Any] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "command_line", petsc.on_command_line(self.prefix))

    @classmethod
    def of(cls, solver_parameters: Any) -> SolverOptions:
        """Check the argument of that name."""
        if isinstance(solver_parameters, SolverOptions):
            return solver_parameters
        return cls(given=petsc.flat(solver_parameters))

    @property
    def parameters(self) -> dict[str, Any]:
        """All the user's PETSc options."""
        return {**self.given, **self.command_line}


def plan(traits: Traits, options: SolverOptions) -> SolverPlan:
    """Choose the solvers of a slab, or of one of its matrices."""
    found = _Choice(traits, options).plan()
    wanted = {name: value for name, value in vars(options.wanted).items() if value}
    if options.wanted.is_matrix_free and not (traits.is_correction and traits.coarse):
        del wanted["iterations"]
    return replace(found, **wanted) if wanted else found


def petsc_method(candidate: Candidate, traits: Traits, options: SolverOptions) -> Method:
    """The PETSc options that one of a plan's `petsc` candidates stands for."""
    given = options.parameters
    by_user = petsc.chooses_solver(given)
    if candidate is Candidate.MULTIGRID:
        return Method(petsc.MULTIGRID | given, split_in_time=True, blocks=Blocks(traits.roles))
    if candidate is Candidate.USERS_MULTIGRID:
        return Method(petsc.KRYLOV | given, split_in_time=True, by_user=True)
    if candidate is Candidate.SCHUR:
        limits = options.limits
        are_factored = traits.wants_fieldsplit and traits.dofs <= limits.direct[traits.dim - 1]
        beyond_mass = traits.has_rates or not traits.wants_fieldsplit or traits.dofs > limits.lubrication
        parameters = petsc.KRYLOV | petsc.SCHUR | ({} if traits.wants_fieldsplit else petsc.BEFORE_FACTORS) | given
        return Method(parameters, True, Blocks(traits.roles, are_factored, beyond_mass), by_user)
    tuning = petsc.mumps_tuning(traits.dim, traits.dofs * traits.time_nodes, traits.time_nodes, traits.fields > 1)
    return Method(petsc.with_defaults(given, tuning), by_user=by_user)


class _Choice:
    """The branches of the decision tree."""

    def __init__(self, traits: Traits, options: SolverOptions) -> None:
        self._traits = traits
        self._options = options
        self._limits = limits = options.limits
        self._given = given = options.parameters
        self._axis = traits.dim - 1
        self._is_small = traits.dofs <= limits.condensed[self._axis]
        # Static condensation eliminates the many inner dofs of higher degrees, and takes inertia as complex systems.
        is_condensed_faster = (traits.coarse or traits.has_rates) and self._is_small and not given
        self._is_schur = traits.wants_fieldsplit and not is_condensed_faster
        self._is_prescribed = self._is_schur or petsc.chooses_solver(given)
        self._is_users_multigrid = (
            given.get("pc_type") in petsc.MULTIGRIDS and traits.time_nodes > 1 and traits.fields == 1
        )
        # Anderson's method factors only pairs of nodes in time.
        self._usual_bytes = traits.bytes_with_matrices(traits.decouples or self._is_small)
        most_bytes = limits.matrix_bytes * (limits.slivers_factor if traits.is_mostly_slivers else 1)
        self._are_dear = self._usual_bytes > most_bytes

    def plan(self) -> SolverPlan:
        traits = self._traits
        limits = self._limits
        fallback_bytes = traits.bytes_with_matrices(traits.decouples)
        by_petsc = self._petsc()
        iterations = self._iterations()
        needed = self._usual_bytes
        if by_petsc[0] is not Candidate.AS_GIVEN and traits.dofs > limits.direct[self._axis]:
            needed *= limits.iterated_share[self._axis]
        price = inf
        if traits.coarse and self._is_matrix_free(traits.is_reused):
            needed = traits.bytes_matrix_free + _Choice(traits.coarse, self._options).plan().bytes
            if fallback_bytes > limits.memory:
                iterations = ()
            elif not self._is_matrix_free(is_reused=True):
                price = limits.steps_for_factors[self._axis]
            iterations = Candidate.MATRIX_FREE, *iterations
        is_steep = traits.has_rates or traits.is_rough or traits.has_poles
        return SolverPlan(
            iterations=iterations,
            rescues=self._rescues(),
            rescues_come_first=is_steep and traits.rescuer is not None,
            smoothers=self._smoothers(needed),
            matrix=self._matrix(),
            petsc=by_petsc,
            price_of_factors=price,
            bytes=needed,
            fallback_bytes=fallback_bytes,
        )

    def _is_matrix_free(self, is_reused: bool) -> bool:
        """Whether to solve with no matrix. u_h needs all its digits, and so gains only once factors are too dear."""
        traits = self._traits
        limits = self._limits
        options = self._options
        # Options in `solver_parameters` are meant for the primal matrix; on the command line each level has its own.
        on_command_line = petsc.chooses_solver(options.command_line) or petsc.names_snes(options.command_line)
        if on_command_line or (options.given and not traits.is_correction):
            return False
        if traits.needs_matrices or traits.time_nodes > limits.condensed_nodes:
            return False
        if traits.dim > 1 and self._are_dear:
            return True
        if traits.is_mostly_slivers or Candidate.MATRIX_FREE in traits.failed:
            return False
        if not traits.is_correction:
            return traits.dofs * min(2, traits.time_nodes) > limits.direct[self._axis]
        repays_factors = is_reused and traits.dofs * min(2, traits.time_nodes) <= limits.direct[self._axis]
        return traits.dofs > limits.matrix_free[self._axis] and not repays_factors

    def _iterations(self) -> tuple[Candidate, ...]:
        """The candidates that use matrices. Anderson's method needs a Jacobian that changes, and cheap factors."""
        traits = self._traits
        is_one_solve = traits.is_linear and (traits.decouples or traits.factors_whole_jacobian)
        is_ruled_out = petsc.names_snes(self._given) or Candidate.ANDERSON in traits.failed
        if is_one_solve or is_ruled_out or not self._is_condensed(decouples=not traits.factors_whole_jacobian):
            return (Candidate.NEWTON,)
        return Candidate.ANDERSON, Candidate.NEWTON

    def _rescues(self) -> tuple[Candidate, ...]:
        """A slab that has rates is shortened in place of pseudo-time."""
        traits = self._traits
        if traits.is_linear:
            return ()
        suits = {
            Candidate.DAMPED: True,
            Candidate.PICARD: traits.can_freeze,
            Candidate.RELAXED: traits.is_rough or not traits.has_rates,
            Candidate.PSEUDO_TIME: not traits.has_rates,
        }
        methods = [method for method, is_suited in suits.items() if is_suited]
        if traits.is_rough and traits.rescuer == Candidate.RELAXED:
            methods.sort(key=lambda method: method is not Candidate.RELAXED)
        return tuple(methods)

    def _smoothers(self, needed: float) -> tuple[Candidate, ...]:
        needed += self._limits.incomplete_share * self._traits.bytes_matrix_free
        if self._traits.has_lattice and needed <= self._limits.memory:
            return Candidate.JACOBI, Candidate.INCOMPLETE
        return (Candidate.JACOBI,)

    def _matrix(self) -> tuple[Candidate, ...]:
        if self._traits.has_cells and self._is_condensed(self._traits.decouples):
            return Candidate.CONDENSED, self._structure_for_petsc()
        return (self._structure_for_petsc(),)

    def _is_condensed(self, decouples: bool) -> bool:
        traits = self._traits
        if self._is_prescribed or (decouples and traits.time_nodes > self._limits.condensed_nodes):
            return False
        coupled_nodes, systems = (1, (traits.time_nodes + 1) // 2) if decouples else (traits.time_nodes, 1)
        # One rank factors each system, while MUMPS would use them all.
        limit = self._limits.condensed[self._axis] / max(1, traits.ranks / (2 * systems))
        if decouples and traits.time_nodes > 1 and traits.dim == 2:
            limit *= self._limits.complex_factor
        return traits.dofs * coupled_nodes <= limit and not self._is_iterated(coupled_nodes, is_reused=True)

    def _structure_for_petsc(self) -> Candidate:
        traits = self._traits
        if self._is_users_multigrid:
            return Candidate.TRIANGULAR
        if traits.time_nodes == 1 or (self._is_prescribed and not self._is_schur):
            return Candidate.WHOLE
        has_pairs = traits.decouples and 2 < traits.time_nodes <= self._limits.decoupled_nodes
        if has_pairs and not (self._is_schur or self._is_iterated(2)):
            return Candidate.DECOUPLED
        if self._is_schur and not traits.has_rates:  # Its nodes in time are not coupled.
            return Candidate.WHOLE
        if self._is_schur or self._is_iterated(traits.time_nodes):
            return Candidate.TRIANGULAR
        return Candidate.WHOLE

    def _petsc(self) -> tuple[Candidate, ...]:
        if self._is_schur:
            return (Candidate.SCHUR,)
        if self._is_iterated(self._traits.time_nodes, self._traits.is_reused):
            return self._iteration, Candidate.AS_GIVEN
        if self._is_users_multigrid:
            return (Candidate.USERS_MULTIGRID,)
        return (Candidate.AS_GIVEN,)

    @property
    def _iteration(self) -> Candidate:
        return Candidate.SCHUR if self._traits.roles.multipliers else Candidate.MULTIGRID

    def _is_iterated(self, coupled_nodes: int, is_reused: bool = False) -> bool:
        """GAMG cannot smooth derivatives in H(div), nor coarsen the dense rows of a global dof."""
        traits = self._traits
        is_unsuited = (
            traits.is_stiff_in_hdiv or traits.has_global_dofs or len(traits.roles.multipliers) == traits.fields
        )
        if is_unsuited or self._iteration in traits.failed or self._is_prescribed:
            return False
        limit = self._limits.direct[self._axis]
        if traits.degree == 1 and not is_reused:
            limit = min(limit, self._limits.direct_if_linear[self._axis])
        if traits.is_mostly_slivers:
            limit = max(limit, self._limits.direct_on_slivers)
        return traits.dofs * coupled_nodes > limit
