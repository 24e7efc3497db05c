"""Solving a slab's equations and their dual, with the matrices and factors that slabs on one mesh share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..algebra.anderson import Anderson
from ..algebra.choice import linear_solver, suits_anderson
from ..algebra.iterative_refinement import Solver
from ..algebra.newton import newton
from ..algebra.operators import Assembled, Operator, Spatial
from ..algebra.schur import SchurParts
from ..errors import BlowUpError
from ..parallel import anywhere, require_finite
from ..spaces.space import Space
from .equations import Equations
from .scheme import Scheme
from .slab import Slab, State

MOST_FAILURES = 2
"""After so many in a row, Anderson's method is not tried again on a mesh."""


class System(Equations):
    """Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh.

    `make_room` is called before a new factorisation, so that other systems can free theirs.
    """

    def __init__(self, scheme: Scheme, space: Space, make_room: Callable[[System], None]) -> None:
        super().__init__(scheme, space)
        self._make_room = make_room
        self.most_operators = 1
        """How many steps' operators and factors it may keep."""
        self.release()

    def release(self) -> None:
        self._spatial: Spatial | None = None
        self._operators: list[tuple[Slab, Operator]] = []
        self._solvers: dict[Operator, Solver] = {}
        self._anderson: tuple[float, Anderson] | None = None
        self._anderson_failures, self.iterations = 0, 0
        """Of the last linear solve."""

    @property
    def factorisations(self) -> int:
        return max(1, len(self._solvers))

    def solve(self, slab: Slab, previous: np.ndarray | None, guess: Callable[[], np.ndarray]) -> np.ndarray:
        lift = require_finite(self.comm, self.dirichlet.on_slab(slab, self.time), "the Dirichlet data")
        solve = self._solve_linear if self.scheme.linear else self._solve_nonlinear
        values = solve(slab, State(lift, previous), guess)
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise BlowUpError("the solution is NaN or infinite")
        return values

    def _solve_linear(self, slab: Slab, lifted: State, guess: Callable[[], np.ndarray]) -> np.ndarray:
        if self._iterates:
            load = self.space.assemble_vector(self.cell_residual(slab, lifted, at_zero=True))
            require_finite(self.comm, load, "the residual of the form")
            values = self._iterated(slab, lambda values: load + self._action(slab, values), lifted.values, 0.0)
            if values is not None:
                return values
        load = require_finite(self.comm, -self.residual(slab, lifted), "the residual of the form")
        solver = self.solver(slab, self.jacobian(slab, lifted))
        values, self.iterations = lifted.values + solver.solve(load), solver.iterations
        return values

    def _solve_nonlinear(self, slab: Slab, lifted: State, guess: Callable[[], np.ndarray]) -> np.ndarray:
        start, settings = np.where(self.constraints.fixed[:, None], lifted.values, guess()), self.scheme.settings
        residual = self._residual_function(slab, lifted)
        values = self._iterated(slab, residual, start, settings.reduction) if self._iterates else None
        if values is not None:
            return values
        return newton(
            residual,
            lambda values: self.jacobian(slab, State(values, lifted.previous)),
            start,
            self.constraints,
            settings,
        )

    def dropped_source(self, slab: Slab, state: State) -> np.ndarray:
        """[2, floating component]: the net load that the null space has taken, and the sum of the loads' sizes."""
        constraints = self.constraints
        lifted = State(np.where(constraints.fixed[:, None], state.values, 0), state.previous)
        net = constraints.totals(self.residual(slab, state))
        sizes = constraints.totals(abs(self.residual(slab, lifted)))
        return np.array([abs(net).sum(1), sizes.sum(1)])

    def solve_dual(self, slab: Slab, state: State, loads: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each load: z with Aᵀz = load, and the residual that is left at the Dirichlet dofs."""
        found, operator, reduction = [], None, 0.0 if self.scheme.linear else self.scheme.settings.reduction
        for load in loads:
            if self._iterates and not self._is_exact:
                action = self._transposed_action(slab, state)
                dual = self._iterated(slab, lambda z: action(z) - load, np.zeros_like(load), reduction, state)  # noqa: B023
                if dual is not None:
                    found.append((dual, load - action(dual)))
                    continue
            operator = operator or self.jacobian(slab, state)
            dual = self.solver(slab, operator).solve(load, True)
            found.append((dual, load - operator.apply(dual, transpose=True)))
        return found

    def apply_transpose(self, slab: Slab, state: State, values: np.ndarray) -> np.ndarray:
        if self.scheme.separable:
            return self.jacobian(slab, state).apply(values, transpose=True)
        return self._transposed_action(slab, state)(values)

    @property
    def _is_exact(self) -> bool:
        """Whether the Jacobian itself is about as cheap to factor as a Kronecker operator near it."""
        return self.time.size == 1 or self.space.element.cell.dim == 1

    @property
    def _iterates(self) -> bool:
        scheme = self.scheme
        if scheme.separable or (scheme.linear and self._is_exact) or self._anderson_failures >= MOST_FAILURES:
            return False
        return suits_anderson(self.space, self.time.size, not self._is_exact, scheme.settings)

    def _iterated(
        self, slab: Slab, residual: Callable, start: np.ndarray, reduction: float, dual_at: State | None = None
    ) -> np.ndarray | None:
        def linearise(values: np.ndarray) -> Operator:
            self._make_room(self)
            values = values if dual_at is None else dual_at.values
            if self._is_exact:
                return Assembled(self.space, *self._own_matrices(slab, values))
            mean = {"u": self.space.to_cells(values @ self.time.weights[:, None])}
            return self._kronecker(self._spatial_matrices(self.batch(slab.start + slab.step / 2, 0.0, mean)), slab)

        if self._anderson is None or abs(self._anderson[0] - slab.step) > 0.1 * slab.step:
            self._anderson = slab.step, Anderson(self.constraints)
        values = self._anderson[1].solve(residual, linearise, start, reduction, transpose=dual_at is not None)
        self._anderson_failures = self._anderson_failures + 1 if values is None else 0
        return values

    def solver(self, slab: Slab, operator: Operator) -> Solver:
        if operator not in self._solvers:
            kept, scheme = [known for _, known in self._operators], self.scheme
            self._solvers = {known: solver for known, solver in self._solvers.items() if known in kept}
            self._make_room(self)
            extra = partial(self._schur_parts, slab) if scheme.preconditioner else None
            self._solvers[operator] = linear_solver(operator, self.constraints, scheme.settings, extra)
        return self._solvers[operator]

    def _schur_parts(self, slab: Slab) -> SchurParts:
        batch, form = self.batch(slab.start + slab.step / 2), self.scheme.preconditioner
        assert form is not None
        spatial = Spatial(self.space, self.forms.start.cell_matrices(batch), *form.matrices(batch))
        step = slab.step if self.scheme.factory.time else 1
        return SchurParts(spatial, self.time.derivative, step * np.diag(self.time.weights))

    @property
    def uses_matrix(self) -> bool:
        """For its residual."""
        return self.scheme.residual_from_matrix and not self._iterates

    def residual(self, slab: Slab, state: State, loads: np.ndarray | None = None) -> np.ndarray:
        """∂A/∂z at the free dofs. `loads` is that on the cells at u = 0, if it is known."""
        if not self.uses_matrix:
            return self.space.assemble_vector(self.cell_residual(slab, state))
        loads = self.cell_residual(slab, state, at_zero=True) if loads is None else loads
        return self.space.assemble_vector(loads) + self.jacobian(slab, state).apply(state.values)

    def jacobian(self, slab: Slab, state: State) -> Operator:
        """∂²A/∂z∂u. Where it cannot have changed, the same object comes back, and its solver is used again."""
        for known, operator in self._operators if self.scheme.linear else ():
            if known is slab or (self.scheme.separable and abs(known.step - slab.step) < 1e-12 * slab.step):
                return operator
        del self._operators[: max(0, len(self._operators) + 1 - (self.most_operators if self.scheme.separable else 1))]
        if self.scheme.separable:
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
