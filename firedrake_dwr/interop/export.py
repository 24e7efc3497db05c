"""A leaf mesh as a Firedrake mesh, and fields on it as Firedrake Functions."""

from __future__ import annotations

from typing import Any

import finat.ufl
import firedrake
import numpy as np

from .. import internals
from ..meshes.labels import BOUNDARY
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use, scramble
from ..meshes.new_forest import forest_on
from ..parallel import Exchange
from ..spaces.element import Block, Element
from ..spaces.field import Field
from .reading import broken_function, snapped, space_of, write_flux

PLEX_VERTEX_ORDER = {"quadrilateral": [0, 2, 3, 1], "hexahedron": [0, 2, 6, 4, 1, 5, 7, 3]}
"""DMPlex goes round each face, where FIAT counts lexicographically."""


def mesh_on_nodes(mesh: Any, basis: Basis, nodes: np.ndarray, is_periodic: bool) -> Any:
    """A mesh with the topology of another, and with the coordinates `nodes[owned cell, node, axis]`. Collective."""
    dim = basis.cell.dim
    if is_periodic:
        # In the discontinuous space of Firedrake's own periodic meshes, whose nodes include the vertices.
        broken = lagrange(basis.cell, basis.degree, False)
        given = broken_function(mesh, broken, (dim,), basis.values(broken.nodes) @ nodes)
        space = firedrake.VectorFunctionSpace(mesh, broken.ufl.family(), basis.degree, variant="equispaced")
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
        numbers, first = number_by_first_use(names.ravel())
        numbers = numbers.reshape(len(leaves.whole), -1)
        corners = leaves.whole.exact_coordinates(self.cell.vertices)
        if joined:
            # A vertex on a seam has no one place. Any points that tell the cells apart will do at first.
            corners = (scramble(np.arange(len(first) * self.cell.dim)) / 2**64).reshape(len(first), -1)[numbers]
        cells = numbers[:, PLEX_VERTEX_ORDER.get(self.cell.name, slice(None))]
        self.mesh = internals.mesh_from_cells(cells, corners.reshape(-1, self.cell.dim)[first], leaves.comm)
        # Firedrake renumbers cells and their vertices; the coordinates tell how.
        coordinates = self.mesh.coordinates
        nodes = internals.cell_nodes(coordinates.function_space())
        renumbered = coordinates.dat.data_ro_with_halos.reshape(-1, self.cell.dim)[nodes]
        self._leaf = internals.search_tree(corners.mean(1)).query(renumbered.mean(1))[1]
        self._vertex = np.linalg.norm(renumbered[:, :, None] - corners[self._leaf, None], axis=3).argmin(2)
        self._exchange = Exchange(leaves.comm, leaves.starts, self._leaf)
        self.mesh = internals.relabelled(self.mesh, self._labels())
        if joined or roots.basis.degree > 1:
            own = slice(internals.owned_cell_count(self.mesh))
            nodes = leaves.whole.taken(self._leaf[own]).exact_coordinates(roots.basis.nodes)
            self.mesh = mesh_on_nodes(self.mesh, roots.basis, roots.basis.reordered(nodes, self._vertex[own]), joined)

    def _labels(self) -> dict[str, dict[int, np.ndarray]]:
        """The DMPlex points that have each value of each label."""
        whole = self.leaves.whole
        roots = self.leaves.forest.roots
        cells, facets = internals.plex_points(self.mesh, len(self.cell.facets))
        place = self._leaf[:, None], self.cell.facets_under(self._vertex)
        return {
            internals.BOUNDARY_LABEL: {1: facets[whole.facets(BOUNDARY)[place]]},
            internals.FACET_LABELS: {label: facets[whole.facets(label)[place]] for label in roots.facet_labels},
            internals.CELL_LABELS: {label: cells[whole.region(label)[self._leaf]] for label in roots.regions},
        }

    def space(self, element: Element) -> Any:
        """The Firedrake space for an element."""
        fields = [block.family.ufl_element(block.basis, block.shape) for block in element.blocks]
        return firedrake.FunctionSpace(self.mesh, finat.ufl.MixedElement(fields) if len(fields) > 1 else fields[0])

    def function(self, field: Field, name: str) -> firedrake.Function:
        """A field on these leaves, as a Function. Collective."""
        if field.element.has_hdiv and self.cell.name == "hexahedron":
            field = field.as_vectors()  # Firedrake has no H(div) space there.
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
