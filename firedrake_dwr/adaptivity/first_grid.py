"""The grids of the first loop: the user's meshes and times, made to follow the data."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np
from ufl.classes import Expr

from ..forms.goals import PointValue
from ..forms.misfit import Misfit
from ..forms.problem import Problem
from ..forms.samples import Samples
from ..meshes.grid import Grid, Grids, merged_times
from ..meshes.labels import Site, Spread
from ..meshes.refinement_limits import RefinementLimits
from ..quadrature.search import Data
from ..quadrature.timeline import MOST_INTERVALS, distinct
from ..sweeps.discretisation import Discretisation
from ..sweeps.subproblem import Subproblem
from .first_mesh import (
    resolving_bores,
    resolving_data,
    resolving_diffusion,
    resolving_gridded,
    resolving_kinks,
    resolving_points,
    sampled_middles,
    seeing_dirichlet_data,
)

MOST_NEW_SLABS = 256
"""For each kind of feature. Data that has more is still integrated accurately, and slabs are bisected as needed."""
NOISE = 1.5
"""Further slabs that reduce the mean square of a table's rest by less than this factor would only chase its noise."""
SWING = 0.2
"""A cubic follows snapshots if it leaves less than this share of their rms variation over the run."""
LEFT_OF_SWINGS = 0.05
"""Swings that may be amplified are followed to this share. Ten readings to a period leave less with their kinks."""
MOST_SLABS_FOR_SWINGS = 2**17
SAMPLED_NODES = 500
"""So many of a field's nodes tell that."""


def with_goal_breaks(discretisation: Discretisation, times: np.ndarray) -> np.ndarray:
    """The times, and those at which a goal's window opens or closes."""
    breaks = [time for objective in discretisation.objectives for time in objective.goal.breaks(objective.running)]
    events = (part for goal in discretisation.goals for part in goal.parts() if part.operands)
    for time in breaks + [end for event in events for end in event.window or ()]:
        if times[0] < time < times[-1] and abs(times - time).min() > 1e-10 * (times[-1] - times[0]):
            times = np.sort(np.append(times, time))
    return times


def given_grids(discretisation: Discretisation, times: np.ndarray) -> Grids:
    """The user's own meshes and times."""
    grids = [_grid(own, _with_stored_jumps(own, times), own.forest.root_keys) for own in discretisation.subproblems]
    return Grids.of(grids, discretisation.primal.level.degrees)


def following_data(
    discretisation: Discretisation, goals: int, times: np.ndarray, limits: RefinementLimits
) -> tuple[Grids, bool]:
    """Grids on which the estimate can notice the data; and whether their meshes resolve every diffusion."""
    grids: list[Grid] = []
    are_resolved = True
    has_nonlinear_goal = any(map(discretisation.is_nonlinear, range(goals)))
    for own in reversed(discretisation.subproblems):
        instants = times[:1]
        if not own.steady or own is discretisation:
            times = _slab_ends(own.inputs.data.of(own.read_over_slabs()), _with_stored_jumps(own, times))
            times = _following_swings(own, _amplified(own, own is not discretisation), times)
            instants = sampled_middles(times)
        leaves, is_resolved = _first_mesh(own, instants, limits)
        if isinstance(own.equation, Problem):
            # What reads a problem upstream may well be nonlinear in it.
            is_nonlinear = own is not discretisation or not own.equation.linear or has_nonlinear_goal
            is_nonlinear |= bool(own.equation.bounds)
            leaves, has_bores = _with_features(own, leaves, times, limits, is_nonlinear)
            is_resolved &= has_bores
        grids.insert(0, _grid(own, times, leaves))
        are_resolved &= is_resolved
    return Grids.of(grids, discretisation.primal.level.degrees), are_resolved


