"""Matplotlib figures of a run. Each function is collective, and returns its figure on rank 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..parallel import everywhere
from ..sweeps.record import Record
from .extras import optional
from .pictures import Picture, picture

PARTS = {"estimate": ("|estimate|", "ko-"), "eta_time": ("|η time|", "^--"), "eta_space": ("|η space|", "s--"),
         "eta_flow": ("|η flow|", "d--"), "uncertainty": ("uncertainty", "kv:")}  # fmt: skip


def _figure(record: Record, draw: Callable[[Any], None], file: Any) -> Any:
    comm = record.primal.grid.forest.comm

    def on_rank() -> Any:
        if comm.rank:
            return None
        figure = optional("matplotlib.figure").Figure(figsize=(6, 4), dpi=130, layout="compressed")
        draw(figure)
        if file is not None:
            figure.savefig(file, bbox_inches="tight")
        return figure

    return everywhere(comm, on_rank)


def convergence(record: Record, file: Any) -> Any:
    if record.contributions is None:
        raise ValueError("This result has no estimate to plot: it comes from forward(), not solve().")

    def draw(figure: Any) -> None:
        figure.set_figheight(1 + 3 * len(record.goals))
        dofs = [loop.dofs for loop in record.history]
        for number, axes in enumerate(figure.subplots(len(record.goals), squeeze=False)[:, 0]):
            for name, (label, style) in (
                PARTS | ({"value": ("error", "rx:")} if record.errors[number] else {})
            ).items():
                sizes = np.abs(np.array([loop.for_goal(number)[name] for loop in record.history], dtype=float))
                shown = (sizes > 0) & np.isfinite(sizes)
                if shown.any():
                    axes.loglog(dofs, np.where(shown, sizes, np.nan), style, label=label, markersize=4)
            axes.set_title(record.goals[number], parse_math=False)
            axes.set_xlabel("space-time dofs")
            axes.grid(alpha=0.3)
            if axes.lines:
                axes.legend()

    return _figure(record, draw, file)


def steps(record: Record, file: Any) -> Any:
    def draw(figure: Any) -> None:
        grid, (upper, lower) = record.primal.grid, figure.subplots(2, sharex=True)
        # Rounded, or equal steps would fill a logarithmic axis with their noise.
        upper.stairs(np.diff(grid.times).astype(np.float32), grid.times, baseline=None)
        upper.set(yscale="log", ylabel="time step τ")
        lower.stairs([len(leaves) for leaves in grid.leaves], grid.times, baseline=None)
        lower.set(xlabel="t", ylabel="cells", ylim=(0, None))

    return _figure(record, draw, file)


def _pictures(record: Record, times: np.ndarray, component: int) -> list[Any]:
    optional("matplotlib")
    return [picture(record.primal.at(time), component) for time in times]


def _limits(pictures: list[Picture]) -> tuple[float, float]:
    low, high = min(np.nanmin(p.values) for p in pictures), max(np.nanmax(p.values) for p in pictures)
    return (low, high) if high - low > 1e-12 * abs(high) else (low - 0.5, high + 0.5)


def _draw_panels(figure: Any, record: Record, times: Any, pictures: list[Picture], limits: tuple[float, float]) -> None:
    aspect, count, grid = min(max(pictures[0].aspect, 0.1), 3), len(pictures), record.primal.grid
    if aspect < 0.6:
        figure.set_size_inches(9, count * (7 * aspect + 0.6))
    else:
        figure.set_size_inches(count * (3.6 / aspect + 0.5) + 1, 4.2)
    panels = figure.subplots(*((count, 1) if aspect < 0.6 else (1, count)), squeeze=False).ravel()
    for axes, time, panel in zip(panels, times, pictures, strict=True):
        image = panel.draw(axes, *limits)
        axes.set_title(f"t = {time:.4g}, {len(grid.leaves[grid.locate(time)[0]]):,} cells")
    if image is not None:
        figure.colorbar(image, ax=panels, shrink=0.85, fraction=0.04)


def solution(record: Record, times: np.ndarray, component: int, file: Any) -> Any:
    pictures = _pictures(record, times, component)
    return _figure(record, lambda figure: _draw_panels(figure, record, times, pictures, _limits(pictures)), file)


def animation(record: Record, frames: int, component: int, file: Any) -> None:
    times = record.primal.grid.spaced(frames)
    pictures = _pictures(record, times, component)

    def draw(figure: Any) -> None:
        from PIL import Image  # comes with Matplotlib

        canvas, images, limits = (
            optional("matplotlib.backends.backend_agg").FigureCanvasAgg(figure),
            [],
            _limits(pictures),
        )
        figure.set_dpi(90)
        for time, frame in zip(times, pictures, strict=True):
            figure.clear()
            _draw_panels(figure, record, [time], [frame], limits)
            canvas.draw()
            image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))  # keeps the colour bar's rare colours
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=max(4000 // frames, 40), loop=0)

    _figure(record, draw, None)
