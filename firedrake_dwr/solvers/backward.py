"""The backward sweep: the dual problem of each goal, from the last slab to the first."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..forms.inputs import Carried
from ..meshes.leaf_mesh import Cells, LeafMesh
from ..meshes.overlay import Overlay
from .discretisation import Discretisation
from .dual import DualSlab, solve_duals
from .forward import Progress, Sweep, mesh_of, naming
from .slab import Slab, State


class Backward:
    """The sweep solves the duals of the first `count` goals. Afterwards `flow_loads` has ∂L/∂v for each.

    With `at_midpoint`, problem and goals are linearised half way to the enriched solution, which leaves a remainder
    of third order.
    """

    def __init__(self, run: Discretisation, sweep: Sweep, count: int, at_midpoint: bool, with_flow: bool) -> None:
        self.run, self.sweep, self.count = run, sweep, count
        self._at_midpoint = at_midpoint and sweep.enriched is not None
        self.slopes = [
            objective.goal.slope(integrals[0], integrals[1 if self._at_midpoint else 0])
            for objective, integrals in zip(run.objectives[:count], sweep.integrals, strict=False)
        ]
        self._velocity = run.flow.flow.symbol if run.flow is not None and with_flow else None
        self._flow_loads = (
            [] if self._velocity is None else [FlowLoad(run.inputs.carried(self._velocity)) for _ in self.slopes]
        )

    def flow_loads(self) -> list[np.ndarray]:
        return [load.total() for load in self._flow_loads]

    def sweep_slabs(self, visit: Callable[[int, DualSlab], None], progress: Progress) -> None:
        run, grid = self.run, self.sweep.grid
        mesh = run.enriched.known_mesh(grid.leaves[-1]) or LeafMesh(grid.forest, grid.leaves[-1])
        couplings = [0.0] * self.count
        for index in reversed(range(len(grid))):
            progress("dual", len(grid) - 1 - index, len(grid))
            leaves = grid.leaves[index - 1]
            earlier = run.enriched.known_mesh(leaves) or mesh_of(leaves, mesh) if index else None
            start, end = grid.times[index : index + 2]
            slab = Slab(mesh, start, end, Overlay(mesh, earlier.leaves) if earlier else None)
            with naming("dual", index, slab):
                dual, couplings = self._solve(index, slab, earlier, couplings)
                visit(index, dual)
            mesh = earlier or mesh
            PETSc.garbage_cleanup(run.comm)
        run.enriched.spare_memory = 0
        run.enriched.release()

    def _solve(self, index: int, slab: Slab, earlier: LeafMesh | None, couplings: list) -> tuple[DualSlab, list]:
        run, sweep = self.run, self.sweep
        primal, enriched = run.primal.on(slab.mesh), run.enriched.on(slab.mesh)
        end = previous = None
        if earlier is not None:
            end = run.primal.on(earlier).end_value(sweep.primal[index - 1])
            previous = run.primal.embed(run.enriched, end, in_time=False)
        state = middle = State(enriched.interpolate(primal, sweep.primal[index]), previous)
        if self._at_midpoint and sweep.enriched is not None:
            if earlier is not None:
                previous = (previous + run.enriched.on(earlier).end_value(sweep.enriched[index - 1])) / 2
            middle = State((state.values + sweep.enriched[index]) / 2, previous)
        inputs = [self.goal_inputs(number, index, slab, state, middle) for number in range(self.count)]
        shape = len(slab.mesh.local), enriched.space.element.size, enriched.time.size
        loads = [
            np.zeros(shape) + slope * goal.derivative(slab, values) + coupling
            for slope, goal, values, coupling in zip(self.slopes, run.enriched_goals, inputs, couplings, strict=False)
        ]
        duals, reactions = solve_duals(enriched, slab, middle, loads)
        testing = run.testing.on(slab.mesh, enriched.space)
        for number, load in enumerate(self._flow_loads):
            direct = run.enriched_goals[number].derivative(slab, inputs[number], self._velocity)
            load.add(
                slab.mesh,
                self.slopes[number] * direct - testing.sensitivity(slab, state, duals[number], self._velocity),
            )
        couplings = [enriched.coupling(slab, middle, dual) for dual in duals] if earlier else []
        return DualSlab(slab, primal, testing, sweep.primal[index], end, state, duals, reactions), couplings

    def goal_inputs(self, number: int, index: int, slab: Slab, state: State, middle: State) -> dict[str, np.ndarray]:
        objective, space = self.run.objectives[number], self.run.enriched.on(slab.mesh).space
        values = {"u": space.to_cells((state if objective.goal.linearise_at_primal else middle).values)}
        if objective.needs_reference and self.sweep.enriched is not None:
            values["reference"] = space.to_cells(self.sweep.enriched[index])
        return values


class FlowLoad:
    """Sums weights on the cells of many slabs before taking them to the flow's mesh, as most cells recur."""

    MOST_PENDING_CELLS = 500_000

    def __init__(self, velocity: Carried) -> None:
        self._velocity, self._total = velocity, np.zeros_like(velocity.field.values)
        self._pending: list[tuple[Cells, np.ndarray]] = []
        self._count = 0

    def add(self, mesh: LeafMesh, weights: np.ndarray) -> None:
        self._pending.append((Cells(mesh.forest, mesh.local.keys), weights))
        self._count += len(mesh.leaves)
        if self._count > self.MOST_PENDING_CELLS:
            self.total()

    def total(self) -> np.ndarray:
        if self._pending:
            keys = np.unique(np.concatenate([cells.keys for cells, _ in self._pending]))
            sums = np.zeros((len(keys), self._velocity.element.size, 1))
            for cells, weights in self._pending:
                sums[np.searchsorted(keys, cells.keys)] += weights
            self._total += self._velocity.spread(Cells(cells.forest, keys), sums)
            self._pending, self._count = [], 0
        return self._total