def _with_features(
    subproblem: Subproblem, leaves: np.ndarray, times: np.ndarray, limits: RefinementLimits, is_nonlinear: bool
) -> tuple[np.ndarray, bool]:
    """A problem's first mesh, refined to its data, its goals' points and its wells; and whether it resolves those."""
    problem = subproblem.equation
    assert isinstance(problem, Problem)
    inputs = subproblem.inputs
    leaves = resolving_data(problem, inputs, leaves, times, limits, is_nonlinear)
    if is_nonlinear or problem.can_oscillate:
        leaves = resolving_gridded(subproblem.expressions(), inputs, leaves, sampled_middles(times), limits)
    if is_nonlinear:
        leaves = resolving_kinks(problem, subproblem.forest, leaves, limits)
    if points := _points_read(subproblem):
        leaves = resolving_points(problem, np.vstack(points), subproblem.forest, leaves, limits)
    at_bores = resolving_bores(_bores_read(subproblem), inputs, leaves, times[0], limits)
    return leaves if at_bores is None else at_bores, at_bores is not None


def in_patches(grids: Grids) -> Grids:
    """With the problem's one mesh refined once, so that every cell has its siblings."""
    grid = grids.grid
    return replace(grids, grid=replace(grid, leaves=[grid.forest.children(grid.leaves[0])] * len(grid)))


def _grid(subproblem: Subproblem, times: np.ndarray, leaves: np.ndarray) -> Grid:
    if subproblem.steady:
        times = times[[0, -1]]
    return Grid(subproblem.inputs.forest, times, [leaves] * (len(times) - 1))


def _first_mesh(subproblem: Subproblem, instants: np.ndarray, limits: RefinementLimits) -> tuple[np.ndarray, bool]:
    """Its leaves, and whether they resolve its diffusion."""
    resolving = resolving_diffusion(subproblem.equation, subproblem.inputs, instants, limits)
    leaves = subproblem.inputs.forest.root_keys if resolving is None else resolving
    # A linear equation needs only the projection of its loads.
    operator = subproblem.equation.terms.coefficients
    held = subproblem.equation.expressions() if operator is None else operator
    leaves = resolving_gridded(held, subproblem.inputs, leaves, instants, limits)
    return seeing_dirichlet_data(subproblem.primal, leaves, instants, limits), resolving is not None


def _points_read(subproblem: Subproblem) -> list[np.ndarray]:
    """The coordinates at which the goals read the solution, singly or as [point, axis]."""
    parts = [part for goal in subproblem.goals for part in goal.parts()]
    labels = [term.label for objective in subproblem.objectives for term in objective.running + objective.final]
    points = [np.array(label.point) for label in labels if type(label) is Site and label.point is not None]
    points += [part.point for part in parts if isinstance(part, PointValue) and part.radius]
    return points + [part.points for part in parts if isinstance(part, Misfit)]


def _bores_read(subproblem: Subproblem) -> list[Spread]:
    """The wells that stand still, and on whose walls a term or a maximum over space reads the solution."""
    terms = subproblem.terms_with_goals()
    reads_everywhere = any(term.is_anywhere for term in terms) and subproblem.has_events
    labels = [term.label for term in terms if reads_everywhere or term.outline.holds(subproblem.equation.u)]
    return [own for own in dict.fromkeys(labels) if isinstance(own, Spread) and own.has_radius and not own.moves]


def _with_stored_jumps(subproblem: Subproblem, times: np.ndarray) -> np.ndarray:
    """Inside a slab, the jump of a coefficient under Dt would be lost. So slabs end at all of those, in any run."""
    stored = subproblem.inputs.data.of(subproblem.equation.terms.stored)
    return _with_ends(times, stored.whole_timeline.possible_jumps(times[[0, -1]]))


