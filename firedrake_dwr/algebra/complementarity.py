"""The linear complementarity problem: A x + b = 0 at each unknown that no bound holds, and no bound pulls."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..parallel import anywhere, largest_over_ranks, summed_over_ranks
from .iterative_refinement import LinearSolveError, Solver
from .operators import Assembled, WithSprings

SIDES = np.array([1, -1])[:, None, None]
"""The direction in which a lower bound pushes, and an upper one."""


@dataclass(frozen=True, kw_only=True)
class Complementarity:
    """All methods are collective. An array with a side has [lower or upper, dof, time].

    Attributes:
        operator: A.
        load: b, [dof, time].
        limits: The bounds by side, which are infinite where there is none.
        signs: [dof, 1]: −1 for an equation that falls as its unknown rises, and otherwise 1.
        sizes: [component], of the unknown.
        solvers: Makes the solver of a matrix.
    """

    operator: Assembled
    load: np.ndarray
    limits: np.ndarray
    signs: np.ndarray
    sizes: np.ndarray
    solvers: Callable[[Assembled], Solver]

    rounding = 1e-12
    """An unknown may pass a bound by this share of its size, and a force that moves it less counts as none."""
    negligible = 1e-9
    """Steps that never settle, as in cells of a millionth of the domain, may leave so much."""
    progress = 0.7
    """From a good guess, each step of the active set method changes less than this share of what the last did."""
    trial_steps = 3
    """It makes so many in any case."""
    max_steps = 20
    max_releases = 3
    """In the last steps, an unknown that has been let go so often stays held. High degrees could go in a circle."""
    max_interior_steps = 100
    interior_reductions = 1e-6, 0.0
    """The interior point method goes on until its gap has fallen so far, and it holds the same unknowns twice.

    A second attempt goes on to rounding error, which cells of very different sizes may need.
    """
    to_boundary = 0.995
    """Its steps go this share of the way to the nearest bound."""

    def solve(self, guess: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and by side whether a bound holds it; from guesses of both.

        The active set method moves the edge of a contact by one node in a step. So where it is slow, an interior point
        method takes over, whose steps do not grow in number with the mesh.
        """
        held = held & self._pushes(self._placed(guess, held))
        x, is_solved = guess, False
        with suppress(LinearSolveError):  # It may hold so many that a constraint has no unknown left.
            x, held, is_solved = self._by_active_set(guess, held, is_last=False)
        for reduction in self.interior_reductions:
            if not is_solved:
                x, held, is_solved = self._by_active_set(x, self._by_interior_points(x, reduction), is_last=True)
        if not is_solved and anywhere(self.operator.space.comm, self._passes(x, self.negligible).any()):
            raise LinearSolveError("the nodes at which the solution rests on its bounds were not found")
        return x, held

    @property
    def _units(self) -> np.ndarray:
        """[dof, 1]: the size of its component, or one."""
        return np.where(self.sizes > 0, self.sizes, 1.0)[self.operator.space.component, None]

    def _residual(self, x: np.ndarray) -> np.ndarray:
        return self.operator.apply(x) + self.load

    def _placed(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.select(list(held), list(self.limits), x)

    def _passes(self, x: np.ndarray, share: float) -> np.ndarray:
        """By side: whether an unknown is past a bound by more than a share of its size."""
        return SIDES * (self.limits - x) > share * self.sizes[self.operator.space.component, None]

    def _pushes(self, x: np.ndarray) -> np.ndarray:
        """By side: whether a bound would have to push, to keep an unknown where it is."""
        return SIDES * self.signs * self._residual(x) > self.rounding * (self.operator.row_sums @ self.sizes)

    def _by_active_set(self, x: np.ndarray, held: np.ndarray, is_last: bool) -> tuple[np.ndarray, np.ndarray, bool]:
        """The primal-dual active set method of M. Hintermüller, K. Ito and K. Kunisch (SIAM J. Optim. 13, 2002)."""
        releases = np.zeros(held.shape, dtype=int)
        changes = []
        new = held
        for _ in range(self.max_steps):
            held = new
            x = self._placed(x, held)
            is_free = ~held.any(0)
            solver = self.solvers(WithSprings(self.operator, np.where(is_free, 0.0, np.inf)))
            step = solver.solve(is_free * self._residual(x))
            if anywhere(self.operator.space.comm, (abs(step) > self.negligible * self._units)[~is_free].any()):
                raise LinearSolveError("the equations cannot be met within the bounds")
            x = x - is_free * step
            is_stuck = (releases >= self.max_releases) & is_last
            new = np.where(held, self._pushes(x) | is_stuck, self._passes(x, self.rounding))
            changes.append(self.operator.space.comm.allreduce(np.count_nonzero(new != held)))
            if not changes[-1]:
                return x, held, True
            if not is_last and len(changes) >= self.trial_steps and changes[-1] > self.progress * changes[-2]:
                break
            releases += held & ~new
        return x, held, False

    def _by_interior_points(self, x: np.ndarray, reduction: float) -> np.ndarray:
        """By side: which unknowns are held, after S. Mehrotra's predictor and corrector (SIAM J. Optim. 2, 1992).

        Forces are measured by how far they would move their unknown, and both in units of its size.
        """
        comm = self.operator.space.comm
        is_bound = np.isfinite(self.limits)
        limits = np.where(is_bound, self.limits, 0.0)
        units = self._units
        stiffness = self.signs * self.operator.own_row_sums.clip(min=1e-200)
        gaps = np.where(is_bound, SIDES * (x - limits) / units, 1.0)
        forces = is_bound * SIDES * self._residual(x) / (stiffness * units)
        (start,) = largest_over_ranks(comm, [-np.minimum(gaps, forces).min(initial=-self.rounding)])
        gaps = gaps.clip(min=start)
        forces = is_bound * forces.clip(min=start**2 / gaps)

        def mean(products: np.ndarray) -> float:
            total, count = summed_over_ranks(comm, np.array([products.sum(), is_bound.sum()]))
            return total / count

        def step(solver: Solver, products: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            """Newton's changes of x, the gaps and the forces towards those products; and how far they may go."""
            misfits = is_bound * (SIDES * (x - limits) / units - gaps)
            pushes = is_bound * (products - forces * misfits) / gaps
            of_x = solver.solve(stiffness * units * (SIDES * pushes).sum(0) - self._residual(x))
            of_gaps = is_bound * SIDES * of_x / units + misfits
            of_forces = is_bound * (products - forces * of_gaps) / gaps - forces
            rates = [(-of_gaps / gaps).max(initial=0), (-of_forces / np.where(is_bound, forces, 1)).max(initial=0)]
            return of_x, of_gaps, of_forces, 1 / max(largest_over_ranks(comm, rates).max() / self.to_boundary, 1)

        first = mean(gaps * forces)
        held = forces > gaps
        for _ in range(self.max_interior_steps):
            solver = self.solvers(WithSprings(self.operator, stiffness * (forces / gaps).sum(0)))
            gap = mean(gaps * forces)
            _, of_gaps, of_forces, length = step(solver, 0.0)
            centring = (mean((gaps + length * of_gaps) * (forces + length * of_forces)) / gap) ** 3
            *changes, length = step(solver, centring * gap - length * of_gaps * of_forces)
            x, gaps, forces = (old + length * change for old, change in zip((x, gaps, forces), changes, strict=True))
            earlier, held = held, forces > gaps
            is_same = not anywhere(comm, (held != earlier).any())
            if gap < self.rounding**3 or (is_same and gap < reduction * first):
                break
        return held
