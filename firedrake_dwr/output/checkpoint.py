"""A record as one HDF5 file that does not depend on the number of ranks. docs/parallel.md gives the format."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ..errors import CheckpointError
from ..meshes.box_forest import KEY, BoxForest, as_numbers, from_numbers
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..meshes.lagrange import lagrange
from ..meshes.new_forest import forest_on
from ..meshes.reference import ReferenceCell, reference_cell
from ..meshes.tree_forest import TreeForest
from ..parallel import everywhere, on_first_rank
from ..spaces.element import Block, Element, element
from ..spaces.time_basis import time_basis
from ..spaces.velocity import Velocity
from ..storage import MemoryBudget, Store
from ..sweeps.record import Contributions, Record, Solution, Verdict
from . import history

FORMAT = 2
PLAIN_FIELDS = ("goals", "errors", "magnitudes")
PARTS = ("time", "space"), ("flow_time", "flow")
ROOT_ARRAYS = ("vertices", "origin", "offsets", "boundary")
ROOT_LABELS = ("facet_labels", "regions")


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Rank 0 writes to the yielded path; the real one is then replaced in one step, or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    yield partial

    def commit() -> None:
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)

    on_first_rank(comm, commit)


def write(record: Record, verdict: Verdict, fingerprint: dict, path: Path) -> None:
    comm = record.primal.grid.forest.comm
    with replacing(path, comm) as partial:
        file: Any = everywhere(
            comm, lambda: h5py.File(partial, "w", libver="v108", locking=False) if comm.rank == 0 else None
        )
        on_first_rank(comm, lambda: _write_shared(file, record, verdict, fingerprint))
        for name, solution in ("primal", record.primal), ("dual", record.dual):
            if solution is not None:
                _write_distributed(file, name, solution.values, comm)
        if record.velocity is not None:
            _write_distributed(file, "flow/velocity", record.velocity.values, comm)
        on_first_rank(comm, lambda: file.close())


def _put(group: Any, name: str, values: np.ndarray) -> None:
    group.create_dataset(name, data=values, fletcher32=values.size > 0)


def _write_shared(file: Any, record: Record, verdict: Verdict, fingerprint: dict) -> None:
    file.attrs["firedrake_dwr_format"] = FORMAT
    description = {name: getattr(record, name) for name in PLAIN_FIELDS} | {"history": history.as_json(record.history)}
    description |= {"converged": verdict.converged, "reason": verdict.reason, "fingerprint": fingerprint}
    for name, solution in ("primal", record.primal), ("dual", record.dual):
        description[name] = solution and {"fields": _fields(solution.element), "time_degree": solution.time.degree}
    description |= {"remainders": record.remainders, "resolves_diffusion": record.resolves_diffusion}
    description |= {"steady": record.steady, "fields": record.fields}
    description["velocity"] = record.velocity and _fields(record.velocity.element)
    description["velocity_time_degree"] = record.velocity and record.velocity.time and record.velocity.time.degree
    _put(file, "description", np.frombuffer(json.dumps(description).encode(), dtype=np.uint8))
    _write_grid(file, record.primal.grid)
    for prefix, parts in ("eta", record.contributions), ("data_error", record.data_errors):
        if parts is not None:
            for (steps, cells), own in zip(PARTS, (slice(parts.slabs), slice(parts.slabs, None)), strict=True):
                if parts.cells[own]:
                    _put(file, f"{prefix}_{steps}", parts.steps[:, own])
                    _put(file, f"{prefix}_{cells}", np.hstack(parts.cells[own]))
                    if parts.by_direction is not None:
                        _put(file, f"{prefix}_{cells}_by_direction", np.hstack(parts.by_direction[own]))
    if record.velocity is not None:
        _write_grid(file.create_group("flow"), record.velocity.grid)


def _write_grid(group: Any, grid: Grid) -> None:
    _write_roots(group.create_group("roots"), grid.forest.roots)
    _put(group, "times", grid.times)
    _put(group, "cell_counts", np.array([len(leaves) for leaves in grid.leaves]))
    _put(group, "leaves", _stored(np.concatenate(grid.leaves)))


def _stored(leaves: np.ndarray) -> np.ndarray:
    return as_numbers(leaves) if leaves.dtype == KEY else leaves


def _leaves(stored: np.ndarray, forest: Forest) -> np.ndarray:
    if not isinstance(forest, BoxForest):
        return stored
    if stored.ndim == 2:
        return from_numbers(stored)
    # Format 1 has paths through a tree, for all cells.
    tree = TreeForest(forest.roots)
    return forest.with_corners(tree.root_of(stored), tree.corners(stored))


def _fields(element: Element) -> list[dict]:
    return [
        {"degree": b.basis.degree, "continuous": b.basis.continuous, "shape": b.shape, "kind": b.kind}
        for b in element.blocks
    ]


def _write_roots(group: Any, roots: CoarseMesh) -> None:
    group.attrs["cell"], group.attrs["degree"] = np.bytes_(roots.cell.name), roots.basis.degree
    for name in ROOT_ARRAYS:
        _put(group, name, getattr(roots, name))
    for name in ROOT_LABELS:
        labels = group.create_group(name)
        for label, places in getattr(roots, name).items():
            _put(labels, str(label), places)


def _write_distributed(file: Any, name: str, arrays: Any, comm: MPI.Comm) -> None:
    """One array after another, each gathered only while it is written."""
    starts = np.cumsum([0, *comm.allreduce(np.array([len(arrays[index]) for index in range(len(arrays))]))])

    width = prod(arrays[0].shape[1:])

    def create() -> None:
        _put(file, f"{name}/starts", starts)
        chunks = min(starts[-1], 1 + 2**14 // width), width
        file.create_dataset(f"{name}/values", (starts[-1], width), dtype=float, chunks=chunks, fletcher32=True)

    def fill(index: int, parts: Any) -> None:
        file[f"{name}/values"][starts[index] : starts[index + 1]] = np.concatenate(parts).reshape(-1, width)

    on_first_rank(comm, create)
    for index in range(len(arrays)):
        parts = comm.gather(arrays[index])
        on_first_rank(comm, lambda: fill(index, parts))  # noqa: B023


def read(path: Path, comm: MPI.Comm, budget: MemoryBudget, forest: Forest | None = None) -> Record:
    """`forest`, if given, must be that of the same mesh."""
    return _reading(path, comm, lambda file, description: _read(file, description, comm, budget, forest))


def read_verdict(path: Path, comm: MPI.Comm) -> Verdict:
    return _reading(path, comm, lambda file, about: Verdict(converged=about["converged"], reason=about["reason"]))


def read_fingerprint(path: Path, comm: MPI.Comm) -> dict:
    return _reading(path, comm, lambda file, description: description["fingerprint"])


def _reading(path: Path, comm: MPI.Comm, action: Any) -> Any:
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
    grid = _read_grid(file, forest or _read_forest(file["roots"], comm))
    forest = grid.forest
    velocity = _read_velocity(file["flow"], description, grid, budget) if description["velocity"] else None

    def solution(name: str) -> Solution:
        about, starts = description[name], file[f"{name}/starts"][()]
        found = Solution(grid, _element(forest.cell, about["fields"]), time_basis(about["time_degree"]), Store(budget))
        for slab in range(len(grid)):
            owned = found.space(slab).owned if comm.size > 1 else slice(None)
            found.values.append(file[f"{name}/values"][starts[slab] : starts[slab + 1]][owned].copy())
        return found

    def contributions(prefix: str) -> Contributions | None:
        if f"{prefix}_time" not in file:
            return None
        steps, cells, split = [], [], []
        for (of_steps, of_cells), own in zip(PARTS, [grid, velocity.grid] if velocity else [grid], strict=False):
            ends, whole = np.cumsum(list(map(len, own.leaves)))[:-1], file[f"{prefix}_{of_cells}"][()]
            steps.append(file.get(f"{prefix}_{of_steps}", np.zeros((len(whole), 1)))[()])
            cells += np.split(whole, ends, axis=1)
            if (name := f"{prefix}_{of_cells}_by_direction") in file:
                split += np.split(file[name][()], ends, axis=1)
        return Contributions(slabs=len(grid), steps=np.hstack(steps), cells=cells, by_direction=split or None)

    primal = solution("primal")
    return Record(
        **{name: tuple(description[name]) for name in PLAIN_FIELDS},
        history=history.from_json(description["history"], primal.element.degree, primal.time.degree),
        primal=primal,
        dual=solution("dual") if description["dual"] else None,
        contributions=contributions("eta"),
        data_errors=contributions("data_error"),
        remainders=tuple(description.get("remainders", [np.nan] * len(description["goals"]))),
        resolves_diffusion=description.get("resolves_diffusion", True),
        fields=description.get("fields", len(primal.element.blocks)),
        steady=description.get("steady", False),
        dropped_source=0.0,
        velocity=velocity,
    )


def _read_grid(group: Any, forest: Forest) -> Grid:
    ends = np.cumsum(group["cell_counts"][()])[:-1]
    return Grid(forest, group["times"][()], np.split(_leaves(group["leaves"][()], forest), ends))


def _read_velocity(group: Any, description: dict, of_problem: Grid, budget: MemoryBudget) -> Velocity:
    forest = _read_forest(group["roots"], of_problem.forest.comm)
    if "times" in group:
        grid = _read_grid(group, forest)
    else:  # Format 1 has only steady flows.
        grid = Grid(forest, of_problem.times[[0, -1]], [_leaves(group["leaves"][()], forest)])
    degree, own, starts = (
        description.get("velocity_time_degree"),
        _element(forest.cell, description["velocity"]),
        group["velocity/starts"][()],
    )
    velocity = Velocity(grid, own, None if degree is None else time_basis(degree), Store(budget))
    for first, mesh in zip(starts, velocity.meshes, strict=False):
        values = group["velocity/values"][first + mesh.owned.start : first + mesh.owned.stop]
        velocity.values.append(values.reshape(-1, own.size, (degree or 0) + 1))
    return velocity


def _element(cell: ReferenceCell, fields: list[dict]) -> Element:
    return element(
        *(
            Block(lagrange(cell, f["degree"], f["continuous"]), tuple(f["shape"]), f.get("kind", "nodal"))
            for f in fields
        )
    )


def _read_forest(group: Any, comm: MPI.Comm) -> Forest:
    basis = lagrange(reference_cell(group.attrs["cell"].decode()), int(group.attrs["degree"]))
    arrays: dict[str, Any] = {name: group[name][()] for name in ROOT_ARRAYS}
    arrays |= {name: {int(label): places[()] for label, places in group[name].items()} for name in ROOT_LABELS}
    return forest_on(CoarseMesh(comm, basis, **arrays))
