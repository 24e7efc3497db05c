"""dJ/dk = ∂L/∂k, with the dual in the solution's own degrees.

That is the discrete adjoint, so the gradient is the exact derivative of J(u_h) on a fixed grid, as an optimiser needs.
The estimate's dual has higher degrees, and would give the derivative of neither J(u_h) nor J(u⁺).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ufl.classes import Expr

from ..forms.controls import Controls
from ..forms.links import sources_in
from ..interop.controls import ControlValues
from ..kernels.variations import OfControls
from ..quantities.forward import ForwardSolution
from ..quantities.loads import GoalLoads
from ..quantities.valuation import Valuation
from ..slabs.dual import DualSlab
from ..slabs.objective import Share
from ..sweeps.adjoint import DualLoads, solve_adjoint
from ..sweeps.coupling import Coupling, derivative_in_data, derivative_in_dirichlet_data, gatherers
from ..sweeps.forward import Sweep
from ..sweeps.marching import Progress
from ..sweeps.subproblem import Subproblem
from ..sweeps.upstream import UpstreamSubproblem
from .sums import GradientSum


def gradients(solution: ForwardSolution, controls: Controls, progress: Progress) -> list[list[ControlValues]]:
    """For each goal, its derivative in each control; NaN for a goal that has no value. Collective."""
    problem = _in_own_degrees(solution.problem)
    sums = [GradientSum(controls) for _ in solution.valuations]
    loads = GoalLoads(problem, list(map(_tangent, solution.valuations)))
    moved = moved_by_controls(solution.problem.upstream, controls)
    solutions = zip(solution.problem.upstream, solution.upstream, strict=True)
    couplings = [Coupling(own, solved, len(sums)) for own, solved in solutions if moved[own.setting.source]]

    def backward(subproblem: Subproblem, sweep: Sweep, loads: DualLoads, own: Coupling | None) -> None:
        visitors = gatherers(subproblem, own, couplings)
        visitors.append(_Sensitivities(subproblem, controls, sums, own))
        solve_adjoint(subproblem, sweep, loads, visitors=visitors, exact=True, progress=progress)

    backward(problem, solution.sweep, loads, None)
    for coupling in couplings:
        sweep = replace(coupling.solution.sweep, enriched=None)
        backward(_in_own_degrees(coupling.upstream), sweep, coupling, coupling)
        coupling.upstream.primal.release()
    pairs = zip(sums, solution.valuations, strict=True)
    snapshot = problem.inputs.snapshot
    return [total.values(snapshot, np.nan if goal.finding.is_undefined else 1.0) for total, goal in pairs]


def moved_by_controls(upstream: Sequence[UpstreamSubproblem], controls: Controls) -> dict[Any, set[int]]:
    """For each problem and flow upstream: the numbers of the controls that change its solution."""
    moved: dict[Any, set[int]] = {}
    for own in reversed(upstream):
        read = (moved[source] for source in sources_in(own.determining()))
        moved[own.setting.source] = set(controls.held_by(own.determining())).union(*read)
    return moved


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
        subproblem: The problem, or one upstream.
        controls: All of the run's.
        sums: One for each goal.
        coupling: That of a subproblem upstream.
    """

    def __init__(
        self, subproblem: Subproblem, controls: Controls, sums: list[GradientSum], coupling: Coupling | None
    ) -> None:
        self._subproblem = subproblem
        self._sums = sums
        self._coupling = coupling
        self._inside = _variation(controls, subproblem, subproblem.determining())
        # Few controls stand in Dirichlet data, and each of a variation's costs a weight on every cell.
        self._on_walls = _variation(controls, subproblem, [bc.value for bc in subproblem.equation.dirichlet])

    def __call__(self, dual: DualSlab) -> None:
        is_last = dual.index == 0
        for goal, total in enumerate(self._sums):
            if self._inside is not None:
                terms = derivative_in_data(self._subproblem, self._coupling, dual, goal, self._inside)
                total.add(dual.slab.mesh, terms, self._inside, is_last)
            if self._on_walls is not None:
                terms = derivative_in_dirichlet_data(dual, goal, self._on_walls)
                total.add(dual.slab.mesh, terms, self._on_walls, is_last)


def _variation(controls: Controls, subproblem: Subproblem, expressions: list[Expr]) -> OfControls | None:
    """The variation of the controls that stand in some of a subproblem's expressions, if any do."""
    directions = controls.directions(subproblem.equation.mesh, expressions)
    return OfControls(directions, subproblem.inputs) if directions.uniform + directions.varying else None
