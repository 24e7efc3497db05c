"""The user's problem as a subproblem: everything about a run that stays the same from grid to grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI
from ufl.classes import Expr

from ..algebra.plan import SolverOptions
from ..errors import UnsupportedError
from ..forms.events import EventGoal
from ..forms.expressions import fields_of, functions_in, is_uniform
from ..forms.flow import Flow, flow_of
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..forms.samples import samples_of
from ..kernels.inputs import Inputs
from ..kernels.rules import Rule
from ..kernels.slab_forms import Objective
from ..kernels.snapshot import Snapshot
from ..meshes.grid import Grid, Grids
from ..meshes.new_forest import forest_on
from ..slabs.lessons import Lessons
from ..slabs.level import Level
from ..slabs.objective import GoalForms
from ..slabs.solver_cache import SolverCache
from ..spaces.time_basis import time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget
from .flow import FlowSolution, FlowSubproblem
from .marching import Progress
from .subproblem import FINER_EFFORT, Coefficients, Subproblem

MOST_FLOW_ENDS = 3
"""So many of a flow's slabs may end inside one of the problem's. A longer one would see only the mean of a swing."""


@dataclass(frozen=True, kw_only=True)
class Resolution:
    """The degrees, the rule and the solvers of a discretisation.

    Attributes:
        degrees: (p, r) of u_h, in space and in time.
        dual_degrees: (q, s) of z and u⁺.
        quadrature: The Gauss points in each direction of space, and in time.
        subdivides: Whether cells are cut into boxes wherever the rule would miss the data.
        size_factor: Multiplies h in the enriched forms. With the primal's stabilisation, u⁺ would smear a layer just
            as u_h does, and the estimate would miss the stabilisation's error.
        anisotropic: Whether errors are split by direction.
        solvers: What has been asked of the solvers.
        controls: The fields in which the run takes derivatives.
    """

    degrees: tuple[int, int]
    dual_degrees: tuple[int, int]
    quadrature: tuple[int, int]
    subdivides: bool = False
    size_factor: float = 1.0
    anisotropic: bool = False
    solvers: SolverOptions = field(default_factory=SolverOptions)
    controls: tuple[Any, ...] = ()

    def in_degrees(self, degrees: tuple[int, int]) -> Resolution:
        """With other primal degrees. The dual's degrees and the quadrature rise by as much."""

        def risen(pair: tuple[int, int]) -> tuple[int, int]:
            return pair[0] + degrees[0] - self.degrees[0], pair[1] + degrees[1] - self.degrees[1]

        return replace(self, degrees=degrees, dual_degrees=risen(self.dual_degrees), quadrature=risen(self.quadrature))


