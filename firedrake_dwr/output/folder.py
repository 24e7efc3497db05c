"""The folder of a run: what goes into it, and when it may be resumed or replaced."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..arguments import in_seconds
from ..entry import entry_point
from ..errors import CheckpointError
from ..extras import optional
from ..meshes.grid import Grid
from ..parallel import on_first_rank
from ..storage import MemoryBudget
from ..sweeps.record import Record, Verdict
from . import checkpoint, history, paraview, report
from .fingerprint import differences
from .progress import Log
from .result import Result

CHECKPOINT = "checkpoint.h5"
CSV = "history.csv"
JSON = "history.json"
CURVES = "curves.csv"
REPORT = "report.html"
VIEWS = (CURVES, REPORT, paraview.SOLUTION, paraview.FLOW)
FILES = (*VIEWS, CSV, JSON, CHECKPOINT)


@dataclass(frozen=True)
class Output:
    """A folder for results, with options.

    Args:
        folder: Its path. It is made if it is not there.
        times: When ParaView files are written: by default at the end of every slab, and with `()` never.
        title: The report's title; by default the folder's name.
        overwrite: Whether to start afresh. Otherwise a checkpoint of the same problem is resumed.
    """

    folder: str | PathLike
    _: KW_ONLY
    times: Sequence[float] | None = None
    title: str | None = None
    overwrite: bool = False


@entry_point
def load(folder: str | PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """The result of the last whole loop of the run that wrote to a folder.

    Args:
        folder: The `output` of that run.
        comm: The ranks that load it. Their number need not be the run's.
    """
    path = Path(folder).expanduser() / CHECKPOINT
    return Result(checkpoint.read(path, comm, MemoryBudget(comm)), checkpoint.read_verdict(path, comm))


class Folder:
    """Making one checks that the run will be able to write, and changes nothing that is there."""

    def __init__(self, output: Output | str | PathLike, grid: Grid, fingerprint: dict, log: Log) -> None:
        self.options = output if isinstance(output, Output) else Output(output)
        self.path = Path(self.options.folder).expanduser()
        self._grid = grid
        self._log = log
        self._comm = grid.forest.comm
        self._fingerprint = fingerprint
        self._times: list[float] | None = None
        """The times of the ParaView files."""
        if self.options.times is not None:
            self._times = np.unique(in_seconds(self.options.times, "The times of the Output")).tolist()
        for time in self._times or ():
            grid.locate(time)
        self._found = on_first_rank(self._comm, self._prepare)
        self._with_plots = self._has("matplotlib")
        self._with_paraview = self._times != [] and self._has("vtkmodules")

    def _prepare(self) -> list[str]:
        """Makes the folder, and lists the results that it holds."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise OSError(error.errno, f"The output folder {self.path} cannot be written: {error.strerror}") from None
        return [name for name in FILES if (self.path / name).exists()]

    def _has(self, module: str) -> bool:
        try:
            return bool(optional(module))
        except ImportError as error:
            self._log.warning(f"{error}. The run goes on without; run it again afterwards to get those files.")
            return False

    @property
    def resumed(self) -> bool:
        return bool(self._found) and not self.options.overwrite

    def resume(self, budget: MemoryBudget) -> Record | None:
        """The stored record, if there is one to go on from. Another problem's is refused."""
        if not self.resumed:
            return None
        advice = "Choose another folder, or pass output=Output(folder, overwrite=True)."
        if CHECKPOINT not in self._found:
            raise FileExistsError(f"The folder {self.path} holds other results ({', '.join(self._found)}). {advice}")
        path = self.path / CHECKPOINT
        if changed := differences(checkpoint.read_fingerprint(path, self._comm), self._fingerprint):
            raise CheckpointError(f"The checkpoint {path} is of another problem: it differs in {changed}. {advice}")
        record = checkpoint.read(path, self._comm, budget, self._grid.forest)
        self._log.info(f"Resuming after loop {len(record.history)} from {path}.")
        return record

    def keep(self, record: Record, verdict: Verdict) -> None:
        """Stores a loop. Files that show an earlier loop go, so that the folder never mixes two."""
        checkpoint.write(record, verdict, self._fingerprint, self.path / CHECKPOINT)
        on_first_rank(self._comm, self._remove_views)
        self._write(CSV, history.as_csv(record.history, record.goals))
        self._write(JSON, history.as_strict_json(record))
        if record.history[-1].curves:
            self._write(CURVES, history.curves_as_csv(record))

    def _remove_views(self) -> None:
        paraview.remove_pieces(self.path)
        for name in VIEWS:
            (self.path / name).unlink(missing_ok=True)

    def finish(self, record: Record, verdict: Verdict) -> None:
        """Writes the files that show the last loop."""
        if self._with_paraview:
            paraview.write(record, self.path, self._times)
        title = self.options.title or self.path.resolve().name
        self._write(REPORT, report.page(record, verdict, title, self._with_plots))
        series = f", {paraview.SOLUTION} for ParaView" if self._with_paraview else ""
        curves = f", {CURVES}" if record.history[-1].curves else ""
        self._log.info(f"Results are in {self.path}: {REPORT}{series}{curves}, {CSV}, {CHECKPOINT}.")

    def _write(self, name: str, text: str) -> None:
        with checkpoint.replacing(self.path / name, self._comm) as partial:
            on_first_rank(self._comm, lambda: partial.write_text(text, encoding="utf-8"))
