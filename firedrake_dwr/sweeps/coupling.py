"""∂L/∂v, the derivative of a reader's Lagrangian in a solution v upstream, which loads the dual problem there."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake
import numpy as np

from ..forms.links import links_in
from ..kernels.variations import OfFunction, Variation
from ..meshes.leaf_mesh import Cells
from ..slabs.dual import DualLoad, DualSlab, Linearisation
from ..slabs.slab import Sensitivity
from .cell_sums import CellSums
from .subproblem import Subproblem
from .upstream import UpstreamSolution, UpstreamSubproblem


class Coupling:
    """The way back to a subproblem upstream, from all that have read its solution v on the way forward.

    Their backward sweeps gather ∂L/∂v. It then is the `DualLoads` of that subproblem's own.

    Args:
        upstream: The subproblem.
        solution: The values at which the derivative is taken.
        goals: The number of dual problems.

    Attributes:
        weights: For each goal and each of its slabs, ∂L/∂v in the shape of its output.
    """

    def __init__(self, upstream: UpstreamSubproblem, solution: UpstreamSolution, goals: int) -> None:
        self.upstream = upstream
        self.solution = solution
        values = solution.output.values
        self.weights = [
            [np.zeros(values[slab].shape) for slab in range(len(solution.output.grid))] for _ in range(goals)
        ]

    def on_slab(self, about: Linearisation) -> list[DualLoad]:
        upstream = self.upstream
        loads = [upstream.output.transposed(about.slab, of_goal[about.index]) for of_goal in self.weights]
        return [DualLoad(cells=about.enriched.level.embed_transposed(upstream.enriched.level, load)) for load in loads]

    def sensitivity(self, about: Linearisation, goal: int, variation: Variation) -> list[Sensitivity]:
        """On one of its slabs: what some data changes in a goal through the output itself, as Darcy's law has one."""
        solver = about.primal
        cells = solver.level.embed(self.upstream.enriched.level, solver.space.to_cells(about.u_primal.values))
        return self.upstream.output.sensitivity(about.slab, cells, self.weights[goal][about.index], variation)


def derivative_in_data(
    subproblem: Subproblem, own: Coupling | None, dual: DualSlab, goal: int, variation: Variation
) -> list[Sensitivity]:
    """One slab's part of one goal's derivative in some data, but through the Dirichlet data.

    A subproblem upstream has its `own` coupling.
    """
    load = dual.loads[goal]
    goals = load.goals(subproblem.enriched_goals)
    terms = dual.lagrangian.derivative_in_data(variation, dual.duals[goal], goals, load.at_midpoint)
    for forms in goals:
        if forms.flux is not None and forms.flux.counts_on(dual.slab):
            terms += forms.flux.sensitivity_of_weight(dual.weighing, dual.slab, dual.u_embedded, variation)
    return terms + (own.sensitivity(dual, goal, variation) if own else [])


def derivative_in_dirichlet_data(dual: DualSlab, goal: int, variation: Variation) -> list[Sensitivity]:
    """What `derivative_in_data` leaves out."""
    solver = dual.weighing
    return solver.dirichlet.sensitivity(dual.slab, solver.time, dual.reactions[goal], variation)


def gatherers(
    reader: Subproblem, own: Coupling | None, couplings: Sequence[Coupling]
) -> list[Callable[[DualSlab], None]]:
    """The visitors of a reader's backward sweep that add its ∂L/∂v to some couplings."""
    by_source = {coupling.upstream.setting.source: coupling for coupling in couplings}
    links = links_in(reader.determining())
    return [_Gatherer(reader, own, s, by_source[link.source]) for s, link in links.items() if link.source in by_source]


class _Gatherer:
    """For one symbol. The weights for a steady field are summed over many slabs before they go to its one mesh."""

    def __init__(self, reader: Subproblem, own: Coupling | None, symbol: firedrake.Function, target: Coupling) -> None:
        self._reader = reader
        self._own = own
        self._target = target
        self._variation = OfFunction(symbol, reader.inputs)
        self._transferred = reader.inputs.linked(symbol)
        self._pending = [CellSums() for _ in target.weights]

    def __call__(self, dual: DualSlab) -> None:
        mesh = dual.slab.mesh
        for goal, pending in enumerate(self._pending):
            terms = derivative_in_data(self._reader, self._own, dual, goal, self._variation)
            terms += derivative_in_dirichlet_data(dual, goal, self._variation)
            if self._transferred.link.moves:
                for term in terms:
                    self._spread(goal, mesh.local, term)
                continue
            nothing = np.zeros((len(mesh.local), self._transferred.element.size, 1))
            pending.add(mesh, sum((term.weights for term in terms), nothing))
            if dual.index == 0 or pending.is_full:
                cells, weights = pending.taken()
                self._spread(goal, cells, Sensitivity(0.0, 0.0, weights))

    def _spread(self, goal: int, cells: Cells, term: Sensitivity) -> None:
        dofs = self._target.solution.output.element.slices[self._transferred.link.field]
        for slab, weights in self._transferred.spread(cells, *term).items():
            self._target.weights[goal][slab][:, dofs] += weights
