"""One equation of a run, with its own forest and slabs: the user's problem, or the flow that carries it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from ufl.classes import Expr

from ..errors import GridError, SolveError
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import Objective
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.objective import GoalForms
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget
from .marching import incoming_value

FINER_EFFORT = 4
"""How much further than the others the `finer` systems subdivide cells, so that they do not miss the same data."""


@dataclass(frozen=True)
class Coefficients:
    """What a subproblem reads of the one that is solved before it: a flow's velocity.

    The enriched forms read that of the flow in higher degrees, so that no product of the flow's error with another
    error is left over in the estimate.
    """

    velocity: Velocity | None = None
    enriched_velocity: Velocity | None = None


class Subproblem:
    """An equation in its primal and enriched degrees, as `solve_forward`, `solve_adjoint` and the estimators see it.

    Attributes:
        equation: The form, with its Dirichlet data.
        steady: Whether its one slab has no extent in time.
        inputs: What its primal forms read.
        primal: The systems for u_h.
        enriched: Those for z and u⁺.
        weighing: Those whose residual is weighted with z: `enriched`, but with the primal coefficients.
        finer: `weighing` by a finer quadrature rule.
        objectives: The goals that are integrated on its own meshes. A flow has none.
        primal_goals: Their forms in the degrees of `primal`.
        enriched_goals: Their forms in the degrees of `enriched`.
    """

    phase: ClassVar[str]
    """The name of its forward sweep in messages and timings."""
    adjoint_phase: ClassVar[str]
    is_check: ClassVar[bool] = False
    """Whether it must keep to the grid and the guess that it is given, even where Newton's method fails."""

    equation: WeakForm
    steady: bool
    inputs: Inputs
    primal: SolverCache
    enriched: SolverCache
    weighing: SolverCache
    finer: SolverCache
    objectives: Sequence[Objective] = ()
    primal_goals: Sequence[GoalForms] = ()
    enriched_goals: Sequence[GoalForms] = ()

    def expressions(self) -> list[Expr]:
        """All the UFL that it reads."""
        return self.equation.expressions()

    def determining(self) -> list[Expr]:
        """All on which its solution and its goals depend. Newton's guess is not among that."""
        initial = [term.integrand for term in self.equation.terms.initial]
        return [*self.equation.expressions(), *self._of_goals(), *initial]

    @property
    def sees_pulses(self) -> bool:
        """Whether the height of a narrow pulse matters to the form or a goal, and not only its integral."""
        return not self.equation.linear or any(objective.sees_pulses for objective in self.objectives)

    def flux_weights(self) -> list[Expr]:
        """Those of its goals that are a `BoundaryFlux`."""
        return [bc.value for objective in self.objectives if objective.flux for bc in objective.flux.weights]

    def _of_goals(self) -> list[Expr]:
        """The integrands, and the weights of fluxes."""
        integrands = [term.integrand for objective in self.objectives for term in objective.running + objective.final]
        return integrands + self.flux_weights()

    def goal_forms(self, solvers: SolverCache, lengths_of: SolverCache | None = None) -> list[GoalForms]:
        """The objectives in the degrees of some systems. Facets see the cell lengths that `lengths_of` see."""
        return []

    def known_mesh(self, leaves: np.ndarray) -> LeafMesh | None:
        """One with these leaves on which an earlier sweep has left its spaces."""
        return self.primal.known_mesh(leaves)

    def first_guess(self, solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
        """Newton's start on a slab, [dof, time]: the incoming value, held over the step."""
        return incoming_value(solver, slab, previous).repeat(solver.time.size, 1)

    @contextmanager
    def reading(self, coefficients: Coefficients) -> Iterator[None]:
        """Its forms can be evaluated only inside this context, if they hold a flow's velocity."""
        with ExitStack() as stack:
            for inputs, velocity in self._readers(coefficients):
                stack.enter_context(inputs.holding(velocity))
            yield

    def _readers(self, coefficients: Coefficients) -> list[tuple[Inputs, Velocity | None]]:
        """The inputs of its forms, each with the velocity that it is to read."""
        return [(self.inputs, coefficients.velocity)]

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
        """Frees or reserves memory for factorisations before a forward sweep."""

    def end_forward(self) -> None:
        """Frees those that no later sweep can use."""
        self.primal.release()

    def end_adjoint(self) -> None:
        """Likewise, after a backward sweep."""