class Discretisation(Subproblem):
    """The problem and its goals on the primal and the enriched level, and the subproblems that it reads.

    Args:
        problem: A `Problem.snapshot`.
        goals: The user's, and then those that give their magnitudes.
        times: The ends of the first grid's slabs.
        resolution: The degrees, the rule and the solvers.
        base: Another of the same run, whose forests it shares; and if that has the same snapshot, its data and lessons.
        upstream: The subproblems upstream, if they are not to be read from the problem again.
    """

    phase = "primal"
    adjoint_phase = "dual"
    equation: Problem
    enriched_reduction = 1e-7
    """u⁺ and z are solved to this share of Newton's first step: they need no more digits than the estimate."""
    max_spare_memory = 2e9
    """The bytes on each rank for factors of u⁺ that wait for the dual. More would rarely repay the risk of swapping."""

    def __init__(
        self,
        problem: Problem,
        goals: Sequence[Goal],
        times: np.ndarray,
        resolution: Resolution,
        base: Discretisation | None = None,
        upstream: Sequence[FlowSubproblem] | None = None,
    ) -> None:
        if resolution.solvers.given.get("snes_type") == "ksponly" and not problem.linear:
            raise ValueError("The form is nonlinear, so snes_type='ksponly' would not solve it: leave that option out.")
        self.equation = problem
        self.steady = problem.steady
        self.goals = list(goals)
        self.times = times
        self.resolution = resolution

        has_new_data = base is None or base.equation.constants is not problem.constants
        if base is not None and not has_new_data:
            snapshot = base.inputs.snapshot
            self.lessons: Lessons = base.lessons
        else:
            forests = base.inputs.snapshot.forests if base else {problem.mesh: forest_on(problem.roots)}
            snapshot = Snapshot(forests, problem.constants, resolution.controls)
            self.lessons = Lessons()
        self.primal = SolverCache(self._primal_level(snapshot), self.lessons)
        self.forest = self.inputs.forest
        self.comm = self.forest.comm
        enriched = self.correction("enriched", resolution.dual_degrees, resolution.size_factor, self.enriched_reduction)
        integrals = [goal.integrals() for goal in goals]
        self.objectives = [
            Objective(part, problem, self.inputs, enriched.rule) for parts in integrals for part in parts
        ]
        for number in self.lessons.projected:
            self.objectives[number].is_projected = True
        numbers = count()
        self.objective_numbers = [{id(part): next(numbers) for part in parts} for parts in integrals]
        """For each goal: the place in `objectives` of each of its integrals, by its id."""
        if has_new_data:
            snapshot.take([*self.expressions(), *problem.terms.stored], problem.u)
            self._transfer_functions()
        if upstream is None:
            upstream = [self._as_subproblem(flow, resolution) for flow in self._flows_in_data()]
        self.upstream = list(upstream)

        self.enriched = self.weighing = SolverCache(enriched, self.lessons)
        if self.upstream:
            self.enriched = SolverCache(replace(enriched, inputs=self.inputs.with_own_upstream()), self.lessons)
            self.weighing = SolverCache(replace(enriched, is_solved=False, is_correction=False), self.lessons)
        finer = enriched.with_finer_rule(FINER_EFFORT, self.finer_inputs(is_contrasting=True))
        self.finer = SolverCache(replace(finer, is_solved=False, is_correction=False), self.lessons)
        self.primal_goals = self.goal_forms(self.primal)
        self.enriched_goals = self.goal_forms(self.enriched)
        if has_new_data:
            self._check_data()

    def _primal_level(self, snapshot: Snapshot) -> Level:
        problem = self.equation
        resolution = self.resolution
        in_space, in_time = resolution.quadrature
        as_written = Level(
            name="primal",
            equation=problem,
            terms=problem.terms,
            element=problem.element,
            time=problem.time_basis(0),
            rule=Rule(in_space, in_time, effort=int(resolution.subdivides)),
            inputs=Inputs(problem.mesh, in_space, snapshot, in_time),
            options=resolution.solvers,
        )
        # Higher degrees resolve shorter lengths, and so need less stabilisation.
        return as_written.in_degrees(resolution.degrees, max(problem.element.degree, 1) / max(resolution.degrees[0], 1))

    def correction(self, name: str, degrees: tuple[int, int], size_factor: float, reduction: float) -> Level:
        """A level above the primal one, with a multiple of its cell sizes, on which Newton's method may stop early."""
        options = replace(self.resolution.solvers, prefix="dwr_dual_", reduction=reduction)
        return replace(
            self.primal.level.in_degrees(degrees, size_factor), name=name, options=options, is_correction=True
        )

    def _check_data(self) -> None:
        times = self.times
        instants = np.union1d(times, (times[1:] + times[:-1]) / 2)
        self.check_data(instants)
        for subproblem in self.upstream:
            # A periodic inflow may balance at all of the user's evenly spaced times, but not at Gauss points too.
            subproblem.check_data(np.union1d(instants, times[0] + np.ptp(times) * time_basis(6).nodes))

    @property
    def subproblems(self) -> list[Subproblem]:
        """Itself, and then those upstream: the order of a record's parts, and of the backward sweeps."""
        return [self, *self.upstream]

    def objectives_of(self, goal: int) -> list[Objective]:
        """The objectives of the goal with that number."""
        return [self.objectives[number] for number in self.objective_numbers[goal].values()]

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
        """This run in other primal degrees. A steady subproblem upstream stays as it is."""
        resolution = self.resolution.in_degrees(degrees)
        upstream = [flow if flow.steady else self._as_subproblem(flow.equation, resolution) for flow in self.upstream]
        return Discretisation(self.equation, self.goals, self.times, resolution, self, upstream)

    def with_data_of(self, problem: Problem, keeps_upstream: bool) -> Discretisation:
        """This run for a later snapshot. If it `keeps_upstream`, those subproblems are not read or solved again."""
        upstream = self.upstream if keeps_upstream else None
        return Discretisation(problem, self.goals, self.times, self.resolution, self, upstream)

    def raised(self, solvers: SolverCache, upstream_rise: int) -> Discretisation:
        """The problem on a higher level alone, and its subproblems so many degrees higher, as checks solve them."""
        other = self.on_one_level(solvers)
        other.phase = "check"
        other.is_check = True
        other.upstream = [self._as_subproblem(flow.equation, self.resolution, upstream_rise) for flow in self.upstream]
        return other

    def finer_inputs(self, is_contrasting: bool = False) -> Inputs:
        """New `Inputs`, for a rule with one more point in each direction."""
        in_space, in_time = self.resolution.quadrature
        return Inputs(self.equation.mesh, in_space + 1, self.inputs.snapshot, in_time + 1, is_contrasting)

    def goal_forms(self, solvers: SolverCache, lengths_of: SolverCache | None = None) -> list[GoalForms]:
        factory = solvers.level.factory
        facet_factor = (lengths_of or solvers).level.sizes.facet_factor
        return [GoalForms(objective, factory, self.times[-1], facet_factor) for objective in self.objectives]

    def expressions(self) -> list[Expr]:
        return [*self.equation.expressions(), *self.of_goals(), self.equation.initial]

    def _transfer_functions(self) -> None:
        """Reading them now reports one that does not cover the domain before anything is solved."""
        for function in functions_in(self.expressions()):
            if function is self.equation.u:
                continue
            for part in fields_of(function):
                if not (is_uniform(part) or samples_of(part)):
                    self.inputs.transferred(part)

    def _flows_in_data(self) -> list[Flow]:
        """A snapshot of each flow whose velocity the problem or a goal holds."""
        flows = [flow for flow in map(flow_of, functions_in(self.expressions())) if flow is not None]
        if len(flows) > 1:
            raise UnsupportedError("A problem can hold only one flow. Pass a copy of the other's velocity Function.")
        if any(map(flow_of, functions_in([bc.value for bc in self.equation.dirichlet]))):
            raise UnsupportedError("Dirichlet data cannot hold a flow's velocity. Pass a copy of that Function.")
        return [flow.snapshot() for flow in flows]

    def _as_subproblem(self, flow: Flow, resolution: Resolution, rise: int = 0) -> FlowSubproblem:
        """A flow keeps its degrees in space, and has the problem's in time; both may `rise`."""
        time_degree = None if flow.steady else resolution.degrees[1]
        return FlowSubproblem(
            flow, self.inputs.snapshot.forests, rise, time_degree, resolution.solvers, self.lessons, resolution.controls
        )

    def solve_upstream(
        self, grids: Grids, enrich: bool, budget: MemoryBudget, progress: Progress
    ) -> list[FlowSolution]:
        """Solve each subproblem upstream on its grid."""
        pairs = zip(self.upstream, grids.upstream, strict=True)
        return [flow.solve(grid, enrich=enrich, budget=budget, progress=progress) for flow, grid in pairs]

    def coefficients(self, primal: Sequence[Velocity], enriched: Sequence[Velocity] = ()) -> Coefficients:
        """What it reads, from a solution of each subproblem upstream. Without `enriched` ones, all read `primal`."""
        symbols = [subproblem.equation.symbol for subproblem in self.upstream]
        return Coefficients(
            dict(zip(symbols, primal, strict=True)), dict(zip(symbols, enriched or primal, strict=True))
        )

    def coefficients_from(self, upstream: Sequence[FlowSolution]) -> Coefficients:
        return self.coefficients([flow.velocity for flow in upstream], [flow.enriched_velocity for flow in upstream])

    def fitted(self, grid: Grid, upstream: Sequence[FlowSolution]) -> Grid:
        """A grid with the steps that the solutions upstream need, and the cells that a form with `Dt` on faces does."""
        for solution in upstream:
            grid = grid.following(solution.sweep.grid.times, MOST_FLOW_ENDS)
        if self.equation.has_rates_on_faces:  # What a face stores would be lost with that face.
            grid = grid.never_coarser()
        return grid

    def spare_memory(self, budget: MemoryBudget) -> float:
        """The bytes on each rank for factors that wait for a dual. Collective."""
        return self.comm.allreduce(min(budget.left / 2, self.max_spare_memory), MPI.MIN)

    def start_forward(self, enrich: bool, budget: MemoryBudget) -> None:
        super().start_forward(enrich, budget)
        if enrich:
            # The dual has the transposes of the same or nearby matrices, and starts where this sweep ends.
            self.enriched.keep_factors(self.spare_memory(budget))

    def end_forward(self) -> None:
        self.primal.release()
        self.enriched.release()
