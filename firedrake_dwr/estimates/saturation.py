"""The saturation check: a solve on the same grid, one degree above the dual's.

Like every estimate by enrichment, ours rests on the assumption that u⁺ is much nearer to u than u_h is (R. E. Bank and
R. K. Smith, SIAM J. Numer. Anal. 30, 1993). This solve measures how far that holds for the goal.
"""

from __future__ import annotations

import numpy as np

from ..algebra.options import CONDENSED_LIMIT
from ..memory import rank_memory
from ..slabs.system import System
from ..storage import MemoryBudget
from ..sweeps.discretisation import Discretisation
from ..sweeps.flow import FlowSubproblem
from ..sweeps.forward import SolvedSlab, solve_forward
from ..sweeps.marching import Progress
from ..sweeps.record import Record
from ..sweeps.subproblem import FINER_EFFORT, Coefficients, Subproblem
from ..timing import timed

MOST_BYTES = 5e9
"""For a slab's matrices. Past this the check would take longer than further loops that make it needless."""
MOST_BYTES_IF_NEEDED = 1e10
"""The same for a run that has no history to go by instead."""
ENTRY_BYTES = {1: 50, 2: 50, 3: 150}
"""About what each entry of the cell matrices takes once they are assembled and factored, by dimension."""
REDUCTION = 1e-6
"""Of Newton's first step. It starts at u_h, so that leaves a millionth of the estimate."""


class SaturationCheck(Subproblem):
    """The problem for u⁺⁺: in the degrees (q + 1, s + 1), and in a flow two degrees above its own.

    It sees half of the enriched form's cell sizes, and integrates more finely than any other form.
    """

    phase = "check"
    bisects = False

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self.equation = discretisation.equation
        self.steady = discretisation.steady
        self.inputs = discretisation.finer_inputs()
        enriched = discretisation.enriched.scheme
        self.primal = discretisation.systems(
            self.equation.terms,
            (enriched.element.degree + 1, 0 if self.steady else enriched.time.degree + 1),
            prefix="dwr_dual_",
            inputs=self.inputs,
            more_points=1,
            effort=2 * FINER_EFFORT,
            reduction=REDUCTION,
            size_factor=enriched.size_factor / 2,
        )
        self.primal_goals = discretisation.goal_forms(self.primal)
        self._memory = rank_memory(discretisation.comm) * discretisation.comm.size
        self._flow = None
        if (flow := discretisation.flow) is not None:
            self._flow = FlowSubproblem(flow.equation, self.inputs.snapshot.forests, 2, flow.time_degree)

    def is_affordable(self, record: Record, needed: bool) -> bool:
        """Whether its largest slab fits the job's memory and the limits above."""
        scheme = self.primal.scheme
        cell = scheme.element.cell
        cells = record.history[-1].max_cells
        blocks = 1 + len(cell.facets) if self.equation.has_faces else 1

        def bytes_for(time_nodes: int) -> float:
            return cells * (scheme.element.size * time_nodes) ** 2 * blocks * ENTRY_BYTES[cell.dim]

        size = bytes_for(scheme.time.size)
        # Anderson's method factors pairs of nodes in time too, but the whole slab must fit in case it fails.
        suits_anderson = cells * scheme.element.size <= CONDENSED_LIMIT[cell.dim] and size <= self._memory
        if scheme.separable or suits_anderson:
            size = bytes_for(min(2, scheme.time.size))
        return size <= min(MOST_BYTES_IF_NEEDED if needed else MOST_BYTES, self._memory)

    @timed("check")
    def integrals(self, record: Record, budget: MemoryBudget, progress: Progress) -> np.ndarray:
        """[goal]: Q(u⁺⁺). Collective."""
        discretisation = self._discretisation
        integrals = np.zeros(len(record.goals))

        def embedded(index: int, system: System) -> np.ndarray:
            return system.interpolate(discretisation.primal.on(system.space.mesh), record.primal.values[index])

        def integrate(solved: SolvedSlab) -> None:
            system = solved.primal.system
            for number in range(len(integrals)):
                values = {"u": solved.primal.cells}
                if discretisation.objectives[number].needs_reference:
                    u_h = system.space.to_cells(embedded(solved.index, system))
                    values = {"u": u_h, "reference": solved.primal.cells}
                goal = self.primal_goals[number]
                integrals[number] += goal.of_solution(system, solved.slab, solved.primal.state, values)

        solve_forward(
            self,
            record.primal.grid,
            self._solve_flow(record, budget, progress),
            budget=budget,
            progress=progress,
            visitors=[integrate],
            guess=embedded,
            keep=False,
        )
        return integrals

    def _solve_flow(self, record: Record, budget: MemoryBudget, progress: Progress) -> Coefficients:
        grid = record.grids.flow
        if self._flow is None or grid is None:
            return Coefficients()
        guess = None
        if self._flow.steady and (lower := self._discretisation.solve_flow(grid, True, budget, progress)):
            guess = lower.final
        return self._flow.solve(grid, guess=guess, budget=budget, progress=progress).coefficients
