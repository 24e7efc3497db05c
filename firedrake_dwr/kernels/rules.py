"""Quadrature on the reference slab as a product of rules, and bases tabulated on each of those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from ..meshes.charts import Charts
from ..meshes.lagrange import Basis
from ..meshes.polynomials import Dubiner
from ..meshes.reference import ReferenceCell

TABLE_ROUNDING = 2e-14
"""An entry of a table that is this near to a whole number is one, as at a node or off a facet."""
START = -2
END = -1
"""As orders of a derivative in time, they stand for the values at the ends of the slab."""


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor of a product rule: on a simplex, along an axis of a box, or in time.

    Attributes:
        points: [point, axis].
        weights: [point], or [mode].
        to_modes: [mode, point], if it sums over orthonormal polynomials in place of the points.
    """

    points: np.ndarray
    weights: np.ndarray
    to_modes: np.ndarray | None = None


@dataclass(frozen=True)
class Rule:
    """Gauss points for each direction in space, and in time. With `nodes`, those points with unit weights instead."""

    space: int = 1
    time: int = 1
    nodes: Basis | None = None
    effort: int = 0
    """How far cells are subdivided where the points would miss data; with 0, not at all."""
    shape_degree: int = 0
    """The degree in which a cell interpolates its root's bend, as far as that allows. With 0 it is `space`."""
    bends: Charts | None = None
    """If given, they take the place of the roots' own."""
    one_sided_above: int = 0
    """If not 0, what a cell's bend has beyond that degree goes `to_one_side`."""

    def at_least(self, degree: int, over_time: bool) -> Rule:
        """With enough points in space for a polynomial degree, and unless `over_time` with one in time."""
        return replace(self, space=max(self.space, degree // 2 + 1), time=self.time if over_time else 1)

    def __str__(self) -> str:
        return f"{1 if self.nodes else self.space} {self.time} {self.nodes and self.nodes.ufl!r}"

    def factors(self, cell: ReferenceCell, facet: int | None) -> list[Factor]:
        """The rule's factors in space, on the cell or on one of its facets, and then its factor in time."""
        if self.nodes is not None:
            in_space = [_at_nodes(basis) for basis in self.nodes.factors]
        else:
            in_space = []
            for simplex in cell.factors:
                is_on_facet = facet is not None and 0 <= facet < len(simplex.facets)
                in_space.append(_on_simplex(simplex, self.space, facet if is_on_facet else None))
                facet = None if facet is None else facet - len(simplex.facets)
        return [*in_space, _gauss(self.time)]


@cache
def at_centre(cell: ReferenceCell) -> Factor:
    """For what is constant on the cell."""
    return Factor(cell.centre[None], np.ones(1))


@cache
def in_modes(cell: ReferenceCell, degree: int) -> Factor:
    """By Parseval's identity it integrates the product of two polynomials of up to that degree, and nothing else.

    A simplex has fewer modes than any rule has points, and a derivative needs only those of lower degrees.
    """
    points, weights = cell.quadrature(2 * degree)
    modes = Dubiner(cell, degree).values(points).T
    return Factor(points, np.ones(len(modes)), weights * modes / np.sqrt(modes**2 @ weights)[:, None])


@lru_cache(maxsize=1024)
def tabulated(basis: Basis, factor: Factor, orders: tuple[int, ...]) -> np.ndarray:
    """[point or mode, node]: the basis, differentiated so often along each axis."""
    if orders in ((START,), (END,)):
        return tabulated(basis, _at_end(orders == (END,)), (0,)).repeat(len(factor.points), 0)
    axes = np.arange(len(orders)).repeat(orders)
    if len(axes):
        table = basis.gradients(factor.points)[..., axes[0]]
    else:
        table = basis.values(factor.points)
    for axis in axes[1:]:
        table = table @ basis.gradients(basis.nodes)[..., axis]
    if factor.to_modes is not None:
        table = factor.to_modes @ table
        table[basis.cell.node_count(basis.degree - len(axes)) :] = 0
        return table
    return np.where(abs(table - table.round()) < TABLE_ROUNDING, table.round(), table)


@cache
def _gauss(count: int) -> Factor:
    points, weights = legendre.leggauss(count)
    return Factor((points[:, None] + 1) / 2, weights / 2)


@cache
def _at_end(side: int) -> Factor:
    return Factor(np.full((1, 1), float(side)), np.ones(1))


@cache
def _at_nodes(basis: Basis) -> Factor:
    return Factor(basis.nodes, np.ones(len(basis)))


@cache
def _on_simplex(cell: ReferenceCell, count: int, facet: int | None) -> Factor:
    """The rule on a simplex or on one of its facets that is as exact as so many Gauss points."""
    if cell.dim == 1:
        return _gauss(count) if facet is None else _at_end(facet)
    degree = 2 * count - 1
    if facet is None:
        return Factor(*cell.quadrature(degree))
    points, weights = cell.facet_cell(facet).quadrature(degree)
    return Factor(cell.on_facet(facet, points), weights)
