"""The user's Functions, carried to the cells of any slab."""

from __future__ import annotations

import copy
from typing import Any

import firedrake

from ..features.search import DataCache
from ..forms.flow import flow_of
from ..forms.instants import holds_time
from ..meshes.element import Block, lagrange
from ..meshes.forest import Forest
from ..meshes.grid import time_basis
from ..meshes.piecewise import is_plain, read_piecewise
from ..meshes.reading import degree_of, forest_on, read_field, read_roots
from .carried import Carried, CarriedByPoint, CarriedByRegion, CarriedInTime


class Inputs:
    """What the forms on one mesh read. `forests` and `data` are shared by all that belong to one run."""

    def __init__(
        self,
        mesh: Any,
        points: int,
        forests: dict[Any, Forest] | None = None,
        data: DataCache | None = None,
        time_points: int = 1,
    ) -> None:
        self.forests = {} if forests is None else forests
        self.mesh, self.forest = mesh, self.forest_of(mesh)
        self._points, self.data, self._adapts_flows = points, data or DataCache(), True
        self._time_points = time_points
        self._carried: dict[int, tuple[firedrake.Function, Carried]] = {}

    def forest_of(self, mesh: Any) -> Forest:
        if mesh not in self.forests:
            self.forests[mesh] = forest_on(read_roots(mesh))
        return self.forests[mesh]

    def without_velocities(self) -> Inputs:
        """The same Functions, except that a flow's velocity can be given other values."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if not flow_of(pair[0])}
        return other

    def afresh(self) -> Inputs:
        """With the values that Functions and Constants have now. A flow that the run has adapted keeps its own."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if flow_of(pair[0])}
        other.data, other._adapts_flows = DataCache(), False
        other.forests = {mesh: forest for mesh, forest in self.forests.items() if forest is self.forest}
        return other

    def carried(self, function: firedrake.Function) -> Carried:
        """Of one field. A flow's velocity gets its values later, by `follow`."""
        if id(function) not in self._carried:
            self._carried[id(function)] = function, self._carry(function)
        return self._carried[id(function)][1]

    def _carry(self, function: firedrake.Function) -> Carried:
        source = self.forest_of(function.function_space().mesh().unique())
        adapted, degree = flow_of(function) and self._adapts_flows, degree_of(function)
        if adapted or source is not self.forest:
            # On quadrilaterals and hexahedra the nodes are then the quadrature points.
            degree = max(degree, self._points - 1)
        basis = lagrange(self.forest.cell, degree, False)
        if holds_time([function]):
            if not adapted:
                raise ValueError(
                    "The velocity of a flow that changes in time is known only to a run that holds it, not to a loaded "
                    "result. Run the program again, which resumes, and use that result."
                )
            time = time_basis(self._time_points - 1)
            return CarriedInTime(function, source, self.forest, Block(basis, function.ufl_shape), time)
        if not (adapted or is_plain(function)):
            data = read_piecewise(function, source)
            if source is self.forest:
                return CarriedByRegion(function, data)
            return CarriedByPoint(function, data, self.forest, basis)
        carried = Carried(function, source, self.forest, Block(basis, function.ufl_shape))
        if not adapted:
            carried.assign(read_field(function, source))
        return carried


def fields_of(function: firedrake.Function) -> tuple[firedrake.Function, ...]:
    return function.subfunctions if len(function.function_space()) > 1 else (function,)


def is_uniform(terminal: firedrake.Function | firedrake.Constant) -> bool:
    if isinstance(terminal, firedrake.Constant):
        return True
    return len(terminal.function_space()) == 1 and terminal.ufl_element().family() == "Real"
