"""A flow as a subproblem, on its own forest and slabs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake
import numpy as np

from ..algebra.plan import Candidate, SolverOptions
from ..errors import StepError
from ..forms.flow import Flow
from ..interop.reading import degree_of, write_field
from ..kernels.inputs import Inputs
from ..kernels.rules import Rule
from ..kernels.snapshot import Snapshot
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.new_forest import forest_on
from ..parallel import announce, concatenated
from ..slabs.assembler import SlabAssembler
from ..slabs.bounds import check_balance
from ..slabs.lessons import Lessons
from ..slabs.level import Level
from ..slabs.slab import Slab
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.element import element
from ..spaces.field import Field
from ..spaces.space import Space
from ..spaces.time_basis import STEADY, time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget, Store
from .forward import Accuracies, SolvedSlab, Sweep, solve_forward
from .guesses import guess_from
from .marching import Progress, interpolated, silently
from .subproblem import FINER_EFFORT, Coefficients, Subproblem
from .velocity_sampling import VelocitySampling, velocity_sampling

MOST_CELLS_ALONE = 10_000
"""A flow that fails outside a run is tried on finer meshes, of up to so many cells."""


@dataclass(frozen=True, kw_only=True)
class FlowSolution:
    """A flow on one grid.

    Attributes:
        sweep: Its velocity and pressure on all slabs.
        velocity: v_h, in the enriched degrees, in which ∂L/∂v loads the dual flow problem exactly.
        enriched_velocity: v⁺, or v_h if the flow was not solved in the enriched degrees.
        final: All its fields at the last time.
        iterations: The most that a slab's Krylov solve took.
        is_inexact: Whether some slab's solve stopped at an `Accuracy`.
    """

    sweep: Sweep
    velocity: Velocity
    enriched_velocity: Velocity
    final: Field
    iterations: int
    is_inexact: bool


class FlowSubproblem(Subproblem):
    """A flow in given degrees, and in one more for its dual.

    Where only the gradient of u counts, the unknown is u less the `offset` of its Dirichlet data: a small difference on
    top of a high pressure would be lost to rounding.

    Args:
        flow: The equation.
        forests: The forests of the meshes that the run has read already.
        rise: How far the primal degrees lie above the flow's own and above `time_degree`.
        time_degree: The r of dG(r). With None the flow is solved at the start of its one slab.
        of_run: What the run asks of all its solvers. The flow keeps its own PETSc options.
        lessons: The run's.
    """

    phase = "flow"
    adjoint_phase = "dual flow"
    equation: Flow

    def __init__(
        self,
        flow: Flow,
        forests: dict[Any, Forest] | None = None,
        rise: int = 0,
        time_degree: int | None = None,
        of_run: SolverOptions | None = None,
        lessons: Lessons | None = None,
        controls: Sequence[Any] = (),
    ) -> None:
        self.equation = flow
        self.steady = time_degree is None
        lessons = lessons or Lessons()
        snapshot = Snapshot(forests, flow.constants, controls)
        if flow.mesh not in snapshot.forests:
            snapshot.forests[flow.mesh] = forest_on(flow.roots)
        snapshot.take([*flow.expressions(), flow.initial], flow.u)
        self.forest = snapshot.forests[flow.mesh]

        p = flow.element.degree + rise
        time = STEADY if time_degree is None else time_basis(time_degree + rise)
        rule = Rule(p + 3, time.points(time.degree + 4), effort=1)
        own = SolverOptions.of(flow.solver_parameters)
        primal = Level(
            name="flow",
            equation=flow,
            terms=flow.terms,
            element=flow.element.with_degree(p),
            time=time,
            rule=rule,
            inputs=Inputs(flow.mesh, rule.space, snapshot),
            options=replace(of_run or own, given=own.given, prefix="dwr_flow_"),
            is_instant=self.steady,
            is_correction=True,
        )
        if flow.gradient_only and flow.dirichlet:
            roots = LeafMesh(self.forest, self.forest.root_keys)
            primal = replace(primal, offset=_dirichlet_offset(SlabAssembler(primal, Space(roots, primal.element))))
        enriched = primal.in_degrees((p + 1, time.degree + 1))
        finer = enriched.with_finer_rule(FINER_EFFORT, Inputs(flow.mesh, rule.space + 1, snapshot, is_contrasting=True))
        self.primal = SolverCache(primal, lessons)
        self.enriched = self.weighing = SolverCache(enriched, lessons)
        self.finer = SolverCache(replace(finer, is_solved=False), lessons)
        self.sampling = velocity_sampling(flow, enriched, degree_of(flow.symbol) + rise + 1)
        self._last: FlowSolution | None = None
        self._guess: Field | None = None

    def start_from(self, earlier: Velocity, forest: Forest) -> None:
        """Let Newton's method start from a stored velocity on the next grid's forest, if the flow is steady."""
        if self.steady and not self.equation.linear:
            velocity = earlier.at(earlier.grid.times[0])
            pressure = self.equation.element.blocks[-1]
            values = np.pad(velocity.values, ((0, 0), (0, len(pressure.basis))))
            mesh = LeafMesh(forest, velocity.mesh.leaves)
            self._guess = Field(mesh, element(*velocity.element.blocks, pressure), values)

    def check_data(self, times: np.ndarray) -> None:
        """Also refuses an enclosed flow whose inflow and outflow differ at these times."""
        super().check_data(times)
        if not self.equation.steady and self.equation.balance:
            check_balance(self.equation, self.inputs, times)

    def first_guess(self, solver: SlabSolver, slab: Slab, previous: np.ndarray | None) -> np.ndarray:
        if self.steady:
            return np.zeros((solver.space.owned_size, 1))
        return super().first_guess(solver, slab, previous)

    def start_forward(self, enrich: bool, budget: MemoryBudget) -> None:
        super().start_forward(enrich, budget)
        self.enriched.release()

    def end_adjoint(self) -> None:
        """The factors stay, and serve the dual of each loop until the flow's grid changes."""

    def solve(
        self,
        grid: Grid,
        *,
        enrich: bool = False,
        guess: Field | None = None,
        budget: MemoryBudget | None = None,
        progress: Progress = silently,
        visitors: Sequence[Callable[[SolvedSlab], None]] = (),
        accuracies: Accuracies | None = None,
    ) -> FlowSolution:
        """`solve_forward`, unless the last solution was on the same grid and has all that is asked for."""
        if not self._has_solved(grid, enrich) or self._was_matrix_free(accuracies):
            self._last = None  # Frees its memory for the new one.
            budget = budget or MemoryBudget(self.forest.comm)
            velocities = _Velocities(self.sampling, self.enriched.level, budget)
            sweep = solve_forward(
                self,
                grid,
                Coefficients(),
                budget=budget,
                progress=progress,
                visitors=[velocities, *visitors],
                enrich=enrich,
                guess=guess_from(guess or self._guess),
                accuracies=accuracies,
            )
            self._last = velocities.solution(sweep)
            if self.steady and not self.equation.linear:
                self._guess = self._last.final
        assert self._last is not None
        return self._last

    def _was_matrix_free(self, accuracies: Accuracies | None) -> bool:
        """Whether the last solution was accurate enough only for other weights."""
        return accuracies is not None and self._last is not None and self._last.is_inexact

    def _has_solved(self, grid: Grid, enrich: bool) -> bool:
        if self._last is None or not self._last.sweep.grid.equals(grid):
            return False
        return self._last.sweep.enriched is not None or not enrich


