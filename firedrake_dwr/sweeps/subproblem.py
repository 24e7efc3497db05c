"""One equation of a run, with its own forest and slabs: the user's problem, or one upstream whose solution it reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

import firedrake
import numpy as np
from ufl.classes import Expr

from ..errors import GridError, SolveError
from ..forms.expressions import Term
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..kernels.slab_forms import Objective
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.bounds import check_bounds
from ..slabs.coverage import check_samples, check_spreads
from ..slabs.objective import GoalForms
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget
from .marching import incoming_value

FINER_EFFORT = 4
"""How much further than the others the `finer` level subdivides cells, so that it does not miss the same data."""


@dataclass(frozen=True)
class Coefficients:
    """What a subproblem reads of those upstream, by the symbols that stand for them in its forms.

    The enriched level reads the `enriched` solutions, so that no product of two errors is left over in the estimate.
    """

    primal: Mapping[firedrake.Function, Velocity] = field(default_factory=dict)
    enriched: Mapping[firedrake.Function, Velocity] = field(default_factory=dict)


class Subproblem:
    """An equation on its levels, as `solve_forward`, `solve_adjoint` and the estimators see it.

    Attributes:
        phase: The name of its forward sweep in messages and timings.
        adjoint_phase: The name of its backward sweep.
        is_check: Whether it must keep to the grid and the guess that it is given, even where Newton's method fails.
        equation: The form, with its Dirichlet data.
        steady: Whether its one slab has no extent in time.
        primal: The solvers for u_h.
        enriched: The solvers for z and u⁺.
        weighing: Has the residual that is weighted with z: the enriched level's, but with the primal coefficients.
        finer: `weighing` by a finer quadrature rule.
        objectives: The goals that are integrated on its own meshes. A flow has none.
        primal_goals: Their forms in the degrees of `primal`.
        enriched_goals: Their forms in the degrees of `enriched`.
    """

    phase: str
    adjoint_phase: str
    is_check = False
    equation: WeakForm
    steady: bool
    primal: SolverCache
    enriched: SolverCache
    weighing: SolverCache
    finer: SolverCache
    objectives: Sequence[Objective] = ()
    primal_goals: Sequence[GoalForms] = ()
    enriched_goals: Sequence[GoalForms] = ()
    _with_meshes: SolverCache | None = None

    @property
    def inputs(self) -> Inputs:
        """What its primal forms read."""
        return self.primal.level.inputs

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
        return self.equation.expressions()

    def determining(self, with_goals: bool = True) -> list[Expr]:
        """All on which its solution depends, and if asked its goals. Newton's guess is not among that."""
        initial = [term.integrand for term in self.equation.terms.initial]
        return [*self.equation.expressions(), *(self.of_goals() if with_goals else []), *initial]

    def terms_with_goals(self) -> list[Term]:
        """The terms of the form, of the initial value and of the goals."""
        of_goals = [term for objective in self.objectives for term in objective.running + objective.final]
        return self.equation.terms.volume + self.equation.terms.initial + of_goals

    def check_data(self, times: np.ndarray) -> None:
        """Refuses data that misses a part of the domain, or that has the wrong sign or place at these times."""
        check_samples(self.expressions(), self.inputs)
        check_spreads(self.terms_with_goals(), self.inputs, times)
        check_bounds(self.equation, self.inputs, times)

    @property
    def sees_pulses(self) -> bool:
        """Whether the height of a narrow pulse matters to the form or a goal, and not only its integral."""
        return not self.equation.linear or any(objective.sees_pulses for objective in self.objectives)

    @property
    def may_sharpen(self) -> bool:
        """Whether it `sees_pulses`, and its equation may carry one that every degree smears."""
        equation = self.equation
        is_transport = equation.element.component_count == 1 and equation.terms.has_convection
        return (equation.can_oscillate or is_transport) and self.sees_pulses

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
