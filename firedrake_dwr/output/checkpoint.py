"""A record as one HDF5 file that does not depend on the number of ranks. docs/parallel.md gives the format."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ..errors import CheckpointError
from ..estimates.sources.catalogue import Unnamed
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..parallel import entered_on_first_rank, everywhere, on_first_rank
from ..slabs.lessons import Lessons
from ..spaces.cell_solution import CellSolution
from ..spaces.time_basis import time_basis
from ..storage import MemoryBudget, Store
from ..sweeps.chain import FLOW
from ..sweeps.curve_values import CurveValues
from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import Check, CheckStatus, Event, Finding, Part, Record, Upstream, Verdict
from ..sweeps.solution import Solution
from . import fits, history
from .stored_controls import in_order, read_controls, write_controls
from .stored_grids import as_element, described, leaves_from, put, read_forest, read_grid, write_grid

FORMAT = 3
SOURCES = "source_errors"


def _group_of(number: int) -> str:
    """The name of the group for the subproblem upstream with that number, counted from one."""
    return "flow" if number == 1 else f"flow_{number}"


def _part_names(number: int) -> tuple[str, str]:
    """For one of a record's parts: the ends of the names of its steps' errors, and of its cells'."""
    return (f"{_group_of(number)}_time", _group_of(number)) if number else ("time", "space")


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Rank 0 writes to the yielded path; the real one is then replaced in one step, or not at all."""
    partial = path.with_name(f".{path.name}.partial")

    def commit() -> None:
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)

    try:
        yield partial
        on_first_rank(comm, commit)
    except OSError as error:
        message = f"{path} could not be written, and is left as it was: {error.strerror or error}"
        raise OSError(error.errno, message) from None
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


class _ForgivingFile(io.FileIO):
    """A file that keeps its first error in writing for later, and drops all data after it.

    HDF5 cannot close a file in which a write has failed: it reports each open object, and may crash.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        with self._keeping_errors():
            while left and self.error is None:
                left = left[super().write(left) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_errors():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextmanager
def _new_hdf5(path: Path) -> Iterator[h5py.File]:
    """An empty HDF5 file. If the disk refuses some of it, that error is raised once the file is closed."""
    with _ForgivingFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", libver="v108") as file:
                yield file
        finally:
            if raw.error:  # It is also the cause of any failure to read back what was dropped.
                raise raw.error


def write(record: Record, verdict: Verdict, fingerprint: dict, path: Path) -> None:
    """Replaces the file in one step, or not at all. Collective."""
    forest = record.primal.grid.forest
    comm = forest.comm
    with replacing(path, comm) as partial, entered_on_first_rank(comm, _new_hdf5(partial)) as file:
        on_first_rank(comm, lambda: _write_shared(file, record, verdict, fingerprint))
        for number, part in enumerate(record.parts):
            _write_part(file, _part_names(number), part)
        for name, solution in ("primal", record.primal), ("dual", record.dual):
            if solution is not None:
                _write_distributed(file, name, solution, comm)
        for number, own in enumerate(record.upstream, 1):
            name = f"{_group_of(number)}/{'velocity' if own.is_flow else 'primal'}"
            _write_distributed(file, name, own.solution, comm)
        for goal, gradient in enumerate(record.gradients):
            write_controls(file, f"gradients/{goal}", gradient, forest)
        write_controls(file, "optimum", record.optimum, forest)


def _write_shared(file: Any, record: Record, verdict: Verdict, fingerprint: dict) -> None:
    """All that is whole on every rank."""
    file.attrs["firedrake_dwr_format"] = FORMAT
    description = {
        "goals": record.goals,
        "errors": record.goal_is_error,
        "magnitudes": record.magnitudes,
        "findings": list(map(_as_json, record.findings)),
        "history": history.as_json(record),
        "converged": verdict.converged,
        "reason": verdict.reason,
        "fingerprint": fingerprint,
        "primal": _degrees(record.primal),
        "dual": record.dual and _degrees(record.dual),
        "remainders": list(map(_as_number, record.checks)),
        "earlier_remainders": [list(map(_as_number, checks)) for checks in record.earlier_checks],
        "gains": [list(map(_gain_of, checks)) for checks in record.past.checks],
        "resolves_diffusion": record.resolves_diffusion,
        "by_smoothing": [np.asarray(part.by_smoothing).tolist() for part in record.parts],
        "steady": record.steady,
        "fields": record.fields,
        "lessons": record.lessons.as_json(),
        "upstream": list(map(_described, record.upstream, record.parts[1:])),
        "statistics": record.statistics and fits.as_json(record.statistics),
    }
    put(file, "description", np.frombuffer(json.dumps(description).encode(), dtype=np.uint8))
    for goal in record.history[-1].curves:
        put(file, f"curves/{goal}", np.array([astuple(loop.curves[goal]) for loop in record.history]))
    write_grid(file, record.primal.grid)
    for number, own in enumerate(record.upstream, 1):
        write_grid(file.create_group(_group_of(number)), own.solution.grid)


def _described(upstream: Upstream, part: Part) -> dict:
    solution = upstream.solution
    return {
        "name": upstream.name,
        "is_flow": upstream.is_flow,
        "fields": described(solution.element),
        "time_degree": None if part.steady else solution.time and solution.time.degree,
        "users_fields": upstream.fields,
        "rise": upstream.rise,
    }


def _write_part(file: Any, names: tuple[str, str], part: Part) -> None:
    if part.indicators is not None:
        _write_errors(file, "eta_", names, part.indicators)
    if part.source_errors is not None:
        _write_errors(file, "data_error_", names, part.unseen)
        for source, errors in part.source_errors.items():
            _write_errors(file, f"{SOURCES}/{source}/", names, errors)


def _write_errors(file: Any, prefix: str, names: tuple[str, str], errors: LocalErrors) -> None:
    """Write the errors of all cells, which rank 0 holds only meanwhile. Collective."""
    of_steps, of_cells = (prefix + name for name in names)
    whole = errors.on_first_rank()

    def write_whole() -> None:
        assert whole is not None
        put(file, of_steps, whole.steps)
        put(file, of_cells, np.hstack(whole.cells))
        if whole.by_direction is not None:
            put(file, f"{of_cells}_by_direction", np.hstack(whole.by_direction))

    on_first_rank(errors.comm, write_whole)


def _as_number(check: Check) -> float:
    return {CheckStatus.DONE: check.defect, CheckStatus.IMPOSSIBLE: np.inf}.get(check.status, np.nan)


def _gain_of(check: Check) -> float | None:
    return check.gain if check.status is CheckStatus.FROM_BELOW else None


def _as_check(number: float, gain: float | None) -> Check:
    if gain is not None:
        return Check(CheckStatus.FROM_BELOW, gain=gain)
    if np.isnan(number):
        return Check(CheckStatus.PENDING)
    if np.isinf(number):
        return Check(CheckStatus.IMPOSSIBLE)
    return Check(CheckStatus.DONE, number)


def _as_json(finding: Finding) -> dict:
    event = finding.event
    if event is None:
        return vars(finding)
    course = None if event.course is None else event.course.tolist()
    return vars(finding) | {"event": vars(event) | {"course": course}}


def _as_finding(stored: dict) -> Finding:
    event = stored["event"]
    if event is not None:
        course = event["course"] and np.array(event["course"])
        event = Event(**event | {"point": event["point"] and tuple(event["point"]), "course": course})
    return Finding(**stored | {"event": event})


def _degrees(solution: Solution) -> dict:
    return {"fields": described(solution.element), "time_degree": solution.time.degree}


def _write_distributed(file: Any, name: str, solution: Solution | CellSolution, comm: MPI.Comm) -> None:
    """One slab after another, each gathered only while it is written."""
    arrays = solution.values
    slabs = range(len(solution.grid))
    starts = np.cumsum([0, *comm.allreduce(np.array([len(arrays[index]) for index in slabs]))])

    width = prod(arrays[0].shape[1:])

    def create() -> None:
        put(file, f"{name}/starts", starts)
        chunks = min(starts[-1], 1 + 2**14 // width), width
        file.create_dataset(f"{name}/values", (starts[-1], width), dtype=float, chunks=chunks, fletcher32=True)

    def fill(index: int, parts: Any) -> None:
        file[f"{name}/values"][starts[index] : starts[index + 1]] = np.concatenate(parts).reshape(-1, width)

    on_first_rank(comm, create)
    for index in slabs:
        parts = comm.gather(arrays[index])
        on_first_rank(comm, lambda: fill(index, parts))  # noqa: B023


def read(path: Path, comm: MPI.Comm, budget: MemoryBudget, forest: Forest | None = None) -> Record:
    """The record of any format. `forest`, if given, must be that of the same mesh. Collective."""
    return _reading(path, comm, lambda file, description: _read(file, description, comm, budget, forest))


def read_verdict(path: Path, comm: MPI.Comm) -> Verdict:
    return _reading(path, comm, lambda file, about: Verdict(converged=about["converged"], reason=about["reason"]))


def read_fingerprint(path: Path, comm: MPI.Comm) -> dict:
    return _reading(path, comm, lambda file, description: description["fingerprint"])


def _reading(path: Path, comm: MPI.Comm, action: Any) -> Any:
    """An action on the open file and its description, on every rank, with any failure as one error on all."""

    def on_rank() -> Any:
        if not path.is_file():
            raise FileNotFoundError(f"There is no checkpoint {path}.")
        try:
            with h5py.File(path, "r", locking=False) as file:
                if (version := file.attrs["firedrake_dwr_format"]) > FORMAT:
                    raise CheckpointError(
                        f"The checkpoint {path} has format {version}, which is newer than this release's "
                        f"format {FORMAT}: upgrade firedrake_dwr."
                    )
                return action(file, json.loads(file["description"][()].tobytes()))
        except PermissionError:
            raise
        except (OSError, KeyError, RuntimeError) as error:
            raise CheckpointError(f"{path} is cut off, damaged or not a firedrake_dwr checkpoint: {error}") from None

    return everywhere(comm, on_rank)


def _read(file: Any, description: dict, comm: MPI.Comm, budget: MemoryBudget, forest: Forest | None) -> Record:
    """Needs no communication, so that a failure on one rank cannot leave the others waiting."""
    grid = read_grid(file, forest or read_forest(file["roots"], comm))
    parts = [_read_part(file, _part_names(0), grid, description.get("steady", False))]
    upstream = []
    for number, about in enumerate(_upstream_in(description), 1):
        upstream.append(_read_upstream(file[_group_of(number)], about, grid, budget))
        parts.append(_read_part(file, _part_names(number), upstream[-1].solution.grid, about["time_degree"] is None))
    gains_by_part = zip(parts, description.get("by_smoothing", [0.0] * len(parts)), strict=True)
    parts = [replace(part, by_smoothing=np.array(gain)) for part, gain in gains_by_part]
    primal = _read_solution(file["primal"], description["primal"], grid, budget)
    dual = None
    if description["dual"]:
        dual = _read_solution(file["dual"], description["dual"], grid, budget)
    loops, goals_as_list = history.from_json(description["history"], primal.element.degree, primal.time.degree)
    curves = {int(goal): stored[()] for goal, stored in file.get("curves", {}).items()}
    loops = tuple(
        replace(loop, curves={goal: CurveValues(*curves[goal][number]) for goal in sorted(curves)})
        for number, loop in enumerate(loops)
    )
    pending = [np.nan] * len(description["goals"])
    remainders = [
        *description.get("earlier_remainders", [pending] * (len(loops) - 1)),
        description.get("remainders", pending),
    ]
    gains = description.get("gains", [[None] * len(numbers) for numbers in remainders])
    *earlier_checks, checks = (tuple(map(_as_check, *pair)) for pair in zip(remainders, gains, strict=True))
    return Record(
        goals=tuple(description["goals"]),
        goal_is_error=tuple(description["errors"]),
        magnitudes=tuple(description["magnitudes"]),
        findings=tuple(map(_as_finding, description.get("findings", []))),
        goals_as_list=goals_as_list and "optimum" not in file,
        history=loops,
        checks=checks,
        earlier_checks=tuple(earlier_checks),
        primal=primal,
        dual=dual,
        upstream=tuple(upstream),
        parts=tuple(parts),
        lessons=Lessons.from_json(description.get("lessons", {})),
        resolves_diffusion=description.get("resolves_diffusion", True),
        fields=description.get("fields", len(primal.element.blocks)),
        gradients=[read_controls(group, grid.forest) for group in in_order(file.get("gradients", {}))],
        optimum=read_controls(file.get("optimum", {}), grid.forest),
        statistics=fits.from_json(description["statistics"]) if description.get("statistics") else None,
    )


def _read_solution(group: Any, degrees: dict, grid: Grid, budget: MemoryBudget) -> Solution:
    starts = group["starts"][()]
    fields = as_element(grid.forest.cell, degrees["fields"])
    solution = Solution(grid, fields, time_basis(degrees["time_degree"] or 0), Store(budget))
    for slab in range(len(grid)):
        owned = solution.space(slab).owned if grid.forest.comm.size > 1 else slice(None)
        solution.values.append(group["values"][starts[slab] : starts[slab + 1]][owned].copy())
    return solution


def _read_part(file: Any, names: tuple[str, str], grid: Grid, steady: bool) -> Part:
    comm = grid.forest.comm
    indicators = _read_errors(file, "eta_", names, grid)
    part = Part(grid=grid, steady=steady, indicators=indicators and indicators.spread_over(comm))
    unseen = _read_errors(file, "data_error_", names, grid)
    if unseen is None:
        return part
    by_source = {}
    for name in file.get(SOURCES, ()):
        if errors := _read_errors(file, f"{SOURCES}/{name}/", names, grid):
            by_source[name] = errors.spread_over(comm)
    if not by_source and unseen.absolute_sum().any():
        by_source[Unnamed.name] = unseen.spread_over(comm)
    return replace(part, source_errors=by_source)


def _read_errors(file: Any, prefix: str, names: tuple[str, str], grid: Grid) -> LocalErrors | None:
    """The stored errors of all cells, not only this rank's; None if the file has none."""
    of_steps, of_cells = (prefix + name for name in names)
    if of_cells not in file:
        return None
    ends = np.cumsum([len(leaves) for leaves in grid.leaves])[:-1]
    cells = file[of_cells][()]
    # Format 1 has no steps for a flow.
    steps = file[of_steps][()] if of_steps in file else np.zeros((len(cells), 1))
    by_direction = None
    if f"{of_cells}_by_direction" in file:
        by_direction = np.split(file[f"{of_cells}_by_direction"][()], ends, axis=1)
    return LocalErrors(steps=steps, cells=np.split(cells, ends, axis=1), by_direction=by_direction, comm=MPI.COMM_SELF)


def _upstream_in(description: dict) -> list[dict]:
    """Before format 3 there is at most one flow."""
    if not description.get("velocity"):
        return description.get("upstream", [])
    degrees = {"fields": description["velocity"], "time_degree": description.get("velocity_time_degree")}
    return [{"name": FLOW, "is_flow": True, "users_fields": 1, "rise": 0, **degrees}]


def _read_upstream(group: Any, about: dict, of_problem: Grid, budget: MemoryBudget) -> Upstream:
    forest = read_forest(group["roots"], of_problem.forest.comm)
    if "times" in group:
        grid = read_grid(group, forest)
    else:  # Format 1 has only steady flows.
        grid = Grid(forest, of_problem.times[[0, -1]], [leaves_from(group["leaves"][()], forest)])
    solution: Solution | CellSolution
    if about["is_flow"]:
        solution = _read_velocity(group["velocity"], about, grid, budget)
    else:
        solution = _read_solution(group["primal"], about, grid, budget)
    return Upstream(name=about["name"], solution=solution, fields=about["users_fields"], rise=about["rise"])


def _read_velocity(group: Any, degrees: dict, grid: Grid, budget: MemoryBudget) -> CellSolution:
    time = None if degrees["time_degree"] is None else time_basis(degrees["time_degree"])
    store = Store(budget)
    velocity = CellSolution(grid, as_element(grid.forest.cell, degrees["fields"]), time, store)
    for first, mesh in zip(group["starts"][()], velocity.meshes, strict=False):
        values = group["values"][first + mesh.owned.start : first + mesh.owned.stop]
        store.append(values.reshape(-1, velocity.element.size, time.size if time else 1))
    return velocity
