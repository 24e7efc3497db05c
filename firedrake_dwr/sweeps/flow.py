"""A flow on its own forest: its solution, and the dual flow problem that the transport's dual loads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake
import numpy as np
import ufl

from ..algebra.options import Settings
from ..errors import SolveError
from ..forms.expressions import Term, expanded
from ..forms.flow import Flow
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.compiled import Rule
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import FunctionalFactory
from ..meshes.element import Block, Element, element, lagrange
from ..meshes.field import Field
from ..meshes.forest import Forest
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.reading import degree_of, write_field
from ..meshes.space import Space
from ..parallel import concatenated
from ..slabs.bounds import check_bounds
from ..slabs.dual import DualSlab, solve_duals
from ..slabs.scheme import Scheme
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..slabs.systems import Systems
from ..timing import timed


class FlowSolver:
    """A steady equation on any leaves of its own forest, in its own degrees plus `raised`, and in one more.

    Where only the gradient of u counts, the unknown is u less the level of its Dirichlet data: a small difference on
    top of a high pressure would be lost to rounding.
    """

    def __init__(self, flow: Flow, forests: dict[Any, Forest] | None = None, raised: int = 0) -> None:
        own, rich = (flow.element.with_degree(flow.element.degree + raised + more) for more in (0, 1))
        rule = Rule(rich.degree + 2, effort=1)
        self.flow, self.inputs, self.level = flow, Inputs(flow.mesh, rule.space, forests), 0.0
        self.forest = self.inputs.forest
        if flow.gradient_only and flow.dirichlet:
            self.level = _level(self._systems(own, rule).on(LeafMesh(self.forest, self.forest.root_keys)))
        self.primal, self.enriched = self._systems(own, rule), self._systems(rich, rule)
        self.finer = self._systems(rich, Rule(rule.space + 1, effort=4), residual_from_matrix=False)
        """`enriched` by a finer rule"""
        check_bounds(flow, self.inputs, np.zeros(1))
        # Sampled in the enriched degree, the velocity is loaded exactly in the dual flow problem.
        nodes = lagrange(self.forest.cell, degree_of(flow.symbol) + raised + 1, False)
        self._sampled = element(Block(nodes, flow.symbol.ufl_shape))
        weight = ufl.Coefficient(flow.symbol.function_space())
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, rich), "weight": (weight, self._sampled)}
        self._sampling = functional(terms, symbols, None, Rule(rule.space, nodes=nodes), self.inputs)
        self._slab: Slab | None = None

    def _systems(self, element: Element, rule: Rule, residual_from_matrix: bool = True) -> Systems:
        flow = self.flow
        factory = FunctionalFactory(flow, element, None, rule, self.inputs)
        settings = Settings(partial(flow.parameters, enriched=element is not flow.element), "dwr_flow_")
        scheme = Scheme(
            factory,
            flow.terms,
            settings,
            residual_from_matrix=residual_from_matrix,
            preconditioner=flow.preconditioner,
            level=self.level,
        )
        return Systems(scheme)

    @timed("flow")
    def solve(self, leaves: np.ndarray, enrich: bool = False, guess: Field | None = None) -> None:
        """Only if the mesh has changed is anything computed. `enrich` solves one degree higher too."""
        if self._slab is not None and np.array_equal(self._slab.mesh.leaves, leaves):
            return
        self._slab, slab = None, Slab(LeafMesh(self.forest, leaves))
        self.enriched.release()
        try:
            system = self.primal.on(slab.mesh)
            self._values = system.solve(slab, None, lambda: _interpolated(guess, system.space))
            self.iterations = system.iterations
            self.solution = Field(slab.mesh, system.space.element, system.space.to_cells(self._values)[..., 0])
            self.primal.release()
            cells = system.scheme.embed(self.enriched.scheme, self.solution.values[..., None])
            self.velocity = self.enriched_velocity = self._velocity(slab.mesh, cells)
            if enrich:
                enriched = self.enriched.on(slab.mesh)
                self._enriched_values = enriched.solve(slab, None, lambda: enriched.space.from_cells(cells))
                self.enriched_velocity = self._velocity(slab.mesh, enriched.space.to_cells(self._enriched_values))
        except SolveError as error:
            raise error.reworded(f"the flow on {len(leaves)} cells: {error}") from None
        self._slab = slab

    def _velocity(self, mesh: LeafMesh, cells: np.ndarray) -> Field:
        if (rich := self.enriched.scheme.element).fluxes:
            return Field(mesh, rich, cells[..., 0]).leading(1)
        return Field(
            mesh, self._sampled, self._sampling.derivative(Batch(mesh.local, values={"u": cells}), "weight")[..., 0]
        )

    def _load(self, mesh: LeafMesh, weights: np.ndarray) -> np.ndarray:
        """The transpose of `_velocity`."""
        if (rich := self.enriched.scheme.element).fluxes:
            return np.pad(weights, ((0, 0), (0, rich.size - weights.shape[1]), (0, 0)))
        return self._sampling.derivative(Batch(mesh.local, values={"weight": weights}), "u")

    @timed("flow")
    def dual(self, sensitivities: list[np.ndarray]) -> DualSlab:
        """For each goal's ∂L/∂v, given at the values of `velocity`."""
        assert self._slab is not None
        slab = self._slab
        primal, enriched = self.primal.on(slab.mesh), self.enriched.on(slab.mesh)
        state = State(enriched.space.interpolate(primal.space, self._values))
        middle = State((state.values + self._enriched_values) / 2)
        loads = [self._load(slab.mesh, weights[..., None]) for weights in sensitivities]
        try:
            duals, reactions = solve_duals(enriched, slab, middle, loads, {})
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


def _level(system: System) -> float:
    values = concatenated(system.comm, system.dirichlet.at(0, np.zeros(1)))
    return float(values.min() + values.max()) / 2 if len(values) else 0.0


def _interpolated(field: Field | None, space: Space) -> np.ndarray:
    if field is None:
        return np.zeros((space.owned_size, 1))
    return space.from_cells(field.values[..., None], field.element)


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
    values = solver.solution.values + solver.level
    values[:, flow.element.slices[-1]] += flow.pressure_level
    write_field(replace(solver.solution, values=values), solution)
    write_field(solver.velocity, flow.symbol)
    return SolvedFlow(solution, flow.symbol, solver.iterations)
