"""The goals in the two sweeps: their integrals on the way forward, and their derivatives on the way back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import GridError
from ..slabs.dual import DualLoad, Linearisation
from ..slabs.flux import FluxForms, FluxWeights
from ..slabs.objective import CellValues, GoalForms
from .forward import SolvedSlab
from .subproblem import Subproblem


class GoalIntegrals:
    """A visitor of the forward sweep that sums each goal's integral Q over the slabs.

    Attributes:
        primal: [goal], Q(u_h).
        enriched: [goal], Q(u⁺) of the nonlinear goals, if the sweep computes u⁺.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self.primal = np.zeros(len(subproblem.objectives))
        self.enriched = np.zeros(len(subproblem.objectives))

    def __call__(self, solved: SolvedSlab) -> None:
        for number, objective in enumerate(self._subproblem.objectives):
            self.primal[number] += self._of_primal(number, solved)
            if objective.nonlinear and solved.enriched is not None:
                goal = self._subproblem.enriched_goals[number]
                self.enriched[number] += goal.integral(solved.slab, {"u": solved.enriched.cells})
        if not np.isfinite([self.primal, self.enriched]).all():
            raise GridError("the goal is NaN or infinite")

    def _of_primal(self, number: int, solved: SolvedSlab) -> float:
        subproblem = self._subproblem
        primal = solved.primal
        if subproblem.objectives[number].needs_reference and solved.enriched is not None:
            embedded = primal.system.scheme.embed(solved.enriched.system.scheme, primal.cells)
            values = {"u": embedded, "reference": solved.enriched.cells}
            return subproblem.enriched_goals[number].integral(solved.slab, values)
        goal = subproblem.primal_goals[number]
        return goal.of_solution(primal.system, solved.slab, primal.state, {"u": primal.cells})

    def values(self) -> np.ndarray:
        """[goal]: J(u_h)."""
        pairs = zip(self._subproblem.objectives, self.primal, strict=True)
        return np.array([objective.goal.value(float(integral)) for objective, integral in pairs])

    def slopes(self, count: int, as_secants: bool) -> list[float]:
        """dJ/dQ of the first so many goals: at Q(u_h), or as the secant from there to Q(u⁺)."""
        far_ends = self.enriched if as_secants else self.primal
        objectives = self._subproblem.objectives[:count]
        return [objective.goal.slope(self.primal[n], far_ends[n]) for n, objective in enumerate(objectives)]


class GoalLoads:
    """J'(u) = slope · Q'(u) as the loads of the dual problems, for as many goals as there are slopes."""

    def __init__(self, subproblem: Subproblem, slopes: list[float]) -> None:
        self._subproblem = subproblem
        self._slopes = slopes

    def on_slab(self, about: Linearisation) -> list[DualLoad]:
        space = about.enriched.space
        primal_cells = space.to_cells(about.u_embedded.values)
        midpoint_cells = primal_cells
        if about.midpoint is not about.u_embedded:
            midpoint_cells = space.to_cells(about.midpoint.values)
        loads = []
        for number, slope in enumerate(self._slopes):
            objective = self._subproblem.objectives[number]
            at_primal = {"u": primal_cells}
            if objective.needs_reference and about.u_enriched is not None:
                at_primal["reference"] = space.to_cells(about.u_enriched)
            at_midpoint = at_primal
            if not objective.goal.linearise_at_primal:
                at_midpoint = at_primal | {"u": midpoint_cells}
            goal = self._subproblem.enriched_goals[number]
            cells = slope * _derivative(goal, about, at_midpoint)
            load = DualLoad(cells=cells, slope=slope, at_primal=at_primal, at_midpoint=at_midpoint)
            if goal.flux is not None and goal.flux.counts_on(about.slab):
                load = _with_flux(load, goal.flux, about)
            loads.append(load)
        return loads


def _derivative(goal: GoalForms, about: Linearisation, at_midpoint: CellValues) -> np.ndarray:
    """Q'(u), [local cell, dof, time]."""
    derivative = np.zeros_like(at_midpoint["u"]) + goal.derivative(about.slab, at_midpoint)
    if goal.has_switches:
        # A u_h of degree zero would step over the level.
        best = about.u_embedded.values if about.u_enriched is None else about.u_enriched
        derivative += goal.derivative_of_switches(about.slab, {"u": about.enriched.space.to_cells(best)})
    return derivative


def _with_flux(load: DualLoad, flux: FluxForms, about: Linearisation) -> DualLoad:
    """The dual of a boundary flux has the flux's weight as its Dirichlet data."""
    system = about.enriched
    slab = about.slab
    dirichlet = flux.weights(system, slab)
    cells = load.cells + flux.elsewhere(system, slab, "u", u=about.midpoint.values, z=dirichlet)
    weights = FluxWeights(
        primal_in_time=flux.weights(system, slab, about.primal.time),
        primal=flux.weights(about.primal, slab),
        elsewhere=system.space.assemble_vector(flux.elsewhere(system, slab, "z", u=about.u_embedded.values)),
    )
    return replace(load, cells=cells, dirichlet=dirichlet, flux=weights)
