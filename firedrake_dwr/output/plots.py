"""Matplotlib figures of a run. Each function is collective, and returns its figure on rank 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO
from typing import Any

import numpy as np

from ..estimates.budget import ErrorBudget
from ..extras import optional
from ..meshes.grid import Grid
from ..parallel import everywhere
from ..sweeps.curve_values import CurveValues
from ..sweeps.record import Event, Record, Upstream
from . import fits
from .history import for_goal
from .pictures import PIECES, Box, Picture, picture

PARTS = {"estimate": ("|estimate|", "ko-"), "eta_time": ("|η time|", "^--"), "eta_space": ("|η space|", "s--"),
         "eta_flow": ("|η flow|", "d--"), "uncertainty": ("uncertainty", "kv:")}  # fmt: skip


def _as_png(figure: Any) -> bytes:
    file = BytesIO()
    figure.savefig(file, format="png", bbox_inches="tight")
    return file.getvalue()


def _figure(record: Record, draw: Callable[[Any], None], file: Any) -> Any:
    """Draws on rank 0, and saves the figure if there is a file."""
    comm = record.primal.grid.forest.comm

    def on_rank() -> Any:
        if comm.rank:
            return None
        figure = optional("matplotlib.figure").Figure(figsize=(6, 4), dpi=130, layout="compressed")
        # A notebook would show it only once pyplot has been used, which a batch job should not need.
        figure._repr_png_ = partial(_as_png, figure)
        draw(figure)
        if file is not None:
            figure.savefig(file, bbox_inches="tight")
        return figure

    return everywhere(comm, on_rank)


def convergence(record: Record, file: Any) -> Any:
    """For each goal: the uncertainty and the estimate's parts against the dofs, and beside them the last budget."""
    if not record.has_estimate:
        raise ValueError("This result has no estimate to plot: it comes from forward(), not solve().")
    goals = len(record.goals)
    # A checkpoint of format 1 has no uncertainty.
    budget = ErrorBudget.of(record) if len(record.history[-1].uncertainty) else None

    def draw(figure: Any) -> None:
        figure.set_size_inches(6 if budget is None else 10, 1 + 3 * goals)
        if budget is None:
            panels = figure.add_gridspec(goals, 1)
        else:
            panels = figure.add_gridspec(goals, 2, width_ratios=[3, 2])
        for goal in range(goals):
            _draw_history(figure.add_subplot(panels[goal, 0]), record, goal)
        if budget is not None:
            for goal in range(goals):
                _draw_budget(figure.add_subplot(panels[goal, 1]), budget.of_goal(goal))

    return _figure(record, draw, file)


def _draw_history(axes: Any, record: Record, goal: int) -> None:
    dofs = [loop.dofs for loop in record.history]
    if record.goal_is_error[goal]:
        curves = PARTS | {"value": ("error", "rx:")}
    else:
        curves = PARTS
    for name, (label, style) in curves.items():
        sizes = np.abs(np.array([for_goal(loop, goal)[name] for loop in record.history], dtype=float))
        shown = (sizes > 0) & np.isfinite(sizes)
        if shown.any():
            axes.loglog(dofs, np.where(shown, sizes, np.nan), style, label=label, markersize=4)
    axes.set_title(record.goals[goal], parse_math=False)
    axes.set_xlabel("dofs" if record.steady else "space-time dofs")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()


def _as_text(name: str) -> str:
    """A user's name, which Matplotlib is not to read as a formula."""
    return name.replace("$", r"\$")


def _draw_budget(axes: Any, terms: dict[str, float]) -> None:
    """A bar for each term, from the largest down. An infinite one reaches past the others."""
    names = sorted(terms, key=lambda name: terms[name])
    sizes = np.array([terms[name] for name in names])
    widest = 1.2 * (sizes[np.isfinite(sizes)].max(initial=0) or 1)
    colours = ["0.7" if name == "unchecked" else "C0" for name in names]
    bars = axes.barh(list(map(_as_text, names)), np.minimum(sizes, widest), color=colours)
    axes.bar_label(bars, [f"{size:.2g}" for size in sizes], padding=3)
    axes.set(xlim=(0, 1.2 * widest), xticks=[], title=f"uncertainty: {sizes.sum():.3g}")


