"""A scheme's algebraic system on one mesh: residual, Jacobian, solve, and what the dual needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ufl.classes import Expr

from ..algebra.anderson import Anderson
from ..algebra.checked import Solver
from ..algebra.choice import linear_solver, suits_anderson
from ..algebra.constraints import Constraints
from ..algebra.newton import newton
from ..algebra.operators import Assembled, Kronecker, Operator, Spatial
from ..errors import BlowUpError
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..meshes.overlay import Overlay
from ..meshes.space import Space
from ..parallel import anywhere, require_finite
from .dirichlet import BoundaryData, nodes_of
from .scheme import Scheme
from .slab import Slab, State

MOST_FAILURES = 2
"""After so many in a row, Anderson's method is not tried again on a mesh."""


class System:
    """Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh.

    `make_room` is called before a new factorisation, so that other systems can free theirs.
    """

    def __init__(self, scheme: Scheme, space: Space, make_room: Callable[[System], None]) -> None:
        self.scheme, self.forms, self.time, self.comm = scheme, scheme.forms, scheme.time, space.comm
        self.space, self._make_room = space, make_room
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

    @cached_property
    def dirichlet(self) -> BoundaryData:
        return BoundaryData(self.forms, self.space, self.scheme.level)

    @cached_property
    def constraints(self) -> Constraints:
        floating, volumes = self.forms.equation.floating, None
        if floating:
            volumes = self.space.assemble_vector(self.forms.integral.derivative(Batch(self.space.mesh.local), "z"))
        return Constraints(self.space, self.dirichlet.fixed, floating, volumes)

    def interpolate(self, source: System, values: np.ndarray) -> np.ndarray:
        """Free values in other degrees on the same mesh, in this system's."""
        return self.time.interpolate(source.time, self.space.interpolate(source.space, values))

    def initial_value(self, time: float) -> np.ndarray:
        """[dof, 1], interpolated"""
        space = self.space
        values = self.forms.initial_guess.at(nodes_of(space, slice(None)), time)
        return np.take_along_axis(values, space.component[space.owned, None], 1)

    def end_value(self, values: np.ndarray) -> np.ndarray:
        """[cell, dof, 1]"""
        return self.space.to_cells(values @ self.time.end[:, None])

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
        solver = self.solver(self.jacobian(slab, lifted))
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
            dual = self.solver(operator).solve(load, True)
            found.append((dual, load - operator.apply(dual, transpose=True)))
        return found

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
                return Assembled(self.space, self._own_matrices(slab, values))
            mean = {"u": self.space.to_cells(values @ self.time.weights[:, None])}
            return self._kronecker(self._spatial_matrices(self.batch(slab.start + slab.step / 2, 0.0, mean)), slab)

        if self._anderson is None or abs(self._anderson[0] - slab.step) > 0.1 * slab.step:
            self._anderson = slab.step, Anderson(self.constraints)
        values = self._anderson[1].solve(residual, linearise, start, reduction, transpose=dual_at is not None)
        self._anderson_failures = self._anderson_failures + 1 if values is None else 0
        return values

    def solver(self, operator: Operator) -> Solver:
        if operator not in self._solvers:
            kept, scheme = [known for _, known in self._operators], self.scheme
            self._solvers = {known: solver for known, solver in self._solvers.items() if known in kept}
            self._make_room(self)
            form = scheme.preconditioner
            extra = (lambda: self.space.assemble_matrix(form.cell_matrices(self.batch()))) if form else None
            self._solvers[operator] = linear_solver(operator, self.constraints, scheme.settings, extra)
        return self._solvers[operator]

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

    def _residual_function(self, slab: Slab, state: State) -> Callable[[np.ndarray], np.ndarray]:
        """Of this slab's values. What comes in from the last one is mostly the same for all."""
        incoming, jump = self._jump(slab, state, {"u": state.values})
        if incoming.depends_on("u"):
            return lambda values: self.residual(slab, State(values, state.previous))
        brought = self._to_own_cells(slab, incoming.derivative(jump, "z"))
        return lambda values: self._own_terms(self.forms.volume, self.forms.start, slab, "z", brought, u=values)

    def _action(self, slab: Slab, values: np.ndarray) -> np.ndarray:
        return self._own_terms(self.forms.action, self.forms.start_action, slab, "z", 0.0, u=values)

    def _transposed_action(self, slab: Slab, state: State) -> Callable[[np.ndarray], np.ndarray]:
        def action(dual: np.ndarray) -> np.ndarray:
            brought: np.ndarray | float = 0.0
            if (self.forms.initial if slab.before is None else self.forms.incoming).depends_on("u"):
                incoming, jump = self._jump(slab, state, {"u": state.values, "z": dual})
                brought = self._to_own_cells(slab, incoming.derivative(jump, "u"))
            return self._own_terms(self.forms.volume, self.forms.start, slab, "u", brought, u=state.values, z=dual)

        return action

    def _own_terms(
        self, inside: Functional, at_start: Functional, slab: Slab, variable: str, brought: Any, **free: np.ndarray
    ) -> np.ndarray:
        volume, start = self._own_batches(slab, free)
        trace = at_start.derivative(start, variable) + brought
        return self.space.assemble_vector(inside.derivative(volume, variable) + trace * self.time.start)

    def cell_residual(
        self, slab: Slab, state: State, *, at_zero: bool = False, size_factor: float | None = None
    ) -> np.ndarray:
        """∂A/∂z on each cell, [cell, dof, time]. With `at_zero`, u is zero on this slab."""
        volume, start, (incoming, jump) = self._batches(slab, state, with_u=not at_zero)
        if size_factor is not None:
            volume, start, jump = (replace(batch, size_factor=size_factor) for batch in (volume, start, jump))
        forms = self.forms
        at_start = forms.start_load if at_zero else forms.start
        trace = at_start.derivative(start, "z") + self._to_own_cells(slab, incoming.derivative(jump, "z"))
        cells = trace * self.time.start
        # Apart, the operator needs no more points in time than nodes, and no boxes for a source.
        for inside in (
            [forms.load] if at_zero else [forms.load, forms.action] if self.scheme.separable else [forms.volume]
        ):
            if not inside.vanishes:
                cells += inside.derivative(volume, "z")
        return cells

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
            cells, (incoming, jump) = (
                self._own_matrices(slab, state.values),
                self._jump(slab, state, {"u": state.values}),
            )
            if incoming.depends_on("u"):
                cells += incoming.cell_matrices(jump) * np.outer(self.time.start, self.time.start)[:, None]
            operator = Assembled(self.space, cells)
        self._operators.append((slab, operator))
        return operator

    def _own_matrices(self, slab: Slab, values: np.ndarray) -> np.ndarray:
        volume, start = self._own_batches(slab, {"u": values})
        cells = self.forms.volume.cell_matrices(volume)
        cells += self.forms.start.cell_matrices(start) * np.outer(self.time.start, self.time.start)[:, None]
        return cells

    def _spatial_matrices(self, batch: Batch) -> Spatial:
        return Spatial(self.space, self.forms.start.cell_matrices(batch), self.forms.stiffness.cell_matrices(batch))

    def _kronecker(self, spatial: Spatial, slab: Slab) -> Kronecker:
        return Kronecker(spatial, self.time.derivative, slab.step * np.diag(self.time.weights))

    def coupling(self, slab: Slab, state: State, dual: np.ndarray) -> np.ndarray:
        """∂L/∂u⁻: the load that the dual puts on the previous slab's cells, [cell, dof, time]."""
        assert slab.before is not None
        incoming, jump = self._jump(slab, state, {"u": state.values, "z": dual})
        return -slab.before.push(self.space.element, incoming.derivative(jump, "previous"), other=True) * self.time.end

    def sensitivity(self, slab: Slab, state: State, dual: np.ndarray, function: Expr) -> np.ndarray:
        """∂A/∂f, for a Function f in the form, at its values on the slab's cells."""
        volume, start, (incoming, jump) = self._batches(slab, state, dual=dual)
        pieces = incoming.derivative(jump, function)
        element = self.scheme.factory.inputs.carried(function).element
        own = self.forms.volume.derivative(volume, function) + self.forms.start.derivative(start, function)
        return own + (slab.before.push(element, pieces) if slab.before else pieces)

    def batch(
        self, start: float = 0.0, step: float = 0.0, values: dict | None = None, overlay: Overlay | None = None
    ) -> Batch:
        return Batch(self.space.mesh.local, start, step, values or {}, overlay, size_factor=self.scheme.size_factor)

    def _to_own_cells(self, slab: Slab, pieces: np.ndarray) -> np.ndarray:
        return slab.before.push(self.space.element, pieces) if slab.before else pieces

    def _batches(
        self, slab: Slab, state: State, with_u: bool = True, dual: np.ndarray | None = None
    ) -> tuple[Batch, Batch, tuple[Functional, Batch]]:
        free = ({"u": state.values} if with_u else {}) | ({} if dual is None else {"z": dual})
        return *self._own_batches(slab, free), self._jump(slab, state, free)

    def _own_batches(self, slab: Slab, free: dict[str, np.ndarray]) -> tuple[Batch, Batch]:
        cells = {name: self.space.to_cells(values) for name, values in free.items()}
        traces = {name: self.space.to_cells(values @ self.time.start[:, None]) for name, values in free.items()}
        return self.batch(slab.start, slab.step, cells), self.batch(slab.start, 0.0, traces)

    def _jump(self, slab: Slab, state: State, free: dict[str, np.ndarray]) -> tuple[Functional, Batch]:
        """The term that brings in the previous slab, or the initial value, and where to evaluate it."""
        form = self.forms.initial if slab.before is None else self.forms.incoming
        traces = {n: self.space.to_cells(v @ self.time.start[:, None]) for n, v in free.items() if form.depends_on(n)}
        if slab.before is not None:
            assert state.previous is not None
            traces = {name: slab.before.pull(self.space.element, values) for name, values in traces.items()}
            traces["previous"] = slab.before.pull(self.space.element, state.previous, other=True)
        return form, self.batch(slab.start, 0.0, traces, slab.before)
