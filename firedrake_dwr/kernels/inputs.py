"""The user's Functions, carried to the cells of any slab."""

from __future__ import annotations

import copy
from typing import Any

import firedrake

from ..forms.flow import flow_of
from ..forms.instants import holds_time
from ..interop.piecewise import is_plain
from ..interop.reading import degree_of
from ..meshes.lagrange import lagrange
from ..quadrature.search import DataCache
from ..spaces.element import Block
from ..spaces.time_basis import time_basis
from .coefficients import CarriedByPoint, CarriedByRegion, TransferredCoefficient, TransferredVelocity
from .snapshot import Snapshot


class Inputs:
    """What the forms on one mesh read, for a rule with so many points in each direction of space, and in time.

    All that belong to one equation of a run share their `snapshot`.
    """

    def __init__(self, mesh: Any, points: int, snapshot: Snapshot | None = None, time_points: int = 1) -> None:
        self.snapshot = snapshot or Snapshot()
        self.mesh = mesh
        self.forest = self.snapshot.forest_of(mesh)
        self._points = points
        self._time_points = time_points
        self._adapts_flows = True
        self._carried: dict[int, tuple[firedrake.Function, TransferredCoefficient]] = {}

    @property
    def data(self) -> DataCache:
        return self.snapshot.data

    def without_velocities(self) -> Inputs:
        """The same Functions, except that a flow's velocity can be given other values."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if not flow_of(pair[0])}
        return other

    def afresh(self) -> Inputs:
        """With the values that Functions and Constants have now. A flow that the run has adapted keeps its own."""
        other = copy.copy(self)
        other._carried = {key: pair for key, pair in self._carried.items() if flow_of(pair[0])}
        other.snapshot = Snapshot({self.mesh: self.forest})
        other._adapts_flows = False
        return other

    def transferred(self, function: firedrake.Function) -> TransferredCoefficient:
        """Of one field. A flow's velocity gets its values later, by `follow`."""
        if id(function) not in self._carried:
            self._carried[id(function)] = function, self._carry(function)
        return self._carried[id(function)][1]

    def _carry(self, function: firedrake.Function) -> TransferredCoefficient:
        source = self.snapshot.forest_of(function.function_space().mesh().unique())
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
            return TransferredVelocity(function, source, self.forest, Block(basis, function.ufl_shape), time)
        if not (adapted or is_plain(function)):
            data = self.snapshot.piecewise(function)
            if source is self.forest:
                return CarriedByRegion(function, data)
            return CarriedByPoint(function, data, self.forest, basis)
        carried = TransferredCoefficient(function, source, self.forest, Block(basis, function.ufl_shape))
        if not adapted:
            carried.assign(self.snapshot.field(function))
        return carried
