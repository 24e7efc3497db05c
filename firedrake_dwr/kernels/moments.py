"""The L² projection of data onto the polynomials of cells or facets that its own grid cuts, and what that leaves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from ..interop.splitting import simplex_corners
from ..meshes.lagrange import Basis, lagrange, projection_from_points
from ..meshes.leaf_mesh import Cells
from ..meshes.reference import SIMPLEX_NAMES, ReferenceCell, reference_cell
from .clipping import DEGREES, Job
from .data_grids import DataGrid

HALVINGS = {1: 3, 2: 2, 3: 1}
"""By dimension: a cell that is not affine is halved so often, before its parts are taken for straight."""


class Modes:
    """The polynomials of up to the total degree `DEGREES` on a reference cell, orthonormal in the mean, by degree."""

    def __init__(self, cell: ReferenceCell) -> None:
        self.degree = DEGREES[cell.dim]
        powers = np.indices((self.degree + 1,) * cell.dim).reshape(cell.dim, -1).T
        powers = powers[powers.sum(1) <= self.degree]
        self.powers = powers[np.argsort(powers.sum(1), kind="stable")]
        self.degrees = self.powers.sum(1)
        points, weights = cell.quadrature(2 * self.degree)
        self.volume = weights.sum()
        _, triangle = np.linalg.qr(np.sqrt(weights / self.volume)[:, None] * self._legendre(points))
        self.from_legendre = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])

    def _legendre(self, points: np.ndarray) -> np.ndarray:
        along_axes = legendre.legvander(2 * points - 1, self.degree)
        return along_axes[:, np.arange(points.shape[1]), self.powers].prod(2)

    def values(self, points: np.ndarray) -> np.ndarray:
        """[point, mode]"""
        return self._legendre(points) @ self.from_legendre


modes_on = cache(Modes)


@cache
def modes_at_nodes(basis: Basis) -> np.ndarray:
    """[node, mode]: their L² projections onto a basis."""
    modes = modes_on(basis.cell)
    points, weights = basis.cell.quadrature(basis.degree + max(basis.degree, modes.degree))
    return projection_from_points(basis, points, weights) @ modes.values(points)


@dataclass(frozen=True)
class Moments:
    """Some columns of data, on each of some cells or facets.

    Attributes:
        coefficients: [row, mode, column], of `Modes`.
        statistics: [row, column, …], as in a `clipping.Job`, but with the variance first.
    """

    coefficients: np.ndarray
    statistics: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """[row, column], like the others."""
        return self.coefficients[:, 0]

    @property
    def low(self) -> np.ndarray:
        return np.minimum(self.statistics[..., 1], self.mean)

    @property
    def high(self) -> np.ndarray:
        return np.maximum(self.statistics[..., 2], self.mean)

    @property
    def cells_across(self) -> np.ndarray:
        """How many of the data's cells fit across, in a direction in which it changes."""
        return self.statistics[..., 3]

    @cached_property
    def changes_along(self) -> np.ndarray:
        """[row, column, axis]: at most one, if the changes along that axis could make up the data's whole range."""
        ranges = (self.high - self.low)[..., None]
        changes = self.statistics[..., 4:]
        return np.divide(changes, ranges, out=np.zeros(changes.shape), where=ranges > 0).clip(max=1)

    def rest(self, modes: int) -> np.ndarray:
        """The mean square of what so many modes leave."""
        rest = self.statistics[..., 0] - (self.coefficients[:, 1:modes] ** 2).sum(1)
        return np.where(rest > 1e-12 * self.statistics[..., 0], rest, 0)


def moments_of(grid: DataGrid, values: np.ndarray, cells: Cells, facet: int | None = None) -> Moments:
    """For `values[node, column]`, on some cells or on one facet of each.

    They are exact on affine cells. On others with straight edges and flat faces the integral of the data itself is.
    """
    cell = cells.forest.cell
    is_affine = _is_affine(cells, grid.axes)
    if facet is None and is_affine and (across := _constant_across(cells, grid.axes)) is not None:
        # A map is the same at all heights of a layer, and its floor is far cheaper to clip.
        on_floor = moments_of(grid, values, cells, across)
        return Moments(_from_facet(cell, across) @ on_floor.coefficients, on_floor.statistics)
    shape = cell if facet is None else cell.facet_cell(facet)
    modes = modes_on(shape)
    corners = simplex_corners(shape, 0 if is_affine else HALVINGS[shape.dim])
    # Each simplex of a cell that is not affine has a row of its own at first, since their sizes differ.
    apart = 1 if is_affine or facet is not None else len(corners)
    job = _job(grid, values, cells, facet, corners, apart)
    job.run()
    integrals = job.moments.reshape(len(cells), apart, *job.moments.shape[1:])
    by_simplex = job.statistics.reshape(len(cells), apart, *job.statistics.shape[1:])
    coefficients = modes.from_legendre.T @ integrals.sum(1) / modes.volume
    statistics = by_simplex.max(1)
    statistics[..., 0] = (by_simplex[..., 0].sum(1) / modes.volume - coefficients[:, 0] ** 2).clip(min=0)
    statistics[..., 1] = by_simplex[..., 1].min(1)
    if grid.degree and job.axis_of is None:  # A mesh tells the directions only of data that is constant on its cells.
        statistics[..., 3:] = np.inf
    if apart > 1:
        coefficients[:, 0] += _lost_in_space(cells, corners, job.x, integrals[:, :, 0], coefficients)
    coefficients[:, 0] += job.base[::apart]
    return Moments(coefficients, statistics)


