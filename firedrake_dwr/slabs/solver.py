"""Solving a slab's equations and their dual, with the matrices and factors that slabs on one mesh share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..algebra.anderson import Anderson
from ..algebra.choice import Candidate, Traits, iteration_candidates, matrices_are_dear
from ..algebra.conditioning import has_lost_digits, is_ill_conditioned, naming_singularity, polished
from ..algebra.corrections import EXACT, Accuracy, Corrected
from ..algebra.iterative_refinement import LinearSolveError, Solver
from ..algebra.operators import Assembled, Operator, Spatial
from ..algebra.solvers import linear_solver
from ..algebra.two_level import Map, TooSlowError
from ..errors import GridError
from ..parallel import anywhere, require_finite
from ..spaces.space import Space
from .assembler import SlabAssembler
from .matrix_free import NEARLY_EQUAL_STEPS, MatrixFree
from .nonlinear import NonlinearSlab, Values
from .level import Level
from .slab import Slab, State

MOST_FAILURES = 2
"""After so many in a row, Anderson's method is not tried again on a mesh."""


class SlabSolver(SlabAssembler):
    """Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh.

    Args:
        level: The form and its degrees.
        space: The space on the mesh.
        make_room: Is called before a new factorisation, so that other systems can free theirs.

    Attributes:
        most_operators: For how many different steps it may keep operators and factors.
        iterations: The number that the last linear solve took.
        algebraic_errors: [goal], those of the last solve if that was matrix-free, by the weights of its `Accuracy`.
    """

    def __init__(self, level: Level, space: Space, make_room: Callable[[SlabSolver], None]) -> None:
        super().__init__(level, space)
        self._make_room = make_room
        self._fixed_traits = level.traits(len(space.mesh.leaves)).on(space)
        self._needs_matrices = False
        self._has_lost_digits: bool | None = None
        self.most_operators = 1
        self.release()

    def release(self) -> None:
        """Frees its matrices and factors."""
        self._spatial: Spatial | None = None
        self._operators: list[tuple[Slab, Operator]] = []
        self._solvers: dict[Operator, Solver] = {}
        self._anderson: Anderson | None = None
        self._anderson_step = 0.0
        self._anderson_failures = 0
        self._matrix_free: MatrixFree | None = None
        self.iterations = 0
        self.algebraic_errors: np.ndarray | None = None

    @property
    def factorisations(self) -> int:
        """The number that it holds, or is about to."""
        return max(1, len(self._solvers))

    def solve(
        self,
        slab: Slab,
        previous: np.ndarray | None,
        guesses: Sequence[Values],
        accuracy: Accuracy = EXACT,
        hasty: bool = False,
    ) -> np.ndarray:
        """The free values on a slab.

        Args:
            slab: The slab.
            previous: The end value of the one before; None on the first.
            guesses: The starts of an iteration. A later one is used only where it fails from the earlier ones.
            accuracy: That of a matrix-free solve. Any other goes on to about rounding error.
            hasty: Whether a nonlinear solve is to give up soon, since a shorter step will follow.
        """
        lifted = State(
            require_finite(self.comm, self.dirichlet.on_slab(slab, self.time), "the Dirichlet data"), previous
        )
        self.algebraic_errors = None
        if self.is_matrix_free and (found := self._as_correction(slab, lifted, guesses[0], accuracy)):
            values = found.values
            self.algebraic_errors = found.errors
        elif self.level.linear:
            values = self._solve_linear(slab, lifted)
        else:
            values = self._solve_nonlinear(slab, lifted, guesses, hasty)
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise GridError("the solution is NaN or infinite")
        return values

    def _as_correction(self, slab: Slab, lifted: State, guess: Values, accuracy: Accuracy) -> Corrected | None:
        start = np.where(self.constraints.fixed[:, None], lifted.values, guess())
        if not self.level.linear:
            nonlinear = NonlinearSlab(self, slab, lifted)
            found = self._without_matrix(lambda solver: solver.solve(slab, nonlinear.residual, start, accuracy))
            return None if found is None or nonlinear.has_crossed(found.values) else found
        at_zero = self._at_zero(slab, lifted)
        action = self._true_action(slab, lifted)
        return self._without_matrix(
            lambda solver: solver.solve(slab, lambda values: at_zero + action(values), start, accuracy)
        )

    def _true_action(self, slab: Slab, state: State, transpose: bool = False) -> Map:
        """The product with the Jacobian of a matrix-free slab, or for a nonlinear form only with its transpose."""
        if self.level.has_exact_operator:
            return self.matrix_free.action(slab, state.values, transpose)
        return self._transposed_action(slab, state) if transpose else partial(self.action, slab)

    def _without_matrix(self, solve: Callable[[MatrixFree], Corrected]) -> Corrected | None:
        """None if matrices are to take over on this mesh. After a failure they do so wherever they are not dear."""
        try:
            return solve(self.matrix_free)
        except LinearSolveError as error:
            self._matrix_free = None
            if (needed := self._fixed_traits.bytes_with_matrices) > self.level.memory:
                raise error.reworded(f"{error}, and matrices would need {needed / 1e9:.3g} GB") from None
            self._needs_matrices = True
            if not isinstance(error, TooSlowError):
                self.level.settings.failed.add(Candidate.MATRIX_FREE)
            return None

    @property
    def is_matrix_free(self) -> bool:
        """Whether its solves are corrections, which stop at an `Accuracy`."""
        return self._candidates()[0] is Candidate.MATRIX_FREE

    @property
    def matrix_free(self) -> MatrixFree:
        if self._matrix_free is None:
            self._make_room(self)
            traits = self._fixed_traits
            fits = traits.bytes_with_matrices <= self.level.memory
            may_give_way = fits and not self.level.is_matrix_free(replace(traits, is_reused=True))
            self._matrix_free = MatrixFree(self, matrices_are_dear(traits), may_give_way)
        return self._matrix_free

    def _at_zero(self, slab: Slab, state: State) -> np.ndarray:
        """A linear form's residual at u = 0."""
        at_zero = self.space.assemble_vector(self.cell_residual(slab, state, at_zero=True))
        return require_finite(self.comm, at_zero, "the residual of the form")

    def _solve_linear(self, slab: Slab, lifted: State) -> np.ndarray:
        if Candidate.ANDERSON in self._candidates():
            at_zero = self._at_zero(slab, lifted)
            values = self._by_anderson(slab, lambda values: at_zero + self.action(slab, values), lifted.values, 0.0)
            if values is not None:
                return values
        load = require_finite(self.comm, -self.residual(slab, lifted), "the residual of the form")
        operator = self.jacobian(slab, lifted)
        solver = self.solver(slab, operator)
        with naming_singularity(operator, self.constraints, self.level.settings):
            values = lifted.values + solver.solve(load)
        self.iterations = solver.iterations
        if self._has_lost_digits is None and self._may_have_boxes:
            sizes = self.constraints.components.maxima(values)
            if sizes.any():
                self._has_lost_digits = has_lost_digits(
                    operator, partial(self.action, slab), solver, self.constraints, sizes
                )
        if not (self._has_lost_digits or is_ill_conditioned(operator, self.constraints, values, load)):
            return values
        at_zero = self._at_zero(slab, lifted)
        return polished(values, lambda values: at_zero + self.action(slab, values), solver, self.constraints)

    @property
    def _may_have_boxes(self) -> bool:
        """Whether a linear form's operator has data for which cells are subdivided."""
        return not self.level.has_exact_operator and self.forms.action.data.in_space

    def _solve_nonlinear(self, slab: Slab, lifted: State, guesses: Sequence[Values], hasty: bool) -> np.ndarray:
        nonlinear = NonlinearSlab(self, slab, lifted)
        if Candidate.ANDERSON in self._candidates():
            start = nonlinear.with_data(guesses[0]())
            values = self._by_anderson(slab, nonlinear.residual, start, self.level.settings.reduction)
            if values is not None and not nonlinear.has_crossed(values):
                return values
        return nonlinear.solved_in_haste(guesses[0]) if hasty else nonlinear.solved(guesses)

    def solve_dual(self, slab: Slab, state: State, loads: list[np.ndarray], accuracy: Accuracy) -> list[Corrected]:
        """For each load: z with A'(state)ᵀ z = load. Its residual is left at the Dirichlet dofs."""
        found = []
        operator = None
        for load in loads:
            dual = None
            if self.is_matrix_free:
                dual = self._dual_as_correction(slab, state, load, accuracy)
            if dual is None and Candidate.ANDERSON in self._candidates() and not self._factors_whole_jacobian:
                dual = self._dual_by_anderson(slab, state, load)
            if dual is None:
                operator = operator or self.jacobian(slab, state)
                with naming_singularity(operator, self.constraints, self.level.settings):
                    z = self.solver(slab, operator).solve(load, transpose=True)
                dual = Corrected(z, operator.apply(z, transpose=True) - load)
            found.append(dual)
        return found

    def _dual_as_correction(self, slab: Slab, state: State, load: np.ndarray, accuracy: Accuracy) -> Corrected | None:
        action = self._true_action(slab, state, transpose=True)

        def residual(z: np.ndarray) -> np.ndarray:
            return action(z) - load if anywhere(self.comm, z.any()) else -load

        return self._without_matrix(lambda solver: solver.solve_dual(slab, state.values, residual, accuracy))

    def _dual_by_anderson(self, slab: Slab, state: State, load: np.ndarray) -> Corrected | None:
        action = self._transposed_action(slab, state)
        reduction = 0.0 if self.level.linear else self.level.settings.reduction
        z = self._by_anderson(slab, lambda z: action(z) - load, np.zeros_like(load), reduction, dual_at=state)
        return None if z is None else Corrected(z, action(z) - load)

    def apply_transpose(self, slab: Slab, state: State, values: np.ndarray) -> np.ndarray:
        """A'(state)ᵀ times free values."""
        if self.level.separable and not self.is_matrix_free:
            return self.jacobian(slab, state).apply(values, transpose=True)
        return self._transposed_action(slab, state)(values)

    def dropped_source(self, slab: Slab, state: State) -> tuple[np.ndarray, np.ndarray]:
        """[floating component]: the net load that the null space has taken, and the sum of the loads' sizes."""
        constraints = self.constraints
        lifted = State(np.where(constraints.fixed[:, None], state.values, 0), state.previous)
        net = constraints.totals(self.residual(slab, state))
        sizes = constraints.totals(abs(self.residual(slab, lifted)))
        return abs(net).sum(1), sizes.sum(1)

    @property
    def _factors_whole_jacobian(self) -> bool:
        """Whether the Jacobian itself is about as cheap to factor as a Kronecker operator near it."""
        return self.time.size == 1 or self.space.element.cell.dim == 1

    def _candidates(self) -> list[Candidate]:
        level = self.level
        traits = self._traits()
        if level.separable or (level.linear and self._factors_whole_jacobian):
            listed = [Candidate.NEWTON]
        else:
            near = replace(traits, is_reused=False, decouples=not self._factors_whole_jacobian)
            listed = iteration_candidates(near, level.settings.parameters(self.space.size))
        if level.is_matrix_free(traits) and not self._needs_matrices:
            return [Candidate.MATRIX_FREE, *listed]
        return listed

    def _traits(self) -> Traits:
        failed = set(self.level.settings.failed)
        if self._anderson_failures >= MOST_FAILURES:
            failed.add(Candidate.ANDERSON)
        is_reused = self._matrix_free is not None and self._matrix_free.is_reused
        return replace(self._fixed_traits, failed=frozenset(failed), is_reused=is_reused)

    def _by_anderson(
        self, slab: Slab, residual: Callable, start: np.ndarray, reduction: float, dual_at: State | None = None
    ) -> np.ndarray | None:
        """A zero of the residual, or None. For a dual problem, `dual_at` is where the form is linearised."""

        def linearise(values: np.ndarray) -> Operator:
            self._make_room(self)
            if dual_at is not None:
                values = dual_at.values
            if self._factors_whole_jacobian:
                return Assembled(self.space, *self._own_matrices(slab, values))
            return self.kronecker(self.spatial_matrices(self.at_mean(slab, values)), slab)

        if self._anderson is None or abs(self._anderson_step - slab.step) > NEARLY_EQUAL_STEPS * slab.step:
            self._anderson = Anderson(self.constraints)
            self._anderson_step = slab.step
        values = self._anderson.solve(residual, linearise, start, reduction, transpose=dual_at is not None)
        if values is None:
            self._anderson_failures += 1
        else:
            self._anderson_failures = 0
        return values

    def solver(self, slab: Slab, operator: Operator) -> Solver:
        """That of one of its Jacobians. It lasts as long as the operator is kept."""
        if operator not in self._solvers:
            kept = [known for _, known in self._operators]
            self._solvers = {known: solver for known, solver in self._solvers.items() if known in kept}
            self._make_room(self)
            schur_parts = self.schur_parts_for(slab)
            self._solvers[operator] = linear_solver(operator, self.constraints, self.level.settings, schur_parts)
        return self._solvers[operator]

    @property
    def uses_matrix(self) -> bool:
        """Whether its residual is the form at zero plus the matrix times u."""
        return self.level.residual_from_matrix and self._candidates() == [Candidate.NEWTON]

    def residual(self, slab: Slab, state: State, at_zero: Callable[[], np.ndarray] | None = None) -> np.ndarray:
        """∂A/∂z at the free dofs. `at_zero` gives that on the cells at u = 0, if the caller needs it too."""
        if self.uses_matrix:
            product = self.jacobian(slab, state).apply(state.values)
        elif at_zero is not None and self.level.linear and self.is_matrix_free:
            product = self._true_action(slab, state)(state.values)
        else:
            return self.space.assemble_vector(self.cell_residual(slab, state))
        load = at_zero() if at_zero else self.cell_residual(slab, state, at_zero=True)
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
