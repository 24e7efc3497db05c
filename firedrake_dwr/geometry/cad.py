"""A shape that is given by a geometry in Gmsh: its faces, curves and points, matched with a mesh by their places."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import optional
from ..internals import search_tree
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.names import positions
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
    polishing_steps = 8
    """The patches of Gmsh's built-in kernel miss the nearest point by up to a hundredth."""
    samples = {1: 256, 2: 24}
    """Along each parameter of a curve, and of a face."""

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
            found[own] = self._closest(dim, tag, self._lifted(points[own])) @ self._in_space[:-1].T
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
        low, high = corners.min(1), corners.max(1)
        best = np.full(len(corners), np.inf)
        tags = np.full(len(corners), -1)
        are_near = set()
        for _, tag in self._model.getEntities(dim):
            box = np.reshape(self._model.getBoundingBox(dim, tag), (2, 3))
            # The built-in kernel's boxes are those of a few samples.
            margin = self.allowed_gap * sizes[:, None] + 0.1 * np.ptp(box, axis=0).max()
            rows = np.flatnonzero(((low >= box[0] - margin) & (high <= box[1] + margin)).all(1))
            points, point = np.unique(corners[rows].reshape(-1, 3), axis=0, return_inverse=True)
            distances = np.linalg.norm(self._closest(dim, tag, points) - points, axis=1)
            gaps = distances[point.reshape(corners[rows].shape[:2])].max(1) / sizes[rows]
            rows, gaps = rows[gaps <= self.allowed_gap], gaps[gaps <= self.allowed_gap]
            if len(rows):
                are_near.add(tag)
                scores = 1000 * gaps + self._distances(dim, tag, corners[rows].mean(1)) / sizes[rows]
                is_better = scores < best[rows]
                best[rows[is_better]] = scores[is_better]
                tags[rows[is_better]] = tag
        found = np.full(is_wanted.shape, -1)
        found[is_wanted] = tags
        return found, are_near

    def _distances(self, dim: int, tag: int, centres: np.ndarray) -> np.ndarray:
        """How far points lie from an entity; and a little more from a part of a face's surface that is trimmed away."""
        feet = self._closest(dim, tag, centres)
        distances = np.linalg.norm(feet - centres, axis=1)
        if dim < 2:
            return distances
        return distances + 1e-3 * self._roots.sizes.min() * ~self._are_inside(tag, feet)

    def _are_inside(self, tag: int, points: np.ndarray) -> np.ndarray:
        """Whether each point of a face's surface lies within its bounds. Gmsh only counts those that do."""
        count = self._model.isInside(2, tag, points.ravel())
        if count in (0, len(points)):
            return np.full(len(points), count > 0)
        return np.concatenate([self._are_inside(tag, half) for half in np.array_split(points, 2)])

    def _check_all_are_meshed(self, meshed: set[int], path: Path) -> None:
        """Refuses a part of the geometry of whose outer boundary the mesh has only some, as if it lacked a hole."""
        model = self._model
        dim = self._roots.cell.dim
        for _, part in model.getEntities(dim):
            outer = [
                tag for tag in model.getAdjacencies(dim, part)[1] if len(model.getAdjacencies(dim - 1, tag)[0]) == 1
            ]
            if meshed.intersection(outer) and (missing := sorted(set(outer) - meshed)):
                centre = np.reshape(model.getBoundingBox(dim - 1, missing[0]), (2, 3)).mean(0)
                raise ValueError(
                    f"The geometry {path} does not fit the mesh: it has a boundary around {place_of(centre)}, where "
                    "the mesh has none. Give the geometry from which the mesh was made."
                )

    def _lifted(self, points: np.ndarray) -> np.ndarray:
        return points @ self._in_space[:-1] + self._in_space[-1]

    def _closest(self, dim: int, tag: int, points: np.ndarray) -> np.ndarray:
        """[point, 3]: the nearest points of an entity, by Gauss–Newton steps in its parameters."""
        model = self._model
        if dim == 0 or not len(points):
            return np.broadcast_to(model.getValue(0, tag, []) if dim == 0 else 0.0, points.shape)
        feet, parameters = (np.reshape(a, (len(points), -1)) for a in model.getClosestPoint(dim, tag, points.ravel()))
        if model.getType(dim, tag) == "Plane":
            return feet
        low, high = np.array(model.getParametrizationBounds(dim, tag))

        def at(parameters: np.ndarray) -> np.ndarray:
            return np.reshape(model.getValue(dim, tag, parameters.ravel()), (-1, 3))

        # Where OpenCASCADE finds no foot, Gmsh silently returns any numbers. A sample is then the better start.
        parameters = np.where(abs(parameters - (low + high) / 2) <= high - low, parameters, low)
        samples = np.stack(np.meshgrid(*np.linspace(low, high, self.samples[dim]).T), -1).reshape(-1, dim)
        distances, nearest = search_tree(at(samples)).query(points)
        has_failed = distances < np.linalg.norm(at(parameters) - points, axis=1)
        parameters[has_failed] = samples[nearest[has_failed]]
        feet = at(parameters)

        low, high = np.minimum(low, parameters), np.maximum(high, parameters)
        active = np.arange(len(points))
        for _ in range(self.polishing_steps):
            tangents = np.reshape(model.getDerivative(dim, tag, parameters[active].ravel()), (-1, dim, 3))
            steps = ((points - feet)[active, None] @ np.linalg.pinv(tangents, 1e-8))[:, 0]
            trials = (parameters[active] + steps).clip(low[active], high[active])
            moved = at(trials)
            before, after = (np.linalg.norm(ends - points[active], axis=1) for ends in (feet[active], moved))
            rounding = 1e-15 * abs(moved).max(1)
            gains = (after <= before + rounding) & (abs(moved - feet[active]).max(1) > 10 * rounding)
            active = active[gains]
            feet[active], parameters[active] = moved[gains], trials[gains]
            if not len(active):
                break
        return feet
