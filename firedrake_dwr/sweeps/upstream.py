"""A subproblem whose solution others read, on its own forest and slabs and in its own degrees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..algebra.plan import Candidate, SolverOptions
from ..forms.links import sources_in
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..kernels.rules import Rule
from ..kernels.snapshot import Snapshot
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.new_forest import forest_on
from ..slabs.lessons import Lessons
from ..slabs.level import Level
from ..slabs.solver_cache import SolverCache
from ..spaces.cell_solution import CellSolution
from ..spaces.field import Field
from ..spaces.time_basis import STEADY, time_basis
from ..storage import MemoryBudget, Store
from .forward import Accuracies, SolvedSlab, Sweep, solve_forward
from .guesses import guess_from
from .impulses import Impulses
from .marching import Progress, silently
from .outputs import LeadingFields, Output
from .record import Upstream
from .subproblem import Coefficients, Subproblem

Visitors = Sequence[Callable[[SolvedSlab], None]]


@dataclass(frozen=True, kw_only=True)
class UpstreamSolution:
    """A subproblem upstream on one grid.

    Attributes:
        sweep: Its unknown on all slabs.
        output: What its readers get of u_h. It is in the enriched degrees, in which their ∂L/∂v loads its dual exactly.
        enriched_output: What they get of u⁺; or `output`, if it was not solved in the enriched degrees.
        final: All its fields at the last time.
        iterations: The most that a slab's Krylov solve took.
        is_inexact: Whether some slab's solve stopped at an `Accuracy`.
    """

    sweep: Sweep
    output: CellSolution
    enriched_output: CellSolution
    final: Field
    iterations: int
    is_inexact: bool


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a run sets for a subproblem upstream.

    Attributes:
        name: Its name in the budget and in messages.
        source: The user's object, for which its symbols stand.
        forests: The forests of the meshes that the run has read already.
        time_degree: The r of dG(r). With None it is solved at the start of its one slab.
        rise: How far the planner has raised its degree in space.
        check_rise: How far a check raises both its degrees beyond that.
        size_factor: As in a `Resolution`.
        layers_count: Whether its readers hold its slopes so that a layer counts, however thin.
        solvers: What the run asks of all its solvers. PETSc options are not passed on.
        lessons: The run's.
        controls: The fields in which the run takes derivatives.
    """

    name: str = "flow"
    source: Any = None
    forests: dict[Any, Forest] | None = None
    time_degree: int | None = None
    rise: int = 0
    check_rise: int = 0
    size_factor: float = 1.0
    layers_count: bool = False
    solvers: SolverOptions | None = None
    lessons: Lessons | None = None
    controls: Sequence[Any] = ()


