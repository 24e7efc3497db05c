"""One equation of a run, with its own forest and slabs: the user's problem, or one upstream whose solution it reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from ufl.classes import Expr

from ..errors import GridError, SolveError
from ..forms.events import EventGoal
from ..forms.expressions import Term
from ..forms.goals import Goal
from ..forms.links import links_in, reads_in_time, sources_in
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..kernels.slab_forms import Objective
from ..meshes.forest import Forest
from ..meshes.grid import Grid, merged_times
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.bound_checks import check_given_values, check_initial_value
from ..slabs.coverage import check_links, check_samples, check_spreads
from ..slabs.level import Level
from ..slabs.objective import GoalForms
from ..slabs.signs import check_signs
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.cell_solution import CellSolution
from ..storage import MemoryBudget
from .marching import incoming_value

MOST_ENDS_INSIDE = 3
"""So many slabs upstream may end inside one of their reader's. A longer one would see only the mean of a swing."""
FINER_EFFORT = 4
"""How much further than the others the `finer` level subdivides cells, so that it does not miss the same data."""


@dataclass(frozen=True)
class Coefficients:
    """What a subproblem reads of those upstream, by the user's problems and flows.

    The enriched level reads the `enriched` solutions, so that no product of two errors is left over in the estimate.
    """

    primal: Mapping[Any, CellSolution] = field(default_factory=dict)
    enriched: Mapping[Any, CellSolution] = field(default_factory=dict)

    def of(self, sources: list[Any]) -> Coefficients:
        """Only those of some problems and flows."""
        return Coefficients(
            *({source: of_all[source] for source in sources} for of_all in (self.primal, self.enriched))
        )


