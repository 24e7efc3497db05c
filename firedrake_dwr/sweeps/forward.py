"""The forward sweep: the primal problem, slab after slab, and the goals' integrals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..errors import BlowUpError
from ..meshes.grid import Grid
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..spaces.field import Field
from ..storage import MemoryBudget, Store
from ..timing import timed
from .discretisation import Discretisation
from .marching import Progress, incoming_value, march, sampled

MOST_SPARE_MEMORY = 2e9


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """u_h, and u⁺ where it was asked for, as the free values of each slab."""

    grid: Grid
    primal: Store
    enriched: Store | None
    integrals: np.ndarray
    """[goal]: Q(u_h)"""
    enriched_integrals: np.ndarray
    """[goal]: Q(u⁺), for nonlinear goals"""
    dofs: int
    dropped_source: float
    """The largest share of a floating field's loads that does not cancel, and that the null space has taken."""


@timed("primal")
def sweep_forward(
    discretisation: Discretisation,
    grid: Grid,
    enrich: bool,
    budget: MemoryBudget,
    progress: Progress,
    guess: Field | None = None,
) -> Sweep:
    """With `enrich`, the problem is solved in the dual's degrees too. A slab on which Newton fails is bisected.

    `guess` takes the place of a steady problem's own.
    """
    comm, state = discretisation.comm, _March(discretisation, enrich, budget, guess)
    if enrich and discretisation.problem.separable:
        # The dual has the transposes of the same matrices, and starts where this sweep ends.
        discretisation.enriched.keep_factors(comm.allreduce(min(budget.left / 2, MOST_SPARE_MEMORY), MPI.MIN))
    grid = march(grid, state.advance, "primal", discretisation.problem.steady, progress)
    discretisation.primal.release()
    discretisation.enriched.release()
    return Sweep(
        grid=grid,
        primal=state.primal,
        enriched=state.enriched,
        integrals=state.integrals,
        enriched_integrals=state.enriched_integrals,
        dofs=state.dofs,
        dropped_source=state.dropped_source,
    )


class _March:
    """A sweep under way. A slab that fails leaves it as it was."""

    def __init__(self, discretisation: Discretisation, enrich: bool, budget: MemoryBudget, guess: Field | None) -> None:
        self._discretisation, self._guess = discretisation, guess
        self.primal, self.enriched = Store(budget), Store(budget) if enrich else None
        self.integrals, self.enriched_integrals = np.zeros((2, len(discretisation.objectives)))
        self.dofs = 0
        self._dropped = np.zeros((2, len(discretisation.problem.nullspace_components)))
        self._primal_end: np.ndarray | None = None
        self._enriched_end: np.ndarray | None = None

    def advance(self, slab: Slab) -> None:
        primal, previous = self._discretisation.primal.on(slab.mesh), self._primal_end

        def guess() -> np.ndarray:
            if self._guess is not None:
                return sampled(self._guess, primal.space)
            return incoming_value(primal, slab, previous).repeat(primal.time.size, 1)

        values = primal.solve(slab, previous, guess)
        cells, reference = primal.space.to_cells(values), None
        if self.enriched is not None:
            with timed("dual"):
                enriched = self._discretisation.enriched.on(slab.mesh)
                better = enriched.solve(slab, self._enriched_end, lambda: enriched.interpolate(primal, values))
                self.enriched.append(better)
                reference, self._enriched_end = enriched.space.to_cells(better), enriched.end_value(better)
        self._integrate_goals(primal, slab, State(values, previous), cells, reference)
        if primal.constraints.floats:
            self._dropped += primal.dropped_source(slab, State(values, previous))
        self.primal.append(values)
        self.dofs += primal.space.size * primal.time.size
        self._primal_end = cells @ primal.time.end[:, None]

    @property
    def dropped_source(self) -> float:
        net, sizes = self._dropped
        return float(np.divide(net, sizes, out=np.zeros_like(net), where=sizes > 0).max(initial=0))

    def _integrate_goals(
        self, system: System, slab: Slab, state: State, cells: np.ndarray, reference: np.ndarray | None
    ) -> None:
        discretisation = self._discretisation
        for number, objective in enumerate(discretisation.objectives):
            primal_goal, enriched_goal = discretisation.primal_goals[number], discretisation.enriched_goals[number]
            if objective.needs_reference and reference is not None:
                embedded = discretisation.primal.scheme.embed(discretisation.enriched.scheme, cells)
                self.integrals[number] += enriched_goal.integral(slab, {"u": embedded, "reference": reference})
            else:
                self.integrals[number] += primal_goal.of_solution(system, slab, state, {"u": cells})
            if objective.nonlinear and reference is not None:
                self.enriched_integrals[number] += enriched_goal.integral(slab, {"u": reference})
        if not np.isfinite([self.integrals, self.enriched_integrals]).all():
            raise BlowUpError("the goal is NaN or infinite")
