"""Firedrake's `Submesh`es as parts of the mesh that they were taken from, and their Functions on that whole mesh.

Entities are told by the numbers that the whole mesh has for their vertices, and not by coordinates.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from .. import internals
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.labels import BOUNDARY, Entities, Label
from ..meshes.lagrange import Basis, lagrange
from ..meshes.names import scramble
from ..meshes.reference import reference_cell
from ..parallel import anywhere, concatenated
from .reading import cell_values, degree_of, node_table, scalar_element, space_of


def ancestors(mesh: Any) -> list[Any]:
    """A mesh, that of which it is a Submesh, and so on."""
    parent = getattr(mesh, "submesh_parent", None)
    return [mesh] if parent is None else [mesh, *ancestors(parent)]


def is_part_of(mesh: Any, whole: Any) -> bool:
    """Whether it is a Submesh of that, or of one of its Submeshes."""
    return any(own is whole for own in ancestors(mesh)[1:])


def is_of_facets(mesh: Any) -> bool:
    return mesh.topological_dimension < mesh.geometric_dimension


def common_ancestor(meshes: Iterable[Any]) -> Any | None:
    """The least mesh of cells that holds some meshes; None if there is none."""
    first, *others = meshes
    holders = (own for own in ancestors(first) if all(mesh is own or is_part_of(mesh, own) for mesh in others))
    return next((own for own in holders if not is_of_facets(own)), None)


def _linear(mesh: Any) -> Basis:
    return lagrange(reference_cell(mesh.ufl_cell().cellname), 1)


def _vertex_names(mesh: Any, whole: Any) -> np.ndarray:
    """[local cell, vertex], halo included: a name on which all parts of the whole mesh agree, and all ranks."""
    vertices = internals.plex_vertices(whole)
    numbers = np.zeros(vertices.max(initial=0) + 1, dtype=int)
    numbers[vertices] = internals.global_cell_nodes(space_of(whole, _linear(whole), ()))[:, _linear(whole).vertex_nodes]
    points = internals.plex_vertices(mesh)
    while mesh is not whole:
        points = internals.parent_points(mesh)[points]
        mesh = mesh.submesh_parent
    return scramble(numbers[points])


class MeshPart:
    """Where a Submesh lies in the roots of the whole mesh. That mesh is a part of itself. All methods are collective.

    Attributes:
        support: All its entities.
    """

    displacement = 0.25
    """A vertex of a Submesh may lie this share of a cell from the whole mesh's, as after `curved`."""

    def __init__(self, mesh: Any, roots: CoarseMesh) -> None:
        self.mesh = mesh
        self._roots = roots
        self._cell = _linear(mesh).cell
        whole = roots.order.mesh
        if self._cell.dim < roots.cell.dim - 1:
            raise UnsupportedError("A Submesh must be made of cells or of facets, not of edges or vertices.")
        linear = _linear(whole)
        self._of_roots = scramble(node_table(space_of(whole, linear, ()), linear, roots)[:, linear.vertex_nodes])
        self._owned = slice(internals.owned_cell_count(mesh))
        self._vertices = _vertex_names(mesh, whole)[self._owned]
        self.support = self._closure(self._vertices.sum(1))
        self._check_coordinates()

    def _closure(self, names: np.ndarray) -> Entities:
        """The entities that have the names on any rank, with all that lies in them."""
        of_entities = self._of_roots @ self._roots.cell.entities.T.astype(np.uint64)
        return self._roots.closed(np.isin(of_entities, concatenated(self.mesh.comm, names)))

    @cached_property
    def _places(self) -> np.ndarray:
        """[owned cell, vertex]: one of the roots' vertices that is the same, as `root * vertices + vertex`."""
        names, first = np.unique(self._of_roots, return_index=True)
        return first[np.searchsorted(names, self._vertices)]

    @property
    def _corners(self) -> np.ndarray:
        """[owned cell, vertex, axis]"""
        return self._roots.corners.reshape(-1, self._roots.cell.dim)[self._places]

    def _check_coordinates(self) -> None:
        if not self._roots.order.has_continuous_coordinates:
            return
        linear = _linear(self.mesh)
        own = cell_values(self.mesh.coordinates, linear)[self._owned, linear.vertex_nodes]
        sizes = self._roots.sizes[self._places // len(self._roots.cell.vertices)]
        if anywhere(self.mesh.comm, (np.linalg.norm(own - self._corners, axis=2) > self.displacement * sizes).any()):
            raise UnsupportedError(
                "A Submesh has other coordinates than its parent. Submesh does not see a change of the parent's "
                "coordinates: change those of both alike."
            )

    def _labelled(self, name: str, label: Any, points: np.ndarray, kind: str) -> np.ndarray:
        """Which of some points of its DMPlex have a label."""
        marked = internals.labelled_points(self.mesh, name)
        known = {value for value, own in marked.items() if np.isin(points, own).any()}
        known = set().union(*self.mesh.comm.allgather(known))
        if label not in known:
            raise ValueError(
                f"A Submesh or its parent has no {kind} {label!r}; that mesh has {sorted(known) or 'none'}."
            )
        return np.isin(points, marked.get(label, []))

    def cells(self, label: Label | None) -> Entities:
        """Its cells that have a label; with None, all."""
        if label is None:
            return self.support
        points = internals.plex_points(self.mesh, len(self._cell.facets))[0][self._owned]
        return self._closure(self._vertices[self._labelled(internals.CELL_LABELS, label, points, "cell region")].sum(1))

    def _facets_with(self, label: Label) -> np.ndarray:
        """[owned cell, facet]"""
        points = internals.plex_points(self.mesh, len(self._cell.facets))[1][self._owned]
        if label == BOUNDARY:
            return np.isin(points, internals.labelled_points(self.mesh, internals.BOUNDARY_LABEL).get(1, []))
        return self._labelled(internals.FACET_LABELS, label, points, "boundary label")

    def facets(self, label: Label) -> Entities:
        """Its facets that have a label. Those of a Submesh of facets are the roots' ridges."""
        return self._closure((self._vertices @ self._cell.facets.T.astype(np.uint64))[self._facets_with(label)])

    def rim(self, label: Label) -> tuple[np.ndarray, np.ndarray]:
        """For a Submesh of facets: the corners [piece, vertex, axis] of its boundary with a label, and the normals."""
        cell, facet = np.nonzero(self._facets_with(label) & self._facets_with(BOUNDARY))
        corners = self._corners[cell]
        ends = corners[self._cell.facets[facet]].reshape(len(cell), self._cell.dim, corners.shape[2])
        along = ends[:, -1] - ends[:, 0]
        outward = ends[:, 0] - corners.mean(1)
        outward -= along * ((outward * along).sum(1) / (along**2).sum(1).clip(min=1e-300))[:, None]
        ends, outward = (concatenated(self.mesh.comm, rows) for rows in (ends, outward))
        order = np.lexsort(ends.sum(1).T)
        return ends[order], (outward / np.linalg.norm(outward, axis=1, keepdims=True))[order]


def part_of(mesh: Any, roots: CoarseMesh) -> MeshPart:
    """It is read once for each reading of the whole mesh. Collective."""
    order, part = vars(mesh).get("dwr_part", (None, None))
    if order is not roots.order:
        part = MeshPart(mesh, roots)
        mesh.dwr_part = roots.order, part
    return part


def like_on(space: Any, mesh: Any) -> Any:
    """A space of one field, on another part of its mesh. That on facets is the trace of that on cells."""
    element = space.ufl_element()
    if space.mesh().unique().ufl_cell() == mesh.ufl_cell():
        return firedrake.FunctionSpace(mesh, element)
    family = scalar_element(element).family()
    if family not in ("Lagrange", "Q", "Real"):
        raise UnsupportedError(f"A field on a Submesh of facets must be in CG or R, not in '{family}'.")
    family = "R" if family == "Real" else "CG"
    if len(space.value_shape) == 1:
        return firedrake.VectorFunctionSpace(mesh, family, element.degree(), dim=space.value_size)
    if space.value_shape:
        return firedrake.TensorFunctionSpace(mesh, family, element.degree(), shape=space.value_shape)
    return firedrake.FunctionSpace(mesh, family, element.degree())


def restrict(whole: firedrake.Function, part: firedrake.Function) -> None:
    """Gives a Function the values of one on the whole mesh, of whose space its own is `like_on`. Collective."""
    if is_of_facets(part.function_space().mesh().unique()):
        _copy_at_common_nodes(whole, part, whole.function_space().mesh().unique())
    elif part.ufl_element().family() == "Real":
        part.assign(whole)
    else:
        part.interpolate(whole)


def extended(function: firedrake.Function, whole: Any) -> firedrake.Function:
    """The Function that stands for one on a Submesh. It has no values until `read_extension`."""
    extensions = vars(function).setdefault("dwr_extensions", {})
    if whole not in extensions:
        basis = _basis(function, whole)
        if is_of_facets(function.function_space().mesh().unique()) and not basis.continuous:
            raise UnsupportedError(
                f"The Function '{function.name()}' on a Submesh of facets is not continuous, which is not supported. "
                "Use a CG space, or write it with conditional, or give each label of facets its own term."
            )
        extensions[whole] = firedrake.Function(space_of(whole, basis, function.ufl_shape), name=function.name())
        extensions[whole].dwr_original = function
    return extensions[whole]


def has_extensions(function: firedrake.Function) -> bool:
    """Whether some problem reads it on a larger mesh."""
    return "dwr_extensions" in vars(function)


def original_of(function: firedrake.Function) -> firedrake.Function:
    """The user's Function on Submeshes, for which one on the whole mesh stands; or else itself."""
    return vars(function).get("dwr_original", function)


def read_extension(extension: firedrake.Function) -> None:
    """Gives it the present values of its original at their common nodes. It is zero at all others. Collective."""
    _copy_at_common_nodes(original_of(extension), extension, extension.function_space().mesh().unique())


def _copy_at_common_nodes(function: firedrake.Function, target: firedrake.Function, whole: Any) -> None:
    """The target is in the `_basis` of the Function, on another part of the whole mesh."""
    mesh = function.function_space().mesh().unique()

    def places(own: Any) -> np.ndarray:
        """[local cell, node, axis], with each vertex at a random point, so that no two nodes coincide."""
        vertices = scramble(_vertex_names(own, whole)[..., None] + np.arange(3, dtype=np.uint64)) / 2**64
        basis = _basis(function, own)
        return basis.cell.vertex_weights(basis.nodes) @ vertices

    owned = slice(internals.owned_cell_count(mesh))
    given = concatenated(mesh.comm, places(mesh)[owned]).reshape(-1, 3)
    values = concatenated(mesh.comm, cell_values(function, _basis(function, mesh))[owned]).reshape(len(given), -1)
    _, nearest = internals.search_tree(given).query(
        places(target.function_space().mesh().unique()), distance_upper_bound=1e-12
    )
    data = target.dat.data_with_halos
    nodes = internals.cell_nodes(target.function_space())
    data[nodes] = np.pad(values, [(0, 1), (0, 0)])[nearest].reshape(*nodes.shape, *data.shape[1:])


def _basis(function: firedrake.Function, mesh: Any) -> Basis:
    """The Lagrange basis that holds a Function, on the cells of some mesh."""
    is_continuous = function.ufl_element().sobolev_space.name == "H1"
    return lagrange(_linear(mesh).cell, degree_of(function), is_continuous)