def steps(record: Record, file: Any) -> Any:
    """The time step and the number of cells against time."""

    def draw(figure: Any) -> None:
        upper, lower = figure.subplots(2, sharex=True)
        grids = {"problem": record.primal.grid}
        grids |= {_as_text(own.name): own.solution.grid for own in record.upstream_in_time}
        for name, grid in grids.items():
            # Rounded, or equal steps would fill a logarithmic axis with their noise.
            upper.stairs(
                np.diff(grid.times).astype(np.float32), grid.times, baseline=None, label=f"{name}: {len(grid):,} slabs"
            )
            lower.stairs([len(leaves) for leaves in grid.leaves], grid.times, baseline=None)
        upper.set(yscale="log", ylabel="time step τ")
        lower.set(xlabel="t", ylabel="cells", ylim=(0, None))
        if record.upstream_in_time:
            upper.legend()

    return _figure(record, draw, file)


def watched(record: Record) -> list[int]:
    """The numbers of the goals that have watched a quantity over time."""
    events = (finding.event for finding in record.findings)
    with_events = [goal for goal, event in enumerate(events) if event and event.course is not None]
    return sorted([*with_events, *record.history[-1].curves])


def events(record: Record, file: Any) -> Any:
    """For each such goal: the quantity against time, with its band, its peak, its crossing or its closest approach."""
    if not (goals := watched(record)):
        raise ValueError(
            "This result has no curve to plot: it needs a Curve, a Maximum or a Crossing in a run with times."
        )
    last = record.history[-1]

    def draw(figure: Any) -> None:
        figure.set_size_inches(6, 1 + 2.5 * len(goals))
        for axes, goal in zip(figure.subplots(len(goals), sharex=True, squeeze=False)[:, 0], goals, strict=True):
            if event := record.findings[goal].event:
                _draw_event(axes, event)
            else:
                _draw_curve(axes, last.curves[goal], for_goal(last, goal)["uncertainty"])
            axes.set_title(record.goals[goal], parse_math=False)
            axes.grid(alpha=0.3)
            axes.legend()
        axes.set_xlabel("t")

    return _figure(record, draw, file)


def _draw_event(axes: Any, event: Event) -> None:
    assert event.course is not None
    axes.plot(*event.course)
    axes.axhline(event.level, color="0.7", linewidth=0.8)
    axes.plot(event.time, event.level, "o", label=f"{event.level:.6g} at t = {event.time:.6g}")


def _draw_curve(axes: Any, curve: CurveValues, uncertainty: float | None) -> None:
    order = np.argsort(curve.times)
    times = curve.times[order]
    values = curve.primal[order]
    axes.plot(times, values, ".-" if len(times) < 50 else "-", label="value")
    if uncertainty is not None and np.isfinite(uncertainty):
        axes.fill_between(times, values - uncertainty, values + uncertainty, alpha=0.3, label=f"± {uncertainty:.2g}")


def fit(record: Record, file: Any) -> Any:
    """For each `Misfit` of a fit: the readings, what the fit makes of them, and the residuals."""
    if record.statistics is None:
        raise ValueError("This result has no readings to plot: it needs a run of minimise with a Misfit.")
    return _figure(record, partial(fits.draw, record.statistics), file)


def _pictures(record: Record, times: np.ndarray, component: int, box: Box = None, pieces: int = PIECES) -> list[Any]:
    optional("matplotlib")
    return [picture(record.at(time), component, box, pieces) for time in times]


def _boxes(zoom: Any, dim: int) -> np.ndarray:
    """The user's `zoom`, checked: [box, axis, low or high]."""
    shape = min(dim, 2), 2
    try:
        boxes = np.array(zoom, dtype=float)
    except (TypeError, ValueError):
        boxes = np.zeros(1)
    if dim == 1 and boxes.shape[-1:] == (2,):
        boxes = boxes[..., None, :]
    if boxes.size and not (boxes.shape[-2:] == shape and np.isfinite(boxes).all() and (np.diff(boxes) > 0).all()):
        example = "(x0, x1)" if dim == 1 else "((x0, x1), (y0, y1))"
        raise ValueError(f"zoom must be {example} with increasing limits, or a list of those, not {zoom!r}.")
    return boxes.reshape(-1, *shape)


