"""The forward sweep of any subproblem: its primal equations, slab after slab."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..algebra.corrections import EXACT, Accuracy
from ..errors import GridError, SolveError, StepError
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.bound_checks import check_given_values, check_initial_value
from ..slabs.slab import Outcome, Slab, State
from ..slabs.solver import SlabSolver
from ..storage import MemoryBudget, Store
from ..timing import timed
from .grading import Grading, ShorterStep, graded
from .guesses import Guess
from .marching import Progress, silently, slab_of
from .subproblem import Coefficients, Subproblem

Accuracies = Callable[[int, SlabSolver], Accuracy]
"""How far a matrix-free solve is to go, from a slab's index and its solver."""


@dataclass(frozen=True)
class EarlyEnd:
    """For a run whose goals may be known before its `last_time`.

    From the slabs so far, `is_reached` tells whether they surely are, and `is_near` whether u_h has values for them.
    """

    last_time: float
    is_reached: Callable[[], bool]
    is_near: Callable[[], bool]


@dataclass(frozen=True)
class SlabSolution:
    """A solution on one slab, with its solver, and in a sweep the outcome of its solve.

    `limited` are its free values within the problem's bounds. Goals and readers get those, and the next slab does not.
    """

    solver: SlabSolver
    state: State
    outcome: Outcome | None = None
    limited: np.ndarray | None = None

    @cached_property
    def cells(self) -> np.ndarray:
        """[local cell, dof, time], as goals and readers get it."""
        return self.solver.space.to_cells(self.state.values if self.limited is None else self.limited)

    @cached_property
    def end(self) -> np.ndarray:
        """[local cell, dof, 1]: its value at the slab's end, as it was solved and not limited."""
        if self.limited is not None:
            return self.solver.end_value(self.state.values)
        return self.cells @ self.solver.time.end[:, None]

    @property
    def sizes(self) -> np.ndarray:
        """[component]: its largest absolute value. Collective."""
        return self.solver.constraints.components.maxima(self.state.values)


