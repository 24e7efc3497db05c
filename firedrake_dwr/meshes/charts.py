"""How far curved roots lie from the straight cells on their vertices: one polynomial for each.

A root's chart is fixed, and all its descendants share it. So refined meshes stay nested, however curved they are.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .. import internals
from .lagrange import Basis, lagrange
from .polynomials import barycentric_powers

UPWARD = np.array([1, 0.9137, 0.8291])
"""A direction to which no usual mesh has a facet parallel. It tells the two sides of a facet apart."""
CODE = """
/* out[cell, point] = sum of coefficients[row[cell], term] * product of weights[cell, point] ** powers[term],
   or its derivative in the weight number `varied`. */
void evaluate(long cells, long points, long weights, long terms, long axes, long degree, long varied, long const *row,
              long const *powers, double const *coefficients, double const *weight, double *out)
{
  double table[weights][degree + 1];
  for (long n = 0; n < cells * points; n++) {
    for (long w = 0; w < weights; w++) {
      table[w][0] = 1;
      for (long k = 1; k <= degree; k++) table[w][k] = table[w][k - 1] * weight[n * weights + w];
      for (long k = degree; w == varied && k >= 0; k--) table[w][k] = k ? k * table[w][k - 1] : 0;
    }
    double const *own = coefficients + row[n / points] * terms * axes;
    double sum[3] = {0, 0, 0};
    for (long t = 0; t < terms; t++) {
      double product = 1;
      for (long w = 0; w < weights; w++) product *= table[w][powers[t * weights + w]];
      for (long a = 0; a < axes; a++) sum[a] += product * own[t * axes + a];
    }
    for (long a = 0; a < axes; a++) out[n * axes + a] = sum[a];
  }
}
"""


@dataclass(frozen=True, eq=False)
class Charts:
    """The map of a root is the multilinear one of its vertices, plus a bend. Most roots have none.

    Attributes:
        roots: The roots that have a bend, in ascending order.
        basis: The Lagrange basis of the bends.
        bends: [row, node, axis], with a row for each of those roots.
        least_degree: A leaf may interpolate its root's bend in this degree or a higher one, and does not fold.
    """

    roots: np.ndarray
    basis: Basis
    bends: np.ndarray
    least_degree: int = 2

    def __len__(self) -> int:
        return len(self.roots)

    def rows_of(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of those of some roots that have a bend, and their rows."""
        places = np.flatnonzero(np.isin(roots, self.roots))
        return places, np.searchsorted(self.roots, roots[places])

    def at(self, roots: np.ndarray, reference: np.ndarray, varied: int = -1) -> np.ndarray:
        """[cell, point, axis]: the bend of each root at `reference[cell, point, axis]`.

        With `varied`, its derivative in that one of the cell's `barycentric` coordinates.
        """
        cell = self.basis.cell
        found = np.zeros(reference.shape)
        places, rows = self.rows_of(roots)
        if not len(places):
            return found
        weights = cell.barycentric(reference[places])
        powers = barycentric_powers(cell, self.basis.degree)
        values = np.empty((*weights.shape[:2], cell.dim))
        arrays = [*map(np.ascontiguousarray, (rows, powers, self._coefficients, weights)), values]
        sizes = *weights.shape, len(powers), cell.dim, self.basis.degree, varied
        _evaluate()(*map(ctypes.c_long, sizes), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        found[places] = values
        return found

    def jacobians(self, roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """[cell, point, i, j]: the derivative of `at` in the reference coordinates."""
        columns = []
        for factor, axes in enumerate(self.basis.cell.factor_axes):
            first, *others = (self.at(roots, reference, factor + n) for n in range(axes.start, axes.stop + 1))
            columns += [other - first for other in others]
        return np.stack(columns, -1)

    def basis_of_leaves(self, degree: int) -> Basis:
        """The basis in which a leaf interpolates its bend: of the wanted degree, as far as that is safe and of use."""
        return lagrange(self.basis.cell, min(max(degree, self.least_degree), self.basis.degree))

    def in_degree(self, degree: int) -> Charts:
        """The bends, interpolated in another degree. Neighbours still agree on the facets that they share."""
        basis = lagrange(self.basis.cell, degree)
        return replace(self, basis=basis, bends=self.basis.interpolation(basis) @ self.bends)

    def with_roots(self, roots: np.ndarray) -> Charts:
        """With a row for some more roots, on which the bend is zero."""
        roots = np.union1d(self.roots, roots)
        bends = np.zeros((len(roots), *self.bends.shape[1:]))
        bends[np.searchsorted(roots, self.roots)] = self.bends
        return replace(self, roots=roots, bends=bends)

    def plus(self, other: Charts, factor: float = 1.0) -> Charts:
        """Its bends plus a multiple of others, in the higher of their degrees."""
        degree = max(self.basis.degree, other.basis.degree)
        total = self.in_degree(degree).with_roots(other.roots)
        total.bends[total.rows_of(other.roots)[1]] += factor * other.in_degree(degree).bends
        return total

    def without_straight(self, rounding: np.ndarray) -> Charts:
        """Without the rows whose bend is nowhere above `rounding[root]`."""
        is_bent = abs(self.bends).max((1, 2), initial=0) > rounding[self.roots]
        return replace(self, roots=self.roots[is_bent], bends=self.bends[is_bent])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """[row, term, axis], of the products of powers of the barycentric coordinates."""
        basis = self.basis
        terms = (basis.cell.barycentric(basis.nodes)[:, None] ** barycentric_powers(basis.cell, basis.degree)).prod(2)
        # The matrix is ill-conditioned. Solving leaves a small residual all the same, which its inverse would not.
        found = np.linalg.solve(terms, self.bends.swapaxes(0, 1).reshape(len(basis), -1))
        return np.ascontiguousarray(found.reshape(len(basis), len(self), basis.cell.dim).swapaxes(0, 1))


def to_one_side(moves: np.ndarray) -> np.ndarray:
    """`moves[..., axis]`, each reversed unless it points `UPWARD`. A wall's then cannot cancel in an integral."""
    return moves * np.sign(moves @ UPWARD[: moves.shape[-1]])[..., None]


@cache
def _evaluate() -> Callable[..., None]:
    return ctypes.CDLL(internals.compiled_library(CODE)).evaluate
