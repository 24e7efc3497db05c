"""Solve problems with known goals at tolerances from 30% to 0.01%, and count how often "Converged" is false."""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from logging import ERROR, getLogger
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
from firedrake import PETSc

import firedrake_dwr as dwr
from firedrake_dwr.algebra.plan import SolverLimits, SolverOptions

from . import (
    bounds,
    calibration,
    chains,
    curves,
    discontinuous,
    fine_structure,
    fits,
    fluxes,
    hard_starts,
    held_out,
    held_out_oscillations,
    held_out_starts,
    held_out_structure,
    instabilities,
    layers,
    long_tables,
    mixed,
    moving_flows,
    near_points,
    oscillations,
    periodic,
    properties,
    questions,
    real_fields,
    regions,
    shapes,
    sites,
    solids,
    steady,
    unstructured,
    waves,
)
from .case import Case

TOLERANCES = (0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4)
ONE_STEP = "one-step"
STARTS = {"1": (1, False), "2": (2, False), "adapted": (1, True), ONE_STEP: (1, True)}
"""p = r, and whether the run may raise them. The last runs once, at 1%, from the first and the last time alone."""
GROUPS = {"fixed degrees": ("1", "2"), "adapted degrees": ("adapted",), "from one step": (ONE_STEP,)}
SETS = {
    "Calibration": calibration,
    "Held out": held_out,
    "Layers": layers,
    "Steady": steady,
    "Waves": waves,
    "Fluxes": fluxes,
    "Periodic": periodic,
    "Real fields": real_fields,
    "Discontinuous": discontinuous,
    "Mixed": mixed,
    "Instabilities": instabilities,
    "Moving flows": moving_flows,
    "Hard starts": hard_starts,
    "Hard starts, held out": held_out_starts,
    "Questions": questions,
    "Measured properties": properties,
    "Fits": fits,
    "3D": solids,
    "Shapes": shapes,
    "Sites": sites,
    "Chains": chains,
    "Regions": regions,
    "Curves": curves,
    "Bounds": bounds,
    "Unstructured": unstructured,
}
EXTREME_SETS = {
    "Oscillations": oscillations,
    "Oscillations, held out": held_out_oscillations,
    "Fine structure": fine_structure,
    "Fine structure, held out": held_out_structure,
    "Near points": near_points,
    "Long tables": long_tables,
}
"""No grid within the limits meets their tighter tolerances. So their runs must not miss, but need not converge."""
SETS |= EXTREME_SETS
ITERATIVE = SolverLimits(matrix_free=(0, 0, 0), steps_for_factors=(np.inf, np.inf, np.inf), check_from_below=0)
MAKERS = {maker.__name__: maker for module in SETS.values() for maker in module.CASES}


def case_of(name: str, start: str) -> Case | fits.Fit:
    case = MAKERS[name](STARTS[start][0])
    if start == ONE_STEP and case.times is not None:
        return replace(case, times=[case.times[0], case.times[-1]])
    return case


def study(name: str, start: str, max_dofs: float, iterative: bool = False) -> list[dict]:
    """A fresh run for each tolerance. Once one has reached a limit, the tighter ones would too."""
    getLogger("firedrake_dwr").setLevel(ERROR)
    PETSc.Options()["options_left"] = False
    solvers = SolverOptions(limits=ITERATIVE) if iterative else None
    degree, adapt_degrees = STARTS[start]
    case, runs = case_of(name, start), []
    if start == ONE_STEP and case.times is None:
        return []
    is_extreme = any(MAKERS[name] in module.CASES for module in EXTREME_SETS.values())
    if adapt_degrees or not is_extreme:
        max_dofs *= case.room
    for tolerance in (1e-2,) if start == ONE_STEP else TOLERANCES:
        run = {"name": name, "start": start, "tolerance": tolerance, "smooth": case.smooth, "converged": False}
        run["is_extreme"] = is_extreme
        if not runs or runs[-1]["converged"]:
            began = perf_counter()
            arguments = {"time_degree": degree, "max_dofs": max_dofs, "adapt_degrees": adapt_degrees}
            arguments["solver_parameters"] = solvers
            try:
                if isinstance(case, fits.Fit):
                    case = case_of(name, start)  # The last run has left its controls at the optimum.
                    run |= measures_of_fit(case.solved(tolerance, **arguments), case, tolerance)
                else:
                    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **arguments)
                    run |= measures(result, case.true, tolerance)
                run["seconds"] = perf_counter() - began
            except dwr.SolveError as error:
                run["reason"] = str(error)
        runs.append(run)
    print(row(runs), file=sys.stderr, flush=True)
    return runs


