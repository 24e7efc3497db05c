"""A flow on its own forest and slabs: its solution, and the dual flow problem that the transport's dual loads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake
import numpy as np
import ufl

from ..algebra.options import Settings
from ..errors import BlowUpError
from ..forms.expressions import Term, expanded
from ..forms.flow import Flow
from ..interop.reading import degree_of, write_field
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.compiled import Rule
from ..kernels.inputs import Inputs
from ..kernels.lagrangian import FunctionalFactory
from ..kernels.snapshot import Snapshot
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..meshes.lagrange import lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.new_forest import forest_on
from ..parallel import concatenated
from ..slabs.bounds import check_balance, check_bounds
from ..slabs.dual import DualSlab, solve_duals
from ..slabs.scheme import Scheme
from ..slabs.slab import Slab, State
from ..slabs.system import System
from ..slabs.systems import Systems
from ..spaces.element import Block, Element, element
from ..spaces.field import Field
from ..spaces.time_basis import TimeBasis, time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget, Store
from ..timing import timed
from .marching import Progress, incoming_value, march, naming


def _silently(*_: object) -> None:
    pass


class FlowSolver:
    """A flow on any grid of its own forest, in its own degrees plus `raised`, and in one more.

    With no `time_degree` it is solved at the start of its one slab. Where only the gradient of u counts, the unknown
    is u less the level of its Dirichlet data: a small difference on top of a high pressure would be lost to rounding.
    """

    def __init__(
        self, flow: Flow, forests: dict[Any, Forest] | None = None, raised: int = 0, time_degree: int | None = None
    ) -> None:
        own, rich = (flow.element.with_degree(flow.element.degree + raised + more) for more in (0, 1))
        time, longer = (None if time_degree is None else time_basis(time_degree + raised + more) for more in (0, 1))
        rule = Rule(rich.degree + 2, longer.degree + 3 if longer else 1, effort=1)
        snapshot = Snapshot(forests)
        if flow.mesh not in snapshot.forests:
            snapshot.forests[flow.mesh] = forest_on(flow.roots)
        snapshot.take([*flow.expressions(), flow.initial], flow.u)
        self.flow, self.inputs, self.level = flow, Inputs(flow.mesh, rule.space, snapshot), 0.0
        self.forest, self.time_degree = self.inputs.forest, time_degree
        if flow.gradient_only and flow.dirichlet:
            self.level = _level(self._systems(own, time, rule).on(LeafMesh(self.forest, self.forest.root_keys)))
        self.primal, self.enriched = self._systems(own, time, rule), self._systems(rich, longer, rule)
        finer = Rule(rule.space + 1, rule.time + bool(time), effort=4)
        self.finer = self._systems(rich, longer, finer, residual_from_matrix=False)
        """`enriched` by a finer rule"""
        self._sampling = _Sampling(self.enriched.scheme, degree_of(flow.symbol) + raised + 1)
        self._grid: Grid | None = None
        self._enriched_values: Store

    def _systems(self, own: Element, time: TimeBasis | None, rule: Rule, residual_from_matrix: bool = True) -> Systems:
        flow = self.flow
        factory = FunctionalFactory(flow, own, time, rule, self.inputs)
        settings = Settings(partial(flow.parameters, enriched=own is not flow.element), "dwr_flow_")
        scheme = Scheme(
            factory,
            flow.terms,
            settings,
            residual_from_matrix=residual_from_matrix,
            preconditioner=flow.preconditioner,
            level=self.level,
        )
        return Systems(scheme)

    def check_data(self, times: np.ndarray) -> None:
        check_bounds(self.flow, self.inputs, times)
        if self.flow.in_time and self.flow.balance:
            check_balance(self.flow, self.inputs, times)

    @timed("flow")
    def solve(
        self,
        grid: Grid,
        enrich: bool = False,
        guess: Field | None = None,
        budget: MemoryBudget | None = None,
        progress: Progress = _silently,
    ) -> None:
        """Only if the grid has changed is anything computed. `enrich` solves one degree higher too."""
        if self._grid is not None and self._grid.equals(grid) and (len(self._enriched_values) or not enrich):
            return
        budget, self._grid, self.iterations = budget or MemoryBudget(self.forest.comm), None, 0
        """The most on any slab."""
        self._slabs: list[Slab] = []
        self._values, self._enriched_values, velocities, enriched_velocities = (Store(budget) for _ in range(4))
        self.enriched.release()

        def advance(slab: Slab) -> None:
            primal, (previous, enriched_previous) = self.primal.on(slab.mesh), self._ends(len(self._slabs) - 1, enrich)
            values = primal.solve(slab, previous, partial(_first_guess, primal, slab, previous, guess))
            cells, self.iterations = primal.space.to_cells(values), max(self.iterations, primal.iterations)
            self.solution = Field(slab.mesh, primal.space.element, cells @ primal.time.end)
            if enrich:
                enriched = self.enriched.on(slab.mesh)
                better = enriched.solve(slab, enriched_previous, lambda: enriched.interpolate(primal, values))
                self._enriched_values.append(better)
                enriched_velocities.append(self._sampling(slab, enriched.space.to_cells(better)))
            self._values.append(values)
            velocities.append(self._sampling(slab, primal.scheme.embed(self.enriched.scheme, cells)))
            self._slabs.append(slab)

        try:
            self._grid = march(grid, advance, "flow", self.time_degree is None, progress)
        except BlowUpError as error:
            error.time = None
            raise
        self.primal.release()
        stored = partial(Velocity, self._grid, self._sampling.element, self.enriched.scheme.factory.time)
        self.velocity = stored(velocities)
        self.enriched_velocity = stored(enriched_velocities) if enrich else self.velocity

    def _ends(self, index: int, enrich: bool) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Of a slab, on its cells, in both degrees."""
        if index < 0:
            return None, None
        mesh = self._slabs[index].mesh
        better = self.enriched.on(mesh).end_value(self._enriched_values[index]) if enrich else None
        return self.primal.on(mesh).end_value(self._values[index]), better

    @timed("flow")
    def sweep_back(
        self, sensitivities: list[list[np.ndarray]], visit: Callable[[DualSlab], None], progress: Progress
    ) -> None:
        """For ∂L/∂v of each goal and slab, given at the values of `velocity`."""
        couplings: list = [0.0] * len(sensitivities)
        for index, slab in reversed(list(enumerate(self._slabs))):
            progress("dual flow", len(self._slabs) - 1 - index, len(self._slabs))
            primal, enriched = self.primal.on(slab.mesh), self.enriched.on(slab.mesh)
            end, better = self._ends(index - 1, enrich=True)
            previous = None if end is None else primal.scheme.embed(enriched.scheme, end, in_time=False)
            state = State(enriched.interpolate(primal, self._values[index]), previous)
            halfway = None if previous is None or better is None else (previous + better) / 2
            middle = State((state.values + self._enriched_values[index]) / 2, halfway)
            pairs = zip(sensitivities, couplings, strict=True)
            loads = [self._sampling.transposed(slab, weights[index]) + later for weights, later in pairs]
            with naming("dual flow", index, slab, self.time_degree is None):
                duals, reactions = solve_duals(enriched, slab, middle, loads, {})
                dual = DualSlab(
                    slab=slab,
                    primal=primal,
                    enriched=enriched,
                    values=self._values[index],
                    previous=end,
                    state=state,
                    duals=duals,
                    reactions=reactions,
                    goal_inputs=[],
                )
                visit(dual)
            couplings = [enriched.coupling(slab, middle, z) for z in duals] if index else []