class _Velocities:
    """A visitor of a flow's forward sweep that samples its velocity on every slab."""

    def __init__(self, sampling: VelocitySampling, enriched: Level, budget: MemoryBudget) -> None:
        self._sampling = sampling
        self._enriched_level = enriched
        self._primal = Store(budget)
        self._enriched = Store(budget)
        self._iterations = 0
        self._is_inexact = False

    def __call__(self, solved: SolvedSlab) -> None:
        solver = solved.primal.solver
        embedded = solver.level.embed(self._enriched_level, solved.primal.cells)
        self._primal.append(self._sampling(solved.slab, embedded))
        if solved.enriched is not None:
            self._enriched.append(self._sampling(solved.slab, solved.enriched.cells))
        outcome = solved.primal.outcome
        assert outcome is not None
        self._iterations = max(self._iterations, outcome.iterations)
        self._is_inexact |= outcome.method is Candidate.MATRIX_FREE
        self._final = Field(solved.slab.mesh, solver.space.element, solved.primal.end[..., 0])

    def solution(self, sweep: Sweep) -> FlowSolution:
        velocity = Velocity(sweep.grid, self._sampling.element, self._enriched_level.factory.time, self._primal)
        enriched_velocity = velocity
        if sweep.enriched is not None:
            enriched_velocity = replace(velocity, values=self._enriched)
        return FlowSolution(
            sweep=sweep,
            velocity=velocity,
            enriched_velocity=enriched_velocity,
            final=self._final,
            iterations=self._iterations,
            is_inexact=self._is_inexact,
        )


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
    write_field(_on_roots(solved.velocity.at()), flow.symbol)
    return SolvedFlow(solution, flow.symbol, solved.iterations)


def _on_a_mesh_that_works(subproblem: FlowSubproblem) -> FlowSolution:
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
