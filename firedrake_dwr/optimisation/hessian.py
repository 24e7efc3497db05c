"""The Hessian of the goal in the controls, known on a subspace that grows as solves need it.

Its products are differences of gradients. A few numbers get all their directions at once. For a Function the subspace
grows by residuals, which is the conjugate gradient method, with its directions kept for the next right side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .coordinates import Coordinates

SETTLED = 0.02
"""In tolerances: the Newton step at which a point counts as the minimum."""
FEW = 12
"""A control with no more entries gets all its directions."""
FLAT = 1e-7
"""With the diagonal scaled to one, an eigenvalue below this cannot be told from zero."""
MOST_DIRECTIONS = 400
MOST_NUMBERS = 5e7
"""These bound the work and the memory of one Hessian."""


@dataclass(frozen=True, eq=False)
class Point:
    """A goal and its gradient at some coordinates."""

    y: np.ndarray
    value: float
    gradient: np.ndarray


Evaluate = Callable[[np.ndarray], Point]
"""It raises a `SolveError` or a `ValueError` where the problem has no solution."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Ritz pairs, from the lowest, of the Hessian with its springs.

    Attributes:
        values: The eigenvalues of the matrix whose diagonal is scaled to about one.
        vectors: [entry, pair], orthonormal in that scaling.
        images: Their products with the matrix.
        diagonal: [entry], the scaling.
    """

    values: np.ndarray
    vectors: np.ndarray
    images: np.ndarray
    diagonal: np.ndarray

    def norm(self, covector: np.ndarray) -> float:
        return float(np.sqrt(covector**2 @ (1 / self.diagonal)))


class Hessian:
    """At one point. An entry that a bound holds gets a spring, which its gradient would stretch by one tolerance.

    An error in that gradient thus moves it by less than a tolerance just if it cannot pull the entry further inside.

    Args:
        evaluate: Gives the `Point` at any coordinates.
        point: Where it is taken.
        coordinates: The coordinates of the controls.
        earlier: One nearby. Differences along its eigenvectors give a small eigenvalue all its digits.
    """

    difference = 1e-5
    """The step of a product, as a share of the controls' sizes: about the root of a gradient's rounding error."""
    no_influence = 1e-5
    """A diagonal entry is not scaled up from less than this share of the largest, both over their controls' sizes."""
    pinned = 1e4
    """Times its own curvature: the spring that keeps an entry on its bound in a step."""
    solved = 0.02
    """The relative error of a solve."""
    seed = 1952_0409_436
    """No user's random data is likely to have it, and so to be the very load that is to find what that data misses."""
    involved = 1e-3
    """A control takes part in a direction if that changes it by this share of the most, each over its size."""

    def __init__(
        self,
        evaluate: Evaluate,
        point: Point,
        coordinates: Coordinates,
        earlier: Hessian | None = None,
    ) -> None:
        self._evaluate = evaluate
        self.point = point
        self._coordinates = coordinates
        size = len(point.y)
        self._is_few = coordinates.counts[coordinates.owner] <= FEW
        self._few = int(self._is_few.sum())
        self._most = self._few + min(size - self._few, MOST_DIRECTIONS, max(FEW, int(MOST_NUMBERS / size)))
        self._basis = np.zeros((size, 0))
        self._images = np.zeros((size, 0))
        directions = np.zeros((size, self._few))
        directions[self._is_few] = np.eye(self._few) if earlier is None else earlier._axes_of_few()
        for direction in directions.T:
            self._add(direction)
        self._grow(coordinates.units)
        self.is_exhausted = False
        """Whether some solve has needed more directions than it may have."""

    def _add(self, direction: np.ndarray) -> None:
        step = self._coordinates.difference_step(self.point.y, direction, self.difference)
        moved = self._evaluate(self.point.y + step * direction)
        self._basis = np.column_stack([self._basis, direction])
        self._images = np.column_stack([self._images, (moved.gradient - self.point.gradient) / step])

    def _grow(self, direction: np.ndarray) -> bool:
        """Adds the new part of a direction, for each control that has many entries; and tells whether there is any."""
        before = self._basis.shape[1]
        for number in np.flatnonzero(self._coordinates.counts > FEW):
            own = np.where(self._coordinates.owner == number, direction, 0.0)
            known = self._basis[:, self._few :]
            new = own - known @ (own @ known)
            new -= known @ (new @ known)
            if np.linalg.norm(new) > 1e-8 * np.linalg.norm(own) and self._basis.shape[1] < self._most:
                self._add(new / np.linalg.norm(new))
        return self._basis.shape[1] > before

    def _matrix_of_few(self) -> np.ndarray:
        """On the entries of the controls that have all their directions."""
        few = np.ix_(self._is_few, np.arange(self._few))
        inverse = np.linalg.inv(self._basis[few])
        return inverse.T @ _symmetric(self._basis[few].T @ self._images[few]) @ inverse

    def _axes_of_few(self) -> np.ndarray:
        scales = 1 / np.sqrt(self._diagonal()[self._is_few])
        return scales[:, None] * np.linalg.eigh(scales[:, None] * self._matrix_of_few() * scales)[1]

    def _diagonal(self) -> np.ndarray:
        """[entry]. For a control with many entries it is the largest curvature that has been seen."""
        coordinates = self._coordinates
        basis = self._basis[:, self._few :]
        largest = np.zeros(len(coordinates.counts))
        np.maximum.at(
            largest, coordinates.owner[abs(basis).argmax(0)], abs((basis * self._images[:, self._few :]).sum(0))
        )
        diagonal = largest[coordinates.owner]
        diagonal[self._is_few] = abs(np.diag(self._matrix_of_few()))
        squares = coordinates.sizes(self.point.y)[coordinates.owner] ** 2
        scale = max((diagonal * squares).max(), abs(self.point.value)) or 1.0
        return np.maximum(diagonal, self.no_influence * scale / squares)

    def spectrum(self, at: Point, pinned: bool = False) -> Spectrum:
        """With springs for the entries that are held at a point nearby. If `pinned`, they hardly give way at all."""
        coordinates = self._coordinates
        diagonal = self._diagonal()
        # A gradient that the search would have left in any case presses against nothing.
        pressure = (abs(at.gradient) / coordinates.units - SETTLED * diagonal).clip(min=0)
        stiffness = pressure + pinned * self.pinned * diagonal
        springs = np.where(coordinates.is_held(at.y, at.gradient), stiffness, 0.0)
        diagonal = diagonal + springs
        scales = 1 / np.sqrt(diagonal @ self._basis**2)
        basis = self._basis * scales
        images = self._images * scales + springs[:, None] * basis
        values, vectors = linalg.eigh(_symmetric(basis.T @ images), basis.T @ (diagonal[:, None] * basis))
        return Spectrum(values, basis @ vectors, images @ vectors, diagonal)

    def solve(self, load: np.ndarray, at: Point, pinned: bool = False) -> np.ndarray:
        """H⁻¹ times a covector, with the sizes of negative eigenvalues, and with no part in a flat direction."""
        while True:
            spectrum = self.spectrum(at, pinned)
            sizes = abs(spectrum.values)
            amounts = np.divide(load @ spectrum.vectors, sizes, out=np.zeros(len(sizes)), where=sizes > FLAT)
            residual = load - spectrum.images @ amounts
            allowed = self.solved * spectrum.values[0] * np.linalg.norm(amounts)
            if spectrum.values[0] <= FLAT or not self._improves(spectrum, residual, allowed):
                return spectrum.vectors @ amounts

    def explore(self, at: Point) -> None:
        """Finds the lowest eigenvalue by solving for a random load, which has a part along every direction."""
        load = np.random.default_rng(self.seed).normal(size=len(at.y)) * np.sqrt(self.spectrum(at).diagonal)
        while (spectrum := self.spectrum(at)).values[0] > FLAT:
            residual = load - spectrum.images @ (load @ spectrum.vectors / spectrum.values)
            if not self._improves(spectrum, residual, self.solved * spectrum.norm(load) / np.sqrt(len(load))):
                return

    def _improves(self, spectrum: Spectrum, residual: np.ndarray, allowed: float) -> bool:
        """Grows by a residual that is too large, if it can."""
        residual = np.where(self._is_few, 0.0, residual)
        if spectrum.norm(residual) <= allowed:
            return False
        self.is_exhausted |= self._basis.shape[1] == self._most < len(residual)
        return self._grow(residual / spectrum.diagonal)

    def undetermined(self, at: Point) -> list[int]:
        """The controls that take part in a direction in which the goal is not seen to curve upwards."""
        spectrum = self.spectrum(at)
        flat = np.linalg.norm(spectrum.vectors[:, spectrum.values <= FLAT], axis=1)
        shares = self._coordinates.lengths(flat) / self._coordinates.sizes(at.y)
        is_involved = shares > self.involved * shares.max()
        return np.flatnonzero(is_involved | (self.is_exhausted & (self._coordinates.counts > FEW))).tolist()


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
