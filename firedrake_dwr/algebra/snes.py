"""Newton's method on one slab, by PETSc's SNES on scaled unknowns, judged component by component."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..errors import StepError
from ..parallel import anywhere
from ..timing import timed
from . import options
from .iterative_refinement import LinearSolveError, Solver
from .linear import reason_name
from .newton import Convergence
from .operators import Operator
from .shell import Shell
from .solvers import LinearSolvers

Reason = PETSc.SNES.ConvergedReason


class NewtonError(StepError):
    """The nonlinear equations of a slab were not solved."""


@timed("solves")
def by_snes(
    residual: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], Operator],
    guess: np.ndarray,
    solvers: LinearSolvers,
) -> np.ndarray:
    """The free values at which the residual vanishes, from a guess that holds the Dirichlet data. Collective."""
    constraints = solvers.constraints
    point = _Point(residual, jacobian, replace(solvers, for_steps=True))
    for _ in range(_Iteration.max_restarts):
        point.move(guess)
        if anywhere(constraints.space.comm, not np.isfinite(point.residual).all()):
            raise NewtonError("Newton's method failed, since the residual of the form is NaN or infinite")
        if not constraints.components.sums(point.residual).any():
            return constraints.normalised(guess)
        iteration = _Iteration(point, solvers)
        guess = iteration.run()
        if iteration.converged:
            return constraints.normalised(guess)
    raise NewtonError("Newton's method failed with DIVERGED_DTOL")


class _Point:
    """The residual at the latest values, and the Jacobian where it was last asked for. Neither is computed twice."""

    def __init__(self, residual: Callable, jacobian: Callable, solvers: LinearSolvers) -> None:
        self._residual = residual
        self._jacobian = jacobian
        self._constraints = solvers.constraints
        self._solvers = solvers
        self.values: np.ndarray = np.zeros(0)
        self._linearised_at: np.ndarray | None = None
        self._solver: Solver | None = None

    def move(self, values: np.ndarray) -> None:
        """Evaluates the residual at other values."""
        if anywhere(self._constraints.space.comm, not np.array_equal(values, self.values)):
            self.values = values
            self.residual = self._constraints.admissible_load(self._residual(values))

    def linearise(self) -> None:
        """Evaluates the Jacobian at the latest values."""
        if self._linearised_at is not self.values:
            self._solver = None
            self._linearised_at = self.values
            self.operator = self._jacobian(self.values)
            self._row_sums = self.operator.row_sums

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Applies the inverse of that Jacobian."""
        try:
            self._solver = self._solver or self._solvers(self.operator)
            return self._solver.solve(load)
        except LinearSolveError as error:
            raise NewtonError(f"Newton's method failed with DIVERGED_LINEAR_SOLVE ({error})") from None

    def terms(self, values: np.ndarray) -> np.ndarray:
        """[dof, time]: how large the terms of each equation can be, for components as large as in `values`."""
        return self._row_sums @ self._constraints.components.maxima(values)


