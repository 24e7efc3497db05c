"""Programs with their compiled code, run over arrays of cells."""

from __future__ import annotations

import ctypes
import math
import threading
from dataclasses import dataclass
from functools import cache
from time import monotonic
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from .. import internals
from ..parallel import announce
from .c_code import LANES
from .interpreter import CODE, DEFINITIONS, interpreter
from .program import Program

KEPT_PACKS = 2**19
"""A workspace of up to this size, 32 MB, serves all of a thread's calls. Its pages cost nothing until used."""
SECONDS_BETWEEN_NOTICES = 30

_last_notice = -math.inf
_of_thread = threading.local()


def announce_compiling(comm: MPI.Comm) -> None:
    """Tells the user why a run is slow to start, unless that was said just now."""
    global _last_notice
    if monotonic() - _last_notice > SECONDS_BETWEEN_NOTICES:
        announce(comm, "Compiling kernels for this form. Later runs will reuse them.")
        _last_notice = monotonic()


@dataclass(frozen=True)
class Compiled:
    """A program, with the paths of the interpreter's library and of its own."""

    program: Program
    interpreter: str
    pointwise: str

    @classmethod
    def of(cls, program: Program) -> Compiled:
        """For this rank alone."""
        return cls(program, _interpreter_library(), internals.compiled_library(program.code, is_quick=True))


class SharedRows(NamedTuple):
    """An input that is the same on many cells: cell c has `rows[row_of_cell[c]]`. Both arrays are contiguous."""

    rows: np.ndarray
    row_of_cell: np.ndarray


Input: TypeAlias = np.ndarray | SharedRows


class Kernel:
    """One integral, which reads the slots `inputs`. `by_facet` tells which of all slots are [cell, facet, …]."""

    def __init__(self, compiled: Compiled, by_facet: list[bool]) -> None:
        program = compiled.program
        self.inputs = program.inputs
        self._program = program
        self._by_facet = [False, *(by_facet[slot] for slot in program.inputs)]
        self._run = interpreter(compiled.interpreter)
        arrays = program.instructions, program.starts, program.tables, program.indices
        pointwise = ctypes.cast(ctypes.CDLL(compiled.pointwise).pointwise, ctypes.c_void_p)
        self._arguments = [*map(_address, arrays), pointwise]

    def __call__(
        self, cells: np.ndarray, facets: np.ndarray | None, arrays: list[Input], out: np.ndarray, first: int = 0
    ) -> None:
        """Adds to `out[cells - first]`. An array of one row serves all cells."""
        if not len(cells):
            return
        rows = []
        for array, by_facet in zip([out, *arrays], self._by_facet, strict=True):
            row_of_cell = 0
            if isinstance(array, SharedRows):
                row_of_cell = _address(array.row_of_cell)
                array = array.rows
            stride = array.size // len(array) if len(array) > 1 else 0
            rows += [_address(array), stride, array[0, 0].size if by_facet else 0, row_of_cell]
        rows[0] -= first * rows[1] * out.itemsize
        table = np.array(rows, dtype=np.int64)
        if facets is not None:  # The cells of a pack must share their facet.
            order = np.argsort(facets, kind="stable")
            cells = cells[order]
            facets = facets[order].astype(np.int64, copy=False)
        cells = np.ascontiguousarray(cells, dtype=np.int64)
        packs = self._program.packs
        _memory, workspace = _kept_workspace() if packs <= KEPT_PACKS else _workspace(packs)
        of_facets = None if facets is None else _address(facets)
        self._run(len(cells), _address(cells), of_facets, _address(table), workspace, *self._arguments)


@cache
def _interpreter_library() -> str:
    return internals.compiled_library(DEFINITIONS + CODE)


def _kept_workspace() -> tuple[np.ndarray, int]:
    """The calling thread's own workspace, since a kernel releases the GIL."""
    if not hasattr(_of_thread, "workspace"):
        _of_thread.workspace = _workspace(KEPT_PACKS)
    return _of_thread.workspace


def _workspace(packs: int) -> tuple[np.ndarray, int]:
    """Memory for so many, and the address in it that is aligned to one."""
    memory = np.empty(LANES * (packs + 1))
    return memory, _address(memory) + -_address(memory) % (LANES * memory.itemsize)


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
