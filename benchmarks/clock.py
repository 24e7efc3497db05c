"""Timing, and the line that each benchmark prints."""

import gc
import re
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from firedrake_dwr import timing

KINDS = ("meshes", "symbolic", "assembly", "features", "solves", "estimate")


def own_peak_megabytes() -> float:
    """Of this rank. Not from getrusage, whose peak includes that of the process which started this one."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measured(action: Callable[[], Any], repeats: int = 2) -> tuple[float, Any]:
    """The last of some runs, so that its kernels are cached."""
    for _ in range(repeats):
        gc.collect()  # Keeps the garbage of earlier runs out of this run's time.
        timing.seconds.clear()
        start, outcome = perf_counter(), action()
    return perf_counter() - start, outcome


def show(work: str, ours: float, other: float, against: str, target: str) -> None:
    """Prints two times and their ratio, then the phases of the run that was measured last."""
    print(f"{work}: {ours:.2f} s, {against} {other:.2f} s, ratio {ours / other:.2f} (target {target})")
    spent = dict.fromkeys(KINDS, 0.0)
    for stack, seconds in timing.seconds.items():
        if kind := "estimate" if "estimate" in stack else stack[-1] if stack[-1] in KINDS else None:
            spent[kind] += seconds
    rest = sum(timing.seconds.values()) - sum(spent.values())
    print(
        "    " + ", ".join(f"{kind} {seconds:.2f}" for kind, seconds in (spent | {"other": rest}).items()), flush=True
    )
