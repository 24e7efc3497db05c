"""Ways to name a part of the user's mesh."""

from __future__ import annotations

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Difference:
    """The facets of one label that have none of some others."""

    label: Label
    others: tuple[Label, ...]


@dataclass(frozen=True)
class Site:
    """A single point, at which a term is evaluated and not integrated. With None, the caller gives the points."""

    point: tuple[float, ...] | None = None


Label = int | str | Entities | Difference | Site

EXCEPT = "except_labels"
"""In the metadata of a model's `ds`: the labels whose facets it leaves out."""


def give_names(mesh: Any, facets: dict[str, int], regions: dict[str, int]) -> None:
    """Attaches a file's names to a mesh. The topology has them too, so that they outlive new coordinates."""
    mesh.labels = regions | facets
    mesh.topology.dwr_facet_names = facets


def copy_names(source: Any, target: Any) -> None:
    """Gives a mesh the names of another, if that has any."""
    if facets := vars(source.topology).get("dwr_facet_names"):
        target.topology.dwr_facet_names = facets
    if hasattr(source, "labels"):
        target.labels = source.labels


def numbered(label: Any, mesh: Any) -> Any:
    """A boundary label, with its number if it is one of the mesh's names."""
    if mesh.extruded and isinstance(label, str) and label in EXTRUDED_NAMES:
        return EXTRUDED_NAMES[label]
    names = vars(mesh.topology).get("dwr_facet_names")
    if not (names and isinstance(label, str)) or label == BOUNDARY:
        return label
    if label not in names:
        raise ValueError(f"There is no boundary label {label!r}; the mesh has {sorted(names)}.")
    return names[label]
