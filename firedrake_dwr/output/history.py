"""The table of the loops, as text, CSV and JSON."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from decimal import ROUND_UP, Context, Decimal
from typing import Any

import numpy as np

from ..sweeps.record import NOT_COMPUTED, PER_GOAL, CheckStatus, Loop, Record, Row, Verdict
from . import fits

COUNTS = ("slabs", "max_cells", "cells", "dofs")
WIDTHS = {"loop": 4, "slabs": 6, "max_cells": 9, "cells": 10, "dofs": 10, "value": 13, "seconds": 8, "p": 2, "r": 2}
WIDTH = 11
"""The width of a column that `WIDTHS` does not list."""


def unwrapped(rows: Sequence[Row], as_list: bool) -> list[Loop]:
    """Rows as users get them: with a tuple for a list of goals, else with the first goal's float; or with None."""

    def plain(numbers: np.ndarray) -> tuple[float, ...] | float | None:
        if not len(numbers):
            return None
        return tuple(numbers.tolist()) if as_list else float(numbers[0])

    return [row.mapped(plain) for row in rows]


def with_curves(row: Row, as_list: bool) -> Loop:
    """An `unwrapped` row, in which each curve has arrays of its own as its value and its estimate."""
    (loop,) = unwrapped([row], as_list=True)
    values = list(loop.value or ())
    estimates = list(loop.estimate or ())
    for goal, curve in row.curves.items():
        values[goal] = curve.primal.copy()
        if estimates:
            estimates[goal] = curve.enriched - curve.primal
    loop = replace(loop, value=tuple(values) or None, estimate=tuple(estimates) or None)
    return loop if as_list else loop.mapped(lambda entries: entries and entries[0])


def for_goal(row: Row, goal: int) -> dict[str, float | None]:
    """The fields in `PER_GOAL` of one goal; None for those that were not computed."""
    plain = row.mapped(lambda numbers: float(numbers[goal]) if len(numbers) else None)
    return {name: getattr(plain, name) for name in PER_GOAL}


def table(record: Record) -> list[list[str]]:
    """The header, then a row for each loop and goal."""
    header = ["loop", *COUNTS, *PER_GOAL, "seconds"]
    if any(record.goal_is_error):
        header.append("effectivity")
    header += ["p", "r"]
    if record.upstream_in_time:
        header.append("flow_slabs")
    if len(record.goals) > 1:
        header.append("goal")
    goals = range(max(1, len(record.goals)))
    loops = range(len(record.history))
    return [header, *(_row(record, loop, goal) for loop in loops for goal in goals)]


def _row(record: Record, index: int, goal: int) -> list[str]:
    loop = record.history[index]
    numbers = for_goal(loop, goal)
    entries = {name: "-" if number is None else f"{number:.3e}" for name, number in numbers.items()}
    value = numbers["value"]
    if value is not None:
        entries["value"] = f"{value:.6e}"
    if numbers["uncertainty"] is not None and record.past.checks[index][goal].is_pending:
        entries["uncertainty"] = "unchecked"
    row = [str(index + 1), *(f"{loop[count]:,}" for count in COUNTS), *entries.values(), f"{loop.seconds:.1f}"]
    if any(record.goal_is_error):
        estimate = numbers["estimate"]
        row.append(f"{estimate / value:.3f}" if record.goal_is_error[goal] and value and estimate is not None else "-")
    row += [str(loop.degree), str(loop.time_degree)]
    if record.upstream_in_time:
        row.append(f"{loop.flow_slabs:,}")
    if len(record.goals) > 1:
        row.append(record.goals[goal])
    return row


def answers(record: Record) -> list[str]:
    """For each goal, "name = value ± uncertainty". A fit to readings adds its standard errors, and how well it fits."""
    found = [_answer(record, goal) for goal in range(len(record.goals))]
    if record.statistics is None:
        return found
    controls = [f"{answer} (discretisation)" for answer in found[1:]]
    for number, errors in enumerate(record.standard_errors):
        if errors.size > 1:  # Its standard errors are those of its entries, not of its norm.
            entries = ", ".join(f"{entry:.7g}" for entry in np.ravel(record.optimum[number].as_value(None)))
            controls[number] += f", with the entries [{entries}]"
        controls[number] += fits.noise_errors(errors)
    return [found[0], *controls, *fits.remarks(record.statistics)]


def _answer(record: Record, goal: int) -> str:
    numbers = for_goal(record.history[-1], goal)
    value = numbers["value"]
    uncertainty = numbers["uncertainty"]
    assert value is not None
    opening = f"{record.goals[goal]} ="
    if curve := record.history[-1].curves.get(goal):
        opening += f" {len(curve.times):,} value(s), as large as"
    if uncertainty is None:
        return f"{opening} {value:.7g}"
    is_checked = record.checks[goal].status in (CheckStatus.DONE, CheckStatus.FROM_BELOW)
    return f"{opening} {plus_minus(value, uncertainty)}{'' if is_checked else ' (unchecked)'}"