def _limits(pictures: list[Picture]) -> tuple[float, float]:
    """The range of the colours."""
    values = np.concatenate([p.values[np.isfinite(p.values)] for p in pictures])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    if high - low > 1e-12 * abs(high):
        return low, high
    return low - 0.5, high + 0.5


def _draw_panels(
    figure: Any,
    record: Record,
    times: Any,
    pictures: list[Picture],
    limits: tuple[float, float],
    zooms: Sequence = (),
    grid: Grid | None = None,
) -> None:
    """A panel for each time, one above another for a wide domain. `zooms[box][time]` stand below them."""
    aspect = min(max(pictures[0].aspect, 0.1), 3)
    count = len(pictures)
    grid = grid or record.primal.grid
    if aspect < 0.6:
        width = 9.0
        height = count * (7 * aspect + 0.6)
        shape = (count, 1)
    else:
        width = count * (3.6 / aspect + 0.5) + 1
        height = 4.2
        shape = (1, count)
    heights = [height, 3 * count] if zooms else [height]
    figure.set_size_inches(max(width, 3 * len(zooms)), sum(heights))
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    panels = rows[0].subgridspec(*shape).subplots(squeeze=False).ravel()
    for axes, time, panel in zip(panels, times, pictures, strict=True):
        image = panel.draw(axes, *limits)
        axes.set_title(_title(record, grid, time))
    if zooms:
        figure.set_layout_engine("constrained")
        below = rows[1].subgridspec(count, len(zooms)).subplots(squeeze=False)
        for column, closer in zip(below.T, zooms, strict=True):
            for axes, whole, panel in zip(column, panels, closer, strict=True):
                panel.draw(axes, *limits)
                panel.outline_box(whole)
    if image is not None:
        figure.colorbar(image, ax=panels, shrink=0.85, fraction=0.04)


def _title(record: Record, grid: Grid, time: float) -> str:
    when = "" if record.steady else f"t = {time:.4g}, "
    return f"{when}{len(grid.leaves[grid.locate(time)[0]]):,} cells"


def solution(record: Record, times: np.ndarray, component: int, file: Any, zoom: Any = ()) -> Any:
    """One component on its meshes."""
    boxes = _boxes(zoom, record.primal.element.cell.dim)
    pictures, *zooms = (_pictures(record, times, component, box) for box in (None, *boxes))
    return _figure(record, lambda figure: _draw_panels(figure, record, times, pictures, _limits(pictures), zooms), file)


def upstream(record: Record, own: Upstream, times: np.ndarray, file: Any) -> Any:
    """The first component of a solution upstream."""
    pictures: list[Any] = [picture(own.at(time), 0) for time in times]
    return _figure(
        record,
        lambda figure: _draw_panels(figure, record, times, pictures, _limits(pictures), grid=own.solution.grid),
        file,
    )


def animation(record: Record, frames: int, component: int, file: Any) -> None:
    """Writes `solution` at so many times as a GIF that lasts about four seconds."""
    times = record.primal.grid.spaced(frames)
    pictures = _pictures(record, times, component, pieces=PIECES // 4)  # Its frames are smaller.

    def draw(figure: Any) -> None:
        from PIL import Image  # comes with Matplotlib

        canvas = optional("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
        limits = _limits(pictures)
        figure.set_dpi(90)
        _draw_panels(figure, record, times[:1], pictures[:1], limits)
        axes = figure.axes[0]
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        # The axes and the colour bar are drawn only once.
        _clear(axes)
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        images: list[Any] = []
        for time, frame in zip(times, pictures, strict=True):
            canvas.restore_region(background)
            frame.draw(axes, *limits)
            axes.title.set_text(_title(record, record.primal.grid, time))
            for artist in *_contents(axes), *axes.spines.values(), axes.title:
                axes.draw_artist(artist)
            _clear(axes)
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        # This method keeps the colour bar's rare colours.
        palette = images[len(images) // 2].quantize(method=Image.Quantize.MAXCOVERAGE)
        images = [image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images]
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=max(4000 // frames, 40), loop=0)

    _figure(record, draw, None)


def _contents(axes: Any) -> list[Any]:
    """What a `Picture` has drawn."""
    return [*axes.images, *axes.collections, *axes.lines]


def _clear(axes: Any) -> None:
    for artist in _contents(axes):
        artist.remove()
    axes.title.set_text("")
