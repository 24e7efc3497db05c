"""A flow on its own forest: its solution, and the dual flow problem that the transport's dual loads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import ufl

from ..algebra.options import Settings
from ..errors import SolveError
from ..forms.expressions import Term, expanded
from ..forms.flow import Flow
from ..kernels.compiled import Rule
from ..kernels.extrusion import Batch
from ..kernels.functional import Functional
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import FunctionalFactory
from ..meshes.element import Block, Element, element, lagrange
from ..meshes.field import Field
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.reading import degree_of, write_field
from ..slabs.bounds import check_bounds
from ..slabs.dual import DualSlab, solve_duals
from ..slabs.scheme import Scheme
from ..slabs.slab import Slab, State
from ..slabs.systems import Systems
from ..timing import timed


class FlowSolver:
    """A steady equation on any leaves of its own forest, in its own degrees and in one more."""

    def __init__(self, flow: Flow, forests: dict[Any, Forest] | None = None) -> None:
        rich = flow.element.with_degree(flow.element.degree + 1)
        rule = Rule(rich.degree + 2)
        self.flow, self.inputs = flow, Inputs(flow.mesh, rule.space, forests)
        self.forest = self.inputs.forest
        self.primal, self.enriched = self._systems(flow.element, rule), self._systems(rich, rule)
        check_bounds(flow, self.inputs, np.zeros(1))
        # Sampled in the enriched degree, the velocity is loaded exactly in the dual flow problem.
        nodes = lagrange(self.forest.cell, degree_of(flow.symbol) + 1, False)
        self._sampled = element(Block(nodes, flow.symbol.ufl_shape))
        weight = ufl.Coefficient(flow.symbol.function_space())
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, rich), "weight": (weight, self._sampled)}
        self._sampling = Functional(terms, symbols, None, Rule(nodes=nodes), self.inputs)
        self._slab: Slab | None = None

    def _systems(self, element: Element, rule: Rule) -> Systems:
        flow = self.flow
        factory = FunctionalFactory(flow, element, None, rule, self.inputs)
        settings = Settings(flow.parameters, "dwr_flow_")
        return Systems(Scheme(factory, flow.terms, settings, preconditioner=flow.preconditioner))

    @timed("flow")
    def solve(self, leaves: np.ndarray, enrich: bool = False) -> bool:
        """Whether the mesh has changed; only then is anything computed. `enrich` solves one degree higher too."""
        if self._slab is not None and np.array_equal(self._slab.mesh.leaves, leaves):
            return False
        self._slab = slab = Slab(LeafMesh(self.forest, leaves))
        self.enriched.release()
        try:
            system = self.primal.on(slab.mesh)
            self._values = system.solve(slab, None, lambda: np.zeros((system.space.owned_size, 1)))
            self.iterations = system.iterations
            self.solution = Field(slab.mesh, self.flow.element, system.space.to_cells(self._values)[..., 0])
            self.primal.release()
            cells = system.scheme.embed(self.enriched.scheme, self.solution.values[..., None])
            self.velocity = self.enriched_velocity = self._velocity(slab.mesh, cells)
            if enrich:
                enriched = self.enriched.on(slab.mesh)
                self._enriched_values = enriched.solve(slab, None, lambda: enriched.space.from_cells(cells))
                self.enriched_velocity = self._velocity(slab.mesh, enriched.space.to_cells(self._enriched_values))
        except SolveError as error:
            raise SolveError(f"the flow on {len(leaves)} cells: {error}") from None
        return True

    def _velocity(self, mesh: LeafMesh, cells: np.ndarray) -> Field:
        return Field(
            mesh, self._sampled, self._sampling.derivative(Batch(mesh.local, values={"u": cells}), "weight")[..., 0]
        )

    @timed("flow")
    def dual(self, sensitivities: list[np.ndarray]) -> DualSlab:
        """For each goal's ∂L/∂v, given at the values of `velocity`."""
        assert self._slab is not None
        slab = self._slab
        primal, enriched = self.primal.on(slab.mesh), self.enriched.on(slab.mesh)
        state = State(enriched.space.interpolate(primal.space, self._values))
        middle = State((state.values + self._enriched_values) / 2)
        loads = [
            self._sampling.derivative(Batch(slab.mesh.local, values={"weight": weights[..., None]}), "u")
            for weights in sensitivities
        ]
        try:
            duals, reactions = solve_duals(enriched, slab, middle, loads)
        except SolveError as error:
            raise SolveError(f"the dual flow on {len(slab.mesh.leaves)} cells: {error}") from None
        return DualSlab(
            slab=slab,
            primal=primal,
            enriched=enriched,
            values=self._values,
            previous=None,
            state=state,
            duals=duals,
            reactions=reactions,
            goal_inputs=[],
        )


@dataclass
class SolvedFlow:
    solution: firedrake.Function
    velocity: firedrake.Function
    iterations: int


def solve_alone(flow: Flow) -> SolvedFlow:
    """On the flow's own Firedrake mesh."""
    solver = FlowSolver(flow)
    solver.solve(solver.forest.root_keys)
    solution = firedrake.Function(flow.u.function_space())
    write_field(solver.solution, solution)
    write_field(solver.velocity, flow.symbol)
    return SolvedFlow(solution, flow.symbol, solver.iterations)
