"""A ready-made flow as a subproblem upstream, and solved alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import firedrake
import numpy as np

from ..errors import StepError
from ..forms.flow import Flow
from ..forms.links import links_in
from ..interop.reading import degree_of, write_field
from ..kernels.snapshot import Snapshot
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import announce, concatenated
from ..slabs.assembler import SlabAssembler
from ..slabs.level import Level
from ..slabs.signs import check_balance
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..spaces.element import element
from ..spaces.field import Field
from ..spaces.space import Space
from ..storage import MemoryBudget
from .marching import interpolated
from .outputs import LeadingFields, Output, VelocityAtNodes
from .record import Upstream
from .upstream import UpstreamSolution, UpstreamSubproblem

MOST_CELLS_ALONE = 10_000
"""A flow that fails outside a run is tried on finer meshes, of up to so many cells."""


class FlowSubproblem(UpstreamSubproblem):
    """Its readers get only its velocity.

    Where only the gradient of u counts, the unknown is u less the `offset` of its Dirichlet data: a small difference on
    top of a high pressure would be lost to rounding.
    """

    prefix = "dwr_flow_"
    equation: Flow

    def _primal_level(self, snapshot: Snapshot) -> Level:
        level = super()._primal_level(snapshot)
        flow = self.equation
        if not (flow.gradient_only and flow.dirichlet) or links_in([flow.dirichlet[0].value]):
            return level
        roots = LeafMesh(self.forest, self.forest.root_keys)
        return replace(level, offset=_dirichlet_offset(SlabAssembler(level, Space(roots, level.element))))

    @property
    def _solver_parameters(self) -> Any:
        return self.equation.solver_parameters

    def _output(self) -> Output:
        enriched = self.enriched.level
        if enriched.element.has_hdiv:
            return LeadingFields(enriched.element, 1)
        degree = degree_of(self.equation.symbol) + self.setting.check_rise + 1
        return VelocityAtNodes(self.equation, self.weighing.level, enriched, degree)

    def stored(self, solution: UpstreamSolution, budget: MemoryBudget) -> Upstream:
        return Upstream(name=self.setting.name, solution=solution.output)

    def could_have_stored(self, earlier: Upstream) -> bool:
        return earlier.is_flow

    def _whole(self, stored: Field) -> Field:
        pressure = self.equation.element.blocks[-1]
        values = np.pad(stored.values, ((0, 0), (0, len(pressure.basis))))
        return Field(stored.mesh, element(*stored.element.blocks, pressure), values)

    def check_data(self, times: np.ndarray) -> None:
        """Also refuses an enclosed flow whose inflow and outflow differ at these times."""
        super().check_data(times)
        flow = self.equation
        if not flow.steady and flow.balance and not links_in(term.integrand for term in flow.balance):
            check_balance(flow, self.inputs, times)

    def first_guess(self, solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
        if self.steady:
            return np.zeros((solver.space.owned_size, 1))
        return super().first_guess(solver, slab, previous)


def _dirichlet_offset(assembler: SlabAssembler) -> float:
    """The middle of the range of the first condition's data at t = 0."""
    values = concatenated(assembler.comm, assembler.dirichlet.at(0, np.zeros(1)))
    if not len(values) or not np.isfinite(values).all():
        return 0.0
    return float(values.min() + values.max()) / 2


@dataclass
class SolvedFlow:
    """A flow's fields and its velocity as Firedrake Functions, and the iterations that its Krylov solve took."""

    solution: firedrake.Function
    velocity: firedrake.Function
    iterations: int


def solve_alone(flow: Flow) -> SolvedFlow:
    """A flow on its own Firedrake mesh, at t = 0. If that is too coarse for it, it is interpolated from a finer one."""
    subproblem = FlowSubproblem(flow.snapshot())
    subproblem.check_data(np.zeros(1))
    solved = _on_a_mesh_that_works(subproblem)
    fields = _on_roots(solved.final)
    values = fields.values + subproblem.primal.level.offset
    values[:, flow.element.slices[-1]] += flow.pressure_offset
    solution = firedrake.Function(flow.u.function_space())
    write_field(replace(fields, values=values), solution)
    write_field(_on_roots(solved.output.at()), flow.symbol)
    return SolvedFlow(solution, flow.symbol, solved.iterations)


def _on_a_mesh_that_works(subproblem: FlowSubproblem) -> UpstreamSolution:
    forest = subproblem.forest
    leaves = forest.root_keys
    while True:
        try:
            return subproblem.solve(Grid(forest, np.zeros(2), [leaves]))
        except StepError as error:
            leaves = forest.refined(leaves, np.full(len(leaves), True))
            if len(leaves) > MOST_CELLS_ALONE:
                advice = "Give a finer mesh; or an `initial` velocity, since there may be no steady state."
                raise error.reworded(f"{error}. {advice}") from None
            announce(forest.comm, f"In the {error}. Starting again on a finer mesh.")


def _on_roots(field: Field) -> Field:
    """Interpolated on the user's mesh."""
    forest = field.mesh.forest
    if field.mesh.has(forest.root_keys):
        return field
    space = Space(LeafMesh(forest, forest.root_keys), field.element)
    return Field(space.mesh, field.element, space.to_cells(interpolated(field, space))[..., 0])
