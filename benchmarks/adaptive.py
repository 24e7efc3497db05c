"""The time to a tolerance, from linear elements with the default arguments, against the best uniform `forward`."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from time import perf_counter

import numpy as np
from channel import channel, times
from cone import cone
from firedrake import UnitSquareMesh, pi, sin

import firedrake_dwr as dwr

from .clock import measured, show
from .trust import bounds, calibration, curves, pitfalls, questions, steady
from .trust.case import Case

CHANNEL = 0.085264
LADDER = sorted({round(2 ** (n / 2)) for n in range(17)})
FIVE = {
    calibration.drifting_hill: 2,
    calibration.plucked_string: 1,
    pitfalls.gray_scott: 2,
    calibration.burgers_front: 1,
    calibration.heated_square: 2,
}
"""and their dimensions"""


def fastest(
    forward: Callable, grids: list[tuple[int, int, int, int]], dim: int, is_accurate: Callable
) -> tuple[float, str]:
    """For each pair of degrees, the smallest of the grids (p, r, cells a side, slabs) that is accurate is timed."""
    best, done = (np.inf, "none"), set()
    for p, r, cells, slabs in sorted(grids, key=lambda grid: (grid[0] * grid[2]) ** dim * (grid[1] + 1) * grid[3]):
        if (p, r) in done:
            continue
        try:
            run = forward(p, r, cells, slabs)
            seconds, result = measured(run, 1)
        except dwr.SolveError:
            continue
        if is_accurate(result.value):
            best = min(
                best,
                (min(measured(run, 1)[0] for _ in range(3)), f"p = {p}, r = {r}, {cells} cells a side, {slabs} slabs"),
            )
            done.add((p, r))
        elif seconds > 1.5 * best[0] and measured(run, 1)[0] > 1.5 * best[0]:
            done.add((p, r))
    return best


def flagship() -> None:
    def forward(p: int, r: int, cells: int, slabs: int) -> Callable:
        arguments = {"times": times(slabs), "time_degree": r, "quadrature": (p + 1, r + 1)}
        return partial(dwr.forward, channel(1 / cells, p), dwr.L2Norm(), **arguments)

    grids = [
        (*degrees, *sizes)
        for degrees in ((2, 2), (3, 2), (3, 3))
        for sizes in product((20, 30, 40), (18, 25, 35, 50, 70))
    ]
    theirs, grid = fastest(forward, grids, 2, lambda value: abs(value - CHANNEL) <= 1e-4)
    ours, result = measured(
        partial(dwr.solve, channel(0.1), dwr.L2Norm(), times(10), tolerance=1e-4, adapt_degrees=True)
    )
    assert result.converged and abs(result.value - CHANNEL) <= 1e-4
    show(f"Channel to 1e-4, with the error {CHANNEL - result.value:.1e}", ours, theirs, f"uniform ({grid})", "10")


def uniform(maker: Callable[..., Case], p: int, r: int, cells: int, slabs: int) -> Callable:
    case = maker(p, cells)
    return partial(
        dwr.forward, case.problem, case.goal, times=np.linspace(case.times[0], case.times[-1], slabs + 1), time_degree=r
    )


def adaptive(case: Case, tolerance: float, **more: object) -> tuple[float, dwr.Result]:
    seconds, result = measured(
        partial(dwr.solve, case.problem, case.goal, case.times, relative_tolerance=tolerance, **more)
    )
    assert result.converged and abs(result.value / case.true - 1) <= tolerance
    return seconds, result


def with_bounds() -> None:
    """A run's last grid is partly a matter of chance, so the channel is solved to several tolerances."""

    def run(limits: tuple | None, tolerance: float) -> dwr.Result:
        return dwr.solve(channel(0.1, bounds=limits), dwr.L2Norm(), times(10), tolerance=tolerance, adapt_degrees=True)

    run((0, None), 1e-3)
    for tolerance in 1e-3, 3e-4, 1e-4, 5e-5:
        theirs, _ = measured(partial(run, None, tolerance), 1)
        for limits in (0, None), (0, 0.1):
            ours, result = measured(partial(run, limits, tolerance), 1)
            assert result.converged and abs(result.value - CHANNEL) <= tolerance
            show(f"The channel within {limits}, to {tolerance:g}", ours, theirs, "without bounds", "2")
    for make, tolerance in (bounds.radial_obstacle, 1e-5), (bounds.american_put, 1e-4):
        case = make(1)
        seconds, result = measured(
            partial(dwr.solve, case.problem, case.goal, case.times, tolerance=tolerance, adapt_degrees=True), 1
        )
        assert result.converged
        print(f"{make.__name__} to {tolerance:g}: {seconds:.1f} s, with the error {case.true - result.value:.1e}")


def whole_curves() -> None:
    for make in curves.breakthrough_of_a_pulse, curves.hydrograph, curves.outflow_of_a_membrane, curves.top_of_a_puff:
        case = make(1)
        quantity = case.goal.quantity
        run = partial(dwr.solve, case.problem, times=case.times, relative_tolerance=1e-3, adapt_degrees=True)
        theirs, _ = measured(partial(run, quantity if isinstance(quantity, dwr.Maximum) else dwr.Maximum(quantity)))
        ours, result = measured(partial(run, dwr.Curve(quantity, np.linspace(*case.times, 1000))))
        assert result.converged
        show(f"{make.__name__} at 1,000 times, to 0.1%", ours, theirs, "its Maximum", "2")


