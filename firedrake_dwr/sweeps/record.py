"""What a finished loop leaves. None of it changes once it is made."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from ..interop.controls import ControlValues
from ..meshes.grid import Grid, Grids
from ..slabs.lessons import Lessons
from ..spaces.cell_solution import CellSolution
from ..spaces.element import Element
from ..spaces.field import Field
from ..storage import Store
from .curve_values import CurveValues, Entries
from .fit_statistics import FitStatistics
from .local_errors import LocalErrors, absolute_sum, added
from .solution import Solution

PER_GOAL = ("value", "estimate", "uncertainty", "eta_time", "eta_space", "eta_flow")
NOT_COMPUTED = np.zeros(0)
PerGoal = TypeVar("PerGoal")
Other = TypeVar("Other")


@dataclass(frozen=True, kw_only=True)
class Loop(Generic[PerGoal]):
    """One row of a run's history.

    In a record the fields in `PER_GOAL` are arrays over the goals, and empty if they were not computed. In a result
    each is a float, a tuple for a list of goals, or None. There a `Curve` has arrays as its value and its estimate.

    Attributes:
        slabs: The number of slabs.
        max_cells: The most cells on one slab.
        cells: The cells on all slabs together.
        dofs: The primal space-time unknowns: with the Dirichlet ones, without the hanging ones.
        flow_cells: The cells of all that is upstream, on all its slabs together.
        value: J(u_h).
        estimate: The estimate of J(u) − J(u_h): the sum of the next three.
        eta_time: The part that the time steps cause.
        eta_space: The part that the meshes cause.
        eta_flow: The part that the steps and meshes of all that is upstream cause.
        seconds: The loop's time on the clock.
        uncertainty: The bound within which |J(u) − J(u_h)| lies.
        degree: The highest degree in space.
        time_degree: The r of dG(r).
        flow_slabs: The slabs of all that is upstream.
    """

    slabs: int
    max_cells: int
    cells: int
    dofs: int
    flow_cells: int
    value: PerGoal
    estimate: PerGoal
    eta_time: PerGoal
    eta_space: PerGoal
    eta_flow: PerGoal
    seconds: float
    uncertainty: PerGoal
    degree: int
    time_degree: int
    flow_slabs: int

    def __getitem__(self, name: str) -> Any:
        return asdict(self)[name]

    def mapped(self, function: Callable[[PerGoal], Other]) -> Loop[Other]:
        """The row with a function applied to each field in `PER_GOAL`."""
        columns = {column.name: getattr(self, column.name) for column in fields(Loop)}
        changed: dict[str, Any] = {name: function(columns[name]) for name in PER_GOAL}
        return Loop(**columns | changed)


@dataclass(frozen=True, kw_only=True)
class Row(Loop[np.ndarray]):
    """A loop in a record. A `Curve` has its largest size as its value, and its largest error as its estimate.

    Attributes:
        curves: The entries of each goal that is a curve, by its number.
    """

    curves: Mapping[int, CurveValues] = field(default_factory=dict)

    @classmethod
    def of(cls, loop: Loop[np.ndarray]) -> Row:
        return cls(**vars(loop))

    @property
    def entries(self) -> list[Entries]:
        """`value`, with all the entries of each curve."""
        return [self.curves[goal].primal if goal in self.curves else value for goal, value in enumerate(self.value)]


class CheckStatus(Enum):
    PENDING = auto()
    """No tolerance has come within reach yet, so the check has not been asked for."""
    DONE = auto()
    IMPOSSIBLE = auto()
    """Its solve failed, or would be too large."""
    FROM_BELOW = auto()
    """A solve in lower degrees has stood in for it."""


@dataclass(frozen=True)
class Check:
    """The saturation check of one goal in one loop. Once it is done, `defect` is J(u⁺⁺) − (value + estimate).

    One from below has `gain`, which is J(u_h) − J(u⁻) for the solution u⁻ in one degree less.
    """

    status: CheckStatus = CheckStatus.PENDING
    defect: float = 0.0
    gain: float = 0.0

    @property
    def is_pending(self) -> bool:
        return self.status is CheckStatus.PENDING


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """Where a goal's quantity has its maximum, or reaches its level, or comes closest to that.

    Attributes:
        time: None in a steady problem.
        point: None unless the quantity is an expression over space.
        level: The quantity's value there.
        is_maximum: Whether the goal is a `Maximum`.
        course: [time or value, sample] of the quantity; None in a steady problem.
    """

    time: float | None
    point: tuple[float, ...] | None
    level: float
    is_maximum: bool
    course: np.ndarray | None


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a loop has found of a goal besides its value.

    Attributes:
        event: The event of its one `Maximum` or `Crossing`.
        remark: A clause for a run that does not converge.
        is_undefined: Whether it may have no value, like a level that is not reached. Its uncertainty is then infinite.
        is_final: Whether no finer grid is expected to change that.
    """

    event: Event | None = None
    remark: str = ""
    is_undefined: bool = False
    is_final: bool = False


