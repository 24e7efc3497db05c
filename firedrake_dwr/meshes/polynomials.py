"""Bases of the polynomials on a reference cell that are not nodal: orthogonal ones, and Bernstein's."""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
from FIAT.expansions import ExpansionSet
from FIAT.reference_element import ufc_cell
from numpy.polynomial import legendre
from scipy.special import factorial

from .reference import ReferenceCell


class Legendre:
    """Products of Legendre polynomials, of up to the given degree along each axis."""

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self._degree = degree
        self._powers = powers_of(cell, degree)

    def values(self, points: np.ndarray, direction: int | None = None) -> np.ndarray:
        """[..., mode] at `points[..., axis]`; with a `direction`, the derivatives along that axis."""
        modes = np.ones((*points.shape[:-1], len(self._powers)))
        for axis in range(points.shape[-1]):
            values = legendre.legvander(2 * points[..., axis] - 1, self._degree)
            if axis == direction:
                slopes = legendre.legder(np.eye(self._degree + 1), scl=2)
                values = values[..., : len(slopes)] @ slopes
            modes *= values[..., self._powers[:, axis]]
        return modes


class Dubiner:
    """FIAT's orthogonal polynomials on a simplex. Legendre's would lose a digit there with every degree."""

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self._degree = degree
        self._count = len(powers_of(cell, degree))
        self._expansion = ExpansionSet(ufc_cell(cell.name))

    def values(self, points: np.ndarray, direction: int | None = None) -> np.ndarray:
        """[..., mode] at `points[..., axis]`; with a `direction`, the derivatives along that axis."""
        shape = (*points.shape[:-1], self._count)
        if not points.size:
            return np.zeros(shape)
        modes = self._expansion.tabulate(self._degree, points.reshape(-1, points.shape[-1])).T
        if direction is not None:
            modes = modes @ self._expansion.get_dmats(self._degree)[direction]
        return modes.reshape(shape)


class OnPrism:
    """Products of a triangle's orthogonal polynomials and an interval's."""

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self._triangle, self._line = (orthogonal_polynomials(factor, degree) for factor in cell.factors)

    def values(self, points: np.ndarray, direction: int | None = None) -> np.ndarray:
        """[..., mode] at `points[..., axis]`; with a `direction`, the derivatives along that axis."""
        along = self._triangle.values(points[..., :2], None if direction == 2 else direction)
        across = self._line.values(points[..., 2:], 0 if direction == 2 else None)
        return (along[..., None] * across[..., None, :]).reshape(*points.shape[:-1], along.shape[-1] * across.shape[-1])


def orthogonal_polynomials(cell: ReferenceCell, degree: int) -> Legendre | Dubiner | OnPrism:
    """In the lowest degrees Legendre's are accurate on a simplex too, and they are quicker to evaluate."""
    if cell.simplex and cell.dim > 1 and degree > 2:
        return Dubiner(cell, degree)
    if cell.name == "prism" and degree > 2:
        return OnPrism(cell, degree)
    return Legendre(cell, degree)


def bernstein(cell: ReferenceCell, degree: int, points: np.ndarray) -> np.ndarray:
    """[point, polynomial]. In the cell they are not negative, and they sum to one."""
    powers = barycentric_powers(cell, degree)
    multinomials = factorial(degree) ** len(cell.factor_axes) / factorial(powers).prod(1)
    return multinomials * (cell.barycentric(points)[:, None] ** powers).prod(2)


@cache
def barycentric_powers(cell: ReferenceCell, degree: int) -> np.ndarray:
    """[polynomial, coordinate]: the exponents of the cell's `barycentric` coordinates in Bernstein's basis."""
    parts = [powers_of(cell, degree)[:, axes] for axes in cell.factor_axes]
    return np.hstack([np.column_stack([degree - powers.sum(1), powers]) for powers in parts])


def powers_of(cell: ReferenceCell, degree: int) -> np.ndarray:
    """[monomial, axis]: the exponents that span the Lagrange space."""
    powers = np.array(list(product(range(degree + 1), repeat=cell.dim)))
    return powers[np.all([powers[:, axes].sum(1) <= degree for axes in cell.factor_axes], axis=0)]
