"""The H(div) elements of Raviart and Thomas and of Brezzi, Douglas and Marini, inside vector Lagrange elements."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import null_space, orth

from ..meshes.lagrange import Basis, lagrange, projection_from_points
from ..meshes.names import scramble


class FluxBasis:
    """BDM if it `is_complete`, and otherwise RT; on boxes RTCF or NCF, and on prisms their like.

    The dofs are the outward flux at nodes on each facet, the moments of the divergence less its mean, and the moments
    with the bubbles that have no divergence. Interpolating then commutes with the divergence, and that of a facet's
    basis functions is constant. Both keep the indicators as small as the error.

    Attributes:
        values: [node and component, dof], the basis functions.
        nodes: [dof, axis]. Those that are not on a facet are put at the centre.
        facet: [dof], or -1.
    """

    def __init__(self, basis: Basis, is_complete: bool) -> None:
        cell = basis.cell
        self._basis = basis
        degree = basis.degree if is_complete else basis.degree - 1
        self._traces = [lagrange(cell.facet_cell(facet), degree, False) for facet in range(len(cell.facets))]
        if is_complete:
            span = np.eye(len(basis) * cell.dim)
        else:
            span = _raviart_thomas_span(basis)
        self._bubbles = np.zeros((len(span), 0))
        bubbles = span @ null_space(self.functionals(basis) @ span, rcond=1e-10)
        # Stored dofs must not depend on the basis that LAPACK chooses.
        fixed = scramble(np.arange(bubbles.size)).reshape(bubbles.shape) / 2**63 - 1
        bubbles, triangle = np.linalg.qr(bubbles @ (bubbles.T @ fixed))
        self._bubbles = bubbles * np.sign(triangle.diagonal())
        self.values = span @ np.linalg.inv(self.functionals(basis) @ span)
        on_facets = np.vstack([cell.on_facet(facet, trace.nodes) for facet, trace in enumerate(self._traces)])
        inside = self.values.shape[1] - len(on_facets)
        self.nodes = np.vstack([on_facets, np.tile(cell.centre, (inside, 1))])
        self.facet = np.append(np.arange(len(cell.facets)).repeat(list(map(len, self._traces))), np.full(inside, -1))

    def functionals(self, source: Basis) -> np.ndarray:
        """The dofs, applied to a vector Lagrange basis: [dof, the source's node and component]."""
        basis = self._basis
        cell = basis.cell
        size = len(source) * cell.dim

        fluxes = []
        for facet, trace in enumerate(self._traces):
            points, weights = trace.cell.quadrature(basis.degree + max(basis.degree, source.degree))
            on_facet = projection_from_points(trace, points, weights) @ source.values(cell.on_facet(facet, points))
            fluxes.append(np.kron(on_facet, cell.scaled_normals[facet]))

        points, weights = cell.quadrature(basis.degree + source.degree)
        tests = lagrange(cell, basis.degree - 1, False).values(points)[:, 1:]
        if tests.size:
            tests = tests - np.average(tests, 0, weights)
        divergences = (weights * tests.T) @ source.gradients(points).reshape(len(points), size)
        masses = np.kron((weights * basis.values(points).T) @ source.values(points), np.eye(cell.dim))
        return np.vstack([*fluxes, divergences, len(basis) * self._bubbles.T @ masses])


@cache
def flux_basis(basis: Basis, is_complete: bool) -> FluxBasis:
    return FluxBasis(basis, is_complete)


def _raviart_thomas_span(basis: Basis) -> np.ndarray:
    """[node and component, function], orthonormal.

    On simplices it is Pₖ₋₁ᵈ + x Pₖ₋₁. On a product the components along each factor are that factor's, times
    polynomials of the degree k − 1 in the others.
    """
    cell = basis.cell
    lower = lagrange(cell, basis.degree - 1, False).values(basis.nodes)
    functions = [np.kron(lower, np.eye(cell.dim))]
    for direction in range(len(cell.factors)):
        radial = basis.nodes * (cell.axis_directions == direction)
        functions.append((radial[:, :, None] * lower[:, None]).reshape(-1, lower.shape[1]))
    return orth(np.hstack(functions), rcond=1e-10)