def measures(result: dwr.Result, true: float | np.ndarray, tolerance: float) -> dict:
    def error(loop: object) -> float:
        return np.abs(true - loop.value).max()

    def parts(loop: object) -> float:
        return abs(loop.eta_time) + abs(loop.eta_space) + abs(loop.eta_flow)

    last = result.history[-1]
    credulous = next((loop for loop in result.history if parts(loop) <= tolerance * np.abs(loop.value).max()), last)
    return {
        "converged": result.converged,
        "reason": result.reason,
        "dofs": last.dofs,
        "loops": len(result.history),
        "over_last_loop": sum(loop.seconds for loop in result.history) / last.seconds,
        "miss": error(last) / np.abs(true).max() / tolerance,
        "covered": [bool(error(loop) <= loop.uncertainty) for loop in result.history],
        "credulous_dofs": credulous.dofs,
        "credulous_miss": error(credulous) / np.abs(true).max() / tolerance,
    }


def measures_of_fit(result: dwr.Result, fit: fits.Fit, tolerance: float) -> dict:
    errors = fit.errors(result)
    return {
        "converged": result.converged,
        "reason": result.reason,
        "dofs": result.history[-1].dofs,
        "loops": len(result.history),
        "miss": (errors / fit.sizes).max() / tolerance,
        "holds": bool((errors <= result.control_uncertainty).all()),
    }


def row(runs: list[dict]) -> str:
    misses = {run["tolerance"]: f"{run['miss']:.2f}" if run["converged"] else "–" for run in runs}
    entries = [misses.get(tolerance, "") for tolerance in TOLERANCES]
    seconds, dofs = sum(run.get("seconds", 0) for run in runs), max(run.get("dofs", 0) for run in runs)
    return f"| {runs[0]['name']} | {runs[0]['start']} | {' | '.join(entries)} | {dofs:,} | {seconds:.0f} |"


def summary(title: str, runs: list[dict]) -> tuple[str, bool]:
    """And whether the promise holds."""
    converged = [run for run in runs if run["converged"]]
    misses = np.array([run["miss"] for run in converged])
    credulous = np.array([run["credulous_miss"] for run in converged if "credulous_miss" in run])
    fitted = [run["holds"] for run in converged if "holds" in run]
    covered = [flag for run in runs for flag in run.get("covered", [])[:-1]]
    costs = [run["dofs"] / run["credulous_dofs"] for run in converged if run["smooth"]] or [1]
    text = (
        f"{title}: {len(converged)} of {len(runs)} runs converge, and {np.sum(misses > 1)} of those miss the "
        f"tolerance; the largest error is {misses.max(initial=0):.2f} tolerances. Stopping by the estimate alone, "
        f"{np.sum(credulous > 1)} would miss, by up to {credulous.max(initial=0):.3g}. On smooth problems the median "
        f"run has {np.median(costs):.2f} times the dofs of that. The uncertainty covers the error in "
        f"{sum(covered)} of {len(covered)} loops before the last."
    )
    if fitted:
        text += f" That of the controls covers theirs in {np.sum(fitted)} of {len(fitted)} fits."
    trusted = misses.max(initial=0) <= 1 and all(fitted)
    usual = [run["converged"] for run in runs if not run["is_extreme"]]
    often = sum(usual) >= 0.95 * len(usual)
    return text, bool(trusted and often and np.median(costs) <= 2)


def main() -> None:
    PETSc.Options()["options_left"] = False
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(MAKERS)}")
    parser.add_argument("--degrees", nargs="+", choices=STARTS, default=list(STARTS), help="by default all")
    parser.add_argument("--jobs", type=int, default=2, help="problems that run side by side (%(default)s)")
    parser.add_argument("--max-dofs", type=float, default=1e5, help="solve's own limit is 5e6 (%(default)g)")
    parser.add_argument("--iterative", action="store_true", help="solve even the smallest duals and checks matrix-free")
    parser.add_argument("--output", type=Path, default="results/trust.json", help="every run (%(default)s)")
    args = parser.parse_args()
    if unknown := set(args.names) - set(MAKERS):
        parser.error(f"there is no problem {', '.join(sorted(unknown))}")
    work = [(name, start, args.max_dofs, args.iterative) for start in args.degrees for name in args.names or MAKERS]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        studies = list(filter(None, pool.map(study, *zip(*work, strict=True))))
    runs = [run for runs in studies for run in runs]
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps(runs, indent=1))
    print("The true error, in tolerances; a dash where the run did not converge.\n")
    print(f"| Problem | p = r | {' | '.join(f'{100 * tolerance:g}%' for tolerance in TOLERANCES)} | Dofs | Seconds |")
    print("|---|" + "---:|" * (len(TOLERANCES) + 3), *sorted(map(row, studies)), "", sep="\n")
    holds = True
    for title, starts in GROUPS.items():
        if chosen := [run for run in runs if run["start"] in starts]:
            for name, module in SETS.items():
                if of_set := [run for run in chosen if MAKERS[run["name"]] in module.CASES]:
                    print(summary(f"{name}, {title}", of_set)[0])
            text, fulfilled = summary(f"All, {title}", chosen)
            print(text)
            holds &= fulfilled
    sys.exit(0 if holds else 1)
