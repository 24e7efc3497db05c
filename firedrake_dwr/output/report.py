"""One self-contained HTML page for a run."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable
from html import escape
from io import BytesIO

from ..sweeps.record import Record, Verdict
from . import history, plots

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 74rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { text-align: right; padding: .15rem .6rem; border-bottom: 1px solid #ddd; white-space: nowrap }
img { max-width: 100%; max-height: 48rem }
"""


def summary(record: Record, verdict: Verdict) -> str:
    head, *body = history.table(record)
    lines = [_row("th", head), *(_row("td", row) for row in body)]
    goals = f"<p>Goal: {escape(', '.join(record.goals))}</p>" if record.goals else ""
    conclusion = f"<p><strong>{escape(history.conclusion(record, verdict))}</strong></p>"
    return f"{conclusion}{goals}\n<table>\n" + "\n".join(lines) + "\n</table>"


def page(record: Record, verdict: Verdict, title: str, with_plots: bool) -> str:
    """Collective; whole on rank 0."""
    sections = [summary(record, verdict)]
    if with_plots:
        times = record.primal.grid.spaced(2 if record.steady else 4)[1:]
        if record.contributions is not None:
            sections.append(_image("Estimate against dofs", "png", lambda file: plots.convergence(record, file)))
        sections.append(_image("Solution on its meshes", "png", lambda file: plots.solution(record, times, 0, file)))
        if record.moving_flow:
            sections.append(
                _image("Velocity along x, on the flow's meshes", "png", lambda file: plots.flow(record, times, file))
            )
        if not record.steady:
            sections.append(_image("Time steps and cells", "png", lambda file: plots.steps(record, file)))
            sections.append(_image("Over time", "gif", lambda file: plots.animation(record, 12, 0, file)))
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{escape(title)}</title>\n'
        f'<meta name="viewport" content="width=device-width">\n<style>{STYLE}</style>\n<h1>{escape(title)}</h1>\n'
        + "\n".join(sections)
        + "\n</html>\n"
    )


def _row(tag: str, entries: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(entry)}</{tag}>" for entry in entries) + "</tr>"


def _image(heading: str, kind: str, write: Callable[[BytesIO], object]) -> str:
    write(file := BytesIO())
    source = f"data:image/{kind};base64,{b64encode(file.getvalue()).decode()}"
    return f'<h2>{heading}</h2>\n<img alt="{heading}" src="{source}">'
