"""The user's problem as a subproblem: everything about a run that stays the same from grid to grid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI
from ufl.classes import Expr

from ..algebra.options import Settings
from ..errors import UnsupportedError
from ..forms.events import EventGoal
from ..forms.expressions import fields_of, functions_in, is_uniform
from ..forms.flow import Flow, flow_of
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..forms.slab_terms import SlabTerms
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import FunctionalFactory, Objective
from ..kernels.rules import Rule
from ..kernels.snapshot import Snapshot
from ..meshes.grid import Grid
from ..meshes.new_forest import forest_on
from ..slabs.bounds import check_bounds
from ..slabs.objective import GoalForms
from ..slabs.level import CoarseLevel, Level
from ..slabs.solver_cache import SolverCache
from ..spaces.time_basis import time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget
from .flow import FlowSolution, FlowSubproblem
from .marching import Progress
from .subproblem import FINER_EFFORT, Coefficients, Subproblem

MOST_FLOW_ENDS = 3
"""Inside one slab. A longer one would see only the mean of a swing, in every degree."""
ENRICHED_REDUCTION = 1e-7
"""Of Newton's first step, at which u⁺ and z count as solved: they need no more digits than the estimate."""
MOST_SPARE_MEMORY = 2e9
"""The bytes on each rank for factors of u⁺ that wait for the dual. More would rarely repay the risk of swapping."""


