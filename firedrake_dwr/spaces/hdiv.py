"""The H(div) elements of Raviart and Thomas and of Brezzi, Douglas and Marini, inside vector Lagrange elements."""

from __future__ import annotations

from functools import cache, reduce

import numpy as np
from scipy.linalg import null_space, orth

from ..meshes.lagrange import Basis, lagrange
from ..meshes.names import scramble
from ..meshes.reference import reference_cell
from .element import Block


class FluxBasis:
    """The dofs are the outward flux at nodes on each facet, the moments of the divergence less its mean, and the
    moments with the bubbles that have no divergence.

    Interpolating then commutes with the divergence, and that of a facet's basis functions is constant. Both keep the
    indicators as small as the error.
    """

    def __init__(self, block: Block) -> None:
        self._basis, cell, degree = block.basis, block.basis.cell, block.basis.degree
        self._trace = lagrange(cell.facet_cell, degree - (block.kind == "RT"), False)
        span, self._bubbles = _span(block), np.zeros((len(block.basis) * cell.dim, 0))
        bubbles = span @ null_space(self.reading(block.basis) @ span, rcond=1e-10)
        # Stored dofs must not depend on the basis that LAPACK chooses.
        fixed = scramble(np.arange(bubbles.size)).reshape(bubbles.shape) / 2**63 - 1
        bubbles, triangle = np.linalg.qr(bubbles @ (bubbles.T @ fixed))
        self._bubbles = bubbles * np.sign(triangle.diagonal())
        self.values = span @ np.linalg.inv(self.reading(block.basis) @ span)
        """[node and component, dof]"""
        on_facets = cell.on_facets(self._trace.nodes).reshape(-1, cell.dim)
        inside = self.values.shape[1] - len(on_facets)
        self.nodes = np.vstack([on_facets, np.tile(cell.centre, (inside, 1))])
        self.facet = np.append(np.arange(len(cell.facets)).repeat(len(self._trace)), np.full(inside, -1))
        """of each dof, or -1"""

    def reading(self, source: Basis) -> np.ndarray:
        """[dof, the source's node and component]"""
        basis, cell, size = self._basis, self._basis.cell, len(source) * source.cell.dim
        points, weights = cell.facet_cell.quadrature(basis.degree + max(basis.degree, source.degree))
        tests = weights * self._trace.values(points).T
        traces = np.linalg.solve(tests @ self._trace.values(points), tests) @ source.values(cell.on_facets(points))
        fluxes = traces[..., None] * cell.scaled_normals[:, None, None]
        points, weights = cell.quadrature(basis.degree + source.degree)
        tests = lagrange(cell, basis.degree - 1, False).values(points)[:, 1:]
        tests = tests - np.average(tests, 0, weights) if tests.size else tests
        divergences = (weights * tests.T) @ source.gradients(points).reshape(len(points), size)
        masses = np.kron((weights * basis.values(points).T) @ source.values(points), np.eye(cell.dim))
        return np.vstack([fluxes.reshape(-1, size), divergences, len(basis) * self._bubbles.T @ masses])


@cache
def flux_basis(block: Block) -> FluxBasis:
    return FluxBasis(block)


def _span(block: Block) -> np.ndarray:
    """[node and component, function], orthonormal"""
    basis, cell = block.basis, block.basis.cell
    if block.kind == "BDM":
        return np.eye(len(basis) * cell.dim)
    if cell.simplex:
        lower = lagrange(cell, basis.degree - 1, False).values(basis.nodes)
        radial = (basis.nodes[:, :, None] * lower[:, None]).reshape(-1, lower.shape[1])
        return orth(np.hstack([np.kron(lower, np.eye(cell.dim)), radial]), rcond=1e-10)
    line, units = lagrange(reference_cell("interval"), basis.degree), np.eye(cell.dim)
    along, across = np.eye(len(line)), lagrange(line.cell, basis.degree - 1, False).values(line.nodes)
    parts = [reduce(np.kron, [along if own else across for own in unit] + [unit[:, None]]) for unit in units]
    return orth(np.hstack(parts))
