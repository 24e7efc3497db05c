"""The benchmarks of docs/performance.md: `make bench`, or some of them, as in `make bench ARGS="fixed dual"`."""

import os
import subprocess
import sys
from functools import partial
from logging import WARNING, getLogger

import numpy as np
from channel import channel, times
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import timing

from .adaptive import (
    corner,
    five,
    flagship,
    last_loop,
    pictures,
    sensors,
    step_14,
    two_ranks,
    whole_curves,
    with_bounds,
)
from .big_meshes import (
    big_beam,
    big_duct,
    big_heat,
    big_nonlinear,
    big_parallel,
    big_shape,
    big_supg,
    puff_in_a_box,
    tenfold,
)
from .bump import NARROW, NARROW_TOLERANCE, bump_problem, irksome_run
from .chain import separate_grids
from .clock import measured, show
from .controls import fit, gradient
from .directions import directions, thin_layers
from .first_run import changed_form, cold
from .multirate import multirate
from .nonlinear import burgers, first_row, one_loop
from .sites import sites
from .sweeps import sweeps

BEST_UNIFORM = 40, (4, 2), 128
"""Cells, degrees and steps, as found by best_uniform.py"""


def steps(count: int) -> np.ndarray:
    return np.linspace(0, 1, count + 1)


def peer(
    cells: int, degrees: tuple[int, int], count: int, quadrature: tuple[int, int], *more: float
) -> tuple[float, float]:
    irksome_run(cells, degrees, count, quadrature, *more, taken=2)
    return irksome_run(cells, degrees, count, quadrature, *more)


def fixed() -> None:
    for p, count in (1, 128), (2, 160):
        theirs, integral = peer(64, (p, p), count, (p + 1, p + 1))
        problem = bump_problem(64, p, interpolate=True)[0]
        ours, result = measured(
            partial(dwr.forward, problem, times=steps(count), time_degree=p, quadrature=(p + 1, p + 1))
        )
        show(f"Bump, Q{p}-dG({p}), 64² cells, {count} steps", ours, theirs, "Irksome", "1, aim 0.5")
        print(f"    ∫u at the end differs by {abs(assemble(result.at(1) * dx) - integral):.0e}")
    ours, result = measured(lambda: dwr.solve(*bump_problem(2, 2), steps(4), time_degree=2, tolerance=1.7e-3))
    show(f"Bump, adaptive Q2-dG(2), to the error {result.value:.2e}", ours, theirs, "Irksome's Q2-dG(2)", "1, aim 0.5")


def narrow() -> None:
    cells, (p, r), count = BEST_UNIFORM
    error = dwr.forward(
        *bump_problem(cells, p, NARROW), times=steps(count), time_degree=r, quadrature=(p + 2, r + 2)
    ).value
    theirs = peer(cells, (p, r), count, (p + 2, r + 2), NARROW)[0]
    arguments = {"tolerance": NARROW_TOLERANCE, "adapt_degrees": True}
    ours, result = measured(lambda: dwr.solve(*bump_problem(4, 1, NARROW), steps(4), **arguments))
    shares = [f"{e / NARROW_TOLERANCE:.2f}%" for e in (result.value, error)]
    show(
        f"Narrow bump, adaptive, to {shares[0]}",
        ours,
        theirs,
        f"Irksome's Q{p}-dG({r}) to {shares[1]}",
        "0.5, aim 0.33",
    )


def dual() -> None:
    runs = {
        "the paper's first grid": (lambda: dwr.solve(channel(0.025), dwr.L2Norm(), np.linspace(0, 2.5, 26)), 2),
        "six adaptive loops": (lambda: dwr.solve(channel(0.05), dwr.L2Norm(), times(25), max_loops=6), 1),
    }
    for name, (run, repeats) in runs.items():
        measured(run, repeats)
        flow, backward, primal = (
            sum(seconds for stack, seconds in timing.seconds.items() if chosen(stack))
            for chosen in (
                lambda s: "flow" in s or "dual flow" in s,
                lambda s: "dual" in s,
                lambda s: s[0] == "primal" and "dual" not in s,
            )
        )
        show(f"Channel, {name}: u⁺, dual and estimate", backward, primal, "primal", "8")
        print(f"    the flow, its enriched solution and its dual: {flow:.2f} s")


def scaling() -> None:
    def run(cells: int, count: int) -> dwr.Result:
        # Unequal steps, so that no factorisation is shared.
        return dwr.solve(*bump_problem(cells, 1), np.linspace(1, 2, count + 1) ** 2 / 3 - 1 / 3)

    base = measured(lambda: run(32, 16))[0]
    show("Ten times the slabs", measured(lambda: run(32, 160), 1)[0], base, "32² cells and 16 slabs", "12")
    show("Ten times the cells", measured(lambda: run(101, 16), 1)[0], base, "32² cells and 16 slabs", "20")


def job(name: str, ranks: int = 1) -> str:
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "benchmarks.large", name]
    return subprocess.run(command, env=os.environ, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def parallel() -> None:
    print(job("many_slabs", 2))
    for name, what in ("large_slab", "2D"), ("large_slab_3d", "3D"):
        one, two = (min(float(job(name, ranks)) for _ in range(3)) for ranks in (1, 2))
        print(
            f"A {what} slab of 500,000 unknowns: {one:.1f} s on 1 rank, {two:.1f} s on 2, "
            f"speed-up {one / two:.2f} (target 1.5)"
        )


def large() -> None:
    for name in "iterations", "million", "level_8":
        print(job(name), flush=True)


if __name__ == "__main__":
    getLogger("firedrake_dwr").setLevel(WARNING + 1)
    to_tolerance = (
        flagship,
        with_bounds,
        whole_curves,
        five,
        narrow,
        corner,
        step_14,
        last_loop,
        two_ranks,
        pictures,
        multirate,
        sweeps,
    )
    layers = directions, thin_layers
    others = fixed, burgers, one_loop, first_row, dual, scaling, cold, changed_form, sensors, parallel, large, sites
    big_meshes = big_heat, big_nonlinear, big_supg, big_beam, big_duct, big_shape, tenfold, big_parallel, puff_in_a_box
    benchmarks = {
        run.__name__: run for run in (*to_tolerance, *layers, *others, separate_grids, gradient, fit, *big_meshes)
    }
    if unknown := set(sys.argv[1:]) - set(benchmarks):
        sys.exit(f"No benchmark {', '.join(unknown)}. There are: {', '.join(benchmarks)}.")
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
