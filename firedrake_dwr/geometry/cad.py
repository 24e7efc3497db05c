"""A shape that is given by a geometry in Gmsh: its faces, curves and points, matched with a mesh by their places."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import optional
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.names import positions
from .cad_entity import Entity
from .folds import TooCoarseError
from .walls import all_walls, names_of_parts, parts_of, place_of

FLAT = ("Point", "Line", "Plane")
"""Gmsh's names for the kinds of entity that cells follow with no bend."""


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Gmsh, with a geometry's file as its model. A model that the user has open there is current again afterwards."""
    gmsh = optional("gmsh")
    _check_is_whole(path)
    was_running = gmsh.isInitialized()
    if not was_running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    model, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("firedrake_dwr")
    try:
        with failing_as(f"The geometry {path} is cut off or damaged"):
            gmsh.merge(str(path))
        if gmsh.model.getDimension() < 1:
            raise ValueError(f"The geometry {path} is empty, cut off or damaged: Gmsh finds no curve or surface in it.")
        if path.suffix.lower() != ".geo" and len(gmsh.model.getEntities(gmsh.model.getDimension())) > 1:
            # Such files give each of two parts that touch its own face.
            gmsh.model.occ.removeAllDuplicates()
            gmsh.model.occ.synchronize()
        yield gmsh
    finally:
        if was_running:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            gmsh.option.setNumber("General.Terminal", terminal)
        else:
            gmsh.finalize()


def _check_is_whole(path: Path) -> None:
    """Gmsh would take a missing file for a new one, drop half a statement, and wait for a BREP's end for ever."""
    content = path.read_bytes()
    if path.suffix.lower() == ".brep":
        shapes = re.search(rb"TShapes +(\d+)(.*\*)\s+[-+ie]\d+ +\d+", content, re.S)
        if shapes is None or shapes[2].count(b"*") != int(shapes[1]):
            raise ValueError(f"The geometry {path} is cut off or damaged: its list of shapes does not end.")
    if path.suffix.lower() == ".geo":
        code = re.sub(rb'"[^"]*"|//[^\r\n]*|/\*.*?\*/', b"", content, flags=re.S).rstrip()
        if code.count(b"{") != code.count(b"}") or not code.endswith((b";", b"}", b"EndIf", b"EndFor", b"Return")):
            raise ValueError(f"The geometry {path} is cut off or damaged: its last statement does not end.")


@contextmanager
def failing_as(clause: str, kind: type[ValueError] = ValueError) -> Iterator[None]:
    """Turns Gmsh's plain `Exception` into a `ValueError` that starts with the clause."""
    try:
        yield
    except Exception as error:
        raise kind(f"{clause}: {error}") from None


