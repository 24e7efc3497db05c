"""A nonlinear slab: Newton's method, and what is tried where that fails or crosses a pole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..algebra.conditioning import floating_constants
from ..algebra.globalised import damped_steps, picard, pseudo_time, relaxed_steps
from ..algebra.iterates import Iterate, NonlinearSystem
from ..algebra.iterative_refinement import LinearSolveError
from ..algebra.newton import NewtonError, newton
from ..algebra.operators import Assembled, Operator
from ..kernels.batch import Batch
from ..parallel import announce, anywhere, summed_over_ranks
from ..timing import timed
from .domains import laws_of
from .assembler import SlabAssembler
from .pseudo_mass import PseudoMass
from .slab import Slab, State

NEWTON = "Newton's method"
DAMPED = "damped steps"
PICARD = "Picard's iteration"
RELAXED = "relaxed steps"
PSEUDO_TIME = "pseudo-time"
METHODS = {DAMPED: damped_steps, PICARD: picard, RELAXED: relaxed_steps, PSEUDO_TIME: pseudo_time}
HASTY_STEPS = 12
"""Twice as many as a step takes that is short enough."""
BLENDS = 8.0 ** np.arange(-6, 1)
"""The shares by which a start that lies outside the form's domain is drawn towards a constant."""

Values = Callable[[], np.ndarray]
"""Gives free values [dof, time], which are computed only if they are needed."""


