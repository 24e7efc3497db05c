"""The table of the loops, as text, CSV and JSON."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

from ..sweeps.record import PER_GOAL, Loop, Record, Verdict

COUNTS = ("slabs", "max_cells", "cells", "dofs")
WIDTHS = (4, 6, 9, 10, 10, 13, 11, 11, 11, 11, 11, 8)


def table(record: Record) -> list[list[str]]:
    """The header, then a row for each loop and goal."""
    header = ["loop", *COUNTS, *PER_GOAL, "seconds"]
    if any(record.errors):
        header.append("effectivity")
    header += ["p", "r"]
    if record.moving_flow:
        header.append("flow_slabs")
    if len(record.goals) > 1:
        header.append("goal")
    goals, loops = range(max(1, len(record.goals))), range(len(record.history))
    return [header, *(_row(record, loop, goal) for loop in loops for goal in goals)]


def _row(record: Record, index: int, goal: int) -> list[str]:
    loop = record.history[index]
    numbers = loop.for_goal(goal)
    value, estimate = numbers.pop("value"), numbers["estimate"]
    row = [str(index + 1), *(f"{loop[count]:,}" for count in COUNTS), "-" if value is None else f"{value:.6e}"]
    row += ["-" if number is None else f"{number:.3e}" for number in numbers.values()] + [f"{loop.seconds:.1f}"]
    if any(record.errors):
        row.append(f"{estimate / value:.3f}" if record.errors[goal] and value and estimate is not None else "-")
    row += [str(loop.degree), str(loop.time_degree)]
    if record.moving_flow:
        row.append(f"{loop.flow_slabs:3,}")
    if len(record.goals) > 1:
        row.append(record.goals[goal])
    return row


def conclusion(record: Record, verdict: Verdict) -> str:
    if record.contributions is None:
        return "Solved on the given grid, with no estimate."
    return f"{'Converged' if verdict.converged else 'Not converged'}: {verdict.reason}."


def line(row: Sequence[str]) -> str:
    widths = (*WIDTHS, *(11 if len(entry) > 2 or entry == "-" else 2 for entry in row[len(WIDTHS) :]))
    return " ".join(entry.rjust(width) for entry, width in zip(row, widths, strict=False))


def as_csv(history: Sequence[Loop], goals: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["loop", "goal", *(field.name for field in fields(Loop))], lineterminator="\n")
    writer.writeheader()
    for number, loop in enumerate(history, 1):
        for goal, name in enumerate(goals or [""]):
            # A spreadsheet would run a name that starts like a formula, and may skip the white space before that.
            name = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
            writer.writerow({"loop": number, "goal": name} | asdict(loop) | loop.for_goal(goal))
    return text.getvalue()


def as_json(history: Sequence[Loop]) -> str:
    return json.dumps([asdict(loop) for loop in history], indent=1)


def as_strict_json(history: Sequence[Loop]) -> str:
    """With null for an infinite uncertainty, which most readers of JSON refuse."""
    return json.dumps(json.loads(as_json(history), parse_constant=lambda _: None), indent=1)


def from_json(text: str, degree: int, time_degree: int) -> tuple[Loop, ...]:
    """Rows that were stored without their degrees get the given ones."""
    loops: list[dict[str, Any]] = json.loads(text)
    for loop in loops:
        loop.update({name: tuple(loop[name]) for name in PER_GOAL if isinstance(loop.get(name), list)})
        loop.setdefault("flow_slabs", int(loop["flow_cells"] > 0))
    return tuple(Loop(**{"degree": degree, "time_degree": time_degree} | loop) for loop in loops)
