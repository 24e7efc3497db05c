"""One point, curve or face of a geometry in Gmsh, and the projection onto it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..internals import search_tree


@dataclass(frozen=True)
class Entity:
    """The entity of Gmsh's `model` with that dimension and tag. Points are `[point, 3]`."""

    model: Any
    dim: int
    tag: int
    polishing_steps: ClassVar = 8
    """The patches of Gmsh's built-in kernel miss the nearest point by up to a hundredth."""
    samples: ClassVar = {1: 256, 2: 24}
    """Along each parameter of a curve, and of a face."""
    on_it: ClassVar = 1e-9
    """A point within this share of its size lies on it."""

    @property
    def box(self) -> np.ndarray:
        """[low or high, axis]"""
        return np.reshape(self.model.getBoundingBox(self.dim, self.tag), (2, 3))

    def closest(self, points: np.ndarray) -> np.ndarray:
        """The nearest point of the entity to each point; for a face, of the surface from which it is trimmed."""
        if not len(points):
            return points
        if self.dim == 0:
            return np.broadcast_to(self.model.getValue(0, self.tag, []), points.shape)
        if self.model.getType(self.dim, self.tag) == "Plane":
            return np.reshape(self.model.getClosestPoint(self.dim, self.tag, points.ravel())[0], (-1, 3))
        # Gmsh's search is slow on splines. It is needed only where these steps do not end at the point itself.
        starts = self._nearest_samples(points)
        feet = self._polished(points, starts.copy())
        is_off = np.linalg.norm(feet - points, axis=1) > self.on_it * np.linalg.norm(np.ptp(self.box, axis=0))
        if is_off.any():
            feet[is_off] = self._polished(points[is_off], self._found_by_gmsh(points[is_off], starts[is_off]))
        return feet

    def holds(self, feet: np.ndarray) -> np.ndarray:
        """Whether each point that `closest` has given lies within the entity's bounds."""
        if self.dim < 2 or not len(feet):
            return np.full(len(feet), True)
        # Gmsh only counts the points that do.
        count = self.model.isInside(2, self.tag, feet.ravel())
        if count in (0, len(feet)):
            return np.full(len(feet), count > 0)
        return np.concatenate([self.holds(half) for half in np.array_split(feet, 2)])

    @property
    def _bounds(self) -> np.ndarray:
        """[low or high, parameter]"""
        return np.array(self.model.getParametrizationBounds(self.dim, self.tag))

    def _at(self, parameters: np.ndarray) -> np.ndarray:
        return np.reshape(self.model.getValue(self.dim, self.tag, parameters.ravel()), (-1, 3))

    def _nearest_samples(self, points: np.ndarray) -> np.ndarray:
        """The parameters of each point's nearest sample."""
        low, high = self._bounds
        samples = np.stack(np.meshgrid(*np.linspace(low, high, self.samples[self.dim]).T), -1).reshape(-1, self.dim)
        return samples[search_tree(self._at(samples)).query(points)[1]]

    def _found_by_gmsh(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The parameters of Gmsh's feet, or `others` if nearer: where OpenCASCADE finds no foot, they are arbitrary."""
        low, high = self._bounds
        found = np.reshape(self.model.getClosestPoint(self.dim, self.tag, points.ravel())[1], (-1, self.dim))
        found = np.where(abs(found - (low + high) / 2) <= high - low, found, low)
        of_others, of_found = (np.linalg.norm(self._at(own) - points, axis=1) for own in (others, found))
        return np.where((of_others < of_found)[:, None], others, found)

    def _polished(self, points: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The feet of the points, by Gauss–Newton steps from those with the given parameters."""
        low, high = self._bounds
        low, high = np.minimum(low, parameters), np.maximum(high, parameters)
        feet = self._at(parameters)
        active = np.arange(len(points))
        for _ in range(self.polishing_steps):
            tangents = self.model.getDerivative(self.dim, self.tag, parameters[active].ravel())
            steps = (points - feet)[active, None] @ np.linalg.pinv(np.reshape(tangents, (-1, self.dim, 3)), 1e-8)
            trials = (parameters[active] + steps[:, 0]).clip(low[active], high[active])
            moved = self._at(trials)
            before, after = (np.linalg.norm(ends - points[active], axis=1) for ends in (feet[active], moved))
            rounding = 1e-15 * abs(moved).max(1)
            gains = (after <= before + rounding) & (abs(moved - feet[active]).max(1) > 10 * rounding)
            active = active[gains]
            feet[active], parameters[active] = moved[gains], trials[gains]
            if not len(active):
                break
        return feet
