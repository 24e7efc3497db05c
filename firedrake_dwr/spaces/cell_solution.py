"""What a subproblem gives to its readers: the cell values of some fields, over all its slabs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Protocol

import numpy as np

from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from .element import Element
from .field import Field
from .time_basis import TimeBasis


class BySlab(Protocol):
    """An array for each slab."""

    def __getitem__(self, slab: int, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class CellSolution:
    """`values` has [local cell, dof, time] for each slab. A steady one has a single slab, and needs no time basis."""

    grid: Grid
    element: Element
    time: TimeBasis | None
    values: BySlab

    @cached_property
    def meshes(self) -> list[LeafMesh]:
        first = LeafMesh(self.grid.forest, self.grid.leaves[0])
        return list(accumulate(self.grid.leaves[1:], lambda mesh, leaves: mesh_of(leaves, mesh), initial=first))

    def at(self, time: float | None = None) -> Field:
        """The fields at a time; by default at the end."""
        if self.time is None:
            return Field(self.meshes[0], self.element, self.values[0][..., 0])
        slab, place = self.grid.locate(self.grid.times[-1] if time is None else time)
        return Field(self.meshes[slab], self.element, self.values[slab] @ self.time.values(place))

    def of_field(self, slab: int, field: int) -> np.ndarray:
        """[local cell, dof of that field, time]"""
        return np.ascontiguousarray(self.values[slab][:, self.element.slices[field]])
