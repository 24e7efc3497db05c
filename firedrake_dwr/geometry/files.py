"""Meshes from files: a mesh alone, a mesh with its geometry, or a geometry that Gmsh meshes."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arguments import flag
from ..entry import entry_point
from ..interop.file_mesh import mesh_from
from ..interop.formats import read_file
from ..interop.mesh_file import MeshFile
from ..interop.reading import read_roots
from ..parallel import entered_on_first_rank, on_first_rank
from .cad import Cad, failing_as, opened
from .curved import with_shape
from .folds import TooCoarseError

GEOMETRIES = (".geo", ".brep", ".step", ".stp")
CELLS_ACROSS = 6
"""A coarse mesh has at least so many along the diagonal of its geometry's box."""
CELLS_AROUND = (8, 14, 24, 48)
"""The cells around a full circle: the first of these counts with which no cell folds, and no two walls cross."""
LEAST_RADIUS = 1e-3
"""As a share of the geometry's diagonal. Sharper curves get no smaller cells: at a cone's tip those would vanish."""


@entry_point
def read_mesh(
    path: str | PathLike,
    geometry: str | PathLike | None = None,
    size: float | None = None,
    *,
    periodic: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """The mesh in a file; or a new mesh of a geometry. With a geometry it knows its true shape.

    The names of its groups or sets serve wherever this library takes a boundary label. `mesh.labels` maps them to the
    numbers that `ds`, `dx` and `DirichletBC` need. A geometry with no groups gets the numbers of its own entities.
    `mesh.cell_data` and `mesh.point_data` have the file's arrays as Functions, by name. Cells of several types are
    split into one. A mesh in a plane such as y = 0, or on a line along one axis, keeps the coordinates that vary.

    Args:
        path: A mesh of Gmsh, or in a format that meshio knows by its suffix. Or a `.geo`, `.brep` or
            `.step` file, which Gmsh meshes.
        geometry: The `.geo`, `.brep` or `.step` file from which the mesh was made.
        size: The length of a new mesh's cells. By default they are coarse, or as a `.geo` file has them.
        periodic: Whether boundaries that the file calls periodic are joined.
        comm: The ranks that share the mesh.
    """
    path = Path(path).expanduser()
    periodic = flag(periodic, "periodic")
    is_geometry = path.suffix.lower() in GEOMETRIES
    if size is not None and not (isinstance(size, Real) and 0 < size < np.inf):
        raise ValueError(f"size must be a positive length, not {size!r}.")
    if size is not None and not is_geometry:
        raise ValueError(f"size is for a geometry that is to be meshed, but {path} is no {', '.join(GEOMETRIES)} file.")
    if geometry is not None and is_geometry:
        raise ValueError(f"{path} is itself a geometry, so leave out geometry=.")
    if geometry is None and not is_geometry:
        return mesh_from(on_first_rank(comm, lambda: read_file(path)), path, periodic, comm)[0]
    geometry = Path(geometry or path).expanduser()
    if geometry.suffix.lower() not in GEOMETRIES:
        raise ValueError(f"geometry must be one of the files {', '.join(GEOMETRIES)}, not {geometry}.")

    def shaped(around: int) -> Any:
        with entered_on_first_rank(comm, opened(geometry)) as gmsh:
            file = on_first_rank(comm, lambda: _meshed(gmsh, path, size, around) if is_geometry else read_file(path))
            mesh, in_space = mesh_from(file, path, periodic, comm)
            if mesh.topological_dimension == 1:
                return mesh
            return with_shape(read_roots(mesh), lambda roots: Cad(gmsh, geometry, roots, in_space))

    if not is_geometry:
        return shaped(around=0)
    *attempts, last = CELLS_AROUND
    if path.suffix.lower() == ".geo" and size is None:
        attempts.insert(0, 0)  # The file's own sizes come first.
    for around in attempts:
        with suppress(TooCoarseError):
            return shaped(around)
    return shaped(last)


def _meshed(gmsh: Any, path: Path, size: float | None, around: int) -> MeshFile:
    """A first-order mesh of Gmsh's model, with so many cells around a circle. With 0 the file's own sizes hold."""
    model = gmsh.model
    dim = model.getDimension()
    if not model.getPhysicalGroups():
        for entity_dim, tag in model.getEntities(dim) + model.getEntities(dim - 1):
            name = model.getEntityName(entity_dim, tag).rpartition("/")[2]
            model.addPhysicalGroup(entity_dim, [tag], tag, name)
    options: dict[str, float] = {"ElementOrder": 1, "MshFileVersion": 4.1, "Binary": 1, "SaveParametric": 0}
    diagonal = np.linalg.norm(np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0))
    if size is not None or path.suffix.lower() != ".geo":
        options |= {"MeshSizeMax": size or diagonal / CELLS_ACROSS, "MeshSizeFromPoints": 0}
    if around:
        least = min(size or np.inf, 2 * np.pi * LEAST_RADIUS * diagonal / around)
        options |= {"MeshSizeFromCurvature": around, "MeshSizeMin": least}
    with tempfile.TemporaryDirectory() as folder, _with_options(gmsh, options):
        with failing_as(f"Gmsh cannot mesh {path}", TooCoarseError):
            model.mesh.clear()
            model.mesh.generate(dim)
            gmsh.write(f"{folder}/mesh.msh")
        return read_file(Path(folder, "mesh.msh"))


@contextmanager
def _with_options(gmsh: Any, options: dict[str, float]) -> Iterator[None]:
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in options}
    try:
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
    finally:
        for name, value in before.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
