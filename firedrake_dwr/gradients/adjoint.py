"""dJ/dk = ∂L/∂k, with the dual in the solution's own degrees.

That is the discrete adjoint, so the gradient is the exact derivative of J(u_h) on a fixed grid, as an optimiser needs.
The estimate's dual has higher degrees, and would give the derivative of neither J(u_h) nor J(u⁺).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from ufl.classes import Expr

from ..forms.controls import Controls
from ..interop.controls import ControlValues
from ..kernels.variations import OfControls
from ..quantities.forward import ForwardSolution
from ..quantities.loads import GoalLoads
from ..quantities.valuation import Valuation
from ..slabs.dual import DualSlab
from ..slabs.objective import Share
from ..slabs.slab import Sensitivity
from ..sweeps.adjoint import solve_adjoint
from ..sweeps.coupling import Coupling
from ..sweeps.marching import Progress
from ..sweeps.subproblem import Subproblem
from .sums import GradientSum


def gradients(solution: ForwardSolution, controls: Controls, progress: Progress) -> list[list[ControlValues]]:
    """For each goal, its derivative in each control; NaN for a goal that has no value. Collective."""
    problem = _in_own_degrees(solution.problem)
    sums = [GradientSum(controls) for _ in solution.valuations]
    loads = GoalLoads(problem, list(map(_tangent, solution.valuations)))
    couplings = [
        Coupling(problem, flow, solved, len(sums))
        for flow, solved in zip(solution.problem.upstream, solution.upstream, strict=True)
        if controls.held_by(flow.determining())
    ]
    backward = partial(solve_adjoint, exact=True, progress=progress)
    backward(problem, solution.sweep, loads, visitors=[_Sensitivities(problem, controls, sums), *couplings])
    for coupling in couplings:
        flow = coupling.upstream
        sweep = replace(coupling.solution.sweep, enriched=None)
        backward(_in_own_degrees(flow), sweep, coupling, visitors=[_Sensitivities(flow, controls, sums, coupling)])
        flow.primal.release()
    pairs = zip(sums, solution.valuations, strict=True)
    snapshot = problem.inputs.snapshot
    return [total.values(snapshot, np.nan if goal.finding.is_undefined else 1.0) for total, goal in pairs]


def _tangent(valuation: Valuation) -> Sequence[Share]:
    """The shares of the value's derivative. Those of an error have the other sign, for its estimate to be positive."""
    return [share.scaled(-1) for share in valuation.shares] if valuation.is_error else valuation.shares


def _in_own_degrees(subproblem: Subproblem) -> Subproblem:
    """The subproblem with its dual in the degrees of its solution."""
    other = subproblem.on_one_level(subproblem.primal)
    other.adjoint_phase = "gradient"
    return other


class _Sensitivities:
    """A visitor of a backward sweep that adds each slab's part of ∂L/∂k to the sums of the goals.

    Args:
        subproblem: The problem or its flow.
        controls: All of the run's.
        sums: One for each goal.
        coupling: For a flow, the weights of its velocity. Darcy's holds the permeability itself.
    """

    def __init__(
        self, subproblem: Subproblem, controls: Controls, sums: list[GradientSum], coupling: Coupling | None = None
    ) -> None:
        self._subproblem = subproblem
        self._sums = sums
        self._coupling = coupling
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
        """One slab's part of one goal's ∂L/∂k, but for the Dirichlet data."""
        load = dual.loads[goal]
        goals = load.goals(self._subproblem.primal_goals)
        terms = dual.lagrangian.derivative_in_data(variation, dual.duals[goal], goals, load.at_primal)
        for forms in goals:
            if forms.flux is not None and forms.flux.counts_on(dual.slab):
                terms += forms.flux.sensitivity_of_weight(dual.primal, dual.slab, dual.u_primal, variation)
        if self._coupling is not None:
            terms += self._coupling.sensitivity(dual, goal, variation)
        return terms


def _variation(controls: Controls, subproblem: Subproblem, expressions: list[Expr]) -> OfControls | None:
    """The variation of the controls that stand in some of a subproblem's expressions, if any do."""
    directions = controls.directions(subproblem.equation.mesh, expressions)
    return OfControls(directions, subproblem.inputs) if directions.uniform + directions.varying else None
