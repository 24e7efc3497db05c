"""The studies of Bause, Bruchhäuser and Köcher, beside their figures: `make paper`.

paper_tables.csv has the numbers of their Tables 1 to 9; rows past the tenth in Tables 6 to 8 are from their Figure 3.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from channel import channel, channel_mesh, stokes, times
from cone import cone
from firedrake import COMM_WORLD, PETSc
from matplotlib.figure import Figure

import firedrake_dwr as dwr

with open(Path(__file__).with_name("paper_tables.csv")) as file:
    ROWS = [{name: float(entry) if entry else None for name, entry in row.items()} for row in csv.DictReader(file)]
CASES = {1: (1, 0), 2: (1e-6, 0.1)}
"""ε and δ₀ of Tables 1 and 2, which Tables 3 to 5 and 6 to 8 share"""
PAPERS_WAY = {"estimator": dwr.PaperEstimator(), "marking": dwr.PaperMarking()}


def printed(table: int, p: int | None = None) -> list[dict]:
    return [row for row in ROWS if row["table"] == table and p in (None, row["p"])]


def markdown(title: str, header: str, rows: list[list]) -> str:
    def entry(value: float | None) -> str:
        return "" if value is None else f"{value:,.0f}" if value == int(value) else f"{value:.5g}"

    lines = [header.split(", "), ["---:"] * len(header.split(", ")), *([entry(value) for value in row] for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n"


def side_by_side(*tables: list[list]) -> list[list]:
    count = max(map(len, tables))
    padded = [table + [[None] * len(table[0])] * (count - len(table)) for table in tables]
    return [
        [number, *(value for part in parts for value in part)]
        for number, parts in enumerate(zip(*padded, strict=True), 1)
    ]


def uniform(table: int, p: int, most_dofs: float, axes: object) -> str:
    rows = []
    for row in (row for row in printed(table, p) if row["dofs"] <= most_dofs):
        problem, error = cone(2 ** int(row["row"]), p, *CASES[table], height=-0.3333, interpolate=True)
        grid = np.linspace(0, 1, int(row["slabs"]) + 1)
        rows.append(
            [
                row["dofs"],
                row["value"],
                dwr.forward(problem, error, times=grid, time_degree=p, quadrature=(p + 1, p + 1)).value,
            ]
        )
    dofs, theirs, ours = np.transpose(rows)
    axes.loglog(dofs, theirs, ":", color="grey", label="paper, uniform")
    axes.loglog(dofs, ours, "-", color="grey", label="here, uniform")
    orders = [[None, None], *np.log2([theirs[:-1] / theirs[1:], ours[:-1] / ours[1:]]).T.round(2).tolist()]
    header = "level, dofs, paper's error, our error, paper's order, our order"
    return markdown(
        f"Table {table}: uniform cG({p})-dG({p}), ε = {CASES[table][0]:g}", header, side_by_side(rows, orders)
    )


def adaptive(table: int, full: bool, axes: object) -> str:
    rows, (diffusion, supg) = printed(table)[: None if full else 10], CASES[table // 3]
    p, r = int(rows[0]["p"]), int(rows[0]["r"])
    arguments = {"times": np.linspace(0, 1, 5), "time_degree": r, "max_dofs": 1e9}
    # One cell, which the paper's estimator refines into its first patch.
    problem, error = cone(1, p, diffusion, supg)
    same = dwr.solve(problem, error, max_loops=len(rows), **arguments, **PAPERS_WAY).history
    ours = dwr.solve(
        *cone(2, p, diffusion, supg), **arguments | {"max_dofs": min(rows[-1]["dofs"], 2e6)}, marking=dwr.Greedy()
    ).history
    columns = [[[row[name] for name in ("slabs", "max_cells", "dofs", "value", "effectivity")] for row in rows]]
    columns += [
        [[n.slabs, n.max_cells, n.dofs, n.value, round(n.estimate / n.value, 3)] for n in run] for run in (same, ours)
    ]
    curves = [
        [(row["dofs"], row["value"]) for row in printed(table)],
        *([row[2:4] for row in run] for run in columns[1:]),
    ]
    for curve, style, label in zip(
        curves, ("C0s:", "C1^--", "C2o-"), ("paper", "its algorithm here", "our default"), strict=True
    ):
        axes.loglog(*np.transpose(curve), style, label=label, markersize=3)
    axes.set(title=f"cG({p})-dG({r}), ε = {diffusion:g}", xlabel="space-time dofs", ylabel="L2(L2) error")
    header = "loop, " + ", ".join(
        f"{who}: slabs, max cells, dofs, error, effectivity" for who in ("paper", "its algorithm", "default")
    )
    return markdown(f"Table {table}: adaptive cG({p})-dG({r}), ε = {diffusion:g}", header, side_by_side(*columns))


def channel_study(folder: Path, full: bool) -> str:
    # The paper's estimator refines these cells once, into the paper's first mesh, but leaves the flow as it is.
    problem, pictures = channel(0.05, flow=stokes(channel_mesh(0.025))), ""
    for loops in range(1, 8 if full else 6):
        output = dwr.Output(folder / "channel", times=(), overwrite=loops == 1)
        same = dwr.solve(problem, dwr.L2Norm(), np.linspace(0, 2.5, 26), max_loops=loops, output=output, **PAPERS_WAY)
        same.plot_solution(1.21, folder / f"channel_loop_{loops}.png")
        pictures += f"Loop {loops} (the paper's Figure 7)\n\n![](channel_loop_{loops}.png)\n\n"
        if loops == 5:
            same.plot_solution([0.82, 1.32, 2.28], folder / "channel_times.png")
    ours = dwr.solve(channel(0.05), dwr.L2Norm(), times(25), tolerance=7e-5, adapt_degrees=True)
    ours.plot_solution([0.82, 1.32, 2.28], folder / "channel_default.png")
    columns = [[[row[name] for name in ("slabs", "cells", "value")] for row in printed(9)]]
    columns += [[[n.slabs, n.cells, n.value, n.estimate] for n in run.history] for run in (same, ours)]
    header = "loop, paper: slabs, cells, norm"
    header += "".join(f", {who}: slabs, cells, norm, estimate" for who in ("its algorithm", "default"))
    return (
        markdown("Table 9: the channel, whose norm converges to 0.085264", header, side_by_side(*columns))
        + f"## The channel over the loops\n\n{pictures}Loop 5 (the paper's Figure 6)\n\n![](channel_times.png)\n\n"
        + "The default's last loop\n\n![](channel_default.png)\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes, up to 67 million dofs: many hours")
    parser.add_argument("--output", type=Path, default=Path("results/paper"), help="is written anew (%(default)s)")
    args, PETSc.Options()["options_left"] = parser.parse_args(), False
    args.output.mkdir(parents=True, exist_ok=True)
    sections = ["# The paper's studies\n\n"]

    def add(section: str) -> None:
        sections.append(section)
        if COMM_WORLD.rank == 0:
            (args.output / "README.md").write_text("".join(sections))

    for case in CASES:
        figure = Figure(figsize=(12, 4), layout="constrained")
        panels = figure.subplots(1, 3, sharey=True)
        for p in 1, 2:
            add(uniform(case, p, 1e9 if args.full else 1.1e6, panels[p]))
        for number, axes in enumerate(panels):
            add(adaptive(3 * case + number, args.full, axes))
            axes.legend()
        if COMM_WORLD.rank == 0:
            figure.savefig(args.output / f"figure_{case + 1}.png", dpi=110)
        add(f"## Figure {case + 1}: error against dofs\n\n![](figure_{case + 1}.png)\n\n")
    add(channel_study(args.output, args.full))
    PETSc.Sys.Print(f"The tables and pictures are in {args.output}/README.md")


if __name__ == "__main__":
    main()
