"""A flow on its own forest: its solution, and the dual flow problem that the transport's dual loads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import ufl

from ..forms.expressions import Term, expanded
from ..forms.extrusion import Batch
from ..forms.flow import Flow
from ..forms.functional import Functional
from ..forms.inputs import Inputs
from ..forms.kernels import Rule
from ..forms.lagrangian import Extruder
from ..meshes.element import Block, element, lagrange
from ..meshes.field import Field
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.reading import degree_of, write_field
from ..timing import timed
from .bounds import check_bounds
from .dual import DualSlab, solve_duals
from ..errors import SolveError
from .system import Scheme, Slab, State


class FlowSolver:
    def __init__(self, flow: Flow, forests: dict[Any, Forest] | None = None) -> None:
        rich = flow.element.with_degree(flow.element.degree + 1)
        rule = Rule(rich.degree + 2)
        self.flow, self.inputs = flow, Inputs(flow.mesh, rule.space, forests)
        self.forest = self.inputs.forest
        self.primal, self.enriched = (
            Scheme(Extruder(flow, e, None, rule, self.inputs), flow.terms, flow.parameters, "dwr_flow_", flow.preconditioner)
            for e in (flow.element, rich)
        )
        check_bounds(flow, self.inputs, np.zeros(1))
        # Sampled in the enriched degree, the velocity is loaded exactly in the dual flow problem.
        nodes = lagrange(self.forest.cell, degree_of(flow.symbol) + 1, False)
        self._sampled = element(Block(nodes, flow.symbol.ufl_shape))
        weight = ufl.Coefficient(flow.symbol.function_space())
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, rich), "weight": (weight, self._sampled)}
        self._sampling = Functional(terms, symbols, None, Rule(nodes=nodes), self.inputs)
        self._slab: Slab | None = None

    @timed("flow")
    def solve(self, leaves: np.ndarray) -> bool:
        """Whether the mesh has changed; only then is anything computed."""
        if self._slab is not None and np.array_equal(self._slab.mesh.leaves, leaves):
            return False
        self._slab = slab = Slab(LeafMesh(self.forest, leaves))
        self.enriched.release()
        system = self.primal.on(slab.mesh)
        try:
            self._values = system.solve(slab, None, lambda: np.zeros((system.space.owned_size, 1)))
        except SolveError as error:
            raise SolveError(f"the flow on {len(leaves)} cells: {error}") from None
        self.iterations = system.iterations
        self.solution = Field(slab.mesh, self.primal.element, system.space.to_cells(self._values)[..., 0])
        self.primal.release()
        batch = Batch(slab.mesh.local, values={"u": self.primal.embed(self.enriched, self.solution.values[..., None])})
        self.velocity = Field(slab.mesh, self._sampled, self._sampling.derivative(batch, "weight")[..., 0])
        return True

    @timed("flow")
    def dual(self, sensitivities: list[np.ndarray]) -> DualSlab:
        """For each goal's ∂L/∂v, given at the values of `velocity`."""
        assert self._slab is not None
        slab = self._slab
        primal, enriched = self.primal.on(slab.mesh), self.enriched.on(slab.mesh)
        state = State(enriched.space.interpolate(primal.space, self._values))
        loads = [
            self._sampling.derivative(Batch(slab.mesh.local, values={"weight": weights[..., None]}), "u")
            for weights in sensitivities
        ]
        try:
            return DualSlab(slab, primal, enriched, self._values, None, state, *solve_duals(enriched, slab, state, loads))
        except SolveError as error:
            raise SolveError(f"the dual flow on {len(slab.mesh.leaves)} cells: {error}") from None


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