def _slab_ends(data: Data, times: np.ndarray) -> np.ndarray:
    """Slabs end where data jumps or bends, and are no longer than its period."""
    timeline = data.timeline
    jumps = data.whole_timeline.switches(times, kinks=False)
    kinks = data.whole_timeline.switches(times)
    readings = timeline.readings_within(times[0], times[-1])
    for found in jumps, kinks, readings:
        if len(found) <= MOST_NEW_SLABS:
            times = _with_ends(times, found)
    if len(readings) > MOST_NEW_SLABS:
        for part in data.measured:
            halvings = list(part.halvings(times, 2, len(times) + MOST_NEW_SLABS // 4))
            enough = (ends for ends, rest in halvings if not rest > NOISE * halvings[-1][1])
            times = _with_ends(times, next(enough))
    for field in data.snapshots:
        limit = SWING * np.linalg.norm(field.values[field.weights_at(times[[0, -1]])[0], _nodes(field)].std(0))
        times = _following_snapshots(field, times, limit, MOST_NEW_SLABS)
    times = _with_ends(times, timeline.slab_cuts(times))
    while (long := np.diff(times) * timeline.frequency > 1.01 * 2 * np.pi).any() and len(times) < MOST_INTERVALS:
        times = np.union1d(times, (times[1:] + times[:-1])[long] / 2)
    return times


def _amplified(subproblem: Subproblem, is_upstream: bool) -> list[Expr]:
    """The data to which the goals may respond the more, the faster it swings.

    That is all of it in an equation that can resonate. Slopes at a wall grow with the frequency of its values, and so
    does the rate of a coefficient under Dt.
    """
    equation = subproblem.equation
    if isinstance(equation, Problem) and equation.can_resonate:
        return equation.expressions()
    weights_swing = bool(subproblem.inputs.data.of(subproblem.of_goals()).measured) or subproblem.has_events
    reads_slopes = is_upstream or any(
        own.reads_slopes or (own.flux and (weights_swing or not own.flux.over_time)) for own in subproblem.objectives
    )
    terms = equation.terms
    at_walls = [bc.value for bc in equation.dirichlet] + [term.integrand for term in terms.volume if term.is_penalised]
    return terms.stored + (at_walls if reads_slopes and terms.has_rates else [])


def _following_swings(subproblem: Subproblem, expressions: list[Expr], times: np.ndarray) -> np.ndarray:
    """More ends, at readings, until cubics leave little of what they now leave of the tables in some expressions."""
    data = subproblem.inputs.data.of(expressions)
    for part in data.measured:
        limit = LEFT_OF_SWINGS * part.projected(times[:-1], times[1:], 4)[1].max()
        times = _with_ends(times, part.resolved(times, 4, MOST_SLABS_FOR_SWINGS, limit))
    for field in data.snapshots:
        rests = [np.linalg.norm(field.rest(start, end - start, 4, _nodes(field))) for start, end in pairwise(times)]
        limit = max(LEFT_OF_SWINGS * max(rests), 1e-3 * field.range)
        times = _following_snapshots(field, times, limit, MOST_SLABS_FOR_SWINGS)
    return times


def _nodes(field: Samples) -> slice:
    return slice(None, None, 1 + field.values.shape[1] // SAMPLED_NODES)


def _following_snapshots(field: Samples, times: np.ndarray, limit: float, most: int) -> np.ndarray:
    """Slabs end where the field steps, and else at up to `most` snapshots until a cubic leaves less than a limit."""
    inner = field.times_within(times[0], times[-1])
    if field.steps and len(inner) <= MOST_NEW_SLABS:
        return _with_ends(times, inner)
    waiting = deque(pairwise(times))
    ends: list[float] = []
    while waiting and len(ends) < most:
        start, end = waiting.popleft()
        inner = field.times_within(start, end)
        if len(inner) and np.linalg.norm(field.rest(start, end - start, 4, _nodes(field))) > limit:
            ends.append(inner[len(inner) // 2])
            waiting += [(start, ends[-1]), (ends[-1], end)]
    return _with_ends(times, np.array(ends))


def _with_ends(times: np.ndarray, more: np.ndarray) -> np.ndarray:
    """With those of some more times that lie inside, and are not within rounding of another."""
    gap = 1e-13 * abs(times).max()
    return merged_times(times, distinct(more, gap), gap)
