"""Solving a slab's equations and their dual as its `SolverPlan` says, with the factors that slabs on one mesh share."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..algebra.anderson import Anderson
from ..algebra.conditioning import has_lost_digits, is_ill_conditioned, naming_singularity, polished
from ..algebra.corrections import EXACT, Accuracy, Corrected
from ..algebra.iterative_refinement import LinearSolveError, Solver
from ..algebra.operators import Assembled, Map, Operator, Spatial
from ..algebra.options import chooses_solver
from ..algebra.plan import Candidate, SolverPlan, plan
from ..algebra.solvers import LinearSolvers
from ..algebra.traits import Traits
from ..algebra.two_level import TooSlowError
from ..errors import GridError
from ..parallel import announce, anywhere, require_finite
from ..spaces.space import Space
from .assembler import SlabAssembler
from .bounds import SlabBounds
from .contact import ContactSlab
from .lessons import Lessons, LevelLessons
from .level import Level
from .limiter import Limiter
from .matrix_free import MatrixFree
from .nonlinear import NonlinearSlab, Values
from .slab import Outcome, Slab, State


class SlabSolver(SlabAssembler):
    """Solves Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh. Methods are collective.

    Args:
        level: The form and its degrees.
        space: The space on the mesh.
        lessons: The run's, to which its solves add.
        make_room: Is called before a new factorisation, so that the solvers of other meshes can free theirs.

    Attributes:
        most_operators: For how many different steps it may keep operators and factors.
        needs_matrices: Whether a matrix-free solve has failed on this mesh, or has been too slow.
    """

    max_anderson_failures = 2
    """After so many in a row, Anderson's method is not tried again on a mesh."""

    def __init__(self, level: Level, space: Space, lessons: Lessons, make_room: Callable[[SlabSolver], None]) -> None:
        super().__init__(level, space)
        self._of_run = lessons
        self._make_room = make_room
        self._plans: dict[tuple, SolverPlan] = {}
        self._has_lost_digits: bool | None = None
        self.most_operators = 1
        self.needs_matrices = False
        self.release()

    def release(self) -> None:
        """Free its matrices and factors."""
        self._spatial: Spatial | None = None
        self._operators: list[tuple[Slab, Operator]] = []
        self._solvers: dict[Operator, Solver] = {}
        self._anderson: Anderson | None = None
        self._anderson_step = 0.0
        self._anderson_failures = 0
        self._matrix_free: MatrixFree | None = None
        vars(self).pop("coarse", None)

    @property
    def factorisations(self) -> int:
        """The number of factorisations that it holds, or is about to."""
        return max(1, len(self._solvers))

    @property
    def lessons(self) -> LevelLessons:
        return self._of_run.of(self.level.name, self.level.degrees)

    @cached_property
    def _traits(self) -> Traits:
        return self.level.traits(len(self.space.mesh.leaves)).on(self.space)

    @property
    def plan(self) -> SolverPlan:
        """How the next slab is to be solved, after what has failed so far."""
        lessons = self.lessons
        failed = frozenset(lessons.failed)
        if self._anderson_failures >= self.max_anderson_failures:
            failed |= {Candidate.ANDERSON}
        is_reused = self._matrix_free is not None and self._matrix_free.is_reused
        key = failed, is_reused, self.needs_matrices, lessons.rescuer
        if key not in self._plans:
            traits = replace(
                self._traits,
                failed=failed,
                is_reused=is_reused,
                needs_matrices=self.needs_matrices,
                rescuer=lessons.rescuer,
            )
            self._plans[key] = plan(traits, self.level.options)
        return self._plans[key]

    @property
    def is_matrix_free(self) -> bool:
        """Whether its solves are corrections, which stop at an `Accuracy`."""
        return self.plan.is_matrix_free

    @property
    def has_room_for_spatial_matrices(self) -> bool:
        """Whether those of one node in time fit into half of the job's memory, even if its slabs have none."""
        needed = replace(self._traits, time_nodes=1).bytes_with_matrices(decoupled=True)
        return not self.is_matrix_free or 2 * needed <= self.level.options.limits.memory

    @property
    def linear_solvers(self) -> LinearSolvers:
        return LinearSolvers(self.constraints, self._traits, self.level.options, self.lessons.failed)

    def _contact(self, slab: Slab) -> ContactSlab:
        return ContactSlab(self, self.bounds, slab, self._solvers_for_contact)

    def _solvers_for_contact(self) -> LinearSolvers:
        """Contact differs from one node in time to the next, and from step to step, so it needs whole matrices."""
        needed = self._traits.bytes_with_matrices(decoupled=False)
        if needed > self.level.options.limits.memory:
            raise LinearSolveError(f"the contact with a bound needs matrices, which would take {needed / 1e9:.3g} GB")
        self._make_room(self)
        return self.linear_solvers

    @cached_property
    def bounds(self) -> SlabBounds:
        return SlabBounds(self)

    @cached_property
    def limiter(self) -> Limiter:
        return Limiter(self, self.bounds)

    @cached_property
    def coarse(self) -> SlabSolver:
        """The solver of the coarse level, on the same mesh."""
        level = self.level.coarse
        assert level is not None
        return SlabSolver(level, Space(self.space.mesh, level.element), self._of_run, lambda solver: None)

    @property
    def matrix_free(self) -> MatrixFree:
        if self._matrix_free is None:
            self._make_room(self)
            self._matrix_free = MatrixFree(self, self.coarse, self.coarse.linear_solvers, self.plan)
        return self._matrix_free

    def solve(
        self,
        slab: Slab,
        previous: np.ndarray | None,
        guesses: Sequence[Values],
        accuracy: Accuracy = EXACT,
        gives_up_early: bool = False,
    ) -> Outcome:
        """The solution on a slab, and how it was found.

        Args:
            slab: The slab.
            previous: The end value of the one before; None on the first.
            guesses: The starts of an iteration. A later one is used only where it fails from the earlier ones.
            accuracy: How far a matrix-free solve goes. Any other goes on to about rounding error.
            gives_up_early: Whether a nonlinear solve gets only a few steps, since a shorter time step will follow.
        """
        self._log_plan(self.level.name, slab)
        lift = require_finite(self.comm, self.dirichlet.on_slab(slab, self.time), "the Dirichlet data")
        lifted = State(lift, previous)

        def without_bounds() -> Outcome:
            if self.level.linear:
                return self._solve_linear(slab, lifted, guesses[0], accuracy)
            nonlinear = NonlinearSlab(self, slab, lifted, self.linear_solvers, self.lessons)
            return self._solve_nonlinear(slab, nonlinear, guesses, accuracy, gives_up_early)

        has_bounds = self.level.equation.bounds
        outcome = self._contact(slab).solve(lifted, guesses, without_bounds) if has_bounds else without_bounds()
        if anywhere(self.comm, not np.isfinite(outcome.values).all()):
            raise GridError("the solution is NaN or infinite")
        return outcome

    def _log_plan(self, what: str, slab: Slab) -> None:
        message = "%s, t = %.6g to %.6g, %d dofs in space. %s"
        announce(self.comm, message, what, slab.start, slab.end, self.space.size, self.plan, level=logging.DEBUG)

    def _solve_linear(self, slab: Slab, lifted: State, guess: Values, accuracy: Accuracy) -> Outcome:
        if self.is_matrix_free:
            start = np.where(self.constraints.fixed[:, None], lifted.values, guess())
            residual = self._affine(slab, lifted, self._true_action(slab, lifted))
            if found := self._without_matrix(lambda solver: solver.solve(slab, residual, start, accuracy)):
                return Outcome(found.values, Candidate.MATRIX_FREE, errors=found.errors)
        by_kernels = partial(self.action, slab)
        if Candidate.ANDERSON in self.plan.iterations:
            values = self._by_anderson(slab, self._affine(slab, lifted, by_kernels), lifted.values, 0.0)
            if values is not None:
                return Outcome(values, Candidate.ANDERSON)
        load = require_finite(self.comm, -self.residual(slab, lifted), "the residual of the form")
        operator = self.jacobian(slab, lifted)
        values = lifted.values + self._solved(slab, operator, load)
        solver = self._solvers[operator]
        iterations = solver.iterations
        # Only data for which cells are subdivided makes a matrix lose digits that its kernel keeps.
        if self._has_lost_digits is None and not self.level.has_exact_operator and self.forms.action.data.in_space:
            self._has_lost_digits = has_lost_digits(operator, by_kernels, solver, self.constraints, values)
        if self._has_lost_digits or is_ill_conditioned(operator, self.constraints, values, load):
            values = polished(values, self._affine(slab, lifted, by_kernels), solver, self.constraints)
        return Outcome(values, Candidate.NEWTON, iterations)

    def _affine(self, slab: Slab, state: State, action: Map) -> Map:
        """A linear form's residual as a function of the free values, from the product with its Jacobian."""
        at_zero = self.space.assemble_vector(self.cell_residual(slab, state, at_zero=True))
        require_finite(self.comm, at_zero, "the residual of the form")
        return lambda values: at_zero + action(values)

    def _solve_nonlinear(
        self, slab: Slab, nonlinear: NonlinearSlab, guesses: Sequence[Values], accuracy: Accuracy, gives_up_early: bool
    ) -> Outcome:
        if self.is_matrix_free:
            start = nonlinear.with_data(guesses[0]())
            found = self._without_matrix(lambda solver: solver.solve(slab, nonlinear.residual, start, accuracy))
            if found and not nonlinear.has_crossed(found.values):
                return Outcome(found.values, Candidate.MATRIX_FREE, errors=found.errors)
        if Candidate.ANDERSON in self.plan.iterations:
            start = nonlinear.with_data(guesses[0]())
            values = self._by_anderson(slab, nonlinear.residual, start, self.level.options.reduction)
            if values is not None and not nonlinear.has_crossed(values):
                return Outcome(values, Candidate.ANDERSON)
        if gives_up_early:
            return nonlinear.solve_briefly(guesses[0])
        outcome = nonlinear.solve(guesses, self.plan)
        if outcome.method is not Candidate.NEWTON:
            self.lessons.rescuer = outcome.method
        return outcome

    def solve_dual(
        self, slab: Slab, state: State, loads: list[np.ndarray], accuracy: Accuracy, contact: np.ndarray | None = None
    ) -> list[Corrected]:
        """For each load: z with A'(state)ᵀ z = load. It vanishes at the Dirichlet dofs, and in `contact[dof, time]`.

        Its residual is left there.
        """
        self._log_plan(f"dual of {self.level.name}", slab)
        if contact is not None:
            return self._contact(slab).duals(state, contact, loads)
        found = []
        operator = None
        for load in loads:
            dual = None
            if self.is_matrix_free:
                dual = self._dual_as_correction(slab, state, load, accuracy)
            if dual is None and Candidate.ANDERSON in self.plan.iterations and not self._traits.factors_whole_jacobian:
                dual = self._dual_by_anderson(slab, state, load)
            if dual is None:
                operator = operator or self.jacobian(slab, state)
                z = self._solved(slab, operator, load, transpose=True)
                dual = Corrected(z, operator.apply(z, transpose=True) - load)
            found.append(dual)
        return found

    def _dual_as_correction(self, slab: Slab, state: State, load: np.ndarray, accuracy: Accuracy) -> Corrected | None:
        action = self._true_action(slab, state, transpose=True)

        def residual(z: np.ndarray) -> np.ndarray:
            return action(z) - load if anywhere(self.comm, z.any()) else -load

        return self._without_matrix(lambda solver: solver.solve_dual(slab, state.values, residual, accuracy))

    def _dual_by_anderson(self, slab: Slab, state: State, load: np.ndarray) -> Corrected | None:
        action = self.transposed_action(slab, state)
        reduction = 0.0 if self.level.linear else self.level.options.reduction
        z = self._by_anderson(slab, lambda z: action(z) - load, np.zeros_like(load), reduction, dual_at=state)
        return None if z is None else Corrected(z, action(z) - load)

    def _true_action(self, slab: Slab, state: State, transpose: bool = False) -> Map:
        """The product with the Jacobian of a matrix-free slab, or for a nonlinear form only with its transpose."""
        if self.level.has_exact_operator:
            return self.matrix_free.action(slab, state.values, transpose)
        return self.transposed_action(slab, state) if transpose else partial(self.action, slab)

    def _without_matrix(self, solve: Callable[[MatrixFree], Corrected]) -> Corrected | None:
        """The outcome of a matrix-free solve, or None if matrices are to take over on this mesh."""
        try:
            return solve(self.matrix_free)
        except LinearSolveError as error:
            if Candidate.NEWTON not in self.plan.iterations:
                needed = self.plan.fallback_bytes / 1e9
                raise error.reworded(f"{error}, and matrices would need {needed:.3g} GB") from None
            self._matrix_free = None
            self.needs_matrices = True
            if not isinstance(error, TooSlowError):
                self.lessons.failed.add(Candidate.MATRIX_FREE)
            return None

    def _by_anderson(
        self, slab: Slab, residual: Callable, start: np.ndarray, reduction: float, dual_at: State | None = None
    ) -> np.ndarray | None:
        """A zero of the residual, or None. For a dual problem, `dual_at` is where the form is linearised."""

        def linearise(values: np.ndarray) -> Operator:
            self._make_room(self)
            if dual_at is not None:
                values = dual_at.values
            if self._traits.factors_whole_jacobian:
                return Assembled(self.space, *self.own_matrices(slab, values))
            return self.kronecker(self.spatial_matrices(self.at_mean(slab, values)), slab)

        if self._anderson is None or not slab.has_step_near(self._anderson_step):
            self._anderson = Anderson(self.constraints)
            self._anderson_step = slab.step
        values = self._anderson.solve(residual, linearise, start, reduction, transpose=dual_at is not None)
        self._anderson_failures = self._anderson_failures + 1 if values is None else 0
        return values

    def _solved(self, slab: Slab, operator: Operator, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Apply the inverse of one of its Jacobians. That one's solver lasts as long as the operator is kept."""
        if operator not in self._solvers:
            kept = [known for _, known in self._operators]
            self._solvers = {known: solver for known, solver in self._solvers.items() if known in kept}
            self._make_room(self)
            self._solvers[operator] = self.linear_solvers(operator)
        is_factored = Candidate.AS_GIVEN in self.plan.petsc and not chooses_solver(self.level.options.parameters)
        with naming_singularity(operator, self.constraints, is_factored):
            return self._solvers[operator].solve(load, transpose)

    def apply_transpose(self, slab: Slab, state: State, values: np.ndarray) -> np.ndarray:
        """A'(state)ᵀ times free values."""
        if self.level.separable and not self.is_matrix_free:
            return self.jacobian(slab, state).apply(values, transpose=True)
        return self.transposed_action(slab, state)(values)

    def dropped_source(self, slab: Slab, state: State) -> tuple[np.ndarray, np.ndarray]:
        """[floating component]: the net load that the null space has taken, and the sum of the loads' sizes."""
        constraints = self.constraints
        lifted = State(np.where(constraints.fixed[:, None], state.values, 0), state.previous)
        net = constraints.totals(self.residual(slab, state))
        sizes = constraints.totals(abs(self.residual(slab, lifted)))
        return abs(net).sum(1), sizes.sum(1)

    def residual(
        self,
        slab: Slab,
        state: State,
        at_zero: Callable[[], np.ndarray] | None = None,
        wanted: np.ndarray | None = None,
    ) -> np.ndarray:
        """∂A/∂z at the free dofs.

        `at_zero` gives that on the cells at u = 0, if the caller needs it too. With `wanted[cell]` it is right only at
        dofs that no other cell has.
        """
        level = self.level
        if level.linear and level.is_solved and self.plan.iterations == (Candidate.NEWTON,):  # It has the matrix.
            product = self.jacobian(slab, state).apply(state.values)
        elif at_zero is not None and level.linear and self.is_matrix_free:
            product = self._true_action(slab, state)(state.values)
        else:
            return self.space.assemble_vector(self.cell_residual(slab, state, wanted=wanted))
        load = at_zero() if at_zero else self.cell_residual(slab, state, at_zero=True, wanted=wanted)
        return self.space.assemble_vector(load) + product

    def jacobian(self, slab: Slab, state: State) -> Operator:
        """∂²A/∂z∂u. Where it cannot have changed, the same object comes back, and its solver is used again."""
        separable = self.level.separable
        if self.level.linear:
            for known, operator in self._operators:
                if known is slab or (separable and abs(known.step - slab.step) < 1e-12 * slab.step):
                    return operator
        most = self.most_operators if separable else 1
        del self._operators[: max(0, len(self._operators) + 1 - most)]
        if separable:
            self._spatial = self._spatial or self.spatial_matrices(self.batch())
            operator = self.kronecker(self._spatial, slab)
        else:
            operator = Assembled(self.space, *self.local_jacobians(slab, state))
        self._operators.append((slab, operator))
        return operator
