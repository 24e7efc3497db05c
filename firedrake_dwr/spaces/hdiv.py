"""The H(div) elements of Raviart and Thomas and of Brezzi, Douglas and Marini, inside vector Lagrange elements."""

from __future__ import annotations

from functools import cache, reduce

import numpy as np
from scipy.linalg import null_space, orth

from ..meshes.lagrange import Basis, lagrange, projection_from_points
from ..meshes.names import scramble
from ..meshes.reference import reference_cell


class FluxBasis:
    """BDM if it `is_complete`, and otherwise RT; on boxes RTCF or NCF.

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
        self._trace = lagrange(cell.facet_cell, basis.degree if is_complete else basis.degree - 1, False)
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
        on_facets = cell.on_facets(self._trace.nodes).reshape(-1, cell.dim)
        inside = self.values.shape[1] - len(on_facets)
        self.nodes = np.vstack([on_facets, np.tile(cell.centre, (inside, 1))])
        self.facet = np.append(np.arange(len(cell.facets)).repeat(len(self._trace)), np.full(inside, -1))

    def functionals(self, source: Basis) -> np.ndarray:
        """The dofs, applied to a vector Lagrange basis: [dof, the source's node and component]."""
        basis = self._basis
        cell = basis.cell
        size = len(source) * cell.dim

        points, weights = cell.facet_cell.quadrature(basis.degree + max(basis.degree, source.degree))
        traces = projection_from_points(self._trace, points, weights) @ source.values(cell.on_facets(points))
        fluxes = traces[..., None] * cell.scaled_normals[:, None, None]

        points, weights = cell.quadrature(basis.degree + source.degree)
        tests = lagrange(cell, basis.degree - 1, False).values(points)[:, 1:]
        if tests.size:
            tests = tests - np.average(tests, 0, weights)
        divergences = (weights * tests.T) @ source.gradients(points).reshape(len(points), size)
        masses = np.kron((weights * basis.values(points).T) @ source.values(points), np.eye(cell.dim))
        return np.vstack([fluxes.reshape(-1, size), divergences, len(basis) * self._bubbles.T @ masses])


@cache
def flux_basis(basis: Basis, is_complete: bool) -> FluxBasis:
    return FluxBasis(basis, is_complete)


def _raviart_thomas_span(basis: Basis) -> np.ndarray:
    """[node and component, function], orthonormal.

    On simplices it is Pₖ₋₁ᵈ + x Pₖ₋₁. On boxes each component has the degree k along its own axis, and k − 1 across.
    """
    cell = basis.cell
    if cell.simplex:
        lower = lagrange(cell, basis.degree - 1, False).values(basis.nodes)
        radial = (basis.nodes[:, :, None] * lower[:, None]).reshape(-1, lower.shape[1])
        return orth(np.hstack([np.kron(lower, np.eye(cell.dim)), radial]), rcond=1e-10)
    line = lagrange(reference_cell("interval"), basis.degree)
    along = np.eye(len(line))
    across = lagrange(line.cell, basis.degree - 1, False).values(line.nodes)
    components = []
    for unit in np.eye(cell.dim):
        components.append(reduce(np.kron, [*(along if is_own else across for is_own in unit), unit[:, None]]))
    return orth(np.hstack(components))
