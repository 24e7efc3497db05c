"""What long steps hide of a problem whose solutions can move apart.

dG damps whatever is much faster than its step, also a mode that should grow, such as the shedding of vortices. It does
so in every degree, so neither the estimate nor its check can tell. A solve with far shorter steps can.
"""

from __future__ import annotations

from functools import partial
from itertools import compress

import numpy as np

from ...forms.expressions import components
from ...meshes.grid import Grid, Grids, shortest_steps
from ...quantities.forward import changes_on
from ...storage import MemoryBudget
from ...sweeps.discretisation import Discretisation
from ...sweeps.local_errors import LocalErrors, absolute_sum
from ...sweeps.marching import Progress, as_phase
from ...sweeps.record import Record
from ...sweeps.subproblem import Coefficients, Subproblem
from ...timing import timed
from ..growth import outgrows_steps
from ..localisation import quotient
from .source import ErrorSource

LEAST_STEPS = 128
"""No step of that solve is longer than the run over this number, which lets a mode grow from rounding to full size."""
MOST_STEPS = 2048
"""Steps are not halved past this number, which bounds the cost."""
NOISE = 1e-9
"""A change below this share of the goal is no growth, since Newton's method may leave as much."""


class Instability(ErrorSource):
    """What far shorter steps change in the goal beyond Σ|η|, as an error of the longest steps."""

    name = "instability"
    cause = "the grid does not resolve an instability, which long time steps damp"
    advice = "Let the run refine further, or start from shorter steps"
    halvings = 3
    """Every step of a system is halved so often, since its modes may swing as they grow."""
    growth = 4
    """A change of so many times the last one may be only the start of a growth, so the steps are halved again."""
    most_amplification = 100
    """The cells may damp such a growth too. So it counts as many times again as it has grown, but no more than this."""
    algebraic_share = 1e-2
    """Newton's method leaves about this share of Σ|η|. It goes by each step's change, so small modes still grow."""
    largest_share = 1e-2
    """Σ|η| counts for that as at most this share of a goal, which may be near zero."""

    @timed("check")
    def before_converging(self, record: Record, budget: MemoryBudget, progress: Progress) -> list[LocalErrors] | None:
        discretisation = self.subproblem
        assert isinstance(discretisation, Discretisation)
        problem = discretisation.equation
        if record.steady:
            return None
        read = discretisation.coefficients(record.upstream)
        grows_itself, *may_grow = map(partial(_may_grow, read), discretisation.subproblems, record.grids.parts)
        if not (grows_itself or any(may_grow)):
            return None
        shortened = [record.parts[0], *compress(record.parts[1:], may_grow)]
        estimated = np.sum([errors.in_time() for errors in compress(record.indicators, [True, *may_grow])], axis=0)
        known = absolute_sum(record.indicators) + absolute_sum(part.unseen for part in record.parts)
        noise = NOISE * np.abs(record.magnitudes)

        is_system = len(components(problem.u)) > 1 and not problem.linear
        earlier = record.grids
        grids = _shorter(earlier, self.halvings if is_system else 0, self.halvings, may_grow)
        found = known
        known_share = min(quotient(known, np.abs(record.magnitudes)).min(), self.largest_share)
        roughly = discretisation.stopping_at(self.algebraic_share * known_share)

        def unexpected(solved_by: Discretisation) -> np.ndarray:
            changes = changes_on(grids, solved_by, record, budget, as_phase("short steps", progress))
            # For a norm of the error the estimate has the other sign, and only its growth says anything.
            return np.where(record.goal_is_error, changes.clip(min=0), abs(changes - estimated))

        # A stiff goal may magnify what a rough solve leaves, so that can only rule an instability out.
        if grids.equals(earlier) or (unexpected(roughly) <= known + noise).all():
            return None
        while not grids.equals(earlier):
            changes = unexpected(discretisation)
            grows = (changes > self.growth * found + noise).any()
            found = np.maximum(found, changes)
            earlier = grids
            if grows:
                grids = _shorter(grids, 1, 1, may_grow)

        errors = (found - known) * quotient(found, self.growth * (known + noise)).clip(1, self.most_amplification)
        weights = [np.diff(part.grid.times) ** 2 * (part in shortened) for part in record.parts]
        total = sum(map(np.sum, weights))
        return [
            LocalErrors.of_steps(np.outer(errors, of_steps / total), part.grid)
            for part, of_steps in zip(record.parts, weights, strict=True)
        ]


def _may_grow(read: Coefficients, subproblem: Subproblem, grid: Grid) -> bool:
    """Whether the steps may damp a mode that should grow. Collective."""
    equation = subproblem.equation
    if not equation.linear:
        return not equation.cannot_be_unstable
    with subproblem.reading(read):
        return equation.terms.has_rates and outgrows_steps(subproblem, grid)


def _shorter(grids: Grids, halvings: int, halvings_upstream: int, may_grow: list[bool]) -> Grids:
    """With the steps halved in the problem, and in those subproblems upstream in which a mode `may_grow`."""
    upstream = list(grids.upstream)
    for number in np.flatnonzero(may_grow):
        upstream[number] = _halved(upstream[number], halvings_upstream)
    return grids.with_parts([_halved(grids.grid, halvings), *upstream])


def _halved(grid: Grid, halvings: int) -> Grid:
    """So often, within `MOST_STEPS`; and further until no step is longer than `LEAST_STEPS` allows."""
    for _ in range(min(halvings, int(np.log2(MOST_STEPS / len(grid))))):
        grid = grid.bisected(np.diff(grid.times) > 10 * shortest_steps(grid.times[:-1], grid.times[1:]))
    while (long := np.diff(grid.times) > 1.01 * np.ptp(grid.times) / LEAST_STEPS).any():
        grid = grid.bisected(long)
    return grid