def plus_minus(value: float, uncertainty: float) -> str:
    """The uncertainty is rounded up to two digits. The value has one decimal more, and at least three digits."""
    if not (0 < uncertainty < math.inf and math.isfinite(value)):
        return f"{value:.7g} ± {uncertainty:.2g}"
    last_place = math.floor(math.log10(uncertainty)) - 1
    digits = 3
    if value:
        digits = min(max(math.floor(math.log10(abs(value))) - last_place + 2, 3), 17)
    text = f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")
    # The interval that is printed must hold the one that the run stands behind.
    widened = Decimal(f"{uncertainty + abs(float(text) - value):.12e}")
    return f"{text} ± {float(Context(prec=2, rounding=ROUND_UP).plus(widened)):.2g}"


def status(record: Record, verdict: Verdict) -> str:
    """Why the run has ended, as a sentence or a few."""
    if not record.has_estimate:
        remarks = [
            f" For '{name}', {f.remark}."
            for name, f in zip(record.goals, record.findings, strict=False)
            if f.is_undefined
        ]
        return "Solved on the given grid, with no estimate." + "".join(remarks)
    return f"{'Converged' if verdict.converged else 'Not converged'}: {verdict.reason}."


def conclusion(record: Record, verdict: Verdict) -> str:
    """A run's last line: its status, and then its answers."""
    return " ".join([status(record, verdict), ", ".join(answers(record))]).rstrip()


def lines(record: Record) -> list[str]:
    """The table's rows, with their entries aligned."""
    rows = table(record)
    widths = [WIDTHS.get(name, WIDTH) for name in rows[0]]
    return [" ".join(map(str.rjust, row, widths)) for row in rows]


def as_csv(history: Sequence[Row], goals: Sequence[str]) -> str:
    """A row for each loop and goal."""
    columns = [field.name for field in fields(Loop)]
    rows = [
        {"loop": number, "goal": name} | {column: getattr(row, column) for column in columns} | for_goal(row, goal)
        for number, row in enumerate(history, 1)
        for goal, name in enumerate(goals or [""])
    ]
    return _csv(rows)


def curves_as_csv(record: Record) -> str:
    """A row for each time of each curve in the last loop."""
    last = record.history[-1]
    rows = []
    for goal, curve in last.curves.items():
        uncertainty = for_goal(last, goal)["uncertainty"]
        estimates = (curve.enriched - curve.primal).tolist() if record.has_estimate else [None] * len(curve.times)
        rows += [
            {"goal": record.goals[goal], "time": time, "value": value, "estimate": estimate, "uncertainty": uncertainty}
            for time, value, estimate in zip(curve.times.tolist(), curve.primal.tolist(), estimates, strict=True)
        ]
    return _csv(rows)


def _csv(rows: list[dict[str, Any]]) -> str:
    """For rows whose column "goal" has the user's names."""
    text = io.StringIO()
    # Before Python 3.13 the writer leaves a carriage return unquoted, and readers would end the row there.
    has_return = any("\r" in row["goal"] for row in rows)
    writer = csv.DictWriter(
        text, list(rows[0]), lineterminator="\n", quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
    )
    writer.writeheader()
    for row in rows:
        # A spreadsheet would run a name that starts like a formula, and may skip the white space before that.
        is_formula = row["goal"].lstrip().startswith(("=", "+", "-", "@"))
        writer.writerow(row | {"goal": "'" + row["goal"]} if is_formula else row)
    return text.getvalue()


def as_json(record: Record) -> str:
    """The history, in which each control of an optimum counts as a further goal."""
    loops = unwrapped(record.history, record.goals_as_list or bool(record.optimum))
    return json.dumps(list(map(asdict, loops)), indent=1)


def as_strict_json(record: Record) -> str:
    """`as_json` with null for an infinite uncertainty, which most readers of JSON refuse."""
    return json.dumps(json.loads(as_json(record), parse_constant=lambda _: None), indent=1)


def from_json(text: str, degree: int, time_degree: int) -> tuple[tuple[Row, ...], bool]:
    """The rows, and whether they are of a list of goals. Those stored without their degrees get the given ones."""
    loops: list[dict[str, Any]] = json.loads(text)
    for loop in loops:
        loop.setdefault("flow_slabs", int(loop["flow_cells"] > 0))
    defaults: dict[str, Any] = {"degree": degree, "time_degree": time_degree, "uncertainty": None}
    return tuple(_wrapped(Loop(**defaults | loop)) for loop in loops), isinstance(loops[-1]["value"], list)


def _wrapped(loop: Loop) -> Row:
    return Row.of(loop.mapped(lambda plain: NOT_COMPUTED if plain is None else np.array(plain, dtype=float, ndmin=1)))
