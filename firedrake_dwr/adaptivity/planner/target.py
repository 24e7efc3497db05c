"""How far the next step should reduce the error, and which of it a step can reduce at all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...estimates.budget import CHECK_TERMS
from ...estimates.localisation import quotient
from ...estimates.sources.sharpening import Sharpening
from ...sweeps.local_errors import LocalErrors, absolute_sum, in_directions
from ...sweeps.record import CheckStatus
from ..refinement import Refiner
from ..stopping import ToleranceCheck
from .grid_errors import GridErrors
from .options import PlannerOptions
from .rates import ProblemRates


@dataclass(frozen=True)
class ReducibleErrors:
    """The uncertainty of all goals in one set of errors, in which each goal weighs as much as its excess.

    Attributes:
        parts: For each subproblem, those of the steps and cells that may be refined.
        at_depth_limit: The sum of the others.
    """

    parts: list[GridErrors]
    at_depth_limit: float

    @property
    def in_space(self) -> float:
        return sum(float(part.on_meshes.sum()) for part in self.parts)

    @property
    def in_time(self) -> float:
        return sum(float(part.time.sum()) for part in self.parts)

    @property
    def total(self) -> float:
        return self.in_space + self.in_time


@dataclass(frozen=True)
class Target:
    """What a step is to achieve.

    Attributes:
        reduction: The factor by which the reducible errors must fall.
        must_outgrow_history: Whether the dofs must also grow so far that the run no longer looks back to blind loops.
        is_futile: Whether what the depth limit keeps is past the tolerance, and far more than the rest.
    """

    reduction: float
    must_outgrow_history: bool
    is_futile: bool


def excess(status: ToleranceCheck, options: PlannerOptions) -> np.ndarray:
    """[goal]: its uncertainty over its tolerance."""
    tolerances = status.tolerances
    if_infinite = options.failed_check * np.maximum(tolerances, status.budget.before_check)
    bounds = np.where(np.isfinite(status.bounds), status.bounds, if_infinite)
    if not any(check.status is CheckStatus.DONE for checks in status.record.earlier_checks for check in checks):
        # A front sets `sharpening` off too, until a second check on a somewhat finer grid tells it from a pulse.
        suspected = status.budget.terms.get(Sharpening.name, 0.0)
        bounds = bounds - (suspected - options.first_suspicion * tolerances).clip(min=0)
    ratios = np.divide(bounds, tolerances, out=np.full(len(bounds), np.inf), where=tolerances > 0)
    # For a goal that has no value yet, a step of the usual size may bring one.
    ratios[status.record.is_undefined] = options.no_tolerance
    return np.minimum(ratios, options.farthest if tolerances.all() else options.no_tolerance)


def reducible_errors(status: ToleranceCheck, refiner: Refiner, options: PlannerOptions) -> ReducibleErrors:
    """The budget's local errors, summed over the goals. Collective."""
    record = status.record
    most = options.meaningless * np.maximum(np.abs(record.magnitudes), status.tolerances)
    localised = [_capped(errors, most) for errors in status.budget.localised(status.saturation_defects)]
    weights = quotient(excess(status, options), absolute_sum(localised))
    parts = []
    at_depth_limit = 0.0
    for part, errors, room in zip(record.parts, localised, refiner.bisections_left(record.grids), strict=True):
        forest = part.grid.forest
        of_steps = weights @ errors.steps
        at_depth_limit += of_steps[room == 0].sum()
        space = []
        of_finest = 0.0
        for leaves, by_goal in zip(part.grid.local_leaves, errors.directions(), strict=True):
            of_cells = in_directions((weights[:, None, None] * by_goal).sum(0), refiner.limits.directions(forest))
            allowed = refiner.limits.allowed(forest, leaves)
            of_finest += of_cells[~allowed].sum()
            space.append(of_cells * allowed)
        at_depth_limit += forest.comm.allreduce(of_finest)
        parts.append(GridErrors(part.grid, of_steps * (room > 0), space, room))
    return ReducibleErrors(parts, at_depth_limit)


def _capped(errors: LocalErrors, most: np.ndarray) -> LocalErrors:
    """With each slab's errors scaled down to a sum of `most[goal]`, unless that is zero.

    A dual that is linearised between two solutions out of phase grows without bound, and draws all steps to the start.
    """
    on_slabs = errors.steps + errors.on_meshes()
    is_over = (on_slabs > most[:, None]) & (most[:, None] > 0)
    if not is_over.any():
        return errors
    factors = np.divide(most[:, None], on_slabs, out=np.ones_like(on_slabs), where=is_over)
    cells = [factor[:, None, None] * cells for factor, cells in zip(factors.T, errors.directions(), strict=True)]
    return LocalErrors.from_directions(factors * errors.steps, cells, errors.comm)


def target_reduction(
    status: ToleranceCheck, errors: ReducibleErrors, rates: ProblemRates, options: PlannerOptions
) -> Target:
    """The reduction that would bring the worst goal to the aim, once it has been checked."""
    excesses = excess(status, options)
    worst = float(excesses.max())
    by_drift = _factor_by_drift(status)
    is_stale = by_drift > options.stale_drift
    if is_stale:
        worst *= options.usual_drift / by_drift
    if errors.total and status.awaits_check:
        left = np.average([rates.space.gain(1), rates.time.gain(1)], weights=[errors.in_space, errors.in_time])
        worst *= 1 + options.check_allowance * left
    # In these units each goal's tolerance is one, unless drift has enlarged its excess.
    all_tolerances = len(excesses) * by_drift
    return Target(
        reduction=max(options.least_reduction, worst / options.aim),
        must_outgrow_history=is_stale,
        is_futile=errors.at_depth_limit > max(all_tolerances, options.futile * errors.total),
    )


def _factor_by_drift(status: ToleranceCheck) -> float:
    """By how much the drift since earlier loops multiplies the largest excess."""
    tolerances = status.tolerances
    without_drift = status.budget.without("drift", *CHECK_TERMS)
    if status.within_reach or status.record.is_undefined.any() or not (tolerances.all() and without_drift.any()):
        return 1.0
    return float((status.bounds / tolerances).max() / (without_drift / tolerances).max())