class Discretisation(Subproblem):
    """The problem and its goals in the primal and in the enriched degrees, and its flow.

    Args:
        problem: A `Problem.snapshot`.
        goals: The user's, and then those that give their magnitudes.
        times: The first grid's.
        degrees: (p, r) of u_h, in space and in time.
        dual_degrees: (q, s) of z and u⁺.
        quadrature: The Gauss points in each direction of space, and in time.
        parameters: The user's PETSc options.
        subdivide: Whether cells are cut into boxes wherever the rule would miss the data.
        size_factor: Multiplies h in the enriched forms. With the primal's stabilisation, u⁺ would smear a layer just
            as u_h does, and the estimate would miss the stabilisation's error.
        anisotropic: Whether errors are split by direction.
        base: Another of the same run, whose forests it shares; and its data too, if that has the same snapshot.
        flow: That of `base`, if it can serve here too.
    """

    phase = "primal"
    adjoint_phase = "dual"
    equation: Problem

    def __init__(
        self,
        problem: Problem,
        goals: Sequence[Goal],
        times: np.ndarray,
        degrees: tuple[int, int],
        dual_degrees: tuple[int, int],
        quadrature: tuple[int, int],
        parameters: dict[str, Any],
        *,
        subdivide: bool = False,
        size_factor: float = 1.0,
        anisotropic: bool = False,
        base: Discretisation | None = None,
        flow: FlowSubproblem | None = None,
    ) -> None:
        if parameters.get("snes_type") == "ksponly" and not problem.linear:
            raise ValueError("The form is nonlinear, so snes_type='ksponly' would not solve it: leave that option out.")
        self.equation = problem
        self.steady = problem.steady
        self.subdivides = subdivide
        self.anisotropic = anisotropic
        self.goals = list(goals)
        self.times = times
        self._quadrature = quadrature
        self._parameters = parameters
        self._size_factor = size_factor

        has_new_data = base is None or base.equation.constants is not problem.constants
        if base is None:
            snapshot = Snapshot({problem.mesh: forest_on(problem.roots)}, problem.constants)
        elif has_new_data:
            snapshot = Snapshot(base.inputs.snapshot.forests, problem.constants)
        else:
            snapshot = base.inputs.snapshot
        self.inputs = Inputs(problem.mesh, quadrature[0], snapshot, quadrature[1])
        self.forest = self.inputs.forest
        self.comm = self.forest.comm
        integrals = [goal.integrals() for goal in goals]
        rule = self._rule(dual_degrees)
        self.objectives = [Objective(part, problem, self.inputs, rule) for parts in integrals for part in parts]
        numbers = count()
        self.objective_numbers = [{id(part): next(numbers) for part in parts} for parts in integrals]
        """For each goal: the place in `objectives` of each of its integrals, by its id."""
        if has_new_data:
            snapshot.take([*self.expressions(), *problem.terms.stored], problem.u)
            self._transfer_functions()
        self.flow = flow or self._as_subproblem(self._flow_in_data(), degrees[1])
        self._make_systems(degrees, dual_degrees)
        if has_new_data:
            self._check_data()

    def _make_systems(self, degrees: tuple[int, int], dual_degrees: tuple[int, int]) -> None:
        terms = self.equation.terms
        # Higher degrees resolve shorter lengths, and so need less stabilisation.
        shrink = max(self.equation.element.degree, 1) / max(degrees[0], 1)
        self.primal = self.solvers(terms, degrees, size_factor=shrink)
        enriched = partial(
            self.solvers, terms, dual_degrees, size_factor=shrink * self._size_factor, reduction=ENRICHED_REDUCTION
        )
        if self.flow is None:
            self.enriched = enriched(prefix="dwr_dual_", is_correction=True)
            self.weighing = self.enriched
        else:
            self.enriched = enriched(prefix="dwr_dual_", is_correction=True, inputs=self.inputs.with_own_velocity())
            self.weighing = enriched(residual_from_matrix=False)
        self.finer = enriched(
            inputs=self.finer_inputs(corrects=True), more_points=1, effort=FINER_EFFORT, residual_from_matrix=False
        )
        self.primal_goals = self.goal_forms(self.primal)
        self.enriched_goals = self.goal_forms(self.enriched)

    def _check_data(self) -> None:
        times = self.times
        instants = np.union1d(times, (times[1:] + times[:-1]) / 2)
        check_bounds(self.equation, self.inputs, instants)
        if self.flow is not None:
            # A periodic inflow may balance at all of the user's evenly spaced times, but not at Gauss points too.
            uneven = times[0] + np.ptp(times) * time_basis(6).nodes
            self.flow.check_data(np.union1d(instants, uneven))

    @property
    def subproblems(self) -> list[Subproblem]:
        """Itself, and then its flow: the order of a record's parts."""
        return [self] if self.flow is None else [self, self.flow]

    def objectives_of(self, goal: int) -> list[Objective]:
        """Those of the goal with that number."""
        return [self.objectives[number] for number in self.objective_numbers[goal].values()]

    def project(self, objectives: Iterable[int]) -> None:
        """From now on, read the objectives with these numbers by their projection onto each slab's polynomials."""
        for number in objectives:
            self.objectives[number].is_projected = True

    def is_nonlinear(self, goal: int) -> bool:
        """Whether that goal is nonlinear in u. An error is not, since it is linearised at u_h."""
        if self.goals[goal].linearise_at_primal:
            return False
        return not self.goals[goal].is_linear_in_integrals or any(o.nonlinear for o in self.objectives_of(goal))

    @property
    def has_events(self) -> bool:
        """Whether a goal watches a quantity through the run, so that no stretch of it may be passed over."""
        return any(isinstance(part, EventGoal) for goal in self.goals for part in goal.parts())

    def in_degrees(self, degrees: tuple[int, int]) -> Discretisation:
        """The same run in other primal degrees. The dual's degrees and the quadrature rise by as much."""
        rise = np.subtract(degrees, self.primal.level.degrees)

        def risen(pair: tuple[int, int]) -> tuple[int, int]:
            return int(pair[0] + rise[0]), int(pair[1] + rise[1])

        flow = self.flow
        if flow is not None and not flow.steady:
            flow = self._as_subproblem(flow.equation, degrees[1])
        return self._twin(self.equation, degrees, risen(self.enriched.level.degrees), risen(self._quadrature), flow)

    def with_data_of(self, problem: Problem, keeps_flow: bool) -> Discretisation:
        """The same for a later snapshot of the problem. If it `keeps_flow`, that flow is not read or solved again."""
        flow = self.flow if keeps_flow else None
        return self._twin(problem, self.primal.level.degrees, self.enriched.level.degrees, self._quadrature, flow)

    def _twin(
        self,
        problem: Problem,
        degrees: tuple[int, int],
        dual_degrees: tuple[int, int],
        quadrature: tuple[int, int],
        flow: FlowSubproblem | None,
    ) -> Discretisation:
        return Discretisation(
            problem,
            self.goals,
            self.times,
            degrees,
            dual_degrees,
            quadrature,
            self._parameters,
            subdivide=self.subdivides,
            size_factor=self._size_factor,
            anisotropic=self.anisotropic,
            base=self,
            flow=flow,
        )

    def finer_inputs(self, corrects: bool = False) -> Inputs:
        """New inputs, for a rule with one more point in each direction. `Inputs` describes `corrects`."""
        in_space, in_time = self._quadrature
        return Inputs(self.equation.mesh, in_space + 1, self.inputs.snapshot, in_time + 1, corrects)

    def _rule(self, degrees: tuple[int, int], more_points: int = 0, effort: int = 0) -> Rule:
        # With fewer points than nodes the matrices would be singular.
        in_space = max(self._quadrature[0], degrees[0] + 1) + more_points
        in_time = max(self._quadrature[1], degrees[1] + 1)
        if not self.steady:
            in_time += more_points
        return Rule(in_space, in_time, effort=max(effort, int(self.subdivides)))

    def solvers(
        self,
        terms: SlabTerms,
        degrees: tuple[int, int],
        *,
        prefix: str = "dwr_",
        inputs: Inputs | None = None,
        more_points: int = 0,
        effort: int = 0,
        reduction: float = 0.0,
        residual_from_matrix: bool = True,
        size_factor: float = 1.0,
        is_correction: bool = False,
    ) -> SolverCache:
        """Some terms of the problem's unknown, in any degrees.

        Args:
            terms: The form.
            degrees: In space and in time.
            prefix: That of their PETSc options.
            inputs: What they read, if not the primal forms' inputs.
            more_points: Gauss points to add in each direction.
            effort: How far cells are subdivided at the least; see `Rule`.
            reduction: See `Settings`.
            residual_from_matrix: See `Level`.
            size_factor: Multiplies h in the form.
            is_correction: See `Level`.
        """
        space_degree, time_degree = degrees
        element = self.equation.element.with_degree(space_degree)
        rule = self._rule(degrees, more_points, effort)
        facet_factor = 1.0
        if size_factor < 1:
            # A penalty must grow like the square of the degree.
            facet_factor = min(size_factor, (max(self.equation.element.degree, 1) / max(space_degree, 1)) ** 2)
        factory = FunctionalFactory(self.equation, element, time_basis(time_degree), rule, inputs or self.inputs)
        coarse = None
        lowest = self.equation.element.lowest
        # The user's options are meant for the primal matrix.
        if is_correction or (element.degree > lowest.degree and not self._parameters):
            coarse = CoarseLevel(lowest, lambda dofs: self._parameters, "dwr_")
        level = Level(
            factory,
            terms,
            Settings(lambda dofs: self._parameters, prefix, reduction),
            residual_from_matrix=residual_from_matrix,
            size_factor=size_factor,
            facet_factor=facet_factor,
            coarse=coarse,
            is_correction=is_correction,
        )
        return SolverCache(level)

    def goal_forms(self, solvers: SolverCache, lengths_of: SolverCache | None = None) -> list[GoalForms]:
        factory = solvers.level.factory
        facet_factor = (lengths_of or solvers).level.facet_factor
        return [GoalForms(objective, factory, self.times[-1], facet_factor) for objective in self.objectives]

    def expressions(self) -> list[Expr]:
        return [*self.equation.expressions(), *self._of_goals(), self.equation.initial]

    def _transfer_functions(self) -> None:
        """Reading them now reports one that does not cover the domain before anything is solved."""
        for function in functions_in(self.expressions()):
            if function is self.equation.u:
                continue
            for field in fields_of(function):
                if not is_uniform(field):
                    self.inputs.transferred(field)

    def _flow_in_data(self) -> Flow | None:
        """A snapshot of the flow whose velocity the problem or a goal holds."""
        flows = [flow for flow in map(flow_of, functions_in(self.expressions())) if flow is not None]
        if len(flows) > 1:
            raise UnsupportedError("A problem can hold only one flow. Pass a copy of the other's velocity Function.")
        if any(map(flow_of, functions_in([bc.value for bc in self.equation.dirichlet]))):
            raise UnsupportedError("Dirichlet data cannot hold a flow's velocity. Pass a copy of that Function.")
        return flows[0].snapshot() if flows else None

    def _as_subproblem(self, flow: Flow | None, time_degree: int) -> FlowSubproblem | None:
        """A flow keeps its degrees in space, and has the problem's in time."""
        if flow is None:
            return None
        return FlowSubproblem(flow, self.inputs.snapshot.forests, time_degree=time_degree if flow.in_time else None)

    def solve_flow(
        self, grid: Grid | None, enrich: bool, budget: MemoryBudget, progress: Progress
    ) -> FlowSolution | None:
        """The flow on its grid, if the problem has one."""
        if self.flow is None or grid is None:
            return None
        return self.flow.solve(grid, enrich=enrich, budget=budget, progress=progress)

    def fitted(self, grid: Grid, flow: FlowSolution | None) -> Grid:
        """With the steps that a solved flow needs, and the cells that a form with `Dt` on faces does."""
        if flow is not None:
            grid = grid.following(flow.sweep.grid.times, MOST_FLOW_ENDS)
        if self.equation.has_rates_on_faces:  # What a face stores would be lost with that face.
            grid = grid.never_coarser()
        return grid

    def spare_memory(self, budget: MemoryBudget) -> float:
        """The bytes on each rank for factors that wait for a dual. Collective."""
        return self.comm.allreduce(min(budget.left / 2, MOST_SPARE_MEMORY), MPI.MIN)

    def _readers(self, coefficients: Coefficients) -> list[tuple[Inputs, Velocity | None]]:
        if self.flow is None:
            return []
        return [
            (self.inputs, coefficients.velocity),
            (self.finer.level.factory.inputs, coefficients.velocity),
            (self.enriched.level.factory.inputs, coefficients.enriched_velocity),
        ]

    def start_forward(self, enrich: bool, budget: MemoryBudget) -> None:
        if enrich:
            # The dual has the transposes of the same or nearby matrices, and starts where this sweep ends.
            self.enriched.keep_factors(self.spare_memory(budget))

    def end_forward(self) -> None:
        self.primal.release()
        self.enriched.release()

    def end_adjoint(self) -> None:
        self.enriched.keep_factors(0)
        self.enriched.release()


def coefficients_from(flow: FlowSolution | None) -> Coefficients:
    """What a problem reads of its flow, if it has one."""
    return Coefficients() if flow is None else flow.coefficients
