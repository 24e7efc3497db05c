"""Functions that need not be polynomials on a cell: macro elements, and Piola maps on distorted cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from .. import internals
from ..errors import UnsupportedError
from ..meshes.cutting import cut
from ..meshes.forest import Forest
from ..meshes.lagrange import lagrange
from ..meshes.reference import ReferenceCell
from ..spaces.element import Block
from ..spaces.field import Field
from .extruded import factors_of
from .reading import degree_of, order_of, scalar_element

PLAIN_FAMILIES = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
POINT_FAMILIES = ("Quadrature", "Boundary Quadrature", "HDiv Trace")


@dataclass(frozen=True)
class Piecewise:
    """f = P / Q, with polynomials P and Q on each of the regions into which planes cut a root."""

    field: Field
    """For each region: the entries of P, and then Q if it is not one. Each is extended to the whole root."""
    rational: bool
    heights: np.ndarray
    """[root, vertex, plane]"""
    sides: np.ndarray
    """[region, plane]: ±1"""

    def region_of(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[point]: the region that holds it, from its root and its reference coordinates."""
        weights = self.field.element.cell.vertex_weights(reference)
        return (np.einsum("nv,nvp->np", weights, self.heights[roots]) @ self.sides.T).argmax(1)


def require_values_in_cells(function: firedrake.Function, what: str) -> None:
    """Refuses a Function that has values only at points or on facets."""
    for family in (scalar_element(space.ufl_element()).family() for space in function.function_space()):
        if family in POINT_FAMILIES:
            raise UnsupportedError(
                f"{what} holds the Function '{function.name()}' in a {family} space, which has no values on refined "
                "cells: project it into a DG space, or write its expression itself."
            )


def is_plain(function: firedrake.Function) -> bool:
    """Whether it is a Lagrange polynomial on each cell."""
    space = function.function_space()
    factors = factors_of(scalar_element(space.ufl_element()))
    return all(factor.family() in PLAIN_FAMILIES for factor in factors) and not internals.macro_facets(space)


def read_piecewise(function: firedrake.Function, forest: Forest) -> Piecewise:
    """Samples a Function in each region. One that the polynomials do not reproduce is refused. Collective."""
    cell = forest.cell
    order = order_of(function.function_space(), forest.roots)
    if cell.dim == 3 and not cell.simplex and internals.macro_facets(function.function_space()):
        raise UnsupportedError(
            f"The Function '{function.name()}' is in a macro element on {cell.name} cells: project it into a DQ space."
        )
    entries, degree, rational = _polynomials(function, forest)
    basis = lagrange(cell, degree, False)
    heights = _heights(cell, internals.macro_facets(function.function_space()))
    pieces, sides = _regions(cell, heights)
    # One more point in each region shows whether the polynomials hold.
    spare = np.sqrt([[0.02, 0.05, 0.11][: cell.dim]])
    points = cell.vertex_weights(np.vstack([basis.nodes, spare])) @ pieces
    samples = internals.at_reference_points(entries, order.mesh, points.reshape(-1, cell.dim))
    samples = samples.reshape(len(samples), *points.shape[:2], len(entries))
    misfit = abs(basis.values(spare) @ samples[:, :, :-1] - samples[:, :, -1:]).max(initial=0)
    if order.comm.allreduce(misfit, MPI.MAX) > 1e-9 * order.comm.allreduce(abs(samples).max(initial=0), MPI.MAX):
        raise UnsupportedError(
            f"The Function '{function.name()}' in the element {function.ufl_element()} cannot be carried to refined "
            "cells exactly: project it into a DG space."
        )
    in_pieces = np.linalg.solve(cell.axes(pieces)[:, None], (basis.nodes - pieces[:, :1])[..., None])[..., 0]
    values = (basis.values(in_pieces) @ samples[:, :, :-1]).swapaxes(1, 2)
    field = order.field(forest, Block(basis, values.shape[2:]), values)
    return Piecewise(field, rational, heights[order.gathered(order.vertex_order)], sides)


def _polynomials(function: firedrake.Function, forest: Forest) -> tuple[Any, int, bool]:
    """P's entries and Q as a vector, their degree, and whether there is a Q. A Piola map divides by det J."""
    shape = function.ufl_shape
    cell = forest.cell
    mapping = function.ufl_element().mapping()
    if shape:
        entries = [function[index] for index in np.ndindex(shape)]
    else:
        entries = [function]
    if "Piola" not in mapping or forest.roots.affine:
        return ufl.as_vector(entries), degree_of(function), False
    mesh = function.function_space().mesh().unique()
    power = 2 if len(mapping.split()) > 2 else 1
    volume = abs(np.linalg.det(cell.axes(forest.roots.vertex_offsets))).mean()
    denominator = (abs(ufl.JacobianDeterminant(mesh)) / firedrake.Constant(volume)) ** power
    of_jacobian = power * (forest.roots.basis.degree - int(cell.simplex))
    degree = max(degree_of(function) + (cell.dim - 1) * of_jacobian, cell.dim * of_jacobian)
    return ufl.as_vector([*(entry * denominator for entry in entries), denominator]), degree, True


def _heights(cell: ReferenceCell, facets: list[np.ndarray]) -> np.ndarray:
    """[vertex, plane], over the planes through the facets."""
    heights = np.zeros((len(facets), len(cell.vertices)))
    for row, corners in zip(heights, facets, strict=True):
        row[:] = (cell.vertices - corners[0]) @ np.linalg.svd(corners - corners[0])[2][-1]
        row /= row[np.argmax(abs(row) > 1e-9)]
    return heights[np.unique(heights.round(9) + 0.0, axis=0, return_index=True)[1]].T


def _regions(cell: ReferenceCell, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the largest piece in each region, and the side of each plane on which that lies."""
    _, pieces, _ = cut(cell, cell.vertices[None], heights[None])
    pieces = pieces[np.argsort(-abs(np.linalg.det(cell.axes(pieces))), kind="stable")]
    sides, first = np.unique(np.sign(cell.vertex_weights(pieces.mean(1)) @ heights), axis=0, return_index=True)
    return pieces[first], sides
