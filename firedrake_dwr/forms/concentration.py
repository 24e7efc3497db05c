"""Where an assembled load lies on facets, lines or points, and not in the volume.

A Cofunction does not know its integrals, so this is read from its numbers. Tested with Bernstein's polynomials, which
are not negative, a density gives local means of itself on a lattice. A load on a facet reaches only the points on that
facet, where it stands out as a ridge. Ridges are found by the top-hat transform of mathematical morphology. One that is
not far higher than the density's own steps between points cannot be seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..meshes.coarse_mesh import CoarseMesh
from ..meshes.lagrange import Basis
from ..meshes.polynomials import bernstein, powers_of
from ..meshes.reference import lies_on


class LoadLattice:
    """The Bernstein polynomials of a continuous Lagrange space on the roots, numbered like its nodes.

    Args:
        roots: The mesh.
        basis: The basis of the space.
        nodes: [root, node], their numbers.
        volumes: The integral of each nodal basis function.
    """

    contrast = 8
    """A ridge is so many times as high as the steps beside it. The narrowest density, a hat, reaches 3 to 7."""
    min_height = 1e-2
    """A ridge below this share of the largest mean may be the error of the quadrature that assembled the load."""
    exact = 1e-2
    """Means that agree to this share count as equal, where a fit or a single cell is all the evidence."""
    max_points = 8
    """The cells with the largest peaks are tried for such a point."""
    trend_degree = 4
    """The highest of a polynomial that is taken out of the means, so that lower ridges show."""
    max_trend_cells = 20_000
    """On finer meshes a smooth density has such small steps that its trend need not be taken out."""

    def __init__(self, roots: CoarseMesh, basis: Basis, nodes: np.ndarray, volumes: np.ndarray) -> None:
        cell = basis.cell
        self._roots = roots
        self._basis = basis
        self._nodes = nodes
        self._count = len(volumes)
        # Nodes crowd towards the cell's boundary, so they are matched to the evenly spaced lattice.
        lattice = powers_of(cell, basis.degree)
        _, self._order = linear_sum_assignment(((basis.degree * basis.nodes[:, None] - lattice) ** 2).sum(2))
        places = lattice[self._order]
        self._volumes = self._moments(volumes)
        corners = (places[:, None, None] + cell.vertices[:, None] == places).all(3)
        self._subcells = nodes[:, corners[corners.any(2).all(1)].argmax(2)].reshape(-1, len(cell.vertices))
        self._places = places / basis.degree
        self._on_boundary = self.on(roots.closure(roots.boundary))

    def on(self, entities: np.ndarray) -> np.ndarray:
        """[node]: whether it lies in one of the chosen `entities[root, entity]`."""
        cell = self._basis.cell
        found = np.zeros(self._count, dtype=bool)
        found[self._nodes[entities @ lies_on(cell.vertex_weights(self._places), cell.entities).T]] = True
        return found

    def concentration(self, load: np.ndarray, is_unknown: np.ndarray) -> np.ndarray | None:
        """A point at which `load[node]` lies on a facet, a line or a point. Some of its rows may be unknown."""
        means = np.where(is_unknown, np.nan, self._moments(load) / self._volumes)
        size = np.fmax.reduce(abs(means), initial=0)
        trials = [(means, self.contrast), *((rest, 1 / self.exact) for rest in self._without_trends(means))]
        for (rest, contrast), sign in product(trials, (1, -1)):
            ridges = self._ridges(sign * rest, abs(means), self.min_height * size, contrast)
            found = ridges | self._inner_points(sign * rest, self.min_height * size) | self._rim(sign * means)
            if found.any():
                root, node = np.argwhere(self._nodes == np.where(found, sign * rest, -np.inf).argmax())[0]
                return self._roots.exact_points(np.array([root]), self._places[None, None, node])[0, 0]
        return None

    def _bernstein(self, points: np.ndarray) -> np.ndarray:
        """[point, node]"""
        return bernstein(self._basis.cell, self._basis.degree, points)[:, self._order]

    def _summed(self, on_cells: np.ndarray) -> np.ndarray:
        return np.bincount(self._nodes.ravel(), on_cells.ravel(), self._count)

    def _moments(self, load: np.ndarray) -> np.ndarray:
        """A load's values for the Bernstein polynomials, from those for the nodal basis."""
        shares = (load / np.bincount(self._nodes.ravel()))[self._nodes]
        return self._summed(shares @ self._bernstein(self._basis.nodes))

    def _without_trends(self, means: np.ndarray) -> Iterator[np.ndarray]:
        """The means less those of polynomials that fit them well off the boundary."""
        roots = self._roots
        if len(roots) > self.max_trend_cells:
            return
        points, weights = roots.cell.quadrature(self._basis.degree + self.trend_degree)
        x = roots.origin[:, None] + roots.basis.values(points) @ roots.offsets
        x = (x - x.mean((0, 1))) / np.ptp(x, axis=(0, 1))
        weights = weights * abs(np.linalg.det(roots.jacobians(np.arange(len(roots)), np.tile(points, (len(x), 1, 1)))))
        tests = self._bernstein(points)
        powers = np.array([p for p in np.ndindex((self.trend_degree + 1,) * x.shape[2]) if sum(p) <= self.trend_degree])
        trends = np.column_stack([self._summed((weights * (x**p).prod(2)) @ tests) for p in powers])
        trends /= trends[:, :1]
        is_inner = ~(self._on_boundary | np.isnan(means))
        for degree in range(1, self.trend_degree + 1):
            # Across a mesh with fewer points, a polynomial may fit by chance.
            if not self._around(np.minimum, 1.0 * is_inner, degree + 1).any():
                return
            columns = trends[:, powers.sum(1) <= degree]
            rest = means - columns @ np.linalg.lstsq(columns[is_inner], means[is_inner])[0]
            # The second fit leaves out the worst rows, which may be those of a ridge.
            rows = is_inner & (abs(rest) <= 3 * np.median(abs(rest[is_inner])))
            rest = means - columns @ np.linalg.lstsq(columns[rows], means[rows])[0]
            if np.median(abs(rest[is_inner])) < self.min_height * np.ptp(means[rows]):
                yield rest

    def _ridges(self, means: np.ndarray, sizes: np.ndarray, least: float, contrast: float) -> np.ndarray:
        """[node]: whether the means are high on a vertex, an edge or a face there, but on nothing wider."""
        cell = self._basis.cell
        subcells = self._subcells
        highest = self._around(np.maximum, means)
        floor = self._around(np.fmin, means, 2)
        flattest = self._around(np.fmin, highest, 2) - floor
        # Among many random values some look like a ridge, so it must also stand out from the usual step.
        changes = abs(np.diff(means[subcells[:, np.nonzero(cell.edges)[1]].reshape(-1, 2)]))
        changes = np.sort(changes[~np.isnan(changes)])
        least = max(least, contrast * changes[: len(changes) // 4].max(initial=0))
        found = np.zeros(self._count, dtype=bool)
        wide = means
        corners = cell.entities.sum(1)
        for count in np.unique(corners)[1:]:
            parts = subcells[:, np.nonzero(cell.entities[corners == count])[1]].reshape(-1, count)
            narrow, wide = wide, self._spread(np.fmax, np.fmin.reduce(means[parts], 1), parts)
            # A mesh that is too coarse to show a flat patch beside a ridge has only the size of the means to go by.
            background = np.fmin(flattest, self._around(np.fmax, sizes - abs(means - wide), 2) / 2)
            height = narrow - wide
            steps = np.fmax(background, wide - floor)
            found |= (height > contrast * steps) & (height > least) & (height > np.fmax(highest - means, 0))
        return found & ~np.isnan(means)

    def _rim(self, means: np.ndarray) -> np.ndarray:
        """[node]: the boundary, if most of it is far higher than all within. A corner's cell would hide that ridge."""
        outer = np.nan_to_num(means[self._on_boundary])
        inner = means[~(self._on_boundary | np.isnan(means))]
        limit = self.contrast / 2 * abs(inner).max(initial=0)
        is_high = len(outer) and len(inner) and np.median(outer) > limit + self.exact * np.ptp(outer)
        return self._on_boundary & (means > 0) & bool(is_high)

    def _inner_points(self, means: np.ndarray, least: float) -> np.ndarray:
        """[node]: whether it is of a cell whose means rise above a flat surrounding as those of a point in it do."""
        nodes = self._nodes
        found = np.zeros(self._count, dtype=bool)
        peaks = np.nan_to_num(means - self._around(np.fmin, means, self._basis.degree + 1))[nodes].sum(1)
        # In the first degree any load in one cell has a point's pattern, so its surroundings must be wider and flatter.
        is_linear = self._basis.degree == 1
        for own in nodes[np.argsort(-peaks)[: self.max_points]]:
            near = self._cells_at(own)
            around = means[np.setdiff1d(self._cells_at(self._cells_at(near)) if is_linear else near, own)]
            around = around[~np.isnan(around)]
            if len(around) < 2 + (is_linear and abs(around).max(initial=0) > least):
                continue
            rise = means[own] - np.median(around)
            if not rise.max() > max(least, np.ptp(around) * (1 / self.exact if is_linear else self.contrast)):
                continue
            shares = rise * self._volumes[own] / (rise @ self._volumes[own])
            pattern = self._bernstein(shares[None] @ self._places)[0]
            is_inside = not is_linear or (
                shares.min() > self.exact and not self._fills_cells(own, shares, np.isnan(means))
            )
            found[own] |= is_inside and abs(shares - pattern).sum() < 1 / self.contrast
        return found

    def _fills_cells(self, own: np.ndarray, shares: np.ndarray, is_unknown: np.ndarray) -> bool:
        """Whether a cell's vertices have the shares of an even load: on it, or on all cells with no other row."""
        roots = self._roots
        is_filled = (np.isin(self._nodes, own) | is_unknown[self._nodes]).all(1)
        volumes = is_filled * abs(np.linalg.det(roots.cell.axes(roots.vertex_offsets)))
        even = self._summed(volumes.repeat(len(own)))[own]
        return bool(min(np.ptp(shares), abs(even / even.sum() - shares).max()) < self.exact)

    def _cells_at(self, chosen: np.ndarray) -> np.ndarray:
        """[cell, node] of the cells that hold any of the chosen nodes."""
        return self._nodes[np.isin(self._nodes, chosen).any(1)]

    def _around(self, extreme: np.ufunc, values: np.ndarray, rings: int = 1) -> np.ndarray:
        """The extreme of the values within some steps of each node."""
        for _ in range(rings):
            values = self._spread(extreme, extreme.reduce(values[self._subcells], 1), self._subcells)
        return values

    @np.errstate(invalid="ignore")
    def _spread(self, extreme: np.ufunc, values: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """[node]: the extreme of the values of those `parts[part, corner]` that hold it."""
        found = np.empty(self._count)
        found[parts] = values[:, None]
        extreme.at(found, parts, values[:, None])
        return found