class Cad:
    """A `Shape`. Each wall of the mesh lies on a face, each edge between two faces on a curve, and so on.

    Args:
        gmsh: Gmsh, with the geometry as its model.
        path: Its file, for messages.
        roots: The mesh.
        in_space: [axis of the mesh, or 1; axis of the geometry]: the affine map that puts the mesh there.
    """

    allowed_gap = 0.02
    """A vertex that is off by more than this share of its cell's size was not made from the geometry."""

    def __init__(self, gmsh: Any, path: Path, roots: CoarseMesh, in_space: np.ndarray) -> None:
        self._model = model = gmsh.model
        self._roots = roots
        self._in_space = in_space
        top = roots.cell.dim - 1
        walls = all_walls(roots)
        faces, are_near = self._matched(walls, top, np.full(len(walls), True))
        lost = walls[(faces[:, 0] < 0) & roots.on_boundary(walls)]
        if len(lost):
            place = place_of(self._corners(lost[:1], top).mean((0, 1, 2)))
            raise ValueError(
                f"The geometry {path} does not fit the mesh: it has no boundary where the mesh has one, near {place}. "
                "Give the geometry from which the mesh was made, in the same units."
            )
        self._check_all_are_meshed(are_near, path)
        self.known = walls = walls[faces[:, 0] >= 0]
        self._names, self._places = self._classified(walls, faces[faces[:, 0] >= 0, 0])
        entities, entity = np.unique(self._places, axis=0, return_inverse=True)
        is_curved = np.array([model.getType(dim, tag) not in FLAT for dim, tag in entities.tolist()])[entity.ravel()]
        parts = np.hstack([names_of_parts(roots, walls, dim) for dim in {1, top}])
        self.facets = walls[np.isin(parts, self._names[is_curved]).any(1)]

    def nearest(self, points: np.ndarray, entities: np.ndarray, reach: np.ndarray) -> np.ndarray:
        places, place = np.unique(self._places[positions(self._names, entities)], axis=0, return_inverse=True)
        found = points.copy()
        for number, (dim, tag) in enumerate(places.tolist()):
            own = place.ravel() == number
            found[own] = Entity(self._model, dim, tag).closest(self._lifted(points[own])) @ self._in_space[:-1].T
        if (is_far := ~(np.linalg.norm(found - points, axis=1) <= reach)).any():
            raise TooCoarseError(f"The mesh is too coarse for its shape near {place_of(points[is_far][0])}.")
        return found

    def hidden_gaps(self, roots: CoarseMesh) -> np.ndarray:
        """Zero: a narrow feature has faces of its own, or else a spline's knots bend its neighbourhood too."""
        return np.zeros(len(roots))

    def _classified(self, walls: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The names of the walls' vertices, edges and faces, and [name] the dimension and tag of where each lies."""
        roots = self._roots
        top = roots.cell.dim - 1
        names = names_of_parts(roots, walls, top).ravel()
        places = np.column_stack([np.full(len(walls), top), faces])
        for dim in reversed(range(top)):
            own, numbers = np.unique(names_of_parts(roots, walls, dim), return_inverse=True)
            numbers = numbers.reshape(len(walls), -1)
            parts, holders = (roots.cell.entities[parts_of(roots, walls, n)[1]] for n in (dim, dim + 1))
            wall, part, holder = np.nonzero(~(parts @ ~holders.swapaxes(1, 2)))
            of_holders = places[positions(names, names_of_parts(roots, walls, dim + 1)[wall, holder])]
            rows = np.unique(np.column_stack([numbers[wall, part], of_holders]), axis=0)
            # A part lies where its holders do, on a curve before a face; unless two curves or two faces meet in it.
            own_places = rows[np.diff(rows[:, 0], prepend=-1) > 0, 1:]
            is_junction = np.bincount(rows[:, 0], rows[:, 1] == dim + 1) > 1
            tags, _ = self._matched(walls, dim, is_junction[numbers])
            own_places[numbers[tags >= 0], 0] = dim
            own_places[numbers[tags >= 0], 1] = tags[tags >= 0]
            names = np.concatenate([names, own])
            places = np.vstack([places, own_places])
        return names, places

    def _corners(self, walls: np.ndarray, dim: int) -> np.ndarray:
        """[wall, part, vertex, axis] of the walls' parts of one dimension."""
        roots = self._roots
        root, parts = parts_of(roots, walls, dim)
        vertices = np.nonzero(roots.cell.entities[parts])[2].reshape(*parts.shape, -1)
        return roots.origin[root, None, None] + roots.vertex_offsets[root[:, None, None], vertices]

    def _matched(self, walls: np.ndarray, dim: int, is_wanted: np.ndarray) -> tuple[np.ndarray, set[int]]:
        """[wall, part]: the tag of the entity that holds each wanted part, or -1; and all tags that might hold one."""
        corners = self._corners(walls, dim)
        is_wanted = is_wanted.reshape(corners.shape[:2])
        sizes = self._roots.sizes[walls // len(self._roots.cell.facets), None].repeat(corners.shape[1], 1)[is_wanted]
        corners = self._lifted(corners[is_wanted])
        best = np.full(len(corners), np.inf)
        tags = np.full(len(corners), -1)
        are_near = set()
        for _, tag in self._model.getEntities(dim):
            rows, scores = self._candidates(Entity(self._model, dim, tag), corners, sizes)
            if len(rows):
                are_near.add(tag)
            is_better = scores < best[rows]
            best[rows[is_better]] = scores[is_better]
            tags[rows[is_better]] = tag
        found = np.full(is_wanted.shape, -1)
        found[is_wanted] = tags
        return found, are_near

    def _candidates(self, entity: Entity, corners: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts whose `corners[part, vertex, 3]` all lie on an entity, and for each a measure of its misfit."""
        low, high = entity.box
        # The built-in kernel's boxes are those of a few samples.
        margins = self.allowed_gap * sizes[:, None, None] + 0.1 * (high - low).max()
        rows = np.flatnonzero(((corners >= low - margins) & (corners <= high + margins)).all((1, 2)))
        points, point = np.unique(corners[rows].reshape(-1, 3), axis=0, return_inverse=True)
        distances = np.linalg.norm(entity.closest(points) - points, axis=1)
        gaps = distances[point.reshape(corners[rows].shape[:2])].max(1) / sizes[rows]
        rows, gaps = rows[gaps <= self.allowed_gap], gaps[gaps <= self.allowed_gap]
        # Of several entities through the same corners, the one nearest the centre wins, unless it is trimmed there.
        centres = corners[rows].mean(1)
        feet = entity.closest(centres)
        distances = np.linalg.norm(feet - centres, axis=1) + 1e-3 * self._roots.sizes.min() * ~entity.holds(feet)
        return rows, 1000 * gaps + distances / sizes[rows]

    def _check_all_are_meshed(self, meshed: set[int], path: Path) -> None:
        """Refuses a part of the geometry of whose outer boundary the mesh has only some, as if it lacked a hole."""
        model = self._model
        dim = self._roots.cell.dim
        for _, part in model.getEntities(dim):
            outer = [
                tag for tag in model.getAdjacencies(dim, part)[1] if len(model.getAdjacencies(dim - 1, tag)[0]) == 1
            ]
            if meshed.intersection(outer) and (missing := sorted(set(outer) - meshed)):
                centre = Entity(model, dim - 1, missing[0]).box.mean(0)
                raise ValueError(
                    f"The geometry {path} does not fit the mesh: it has a boundary around {place_of(centre)}, where "
                    "the mesh has none. Give the geometry from which the mesh was made."
                )

    def _lifted(self, points: np.ndarray) -> np.ndarray:
        return points @ self._in_space[:-1] + self._in_space[-1]
