"""A leaf mesh as a Firedrake mesh, and fields on it as Firedrake Functions."""

from __future__ import annotations

from functools import cache
from typing import Any

import finat.ufl
import firedrake
import numpy as np

from .. import internals
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.faces import plus_facets
from ..meshes.forest import Forest
from ..meshes.labels import BOUNDARY, EXTRUDED_LABELS, Entities
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use, scramble
from ..meshes.new_forest import forest_on
from ..meshes.reference import lies_on
from ..parallel import Exchange
from ..spaces.element import Block, Element, element
from ..spaces.field import Field
from .extruded import GIVEN_LABELS
from .layers import layers_of
from .reading import broken_function, snapped, space_of, write_flux
from .splitting import Pieces, box_corners
from .submeshes import like_on, restrict

PLEX_VERTEX_ORDER = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 2, 6, 4, 1, 5, 7, 3]}
"""DMPlex goes round each face, where FIAT counts lexicographically."""


def mesh_on_nodes(mesh: Any, basis: Basis, nodes: np.ndarray, is_periodic: bool) -> Any:
    """A mesh with the topology of another, and with the coordinates `nodes[owned cell, node, axis]`. Collective."""
    dim = basis.cell.dim
    if is_periodic:
        # In the discontinuous space of Firedrake's own periodic meshes, whose nodes include the vertices.
        broken = lagrange(basis.cell, basis.degree, False)
        given = broken_function(mesh, broken, (dim,), basis.values(broken.nodes) @ nodes)
        space = firedrake.VectorFunctionSpace(mesh, broken.family, basis.degree, variant="equispaced")
        coordinates = firedrake.Function(space).interpolate(given)
    else:
        coordinates = firedrake.Function(space_of(mesh, basis, (dim,)))
    numbers = internals.cell_nodes(coordinates.function_space())[: len(nodes)]
    data = coordinates.dat.data_with_halos.reshape(-1, dim)
    data[numbers] = snapped(data[numbers], nodes) if is_periodic else nodes
    return firedrake.Mesh(coordinates)


