"""What a finished loop leaves. None of it changes once it is made."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..meshes.forest import Forest
from ..meshes.grid import Grid, Grids
from ..meshes.leaf_mesh import LeafMesh
from ..spaces.element import Element
from ..spaces.field import Field
from ..spaces.space import Space
from ..spaces.time_basis import TimeBasis
from ..spaces.velocity import Velocity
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
    """on all its slabs together"""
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
    flow_slabs: int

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

    slabs: int
    """The problem's. The flow's follow them."""
    steps: np.ndarray
    """[goal, slab]"""
    cells: list[np.ndarray]
    """for each slab, [goal, leaf]"""
    by_direction: list[np.ndarray] | None = None
    """For each slab, [goal, leaf, direction]: the parts of `cells`."""

    @classmethod
    def from_directions(cls, slabs: int, steps: np.ndarray, cells: list[np.ndarray]) -> Contributions:
        split = cells if any(parts.shape[2] > 1 for parts in cells) else None
        return cls(slabs=slabs, steps=steps, cells=[parts.sum(2) for parts in cells], by_direction=split)

    def directions(self) -> list[np.ndarray]:
        """`by_direction`; cells that were not split have one direction."""
        return self.by_direction or [cells[..., None] for cells in self.cells]

    def totals(self) -> np.ndarray:
        """[problem or flow, time or space, goal]"""
        both = np.array([self.steps, np.transpose([cells.sum(1) for cells in self.cells])])
        return np.array([both[..., : self.slabs].sum(2), both[..., self.slabs :].sum(2)])

    def sizes(self) -> np.ndarray:
        """[goal]: the sum of all absolute values."""
        return abs(self.steps).sum(1) + np.sum([abs(cells).sum(1) for cells in self.cells], 0)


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
    velocity: Velocity | None
    dropped_source: float
    """The share of a floating field's loads that the null space has taken. Checkpoints do not keep it."""

    @property
    def element(self) -> Element:
        """The user's."""
        return self.primal.element.leading(self.fields)

    def at(self, time: float) -> Field:
        """The user's fields."""
        return self.primal.at(time).leading(self.fields)

    @property
    def meshes(self) -> list[tuple[Forest, np.ndarray]]:
        """The forest and the leaves of each slab, and then of each of the flow's."""
        grids = [self.primal.grid, self.velocity.grid] if self.velocity else [self.primal.grid]
        return [(grid.forest, leaves) for grid in grids for leaves in grid.leaves]

    @property
    def grids(self) -> Grids:
        degrees = self.primal.element.degree, self.primal.time.degree
        return Grids(self.primal.grid, self.velocity.grid if self.velocity else None, degrees)

    @property
    def moving_flow(self) -> Velocity | None:
        """`velocity`, if it changes in time."""
        return self.velocity if self.velocity and self.velocity.time else None


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a run's tolerances and limits make of a record."""

    converged: bool
    reason: str
    final: bool = True
    """False while the run goes on."""