@dataclass(frozen=True)
class SolvedSlab:
    """What a visitor of the forward sweep gets: u_h, and u⁺ if that was asked for."""

    index: int
    slab: Slab
    primal: SlabSolution
    enriched: SlabSolution | None


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What a forward sweep leaves for the backward one.

    Attributes:
        grid: The given one, with shorter steps, or the cells of the slab before, where a slab needed those. With an
            `EarlyEnd` it may stop at another time.
        coefficients: What the forms have read of the subproblems upstream.
        primal: The free values of u_h on each slab. It is empty if they were not to be kept.
        limited: Those of u_h within the problem's bounds; `primal` itself if it has none.
        enriched: The free values of u⁺, or None if it was not computed.
        contact: For each slab on which a bound holds u_h, by its index: the `Outcome.contact`.
        enriched_contact: Likewise for u⁺.
        dofs: The number of primal space-time unknowns.
    """

    grid: Grid
    coefficients: Coefficients
    primal: Store
    limited: Store
    enriched: Store | None
    contact: dict[int, np.ndarray]
    enriched_contact: dict[int, np.ndarray]
    dofs: int


def solve_forward(
    subproblem: Subproblem,
    grid: Grid,
    coefficients: Coefficients,
    *,
    budget: MemoryBudget,
    progress: Progress = silently,
    visitors: Sequence[Callable[[SolvedSlab], None]] = (),
    inspectors: Sequence[Callable[[SolvedSlab], None]] = (),
    enrich: bool = False,
    guess: Guess | None = None,
    accuracies: Accuracies | None = None,
    keep: bool = True,
    early_end: EarlyEnd | None = None,
) -> Sweep:
    """Solves A(u_h)(φ) = 0 for all primal φ, on one slab after another. Collective.

    Args:
        subproblem: The equation and its degrees.
        grid: Its slabs and their meshes.
        coefficients: What it reads of the subproblems upstream.
        budget: The memory for the solution and for spare factorisations.
        progress: Told of each slab.
        visitors: Each is called with every solved slab, in order.
        inspectors: Each is called before those, and may reject the slab by a `StepError` or a `ShorterStep`.
        enrich: Whether to solve for u⁺ too, in the dual's degrees.
        guess: Is tried before the subproblem's own first guess.
        accuracies: For a subproblem whose primal level is itself a correction.
        keep: Whether the solution is stored. Visitors see it in any case.
        early_end: Once that is reached, a slab that fails ends the sweep. Until then it goes on past the grid's end.
    """
    primal = Store(budget)
    enriched = Store(budget)
    limited = Store(budget) if subproblem.is_limited else primal
    contacts: tuple[dict[int, np.ndarray], ...] = {}, {}
    dofs = 0

    def store(solved: SolvedSlab) -> None:
        nonlocal dofs
        dofs += solved.primal.solver.space.size * solved.primal.solver.time.size
        if keep:
            primal.append(solved.primal.state.values)
        if keep and solved.primal.limited is not None:
            limited.append(solved.primal.limited)
        if keep and solved.enriched is not None:
            enriched.append(solved.enriched.state.values)
        for contact, solution in zip(contacts, (solved.primal, solved.enriched), strict=True):
            if keep and solution and solution.outcome and solution.outcome.contact is not None:
                contact[solved.index] = solution.outcome.contact

    of_primal = Accuracy(max(subproblem.primal.level.options.reduction, EXACT.reduction))
    of_enriched = Accuracy(Accuracy.on_each_slab(Accuracy.of_estimate, len(grid))) if enrich else None
    stepper = _Stepper(
        subproblem, [*inspectors, *visitors, store], guess, accuracies or (lambda *_: of_primal), of_enriched
    )
    subproblem.start_forward(enrich, budget)
    try:
        with timed(subproblem.phase), subproblem.reading(coefficients):
            grid = _march(subproblem, grid, stepper, progress, early_end)
    finally:
        subproblem.end_forward()
    return Sweep(
        grid=grid,
        coefficients=coefficients,
        primal=primal,
        limited=limited,
        enriched=enriched if enrich else None,
        contact=contacts[0],
        enriched_contact=contacts[1],
        dofs=dofs,
    )


class _Stepper:
    """A sweep under way. A slab that fails or is rejected leaves it as it was.

    It solves for u⁺ too if it is given an accuracy for that.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        visitors: Sequence[Callable[[SolvedSlab], None]],
        guess: Guess | None,
        accuracies: Accuracies,
        of_enriched: Accuracy | None,
    ) -> None:
        self._subproblem = subproblem
        self._visitors = visitors
        self._accuracies = accuracies
        self._of_enriched = of_enriched
        self._guess = guess
        self._primal_end: np.ndarray | None = None
        self._enriched_end: np.ndarray | None = None

    def advance(self, index: int, slab: Slab, gives_up_early: bool) -> SolvedSlab:
        """Solves the next slab, and shows it to the visitors. `SlabSolver.solve` describes `gives_up_early`."""
        primal = self._solve_primal(index, slab, gives_up_early)
        enriched = None
        if self._of_enriched is not None:
            enriched = self._solve_enriched(slab, primal, self._of_enriched, gives_up_early)
        solved = SolvedSlab(index, slab, primal, enriched)
        for visit in self._visitors:
            visit(solved)
        self._primal_end = primal.end
        if enriched is not None:
            self._enriched_end = enriched.solver.end_value(enriched.state.values)
        return solved

    def _solve_primal(self, index: int, slab: Slab, gives_up_early: bool) -> SlabSolution:
        subproblem = self._subproblem
        solver = subproblem.primal.on(slab.mesh)
        guesses = [] if self._guess is None else [partial(self._guess, slab, solver)]
        if not (guesses and subproblem.is_check):
            guesses.append(partial(subproblem.first_guess, solver, slab, self._primal_end))
        if subproblem.equation.bounds:
            if index == 0:
                check_initial_value(solver, slab.start)
            check_given_values(solver, slab.start + slab.step * solver.time.nodes)
        outcome = solver.solve(slab, self._primal_end, guesses, self._accuracies(index, solver), gives_up_early)
        limited = solver.limiter(slab, outcome.values) if subproblem.is_limited else None
        return SlabSolution(solver, State(outcome.values, self._primal_end), outcome, limited)

    def _solve_enriched(
        self, slab: Slab, primal: SlabSolution, accuracy: Accuracy, gives_up_early: bool
    ) -> SlabSolution:
        with timed(self._subproblem.adjoint_phase):
            solver = self._subproblem.enriched.on(slab.mesh)
            guess = partial(solver.interpolate, primal.solver, primal.state.values)
            outcome = solver.solve(slab, self._enriched_end, [guess], accuracy, gives_up_early)
        return SlabSolution(solver, State(outcome.values, self._enriched_end), outcome)


