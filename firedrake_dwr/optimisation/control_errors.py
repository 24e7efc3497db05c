"""The local errors of the optimal controls, from those of the goal.

The optimum moves by −H⁻¹∇e, where e = j − j_h is the goal's error as a function of the controls (R. Becker and
B. Vexler, Numer. Math. 96, 2004). So one control moves by the derivative of e along one direction, and the difference
of the goal's indicators along that direction gives its own. With those it is treated like any goal of a list.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimates.localisation import quotient
from ..sweeps.local_errors import LocalErrors, absolute_sum, added, stacked
from ..sweeps.record import Part


@dataclass(frozen=True)
class Change:
    """The errors of j at the optimum, and after a step from there. A control's errors are their difference quotient."""

    before: tuple[Part, ...]
    after: tuple[Part, ...]
    step: float


def with_control_rows(parts: tuple[Part, ...], changes: Sequence[Change | None]) -> tuple[Part, ...]:
    """The goal's parts with a further row for each control. One that has no change gets the goal's own errors."""
    rows = [parts, *(parts if change is None else _quotients(change) for change in changes)]
    return tuple(map(_stacked, zip(*rows, strict=True)))


def _quotients(change: Change) -> tuple[Part, ...]:
    """A source's error has no sign, so its difference may miss a change. It is taken to change like the others too."""
    pairs = list(zip(change.before, change.after, strict=True))
    differences = [_difference(_indicators(before), _indicators(after)) for before, after in pairs]
    share = quotient(absolute_sum(differences), absolute_sum(map(_indicators, change.before))).clip(max=1)
    found = []
    for (before, after), indicators in zip(pairs, differences, strict=True):
        sources = {}
        for name in _source_names([before, after]):
            errors = _source(before, name)
            sources[name] = added([_difference(errors, _source(after, name)).sizes(), errors.scaled(share)])
        gain = after.by_smoothing - before.by_smoothing
        difference = replace(before, indicators=indicators, source_errors=sources, by_smoothing=gain)
        found.append(difference.scaled(1 / change.step))
    return tuple(found)


def _stacked(rows: Sequence[Part]) -> Part:
    sources = {name: stacked([_source(row, name) for row in rows]) for name in _source_names(rows)}
    gains = np.hstack([row.by_smoothing for row in rows])
    return replace(rows[0], indicators=stacked(list(map(_indicators, rows))), source_errors=sources, by_smoothing=gains)


def _difference(before: LocalErrors, after: LocalErrors) -> LocalErrors:
    return added([after, before.scaled(np.array([-1.0]))])


def _indicators(part: Part) -> LocalErrors:
    assert part.indicators is not None
    return part.indicators


def _source_names(parts: Sequence[Part]) -> list[str]:
    return sorted({name for part in parts for name in part.source_errors or {}})


def _source(part: Part, name: str) -> LocalErrors:
    return (part.source_errors or {}).get(name) or LocalErrors.zero(1, part.grid)