@dataclass(frozen=True)
class Past:
    """The loops before the present one: the row of each, and its check of each goal."""

    loops: tuple[Row, ...] = ()
    checks: tuple[tuple[Check, ...], ...] = ()

    def without_last(self) -> Past:
        return Past(self.loops[:-1], self.checks[:-1])

    def of_first_goal(self) -> Past:
        return Past(
            tuple(Row.of(loop.mapped(lambda numbers: numbers[:1])) for loop in self.loops),
            tuple(checks[:1] for checks in self.checks),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """What a loop has found for one subproblem.

    Attributes:
        grid: The subproblem's own slabs and meshes.
        steady: Whether that is a single slab which cannot be bisected.
        indicators: The DWR indicators, with their signs. None if the run makes no estimate.
        source_errors: The sizes of the errors that DWR cannot see, by the name of their `ErrorSource`. Those that
            vanish are left out. None if the sources were not examined.
        duals: The free values of z for the goals that the check, a source or the output needs. A resumed run has none.
        by_smoothing: [goal], or one for all: about what each would gain on walls without the kinks of a polygon.
    """

    grid: Grid
    steady: bool
    indicators: LocalErrors | None = None
    source_errors: dict[str, LocalErrors] | None = None
    duals: Sequence[Store] = ()
    by_smoothing: np.ndarray | float = 0.0

    @cached_property
    def unseen(self) -> LocalErrors:
        """The sum of `source_errors`."""
        assert self.indicators is not None
        nothing = LocalErrors.zero(len(self.indicators.steps), self.grid)
        return added([nothing, *(self.source_errors or {}).values()])

    def scaled(self, factor: float) -> Part:
        """The errors of a multiple of its one goal."""
        assert self.indicators is not None
        factors = np.array([factor])
        sources = {name: errors.scaled(abs(factors)) for name, errors in (self.source_errors or {}).items()}
        indicators = self.indicators.scaled(factors)
        return replace(self, indicators=indicators, source_errors=sources, by_smoothing=factor * self.by_smoothing)

    def with_more(self, name: str, errors: LocalErrors) -> Part:
        """With errors added to those of a source."""
        known = self.source_errors or {}
        if not errors.absolute_sum().any():
            return self
        if name in known:
            errors = added([known[name], errors])
        return replace(self, source_errors=known | {name: errors})


@dataclass(frozen=True, kw_only=True, eq=False)
class Upstream:
    """The solution of a subproblem upstream.

    Attributes:
        name: Its name in the budget and in messages.
        solution: A problem's u_h, or a flow's velocity.
        fields: As in a `Record`.
        rise: How far its degree in space is above the user's.
    """

    name: str
    solution: Solution | CellSolution
    fields: int = 1
    rise: int = 0

    @property
    def is_flow(self) -> bool:
        return isinstance(self.solution, CellSolution)

    @cached_property
    def on_cells(self) -> CellSolution:
        return self.solution if isinstance(self.solution, CellSolution) else self.solution.on_cells()

    def at(self, time: float) -> Field:
        """The user's fields, or the velocity, at an instant."""
        return self.solution.at(time).leading(self.fields)


def parts_of_estimate(parts: Sequence[Part]) -> dict[str, np.ndarray]:
    """[goal] for "eta_time", "eta_space" and "eta_flow"; empty if the parts have no indicators."""
    indicators = [part.indicators for part in parts if part.indicators is not None]
    if not indicators:
        return dict.fromkeys(["eta_time", "eta_space", "eta_flow"], NOT_COMPUTED)
    of_problem, *of_flow = indicators
    eta_flow = sum((errors.in_time() + errors.in_space() for errors in of_flow), np.zeros(len(of_problem.steps)))
    return {"eta_time": of_problem.in_time(), "eta_space": of_problem.in_space(), "eta_flow": eta_flow}


@dataclass(frozen=True, kw_only=True)
class Record:
    """The last loop whole, and a row for each loop so far.

    Attributes:
        goals: The goals' names.
        goal_is_error: For each goal, whether its value is itself the error, as that of `L2Error` is.
        magnitudes: For each goal, the size to which a relative tolerance refers.
        findings: For each goal, what else the last loop has found; or nothing at all.
        goals_as_list: Whether the user gave them as a list, and so gets tuples.
        history: A row for each loop.
        checks: The last loop's saturation check of each goal.
        earlier_checks: The checks of each loop before.
        primal: u_h.
        dual: z of the first goal, if it is kept for the output.
        upstream: The solution of each subproblem that the problem reads, however indirectly.
        parts: The problem's, and then those of the subproblems upstream.
        lessons: What the run has learnt from its solves so far.
        resolves_diffusion: False if a diffusion has layers that are thinner than the cells, which no estimate sees.
        fields: The number of the user's fields. The rates of those with second time derivatives follow them.
        dropped_source: The share of a floating field's loads that the null space has taken. It is not stored.
        gradients: For each of the user's goals, its derivative in each control. Only a run's last record has them.
        optimum: The controls that `minimise` has found. Each then also counts as a goal, after the user's one.
        statistics: What the noise in a `Misfit` leaves unknown of those. Only a fit's last record has them.
    """

    goals: tuple[str, ...]
    goal_is_error: tuple[bool, ...]
    magnitudes: tuple[float, ...]
    findings: tuple[Finding, ...] = ()
    goals_as_list: bool = False
    history: tuple[Row, ...]
    checks: tuple[Check, ...]
    earlier_checks: tuple[tuple[Check, ...], ...]
    primal: Solution
    dual: Solution | None = None
    upstream: tuple[Upstream, ...] = ()
    parts: tuple[Part, ...]
    lessons: Lessons = field(default_factory=Lessons)
    resolves_diffusion: bool = True
    fields: int = 1
    dropped_source: float = 0.0
    gradients: Sequence[Sequence[ControlValues]] = ()
    optimum: Sequence[ControlValues] = ()
    statistics: FitStatistics | None = None

    @property
    def steady(self) -> bool:
        """Whether the problem has one slab, from 0 to 1, in degree zero."""
        return self.parts[0].steady

    @property
    def has_estimate(self) -> bool:
        return self.parts[0].indicators is not None

    @property
    def indicators(self) -> list[LocalErrors]:
        """The DWR indicators of each part."""
        return [part.indicators for part in self.parts if part.indicators is not None]

    @property
    def past(self) -> Past:
        """All its loops, as the next one inherits them."""
        return Past(self.history, (*self.earlier_checks, self.checks))

    @property
    def is_undefined(self) -> np.ndarray:
        """[goal]: see `Finding`."""
        return np.array([finding.is_undefined for finding in self.findings] or [False] * len(self.goals), dtype=bool)

    @property
    def is_control(self) -> np.ndarray:
        """[goal]: whether it stands for a control of the `optimum`."""
        return np.arange(len(self.goals)) >= len(self.goals) - len(self.optimum)

    @property
    def standard_errors(self) -> list[np.ndarray]:
        """For each control of the `optimum`, in its shape; none if there is no covariance."""
        if self.statistics is None or self.statistics.covariance is None:
            return []
        return self.statistics.standard_errors([np.shape(control.as_value(None)) for control in self.optimum])

    @property
    def awaits_check(self) -> bool:
        return self.resolves_diffusion and any(check.is_pending for check in self.checks)

    def with_more(self, source: str, errors: Sequence[LocalErrors], first: int = 0) -> Record:
        """With errors of a source added to its parts, from the `first` on. A goal with one may yet get a value."""
        parts = list(self.parts)
        for number, more in enumerate(errors, first):
            parts[number] = parts[number].with_more(source, more)
        pairs = zip(self.findings, absolute_sum(errors), strict=False)
        findings = tuple(replace(finding, is_final=False) if size else finding for finding, size in pairs)
        return replace(self, parts=tuple(parts), findings=findings)

    def with_defects(self, defects: np.ndarray) -> Record:
        """With the outcome of the checks that were pending. A defect that is not finite is no evidence."""
        checks = list(self.checks)
        for goal, defect in enumerate(defects.tolist()):
            if checks[goal].is_pending:
                if np.isfinite(defect):
                    checks[goal] = Check(CheckStatus.DONE, defect)
                else:
                    checks[goal] = Check(CheckStatus.IMPOSSIBLE)
        return replace(self, checks=tuple(checks))

    def with_gains(self, gains: np.ndarray) -> Record:
        """With a check from below in place of those that were pending."""
        pairs = zip(self.checks, gains.tolist(), strict=True)
        checks = (Check(CheckStatus.FROM_BELOW, gain=gain) if check.is_pending else check for check, gain in pairs)
        return replace(self, checks=tuple(checks))

    def without_gains(self) -> Record:
        """With its checks from below pending again."""
        checks = (Check() if check.status is CheckStatus.FROM_BELOW else check for check in self.checks)
        return replace(self, checks=tuple(checks))

    def has_check(self, status: CheckStatus) -> np.ndarray:
        """[goal]: whether its check has that status."""
        return np.array([check.status is status for check in self.checks], dtype=bool)

    @property
    def saturation_defects(self) -> np.ndarray:
        """[goal]: the size of what the check has found; zero where it is not done."""
        return np.abs([check.defect for check in self.checks])

    @property
    def element(self) -> Element:
        """The element of the user's fields."""
        return self.primal.element.leading(self.fields)

    def at(self, time: float) -> Field:
        """The user's fields at an instant."""
        return self.primal.at(time).leading(self.fields)

    @property
    def grids(self) -> Grids:
        """What the last loop was solved on."""
        degrees = self.primal.element.degree, self.primal.time.degree
        return Grids.of([part.grid for part in self.parts], degrees, tuple(own.rise for own in self.upstream))

    @property
    def has_needed_rescue(self) -> bool:
        """Whether Newton's method alone has not been enough for u_h in its present degrees."""
        return self.lessons.of("primal", self.grids.degrees).rescuer is not None

    @property
    def velocity(self) -> CellSolution | None:
        """The velocity of the first flow upstream, if there is one."""
        return next((own.on_cells for own in self.upstream if own.is_flow), None)

    def of_upstream(self, number: int) -> Record:
        """The record that a problem upstream would leave alone on its last grid, with no goals."""
        own = self.upstream[number]
        solution = own.solution
        assert isinstance(solution, Solution)
        grid = solution.grid
        row = replace(
            Row.of(self.history[-1].mapped(lambda _: NOT_COMPUTED)),
            slabs=len(grid),
            max_cells=len(grid.largest),
            cells=grid.cells,
            dofs=grid.forest.comm.allreduce(sum(solution.values[slab].size for slab in range(len(grid)))),
            degree=solution.element.degree,
            time_degree=solution.time.degree,
            flow_cells=0,
            flow_slabs=0,
        )
        return Record(
            goals=(),
            goal_is_error=(),
            magnitudes=(),
            history=(row,),
            checks=(),
            earlier_checks=(),
            primal=solution,
            parts=(Part(grid=grid, steady=self.parts[1 + number].steady),),
            fields=own.fields,
        )

    @property
    def upstream_in_time(self) -> list[Upstream]:
        """The solutions upstream that change in time."""
        return [own for own, part in zip(self.upstream, self.parts[1:], strict=True) if not part.steady]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a run's tolerances and limits make of a record. It is not `final` while the run goes on."""

    converged: bool
    reason: str
    final: bool = True
