"""A mesh file as a Firedrake mesh of one type of cell, with its curved cells, its labels and its data."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import give_names
from ..meshes.lagrange import Basis, lagrange
from ..meshes.names import number_by_first_use, scramble
from ..meshes.new_forest import forest_on
from ..meshes.reference import ReferenceCell, reference_cell
from ..parallel import announce
from ..spaces.element import Block, element
from ..spaces.families import DISCONTINUOUS, LAGRANGE
from ..spaces.field import Field
from .element_nodes import geometry_of, shape_of, vertex_order, without_pyramids
from .export import ExportedMesh, exported_roots
from .layers import layers_of
from .mesh_file import Elements, MeshFile
from .splitting import Pieces

PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


def mesh_from(file: MeshFile, path: Path, periodic: bool, comm: MPI.Comm) -> tuple[Any, np.ndarray]:
    """The Firedrake mesh of a file, and the affine map [its axis, or 1; the file's axis] back to the file's space.

    If it is to be `periodic`, the boundaries that the file calls so are joined. Collective.
    """
    dim = file.dim
    if not dim:
        raise ValueError(f"{path} has no cells.")
    copies = _copies(file, path) if periodic else np.arange(len(file.points))
    columns = np.column_stack([file.points, *(np.reshape(v, (len(copies), -1)) for v in _at_nodes(file).values())])
    blocks = file.of_dim(dim)
    parts = [_cells(block, first, columns, copies, path) for block, first in _with_firsts(blocks)]
    split = _splitting(parts)
    cells = Pieces.together(list(map(split, parts)))
    if split is Pieces.as_simplices and cells.basis.degree == 2:
        cells = cells.with_shared_middles()
    regions = _members(blocks, [cells])
    # Gmsh's format 2 repeats a cell for each of its groups.
    cells = cells.taken(number_by_first_use(_names(cells.vertices))[1])
    if split in (Pieces.as_boxes, Pieces.as_simplices):
        given = " and ".join(sorted({_plural(shape_of(block.kind)) for block in blocks}))
        announce(comm, f"The {given} of {path} are split into {len(cells.nodes):,} {_plural(cells.basis.cell.name)}.")

    roots, in_space = _roots(cells, path, comm)
    facets = _facet_members(file.of_dim(dim - 1), copies, split)
    roots.facet_labels = _places(facets, _facet_names(cells.vertices, roots.cell))
    roots.regions = _places(regions, _names(cells.vertices))
    joined = _joined(roots, cells, file, path)
    exported = exported_roots(forest_on(joined), joined is not roots)
    functions = _nodal_functions(exported, _at_nodes(file), cells)
    mesh = exported.mesh
    give_names(mesh, file.names[dim - 1], file.names[dim], {label: functions.pop(label) for label in file.pins})
    mesh.point_data = functions
    mesh.cell_data = _cell_functions(exported, blocks, cells)
    return mesh, in_space


def _plural(name: str) -> str:
    return PLURALS.get(name, f"{name}s")


def _at_nodes(file: MeshFile) -> dict[Any, np.ndarray]:
    """All that is carried along with the coordinates."""
    return {**file.data, **file.pins}


def _with_firsts(blocks: list[Elements]) -> list[tuple[Elements, int]]:
    """Each block with the number of its first element, among those of all."""
    return list(zip(blocks, np.cumsum([0, *(len(block.nodes) for block in blocks)]).tolist(), strict=False))


def _copies(file: MeshFile, path: Path) -> np.ndarray:
    """[node]: a number that all its periodic copies share."""
    if file.seams is None:
        raise ValueError(
            f"{path} calls a side periodic, but does not pair its nodes. Mesh both sides alike and save it in format "
            "4.1, or pass periodic=False."
        )
    pairs = np.concatenate([np.zeros((0, 2), dtype=int), *file.seams])
    links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), shape=(len(file.points),) * 2)
    return connected_components(links, directed=False)[1]


def _cells(block: Elements, first: int, columns: np.ndarray, copies: np.ndarray, path: Path) -> Pieces:
    """A block's elements in a Lagrange basis. `columns[node]` start with the coordinates."""
    if block.nodes.min() < 0 or block.nodes.max() >= len(columns) or not np.isfinite(columns[block.nodes, :3]).all():
        raise ValueError(f"The mesh file {path} is damaged: a cell has a node that is missing or not finite.")
    kind, numbers = without_pyramids(block.kind, block.nodes, columns[:, :3])
    given = columns[numbers]
    basis, to_own = geometry_of(kind, given[..., :3])
    is_given = (to_own == 1).any(1)[:, None]
    nodes = np.where(is_given, given[:, to_own.argmax(1)], given[:, :1] + to_own @ (given - given[:, :1]))
    vertices = numbers[:, vertex_order(basis.cell)]
    return Pieces(basis, first + np.arange(len(nodes)), vertices, copies[vertices], nodes)


def _splitting(parts: list[Pieces]) -> Callable[[Pieces], Pieces]:
    """What makes some cells, or their facets, all of one type that Firedrake has."""
    names = {part.basis.cell.name for part in parts}
    if any(part.is_collapsed.any() for part in parts):
        return Pieces.as_simplices
    if len(names) > 1 or (names == {"prism"} and not _is_layered(Pieces.together(parts))):
        return Pieces.as_boxes
    return lambda pieces: pieces


def _is_layered(prisms: Pieces) -> bool:
    prisms = prisms.taken(number_by_first_use(_names(prisms.vertices))[1])
    vertices = _numbered(prisms.vertices)
    is_periodic = _numbered(prisms.joined).max() < vertices.max()
    return not is_periodic and layers_of(vertices, np.zeros(vertices.shape)) is not None


def _roots(cells: Pieces, path: Path, comm: MPI.Comm) -> tuple[CoarseMesh, np.ndarray]:
    """A coarse mesh with no labels, and its map to the file's space. Folded and manifold cells are refused."""
    basis = cells.basis
    cell = basis.cell
    given = cells.nodes[..., :3]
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
    nodes = given[..., axes]
    origin = nodes[:, basis.vertex_nodes[0]]
    volumes = np.linalg.det(np.einsum("cki,nkj->cnij", nodes - origin[:, None], basis.gradients(basis.nodes)))
    if (tangled := volumes.min(1) * volumes.max(1) < -1e-9 * abs(volumes).max(1) ** 2).any():
        place = ", ".join(f"{x:.12g}" for x in origin[tangled][0])
        raise ValueError(f"{path} has a cell that folds over itself, at ({place}). Try Mesh.HighOrderOptimize = 1.")
    vertices = _numbered(cells.vertices)
    boundary = _boundary(vertices, cell)
    return CoarseMesh(comm, basis, vertices, origin, nodes - origin[:, None], boundary, {}, {}, nodes), in_space


def _boundary(vertices: np.ndarray, cell: ReferenceCell) -> np.ndarray:
    """The facets that only one cell has."""
    _, facet, uses = np.unique(_facet_names(vertices, cell), return_inverse=True, return_counts=True)
    return np.flatnonzero(uses[facet] == 1)


def _joined(roots: CoarseMesh, cells: Pieces, file: MeshFile, path: Path) -> CoarseMesh:
    """With one number for all periodic copies of a vertex; the same object if that joins no facets."""
    vertices = _numbered(cells.joined)
    if vertices.max() == roots.vertices.max():
        return roots
    joined = replace(roots, vertices=vertices, boundary=_boundary(vertices, roots.cell))
    if joined.is_ambiguous:
        raise UnsupportedError(
            f"{path} is periodic, and a periodic mesh needs at least three cells along each direction in which it is. "
            "Refine it, or if its Periodic only serves to mesh two sides alike, pass periodic=False."
        )
    shifts = [file.points[seam[:, 0]] - file.points[seam[:, 1]] for seam in file.seams or ()]
    if roots.comm.rank == 0 and any(np.ptp(shift, axis=0).max() > 1e-6 * abs(shift).max() for shift in shifts):
        warnings.warn(
            f"A periodic seam of {path} turns or mirrors. Scalars are joined across it as you would expect, but a "
            "vector's Cartesian components are joined as they are, and not turned.",
            stacklevel=4,
        )
    return joined


def _facet_members(blocks: list[Elements], copies: np.ndarray, split: Any) -> dict[int, np.ndarray]:
    """`_members` for the facets, which are split as the cells are."""
    parts = []
    for block, first in _with_firsts(blocks):
        name = shape_of(block.kind)
        # A point is taken for an interval's one vertex.
        basis = lagrange(reference_cell("interval" if name == "vertex" else name), 1)
        vertices = block.nodes[:, vertex_order(basis.cell)[: block.nodes.shape[1]]]
        rows = first + np.arange(len(vertices))
        parts.append(split(Pieces(basis, rows, vertices, copies[vertices], np.zeros((*vertices.shape, 1)))))
    return _members(blocks, parts)


def _members(blocks: list[Elements], parts: list[Pieces]) -> dict[int, np.ndarray]:
    """For each label of some blocks: the `_names` of those of their pieces that have it."""
    if not blocks:
        return {}
    elements = np.concatenate([part.element for part in parts])
    names = np.concatenate([_names(part.vertices) for part in parts])
    labelled: dict[int, list[np.ndarray]] = {}
    for block, first in _with_firsts(blocks):
        for label, is_member in block.groups.items():
            labelled.setdefault(label, []).append(first + np.flatnonzero(is_member))
    return {label: names[np.isin(elements, np.concatenate(rows))] for label, rows in labelled.items()}


def _places(members: dict[int, np.ndarray], names: np.ndarray) -> dict[int, np.ndarray]:
    return {label: np.flatnonzero(np.isin(names, own)) for label, own in members.items()}


def _nodal_functions(exported: ExportedMesh, arrays: dict[Any, np.ndarray], cells: Pieces) -> dict[Any, Any]:
    """Continuous Functions for some arrays [node, …], which the cells' nodes hold after their coordinates."""
    functions = {}
    first = 3
    for name, values in arrays.items():
        shape = _shape(values)
        functions[name] = _function(exported, name, cells.basis, shape, cells.nodes[..., first : first + prod(shape)])
        first += prod(shape)
    return functions


def _cell_functions(exported: ExportedMesh, blocks: list[Elements], cells: Pieces) -> dict[str, Any]:
    """A Function that is constant on each cell, for each array that all blocks have."""
    basis = lagrange(cells.basis.cell, 0, False)
    functions = {}
    for name in [name for name in blocks[0].data if all(name in block.data for block in blocks)]:
        values = np.concatenate([block.data[name] for block in blocks])
        functions[name] = _function(exported, name, basis, _shape(values), values[cells.element])
    return functions


def _shape(values: np.ndarray) -> tuple[int, ...]:
    """The shape of one row. A single column is a scalar."""
    return () if prod(values.shape[1:]) == 1 else values.shape[1:]


def _function(exported: ExportedMesh, name: Any, basis: Basis, shape: tuple[int, ...], values: np.ndarray) -> Any:
    """From `values[root, node, entry]`. A vector loses a third entry that is zero on a mesh in 2D."""
    values = np.array(values, dtype=float).reshape(len(values), len(basis), -1)
    if shape == (3,) and not values[..., basis.cell.dim :].any():
        shape = (basis.cell.dim,)
    own = values[exported.leaves.owned, :, : prod(shape)].reshape(-1, len(basis) * prod(shape))
    block = Block(basis, shape, LAGRANGE if basis.degree else DISCONTINUOUS)
    return exported.function(Field(exported.leaves, element(block), own), str(name))


def _numbered(names: np.ndarray) -> np.ndarray:
    return number_by_first_use(names.ravel())[0].reshape(names.shape)


def _names(vertices: np.ndarray) -> np.ndarray:
    """[cell]: a hash of its vertices that does not depend on their order."""
    return scramble(vertices).sum(1)


def _facet_names(vertices: np.ndarray, cell: ReferenceCell) -> np.ndarray:
    return (scramble(vertices) @ cell.facets.T.astype(np.uint64)).ravel()
