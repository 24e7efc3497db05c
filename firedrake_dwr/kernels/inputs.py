"""The user's Functions, transferred to the cells of any slab."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import filterfalse
from typing import Any

import firedrake
from ufl.classes import Condition, Expr, MathFunction, MaxValue, MinValue, Power, Sum

from ..forms.expressions import contains, fields_of, functions_in, is_uniform, nodes
from ..forms.flow import flow_of
from ..forms.instants import holds_time
from ..forms.weak_form import WeakForm
from ..interop.piecewise import is_plain
from ..interop.reading import degree_of
from ..meshes.lagrange import lagrange
from ..quadrature.search import DataCache
from ..quadrature.thinness import diffusive_terms
from ..spaces.element import Block
from ..spaces.time_basis import time_basis
from ..spaces.velocity import Velocity
from .coefficients import PiecewiseByPoint, PiecewiseByRegion, TransferredCoefficient, TransferredVelocity
from .probes import Prober
from .snapshot import Snapshot

NO_FACTORS = Sum, Power, MathFunction, Condition, MaxValue, MinValue
"""Under these, a small change in a Function may change a diffusion manyfold."""


class Inputs:
    """What the forms on one mesh read.

    Args:
        mesh: The user's Firedrake mesh.
        points: The Gauss points of the forms' rule in each direction of space.
        snapshot: The values of the user's data. All inputs of one equation of a run share it.
        time_points: The Gauss points of that rule in time.
        corrects: Whether a Function on another mesh gets back the moments that its samples miss. Forms that read it so
            show the error of those that do not.
    """

    def __init__(
        self, mesh: Any, points: int, snapshot: Snapshot | None = None, time_points: int = 1, corrects: bool = False
    ) -> None:
        self.snapshot = snapshot or Snapshot()
        self.mesh = mesh
        self.forest = self.snapshot.forest_of(mesh)
        self._points = points
        self._time_points = time_points
        self._corrects = corrects
        self._probers: dict[firedrake.Function, Prober] = {}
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
        other._probers = {}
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
            transferred = self._functions[function] = self._transfer_function(function)
            if transferred.field.mesh.forest is not self.forest:
                self._probers[function] = Prober(transferred)
                if self._corrects:
                    transferred.corrected = self._probers[function].corrected
        return self._functions[function]

    def probers(self, expressions: Iterable[Expr]) -> dict[Prober, firedrake.Function]:
        """One for each field on another mesh that some expressions hold, with its whole Function. Collective."""
        found = {}
        for function in filterfalse(flow_of, functions_in(expressions)):
            for field in filterfalse(is_uniform, fields_of(function)):
                if self.snapshot.forest_under(field) is not self.forest:
                    self.transferred(field)
                    found[self._probers[field]] = function
        return found

    def diffusion_probers(self, equation: WeakForm) -> dict[Prober, bool]:
        """The probers of an equation's diffusion, and whether each field is a mere factor or divisor of it.

        The velocity in a stabilisation is left out. It is told by an entry that is not positive everywhere.
        """
        integrands = [term.integrand for term in diffusive_terms(equation)]
        laws = [node for e in integrands for node in nodes(e) if isinstance(node, NO_FACTORS)]
        laws = [law for law in laws if not contains(law, equation.symbols["z"])]
        return {
            prober: not any(contains(law, function) for law in laws)
            for prober, function in self.probers(integrands).items()
            if function.ufl_shape != (self.forest.cell.dim,) or prober.extremes[0].min() > 0
        }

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
