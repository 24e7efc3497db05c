"""The backward sweep: the dual problem of each goal, from the last slab to the first."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..slabs.dual import DualSlab, solve_duals
from ..slabs.flux import FluxWeights
from ..slabs.objective import CellValues
from ..slabs.slab import Slab, State
from ..spaces.space import Space
from ..spaces.supermesh import Supermesh
from .discretisation import Discretisation
from .flow_load import flow_load
from .forward import Sweep
from .marching import Progress, naming


class Backward:
    """∂L/∂u = 0 for the first `count` goals: A'(u)(φ, z) = J'(u)(φ) for all enriched φ.

    With `at_midpoint`, problem and goals are linearised half way to the enriched solution, which leaves a remainder
    of third order. Afterwards `flow_loads` has ∂L/∂v for each goal.
    """

    def __init__(
        self, discretisation: Discretisation, sweep: Sweep, count: int, at_midpoint: bool, with_flow: bool
    ) -> None:
        self.discretisation, self.sweep, self.count = discretisation, sweep, count
        self._at_midpoint = at_midpoint and sweep.enriched is not None
        far_ends = sweep.enriched_integrals if self._at_midpoint else sweep.integrals
        self.slopes = [
            discretisation.objectives[goal].goal.slope(sweep.integrals[goal], far_ends[goal]) for goal in range(count)
        ]
        self._velocity = discretisation.flow.flow.symbol if discretisation.flow is not None and with_flow else None
        self._flow_loads = []
        if self._velocity is not None:
            self._flow_loads = [flow_load(discretisation.inputs.transferred(self._velocity)) for _ in range(count)]

    def flow_loads(self) -> list[list[np.ndarray]]:
        return [load.total() for load in self._flow_loads]

    def sweep_slabs(self, visit: Callable[[int, DualSlab], None], progress: Progress) -> None:
        systems, grid = self.discretisation.enriched, self.sweep.grid
        mesh = systems.known_mesh(grid.leaves[-1]) or LeafMesh(grid.forest, grid.leaves[-1])
        couplings = [0.0] * self.count
        for index in reversed(range(len(grid))):
            progress("dual", len(grid) - 1 - index, len(grid))
            leaves = grid.leaves[index - 1]
            earlier = systems.known_mesh(leaves) or mesh_of(leaves, mesh) if index else None
            start, end = grid.times[index : index + 2]
            slab = Slab(mesh, start, end, Supermesh(mesh, earlier.leaves) if earlier else None)
            with naming("dual", index, slab, self.discretisation.problem.steady):
                dual, couplings = self._solve(index, slab, earlier, couplings)
                visit(index, dual)
            mesh = earlier or mesh
            PETSc.garbage_cleanup(mesh.comm)
        systems.keep_factors(0)
        systems.release()

    def _solve(self, index: int, slab: Slab, earlier: LeafMesh | None, couplings: list) -> tuple[DualSlab, list]:
        discretisation, sweep = self.discretisation, self.sweep
        primal, enriched = discretisation.primal.on(slab.mesh), discretisation.enriched.on(slab.mesh)
        end = previous = None
        if earlier is not None:
            end = discretisation.primal.on(earlier).end_value(sweep.primal[index - 1])
            previous = primal.scheme.embed(enriched.scheme, end, in_time=False)
        state = middle = State(enriched.interpolate(primal, sweep.primal[index]), previous)
        if self._at_midpoint and sweep.enriched is not None:
            if earlier is not None:
                previous = (previous + discretisation.enriched.on(earlier).end_value(sweep.enriched[index - 1])) / 2
            middle = State((state.values + sweep.enriched[index]) / 2, previous)

        at_primal, at_middle = self._goal_inputs(index, enriched.space, state, middle)
        goals, loads = discretisation.enriched_goals, []
        for number, slope in enumerate(self.slopes):
            zero = np.zeros_like(at_primal[number]["u"])
            loads.append(zero + slope * goals[number].derivative(slab, at_middle[number]) + couplings[number])
            if goals[number].has_switches:
                # A u_h of degree zero would step over the level.
                better = state.values if sweep.enriched is None else sweep.enriched[index]
                values = {"u": enriched.space.to_cells(better)}
                loads[number] += slope * goals[number].derivative_of_switches(slab, values)
        data, fluxes = {}, {}
        for number, flux in enumerate(goal.flux for goal in goals[: self.count]):
            if flux is not None and flux.counts_on(slab):
                data[number] = flux.weights(enriched, slab)
                loads[number] += flux.elsewhere(enriched, slab, "u", u=middle.values, z=data[number])
                fluxes[number] = FluxWeights(
                    smooth=flux.weights(enriched, slab, primal.time),
                    primal=flux.weights(primal, slab),
                    elsewhere=enriched.space.assemble_vector(flux.elsewhere(enriched, slab, "z", u=state.values)),
                )
        duals, reactions = solve_duals(enriched, slab, middle, loads, data)

        weighing = discretisation.weighing.on(slab.mesh, enriched.space)
        for number, load in enumerate(self._flow_loads):
            parts = weighing.sensitivity(slab, state, -duals[number], self._velocity)
            for direct in goals[number].sensitivity(slab, at_middle[number], self._velocity):
                parts.append(direct._replace(weights=self.slopes[number] * direct.weights))
            load.add(slab.mesh, parts)
        dual = DualSlab(
            slab=slab,
            primal=primal,
            enriched=weighing,
            values=sweep.primal[index],
            previous=end,
            state=state,
            better=None if sweep.enriched is None else sweep.enriched[index],
            duals=duals,
            reactions=reactions,
            goal_inputs=at_primal,
            fluxes=fluxes,
        )
        return dual, [enriched.coupling(slab, middle, z) for z in duals] if earlier else []

    def _goal_inputs(
        self, index: int, space: Space, state: State, middle: State
    ) -> tuple[list[CellValues], list[CellValues]]:
        """What each goal reads at u_h, and where it is linearised."""
        primal_cells = space.to_cells(state.values)
        middle_cells = primal_cells if middle is state else space.to_cells(middle.values)
        at_primal, at_middle = [], []
        for objective in self.discretisation.objectives[: self.count]:
            inputs = {"u": primal_cells}
            if objective.needs_reference and self.sweep.enriched is not None:
                inputs["reference"] = space.to_cells(self.sweep.enriched[index])
            at_primal.append(inputs)
            at_middle.append(inputs if objective.goal.linearise_at_primal else inputs | {"u": middle_cells})
        return at_primal, at_middle