class UpstreamSubproblem(Subproblem):
    """An equation in given degrees, and in one more for its dual. It keeps its last solution.

    Attributes:
        output: The linear map from its unknown to what its readers get.
    """

    prefix = "dwr_upstream_"
    """The prefix of its PETSc options on the command line."""

    def __init__(self, equation: WeakForm, setting: Setting | None = None) -> None:
        self.equation = equation
        self.setting = setting = setting or Setting()
        self.phase = setting.name
        self.adjoint_phase = f"dual {setting.name}"
        self.steady = setting.time_degree is None
        self.is_reference = setting.check_rise > 0
        snapshot = Snapshot(setting.forests, equation.constants, setting.controls)
        if equation.mesh not in snapshot.forests:
            snapshot.forests[equation.mesh] = forest_on(equation.roots)
        snapshot.take([*self.expressions(), *equation.terms.stored], equation.u)
        self.forest = snapshot.forests[equation.mesh]
        self.primal = SolverCache(self._primal_level(snapshot), setting.lessons or Lessons())
        p, r = self.primal.level.degrees
        self._add_levels_above(self.primal.level.in_degrees((p + 1, r + 1), setting.size_factor))
        self.output = self._output()
        self._last: UpstreamSolution | None = None
        self._guess: Field | None = None

    def _primal_level(self, snapshot: Snapshot) -> Level:
        equation = self.equation
        setting = self.setting
        p = equation.element.degree + setting.rise + setting.check_rise
        time = STEADY if setting.time_degree is None else time_basis(setting.time_degree + setting.check_rise)
        rule = Rule(p + 3, time.points(time.degree + 4), effort=1)
        own = SolverOptions.of(self._solver_parameters)
        as_written = Level(
            name=setting.name,
            equation=equation,
            terms=equation.terms,
            element=equation.element,
            time=time,
            rule=rule,
            inputs=Inputs(equation.mesh, rule.space, snapshot, rule.time),
            options=replace(setting.solvers or own, given=own.given, prefix=self.prefix),
            is_instant=self.steady,
            is_correction=True,
        )
        # The stabilisation shrinks as the problem's own does, with the degree and in a check.
        factor = max(equation.element.degree, 1) / max(equation.element.degree + setting.rise, 1)
        if setting.check_rise:
            factor *= setting.size_factor / setting.check_rise
        return as_written.in_degrees((p, time.degree), factor)

    @property
    def _solver_parameters(self) -> Any:
        return None

    def _output(self) -> Output:
        return LeadingFields(self.enriched.level.element, len(self.equation.element.blocks))

    def with_setting(self, **changes: Any) -> UpstreamSubproblem:
        """A new subproblem for its equation, with some of its `Setting` changed."""
        other = type(self)(self.equation, replace(self.setting, **changes))
        other._guess = self._guess
        return other

    def stored(self, solution: UpstreamSolution, budget: MemoryBudget) -> Upstream:
        """What a record keeps of it."""
        u_h = Impulses(self).removed(solution.sweep, budget)
        fields = len(self.setting.source.element.blocks)
        return Upstream(name=self.setting.name, solution=u_h, fields=fields, rise=self.setting.rise)

    def could_have_stored(self, earlier: Upstream) -> bool:
        """Whether a stored solution has its fields, in some degree."""
        element = earlier.solution.element
        return not earlier.is_flow and element is self.equation.element.with_degree(element.degree)

    def start_from(self, earlier: Upstream, forest: Forest) -> None:
        """Let Newton's method start from a stored solution on the next grid's forest, if the equation is steady."""
        if self.steady and not self.equation.linear:
            field = self._whole(earlier.solution.at(earlier.solution.grid.times[0]))
            self._guess = replace(field, mesh=LeafMesh(forest, field.mesh.leaves))

    def _whole(self, stored: Field) -> Field:
        """All fields of the unknown, from those that a record keeps."""
        return stored

    def start_forward(self, enrich: bool, budget: MemoryBudget) -> None:
        super().start_forward(enrich, budget)
        self.enriched.release()

    def end_adjoint(self) -> None:
        """The factors stay, and serve the dual of each loop until its grid changes."""

    def solve(
        self,
        grid: Grid,
        coefficients: Coefficients | None = None,
        *,
        enrich: bool = False,
        guess: Field | None = None,
        budget: MemoryBudget | None = None,
        progress: Progress = silently,
        visitors: Visitors = (),
        inspectors: Visitors = (),
        accuracies: Accuracies | None = None,
    ) -> UpstreamSolution:
        """`solve_forward`, unless the last solution had the same grid and data, and has all that is asked for."""
        coefficients = (coefficients or Coefficients()).of(sources_in(self.expressions()))
        if not self._has_solved(grid, coefficients, enrich) or self._was_matrix_free(accuracies):
            self._last = None  # Frees its memory for the new one.
            budget = budget or MemoryBudget(self.forest.comm)
            outputs = _Outputs(self.output, self.enriched.level, budget)
            sweep = solve_forward(
                self,
                grid,
                coefficients,
                budget=budget,
                progress=progress,
                visitors=[outputs, *visitors],
                inspectors=inspectors,
                enrich=enrich,
                guess=guess_from(guess or self._guess),
                accuracies=accuracies,
            )
            self._last = outputs.solution(sweep)
            if self.steady and not self.equation.linear:
                self._guess = self._last.final
        assert self._last is not None
        return self._last

    @property
    def last_solution(self) -> UpstreamSolution | None:
        return self._last

    def _was_matrix_free(self, accuracies: Accuracies | None) -> bool:
        """Whether the last solution was accurate enough only for other weights."""
        return accuracies is not None and self._last is not None and self._last.is_inexact

    def _has_solved(self, grid: Grid, coefficients: Coefficients, enrich: bool) -> bool:
        if self._last is None:
            return False
        sweep = self._last.sweep
        is_same = sweep.grid.equals(grid) and sweep.coefficients == coefficients
        return is_same and (sweep.enriched is not None or not enrich)


class _Outputs:
    """A visitor of a forward sweep that keeps what the readers get on every slab."""

    def __init__(self, output: Output, enriched: Level, budget: MemoryBudget) -> None:
        self._output = output
        self._enriched_level = enriched
        self._primal = Store(budget)
        self._enriched = Store(budget)
        self._iterations = 0
        self._is_inexact = False

    def __call__(self, solved: SolvedSlab) -> None:
        solver = solved.primal.solver
        embedded = solver.level.embed(self._enriched_level, solved.primal.cells)
        self._primal.append(self._output(solved.slab, embedded))
        if solved.enriched is not None:
            self._enriched.append(self._output(solved.slab, solved.enriched.cells, is_enriched=True))
        outcome = solved.primal.outcome
        assert outcome is not None
        self._iterations = max(self._iterations, outcome.iterations)
        self._is_inexact |= outcome.method is Candidate.MATRIX_FREE
        self._final = Field(solved.slab.mesh, solver.space.element, solved.primal.end[..., 0])

    def solution(self, sweep: Sweep) -> UpstreamSolution:
        output = CellSolution(sweep.grid, self._output.element, self._enriched_level.factory.time, self._primal)
        return UpstreamSolution(
            sweep=sweep,
            output=output,
            enriched_output=output if sweep.enriched is None else replace(output, values=self._enriched),
            final=self._final,
            iterations=self._iterations,
            is_inexact=self._is_inexact,
        )