class Subproblem:
    """An equation on its levels, as `solve_forward`, `solve_adjoint` and the estimators see it.

    Attributes:
        phase: The name of its forward sweep in messages and timings.
        adjoint_phase: The name of its backward sweep.
        is_check: Whether it must keep to the grid and the guess that it is given, even where Newton's method fails.
        is_reference: Whether its solution stands for the true one, as u⁺⁺ does.
        equation: The form, with its Dirichlet data.
        steady: Whether its one slab has no extent in time.
        primal: The solvers for u_h.
        enriched: The solvers for z and u⁺.
        weighing: Has the residual that is weighted with z: the enriched level's, but with the primal coefficients.
        finer: `weighing` by a finer quadrature rule.
        forest: That of its mesh.
        goals: The user's, and then those that give their magnitudes. A subproblem upstream has none.
        objectives: Their integrals.
        primal_goals: Their forms in the degrees of `primal`.
        enriched_goals: Their forms in the degrees of `enriched`.
    """

    phase: str
    adjoint_phase: str
    is_check = False
    is_reference = False
    equation: WeakForm
    steady: bool
    primal: SolverCache
    enriched: SolverCache
    weighing: SolverCache
    finer: SolverCache
    forest: Forest
    goals: Sequence[Goal] = ()
    objectives: Sequence[Objective] = ()
    primal_goals: Sequence[GoalForms] = ()
    enriched_goals: Sequence[GoalForms] = ()
    _with_meshes: SolverCache | None = None

    @property
    def inputs(self) -> Inputs:
        """What its primal forms read."""
        return self.primal.level.inputs

    def _add_levels_above(self, enriched: Level) -> None:
        """Sets `enriched`, `weighing` and `finer`."""
        lessons = self.primal.lessons
        unsolved = replace(enriched, is_solved=False, is_correction=False)
        self.enriched = self.weighing = SolverCache(enriched, lessons)
        if links_in(self.expressions()):
            self.enriched = SolverCache(replace(enriched, inputs=self.inputs.with_own_upstream()), lessons)
            self.weighing = SolverCache(unsolved, lessons)
        contrasting = self.inputs.finer(is_contrasting=True)
        self.finer = SolverCache(unsolved.with_finer_rule(FINER_EFFORT, contrasting), lessons)

    def on_one_level(self, solvers: SolverCache) -> Self:
        """A copy of the subproblem with both its solution and its dual on the level of some solvers."""
        other = copy(self)
        other.primal = other.enriched = other.weighing = other.finer = solvers
        if solvers is not self.primal:
            other.primal_goals = self.goal_forms(solvers)
            other._with_meshes = self.primal
        other.enriched_goals = other.primal_goals
        return other

    def stopping_at(self, reduction: float) -> Self:
        """A copy of the subproblem whose iterations for u_h may stop at that share of their first step."""
        level = self.primal.level
        level = replace(level, options=replace(level.options, reduction=reduction), is_correction=True)
        return self.on_one_level(SolverCache(level, self.primal.lessons))

    def expressions(self) -> list[Expr]:
        """All the UFL that it reads."""
        return [*self.equation.expressions(), *self.of_goals(), self.equation.initial, *self._at_jumps()]

    def _at_jumps(self) -> list[Expr]:
        """What the jumps in time read of the solutions upstream. The first also has their initial values."""
        terms = self.equation.terms
        if not reads_in_time(*terms.stored):
            return []
        return [term.integrand for term in terms.start + terms.incoming + terms.initial]

    def determining(self, with_goals: bool = True) -> list[Expr]:
        """All on which its solution depends, and if asked its goals. Newton's guess is not among that."""
        initial = [term.integrand for term in self.equation.terms.initial]
        return [*self.equation.expressions(), *(self.of_goals() if with_goals else []), *initial, *self._at_jumps()]

    def terms_with_goals(self) -> list[Term]:
        """The terms of the form, of the initial value and of the goals."""
        of_goals = [term for objective in self.objectives for term in objective.running + objective.final]
        return self.equation.terms.volume + self.equation.terms.initial + of_goals

    def read_over_slabs(self) -> list[Expr]:
        """The integrands that are read at all times, the Dirichlet data and the bounds."""
        terms = self.equation.terms.volume + [term for objective in self.objectives for term in objective.running]
        if self.has_events:
            terms += [term for objective in self.objectives for term in objective.final]
        return [
            *(term.integrand for term in terms),
            *(bc.value for bc in self.equation.dirichlet),
            *self.equation.bound_values,
        ]

    def check_data(self, times: np.ndarray) -> None:
        """Refuses data that misses a part of the domain, or that has the wrong sign or place at these times."""
        for symbol in links_in(self.expressions()):
            self.inputs.linked(symbol)
        weights = [bc for objective in self.objectives if objective.flux for bc in objective.flux.weights]
        check_links(self.terms_with_goals(), self.equation.u, self.inputs, [*self.equation.dirichlet, *weights])
        check_samples(self.expressions(), self.inputs)
        check_spreads(self.terms_with_goals(), self.inputs, times)
        check_signs(self.equation, self.inputs, times)
        if self.equation.bounds:
            solver = self.primal.on(LeafMesh(self.forest, self.forest.root_keys))
            check_initial_value(solver, times[0], with_functions=True)
            check_given_values(solver, times, with_functions=True)

    @property
    def is_limited(self) -> bool:
        """Whether its solution is brought within bounds. One that checks another in higher degrees is left as it is."""
        return bool(self.equation.bounds) and not self.is_reference

    @property
    def has_events(self) -> bool:
        """Whether a goal watches a quantity through the run, so that no stretch of it may be passed over."""
        return any(isinstance(part, EventGoal) for goal in self.goals for part in goal.parts())

    @property
    def sees_pulses(self) -> bool:
        """Whether the height of a narrow pulse matters to the form or a goal, and not only its integral."""
        is_read = not self.goals  # Nothing tells what a reader makes of it.
        return is_read or not self.equation.linear or any(objective.sees_pulses for objective in self.objectives)

    @property
    def may_sharpen(self) -> bool:
        """Whether it `sees_pulses`, and its equation may have one that every degree smears.

        That is one which it carries, or the layer in which storage or a reaction takes up a wall's flux.
        """
        equation = self.equation
        is_transport = equation.element.component_count == 1 and equation.terms.has_convection
        on_walls = [term for term in equation.terms.volume if term.on_boundary and not term.is_penalised]
        # In the equation of a field in H(div), such a term gives a value and no flux.
        nodal = [field for field, block in enumerate(equation.element.blocks) if not block.is_hdiv]
        has_flux = any(equation.tested_with(field, term.integrand) != 0 for term in on_walls for field in nodal)
        has_skin = has_flux and (equation.terms.has_rates or bool(equation.terms.reactions))
        return (equation.can_oscillate or is_transport or has_skin) and self.sees_pulses

    def flux_weights(self) -> list[Expr]:
        """The weights of those of its goals that are a `BoundaryFlux`."""
        return [bc.value for objective in self.objectives if objective.flux for bc in objective.flux.weights]

    def of_goals(self) -> list[Expr]:
        """The goals' integrands, and the weights of fluxes."""
        integrands = [term.integrand for objective in self.objectives for term in objective.running + objective.final]
        return integrands + self.flux_weights()

    def goal_forms(self, solvers: SolverCache, lengths_of: SolverCache | None = None) -> list[GoalForms]:
        """The objectives on the level of some solvers. Facets see the cell lengths that `lengths_of` see."""
        return []

    def fitted(self, grid: Grid, coefficients: Coefficients) -> Grid:
        """A grid with the steps that the solutions upstream need, and the cells that a form with `Dt` on faces does."""
        under_rates = sources_in(self.equation.terms.stored)
        for source in [] if self.steady else sources_in(self.expressions()):
            times = coefficients.primal[source].grid.times
            if source in under_rates:  # Only the start of a slab has a term for a jump.
                grid = grid.with_ends(merged_times(grid.times, times, 1e-13 * abs(times).max()))
            grid = grid.following(times, MOST_ENDS_INSIDE)
        if self.equation.has_rates_on_faces:  # What a face stores would be lost with that face.
            grid = grid.never_coarser()
        return grid

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        """A mesh with these leaves on which an earlier sweep has left its spaces."""
        return (self._with_meshes or self.primal).known_mesh(leaves)

    def first_guess(self, solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
        """Newton's start on a slab, [dof, time]: the incoming value, held over the step."""
        return incoming_value(solver, slab, previous).repeat(solver.time.size, 1)

    @contextmanager
    def reading(self, coefficients: Coefficients) -> Iterator[None]:
        """Its forms can be evaluated only inside this context, if they hold the solution of another subproblem."""
        readers = {self.enriched.level.inputs: coefficients.enriched}
        readers |= {solvers.level.inputs: coefficients.primal for solvers in (self.primal, self.finer)}
        with ExitStack() as stack:
            for inputs, solutions in readers.items():
                stack.enter_context(inputs.holding(solutions))
            yield

    @contextmanager
    def naming(self, phase: str, index: int, slab: Slab) -> Iterator[None]:
        """Adds to a `SolveError` where the solve failed."""
        try:
            yield
        except SolveError as error:
            if isinstance(error, GridError):
                error.time = slab.start
                error.phase = phase
            where = f"{phase} problem"
            if not self.steady:
                where += f", slab {index + 1} (t = {slab.start:.12g} to {slab.end:.12g})"
            raise error.reworded(f"{where}: {error}") from None

    def start_forward(self, enrich: bool, budget: MemoryBudget) -> None:
        """Free or reserve memory for factorisations before a forward sweep."""
        self.primal.forget_meshes()
        self.enriched.forget_meshes()

    def end_forward(self) -> None:
        """Free the factorisations that no later sweep can use."""
        self.primal.release()

    def end_adjoint(self) -> None:
        """Free the factorisations after a backward sweep."""
        self.enriched.keep_factors(0)
        self.enriched.release()
