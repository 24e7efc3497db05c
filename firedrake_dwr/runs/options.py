"""The keyword arguments of a run, and what is made of them once they are checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from ..adaptivity.markings.greedy import Greedy
from ..adaptivity.refinement import Marking
from ..adaptivity.stopping import MAX_DOFS, MAX_LOOPS, Limits
from ..algebra.plan import SolverOptions
from ..arguments import flag, whole_number
from ..estimates.estimators import EnrichedDual, Estimator
from ..estimates.paper_estimator import PaperEstimator
from ..forms.controls import Controls
from ..forms.goals import Goal
from ..forms.problem import Problem
from ..memory import job_memory
from ..output.folder import Output
from ..output.result import Result, record_of
from ..sweeps.discretisation import Discretisation, Resolution
from ..sweeps.record import Record
from . import arguments, sizes


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """How a run estimates and refines; `RefinementPlanner` describes the fields. `forward` takes the defaults."""

    estimator: Estimator | None = None
    limits: Limits = Limits(absolute=None, relative=None, loops=1, dofs=MAX_DOFS)
    marking: Marking | None = None
    adapts_degrees: bool | None = False
    has_aim: bool = False
    max_depth: int | None = 0
    anisotropic: bool = False
    start: Record | None = None


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the user has given them. `solve` describes each."""

    time_degree: int = 1
    tolerance: float | Sequence[float] | None = None
    relative_tolerance: float | Sequence[float] | None = None
    max_loops: int | None = None
    max_dofs: float | None = None
    max_depth: int | None = None
    dual_degrees: tuple[int, int] | None = None
    quadrature: tuple[int, int] | None = None
    estimator: EnrichedDual | PaperEstimator | None = None
    marking: Marking | None = None
    adapt_degrees: bool | None = None
    anisotropic: bool = True
    start: Result | None = None
    solver_parameters: Mapping[str, Any] | None = None
    output: Output | str | PathLike | None = None
    memory: float | None = None

    def limits(self, goals: int) -> Limits:
        loops = self.max_loops
        if loops is None:
            is_single = self.tolerance is None and self.relative_tolerance is None and self.max_dofs is None
            loops = 1 if is_single else MAX_LOOPS
        return Limits(
            absolute=arguments.tolerances(self.tolerance, goals, "tolerance"),
            relative=arguments.tolerances(self.relative_tolerance, goals, "relative_tolerance"),
            loops=whole_number(loops, 1, "max_loops"),
            dofs=arguments.not_negative(MAX_DOFS if self.max_dofs is None else self.max_dofs, "max_dofs"),
            given=tuple(name for name, value in vars(self).items() if value is not None and value is not False),
        )

    def adaptation(self, limits: Limits) -> Adaptation:
        estimator = self.estimator or EnrichedDual()
        if not isinstance(estimator, EnrichedDual | PaperEstimator):
            raise TypeError(f"estimator must be EnrichedDual() or PaperEstimator(), not {estimator!r}.")
        marking = self.marking
        if marking is not None and (not callable(marking) or isinstance(marking, type)):
            raise TypeError(
                f"marking must be an object such as Greedy(), or a function of the indicators, not {marking!r}."
            )
        if marking is None and estimator.needs_patches:
            marking = Greedy()
        return Adaptation(
            estimator=estimator,
            limits=limits,
            marking=marking,
            adapts_degrees=None if self.adapt_degrees is None else flag(self.adapt_degrees, "adapt_degrees"),
            has_aim=limits.may_be_met or self.max_loops is None,
            max_depth=None if self.max_depth is None else whole_number(self.max_depth, 0, "max_depth"),
            anisotropic=flag(self.anisotropic, "anisotropic"),
            start=None if self.start is None else record_of(self.start, "start"),
        )

    def discretisation(
        self,
        problem: Problem,
        goals: list[Goal],
        times: np.ndarray,
        adaptation: Adaptation,
        controls: Controls | None = None,
        least_points: int = 1,
    ) -> Discretisation:
        """Checks the degrees and the sizes, and sets their defaults.

        The problem is a snapshot. The default rule has at least so many points in each direction of space.
        """
        p = problem.element.degree
        if problem.steady:
            r = 0
            one_higher = p + 1, 0
        else:
            r = whole_number(self.time_degree, 0, "time_degree")
            one_higher = p + 1, r + 1
        q, s = one_higher
        if self.dual_degrees is not None:
            q, s = arguments.pair(self.dual_degrees, one_higher, "dual_degrees", "above the primal degree")
        # Beyond what the mass matrix needs: one point in space and two in time, for data that is no polynomial.
        points = max(q + 2, least_points), s + 3
        if self.quadrature is not None:
            points = arguments.pair(self.quadrature, one_higher, "quadrature", "more points than the degree")
        if problem.steady:
            s = 0
            points = points[0], 1
        estimator = adaptation.estimator
        highest = (p, r) if estimator is None else (q, s)
        asked_by_measures = max(term.least_degree for term in problem.written_terms) // 2 + 1
        sizes.check_degrees(problem.element, highest, (max(points[0], asked_by_measures), points[1]))
        most_dofs = np.inf if estimator is None else adaptation.limits.dofs
        sizes.check_first_grid(problem, len(times) - 1, r, highest, most_dofs)
        solvers = SolverOptions.of(self.solver_parameters)
        memory = min(solvers.limits.memory, job_memory(problem.mesh.comm))
        resolution = Resolution(
            degrees=(p, r),
            dual_degrees=(q, s),
            quadrature=points,
            subdivides=self.quadrature is None,
            size_factor=1.0 if estimator is None else estimator.size_factor,
            anisotropic=adaptation.anisotropic,
            solvers=replace(solvers, limits=replace(solvers.limits, memory=memory)),
            controls=() if controls is None else tuple(field for fields in controls.fields for field in fields),
        )
        return Discretisation(problem, goals, times, resolution)
