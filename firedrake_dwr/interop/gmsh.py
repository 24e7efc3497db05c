"""A Gmsh file as a Firedrake mesh, with its curved cells and the names of its groups."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import give_names
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use, scramble
from ..meshes.new_forest import forest_on
from ..meshes.reference import ReferenceCell
from .export import ExportedMesh
from .gmsh_file import Elements, GmshFile
from .gmsh_nodes import geometry_of


def mesh_from(file: GmshFile, path: Path, periodic: bool, comm: MPI.Comm) -> tuple[Any, np.ndarray]:
    """The Firedrake mesh of a file, and the affine map [its axis, or 1; the file's axis] back to the file's space.

    If it is to be `periodic`, the boundaries that the file calls so are joined. Collective.
    """
    dim = max((block.dim for block in file.blocks), default=0)
    cells = [block for block in file.blocks if block.dim == dim]
    facets = [block for block in file.blocks if block.dim == (dim - 1)]
    if not dim:
        raise ValueError(f"{path} has no cells.")
    if len(kinds := sorted({block.kind for block in cells})) > 1:
        raise UnsupportedError(f"Mixed-cell meshes are not supported, but {path} has {' and '.join(kinds)} cells.")
    roots, in_space = _roots(file.points, cells, path, comm)
    roots = _labelled(roots, cells, facets)
    joined = _joined(roots, file, path) if periodic else roots
    forest = forest_on(joined)
    mesh = ExportedMesh(LeafMesh(forest, forest.root_keys), joined=joined is not roots).mesh
    give_names(mesh, facets=file.names[dim - 1], regions=file.names[dim])
    return mesh, in_space


def _roots(points: np.ndarray, cells: list[Elements], path: Path, comm: MPI.Comm) -> tuple[CoarseMesh, np.ndarray]:
    """A coarse mesh with no labels, and its map to the file's space. Damaged, folded and manifold cells are refused."""
    numbers = np.concatenate([block.nodes for block in cells])
    basis, to_own = geometry_of(cells[0].kind, numbers.shape[1])
    cell = basis.cell
    corner = basis.vertex_nodes
    # Format 2 repeats a cell for each of its groups.
    numbers = numbers[number_by_first_use(_names(numbers[:, : len(cell.vertices)]))[1]]
    given = points[numbers]
    if numbers.min() < 0 or not np.isfinite(given).all():
        raise ValueError(f"The Gmsh file {path} is damaged: a cell has a node that is missing or not finite.")
    extent = np.ptp(given, axis=(0, 1))
    varying = extent > 1e-9 * extent.max()
    if varying.sum() > cell.dim:
        raise UnsupportedError(
            f"The {cell.name} cells of {path} extend along more than {cell.dim} of the axes, and manifold meshes are "
            "not supported. Turn a flat mesh onto the axes. If the domain has more dimensions, put it in a physical "
            "group too: Gmsh saves only what is in one."
        )
    axes = np.sort(np.argsort(~varying, kind="stable")[: cell.dim])
    in_space = np.vstack([np.eye(3)[axes], np.where(np.isin(np.arange(3), axes), 0, given[0, 0])])
    given = given[..., axes]
    nodes = np.where(
        (to_own == 1).any(1)[:, None], given[:, to_own.argmax(1)], given[:, :1] + to_own @ (given - given[:, :1])
    )
    origin = nodes[:, corner[0]]
    volumes = np.linalg.det(np.einsum("cki,nkj->cnij", nodes - origin[:, None], basis.gradients(basis.nodes)))
    if (tangled := volumes.min(1) * volumes.max(1) < -1e-9 * abs(volumes).max(1) ** 2).any():
        place = ", ".join(f"{x:.12g}" for x in origin[tangled][0])
        raise ValueError(f"{path} has a cell that folds over itself, at ({place}). Try Mesh.HighOrderOptimize = 1.")
    vertices = numbers[:, to_own[corner].argmax(1)]
    boundary = _boundary(vertices, cell)
    return CoarseMesh(comm, basis, vertices, origin, nodes - origin[:, None], boundary, {}, {}, nodes), in_space


def _boundary(vertices: np.ndarray, cell: ReferenceCell) -> np.ndarray:
    """The facets that only one cell has."""
    _, facet, uses = np.unique(_facet_names(vertices, cell.facets), return_inverse=True, return_counts=True)
    return np.flatnonzero(uses[facet] == 1)


def _joined(roots: CoarseMesh, file: GmshFile, path: Path) -> CoarseMesh:
    """With one number for all periodic copies of a vertex; the same object if that joins no facets."""
    if file.seams is None:
        raise ValueError(
            f"{path} calls a side periodic, but does not pair its nodes. Mesh both sides alike and save it in format "
            "4.1, or pass periodic=False."
        )
    if not file.seams:
        return roots
    pairs = np.concatenate(file.seams)
    links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), shape=(len(file.points),) * 2)
    vertices = connected_components(links, directed=False)[1][roots.vertices]
    joined = replace(roots, vertices=vertices, boundary=_boundary(vertices, roots.cell))
    if len(np.unique(vertices)) == len(np.unique(roots.vertices)):
        return roots
    if joined.is_ambiguous:
        raise UnsupportedError(
            f"{path} is periodic, and a periodic mesh needs at least three cells along each direction in which it is. "
            "Refine it, or if its Periodic only serves to mesh two sides alike, pass periodic=False."
        )
    shifts = [file.points[seam[:, 0]] - file.points[seam[:, 1]] for seam in file.seams]
    if roots.comm.rank == 0 and any(np.ptp(shift, axis=0).max() > 1e-6 * abs(shift).max() for shift in shifts):
        warnings.warn(
            f"A periodic seam of {path} turns or mirrors. Scalars are joined across it as you would expect, but a "
            "vector's Cartesian components are joined as they are, and not turned.",
            stacklevel=4,
        )
    return joined


def _labelled(roots: CoarseMesh, cells: list[Elements], facets: list[Elements]) -> CoarseMesh:
    """With the physical groups of the file's cells and facets."""

    def places(blocks: list[Elements], corners: int, names: np.ndarray) -> dict[int, np.ndarray]:
        members: dict[int, list[np.ndarray]] = {}
        for block in blocks:
            for group, inside in block.groups.items():
                members.setdefault(group, []).append(_names(block.nodes[inside, :corners]))
        return {group: np.flatnonzero(np.isin(names, np.concatenate(parts))) for group, parts in members.items()}

    cell = roots.cell
    return replace(
        roots,
        facet_labels=places(facets, cell.facets[0].sum(), _facet_names(roots.vertices, cell.facets)),
        regions=places(cells, len(cell.vertices), _names(roots.vertices)),
    )


def _names(vertices: np.ndarray) -> np.ndarray:
    """[cell]: a hash of its vertices that does not depend on their order."""
    return scramble(vertices).sum(1)


def _facet_names(vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
    return (scramble(vertices) @ facets.T.astype(np.uint64)).ravel()
