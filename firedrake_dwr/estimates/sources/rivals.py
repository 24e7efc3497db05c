"""What may move a peak or a crossing from where its own dual is not loaded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...meshes.grid import Grid
from ...meshes.names import positions
from ...quantities.valuation import UnseenError, Valuation
from ...slabs.objective import Share
from ...sweeps.local_errors import LocalErrors, absolute_sum
from ...sweeps.record import Part
from ..localisation import by_coarseness, localised
from ..safety import SafetyFactors
from .source import ErrorSource


class Rivals(ErrorSource):
    """The `UnseenError`s of the goals. A further dual for each such goal tells which steps and cells cause them."""

    name = "rivals"
    cause = (
        "the grid cannot yet rule out another peak, an earlier crossing or values between its points, or tell a "
        "denominator from zero"
    )
    advice = "Let the run refine further. If a quantity in time is singular as the run starts, give it a later window"


def further_duals(valuations: Sequence[Valuation]) -> list[Sequence[Share]]:
    """The loads of the duals that follow the goals' own: for their unseen errors, and then their surveys."""
    return [*_for_unseen_errors(valuations).values(), *_surveys(valuations).values()]


def _for_unseen_errors(valuations: Sequence[Valuation]) -> dict[int, Sequence[Share]]:
    """By the number of each goal that needs one."""
    loads = ([share for unseen in valuation.unseen_errors for share in unseen.shares] for valuation in valuations)
    return {goal: shares for goal, shares in enumerate(loads) if shares}


def _surveys(valuations: Sequence[Valuation]) -> dict[int, Sequence[Share]]:
    return {goal: valuation.survey for goal, valuation in enumerate(valuations) if valuation.survey}


def with_rivals(parts: Sequence[Part], valuations: Sequence[Valuation]) -> tuple[Part, ...]:
    """Parts whose rows after the goals' are those of the `further_duals`, with those rows turned into sources."""
    goals = len(valuations)
    rows = {goal: row for row, goal in enumerate(_for_unseen_errors(valuations), goals)}
    surveys = {goal: row for row, goal in enumerate(_surveys(valuations), goals + len(rows))}
    found = [_with_rows(part, slice(goals)) for part in parts] if rows or surveys else list(parts)
    for goal, valuation in enumerate(valuations):
        only_goal = (np.arange(goals) == goal).astype(float)
        for number, part in enumerate(parts if goal in surveys else ()):
            for name, of_rows in (part.source_errors or {}).items():
                surveyed = of_rows.of_goals(slice(surveys[goal], surveys[goal] + 1))
                found[number] = found[number].with_more(name, surveyed.scaled(only_goal))
        found[0] = found[0].with_more(Rivals.name, _located(valuation.unseen_errors, parts[0].grid).scaled(only_goal))
        size = sum(unseen.size for unseen in valuation.unseen_errors if unseen.location is None)
        if size:
            errors = _shared_out(parts, rows.get(goal))
            found = [
                part.with_more(Rivals.name, local.scaled(size * only_goal))
                for part, local in zip(found, errors, strict=True)
            ]
    return tuple(found)


def _located(unseen_errors: Sequence[UnseenError], grid: Grid) -> LocalErrors:
    """The unseen errors that know their own steps and cells, as the errors of one goal."""
    errors = LocalErrors.zero(1, grid)
    for unseen in unseen_errors:
        if (location := unseen.location) is not None:
            errors.steps[0, location.slab] += unseen.size * location.of_step
            if location.keys is not None and location.shares is not None:
                places = positions(grid.local_leaves[location.slab], location.keys)
                np.add.at(
                    errors.cells[location.slab][0], places[places >= 0], unseen.size * location.shares[places >= 0]
                )
    return errors


def _shared_out(parts: Sequence[Part], row: int | None) -> list[LocalErrors]:
    """For each part, its share of a unit: by the errors of one dual, or else by coarseness."""
    errors = []
    if row is not None:
        errors = localised([_with_rows(part, slice(row, row + 1)) for part in parts], SafetyFactors(), np.zeros(1))
    if not (errors and absolute_sum(errors).any()):
        errors = by_coarseness(parts)
    return [local.scaled(1 / absolute_sum(errors)) for local in errors]


def _with_rows(part: Part, rows: slice) -> Part:
    assert part.indicators is not None and part.source_errors is not None
    by_source = {name: errors.of_goals(rows) for name, errors in part.source_errors.items()}
    left = {name: errors for name, errors in by_source.items() if errors.absolute_sum().any()}
    return replace(part, indicators=part.indicators.of_goals(rows), source_errors=left, duals=part.duals[rows])
