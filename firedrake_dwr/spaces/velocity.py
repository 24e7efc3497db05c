"""A flow's velocity over all its slabs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from ..meshes.grid import Grid
from ..meshes.leaf_mesh import LeafMesh, mesh_of
from ..storage import Store
from .element import Element
from .field import Field
from .time_basis import TimeBasis


@dataclass(frozen=True, eq=False)
class Velocity:
    """The cell values of a velocity on each slab of its flow. A steady one has a single slab, and no time basis."""

    grid: Grid
    element: Element
    time: TimeBasis | None
    values: Store
    """for each slab, [local cell, dof, time]"""

    @cached_property
    def meshes(self) -> list[LeafMesh]:
        first = LeafMesh(self.grid.forest, self.grid.leaves[0])
        return list(accumulate(self.grid.leaves[1:], lambda mesh, leaves: mesh_of(leaves, mesh), initial=first))

    def at(self, time: float | None = None) -> Field:
        """The field at a time; by default at the end."""
        if self.time is None:
            return Field(self.meshes[0], self.element, self.values[0][..., 0])
        slab, place = self.grid.locate(self.grid.times[-1] if time is None else time)
        return Field(self.meshes[slab], self.element, self.values[slab] @ self.time.values(place))