class ExportedMesh:
    """`mesh` is the Firedrake mesh, with the roots' labels and geometry.

    A hanging face becomes a slit, which is not labelled as boundary. So does a periodic seam, unless `joined`.
    """

    def __init__(self, leaves: LeafMesh, joined: bool = False) -> None:
        self.leaves = leaves
        self.cell = leaves.forest.cell
        roots = leaves.forest.roots
        names = forest_on(roots if joined else roots.unwrapped()).vertex_names(leaves.leaves)
        self._vertex_names = names
        self._submesh = cache(self._new_submesh)
        numbers, first = number_by_first_use(names.ravel())
        numbers = numbers.reshape(len(leaves.whole), -1)
        corners = leaves.whole.exact_coordinates(self.cell.vertices)
        if joined:
            # A vertex on a seam has no one place. Any points that tell the cells apart will do at first.
            corners = (scramble(np.arange(len(first) * self.cell.dim)) / 2**64).reshape(len(first), -1)[numbers]
        self.mesh = self._straight(numbers, corners.reshape(-1, self.cell.dim)[first])
        # Firedrake renumbers cells and their vertices; the coordinates tell how.
        coordinates = self.mesh.coordinates
        nodes = internals.cell_nodes(coordinates.function_space())
        renumbered = coordinates.dat.data_ro_with_halos.reshape(-1, self.cell.dim)[nodes]
        self._leaf = internals.search_tree(corners.mean(1)).query(renumbered.mean(1))[1]
        self._vertex = np.linalg.norm(renumbered[:, :, None] - corners[self._leaf, None], axis=3).argmin(2)
        self._exchange = Exchange(leaves.comm, leaves.starts, self._leaf)
        self.mesh = self._labelled()
        if joined or roots.basis.degree > 1:
            own = slice(internals.owned_cell_count(self.mesh))
            nodes = leaves.whole.taken(self._leaf[own]).exact_coordinates(roots.basis.nodes)
            self.mesh = mesh_on_nodes(self.mesh, roots.basis, roots.basis.reordered(nodes, self._vertex[own]), joined)

    def _straight(self, vertices: np.ndarray, points: np.ndarray) -> Any:
        """A mesh with no labels, of the cells `vertices[cell, vertex]` at `points[vertex, axis]`."""
        cells = vertices[:, PLEX_VERTEX_ORDER.get(self.cell.name, slice(None))]
        return internals.mesh_from_cells(cells, points, self.leaves.comm)

    def _labelled(self) -> Any:
        """The mesh with the leaves' labels."""
        whole = self.leaves.whole
        roots = self.leaves.forest.roots
        cells, facets = internals.plex_points(self.mesh, len(self.cell.facets))
        place = self._leaf[:, None], self.cell.facets_under(self._vertex)
        labels = {
            internals.BOUNDARY_LABEL: {1: facets[whole.facets(BOUNDARY)[place]]},
            internals.FACET_LABELS: {label: facets[whole.facets(label)[place]] for label in roots.facet_labels},
            internals.CELL_LABELS: {label: cells[whole.region(label)[self._leaf]] for label in roots.regions},
        }
        return internals.relabelled(self.mesh, labels)

    def space(self, element: Element) -> Any:
        """The Firedrake space for an element."""
        fields = [block.family.ufl_element(block.basis, block.shape) for block in element.blocks]
        return firedrake.FunctionSpace(self.mesh, finat.ufl.MixedElement(fields) if len(fields) > 1 else fields[0])

    def function(self, field: Field, name: str) -> firedrake.Function:
        """A field on these leaves, as a Function. Those of its fields that were on Submeshes are again. Collective."""
        if field.element.has_hdiv and self.cell.name == "hexahedron":
            field = field.as_vectors()  # Firedrake has no H(div) space there.
        whole = self._on_whole_mesh(field, name)
        blocks = field.element.blocks
        if not any(block.is_on_submesh for block in blocks):
            return whole
        meshes = [self._submesh(block.support) if block.is_on_submesh else self.mesh for block in blocks]
        spaces = list(map(like_on, whole.function_space(), meshes))
        function = firedrake.Function(firedrake.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0], name=name)
        for part, source in zip(function.subfunctions, whole.subfunctions, strict=True):
            restrict(source, part)
        return function

    def _new_submesh(self, support: Entities) -> Any:
        cells, facets = internals.plex_points(self.mesh, len(self.cell.facets))
        whole = self.leaves.whole
        if support.has_cells:
            return internals.submesh(self.mesh, self.cell.dim, cells[whole.region(support)[self._leaf]])
        # Where a face hangs, each side of the slit has its own facets.
        names = self._vertex_names @ self.cell.facets.T.astype(np.uint64)
        is_chosen = np.isin(names, names[whole.facets(support) & whole.at_walls(plus_facets(whole.forest.roots))])
        place = self._leaf[:, None], self.cell.facets_under(self._vertex)
        return internals.submesh(self.mesh, self.cell.dim - 1, facets[is_chosen[place]])

    def _on_whole_mesh(self, field: Field, name: str) -> firedrake.Function:
        function = firedrake.Function(self.space(field.element), name=name)
        values = self._exchange.fetch(field.values)
        for part, block, dofs in zip(function.subfunctions, field.element.blocks, field.element.slices, strict=True):
            if block.family.is_global:
                part.dat.data[:] = self.leaves.comm.bcast(field.values[:1, dofs]).reshape(part.dat.data.shape)
            else:
                self._write(part, block, values[:, dofs].reshape(-1, len(block.basis), block.components))
        return function

    def _write(self, function: firedrake.Function, block: Block, values: np.ndarray) -> None:
        """From `values[local cell, node, component]`."""
        if not (block.is_hdiv or block.family.is_discontinuous):
            self._fill(function, block, values)
            return
        basis = lagrange(self.cell, block.basis.degree, False)
        values = block.basis.values(basis.nodes) @ values
        if block.is_hdiv:
            write_flux(function, basis, values, self.leaves.whole.taken(self._leaf).corners, self._vertex)
        else:
            self._fill(function, Block(basis, block.shape), values)

    def _fill(self, function: firedrake.Function, block: Block, values: np.ndarray) -> None:
        """Write cell values into a Function whose element has the block's own nodes."""
        nodes = internals.cell_nodes(function.function_space())
        data = function.dat.data_with_halos
        data[nodes] = block.basis.reordered(values, self._vertex).reshape(*nodes.shape, *data.shape[1:])