class NonlinearSlab:
    """R(u) = 0 on one slab. All methods are collective.

    Args:
        assembler: The form on the slab's mesh.
        slab: The slab.
        lifted: The Dirichlet data, and what comes in from the slab before.
    """

    def __init__(self, assembler: SlabAssembler, slab: Slab, lifted: State) -> None:
        self._assembler = assembler
        self._slab = slab
        self._lifted = lifted
        self._fixed = assembler.constraints.fixed[:, None]
        self.residual = assembler.residual_function(slab, lifted)

    def with_data(self, values: np.ndarray) -> np.ndarray:
        """With the Dirichlet data."""
        return np.where(self._fixed, self._lifted.values, values)

    def jacobian(self, values: np.ndarray) -> Operator:
        return Assembled(self._assembler.space, *self._local_jacobians(values))

    def _frozen_jacobian(self, values: np.ndarray) -> Operator:
        cells, across = self._local_jacobians(values)
        batch = self._batch(values)
        batch = replace(batch, values=batch.values | {"reference": batch.values["u"]})
        cells -= self._assembler.forms.frozen_fluxes.cell_matrices(batch, "z", "reference")
        return Assembled(self._assembler.space, cells, across)

    def _local_jacobians(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self._assembler.local_jacobians(self._slab, State(values, self._lifted.previous))

    def has_crossed(self, values: np.ndarray) -> bool:
        """Whether a denominator has left the sign that it has for the initial value and the Dirichlet data."""
        poles = self._assembler.level.poles
        if poles is None:
            return False
        if poles.sides is None:  # A scheme's first slab is that of the initial value.
            initial = self._assembler.initial_value(self._slab.start).repeat(values.shape[1], 1)
            states = self.with_data(initial), self._constant_from_data(initial), np.zeros_like(initial)
            poles.take_sides(*map(self._batch, states))
        return poles.are_crossed(self._batch(values))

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
        """That of its Dirichlet data, for each component that has any."""
        of_data = self._mean(self._lifted.values, self._fixed[:, 0])
        return np.where(np.isnan(of_data), self._constant(values), of_data)

    @timed("solves")
    @np.errstate(all="ignore")
    def solved(self, guesses: Sequence[Values]) -> np.ndarray:
        """The solution by the first method that finds it from some guess; or a `NewtonError` that lists them."""
        level = self._assembler.level
        guesses = [cache(guess) for guess in guesses]
        failures: list[NewtonError] = []
        cause = ""
        for method, guess in self._attempts(guesses):
            if method == NEWTON:
                try:
                    return self._by_newton(guess())
                except NewtonError as error:
                    failures.append(error)
                    cause = str(error)
                    continue
            if cause and not self._has_rates:
                announce(self._assembler.comm, f"{cause}: trying {method}.")
            values = self._by(METHODS[method], guess())
            if values is not None:
                level.rescuer = method
                return values
            cause = f"{method[0].upper()}{method[1:]} failed"
        raise failures[0].reworded(f"{failures[0]}{self._explanation(guesses[0]())}")

    @timed("solves")
    @np.errstate(all="ignore")
    def solved_in_haste(self, guess: Values) -> np.ndarray:
        """By a few damped steps alone, where a shorter time step is the likelier cure."""
        values = self._by(partial(damped_steps, most_steps=HASTY_STEPS), guess())
        if values is None:
            raise NewtonError(f"Newton's method failed within {HASTY_STEPS} damped steps")
        return values

    @property
    def _has_rates(self) -> bool:
        return self._assembler.forms.equation.terms.has_rates

    @property
    def _is_rough(self) -> bool:
        return laws_of(self._assembler.forms.equation).is_rough

    def _methods(self) -> list[str]:
        """Those that suit the form, besides Newton's. A slab that has rates is shortened in place of pseudo-time."""
        assembler = self._assembler
        methods = [DAMPED]
        # In a system, what multiplies a gradient may be a multiplier, which must not be frozen.
        if len(assembler.space.element.blocks) == 1 and assembler.forms.frozen_fluxes.terms:
            methods.append(PICARD)
        if self._is_rough or not self._has_rates:
            methods.append(RELAXED)
        if not self._has_rates:
            methods.append(PSEUDO_TIME)
        if self._is_rough and assembler.level.rescuer == RELAXED:
            methods.sort(key=lambda method: method != RELAXED)
        return methods

    def _attempts(self, guesses: Sequence[Values]) -> Iterator[tuple[str, Values]]:
        """Newton's method comes first, unless it has failed on a steep law, and would cost all its iterations again."""
        assembler = self._assembler
        by_newton = [(NEWTON, guess) for guess in guesses]
        is_steep = self._has_rates or self._is_rough or assembler.level.poles is not None
        comes_last = is_steep and assembler.level.rescuer is not None
        if not comes_last:
            yield from by_newton
        yield from ((method, guess) for guess in guesses for method in self._methods())
        # A steady problem's zero is seldom meant as a guess.
        is_zero = not (self._has_rates or anywhere(assembler.comm, guesses[-1]().any()))
        if is_zero and anywhere(assembler.comm, self._lifted.values.any()):
            yield DAMPED, lambda: self._constant_from_data(guesses[-1]())
        if comes_last:
            yield from by_newton

    def _by_newton(self, guess: np.ndarray) -> np.ndarray:
        assembler = self._assembler
        values = newton(
            self.residual, self.jacobian, self.with_data(guess), assembler.constraints, assembler.level.settings
        )
        if self.has_crossed(values):
            raise NewtonError("Newton's method failed by crossing a pole of the form")
        return values

    def _by(self, method: Callable, guess: np.ndarray) -> np.ndarray | None:
        solver = self._solver()
        start = self._inside(solver, guess)
        try:
            return None if start is None else method(solver, start)
        except LinearSolveError:
            return None

    def _explanation(self, guess: np.ndarray) -> str:
        """What follows the message of Newton's method."""
        if self._inside(self._solver(), guess) is None:
            return "; the form is not defined at the start, nor at a constant near it"
        *earlier, last = self._methods()
        tried = f", and so did {', '.join(earlier)} and {last}" if earlier else f", and so did {last}"
        floating = floating_constants(self.jacobian(self.with_data(guess)), self._assembler.constraints)
        return f"{tried}. {floating}" if floating else tried

    def _solver(self) -> NonlinearSystem:
        assembler = self._assembler

        def residual(values: np.ndarray) -> np.ndarray:
            return np.full_like(values, np.nan) if self.has_crossed(values) else self.residual(values)

        return NonlinearSystem(
            residual=residual,
            jacobian=self.jacobian,
            frozen_jacobian=self._frozen_jacobian,
            with_inertia=lambda values: PseudoMass(assembler, self._local_jacobians, values),
            lift=self._lifted.values,
            constraints=assembler.constraints,
            settings=assembler.level.settings,
            is_rough=self._is_rough,
        )

    def _inside(self, solver: NonlinearSystem, guess: np.ndarray) -> Iterate | None:
        """The guess, or the nearest blend of it with a constant at which the form is defined."""
        if point := solver.at(guess):
            return point
        for constant in self._constant(guess), self._constant_from_data(guess):
            for share in BLENDS:
                if point := solver.at(guess + share * (constant - guess)):
                    return point
        return None