class _Sampling:
    """The velocity of a solution in the enriched degrees, in which it loads the dual flow problem exactly."""

    def __init__(self, scheme: Scheme, degree: int) -> None:
        flow, factory, self._rich = scheme.factory.equation, scheme.factory, scheme.element
        assert isinstance(flow, Flow)
        nodes, weight = lagrange(self._rich.cell, degree, False), ufl.Coefficient(flow.symbol.function_space())
        self.element = self._rich.leading(1) if self._rich.hdiv_slices else element(Block(nodes, flow.symbol.ufl_shape))
        terms = expanded([Term(ufl.inner(flow.velocity_expression, weight))])
        symbols = {"u": (flow.u, self._rich), "weight": (weight, self.element)}
        rule, self._masses = replace(factory.rule, nodes=nodes, effort=0), scheme.time.weights
        self._form = functional(terms, symbols, factory.time, rule, factory.inputs)

    def __call__(self, slab: Slab, cells: np.ndarray) -> np.ndarray:
        if self._rich.hdiv_slices:
            return cells[:, : self.element.size].copy()
        return (
            self._form.derivative(Batch(slab.mesh.local, slab.start, slab.step, {"u": cells}), "weight") / self._masses
        )

    def transposed(self, slab: Slab, weights: np.ndarray) -> np.ndarray:
        if self._rich.hdiv_slices:
            return np.pad(weights, ((0, 0), (0, self._rich.size - self.element.size), (0, 0)))
        return self._form.derivative(
            Batch(slab.mesh.local, slab.start, slab.step, {"weight": weights / self._masses}), "u"
        )


def _level(system: System) -> float:
    values = concatenated(system.comm, system.dirichlet.at(0, np.zeros(1)))
    level = float(values.min() + values.max()) / 2 if len(values) else 0.0
    return level if np.isfinite(level) else 0.0


def _first_guess(system: System, slab: Slab, previous: np.ndarray | None, guess: Field | None) -> np.ndarray:
    if guess is not None:
        return system.space.from_cells(guess.values[..., None], guess.element)
    if not system.scheme.factory.time:
        return np.zeros((system.space.owned_size, 1))
    return incoming_value(system, slab, previous).repeat(system.time.size, 1)


@dataclass
class SolvedFlow:
    solution: firedrake.Function
    velocity: firedrake.Function
    iterations: int


def solve_alone(flow: Flow) -> SolvedFlow:
    """On the flow's own Firedrake mesh, at t = 0."""
    solver = FlowSolver(flow.read_again())
    solver.check_data(np.zeros(1))
    solver.solve(Grid(solver.forest, np.zeros(2), [solver.forest.root_keys]))
    solution, values = firedrake.Function(flow.u.function_space()), solver.solution.values + solver.level
    values[:, flow.element.slices[-1]] += flow.pressure_level
    write_field(replace(solver.solution, values=values), solution)
    write_field(solver.velocity.at(), flow.symbol)
    return SolvedFlow(solution, flow.symbol, solver.iterations)
