"""Linear elements on the lattice of a higher degree's nodes, whose sparse matrices precondition that degree's.

The idea is S. A. Orszag's (J. Comput. Phys. 37, 1980). On each cell an operator of second order is taken to have
constant coefficients C, so that its matrix is Σ C[α, β] ∫ ∂ᵅφᵢ ∂ᵝφⱼ, where ∂⁰ is the identity and the other derivatives
are those of the reference cell. The matrix in any degree then gives C, and C gives the matrix on the lattice.
"""

from __future__ import annotations

from functools import cache
from itertools import permutations, product

import numpy as np
from FIAT.reference_element import make_lattice

from ..meshes.lagrange import Basis, lagrange


@cache
def to_coefficients(basis: Basis) -> np.ndarray:
    """[(i, j), (α, β)]: the least-squares fit of C to a cell's matrix."""
    points, weights = basis.cell.quadrature(2 * basis.degree)
    jets = _jets(basis, points)
    return np.linalg.pinv(np.einsum("q,qia,qjb->abij", weights, jets, jets).reshape(jets.shape[2] ** 2, -1))


@cache
def on_lattice(basis: Basis) -> np.ndarray:
    """[(α, β), i, j]: the integrals of the linear elements on the lattice."""
    cell = basis.cell
    linear = lagrange(cell, 1)
    subcells = _subcells(basis)
    points, weights = cell.quadrature(2)
    jacobians = cell.axes(basis.nodes[subcells])
    jets = np.tile(_jets(linear, points)[:, linear.vertex_nodes], (len(subcells), 1, 1, 1))
    jets[..., 1:] = jets[..., 1:] @ np.linalg.inv(jacobians)[:, None]
    local = np.einsum("s,q,sqia,sqjb->sijab", abs(np.linalg.det(jacobians)), weights, jets, jets, optimize=True)
    integrals = np.zeros((len(basis), len(basis), *local.shape[3:]))
    np.add.at(integrals, (subcells[:, :, None], subcells[:, None]), local)
    integrals[abs(integrals) < 1e-12 * abs(integrals).max((0, 1))] = 0
    return integrals.reshape(len(basis), len(basis), -1).transpose(2, 0, 1)


def _jets(basis: Basis, points: np.ndarray) -> np.ndarray:
    """[point, node, α]: ∂ᵅφ."""
    return np.concatenate([basis.values(points)[..., None], basis.gradients(points)], 2)


def _subcells(basis: Basis) -> np.ndarray:
    """[subcell, vertex]: the nodes of the lattice's cells. A simplex is cut as by H. Freudenthal (1942)."""
    cell = basis.cell
    if not cell.simplex:
        subcells = np.zeros((1, 1), dtype=int)
        for factor in basis.factors:
            own = _subcells(factor)
            subcells = (len(factor) * subcells[:, None, :, None] + own[:, None]).reshape(len(subcells) * len(own), -1)
        return subcells
    # In the partial sums of the places, each subcell is a path that takes one step along every axis.
    places = _places(basis).cumsum(1)
    paths = np.eye(cell.dim, dtype=int)[list(permutations(range(cell.dim)))].cumsum(1)
    shapes = np.pad(paths, ((0, 0), (1, 0), (0, 0)))
    node_at = np.full((basis.degree + 1,) * cell.dim, -1)
    node_at[tuple(places.T)] = np.arange(len(basis))
    origins = np.array(list(product(range(basis.degree), repeat=cell.dim)))
    corners = (origins[:, None, None] + shapes).reshape(-1, *shapes.shape[1:])
    subcells = node_at[tuple(np.moveaxis(corners, 2, 0))]
    return subcells[(subcells >= 0).all(1)]


def _places(basis: Basis) -> np.ndarray:
    """[node, axis] on a simplex: how many nodes come before it along each axis."""
    nodes, even = (np.array(make_lattice(basis.cell.vertices, basis.degree, variant=v)) for v in ("gll", "equispaced"))
    return np.rint(basis.degree * even).astype(int)[basis.values(nodes).argmax(0)]
