"""Solving a slab's equations and their dual, with the matrices and factors that slabs on one mesh share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..algebra.anderson import Anderson
from ..algebra.choice import Candidate, Traits, iteration_candidates
from ..algebra.iterative_refinement import Solver
from ..algebra.newton import newton
from ..algebra.operators import Assembled, Operator, Spatial
from ..algebra.schur import SchurParts
from ..algebra.solvers import linear_solver
from ..errors import BlowUpError
from ..parallel import anywhere, require_finite
from ..spaces.space import Space
from .equations import Equations
from .scheme import Scheme
from .slab import Slab, State

MOST_FAILURES = 2
"""After so many in a row, Anderson's method is not tried again on a mesh."""
NEARLY_EQUAL_STEPS = 0.1
"""Anderson's method keeps its factors for a step that differs by less than this share."""

Values = Callable[[], np.ndarray]
"""Gives free values [dof, time], which are computed only if they are needed."""


class System(Equations):
    """Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh.

    Args:
        scheme: The form and its degrees.
        space: The space on the mesh.
        make_room: Is called before a new factorisation, so that other systems can free theirs.

    Attributes:
        most_operators: For how many different steps it may keep operators and factors.
        iterations: The number that the last linear solve took.
    """

    def __init__(self, scheme: Scheme, space: Space, make_room: Callable[[System], None]) -> None:
        super().__init__(scheme, space)
        self._make_room = make_room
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
        self.iterations = 0

    @property
    def factorisations(self) -> int:
        """The number that it holds, or is about to."""
        return max(1, len(self._solvers))

    def solve(self, slab: Slab, previous: np.ndarray | None, guess: Values) -> np.ndarray:
        """The free values on a slab, from the end value of the one before; None on the first."""
        lift = require_finite(self.comm, self.dirichlet.on_slab(slab, self.time), "the Dirichlet data")
        if self.scheme.linear:
            values = self._solve_linear(slab, State(lift, previous))
        else:
            values = self._solve_nonlinear(slab, State(lift, previous), guess)
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise BlowUpError("the solution is NaN or infinite")
        return values

    def _solve_linear(self, slab: Slab, lifted: State) -> np.ndarray:
        if Candidate.ANDERSON in self._candidates():
            at_zero = self.space.assemble_vector(self.cell_residual(slab, lifted, at_zero=True))
            require_finite(self.comm, at_zero, "the residual of the form")
            values = self._by_anderson(slab, lambda values: at_zero + self._action(slab, values), lifted.values, 0.0)
            if values is not None:
                return values
        load = require_finite(self.comm, -self.residual(slab, lifted), "the residual of the form")
        solver = self.solver(slab, self.jacobian(slab, lifted))
        correction = solver.solve(load)
        self.iterations = solver.iterations
        return lifted.values + correction

    def _solve_nonlinear(self, slab: Slab, lifted: State, guess: Values) -> np.ndarray:
        settings = self.scheme.settings
        start = np.where(self.constraints.fixed[:, None], lifted.values, guess())
        residual = self._residual_function(slab, lifted)
        if Candidate.ANDERSON in self._candidates():
            values = self._by_anderson(slab, residual, start, settings.reduction)
            if values is not None:
                return values

        def jacobian(values: np.ndarray) -> Operator:
            return self.jacobian(slab, State(values, lifted.previous))

        return newton(residual, jacobian, start, self.constraints, settings)

    def solve_dual(self, slab: Slab, state: State, loads: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each load: z with A'(state)ᵀ z = load, and the residual that is left at the Dirichlet dofs."""
        found = []
        operator = None
        for load in loads:
            if Candidate.ANDERSON in self._candidates() and not self._factors_whole_jacobian:
                iterated = self._dual_by_anderson(slab, state, load)
                if iterated is not None:
                    found.append(iterated)
                    continue
            operator = operator or self.jacobian(slab, state)
            z = self.solver(slab, operator).solve(load, transpose=True)
            found.append((z, load - operator.apply(z, transpose=True)))
        return found

    def _dual_by_anderson(self, slab: Slab, state: State, load: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        action = self._transposed_action(slab, state)
        reduction = 0.0 if self.scheme.linear else self.scheme.settings.reduction
        z = self._by_anderson(slab, lambda z: action(z) - load, np.zeros_like(load), reduction, dual_at=state)
        return None if z is None else (z, load - action(z))

    def apply_transpose(self, slab: Slab, state: State, values: np.ndarray) -> np.ndarray:
        """A'(state)ᵀ times free values."""
        if self.scheme.separable:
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
        scheme = self.scheme
        if scheme.separable or (scheme.linear and self._factors_whole_jacobian):
            return [Candidate.NEWTON]
        failed = set(scheme.settings.failed)
        if self._anderson_failures >= MOST_FAILURES:
            failed.add(Candidate.ANDERSON)
        decouples = not self._factors_whole_jacobian
        traits = Traits.of(self.space, self.time.size, decouples=decouples, failed=frozenset(failed))
        return iteration_candidates(traits, scheme.settings.parameters(self.space.size))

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
            mean = {"u": self.space.to_cells(values @ self.time.weights[:, None])}
            return self._kronecker(self._spatial_matrices(self.batch(slab.start + slab.step / 2, 0.0, mean)), slab)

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
            schur_parts = partial(self._schur_parts, slab) if self.scheme.preconditioner else None
            self._solvers[operator] = linear_solver(operator, self.constraints, self.scheme.settings, schur_parts)
        return self._solvers[operator]

    def _schur_parts(self, slab: Slab) -> SchurParts:
        form = self.scheme.preconditioner
        assert form is not None
        batch = self.batch(slab.start + slab.step / 2)
        spatial = Spatial(self.space, self.forms.start.cell_matrices(batch), *form.matrices(batch))
        step = slab.step if self.scheme.factory.time else 1
        return SchurParts(spatial, self.time.derivative, step * np.diag(self.time.weights))

    @property
    def uses_matrix(self) -> bool:
        """Whether its residual is the form at zero plus the matrix times u."""
        return self.scheme.residual_from_matrix and Candidate.ANDERSON not in self._candidates()

    def residual(self, slab: Slab, state: State, at_zero: np.ndarray | None = None) -> np.ndarray:
        """∂A/∂z at the free dofs. `at_zero` is that on the cells at u = 0, if it is known."""
        if not self.uses_matrix:
            return self.space.assemble_vector(self.cell_residual(slab, state))
        if at_zero is None:
            at_zero = self.cell_residual(slab, state, at_zero=True)
        return self.space.assemble_vector(at_zero) + self.jacobian(slab, state).apply(state.values)

    def jacobian(self, slab: Slab, state: State) -> Operator:
        """∂²A/∂z∂u. Where it cannot have changed, the same object comes back, and its solver is used again."""
        separable = self.scheme.separable
        if self.scheme.linear:
            for known, operator in self._operators:
                if known is slab or (separable and abs(known.step - slab.step) < 1e-12 * slab.step):
                    return operator
        most = self.most_operators if separable else 1
        del self._operators[: max(0, len(self._operators) + 1 - most)]
        if separable:
            self._spatial = self._spatial or self._spatial_matrices(self.batch())
            operator = self._kronecker(self._spatial, slab)
        else:
            cells, across = self._own_matrices(slab, state.values)
            incoming, jump = self._jump(slab, state, {"u": state.values})
            if incoming.depends_on("u"):
                cells += incoming.cell_matrices(jump) * np.outer(self.time.start, self.time.start)[:, None]
            operator = Assembled(self.space, cells, across)
        self._operators.append((slab, operator))
        return operator
