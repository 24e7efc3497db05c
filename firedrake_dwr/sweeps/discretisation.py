"""Everything about a run that stays the same from grid to grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake
import numpy as np
from ufl.classes import Expr

from ..algebra.options import Settings
from ..errors import UnsupportedError
from ..forms.equation import SlabTerms
from ..forms.expressions import fields_of, is_uniform, nodes
from ..forms.flow import Flow, flow_of
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..kernels.compiled import Rule
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import FunctionalFactory, Objective
from ..kernels.snapshot import Snapshot
from ..meshes.grid import Grid
from ..meshes.new_forest import forest_on
from ..slabs.bounds import check_bounds
from ..slabs.objective import GoalForms
from ..slabs.scheme import Scheme
from ..slabs.systems import Systems
from ..spaces.time_basis import time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget
from .flow import FlowSolver
from .marching import Progress

MOST_FLOW_ENDS = 3
"""Inside one slab. A longer one would see only the mean of a swing, in every degree."""
REDUCTION = 1e-7
"""For nonlinear problems, u⁺ − u_h and z need no more digits than the estimate."""


class Discretisation:
    """The problem and its goals in the primal and in the enriched degrees. Degrees and quadrature are (space, time).

    `primal` solves for u_h, `enriched` for z and u⁺, and `weighing` is `enriched` in the primal flow.
    With `subdivide`, cells are cut into boxes wherever the rule would miss the data. The enriched forms see the cells'
    lengths multiplied by `size_factor`: with the primal's stabilisation they would smear a layer just as much.
    If it is `anisotropic`, errors are split by direction.
    """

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
    ) -> None:
        self.problem, self._quadrature, self._parameters = problem, quadrature, parameters
        self.subdivides, self.anisotropic = subdivide, anisotropic
        if parameters.get("snes_type") == "ksponly" and not problem.linear:
            raise ValueError("The form is nonlinear, so snes_type='ksponly' would not solve it: leave that option out.")
        self._goals, self._times, self._size_factor = goals, times, size_factor
        self._velocity: Velocity | None = None
        snapshot = base.inputs.snapshot if base else Snapshot({problem.mesh: forest_on(problem.roots)})
        self.inputs: Inputs = Inputs(problem.mesh, quadrature[0], snapshot, quadrature[1])
        self.forest, self.comm = self.inputs.forest, self.inputs.forest.comm
        self.finer_inputs = self.new_inputs()
        self.objectives = [Objective(goal, problem, self.inputs, self._rule(dual_degrees)) for goal in goals]
        if base is None:
            snapshot.take([*self.expressions(), *problem.terms.stored], problem.u)
        self.flow: FlowSolver | None = self._flow_solver(base, degrees[1])
        # Higher degrees resolve shorter lengths, and so need less stabilisation.
        shrink = max(problem.element.degree, 1) / max(degrees[0], 1)
        enriched = partial(
            self.systems, problem.terms, dual_degrees, size_factor=shrink * size_factor, reduction=REDUCTION
        )
        self.primal = self.systems(problem.terms, degrees, size_factor=shrink)
        if self.flow is None:
            self.weighing = self.enriched = enriched(prefix="dwr_dual_")
        else:
            # With z and u⁺ in the enriched flow, no product of the flow's error with another error is left over.
            self.enriched = enriched(prefix="dwr_dual_", inputs=self.inputs.without_velocities())
            self.weighing = enriched(residual_from_matrix=False)
        self.finer = enriched(inputs=self.finer_inputs, more_points=1, effort=4, residual_from_matrix=False)
        """`weighing` by a finer rule"""
        self.primal_goals, self.enriched_goals = self.goal_forms(self.primal), self.goal_forms(self.enriched)
        if base is None:
            instants = np.union1d(times, (times[1:] + times[:-1]) / 2)
            check_bounds(problem, self.inputs, instants)
            if self.flow is not None:
                self.flow.check_data(np.union1d(instants, times[0] + np.ptp(times) * time_basis(6).nodes))

    def in_degrees(self, degrees: tuple[int, int]) -> Discretisation:
        """The dual's degrees and the quadrature rise by as much."""
        (p, r), (q, s), (in_space, in_time) = self.primal.scheme.degrees, self.enriched.scheme.degrees, self._quadrature
        more, longer = degrees[0] - p, degrees[1] - r
        return Discretisation(
            self.problem,
            self._goals,
            self._times,
            degrees,
            (q + more, s + longer),
            (in_space + more, in_time + longer),
            self._parameters,
            subdivide=self.subdivides,
            size_factor=self._size_factor,
            anisotropic=self.anisotropic,
            base=self,
        )

    def new_inputs(self) -> Inputs:
        """For a rule with one more point."""
        in_space, in_time = self._quadrature
        return Inputs(self.problem.mesh, in_space + 1, self.inputs.snapshot, in_time + 1)

    def _rule(self, degrees: tuple[int, int], more_points: int = 0, effort: int = 0) -> Rule:
        # With fewer points than nodes the matrices would be singular.
        space, time = (max(points, degree + 1) for points, degree in zip(self._quadrature, degrees, strict=True))
        time += 0 if self.problem.steady else more_points
        return Rule(space + more_points, time, effort=max(effort, int(self.subdivides)))

    def systems(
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
    ) -> Systems:
        space_degree, time_degree = degrees
        element, rule = self.problem.element.with_degree(space_degree), self._rule(degrees, more_points, effort)
        factory = FunctionalFactory(self.problem, element, time_basis(time_degree), rule, inputs or self.inputs)
        settings = Settings(lambda dofs: self._parameters, prefix, reduction)
        # A penalty must grow like the square of the degree.
        for_penalty = (max(self.problem.element.degree, 1) / max(space_degree, 1)) ** 2
        scheme = Scheme(
            factory,
            terms,
            settings,
            residual_from_matrix=residual_from_matrix,
            size_factor=size_factor,
            facet_factor=min(size_factor, for_penalty) if size_factor < 1 else 1.0,
        )
        return Systems(scheme)

    def goal_forms(self, systems: Systems, lengths_of: Systems | None = None) -> list[GoalForms]:
        factory, factor = systems.scheme.factory, (lengths_of or systems).scheme.facet_factor
        return [GoalForms(objective, factory, self._times[-1], factor) for objective in self.objectives]

    def expressions(self) -> list[Expr]:
        """All the UFL that the run reads."""
        goals = [term.integrand for objective in self.objectives for term in objective.running + objective.final]
        goals += [w.value for objective in self.objectives if objective.flux for w in objective.flux.weights]
        return [*self.problem.expressions(), *goals, self.problem.initial]

    def _carry_functions(self) -> Flow | None:
        """Reading them now reports one that does not cover the domain before anything is solved."""
        functions = _functions_in(self.expressions())
        for function in functions:
            for field in () if function is self.problem.u else fields_of(function):
                if not is_uniform(field):
                    self.inputs.transferred(field)
        flows = [flow for function in functions if (flow := flow_of(function))]
        if len(flows) > 1:
            raise UnsupportedError("A problem can hold only one flow. Pass a copy of the other's velocity Function.")
        if any(flow_of(f) for f in _functions_in([bc.value for bc in self.problem.dirichlet])):
            raise UnsupportedError("Dirichlet data cannot hold a flow's velocity. Pass a copy of that Function.")
        return flows[0].read_again() if flows else None

    def _flow_solver(self, base: Discretisation | None, time_degree: int) -> FlowSolver | None:
        """A flow keeps its degrees in space, and has the problem's in time."""
        flow = self._carry_functions() if base is None else base.flow.flow if base.flow else None
        if flow is None or (base and not flow.in_time):
            return base.flow if base else None
        return FlowSolver(flow, self.inputs.snapshot.forests, time_degree=time_degree if flow.in_time else None)

    def solve_flow(self, grid: Grid | None, enrich: bool, budget: MemoryBudget, progress: Progress) -> None:
        if self.flow is not None and grid is not None:
            self.flow.solve(grid, enrich, budget=budget, progress=progress)
            if self._velocity is not self.flow.velocity:
                self.follow(self.flow.velocity)
                self.enriched.scheme.factory.inputs.transferred(self.flow.flow.symbol).follow(
                    self.flow.enriched_velocity
                )

    def follow(self, velocity: Velocity) -> None:
        """In the primal forms."""
        assert self.flow is not None
        self._velocity = velocity
        for inputs in self.inputs, self.finer_inputs:
            inputs.transferred(self.flow.flow.symbol).follow(velocity)


def _functions_in(expressions: list[Expr]) -> list[firedrake.Function]:
    found = {id(node): node for e in expressions for node in nodes(e) if isinstance(node, firedrake.Function)}
    return sorted(found.values(), key=lambda function: function.count())
