"""The extra solve with which a run checks its estimate: the same grid, one degree above the dual's."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..algebra.options import CONDENSED_LIMIT
from ..memory import rank_memory
from ..slabs.slab import State
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.flow import FlowSolver
from ..sweeps.marching import Progress, naming, slabs_of
from ..sweeps.record import Record
from ..timing import timed

HEAVY, TOO_HEAVY = 5e9, 1e10
"""bytes"""
ENTRY_BYTES = {1: 50, 2: 50, 3: 150}
"""About what each entry of the cell matrices takes once they are assembled and factored, by dimension."""
REDUCTION = 1e-6
"""It starts at u_h, so that leaves a millionth of the estimate."""


class SaturationCheck:
    """Q(u⁺⁺) for each goal, with u⁺⁺ in the degrees (q + 1, s + 1), and in a flow two degrees above its own."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._inputs, flow = discretisation, discretisation.new_inputs(), discretisation.flow
        enriched = discretisation.enriched.scheme
        self._systems = discretisation.systems(
            discretisation.problem.terms,
            (enriched.element.degree + 1, 0 if discretisation.problem.steady else enriched.time.degree + 1),
            prefix="dwr_dual_",
            inputs=self._inputs,
            more_points=1,
            effort=8,
            reduction=REDUCTION,
            size_factor=enriched.size_factor / 2,
        )
        self._memory = rank_memory(discretisation.comm) * discretisation.comm.size
        self._goals = discretisation.goal_forms(self._systems)
        self._flow = FlowSolver(flow.flow, self._inputs.snapshot.forests, 2, flow.time_degree) if flow else None

    def is_affordable(self, record: Record, needed: bool) -> bool:
        scheme, cells = self._systems.scheme, record.history[-1].max_cells
        size, dim = scheme.element.size, scheme.element.cell.dim
        blocks = 1 + len(scheme.element.cell.facets) * self._discretisation.problem.has_faces
        nodes = min(2, scheme.time.size), scheme.time.size
        pair, whole = (cells * (size * count) ** 2 * blocks * ENTRY_BYTES[dim] for count in nodes)
        # Anderson's method factors pairs of nodes in time too, but the whole slab must fit in case it fails.
        iterates = cells * size <= CONDENSED_LIMIT[dim] and whole <= self._memory
        return (pair if scheme.separable or iterates else whole) <= min(TOO_HEAVY if needed else HEAVY, self._memory)

    @timed("check")
    def integrals(self, record: Record, budget: MemoryBudget, progress: Progress) -> np.ndarray:
        discretisation, solution, previous = self._discretisation, record.primal, None
        self._solve_flow(record, budget, progress)
        integrals = np.zeros(len(record.goals))
        try:
            for index, slab in enumerate(slabs_of(solution.grid)):
                progress("check", index, len(solution.grid))
                primal, system = discretisation.primal.on(slab.mesh), self._systems.on(slab.mesh)
                embedded = system.interpolate(primal, solution.values[index])
                with naming("checking", index, slab, discretisation.problem.steady):
                    values = system.solve(slab, previous, embedded.copy)
                cells, state = system.space.to_cells(values), State(values, previous)
                previous = system.end_value(values)
                for number in range(len(integrals)):
                    read = {"u": cells}
                    if discretisation.objectives[number].needs_reference:
                        read = {"u": system.space.to_cells(embedded), "reference": cells}
                    integrals[number] += self._goals[number].of_solution(system, slab, state, read)
                PETSc.garbage_cleanup(discretisation.comm)
        finally:
            self._systems.release()
        return integrals

    def _solve_flow(self, record: Record, budget: MemoryBudget, progress: Progress) -> None:
        own, grid, guess = self._discretisation.flow, record.grids.flow, None
        if self._flow is not None and own is not None and grid is not None:
            if not own.flow.in_time:
                self._discretisation.solve_flow(grid, True, budget, progress)
                guess = own.solution
            self._flow.solve(grid, guess=guess, budget=budget, progress=progress)
            self._inputs.transferred(own.flow.symbol).follow(self._flow.velocity)