def range_of_rest(grid: DataGrid, values: np.ndarray, cells: Cells, moments: Moments) -> np.ndarray:
    """[cell, column]: the largest less the least value of what the projection leaves. A spike has about its height."""
    cell = cells.forest.cell
    corners = simplex_corners(cell, 0 if _is_affine(cells, grid.axes) else HALVINGS[cell.dim])
    job = _job(grid, values, cells, None, corners, 1)
    job.trend = modes_on(cell).from_legendre @ moments.coefficients
    simplex = reference_cell(SIMPLEX_NAMES[cell.dim])
    job.rule = np.pad(simplex.vertex_weights(lagrange(simplex, max(grid.degree, 2)).nodes), ((0, 0), (0, 1)))
    job.points = len(job.rule)
    job.run()
    return (job.statistics[..., 2] - job.statistics[..., 1]).clip(min=0)


def _job(grid: DataGrid, values: np.ndarray, cells: Cells, facet: int | None, corners: np.ndarray, apart: int) -> Job:
    """For the simplices with some `corners` in each cell, or in one facet of each. A cell has `apart` rows."""
    cell = cells.forest.cell
    shape = cell if facet is None else cell.facet_cell(facet)
    modes = modes_on(shape)
    in_cell = corners.reshape(-1, shape.dim)
    centre = shape.centre[None]
    if facet is not None:
        # A facet may lie on an edge of the data's cells.
        is_across = cell.axis_directions == cell.facet_directions[facet]
        in_cell, centre = (cell.on_facet(facet, points) for points in (in_cell, centre))
        in_cell, centre = (points + 1e-9 * is_across * (cell.centre - points) for points in (in_cell, centre))
    x = cells.coordinates(in_cell).reshape(-1, shape.dim + 1, cell.dim)
    nodes, weights = grid.stencils(cells, centre)
    base = np.einsum("cn,cnk->ck", np.nan_to_num(weights[:, 0]), values[nodes[:, 0]])
    rows = len(cells) * apart
    return Job(
        simplices=len(x),
        m=shape.dim,
        dim=cell.dim,
        modes=len(modes.powers),
        points=len(rule := _rule(shape.dim, max(modes.degree + grid.degree, 2 * grid.degree))),
        columns=values.shape[1],
        row=np.arange(len(x)) // (len(corners) // apart),
        reference=np.tile(corners, (len(cells), 1, 1)),
        x=x,
        powers=modes.powers,
        rule=rule,
        values=values,
        base=base.repeat(apart, 0),
        moments=np.zeros((rows, len(modes.powers), values.shape[1])),
        statistics=np.tile([0, 1e300, -1e300, 0, *[0] * cell.dim], (rows, values.shape[1], 1)),
        **grid.clipping(x),
    )


def _is_affine(cells: Cells, axes: list[int]) -> bool:
    """Whether some coordinates are affine functions on each of the cells."""
    cell = cells.forest.cell
    if cells.forest.roots.affine:
        return True
    points = lagrange(cell, cells.forest.roots.basis.degree).nodes
    corners = cells.vertex_offsets[..., axes]
    flat = corners[:, :1] + points @ cell.axes(corners).swapaxes(1, 2)
    return bool(
        (abs(cells.node_offsets[..., axes] - flat).max((1, 2)) <= cells.forest.roots.rounding[cells.root]).all()
    )


def _constant_across(cells: Cells, axes: list[int]) -> int | None:
    """A facet across which some coordinates change in none of the cells, if boxes or prisms have one."""
    cell = cells.forest.cell
    changes = abs(cell.axes(cells.vertex_offsets[..., axes])).max(1) > cells.forest.roots.rounding[cells.root, None]
    is_constant = ~cell.by_direction(changes.any(0)) & (cell.factor_dims == 1) & (not cell.simplex)
    return next(iter(np.flatnonzero(is_constant[cell.facet_directions]).tolist()), None)


@cache
def _from_facet(cell: ReferenceCell, facet: int) -> np.ndarray:
    """[mode, the facet's mode]: a polynomial on a facet, continued unchanged across it."""
    points, weights = cell.quadrature(2 * max(DEGREES.values()))
    along = points[:, cell.axis_directions != cell.facet_directions[facet]]
    return (weights / weights.sum() * modes_on(cell).values(points).T) @ modes_on(cell.facet_cell(facet)).values(along)


def _lost_in_space(
    cells: Cells, corners: np.ndarray, x: np.ndarray, integrals: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """[cell, column]: the data's mean in space less its projection's, from `integrals[cell, simplex]` over ξ."""
    cell = cells.forest.cell
    sizes = abs(np.linalg.det(x[:, 1:] - x[:, :1])).reshape(len(cells), -1)
    shares = sizes / sizes.sum(1, keepdims=True) / abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    true_means = np.einsum("cs,csk->ck", shares, integrals) * np.prod(np.arange(1, cell.dim + 1))
    modes = modes_on(cell)
    points, weights = cell.quadrature(modes.degree + cell.dim)
    weights = weights * abs(np.linalg.det(cells.forest.roots.jacobians(cells.root, cells.in_root(points))))
    return true_means - np.einsum(
        "cm,cmk->ck", weights / weights.sum(1, keepdims=True) @ modes.values(points), coefficients
    )


@cache
def _rule(dim: int, degree: int) -> np.ndarray:
    """[point, barycentric coordinates and share] on a simplex."""
    simplex = reference_cell(SIMPLEX_NAMES[dim])
    points, weights = simplex.quadrature(degree)
    return np.column_stack([simplex.vertex_weights(points), weights / weights.sum()])
