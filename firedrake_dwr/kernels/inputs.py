"""The user's Functions, transferred to the cells of any slab."""

from __future__ import annotations

import copy
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake
from ufl import H1
from ufl.classes import Expr

from ..forms.expressions import fields_of, functions_in, is_uniform
from ..forms.links import Way, link_of
from ..forms.samples import samples_of
from ..interop.piecewise import is_plain
from ..interop.reading import degree_of
from ..meshes.lagrange import lagrange
from ..quadrature.search import DataCache
from ..spaces.cell_solution import CellSolution
from ..spaces.element import Block
from ..spaces.time_basis import TimeBasis, time_basis
from .coefficients import PiecewiseByPoint, PiecewiseByRegion, TransferredCoefficient
from .gridded import Gridded
from .gridded_parts import pixel_parts
from .linked import TransferredInTime, TransferredSolution, reach_of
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
        self._solved: Container[Any] | None = None
        """The problems and flows upstream whose solutions it can hold; None for all."""
        self._functions: dict[firedrake.Function, TransferredCoefficient] = {}
        self._linked: dict[firedrake.Function, TransferredSolution] = {}
        self._held: Mapping[Any, CellSolution] = {}

    @property
    def data(self) -> DataCache:
        return self.snapshot.data

    def with_own_upstream(self) -> Inputs:
        """Inputs that share these Functions, but can hold other solutions of the subproblems upstream meanwhile."""
        other = copy.copy(self)
        other._functions = dict(self._functions)
        other._linked = {}
        return other

    def finer(self, is_contrasting: bool = False) -> Inputs:
        """New inputs, for a rule with one more point in each direction."""
        return Inputs(self.mesh, self._points + 1, self.snapshot, self._time_points + 1, is_contrasting)

    def afresh(self, solved: Container[Any]) -> Inputs:
        """With the values that Functions and Constants have now. Only the `solved` problems and flows stay a run's."""
        other = copy.copy(self)
        other._functions = {}
        other._projected = {}
        other._linked = {}
        other.snapshot = Snapshot(dict(self.snapshot.forests))
        other._solved = solved
        return other

    @contextmanager
    def holding(self, solutions: Mapping[Any, CellSolution]) -> Iterator[None]:
        """Inside this context, the forms read those solutions of the problems and flows upstream."""
        outer = self._held
        self._hold(solutions)
        try:
            yield
        finally:
            self._hold(outer)

    def _hold(self, solutions: Mapping[Any, CellSolution]) -> None:
        self._held = solutions
        for transferred in self._linked.values():
            transferred.hold(solutions.get(transferred.link.source))

    def transferred(self, function: firedrake.Function) -> TransferredCoefficient:
        """A Function of one field, on the cells of this mesh's forest."""
        link = link_of(function)
        if link and (self._solved is None or link.source in self._solved):
            return self.linked(function)
        if function not in self._functions:
            self._functions[function] = self._transfer_function(function)
        return self._functions[function]

    def linked(self, symbol: firedrake.Function) -> TransferredSolution:
        """A field upstream, on the cells of this mesh's forest."""
        if symbol not in self._linked:
            link = link_of(symbol)
            assert link is not None
            source = self.snapshot.forest_under(symbol)
            reach = reach_of(link, source, self.forest)
            # Where it ends, a cell on the other side has its values only on the facets.
            block = self._block_at_points(symbol, on_facets=reach is not None and symbol.ufl_element() in H1)
            parts = symbol, source, self.forest, block, link, reach
            found: TransferredSolution
            if not link.moves:
                found = TransferredSolution(*parts)
            else:
                found = TransferredInTime(*parts, time_basis(self._time_points - 1))
                if link.way is not Way.VALUE:
                    found.share_samples(self.linked(link.symbol(Way.VALUE)))
            found.hold(self._held.get(link.source))
            self._linked[symbol] = found
        return self._linked[symbol]

    def gridded(self, node: Expr) -> Gridded | None:
        """A terminal's data, if that has its own grid: a `Raster`, snapshots, or one field on another mesh."""
        if not isinstance(node, firedrake.Function) or is_uniform(node) or link_of(node) or len(fields_of(node)) > 1:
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

    def _transfer_function(self, function: firedrake.Function) -> TransferredCoefficient:
        if (link := link_of(function)) and (link.moves or not link.source.is_flow):
            raise ValueError(
                "A solution_of, or the velocity of a flow that changes in time, is known only to a run that holds it, "
                "not to a loaded result. Run the program again, which resumes, and use that result."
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

    def _block_at_points(self, function: firedrake.Function, on_facets: bool = False) -> Block:
        """For a field from other cells. On quadrilaterals and hexahedra its nodes are the quadrature points.

        With `on_facets` they are those of a continuous element.
        """
        degree = max(degree_of(function), self._points - 1)
        return Block(lagrange(self.forest.cell, degree, on_facets), function.ufl_shape)


def _is_polynomial(function: firedrake.Function, snapshot: Snapshot) -> bool:
    """Whether it is one on each of its cells."""
    if is_plain(function):
        return True
    piecewise = snapshot.piecewise(function)
    return not (piecewise.rational or piecewise.heights.size)
