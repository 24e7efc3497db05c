"""What a finished loop leaves. None of it changes once it is made."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..meshes.element import Element
from ..meshes.field import Field
from ..meshes.forest import Forest
from ..meshes.grid import Grid, Grids, TimeBasis
from ..meshes.leaf_mesh import LeafMesh
from ..meshes.space import Space
from ..storage import Store

PER_GOAL = ("value", "estimate", "uncertainty", "eta_time", "eta_space", "eta_flow")


@dataclass(frozen=True, kw_only=True)
class Loop:
    """With a list of goals, the fields in PER_GOAL are tuples. What was not computed is None."""

    slabs: int
    max_cells: int
    """on one slab"""
    cells: int
    """on all slabs together"""
    dofs: int
    """primal space-time unknowns: with the Dirichlet ones, without the hanging ones"""
    flow_cells: int
    value: Any
    estimate: Any
    """of J(u) − J(u_h): the sum of the three parts"""
    eta_time: Any
    eta_space: Any
    eta_flow: Any
    seconds: float
    uncertainty: Any = None
    """within which |J(u) − J(u_h)| lies"""
    degree: int
    """the highest in space"""
    time_degree: int

    def __getitem__(self, name: str) -> Any:
        return asdict(self)[name]

    def for_goal(self, number: int) -> dict[str, float | None]:
        values = {name: getattr(self, name) for name in PER_GOAL}
        return {name: value[number] if isinstance(value, tuple) else value for name, value in values.items()}


class Solution:
    """A function of space and time, as the free values of each slab."""

    def __init__(self, grid: Grid, element: Element, time: TimeBasis, values: Store) -> None:
        self.grid, self.element, self.time, self.values = grid, element, time, values
        self._last_space: Space | None = None

    def space(self, slab: int) -> Space:
        leaves = self.grid.leaves[slab]
        if self._last_space is None or not np.array_equal(self._last_space.mesh.leaves, leaves):
            self._last_space = Space(LeafMesh(self.grid.forest, leaves), self.element)
        return self._last_space

    def at(self, time: float) -> Field:
        slab, place = self.grid.locate(time)
        space = self.space(slab)
        return Field(
            space.mesh, self.element, space.to_cells(self.values[slab] @ self.time.values(place)[:, None])[..., 0]
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Contributions:
    """The parts of an error in the goals, whole on every rank, as the leaves are."""

    time: np.ndarray
    """[goal, slab]"""
    space: list[np.ndarray]
    """for each slab, [goal, leaf]"""
    flow: np.ndarray
    """[goal, leaf of the flow]"""
    by_direction: list[np.ndarray] | None = None
    """For each slab and then for the flow, [goal, leaf, direction]: the parts of `space` and `flow`."""

    @classmethod
    def from_directions(cls, time: np.ndarray, cells: list[np.ndarray]) -> Contributions:
        *space, flow = (parts.sum(2) for parts in cells)
        is_split = any(parts.shape[2] > 1 for parts in cells)
        return cls(time=time, space=space, flow=flow, by_direction=cells if is_split else None)

    def directions(self) -> list[np.ndarray]:
        """`by_direction`; cells that were not split have one direction."""
        return self.by_direction or [cells[..., None] for cells in (*self.space, self.flow)]

    def totals(self) -> np.ndarray:
        """[time, space or flow, goal]"""
        return np.array([self.time.sum(1), np.sum([slab.sum(1) for slab in self.space], 0), self.flow.sum(1)])

    def sizes(self) -> np.ndarray:
        """[goal]: the sum of all absolute values."""
        return abs(self.time).sum(1) + np.sum([abs(slab).sum(1) for slab in self.space], 0) + abs(self.flow).sum(1)


@dataclass(frozen=True, kw_only=True)
class Record:
    """The last loop whole, and a row for each loop so far."""

    goals: tuple[str, ...]
    errors: tuple[bool, ...]
    """whether each goal's value is itself the error"""
    magnitudes: tuple[float, ...]
    """to which a relative tolerance refers"""
    history: tuple[Loop, ...]
    primal: Solution
    dual: Solution | None
    """of the first goal"""
    contributions: Contributions | None
    """of the estimate, with their signs"""
    data_errors: Contributions | None
    """The size of what the estimate cannot see: the error in integrating and interpolating the data."""
    remainders: tuple[float, ...]
    """What a solve in still higher degrees adds to value + estimate. NaN if not tried, infinite if not possible."""
    resolves_diffusion: bool
    """False if the diffusion has layers that are thinner than the cells, which no estimate can see."""
    fields: int
    """The user's. The rates of those that have second time derivatives follow them in `primal` and `dual`."""
    steady: bool
    """Then there is one slab, from 0 to 1, in degree zero."""
    velocity: Field | None

    @property
    def element(self) -> Element:
        """The user's."""
        return self.primal.element.leading(self.fields)

    def at(self, time: float) -> Field:
        """The user's fields."""
        return self.primal.at(time).leading(self.fields)

    @property
    def meshes(self) -> list[tuple[Forest, np.ndarray]]:
        """The forest and the leaves of each slab, and then of the flow if there is one."""
        grid, flows = self.primal.grid, [self.velocity.mesh] if self.velocity else []
        return [(grid.forest, leaves) for leaves in grid.leaves] + [(mesh.forest, mesh.leaves) for mesh in flows]

    @property
    def grids(self) -> Grids:
        degrees = self.primal.element.degree, self.primal.time.degree
        return Grids(self.primal.grid, self.velocity.mesh.leaves if self.velocity else None, degrees)


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a run's tolerances and limits make of a record."""

    converged: bool
    reason: str
    final: bool = True
    """False while the run goes on."""
