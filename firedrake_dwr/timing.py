"""Where the time goes: PETSc log events, so that `-log_view` shows them, and totals for the benchmarks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from petsc4py import PETSc

seconds: dict[tuple[str, ...], float] = defaultdict(float)
"""The time spent under each stack of names, without that of the stacks inside it."""

_stack: list[str] = []


@contextmanager
def timed(name: str) -> Iterator[None]:
    """Counts a block, or a function, under a name."""
    outer = tuple(_stack)
    start = perf_counter()
    _stack.append(name)
    try:
        with PETSc.Log.Event(f"dwr {name}"):
            yield
    finally:
        _stack.pop()
        elapsed = perf_counter() - start
        seconds[(*outer, name)] += elapsed
        if outer:
            seconds[outer] -= elapsed
