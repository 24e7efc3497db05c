"""Scalar Lagrange bases on a reference cell, as tables."""

from __future__ import annotations

from functools import cache, cached_property
from itertools import product

import finat.ufl
import numpy as np
from finat.element_factory import create_element

from .polynomials import bernstein, orthogonal_polynomials
from .reference import ReferenceCell


class Basis:
    """A scalar Lagrange basis in FInAT's order. The nodes of a discontinuous one lie inside the cell."""

    def __init__(self, cell: ReferenceCell, degree: int, continuous: bool) -> None:
        self.cell = cell
        self.degree = degree
        self.continuous = continuous
        on_simplices, on_boxes = ("CG", "Q") if continuous else ("DG", "DQ")
        self.family = on_simplices if cell.simplex else on_boxes
        self.ufl = finat.ufl.FiniteElement(self.family, cell.ufl, degree, variant="spectral")
        if cell.simplex:
            duals = create_element(self.ufl).fiat_equivalent.dual_basis()
            self.nodes = np.array([next(iter(dual.get_point_dict())) for dual in duals], dtype=float)
        else:
            self.nodes = np.array([np.hstack(nodes) for nodes in product(*(factor.nodes for factor in self.factors))])
        self._modes = orthogonal_polynomials(cell, degree).values
        self._to_nodal = np.linalg.inv(self._modes(self.nodes))

    def __reduce__(self) -> tuple:
        """Another rank gets its own cached basis."""
        return lagrange, (self.cell, self.degree, self.continuous)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def factors(self) -> list[Basis]:
        """The bases on simplices whose product it is."""
        return [lagrange(factor, self.degree, self.continuous) for factor in self.cell.factors]

    @cached_property
    def vertex_nodes(self) -> np.ndarray:
        """[vertex]: the node there, in a continuous basis."""
        return self.values(self.cell.vertices).argmax(1)

    @cached_property
    def to_control_points(self) -> np.ndarray:
        """[control point, node]: to the coefficients in Bernstein's basis, whose convex hull holds every value."""
        return np.linalg.inv(self.from_control_points)

    @cached_property
    def from_control_points(self) -> np.ndarray:
        """[node, control point]: the values of Bernstein's basis."""
        return bernstein(self.cell, self.degree, self.nodes)

    def values(self, points: np.ndarray) -> np.ndarray:
        """[..., node] at `points[..., axis]`"""
        return self._modes(points) @ self._to_nodal

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """[..., node, axis] at `points[..., axis]`"""
        return np.stack([self._modes(points, axis) @ self._to_nodal for axis in range(self.cell.dim)], -1)

    def interpolation(self, target: Basis, corners: np.ndarray | None = None) -> np.ndarray:
        """[target's node, node], the target lying on the whole cell or on the part of it with the given corners."""
        if corners is None:
            corners = self.cell.vertices
        matrix = self.values(self.cell.vertex_weights(target.nodes) @ corners)
        return np.where(abs(matrix) < 1e-12, 0.0, matrix)

    def beyond(self, degree: int) -> np.ndarray:
        """[node, node]: takes from a polynomial its interpolant in a lower degree."""
        lower = lagrange(self.cell, degree)
        return np.eye(len(self)) - lower.interpolation(self) @ self.interpolation(lower)

    def reordered(self, values: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """`values[cell, node, ...]`, once vertex i of each cell is its old vertex `orders[cell, i]`."""
        codes = orders @ orders.shape[1] ** np.arange(orders.shape[1])
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        old_nodes = self.values(self.cell.vertex_weights(self.nodes) @ self.cell.vertices[orders[first]]).argmax(2)
        return values[np.arange(len(values))[:, None], old_nodes[which]]


@cache
def lagrange(cell: ReferenceCell, degree: int, continuous: bool = True) -> Basis:
    return Basis(cell, degree, continuous)


def projection(source: Basis, target: Basis) -> np.ndarray:
    """The L² projection on the reference cell, [target's node, source's node]."""
    points, weights = target.cell.quadrature(target.degree + max(source.degree, target.degree))
    return projection_from_points(target, points, weights) @ source.values(points)


def projection_from_points(target: Basis, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[target's node, point]: the L² projection of a function that is given at the points of a quadrature rule."""
    tests = weights * target.values(points).T
    return np.linalg.solve(tests @ target.values(points), tests)
