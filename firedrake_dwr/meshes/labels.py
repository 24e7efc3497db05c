"""Ways to name a part of the user's mesh."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

BOUNDARY = "on_boundary"
BOTTOM, TOP, SIDES, HORIZONTAL, VERTICAL = EXTRUDED_LABELS = range(2**30, 2**30 + 5)
"""The labels that the facets of an extruded mesh get. HORIZONTAL is that of those between its layers."""
INSIDE = 2**30 + 5
"""The label of the faces that refining makes inside the roots."""
EXTRUDED_NAMES = {"bottom": BOTTOM, "top": TOP, BOUNDARY: SIDES}
"""As in Firedrake, "on_boundary" there leaves out the top and the bottom."""


@dataclass(frozen=True, eq=False)
class Entities:
    """A closed set of vertices, edges, faces and cells of the roots."""

    chosen: np.ndarray
    """[root, entity of the reference cell]"""

    @cached_property
    def _key(self) -> tuple:
        return self.chosen.shape, np.packbits(self.chosen).tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entities) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __le__(self, other: Entities) -> bool:
        return bool((self.chosen <= other.chosen).all())

    @cached_property
    def has_cells(self) -> bool:
        return bool(self.chosen[:, -1].any())


@dataclass(frozen=True)
class Within:
    """The faces that have some cells on both their sides, with those that refining makes inside them."""

    cells: Entities


@dataclass(frozen=True)
class Difference:
    """The facets of one label that have none of some others."""

    label: Label
    others: tuple[Label, ...]


@dataclass(frozen=True)
class Site:
    """A single point, at which a term is evaluated and not integrated. With None, the caller gives the points.

    With a `region`, they are sought in that.
    """

    point: tuple[float, ...] | None = None
    region: Any = field(default=None, repr=False)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far `points[point, axis]` lie from it."""
        return np.linalg.norm(points - np.array(self.point), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Spread(Site):
    """The support of a delta that is more than one fixed point. `point` is where it starts at first.

    Attributes:
        entries: Its start's coordinates, its end's, and its radius, as scalars in UFL.
        end: Where it ends at first.
        radius: Its radius at first.
        has_end: Whether it is a segment.
        moves: Whether the entries hold t.
        region: If given, only its part in those cells counts.
    """

    point: tuple[float, ...] = ()
    entries: tuple[Any, ...] = ()
    end: tuple[float, ...] = ()
    radius: float = 0.0
    has_end: bool = False
    moves: bool = False

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        """For fingerprints. Its terms hold its entries."""
        region = (
            hashlib.sha256(self.region.chosen.tobytes()).hexdigest()
            if isinstance(self.region, Entities)
            else self.region
        )
        return f"Spread{self.has_end, self.has_radius, region}"

    @property
    def has_radius(self) -> bool:
        return self.radius > 0

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far `points[point, axis]` lie from its axis at first."""
        way = np.subtract(self.end, self.point)
        along = ((points - self.point) @ way / (way @ way or 1)).clip(0, 1)
        return np.linalg.norm(points - self.point - along[:, None] * way, axis=1)


Label = int | str | Entities | Within | Difference | Site

EXCEPT = "except_labels"
"""In the metadata of a model's `ds`: the labels whose facets it leaves out."""
PART = "dwr_part"
"""In the metadata of a measure that the library has made: its `Label`."""


def give_names(mesh: Any, facets: dict[str, int], regions: dict[str, int], pins: dict[int, Any]) -> None:
    """Attaches a file's names to a mesh. The topology has them too, so that they outlive new coordinates.

    `pins` has a Function for each label of nodes that fill no facets. It is one at those, and zero at others.
    """
    mesh.labels = regions | {name: label for name, label in facets.items() if not (label in pins and name in regions)}
    mesh.topology.dwr_facet_names = facets
    mesh.topology.dwr_pins = pins


def pins_of(mesh: Any) -> dict[int, Any]:
    """The `pins` of `give_names`."""
    return vars(mesh.topology).get("dwr_pins", {})


def copy_names(source: Any, target: Any) -> None:
    """Gives a mesh the names of another, if that has any."""
    if facets := vars(source.topology).get("dwr_facet_names"):
        target.topology.dwr_facet_names = facets
    for name in {"labels", "cell_data", "point_data"} & set(vars(source)):
        setattr(target, name, getattr(source, name))


def numbered(label: Any, mesh: Any) -> Any:
    """A boundary label, with its number if it is one of the mesh's names."""
    names = vars(mesh.topology).get("dwr_facet_names")
    # Prisms from a file are extruded too, but there the file's own names come first, and the boundary is whole.
    is_own = names is not None and label in (BOUNDARY, *names)
    if mesh.extruded and isinstance(label, str) and label in EXTRUDED_NAMES and not is_own:
        return EXTRUDED_NAMES[label]
    if not (names and isinstance(label, str)) or label == BOUNDARY:
        return label
    if label not in names:
        raise ValueError(f"There is no boundary label {label!r}; the mesh has {sorted(names)}.")
    return names[label]
