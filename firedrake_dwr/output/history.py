"""One record for each loop, and the table of them as text, CSV and JSON."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

PER_GOAL = ("value", "estimate", "eta_time", "eta_space", "eta_flow")
COUNTS = ("slabs", "max_cells", "cells", "dofs")
WIDTHS = (4, 6, 9, 10, 10, 13, 11, 11, 11, 11, 8)


@dataclass(frozen=True)
class Loop:
    """With a list of goals, `value`, `estimate` and its parts are tuples. What was not computed is None."""

    slabs: int
    max_cells: int
    """on one slab"""
    cells: int
    """on all slabs together"""
    dofs: int
    """primal space-time unknowns: with the Dirichlet ones, without the hanging ones"""
    flow_cells: int
    value: Any
    estimate: Any
    """of J(u) − J(u_h): the sum of the three parts"""
    eta_time: Any
    eta_space: Any
    eta_flow: Any
    seconds: float

    def __getitem__(self, name: str) -> Any:
        return asdict(self)[name]

    def for_goal(self, number: int) -> dict[str, float | None]:
        values = {name: getattr(self, name) for name in PER_GOAL}
        return {name: value[number] if isinstance(value, tuple) else value for name, value in values.items()}


def header(goals: Sequence[str], effectivity: bool) -> list[str]:
    return ["loop", *COUNTS, *PER_GOAL, "seconds", *["effectivity"] * effectivity, *["goal"] * (len(goals) > 1)]


def rows(number: int, loop: Loop, goals: Sequence[str], errors: Sequence[bool]) -> list[list[str]]:
    """A row for each goal. `errors` tells the goals whose value is itself the error."""
    table = []
    for goal, name in enumerate(goals or [""]):
        value, *parts = loop.for_goal(goal).values()
        row = [str(number), *(f"{loop[count]:,}" for count in COUNTS), "-" if value is None else f"{value:.6e}"]
        row += ["-" if part is None else f"{part:.3e}" for part in parts] + [f"{loop.seconds:.1f}"]
        if any(errors):
            row.append(f"{parts[0] / value:.3f}" if errors[goal] and value and parts[0] is not None else "-")
        table.append(row + [name] * (len(goals) > 1))
    return table


def line(row: Sequence[str]) -> str:
    return " ".join(entry.rjust(width) for entry, width in zip(row, (*WIDTHS, 11, 11), strict=False))


def as_csv(history: Sequence[Loop], goals: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["loop", "goal", *(field.name for field in fields(Loop))], lineterminator="\n")
    writer.writeheader()
    for number, loop in enumerate(history, 1):
        for goal, name in enumerate(goals or [""]):
            # A spreadsheet would run a name that starts like a formula.
            name = f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
            writer.writerow({"loop": number, "goal": name} | asdict(loop) | loop.for_goal(goal))
    return text.getvalue()


def as_json(history: Sequence[Loop]) -> str:
    return json.dumps([asdict(loop) for loop in history], indent=1)


def from_json(text: str) -> list[Loop]:
    loops: list[dict[str, Any]] = json.loads(text)
    for loop in loops:
        loop.update({name: tuple(loop[name]) for name in PER_GOAL if isinstance(loop[name], list)})
    return [Loop(**loop) for loop in loops]
