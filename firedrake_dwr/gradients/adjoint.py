"""dJ/dk = ∂L/∂k, with the dual in the solution's own degrees.

That is the discrete adjoint, so the gradient is the exact derivative of J(u_h) on a fixed grid, as an optimiser needs.
The estimate's dual has higher degrees, and would give the derivative of neither J(u_h) nor J(u⁺).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from ufl.classes import Expr

from ..forms.controls import Controls
from ..interop.controls import ControlValues
from ..kernels.inputs import Inputs
from ..kernels.variations import OfControls
from ..quantities.loads import GoalLoads
from ..quantities.valuation import Valuation
from ..slabs.dual import DualSlab
from ..slabs.objective import Share
from ..slabs.slab import Sensitivity
from ..spaces.velocity import Velocity
from ..sweeps.adjoint import solve_adjoint
from ..sweeps.flow_load import FlowLoads
from ..sweeps.marching import Progress
from ..sweeps.subproblem import Coefficients, Subproblem
from .forward import ForwardSolution
from .sums import GradientSum


def gradients(solution: ForwardSolution, controls: Controls, progress: Progress) -> list[list[ControlValues]]:
    """For each goal, its derivative in each control; NaN for a goal that has no value. Collective."""
    problem = _InOwnDegrees(solution.problem)
    sums = [GradientSum(controls) for _ in solution.valuations]
    loads = GoalLoads(problem, list(map(_tangent, solution.valuations)))
    visitors: list[Callable[[DualSlab], None]] = [_Sensitivities(problem, controls, sums)]
    backward = partial(solve_adjoint, exact=True, progress=progress)
    flow = solution.problem.flow
    if flow is None or solution.flow is None or not controls.held_by(flow.determining()):
        backward(problem, solution.sweep, loads, visitors=visitors)
    else:
        flow_loads = FlowLoads(problem, flow, solution.flow.velocity, len(sums))
        backward(problem, solution.sweep, loads, visitors=[*visitors, flow_loads])
        of_flow = _Sensitivities(flow, controls, sums, flow_loads)
        backward(_InOwnDegrees(flow), replace(solution.flow.sweep, enriched=None), flow_loads, visitors=[of_flow])
    pairs = zip(sums, solution.valuations, strict=True)
    snapshot = problem.inputs.snapshot
    return [total.values(snapshot, np.nan if goal.finding.is_undefined else 1.0) for total, goal in pairs]


def _tangent(valuation: Valuation) -> Sequence[Share]:
    """The shares of the value's derivative. Those of an error have the other sign, for its estimate to be positive."""
    return [share.scaled(-1) for share in valuation.shares] if valuation.is_error else valuation.shares


class _InOwnDegrees(Subproblem):
    """A subproblem whose dual has the degrees of its solution."""

    adjoint_phase = "gradient"

    def __init__(self, subproblem: Subproblem) -> None:
        self.equation = subproblem.equation
        self.steady = subproblem.steady
        self.inputs = subproblem.inputs
        self.objectives = subproblem.objectives
        self.primal = self.enriched = self.weighing = subproblem.primal
        self.primal_goals = self.enriched_goals = subproblem.primal_goals

    def _readers(self, coefficients: Coefficients) -> list[tuple[Inputs, Velocity | None]]:
        return [(self.inputs, coefficients.velocity)]

    def end_adjoint(self) -> None:
        self.primal.keep_factors(0)
        self.primal.release()


class _Sensitivities:
    """A visitor of a backward sweep that adds each slab's part of ∂L/∂k to the sums of the goals.

    Args:
        subproblem: The problem or its flow.
        controls: All of the run's.
        sums: One for each goal.
        flow_loads: For a flow, the weights of its velocity. Darcy's holds the permeability itself.
    """

    def __init__(
        self, subproblem: Subproblem, controls: Controls, sums: list[GradientSum], flow_loads: FlowLoads | None = None
    ) -> None:
        self._subproblem = subproblem
        self._sums = sums
        self._flow_loads = flow_loads
        self._inside = _variation(controls, subproblem, subproblem.determining())
        # Few controls stand in Dirichlet data, and each of a variation's costs a weight on every cell.
        self._on_walls = _variation(controls, subproblem, [bc.value for bc in subproblem.equation.dirichlet])

    def __call__(self, dual: DualSlab) -> None:
        solver = dual.primal
        is_last = dual.index == 0
        for goal, total in enumerate(self._sums):
            if self._inside is not None:
                total.add(dual.slab.mesh, self._terms(dual, goal, self._inside), self._inside, is_last)
            if self._on_walls is not None:
                terms = solver.dirichlet.sensitivity(dual.slab, solver.time, dual.reactions[goal], self._on_walls)
                total.add(dual.slab.mesh, terms, self._on_walls, is_last)

    def _terms(self, dual: DualSlab, goal: int, variation: OfControls) -> list[Sensitivity]:
        """Those of the form and of one goal."""
        solver = dual.primal
        slab = dual.slab
        load = dual.loads[goal]
        terms = solver.sensitivity(slab, dual.u_primal, -dual.duals[goal], variation)
        for forms in load.goals(self._subproblem.primal_goals):
            terms += forms.sensitivity(slab, load.at_primal, variation)
            if forms.flux is not None and forms.flux.counts_on(slab):
                terms += forms.flux.sensitivity(solver, slab, dual.u_primal, variation)
                terms += forms.flux.sensitivity_of_weight(solver, slab, dual.u_primal, variation)
        if self._flow_loads is not None:
            terms += self._flow_loads.sensitivity(dual, goal, variation)
        return terms


def _variation(controls: Controls, subproblem: Subproblem, expressions: list[Expr]) -> OfControls | None:
    """That of the controls which stand in some of its expressions, if any do."""
    directions = controls.directions(subproblem.equation.mesh, expressions)
    return OfControls(directions, subproblem.inputs) if directions.uniform + directions.varying else None
