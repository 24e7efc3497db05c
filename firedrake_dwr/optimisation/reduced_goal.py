"""j(q) = J(u_h(q), q): the goal as a function of the controls alone, on one loop's grids."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import GridError
from ..forms.goals import L2Norm
from ..forms.problem import Problem
from ..gradients.adjoint import gradients
from ..meshes.grid import Grids
from ..quantities.forward import ForwardSolution, solve_on
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.guesses import Guess, solution_as_guess
from ..sweeps.marching import Progress
from ..sweeps.record import Part, Record
from ..sweeps.solution import Solution
from .hessian import Point
from .vector import ControlVector


class ReducedGoal:
    """For a norm j is the square, which has the same minimum but no kink where it vanishes.

    Each method that is given coordinates leaves the controls there, and is collective.

    Args:
        problem: The user's, which holds the controls.
        discretisation: The discretisation of that problem at any controls, in the degrees of the grids.
        vector: The controls.
        grids: The loop's grids.
        guess: Newton's start for the first solution.
        budget: The memory for solutions.
        progress: Told of each slab.
        report: Told the coordinates and the goal of each solution.

    Attributes:
        grids: They keep the shorter steps that any solution has needed, so that j stays smooth from then on.
    """

    def __init__(
        self,
        problem: Problem,
        discretisation: Discretisation,
        vector: ControlVector,
        grids: Grids,
        guess: Guess | None,
        budget: MemoryBudget,
        progress: Progress,
        report: Callable[[np.ndarray, float], None],
    ) -> None:
        self._problem = problem
        self._discretisation = discretisation
        self._vector = vector
        self.grids = grids
        self.guess = guess
        self._solve_on = partial(solve_on, goals=1, budget=budget, progress=progress)
        self._progress = progress
        self._report = report
        self._keeps_upstream = not any(vector.controls.held_by(flow.determining()) for flow in discretisation.upstream)
        self._is_squared = isinstance(discretisation.goals[0], L2Norm)
        self._least_value = np.inf

    def posed(self, y: np.ndarray) -> Discretisation:
        """The problem at some coordinates."""
        self._vector.assign(y)
        snapshot = self._problem.snapshot(self._discretisation.steady)
        return self._discretisation.with_data_of(snapshot, self._keeps_upstream)

    def __call__(self, y: np.ndarray) -> Point:
        discretisation = self.posed(y)
        solution = self._solve_on(self.grids, discretisation, guess=self.guess)
        point = self._point(y, solution)
        if point.value < self._least_value:
            self._least_value = point.value
            self._follow(solution)
        self._report(y, solution.valuations[0].value)
        return point

    def sensed(self, y: np.ndarray) -> Sequence[np.ndarray]:
        """For each `Misfit` in the goal, [time, sensor]: what its sensors read of the solution."""
        return self._solve_on(self.grids, self.posed(y), guess=self.guess).sensed

    def _follow(self, solution: ForwardSolution) -> None:
        """Takes the grids of the best solution so far. A steady one is the next guess, and so stays on its branch."""
        self.grids = self.grids.with_parts([solution.sweep.grid, *(own.sweep.grid for own in solution.upstream)])
        if solution.problem.steady or self.guess is not None:
            level = solution.problem.primal.level
            u_h = Solution(solution.sweep.grid, level.element, level.time, solution.sweep.primal)
            self.guess = partial(solution_as_guess, u_h)

    def in_higher_degrees(self, y: np.ndarray, raised: Discretisation, u_h: Solution) -> Point:
        """For a problem that was `posed` at y and raised, and has the given solution in the primal degrees."""
        guess = partial(solution_as_guess, u_h)
        return self._point(y, self._solve_on(self.grids, raised, guess=guess))

    def _point(self, y: np.ndarray, solution: ForwardSolution) -> Point:
        (valuation,) = solution.valuations
        if valuation.finding.is_undefined:
            raise GridError(f"the goal has no value at these controls: {valuation.finding.remark}")
        (gradient,) = gradients(solution, self._vector.controls, self._progress)
        if self._is_squared:
            return Point(y, valuation.value**2, 2 * valuation.value * self._vector.gradient(gradient))
        return Point(y, valuation.value, self._vector.gradient(gradient))

    def errors(self, record: Record) -> tuple[Part, ...]:
        """The local errors of j, from a record of the goal."""
        if not self._is_squared:
            return record.parts
        last = record.history[-1]
        return tuple(part.scaled(2 * last.value[0] + last.estimate[0]) for part in record.parts)
