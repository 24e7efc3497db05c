"""Firedrake meshes and Functions, read into roots and fields.

Firedrake's order of cells, and of the vertices in a cell, depends on the number of ranks. Here both follow from the
coordinates alone, so that everything built on the roots does not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import finat.ufl
import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from .. import internals
from ..errors import UnsupportedError
from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.forest import Forest
from ..meshes.labels import Entities
from ..meshes.lagrange import Basis, lagrange
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.names import number_by_first_use
from ..meshes.reference import CELL_NAMES, ReferenceCell, lies_on, reference_cell
from ..parallel import Exchange, anywhere, concatenated
from ..spaces.element import Block, element
from ..spaces.field import Field
from ..spaces.piola import inverse_piola
from ..timing import timed
from . import extruded
from .true_shape import TrueShape

# The three ways to pair off a tetrahedron's edges; refinement cuts along the line between edges 02 and 13.
DIAGONALS = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])


class CellOrder:
    """The way from the owned cells of a Firedrake mesh to the roots."""

    def __init__(self, mesh: Any) -> None:
        self.mesh = mesh
        self.cell = supported_cell(mesh)
        self.comm = mesh.comm
        self.count = internals.owned_cell_count(mesh)
        self.basis = lagrange(self.cell, degree_of(mesh.coordinates))
        self.nodes = _geometry(mesh.coordinates, self.basis)[: self.count]
        corners = self.basis.values(self.cell.vertices).round(12) @ self.nodes
        low = np.min(self.comm.allgather(corners.min((0, 1), initial=np.inf)), axis=0)
        extent = self.comm.allreduce((corners - low).max(initial=0), MPI.MAX)
        self.vertex_order = _canonical_vertex_order(self.cell, (corners - low) / extent)
        """[cell, root's vertex]: Firedrake's number for it within the cell"""
        corners = np.take_along_axis(corners, self.vertex_order[..., None], 1)
        self.order = _along_curve(concatenated(self.comm, ((corners - low) / extent).mean(1)))
        """[root]: its place among the owned cells of all ranks"""

    def still_holds_for(self, mesh: Any) -> bool:
        """Whether that is its mesh, with the same coordinates. Collective."""
        if mesh is not self.mesh:
            return False
        nodes = _geometry(mesh.coordinates, self.basis)[: self.count]
        return not anywhere(self.comm, not np.array_equal(nodes, self.nodes))

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """[root, …] on every rank, from a row for each owned cell."""
        return concatenated(self.comm, rows)[self.order]

    def field(self, forest: Forest, block: Block, values: np.ndarray) -> Field:
        """On the roots, from `values[local cell, node, ...]` in Firedrake's order."""
        roots = LeafMesh(forest, forest.root_keys)
        starts = np.cumsum([0, *self.comm.allgather(self.count)])
        values = block.basis.reordered(values[: self.count], self.vertex_order)
        values = Exchange(self.comm, starts, self.order[roots.owned]).fetch(values)
        return Field(roots, element(block), values.reshape(-1, element(block).size))

    @property
    def own_roots(self) -> np.ndarray:
        """[owned cell]: its root. Collective."""
        first = self.comm.exscan(self.count) or 0
        return np.argsort(self.order)[first : first + self.count]

    @property
    def has_continuous_coordinates(self) -> bool:
        """Those of a periodic mesh are not."""
        return _is_continuous(self.mesh.coordinates)

    def from_roots(self, roots: LeafMesh) -> Exchange:
        """Fetches a row for each owned cell, from those of the local roots."""
        return Exchange(self.comm, roots.starts, self.own_roots)

    def labels(self, name: str, points: np.ndarray) -> dict[int, np.ndarray]:
        """For each value of a DMPlex label, where it stands in `points[root, ...]`, flattened."""
        marked = internals.labelled_points(self.mesh, name)
        values = sorted(set().union(*self.comm.allgather(set(marked))))
        found = {value: np.flatnonzero(self.gathered(np.isin(points, marked.get(value, [])))) for value in values}
        return {value: places for value, places in found.items() if len(places)}


@timed("meshes")
def read_roots(mesh: Any, earlier: CoarseMesh | None = None) -> CoarseMesh:
    """The mesh with its present coordinates and its labels, whole on every rank. Collective.

    It shares the cells of an earlier reading, unless the mesh has moved since.
    """
    if earlier is not None and earlier.order is not None and earlier.order.still_holds_for(mesh):
        return replace(earlier, **_labels(earlier.order))
    order = CellOrder(mesh)
    cell = order.cell
    count = order.count
    linear = space_of(mesh, lagrange(cell, 1), ())
    vertices = internals.global_cell_nodes(linear)[:count]
    vertices = order.gathered(np.take_along_axis(vertices, order.vertex_order, 1))
    nodes = order.gathered(order.basis.reordered(order.nodes, order.vertex_order))
    origin = nodes[:, order.basis.values(cell.vertices[:1]).argmax()]
    roots = CoarseMesh(
        comm=mesh.comm,
        basis=order.basis,
        vertices=number_by_first_use(vertices.ravel())[0].reshape(vertices.shape),
        origin=origin,
        offsets=nodes - origin[:, None],
        nodes=nodes,
        order=order,
        **_labels(order),
    )
    if hasattr(mesh, TrueShape.attribute):
        roots = getattr(mesh, TrueShape.attribute).on(roots)
    if roots.is_ambiguous:
        raise UnsupportedError(
            "A periodic mesh needs at least three cells along each direction in which it is periodic."
        )
    return roots


def _labels(order: CellOrder) -> dict[str, Any]:
    """The fields of a `CoarseMesh` that hold its labels."""
    cell = order.cell
    plex_points = extruded.plex_points if order.mesh.extruded else internals.plex_points
    cells, facets = (points[: order.count] for points in plex_points(order.mesh, len(cell.facets)))
    facets = np.take_along_axis(facets, cell.facets_under(order.vertex_order), 1)
    labels: dict[str, Any] = {
        "boundary": order.labels(internals.BOUNDARY_LABEL, facets).get(1, np.zeros(0, dtype=int)),
        "facet_labels": order.labels(internals.FACET_LABELS, facets),
        "regions": order.labels(internals.CELL_LABELS, cells),
    }
    if not order.mesh.extruded:
        return labels
    of_facets, of_cells = vars(order.mesh.topology).get(extruded.GIVEN_LABELS, ({}, {}))
    renumbered = cell.facets_under(order.vertex_order)
    for label, has_label in of_facets.items():
        labels["facet_labels"][label] = np.flatnonzero(order.gathered(np.take_along_axis(has_label, renumbered, 1)))
    labels["regions"] |= {label: np.flatnonzero(order.gathered(has_label)) for label, has_label in of_cells.items()}
    return extruded.with_own_labels(labels, order.gathered(facets))


def order_of(space: Any, roots: CoarseMesh) -> CellOrder:
    """The way from a space's mesh to the roots that stand for it."""
    mesh = space.mesh().unique()
    if roots.order is not None and roots.order.mesh is mesh:
        return roots.order
    return CellOrder(mesh)


def _geometry(coordinates: firedrake.Function, basis: Basis) -> np.ndarray:
    """[local cell, node, axis]. On a periodic mesh they jump across the seam."""
    if _is_continuous(coordinates):
        return cell_values(coordinates, basis)
    broken = lagrange(basis.cell, basis.degree, False)
    nodes = broken.values(basis.nodes) @ cell_values(coordinates, broken)
    numbers = internals.cell_nodes(coordinates.function_space())
    return snapped(nodes, coordinates.dat.data_ro_with_halos.reshape(-1, basis.cell.dim)[numbers])


def snapped(nodes: np.ndarray, given: np.ndarray) -> np.ndarray:
    """[cell, node, axis], with the given numbers where only rounding differs: cells on one wall then agree exactly."""
    nearest = np.linalg.norm(nodes[:, :, None] - given[:, None], axis=3).argmin(2)
    given = np.take_along_axis(given, nearest[..., None], 1)
    return np.where(abs(given - nodes) <= 1e-13 * abs(given).max((1, 2), keepdims=True), given, nodes)


@timed("meshes")
def read_field(function: firedrake.Function, forest: Forest) -> Field:
    """A Function, interpolated inside each root in its own degree. Collective."""
    order = order_of(function.function_space(), forest.roots)
    block = Block(lagrange(forest.cell, degree_of(function), False), function.ufl_shape)
    return order.field(forest, block, cell_values(function, block.basis))


def read_load(density: firedrake.Function, basis: Basis, roots: CoarseMesh) -> tuple[np.ndarray, np.ndarray]:
    """A Function tested with a continuous basis, whole on every rank. Collective.

    Returns the numbers [root, node] of the basis functions, and [number, component] their integrals against the
    Function. A last component has their own integrals.
    """
    order = order_of(density.function_space(), roots)
    entries = ufl.as_vector([*(density[index] for index in np.ndindex(density.ufl_shape)), 1])
    test = firedrake.TestFunction(space_of(order.mesh, basis, entries.ufl_shape))
    integrals = firedrake.assemble(ufl.inner(entries, test) * ufl.dx).dat.data_ro
    return node_table(space_of(order.mesh, basis, ()), basis, roots), concatenated(order.comm, integrals)


def read_entities(space: Any, nodes: np.ndarray, roots: CoarseMesh) -> Entities | None:
    """What some nodes of a Firedrake space fill. None if one of them stands alone inside an edge, a face or a cell."""
    order = order_of(space, roots)
    cell = order.cell
    marked = np.isin(internals.cell_nodes(space)[: order.count], nodes)
    own_nodes = internals.entity_nodes(space)
    renumbered = cell.entities_under(order.vertex_order, cell.entities)
    names = roots.entity_names

    def on_any_rank(test: Callable) -> np.ndarray:
        found = np.stack([test(marked[:, inside], axis=1) for inside in own_nodes], 1)
        return np.isin(names, names[order.gathered(np.take_along_axis(found, renumbered, 1))])

    some = on_any_rank(np.any)
    part_of = lies_on(cell.entities, cell.entities)
    whole = ~(~on_any_rank(np.all) @ part_of)
    on_boundary = roots.closure(roots.boundary)
    if on_boundary[some].all():
        whole &= on_boundary  # An edge that cuts across a corner is not meant.
    return None if (some & ~whole).any() else Entities(whole)


def read_marked(marker: firedrake.Function, roots: CoarseMesh) -> Entities:
    """The entities at all of whose vertices a Function on the roots' topology is one. Collective."""
    order = roots.order
    values = cell_values(marker, lagrange(order.cell, 1))[: order.count, :, 0]
    is_marked = order.gathered(np.take_along_axis(values, order.vertex_order, 1)) > 1 - 1e-9
    return Entities(~(~is_marked @ order.cell.entities.T))


def write_field(field: Field, function: firedrake.Function) -> None:
    """Interpolate a field on the roots into a Function on the mesh that they were read from."""
    order = order_of(function.function_space(), field.mesh.forest.roots)
    exchange = order.from_roots(field.mesh)
    element = field.element
    vertices = np.argsort(order.vertex_order)
    for number, part in enumerate(function.subfunctions):
        basis = lagrange(order.cell, degree_of(part), False)
        block = element.blocks[number]
        if "Piola" in part.ufl_element().mapping():
            values = field.values[:, element.slices[number]].reshape(-1, len(block.basis), block.components)
            corners = np.tile(order.cell.vertices, (order.count, 1, 1))
            write_flux(part, basis, exchange.fetch(block.basis.values(basis.nodes) @ values), corners, vertices)
        else:
            values = exchange.fetch(field.in_cells(basis.nodes)[..., element.components[number]])
            if part.ufl_element().family() == "Real":
                part.dat.data[:] = concatenated(order.comm, values[:1])[0].reshape(part.dat.data.shape)
            else:
                part.interpolate(broken_function(order.mesh, basis, part.ufl_shape, basis.reordered(values, vertices)))


def broken_functions(field: Field, space: Any) -> list[firedrake.Function]:
    """A Function on the mesh of a space, for each block of a field on its roots. All blocks are discontinuous."""
    order = order_of(space, field.mesh.forest.roots)
    values = order.from_roots(field.mesh).fetch(field.values)
    functions = []
    for block, dofs in zip(field.element.blocks, field.element.slices, strict=True):
        at_nodes = values[:, dofs].reshape(-1, len(block.basis), block.components)
        reordered = block.basis.reordered(at_nodes, np.argsort(order.vertex_order))
        functions.append(broken_function(order.mesh, block.basis, block.shape, reordered))
    return functions


def write_flux(
    function: firedrake.Function, basis: Basis, values: np.ndarray, corners: np.ndarray, vertices: np.ndarray
) -> None:
    """Interpolates a flux's `values[cell, node, axis]`, on cells with the given corners in their roots.

    Firedrake's vertex i of a cell is our vertex `vertices[cell, i]`.
    """
    mesh = function.function_space().mesh().unique()
    jacobians = basis.cell.axes(np.take_along_axis(corners, vertices[..., None], 1))
    values = basis.reordered(values, vertices) @ inverse_piola(jacobians).swapaxes(1, 2)
    reference = broken_function(mesh, basis, function.ufl_shape, values)
    function.interpolate(ufl.Jacobian(mesh) * reference / abs(ufl.JacobianDeterminant(mesh)))


def broken_function(mesh: Any, basis: Basis, shape: tuple[int, ...], values: np.ndarray) -> firedrake.Function:
    """A discontinuous Function with `values[local cell, node, component]`. The halo's may be left out."""
    function = firedrake.Function(space_of(mesh, basis, shape))
    count = internals.owned_cell_count(mesh)
    nodes = internals.cell_nodes(function.function_space())[:count]
    function.dat.data[nodes] = values[:count].reshape(*nodes.shape, *function.dat.data_ro.shape[1:])
    return function


def space_of(mesh: Any, basis: Basis, shape: tuple[int, ...]) -> Any:
    """The Firedrake space that has a basis for each component."""
    scalar = basis.ufl
    if mesh.extruded:
        scalar = finat.ufl.FiniteElement(basis.family, mesh.ufl_cell(), basis.degree, variant="spectral")
    return firedrake.FunctionSpace(mesh, finat.ufl.TensorElement(scalar, shape=shape) if shape else scalar)


def scalar_element(whole: Any) -> Any:
    """The element of one component."""
    return whole.sub_elements[0] if isinstance(whole, finat.ufl.VectorElement | finat.ufl.TensorElement) else whole


def _is_continuous(coordinates: firedrake.Function) -> bool:
    return extruded.family_of(scalar_element(coordinates.ufl_element())) in ("Lagrange", "Q")


def degree_of(function: firedrake.Function) -> int:
    """The least degree of a Lagrange element that holds it."""
    return int(np.max(function.ufl_element().embedded_superdegree))


def own_basis(function: firedrake.Function) -> Basis:
    """The least Lagrange basis that holds a Function on affine cells."""
    cell = supported_cell(function.function_space().mesh().unique())
    return lagrange(cell, degree_of(function), function.ufl_element() in ufl.H1 and degree_of(function) > 0)


def cell_values(function: firedrake.Function, basis: Basis) -> np.ndarray:
    """[local cell, node, component] in a basis that can hold the function."""
    function = in_lagrange_basis(function, basis)
    values = function.dat.data_ro_with_halos[internals.cell_nodes(function.function_space())]
    return values.reshape(len(values), len(basis), int(np.prod(function.ufl_shape)))


def node_table(space: Any, basis: Basis, roots: CoarseMesh) -> np.ndarray:
    """[root, node]: the numbers of a scalar space's nodes, which all ranks share. Collective."""
    order = order_of(space, roots)
    return order.gathered(basis.reordered(internals.global_cell_nodes(space)[: order.count], order.vertex_order))


def in_lagrange_basis(function: firedrake.Function, basis: Basis) -> firedrake.Function:
    """The Function itself if it is in `space_of` that basis, and else its interpolant there."""
    shape = function.ufl_shape
    scalar = scalar_element(function.ufl_element())
    plain = all(
        type(factor) is finat.ufl.FiniteElement
        and factor.variant() in (None, "spectral")
        and factor.degree() == basis.degree
        for factor in extruded.factors_of(scalar)
    )
    if not (
        plain
        and extruded.family_of(scalar) == extruded.family_of(basis.ufl)
        and function.function_space().block_size == np.prod(shape)
    ):
        space = space_of(function.function_space().mesh().unique(), basis, shape)
        return firedrake.Function(space).interpolate(function)
    return function


def supported_cell(mesh: Any) -> ReferenceCell:
    """The mesh's reference cell. A kind of mesh that the library cannot refine is refused."""
    if not mesh.extruded and internals.cell_types(mesh) > 1:
        raise UnsupportedError("Mixed-cell meshes are not supported: open the file with read_mesh, which splits it.")
    name = extruded.flat_cell(mesh) if mesh.extruded else mesh.ufl_cell().cellname
    if name not in CELL_NAMES:
        raise UnsupportedError(f"Meshes of {name} cells are not supported.")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise UnsupportedError("Manifold meshes, with more coordinates than dimensions, are not supported.")
    for factor in extruded.factors_of(scalar_element(mesh.ufl_coordinate_element())):
        if (family := factor.family()) not in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ"):
            raise UnsupportedError(f"Coordinates in the family '{family}' are not supported: use Lagrange elements.")
    return reference_cell(name)


def _canonical_vertex_order(cell: ReferenceCell, corners: np.ndarray) -> np.ndarray:
    """[cell, vertex]: as near to the lexicographic order of the coordinates as the cell's symmetries allow."""
    order = np.lexsort(corners.round(11).transpose(2, 0, 1)[::-1])
    if not cell.simplex:
        rank = np.argsort(order, axis=1)
        symmetries = cell.symmetries()
        count = len(cell.vertices)
        return symmetries[(rank[:, symmetries] @ count ** np.arange(count)[::-1]).argmin(1)]
    if cell.name != "tetrahedron":
        return order
    # The shortest diagonal gives the best-shaped children.
    corners = np.take_along_axis(corners, order[..., None], 1)[:, DIAGONALS]
    lengths = np.linalg.norm(np.einsum("cdvi,v->cdi", corners, [1, -1, 1, -1]), axis=2)
    return np.take_along_axis(order, DIAGONALS[(lengths * [1, 1.001, 1.002]).argmin(1)], 1)


def _along_curve(centres: np.ndarray) -> np.ndarray:
    """The Morton order of points in the unit cube, so that a rank's stretch of cells is compact."""
    dim = centres.shape[1]
    bits = 20
    grid = (centres.round(11) * (2**bits - 1)).astype(np.int64)
    # A table spaces out the bits of half a coordinate, to leave room for those of the other axes.
    half = bits // 2
    digits = (np.arange(2**half)[:, None] >> np.arange(half)) & 1
    spaced = digits @ 2 ** (dim * np.arange(half))
    high, low = np.divmod(grid % 2**bits, 2**half)
    spaced_coordinates = spaced[low] + (spaced[high] << (dim * half))
    code = spaced_coordinates @ 2 ** np.arange(dim)[::-1]
    return np.lexsort((*centres.T, code))
