"""A scheme's algebraic system on one mesh: residual, Jacobian, solve, and what the dual needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from ufl.classes import Expr

from ..algebra.choice import linear_solver
from ..algebra.constraints import Constraints
from ..algebra.linear import Solver
from ..algebra.newton import newton
from ..algebra.operators import Assembled, Kronecker, Operator
from ..errors import BlowUpError
from ..kernels.batch import Batch
from ..kernels.functional import Functional
from ..meshes.overlay import Overlay
from ..meshes.space import Space
from ..parallel import anywhere, require_finite
from .dirichlet import BoundaryData, nodes_of
from .scheme import Scheme
from .slab import Slab, State


class System:
    """Rᵢ(u) = A(u)(φᵢ) = 0 for the basis φ of a space, on any slab that has its mesh.

    `make_room` is called before a new factorisation, so that other systems can free theirs.
    """

    def __init__(self, scheme: Scheme, space: Space, make_room: Callable[[System], None]) -> None:
        self.scheme, self.forms, self.time, self.comm = scheme, scheme.forms, scheme.time, space.comm
        self.space, self._make_room = space, make_room
        self.release()

    def release(self) -> None:
        self._spatial: list[PETSc.Mat] | None = None
        self._operator: tuple[Slab, Operator] | None = None
        self._solver: Solver | None = None
        self._solved_operator: Operator | None = None

    @cached_property
    def dirichlet(self) -> BoundaryData:
        return BoundaryData(self.forms, self.space, self.scheme.level)

    @cached_property
    def constraints(self) -> Constraints:
        floating, volumes = self.forms.equation.floating, None
        if floating:
            volumes = self.space.assemble_vector(self.forms.integral.derivative(Batch(self.space.mesh.local), "z"))
        return Constraints(self.space, self.dirichlet.fixed, floating, volumes)

    @property
    def iterations(self) -> int:
        """Of the last linear solve."""
        return self._solver.iterations if self._solver else 0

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
        if self.scheme.linear:
            state = State(lift, previous)
            load = require_finite(self.comm, -self.residual(slab, state), "the residual of the form")
            values = lift + self.solver(self.jacobian(slab, state)).solve(load)
        else:
            values = newton(
                lambda values: self.residual(slab, State(values, previous)),
                lambda values: self.jacobian(slab, State(values, previous)),
                np.where(self.constraints.fixed[:, None], lift, guess()),
                self.constraints,
                self.scheme.settings,
            )
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise BlowUpError("the solution is NaN or infinite")
        return values

    def solver(self, operator: Operator) -> Solver:
        if self._solver is None or self._solved_operator is not operator:
            self._solver, scheme = None, self.scheme
            self._make_room(self)
            extra = scheme.preconditioner and self.space.assemble_matrix(self._cell_matrices(scheme.preconditioner))
            self._solver = linear_solver(operator, self.constraints, scheme.settings, extra)
            self._solved_operator = operator
        return self._solver

    def residual(self, slab: Slab, state: State) -> np.ndarray:
        """∂A/∂z at the free dofs"""
        from_matrix = self.scheme.residual_from_matrix
        residual = self.space.assemble_vector(self.cell_residual(slab, state, at_zero=from_matrix))
        return residual + self.jacobian(slab, state).apply(state.values) if from_matrix else residual

    def cell_residual(
        self, slab: Slab, state: State, *, at_zero: bool = False, size_factor: float | None = None
    ) -> np.ndarray:
        """∂A/∂z on each cell, [cell, dof, time]. With `at_zero`, u is zero on this slab."""
        volume, start, (incoming, jump) = self._batches(slab, state, with_u=not at_zero)
        if size_factor is not None:
            volume, start, jump = (replace(batch, size_factor=size_factor) for batch in (volume, start, jump))
        forms = self.forms
        inside, at_start = (forms.load, forms.start_load) if at_zero else (forms.volume, forms.start)
        trace = at_start.derivative(start, "z") + self._to_own_cells(slab, incoming.derivative(jump, "z"))
        return inside.derivative(volume, "z") + trace * self.time.start

    def jacobian(self, slab: Slab, state: State) -> Operator:
        """∂²A/∂z∂u. Where it cannot have changed, the same object comes back, and its solver is used again."""
        if self._operator is not None and self.scheme.linear:
            known, operator = self._operator
            if known is slab or (self.scheme.separable and abs(known.step - slab.step) < 1e-12 * slab.step):
                return operator
        if self.scheme.separable:
            mass, stiffness = self._spatial = self._spatial or self.space.assemble_pair(
                self._cell_matrices(self.forms.start), self._cell_matrices(self.forms.stiffness)
            )
            operator = Kronecker(mass, stiffness, self.time.derivative, slab.step * np.diag(self.time.weights))
        else:
            volume, start, (incoming, jump) = self._batches(slab, state)
            cells, trace = self.forms.volume.cell_matrices(volume), self.forms.start.cell_matrices(start)
            if incoming.depends_on("u"):
                trace += incoming.cell_matrices(jump)
            cells += trace * np.outer(self.time.start, self.time.start)[:, None]
            operator = Assembled(self.space.assemble_matrix(cells), self.time.size)
        self._operator = slab, operator
        return operator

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

    def _cell_matrices(self, form: Functional) -> np.ndarray:
        return form.cell_matrices(self.batch())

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
        cells = {name: self.space.to_cells(values) for name, values in free.items()}
        traces = {name: values @ self.time.start[:, None] for name, values in cells.items()}
        volume, start = self.batch(slab.start, slab.step, cells), self.batch(slab.start, 0.0, traces)
        return volume, start, self._jump(slab, state, free)

    def _jump(self, slab: Slab, state: State, free: dict[str, np.ndarray]) -> tuple[Functional, Batch]:
        """The term that brings in the previous slab, or the initial value, and where to evaluate it."""
        form = self.forms.initial if slab.before is None else self.forms.incoming
        traces = {n: self.space.to_cells(v @ self.time.start[:, None]) for n, v in free.items() if form.depends_on(n)}
        if slab.before is not None:
            assert state.previous is not None
            traces = {name: slab.before.pull(self.space.element, values) for name, values in traces.items()}
            traces["previous"] = slab.before.pull(self.space.element, state.previous, other=True)
        return form, self.batch(slab.start, 0.0, traces, slab.before)
