"""The function nearest to a given one, in L² over a slab, whose coefficients in Bernstein's basis lie in a range.

Their convex hull holds all its values, so it keeps that range at every point and time (R. Kirby and D. Shapero, arXiv
2311.05880). In a high degree a small wiggle has large coefficients, and merely clipping them would change far more.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..meshes.lagrange import Basis
from ..meshes.polynomials import barycentric_powers, bernstein
from ..parallel import anywhere
from .space import Space


class BoundedProjection:
    """For one component of a space, in a basis in time. All methods are collective.

    It makes a few steps of the alternating direction method of multipliers: each cell fits its own coefficients, and
    then neighbours agree on theirs, within the range. Coefficients are [local cell, node, node in time].

    Args:
        space: The space.
        component: One of a CG or DG field.
        time: The basis in time.
        fixed: [owned dof], whether it has Dirichlet data. That changes only where it leaves the range itself.
    """

    steps = 4
    """More steps come less than a tenth nearer. The result is within the range after any number."""
    penalty = 0.1
    """On the distance from the agreed coefficients, over the mass of a constant."""
    relaxation = 1.7
    max_passes = 60
    """A hanging node follows those that it hangs from, so each pass settles at least one more level of the mesh."""

    def __init__(self, space: Space, component: int, time: Basis, fixed: np.ndarray) -> None:
        self._space = space
        self._dofs = np.flatnonzero(space.dofs.component_of_dof == component)
        self._is_own = space.component == component
        self._in_space = _Bernstein(space.element.block_of(component).basis)
        self._in_time = _Bernstein(time)
        self._is_free = space.is_free[:, self._dofs]
        self._is_fixed = self._is_free & (space.gather(1.0 * fixed[:, None])[:, self._dofs] > 0.5)
        masses = np.outer(self._in_space.masses, self._in_time.masses)
        self._gains = self.penalty / (masses + self.penalty)

    def __call__(self, values: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Free values, with those of the component projected."""
        agreed, _ = self._agreed(self._coefficients(values), lower, upper)
        return values if agreed is None else np.where(self._is_own[:, None], self._conforming(agreed)[0], values)

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        return self._in_space.into @ self._space.gather(values)[:, self._dofs] @ self._in_time.into.T

    def _as_local(self, own: np.ndarray) -> np.ndarray:
        """The local values of all components, with zero for the others."""
        if len(self._dofs) == self._space.dofs.size:
            return own
        local = np.zeros((len(own), self._space.dofs.size, own.shape[2]))
        local[:, self._dofs] = own
        return local

    def _fitted(self, differences: np.ndarray) -> np.ndarray:
        """How far a cell follows coefficients that differ so from the given ones. The map is symmetric."""
        in_space, in_time = self._in_space.modes, self._in_time.modes
        return in_space @ (self._gains * (in_space.T @ differences @ in_time)) @ in_time.T

    def _averaged(self, coefficients: np.ndarray) -> np.ndarray:
        """Over the cells that share each. The map is symmetric."""
        space = self._space
        means = space.shared_out(space.scatter(self._as_local(coefficients * self._is_free)))
        return np.where(self._is_free, means[:, self._dofs], coefficients)

    def _agreed(self, given: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """Coefficients within the range, or None if the given ones are; and before each step, those left unclipped."""
        first = agreed = given.clip(lower, upper)
        unclipped = [first == given]
        if not anywhere(self._space.comm, (self._is_free & ~unclipped[0]).any()):
            return None, unclipped
        multipliers = np.zeros_like(given)
        for _ in range(self.steps):
            fitted = given + self._fitted(agreed - multipliers - given)
            proposed = self.relaxation * fitted + (1 - self.relaxation) * agreed + multipliers
            means = self._averaged(proposed)
            agreed = np.where(self._is_fixed, first, means.clip(lower, upper))
            unclipped.append((agreed == means) & ~self._is_fixed)
            multipliers = proposed - agreed
        return agreed, unclipped

    def _conforming(self, agreed: np.ndarray) -> tuple[np.ndarray, int]:
        """The free values of the function with those coefficients, but at hanging nodes; and the passes it took."""
        space = self._space
        coefficients = agreed
        noise = 1e-13 * abs(agreed).max(initial=0)
        for passes in range(1, self.max_passes + 1):
            local = self._as_local(self._in_space.out_of @ coefficients @ self._in_time.out_of.T)
            values = local[space.cell_of_dof, space.node_of_dof]
            earlier, coefficients = coefficients, np.where(self._is_free, agreed, self._coefficients(values))
            if not anywhere(space.comm, (abs(coefficients - earlier) > noise).any()):
                return values, passes
        return values, self.max_passes

    def transposed(self, values: np.ndarray, lower: float, upper: float, weights: np.ndarray) -> np.ndarray:
        """The transpose of its derivative at some free values, times weights for the result's."""
        space = self._space
        agreed, unclipped = self._agreed(self._coefficients(values), lower, upper)
        if agreed is None:
            return weights

        def of_values(on_coefficients: np.ndarray) -> np.ndarray:
            return space.scatter(self._as_local(self._in_space.into.T @ on_coefficients @ self._in_time.into))

        on_agreed = np.zeros_like(agreed)
        on_values = weights
        for left in reversed(range(self._conforming(agreed)[1])):
            local = self._as_local(np.zeros_like(agreed))
            local[space.cell_of_dof, space.node_of_dof] = on_values
            on_coefficients = self._in_space.out_of.T @ local[:, self._dofs] @ self._in_time.out_of
            on_agreed += on_coefficients * (self._is_free | (not left))
            on_values = of_values(on_coefficients * ~self._is_free)
        on_given, on_first, on_multipliers = np.zeros((3, *agreed.shape))
        for is_unclipped in reversed(unclipped[1:]):
            on_agreed = on_agreed - on_multipliers
            on_first += self._is_fixed * on_agreed
            on_proposed = on_multipliers + self._averaged(is_unclipped * on_agreed)
            followed = self._fitted(self.relaxation * on_proposed)
            on_given += self.relaxation * on_proposed - followed
            on_agreed = (1 - self.relaxation) * on_proposed + followed
            on_multipliers = on_proposed - followed
        return np.where(self._is_own[:, None], of_values(on_given + unclipped[0] * (on_first + on_agreed)), weights)


@cache
class _Bernstein:
    """Bernstein's basis, in the order of the nodes nearest to its control points. Cells share both alike.

    Attributes:
        into: [coefficient, node]
        out_of: [node, coefficient]
        masses: The eigenvalues of its mass matrix, over the largest, which is that of a constant.
        modes: [coefficient, eigenvector]
    """

    def __init__(self, basis: Basis) -> None:
        cell = basis.cell
        offsets = basis.degree * cell.barycentric(basis.nodes)[:, None] - barycentric_powers(cell, basis.degree)
        _, order = linear_sum_assignment((offsets**2).sum(2))
        self.into = basis.to_control_points[order]
        self.out_of = basis.from_control_points[:, order]
        points, weights = cell.quadrature(2 * basis.degree)
        values = bernstein(cell, basis.degree, points)[:, order]
        masses, self.modes = np.linalg.eigh(values.T * weights @ values)
        self.masses = masses / masses[-1]
