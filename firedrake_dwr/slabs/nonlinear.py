"""A nonlinear slab: Newton's method, and what is tried where that fails or crosses a pole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..algebra.conditioning import floating_constants
from ..algebra.globalisations import BriefLineSearch, LineSearch, Picard, PseudoTime, Relaxation, Rescue
from ..algebra.iterates import NonlinearSystem
from ..algebra.iterative_refinement import LinearSolveError
from ..algebra.newton import Iterate
from ..algebra.operators import Assembled, Operator
from ..algebra.plan import Candidate, SolverPlan
from ..algebra.snes import NewtonError, by_snes
from ..algebra.solvers import LinearSolvers
from ..kernels.batch import Batch
from ..parallel import announce, anywhere, summed_over_ranks
from ..timing import timed
from .assembler import SlabAssembler
from .lessons import LevelLessons
from .pseudo_mass import PseudoMass
from .slab import Outcome, Slab, State

RESCUES: dict[Candidate, type[Rescue]] = {
    Candidate.DAMPED: LineSearch,
    Candidate.PICARD: Picard,
    Candidate.RELAXED: Relaxation,
    Candidate.PSEUDO_TIME: PseudoTime,
}

Values = Callable[[], np.ndarray]
"""Gives free values [dof, time], which are computed only if they are needed."""


class NonlinearSlab:
    """R(u) = 0 on one slab. All methods are collective.

    Args:
        assembler: The form on the slab's mesh.
        slab: The slab.
        lifted: The Dirichlet data, and what comes in from the slab before.
        solvers: Makes the solvers of its Jacobians.
        lessons: What its level has learnt of the form's poles. It adds to that.
    """

    blends = 8.0 ** np.arange(-6, 1)
    """The shares by which a start that lies outside the form's domain is drawn towards a constant."""

    def __init__(
        self, assembler: SlabAssembler, slab: Slab, lifted: State, solvers: LinearSolvers, lessons: LevelLessons
    ) -> None:
        self._solvers = solvers
        self._lessons = lessons
        self._knows_sides = slab.before is not None and bool(lessons.pole_sides)
        self._assembler = assembler
        self._slab = slab
        self._lifted = lifted
        self._fixed = assembler.constraints.fixed[:, None]
        self.residual = assembler.residual_function(slab, lifted)

    def with_data(self, values: np.ndarray) -> np.ndarray:
        """The values with the Dirichlet data at the fixed dofs."""
        return np.where(self._fixed, self._lifted.values, values)

    def jacobian(self, values: np.ndarray) -> Operator:
        return Assembled(self._assembler.space, *self._local_jacobians(values))

    def _frozen_jacobian(self, values: np.ndarray) -> Operator:
        cells, across = self._local_jacobians(values)
        batch = self._batch(values)
        batch = replace(batch, values=batch.values | {"frozen": batch.values["u"]})
        cells -= self._assembler.forms.frozen_fluxes.cell_matrices(batch, "z", "frozen")
        return Assembled(self._assembler.space, cells, across)

    def _local_jacobians(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self._assembler.local_jacobians(self._slab, State(values, self._lifted.previous))

    def has_crossed(self, values: np.ndarray) -> bool:
        """Whether a denominator has left the sign that it has for the initial value and the Dirichlet data."""
        poles = self._assembler.level.poles
        if poles is None:
            return False
        lessons = self._lessons
        if not self._knows_sides:
            initial = self._assembler.initial_value(self._slab.start).repeat(values.shape[1], 1)
            states = self.with_data(initial), self._constant_from_data(initial), np.zeros_like(initial)
            lessons.pole_sides, lessons.poles_past_zero = poles.sides(*map(self._batch, states))
            self._knows_sides = True
        crossed = poles.crossed(self._batch(values), np.array(lessons.pole_sides))
        lessons.has_crossed_past_zero |= bool(crossed[lessons.poles_past_zero].any())
        return bool(crossed.any())

    def _batch(self, values: np.ndarray) -> Batch:
        assembler = self._assembler
        return assembler.batch(self._slab.start, self._slab.step, {"u": assembler.space.to_cells(values)})

    def _mean(self, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """[dof, 1]: for each component, the mean of the values at some dofs; NaN if it has none of those."""
        components = self._assembler.constraints.components
        counts = np.bincount(components.of_dof, chosen, components.count)
        sums = np.bincount(components.of_dof, chosen * values.mean(1), components.count)
        counts, sums = summed_over_ranks(self._assembler.comm, np.array([counts, sums], dtype=float))
        return components.spread(np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0))

    def _constant(self, values: np.ndarray) -> np.ndarray:
        """The mean of each component."""
        return self._mean(values, np.ones(len(values))).repeat(values.shape[1], 1)

    def _constant_from_data(self, values: np.ndarray) -> np.ndarray:
        """For each component the mean of its Dirichlet data, or where it has none that of the values."""
        of_data = self._mean(self._lifted.values, self._fixed[:, 0])
        return np.where(np.isnan(of_data), self._constant(values), of_data)

    @timed("solves")
    @np.errstate(all="ignore")
    def solve(self, guesses: Sequence[Values], plan: SolverPlan) -> Outcome:
        """The solution by the plan's first method that finds it from some guess; or a `NewtonError` that lists them."""
        guesses = [cache(guess) for guess in guesses]
        failures: list[NewtonError] = []
        cause = ""
        for method, guess in self._attempts(guesses, plan):
            if method is Candidate.NEWTON:
                try:
                    return Outcome(self._by_snes(guess()), method)
                except NewtonError as error:
                    failures.append(error)
                    cause = str(error)
                    continue
            if cause and not self._solvers.traits.has_rates:
                announce(self._assembler.comm, f"{cause}: trying {method}.")
            if (values := self._by(RESCUES[method], guess())) is not None:
                return Outcome(values, method)
            cause = f"{method[0].upper()}{method[1:]} failed"
        raise failures[0].reworded(f"{failures[0]}{self._explanation(guesses[0](), plan)}")

    @timed("solves")
    @np.errstate(all="ignore")
    def solve_briefly(self, guess: Values) -> Outcome:
        """The solution by a few damped steps alone, where a shorter time step is the likelier cure."""
        values = self._by(BriefLineSearch, guess())
        if values is None:
            raise NewtonError(f"Newton's method failed within {BriefLineSearch.max_steps} damped steps")
        return Outcome(values, Candidate.DAMPED)

    def _attempts(self, guesses: Sequence[Values], plan: SolverPlan) -> Iterator[tuple[Candidate, Values]]:
        comm = self._assembler.comm
        by_newton = [(Candidate.NEWTON, guess) for guess in guesses]
        if not plan.rescues_come_first:
            yield from by_newton
        yield from ((method, guess) for guess in guesses for method in plan.rescues)
        # A steady problem's zero is seldom meant as a guess.
        is_zero = not (self._solvers.traits.has_rates or anywhere(comm, guesses[-1]().any()))
        if is_zero and anywhere(comm, self._lifted.values.any()):
            yield Candidate.DAMPED, lambda: self._constant_from_data(guesses[-1]())
        if plan.rescues_come_first:
            yield from by_newton

    def _by_snes(self, guess: np.ndarray) -> np.ndarray:
        values = by_snes(self.residual, self.jacobian, self.with_data(guess), self._solvers)
        if self.has_crossed(values):
            raise NewtonError("Newton's method failed by crossing a pole of the form")
        return values

    def _by(self, method: type[Rescue], guess: np.ndarray) -> np.ndarray | None:
        system = self._system()
        start = self._inside(system, guess)
        try:
            return None if start is None else method(system).solve(start)
        except LinearSolveError:
            return None

    def _explanation(self, guess: np.ndarray, plan: SolverPlan) -> str:
        """What follows the message of Newton's method."""
        if self._inside(self._system(), guess) is None:
            return "; the form is not defined at the start, nor at a constant near it"
        *earlier, last = plan.rescues
        tried = f", and so did {', '.join(earlier)} and {last}" if earlier else f", and so did {last}"
        floating = floating_constants(self.jacobian(self.with_data(guess)), self._assembler.constraints)
        return f"{tried}. {floating}" if floating else tried

    def _system(self) -> NonlinearSystem:
        def residual(values: np.ndarray) -> np.ndarray:
            return np.full_like(values, np.nan) if self.has_crossed(values) else self.residual(values)

        return NonlinearSystem(
            residual=residual,
            jacobian=self.jacobian,
            frozen_jacobian=self._frozen_jacobian,
            with_inertia=lambda values: PseudoMass(self._assembler, self._local_jacobians, values),
            lift=self._lifted.values,
            solvers=self._solvers,
            is_rough=self._solvers.traits.is_rough,
        )

    def _inside(self, system: NonlinearSystem, guess: np.ndarray) -> Iterate | None:
        """The guess, or the nearest blend of it with a constant at which the form is defined."""
        if point := system.at(guess):
            return point
        for constant in self._constant(guess), self._constant_from_data(guess):
            for share in self.blends:
                if point := system.at(guess + share * (constant - guess)):
                    return point
        return None
