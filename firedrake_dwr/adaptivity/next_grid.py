"""The default way on: to the tolerance in a few large steps, by the cheapest grid and degrees."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..meshes.grid import Grids
from ..meshes.leaf_mesh import LeafMesh
from ..spaces.space import Space
from ..sweeps.discretisation import Discretisation
from ..sweeps.record import Record
from ..timing import timed
from .markings.marking import Greedy, Within
from .planner.step import OVERSHOOT, Step
from .refinement import Marking, Refiner
from .stopping import Limits


@dataclass(frozen=True, kw_only=True)
class Planner:
    """With a `marking`, that changes the grid, and the plan decides only whether to raise the degrees in its place."""

    discretisation: Discretisation
    limits: Limits
    refiner: Refiner
    marking: Marking | None
    adapts_degrees: bool
    has_aim: bool
    """A run that is given a number of loops, and no tolerance that it could meet, takes Greedy's small steps."""

    @timed("meshes")
    def next_grids(self, record: Record) -> Grids | None:
        """None if nothing can change."""
        if self.marking is None and self.has_aim:
            step = self._step(record)
            if step.is_futile and self.limits.may_be_met:
                return None
            return step.planned(self.fits) or self._within_dofs(record)
        if self.adapts_degrees and (degrees := self._step(record).degrees) != record.grids.degrees:
            raised = replace(record.grids, degrees=degrees)
            if self.fits(raised):
                return raised
        return self._marked(record, self.marking) if self.marking else self._within_dofs(record)

    def _step(self, record: Record) -> Step:
        return Step(record, self.discretisation, self.limits, self.refiner, self.adapts_degrees)

    def _marked(self, record: Record, marking: Marking) -> Grids | None:
        marks = self.refiner.mark(record, marking, self.limits.weights(record), self.limits.remainders(record))
        return self.refiner.refine(record.grids, marks)

    def _within_dofs(self, record: Record) -> Grids | None:
        last, grids = record.history[-1], self._marked(record, Greedy())
        cells = last.cells * (1.25 * self.limits.dofs / last.dofs - 1)
        while grids is not None and not self.fits(grids) and cells >= 1:
            grids, cells = self._marked(record, Within(cells)), cells / 2
        return grids

    def fits(self, grids: Grids) -> bool:
        (degree, time_degree), grid = grids.degrees, grids.grid
        element, most = self.discretisation.problem.element.with_degree(degree), OVERSHOOT * self.limits.dofs
        if grid.cells * element.size * (time_degree + 1) <= most:
            return True
        meshes = {id(leaves): leaves for leaves in grid.leaves}
        sizes = {key: Space(LeafMesh(grid.forest, leaves), element).size for key, leaves in meshes.items()}
        return sum(sizes[id(leaves)] for leaves in grid.leaves) * (time_degree + 1) <= most
