"""One self-contained HTML page for a run."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable
from functools import partial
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
FRAMES = 12
"""The animation has so many frames. Each takes about as long to draw as a small loop to solve."""


def summary(record: Record, verdict: Verdict) -> str:
    """The answers, why the run has ended, and the table of its loops."""
    headlines = "".join(f"<h2>{escape(answer)}</h2>\n" for answer in history.answers(record))
    header, *rows = history.table(record)
    table = "\n".join([_row("th", header), *(_row("td", row) for row in rows)])
    return f"{headlines}<p><strong>{escape(history.status(record, verdict))}</strong></p>\n<table>\n{table}\n</table>"


def page(record: Record, verdict: Verdict, title: str, with_plots: bool) -> str:
    """The summary and the plots. Collective; whole on rank 0."""
    sections = [summary(record, verdict)]
    if with_plots:
        times = record.primal.grid.spaced(2 if record.steady else 4)[1:]
        if record.statistics:
            sections.append(_image("Readings, fit and residuals", "png", partial(plots.fit, record)))
        if plots.watched(record):
            sections.append(_image("Curves, peaks and crossings", "png", partial(plots.events, record)))
        if record.has_estimate:
            sections.append(_image("Convergence, and the error budget", "png", partial(plots.convergence, record)))
        sections.append(_image("Solution on its meshes", "png", partial(plots.solution, record, times, 0)))
        for own, part in zip(record.upstream, record.parts[1:], strict=True):
            heading = f"{'Velocity along x' if own.is_flow else 'Solution'}, on the {own.name}'s meshes"
            instants = times[-1:] if part.steady else times
            if not (own.is_flow and part.steady):
                sections.append(_image(heading, "png", partial(plots.upstream, record, own, instants)))
        if not record.steady:
            sections.append(_image("Time steps and cells", "png", partial(plots.steps, record)))
            sections.append(_image("Over time", "gif", partial(plots.animation, record, FRAMES, 0)))
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{escape(title)}</title>\n'
        f'<meta name="viewport" content="width=device-width">\n<style>{STYLE}</style>\n<h1>{escape(title)}</h1>\n'
        + "\n".join(sections)
        + "\n</html>\n"
    )


def _row(tag: str, entries: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(entry)}</{tag}>" for entry in entries) + "</tr>"


def _image(heading: str, kind: str, write: Callable[[BytesIO], object]) -> str:
    """A heading, and the picture that a function writes, inside the page."""
    file = BytesIO()
    write(file)
    source = f"data:image/{kind};base64,{b64encode(file.getvalue()).decode()}"
    return f'<h3>{escape(heading)}</h3>\n<img alt="{escape(heading)}" src="{source}">'
