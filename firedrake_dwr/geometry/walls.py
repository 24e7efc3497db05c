"""The facets that make a mesh's shape: its boundary, and the interfaces inside it."""

from __future__ import annotations

import numpy as np

from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import EXTRUDED_LABELS
from ..meshes.names import positions, scramble
from ..meshes.reference import columns_of, lies_on

PARALLEL = 1e-10
"""Normals whose squared angle is below this count as one."""


def place_of(point: np.ndarray) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{x + 0.0:.6g}' for x in np.where(abs(point) > 1e-9 * abs(point).max(), point, 0))})"


def signatures(count: int, labels: dict[int, np.ndarray]) -> np.ndarray:
    """For so many cells or facets: a name that is the same for those with the same labels, and zero for none."""
    names = np.zeros(count, dtype=np.uint64)
    for label, places in labels.items():
        if label not in EXTRUDED_LABELS:
            names[places] += scramble(np.array([label]))
    return names


def region_walls(roots: CoarseMesh) -> np.ndarray:
    """The facets on the boundary, and both sides of those between two regions, as `root * facets + facet`."""
    regions = signatures(len(roots), roots.regions).repeat(len(roots.cell.facets))
    if (regions == regions[0]).all():
        return roots.boundary
    names = roots.facet_names
    # `positions` finds one side of each facet, so the other side notices a change of region.
    interfaces = names[regions != regions[positions(names, names)]]
    return np.union1d(roots.boundary, np.flatnonzero(np.isin(names, interfaces)))


def all_walls(roots: CoarseMesh) -> np.ndarray:
    """`region_walls`, and all other facets that have a label."""
    labelled = signatures(len(roots) * len(roots.cell.facets), roots.facet_labels)
    return np.union1d(region_walls(roots), np.flatnonzero(labelled))


def parts_of(roots: CoarseMesh, facets: np.ndarray, dim: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The root of each facet, and [facet, part]: the reference cell's entities in it, or those of one dimension."""
    cell = roots.cell
    is_part = lies_on(cell.entities, cell.facets).T & (dim is None or cell.entity_dims == dim)
    root, facet = np.divmod(facets, len(cell.facets))
    return root, columns_of(is_part)[facet]


def names_of_parts(roots: CoarseMesh, facets: np.ndarray, dim: int | None = None) -> np.ndarray:
    """[facet, part]: the `entity_names` of `parts_of`."""
    root, parts = parts_of(roots, facets, dim)
    return (scramble(roots.vertices[root])[:, None] * roots.cell.entities[parts]).sum(2, dtype=np.uint64)


def roots_at(roots: CoarseMesh, facets: np.ndarray, dim: int) -> np.ndarray:
    """The roots that have a vertex, or with `dim` = 1 an edge, in one of the facets."""
    root, corners = parts_of(roots, facets, 0)
    near = np.flatnonzero(np.isin(roots.vertices, roots.vertices[root[:, None], corners]).any(1))
    entities = roots.cell.entities[roots.cell.entity_dims == dim].astype(np.uint64)
    return near[np.isin(scramble(roots.vertices[near]) @ entities.T, names_of_parts(roots, facets, dim)).any(1)]


def areas(roots: CoarseMesh, facets: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """[facet, part, axis]: `ReferenceCell.areas` of the facets, at the centres of `entities[facet, part]`."""
    cell = roots.cell
    root, facet = np.divmod(facets, len(cell.facets))
    return cell.areas(facet, roots.jacobians(root, cell.entity_centres[entities]))


def unit(vectors: np.ndarray) -> np.ndarray:
    """`vectors[..., axis]`, scaled to length one unless they are zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


class Sliding:
    """The directions in which a point can move, and still lie in the planes of those of some facets that hold it."""

    def __init__(self, roots: CoarseMesh, facets: np.ndarray) -> None:
        dim = roots.cell.dim
        normals = unit(areas(roots, facets, parts_of(roots, facets)[1])).reshape(-1, dim)
        self._names, entity = np.unique(names_of_parts(roots, facets).ravel(), return_inverse=True)
        # The last row serves the points on none of the facets.
        moments = np.zeros((len(self._names) + 1, dim, dim))
        np.add.at(moments, entity, normals[:, :, None] * normals[:, None])
        sizes, directions = np.linalg.eigh(moments)
        self._directions = directions * (sizes < PARALLEL)[:, None]

    def directions(self, entities: np.ndarray) -> np.ndarray:
        """[point, axis, direction], for points in the entities with these names. Each is a unit vector, or zero."""
        return self._directions[positions(self._names, entities)]
