"""The degrees in which the target is cheapest to reach."""

from __future__ import annotations

import numpy as np

from ...meshes.grid import Degrees
from .forecast import Forecast


def choose_degrees(forecast: Forecast) -> Degrees:
    """(p, r), not below the present ones. Both are first raised together, and then each is varied alone."""
    options = forecast.options
    present = forecast.record.grids.degrees
    p, r = present
    raises = range(options.most_raise + 1)
    works: dict[Degrees, float] = {}

    def cheapest(candidates: list[Degrees]) -> Degrees:
        """The cheapest degrees among these candidates and all that were tried before."""
        for degrees in candidates:
            if degrees not in works and (degrees == present or _is_allowed(forecast, degrees)):
                works[degrees] = _work_to_target(forecast, degrees)
        return min(works, key=lambda degrees: works[degrees])

    together = cheapest([(p + n, r if forecast.record.steady else r + n) for n in raises])
    if together == present and works[present] < 2 * options.work_of_new_degrees:
        return present
    return cheapest([(together[0], r + n) for n in raises] + [(p + n, together[1]) for n in raises])


def with_best_rises(forecast: Forecast) -> Forecast:
    """The forecast in which each problem upstream has its cheapest degree in space, not below its present one."""
    options = forecast.options
    degrees = forecast.record.grids.degrees
    for number, stored in enumerate(forecast.record.upstream):
        element = stored.solution.element
        room = 0 if stored.is_flow else options.highest_degrees[element.cell.dim - 1] - element.degree
        best = forecast
        for more in range(1, min(options.most_raise, room) + 1):
            dofs = stored.solution.grid.cells * element.dofs_per_cell(element.degree + more)
            other = forecast.with_rises(tuple(rise + more * (n == number) for n, rise in enumerate(forecast.rises)))
            price = options.work_of_new_degrees * (best is forecast)
            if dofs <= forecast.max_dofs and _work_to_target(other, degrees) + price < _work_to_target(best, degrees):
                best = other
        forecast = best
    return forecast


def _is_allowed(forecast: Forecast, degrees: Degrees) -> bool:
    """Whether they are within the highest, or the user's own if those are higher, and fit on the present grid."""
    options = forecast.options
    record = forecast.record
    highest_in_space = options.highest_degrees[forecast.problem.element.cell.dim - 1]
    highest_in_time = 0 if record.steady else options.highest_time_degree
    highest = np.maximum(record.grids.degrees, (highest_in_space, highest_in_time))
    fits = forecast.dofs(record.history[-1].cells, degrees) <= options.overshoot * forecast.max_dofs
    return bool((degrees <= highest).all() and fits)


def _work_to_target(forecast: Forecast, degrees: Degrees) -> float:
    """With a penalty for a plan that passes `max_dofs`."""
    plan, work = forecast.to_target(degrees)
    if degrees != forecast.record.grids.degrees:
        work += forecast.options.work_of_new_degrees
    too_large = max(1, forecast.dofs(plan.cells, degrees) / forecast.max_dofs)
    # In single precision, so that rounding cannot choose between equals.
    return float(np.float32(work * too_large))
