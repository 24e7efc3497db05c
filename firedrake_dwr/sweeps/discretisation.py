"""The user's problem as a subproblem: everything about a run that stays the same from grid to grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra.plan import SolverOptions
from ..forms.expressions import fields_of, functions_in, is_uniform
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
from ..storage import MemoryBudget
from .chain import names_of, sees_layers, upstream_of
from .flow import FlowSubproblem
from .record import Upstream
from .subproblem import Coefficients, Subproblem
from .upstream import Setting, UpstreamSolution, UpstreamSubproblem

SolveUpstream = Callable[[int, UpstreamSubproblem, Grid, Coefficients], UpstreamSolution]
"""Solves the subproblem upstream with that number, on a grid and with what it reads."""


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
        rises: If they are: how far the degree of each is above its own.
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
        upstream: Sequence[UpstreamSubproblem] | None = None,
        rises: Sequence[int] = (),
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
        self.upstream = self._read_upstream(rises) if upstream is None else list(upstream)
        """Each comes after all its readers."""
        self._add_levels_above(enriched)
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
    def rises(self) -> tuple[int, ...]:
        """For each subproblem upstream: how far its degree in space is above its own."""
        return tuple(own.setting.rise for own in self.upstream)

    def in_degrees_of(self, grids: Grids) -> Discretisation:
        """This run in the degrees of some grids. A subproblem upstream whose degrees stay keeps its solution."""
        if (grids.degrees, grids.rises) == (self.primal.level.degrees, self.rises):
            return self
        upstream = []
        for own, rise in zip(self.upstream, grids.rises, strict=True):
            time_degree = None if own.steady else grids.degrees[1]
            stays = (own.setting.rise, own.setting.time_degree) == (rise, time_degree)
            upstream.append(own if stays else own.with_setting(rise=rise, time_degree=time_degree))
        resolution = self.resolution.in_degrees(grids.degrees)
        return Discretisation(self.equation, self.goals, self.times, resolution, self, upstream)

    def with_data_of(self, problem: Problem, keeps_upstream: bool) -> Discretisation:
        """This run for a later snapshot. If it `keeps_upstream`, those subproblems are not read or solved again."""
        upstream = self.upstream if keeps_upstream else None
        return Discretisation(problem, self.goals, self.times, self.resolution, self, upstream, self.rises)

    def raised(self, solvers: SolverCache, upstream_rise: int) -> Discretisation:
        """The problem on a higher level alone, and its subproblems so many degrees higher, as checks solve them."""
        other = self.on_one_level(solvers)
        other.phase = "check"
        other.is_check = True
        other.is_reference = upstream_rise > 0
        other.upstream = [own.with_setting(check_rise=upstream_rise) for own in self.upstream]
        return other

    def goal_forms(self, solvers: SolverCache, lengths_of: SolverCache | None = None) -> list[GoalForms]:
        factory = solvers.level.factory
        facet_factor = (lengths_of or solvers).level.sizes.facet_factor
        return [GoalForms(objective, factory, self.times[-1], facet_factor) for objective in self.objectives]

    def _transfer_functions(self) -> None:
        """Reading them now reports one that does not cover the domain before anything is solved."""
        for function in functions_in(self.expressions()):
            if function is self.equation.u:
                continue
            for part in fields_of(function):
                if not (is_uniform(part) or samples_of(part)):
                    self.inputs.transferred(part)

    def _read_upstream(self, rises: Sequence[int]) -> list[UpstreamSubproblem]:
        """The subproblems upstream. One that changes in time has the problem's degree in time."""
        equations = upstream_of(self.equation.as_written.u, self.expressions(), self.steady)
        resolution = self.resolution
        readers = self.terms_with_goals() + [term for own in equations.values() for term in own.terms.volume]
        subproblems = []
        for (source, equation), name, rise in zip(
            equations.items(), names_of(list(equations)), rises or [0] * len(equations), strict=True
        ):
            setting = Setting(
                name=name,
                source=source,
                forests=self.inputs.snapshot.forests,
                time_degree=None if equation.steady else resolution.degrees[1],
                rise=rise,
                size_factor=resolution.size_factor,
                layers_count=sees_layers(readers, source),
                solvers=resolution.solvers,
                lessons=self.lessons,
                controls=resolution.controls,
            )
            kind = FlowSubproblem if source.is_flow else UpstreamSubproblem
            subproblems.append(kind(equation, setting))
        return subproblems

    def solve_upstream(self, grids: Grids, solve: SolveUpstream) -> tuple[list[UpstreamSolution], Coefficients]:
        """The solution of each subproblem upstream, from the furthest on; and all of those as it reads them."""
        solutions: list[UpstreamSolution] = []
        coefficients = Coefficients()
        for number, subproblem in reversed(list(enumerate(self.upstream))):
            solution = solve(number, subproblem, subproblem.fitted(grids.upstream[number], coefficients), coefficients)
            source = subproblem.setting.source
            coefficients = Coefficients(
                {**coefficients.primal, source: solution.output},
                {**coefficients.enriched, source: solution.enriched_output},
            )
            solutions.insert(0, solution)
        return solutions, coefficients

    def coefficients(self, stored: Sequence[Upstream]) -> Coefficients:
        """What all its levels read, from a record's solutions upstream."""
        pairs = zip(self.upstream, stored, strict=True)
        solutions = {subproblem.setting.source: own.on_cells for subproblem, own in pairs}
        return Coefficients(solutions, solutions)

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
