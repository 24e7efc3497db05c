"""How far a solution lies inside a bound, as a polynomial on each cell of a slab."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..meshes.lagrange import Basis
from .bounds import in_control_points


@dataclass(frozen=True, eq=False)
class Gaps:
    """`values` are [local cell, node of `basis`, node of `time`]. Each property is [local cell], and not negative."""

    basis: Basis
    time: Basis
    values: np.ndarray
    varies_in_time: bool
    """Whether the bound does."""

    @cached_property
    def unresolved(self) -> np.ndarray:
        """About how far the true gap may lie from that polynomial."""
        sizes = abs(self.basis.beyond(self.basis.degree - 1) @ self.values).max((1, 2))
        if self.varies_in_time:
            sizes += abs(self.values @ self.time.beyond(self.time.degree - 1).T).max((1, 2))
        return sizes

    @property
    def lacking(self) -> np.ndarray:
        """The most by which the solution may pass the bound, anywhere in the slab."""
        least = in_control_points(self.basis, self.time, self.values).min((1, 2))
        near = least < self.unresolved
        in_time = self.values[near] @ _in_parts(self.time).reshape(-1, len(self.time)).T
        least[near] = np.min([(part @ in_time).min((1, 2)) for part in _in_parts(self.basis)], axis=0)
        return (self.unresolved - least).clip(min=0)

    @property
    def beyond_cells(self) -> np.ndarray:
        """How far the gap dips below zero if it is continued a little past its cell, as it does where it sticks.

        That is no more than a parabola has half way to the next node. A kink of the bound would give more.
        """
        basis = self.basis
        centre = basis.cell.centre
        stretches = 1 + np.array([0.25, 0.5, 1, 2])[:, None, None] / basis.degree
        outside = basis.values(centre + stretches * (basis.nodes - centre)).reshape(-1, len(basis))
        curvatures = abs(basis.beyond(1) @ self.values).max((1, 2))
        return (-(outside @ self.values).min((1, 2))).clip(0, 4 * curvatures / basis.degree**2)


@cache
def _in_parts(basis: Basis) -> np.ndarray:
    """[part, control point, node], on the cell's grandchildren, or in 3D its children. Their hulls are far tighter."""
    children = np.array([basis.interpolation(basis, corners) for corners in basis.cell.children])
    parts = children if basis.cell.dim == 3 else (children[:, None] @ children).reshape(-1, len(basis), len(basis))
    return basis.to_control_points @ parts
