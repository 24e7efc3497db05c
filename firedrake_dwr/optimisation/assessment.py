"""An optimum on one loop's grids, as a record in which each control is a further goal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..adaptivity.passes import Passes
from ..errors import SolveError
from ..estimates.drift import size_of_parts
from ..estimates.localisation import quotient
from ..estimates.saturation import SaturationCheck
from ..estimates.sources.optimiser import Optimiser
from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import CheckStatus, Part, Past, Record, parts_of_estimate
from .control_errors import Change, with_control_rows
from .descent import Minimum
from .hessian import Point
from .reduced_goal import ReducedGoal
from .remarks import findings_on, names_of
from .vector import ControlVector


class GridsChanged(Exception):
    """An estimate has needed shorter steps, so the optimum is not yet that of the loop's grids."""


@dataclass(eq=False)
class _Estimate:
    """A plain loop at some coordinates, with its record of the goal alone."""

    y: np.ndarray
    passes: Passes
    record: Record


class Assessment:
    """Making one estimates the goal's error at the optimum, and at a neighbour for each control. Collective.

    Args:
        passes: The passes of a plain loop, at any controls.
        goal: j. Where `GridsChanged` is raised, it has the new grids.
        minimum: The minimum of j.
        vector: The controls.
        past: The loops before.

    Attributes:
        centre: The estimate at the optimum.
    """

    neighbourhood = 3e-3
    """A neighbour's distance, as a share of the controls' sizes. The indicators are smooth, but have few digits."""
    max_contraction = 0.9
    """The slowest contraction of Newton's method that the check assumes. A slower one tells of a chance estimate."""
    unknown_share = 0.2
    """If the goal's estimate is this share of it, the minimum may be a dent that only a coarse grid has."""

    def __init__(self, passes: Passes, goal: ReducedGoal, minimum: Minimum, vector: ControlVector, past: Past) -> None:
        self._passes = passes
        self._goal = goal
        self._minimum = minimum
        self._vector = vector
        self._past = past
        self.centre = self._estimate(minimum.point.y)
        self._stored = vector.stored(self.centre.passes.discretisation.inputs.snapshot)
        self._findings = findings_on(minimum, vector, past, self.centre.record.findings[0])
        self._is_sure = np.array([not finding.is_undefined for finding in self._findings])
        self._directions = self._directions_of_errors()
        self._steps = np.zeros(len(self._findings))
        """[control]: its neighbour lies at this multiple of the direction along which its error is the goal's slope."""
        self._neighbours: dict[int, _Estimate] = {}
        for number in np.flatnonzero(self._is_sure).tolist():
            direction = -minimum.hessian.solve(vector.along(number, self._directions), minimum.point)
            self._steps[number] = vector.coordinates.difference_step(minimum.point.y, direction, self.neighbourhood)
            y = minimum.point.y + self._steps[number] * direction
            self._neighbours[number] = self._estimate(y, keep_dual=False, follows_transients=False)

    def _estimate(self, y: np.ndarray, **changes: Any) -> _Estimate:
        goal = self._goal
        passes = replace(self._passes, discretisation=goal.posed(y), controls=None, **changes)
        record = passes.record_on(goal.grids, self._past.of_first_goal(), goal.guess)
        if not record.grids.equals(goal.grids):
            goal.grids = record.grids
            raise GridsChanged
        return _Estimate(y, passes, record)

    def _directions_of_errors(self) -> np.ndarray:
        """[entry], with the norm one for each control. One of several entries goes as the dual's degrees move it."""
        coordinates = self._vector.coordinates
        directions = coordinates.units
        has_several = self._is_sure & (coordinates.counts > 1)
        if has_several.any():
            discretisation = self.centre.passes.discretisation
            enriched = discretisation.raised(discretisation.enriched, upstream_rise=1)
            shift = self._shift(self._goal.in_higher_degrees(self.centre.y, enriched, self.centre.record.primal))
            has_direction = has_several & (coordinates.lengths(shift) > 0)
            directions = np.where(has_direction[coordinates.owner], shift, directions)
        return directions / self._vector.norms(directions)[coordinates.owner]

    def _shift(self, other: Point) -> np.ndarray:
        """[entry]: how far the optimum moves if its gradient changes to that of another point."""
        point = self._minimum.point
        return -self._minimum.hessian.solve(other.gradient - point.gradient, point)

    def _estimated_shift(self, parts: Sequence[Part]) -> np.ndarray:
        """[entry]: from the optimum on the loop's grids to the true one, by the indicators of each control."""
        estimates = np.sum(list(parts_of_estimate(parts).values()), axis=0)[1:]
        return (self._is_sure * estimates)[self._vector.coordinates.owner] * self._directions

    def record(self) -> Record:
        """Its last row still lacks the uncertainty."""
        vector = self._vector
        centre = self.centre.record
        parts = self._parts()
        values = vector.measures(self.centre.y)
        best = vector.measures(self.centre.y + self._minimum.step + self._estimated_shift(parts))
        estimates = np.where(self._is_sure, best - values, np.nan)
        last = centre.history[-1]
        numbers: dict[str, Any] = {
            "value": np.append(last.value, values),
            "estimate": np.append(last.estimate, estimates),
        }
        numbers |= parts_of_estimate(parts)
        return replace(
            centre,
            goals=(*centre.goals, *names_of(vector)),
            goal_is_error=(False,) * (1 + len(values)),
            magnitudes=(*centre.magnitudes, *values.tolist()),
            findings=(*centre.findings, *self._findings),
            history=(*self._past.loops, replace(last, **numbers)),
            checks=centre.checks * (1 + len(values)),
            earlier_checks=self._past.checks,
            parts=parts,
            optimum=self._stored,
        )

    def _parts(self) -> tuple[Part, ...]:
        errors = self._goal.errors
        changes: list[Change | None] = [None] * len(self._steps)
        for number, neighbour in self._neighbours.items():
            changes[number] = Change(errors(self.centre.record), errors(neighbour.record), self._steps[number])
        problem, *flows = with_control_rows(self.centre.record.parts, changes)
        slabs = len(problem.grid)
        left = np.append(0, self._vector.norms(self._minimum.step))
        on_slabs = LocalErrors.of_steps(np.outer(left, np.full(slabs, 1 / slabs)), problem.grid)
        return problem.with_more(Optimiser.name, on_slabs), *flows

    def check_sources(self) -> None:
        """Adds to each estimate the errors that are too dear to measure in every loop."""
        for estimate in self.centre, *self._neighbours.values():
            self._vector.assign(estimate.y)
            estimate.record = estimate.passes.check_sources(estimate.record)

    def saturation_defects(self, record: Record) -> np.ndarray:
        """The defects of the goal and of each control in a record; infinite where there is no evidence."""
        self._vector.assign(self.centre.y)
        (of_goal,) = self.centre.passes.check_saturation(self.centre.record).checks
        if of_goal.status is CheckStatus.DONE:
            try:
                return np.append(of_goal.defect, self._defects_of_controls(record))
            except (SolveError, ValueError) as error:
                self._passes.notify(f"In loop {len(record.history)}, {error}. The estimate stays unchecked.")
        return np.full(len(record.goals), np.inf)

    def _defects_of_controls(self, record: Record) -> np.ndarray:
        """[control]: how far the optimum in the check's degrees lies from where the estimates put it.

        The gradient is taken at that place, so that an error of the Hessian shows too. If Newton's step there is still
        a share θ of the estimate, further steps would add up to 1/(1 − θ) times as much.
        """
        coordinates = self._vector.coordinates
        centre = self._minimum.point
        estimated = self._estimated_shift(record.parts)
        is_held = coordinates.is_held(centre.y, centre.gradient)
        y = coordinates.clipped(centre.y + np.where(is_held, 0.0, estimated))
        point = self._in_checks_degrees(y, record)
        defects = self._vector.norms(y - centre.y + self._shift(point) - estimated)
        contractions = quotient(defects, size_of_parts(record.history[-1])[1:])
        if size_of_parts(record.history[-1])[0] > self.unknown_share * abs(record.history[-1].value[0]):
            defects /= self._share_of_curvature(point, record)
        return defects / (1 - contractions.clip(max=self.max_contraction))

    def _in_checks_degrees(self, y: np.ndarray, record: Record) -> Point:
        return self._goal.in_higher_degrees(y, SaturationCheck(self._goal.posed(y)).problem, record.primal)

    def _share_of_curvature(self, point: Point, record: Record) -> float:
        """The check's curvature along Newton's step from one of its points, over the Hessian's; at most one."""
        coordinates = self._vector.coordinates
        direction = np.where(coordinates.is_held(point.y, point.gradient), 0.0, self._shift(point))
        if not direction.any():
            return 1.0
        step = coordinates.difference_step(point.y, direction, self.neighbourhood) * direction
        undone = self._shift(self._in_checks_degrees(point.y + step, record)) - self._shift(point)
        return float(np.clip(-(undone @ step) / (step @ step), 1e-12, 1))
