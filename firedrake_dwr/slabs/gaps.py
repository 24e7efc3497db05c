"""How far a solution lies inside a bound, as a polynomial on each cell of a slab."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..meshes.lagrange import Basis
from .bounds import in_control_points


@dataclass(frozen=True, kw_only=True, eq=False)
class Gaps:
    """Each property is [local cell], and not negative.

    Attributes:
        basis: In space.
        time: The basis in time.
        values: [local cell, node, node in time].
        varies_in_time: Whether the bound does.
        most_lacking: [local cell]: what the solution lacks at worst, or infinity if that is not known.
        is_rough: [local cell]: whether the bound has a kink, a jump or a steep part there.
        above_samples: [local cell]: how far it may rise there above all the values that are known.
    """

    basis: Basis
    time: Basis
    values: np.ndarray
    varies_in_time: bool
    most_lacking: np.ndarray
    is_rough: np.ndarray
    above_samples: np.ndarray
    at_kink = 2
    """At a kink an interpolant is off by up to so many times what its two highest degrees add."""
    first_node = 0.1
    """About where the check has its first node in time."""

    @cached_property
    def unresolved(self) -> np.ndarray:
        """About how far the true gap may lie from that polynomial."""
        time = self.time if self.varies_in_time else None
        in_one, in_two = (in_highest_degrees(self.basis, time, self.values, count) for count in (1, 2))
        return np.maximum(np.where(self.is_rough, self.at_kink * in_two, in_one), self.above_samples)

    @property
    def share_of_step(self) -> np.ndarray:
        """How much it varies over the step, and not over the cell."""
        in_time, in_space = spreads(self.values)
        is_flat = in_time + in_space <= 1e-12 * abs(self.values).max((1, 2))
        return np.where(is_flat, self.varies_in_time, in_time / (in_time + in_space + is_flat))

    @property
    def lacking(self) -> np.ndarray:
        """The most by which the solution may pass the bound, anywhere in the slab."""
        least = in_control_points(self.basis, self.time, self.values).min((1, 2))
        near = least < self.unresolved
        in_time = self.values[near] @ _in_parts(self.time).reshape(-1, len(self.time)).T
        least[near] = np.min([(part @ in_time).min((1, 2)) for part in _in_parts(self.basis)], axis=0)
        return np.minimum(self.unresolved - least, self.most_lacking).clip(min=0)

    @property
    def beyond_cells(self) -> np.ndarray:
        """How far the gap dips below zero if it is continued a little past its cell, as it does where it sticks.

        That is no more than a parabola has half way to the next node. A kink of the bound would give more.
        """
        basis = self.basis
        centre = basis.cell.centre
        stretches = 1 + np.geomspace(2, 2e-3, 11)[:, None, None] / basis.degree
        outside = basis.values(centre + stretches * (basis.nodes - centre)).reshape(-1, len(basis))
        curvatures = abs(basis.beyond(1) @ self.values).max((1, 2))
        dips = (-(outside @ self.values).min((1, 2))).clip(0, 4 * curvatures / basis.degree**2)
        return dips * self._may_touch

    @property
    @np.errstate(all="ignore")
    def before_nodes(self) -> np.ndarray:
        """How far a gap that opens as the slab starts would dip, if it really opened before or after that.

        Its slope tells by how much that is. Its value at the start does not, which has the error of a jump.
        """
        time = self.time
        powers = self.values @ np.linalg.inv(np.vander(time.nodes[:, 0], increasing=True)).T
        if time.degree < 2:
            return np.zeros(len(powers))
        start, slope, curvature = np.moveaxis(powers[..., :3], 2, 0)
        opens = (curvature > 0) & (abs(start) + self.first_node * abs(slope) < 3 * self.first_node**2 * curvature)
        dips = np.where(opens, slope**2 / (4 * curvature), 0.0).max(1)
        return dips * self._may_touch

    @property
    def _may_touch(self) -> np.ndarray:
        """Whether the gap is smooth, and not surely open."""
        return ~self.is_rough & (self.most_lacking >= 0)


def spreads(values: np.ndarray) -> np.ndarray:
    """[in time or in space, cell]: how much `values[cell, node, node in time]` vary, in the mean."""
    return np.array([np.ptp(values, axis=axis).mean(1) for axis in (2, 1)])


def in_highest_degrees(basis: Basis, time: Basis | None, values: np.ndarray, count: int) -> np.ndarray:
    """[cell]: what so many degrees add to `values[cell, node, node in time]`, in space, and in any `time`."""
    rest = abs(basis.beyond(max(basis.degree - count, 1)) @ values)
    if time is not None:
        rest += abs(values @ time.beyond(max(time.degree - count, 1)).T)
    return rest.max((1, 2))


@cache
def _in_parts(basis: Basis) -> np.ndarray:
    """[part, control point, node], on the cell's grandchildren, or in 3D its children. Their hulls are far tighter."""
    children = np.array([basis.interpolation(basis, corners) for corners in basis.cell.children])
    parts = children if basis.cell.dim == 3 else (children[:, None] @ children).reshape(-1, len(basis), len(basis))
    return basis.to_control_points @ parts