class ExtrudedRoots(ExportedMesh):
    """Prisms that are roots, as an extruded mesh. Only this library sees its labels."""

    def _straight(self, vertices: np.ndarray, points: np.ndarray) -> Any:
        layers = layers_of(vertices, points[vertices, 2])
        assert layers is not None
        table = np.empty((layers.column.max() + 1, layers.level.max() + 1, 3))
        table[layers.column, layers.level] = points
        # At first the coordinates tell each vertex its column and its level.
        columns = np.arange(len(table))
        base = internals.mesh_from_cells(
            layers.base, np.column_stack([columns, scramble(columns) / 2**64]), self.leaves.comm
        )
        mesh = firedrake.ExtrudedMesh(base, int(layers.level.max()), layer_height=1)
        data = mesh.coordinates.dat.data_with_halos
        data[:] = table[tuple(data[:, ::2].round().astype(int).T)]
        return mesh

    def _labelled(self) -> Any:
        own = slice(internals.owned_cell_count(self.mesh))
        cells = self.leaves.whole.taken(self._leaf[own])
        roots = self.leaves.forest.roots
        renumbered = self.cell.facets_under(self._vertex[own])
        given = [label for label in roots.facet_labels if label not in EXTRUDED_LABELS]
        of_facets = {label: np.take_along_axis(cells.facets(label), renumbered, 1) for label in given}
        setattr(self.mesh.topology, GIVEN_LABELS, (of_facets, {label: cells.region(label) for label in roots.regions}))
        return self.mesh


class ExportedPrisms:
    """Like `ExportedMesh`. Firedrake has no prisms but in columns, so each becomes three hexahedra.

    Those hold its geometry and its polynomials exactly.
    """

    def __init__(self, leaves: LeafMesh) -> None:
        self.leaves = leaves
        roots = leaves.forest.roots
        whole = leaves.whole
        names = forest_on(roots.unwrapped()).vertex_names(leaves.leaves)
        prisms = Pieces(roots.basis, np.arange(len(whole)), names, names, whole.exact_coordinates(roots.basis.nodes))
        boxes = prisms.as_boxes(keeps_intervals=True)
        box = boxes.basis.cell
        self._corners = box_corners(roots.cell, keeps_intervals=True)
        centres = box.facets @ self._corners / 4
        in_facet = lies_on(roots.cell.vertex_weights(centres), roots.cell.facets).reshape(-1, len(roots.cell.facets))
        origin = boxes.nodes[:, boxes.basis.vertex_nodes[0]]
        flat = CoarseMesh(
            comm=roots.comm,
            basis=boxes.basis,
            vertices=number_by_first_use(boxes.vertices.ravel())[0].reshape(boxes.vertices.shape),
            origin=origin,
            offsets=boxes.nodes - origin[:, None],
            boundary=np.flatnonzero(whole.facets(BOUNDARY) @ in_facet.T),
            facet_labels={label: np.flatnonzero(whole.facets(label) @ in_facet.T) for label in roots.facet_labels},
            regions={label: np.flatnonzero(whole.region(label)[boxes.element]) for label in roots.regions},
            nodes=boxes.nodes,
        )
        self._boxes = exported_roots(forest_on(flat))

    def function(self, field: Field, name: str) -> firedrake.Function:
        """A field on these leaves, as a Function. Collective."""
        field = field.as_vectors()
        mesh = self._boxes.leaves
        box = mesh.forest.cell
        leaf, piece = np.divmod(np.arange(mesh.owned.start, mesh.owned.stop), len(self._corners))
        values = Exchange(mesh.comm, self.leaves.starts, leaf).fetch(field.values)
        blocks = []
        parts = []
        for block, dofs in zip(field.element.blocks, field.element.slices, strict=True):
            blocks.append(Block(lagrange(box, block.basis.degree, block.basis.continuous), block.shape, block.family))
            on_pieces = block.basis.values(box.vertex_weights(blocks[-1].basis.nodes) @ self._corners)
            at_nodes = on_pieces[piece] @ values[:, dofs].reshape(-1, len(block.basis), block.components)
            parts.append(at_nodes.reshape(len(leaf), at_nodes.shape[1] * block.components))
        return self._boxes.function(Field(mesh, element(*blocks), np.hstack(parts)), name)


def exported(leaves: LeafMesh) -> ExportedMesh | ExportedPrisms:
    """Any leaves, for the Functions on them."""
    return ExportedPrisms(leaves) if leaves.forest.cell.name == "prism" else ExportedMesh(leaves)


def exported_roots(forest: Forest, joined: bool = False) -> ExportedMesh:
    """The roots, on cells of their own type. See `ExportedMesh`."""
    kind = ExtrudedRoots if forest.cell.name == "prism" else ExportedMesh
    return kind(LeafMesh(forest, forest.root_keys), joined)
