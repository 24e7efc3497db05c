"""Grids, the roots of their forests, and elements, as a checkpoint holds them."""

from __future__ import annotations

import zlib
from base64 import b64decode, b64encode
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from ..meshes.box_forest import KEY, BoxForest, as_numbers, from_numbers
from ..meshes.charts import Charts
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.forest import Forest
from ..meshes.grid import Grid
from ..meshes.labels import Entities
from ..meshes.lagrange import lagrange
from ..meshes.new_forest import forest_on
from ..meshes.reference import ReferenceCell, reference_cell
from ..meshes.tree_forest import TreeForest
from ..spaces.element import Block, Element, element
from ..spaces.families import FAMILIES, LAGRANGE

ROOT_ARRAYS = ("vertices", "origin", "offsets", "boundary", "ceilings", "true_facets")
ROOT_CHARTS = ("charts", "misfit")
ROOT_LABELS = ("facet_labels", "regions")


def put(group: Any, name: str, values: np.ndarray) -> None:
    """Writes a dataset with a checksum."""
    group.create_dataset(name, data=values, fletcher32=values.size > 0)


def write_grid(group: Any, grid: Grid) -> None:
    write_roots(group.create_group("roots"), grid.forest.roots)
    put(group, "times", grid.times)
    put(group, "cell_counts", np.array([len(leaves) for leaves in grid.leaves]))
    put(group, "leaves", _stored(np.concatenate(grid.leaves)))


def _stored(leaves: np.ndarray) -> np.ndarray:
    """Keys as integers, which HDF5 can hold."""
    return as_numbers(leaves) if leaves.dtype == KEY else leaves


def leaves_from(stored: np.ndarray, forest: Forest) -> np.ndarray:
    """The forest's keys, from stored ones of any format."""
    if not isinstance(forest, BoxForest):
        return stored
    if stored.ndim == 2:
        return from_numbers(stored)
    # Format 1 has paths through a tree, for all cells.
    tree = TreeForest(forest.roots)
    return forest.with_corners(tree.root_of(stored), tree.corners(stored))


def write_roots(group: Any, roots: CoarseMesh) -> None:
    group.attrs["cell"] = np.bytes_(roots.cell.name)
    group.attrs["degree"] = roots.basis.degree
    for name in ROOT_ARRAYS:
        if (values := getattr(roots, name)) is not None:
            put(group, name, values)
    for name in ROOT_LABELS:
        labels = group.create_group(name)
        for label, places in getattr(roots, name).items():
            put(labels, str(label), places)
    for name in ROOT_CHARTS:
        if (charts := getattr(roots, name)) is not None:
            stored = group.create_group(name)
            stored.attrs.update(degree=charts.basis.degree, least_degree=charts.least_degree)
            put(stored, "roots", charts.roots)
            put(stored, "bends", charts.bends)


def read_grid(group: Any, forest: Forest) -> Grid:
    ends = np.cumsum(group["cell_counts"][()])[:-1]
    return Grid(forest, group["times"][()], np.split(leaves_from(group["leaves"][()], forest), ends))


def read_forest(group: Any, comm: MPI.Comm) -> Forest:
    """From the group of its roots."""
    basis = lagrange(reference_cell(group.attrs["cell"].decode()), int(group.attrs["degree"]))
    arrays: dict[str, Any] = {name: group[name][()] for name in ROOT_ARRAYS if name in group}
    arrays |= {name: {int(label): places[()] for label, places in group[name].items()} for name in ROOT_LABELS}
    for name in set(ROOT_CHARTS) & set(group):
        stored = group[name]
        degree, least_degree = (int(stored.attrs[key]) for key in ("degree", "least_degree"))
        arrays[name] = Charts(stored["roots"][()], lagrange(basis.cell, degree), stored["bends"][()], least_degree)
    return forest_on(CoarseMesh(comm, basis, **arrays))


def described(element: Element) -> list[dict]:
    """For JSON."""
    return [
        {"degree": b.basis.degree, "continuous": b.basis.continuous, "shape": b.shape, "kind": b.family.name}
        | ({} if b.support is None else {"support": _packed(b.support), "submesh": b.is_on_submesh})
        for b in element.blocks
    ]


def _packed(support: Entities) -> dict:
    return {
        "shape": support.chosen.shape,
        "bits": b64encode(zlib.compress(np.packbits(support.chosen).tobytes())).decode(),
    }


def _unpacked(stored: dict) -> Entities:
    bits = np.frombuffer(zlib.decompress(b64decode(stored["bits"])), dtype=np.uint8)
    return Entities(np.unpackbits(bits, count=prod(stored["shape"])).reshape(stored["shape"]).astype(bool))


def as_element(cell: ReferenceCell, fields: list[dict]) -> Element:
    """The inverse of `described`."""
    blocks = []
    for field in fields:
        basis = lagrange(cell, field["degree"], field["continuous"])
        family = FAMILIES[field.get("kind", LAGRANGE.name)]
        support = _unpacked(field["support"]) if "support" in field else None
        blocks.append(Block(basis, tuple(field["shape"]), family, support, field.get("submesh", False)))
    return element(*blocks)
