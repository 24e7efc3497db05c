"""The user's Functions, transferred to the cells of any slab."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake
from ufl.classes import Expr

from ..forms.expressions import fields_of, functions_in, is_uniform
from ..forms.flow import flow_of
from ..forms.instants import holds_time
from ..forms.samples import samples_of
from ..interop.piecewise import is_plain
from ..interop.reading import degree_of
from ..meshes.lagrange import lagrange
from ..quadrature.search import DataCache
from ..spaces.element import Block
from ..spaces.time_basis import TimeBasis, time_basis
from ..spaces.velocity import Velocity
from .coefficients import PiecewiseByPoint, PiecewiseByRegion, TransferredCoefficient, TransferredVelocity
from .gridded import Gridded
from .gridded_parts import pixel_parts
from .projected import Projected, Role
from .snapshot import Snapshot


class Inputs:
    """What the forms on one mesh read.

    Args:
        mesh: The user's Firedrake mesh.
        points: The Gauss points of the forms' rule in each direction of space.
        snapshot: The values of the user's data. All inputs of one equation of a run share it.
        time_points: The Gauss points of that rule in time.
        is_contrasting: Whether gridded data is read in another way than usual. `Projected` says how.
    """

    def __init__(
        self,
        mesh: Any,
        points: int,
        snapshot: Snapshot | None = None,
        time_points: int = 1,
        is_contrasting: bool = False,
    ) -> None:
        self.snapshot = snapshot or Snapshot()
        self.mesh = mesh
        self.forest = self.snapshot.forest_of(mesh)
        self._points = points
        self._time_points = time_points
        self._is_contrasting = is_contrasting
        self._projected: dict[tuple, Projected] = {}
        self._solves_flows = True
        """Whether a flow's symbol stands for the run's own solution, and not for the values of that Function."""
        self._functions: dict[firedrake.Function, TransferredCoefficient] = {}
        self._flow_symbols: dict[firedrake.Function, TransferredCoefficient] = {}
        self._held: Mapping[firedrake.Function, Velocity] = {}

    @property
    def data(self) -> DataCache:
        return self.snapshot.data

    def with_own_upstream(self) -> Inputs:
        """Inputs that share these Functions, but can hold other solutions of the subproblems upstream meanwhile."""
        other = copy.copy(self)
        other._functions = dict(self._functions)
        other._flow_symbols = {}
        return other

    def afresh(self) -> Inputs:
        """With the values that Functions and Constants have now. The run's flow stays the run's."""
        other = copy.copy(self)
        other._functions = {}
        other._projected = {}
        other.snapshot = Snapshot({self.mesh: self.forest})
        other._solves_flows = False
        return other

    @property
    def upstream_symbols(self) -> list[firedrake.Function]:
        """The symbols for the solutions of other subproblems that its forms have read."""
        return functions_in(self._flow_symbols)

    @contextmanager
    def holding(self, solutions: Mapping[firedrake.Function, Velocity]) -> Iterator[None]:
        """Inside this context, the forms read those solutions of other subproblems for their symbols."""
        outer = self._held
        self._hold(solutions)
        try:
            yield
        finally:
            self._hold(outer)

    def _hold(self, solutions: Mapping[firedrake.Function, Velocity]) -> None:
        self._held = solutions
        for symbol, transferred in self._flow_symbols.items():
            transferred.hold(solutions.get(symbol))

    def transferred(self, function: firedrake.Function) -> TransferredCoefficient:
        """A Function of one field, on the cells of this mesh's forest."""
        if function in self._flow_symbols:
            return self._flow_symbols[function]
        if self._solves_flows and flow_of(function):
            self._flow_symbols[function] = self._transfer_velocity(function)
            self._flow_symbols[function].hold(self._held.get(function))
            return self._flow_symbols[function]
        if function not in self._functions:
            self._functions[function] = self._transfer_function(function)
        return self._functions[function]

    def gridded(self, node: Expr) -> Gridded | None:
        """A terminal's data, if that has its own grid: a `Raster`, snapshots, or one field on another mesh."""
        if not isinstance(node, firedrake.Function) or is_uniform(node) or flow_of(node) or len(fields_of(node)) > 1:
            return None
        if samples_of(node) is None and self.snapshot.forest_under(node) is self.forest:
            return None
        return self.snapshot.gridded(node)

    def gridded_in(self, expressions: Iterable[Expr]) -> list[Gridded]:
        """All such data that some expressions hold. Collective."""
        fields = (field for function in functions_in(expressions) for field in fields_of(function))
        return [data for data in map(self.gridded, fields) if data is not None]

    def pixel_parts(self, integrand: Expr) -> list[Expr]:
        """See `gridded_parts.pixel_parts`."""
        return pixel_parts(integrand, self._pixels)

    def _pixels(self, node: Expr) -> Gridded | None:
        data = self.gridded(node)
        return None if data is None or data.grid.degree or data.moves or node in self.snapshot.controls else data

    def projected(self, node: Expr, role: Role, time: TimeBasis | None, on_boundary: bool) -> Projected:
        """Gridded data or one of the `pixel_parts`, for kernels, in the basis of the rule's points."""
        data = self.gridded(node) or self.snapshot.on_pixels(node, self._pixels)
        is_function = not node.ufl_operands and samples_of(node) is None
        is_sampled = node in self.snapshot.controls
        # A derivative reads the cells' samples, on the boundary too. So does the value of a continuous Function.
        by_cell = is_sampled or (on_boundary and not data.grid.is_broken)
        exact = self.transferred(node) if is_function and (by_cell or not _is_polynomial(node, self.snapshot)) else None
        degree = max(data.grid.degree_along_axes, self._points - 1, 1)
        basis = lagrange(self.forest.cell, degree, False) if exact is None else exact.block.basis
        key = data, basis, time if data.moves else None, role, is_sampled, self._is_contrasting, exact
        return self._projected.setdefault(key, Projected(*key))

    def _transfer_velocity(self, symbol: firedrake.Function) -> TransferredCoefficient:
        source = self.snapshot.forest_under(symbol)
        block = self._block_at_points(symbol)
        if holds_time([symbol]):
            return TransferredVelocity(symbol, source, self.forest, block, time_basis(self._time_points - 1))
        return TransferredCoefficient(symbol, source, self.forest, block)

    def _transfer_function(self, function: firedrake.Function) -> TransferredCoefficient:
        if holds_time([function]):
            raise ValueError(
                "The velocity of a flow that changes in time is known only to a run that holds it, not to a loaded "
                "result. Run the program again, which resumes, and use that result."
            )
        source = self.snapshot.forest_under(function)
        if source is self.forest:
            block = Block(lagrange(self.forest.cell, degree_of(function), False), function.ufl_shape)
        else:
            block = self._block_at_points(function)
        if is_plain(function):
            transferred = TransferredCoefficient(function, source, self.forest, block)
            transferred.assign(self.snapshot.field(function))
            return transferred
        if source is self.forest:
            return PiecewiseByRegion(function, self.snapshot.piecewise(function))
        return PiecewiseByPoint(function, self.snapshot.piecewise(function), self.forest, block.basis)

    def _block_at_points(self, function: firedrake.Function) -> Block:
        """For a field from other cells. On quadrilaterals and hexahedra its nodes are the quadrature points."""
        degree = max(degree_of(function), self._points - 1)
        return Block(lagrange(self.forest.cell, degree, False), function.ufl_shape)


def _is_polynomial(function: firedrake.Function, snapshot: Snapshot) -> bool:
    """Whether it is one on each of its cells."""
    if is_plain(function):
        return True
    piecewise = snapshot.piecewise(function)
    return not (piecewise.rational or piecewise.heights.size)