class _Iteration:
    """SNES sees each unknown over its component's size, and each equation over the size of its terms.

    It ends early, to be started again, once a component has left its size far behind or an old Jacobian fails.
    """

    loosest_residual = 1e-6
    """The largest snes_rtol that is obeyed, since the estimate takes the equations as solved."""
    kept_contraction = 0.03
    """The Jacobian and its factors are kept as long as each step reduces the residual by this factor."""
    rescaling_ratio = 1e4
    """A component that has grown by this factor has spoiled the scaling, and SNES is started again."""
    max_restarts = 10
    """So many growths by that factor cover any range of units."""

    def __init__(self, point: _Point, solvers: LinearSolvers) -> None:
        self._point = point
        self._constraints = solvers.constraints
        self._options = solvers.options
        self._components = solvers.constraints.components
        self._start = point.values
        self.converged = False
        point.linearise()
        self._step = point.solve(point.residual)
        self._step_is_known = True
        reach = np.maximum(abs(self._start), abs(self._step))
        self._sizes = self._components.maxima(reach)
        terms = point.terms(reach)
        self._units = self._components.spread(np.where(self._sizes > 0, self._sizes, 1.0))
        self._weights = np.divide(1, terms, out=np.zeros_like(terms), where=terms > 0)
        self._first_errors = self._components.maxima(point.residual * self._weights)
        self._norm = np.inf
        self._keeps_jacobian = False

    def run(self) -> np.ndarray:
        """The values at which SNES ends. `converged` then tells whether they are the solution."""
        space = self._constraints.space
        with Shell(space, self._start.shape[1], self._scaled_product, self._scaled_step) as shell:
            change = shell.matrix.createVecRight()
            snes = PETSc.SNES().create(space.comm)
            snes.setOptionsPrefix(self._options.prefix)
            snes.setFunction(self._form_residual, change.duplicate())
            snes.setJacobian(self._form_jacobian, shell.matrix)
            ksp = snes.getKSP()
            ksp.setOptionsPrefix(f"{self._options.prefix}newton_")
            ksp.setType("preonly")
            shell.precondition(ksp)
            chosen = {name: value for name, value in self._options.parameters.items() if "snes_" in name}
            with options.inserted(self._options.prefix, options.NEWTON | chosen):
                snes.setFromOptions()
            snes.setConvergenceTest(self._judge)
            snes.solve(None, change)
            reason = snes.getConvergedReason()
            values = self._values(change)
            snes.destroy()
        if reason == Reason.DIVERGED_LINE_SEARCH or (reason > 0 and not self.converged):
            self.converged = self._is_negligible(self._step, values, Convergence.stalled_step)
        may_restart = reason == Reason.DIVERGED_LINE_SEARCH and self._keeps_jacobian
        if reason < 0 and not (self.converged or may_restart):
            raise NewtonError(f"Newton's method failed with {reason_name(Reason, reason)}")
        return values

    def _values(self, change: PETSc.Vec) -> np.ndarray:
        return self._start + self._units * change.array_r.reshape(self._start.shape)

    def _form_residual(self, snes: PETSc.SNES, change: PETSc.Vec, out: PETSc.Vec) -> None:
        self._point.move(self._values(change))
        out.array_w[:] = (self._weights * self._point.residual).ravel()

    def _form_jacobian(self, snes: PETSc.SNES, change: PETSc.Vec, *_: PETSc.Mat) -> None:
        if not self._keeps_jacobian:
            self._point.move(self._values(change))
            self._point.linearise()

    def _scaled_product(self, change: np.ndarray) -> np.ndarray:
        return self._weights * self._constraints.admissible_load(self._point.operator.apply(self._units * change))

    def _scaled_step(self, residual: np.ndarray) -> np.ndarray:
        if not self._step_is_known:
            load = np.divide(residual, self._weights, out=np.zeros_like(self._start), where=self._weights > 0)
            self._step = self._point.solve(load)
        self._step_is_known = False
        return self._step / self._units

    def _is_negligible(self, step: np.ndarray, values: np.ndarray, tolerance: float) -> bool:
        """Whether a step changes no equation by more than a share of its terms."""
        point = self._point
        comm = self._constraints.space.comm
        point.move(values)
        unweighted = (self._weights == 0) & (point.residual != 0)
        return not anywhere(comm, (unweighted | ~(point.terms(step) <= tolerance * point.terms(values))).any())

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """SNES's convergence test: every equation's residual is small, or the step is."""
        earlier = self._norm
        _, _, self._norm = norms
        if not iteration:
            return Reason.ITERATING
        self._keeps_jacobian = self._norm <= self.kept_contraction * earlier
        point = self._point
        components = self._components
        rtol, _, stol, _ = snes.getTolerances()
        rtol = min(max(rtol, self._options.reduction), self.loosest_residual)
        stol = min(stol, Convergence.stalled_step)
        point.move(values := self._values(snes.getSolution()))
        sizes = components.maxima(values)
        residual = abs(point.residual)
        small = residual <= Convergence.rounding * point.terms(values)
        small |= (residual * self._weights <= rtol * components.spread(self._first_errors)) & (self._weights > 0)
        unweighted = anywhere(self._constraints.space.comm, (~small & (self._weights == 0)).any())
        rescale = unweighted or (sizes > self.rescaling_ratio * self._sizes)[self._sizes > 0].any()
        self.converged = not anywhere(self._constraints.space.comm, not small.all())
        self.converged = self.converged or self._is_negligible(self._step, values, stol)
        if self.converged or rescale:
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.ITERATING