def _march(
    subproblem: Subproblem, grid: Grid, stepper: _Stepper, progress: Progress, early_end: EarlyEnd | None
) -> Grid:
    """Advances over every slab, and cuts those that need shorter steps. Returns the grid that results."""
    index = 0
    cells = grid.cells
    mesh = subproblem.known_mesh(grid.leaves[0]) or LeafMesh(grid.forest, grid.leaves[0])
    given_end = grid.times[-1]
    if early_end and given_end < early_end.last_time and not subproblem.is_check:
        grid = Grid(grid.forest, np.append(grid.times, early_end.last_time), [*grid.leaves, grid.leaves[-1]])
    for later_slabs, end in zip(reversed(range(len(grid))), grid.times[1:], strict=True):
        grading = Grading(end - grid.times[index], cells)
        # Through the parts of one given slab. They are counted, not timed, since a steady slab has no length.
        while len(grid) - index > later_slabs:
            if early_end and grid.times[index] >= given_end and early_end.is_reached():
                return grid.first(index)
            slab = slab_of(grid, index, mesh)
            mesh = slab.mesh
            progress(subproblem.phase, index, len(grid))
            with subproblem.naming(subproblem.phase, index, slab):
                try:
                    cuts = _advance_or_cut(subproblem, stepper, grading, index, slab, early_end)
                except _GoalsAreKnown:
                    return grid.first(index)
            if cuts is None:
                index += 1
            else:
                grid = grid.with_ends(cuts)
                if grading.needs_earlier_cells and index:
                    grid = grid.keeping_cells(index, end)
            PETSc.garbage_cleanup(grid.forest.comm)
    return grid


class _GoalsAreKnown(Exception):
    """A slab has failed, but the sweep can end before it."""


def _advance_or_cut(
    subproblem: Subproblem, stepper: _Stepper, grading: Grading, index: int, slab: Slab, early_end: EarlyEnd | None
) -> np.ndarray | None:
    """Solve a slab and return None, or else return the times at which it must be cut."""
    try:
        solved = stepper.advance(index, slab, grading.is_closing_in(slab))
    except ShorterStep as request:
        return graded(slab, request.step)
    except SolveError as error:
        if early_end and early_end.is_reached():
            raise _GoalsAreKnown from None
        # Data that has no value at the slab's end may have one up to an early end.
        may_be_cured = isinstance(error, StepError) or (early_end and not isinstance(error, GridError))
        if subproblem.is_check or not (may_be_cured and subproblem.equation.terms.has_rates):
            raise
        try:
            return grading.after_failure(slab, error)
        except SolveError:
            if early_end and early_end.is_near():  # Finer grids will tell.
                raise _GoalsAreKnown from None
            raise
    if grading.failures:
        grading.after_success(slab, solved.primal.sizes, None if solved.enriched is None else solved.enriched.sizes)
    return None