def five() -> None:
    ratios = []
    for maker, dim in FIVE.items():
        case = maker(1)
        # Gray and Scott's spots need far fewer slabs than cells, and every try costs seconds.
        sizes = (
            product((10, 15, 20, 25, 30), (2, 3, 5)) if maker is pitfalls.gray_scott else product(LADDER, LADDER[:11])
        )
        grids = [(*degrees, *size) for size in sizes for degrees in ((3, 2), (4, 3))]
        theirs, grid = fastest(
            partial(uniform, maker), grids, dim, lambda value, true=case.true: abs(value / true - 1) <= 1e-3
        )
        ours, _ = adaptive(case, 1e-3, adapt_degrees=True)
        show(f"{maker.__name__} to 0.1%", ours, theirs, f"uniform ({grid})", "below")
        ratios.append(ours / theirs)
    print(f"The median of those ratios: {np.median(ratios):.1f} (target 10, aim 5)")


def corner() -> None:
    """Uniformly the error falls like h^(4/3) in any degree."""
    case = calibration.l_shape(1)
    grids = [(p, 1, cells, 1) for p in (4, 5) for cells in (64, 90, 128, 180)]
    theirs, grid = fastest(
        partial(uniform, calibration.l_shape), grids, 2, lambda value: abs(value / case.true - 1) <= 1e-5
    )
    show("L-shape to 1e-5", adaptive(case, 1e-5, adapt_degrees=True)[0], theirs, f"uniform ({grid})", "below 1")
    print(f"L-shape to 1e-7: {adaptive(case, 1e-7, adapt_degrees=True)[0]:.2f} s")


def step_14() -> None:
    """The dofs with which the point value of deal.II's tutorial step-14 becomes as accurate as it is there."""
    case = steady.square_with_a_hole(1)
    choices = {"adapted degrees": {"adapt_degrees": True}, "Q1": {}, "Q1 with Greedy": {"marking": dwr.Greedy()}}
    for name, arguments in choices.items():
        result = dwr.solve(case.problem, case.goal, tolerance=3e-6, **arguments)
        assert result.converged and abs(result.value - case.true) <= 3e-6
        print(f"deal.II's step-14 to 3e-6, {name}: {result.history[-1].dofs:,} dofs (there 21,799)")


def last_loop() -> None:
    runs = {
        "drifting_hill, P2-dG(2), 1e-5": lambda: adaptive(calibration.drifting_hill(2), 1e-5, time_degree=2),
        "heated_square, Q1-dG(1), 6e-4": lambda: adaptive(calibration.heated_square(1), 6e-4),
        "the cone, Q2-dG(2), 1e-4": lambda: measured(
            partial(dwr.solve, *cone(2, 2, 1, 0), np.linspace(0, 1, 5), time_degree=2, tolerance=1e-4)
        ),
    }
    for name, run in runs.items():
        seconds, result = run()
        show(
            f"A whole run, {name}", seconds, result.history[-1].seconds, f"the last of {len(result.history)} loops", "2"
        )


def two_ranks() -> None:
    def loops(ranks: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            command = ["mpiexec", "-n", str(ranks), sys.executable, "demos/channel.py", "--output", folder]
            start = perf_counter()
            subprocess.run(command, env=os.environ, check=True, stdout=subprocess.DEVNULL)
            return perf_counter() - start, sum(loop.seconds for loop in dwr.load(folder).history)

    (whole, one), (both, two) = loops(1), loops(2)
    print(
        f"The demo's loops: {one:.1f} s on 1 rank, {two:.1f} s on 2, speed-up {one / two:.2f} (target 1.5); "
        f"with start-up and pictures {whole:.1f} s and {both:.1f} s"
    )


def pictures() -> None:
    """A run that resumes after its last loop only writes them."""
    run = partial(dwr.solve, channel(0.1), dwr.L2Norm(), times(10), tolerance=1e-4, adapt_degrees=True)
    run()  # So that its kernels are cached.
    with tempfile.TemporaryDirectory() as folder:
        loops = sum(loop.seconds for loop in run(output=dwr.Output(folder, times=())).history)
        start = perf_counter()
        resumed = run(output=folder)
        resumed.plot_solution([0.82, 1.32, 2.28], f"{folder}/solution.png")
        files = perf_counter() - start
    print(
        f"The demo's pictures and files: {files:.1f} s, its loops {loops:.1f} s, ratio {files / loops:.2f} (target 0.3)"
    )


def sensors() -> None:
    """Twenty with a thousand readings each, against one point, on the same grid."""
    problem = questions.manufactured(UnitSquareMesh(16, 16), 1, lambda x, y: sin(pi * x) * sin(pi * y) * dwr.t**3)
    random = np.random.default_rng(0)
    readings = np.where(random.random((1000, 20)) < 0.1, np.nan, random.random((1000, 20)))
    misfit = dwr.Misfit(random.random((20, 2)), np.linspace(0, 1, 1000), readings)

    def seconds(goal: dwr.Goal) -> float:
        return measured(lambda: dwr.solve(problem, goal, np.linspace(0, 1, 33), relative_tolerance=0.1), 3)[0]

    one = seconds(dwr.PointValue((0.3, 0.6)))
    show("A Misfit of 20,000 readings", seconds(misfit), one, "one PointValue", "2")
