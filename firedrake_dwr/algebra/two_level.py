"""A slab's linear equations solved with no matrix: flexible GMRES, preconditioned by two levels of degrees.

This is p-multigrid (E. M. Rønquist and A. T. Patera, J. Sci. Comput. 2, 1987). The coarse level has the lowest degrees
in space, and any solver. What it leaves is local, and a few steps of GCR reduce that, with Jacobi's preconditioner or
a stronger one. GCR needs no bounds on the spectrum, and so also smooths under convection and at saddle points.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..parallel import summed_over_ranks
from . import options
from .constraints import Constraints
from .iterative_refinement import LinearSolveError, Solver
from .jacobi import Jacobi
from .scaling import Scaling
from .shell import Map, Shell
from .time_structure import ModalInverse

TOO_SLOW = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN_BICG
"""A reason that GMRES never gives itself."""


class TooSlowError(LinearSolveError):
    """No failure: on this slab another way is cheaper."""


class TwoLevel:
    """All methods are collective. `action` is the product with the matrix, or with `transpose` that with its transpose.

    Args:
        constraints: The constraints of the fine level.
        jacobi: Its first smoother.
        stronger: Makes others, which are tried in turn once the first proves slow. Each may be unstable.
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
    """They are doubled up to this while iterations are slow. Each keeps two vectors."""
    slow_contraction = 0.35
    """An iteration is slow if it leaves more than this share of the residual."""
    weak_contraction = 0.25
    """One that leaves more than this asks for a stronger smoother."""
    steps_for_stronger = 18
    """That is set up only if the steps of all solves are foreseen to pass so many, which is about its price."""
    required_gain = 0.9
    """It takes over if it leaves less than this share of what Jacobi's method leaves of the same load."""
    margin = 0.25
    """Smoothing aims at this share of what a solve still needs, since the coarse level changes the residual."""
    restart = 10
    """Each iteration keeps two vectors."""
    usual_steps = 15
    """A solve that takes more steps of smoothing is worse conditioned, so it reduces its residual as much further."""

    def __init__(
        self,
        constraints: Constraints,
        jacobi: Jacobi,
        stronger: Iterator[ModalInverse] | None,
        coarse: Solver,
        coarse_constraints: Constraints,
        scaling: Scaling,
        most_iterations: int,
        most_steps: float,
    ) -> None:
        self.constraints = constraints
        self._space = constraints.space
        self._jacobi = jacobi
        self._smoother: ModalInverse = jacobi
        self._stronger = stronger
        self._wants_stronger = False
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

    def cycle(self, action: Map, load: np.ndarray, transpose: bool, enough: float = 0.0) -> np.ndarray:
        """An approximate solution. The coarse level comes last, so that smooth goals see little of the residual.

        Smoothing ends early if it leaves only the share `enough` of the load.
        """
        smoothed, left = self._smoothed(self._smoother, action, load, transpose, enough)
        if self._wants_stronger and self._stronger is not None:
            candidates, self._stronger = self._stronger, None
            for stronger in candidates:
                other, other_left = self._smoothed(stronger, action, load, transpose, enough)
                if self.norm(other_left, transpose) < self.required_gain * self.norm(left, transpose):
                    self._smoother = stronger
                    smoothed, left = other, other_left
                    break
        return smoothed + self.coarse_correction(left, transpose)

    def _smoothed(
        self, smoother: ModalInverse, action: Map, load: np.ndarray, transpose: bool, enough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values after some steps of GCR, and the load that they leave. Unlike GMRES, it has that at no cost."""
        with self._krylov("gcr", action, lambda load: smoother.apply(load, transpose), load, transpose) as ksp:
            ksp.setOptionsPrefix("dwr_smoother_")
            with options.inserted(ksp.prefix, {"ksp_gcr_restart": self._steps}):
                ksp.setFromOptions()
            ksp.setTolerances(rtol=enough, atol=0, max_it=self._steps)
            values = self._solved(ksp, load, transpose)
            left = ksp.buildResidual().array_r.reshape(load.shape) / self._weights[transpose]
            self.steps += ksp.getIterationNumber()
        return values, left

    def solve(self, action: Map, load: np.ndarray, reduction: float, transpose: bool) -> np.ndarray:
        """Values whose residual is that share of the load, or a `LinearSolveError`."""
        size = self.norm(load, transpose)
        reasons = PETSc.KSP.ConvergedReason
        norms: dict[int, float] = {}
        steps_before = self.steps
        enough = 0.0

        def judge(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal enough
            contraction = 0.0 if iteration in norms else norm / norms.get(iteration - 1, np.inf)
            norms[iteration] = norm
            aim = reduction * min(1, self.usual_steps / max(iteration * self._steps, 1))
            if norm <= aim:
                return reasons.CONVERGED_RTOL
            enough = self.margin * aim / norm if np.isfinite(norm) else 0.0
            steps_left = np.inf
            if iteration and norm < norms[iteration - 1]:
                steps_left = self._steps * np.log(aim / norm) / np.log(norm / norms[iteration - 1])
            is_weak = contraction > self.weak_contraction and self.steps + steps_left > self.steps_for_stronger
            if is_weak and self._stronger is not None:
                self._wants_stronger = True
                return reasons.ITERATING
            if contraction > self.slow_contraction:
                self._steps = min(2 * self._steps, self.max_smoothing_steps)
            if iteration > 1 and self._most_steps < self.steps - steps_before + steps_left < np.inf:
                return TOO_SLOW
            # At half of the rate that would just do, the rest is not worth trying.
            largest_norm = reduction ** (iteration / (2 * self._most_iterations))
            is_hopeless = iteration >= self.restart and not norm <= largest_norm
            return reasons.DIVERGED_DTOL if is_hopeless or not np.isfinite(norm) else reasons.ITERATING

        def cycle(load: np.ndarray) -> np.ndarray:
            return self.cycle(action, load, transpose, enough)

        with self._krylov("fgmres", action, cycle, load, transpose) as ksp:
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
