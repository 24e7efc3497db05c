"""An equation on its own mesh, and its own slabs if it changes in time, whose solution gives a problem its velocity."""

from __future__ import annotations

from typing import Any

import firedrake
import ufl
from ufl.classes import Expr

from ..errors import UnsupportedError
from .equation import Equation
from .expressions import Term, nodes
from .instants import holds_time


def flow_of(node: Expr) -> Flow | None:
    """The flow whose velocity a node stands for, on whatever mesh that flow has been refined to."""
    return vars(node).get("dwr_flow") if isinstance(node, firedrake.Function) else None


class Flow(Equation):
    """`velocity` is an expression in u, linear and of the given polynomial degree."""

    def __init__(
        self, F: ufl.Form, u: firedrake.Function, bcs: Any, velocity: Expr, space: Any, initial: Any = 0
    ) -> None:
        super().__init__(F, u, bcs, None)
        self.initial = self._at_start(initial, "The flow's initial velocity")
        self.terms = self.slab_terms(self.written_terms)
        self.velocity_expression = velocity
        self.symbol = firedrake.Function(space, name="velocity")
        self.symbol.dwr_flow = self
        self._read_dependence()
        self.balance: list[Term] = []
        """Of an enclosed flow: the parts of the net outflow that its data gives, which must cancel."""
        self.balance_sizes: list[Term] = []
        self.preconditioner: list[Term] = []
        """Added to the form for the matrix from which PETSc builds its preconditioner."""
        self.gradient_only = False
        """Whether the form and the velocity stay the same when a constant is added to u."""
        self.pressure_level = 0.0
        """What the form has taken off its last field."""

    def _read_dependence(self) -> None:
        if any(flow_of(node) for expression in (*self.expressions(), self.initial) for node in nodes(expression)):
            raise UnsupportedError("A flow's data cannot hold another flow's velocity. Pass a copy of that Function.")
        self.symbol.dwr_in_time = bool(self.terms.start) or holds_time(self.expressions())

    @property
    def in_time(self) -> bool:
        return self.symbol.dwr_in_time

    def check_balance(self, net: float, scale: float, time: float) -> None:
        if abs(net) > 0.01 * scale:
            when = f" at t = {time:.12g}" if self.in_time else ""
            raise ValueError(
                f"The flow is enclosed, but its data gives a net outflow of {net:.3g}{when}. "
                "Balance it, or leave a part of the boundary open."
            )

    def parameters(self, dofs: int, enriched: bool = False) -> dict[str, Any]:
        """PETSc options for a mesh with so many unknowns, in the flow's own degrees or in higher ones."""
        return {}
