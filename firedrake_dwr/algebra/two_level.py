"""A slab's linear equations solved with no matrix: flexible GMRES, preconditioned by two levels of degrees.

This is p-multigrid (E. M. Rønquist and A. T. Patera, J. Sci. Comput. 2, 1987). The coarse level has the lowest degrees
in space, and any solver. What it leaves is local, and a few steps of GMRES with Jacobi's preconditioner reduce that.
GMRES needs no bounds on the spectrum, and so also smooths under convection and at saddle points.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..parallel import summed_over_ranks
from .constraints import Constraints
from .iterative_refinement import LinearSolveError, Solver
from .jacobi import Jacobi
from .scaling import Scaling
from .shell import Map, Shell

SLOW = 0.35
"""An iteration is slow if it leaves more than this share of the residual."""
TOO_SLOW = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN_BICG
"""A reason that GMRES never gives itself."""


class TooSlowError(LinearSolveError):
    """No failure: on this slab another way is cheaper."""


class TwoLevel:
    """All methods are collective. `action` is the product with the matrix, or with `transpose` that with its transpose.

    Args:
        constraints: The constraints of the fine level.
        jacobi: Its smoother.
        coarse: The coarse level's solver, which may be rough.
        coarse_constraints: The constraints of the coarse level.
        scaling: The scaling of the coarse matrix, which makes the norm of a residual independent of the units.
        most_iterations: The limit on the iterations of one solve.
        most_steps: A solve that is foreseen to take more steps of smoothing raises `TooSlowError`.

    Attributes:
        iterations: The number in all its solves.
        steps: The steps of smoothing in all its solves.
    """

    smoothing_steps = 3
    """At first. That is the fastest for diffusion."""
    max_smoothing_steps = 12
    """They are doubled up to this while iterations are slow, as under convection. Each keeps a vector."""
    restart = 10
    """Each iteration keeps two vectors."""
    usual_steps = 15
    """A solve that takes more steps of smoothing is worse conditioned, so it reduces its residual as much further."""

    def __init__(
        self,
        constraints: Constraints,
        jacobi: Jacobi,
        coarse: Solver,
        coarse_constraints: Constraints,
        scaling: Scaling,
        most_iterations: int,
        most_steps: float,
    ) -> None:
        self.constraints = constraints
        self._space = constraints.space
        self._jacobi = jacobi
        self._most_iterations = most_iterations
        self._most_steps = most_steps
        self._coarse = coarse
        self._coarse_space = coarse_constraints.space
        self._injection = self._space.injection(self._coarse_space)
        self._steps = self.smoothing_steps
        balance = constraints.components.spread(np.sqrt(scaling.rows / scaling.columns))
        roots = np.sqrt(np.where(jacobi.sizes > 0, jacobi.sizes, jacobi.sizes.max(initial=1e-300)))
        self._weights = {False: balance / roots, True: 1 / (balance * roots)}
        self.iterations = 0
        self.steps = 0

    def norm(self, residual: np.ndarray, transpose: bool) -> float:
        """‖D^(-1/2) r‖, which after a coarse correction is about the energy of the error."""
        scaled = (self._weights[transpose] * residual).ravel()
        return float(np.sqrt(summed_over_ranks(self._space.comm, np.array([scaled @ scaled]))[0]))

    def norm_of_terms(self, values: np.ndarray, transpose: bool) -> float:
        """The norm of a residual as large as the terms in the equations can be, for such values."""
        components = self.constraints.components
        return self.norm(self._jacobi.sizes * components.spread(components.maxima(values)), transpose)

    def coarse_correction(self, load: np.ndarray, transpose: bool) -> np.ndarray:
        """I A_H⁻¹ Iᵀ times a load."""
        coarse_load = self._coarse_space.scatter(self._injection.T @ load)
        local = self._coarse_space.gather(self._coarse.solve(coarse_load, transpose))
        values = self._injection @ local.reshape(-1, load.shape[1])
        values[self.constraints.fixed] = 0
        return values

    def cycle(self, action: Map, load: np.ndarray, transpose: bool) -> np.ndarray:
        """An approximate solution. The coarse level comes last, so that smooth goals see little of the residual."""
        with self._krylov("gmres", action, lambda load: self._jacobi.apply(load, transpose), load, transpose) as ksp:
            ksp.setTolerances(rtol=0, atol=0, max_it=self._steps)
            ksp.setGMRESRestart(self._steps)
            smoothed = self._solved(ksp, load, transpose)
        self.steps += self._steps
        left = self.constraints.admissible_load(load - action(smoothed))
        return smoothed + self.coarse_correction(left, transpose)

    def solve(self, action: Map, load: np.ndarray, reduction: float, transpose: bool) -> np.ndarray:
        """Values whose residual is that share of the load, or a `LinearSolveError`."""
        size = self.norm(load, transpose)
        reasons = PETSc.KSP.ConvergedReason
        norms: dict[int, float] = {}
        steps_before = self.steps

        def judge(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            if iteration not in norms and norm > SLOW * norms.get(iteration - 1, np.inf):
                self._steps = min(2 * self._steps, self.max_smoothing_steps)
            norms[iteration] = norm
            aim = reduction * min(1, self.usual_steps / max(iteration * self._steps, 1))
            if norm <= aim:
                return reasons.CONVERGED_RTOL
            if iteration > 1 and norm < norms[iteration - 1]:
                iterations_left = np.log(aim / norm) / np.log(norm / norms[iteration - 1])
                if self.steps - steps_before + self._steps * iterations_left > self._most_steps:
                    return TOO_SLOW
            # At half of the rate that would just do, the rest is not worth trying.
            largest_norm = reduction ** (iteration / (2 * self._most_iterations))
            is_hopeless = iteration >= self.restart and not norm <= largest_norm
            return reasons.DIVERGED_DTOL if is_hopeless or not np.isfinite(norm) else reasons.ITERATING

        with self._krylov("fgmres", action, lambda load: self.cycle(action, load, transpose), load, transpose) as ksp:
            ksp.setTolerances(max_it=self._most_iterations)
            ksp.setGMRESRestart(self.restart)
            ksp.setConvergenceTest(judge)
            values = size * self._solved(ksp, load / size, transpose)
            self.iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() == TOO_SLOW:
                raise TooSlowError("the matrix-free iteration would cost more than factors")
            if ksp.getConvergedReason() < 0:
                raise LinearSolveError("the matrix-free iteration does not converge")
        return values

    @contextmanager
    def _krylov(self, kind: str, action: Map, inverse: Map, like: np.ndarray, transpose: bool) -> Iterator[PETSc.KSP]:
        """A method that minimises `norm`."""
        weights = self._weights[transpose]
        with Shell(
            self._space,
            like.shape[1],
            lambda values: weights * self.constraints.admissible_load(action(values)),
            lambda scaled: inverse(scaled / weights),
        ) as shell:
            ksp = PETSc.KSP().create(self._space.comm)
            ksp.setOperators(shell.matrix)
            ksp.setType(kind)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            shell.precondition(ksp)
            try:
                yield ksp
            finally:
                ksp.destroy()

    def _solved(self, ksp: PETSc.KSP, load: np.ndarray, transpose: bool) -> np.ndarray:
        values = np.zeros(load.shape)
        scaled = np.ascontiguousarray(self._weights[transpose] * load)
        sizes = load.size, self._space.size * load.shape[1]
        right, solution = (PETSc.Vec().createWithArray(x, sizes, comm=self._space.comm) for x in (scaled, values))
        ksp.solve(right, solution)
        right.destroy()
        solution.destroy()
        return values
