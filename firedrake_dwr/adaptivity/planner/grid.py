"""The grid of the next loop: the cheapest that meets the target, or a stage on the way to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimates.coherence import coherent
from ...estimates.drift import LOOK_BACK
from ...estimates.safety import SafetyFactors
from ...meshes.grid import Degrees, Grids
from ...sweeps.local_errors import absolute_sum
from .forecast import Forecast
from .ladder import LOWEST_RUNG, Ladder
from .layers import into_layers

DOFS_MARGIN_ABOVE = 1.15
DOFS_MARGIN_BELOW = 1.2
"""A plan's dofs are rough. It aims so far above a size to pass, and is tried up to so far above one to stay under."""
MOST_RUNGS_TO_OUTGROW = 40
"""A factor of a million in the multiplier. If that does not grow the grid, the limits on halving hold it back."""
NEARLY_ALL_GAIN = 1.05
"""Past this factor above the least error that one step can leave, more cells only fill regions that have none. Across a
thin layer a few cheap loops then outlast the history sooner."""


def choose_grid(forecast: Forecast, degrees: Degrees, fits: Callable[[Grids], bool]) -> Grids | None:
    """None if no plan both changes something and `fits`. A step into thin layers comes first, and keeps the degrees."""
    grids = _into_layers(forecast)
    if grids is not None and fits(grids):
        return grids
    ladder = forecast.ladder(degrees, forecast.options.most_halvings)
    for rung in range(_highest_rung(forecast, ladder, degrees), LOWEST_RUNG - 1, -1):
        plan = ladder.plan(rung)
        if plan.error > forecast.options.least_gain * forecast.target.reduction:
            return None
        grids = forecast.built(ladder, plan, degrees)
        if grids.equals(forecast.record.grids):
            return None
        if fits(grids):
            return grids
    return None


def _highest_rung(forecast: Forecast, ladder: Ladder, degrees: Degrees) -> int:
    """The rung of the plan that meets the target, moved to keep the step's work and dofs within their bounds."""
    options = forecast.options
    last_loop = forecast.to_target(degrees).plan
    rung = last_loop.rung
    most_work = options.most_growth * forecast.present_work
    if last_loop.work > most_work:
        least_work = options.least_growth * forecast.present_work
        work = np.clip(options.share_before_last * last_loop.work, least_work, most_work)
        rung = ladder.first(lambda plan: plan.work > work, rung, rung + 1) - 1

    def first_with(dofs: float, highest: int) -> int:
        return ladder.first(lambda plan: forecast.dofs(plan.cells, degrees) > dofs, rung, highest)

    if forecast.target.must_outgrow_history:
        least_dofs = DOFS_MARGIN_ABOVE * LOOK_BACK * forecast.record.history[-1].dofs
        highest = rung + MOST_RUNGS_TO_OUTGROW
        least_error = NEARLY_ALL_GAIN * ladder.plan(highest).error
        exhausted = ladder.first(lambda plan: plan.error <= least_error, rung, highest)
        rung = max(rung, first_with(least_dofs, exhausted))
    return first_with(DOFS_MARGIN_BELOW * options.overshoot * forecast.max_dofs, rung + 1) - 1


def _into_layers(forecast: Forecast) -> Grids | None:
    """The present grids with far thinner cells in the layers at the problem's walls, if such layers matter."""
    record = forecast.record
    options = forecast.options
    sizes = absolute_sum(record.indicators)
    wiggles = bool((sizes > options.wiggling * absolute_sum(map(coherent, record.parts))).all())
    if forecast.target.reduction < options.far_from_target and not wiggles:
        return None
    weak_walls = forecast.problem.nitsche_facets
    of_sources = SafetyFactors.after(record.history).sources * absolute_sum(part.unseen for part in record.parts)
    is_ignored = len(weak_walls) > 0 and bool((of_sources > options.unseen * sizes).any())
    grid = into_layers(
        record.primal,
        forecast.errors[0].space,
        total=forecast.target.reduction,
        walls=np.union1d(forecast.problem.dirichlet_facets, weak_walls),
        limits=forecast.limits,
        is_unseen=wiggles or is_ignored,
    )
    return None if grid is None else replace(record.grids, grid=grid)
