"""∂L/∂v, the derivative of the problem's Lagrangian in its velocity, which loads the dual flow problem."""

from __future__ import annotations

import numpy as np

from ..kernels.coefficients import TransferredCoefficient, TransferredVelocity
from ..kernels.variations import OfControls, OfFunction
from ..meshes.leaf_mesh import LeafMesh
from ..slabs.dual import DualLoad, DualSlab, Linearisation
from ..slabs.slab import Sensitivity
from ..spaces.velocity import Velocity
from .cell_sums import CellSums
from .flow import FlowSolution, FlowSubproblem
from .subproblem import Subproblem


class Coupling:
    """The way back from a problem to a subproblem upstream, whose solution v it has read on the way forward.

    As a visitor of the problem's backward sweep it gathers ∂L/∂v. It then is the `DualLoads` of the other's.

    Args:
        problem: The subproblem whose form holds v.
        flow: The subproblem that gives it.
        solution: The values at which the derivative is taken.
        goals: The number of dual problems.
    """

    def __init__(self, problem: Subproblem, flow: FlowSubproblem, solution: FlowSolution, goals: int) -> None:
        self._problem = problem
        self.upstream = flow
        self.solution = solution
        velocity = solution.velocity
        self._variation = OfFunction(flow.equation.symbol, problem.inputs)
        transferred = problem.inputs.transferred(flow.equation.symbol)
        self._sums: list[_SteadySum | _SumInTime]
        if isinstance(transferred, TransferredVelocity):
            self._sums = [_SumInTime(transferred, velocity) for _ in range(goals)]
        else:
            self._sums = [_SteadySum(transferred, velocity) for _ in range(goals)]

    def __call__(self, dual: DualSlab) -> None:
        for number, load in enumerate(dual.loads):
            goals = load.goals(self._problem.enriched_goals)
            terms = dual.lagrangian.derivative_in_data(self._variation, dual.duals[number], goals, load.at_midpoint)
            self._sums[number].add(dual.slab.mesh, terms, is_last=dual.index == 0)

    def on_slab(self, about: Linearisation) -> list[DualLoad]:
        flow = self.upstream
        loads = [flow.sampling.transposed(about.slab, of_goal.total[about.index]) for of_goal in self._sums]
        return [DualLoad(cells=about.enriched.level.embed_transposed(flow.enriched.level, load)) for load in loads]

    def sensitivity(self, about: Linearisation, goal: int, variation: OfControls) -> list[Sensitivity]:
        """On one of the flow's slabs: what the controls change in a goal through the formula for the velocity."""
        solver = about.primal
        cells = solver.level.embed(self.upstream.enriched.level, solver.space.to_cells(about.u_primal.values))
        return self.upstream.sampling.sensitivity(about.slab, cells, self._sums[goal].total[about.index], variation)


class _SteadySum:
    """Takes the weights of many slabs together to the flow's one mesh."""

    def __init__(self, transferred: TransferredCoefficient, velocity: Velocity) -> None:
        self._transferred = transferred
        self.total = [np.zeros(velocity.values[0].shape)]
        self._pending = CellSums()

    def add(self, mesh: LeafMesh, terms: list[Sensitivity], is_last: bool) -> None:
        nothing = np.zeros((len(mesh.local), self._transferred.element.size, 1))
        self._pending.add(mesh, sum((term.weights for term in terms), nothing))
        if is_last or self._pending.is_full:
            self.total[0] += self._transferred.spread(*self._pending.taken())


class _SumInTime:
    """Takes the weights of each slab at once to the flow's slabs that it overlaps."""

    def __init__(self, transferred: TransferredVelocity, velocity: Velocity) -> None:
        self._transferred = transferred
        self.total = [np.zeros(velocity.values[slab].shape) for slab in range(len(velocity.grid))]

    def add(self, mesh: LeafMesh, terms: list[Sensitivity], is_last: bool) -> None:
        for term in terms:
            for slab, weights in self._transferred.spread_in_time(mesh.local, *term).items():
                self.total[slab] += weights
